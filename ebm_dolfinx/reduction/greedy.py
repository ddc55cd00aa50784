"""Training that picks its own full runs."""

import ctypes
import dataclasses
import gc
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ebm_dolfinx._errors import ConvergenceError, EBMError, EBMWarning, warn
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.model.base import BaseModel, system_of
from ebm_dolfinx.reduction.galerkin import GalerkinSystem
from ebm_dolfinx.reduction.hyperreduce import HyperreducedModel, hyperreduce
from ebm_dolfinx.reduction.lifting import require_simple
from ebm_dolfinx.reduction.prolongation import Prolongation
from ebm_dolfinx.reduction.reduce import reduce
from ebm_dolfinx.reduction.snapshots import Snapshots
from ebm_dolfinx.stepping.settings import require_positive
from ebm_dolfinx.stepping.solution import Solution
from ebm_dolfinx.system.protocol import System

#: The candidates must meet this share of the tolerance, as a margin for what lies between them.
_MARGIN = 0.5
#: Bases and cubature start at this share of the tolerance, since the dynamics amplify their errors.
_FIRST_SHARE = 0.02
#: That share is cut by this factor, at most so often, when the worst candidate has been run.
_CUT, _MOST_CUTS = 0.2, 3
#: A background can turn round-off into this share of a variation.
_ROUND_OFF = 1e-6


@single_threaded
def greedy(
    model: BaseModel,
    run: Callable[[BaseModel, Any], Solution],
    candidates: Iterable[Any],
    *,
    rtol: float = 1e-3,
) -> HyperreducedModel:
    """Train a hyper-reduced model on as few full runs as it takes. Collective.

    It runs the full model for the first candidate, and then each time for the one with the
    largest `error_indicator`. Only one full run is in memory at a time.

    Args:
        model: A `Model`.
        run: `run(model, candidate)` sets the parameters and the initial condition, and returns
            `solve(model, ..., store=True)`. It is given the full model, or a reduced one.
        candidates: Whatever `run` takes, the same on every rank.
        rtol: The error to stay below, as `Solution.error_indicator` measures it.
    """
    full = system_of(model)
    require_positive("rtol", rtol)
    if not isinstance(full, FormSystem):
        raise EBMError("`greedy` takes a full UFL `Model`. Train the parts of others one by one.")
    if not callable(run):
        raise EBMError("`run` must be a function of a model and a candidate that gives a Solution.")
    if not isinstance(candidates, Iterable) or not (candidates := list(candidates)):
        raise EBMError("`candidates` must be a list of the parameters that `run` takes.")

    if all(block.separate for block in full.layout.blocks):
        raise EBMError("All fields of this model are lumped, so there is nothing to reduce.")
    full.begin_run()
    require_simple(full)
    trials = _Trials(run, candidates)
    snapshots = Snapshots(full, rtol * _FIRST_SHARE * _CUT**_MOST_CUTS)
    runs: dict[int, Solution] = {}
    worst = cuts = 0
    while True:
        if worst in runs:
            cuts += 1
        else:
            runs[worst] = trials.checked(run(model, candidates[worst]), model)
            _release_memory()
            snapshots.add(runs[worst])
        accuracy = rtol * _FIRST_SHARE * _CUT**cuts
        rom = reduce(model, snapshots.bases(accuracy))
        runs = _projected(runs, system_of(rom))
        _release_memory()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EBMWarning)
            fast = hyperreduce(rom, list(runs.values()), rtol=accuracy)
        errors = np.array(full.comm.bcast([trials.error(fast, i) for i in range(len(candidates))]))
        if errors.max() <= _MARGIN * rtol:
            return fast
        worst, known = int(errors.argmax()), max(runs, key=lambda index: errors[index])
        # Another full run cannot bring a candidate far below those that have been run.
        if cuts == _MOST_CUTS and errors[known] >= _MARGIN * max(rtol, errors[worst]):
            if errors[worst] > rtol:
                reached = f"an error of {errors[worst]:.1e}"
                warn(
                    f"Greedy training reached {reached if errors[worst] < np.inf else 'no error'}, "
                    f"not rtol = {rtol:g}. On candidate {known}, which it was trained on, "
                    + trials.limit(fast, rom, known, snapshots.are_exhausted(accuracy))
                )
            return fast
        # The next full run needs the room.
        del fast, rom
        _release_memory()


