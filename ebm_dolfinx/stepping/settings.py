"""The arguments that choose the method, checked."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array
from ebm_dolfinx.slab.tables import MAX_DEGREE
from ebm_dolfinx.stepping.quadrature import MAX_POINTS


def require_positive(name: str, value: Any, zero: bool = False) -> float:
    """The value as a float, whatever its NumPy type."""
    number = real_number(value)
    if not (math.isfinite(number) and (number > 0 or (zero and number == 0))):
        least = "not negative" if zero else "positive"
        raise EBMError(f"`{name}` must be a number that is finite and {least}, but got {value!r}.")
    return number


def real_number(value: Any) -> float:
    """NaN for anything that is not one."""
    is_array = isinstance(value, np.ndarray) and value.ndim == 0 and value.dtype.kind in "iuf"
    is_number = isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64)
    return float(value) if is_array or is_number else math.nan


def require_count(name: str, value: Any, least: int, most: float = math.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not least <= int(value) <= most
    ):
        limits = f"from {least} to {most}" if math.isfinite(most) else f"of at least {least}"
        raise EBMError(f"`{name}` must be an integer {limits}, but got {value!r}.")


def checked_times(times: Any, least: int = 2) -> Array:
    values = np.asarray(times)
    if values.ndim != 1 or len(values) < least or values.dtype.kind not in "iuf":
        raise EBMError(
            f"`times` must be a sequence of at least {least} numbers, such as [0, T] with `rtol` "
            f"or np.linspace(0, T, steps + 1), but has shape {values.shape} and type "
            f"{values.dtype}."
        )
    values = values.astype(np.float64)
    if not np.isfinite(values).all():
        raise EBMError("`times` holds NaN or infinite values. Make them finite.")
    if len(wrong := np.flatnonzero(np.diff(values) <= 0)):
        i = wrong[0]
        raise EBMError(
            f"`times` must increase, but times[{i}] = {values[i]:g} is followed by "
            f"{values[i + 1]:g}. Sort them and remove repetitions, as np.unique does."
        )
    return values


def _checked_atol(value: Any) -> Any:
    numbers = [require_positive("atol", entry, zero=True) for entry in np.ravel(value).tolist()]
    return np.array(numbers) if np.ndim(value) else numbers[0]


@dataclass
class Settings:
    """See `Stepper`."""

    degree: int
    damping: float | None
    rtol: float | None
    atol: Any
    first_step: float | None
    min_step: float | None
    max_step: float | None
    quadrature_points: int | None
    projection_points: int | None
    store: bool
    check_start: bool
    project_start: bool
    iterative: bool
    petsc_options: Mapping[str, Any]
    prefix: str

    @property
    def adaptive(self) -> bool:
        return self.rtol is not None or self.atol is not None

    def __post_init__(self) -> None:
        require_count("degree", self.degree, 1, MAX_DEGREE)
        self.degree = int(self.degree)
        for name, least in ("quadrature_points", self.degree), ("projection_points", 1):
            if (count := getattr(self, name)) is not None:
                require_count(name, count, least, MAX_POINTS)
                setattr(self, name, int(count))
        if self.damping is not None:
            if not 0 <= real_number(self.damping) <= 1:
                raise EBMError(
                    "`damping` must be a number from 0, the undamped scheme, to 1, the L-stable "
                    f"one, but got {self.damping!r}."
                )
            self.damping = float(self.damping)
        if self.rtol is not None:
            self.rtol = require_positive("rtol", self.rtol, zero=True)
        if isinstance(self.atol, Mapping):
            self.atol = {field: _checked_atol(value) for field, value in self.atol.items()}
        elif self.atol is not None:
            if np.ndim(self.atol):
                raise EBMError("`atol` must be a number, or a dict such as {'z2': [1e-6, 1e-12]}.")
            self.atol = require_positive("atol", self.atol, zero=True)
        if self.adaptive and not (self.rtol or self.atol):
            raise EBMError("`rtol` or `atol` must be positive. For fixed steps, give neither.")
        for name in ("first_step", "min_step", "max_step"):
            if getattr(self, name) is not None:
                setattr(self, name, require_positive(name, getattr(self, name)))
                if not self.adaptive:
                    raise EBMError(f"`{name}` limits adaptive steps. Give `rtol` or `atol` too.")
        if (self.min_step or 0.0) > (self.max_step or math.inf):
            raise EBMError("`min_step` is larger than `max_step`. Swap or widen them.")
        if not isinstance(self.petsc_options, Mapping):
            raise EBMError("`petsc_options` must be a dict, as in {'snes_monitor': None}.")
