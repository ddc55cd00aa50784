"""What a run gives back."""

from array import array
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array, Field
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.ledger import Entry
from ebm_dolfinx.stepping.settings import require_count
from ebm_dolfinx.system.protocol import CHANGES, System


@dataclass(frozen=True, eq=False)
class Polynomial:
    """The solution on one slab, in local vectors.

    Attributes:
        exact_start: Whether the algebraic entries of `start` hold the values at t itself.
    """

    t: float
    end: float
    tau: float
    start: Array
    x: Array
    exact_start: bool = False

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


def _require_within(t: float, first: float, last: float, what: str) -> None:
    slack = 1e-12 * max(abs(first), abs(last))
    if not first - slack <= t <= last + slack:
        raise EBMError(f"t = {t:g} is outside {what}, which covers [{first:g}, {last:g}].")


@dataclass(frozen=True, eq=False)
class Step:
    """One accepted slab, as `Stepper.step` returns it and a callback gets it.

    Attributes:
        index: How many slabs the run has, this one included.
        t: The time at its end.
        dt: Its length.
        energy: H at its end.
        dissipated, supplied, defect, supplied_by, outputs: Its entries in the `Solution`.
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
    _system: System = field(repr=False)
    _polynomial: Polynomial = field(repr=False)

    def __call__(self, field: Field, t: float | None = None, *, effort: bool = False) -> Any:
        """A new Function with a field, or its effort, at a time in the slab; by default its end."""
        t = self.t if t is None else t
        _require_within(t, self._polynomial.t, self.t, "this step")
        return self._system.extract(field, self._polynomial.at(self._system, t, effort), effort)


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The ledger of a run of m slabs. It is the same on every rank.

    Attributes:
        t, energy: The m + 1 times, and H at each.
        dissipated, supplied: The energy lost to r, and gained from outside, on each slab.
        defect: `diff(energy) + dissipated - supplied`, which is round-off.
        supplied_by: `supplied` for each port and each piece of Dirichlet data. Under "changes",
            if there are any, is the energy added by editing fields or parameters between steps.
        outputs: For each port, the mean of y over each slab, with shape `(m, *u.shape)`. If u is
            a UFL expression, it is y summed over space.
        stats: Counts of the work done, and under "seconds" the time of each phase.
    """

    t: Array
    energy: Array
    dissipated: Array
    supplied: Array
    defect: Array
    supplied_by: dict[str, Array]
    outputs: dict[str, Array]
    stats: dict[str, Any]
    _comm: MPI.Comm
    _system: System | None
    _polynomials: list[Polynomial]

    def __call__(self, field: Field, t: float, *, effort: bool = False) -> Any:
        """A new Function with a field, or its effort, at time t. Needs `store=True`.

        Between two slabs, z3 and the efforts come from the earlier one. A field of a
        `MatrixModel` gives an array.
        """
        system, polynomials = self._stored()
        _require_within(t, polynomials[0].t, polynomials[-1].end, "the stored solution")
        ends = self.t[-len(polynomials) :]
        index = min(int(np.searchsorted(ends, t - 4 * np.spacing(abs(t)))), len(ends) - 1)
        return system.extract(field, polynomials[index].at(system, t, effort), effort)

    def snapshots(self, field: Field, *, per_step: int = 1, effort: bool = False) -> list[Any]:
        """A field, or its effort, at each of the times `t`, for `pod`. Needs `store=True`.

        Args:
            per_step: How many to take from each slab, evenly spaced. A basis needs more than one
                if the solution changes much within a slab.
        """
        require_count("per_step", per_step, 1)
        ends = self.t[-len(self._stored()[1]) - 1 :]
        inner = np.linspace(ends[:-1], ends[1:], per_step, endpoint=False, axis=1)
        return [self(field, t, effort=effort) for t in np.append(inner, ends[-1])]

    def __repr__(self) -> str:
        lines = [f"Solution: {len(self.defect)} steps from t = {self.t[0]:g} to {self.t[-1]:g}"]
        if len(self.defect):
            change, defect = np.abs(np.diff(self.energy)).max(), np.abs(self.defect).max()
            stats = self.stats
            lines += [
                f"energy      {self.energy[0]:.12g} -> {self.energy[-1]:.12g}",
                f"dissipated  {self.dissipated.sum():.12g}",
                f"supplied    {self.supplied.sum():.12g}",
                *(f"  {name}: {values.sum():.12g}" for name, values in self.supplied_by.items()),
                f"max defect  {defect:.1e} (largest change of energy in a step: {change:.1e})",
                f"work        {stats['iterations']} iterations, {stats['factorizations']} "
                f"factorisations, {stats['rejected_steps']} rejected steps, "
                f"{sum(stats['seconds'].values()):.3g} s",
            ]
        return "\n  ".join(lines)

    def _stored(self) -> tuple[System, list[Polynomial]]:
        if self._system is None or not self._polynomials:
            raise EBMError("This solution holds no fields. Solve with store=True to keep them.")
        return self._system, self._polynomials


class Record:
    """The growing ledger, as flat columns of plain doubles."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], supplies: list[str]):
        self.shapes = dict(shapes)
        names = ["t", "energy", "dissipated"]
        names += [f"supplied/{name}" for name in supplies] + [f"output/{name}" for name in shapes]
        self.columns = {name: array("d") for name in names}
        self.polynomials: list[Polynomial] = []
        self._supplies = supplies

    def __len__(self) -> int:
        return len(self.columns["dissipated"])

    def begin(self, t: float, energy: float) -> None:
        self.columns["t"], self.columns["energy"] = array("d", [t]), array("d", [energy])

    def restore(self, stored: Mapping[str, Array]) -> None:
        """Take the columns of a checkpoint."""
        self.columns = {name: array("d", stored[name]) for name in self.columns}

    def append(self, t: float, entry: Entry) -> None:
        self.columns["t"].append(t)
        self.columns["energy"].append(entry.energy)
        self.columns["dissipated"].append(entry.dissipated)
        for name in self._supplies:
            self.columns[f"supplied/{name}"].append(entry.supplied_by.get(name, 0.0))
        for name, output in entry.outputs.items():
            self.columns[f"output/{name}"].frombytes(output.tobytes())

    def solution(self, system: System, stats: dict[str, Any]) -> Solution:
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
            system.comm,
            system if self.polynomials else None,
            list(self.polynomials),
        )
