"""Round-off that arises within a term, as in F^T F - I at a small strain.

`Slab.round_off` infers its sample from the Jacobian, which knows nothing of the 1 in F. This one is
measured: the residual is evaluated again with all operations rounded down, and then up.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ebm_dolfinx._native import library
from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, TINY, Array, Indices
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.nonlinear.noise import are_near
from ebm_dolfinx.slab.equations import Slab

#: Roundings change once x moves by about the relative round-off. This many times that is ample...
_NUDGE = 1e3
#: ...and up to this share of x, a smooth term's third difference is a few millionths of its change.
_MOST_NUDGE = 1 / 64
#: The third difference of a round-off lies between these multiples of another sample of it.
_LEAST_LIKE, _MOST_LIKE = 0.25, 64.0


class Sample(NamedTuple):
    """A residual, its round-off, how far that moves x, and the groups that lose digits."""

    residual: Array
    error: Array
    response: Array
    groups: Indices


class LostDigits:
    """All methods are collective."""

    def __init__(self, slab: Slab, linear: LinearSolver):
        self._slab, self._linear = slab, linear
        self._none_at = np.full(len(slab.layout.group_names), np.nan)

    def sample(self, x: Array, however_few: bool = False) -> Sample | None:
        """None if the terms lose no more than the sizes of their arguments explain.

        Args:
            however_few: Whether to go on even then. On a fine mesh, so small a round-off still
                moves x further than that of the arguments does.
        """
        slab, linear, layout = self._slab, self._linear, self._slab.layout
        if linear.jacobian is None or not slab.has_nonlinear_terms:
            return None
        # The loss is a matter of those sizes, and a hard model would ask at every other slab.
        states, moves = layout.peaks(slab.start, slab.tau * x)
        sizes = (states + moves) * layout.differential_groups
        if are_near(sizes, self._none_at) and not however_few:
            return None
        # First, so that nothing is built or stored under another rounding.
        residual = slab.residual(x)
        error = _rounding_error(slab, x, residual)
        found, inferred = layout.peaks(error, slab.round_off(x, linear.jacobian, loads=False))
        excess = found / (inferred + TINY)
        if not np.isfinite(excess).all():
            return None
        if excess.max() <= NOISE_MARGIN and not however_few:
            self._none_at = sizes
            return None
        groups = excess >= min(NOISE_MARGIN, excess.max())
        response = linear.solve(error)
        # A condition may tip with the rounding, and a vectorised sine may fail under it. But the
        # residual as it is usually rounded stays smooth then.
        share = _NUDGE * EPSILON * float(excess.max())
        move = NOISE_MARGIN * response - min(share, _MOST_NUDGE) * x
        first, second, third = (slab.residual(slab.constrained(x + n * move)) for n in (1, 2, 3))
        rough = layout.peaks(residual - third + 3 * (second - first))[0]
        is_alike = (_LEAST_LIKE * found < rough) & (rough < _MOST_LIKE * found)
        return Sample(residual, error, response, groups) if is_alike[groups].all() else None


def _rounding_error(slab: Slab, x: Array, residual: Array) -> Array:
    """Each direction alone has a bias. It is zero where no C can be built."""
    error = residual
    for is_upward in (False, True):
        with _directed_rounding(is_upward):
            directed = slab.residual(x)
        error = error - directed / 2
    return error


@contextlib.contextmanager
def _directed_rounding(is_upward: bool) -> Iterator[None]:
    if (built := library(Path(__file__).with_name("rounding.c"))) is None:
        yield
        return
    usual = built.lib.rounding()
    try:
        built.lib.round_as(built.lib.directed(is_upward))
        yield
    finally:
        built.lib.round_as(usual)
