"""A model of matrices and Python functions as a system."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._compiled.vectors import scattered, selected, tabulated
from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, TINY, Array, Field, Indices, Matrix
from ebm_dolfinx.system.layout import Block, Kind, Layout
from ebm_dolfinx.system.protocol import Operator, Operators, Points, Slope, System

#: The most unknowns for which a missing Jacobian is found by differences, as a dense matrix.
DIFFERENCE_LIMIT = 2000
#: The relative step of a difference, which balances its truncation and its round-off.
_STEP = 1e-7
#: An entry below this fraction of the largest is also moved as if it had that size.
_SMALL = 1e-3

#: z, e, and the time or the input.
Arguments = tuple[Any, ...]


class MatrixLayout:
    """Relates the user's vectors z = (z1, z2, z3) and e to the system's."""

    def __init__(self, fields: Mapping[Kind, Array]):
        n1, n2, n3 = (len(fields[kind]) for kind in ("z1", "z2", "z3"))
        self.n, self.stored = n1 + n2 + n3, n1 + n2
        blocks = [
            Block(kind, kind, len(values), separate=True)
            for kind, values in fields.items()
            if len(values)
        ]
        if n2:
            blocks.append(Block("the effort of z2", "effort", n2))
        self.layout = Layout(MPI.COMM_SELF, blocks)
        #: How to treat a Jacobian by the state: in a large model the iteration does without.
        self.differences = True if self.n <= DIFFERENCE_LIMIT else None
        self.z2 = np.arange(n1, n1 + n2)
        #: The position of each entry of e, which is also the row of its equation.
        self.efforts, self._entries = np.arange(self.n), np.arange(self.n)
        self.efforts[self.z2] = self.n + np.arange(n2)

    def placed(self, matrix: Matrix, rows: Indices, columns: Indices) -> Matrix:
        """A user's matrix with its rows and columns at these positions."""
        entries, size = sp.coo_array(matrix), self.layout.size
        places = rows[entries.row].astype(np.int32), columns[entries.col].astype(np.int32)
        return sp.csr_array((entries.data, places), (size, size))

    def stored_state(self, points: Points) -> tuple[Array]:
        """The user's x = (z1, z2), a row for each point."""
        return (points.state[:, : self.stored].copy(),)

    def arguments(self, points: Points) -> tuple[Array, Array]:
        """The user's z and e, a row for each point."""
        z = selected(points.state, self._entries)
        if self.n > self.stored:
            z[:, self.stored :] = points.effort[:, self.stored : self.n]
        return z, selected(points.effort, self.efforts)


class FunctionTerm:
    """A Python function with values in some rows.

    Args:
        arguments: Gives each of its arguments at all points: z or x, and perhaps e and more.
        by_state, by_effort: Its Jacobian as a function of the same arguments; True to find it by
            differences; or None if it is zero.
    """

    degree = math.inf

    def __init__(
        self,
        name: str,
        places: MatrixLayout,
        rows: Indices,
        function: Callable[..., Any],
        by_state: Any,
        by_effort: Any,
        arguments: Callable[[Points], Arguments],
    ):
        self._name, self._places, self._rows = name, places, rows
        self._function, self._arguments = function, arguments
        self._jacobians = by_state, by_effort
        #: The same index arrays each time, by which the solver knows its pattern at no cost.
        self._dense_parts: dict[int, list[Any]] = {}
        if places.n > DIFFERENCE_LIMIT and any(given is True for given in self._jacobians):
            raise EBMError(
                f"With more than {DIFFERENCE_LIMIT} unknowns, {name} needs its sparse Jacobian: "
                "give it as a pair (function, jacobian)."
            )

    def values(self, points: Points) -> Array:
        found = tabulated(self._function, self._rows.shape, self._checked, *self._arguments(points))
        return scattered(found, self._rows, points.state.shape[1])

    def slopes(self, points: Points) -> list[Slope]:
        slopes = []
        for which, jacobian in enumerate(self._jacobians):
            if jacobian is None:
                continue
            parts, values = self._entries(which, jacobian, self._arguments(points))
            slopes += [Slope(by_state, r, c, values[:, part]) for by_state, r, c, part in parts]
        return slopes

    def _entries(self, which: int, jacobian: Any, arguments: Arguments) -> tuple[list[Any], Array]:
        """Its `_parts`, and a row of values for each point."""
        if jacobian is not True and which in self._dense_parts:
            shape = self._rows.shape * 2
            return self._dense_parts[which], tabulated(jacobian, shape, self._dense, *arguments)
        matrices = [
            self._differences(which, each) if jacobian is True else self._matrix(jacobian(*each))
            for each in zip(*arguments)
        ]
        if not all(isinstance(matrix, np.ndarray) for matrix in matrices):
            rows, columns, values = _common_pattern(matrices)
            return self._parts(which, rows, columns), values
        if which not in self._dense_parts:
            rows, columns = np.divmod(np.arange(matrices[0].size), matrices[0].shape[1])
            self._dense_parts[which] = self._parts(which, rows, columns)
        return self._dense_parts[which], np.array(matrices).reshape(len(matrices), -1)

    def _parts(self, which: int, rows: Indices, columns: Indices) -> list[Any]:
        """For each slope: whether it is by the state, its rows and columns, and its entries."""
        rows, stored = self._rows[rows], columns < self._places.stored
        if which == 1:
            return [(False, rows, self._places.efforts[columns], slice(None))]
        if self._places.n == self._places.stored:
            return [(True, rows, columns, slice(None))]
        kinds = (True, stored), (False, ~stored)
        return [(by_state, rows[part], columns[part], part) for by_state, part in kinds]

    def _call(self, arguments: Arguments) -> Array:
        return self._checked(self._function(*arguments))

    def _checked(self, given: Any, *arguments: Any) -> Array:
        value = np.asarray(given, dtype=np.float64)
        if value.shape != self._rows.shape:
            raise EBMError(
                f"{self._name} must give a vector of shape {self._rows.shape}, but gave "
                f"{value.shape}."
            )
        return value

    def _dense(self, given: Any, *arguments: Any) -> Array:
        matrix = self._matrix(given)
        return matrix if isinstance(matrix, np.ndarray) else matrix.toarray().astype(np.float64)

    def _matrix(self, matrix: Any) -> Matrix:
        if isinstance(matrix, np.ndarray) or not sp.issparse(matrix):
            matrix = np.array(matrix, dtype=np.float64)
        if matrix.shape != (len(self._rows),) * 2:
            raise EBMError(
                f"The Jacobian of {self._name} must have shape {(len(self._rows),) * 2}, but has "
                f"{matrix.shape}."
            )
        return matrix

    def _differences(self, which: int, arguments: Arguments) -> Array:
        # Errors here slow the iteration down, but do not change what it converges to.
        centre, variable = self._call(arguments), arguments[which]
        matrix, least = np.empty((len(centre), len(variable))), _SMALL * np.abs(variable).max()

        def slope(i: int, value: float, size: float) -> Array:
            variable[i] = moved = value + _STEP * size
            change = self._call(arguments) - centre
            variable[i] = value
            return np.asarray(change / (moved - value))

        for i, value in enumerate(variable.tolist()):
            matrix[:, i] = slope(i, value, max(abs(value), least) or 1.0)
            if TINY < abs(value) < least:
                # It may be small by chance, or in other units. The long step holds in the rows in
                # which it agrees with the entry's own to within the round-off of that.
                own = slope(i, value, abs(value))
                noise = NOISE_MARGIN * EPSILON * np.abs(centre) / (_STEP * abs(value))
                agrees = (np.abs(matrix[:, i] - own) <= noise) | (own == 0)
                matrix[:, i] = np.where(agrees, matrix[:, i], own)
        return matrix


