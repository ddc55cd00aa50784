"""The ledger of a run in progress."""

import math
from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array
from ebm_dolfinx.slab.ledger import Entry
from ebm_dolfinx.stepping.polynomial import Polynomial
from ebm_dolfinx.stepping.solution import Solution
from ebm_dolfinx.system.protocol import CHANGES, DAMPING, System


class Record:
    """The growing ledger, as flat columns of plain doubles.

    Attributes:
        shapes, observed: The shape of each port's output, and of each observed value.
    """

    def __init__(
        self, shapes: Mapping[str, tuple[int, ...]], supplies: list[str], losses: list[str]
    ):
        self.shapes = dict(shapes)
        names = ["t", "energy", "dissipated", *(f"dissipated/{name}" for name in losses)]
        names += [f"supplied/{name}" for name in supplies] + [f"output/{name}" for name in shapes]
        self.columns = {name: array("d") for name in names}
        self.polynomials: list[Polynomial] = []
        self.observed: dict[str, tuple[int, ...]] = {}
        self._supplies, self._losses = supplies, losses

    def __len__(self) -> int:
        return len(self.columns["dissipated"])

    def begin(self, t: float, energy: float, observed: Mapping[str, Any]) -> None:
        self.columns["t"], self.columns["energy"] = array("d", [t]), array("d", [energy])
        self.observed = {name: np.shape(value) for name, value in observed.items()}
        self.columns |= {f"observed/{n}": array("d", np.ravel(v)) for n, v in observed.items()}

    def require_same_shapes(self, observed: Mapping[str, tuple[int, ...]]) -> None:
        for name, shape in observed.items():
            if self.observed.get(name, shape) != shape:
                raise EBMError(
                    f"'{name}' in `observe` has the shape {self.observed[name]}, but has had "
                    f"{shape} so far. Give it another name."
                )

    def restore(self, stored: Mapping[str, Array], observed: Mapping[str, tuple[int, ...]]) -> None:
        """Take a checkpoint's columns. A missing loss is 0, and a missing functional NaN."""
        prefix, total = "dissipated/", stored["dissipated"]
        losses = {n.removeprefix(prefix): v for n, v in stored.items() if n.startswith(prefix)}
        if not losses and total.any():
            # Format 1 has only their sum.
            named = [name for name in self._losses if name != DAMPING]
            losses = {named[0] if len(named) == 1 else "r": total}
        self._losses = list(dict.fromkeys([*self._losses, *losses]))
        self.observed |= observed
        columns = {name: stored[name] for name in self.columns if name in stored}
        for name, shape in self.observed.items():
            missing = np.full(len(stored["t"]) * math.prod(shape), math.nan)
            columns[f"observed/{name}"] = stored.get(f"observed/{name}", missing)
        columns |= {prefix + name: losses.get(name, 0 * total) for name in self._losses}
        self.columns = {name: array("d", values) for name, values in columns.items()}

    def idle(self, energy: float) -> Entry:
        """The entry of a step in which no time passes. Its outputs are those of the last."""
        outputs = {}
        for name, shape in self.shapes.items():
            last = self.columns[f"output/{name}"][-math.prod(shape) :]
            outputs[name] = np.reshape(last, shape) if len(self) else np.zeros(shape)
        supplies = {name: 0.0 for name in self._supplies if name != CHANGES}
        return Entry(energy, dict.fromkeys(self._losses, 0.0), supplies, outputs)

    def append(self, t: float, entry: Entry, observed: Mapping[str, Any]) -> None:
        self.columns["t"].append(t)
        self.columns["energy"].append(entry.energy)
        self.columns["dissipated"].append(entry.dissipated)
        for name, shape in self.observed.items():
            values = np.full(shape, observed.get(name, math.nan))
            self.columns[f"observed/{name}"].frombytes(values.tobytes())
        for name in self._losses:
            self.columns[f"dissipated/{name}"].append(entry.dissipated_by.get(name, 0.0))
        for name in self._supplies:
            self.columns[f"supplied/{name}"].append(entry.supplied_by.get(name, 0.0))
        for name, output in entry.outputs.items():
            self.columns[f"output/{name}"].frombytes(output.tobytes())

    def solution(self, system: System, stats: dict[str, Any], error: float = 0.0) -> Solution:
        columns = {name: np.array(values) for name, values in self.columns.items()}
        supplied_by = {name: columns[f"supplied/{name}"] for name in self._supplies}
        supplied = sum(supplied_by.values(), np.zeros(len(self)))
        if not supplied_by[CHANGES].any():
            del supplied_by[CHANGES]
        energy, dissipated = columns["energy"], columns["dissipated"]
        return Solution(
            columns["t"],
            energy,
            dissipated,
            supplied,
            np.diff(energy) + dissipated - supplied,
            supplied_by,
            {n: columns[f"output/{n}"].reshape(len(self), *s) for n, s in self.shapes.items()},
            stats,
            {name: columns[f"dissipated/{name}"] for name in self._losses},
            {n: columns[f"observed/{n}"].reshape(-1, *s) for n, s in self.observed.items()},
            error,
            system.comm,
            system if self.polynomials else None,
            list(self.polynomials),
        )
