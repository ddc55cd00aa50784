"""One thread for BLAS and OpenMP while the package works.

Its dense blocks are too small to repay more, and under MPI each rank would start a thread for
every core, which then spin in each other's way.
"""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import threadpoolctl

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

#: What each kind of pool reads besides OMP_NUM_THREADS.
_VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
}


@functools.cache
def _pools() -> list[Any]:
    """Those that the user has not sized. Ours are all loaded once the package is imported."""
    return [
        pool
        for pool in threadpoolctl.ThreadpoolController().lib_controllers
        if not any(map(os.environ.get, ("OMP_NUM_THREADS", *_VARIABLES.get(pool.internal_api, ()))))
    ]


class _Limit:
    """Calls may nest, or overlap on several threads. The last to end gives the pools back."""

    def __init__(self) -> None:
        self._lock, self._calls = threading.Lock(), 0
        self._sizes: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._calls:
                sizes = [(pool, pool.get_num_threads() or 1) for pool in _pools()]
                self._sizes = [(pool, size) for pool, size in sizes if size > 1]
                for pool, _ in self._sizes:
                    pool.set_num_threads(1)
            self._calls += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                for pool, size in self._sizes:
                    pool.set_num_threads(size)


_limit = _Limit()


def single_threaded(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For every public function and method that computes."""

    @functools.wraps(function)
    def limited(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with _limit:
            return function(*arguments, **keywords)

    return limited
