"""A series of frames on disk, in either format, and the series that earlier runs left."""

import fcntl
import os
import re
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from dolfinx import fem, io

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx.storage import backups

#: Tells our series from those of other programs: a file in a .bp, an entry in an .xdmf.
_MARK = "written_by_ebm_dolfinx"
_ADIOS2_FILE = re.compile(rf"(data|md|mmd)\.\d+|md\.idx|profiling\.json|{_MARK}")
#: A reader may open the file between our look at it and HDF5's.
_ATTEMPTS = 5


class Vtx:
    """A .bp folder. Creating, writing and closing are collective."""

    def __init__(self, path: Path, functions: Sequence[fem.Function]):
        comm = functions[0].function_space.mesh.comm
        self._writer = io.VTXWriter(comm, path, list(functions), engine="BP4")
        if comm.rank == 0:
            (path / _MARK).touch()

    def write(self, t: float) -> None:
        self._writer.write(t)

    def close(self) -> None:
        self._writer.close()

    @staticmethod
    def files(path: Path) -> list[Path]:
        return [path]

    @staticmethod
    def require_usable(path: Path) -> None:
        if not hasattr(io, "VTXWriter"):
            raise EBMError(
                f"The output '{path}' needs ADIOS2, and this DOLFINx was built without it. Give a "
                "name that ends in .xdmf."
            )
        if path.exists() and not path.is_dir():
            raise EBMError(f"Cannot write the folder '{path}': a file has that name. Move it.")


class Xdmf:
    """An .xdmf and its .h5, closed after each frame so that a killed job leaves them readable."""

    def __init__(self, path: Path, functions: Sequence[fem.Function]):
        self._path, self._functions, self._mesh = path, functions, functions[0].function_space.mesh
        with io.XDMFFile(self._mesh.comm, path, "w") as file:
            file.write_information(_MARK, "yes")
            file.write_mesh(self._mesh)

    def write(self, t: float) -> None:
        with self._reopened() as file:
            for function in self._functions:
                file.write_function(function, t)

    def close(self) -> None:
        pass

    @staticmethod
    def files(path: Path) -> list[Path]:
        return [path, path.with_suffix(".h5")]

    @staticmethod
    def require_usable(path: Path) -> None:
        for file in Xdmf.files(path):
            if file.is_dir():
                raise EBMError(f"Cannot write the file '{file}': a folder has that name. Move it.")

    def _reopened(self) -> io.XDMFFile:
        """On one rank, HDF5 refuses a file that a reader has open. On several, it takes no lock."""
        for _ in range(_ATTEMPTS if self._mesh.comm.size == 1 else 0):
            _leave_to_readers(self._path.with_suffix(".h5"))
            try:
                return io.XDMFFile(self._mesh.comm, self._path, "a")
            except RuntimeError:
                continue
        return io.XDMFFile(self._mesh.comm, self._path, "a")


Series = Vtx | Xdmf
FORMATS: dict[str, type[Series]] = {".bp": Vtx, ".xdmf": Xdmf}


def _leave_to_readers(path: Path) -> None:
    """If a reader has locked the file, it keeps that one, and a copy takes the name."""
    with path.open("r+b") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            Path(shutil.copy(path, f"{path}.partial")).replace(path)
        except OSError:
            # The file system has no locks, so no reader holds one.
            return


def set_aside(path: Path) -> list[tuple[Path, Path]]:
    """Move the series at `path`, with its later parts, into a backup folder. Not collective.

    Returns:
        The user's own files in a .bp folder: where each is now, and where it was.
    """
    endings = "|".join(re.escape(file.suffix) for file in FORMATS[path.suffix].files(path))
    pattern = re.compile(rf"{re.escape(path.stem)}(\.part\d+)?({endings})")
    earlier = [entry for entry in path.parent.iterdir() if pattern.fullmatch(entry.name)]
    if not earlier:
        return []
    own = [f for f in path.glob("*") if not _ADIOS2_FILE.fullmatch(f.name)] if path.is_dir() else []
    folder = backups.make_room(path, sum(sizes_in(earlier)), _length_of)
    folder.mkdir()
    for entry in earlier:
        entry.rename(folder / entry.name)
    moves = [(folder / path.name / file.name, file) for file in own]
    return [(source, target) for source, target in moves if os.path.lexists(source)]


def sizes_in(paths: Iterable[Path]) -> list[int]:
    """The sizes of these files, and of the data in these .bp folders."""
    files = (file for path in paths for file in (path.glob("data.*") if path.is_dir() else [path]))
    return [file.stat().st_size for file in files if file.exists()]


def _length_of(folder: Path) -> int | None:
    if not folder.is_dir() or not all(map(_is_ours, folder.iterdir())):
        return None
    return sum(sizes_in(folder.iterdir()))


def _is_ours(path: Path) -> bool:
    if path.is_dir():
        names = os.listdir(path)
        return _MARK in names and all(map(_ADIOS2_FILE.fullmatch, names))
    index = path.with_suffix(".xdmf")
    return path in Xdmf.files(index) and index.is_file() and _MARK.encode() in index.read_bytes()
