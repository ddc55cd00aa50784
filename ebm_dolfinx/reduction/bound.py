"""An a priori bound on the error of a reduced semi-explicit matrix model of index 1."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Array, Matrix
from ebm_dolfinx.model.base import BaseModel, system_of
from ebm_dolfinx.reduction.galerkin import GalerkinSystem
from ebm_dolfinx.slab import tables
from ebm_dolfinx.stepping.settings import require_positive
from ebm_dolfinx.stepping.solution import Solution
from ebm_dolfinx.system.matrix_system import MatrixSystem
from ebm_dolfinx.system.protocol import Points


class ErrorBound(NamedTuple):
    """Bounds on the L2 norm in time of the error in (z1, z2), and of that in z3."""

    state: float
    z3: float


@single_threaded
def error_bound(
    rom: BaseModel, solution: Solution, *, lipschitz: float | None = None
) -> ErrorBound:
    """Bound a reduced `MatrixModel`'s error by how well its bases fit the full solution.

    The first block column of J - R must be (-I, 0, 0), its z3 block invertible, and g constant.
    The bound is for exact time integration; the manual's page on reduction derives it.

    Args:
        rom: Reduced with Euclidean bases for z1 and z2, with z3 left out and no test bases.
        solution: A run of the full model, with `store=True`.
        lipschitz: A Lipschitz constant of the gradient of H, if H is not a matrix.

    Returns:
        Bounds on the L2 norm in time of the error: `.state` for (z1, z2), and `.z3`.
    """
    reduced = system_of(rom)
    if type(reduced) is not GalerkinSystem or not isinstance(reduced.full, MatrixSystem):
        raise EBMError("The bound is for what `reduce` makes of a MatrixModel with linear bases.")
    full = reduced.full
    source, slabs = solution._stored()
    if source is not full:
        raise EBMError("`solution` must be a run of the full model that `rom` was reduced from.")
    modes, gradient = _modes(reduced, full), full.operators().gradient
    if lipschitz is None:
        if gradient.by_state is None:
            raise EBMError("H is a function, so give a Lipschitz constant of its gradient.")
        lipschitz = _norm(linalg.aslinearoperator(gradient.by_state))
    require_positive("lipschitz", lipschitz, zero=True)
    dynamics, algebraic = _eliminated(full)
    speed = _norm(linalg.aslinearoperator(modes) @ dynamics)

    n1, stored = full.places.stored - len(full.places.z2), full.places.stored
    squares = np.zeros(2)
    for slab in slabs:
        rule = tables.gauss(len(slab.x), 2 * len(slab.x) + 2)
        states = slab.start + slab.tau * rule.integral @ slab.x
        efforts = gradient.values(Points(states, states, rule.nodes))
        efforts[:, :n1] = 0.0
        for i, vectors in enumerate((states[:, :stored].T, efforts[:, :stored].T)):
            missed = vectors - modes.T @ (modes @ vectors)
            squares[i] += slab.tau * (missed**2).sum(axis=0) @ rule.weights
    missed_state, missed_effort = np.sqrt(squares)

    span = slabs[-1].end - slabs[0].t
    with np.errstate(over="ignore"):
        growth = np.expm1(speed * lipschitz * span) / lipschitz if lipschitz else speed * span
    state = np.hypot(missed_state, growth * (missed_effort + lipschitz * missed_state))
    return ErrorBound(float(state), float(algebraic * np.hypot(missed_effort, lipschitz * state)))


def _modes(reduced: GalerkinSystem, full: MatrixSystem) -> Matrix:
    """The orthonormal rows that span the reduced (z1, z2)."""
    by_kind = {part.block.kind: part for part in reduced.map.parts}
    is_galerkin = "z2" not in by_kind or by_kind["z2"].modes is by_kind["effort"].modes
    blocks = [
        sp.eye_array(part.block.size) if part.modes is None else sp.csr_array(part.modes)
        for kind, part in by_kind.items()
        if kind in ("z1", "z2")
    ]
    modes = sp.csr_array(sp.block_diag(blocks))
    is_orthonormal = abs(modes @ modes.T - sp.eye_array(modes.shape[0])).max() < 1e-10
    if (
        not is_galerkin
        or not is_orthonormal
        or ("z3" in by_kind and by_kind["z3"].modes is not None)
    ):
        raise EBMError(
            "The bound needs bases in the Euclidean product, no test bases, and z3 unreduced."
        )
    return modes


def _eliminated(full: MatrixSystem) -> tuple[Any, float]:
    """P in d(z1, z2)/dt = P grad H, and the norm of the map from dH/dz2 to z3."""
    operators, places = full.operators(), full.places
    varying = any(isinstance(port.columns, list) for port in operators.ports.values())
    if operators.j.terms or operators.r.terms or varying:
        raise EBMError("The bound needs j, r and each g as constant matrices.")
    matrix = sp.csr_array((full.layout.size,) * 2)
    for sign, operator in (1, operators.j), (-1, operators.r):
        matrix = matrix if operator.by_effort is None else matrix + sign * operator.by_effort
    matrix = matrix[places.efforts][:, places.efforts]
    n, n1 = places.stored, places.stored - len(places.z2)
    if n1 and abs(matrix[:, :n1] + sp.eye_array(places.n, n1)).max() > 1e-12:
        raise EBMError(
            "The bound is for semi-explicit models, whose J - R has the first block column "
            "(-I, 0, 0). Rewrite z1 in that form."
        )
    direct = linalg.aslinearoperator(matrix[:n, :n])
    if n == places.n:
        return direct, 0.0
    try:
        factors = linalg.splu(sp.csc_array(matrix[n:, n:]))
    except RuntimeError as error:
        raise EBMError("The bound needs index 1: the z3 block of J - R is singular.") from error
    inverse = linalg.LinearOperator(factors.shape, factors.solve, lambda b: factors.solve(b, "T"))
    to_z3 = -inverse @ linalg.aslinearoperator(matrix[n:, :n])
    return direct + linalg.aslinearoperator(matrix[:n, n:]) @ to_z3, _norm(to_z3)


def _norm(operator: Any) -> float:
    rows, columns = operator.shape
    if min(rows, columns) <= 300:
        dense: Array = operator.T @ np.eye(rows) if rows <= columns else operator @ np.eye(columns)
        return float(np.linalg.norm(dense, 2))
    start = np.cos(np.arange(min(rows, columns)) ** 2.0)
    return 1.001 * float(
        linalg.svds(operator, 1, tol=1e-4, v0=start, return_singular_vectors=False)[0]
    )
