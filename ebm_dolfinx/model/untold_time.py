"""Signs that a Constant stands for time, though the model was not given it as `t`."""

import inspect
from collections.abc import Iterable
from typing import Any

from dolfinx import fem

from ebm_dolfinx._errors import warn

_NAMES = ("t", "time")


def warn_of_named_time(parameters: Iterable[Any]) -> None:
    """Warn of a scalar Constant at zero that the calling code holds as `t` or `time`.

    A Constant has no name of its own, and nothing else tells it from a parameter. The zero rules
    out a thickness.
    """
    zeros = [p for p in parameters if isinstance(p, fem.Constant) and not p.ufl_shape]
    zeros = [constant for constant in zeros if constant.value == 0]
    frame = inspect.currentframe()
    while zeros and frame is not None:
        for name in _NAMES:
            held = frame.f_locals.get(name, frame.f_globals.get(name))
            if any(held is constant for constant in zeros):
                warn(
                    f"The model holds your Constant `{name}` as a parameter, so the solver will "
                    f"not advance it. If it is the time, pass Model(t={name}); if not, give the "
                    "variable another name."
                )
                return
        frame = frame.f_back
