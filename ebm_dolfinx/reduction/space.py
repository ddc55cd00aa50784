"""The space that snapshots live in, with its inner product."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import shared_errors, total, total_of
from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.compiler import Compiler, local_size
from ebm_dolfinx.forms.workspace import block_of
from ebm_dolfinx.linear.factorization import Factorization, direct_methods
from ebm_dolfinx.model.matrix_model import checked_matrix
from ebm_dolfinx.slab.jacobian import Piece
from ebm_dolfinx.system.layout import Block, Layout

_PRODUCTS = ("L2", "H1", "euclidean")
_PREFIX = "ebm_product_"


class Space:
    """A function space, or plain vectors that each rank holds whole. Methods are collective.

    Args:
        template: A Function or a vector of the space.
    """

    def __init__(self, template: Any, product: Any):
        is_named = isinstance(product, str)
        if is_named and product not in _PRODUCTS:
            raise EBMError(f"`product` must be a bilinear form or one of {_PRODUCTS}: '{product}'.")
        self.product_name = product if is_named else None
        self.function_space, self._template = None, None
        if isinstance(template, fem.Function):
            self.function_space, self._template = template.function_space, template.copy()
            comm, block = (
                template.function_space.mesh.comm,
                block_of(template.function_space, "", "z1"),
            )
        else:
            comm, block = MPI.COMM_SELF, Block("", "z1", np.size(template))
        self.layout = Layout(comm, [block])
        self.comm, self.size = self.layout.comm, self.layout.size
        #: A row for each part of a mixed space, or just one: which owned unknowns it has.
        self.parts = self.layout.group == np.arange(block.part_count)[:, None]
        self._matrix = self._product_matrix(product)
        self._diagonal = np.ones(self.size)
        if self._matrix is not None:
            self._diagonal = np.abs(self.layout.summed(self._matrix.diagonal()))

    def owned(self, item: Any) -> Array:
        """A copy of the owned values of a Function or vector of this space."""
        with shared_errors(self.comm):
            if self.function_space is None:
                values = np.asarray(item.x.array if isinstance(item, fem.Function) else item)
                fits = values.shape == (self.size,) and values.dtype.kind in "iuf"
            else:
                fits = isinstance(item, fem.Function) and is_same(
                    item.function_space, self.function_space
                )
                values = item.x.array[: self.size] if fits else np.zeros(0)
            if not fits:
                raise EBMError(
                    "A snapshot is not in the same space as the first. Give Functions on one mesh "
                    "with one element, or vectors of one length."
                )
            if not np.isfinite(values).all():
                raise EBMError("A snapshot holds NaN or infinite values. Leave it out.")
        return values.astype(np.float64)

    def wrap(self, local: Array) -> Any:
        """A new Function, or a vector, with these owned and ghost values."""
        if self._template is None:
            return local.copy()
        function = self._template.copy()
        function.x.array[:] = local
        return function

    def dual(self, owned: Array) -> Array:
        """The product's matrix times one or several owned vectors."""
        if self._matrix is None:
            return owned
        return self.layout.summed((self._matrix @ self.layout.with_ghosts(owned).T).T)

    @property
    def matrix(self) -> Matrix:
        """This rank's share of the product."""
        if self._matrix is None:
            return sp.diags_array(1.0 * (np.arange(self.layout.local_size) < self.size))
        return self._matrix

    def represent(self, functionals: Array, is_free: Indices) -> Array:
        """The inverse of `dual`, among the vectors that vanish where they are not free."""
        if self._matrix is None:
            return functionals
        with solving(self.layout, self._matrix, is_free) as solve:
            return solve(functionals)

    def uniform_fields(self) -> Array:
        """An owned row for each component, in which that is 1 and the others are 0."""
        if self.function_space is None:
            return np.ones((1, self.size))
        return _uniform_fields(self.function_space)[:, : self.size]

    def parts_of(self, *vectors: Array) -> Indices | None:
        """In a mixed space, the one part on which each row of all these is not zero, if any."""
        if len(self.parts) == 1:
            return None
        present = sum((rows[:, : self.size] != 0) @ (1.0 * self.parts.T) for rows in vectors)
        is_on = total(self.comm, np.asarray(present)) > 0
        return is_on.argmax(axis=1) if (is_on.sum(axis=1) == 1).all() else None

    def nodal_scales(self) -> Array:
        """For each part, about the norm of a smooth vector whose nodal values have the norm 1."""
        sums = total(self.comm, np.array([self.parts @ self._diagonal, self.parts.sum(axis=1)]))
        return np.sqrt(2 * sums[0] / sums[1])

    def rounding(self, owned: Array) -> float:
        """The norm of an error of one part in each entry."""
        return float(np.sqrt(total_of(self.comm, self._diagonal @ owned**2)))

    def _product_matrix(self, product: Any) -> Matrix | None:
        space = self.function_space
        if self.product_name == "euclidean" or (space is None and self.product_name == "L2"):
            return None
        if space is None:
            if self.product_name is not None:
                raise EBMError("Plain vectors have no H1 product. Give its matrix as `product`.")
            return checked_matrix("product", product, (self.size,) * 2, "the length of a snapshot")
        if self.product_name is not None:
            u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(domain=space.mesh)
            product = ufl.inner(u, v) * dx
            if self.product_name == "H1":
                product += ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
        arguments = product.arguments() if isinstance(product, ufl.Form) else ()
        if len(arguments) != 2 or not all(
            is_same(a.ufl_function_space(), space) for a in arguments
        ):
            raise EBMError("`product` must be a bilinear UFL form on the space of the snapshots.")
        compiler = Compiler.for_mesh(self.comm, space.mesh)
        form = compiler.add(product if self.product_name else symbolic.prepared(product))
        compiler.compile()
        indptr, columns, values = form.entries()
        return sp.csr_array((values, columns, indptr), shape=(self.layout.local_size,) * 2)


