"""A whole run in one call."""

import signal
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from datetime import timedelta
from typing import Any

import numpy.typing as npt

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import shared_errors
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx.io.checkpoint import Checkpoint
from ebm_dolfinx.io.interrupts import Interrupts
from ebm_dolfinx.io.output import Output, Writer
from ebm_dolfinx.io.progress import Progress
from ebm_dolfinx.io.schedule import Schedule
from ebm_dolfinx.loop import Loop
from ebm_dolfinx.model.base import BaseModel, system_of
from ebm_dolfinx.model.observables import event_functionals
from ebm_dolfinx.stepper import Stepper
from ebm_dolfinx.stepping import stages
from ebm_dolfinx.stepping.settings import checked_times, require_count
from ebm_dolfinx.stepping.solution import Solution, Step
from ebm_dolfinx.stepping.until import Until
from ebm_dolfinx.storage.container import PathLike


@single_threaded
def solve(
    model: BaseModel,
    times: npt.ArrayLike,
    *,
    degree: int = 3,
    damping: float | None = None,
    rtol: float | None = None,
    atol: float | Mapping[Any, Any] | None = None,
    first_step: float | None = None,
    min_step: float | None = None,
    max_step: float | None = None,
    quadrature_points: int | None = None,
    projection_points: int | None = None,
    store: bool = False,
    observe: Mapping[str, Any] | None = None,
    check_start: bool = True,
    project_start: bool = False,
    iterative: bool | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
    callback: Callable[[Step], object] | None = None,
    output: Output | Sequence[Output] = (),
    checkpoint: PathLike | None = None,
    checkpoint_every: int | timedelta = timedelta(minutes=5),
    resume: bool = False,
    progress: bool | None = None,
    until: Mapping[str, Any] | None = None,
    after: Solution | None = None,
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
        checkpoint: A file to write periodically, at the end, and on any exception. SIGTERM and
            Ctrl-C then drop the current slab, write it, and raise `SystemExit` or
            `KeyboardInterrupt`.
        checkpoint_every: A number of steps, or a span of wall-clock time.
        resume: Whether to restart from `checkpoint`, if it exists. Otherwise an earlier run's
            checkpoint and output are set aside under names that end in ".previous".
        progress: Whether to report on standard error. By default only long runs do.
        until: Functionals by name, as for `observe`, each of which gives one number. The run ends
            at the time where one of them first falls to zero from above.
        after: An earlier run, of any model, that ends where `times` begin. The result continues
            its ledger, with the change of H between the two recorded as "changes".

    Raises:
        ConvergenceError: If a slab cannot be solved. Like any other exception that ends the run,
            it has the run so far as its `solution`.
    """
    comm = system_of(model).comm
    with shared_errors(comm):
        grid = checked_times(times)
        if after is not None:
            grid[0] = stages.seam(after, grid)
    if resume and checkpoint is None:
        raise EBMError("resume=True needs the path to resume from: give `checkpoint` too.")
    if not isinstance(checkpoint_every, timedelta):
        require_count("checkpoint_every", checkpoint_every, 1)
    outputs = _outputs(output)
    functionals = event_functionals(until, system_of(model))
    stepper = Stepper(
        model,
        t0=grid[0],
        degree=degree,
        damping=damping,
        rtol=rtol,
        atol=atol,
        first_step=first_step,
        min_step=min_step,
        max_step=max_step,
        quadrature_points=quadrature_points,
        projection_points=projection_points,
        store=store,
        observe=observe,
        check_start=check_start,
        project_start=project_start,
        iterative=iterative,
        petsc_options=petsc_options,
        petsc_options_prefix=petsc_options_prefix,
    )
    run = stepper._run
    run.is_attended = callback is not None or bool(observe)
    run.earlier = after
    if functionals:
        run.until = Until(run.system, run.integrator, functionals)
    with stepper, ExitStack() as stack:
        # All that can be refused comes before the fields change, and no file does before a slab.
        writers = [stack.enter_context(closing(Writer(o, run.system, grid))) for o in outputs]
        file = None
        if checkpoint is not None:
            file = stack.enter_context(closing(Checkpoint(checkpoint, run)))
            if resume and file.exists():
                file.load(grid[0], grid[-1])
                for writer in writers:
                    writer.resume_at(run.t)
        report = stack.enter_context(closing(Progress(comm, progress, grid[0], run.t, grid[-1])))
        caught = () if checkpoint is None else (signal.SIGINT, signal.SIGTERM)
        interrupts = stack.enter_context(Interrupts(comm, caught))
        schedule = Schedule(checkpoint_every)
        Loop(run, file, schedule, writers, report, callback, interrupts).through(grid)
    return stepper.solution


def _outputs(output: Any) -> Sequence[Output]:
    outputs = output if isinstance(output, list | tuple) else [] if output is None else [output]
    if not all(isinstance(item, Output) for item in outputs):
        raise EBMError("`output` must be an Output or a list of them, as in Output('u.bp').")
    return outputs
