#!/usr/bin/env bash
# Creates an environment with DOLFINx, the package and the given extras.
# Usage: tools/setup.sh plot,test [folder [mpich|openmpi|wheel]]
set -euo pipefail
extras=$1 venv=${2:-.venv} build=${3:-}
python=${PYTHON:-python3}

fail() {
    echo "$1" >&2
    exit 1
}

has_dolfinx() {
    "$1" -c 'import mpi4py.MPI, dolfinx; assert dolfinx.__version__.startswith("0.11.")' 2>/dev/null
}

has_compiler() {
    command -v "${CC:-cc}" >/dev/null || command -v gcc >/dev/null
}

site_packages() {
    "$venv/bin/python" -c 'import site; print(site.getsitepackages()[0])'
}

# A shell function hides micromamba and conda from scripts, but their variables name the program.
find_conda() {
    local candidate
    for candidate in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
        command -v "$candidate" && return
    done
}

recent_python() {
    local candidate
    for candidate in "$python" python3.12 python3.13 python3.14 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python; do
        if "$candidate" -c 'import sys; assert sys.version_info >= (3, 12)' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

use_existing() {
    local outer launcher
    outer=$("$python" -c 'import sys; print(sys.executable)')
    echo "Using the DOLFINx of $outer."
    "$python" -m venv --clear --system-site-packages "$venv"
    # If that Python is a virtual environment itself, its packages are not the system's.
    "$python" -c 'import site; print("import site;", *(f"site.addsitedir({p!r});" for p in site.getsitepackages()))' \
        >"$(site_packages)/outer.pth"
    # Not a link: a launcher finds its helpers by its own path.
    if launcher=$(PATH="$(dirname "$outer"):$PATH" command -v mpirun); then
        printf '#!/bin/sh\nexec "%s" "$@"\n' "$launcher" >"$venv/bin/mpirun"
        chmod +x "$venv/bin/mpirun"
    fi
}

use_forge() {
    local packages
    [ -n "$conda" ] || fail "BUILD=$build needs micromamba, mamba or conda on the PATH."
    echo "Using conda-forge's DOLFINx with ${build:-mpich}, installed by $conda."
    packages=$(sed -n '/^dependencies:/,$s/^  - //p' environment.yml)
    [ "$build" != openmpi ] || packages=${packages/mpich/openmpi=5}
    rm -rf "$venv"
    set -f
    # shellcheck disable=SC2086
    "$conda" create --yes --quiet --prefix "$PWD/$venv" --override-channels -c conda-forge $packages
    set +f
    # Nothing is activated, so the environment's own compiler must be put within reach.
    has_compiler ||
        echo 'import os, sys; os.environ["PATH"] = os.environ.get("PATH", "") + os.pathsep + sys.prefix + "/bin"' \
            >"$(site_packages)/compiler.pth"
}

use_wheel() {
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "Found neither DOLFINx 0.11 nor conda, and the wheel is for Linux x86-64. See docs/installing.md."
    python=$(recent_python) ||
        fail "The wheel of DOLFINx needs Python 3.12+. Install that or micromamba, or name it: PYTHON=/path/to/python make ..."
    echo "Using the community wheel of DOLFINx."
    "$python" -m venv --clear "$venv" ||
        fail "$python cannot create a virtual environment. Install its venv package: apt-get install python3-venv"
    extras=$extras,binary
}

conda=$(find_conda) || true
case $build in "" | mpich | openmpi | wheel) ;; *) fail "BUILD must be mpich, openmpi or wheel." ;; esac

if has_dolfinx "$venv/bin/python"; then
    echo "Using the DOLFINx that is in $venv."
elif [ -z "$build" ] && has_dolfinx "$python"; then
    use_existing
elif [ "$build" != wheel ] && [ -n "$build$conda" ]; then
    use_forge
else
    use_wheel
fi

[ -d "$venv/conda-meta" ] || has_compiler ||
    fail "DOLFINx compiles forms, and there is no C compiler. Install one: apt-get install gcc"
"$venv/bin/python" -m pip install --quiet --root-user-action=ignore --editable ".[$extras]"
