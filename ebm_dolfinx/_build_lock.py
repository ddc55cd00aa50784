"""Lets one process build while the others wait, on any file system.

The lock is a file that only one process can create. Its holder keeps writing to it, which shows on
every node that it is alive. The lock only saves work, so whatever goes wrong, the build goes on.
"""

import contextlib
import fcntl
import itertools
import os
import platform
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

#: Seconds between looks at a lock, and between its holder's signs of life.
_POLL, _BEAT = 0.1, 0.25
_HOST = platform.node().encode() + b"\n"


@contextlib.contextmanager
def turn(path: Path, timeout: float, is_built: Callable[[], bool]) -> Iterator[None]:
    """Wait until `path` is built, or until this process is the one to build it.

    A rank of a parallel job waits as long as the builder lives, since thousands may be waiting
    with it. A lone process gives any builder `timeout` seconds.
    """
    with contextlib.ExitStack() as stack:
        passed: list[Path] = []
        with contextlib.suppress(OSError):
            while not is_built():
                # A lock that was given up on stays, so that only one of those who wait goes next.
                lock = path.with_suffix(f".building{len(passed) or ''}")
                try:
                    stack.enter_context(_held(lock, passed))
                    break
                except FileExistsError:
                    passed = [] if _is_released(lock, timeout) else [*passed, lock]
        yield


@contextlib.contextmanager
def _held(lock: Path, passed: list[Path]) -> Iterator[None]:
    descriptor, done = os.open(lock, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666), threading.Event()

    def beat() -> None:
        host = _HOST if _flock(descriptor) else b""
        with contextlib.suppress(OSError):
            for count in itertools.count():
                os.pwrite(descriptor, host + b"%d" % count, 0)
                os.fsync(descriptor)
                begun.set()
                if done.wait(_BEAT):
                    break
        begun.set()

    begun, thread = threading.Event(), threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        begun.wait()
        yield
    finally:
        done.set()
        thread.join()
        for file in (*passed, lock):
            with contextlib.suppress(OSError):
                file.unlink()
        os.close(descriptor)


def _is_released(lock: Path, timeout: float) -> bool:
    """Wait for that. False once its holder is dead, or has had its time."""
    last, deadline = None, time.monotonic() + timeout
    while time.monotonic() < deadline:
        try:
            # NFS looks at the server anew only when a file is opened.
            with lock.open("rb") as file:
                sign = file.read()
                # On this node, the kernel knows at once that the holder has gone.
                if sign.startswith(_HOST) and _flock(file.fileno(), fcntl.LOCK_SH):
                    return not lock.exists()
        except OSError:
            return not os.path.lexists(lock)
        if sign != last and MPI.COMM_WORLD.size > 1:
            last, deadline = sign, time.monotonic() + timeout
        time.sleep(_POLL)
    return False


def _flock(descriptor: int, kind: int = fcntl.LOCK_EX) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
