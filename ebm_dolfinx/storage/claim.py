"""Keeps two jobs from writing to one path."""

import contextlib
import errno
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx.storage import container

#: The lock files that this process holds. The system would let it lock them a second time.
_held: set[Path] = set()
_CLOSED = -1


class Claim:
    """A lock on `<path>.lock`, which ends with its process. Creating one is collective.

    Byte 1 + i of that file stands for rank i of a job, and byte 0 serves `turn`.

    Args:
        shared: Whether ranks of one job that each solve a model alone may all use the path.
    """

    def __init__(self, comm: MPI.Comm, path: Path, shared: bool = False):
        self._path = path
        self._descriptor = _CLOSED
        self._new_folders: list[Path] = []
        is_one_of_many = shared and comm.size == 1 < MPI.COMM_WORLD.size
        self._bytes = (1, 1 + MPI.COMM_WORLD.rank) if is_one_of_many else (0, 1)
        try:
            with container.writing(comm, path):
                if comm.rank == 0:
                    self._acquire()
        except BaseException:
            self.close()
            raise

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Hold off the other ranks that share the path. For the first rank only."""
        self._lock(fcntl.LOCK_EX, 1, 0)
        try:
            yield
        finally:
            self._lock(fcntl.LOCK_UN, 1, 0)

    def close(self) -> None:
        """Leave nothing behind, not even a folder that stayed empty."""
        if self._descriptor != _CLOSED:
            with contextlib.suppress(OSError):
                self._lock(fcntl.LOCK_UN, 0, 0)
                is_last = self._lock(fcntl.LOCK_EX | fcntl.LOCK_NB, 0, 0)
                # Ours are empty.
                if is_last and self._is_current() and not self._file.stat().st_size:
                    self._file.unlink()
            os.close(self._descriptor)
            self._descriptor = _CLOSED
            _held.discard(self._file)
        with contextlib.suppress(OSError):
            for folder in self._new_folders:
                folder.rmdir()

    def _acquire(self) -> None:
        self._file = self._path.parent.resolve() / f"{self._path.name}.lock"
        self._new_folders = [folder for folder in self._file.parents if not folder.exists()]
        while self._file not in _held:
            self._file.parent.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(self._file, os.O_RDWR | os.O_CREAT, 0o666)
            is_mine = self._lock(fcntl.LOCK_EX | fcntl.LOCK_NB, *self._bytes)
            # Its last holder may have removed the file between these two calls.
            if is_mine and self._is_current():
                _held.add(self._file)
                return
            os.close(self._descriptor)
            self._descriptor = _CLOSED
            if not is_mine and self._file.exists():
                break
        raise EBMError(
            f"Another run is writing to '{self._path}'. Wait for it to end, or give another path."
        )

    def _is_current(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._descriptor), self._file.stat())
        except FileNotFoundError:
            return False

    def _lock(self, operation: int, length: int, start: int) -> bool:
        """False if another process has the bytes. A file system without locks grants them all."""
        try:
            fcntl.lockf(self._descriptor, operation, length, start)
        except OSError as error:
            return error.errno not in (errno.EACCES, errno.EAGAIN)
        return True
