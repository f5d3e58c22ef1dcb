# Sourced by the other scripts: makes .venv in the checkout and puts it on the PATH.
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
python="${PYTHON:-python3}"

if [[ ! -x "$root/.venv/bin/pip" ]]; then
  if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "smca needs Python 3.11 or later. Name one, as in: PYTHON=python3.12 $0" >&2
    exit 1
  fi
  "$python" -m venv "$root/.venv"
fi
export PATH="$root/.venv/bin:$PATH"

# Byte code is made on first import instead of at install, since little of PyTorch or CuPy is used.
unset PYTHONDONTWRITEBYTECODE

# Once for each request and version of pyproject.toml. Delete .venv to start again.
install() {
  local stamp
  stamp="$root/.venv/installed-$({ echo "$*"; cat "$root/pyproject.toml"; } | cksum | cut -d ' ' -f 1)"
  if [[ -e "$stamp" ]]; then return; fi
  echo "Installing $* into .venv" >&2
  python -m pip install --quiet --disable-pip-version-check --no-compile "$@"
  touch "$stamp"
}

lacks() {
  ! python -c "import $1" 2>/dev/null
}

# Idle BLAS threads would spin on the other workers' cores. Our own kernels keep two threads.
run_tests() {
  OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=2 "$1" -p no:benchmark --numprocesses auto --maxprocesses 4 \
    --dist worksteal "${@:2}"
}
