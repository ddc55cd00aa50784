"""What a run gives back."""

import bisect
import math
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Array, Field
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.ledger import Entry
from ebm_dolfinx.slab.scheme import Scheme
from ebm_dolfinx.stepping.settings import require_count
from ebm_dolfinx.system.protocol import CHANGES, DAMPING, System

#: A time may lie outside a solution by this share of t, but never by more than a sliver of it.
_ROUNDING, _MOST_SLACK = 1e-12, 1e-6


@dataclass(frozen=True, eq=False)
class Polynomial:
    """The solution on one slab, in local vectors.

    Attributes:
        scheme: That which it solves; None if no time passes in it.
        altered_by: What else, besides that scheme, has changed it or its start.
        exact_start: Whether the algebraic entries of `start` hold the values at t itself.
        conditions: In a stored run, the parameters with which it was solved.
    """

    t: float
    end: float
    tau: float
    start: Array
    x: Array
    scheme: Scheme | None = None
    altered_by: tuple[str, ...] = ()
    exact_start: bool = False
    conditions: Any = None

    def at(self, system: System, t: float, effort: bool = False) -> Array:
        """The state at t, or x."""
        node = 1.0 if t >= self.end else max(0.0, (t - self.t) / self.tau)
        rule = tables.rule_at(len(self.x), np.array([node]), np.ones(1))
        value = rule.value[0] @ self.x
        if effort:
            return np.asarray(value)
        if node == 0:
            return np.where(system.layout.differential | self.exact_start, self.start, value)
        change = self.x[0] if node == 1 else rule.integral[0] @ self.x
        return np.where(system.layout.differential, self.start + self.tau * change, value)


def _fields_at(
    system: System, slabs: Sequence[Polynomial], field: Field, t: Any, effort: bool, what: str
) -> Any:
    """A field at one time, or at each of several. Between two slabs, the earlier one holds."""
    times = np.asarray(t)
    if times.dtype.kind not in "iuf" or times.ndim > 1:
        raise EBMError(f"`t` must be a time or a sequence of times, but got {t!r}.")
    first, last, values = slabs[0].t, slabs[-1].end, []
    # A time of a narrower type stands for the double that it is nearest to.
    precision = np.finfo(times.dtype).eps if times.dtype.kind == "f" else 0.0
    slack = max(_ROUNDING, float(precision)) * max(abs(first), abs(last))
    slack = min(slack, _MOST_SLACK * (last - first) + 4 * math.ulp(last))
    for time in np.atleast_1d(times).astype(float).tolist():
        if not first - slack <= time <= last + slack:
            raise EBMError(f"t = {time:g} is outside {what}, which covers [{first:g}, {last:g}].")
        index = bisect.bisect_left(slabs, time - 4 * math.ulp(time), key=lambda slab: slab.end)
        slab = slabs[min(index, len(slabs) - 1)]
        values.append(system.extract(field, slab.at(system, time, effort), effort))
    if times.ndim == 0:
        return values[0]
    return np.array(values) if isinstance(field, str) else values


