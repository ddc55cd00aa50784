"""What a run gives back."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Array, Field
from ebm_dolfinx.stepping import archive
from ebm_dolfinx.stepping.polynomial import Polynomial, Stage, fields_at, holding
from ebm_dolfinx.stepping.settings import Settings, require_count
from ebm_dolfinx.storage.container import PathLike
from ebm_dolfinx.system.protocol import System

__all__ = ["Polynomial", "Solution", "Step"]


@dataclass(frozen=True, eq=False)
class Step:
    """One accepted time step (slab), as `Stepper.step` returns it and a callback gets it.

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
    observed: dict[str, Any]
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
        return fields_at([Stage(self._system, self._polynomials)], field, t, effort, "this step")


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The ledger (energy balance) of a run of m slabs (time steps). The same on every rank.

    `print(solution)` gives a summary. With `store=True`, `solution(field, t)` gives the fields.
    A pickle holds the ledger alone; `save` keeps the fields too.

    Attributes:
        t, energy: The m + 1 times, and H at each.
        observed: The m + 1 values of each functional of `observe`, one a row.
        dissipated, supplied: The energy lost, and gained from outside, on each of the m slabs.
        defect: `diff(energy) + dissipated - supplied`, which is round-off.
        dissipated_by: `dissipated` for each loss, and under "damping" for the scheme's own.
        supplied_by: `supplied` for each port and each piece of Dirichlet data. Under "time",
            if H holds t, is the work of that change. Under "changes", if there are any, is the
            energy added by editing fields or parameters between steps, or between stages.
        outputs: For each port, the mean of y over each slab, with shape `(m, *u.shape)`. If u is
            a UFL expression, it is y summed over space.
        stats: The counts "steps", "rejected_steps", "iterations", "krylov_iterations",
            "residuals", "jacobians" and "factorizations"; the most "projection_points" that a slab
            took; and under "seconds" the time of each phase.
        error_indicator: For a reduced model, an estimate of its distance from the full one: the
            largest error of a z1 or z2 field during the run, over that field's variation.
            It is 0 for a full model.
        stopped_by: The name in `until` of the event that ended the run, or None.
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
    stopped_by: str | None = None
    #: The user's `observe`, and the settings, of the last stage. A file holds neither.
    _observe: Mapping[str, Any] = field(default_factory=dict)
    _settings: Settings | None = None
    #: Stored stages besides that of `_system`.
    _others: tuple[Stage, ...] = ()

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
        return fields_at(self._holding(field), field, t, effort, "the stored solution")

    @single_threaded
    def snapshots(self, field: Field, *, per_step: int = 1, effort: bool = False) -> list[Any]:
        """A field, or its effort, at each of the times `t`, for `pod`. Needs `store=True`.

        Args:
            field, effort: As for `Solution.__call__`.
            per_step: How many to take from each slab, evenly spaced. A basis needs more than one
                if the solution changes much within a slab.
        """
        require_count("per_step", per_step, 1)
        stages, times = self._holding(field), []
        for _, slabs in stages:
            ends = self.t[(self.t >= slabs[0].t) & (self.t <= slabs[-1].end)]
            times += [*np.linspace(ends[:-1], ends[1:], per_step, False, axis=1).flat, ends[-1]]
        return [
            fields_at(stages, field, t, effort, "the stored solution") for t in np.unique(times)
        ]

    @single_threaded
    def save(self, path: PathLike) -> None:
        """Write the ledger and any stored fields to `path`, for `load_solution`. Collective."""
        archive.write(self._comm, path, self._ledger(), self._stages())

    def __getstate__(self) -> dict[str, Any]:
        return self._ledger()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _comm=MPI.COMM_SELF, _system=None, _polynomials=[], _observe={})

    def __copy__(self) -> Self:
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return dataclasses.replace(self, **copy.deepcopy(self._ledger(), memo))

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
        if self.stopped_by is not None:
            lines.append(f"stopped by  {self.stopped_by}")
        if self.error_indicator:
            lines.append(f"reduction   error of about {self.error_indicator:.1e}")
        return "\n  ".join(lines)

    def _ledger(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def _stages(self) -> list[Stage]:
        """All that are stored, in the order of time."""
        own = [Stage(*self._stored())] if self._polynomials else []
        return sorted([*self._others, *own], key=lambda stage: stage.slabs[0].t)

    def _holding(self, field: Field) -> Sequence[Stage]:
        return holding(self._stages() or [Stage(*self._stored())], field)

    def _stored(self) -> tuple[System, list[Polynomial]]:
        if self._system is None or not self._polynomials:
            raise EBMError(
                "This solution holds no fields. Solve with store=True to keep them. A pickle "
                "drops them: use `save`, and give `load_solution` the model."
            )
        return self._system, self._polynomials
