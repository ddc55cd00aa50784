"""When to renew the factors. It needs neither a mesh nor PETSc."""

import sys

#: Cheap factors are renewed as soon as the step has changed by this factor.
_CHEAP_STEP_RATIO = 1.05
#: Costly ones serve up to this factor, which slows the iteration by less than they cost.
_COSTLY_STEP_RATIO = 1.5
#: Those that adapt to the step serve up to this one, at which they still gain a factor of 3.
_ADAPTED_STEP_RATIO = 2.1
#: Counts vary by one from slab to slab, so this much of a rise is not blamed on the factors.
_JITTER = 0.5


class Renewal:
    """Factors are renewed once the iterations that their age has cost would pay for new ones.

    Attributes:
        tau: The step that the factors were made for; None if there are none that can be used.
    """

    def __init__(self) -> None:
        self.discard()

    def discard(self) -> None:
        self.tau: float | None = None

    def memory(self) -> list[float]:
        return [self._excess, self._fewest]

    def recall(self, memory: list[float]) -> None:
        self._excess, self._fewest = memory

    def renewed(self, tau: float) -> None:
        self.tau, self._excess, self._fewest = tau, 0.0, sys.float_info.max

    def record(self, iterations: int) -> None:
        """Note what a slab took with the present factors."""
        self._fewest = min(self._fewest, iterations)
        self._excess += max(0.0, iterations - self._fewest - _JITTER)

    def is_due(self, tau: float, price: float, cheap: bool, adapts: bool = False) -> bool:
        """Whether to renew before a slab of length tau, at a `price` in iterations."""
        if self.tau is None or self._excess > price:
            return True
        costly = _ADAPTED_STEP_RATIO if adapts else _COSTLY_STEP_RATIO
        ratio = _CHEAP_STEP_RATIO if cheap else costly
        return not self.tau / ratio <= tau <= self.tau * ratio
