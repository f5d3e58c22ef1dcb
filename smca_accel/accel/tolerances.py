"""The half-step's constants, which the solver shares with its Numba and CUDA kernels."""

# Levels this close, relative to the top one, differ by rounding alone.
TIE_TOLERANCE = 1e-11
# The spread of the stand-in levels that break a tie, against 1 to the groups below it.
RAMP_HEIGHT = 1e-6

OVERLAP_TOLERANCE = 1e-13
# Rounding in the pull reaches x divided by the shrunk length; beyond this it is not excused.
WORST_OVERLAP_TOLERANCE = 2e-11
DAMPING = 1e-3
SUFFICIENT_DECREASE = 1e-4
MAX_BACKTRACKS = 20
