"""UFL expressions and Python functions, evaluated at some degrees of freedom."""

import inspect
from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem
from ufl.algorithms import extract_type

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.compiler import Compiler
from ebm_dolfinx.forms.meshes import matching_cells

Data = Callable[[float], Array]


def interpolant(
    source: Any, target: fem.Function, dofs: Indices, compiler: Compiler, partial: bool = False
) -> Data:
    """Evaluates `source` at some dofs of the scratch Function `target`. Collective to create.

    DOLFINx fills a mixed space one part at a time.

    Args:
        partial: Whether a Function on a submesh counts as zero outside it.
    """
    space = target.function_space
    if not space.ufl_element().is_mixed:
        return _Interpolant(source, target, dofs, compiler, partial)
    parts, first = [], 0
    for i in range(space.num_sub_spaces):
        sub_space, (parents,) = space.sub(i).collapse()
        piece = symbolic.components(source, first, sub_space.value_shape)
        first += sub_space.value_size
        inverse = np.full(len(target.x.array), -1)
        inverse[parents] = np.arange(len(parents))
        inside = inverse[dofs] >= 0
        if anywhere(compiler.comm, inside.any()) and not isinstance(piece, ufl.classes.Zero):
            scratch, sub_dofs = fem.Function(sub_space), inverse[dofs[inside]]
            parts.append((inside, interpolant(piece, scratch, sub_dofs, compiler, partial)))

    def values(t: float) -> Array:
        result = np.zeros(len(dofs))
        for inside, part in parts:
            result[inside] = part(t)
        return result

    return values


class _Interpolant:
    def __init__(
        self, source: Any, target: fem.Function, dofs: Indices, compiler: Compiler, partial: bool
    ):
        self._target, self._dofs = target, dofs
        space = target.function_space
        nodes = dofs // space.dofmap.bs
        self._cells = np.flatnonzero(np.isin(space.dofmap.list, nodes).any(axis=1)).astype(np.int32)
        self._copies = Copies(space.mesh, self._cells, compiler, partial)
        self._expression = None
        # At point values a Constant needs no geometry, and so no new pass while it stays the same.
        is_nodal = space.element.interpolation_ident and not space.ufl_element().is_quadrature
        self._constant = source if isinstance(source, fem.Constant) and is_nodal else None
        self._seen = b""
        if isinstance(source, ufl.core.expr.Expr):
            self._expression = compiler.expression(
                self._copies.put_into(source), space.element.interpolation_points
            )
        else:
            self._function = _with_time(source)
        space.mesh.topology.create_entity_permutations()

    def __call__(self, t: float) -> Array:
        now = b"" if self._constant is None else self._constant.value.tobytes()
        if not now or now != self._seen:
            if len(self._cells):
                self._copies.update()
                self._interpolate(t)
            self._seen, self._values = now, self._target.x.array[self._dofs]
        return np.array(self._values)

    def _interpolate(self, t: float) -> None:
        """`Function.interpolate` builds a dispatcher at each call, which takes most of its time."""
        target, space, cells = self._target._cpp_object, self._target.function_space, self._cells
        if self._expression is not None:
            target.interpolate_expr(self._expression._cpp_object, cells, None)
            return
        element, geometry = space.element._cpp_object, space.mesh.geometry._cpp_object
        x = cpp.fem.interpolation_coords(element, geometry, cells)
        target.interpolate_f(np.asarray(self._at(x, t), float), cells)

    def _at(self, x: Array, t: float) -> Array:
        """The Python function's values, with a row for each component."""
        shape, count = self._target.ufl_shape, x.shape[1]
        size, result = int(np.prod(shape)), self._function(x, t)
        try:
            rows = _rows(result, shape)
            if count == size > 1 and all(np.ndim(row) == 0 for row in rows):
                # A number for each point would pass for one for each component.
                _rows(self._function(x[:, :1], t), shape)
            table = np.array([np.broadcast_to(row, count) for row in rows])
            if table.dtype.kind not in "biuf":
                raise TypeError
        except (TypeError, ValueError):
            raise EBMError(
                f"A function that gives Dirichlet data for '{self._target}' must return real "
                f"values of shape {shape} or, for n points, {(*shape, 'n')}; but for {count} "
                f"points it returned {result!r:.80}. Pass a UFL expression as the value itself."
            ) from None
        return table if shape else table[0]


