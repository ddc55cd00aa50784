"""What the equations read besides the state, kept with a stored slab for training."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import Array
from ebm_dolfinx.system.protocol import System


class Conditions:
    """The parameters and the meshes' coordinates, as they are at its creation."""

    def __init__(self, system: System):
        fields = [field for field in system.fields().values() if not isinstance(field, str)]
        meshes = {id(field.function_space.mesh): field.function_space.mesh for field in fields}
        self._comm = system.comm
        self._arrays = [
            owner.x.array if hasattr(owner, "x") else getattr(owner, "value", owner)
            for owner in system.parameters()
        ]
        self._arrays += [mesh.geometry.x for mesh in meshes.values()]
        self._values = [array.copy() for array in self._arrays]

    def hold(self) -> bool:
        """Whether nothing has changed since. Collective."""
        return not anywhere(self._comm, not all(map(_same, self._arrays, self._values)))

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """Put them in place for a while."""
        changed = [(a, a.copy(), v) for a, v in zip(self._arrays, self._values) if not _same(a, v)]
        try:
            for array, _, values in changed:
                array[...] = values
            yield
        finally:
            for array, present, _ in changed:
                array[...] = present


def _same(first: Array, second: Array) -> bool:
    return np.array_equal(first, second) or np.array_equal(first, second, equal_nan=True)


@contextlib.contextmanager
def keeping_time(system: System) -> Iterator[None]:
    times = [float(clock.value) for clock in system.clocks()]
    try:
        yield
    finally:
        for clock, t in zip(system.clocks(), times):
            clock.value = t
