"""Keeps together the ranks that each step a whole copy of a model, as of a hyper-reduced one.

Unlike nodes round differently. So the first rank's numbers decide on all, and its result stands.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ebm_dolfinx._parallel import copies
from ebm_dolfinx._types import Array
from ebm_dolfinx.system.protocol import System

_Result = TypeVar("_Result")


def agreed(system: System, work: Callable[[], _Result]) -> _Result:
    """The result of collective work on the system, the same on all its ranks."""
    if system.comm.size == system.layout.comm.size:
        return work()
    token = copies.set(system.comm)
    try:
        result = work()
    finally:
        copies.reset(token)
    for array in _arrays(result):
        system.comm.Bcast(array)
    return result


def _arrays(result: object) -> list[Array]:
    if isinstance(result, list | tuple):
        return [array for item in result for array in _arrays(item)]
    return [result] if isinstance(result, np.ndarray) else []
