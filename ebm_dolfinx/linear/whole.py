"""Whether a small model's slab is factorised whole, or split into stages as a large one's is.

The whole slab's factors see how the Jacobian varies in time, but must follow each change of the
step. Those of spatial size serve many steps of any length, at about twice the iterations.
"""

from ebm_dolfinx.linear.methods import is_dense
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.jacobian import Jacobian

#: By dimension, the size up to which a whole slab's factors cost a few iterations. Dense and
#: banded matrices fill in no further.
_SMALL = {0: 1000, 1: 20000, 2: 2000, 3: 2000}
#: With more entries in a row than this, they cost dozens however few the rows are.
_WIDE = 130
#: A dense inverse iterates in one compiled call, which makes up for that up to this size.
_LEAN = 200


class WholeSlab:
    """All methods are collective.

    Args:
        is_plain: Whether our own factors give the corrections of our own iteration.

    Attributes:
        is_small: Whether a solve costs so little that no check need be spared.
        is_split: Whether a small model's stages are split all the same.
        is_rough: Whether the Jacobian varies too much within a slab to be frozen, since H has a
            kink, or since Newton's method was needed.
    """

    def __init__(self, slab: Slab, is_plain: bool):
        layout, size = slab.layout, slab.k * slab.layout.global_size
        self._slab, self.is_small = slab, size <= _SMALL[layout.dimension]
        # Each change of the active bounds takes new factors anyway.
        may_pay = slab.k > 1 and slab.has_nonlinear_terms and not slab.system.bounds
        is_tiny = size <= (_WIDE if layout.dimension else _LEAN)
        self._may_split = is_plain and self.is_small and may_pay and not is_tiny
        self._width: float = size * is_dense(layout, slab.k)
        self.is_split = self.is_rough = self._has_tolerance = False

    def note(self, jacobian: Jacobian) -> None:
        if self._may_split and not self._width:
            self._width = self._slab.k * jacobian.entries / jacobian.layout.global_size

    def changes(self, has_tolerance: bool) -> bool:
        """Decide for the slab that has begun. True if the last factors are of the other kind.

        Args:
            has_tolerance: Whether the iteration may leave an error. On the way to round-off, the
                whole slab's factors repay their cost.
        """
        if not self._may_split:
            return False
        self._has_tolerance |= has_tolerance
        pays = self._width > _WIDE or (self._has_tolerance and not self.is_rough)
        if pays == self.is_split or (pays and not self._slab.may_stop_early(meets_motion=True)):
            return False
        self.is_split = pays
        return True