def _common_pattern(matrices: list[Matrix]) -> tuple[Indices, Indices, Array]:
    width = np.shape(matrices[0])[1]
    entries = [sp.coo_array(matrix) for matrix in matrices]
    keys = [e.row.astype(np.int64) * width + e.col for e in entries]
    union = np.unique(np.concatenate(keys))
    values = [
        np.bincount(np.searchsorted(union, k), e.data, len(union)) for k, e in zip(keys, entries)
    ]
    return *np.divmod(union, width), np.array(values)


class MatrixSystem(System):
    """Lives whole on each rank.

    Attributes:
        check: Raises if j or r has lost its structure.
    """

    check: Callable[[], None] | None = None

    def __init__(
        self,
        places: MatrixLayout,
        fields: Mapping[Kind, Array],
        energy: Callable[[Array], Any],
        operators: Operators,
        inputs: list[Array],
    ):
        self.places, self.layout = places, places.layout
        self._fields, self._energy, self._operators = fields, energy, operators
        self._inputs = inputs
        self._blocks = {
            block.kind: owned for block, owned in zip(self.layout.blocks, self.layout.owned)
        }

    def begin_run(self) -> None:
        if self.check is not None:
            self.check()

    def operators(self) -> Operators:
        return self._operators

    def energy(self, state: Array, t: float = 0.0) -> float:
        return float(self._energy(state[: self.places.stored].copy()))

    def read(self) -> Array:
        return np.concatenate([*self._fields.values(), np.zeros(len(self.places.z2))])

    def write(self, state: Array) -> None:
        for kind, values in self._fields.items():
            if len(values):
                values[:] = state[self._blocks[kind]]

    def extract(self, field: Field, vector: Array, effort: bool = False) -> Array:
        if not isinstance(field, str) or field not in self.fields():
            raise EBMError(f"A field of this MatrixModel is one of {list(self.fields())}.")
        kind: Any = "effort" if effort and field == "z2" else field
        return vector[self._blocks[kind]].copy()

    def fields(self) -> dict[str, Field]:
        return {kind: kind for kind, values in self._fields.items() if len(values)}

    def parameters(self) -> list[Any]:
        return [*self._inputs, *(self.bounds.parameters if self.bounds else ())]

    def arrays(self) -> list[Array]:
        return list(self._fields.values())


def mass_coupling(places: MatrixLayout) -> Operator:
    identity, own, effort = sp.eye_array(len(places.z2)), places.z2, places.efforts[places.z2]
    return Operator(
        by_effort=places.placed(identity, own, effort) - places.placed(identity, effort, own)
    )
