"""The package's exceptions and its warning."""

import sys
import warnings
from pathlib import Path
from typing import Any


class EBMError(Exception):
    """Bad input or a failed computation. Raised on every rank.

    Attributes:
        solution: If it ended a run of `solve`, the `Solution` so far.
    """

    solution: Any = None


class StructureError(EBMError):
    """The model lacks the structure that the energy balance rests on."""


class ConvergenceError(EBMError):
    """A time step (slab) could not be solved. The fields keep the last good state.

    Attributes:
        t: The time at which the failed slab starts.
        reason: Why it failed.
        solution: The `Solution` up to `t`.
    """

    def __init__(self, message: str, t: float = 0.0, reason: str = "", solution: Any = None):
        super().__init__(message)
        self.t = t
        self.reason = reason
        self.solution = solution


class EBMWarning(UserWarning):
    """A result is usable but not what was asked for. Issued on every rank."""


def warn(message: str) -> None:
    """Issue an `EBMWarning` that points at the user's call."""
    package = Path(__file__).parent
    depth, frame = 1, sys._getframe()
    while frame.f_back is not None and package in Path(frame.f_code.co_filename).parents:
        depth, frame = depth + 1, frame.f_back
    warnings.warn(message, EBMWarning, stacklevel=depth)
