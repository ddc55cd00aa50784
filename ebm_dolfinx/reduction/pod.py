"""Proper orthogonal decomposition, by a QR factorisation that grows with the snapshots."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ebm_dolfinx._errors import EBMError, warn
from ebm_dolfinx._parallel import total
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.reduction.basis import Basis
from ebm_dolfinx.reduction.space import Space
from ebm_dolfinx.stepping.settings import require_count, require_positive

_EPSILON = float(np.finfo(np.float64).eps)


class Decomposition:
    """Vectors = Q R, with Q orthonormal in a space's product. Methods are collective.

    Gram-Schmidt is repeated until it changes nothing. Unlike the method of snapshots, this never
    squares the singular values.

    Args:
        held: Owned vectors that are kept apart: the decomposition is of what they leave.
    """

    def __init__(self, space: Space, held: Iterable[Array] = ()):
        self._space, self.rank = space, 0
        self._q = np.empty((8, space.size))
        self._columns: list[Array] = []
        self._rounding = 0.0
        for vector in held:
            self.add(vector)
        self._held, self._columns, self._rounding = self.rank, [], 0.0
        self._compressed = np.zeros(self._held)
        #: Whether `compress` has dropped more than round-off.
        self.is_truncated = False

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
        return left.T @ self._q[self._held : self.rank], values

    def held(self) -> tuple[Array, Array]:
        """Orthonormal rows that span those vectors, and how much of the others lies along each."""
        squares = self._compressed + (self._triangle()[: self._held] ** 2).sum(axis=1)
        return self._q[: self._held], np.sqrt(squares)

    def compress(self, modes: int | None, rtol: float, reference: float | None = None) -> None:
        """Drop what is below `rtol` times `reference`, by default the largest singular value."""
        (left, values), held = self._svd(), self._held
        keep = int((values > rtol * (reference or values.max(initial=0.0)))[:modes].sum())
        self._compressed = self.held()[1] ** 2
        self.is_truncated |= keep < len(values)
        self._q[held : held + keep] = left[:, :keep].T @ self._q[held : self.rank]
        self.rank = held + keep
        self._columns = list(np.hstack([np.zeros((keep, held)), np.diag(values[:keep])]))

    def _triangle(self) -> Array:
        r = np.zeros((self.rank, len(self._columns)))
        for i, column in enumerate(self._columns):
            r[: len(column), i] = column
        return r

    def _svd(self) -> tuple[Array, Array]:
        r = self._triangle()[self._held :]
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
        modes, rtol, product, center, per_part: As for `pod`.
    """

    def __init__(
        self,
        *,
        modes: int | None = None,
        rtol: float | None = None,
        product: Any = "L2",
        center: bool = False,
        per_part: bool = False,
    ):
        if modes is not None:
            require_count("modes", modes, 1)
        if rtol is not None:
            require_positive("rtol", rtol, zero=True)
        self._modes, self._rtol, self._product = modes, rtol or 0.0, product
        self._center, self._per_part = center, per_part
        self._space: Space | None = None
        #: For each part, or for the whole, which unknowns it has and their decomposition.
        self._parts: list[tuple[Indices, Decomposition]] = []
        #: For each of those, what `rtol` refers to in place of the largest singular value.
        self._references: Array | None = None
        self._compress_at = 16

    @single_threaded
    def add(self, snapshot: Any) -> None:
        """Take in `snapshot`, a Function or a vector. It is not kept."""
        self._add(snapshot)
        if max(len(decomposition) for _, decomposition in self._parts) >= self._compress_at:
            most = self._modes and 2 * self._modes + 10
            for i, (_, decomposition) in enumerate(self._parts):
                decomposition.compress(most, self._rtol / 100, self._reference(i))
            self._compress_at = max(16, max(own.rank for _, own in self._parts) * 3 // 2)

    @single_threaded
    def basis(self) -> Basis:
        """The basis of the snapshots so far."""
        return self._basis(self._rtol)

    def _basis(self, rtol: float) -> Basis:
        if self._space is None or not any(own.rank for _, own in self._parts):
            raise EBMError("There is no snapshot that is not zero. Give some that span the motion.")
        kept, dropped, rank = [], list[Array](), 0
        for i, (_, decomposition) in enumerate(self._parts):
            vectors, values = decomposition.modes()
            least = rtol * (self._reference(i) or values.max(initial=0.0))
            count = max(int((values > least)[: self._modes].sum()), not self._center)
            kept += [decomposition.held(), (vectors[:count], values[:count])]
            dropped, rank = [*dropped, values[count:]], max(rank, len(values))
        if self._modes is not None and self._modes > rank and not self._rtol:
            warn(
                f"{self._modes} modes were asked for, but the snapshots have rank {rank}, "
                "so the basis has only that many. Ask for fewer, or add other snapshots."
            )
        rows, weights = zip(*kept)
        basis = Basis(self._space, np.vstack(rows), np.concatenate([*weights, *dropped]))
        if len(self._parts) > 1 and self._space.parts_of(basis._vectors, basis._duals) is None:
            raise EBMError(
                "`product` couples the parts of the mixed space, so they have no bases of their "
                "own. Give a product that does not, or leave `per_part` out."
            )
        return basis

    def _reference(self, part: int) -> float | None:
        return None if self._references is None else float(self._references[part])

    def _open(self, template: Any) -> Space:
        if self._space is None:
            self._space = space = Space(template, self._product)
            uniform = space.uniform_fields() if self._center else np.zeros((0, space.size))
            masks = space.parts if self._per_part else [np.ones(space.size, dtype=bool)]
            self._parts = [(mask, Decomposition(space, uniform * mask)) for mask in masks]
        return self._space

    def _add(self, snapshot: Any) -> None:
        vector = self._open(snapshot).owned(snapshot)
        for mask, decomposition in self._parts:
            decomposition.add(vector * mask)


@single_threaded
def pod(
    snapshots: Iterable[Any],
    *,
    modes: int | None = None,
    rtol: float | None = None,
    product: Any = "L2",
    center: bool = False,
    per_part: bool = False,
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
        center: Whether the basis gets a uniform mode for each component, and the others are those
            of the snapshots less their means in space. `modes` and `rtol` then apply to the
            others, so a uniform background, such as 293 K, does not change the basis.
        per_part: Whether each part of a mixed field gets modes of its own. `modes` and `rtol` then
            apply to each part, so their units do not matter.
    """
    stream = StreamingPOD(modes=modes, rtol=rtol, product=product, center=center, per_part=per_part)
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
