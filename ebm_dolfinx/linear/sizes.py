"""The sizes by which a Krylov method weighs the fields, also those that have none of their own."""

from collections.abc import Callable

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.jacobian import Jacobian

#: A size below this is only the floor of a field at rest.
_AT_REST = 1e-100
#: Dividing by a size below this could overflow.
NO_SIZE = 1e-250

Precondition = Callable[[Array], Array]


class Sizes:
    """All methods are collective."""

    def __init__(self, slab: Slab):
        self._slab, self._layout = slab, slab.layout
        self._floors, self._floors_for = np.zeros(len(slab.layout.group_names)), (np.nan, np.nan)

    def filled(
        self, sizes: Array, rhs: Array, jacobian: Jacobian, apply: Precondition, iterative: bool
    ) -> Array:
        """One for each group. A field that starts from rest takes its size from the correction."""
        if (sizes <= _AT_REST).any():
            found = self._layout.peaks(apply(rhs))[0]
            sizes = np.maximum(sizes, np.nan_to_num(found, posinf=0.0))
        if iterative:
            sizes = np.maximum(sizes, self._of_multipliers(sizes, jacobian, apply))
        if (sizes <= NO_SIZE).any():
            sizes = np.where(sizes > NO_SIZE, sizes, self.uncancelled(sizes, jacobian, apply))
        # What still has no size does not feel the others, and stays zero.
        return np.where(sizes > NO_SIZE, sizes, 1.0)

    def _of_multipliers(self, sizes: Array, jacobian: Jacobian, apply: Precondition) -> Array:
        """The multiplier of a null space is mostly zero: its round-off must not rule the norm."""
        slab, layout = self._slab, self._layout
        is_multiplier = layout.separate_groups & ~layout.differential_groups
        if is_multiplier.any() and self._floors_for != (slab.t, slab.tau):
            found = self.uncancelled(sizes * ~is_multiplier, jacobian, apply)
            self._floors, self._floors_for = is_multiplier * found, (slab.t, slab.tau)
        return self._floors

    def uncancelled(self, sizes: Array, jacobian: Jacobian, apply: Precondition) -> Array:
        """How large each group would be if the terms from groups of these sizes did not cancel."""
        layout, shape = self._layout, (2, len(jacobian.matrix), self._layout.size)
        signs = np.random.default_rng(layout.comm.rank).choice([-1.0, 1.0], shape)
        terms = jacobian.apply(signs[0] * sizes[layout.group])
        return np.asarray(np.nan_to_num(layout.peaks(apply(signs[1] * terms))[0], posinf=0.0))
