"""Dirichlet data of a UFL model, as constraints on its unknowns."""

from collections.abc import Sequence

import numpy as np
import ufl

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import shared_errors
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms.boundary_data import BoundaryData, BoundaryEffort, load_state
from ebm_dolfinx.forms.compiler import Compiler
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.system.protocol import Constraints


class Boundary:
    """All the data of a model.

    Attributes:
        efforts: For the data of z2 fields that states no effort.
    """

    def __init__(
        self,
        data: Sequence[BoundaryData],
        energy: ufl.Form,
        workspace: Workspace,
        compiler: Compiler,
    ):
        self.data, self.workspace = data, workspace
        self.efforts = {
            item: BoundaryEffort(item, data, energy, workspace, compiler)
            for item in data
            if item.field in workspace.rate and item.effort is None
        }
        self._table: _Table | None = None

    def constraints(self) -> Constraints:
        """For the present parameters; the same object while the same efforts follow. Collective."""
        derived = {item: effort for item, effort in self.efforts.items() if effort.follows()}
        if self._table is None or derived != self._table.derived:
            self._table = _Table(self, derived)
        return self._table.constraints


class _Table:
    """Evaluates the data, and these efforts. Where two items overlap, the later one holds."""

    def __init__(self, boundary: Boundary, derived: dict[BoundaryData, BoundaryEffort]):
        self.derived, self._data, self._workspace = derived, boundary.data, boundary.workspace
        size = self._workspace.layout.size
        names = list(dict.fromkeys(item.name for item in self._data))
        port, dropped = np.full(size, -1), np.arange(size)
        for item in self._data:
            own, effort = item.positions(self._workspace)
            if item.value is not None:
                port[own] = names.index(item.name)
            if item.field in self._workspace.rate:
                found = boundary.efforts.get(item)
                if (
                    found is None
                    or item in derived
                    or found.values is None
                    or found.has_derivatives
                ):
                    port[effort], dropped[own] = names.index(item.name), own
                else:
                    # The effort stays free, so the data replaces the equation of motion.
                    port[effort], dropped[own] = -1, effort
        self._fixed = np.flatnonzero(port >= 0)
        self._scratch, self._column = np.zeros(size), np.full(size, -1)
        self._column[self._fixed] = np.arange(len(self._fixed))
        self.constraints = Constraints(
            self._fixed,
            dropped[self._fixed],
            port[self._fixed],
            names,
            self._values,
            self._derive if derived else None,
            tuple(sorted({jump for item in self._data for jump in item.jumps})),
            all(item.steady for item in self._data),
        )

    def _values(self, times: Array) -> Array:
        self._workspace.update_doubles()
        for item, effort in self.derived.items():
            if not effort.follows():
                raise EBMError(
                    f"After a change of a parameter, the effort of '{item.field}' no longer "
                    f"follows from the Dirichlet data '{item.name}', so the equations differ from "
                    "those that this run began with. Go on with a new `solve` or `Stepper`, write "
                    "the data as a function of t, or state Dirichlet(..., effort=...)."
                )
        distinct = times[:1] if self.constraints.steady else times
        table = np.zeros((len(distinct), len(self._fixed)))
        for item in self._data:
            for positions, values in self._stated(distinct, item):
                columns = self._column[positions]
                table[:, columns[columns >= 0]] = values[:, columns >= 0]
        if self.derived:
            table = self._derive(distinct, table)
        return np.repeat(table, len(times) // len(distinct), axis=0)

    def _derive(self, times: Array, table: Array) -> Array:
        table, vector = table.copy(), self._scratch
        for t, row in zip(times, table):
            vector[self._fixed] = row
            self._workspace.set_time(t)
            load_state(self._workspace, vector)
            for effort in self.derived.values():
                assert effort.values is not None
                vector[effort.positions] = effort.values(t)
            row[:] = vector[self._fixed]
        return table

    def _stated(self, times: Array, item: BoundaryData) -> list[tuple[Indices, Array]]:
        pairs = []
        with shared_errors(self._workspace.layout.comm):
            for positions, data in zip(item.positions(self._workspace), (item.value, item.effort)):
                if data is None:
                    continue
                values = np.empty((len(times), len(positions)))
                for q, t in enumerate(times.tolist()):
                    self._workspace.set_time(t)
                    values[q] = values[0] if item.steady and q else data(t)
                    if not np.isfinite(values[q]).all():
                        raise EBMError(
                            f"The Dirichlet data '{item.name}' is NaN or infinite at t = {t:g}. "
                            "Make it finite over the whole run."
                        )
                pairs.append((positions, values))
        return pairs
