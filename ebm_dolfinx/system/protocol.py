"""The one seam of the package: what time stepping needs to know of a model.

A system has one unknown x for each entry of its layout: the rate of a z1 or z2 field, the value
of a z3 field, or the effort of a z2 field. With the state z it satisfies

    gradient(z) = coupling x + j(z, x) - r(z, x) + ports(z, t).

`coupling` is skew. It holds the mass matrices that say "effort = dH/dz2" in the rows of z2 and
"dz2/dt = ..." in the rows of its effort. Row i thus pairs with unknown i, and the product of the
equation with x is the energy balance.

Vectors and matrices are *local*: they span a rank's owned and ghost unknowns and hold only its
own cells' contributions, which the caller sums over the ranks.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._types import Array, Field, Indices, Matrix
from ebm_dolfinx.system.bounds import Bounds
from ebm_dolfinx.system.layout import Layout

#: The ledger's name for energy that the user adds or removes between steps.
CHANGES = "changes"
#: The ledger's name for energy that the scheme itself takes.
DAMPING = "damping"
#: The ledger's name for the work of H's explicit change in time.
TIME = "time"
#: Up to this many entries, a dense product takes less time than SciPy needs to begin a sparse one.
_DENSE_ENTRIES = 1000


class Points(NamedTuple):
    """Arguments of a term at several times, one row each.

    Only the z1 and z2 entries of `state` have meaning: z3 is read from `effort`.
    """

    state: Array
    effort: Array
    times: Array


class Slope(NamedTuple):
    """A sparse derivative, with a row of `values` for each point and a pattern that is fixed."""

    by_state: bool
    rows: Indices
    columns: Indices
    values: Array


def cheapest(matrix: Matrix) -> Matrix:
    """A sparse matrix in the form in which it multiplies fastest."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= _DENSE_ENTRIES else matrix


def matrix_of(slopes: Sequence[Slope], size: int, point: int = 0) -> Matrix | None:
    """The sum of the slopes at one point, or None if there are none."""
    if not slopes:
        return None
    rows = np.concatenate([slope.rows for slope in slopes])
    columns = np.concatenate([slope.columns for slope in slopes])
    values = np.concatenate([slope.values[point] for slope in slopes])
    return sp.csr_array((values, (rows, columns)), shape=(size, size))


class Term(Protocol):
    """A part of an operator that must be evaluated at each point in time."""

    #: Polynomial degree in the unknowns: 0 if it depends on time alone, `inf` if there is none.
    degree: float

    def values(self, points: Points) -> Array:
        """One local vector for each point. Collective."""

    def slopes(self, points: Points) -> list[Slope]:
        """Its derivatives at each point. Collective."""


@dataclass(frozen=True, eq=False)
class Operator:
    """by_state z + by_effort x + load + the sum of the terms."""

    by_state: Matrix | None = None
    by_effort: Matrix | None = None
    load: Array | None = None
    terms: Sequence[Term] = ()

    def values(self, points: Points) -> Array:
        """One local vector for each point. Collective."""
        values = np.zeros_like(points.state)
        for matrix, argument in (self.by_state, points.state), (self.by_effort, points.effort):
            if matrix is not None:
                values += (matrix @ argument.T).T
        if self.load is not None:
            values += self.load
        for term in self.terms:
            values += term.values(points)
        return values


def sum_of(operators: Sequence[Operator]) -> Operator:
    """The sum, with the same terms. That of one operator is that very object."""
    if len(operators) == 1:
        return operators[0]

    def add(name: str) -> Any:
        parts = [part for op in operators if (part := getattr(op, name)) is not None]
        return sum(parts[1:], parts[0]) if parts else None

    terms = [term for operator in operators for term in operator.terms]
    return Operator(add("by_state"), add("by_effort"), add("load"), terms)


@dataclass(frozen=True, eq=False)
class PortOperator:
    """g(z) u, and the columns of g that give the output.

    Attributes:
        columns: g for a unit input in each component: the rows of a matrix, or terms if g varies.
        jumps: Times at which the input is not smooth.
        doubt: A warning for whoever joins the port, if g looks like a mistake.
    """

    operator: Operator
    shape: tuple[int, ...]
    columns: Matrix | list[Term]
    jumps: Sequence[float] = ()
    doubt: str = ""

    def mapped(
        self, operator: Callable[[Operator], Operator], columns: Callable[[Matrix], Matrix]
    ) -> "PortOperator":
        """The port in other coordinates, given how operators and constant columns change."""
        if isinstance(self.columns, list):
            new_columns = [operator(Operator(terms=[term])).terms[0] for term in self.columns]
        else:
            new_columns = columns(self.columns)
        return PortOperator(
            operator(self.operator), self.shape, new_columns, self.jumps, self.doubt
        )


@dataclass(frozen=True, eq=False)
class Constraints:
    """Prescribed values of owned unknowns.

    Attributes:
        fixed: The unknowns. For z1 and z2 the data is the state, not its rate.
        dropped: The row that each one replaces. Its residual is the reaction.
        ports: For each, an index into `names`.
        values: Maps times to one row of data each. Collective.
        derive: Maps times and such rows to rows in which the efforts that follow from the state
            have been computed anew. Collective. None if there are none.
        jumps: Times at which the data is not smooth.
        steady: Whether the data cannot depend on time. The user may still change it.
    """

    fixed: Indices
    dropped: Indices
    ports: Indices
    names: Sequence[str]
    values: Callable[[Array], Array]
    derive: Callable[[Array, Array], Array] | None = None
    jumps: Sequence[float] = ()
    steady: bool = False


