"""The error of a slab, from the residual of the differential equation at its two ends."""

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.nonlinear.solver import SlabSolver
from ebm_dolfinx.slab import tables
from ebm_dolfinx.system.protocol import Points


class Estimate:
    """The residual is orthogonal to degree k - 1, so it is mostly Legendre modes k and k + 1.

    Its values at the two ends separate them. Each is pushed through the slab's Jacobian, which
    turns it into an error of the state, for stiff and algebraic components too.

    - Mode k + 1 is the error that this slab adds to stiff components.
    - Mode k is the error within the slab. For slow components the error at its end is smaller by
      (tau / time scale)^(k - 1). For stiff ones it is ringing that earlier slabs left, which a
      shorter step would not remove; so it is filtered out, except on a first slab.
    """

    def __init__(self, solver: SlabSolver, x: Array, first: bool):
        self._solver, self._first = solver, first
        slab = self._slab = solver.slab
        state, effort, times = slab.points(tables.ends(slab.k), slab.layout.with_ghosts(x))
        # Just inside the slab, so that an input that jumps at either end is taken from within.
        margin = max(1e-12 * slab.tau, 2 * float(np.spacing(np.abs(times).max())))
        left, right = slab.pointwise(Points(state, effort, times + [margin, -margin]))
        left *= (-1) ** slab.k
        self._modes = (right + left) / 2, (right - left) / 2
        top = slab.tau * tables.integration(slab.k)[-1] @ x
        self._top, self._sizes = slab.layout.peaks(top, x)
        if not (slab.is_linear and solver.linear.is_exact):
            solver.linear.renew(x, refactor=False)

    def error(self, tolerances: Array, rtol: float) -> float:
        """The largest error of z1 and z2 over its tolerance, from Krylov solves to `rtol`."""
        slab, linear = self._slab, self._solver.linear
        weights = slab.layout.differential_groups / tolerances
        sizes = np.where(slab.layout.differential_groups, tolerances / slab.tau, np.inf)
        sizes = np.minimum(sizes, 1e250)

        def response(rhs: Array) -> tuple[Array, float]:
            change = linear.solve(rhs, sizes, rtol)
            peaks = slab.layout.peaks(slab.tau * tables.integration(slab.k) @ change)[0]
            return change, float(np.nan_to_num((peaks * weights).max(), nan=np.inf))

        constant = np.eye(slab.k)[:, :1]
        change, within = response(constant * self._modes[0])
        added = response(constant * self._modes[1])[1]
        top = (self._top * weights).max() * np.sqrt(2 * slab.k + 1)
        discount = (within / top if within < top else 1.0) ** (slab.k - 1)
        if not self._first and within * discount > added:
            assert linear.jacobian is not None
            rates = change * slab.layout.differential[: slab.layout.size]
            slow = linear.jacobian.spatial_product(linear.jacobian.by_effort, rates)
            within = min(within, response(slow)[1])
        return max(within * discount, added)
