"""The ways to solve with an assembled matrix, in order of speed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

from ebm_dolfinx.linear import options
from ebm_dolfinx.system.layout import Layout

#: A test solve with an error up to this leaves no reason to look for a better method.
_ACCURATE = 1e-6
#: An error up to this still lets an iteration converge at full speed. Beyond it, in double
#: precision, the matrix counts as singular.
_USABLE = 1e-3
#: Rounds of scaling single rows and columns that undo any spread of sizes.
_THOROUGH = 12
#: Up to these sizes a dense inverse is the fastest: for a dense matrix, and for a sparse one.
_DENSE, _SPARSE = 1000, 130
#: MUMPS's spare memory for pivoting, in percent: as a rule, and for a last try.
_SPARE, _AMPLE = 50, 400
#: Solvers that pivot: the package that brings each, and whether it works on several ranks.
_PIVOTING = {
    "mumps": ("mumps", True),
    "superlu_dist": ("superlu_dist", True),
    "superlu": ("superlu", False),
    "umfpack": ("suitesparse", False),
}
_LU: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}


class Method(NamedTuple):
    """One way to solve.

    Attributes:
        options: PETSc options, or None for a dense inverse or our own factors.
        accuracy: The error that a test solve may have; None for no test.
        sweeps: Rounds of scaling single rows and columns.
        frontal: Whether to use our own multifrontal factors.
        single: Whether those have single precision.
        eliminates: Whether they leave out fields that need only a solve with a mass matrix.
    """

    options: Mapping[str, Any] | None
    accuracy: float | None
    sweeps: int = 0
    frontal: bool = False
    single: bool = False
    eliminates: bool = False


def is_dense(layout: Layout, copies: int) -> bool:
    """Whether a dense inverse is the fastest."""
    limit = _DENSE if layout.dimension == 0 else _SPARSE
    return not layout.sizes_by_rank[1:].any() and copies * layout.global_size <= limit


def has_pivoting_lu(comm: MPI.Comm) -> bool:
    return _pivoting_solver(comm) is not None


def direct_methods(layout: Layout, copies: int, prefix: str, exact: bool) -> list[Method]:
    """Candidates in order of speed.

    Args:
        exact: Whether solves must be accurate, rather than good enough to iterate with.
    """
    if options.is_set(prefix, "ksp_type", "pc_type", "pc_factor_mat_solver_type"):
        return [Method(_LU, None)]
    if is_dense(layout, copies):
        return [Method(None, _ACCURATE), Method(None, _USABLE, sweeps=_THOROUGH)]
    methods = []
    given = PETSc.Options(prefix or None).getAll()
    if not any(name.startswith(("pc_factor_", "mat_")) for name in given):
        if not exact:
            methods.append(Method(None, _USABLE, frontal=True, single=True, eliminates=True))
        methods.append(Method(None, _ACCURATE, frontal=True, eliminates=True))
        methods.append(Method(None, _ACCURATE, frontal=True))
    solver = _pivoting_solver(layout.comm)
    if solver is None:
        plain = _LU | {"pc_type": "redundant"}
        own = [method._replace(accuracy=_USABLE) for method in methods]
        return [*own, Method(plain, _USABLE, sweeps=_THOROUGH)]
    usual = roomy = _LU | {"pc_factor_mat_solver_type": solver}
    if solver == "mumps":
        usual, roomy = (usual | {"mat_mumps_icntl_14": spare} for spare in (_SPARE, _AMPLE))
    return [*methods, Method(usual, _ACCURATE), Method(roomy, _USABLE, sweeps=_THOROUGH)]


def _pivoting_solver(comm: MPI.Comm) -> str | None:
    for solver, (package, is_parallel) in _PIVOTING.items():
        if (is_parallel or comm.size == 1) and PETSc.Sys.hasExternalPackage(package):
            return solver
    return None
