"""Inputs that are Python functions of time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._compiled.vectors import combined, csr_product, is_finite, tabulated
from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import shared_errors
from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.system.protocol import Points, Slope


def is_refused_call(error: Exception) -> bool:
    """Whether the call in the frame that caught this had the wrong arguments, and never began."""
    trace = error.__traceback__
    return isinstance(error, TypeError) and trace is not None and trace.tb_next is None


class Signal:
    """A user's u(t), checked, with its errors raised on every rank.

    Attributes:
        array: u, if it is an array. It is read anew at each step.
    """

    def __init__(self, comm: MPI.Comm, name: str, u: Any, start: float):
        self._comm, self._name = comm, name
        self._u: Callable[[float], Any] = u if callable(u) else lambda t: u
        self.array = u if isinstance(u, np.ndarray) else None
        self._times: Array | None = None
        with shared_errors(comm):
            self.shape: tuple[int, ...] = self._real(self._first_value(start), start).shape
        self.size = int(np.prod(self.shape))
        self._values = np.zeros((0, self.size))

    def __call__(self, times: Array) -> Array:
        """A flat row for each time. Collective, unless `times` is the very array of last call."""
        if times is not self._times:
            with shared_errors(self._comm):
                self._values = tabulated(self._u, self.shape, self._checked, times.tolist())
                self._require_finite(times)
            self._times = times
        return self._values

    def _first_value(self, t: float) -> Any:
        try:
            return self._u(t)
        except TypeError as error:
            if not is_refused_call(error):
                raise
            raise EBMError(
                f"The input of port '{self._name}' must be a function of the time alone: {error}. "
                "Write an input that varies in space as a UFL expression."
            ) from None

    def _real(self, given: Any, t: float) -> Array:
        value = np.asarray(given)
        if value.dtype.kind not in "biuf":
            raise EBMError(
                f"The input of port '{self._name}' must give a real number or array, but at "
                f"t = {t:g} it gave {value.tolist()!r}. Pass a UFL expression as u itself."
            )
        return value.astype(np.float64)

    def _checked(self, given: Any, t: float) -> Array:
        value = self._real(given, t)
        if value.shape != self.shape:
            raise EBMError(
                f"The input of port '{self._name}' has shape {value.shape} at t = {t:g}, but had "
                f"{self.shape} at the start. Return the same shape at all times."
            )
        return value

    def _require_finite(self, times: Array) -> None:
        if not is_finite(self._values):
            self._times, t = None, times[np.argmin(np.isfinite(self._values).all(axis=1))]
            raise EBMError(
                f"The input of port '{self._name}' is NaN or infinite at t = {t:g}. "
                "Make u finite over the whole run."
            )


@dataclass(eq=False)
class SteadySignal:
    """An input that never changes."""

    value: Array

    def __call__(self, times: Array) -> Array:
        return np.tile(self.value, (len(times), 1))


@dataclass(eq=False)
class SignalTerm:
    """g u(t) for a constant g, given by its columns."""

    signal: Callable[[Array], Array]
    columns: Matrix
    degree: float = 0

    def values(self, points: Points) -> Array:
        inputs, columns = self.signal(points.times), self.columns
        if isinstance(columns, np.ndarray):
            return combined(inputs, columns)
        return csr_product(*self._by_rows, inputs)

    def slopes(self, points: Points) -> list[Slope]:
        return []

    @functools.cached_property
    def _by_rows(self) -> tuple[Indices, Indices, Array]:
        g = sp.csr_array(self.columns.T)
        return g.indptr.astype(np.int32), g.indices.astype(np.int32), g.data