@dataclass(frozen=True, eq=False)
class Operators:
    """The equation's operators for the present values of the model's parameters.

    Attributes:
        losses: The named parts of r. They hold the same terms as r, and a single one is r itself.
    """

    gradient: Operator
    coupling: Operator
    j: Operator
    r: Operator
    ports: dict[str, PortOperator] = field(default_factory=dict)
    losses: dict[str, Operator] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        gradient: Operator,
        coupling: Operator,
        j: Operator,
        losses: dict[str, Operator],
        ports: dict[str, PortOperator],
    ) -> "Operators":
        """With the sum of the losses as r."""
        return cls(gradient, coupling, j, sum_of(list(losses.values())), ports, losses)

    def mapped(
        self, operator: Callable[[Operator], Operator], columns: Callable[[Matrix], Matrix]
    ) -> "Operators":
        """All of them in other coordinates, given how operators and constant columns change."""
        gradient, coupling, j = map(operator, (self.gradient, self.coupling, self.j))
        losses = {name: operator(loss) for name, loss in self.losses.items()}
        ports = {name: port.mapped(operator, columns) for name, port in self.ports.items()}
        return Operators.of(gradient, coupling, j, losses, ports)

    def flows(self) -> Iterator[tuple[float, Operator]]:
        """The right-hand side's operators, each with the sign it has in the residual."""
        yield -1.0, self.coupling
        yield -1.0, self.j
        yield 1.0, self.r
        for port in self.ports.values():
            yield -1.0, port.operator


class Invariant(NamedTuple):
    """Maps a local state to this rank's share of a functional, and of its gradient."""

    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]


class Stored(NamedTuple):
    """Part of a state: a Function's array with its space, or an array that all ranks share."""

    name: str
    space: Any
    values: Array


class System(ABC):
    """A semi-discrete energy-based system. Every method is collective."""

    layout: Layout
    constraints: Constraints | None = None
    #: Those of z1 and z2 and of their rates, whose reactions add to the gradient. None without any.
    bounds: Bounds | None = None
    #: Whether writing the fields costs so much that it waits while nobody can look at them.
    writes_lazily: bool = False
    #: Whether `expand` is not linear.
    is_curved: bool = False
    #: Whether the start is a projection anyway, and may be moved onto the constraints unasked.
    projects_start: bool = False
    #: Whether H depends on t.
    energy_reads_time: bool = False
    #: The losses that were tested, so that a negative one is a surprise.
    checked_losses: Collection[str] = ()
    singular_advice: str = (
        "If a field is fixed only up to a constant, as a pressure is between closed walls, state "
        "that with Model(nullspace={p: 1.0}). Otherwise look for a missing boundary condition or "
        "term, or for spaces that are not inf-sup stable."
    )

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the model. Each may hold a whole copy of the layout."""
        return self.layout.comm

    def begin_run(self) -> None:  # noqa: B027
        """Take up changes that are too costly to look for at every step.

        Only this call may replace `constraints`.
        """

    def look_for_edits(self) -> None:  # noqa: B027
        """The user's code has run. Take up what `operators` finds too costly to look for."""

    def unreduced(self) -> "System":
        """The system that this one approximates: itself, unless some part is reduced."""
        return self

    def expand(self, vector: Array) -> Array:
        """The local vector of `unreduced` for a local one. Several rows, too, unless curved."""
        return vector

    @abstractmethod
    def operators(self) -> Operators:
        """The same object as last time, unless the user has changed a parameter since."""

    @abstractmethod
    def energy(self, state: Array, t: float = 0.0) -> float:
        """This rank's share of H."""

    def energy_rate(self, state: Array, t: float) -> float:
        """This rank's share of the derivative of H by t alone."""
        return 0.0

    def invariants(self) -> dict[str, Invariant]:
        """What each step must conserve besides the energy."""
        return {}

    def component_sums(self) -> Array:
        """For a system with invariants, local rows that integrate each component of z1 and z2."""
        return np.zeros((0, self.layout.local_size))

    @abstractmethod
    def read(self) -> Array:
        """The owned values of the user's fields, with zeros for the efforts."""

    @abstractmethod
    def write(self, state: Array) -> None:
        """Put a local vector into the user's fields."""

    @abstractmethod
    def extract(self, field: Field, vector: Array, effort: bool = False) -> Any:
        """A new Function or array with a field's entries, or its effort's, of a local vector."""

    @abstractmethod
    def fields(self) -> dict[str, Field]:
        """The user's fields, under names that are unique."""

    def export(self, state: Array) -> list[Stored]:
        """A local vector in parts that can be stored for any number of ranks."""
        blocks = enumerate(self.layout.blocks)
        return [Stored(block.name, None, state[self.layout.indices(i)]) for i, block in blocks]

    def restore(self, parts: Sequence[Array]) -> Array:
        """The owned vector with these values of the parts of `export`."""
        return np.concatenate([part[: b.size] for part, b in zip(parts, self.layout.blocks)])

    def fingerprint(self) -> bytes:
        """Changes when the user edits a field on this rank."""
        return self.read().tobytes()

    def clocks(self) -> list[Any]:
        """The user's Constants for time."""
        return []

    def parameters(self) -> list[Any]:
        """The user's other Constants, Functions and arrays that the equations or the data read."""
        return []

    def compiler_settings(self) -> tuple[Any, Any, list[Any]]:
        """The JIT options, form compiler options and entity maps for forms of the user's fields."""
        return None, None, []

    def arrays(self) -> list[Array]:
        """The memory of the user's fields."""
        return []
