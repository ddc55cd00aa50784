"""Fields written for ParaView while a run goes on."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy.typing as npt
import ufl
from dolfinx import fem, io

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import private
from ebm_dolfinx._types import Array
from ebm_dolfinx.stepping.settings import checked_times
from ebm_dolfinx.stepping.solution import Step
from ebm_dolfinx.storage import container
from ebm_dolfinx.system.protocol import System


@dataclass(frozen=True, eq=False)
class Output:
    """Which fields `solve` writes, when, and where.

    Args:
        path: A name that ends in ".bp" for VTX or ".xdmf" for XDMF. A resumed run writes to a
            new name beside it, such as "u.part2.bp".
        fields: Fields on one mesh. The default is all that are not lumped.
        times: When to write; they may lie inside slabs. The default is the `times` of `solve`.
    """

    path: container.PathLike
    fields: fem.Function | Sequence[fem.Function] | None = None
    times: npt.ArrayLike | None = None


class Writer:
    """Writes one `Output`. All methods are collective."""

    def __init__(self, output: Output, system: System, times: Array, resumed_at: float | None):
        self._path = Path(output.path)
        if self._path.suffix not in (".bp", ".xdmf"):
            raise EBMError(f"The output '{self._path}' must end in .bp (VTX) or .xdmf (XDMF).")
        self._names = _chosen_fields(output, system)
        self._mesh = next(iter(self._names)).function_space.mesh
        self._slack = 1e-12 * max(abs(times[0]), abs(times[-1]))
        wanted = times if output.times is None else checked_times(output.times, least=1)
        if wanted[0] < times[0] - self._slack or wanted[-1] > times[-1] + self._slack:
            raise EBMError(
                f"The times of the output '{self._path}' must lie within the run, from "
                f"{times[0]:g} to {times[-1]:g}."
            )
        self._times = wanted if resumed_at is None else wanted[wanted > resumed_at + self._slack]
        self._targets = self._create_targets()
        self._vtx: Any = None
        self._has_written = False
        self._comm = private(self._mesh.comm)
        with container.writing(self._comm, self._path):
            self._path.parent.mkdir(parents=True, exist_ok=True)
        if resumed_at is not None:
            stem, suffix = self._path.stem, self._path.suffix
            names = (self._path.with_name(f"{stem}.part{n}{suffix}") for n in itertools.count(2))
            self._path = self._comm.bcast(next(name for name in names if not name.exists()))

    def write(self, step: Step) -> None:
        """Write the times that this slab covers."""
        while len(self._times) and self._times[0] <= step.t + self._slack:
            t, self._times = float(self._times[0]), self._times[1:]
            leaves = (leaf for field in self._names for _, leaf in _leaves(step(field, t), ""))
            for target, leaf in zip(self._targets, leaves):
                target.interpolate(leaf)
                target.x.scatter_forward()
            try:
                self._write_targets(t)
            except (RuntimeError, OSError, ValueError) as error:
                raise EBMError(f"Cannot write '{self._path}': {error}") from error

    def close(self) -> None:
        if self._vtx is not None:
            self._vtx.close()

    def _write_targets(self, t: float) -> None:
        if self._path.suffix == ".bp":
            if self._vtx is None:
                self._vtx = io.VTXWriter(self._mesh.comm, self._path, self._targets, engine="BP4")
            self._vtx.write(t)
            return
        # Closed after each time, so that a killed job leaves a file that can be read.
        with io.XDMFFile(self._mesh.comm, self._path, "a" if self._has_written else "w") as file:
            if not self._has_written:
                file.write_mesh(self._mesh)
            for target in self._targets:
                file.write_function(target, t)
        self._has_written = True

    def _create_targets(self) -> list[fem.Function]:
        """VTX takes one Lagrange element for all; XDMF that of the mesh, or a value per cell."""
        leaves = [pair for field, name in self._names.items() for pair in _leaves(field, name)]
        elements = [leaf.ufl_element() for _, leaf in leaves]
        continuous = [element.sobolev_space == ufl.H1 for element in elements]
        if self._path.suffix == ".bp":
            degree = max(1, *(element.embedded_superdegree for element in elements))
            kinds = [("Lagrange" if all(continuous) else "DG", degree)] * len(leaves)
        else:
            degree = self._mesh.ufl_domain().ufl_coordinate_element().degree
            kinds = [("Lagrange", degree) if smooth else ("DG", 0) for smooth in continuous]
        return [
            fem.Function(fem.functionspace(self._mesh, (*kind, leaf.ufl_shape)), name=name)
            for kind, (name, leaf) in zip(kinds, leaves)
        ]


def _leaves(function: fem.Function, name: str) -> Iterator[tuple[str, fem.Function]]:
    element = function.ufl_element()
    if element.is_mixed:
        for i in range(element.num_sub_elements):
            yield from _leaves(function.sub(i), f"{name}_{i}")
    elif not element.is_real:
        yield name, function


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
