"""What the solver tells the step controller."""

from typing import NamedTuple


class Report(NamedTuple):
    """What a slab cost. It is the same on every rank.

    Attributes:
        factors_are_cheap: Whether a change of the step costs next to nothing.
        is_noisy: Whether round-off, not the tolerance, limited the solve.
        was_hard: Whether it took damped Newton steps.
        may_stop_early: Whether the iteration was free to stop at the accuracy asked for.
    """

    iterations: int
    factors_are_cheap: bool
    is_noisy: bool
    was_hard: bool = False
    may_stop_early: bool = True
