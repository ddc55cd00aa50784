"""A whole run in one call."""

import signal
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from datetime import timedelta
from typing import Any

import numpy as np
import numpy.typing as npt

from ebm_dolfinx._errors import ConvergenceError, EBMError
from ebm_dolfinx._parallel import largest, shared_errors
from ebm_dolfinx._types import Array
from ebm_dolfinx.io.checkpoint import Checkpoint
from ebm_dolfinx.io.interrupts import Interrupts, stop_for
from ebm_dolfinx.io.output import Output, Writer
from ebm_dolfinx.io.progress import Progress
from ebm_dolfinx.model.base import BaseModel, system_of
from ebm_dolfinx.stepper import Stepper
from ebm_dolfinx.stepping.run import Run
from ebm_dolfinx.stepping.settings import checked_times, require_count
from ebm_dolfinx.stepping.solution import Solution, Step
from ebm_dolfinx.storage.container import PathLike


def solve(
    model: BaseModel,
    times: npt.ArrayLike,
    *,
    degree: int = 3,
    rtol: float | None = None,
    atol: float | None = None,
    first_step: float | None = None,
    min_step: float | None = None,
    max_step: float | None = None,
    quadrature_points: int | None = None,
    projection_points: int | None = None,
    store: bool = False,
    check_start: bool = True,
    project_start: bool = False,
    iterative: bool = False,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
    callback: Callable[[Step], object] | None = None,
    output: Output | Sequence[Output] = (),
    checkpoint: PathLike | None = None,
    checkpoint_every: int | timedelta = timedelta(minutes=5),
    resume: bool = False,
    progress: bool | None = None,
) -> Solution:
    """Advance a model from the state in its fields, and leave the last state there. Collective.

    The arguments from `degree` to `petsc_options_prefix` are those of `Stepper`.

    Args:
        model: The model.
        times: Without `rtol` or `atol`, the grid. With one, steps adapt and land on each of them.
            The `jumps` of the ports are added to them.
        callback: Called on every rank with the `Step` after each slab. If it returns True on any
            rank, the run stops there.
        output: Fields to write for ParaView.
        checkpoint: A file to write now and then, and at the end. SIGTERM and Ctrl-C then finish
            the slab, write it, and raise `SystemExit` or `KeyboardInterrupt`.
        checkpoint_every: A number of steps, or a span of wall-clock time.
        resume: Whether to go on from `checkpoint`, if it exists. Otherwise a file of that name is
            renamed to end in ".previous".
        progress: Whether to report on standard error. By default only long runs do.

    Raises:
        ConvergenceError: If a slab cannot be solved.
    """
    comm = system_of(model).comm
    with shared_errors(comm):
        grid = checked_times(times)
    if resume and checkpoint is None:
        raise EBMError("resume=True needs the path to resume from: give `checkpoint` too.")
    if not isinstance(checkpoint_every, timedelta):
        require_count("checkpoint_every", checkpoint_every, 1)
    stepper = Stepper(
        model,
        t0=grid[0],
        degree=degree,
        rtol=rtol,
        atol=atol,
        first_step=first_step,
        min_step=min_step,
        max_step=max_step,
        quadrature_points=quadrature_points,
        projection_points=projection_points,
        store=store,
        check_start=check_start,
        project_start=project_start,
        iterative=iterative,
        petsc_options=petsc_options,
        petsc_options_prefix=petsc_options_prefix,
    )
    run = stepper._run
    with stepper, ExitStack() as stack:
        keeper = _Keeper(run, checkpoint, checkpoint_every)
        resumed_at = keeper.begin(resume, grid)
        writers = [
            stack.enter_context(closing(Writer(item, run.system, grid, resumed_at)))
            for item in _outputs(output)
        ]
        report = stack.enter_context(closing(Progress(comm, progress, grid[0], run.t, grid[-1])))
        caught = () if checkpoint is None else (signal.SIGINT, signal.SIGTERM)
        interrupts, received = stack.enter_context(Interrupts(caught)), 0
        try:
            for step in run.steps(grid):
                for writer in writers:
                    writer.write(step)
                report.update(step)
                if callback is None and checkpoint is None:
                    continue
                with shared_errors(comm):
                    answer = callback and callback(step)
                    stop = isinstance(answer, bool | np.bool_) and answer
                votes = np.array([stop, interrupts.received, keeper.is_due(step)], dtype=float)
                stop, received, is_due = largest(comm, votes).astype(int).tolist()
                if stop or received:
                    break
                if is_due:
                    keeper.save()
        except ConvergenceError:
            keeper.save()
            raise
        keeper.save()
    if received:
        stop_for(received)
    return stepper.solution


def _outputs(output: Any) -> Sequence[Output]:
    outputs = output if isinstance(output, list | tuple) else [] if output is None else [output]
    if not all(isinstance(item, Output) for item in outputs):
        raise EBMError("`output` must be an Output or a list of them, as in Output('u.bp').")
    return outputs


class _Keeper:
    """Decides when the checkpoint is read and written, if there is one."""

    def __init__(self, run: Run, path: PathLike | None, every: int | timedelta):
        self._run, self._every = run, every
        self._file = None if path is None else Checkpoint(path, run)
        self._saved_steps, self._saved_at = 0, time.monotonic()

    def begin(self, resume: bool, grid: Array) -> float | None:
        """The time that the run resumes at, if it does."""
        if self._file is None or not self._file.exists():
            return None
        if not resume:
            self._file.set_aside()
            return None
        self._file.load(grid[0], grid[-1])
        self._saved_steps = len(self._run.record)
        return self._run.t

    def is_due(self, step: Step) -> bool:
        if isinstance(self._every, timedelta):
            return time.monotonic() - self._saved_at >= self._every.total_seconds()
        return step.index % self._every == 0

    def save(self) -> None:
        if self._file is not None and len(self._run.record) > self._saved_steps:
            self._file.save()
            self._saved_steps, self._saved_at = len(self._run.record), time.monotonic()
