"""A model given by matrices and Python functions."""

import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ebm_dolfinx._compiled.vectors import inner
from ebm_dolfinx._errors import EBMError, StructureError
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Array, Matrix
from ebm_dolfinx.model import checks
from ebm_dolfinx.model.base import BaseModel
from ebm_dolfinx.model.bounds import require_compatible, vector_bounds
from ebm_dolfinx.model.losses import loss_label, named_losses
from ebm_dolfinx.model.port import Port, checked_ports
from ebm_dolfinx.system.layout import Kind
from ebm_dolfinx.system.matrix_system import FunctionTerm, MatrixLayout, MatrixSystem, mass_coupling
from ebm_dolfinx.system.protocol import Operator, Operators, Points, PortOperator, Term, cheapest
from ebm_dolfinx.system.signal import Signal, SignalTerm, SteadySignal


class MatrixModel(BaseModel):
    """The model (dH/dz1, dz2/dt, 0) = j(e) - r(e) + g(z) u on plain vectors.

    z is (z1, z2, z3) end to end, and e is (dz1/dt, dH/dz2, z3). Matrices may be dense or sparse,
    and are copied. Each rank holds and solves the whole model on its own. Elsewhere in the
    interface, its fields are named "z1", "z2" and "z3".

    Args:
        energy: A symmetric matrix Q for H = x.Q x / 2 with x = (z1, z2), or a function H(x).
        gradient: With a function H, its gradient: a function of x, or a pair
            (gradient, hessian) of them.
        z1, z2, z3: The initial values.
        j, r: A matrix, or a function of `(z, e)`. The function may come in a tuple with its
            Jacobian by e, and then that by z. Those left out are found by differences. r may
            also map names to such losses, which the ledger then records one by one.
        ports: The inputs, by name. Each g is a matrix, a vector, or a function of z.
        check_structure: Whether to test j and r.
        bounds, rate_bounds: For "z1" or "z2", `(lower, upper)` as in `Model`. Each is None, a
            number or an array, which may hold infinities and may be changed in place.

    Raises:
        StructureError: If j is not skew or r can be negative.
    """

    @single_threaded
    def __init__(
        self,
        *,
        energy: Any,
        gradient: Any = None,
        z1: Any = (),
        z2: Any = (),
        z3: Any = (),
        j: Any = None,
        r: Any = None,
        ports: dict[str, Port] | None = None,
        check_structure: bool = True,
        bounds: dict[str, tuple[Any, Any]] | None = None,
        rate_bounds: dict[str, tuple[Any, Any]] | None = None,
    ):
        given: dict[Kind, Any] = {"z1": z1, "z2": z2, "z3": z3}
        self._fields = {kind: _vector(kind, values) for kind, values in given.items()}
        places = MatrixLayout(self._fields)
        if not places.stored:
            raise EBMError("The model has no field that stores energy. Give z1 or z2.")
        function, gradient_operator = _energy(energy, gradient, places)
        check = check_semidefinite if check_structure else None
        losses = {
            name: _operator(loss_label(name), loss, places, check)
            for name, loss in named_losses(r).items()
        }
        operators = Operators.of(
            gradient_operator,
            mass_coupling(places),
            _operator("j", j, places, check_skew if check_structure else None),
            losses,
            {name: _port(name, port, places) for name, port in checked_ports(ports).items()},
        )
        inputs = [port.u for port in (ports or {}).values() if isinstance(port.u, np.ndarray)]
        system = MatrixSystem(places, self._fields, function, operators, inputs)
        system.bounds = vector_bounds(bounds, rate_bounds, places.layout)
        require_compatible(system)
        super().__init__(system)
        self._system.checked_losses = list(operators.losses) if check_structure else []
        if check_structure and (operators.j.terms or operators.r.terms):
            # Python functions may read parameters that change unseen, so each run tests them
            # again. At the same state, only such a change can make them fail.
            check_now = functools.partial(
                checks.check_structure, system, system.read(), operators.j, losses
            )
            check_now()
            system.check = functools.partial(check_now, quick=True)

    @property
    def z1(self) -> Array:
        """The current z1. Assign to `z1[:]` to change it."""
        return self._fields["z1"]

    @property
    def z2(self) -> Array:
        """The current z2. Assign to `z2[:]` to change it."""
        return self._fields["z2"]

    @property
    def z3(self) -> Array:
        """The current z3."""
        return self._fields["z3"]


def _vector(name: str, values: Any) -> Array:
    array = np.atleast_1d(() if values is None else values)
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise EBMError(
            f"{name} must be a real vector of initial values, but has shape {array.shape} and "
            f"type {array.dtype}."
        )
    return array.astype(np.float64)


def checked_matrix(name: str, given: Any, shape: tuple[int, int], meaning: str) -> Matrix:
    matrix = given if sp.issparse(given) else np.atleast_2d(given)
    if matrix.dtype.kind not in "biuf":
        raise EBMError(f"{name} must be a real matrix, but has type {matrix.dtype}.")
    if matrix.shape != shape:
        raise EBMError(f"{name} has shape {matrix.shape}, but must have {shape}: {meaning}.")
    matrix = sp.csr_array(matrix, dtype=np.float64, copy=True)
    if not np.isfinite(matrix.data).all():
        raise EBMError(f"{name} holds NaN or infinite entries. Make them finite.")
    return matrix


