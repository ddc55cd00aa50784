"""Bounds on the unknowns of z1 and z2, and on their rates."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.system.layout import Layout

#: The ledger's name for the work of the reactions: a loss, and a supply if a bound has moved.
BOUNDS = "bounds"


def unbounded(size: int) -> Array:
    """Rows for the lower and the upper bound, and then for those of the rate."""
    return np.tile([[-np.inf], [np.inf]], (2, size))


class Bounds:
    """A box for each owned unknown.

    Args:
        fill: Writes the bounds at a time into a table like that of `unbounded`.

    Attributes:
        parameters: The user's Constants, Functions and arrays that hold bounds.
        reaction: The local force of the bounds at the end of the last step.
    """

    def __init__(
        self, layout: Layout, fill: Callable[[Array, float], None], parameters: Sequence[Any]
    ):
        self._layout, self._fill, self.parameters = layout, fill, list(parameters)
        self.reaction = np.zeros(layout.local_size)

    def at(self, t: float) -> Array:
        """The table of `unbounded`, with the user's present values. Collective."""
        table = unbounded(self._layout.size)
        self._fill(table, t)
        lower, upper, least, most = table
        faults = {
            "The bounds of '{}' are NaN. Use None or an infinity for no bound.": np.isnan(
                table
            ).any(axis=0),
            "The bounds of '{}' cross. Keep the lower one at or below the upper one.": (
                (lower > upper) | (lower == np.inf) | (upper == -np.inf)
            ),
            "The rate bounds of '{}' do not admit zero. Keep the lower one at or below zero and "
            "the upper one at or above it; to drive a field, use a Port or Dirichlet data.": (
                (least > 0) | (most < 0)
            ),
        }
        require_none(self._layout, faults)
        return table


def joined_bounds(layout: Layout, parts: Sequence[tuple[Bounds | None, Indices]]) -> Bounds | None:
    """From those of each part, with the places of its local unknowns in the layout."""
    bounded = [(own, places) for own, places in parts if own is not None]

    def fill(table: Array, t: float) -> None:
        for own, places in bounded:
            values = own.at(t)
            # Of a part that each rank copies, only the first rank owns the unknowns.
            is_owned = places[: values.shape[1]] < layout.size
            table[:, places[: values.shape[1]][is_owned]] = values[:, is_owned]

    parameters = [parameter for own, _ in bounded for parameter in own.parameters]
    return Bounds(layout, fill, parameters) if bounded else None


def require_none(layout: Layout, faults: dict[str, Any]) -> None:
    """Raise the first message whose owned mask is true anywhere, with the field's name in it."""
    found = layout.peaks(*(mask.astype(float) for mask in faults.values()))
    for message, groups in zip(faults, found):
        if groups.any():
            raise EBMError(message.format(layout.group_names[int(groups.argmax())]))
