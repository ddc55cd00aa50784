"""Fields written for ParaView while a run goes on."""

import contextlib
import errno
import itertools
import math
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy.typing as npt
from dolfinx import fem

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, private, shared_errors
from ebm_dolfinx._types import Array
from ebm_dolfinx.io.frame import Frame
from ebm_dolfinx.io.series import FORMATS, Series, Xdmf, set_aside, sizes_in
from ebm_dolfinx.stepping.settings import checked_times
from ebm_dolfinx.stepping.solution import Step
from ebm_dolfinx.storage import container
from ebm_dolfinx.storage.claim import Claim
from ebm_dolfinx.system.protocol import System

#: What the errors of DOLFINx, HDF5 and ADIOS2 become in Python.
_FAILURES = (RuntimeError, OSError, ValueError)


@dataclass(frozen=True, eq=False)
class Output:
    """Which fields `solve` writes, when, and where.

    Args:
        path: A name that ends in ".bp" for VTX or ".xdmf" for XDMF. A resumed run writes to a
            new name beside it, such as "u.part2.bp".
        fields: Fields on one mesh. The default is all that are not lumped.
        times: When to write; they may lie inside slabs. The default is the `times` of `solve`.
            An event that ends the run is written too.
    """

    path: container.PathLike
    fields: fem.Function | Sequence[fem.Function] | None = None
    times: npt.ArrayLike | None = None


class Writer:
    """Writes one `Output`, and holds its path until `close`. All methods are collective."""

    def __init__(self, output: Output, system: System, times: Array):
        # A callback may change the working directory.
        self._path = Path(output.path).absolute()
        if self._path.suffix not in FORMATS:
            raise EBMError(f"The output '{output.path}' must end in .bp (VTX) or .xdmf (XDMF).")
        self._format = FORMATS[self._path.suffix]
        names = _chosen_fields(output, system)
        self._slack = 1e-12 * max(abs(times[0]), abs(times[-1]))
        wanted = times if output.times is None else checked_times(output.times, least=1)
        if wanted[0] < times[0] - self._slack or wanted[-1] > times[-1] + self._slack:
            raise EBMError(
                f"The times of the output '{output.path}' must lie within the run, from "
                f"{times[0]:g} to {times[-1]:g}."
            )
        self._times = wanted
        self._comm = private(next(iter(names)).function_space.mesh.comm)
        self._file: Series | None = None
        self._owns_path, self._written = False, -math.inf
        with self._errors():
            self._format.require_usable(self._path)
        with self._errors():
            self._frame = Frame(names, self._format is Xdmf)
        local = sum(function.x.array.nbytes for function in self._frame.functions)
        self._frame_size = int(self._comm.allreduce(local))
        self._claim = Claim(self._comm, self._path)
        try:
            self._rehearse()
        except BaseException:
            self._claim.close()
            raise

    def resume_at(self, t: float) -> None:
        """Write only later times, to a new part."""
        self._times, self._owns_path = self._times[self._times > t + self._slack], True
        stem, suffix = self._path.stem, self._path.suffix
        parts = (self._path.with_name(f"{stem}.part{n}{suffix}") for n in itertools.count(2))
        free = (part for part in parts if not any(map(os.path.lexists, self._format.files(part))))
        self._path = self._comm.bcast(next(free))

    def write(self, step: Step) -> None:
        """Write the times that this slab covers."""
        if not self._owns_path:
            self._take_path()
        while len(self._times) and self._times[0] <= step.t + self._slack:
            t, self._times = float(self._times[0]), self._times[1:]
            self._write_frame(step, t)

    def end_with(self, step: Step) -> None:
        """Write the end of this slab, which an event has made the last."""
        if self._written < step.t - self._slack:
            self._write_frame(step, step.t)

    def _write_frame(self, step: Step, t: float) -> None:
        self._frame.fill(step, t)
        with self._errors():
            if self._comm.rank == 0:
                self._require_room()
        with self._errors():
            self._opened().write(t)
        self._written = t

    def finish(self) -> None:
        file, self._file = self._file, None
        with self._errors():
            if file is not None:
                file.close()

    def close(self) -> None:
        """After an exception, which a second one must not hide."""
        with contextlib.suppress(*_FAILURES):
            if self._file is not None:
                self._file.close()
        self._claim.close()

    def _opened(self) -> Series:
        if self._file is None:
            self._file = self._format(self._path, self._frame.functions)
        return self._file

    def _rehearse(self) -> None:
        """Only DOLFINx knows all that it cannot write, so it is tried before the first slab."""
        folder = None
        with self._errors():
            if self._comm.rank == 0:
                folder = tempfile.mkdtemp(".partial", self._path.name, self._path.parent)
        path = Path(self._comm.bcast(folder), self._path.name)
        try:
            with self._errors():
                os.listdir(path.parent)
                if self._comm.rank == 0:
                    self._require_room()
            with self._errors():
                trial = self._format(path, self._frame.functions)
                trial.write(0.0)
                trial.close()
            with self._errors():
                self._frame_size = sum(sizes_in(self._format.files(path)))
        finally:
            if self._comm.rank == 0:
                shutil.rmtree(path.parent, ignore_errors=True)

    def _take_path(self) -> None:
        """Move an earlier run's files, with its later parts, into a folder beside them."""
        moves = []
        with self._errors():
            if self._comm.rank == 0:
                moves = set_aside(self._path)
        self._owns_path = True
        if anywhere(self._comm, moves):
            # ADIOS2 empties its folder as it opens it, so the user's own files return after that.
            with self._errors():
                self._opened()
            with self._errors():
                for source, target in moves:
                    source.rename(target)

    def _require_room(self) -> None:
        """ADIOS2 and HDF5 wait for ever for a rank that has failed, so failure is forestalled."""
        self._format.require_usable(self._path)
        needed, disk = self._frame_size, shutil.disk_usage(self._path.parent)
        if disk.total and disk.free < needed:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        # One byte at the end of a sparse file meets quotas and limits on a file's size.
        with tempfile.TemporaryFile(dir=self._path.parent, buffering=0) as probe:
            probe.seek(max(sizes_in(self._format.files(self._path)), default=0) + needed)
            probe.write(b"0")

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        with shared_errors(self._comm):
            try:
                yield
            except _FAILURES as error:
                raise EBMError(
                    f"Cannot write '{self._path}': {str(error).strip().rstrip('.')}. Check the "
                    "folder, its permissions and its free space; or try the other format, or "
                    "fewer `fields`."
                ) from error


def _chosen_fields(output: Output, system: System) -> dict[fem.Function, str]:
    names = {
        field: name
        for name, field in system.fields().items()
        if isinstance(field, fem.Function) and not field.ufl_element().is_real
    }
    fields = list(names) if output.fields is None else output.fields
    fields = [fields] if isinstance(fields, fem.Function) else list(fields)
    if not fields or any(field not in names for field in fields):
        raise EBMError(
            f"The output '{output.path}' takes the model's fields that are not lumped: "
            f"{list(names.values())}. Read the others in a callback."
        )
    if len({id(field.function_space.mesh) for field in fields}) > 1:
        raise EBMError(
            f"The fields of the output '{output.path}' are on several meshes. Give one Output, "
            "with `fields=`, for each mesh."
        )
    return {field: names[field] for field in fields}
