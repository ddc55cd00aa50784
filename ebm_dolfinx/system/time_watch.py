"""Notices a Constant that the user advances by hand, where the model should have it as `t`."""

from ebm_dolfinx.system.protocol import System

#: Slabs in a row on which a Constant must follow the time. Fewer may be chance.
_SLABS = 3
#: The share of a step within which a value counts as that time; sums of steps carry round-off.
_NEAR = 1e-6


class TimeWatch:
    """Gives one warning a run. Constants are the same on all ranks, so it sends nothing."""

    def __init__(self, system: System):
        values = (getattr(parameter, "value", None) for parameter in system.parameters())
        self._values = [value for value in values if value is not None and value.ndim == 0]
        self._last = [float(value) for value in self._values]
        self._streaks = [0] * len(self._values)

    def observe(self, t: float, end: float) -> list[str]:
        """Look at the Constants with which the slab from `t` to `end` was solved."""
        for i, value in enumerate(map(float, self._values)):
            follows = value != self._last[i] and any(
                abs(value - time) <= _NEAR * (end - t) for time in (t, (t + end) / 2, end)
            )
            self._last[i], self._streaks[i] = value, (self._streaks[i] + 1) * follows
        if _SLABS in self._streaks:
            self._values, self._streaks = [], []
            return [
                "A Constant is set to the time at each step, but the model holds it as a "
                "parameter. It is thus frozen within each slab, which costs the order of the "
                "scheme. Pass it as Model(t=...), and the solver sets it."
            ]
        return []
