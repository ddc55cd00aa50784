"""A model's equations with the clock stopped at its present time."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array
from ebm_dolfinx.linear import options
from ebm_dolfinx.linear.units import Units
from ebm_dolfinx.slab.bounded import BoundedSlab
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.jacobian import Jacobian
from ebm_dolfinx.slab.scheme import implicit_euler
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.slab.tables import Rule
from ebm_dolfinx.stepping import start
from ebm_dolfinx.system.bounds import Bounds
from ebm_dolfinx.system.protocol import System

#: Of the SNES and of the solver of spatial size. The options of a run do not suit these solves.
PREFIXES = "analysis_", "analysis_spatial_"
#: A fit over a few fields has converged long before; one along a chain of lumped ones is near.
_FIT_ITERATIONS = 200


class FrozenSlab(Slab):
    """An implicit Euler step of any length, during which inputs and H stay as they are at `now`."""

    def __init__(self, system: System):
        options.read_command_line()
        system.look_for_edits()
        system.begin_run()
        self.now = next((float(clock.value) for clock in system.clocks()), 0.0)
        super().__init__(system, implicit_euler(), Statistics())

    def times(self, rule: Rule) -> Array:
        return np.full(len(rule.nodes), self.now)

    def present_state(self) -> Array:
        """The local vector of the user's fields, with the efforts of z2."""
        owned = self.system.read()
        start.require_finite(self.system, owned)
        state = self.layout.with_ghosts(start.with_efforts(self.system, owned, self.now))
        self.begin(self.now, 0.0, state)
        residual = self.residual(start.at_rest(self.system, state, 1))
        if not np.isfinite(self.layout.peaks(residual)).all():
            raise EBMError(
                "The equations are NaN or infinite at the present fields. Keep the fields within "
                "the domain of H and of the other terms, and the parameters finite."
            )
        return state

    def derivatives(self, state: Array, x: Array | None = None) -> Jacobian:
        """B and C at a local state and an owned x; by default, at rest."""
        self.begin(self.now, 0.0, state)
        return self.jacobian(start.at_rest(self.system, state, 1) if x is None else x[None], True)


class BoundedFrozenSlab(FrozenSlab, BoundedSlab):
    """The bounds stay as they are too."""

    def __init__(self, system: System):
        super().__init__(system)
        table = self.bounds.at(self.now)
        self.bounds = Bounds(self.layout, lambda into, t: np.copyto(into, table), ())

    def begin(self, t: float, tau: float, start: Array, prescribed: Array | None = None) -> None:
        super().begin(t, tau, start, prescribed)
        self.activate(np.zeros_like(self.side))


def time_scale(jacobian: Jacobian) -> float:
    """The step for which B and tau C are most alike, in whatever units. Collective.

    It is a least-squares fit of the logarithms of the blocks, with a free scale for each row and
    column. On a mesh it comes out near the time scale of a cell.
    """
    layout, labels = jacobian.layout, (units := Units(jacobian.layout)).labels
    count, tables = len(units.groups), []
    for matrix in jacobian.by_effort, jacobian.by_state:
        entries = sp.coo_array(matrix)
        own = sp.csr_array(
            (abs(entries.data), (labels[entries.row], labels[entries.col])), (count, count)
        )
        table = sp.coo_array(layout.comm.allreduce(own) if layout.comm.size > 1 else own)
        table.eliminate_zeros()
        tables.append(table)
    i, j, sizes = (np.concatenate([getattr(t, n) for t in tables]) for n in ("row", "col", "data"))
    if not all(table.nnz for table in tables):
        return 1.0
    ones, by_state = sp.eye_array(count, format="csr"), np.arange(len(i)) >= tables[0].nnz
    design = sp.hstack([ones[i], ones[j], sp.csr_array(by_state[:, None].astype(float))])
    fit = lsqr(design, -np.log2(sizes), atol=1e-10, btol=1e-10, iter_lim=_FIT_ITERATIONS)[0]
    return float(layout.comm.bcast(2.0 ** fit[-1]))
