"""The file format of checkpoints, bases and cubature rules. See docs/formats.md."""

import contextlib
import fcntl
import json
import os
import secrets
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, private, shared_errors
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms.identity import mix

VERSION = 2
_MAGIC = b"\x89EBMDFX\n"
#: The magic bytes, the version, the header's CRC-32 and its length.
_PREAMBLE = struct.Struct("<8sIIQ")
#: The most bytes in one call of MPI, whose counts have 32 bits.
_PIECE = 2**26
#: Open MPI copies a file's absolute path, with additions, into 256 bytes, and aborts beyond them.
_LONGEST_PATH = 200
PathLike = str | os.PathLike[str]
#: Positions in a file, each with its bytes.
_Pieces = list[tuple[int, Any]]


class Rows(NamedTuple):
    """The rows of a table that a rank holds. If `whole`, every rank holds them all."""

    first: int
    size: int
    total: int
    whole: bool


def whole(values: Any) -> tuple[Rows, Array]:
    """A vector that every rank holds, as a table."""
    return Rows(0, len(values), len(values), True), np.reshape(values, (-1, 1))


def wrapped_sum(comm: MPI.Comm, numbers: Indices) -> int:
    return int(comm.allreduce(int(numbers.sum(dtype=np.uint64))) % 2**64)


def _checksum(comm: MPI.Comm, rows: Rows, values: Array) -> int:
    positions = rows.first * values.shape[1] + np.arange(values.size, dtype=np.uint64)
    terms = mix(values.ravel().view("<u8") + mix(positions))
    return wrapped_sum(MPI.COMM_SELF if rows.whole else comm, terms)


@contextlib.contextmanager
def file_errors(comm: MPI.Comm, action: str, path: Path, cure: str) -> Iterator[None]:
    """Raise the operating system's errors as `EBMError`, on every rank."""
    with shared_errors(comm):
        try:
            yield
        except (OSError, MPI.Exception) as error:
            reason = getattr(error, "strerror", None) or error
            raise EBMError(f"Cannot {action} '{path}': {reason}. {cure}") from error


def writing(comm: MPI.Comm, path: Path) -> contextlib.AbstractContextManager[None]:
    return file_errors(comm, "write", path, "Check the folder, its permissions and its free space.")


def scratch_prefix(comm: MPI.Comm, path: Path) -> str:
    """Named after the first rank, since ranks with a model each may write to the same path."""
    return f"{path.name.replace(':', '_')}.partial{comm.bcast(MPI.COMM_WORLD.rank)}-"


def write(
    comm: MPI.Comm,
    path: PathLike,
    kind: str,
    meta: dict[str, Any],
    tables: Mapping[str, tuple[Rows, Array]],
) -> None:
    """Write a new file beside `path`, read it back, and only then rename it. Collective."""
    path, index, offset, chunks = Path(path), {}, 0, []
    for name, (rows, table) in tables.items():
        values = np.ascontiguousarray(table, dtype="<f8")
        width = values.shape[1]
        checksum = _checksum(comm, rows, values)
        index[name] = {"offset": offset, "rows": rows.total, "width": width, "checksum": checksum}
        if values.size and (comm.rank == 0 or not rows.whole):
            chunks.append((offset + 8 * width * rows.first, values.ravel().view(np.uint8)))
        offset += 8 * width * rows.total
    header = comm.bcast(json.dumps({"kind": kind, "meta": meta, "tables": index}).encode())
    head = _PREAMBLE.pack(_MAGIC, VERSION, zlib.crc32(header), len(header)) + header
    pieces = [(0, np.frombuffer(head, np.uint8))] if comm.rank == 0 else []
    for position, data in chunks:
        starts = range(0, len(data), _PIECE)
        pieces += [(len(head) + position + i, data[i : i + _PIECE]) for i in starts]
    scratch = path.with_name(scratch_prefix(comm, path) + comm.bcast(secrets.token_hex(4)))
    try:
        with writing(comm, path):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                scratch.touch(exist_ok=False)
        _write_pieces(comm, path, scratch, pieces)
        with writing(comm, path):
            _verify(scratch, pieces)
        with writing(comm, path):
            if comm.rank == 0:
                scratch.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            scratch.unlink()
        raise


