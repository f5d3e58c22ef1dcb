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

install() {
  echo "Installing $* into .venv" >&2
  python -m pip install --quiet --disable-pip-version-check "$@"
}

lacks() {
  ! python -c "import $1" 2>/dev/null
}