def _rows(result: Any, shape: tuple[int, ...]) -> list[Any]:
    """A number or an array for each component."""
    size = int(np.prod(shape))
    if not isinstance(result, list | tuple) and np.ndim(result) == 0:
        return [result] * size
    if not shape:
        return [np.ravel(result)]
    if len(result) == shape[0] and len(shape) > 1:
        return [row for part in result for row in _rows(part, shape[1:])]
    if len(result) != size:
        raise ValueError
    return list(result)


def _with_time(function: Any) -> Any:
    """A function of (x, t), from that or from one of x alone, as DOLFINx takes it."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        return function
    for count in (2, 1):
        try:
            signature.bind(*range(count))
        except TypeError:
            continue
        return function if count == 2 else lambda x, t: function(x)
    raise EBMError(f"A function that gives Dirichlet data must take (x, t), but takes {signature}.")


class Copies:
    """Stand-ins for what DOLFINx would misread.

    It reads a Function of another mesh by our cell numbers, and one of a quadrature element as if
    its points were ours.
    """

    def __init__(self, mesh: Any, cells: Indices, compiler: Compiler, partial: bool):
        self._mesh, self._cells, self._compiler, self._partial = mesh, cells, compiler, partial
        self._arrays: list[tuple[Array, Array]] = []
        self._functions: list[tuple[fem.Function, fem.Function, Indices, Indices]] = []

    def put_into(self, expression: Any) -> Any:
        """The expression on our mesh alone. Collective."""
        geometry = sorted(extract_type(expression, ufl.classes.GeometricQuantity), key=repr)
        copies = {
            terminal: self._copy(terminal, domain)
            for terminal in (*symbolic.in_order(symbolic.terminals(expression)), *geometry)
            if (domain := symbolic.domain_of(terminal)) != self._mesh.ufl_domain()
            or _is_quadrature(terminal)
        }
        return ufl.replace(expression, copies) if copies else expression

    def update(self) -> None:
        for copy, original in self._arrays:
            copy[...] = original
        for function, source, source_cells, cells in self._functions:
            if _is_quadrature(source):
                _fill_with_means(function, source, source_cells, cells)
            else:
                function.interpolate(source, source_cells, cells)

    def _copy(self, terminal: Any, domain: Any) -> Any:
        mesh = self._mesh
        if isinstance(terminal, fem.Constant):
            copy = fem.Constant(mesh, terminal.value.copy())
            self._arrays.append((copy.value, terminal.value))
            return copy
        if isinstance(terminal, ufl.SpatialCoordinate) and len(terminal) == mesh.geometry.dim:
            return ufl.SpatialCoordinate(mesh)
        if isinstance(terminal, fem.Function) and terminal.ufl_element().is_real:
            copy = fem.Constant(mesh, np.zeros(terminal.ufl_shape))
            self._arrays.append((copy.value.reshape(-1), terminal.x.array))
            return copy
        comm, maps = self._compiler.comm, self._compiler.entity_maps
        cells = matching_cells(comm, mesh._cpp_object, domain.ufl_cargo(), self._cells, maps)
        if cells is None or (not self._partial and anywhere(comm, (cells < 0).any())):
            raise EBMError(
                f"Dirichlet data holds '{terminal}', which is on another mesh than its field. "
                "Interpolate it onto the field's mesh first, as with `interpolate_nonmatching`; "
                "for a submesh that covers the cells at the boundary, pass `entity_maps`."
            )
        if not isinstance(terminal, fem.Function):
            return type(terminal)(mesh)
        terminal.function_space.mesh.topology.create_entity_permutations()
        element = terminal.ufl_element()
        if _is_quadrature(terminal):
            shape, symmetry = terminal.ufl_shape or None, element.is_symmetric or None
            element = basix.ufl.element("DG", mesh.basix_cell(), 0, shape=shape, symmetry=symmetry)
        copy = fem.Function(fem.functionspace(mesh, element))
        self._functions.append((copy, terminal, cells[cells >= 0], self._cells[cells >= 0]))
        return copy


def _is_quadrature(terminal: Any) -> bool:
    return isinstance(terminal, fem.Function) and bool(terminal.ufl_element().is_quadrature)


def _fill_with_means(target: Any, source: Any, source_cells: Indices, cells: Indices) -> None:
    weights, dofmap = source.ufl_element().custom_quadrature()[1], source.function_space.dofmap
    values = source.x.array.reshape(-1, dofmap.bs)[dofmap.list[source_cells]]
    nodes = target.function_space.dofmap.list[cells, 0]
    target.x.array.reshape(-1, dofmap.bs)[nodes] = weights @ values / weights.sum()
