"""One ledger from those of two runs that follow each other."""

import dataclasses
from typing import Any

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array
from ebm_dolfinx.stepping.clock import same_instant
from ebm_dolfinx.stepping.solution import Solution
from ebm_dolfinx.system.protocol import CHANGES


def seam(earlier: Any, grid: Array) -> float:
    """The time at which a run on this grid goes on from the earlier one."""
    if not isinstance(earlier, Solution):
        raise EBMError(f"`after` must be the Solution of an earlier run, but got {earlier!r:.80}.")
    end = float(earlier.t[-1])
    if not (end == grid[0] or same_instant(end, grid[0], grid[1] - grid[0])):
        raise EBMError(
            f"The run in `after` ends at t = {end!r}, but `times` begin at {float(grid[0])!r}. "
            "Begin them at `after.t[-1]`."
        )
    return end


def joined(first: Solution, second: Solution) -> Solution:
    """The node that they share holds the earlier H, and the slab after it the change."""
    slabs = len(first.defect), len(second.defect)
    change = np.zeros(slabs[1])
    change[:1] = second.energy[0] - first.energy[-1]
    supplies = dict(second.supplied_by)
    if change.any():
        supplies[CHANGES] = supplies.get(CHANGES, 0.0) + change
    energy = np.append(first.energy, second.energy[1:])
    dissipated = np.append(first.dissipated, second.dissipated)
    supplied = np.append(first.supplied, second.supplied + change)
    end = float(first.t[-1])
    earlier = _kept_apart(first.observed, second.observed, end)
    later = {name: values[1:] for name, values in second.observed.items()}
    observed = _stacked(earlier, later, (slabs[0] + 1, slabs[1]), np.nan)
    for name in second.observed:
        if np.isnan(observed[name][slabs[0]]).all():
            observed[name][slabs[0]] = second.observed[name][0]
    outputs = _kept_apart(first.outputs, second.outputs, end)
    return dataclasses.replace(
        second,
        t=np.append(first.t, second.t[1:]),
        energy=energy,
        dissipated=dissipated,
        supplied=supplied,
        defect=np.diff(energy) + dissipated - supplied,
        supplied_by=_stacked(first.supplied_by, supplies, slabs, 0.0),
        dissipated_by=_stacked(first.dissipated_by, second.dissipated_by, slabs, 0.0),
        outputs=_stacked(outputs, second.outputs, slabs, np.nan),
        observed=observed,
        stats=_summed(first.stats, second.stats),
        error_indicator=float(np.max([first.error_indicator, second.error_indicator])),
        **_stored(first, second),
    )


def _kept_apart(first: dict[str, Array], second: dict[str, Array], end: float) -> dict[str, Array]:
    """The earlier records, renamed where a later one has the same name and another shape."""
    return {
        name
        if second.get(name, values).shape[1:] == values.shape[1:]
        else f"{name} until t = {end!r}": values
        for name, values in first.items()
    }


def _stacked(
    first: dict[str, Array], second: dict[str, Array], rows: tuple[int, int], fill: float
) -> dict[str, Array]:
    stacked = {}
    for name, values in (first | second).items():
        blanks = (np.full((count, *values.shape[1:]), fill) for count in rows)
        stacked[name] = np.concatenate(
            [own.get(name, b) for own, b in zip((first, second), blanks)]
        )
    return stacked


def _summed(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    summed = first | second
    for name in first.keys() & second.keys():
        if isinstance(first[name], dict):
            summed[name] = _summed(first[name], second[name])
        else:
            both = first[name], second[name]
            summed[name] = max(both) if name == "projection_points" else sum(both)
    return summed


def _stored(first: Solution, second: Solution) -> dict[str, Any]:
    """Stages of one system become one, so that all of it serves for training."""
    stages, slabs = first._stages(), second._polynomials
    has_same_system = stages and slabs and stages[-1].system is second._system
    if has_same_system and stages[-1].slabs[-1].end == slabs[0].t:
        opening = dataclasses.replace(slabs[0], altered_by=(*slabs[0].altered_by, "a new stage"))
        slabs = [*stages.pop().slabs, opening, *slabs[1:]]
    return {"_others": tuple(stages), "_polynomials": slabs}
