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
#: MUMPS's spare memory for pivoting in a last try, in percent.
_AMPLE = 400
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
        options: PETSc options, or None for a dense inverse or for our own factors alone.
        accuracy: The error that a test solve may have; None for no test.
        sweeps: Rounds of scaling single rows and columns.
        reduces: Whether the matrix goes through `direct/`, which finds its symmetry and keeps it
            complex. Otherwise PETSc gets it as it is, but for scales.
        frontal: Whether our own multifrontal factors are then asked before PETSc's.
        single: Whether those have single precision.
        eliminates: Whether fields that need only a solve with a mass matrix are left out.
    """

    options: Mapping[str, Any] | None
    accuracy: float | None
    sweeps: int = 0
    reduces: bool = False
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
    solver = _pivoting_solver(layout.comm)
    usual = None if solver is None else _LU | {"pc_factor_mat_solver_type": solver}
    if options.is_set(prefix, "ksp_type", "pc_type", "pc_factor_mat_solver_type"):
        if not asks_for_factors(prefix):
            return [Method(_LU, None)]
        # On one rank, "lu" alone means PETSc's own, as long as that needs no pivoting.
        chosen = Method(usual if usual and layout.comm.size > 1 else _LU, _USABLE, reduces=True)
        methods = [chosen._replace(accuracy=_ACCURATE, eliminates=True), chosen]
        if pivoting_options(prefix, layout.comm) and layout.comm.size == 1:
            return [*methods, chosen._replace(options=usual), Method(usual, None)]
        return [*methods, Method(_LU, None)]
    if is_dense(layout, copies):
        return [Method(None, _ACCURATE), Method(None, _USABLE, sweeps=_THOROUGH)]
    frontal = usual is None or not options.any_set(prefix, "pc_factor_", "mat_")
    whole = Method(usual, _ACCURATE if usual else _USABLE, reduces=True, frontal=frontal)
    methods = [whole._replace(eliminates=True), whole]
    if not exact:
        methods.insert(0, whole._replace(accuracy=_USABLE, single=True, eliminates=True))
    if usual is None:
        return [*methods, Method(_LU | {"pc_type": "redundant"}, _USABLE, sweeps=_THOROUGH)]
    roomy = usual | {"mat_mumps_icntl_14": _AMPLE} if solver == "mumps" else usual
    pivoting = Method(usual, _USABLE, reduces=True)
    return [*methods, pivoting, Method(roomy, _USABLE, sweeps=_THOROUGH)]


def asks_for_factors(prefix: str) -> bool:
    """Whether the options that name a solver name a direct one, with no Krylov method around."""
    database = PETSc.Options(prefix or None)
    is_alone = database.getString("ksp_type", "preonly") in ("preonly", "none")
    return is_alone and database.getString("pc_type", "lu") in ("lu", "cholesky")


def pivoting_options(prefix: str, comm: MPI.Comm) -> dict[str, str]:
    """Defaults for a user's LU, since PETSc's own fails on the zeros of a coupled diagonal."""
    database = PETSc.Options(prefix or None)
    kind, inner = database.getString("pc_type", ""), ""
    if kind == "redundant":
        kind, inner = database.getString("redundant_pc_type", "lu"), "redundant_"
    solver = _pivoting_solver(comm)
    return {f"{inner}pc_factor_mat_solver_type": solver} if solver and kind == "lu" else {}


def _pivoting_solver(comm: MPI.Comm) -> str | None:
    for solver, (package, is_parallel) in _PIVOTING.items():
        if (is_parallel or comm.size == 1) and PETSc.Sys.hasExternalPackage(package):
            return solver
    return None