def _write_pieces(comm: MPI.Comm, path: Path, scratch: Path, pieces: _Pieces) -> None:
    """MPI-IO knows which locks a shared file system needs for ranges that share a page."""
    with writing(comm, path):
        # A rank that cannot reach the file must say so before the collective call.
        is_unsafe = not _has_locks(scratch) or len(os.fsencode(scratch.resolve())) > _LONGEST_PATH
    if anywhere(comm, is_unsafe) or comm.size == 1:
        _write_in_turn(comm, path, scratch, pieces)
        return
    with contextlib.ExitStack() as stack:
        with writing(comm, path):
            name = str(scratch)
            if ":" in name:
                # ROMIO may take what comes before a colon for the name of a file system.
                stack.enter_context(contextlib.chdir(scratch.parent))
                name = scratch.name
        with writing(comm, path):
            file = MPI.File.Open(MPI.Intracomm(comm), name, MPI.MODE_RDWR)
            try:
                for position, data in pieces:
                    file.Write_at(position, data)
            finally:
                file.Close()


def _has_locks(scratch: Path) -> bool:
    """On NFS without them, MPI-IO would abort the job."""
    with scratch.open("r+b") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _write_in_turn(comm: MPI.Comm, path: Path, scratch: Path, pieces: _Pieces) -> None:
    """Needs no locks: even NFS shows what one rank has closed to the next that opens the file."""
    comm = private(comm)
    with writing(comm, path):
        if comm.rank > 0:
            comm.recv(source=comm.rank - 1, tag=0)
        try:
            with scratch.open("r+b") as file:
                for position, data in pieces:
                    file.seek(position)
                    file.write(data)
        finally:
            if comm.rank + 1 < comm.size:
                comm.send(None, comm.rank + 1)


def _verify(scratch: Path, pieces: _Pieces) -> None:
    """Flush this rank's pieces, and compare them with what the disk gives back."""
    with scratch.open("r+b") as file:
        os.fsync(file.fileno())
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        for position, data in pieces:
            file.seek(position)
            if not np.array_equal(np.frombuffer(file.read(len(data)), np.uint8), data):
                raise OSError("it reads back differently from what was written")


class Reader:
    """An open file whose header has been checked. All methods are collective.

    Attributes:
        meta, tables: Those entries of the header.
    """

    def __init__(self, comm: MPI.Comm, path: PathLike, kind: str):
        self._comm, self.path = comm, Path(path)
        with file_errors(comm, "read", self.path, f"Give the path of a {kind}."):
            # It stays open, so that all of it is one version even if it is replaced meanwhile.
            self._file = self.path.open("rb")
            try:
                header = self._header(kind)
            except BaseException:
                self._file.close()
                raise
        self.meta: dict[str, Any] = header["meta"]
        self.tables: dict[str, dict[str, int]] = header["tables"]

    def read(self, name: str, rows: Rows | None = None) -> Array:
        """These rows of a table, or all."""
        table = self.tables[name]
        rows = rows or Rows(0, table["rows"], table["rows"], True)
        values = np.empty((rows.size, table["width"]), dtype="<f8")
        with file_errors(self._comm, "read", self.path, "Check the disk."):
            self._file.seek(self._start + table["offset"] + 8 * table["width"] * rows.first)
            if values.size:
                self._file.readinto(values.data)
        if _checksum(self._comm, rows, values) != table["checksum"]:
            raise self._damaged(f"damaged: the checksum of '{name}' is wrong")
        return values

    def close(self) -> None:
        self._file.close()

    def _header(self, kind: str) -> Any:
        preamble, length = self._file.read(_PREAMBLE.size), os.fstat(self._file.fileno()).st_size
        if not _MAGIC.startswith(preamble[: len(_MAGIC)]):
            raise EBMError(f"'{self.path}' is not a {kind} of ebm_dolfinx. Give another path.")
        if len(preamble) < _PREAMBLE.size:
            raise self._damaged("truncated")
        _, version, checksum, size = _PREAMBLE.unpack(preamble)
        if version > VERSION:
            raise EBMError(
                f"'{self.path}' has format version {version}, and this release reads up to "
                f"{VERSION}. Upgrade ebm_dolfinx."
            )
        self._start = _PREAMBLE.size + size
        if length < self._start:
            raise self._damaged("truncated")
        text = self._file.read(size)
        if zlib.crc32(text) != checksum:
            raise self._damaged("damaged: the checksum of its header is wrong")
        header = json.loads(text)
        if header["kind"] != kind:
            raise EBMError(
                f"'{self.path}' holds a {header['kind']}, not a {kind}. Give another path."
            )
        expected = self._start + sum(8 * t["rows"] * t["width"] for t in header["tables"].values())
        if length < expected:
            raise self._damaged(f"truncated: it has {length} of {expected} bytes")
        return header

    def _damaged(self, how: str) -> EBMError:
        return EBMError(
            f"'{self.path}' is {how}. Restore it from a copy, or remove it to start anew."
        )
