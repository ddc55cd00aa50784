"""What a solver keeps of the round-off of earlier slabs. It needs no mesh."""

import numpy as np

from ebm_dolfinx._types import Array, Indices

#: A sample serves until the step or a field has changed by this factor.
_STALE = 4.0


def are_near(sizes: Array, others: Array) -> bool:
    return bool((np.maximum(sizes, others) <= _STALE * np.minimum(sizes, others)).all())


class KeptNoise:
    """How far round-off moved each group of x. A slab that stops early needs that only roughly."""

    def __init__(self, differential: Indices):
        self._differential = differential
        self.forget()

    def forget(self) -> None:
        self._sizes = self._sample = np.zeros(0)

    def memory(self) -> list[list[float]]:
        return [self._sizes.tolist(), self._sample.tolist()]

    def recall(self, memory: list[list[float]]) -> None:
        self._sizes, self._sample = map(np.array, memory)

    def note(self, tau: float, state: Array, noise: Array) -> None:
        self._sizes, self._sample = np.append(state[self._differential], tau), noise

    def near(self, tau: float, state: Array) -> Array | None:
        """The sample, if its slab was about as long, and its state had about these peaks."""
        # From rest, the state says nothing of the size of x.
        if not (len(self._sample) and state.any()):
            return None
        sizes = np.append(state[self._differential], tau)
        return self._sample if are_near(sizes, self._sizes) else None
