"""Training that picks its own full runs."""

import ctypes
import dataclasses
import gc
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ebm_dolfinx._errors import ConvergenceError, EBMError, EBMWarning, warn
from ebm_dolfinx._parallel import total
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Field
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.model.base import BaseModel, system_of
from ebm_dolfinx.reduction.basis import Basis
from ebm_dolfinx.reduction.galerkin import GalerkinSystem
from ebm_dolfinx.reduction.hyperreduce import HyperreducedModel, hyperreduce
from ebm_dolfinx.reduction.pod import StreamingPOD
from ebm_dolfinx.reduction.prolongation import Prolongation
from ebm_dolfinx.reduction.reduce import reduce
from ebm_dolfinx.stepping.settings import require_positive
from ebm_dolfinx.stepping.solution import Solution
from ebm_dolfinx.system.protocol import System

#: The candidates must meet this share of the tolerance, as a margin for what lies between them.
_MARGIN = 0.5
#: Bases and cubature start at this share of the tolerance, since the dynamics amplify their errors.
_FIRST_SHARE = 0.03
#: That share is cut by this factor, at most so often, when the worst candidate has been run.
_CUT, _MOST_CUTS = 0.2, 3
#: Snapshots from each slab: its inside counts, too.
_PER_STEP = 2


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
        run: `run(model, candidate)` sets the parameters and the start, and returns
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

    def solved(target: BaseModel, index: int) -> Solution:
        solution = run(target, candidates[index])
        if not isinstance(solution, Solution) or solution._system is not system_of(target):
            raise EBMError(
                "`run` must solve the model that it is given, with store=True, and return the "
                "Solution."
            )
        return solution

    def indicator(target: BaseModel, index: int) -> float:
        try:
            return float(np.nan_to_num(solved(target, index).error_indicator, nan=np.inf))
        except ConvergenceError:
            return np.inf

    snapshots = _Snapshots(full, rtol * _FIRST_SHARE * _CUT**_MOST_CUTS)
    runs: dict[int, Solution] = {}
    worst = cuts = 0
    while True:
        if worst in runs:
            cuts += 1
        else:
            runs[worst] = solved(model, worst)
            _release_memory()
            snapshots.add(runs[worst])
        accuracy = rtol * _FIRST_SHARE * _CUT**cuts
        rom = reduce(model, snapshots.bases(accuracy))
        runs = _projected(runs, system_of(rom))
        _release_memory()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EBMWarning)
            fast = hyperreduce(rom, list(runs.values()), rtol=accuracy)
            errors = np.array(full.comm.bcast([indicator(fast, i) for i in range(len(candidates))]))
        if errors.max() <= _MARGIN * rtol:
            return fast
        if cuts == _MOST_CUTS and errors[list(runs)].max() > _MARGIN * rtol:
            if errors.max() > rtol:
                warn(
                    f"Greedy training reached an error of {errors.max():.1e}, not rtol = {rtol:g}: "
                    "more modes no longer help on runs that it has made. Take shorter steps, or a "
                    "larger `rtol`."
                )
            return fast
        worst = int(errors.argmax())
        # The next full run needs the room.
        del fast, rom
        _release_memory()


def _release_memory() -> None:
    """glibc keeps the freed slabs of a run, and the next factors would come on top of them."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


class _Snapshots:
    """A POD for each field that is not lumped. Each run, and each effort, weighs the same."""

    def __init__(self, full: FormSystem, rtol: float):
        self._full, workspace = full, full.workspace
        self._streams = {
            field: StreamingPOD(rtol=rtol)
            for field, block in workspace.block.items()
            if not full.layout.blocks[block].separate
        }
        self._moved: set[Field] = set()

    def add(self, solution: Solution) -> None:
        ends, layout = solution.t[solution.t >= solution._stored()[1][0].t], self._full.layout
        inner = np.linspace(ends[:-1], ends[1:], _PER_STEP, endpoint=False, axis=1)
        times = np.append(inner, ends[-1])
        for field, stream in self._streams.items():
            size = layout.blocks[self._full.workspace.block[field]].size
            for effort in (False, True) if field in self._full.workspace.rate else (False,):
                arrays = (solution(field, t, effort=effort).x.array[:size] for t in times)
                square = total(layout.comm, np.array([sum(a @ a for a in arrays)]))[0]
                for t in times if square else ():
                    snapshot = solution(field, t, effort=effort)
                    snapshot.x.array[:] /= np.sqrt(square)
                    stream.add(snapshot)
                    self._moved.add(field)

    def bases(self, rtol: float) -> dict[Field, Basis]:
        bases = {}
        for field, stream in self._streams.items():
            if field not in self._moved:
                # Any mode will do until a candidate sets this field in motion.
                stream, snapshot = StreamingPOD(), field.copy()
                snapshot.x.array[:] = 1.0
                stream.add(snapshot)
            bases[field] = stream._basis(rtol)
        return bases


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
