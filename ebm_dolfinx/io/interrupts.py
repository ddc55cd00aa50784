"""SIGTERM and Ctrl-C, turned into a stop that all ranks make together."""

import signal
import threading
from collections.abc import Callable
from typing import Any, NoReturn, Self, TypeVar

from mpi4py import MPI

from ebm_dolfinx._parallel import Abandoned, Brake, brake, private

_Result = TypeVar("_Result")
#: Seconds that a slab gets to stop by itself. Open MPI kills one second after its SIGTERM.
_DELAY = 0.2


class Interrupts:
    """A context in which the signals leave their number. A second Ctrl-C acts at once."""

    def __init__(self, comm: MPI.Comm, numbers: tuple[signal.Signals, ...]):
        self.received = 0
        self._comm, self._is_on = private(comm), bool(numbers)
        self._numbers = numbers if threading.current_thread() is threading.main_thread() else ()
        self._previous: dict[signal.Signals, Any] = {}
        self._brake: Brake | None = None
        self._has_ended = threading.Event()
        self._reminder = threading.Thread(target=self._remind, daemon=True)
        self._is_overdue = False

    def __enter__(self) -> Self:
        self._previous = {number: signal.signal(number, self._note) for number in self._numbers}
        return self

    def __exit__(self, *exception: object) -> None:
        self._has_ended.set()
        if self._reminder.is_alive():
            self._reminder.join()
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def abandonable(
        self, work: Callable[[], _Result], is_unfinished: Callable[[], bool]
    ) -> _Result:
        """A signal raises `Abandoned` in the work, on every rank, while it `is_unfinished`."""
        if self._is_on:
            self._brake = Brake(self._comm, lambda: bool(self.received) and is_unfinished())
        token = brake.set(self._brake)
        try:
            return work()
        finally:
            self._brake = None
            brake.reset(token)

    def _note(self, number: int, frame: object) -> None:
        # METIS, which MUMPS calls, puts the handler back in a way that lets it serve only once.
        signal.signal(number, self._note)
        is_booking = self._brake is not None and not self._brake.is_pulled()
        if number == self.received == signal.SIGINT and not is_booking:
            raise KeyboardInterrupt
        if not self.received:
            self.received = number
            if not self._has_ended.is_set():
                self._reminder.start()
        elif self._is_overdue and self._can_raise() and brake.get() is self._brake:
            self._brake = None
            brake.set(None)
            raise Abandoned

    def _can_raise(self) -> bool:
        active = self._brake
        return bool(active and active.is_pulled() and (self._comm.size == 1 or active.is_sharing))

    def _remind(self) -> None:
        """Break into a slow function of the user's, where the brake is never looked at."""
        while not self._has_ended.wait(_DELAY):
            self._is_overdue = True
            if self._can_raise():
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def stop_for(number: int) -> NoReturn:
    """End as the signal would have, so that the rest of a script does not take the run as done."""
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    raise SystemExit(128 + number)
