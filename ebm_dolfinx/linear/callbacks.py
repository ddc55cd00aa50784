"""Python methods that PETSc calls."""

import weakref
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any


class Callbacks:
    """Wraps methods so that PETSc neither keeps their objects alive nor sees their exceptions.

    An exception that unwinds through PETSc leaves its objects locked. It is held instead, and
    raised by `reraise` once PETSc has returned.
    """

    def __init__(self) -> None:
        self._held: list[BaseException] = []

    def wrap(self, method: Callable[..., None], on_error: Any = None) -> Callable[..., None]:
        reference, held = weakref.WeakMethod(method), self._held

        def call(*arguments: Any) -> None:
            try:
                if not held:
                    reference()(*arguments)  # type: ignore[misc]
            except BaseException as error:
                held.append(error)
            if held and on_error is not None:
                on_error(*arguments)

        return call

    def context(self, **methods: Callable[..., None]) -> SimpleNamespace:
        """The context of a Mat or PC of type "python"."""
        return SimpleNamespace(**{n: self.wrap(m, poison) for n, m in methods.items()})

    def reraise(self) -> None:
        if self._held:
            raise self._held.pop()


def poison(*arguments: Any) -> None:
    """Fill the output vector with NaN, on which PETSc's solvers stop."""
    arguments[-1].array_w[:] = float("nan")
