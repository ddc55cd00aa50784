"""SIGTERM and Ctrl-C, put off until the slab is finished."""

import signal
import threading
from typing import Any, NoReturn, Self


class Interrupts:
    """A context in which the signals only leave their number. A second Ctrl-C acts at once."""

    def __init__(self, numbers: tuple[signal.Signals, ...]):
        self.received = 0
        self._numbers = numbers if threading.current_thread() is threading.main_thread() else ()
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        self._previous = {number: signal.signal(number, self._note) for number in self._numbers}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: object) -> None:
        if number == self.received == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = number


def stop_for(number: int) -> NoReturn:
    """End as the signal would have, so that the rest of a script does not take the run as done."""
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    raise SystemExit(128 + number)