class _Trials:
    """The user's runs of reduced models."""

    def __init__(self, run: Callable[[BaseModel, Any], Solution], candidates: list[Any]):
        self._run, self._candidates = run, candidates
        self._failure = ""

    def checked(self, solution: Any, model: BaseModel) -> Solution:
        if not isinstance(solution, Solution) or solution._system is not system_of(model):
            raise EBMError(
                "`run` must solve the model that it is given, with store=True, and return the "
                "Solution."
            )
        return solution

    def error(self, model: BaseModel, index: int) -> float:
        """Infinite if the run fails. If the fault is the user's, the full run will raise it."""
        self._failure = ""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EBMWarning)
            try:
                solution = self._run(model, self._candidates[index])
            except EBMError as error:
                self._failure = error.reason if isinstance(error, ConvergenceError) else str(error)
                return math.inf
        error_indicator = self.checked(solution, model).error_indicator
        return math.inf if math.isnan(error_indicator) else error_indicator

    def limit(self, fast: HyperreducedModel, rom: BaseModel, index: int, exhausted: bool) -> str:
        """What keeps the error of a candidate up though it has been run, and the cure."""
        seen: list[Any] = []
        plain = self.error(rom, index)
        fast._system.on_run = lambda *both: seen.extend(both)
        try:
            error = self.error(fast, index)
        finally:
            fast._system.on_run = None
        error, plain = system_of(rom).comm.bcast((error, plain))
        if plain < _MARGIN * error:
            cause = f"the run fails: {self._failure.rstrip('.')}" if self._failure else "it limits"
            return (
                f"the cubature is at fault: {cause}. `reduce(model, result.bases)` does without "
                f"it, and reaches {plain:.1e}."
            )
        if self._failure:
            return f"the reduced run fails, with or without cubature: {self._failure.rstrip('.')}."
        if error == math.inf:
            return (
                "the full equations are singular along the reduced run, so its error is unknown. "
                "Compare it with the full run."
            )
        indicator, settings = seen[-2:]
        name, lost = indicator.worst
        if system_of(rom).comm.bcast(lost > _CUT and lost * error > _ROUND_OFF):
            return (
                f"'{name}' has another initial condition than in the full run. Let `run` set every "
                "field, the same way each time."
            )
        if settings.adaptive and error < (settings.rtol or math.inf):
            return (
                f"'{name}' is only as exact as `solve` was asked to make it. Give that a smaller "
                "`rtol`, or fixed steps."
            )
        if exhausted:
            return (
                f"the bases hold all of '{name}' that stands out from round-off. Take a larger "
                "`rtol`."
            )
        return (
            f"the equations amplify the little that the bases miss of '{name}', as unstable or "
            "very stiff ones do. Train on a shorter run, or take a larger `rtol`."
        )


def _release_memory() -> None:
    """glibc keeps the freed slabs of a run, and the next factors would come on top of them."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def _projected(runs: dict[int, Solution], reduced: System) -> dict[int, Solution]:
    """The runs in the coordinates of a reduced system, of which they keep only the modes."""
    assert isinstance(reduced, GalerkinSystem)
    full, parts = reduced.full, [part._replace(duals=None) for part in reduced.map.parts]
    light = GalerkinSystem(full, Prolongation(full.layout, parts, reduced.layout))

    def projected(solution: Solution) -> Solution:
        source, slabs = solution._stored()
        new = []
        for slab in slabs:
            vectors = source.expand(np.vstack([slab.start, slab.x]))[:, : full.layout.size]
            rows = reduced.layout.with_ghosts(np.array(list(map(reduced.project, vectors))))
            new.append(dataclasses.replace(slab, start=rows[0], x=rows[1:]))
        return dataclasses.replace(solution, _system=light, _polynomials=new)

    return {index: projected(solution) for index, solution in runs.items()}
