"""Checks, on import, that a usable DOLFINx is present."""

import importlib
import re

#: The first petsc4py with `Mat.setPreallocationCOO`.
_OLDEST_PETSC4PY = (3, 23, 5)
_INSTALL = (
    "Use an environment that has DOLFINx 0.11 with real PETSc (conda, Spack or the official "
    "Docker image), or, on Linux x86-64 with Python 3.12+, run `pip install '.[binary]'` in a "
    "clone of ebm_dolfinx."
)


def _check() -> None:
    try:
        # mpi4py comes first: it picks the MPI library that the others bind to.
        importlib.import_module("mpi4py.MPI")
        dolfinx = importlib.import_module("dolfinx")
        if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
            raise ImportError(f"found DOLFINx {dolfinx.__version__}")
        petsc = importlib.import_module("petsc4py.PETSc")
    except ImportError as error:
        raise ImportError(
            f"ebm_dolfinx needs DOLFINx 0.11, mpi4py and petsc4py ({error}). {_INSTALL}"
        ) from error
    version = importlib.import_module("petsc4py").__version__
    if tuple(map(int, re.findall(r"\d+", version)[:3])) < _OLDEST_PETSC4PY:
        raise ImportError(
            f"ebm_dolfinx needs petsc4py {'.'.join(map(str, _OLDEST_PETSC4PY))} or later, but "
            f"found {version}. Upgrade PETSc and petsc4py together. {_INSTALL}"
        )
    if petsc.ScalarType.__name__ != "float64":
        raise ImportError(
            "ebm_dolfinx needs PETSc with real double-precision scalars, but this one has "
            f"{petsc.ScalarType.__name__}. In the DOLFINx image, run `source dolfinx-real-mode`. "
            f"{_INSTALL}"
        )


_check()
