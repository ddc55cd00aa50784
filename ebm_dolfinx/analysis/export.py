"""A pencil in the forms that other packages take."""

from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Matrix
from ebm_dolfinx.analysis.pencil import Pencil, Resolvent
from ebm_dolfinx.analysis.spectrum import DENSE_LIMIT, factor_beside
from ebm_dolfinx.analysis.subspace import Subspace
from ebm_dolfinx.linear import parts

#: An eigenvalue this many times further from the shift than the nearest counts as infinite.
_INFINITE = 1e4
#: A state-space form must give the transfer function to this fraction.
_AGREES = 1e-6
#: A feedthrough below this fraction of its terms is their round-off.
_CANCELLED = 1e-11


class Matrices(NamedTuple):
    """E dw/dt = A w + B u and y = C w + D u."""

    A: Any
    B: Any
    C: Any
    D: Any
    E: Any


def owned_rows(pencil: Pencil) -> tuple[Matrices, int, int]:
    """This rank's rows with global columns; how many unknowns it owns, and how many ports.

    An output that reads a rate is one more unknown. Those, and the ports, lie on the last rank.
    """
    layout, comm = pencil.layout, pencil.layout.comm
    equations, unknowns = np.flatnonzero(pencil.has_row), np.flatnonzero(pencil.is_free)
    rows, columns = (parts.part_of(layout, kept) for kept in (equations, unknowns))
    size, ports, is_last = int(columns.bounds[-1]), len(pencil.labels), comm.rank == comm.size - 1

    def square(matrix: Matrix) -> Matrix:
        block = sp.csr_array(matrix)[rows.local][:, columns.local]
        return parts.owned_rows(comm, block, rows, columns)

    def on_last_rank(table: Any) -> Matrix:
        shares = comm.gather(sp.csr_array(table[:, unknowns]), comm.size - 1)
        return sp.csr_array(sp.hstack(shares) if shares else (0, size))

    reads_rate = pencil.sum(abs(pencil.rate_outputs).sum(axis=1)) > 0
    added, mine = int(reads_rate.sum()), slice(None if is_last else 0)
    c = on_last_rank(pencil.outputs * ~reads_rate[:, None])
    a, e = on_last_rank(-pencil.outputs[reads_rate]), on_last_rank(pencil.rate_outputs[reads_rate])
    new = sp.csr_array(np.vstack([np.zeros((rows.size, added)), np.eye(added)[mine]]))
    matrices = (
        sp.hstack([sp.vstack([square(pencil.a), a]), new]),
        np.vstack([pencil.inputs.T[equations], np.zeros((added, ports))[mine]]),
        sp.hstack([c, sp.csr_array(np.eye(ports)[mine, reads_rate])]),
        np.zeros((ports, ports))[mine],
        sp.hstack([sp.vstack([square(pencil.e), e]), sp.csr_array(new.shape)]),
    )
    return Matrices(*map(sp.csr_array, matrices)), columns.size + added * is_last, ports * is_last


def state_space(pencil: Pencil) -> tuple[Any, Any, Any, Any]:
    """Dense A, B, C and D with the finite eigenvalues alone. Collective."""
    count = pencil.layout.comm.allreduce(len(pencil.dynamic))
    if not 0 < count <= DENSE_LIMIT:
        raise EBMError(
            f"python-control needs dense matrices, with 1 to {DENSE_LIMIT:,} states, but the model "
            f"has {count:,}. Reduce it first, or use `to_pymor`."
        )
    with closing(Resolvent(pencil)) as resolvent:
        # From too small a shift, the fastest eigenvalues look infinite.
        for shift in pencil.rate * _INFINITE ** np.arange(3):
            shift = factor_beside(pencil, resolvent, 0.0, shift)
            found = _realised(pencil, resolvent, shift)
            if _agrees(pencil, resolvent, found, shift * (1 + 10j)):
                return found
    raise EBMError(
        "The transfer function grows without bound with the frequency, as when a port drives a "
        "constraint, and python-control has no state-space form for that. Use `to_pymor`."
    )


def transfer(pencil: Pencil, resolvent: Resolvent) -> Any:
    """Outputs (rows) for inputs (columns) at the frequency that was factorised."""
    columns = [pencil.output(resolvent.s, resolvent.solve(g)) for g in pencil.inputs]
    return np.transpose(columns)


def _realised(pencil: Pencil, resolvent: Resolvent, shift: float) -> tuple[Any, Any, Any, Any]:
    """With m = s - shift, the transfer function is G(shift) + m L (I + m T)^-1 X."""
    space = Subspace(pencil, resolvent)
    space.fill()
    starts = np.array([resolvent.solve(g)[pencil.dynamic] / space.sizes for g in pencil.inputs])
    x = pencil.sum(space.basis @ starts.T)
    units = space.basis * space.sizes
    left = pencil.sum(pencil.rate_outputs[:, pencil.dynamic] @ units.T)
    left -= pencil.output(shift, space.images.T)
    t, (scales, _) = scipy.linalg.matrix_balance(space.projected(), permute=False, separate=True)
    x, left = x / scales[:, None], left * scales
    least = abs(scipy.linalg.eigvals(t)).max() / _INFINITE
    t, q, n = scipy.linalg.schur(t, sort=lambda real, imaginary: np.hypot(real, imaginary) > least)
    x, left = q.T @ x, left @ q[:, :n]
    if 0 < n < len(t):
        x[:n] += scipy.linalg.solve_sylvester(t[:n, :n], -t[n:, n:], t[:n, n:]) @ x[n:]
    inverse = np.linalg.inv(t[:n, :n])
    b, at_shift = inverse @ x[:n], transfer(pencil, resolvent)
    d = at_shift + left @ b
    d *= abs(d) > _CANCELLED * (abs(at_shift) + abs(left) @ abs(b))
    return pencil.layout.comm.bcast((shift * np.eye(n) - inverse, b, -left @ inverse, d))


def _agrees(pencil: Pencil, resolvent: Resolvent, found: tuple[Any, ...], s: complex) -> bool:
    a, b, c, d = found
    resolvent.factor(complex(s))
    exact = transfer(pencil, resolvent)
    states = np.linalg.solve(s * np.eye(len(a)) - a, b)
    own = np.sqrt(abs(exact.diagonal()))
    limit = _AGREES * (abs(exact) + np.outer(own, own)) + _CANCELLED * abs(c) @ abs(states)
    return bool(pencil.layout.comm.bcast((abs(c @ states + d - exact) <= limit).all()))
