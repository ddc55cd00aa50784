"""The Bode plot."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx.analysis.linearization import Linearization
from ebm_dolfinx.io.report import _on_first_rank


def plot_bode(
    linearization: Linearization | Mapping[str, Linearization],
    frequencies: npt.ArrayLike,
    target: Any,
) -> None:
    """Plot the magnitude and the phase of each output over each input. Collective.

    Args:
        linearization: What `linearize` gave, or several by name, to compare them.
        frequencies: Positive angular frequencies.
        target: A file to write; or a matplotlib Axes for the magnitude, or two for both.
    """
    named = linearization if isinstance(linearization, Mapping) else {"": linearization}
    if not named or not all(isinstance(each, Linearization) for each in named.values()):
        raise EBMError("`plot_bode` takes what `linearize(model)` gives, or a dict of such.")
    omega = np.asarray(frequencies)
    if omega.ndim != 1 or omega.dtype.kind not in "iuf" or not (omega > 0).all():
        raise EBMError(
            "`frequencies` must be positive real numbers in a row, such as np.logspace(-1, 2, 200)."
        )
    curves = []
    for (name, each), style in zip(named.items(), ["-", "--", ":", "-."] * len(named)):
        values = each.transfer_function(1j * omega)
        for i, j in np.ndindex(values.shape[1:]):
            pair = f"{each.ports[j]} to {each.ports[i]}" if len(each.ports) > 1 else ""
            label = ": ".join(filter(None, (str(name), pair))) or each.ports[0]
            curves.append((values[:, i, j], style, label))

    def draw(magnitude: Any, phase: Any = None) -> None:
        for values, style, label in curves:
            magnitude.loglog(omega, np.where(values == 0, np.nan, abs(values)), style, label=label)
            if phase is not None:
                phase.semilogx(omega, np.degrees(np.unwrap(np.angle(values))), style)
        magnitude.set(ylabel="|output / input|", title="Frequency response")
        magnitude.legend()
        (phase or magnitude).set(xlabel="angular frequency")
        if phase is not None:
            phase.set(ylabel="phase in degrees")

    def write(path: Path) -> None:
        try:
            from matplotlib.figure import Figure
        except ImportError as error:
            raise EBMError("Plots need matplotlib: `pip install matplotlib`.") from error
        figure = Figure(figsize=(5.5, 5), layout="constrained")
        draw(*figure.subplots(2, sharex=True))
        figure.savefig(path, dpi=120)

    if hasattr(np.ravel(target)[0], "plot"):
        draw(*np.ravel(target))
    else:
        _on_first_rank(next(iter(named.values()))._comm, target, write)
