"""One pass over the cells for all points in time: in vector lanes if that pays, else one by one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms.entities import Entities, Piece, integrals
from ebm_dolfinx.forms.kernel_loop import Loops
from ebm_dolfinx.forms.lanes.library import vector_loops

#: The scalar loop keeps a cell's coefficients at all points on the stack.
_LARGEST_CELL = 2000
_FACETS = {"exterior_facet", "interior_facet"}


class Field(NamedTuple):
    """Values on the cells, as `field` in kernel_loop.c describes them.

    `values` is None if each call brings its own.
    """

    dofmap: Indices | None
    width: int
    values: Array | None = None
    stride: int = 0
    first: int = 0
    owned: int = 0
    ghost_shift: int = 0

    @classmethod
    def of(cls, function: fem.Function) -> "Field":
        dofmap = function.function_space.dofmap
        return cls(dofmap.list, dofmap.bs, function.x.array)

    @property
    def nodes(self) -> int:
        return 1 if self.dofmap is None else int(self.dofmap.shape[1])

    def on(self, entities: Entities) -> "Field":
        """With a row of the dofmap for each of them."""
        return self if self.dofmap is None else self._replace(dofmap=entities.rows_of(self.dofmap))

    def in_lanes(self, cells: Indices, lanes: int) -> Indices | None:
        """The positions of these cells' nodes, as lanes.h reads them."""
        if self.dofmap is None:
            return None
        batches = np.pad(cells, (0, -len(cells) % lanes), mode="edge").reshape(-1, lanes)
        positions = np.ascontiguousarray(self.dofmap[batches].transpose(0, 2, 1))
        positions *= self.width
        if self.ghost_shift:
            positions[positions >= self.owned] += self.ghost_shift
        positions += self.first
        return positions


#: The target of a functional.
NUMBER = Field(None, 1)


def fits_a_loop(piece: Piece) -> bool:
    """Whether a `CellLoop` serves. DOLFINx is left the submeshes, and oriented elements on facets.

    An `Orientation` would turn all cells for those.
    """
    spaces, kinds = _spaces(piece), _kinds(piece)
    sides = 2 if "interior_facet" in kinds else 1
    return (
        (kinds == {"cell"} or (kinds <= _FACETS and not _is_oriented(piece)))
        and all(V.mesh.topology._cpp_object is piece.mesh.topology._cpp_object for V in spaces)
        and sides * sum(V.element.space_dimension for V in spaces) <= _LARGEST_CELL
    )


def is_plain(piece: Piece) -> bool:
    """Whether it does so with no `Orientation` around it, and within one cell at a time."""
    return fits_a_loop(piece) and not (_is_oriented(piece) or "interior_facet" in _kinds(piece))


def _is_oriented(piece: Piece) -> bool:
    return any(V.element.needs_dof_transformations for V in _spaces(piece))


def _kinds(piece: Piece) -> set[str]:
    return {integral.integral_type() for integral in piece.form.integrals()}


def _spaces(piece: Piece) -> list[fem.FunctionSpace]:
    return [f.ufl_function_space() for f in (*piece.coefficients, *piece.form.arguments())]


def cell_count(piece: Piece) -> int:
    """How many cells this rank visits, over all integrals."""
    return sum(map(len, integrals([piece], ())))


class CellLoop:
    """Adds the integrals of a piece to a target. Only creating it for facets is collective.

    Args:
        sources: One for each of the piece's coefficients.
        wants_lanes: Whether vector loops would repay their compilation. Their round-off differs,
            so this should follow from the problem alone, and not from timings or past calls.

    Attributes:
        lanes: How many cells it takes at once.
    """

    def __init__(
        self, piece: Piece, target: Field, sources: Sequence[Field], loops: Loops, wants_lanes: bool
    ):
        self._ffi, self._scalar = loops.ffi, loops.lib.assemble
        geometry = piece.mesh.geometry
        fields = [Field(geometry.dofmaps[0], 3, geometry.x), target, *sources]
        self._vector, on_facets = None, _kinds(piece) <= _FACETS
        if wants_lanes and not on_facets:
            shapes = [(field.nodes, field.width) for field in fields]
            self._vector = vector_loops(piece.form, piece.options, piece.jit_options, shapes)
        self.lanes = 1 if self._vector is None else int(self._vector.lane_count())
        self._kept: list[Any] = []
        self._integrals = []
        for index, entities in enumerate(integrals([piece], ())):
            facets, permutations = entities.sides() if on_facets else (None, None)
            if not len(entities):
                continue
            cells, own = entities.cells[:, 0], fields
            if on_facets:
                cells = np.arange(len(entities), dtype=np.int32)
                own = [field.on(entities) for field in fields]
            elif self._vector is not None:
                own = [f._replace(dofmap=f.in_lanes(cells, self.lanes)) for f in fields]
            described = self._ffi.new("field[]", [self._described(field) for field in own])
            arrays = ("int32_t[]", cells), ("int[]", facets), ("uint8_t[]", permutations)
            where = [self._pointer(*pair) for pair in arrays]
            self._integrals.append((index, entities.address, len(cells), where, described))

    def add_to(self, target: Array, constants: Array, given: Sequence[tuple[int, Array]]) -> None:
        """Run the loop.

        Args:
            constants: A row for each point in time.
            given: The number and the values of each source that has none of its own.
        """
        pointer, (points, constant_size) = self._ffi.from_buffer, constants.shape
        held = [(i + 2, pointer("double[]", np.ascontiguousarray(a, float))) for i, a in given]
        held.append((1, pointer("double[]", target)))
        table = pointer("double[]", constants)
        for index, kernel, count, where, fields in self._integrals:
            for i, values in held:
                fields[i].values = values
            if self._vector is None:
                self._scalar(
                    kernel, points, count, *where, len(fields), fields, table, constant_size
                )
            else:
                self._vector.assemble_lanes(index, points, count, fields, table, constant_size)

    def _described(self, field: Field) -> dict[str, Any]:
        return field._asdict() | {
            "nodes": field.nodes,
            "dofmap": self._pointer("int32_t[]", field.dofmap),
            "values": self._pointer("double[]", field.values),
        }

    def _pointer(self, kind: str, array: Any) -> Any:
        if array is None:
            return self._ffi.NULL
        self._kept.append(self._ffi.from_buffer(kind, np.ascontiguousarray(array)))
        return self._kept[-1]
