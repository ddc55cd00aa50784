"""Proper orthogonal decomposition, by a QR factorisation that grows with the snapshots."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ebm_dolfinx._errors import EBMError, warn
from ebm_dolfinx._parallel import total
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Array
from ebm_dolfinx.reduction.basis import Basis
from ebm_dolfinx.reduction.space import Space
from ebm_dolfinx.stepping.settings import require_count, require_positive

_EPSILON = float(np.finfo(np.float64).eps)


class Decomposition:
    """Vectors = Q R, with Q orthonormal in a space's product. Methods are collective.

    Gram-Schmidt is repeated until it changes nothing. Unlike the method of snapshots, this never
    squares the singular values.
    """

    def __init__(self, space: Space):
        self._space, self.rank = space, 0
        self._q = np.empty((8, space.size))
        self._columns: list[Array] = []
        self._rounding = 0.0

    def __len__(self) -> int:
        return len(self._columns)

    def add(self, vector: Array) -> None:
        space, q = self._space, self._q[: self.rank]
        scale, column = space.rounding(vector), np.zeros(self.rank)
        self._rounding = float(np.hypot(self._rounding, _EPSILON * scale))
        for _ in range(4):
            dual = space.dual(vector)
            products = total(space.comm, np.append(q @ dual, vector @ dual))
            overlap, square = products[:-1], products[-1]
            if square < -1e-10 * scale**2:
                raise EBMError("`product` is not positive definite. Give an inner product.")
            vector, column = vector - overlap @ q, column + overlap
            if square <= (2 * _EPSILON * scale) ** 2:
                break
            if overlap @ overlap <= 0.25 * square:
                norm = np.sqrt(square - overlap @ overlap)
                if self.rank == len(self._q):
                    self._q = np.concatenate([self._q, np.empty_like(self._q)])
                self._q[self.rank], column = vector / norm, np.append(column, norm)
                self.rank += 1
                break
        self._columns.append(column)

    def modes(self) -> tuple[Array, Array]:
        """The singular vectors, a row each, and the singular values that are not round-off."""
        left, values = self._svd()
        return left.T @ self._q[: self.rank], values

    def compress(self, modes: int | None, rtol: float) -> None:
        left, values = self._svd()
        keep = int((values > rtol * values.max(initial=0.0))[:modes].sum())
        self._q[:keep] = left[:, :keep].T @ self._q[: self.rank]
        self.rank, self._columns = keep, list(np.diag(values[:keep]))

    def _svd(self) -> tuple[Array, Array]:
        r = np.zeros((self.rank, len(self._columns)))
        for i, column in enumerate(self._columns):
            r[: len(column), i] = column
        left, values, right = self._space.comm.bcast(np.linalg.svd(r, full_matrices=False))
        resolved = values > max(5e-14 * values.max(initial=0.0), 20 * self._rounding)
        # A sign that does not depend on the number of ranks.
        signs = np.where(right @ np.cos(np.arange(r.shape[1])) < 0, -1.0, 1.0)
        return (left * signs)[:, resolved], values[resolved]


class StreamingPOD:
    """A `pod` that takes its snapshots one at a time, as from a callback. Collective.

    Its memory is bounded by the rank that it keeps, not by the number of snapshots: twice `modes`
    plus 10, or all singular values above `rtol / 100`.

    Args:
        modes, rtol, product: As for `pod`.
    """

    def __init__(self, *, modes: int | None = None, rtol: float | None = None, product: Any = "L2"):
        if modes is not None:
            require_count("modes", modes, 1)
        if rtol is not None:
            require_positive("rtol", rtol, zero=True)
        self._modes, self._rtol, self._product = modes, rtol or 0.0, product
        self._data: tuple[Space, Decomposition] | None = None
        self._compress_at = 16

    @single_threaded
    def add(self, snapshot: Any) -> None:
        """Take in `snapshot`, a Function or a vector. It is not kept."""
        decomposition = self._add(snapshot)
        if len(decomposition) >= self._compress_at:
            decomposition.compress(self._modes and 2 * self._modes + 10, self._rtol / 100)
            self._compress_at = max(16, decomposition.rank * 3 // 2)

    @single_threaded
    def basis(self) -> Basis:
        """The basis of the snapshots so far."""
        return self._basis(self._rtol)

    def _basis(self, rtol: float) -> Basis:
        if self._data is None or not self._data[1].rank:
            raise EBMError("There is no snapshot that is not zero. Give some that span the motion.")
        space, decomposition = self._data
        vectors, values = decomposition.modes()
        count = max(1, int((values > rtol * values[0])[: self._modes].sum()))
        if self._modes is not None and self._modes > len(values) and not self._rtol:
            warn(
                f"{self._modes} modes were asked for, but the snapshots have rank {len(values)}, "
                "so the basis has only that many. Ask for fewer, or add other snapshots."
            )
        return Basis(space, vectors[:count].copy(), values)

    def _add(self, snapshot: Any) -> Decomposition:
        if self._data is None:
            space = Space(snapshot, self._product)
            self._data = space, Decomposition(space)
        space, decomposition = self._data
        decomposition.add(space.owned(snapshot))
        return decomposition


@single_threaded
def pod(
    snapshots: Iterable[Any],
    *,
    modes: int | None = None,
    rtol: float | None = None,
    product: Any = "L2",
) -> Basis:
    """The basis that approximates the snapshots best. Collective.

    Args:
        snapshots: Functions, as from `Solution.snapshots`, or vectors. Join several runs with `+`,
            or give a list of their lists.
        modes: The most modes to keep.
        rtol: Keep the modes whose singular values exceed `rtol` times the largest. With neither
            limit, all that stand out from round-off are kept.
        product: "L2", "H1", "euclidean" or a bilinear form. For vectors, "L2" is Euclidean, and
            a matrix takes the place of the form.
    """
    stream = StreamingPOD(modes=modes, rtol=rtol, product=product)
    for snapshot in flattened(snapshots):
        stream._add(snapshot)
    return stream.basis()


def flattened(snapshots: Any) -> Iterator[Any]:
    if hasattr(snapshots, "ufl_shape") or not isinstance(snapshots, Iterable):
        raise EBMError("`snapshots` must be a sequence of Functions, such as sol.snapshots(u).")
    for item in snapshots:
        if isinstance(item, list | tuple) and not (item and np.isscalar(item[0])):
            yield from flattened(item)
        else:
            yield item
