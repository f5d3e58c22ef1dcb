"""Launchers of the CUDA kernels, for CuPy and PyTorch alike."""
