"""The bases of greedy training, from runs of any units and backgrounds."""

from collections.abc import Iterator, Sequence

import numpy as np

from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import Array, Field
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.reduction.basis import Basis
from ebm_dolfinx.reduction.pod import StreamingPOD
from ebm_dolfinx.reduction.variation import NEGLIGIBLE, Quantities, variation
from ebm_dolfinx.slab import tables
from ebm_dolfinx.stepping.solution import Polynomial, Solution


class Snapshots:
    """A POD for each part of each field that is not lumped. Methods are collective.

    Each run, and each effort, weighs the same: it is divided by its variation.

    Args:
        rtol: The finest that `bases` will be given.
    """

    def __init__(self, full: FormSystem, rtol: float):
        self._full, self._quantities = full, Quantities.of(full.layout)
        self._streams = {
            field: StreamingPOD(rtol=rtol, center=True, per_part=True)
            for field, block in full.workspace.block.items()
            if not full.layout.blocks[block].separate
        }
        for field, stream in self._streams.items():
            stream._references = 0.0 * stream._open(field).nodal_scales()

    def add(self, solution: Solution) -> None:
        layout, workspace, quantities = self._full.layout, self._full.workspace, self._quantities
        slabs = solution._stored()[1]
        start = next(self._samples(slabs))
        mean = quantities.means(start[None])[0]
        squares = sum(quantities.extents(own, start, mean) ** 2 for own in self._samples(slabs))
        size, distance, change = np.sqrt(squares)
        # What is uniform but for round-off is in the bases already.
        is_used = distance > NEGLIGIBLE * size
        weights = is_used / np.where(is_used, variation(size, distance, change), 1.0)
        for field, stream in self._streams.items():
            snapshot, scales = field.copy(), stream._open(field).nodal_scales()
            for block in sorted({workspace.block[field], workspace.effort_block[field]}):
                owned, counted = layout.owned[block], is_used[quantities.blocks == block]
                assert stream._references is not None
                stream._references = np.hypot(stream._references, scales * counted)
                factors = weights[quantities.labels[owned]]
                for values in self._samples(slabs, owned) if counted.any() else ():
                    snapshot.x.array[: len(values)] = factors * values
                    stream.add(snapshot)

    def bases(self, rtol: float) -> dict[Field, Basis]:
        return {field: stream._basis(rtol) for field, stream in self._streams.items()}

    def are_exhausted(self, rtol: float) -> bool:
        """Whether the bases hold all that stands out from round-off."""
        parts = (own for stream in self._streams.values() for _, own in stream._parts)
        return not any(own.is_truncated for own in parts) and all(
            len(basis) == len(basis.singular_values) for basis in self.bases(rtol).values()
        )

    def _samples(self, slabs: Sequence[Polynomial], part: slice | None = None) -> Iterator[Array]:
        """Enough owned values to span the polynomial on each slab."""
        layout = self._full.layout
        part = part or slice(layout.size)
        for slab, following in zip(slabs, [*slabs[1:], None]):
            start, x, k = slab.start[part], slab.x[:, part], len(slab.x)
            rule = tables.rule_at(k, np.arange(k + 1) / k, np.ones(k + 1))
            is_state = layout.differential[part]
            rows = np.where(is_state, start + slab.tau * rule.integral @ x, rule.value @ x)
            # The next slab begins with this one's end, unless the state jumps.
            jumps = following is None or anywhere(
                layout.comm, (is_state & (start + slab.tau * x[0] != following.start[part])).any()
            )
            yield from rows[: k + jumps]
