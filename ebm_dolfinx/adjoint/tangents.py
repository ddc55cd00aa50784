"""The derivatives of values at points, from a few directional derivatives.

Each value reads the degrees of freedom of a cell or a few. Those that no value reads together get
one colour and move at once, so the number of evaluations does not grow with the mesh.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.adjoint.parameters import array_of
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.arithmetic import with_limits_at_zero
from ebm_dolfinx.forms.compiler import local_size


def directional(expression: Any, terminal: Any, mesh: Any) -> tuple[Any, Any] | None:
    """The derivative in a direction, and the new Constant or Function that is the direction."""
    if isinstance(terminal, fem.Function):
        direction = terminal.copy()
        tangent = ufl.derivative(expression, terminal, direction)
    else:
        direction = fem.Constant(mesh, np.zeros(terminal.ufl_shape))
        length = ufl.variable(fem.Constant(mesh, 0.0))
        moved = ufl.replace(expression, {terminal: terminal + length * direction})
        tangent = ufl.diff(moved, length)
    tangent = with_limits_at_zero(expand_derivatives(tangent))
    return (tangent, direction) if direction in symbolic.terminals(tangent) else None


def incidence(space: fem.FunctionSpace, cells: Indices) -> Matrix:
    """Which local degrees of freedom (columns) each of these cells has."""
    width = space.dofmap.bs
    dofs = space.dofmap.list[cells][:, :, None] * width + np.arange(width)
    starts = np.arange(len(cells) + 1) * dofs.shape[1] * width
    return sp.csr_array((np.ones(dofs.size), dofs.ravel(), starts), (len(cells), local_size(space)))


class Tangent:
    """A sparse matrix that is known by its product with `direction`.

    Args:
        evaluate: Gives that product.
        reads: For each row, which of `cells` it reads.
        comm: The ranks that must call `evaluate` together.
    """

    def __init__(
        self,
        direction: Any,
        evaluate: Callable[[], Array],
        reads: Matrix,
        cells: Indices,
        comm: MPI.Comm = MPI.COMM_SELF,
    ):
        self._direction, self._evaluate = array_of(direction), evaluate
        if isinstance(direction, fem.Function) and not direction.ufl_element().is_real:
            pattern = reads @ incidence(direction.function_space, cells)
        else:
            pattern = np.outer(reads.sum(axis=1) > 0, np.ones(len(self._direction)))
        self._pattern = sp.coo_array(pattern)
        self._colours = _coloured(sp.csr_array(self._pattern))
        self._count = comm.allreduce(int(self._colours.max(initial=-1)) + 1, op=MPI.MAX)

    def transposed(self) -> Matrix:
        """For the present values of all that it reads."""
        rows, columns, shape = self._pattern.row, self._pattern.col, self._pattern.shape
        products = np.zeros((self._count, shape[0]))
        for colour, product in enumerate(products):
            self._direction[:] = self._colours == colour
            product[:] = self._evaluate()
        return sp.csr_array((products[self._colours[columns], rows], (columns, rows)), shape[::-1])


def _coloured(pattern: Matrix) -> Indices:
    """Columns that share a row get different colours, and empty ones -1."""
    conflicts, colours = sp.csr_array(pattern.T @ pattern), np.full(pattern.shape[1], -1)
    starts = conflicts.indptr
    for column in np.flatnonzero(np.diff(starts)).tolist():
        taken = set(colours[conflicts.indices[starts[column] : starts[column + 1]]].tolist())
        colours[column] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return colours