@dataclass(frozen=True, eq=False)
class Step:
    """One accepted slab, as `Stepper.step` returns it and a callback gets it.

    Attributes:
        index: How many slabs the run has, this one included.
        t: The time at its end.
        dt: Its length.
        energy, observed: H, and the functionals of `observe`, at its end.
        dissipated, supplied, defect, supplied_by, outputs, dissipated_by: As in the `Solution`.
    """

    index: int
    t: float
    dt: float
    energy: float
    dissipated: float
    supplied: float
    defect: float
    supplied_by: dict[str, float]
    outputs: dict[str, Array]
    dissipated_by: dict[str, float]
    observed: dict[str, float]
    _system: System = field(repr=False)
    _polynomials: list[Polynomial] = field(repr=False)

    @single_threaded
    def __call__(
        self, field: Field, t: npt.ArrayLike | None = None, *, effort: bool = False
    ) -> Any:
        """A new Function with a field, or its effort, at a time in the step; by default its end.

        Args:
            field, t, effort: As for `Solution.__call__`.
        """
        t = self.t if t is None else t
        return _fields_at(self._system, self._polynomials, field, t, effort, "this step")


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The ledger of a run of m slabs. It is the same on every rank.

    `print(solution)` gives a summary. With `store=True`, `solution(field, t)` gives the fields.

    Attributes:
        t, energy: The m + 1 times, and H at each.
        observed: The m + 1 values of each functional of `observe`.
        dissipated, supplied: The energy lost, and gained from outside, on each of the m slabs.
        defect: `diff(energy) + dissipated - supplied`, which is round-off.
        dissipated_by: `dissipated` for each loss, and under "damping" for the scheme's own.
        supplied_by: `supplied` for each port and each piece of Dirichlet data. Under "time",
            if H holds t, is the work of that change. Under "changes", if there are any, is the
            energy added by editing fields or parameters between steps.
        outputs: For each port, the mean of y over each slab, with shape `(m, *u.shape)`. If u is
            a UFL expression, it is y summed over space.
        stats: The counts "steps", "rejected_steps", "iterations", "krylov_iterations",
            "residuals", "jacobians" and "factorizations"; the most "projection_points" that a slab
            took; and under "seconds" the time of each phase.
        error_indicator: For a reduced model, an estimate of its distance from the full one: the
            largest error of a z1 or z2 field during the run, over that field's largest size.
            It is 0 for a full model.
    """

    t: Array
    energy: Array
    dissipated: Array
    supplied: Array
    defect: Array
    supplied_by: dict[str, Array]
    outputs: dict[str, Array]
    stats: dict[str, Any]
    dissipated_by: dict[str, Array]
    observed: dict[str, Array]
    error_indicator: float
    _comm: MPI.Comm
    _system: System | None
    _polynomials: list[Polynomial]

    @single_threaded
    def __call__(self, field: Field, t: npt.ArrayLike, *, effort: bool = False) -> Any:
        """A new Function with a field, or its effort, at time t. Needs `store=True`.

        Between two slabs, z3 and the efforts come from the earlier one. A field of a
        `MatrixModel` gives an array. A sequence of times gives a list of Functions, or an array
        with a row for each.

        Args:
            field: A field of the model; for a `MatrixModel`, "z1", "z2" or "z3".
            t: A time within the run, or a sequence of them.
            effort: Whether to give the field's effort in its place.
        """
        return _fields_at(*self._stored(), field, t, effort, "the stored solution")

    @single_threaded
    def snapshots(self, field: Field, *, per_step: int = 1, effort: bool = False) -> list[Any]:
        """A field, or its effort, at each of the times `t`, for `pod`. Needs `store=True`.

        Args:
            field, effort: As for `Solution.__call__`.
            per_step: How many to take from each slab, evenly spaced. A basis needs more than one
                if the solution changes much within a slab.
        """
        require_count("per_step", per_step, 1)
        ends = self.t[self.t >= self._stored()[1][0].t]
        inner = np.linspace(ends[:-1], ends[1:], per_step, endpoint=False, axis=1)
        return [self(field, t, effort=effort) for t in np.append(inner, ends[-1])]

    def __repr__(self) -> str:
        lines = [f"Solution: {len(self.defect)} steps from t = {self.t[0]:g} to {self.t[-1]:g}"]
        if len(self.defect):
            change, defect = np.abs(np.diff(self.energy)).max(), np.abs(self.defect).max()
            stats = self.stats
            losses = {
                name: values.sum() for name, values in self.dissipated_by.items() if values.any()
            }
            lines += [
                f"energy      {self.energy[0]:.12g} -> {self.energy[-1]:.12g}",
                f"dissipated  {self.dissipated.sum():.12g}",
                *(f"  {name}: {lost:.12g}" for name, lost in losses.items() if len(losses) > 1),
                f"supplied    {self.supplied.sum():.12g}",
                *(f"  {name}: {values.sum():.12g}" for name, values in self.supplied_by.items()),
                f"max defect  {defect:.1e} (largest change of energy in a step: {change:.1e})",
                f"work        {stats['iterations']} iterations, {stats['factorizations']} "
                f"factorisations, {stats['rejected_steps']} rejected steps, "
                f"{sum(stats['seconds'].values()):.3g} s",
            ]
        if self.error_indicator:
            lines.append(f"reduction   error of about {self.error_indicator:.1e}")
        return "\n  ".join(lines)

    def _stored(self) -> tuple[System, list[Polynomial]]:
        if self._system is None or not self._polynomials:
            raise EBMError("This solution holds no fields. Solve with store=True to keep them.")
        return self._system, self._polynomials


class Record:
    """The growing ledger, as flat columns of plain doubles."""

    def __init__(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        supplies: list[str],
        losses: list[str],
        observed: list[str],
    ):
        self.shapes = dict(shapes)
        names = ["t", "energy", "dissipated", *(f"dissipated/{name}" for name in losses)]
        names += [f"supplied/{name}" for name in supplies] + [f"output/{name}" for name in shapes]
        names += [f"observed/{name}" for name in observed]
        self.columns = {name: array("d") for name in names}
        self.polynomials: list[Polynomial] = []
        self._supplies, self._losses, self._observed = supplies, losses, observed

    def __len__(self) -> int:
        return len(self.columns["dissipated"])

    def begin(self, t: float, energy: float, observed: Mapping[str, float]) -> None:
        self.columns["t"], self.columns["energy"] = array("d", [t]), array("d", [energy])
        self.columns |= {f"observed/{n}": array("d", [value]) for n, value in observed.items()}

    def restore(self, stored: Mapping[str, Array]) -> None:
        """Take a checkpoint's columns. A missing loss is 0, and a missing functional NaN."""
        prefix, total = "dissipated/", stored["dissipated"]
        losses = {n.removeprefix(prefix): v for n, v in stored.items() if n.startswith(prefix)}
        if not losses and total.any():
            # Format 1 has only their sum.
            named = [name for name in self._losses if name != DAMPING]
            losses = {named[0] if len(named) == 1 else "r": total}
        self._losses = list(dict.fromkeys([*self._losses, *losses]))
        past = [n.removeprefix("observed/") for n in stored if n.startswith("observed/")]
        self._observed = list(dict.fromkeys([*self._observed, *past]))
        columns = {name: stored[name] for name in self.columns if name in stored}
        for name in (f"observed/{name}" for name in self._observed):
            columns[name] = stored.get(name, math.nan * stored["t"])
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

    def append(self, t: float, entry: Entry, observed: Mapping[str, float]) -> None:
        self.columns["t"].append(t)
        self.columns["energy"].append(entry.energy)
        self.columns["dissipated"].append(entry.dissipated)
        for name in self._observed:
            self.columns[f"observed/{name}"].append(observed.get(name, math.nan))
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
            {name: columns[f"observed/{name}"] for name in self._observed},
            error,
            system.comm,
            system if self.polynomials else None,
            list(self.polynomials),
        )
