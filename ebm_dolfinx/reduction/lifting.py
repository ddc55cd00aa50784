"""Replaces the unreduced parts of a reduced model, its Dirichlet unknowns above all, by modes."""

import dataclasses
from typing import Any

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.reduction.galerkin import GalerkinSystem
from ebm_dolfinx.reduction.prolongation import Part, Prolongation
from ebm_dolfinx.system.layout import Block
from ebm_dolfinx.system.protocol import Constraints, System

#: The most unknowns that a field may have and stay unreduced.
_SMALL = 200
#: The share of the Dirichlet data that its modes may miss, as between two positions of a pulse.
_MISSED = 1e-3
#: Data below this share of its largest size in training counts as zero.
_VANISHED = 1e-7


def require_simple(full: System) -> None:
    """Refuse Dirichlet data that replaces other equations than those of its unknowns."""
    constraints = full.constraints
    if constraints and anywhere(full.layout.comm, (constraints.fixed != constraints.dropped).any()):
        raise EBMError(
            "The boundary values of a z2 field's effort do not follow from its data. To "
            "hyper-reduce, state them with Dirichlet(..., effort=...)."
        )


class DenseLifting:
    """The parts of a reduced system, all as modes that every rank has coordinates for.

    Each named piece of Dirichlet data gets the few modes that span its values in training.

    Args:
        data: Those values, a row each.
        data_sizes: The largest squared norm that each piece had, if the rows do not show it.
    """

    def __init__(self, reduced: GalerkinSystem, data: Array, data_sizes: Any = None):
        full = reduced.full
        require_simple(full)
        self._layout, self._constraints = full.layout, full.constraints
        #: For each piece, which of the constraints it has.
        self._members: list[Indices] = []
        self.parts: list[Part] = []
        self._port_of: dict[int, int] = {}
        port = np.full(full.layout.size, -1)
        if full.constraints is not None:
            port[full.constraints.fixed] = full.constraints.ports
        for part in reduced.map.parts:
            if part.modes is not None:
                self._add(part.source, part.block.name, part.modes, part.duals)
                continue
            owned = part.places[part.places < full.layout.size]
            for index, name in enumerate(
                () if full.constraints is None else full.constraints.names
            ):
                self._add_data(part.source, index, name, owned[port[owned] == index], data)
            self._add_units(part.source, owned[port[owned] < 0])
        self.data_sizes = np.zeros(len(self._members))
        if self._members:
            self._pieces = 1.0 * np.transpose(self._members)
            self._counts = total(full.comm, self._pieces.sum(axis=0))
            if data_sizes is None:
                data_sizes = total(full.comm, data**2 @ self._pieces).max(axis=0, initial=0.0)
            self.data_sizes[:] = data_sizes

    def data_modes(self) -> dict[int, Array]:
        """For each full block with Dirichlet data, the local modes that span it."""
        modes: dict[int, list[Any]] = {}
        for part in (self.parts[i] for i in self._port_of):
            modes.setdefault(part.source, []).append(part.modes)
        return {block: np.vstack(own) for block, own in modes.items()}

    def constraints(self, prolongation: Prolongation) -> Constraints | None:
        if self._constraints is None:
            return None
        fixed = np.concatenate([prolongation.coordinates[i] for i in self._port_of])
        ports = np.concatenate(
            [np.full(self.parts[i].block.size, p) for i, p in self._port_of.items()]
        )
        modes = prolongation.expand(np.eye(prolongation.layout.size)[fixed])
        self._traces = modes[:, self._constraints.fixed]
        derive = self._derive if self._constraints.derive else None
        return dataclasses.replace(
            self._constraints,
            fixed=fixed,
            dropped=fixed,
            ports=ports,
            values=self._values,
            derive=derive,
        )

    def _derive(self, times: Array, rows: Array) -> Array:
        assert self._constraints is not None and self._constraints.derive is not None
        data = self._constraints.derive(times, rows @ self._traces)
        return total(self._layout.comm, data @ self._traces.T)

    def _values(self, times: Array) -> Array:
        assert self._constraints is not None
        data = self._constraints.values(times)
        coordinates = total(self._layout.comm, data @ self._traces.T)
        rows = np.array([(data - coordinates @ self._traces) ** 2, data**2, data]) @ self._pieces
        missed, size, sums = total(self._layout.comm, rows)
        # Any uniform value is in the span, so only the rest of each piece sets the scale.
        shape = np.maximum(size - sums**2 / self._counts, 0.0).sum(axis=0)
        least = _VANISHED**2 * (self.data_sizes + size.sum(axis=0))
        if (missed.sum(axis=0) > _MISSED**2 * shape + least).any():
            raise EBMError(
                f"Near t = {times[0]:g} the Dirichlet data has a shape that it never had in "
                "training. Hyper-reduce again with runs that cover it."
            )
        return coordinates

    def _add(self, source: int, name: str, modes: Array, duals: Array | None) -> None:
        block = Block(name, self._layout.blocks[source].kind, len(modes))
        self.parts.append(Part(block, source, self._layout.indices(source), modes, duals))

    def _add_orthonormal(self, source: int, name: str, places: Indices, values: Array) -> None:
        layout, vectors = self._layout, np.zeros((len(values), self._layout.size))
        vectors[:, places] = values
        modes = layout.with_ghosts(vectors)[:, layout.indices(source)]
        self._add(source, name, modes, vectors[:, layout.owned[source]])

    def _add_data(self, source: int, port: int, name: str, places: Indices, data: Array) -> None:
        assert self._constraints is not None
        comm = self._layout.comm
        if not anywhere(comm, len(places)):
            return
        self._members.append(np.isin(self._constraints.fixed, places))
        columns = np.flatnonzero(self._members[-1])
        # A constant is among the samples, so that a zero Constant can be changed later.
        samples = np.vstack([data[:, columns], np.ones(len(columns))])
        peak = max(comm.allgather(np.abs(samples[:-1]).max(initial=0.0)))
        samples[:-1] /= peak or 1.0
        q, r = np.linalg.qr(samples.T)
        triangles = comm.allgather(r)
        left, values, _ = comm.bcast(np.linalg.svd(np.vstack(triangles), full_matrices=False))
        first = sum(len(triangle) for triangle in triangles[: comm.rank])
        modes = q @ left[first : first + len(r), values > 1e-11 * values[0]]
        self._port_of[len(self.parts)] = port
        label = f"{self._layout.blocks[source].name} on {name}"
        self._add_orthonormal(source, label, self._constraints.fixed[columns], modes.T)

    def _add_units(self, source: int, places: Indices) -> None:
        comm, name = self._layout.comm, self._layout.blocks[source].name
        counts = comm.allgather(len(places))
        if sum(counts) > _SMALL:
            raise EBMError(
                f"'{name}' has {sum(counts)} unreduced unknowns, so a step would still grow with "
                "the mesh. Give `reduce` a basis for it."
            )
        if sum(counts):
            first = sum(counts[: comm.rank])
            self._add_orthonormal(
                source, name, places, np.eye(sum(counts))[:, first : first + len(places)]
            )