def _functions(given: Any) -> list[Any]:
    """A function and the Jacobians that come with it; nothing for a matrix."""
    items = list(given) if isinstance(given, tuple | list) else [given]
    return items if all(map(callable, items)) else []


def _energy(energy: Any, gradient: Any, places: MatrixLayout) -> tuple[Any, Operator]:
    n, rows = places.stored, np.arange(places.stored)
    if not callable(energy):
        if gradient is not None:
            raise EBMError("`gradient` goes with an energy that is a function. Leave it out.")
        matrix = checked_matrix(
            "energy", energy, (n, n), "a row and a column for each of z1 and z2"
        )
        if _excess(matrix - matrix.T, matrix) > 1e-12:
            raise StructureError("The energy matrix Q is not symmetric. Pass (Q + Q.T) / 2.")
        own = cheapest(matrix)
        return lambda x: inner(x, own.dot(x)) / 2, Operator(places.placed(matrix, rows, rows))
    functions = _functions(gradient)
    if not functions:
        raise EBMError(
            "An energy that is a function needs `gradient`: a function of x = (z1, z2), or a "
            "pair (gradient, hessian)."
        )
    first, second, *_ = *functions, True
    term = FunctionTerm("gradient", places, rows, first, second, None, places.stored_state)
    return energy, Operator(terms=[term])


def _operator(
    name: str, given: Any, places: MatrixLayout, check: Callable[[Matrix, str], None] | None
) -> Operator:
    if given is None:
        return Operator()
    functions = _functions(given)
    if not functions:
        matrix = checked_matrix(
            name, given, (places.n,) * 2, "a row and a column for each of z1, z2, z3"
        )
        if check is not None:
            check(matrix, name)
        return Operator(by_effort=places.placed(matrix, places.efforts, places.efforts))
    function, *given_jacobians = functions
    by_effort, by_state = [*given_jacobians, *[True, places.differences][len(given_jacobians) :]][
        :2
    ]
    term = FunctionTerm(
        name, places, places.efforts, function, by_state, by_effort, places.arguments
    )
    return Operator(terms=[term])


def _port(name: str, port: Port, places: MatrixLayout) -> PortOperator:
    signal = Signal(MPI.COMM_SELF, name, port.u, 0.0)
    label, shape = f"g of port '{name}'", (places.n, signal.size)
    meaning = "a row for each of z1, z2, z3 and a column for each entry of u"

    def as_columns(g: Any) -> Any:
        return np.reshape(g, (-1, 1)) if np.ndim(g) == 1 else g

    if not callable(port.g):
        entries = checked_matrix(label, as_columns(port.g), shape, meaning).tocoo()
        positions = entries.col, places.efforts[entries.row]
        columns = sp.csr_array((entries.data, positions), (signal.size, places.layout.size))
        columns = cheapest(columns)
        operator = Operator(terms=[SignalTerm(signal, columns)])
        return PortOperator(operator, signal.shape, columns, port.jumps)

    def apply(z: Array, e: Array, u: Array) -> Any:
        g = as_columns(port.g(z))
        if np.shape(g) != shape:
            raise EBMError(f"{label} has shape {np.shape(g)}, but must have {shape}: {meaning}.")
        return g @ u

    def driven_by(u: Callable[[Array], Array]) -> Term:
        def arguments(points: Points) -> tuple[Array, ...]:
            return *places.arguments(points), u(points.times)

        return FunctionTerm(
            label, places, places.efforts, apply, places.differences, None, arguments
        )

    units = [driven_by(SteadySignal(unit)) for unit in np.eye(signal.size)]
    return PortOperator(Operator(terms=[driven_by(signal)]), signal.shape, units, port.jumps)


def _excess(difference: Matrix, matrix: Matrix) -> float:
    """The largest entry of `difference`, relative to its row and column of `matrix`."""
    entries = sp.coo_array(difference)
    sizes = np.sqrt((abs(matrix) + abs(matrix.T)).sum(axis=1))
    return float(np.max(abs(entries.data) / (sizes[entries.row] * sizes[entries.col]), initial=0))


def check_skew(j: Matrix, name: str = "j") -> None:
    if _excess(j + j.T, j) > 1e-12:
        raise StructureError(
            f"{name} is not skew: J + J.T has an entry of size {abs(j + j.T).max():.3e}. Pass "
            "(J - J.T) / 2 as j, and move the rest to r."
        )


def check_semidefinite(r: Matrix, name: str = "r") -> None:
    # Elimination along the diagonal gives as many negative pivots as negative eigenvalues.
    symmetric = (r + r.T) / 2
    sizes = np.asarray(abs(symmetric).sum(axis=1)).ravel()
    shifted = sp.csc_array(symmetric + sp.diags_array(np.where(sizes > 0, 1e-11 * sizes, 1.0)))
    factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    pivot = factors.U.diagonal().min()
    if pivot < 0:
        raise StructureError(
            f"{name} can be negative: R is indefinite, with a pivot of {pivot:.3e}. Check its "
            "signs: the equations hold j - r. A source of energy belongs in a Port."
        )
