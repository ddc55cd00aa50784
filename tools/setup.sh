#!/usr/bin/env bash
# Creates .venv with the package and the given extras. Usage: tools/setup.sh plot,test
set -euo pipefail
extras=$1

fail() {
    echo "$1" >&2
    exit 1
}

command -v "${CC:-cc}" >/dev/null || command -v gcc >/dev/null ||
    fail "DOLFINx compiles forms, and there is no C compiler. Install one: apt-get install gcc"

has_dolfinx() {
    "$1" -c 'import mpi4py.MPI, dolfinx; assert dolfinx.__version__.startswith("0.11.")' 2>/dev/null
}

recent_python() {
    local candidate
    for candidate in "${PYTHON:-python3}" python3.12 python3.13 python3.14 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python; do
        if "$candidate" -c 'import sys; assert sys.version_info >= (3, 12)' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

if ! has_dolfinx .venv/bin/python; then
    if has_dolfinx "${PYTHON:-python3}"; then
        "${PYTHON:-python3}" -m venv --clear --system-site-packages .venv
        # If that Python is a virtual environment itself, its packages are not the system's.
        "${PYTHON:-python3}" -c 'import site; print("import site;", *(f"site.addsitedir({p!r});" for p in site.getsitepackages()))' \
            >"$(.venv/bin/python -c 'import site; print(site.getsitepackages()[0])')/outer.pth"
    else
        [ "$(uname -sm)" = "Linux x86_64" ] ||
            fail "No DOLFINx 0.11 found, and its wheel is for Linux x86-64. See docs/installing.md."
        python=$(recent_python) ||
            fail "Found neither DOLFINx 0.11 nor Python 3.12+ for its wheel. Install one of them, or name it: PYTHON=/path/to/python make ..."
        "$python" -m venv --clear .venv ||
            fail "$python cannot create a virtual environment. Install its venv package: apt-get install python3-venv"
        extras=$extras,binary
    fi
fi
.venv/bin/python -m pip install --quiet --editable ".[$extras]"