def _uniform_fields(space: fem.FunctionSpace) -> Array:
    size, element = local_size(space), space.ufl_element()
    if element.is_mixed:
        rows = []
        for part, places in (space.sub(i).collapse() for i in range(space.num_sub_spaces)):
            own = _uniform_fields(part)
            rows.append(np.zeros((len(own), size)))
            rows[-1][:, np.ravel(places)] = own
        return np.vstack(rows)
    if element.is_real or element.is_quadrature or space.element.interpolation_ident:
        width = space.dofmap.index_map_bs
        return np.tile(np.eye(width), size // width)
    function, rows = fem.Function(space), []
    for unit in np.eye(space.value_size):
        function.interpolate(lambda x, unit=unit: np.outer(unit, np.ones(x.shape[1])))
        rows.append(function.x.array.copy())
    return np.array(rows)


@contextlib.contextmanager
def solving(layout: Layout, matrix: Matrix, is_free: Indices) -> Iterator[Callable[..., Array]]:
    """Solves with the free rows and columns of a local matrix, for owned vectors. Collective."""
    pins, entries, one = np.flatnonzero(~is_free), sp.coo_array(matrix), np.zeros(1, np.intp)
    methods = direct_methods(layout, 1, _PREFIX, exact=True)
    with contextlib.closing(Factorization(layout, 1, (pins, pins), methods, _PREFIX)) as solver:
        solver.factor([Piece(entries.row, entries.col, (one, one), entries.data[None])], 1.0)
        yield lambda rows: np.array([solver.solve(row[None] * is_free)[0] for row in rows])


def is_same(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    """Whether the Functions of two spaces have interchangeable arrays on this rank."""
    if first == second:
        return True
    return bool(
        first.ufl_element() == second.ufl_element()
        and np.array_equal(first.dofmap.list, second.dofmap.list)
        and np.array_equal(first.mesh.geometry.x, second.mesh.geometry.x)
    )
