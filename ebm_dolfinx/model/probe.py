"""The values of fields and expressions at points."""

import numbers
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_arguments, extract_type

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, private, shared_errors, total
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import EPSILON, Array
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.compiler import Compiler
from ebm_dolfinx.forms.interpolation import Copies
from ebm_dolfinx.forms.location import Location, locate
from ebm_dolfinx.model.expressions import as_expression, describe

#: A kernel evaluates all its points in each cell that it is given, so it gets at most this many.
_POINTS_PER_KERNEL = 256


@single_threaded
def probe(expression: Any, points: npt.ArrayLike, fill: float | None = None) -> "Probe":
    """The values of a field or a UFL expression at points, for `observe` and `until`. Collective.

    Call the result, on all ranks, for the present values. They have the shape of the expression,
    after an axis for the points if several are given. Where cells meet, one of them is read: the
    same on any number of ranks. A field of a quadrature element gives its mean over the cell.

    Args:
        expression: A Function, or a UFL expression on one mesh.
        points: One point or a sequence of them, the same on all ranks. Each has the mesh's
            geometric dimension, or three coordinates.
        fill: The value at points outside the mesh. Without it, such a point is an error.
    """
    return Probe(expression, points, fill)


class Probe:
    """What `probe` returns."""

    def __init__(self, expression: Any, points: npt.ArrayLike, fill: float | None):
        self._expression = as_expression("The expression of a probe", _checked(expression))
        self._mesh = _mesh_of(self._expression)
        self._comm = private(self._mesh.comm)
        with shared_errors(self._comm):
            self._points, axes = _checked_points(points, self._mesh.geometry.dim)
            if fill is not None and not isinstance(fill, numbers.Real):
                raise EBMError(f"`fill` must be a number, such as np.nan, but got {fill!r:.80}.")
        if anywhere(self._comm, not np.array_equal(self._points, self._comm.bcast(self._points))):
            raise EBMError("The points of a probe differ between the ranks. Give each all of them.")
        self._shape, self._fill = (*axes, *self._expression.ufl_shape), fill
        self._prepare()

    @single_threaded
    def __call__(self) -> Any:
        """The present values, on every rank. Collective."""
        indices, cells, _ = self._located()
        values = np.zeros((len(self._points), *self._expression.ufl_shape))
        if self._kernels:
            self._copies.update()
            for first, kernel in self._kernels:
                own = np.flatnonzero((first <= indices) & (indices < first + _POINTS_PER_KERNEL))
                if len(own):
                    found = kernel.eval(self._mesh, cells[own])
                    values[indices[own]] = found[np.arange(len(own)), indices[own] - first]
        elif len(indices):
            found = self._expression.eval(self._points[indices], cells, tol=self._tolerance)
            values[indices] = found.reshape(len(indices), *values.shape[1:])
        values = total(self._comm, values)
        if self._fill is not None:
            values[self._outside] = self._fill
        return values.reshape(self._shape) if self._shape else float(values[0])

    def _located(self) -> Location:
        """The points stay where they are if the mesh moves. Collective."""
        has_moved = not np.array_equal(self._mesh.geometry.x[self._nodes], self._coordinates)
        if anywhere(self._comm, has_moved):
            self._prepare()
        return self._location

    def _prepare(self) -> None:
        mesh, expression = self._mesh, self._expression
        self._location, self._outside = locate(self._comm, mesh, self._points)
        if len(self._outside) and self._fill is None:
            point = self._points[self._outside[0]]
            shown = point if point[mesh.geometry.dim :].any() else point[: mesh.geometry.dim]
            others = f", as are {len(self._outside) - 1} more" * (len(self._outside) > 1)
            raise EBMError(
                f"The point {tuple(shown.tolist())} is outside the mesh{others}. Move it, or give "
                "the probe a value for such points, as with fill=np.nan."
            )
        indices, cells, reference = self._location
        self._nodes = slice(None) if len(self._outside) else mesh.geometry.dofmaps[0][cells]
        self._coordinates = mesh.geometry.x[self._nodes].copy()
        # Newton's method, which DOLFINx stops at a step of this size, then has all the digits.
        self._tolerance = float(np.sqrt(EPSILON))
        self._kernels: list[tuple[int, fem.Expression]] = []
        if _evaluates_itself(expression):
            if expression.function_space.element.needs_dof_transformations:
                mesh.topology.create_entity_permutations()
            return
        places = np.zeros((len(self._points), mesh.topology.dim))
        places[indices] = reference
        places, compiler = total(self._comm, places), Compiler.for_mesh(self._comm, mesh)
        self._copies = Copies(mesh, np.unique(cells), compiler, partial=False)
        own = self._copies.put_into(expression)
        if any(map(_is_oriented, symbolic.terminals(own))):
            mesh.topology.create_entity_permutations()
        for first in range(0, len(places), _POINTS_PER_KERNEL):
            kernel = compiler.expression(own, places[first : first + _POINTS_PER_KERNEL])
            self._kernels.append((first, kernel))


