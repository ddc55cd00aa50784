"""The loop of `solve`: slabs, with the files, the callback and the signals between them."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import Abandoned, all_arrive, largest, private, shared_errors
from ebm_dolfinx._types import Array
from ebm_dolfinx.io.checkpoint import Checkpoint
from ebm_dolfinx.io.interrupts import Interrupts, stop_for
from ebm_dolfinx.io.output import Writer
from ebm_dolfinx.io.progress import Progress
from ebm_dolfinx.io.schedule import Schedule
from ebm_dolfinx.stepping.run import Run
from ebm_dolfinx.stepping.solution import Step


@dataclass(eq=False)
class Loop:
    """However it ends, the last accepted slab is in the checkpoint. All is collective."""

    run: Run
    checkpoint: Checkpoint | None
    schedule: Schedule
    writers: Sequence[Writer]
    progress: Progress
    callback: Callable[[Step], object] | None
    interrupts: Interrupts

    def __post_init__(self) -> None:
        self._comm, self._saved_steps = self.run.system.comm, len(self.run.record)
        self._saved_in_haste, self._saved_event = False, self.run.stopped_by

    def through(self, grid: Array) -> None:
        meeting = private(self._comm, "after an exception")
        try:
            with contextlib.suppress(Abandoned):
                self._advance(grid)
            if self._signal():
                self._save(in_haste=True)
            for writer in self.writers:
                writer.finish()
            self._save()
            if number := self._signal():
                stop_for(number)
        except BaseException as error:
            # An exception that only some ranks have must not leave them waiting for the others.
            if all_arrive(meeting):
                self._rescue(error)
            raise

    def _signal(self) -> int:
        return int(largest(self._comm, np.array([float(self.interrupts.received)]))[0])

    def _advance(self, grid: Array) -> None:
        steps = self.run.steps(grid)

        def is_unfinished() -> bool:
            return self.run.t == t

        last = None
        while True:
            t = self.run.t
            step = self.interrupts.abandonable(lambda: next(steps, None), is_unfinished)
            last = step or last
            if step is None or self._ends_with(step):
                break
        if self.run.stopped_by is not None and last is not None:
            for writer in self.writers:
                writer.end_with(last)

    def _ends_with(self, step: Step) -> bool:
        try:
            if self.checkpoint is not None:
                self.checkpoint.take_path()
            for writer in self.writers:
                writer.write(step)
            self.progress.update(step)
        except EBMError:
            # A resumed run goes on after this slab, so its callback is now or never.
            self._call_back(step)
            raise
        if self.callback is None and self.checkpoint is None:
            return False
        votes = [self._call_back(step), self.interrupts.received, *self.schedule.after(step.index)]
        stop, received, is_due, was_slow = largest(self._comm, np.array(votes, dtype=float))
        if self.callback is not None and self.checkpoint is not None:
            # Here no signal breaks in and leaves it half done. Its errors recur in the next slab.
            with contextlib.suppress(EBMError):
                self.run.take_up_changes()
        if stop or received:
            return True
        if is_due or was_slow:
            self._save(in_haste=not is_due)
            self.schedule.note_saved(bool(is_due))
        return False

    def _call_back(self, step: Step) -> bool:
        with shared_errors(self._comm):
            answer = self.callback and self.callback(step)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _save(self, in_haste: bool = False) -> None:
        steps = len(self.run.record)
        is_behind = steps > self._saved_steps or (self._saved_in_haste and not in_haste)
        is_behind |= steps > 0 and self.run.stopped_by != self._saved_event
        if self.checkpoint is not None and is_behind:
            self.checkpoint.save(in_haste)
            self._saved_event = self.run.stopped_by
            self._saved_steps, self._saved_in_haste = steps, in_haste

    def _rescue(self, error: BaseException) -> None:
        try:
            self._save()
        except Exception as failure:
            if str(failure) != str(error):
                error.add_note(f"The checkpoint could not be brought up to date: {failure}")
        solution = self.run.solution()
        # The exception may be of any class, with its own use for the name.
        with contextlib.suppress(AttributeError):
            if getattr(error, "solution", None) is None:
                error.solution = solution  # type: ignore[attr-defined]
