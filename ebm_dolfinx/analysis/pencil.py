"""The linearised equations, and solves with them at a complex frequency.

The unknown w holds the change of the state for z1 and z2, and that of x otherwise. With the slab's
B and C, and D marking z1 and z2, the equations are E dw/dt = A w + G u, where E = B D and
A = -(C + B (I - D)). An output reads the effort, which for z1 is a rate.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._types import Array, Matrix
from ebm_dolfinx.analysis.frozen import PREFIXES, FrozenSlab, time_scale
from ebm_dolfinx.linear.assembly import Assembly
from ebm_dolfinx.linear.factorization import Factorization, direct_methods
from ebm_dolfinx.linear.preconditioner import pins_of
from ebm_dolfinx.slab.jacobian import Piece
from ebm_dolfinx.slab.terms import generic_point
from ebm_dolfinx.stepping import start
from ebm_dolfinx.stepping.copies import agreed
from ebm_dolfinx.system.bounds import require_none
from ebm_dolfinx.system.protocol import Points, System

#: Factors whose test solve errs by more than this get a step of iterative refinement.
_NEEDS_REFINEMENT = 1e-9
_AT_A_BOUND = (
    "`linearize` does not support active bounds, and '{}' is at a bound or has a rate bound of "
    "zero. Build the model without them, with Dirichlet data where the contact lasts."
)


class Pencil:
    """A copy of the derivatives at the present fields. All methods are collective.

    Attributes:
        e, a: This rank's share of E and A, as local matrices.
        inputs: For each input, an owned column of G.
        outputs, rate_outputs: For each output, the owned row that reads w, and dw/dt.
        has_row, is_free: Which owned equations and unknowns Dirichlet data leaves.
        dynamic: The positions of the free owned unknowns of z1 and z2.
        rate: The inverse of a time scale of the model.
    """

    def __init__(self, system: System):
        slab = FrozenSlab(system)
        self.system, self.layout, self.pins = system, system.layout, pins_of(slab)
        layout, self.state = system.layout, slab.present_state()
        self.has_row, self.is_free = np.ones((2, layout.size), dtype=bool)
        self.has_row[self.pins[0]] = self.is_free[self.pins[1]] = False
        if system.bounds is not None:
            lower, upper, least, most = system.bounds.at(slab.now)
            own = self.state[: layout.size]
            is_active = (own <= lower) | (own >= upper) | (least == 0) | (most == 0)
            require_none(layout, {_AT_A_BOUND: is_active & self.is_free})
        jacobian = slab.derivatives(self.state)
        self.rate = 1 / time_scale(jacobian)
        x = start.at_rest(system, self.state, 1)[0]
        if _reads_x(slab):
            _require_state_slopes(slab, self.state)
            x = agreed(system, lambda: _instant(slab, self.state, 1 / self.rate))
            jacobian = slab.derivatives(self.state, x)
        is_rate = layout.differential.astype(float)
        self.e = _tidy(jacobian.by_effort @ sp.diags_array(is_rate))
        self.a = _tidy(jacobian.by_effort @ sp.diags_array(is_rate - 1) - jacobian.by_state)
        self.dynamic = np.flatnonzero(self.is_free & layout.differential[: layout.size])
        at = Points(self.state[None], layout.with_ghosts(x)[None], np.array([slab.now]))
        self._take_ports(slab, at)

    def pieces(self, s: complex) -> list[Piece]:
        """Of s E - A."""
        first = np.zeros(1, np.intp), np.zeros(1, np.intp)
        return [
            Piece(entries.row, entries.col, first, factor * entries.data[None])
            for factor, entries in ((s, self.e.tocoo(False)), (-1.0, self.a.tocoo(False)))
        ]

    def product(self, matrix: Matrix, w: Any) -> Any:
        """E or A times an owned vector, real or complex."""
        if np.iscomplexobj(w):
            return self.product(matrix, w.real) + 1j * self.product(matrix, w.imag)
        local = self.layout.with_ghosts(np.ascontiguousarray(w))
        return self.has_row * self.layout.summed(matrix @ local)

    def output(self, s: complex, w: Any) -> Any:
        return self.sum(self.outputs @ w + s * (self.rate_outputs @ w))

    def sum(self, shares: Any) -> Any:
        """Over the ranks, of a real or complex array."""
        shares = np.ascontiguousarray(shares)
        return total(self.layout.comm, shares.view(float)).view(shares.dtype)

    def sizes(self) -> Array:
        """For each owned unknown, a size that follows its unit."""
        assembly = Assembly(self.layout, 1, self.pins, interleaved=False)
        assembly.equilibrate(self.pieces(self.rate), 0)
        return assembly.column_scale[: self.layout.size]

    def _take_ports(self, slab: FrozenSlab, at: Points) -> None:
        layout, size = self.layout, self.layout.local_size
        columns, changes, self.labels = [], [], []
        for name, port in slab.operators.ports.items():
            self.labels += [name + "".join(f"[{i}]" for i in k) for k in np.ndindex(port.shape)]
            if not isinstance(port.columns, list):
                columns += list(sp.csr_array(port.columns).toarray())
                changes += [np.zeros((2, size))] * port.columns.shape[0]
                continue
            for term in port.columns:
                # The output g(z) . x changes with g too.
                change = np.zeros((2, size))
                for by_state, i, j, values in term.slopes(at):
                    change[int(by_state)] += np.bincount(j, values[0] * at.effort[0, i], size)
                columns.append(term.values(at)[0])
                changes.append(change)
        g, by_x, by_state = (
            np.reshape([layout.summed(row) for row in rows], (len(columns), layout.size))
            for rows in (columns, [c[0] for c in changes], [c[1] for c in changes])
        )
        is_rate = layout.differential[: layout.size]
        self.inputs = g * self.has_row
        self.outputs = ((g + by_x) * ~is_rate + by_state) * self.is_free
        self.rate_outputs = (g + by_x) * is_rate * self.is_free


class Resolvent:
    """Solves with s E - A, by the factorisations of the stepping. All methods are collective."""

    def __init__(self, pencil: Pencil):
        self._pencil, self._by_kind = pencil, dict[bool, Factorization]()

    @property
    def accuracy(self) -> float:
        """The relative error of a test solve."""
        return self._factors.accuracy

    def factor(self, s: complex) -> None:
        """Raises `SlabFailure` if the matrix is singular."""
        layout, self.is_complex = self._pencil.layout, bool(s.imag)
        self.s = s if self.is_complex else s.real
        if self.is_complex not in self._by_kind:
            self.close()
            copies, prefix = 1 + self.is_complex, PREFIXES[1]
            methods = direct_methods(layout, copies, prefix, exact=True)
            self._by_kind[self.is_complex] = Factorization(
                layout, copies, self._pencil.pins, methods, prefix, is_complex=self.is_complex
            )
        self._factors = self._by_kind[self.is_complex]
        # No step is near NaN, so nothing that suited another s is kept.
        self._factors.factor(self._pencil.pieces(self.s), np.nan)

    def solve(self, rhs: Any) -> Any:
        """For an owned vector that is zero in the rows of Dirichlet data."""
        pencil, w = self._pencil, self._solve(rhs)
        if self.accuracy > _NEEDS_REFINEMENT:
            image = self.s * pencil.product(pencil.e, w) - pencil.product(pencil.a, w)
            w = w + self._solve(rhs - image)
        return w

    def response(self, values: Any) -> Any:
        """(s E - A)^-1 E w, where w has these values in the dynamic unknowns."""
        pencil = self._pencil
        w = np.zeros(pencil.layout.size, values.dtype)
        w[pencil.dynamic] = values
        return self.solve(pencil.product(pencil.e, w))

    def close(self) -> None:
        while self._by_kind:
            self._by_kind.popitem()[1].close()

    def _solve(self, rhs: Any) -> Any:
        if self.is_complex:
            real, imaginary = self._factors.solve(np.array([rhs.real, rhs.imag]))
            return real + 1j * imaginary
        if np.iscomplexobj(rhs):
            return self._solve(rhs.real) + 1j * self._solve(rhs.imag)
        return self._factors.solve(np.array([rhs]))[0]


def _tidy(matrix: Matrix) -> Matrix:
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    return matrix


def _reads_x(slab: FrozenSlab) -> bool:
    """Whether the derivatives may depend on the rates, the efforts or z3."""
    terms = [term for _, operator in slab.operators.flows() for term in operator.terms]
    varies = any(isinstance(port.columns, list) for port in slab.operators.ports.values())
    return varies or any(term.degree > 0 for term in terms)


def _instant(slab: FrozenSlab, state: Array, dt: float) -> Array:
    """The x that belongs to the state, as at the start of a run: a multiplier may be stale."""
    solvers = start.Solvers(slab, {}, PREFIXES, False)
    x = start.examine(slab.system, state, slab.now, dt, True, solvers).x
    if x is None:
        raise EBMError(
            "The equations could not be solved for the rates and z3 at the present fields, and "
            f"the linearisation depends on those. Call `equilibrium` first. "
            f"{slab.system.singular_advice}"
        )
    return np.ascontiguousarray(x)


def _require_state_slopes(slab: FrozenSlab, state: Array) -> None:
    """A large `MatrixModel` leaves them out, which only slows a run but would falsify this."""
    point = generic_point(slab.layout, state, slab.now)
    other = point._replace(state=state[None])
    for _, operator in slab.operators.flows():
        for term in operator.terms:
            if term.degree == np.inf and not any(slope.by_state for slope in term.slopes(point)):
                differs = not np.array_equal(term.values(point), term.values(other), True)
                if anywhere(slab.layout.comm, differs):
                    raise EBMError(
                        "`linearize` does not support a j, r or g that depends on the state in a "
                        "MatrixModel too large for differences. Write the model in UFL."
                    )