def _is_oriented(terminal: Any) -> bool:
    is_function = isinstance(terminal, fem.Function)
    return is_function and bool(terminal.function_space.element.needs_dof_transformations)


def _evaluates_itself(expression: Any) -> bool:
    """Whether DOLFINx needs no kernel for it."""
    if not isinstance(expression, fem.Function):
        return False
    element = expression.ufl_element()
    return not (
        element.is_mixed or element.is_real or element.is_quadrature or element.is_symmetric
    )


def _checked(expression: Any) -> Any:
    is_form = isinstance(expression, ufl.Form)
    is_open = isinstance(expression, ufl.core.expr.Expr) and (
        extract_arguments(expression) or expression.ufl_free_indices
    )
    if is_form or is_open:
        raise EBMError(
            "A probe takes a Function or a UFL expression, with no measure, free index or test "
            f"function, but got {describe(expression)}."
        )
    return expression


def _mesh_of(expression: Any) -> Mesh:
    """That of the fields and the geometry. Constants and lumped fields may be on any."""
    functions = [t for t in symbolic.terminals(expression) if isinstance(t, fem.Function)]
    varying = [function for function in functions if not function.ufl_element().is_real]
    varying += extract_type(expression, ufl.classes.GeometricQuantity)
    domains = {symbolic.domain_of(terminal) for terminal in varying or functions}
    if len(domains) != 1:
        raise EBMError(
            f"The expression of a probe must hold fields of one mesh, but has those of "
            f"{len(domains)}. Give each mesh its own probe; for a MatrixModel, use a Python "
            "function such as `lambda: model.z2[0]`."
        )
    if extract_type(expression, (ufl.classes.GeometricFacetQuantity, ufl.classes.Restricted)):
        raise EBMError(
            "A probe reads one cell, so its expression can hold no facet normal, jump or side. "
            "Write the direction as a vector."
        )
    (domain,) = domains
    if domain.ufl_cargo().geometry.x.dtype != np.float64 or any(
        function.x.array.dtype != np.float64 for function in functions
    ):
        raise EBMError("A probe needs its mesh and its Functions in float64. Create them so.")
    return Mesh(domain.ufl_cargo(), domain)


def _checked_points(given: Any, dim: int) -> tuple[Array, tuple[int, ...]]:
    """As n x 3, with the axes that they give the values."""
    try:
        points = np.asarray(given)
        if dim == 1 and (points.ndim == 0 or (points.ndim == 1 and not _is_one_point(points))):
            points = points[..., None]
        is_valid = points.dtype.kind in "iuf" and points.ndim in (1, 2) and points.size
        if not (is_valid and points.shape[-1] in (dim, 3) and np.isfinite(points).all()):
            raise ValueError
    except ValueError:
        raise EBMError(
            f"`points` must be a point of {dim} or 3 finite coordinates, or a sequence of such "
            f"points, one a row, but got {given!r:.80}."
        ) from None
    padded = np.zeros((points.size // points.shape[-1], 3))
    padded[:, : points.shape[-1]] = points
    return padded, points.shape[:-1]


def _is_one_point(numbers: Array) -> bool:
    """On a line, other numbers are a point each."""
    return len(numbers) == 1 or (len(numbers) == 3 and not numbers[1:].any())
