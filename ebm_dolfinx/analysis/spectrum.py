"""The eigenvalues nearest to a point, by a shift and inversion."""

from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import largest
from ebm_dolfinx._types import EPSILON, TINY
from ebm_dolfinx.analysis.pencil import Pencil, Resolvent
from ebm_dolfinx.analysis.subspace import Subspace, slepc
from ebm_dolfinx.slab.failure import SlabFailure

#: Up to this many unknowns of z1 and z2 a dense matrix is the faster way, and the possible one.
_SMALL, DENSE_LIMIT = 150, 3000
#: One shift resolves eigenvalues whose distances differ by this factor. The round-off of a rigid
#: motion grows with its square, and that of two hidden constraints with its cube.
_SPREAD = 300.0
#: A shift that must move goes this fraction of the way to the farthest wanted eigenvalue.
_ASIDE = 0.03
#: The first move off an eigenvalue, as a fraction of the model's rate.
_NUDGE = 1e-8
#: A shift moves this often. An eigenvalue that recedes from each is infinite.
_MOST_MOVES = 4
#: The residual of an eigenvector of T, relative to its eigenvalue; and that of a first look.
_TOLERANCE, _GLANCE = 1e-11, 1e-3
#: Distances that differ by less than this fraction are equal.
_TIE = 1e-8


class _Ritz(NamedTuple):
    """Eigenvalues, nearest first; their distances from the shift; their vectors in the basis."""

    values: Any
    distances: Any
    vectors: Any


def nearest(pencil: Pencil, n: int, near: complex) -> tuple[Any, Any]:
    """The eigenvalues, and an owned row for each. Collective."""
    count = pencil.layout.comm.allreduce(len(pencil.dynamic))
    if n > count:
        raise _too_many(n, f"at most {count}")
    is_dense = count <= max(_SMALL, 4 * n) or slepc() is None
    if is_dense and count > DENSE_LIMIT:
        raise EBMError(
            f"Eigenvalues of a model with {count:,} unknowns in z1 and z2 need SLEPc. Install "
            "slepc4py for this PETSc, as by `conda install -c conda-forge slepc4py`."
            if slepc() is None
            else f"{n} of {count:,} eigenvalues are too many at once. Ask for a quarter at most."
        )
    offset, resolved = 0.0, 0
    with closing(Resolvent(pencil)) as resolvent:
        for _ in range(_MOST_MOVES):
            offset = factor_beside(pencil, resolvent, near, offset)
            space = Subspace(pencil, resolvent)
            if is_dense:
                space.fill()
            else:
                _grow(pencil, space, n, near, resolvent.s)
            values, distances, vectors = _ritz(pencil, space, near, resolvent.s)
            is_resolved = distances[:n] < _SPREAD * distances.min(initial=np.inf)
            if is_resolved.sum() == n:
                modes = vectors[:, :n].T @ space.images
                return values[:n], np.array([_normalised(pencil, space, w) for w in modes])
            resolved = max(resolved, int(is_resolved.sum()))
            reach = distances[:n][np.isfinite(distances[:n])].max(initial=0.0)
            offset = max(_ASIDE * reach, offset / _ASIDE)
            # Much further out, the round-off of E would pass for an eigenvalue.
            offset = min(offset, max(pencil.rate, abs(near)) / (_SPREAD**2 * EPSILON))
    raise _too_many(n, f"only {resolved}")


def factor_beside(pencil: Pencil, resolvent: Resolvent, s: complex, offset: float) -> float:
    """Factorise at s + offset, or further right if that is an eigenvalue. Gives the offset."""
    scale = max(abs(s), pencil.rate)
    while True:
        try:
            resolvent.factor(complex(s + offset))
            return offset
        except SlabFailure as failure:
            if offset > scale:
                raise EBMError(
                    f"At every frequency {failure.reason}. {pencil.system.singular_advice}"
                ) from None
            offset = max(offset / _ASIDE, _NUDGE * scale)


def _too_many(n: int, count: str) -> EBMError:
    return EBMError(
        f"{n} eigenvalues were asked for, but the model has {count} finite ones. Ask for fewer."
    )


def _grow(pencil: Pencil, space: Subspace, n: int, near: complex, shift: complex) -> None:
    """Until no eigenvalue outside is nearer: one Krylov space holds a multiple one only once."""
    space.extend(space.search(n, _TOLERANCE)[1])
    while True:
        known = len(space.basis)
        values, distances, _ = _ritz(pencil, space, near, shift)
        if not known or distances[:n].max() >= _SPREAD * distances.min():
            return
        # A cluster at `near` itself is blurred by round-off, and any of its members will do.
        if known >= n and abs(values[n - 1] - near) < _GLANCE * abs(shift - near):
            return
        radius = abs(values[n - 1] - near) + abs(shift - near) if known >= n else np.inf
        if known >= n and space.search(1, _GLANCE)[0] * radius < 1 - 10 * _GLANCE:
            return
        modulus, rows = space.search(max(n - known, 1), _TOLERANCE)
        if not modulus or modulus * radius < 1 + _TIE:
            return
        space.extend(rows)
        if len(space.basis) == known:
            return


def _ritz(pencil: Pencil, space: Subspace, near: complex, shift: complex) -> _Ritz:
    comm, matrix = pencil.layout.comm, space.projected()
    inverses, vectors = comm.bcast(scipy.linalg.eig(matrix) if comm.rank == 0 else None)
    is_finite = abs(inverses) > TINY
    values = np.where(is_finite, shift - 1 / np.where(is_finite, inverses, 1), np.inf)
    # Of a conjugate pair, the one with the positive frequency comes first.
    order = np.lexsort((-values.imag, abs(values - near)))
    return _Ritz(values[order].astype(complex), abs(values - shift)[order], vectors[:, order])


def _normalised(pencil: Pencil, space: Subspace, w: Any) -> Any:
    """The entry that is largest for its unit becomes real and positive."""
    comm, own = pencil.layout.comm, w[pencil.dynamic]
    weighed = abs(own) / space.sizes
    peak = weighed.max(initial=0.0)
    root = comm.allreduce(comm.rank if peak == largest(comm, np.array([peak]))[0] else 0, max)
    return w.astype(complex) / comm.bcast(own[weighed.argmax()] if comm.rank == root else 0, root)
