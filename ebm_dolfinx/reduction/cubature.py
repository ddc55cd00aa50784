"""Empirical cubature: few entities, with positive weights, that give the sum over all."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.optimize

from ebm_dolfinx._parallel import largest, total, total_of
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms.compiler import CompiledForm
from ebm_dolfinx.forms.entities import Entities
from ebm_dolfinx.forms.identity import Keys, mix
from ebm_dolfinx.forms.sampling import Cubature, Kernel, Modes, Sampler
from ebm_dolfinx.reduction.variation import MOST_CHANGES
from ebm_dolfinx.system.conditions import Conditions
from ebm_dolfinx.system.protocol import Points

#: A rule is chosen among about this many entities, so that memory does not grow with the mesh.
_CANDIDATES = 3000
#: If a rule fails and has taken this share of them, it is chosen again among twice as many.
_CROWDED = 0.15
#: Kernels run on this many entities and points at a time.
_ENTITIES, _POINTS = 2048, 16
#: A term that hardly changes is matched to this share of its size, near the fit's round-off.
_CLOSEST = 1e-9
#: Gains that differ by less than this share are equal.
_TIE = 1e-6
#: An entity with this fraction of the largest share may hold only the round-off of terms that
#: cancel, as a skew term does in a cell with one free node. Its weight would magnify that.
_IDLE = 1e-10

#: Points, with the parameters that go with them.
Groups = Sequence[tuple[Conditions, Points]]


class Target(NamedTuple):
    """A form of rank 1 with the block of its rows, or a functional with none; and its inputs."""

    blocks: Sequence[int]
    form: CompiledForm
    inputs: Any


def train(
    sampler: Sampler, targets: Sequence[Target], samples: Groups, rtol: float
) -> tuple[Cubature, float]:
    """One rule for all targets at the sample points, and its relative error there. Collective.

    The sums to match are those over all entities. The candidates are drawn at random, half of them
    evenly and half where the terms are large.
    """
    comm = sampler.workspace.layout.comm
    every = [sampler.keys(e) for target in targets for e in sampler.integrals(target.form)]
    keys = np.unique(np.concatenate(every))
    fits = [_Fit(*part, samples, keys) for target in targets for part in _by_part(sampler, target)]
    count = total_of(comm, float(len(keys)))
    density = (1 / max(count, 1) + sum(fit.sizes for fit in fits) / len(fits)) / 2
    wanted = _CANDIDATES
    while True:
        chances = np.minimum(wanted * density + (count <= wanted), 1.0)
        chosen = np.flatnonzero(mix(keys) / 2.0**64 <= chances)
        shares, sums = zip(*(fit.conditions(chosen, chances[chosen], rtol) for fit in fits))
        rule, error = _select(comm, np.hstack(shares), np.concatenate(sums), keys[chosen], rtol)
        if error <= rtol or count <= wanted or len(rule.keys) < _CROWDED * wanted:
            return rule, error
        wanted *= 2


def _by_part(sampler: Sampler, target: Target) -> Iterator[tuple[Sampler, Target]]:
    """The target for each part of a mixed field, with test modes of one size in nodal values.

    So neither the units of the fields nor that of length weigh one sum above another.
    """
    if not target.blocks:
        yield sampler, target
        return
    layout, block = sampler.workspace.layout, target.blocks[0]
    groups = layout.with_ghosts(layout.group.astype(float))[layout.indices(block)]
    for group in np.flatnonzero(layout.block_of_group == block):
        vectors = sampler.modes[block].vectors * (groups == group)
        norms = np.sqrt(total(layout.comm, (vectors[:, : layout.blocks[block].size] ** 2).sum(1)))
        if len(used := np.flatnonzero(norms)):
            extended = copy.copy(sampler)
            extended.modes = [*sampler.modes, Modes(used, vectors[used] / norms[used, None])]
            yield extended, target._replace(blocks=[-1])


class _Fit:
    """One target's sums over all entities, and each entity's share of the size of their terms."""

    def __init__(self, sampler: Sampler, target: Target, samples: Groups, keys: Keys):
        self._sampler, self._target, self._samples, self._keys = sampler, target, samples, keys
        self._comm = comm = sampler.workspace.layout.comm
        modes = len(sampler.modes[target.blocks[0]].coordinates) if target.blocks else 1
        sums, squares = np.zeros((sum(len(p.times) for _, p in samples), modes)), 0.0 * keys
        for _, rows, places, tests, values in self._tensors(keys):
            sums[rows] += values.reshape(len(values), -1) @ tests.reshape(-1, modes)
            squares[places] += np.einsum("qed,qed->e", values, values)
        self._sums, sizes = total(comm, sums), np.sqrt(squares)
        firsts = np.cumsum([0, *(len(points.times) for _, points in samples)])
        change = np.linalg.norm(self._sums - self._sums[np.repeat(firsts[:-1], np.diff(firsts))])
        #: The sums' variation in a run over their size. The rest is background.
        self._varying = MOST_CHANGES * change / (np.linalg.norm(self._sums) or 1.0)
        self.sizes = sizes / (total_of(comm, sizes.sum()) or 1.0)

    def conditions(self, chosen: Indices, chances: Array, rtol: float) -> tuple[Array, Array]:
        """Each chosen entity's share (rows) of the sums to match (columns), and those sums.

        The samples are first combined into their mean and its few principal deviations.
        """
        comm, (count, modes) = self._comm, self._sums.shape
        chunks: dict[Any, tuple[Indices, Array, Array]] = {}
        for chunk, rows, places, tests, values in self._tensors(self._keys[chosen]):
            if chunk not in chunks:
                chunks[chunk] = places, tests, np.empty((count, *values.shape[1:]))
            chunks[chunk][2][rows] = values
        gram, size = np.zeros((count, count)), np.zeros(1)
        for places, _, values in chunks.values():
            flat = (values / np.sqrt(chances[places])[:, None]).reshape(count, -1)
            size += np.vdot(flat, flat)
            flat -= flat.mean(axis=0)
            gram += flat @ flat.T
        squares, mixtures = comm.bcast(np.linalg.eigh(total(comm, gram)))
        varying = min(max(self._varying, _CLOSEST / rtol), 1.0)
        least = max((0.01 * rtol * varying) ** 2 * total(comm, size)[0], 1e-14 * squares[-1])
        mixtures = mixtures[:, squares > least]
        mixtures = np.column_stack([np.full(count, count**-0.5), mixtures - mixtures.mean(axis=0)])
        sums = (mixtures.T @ self._sums).ravel()
        shares, gross = np.zeros((len(chosen), len(sums))), np.zeros(len(sums))
        for places, tests, values in chunks.values():
            products = np.moveaxis(np.tensordot(mixtures.T, values, 1), 0, 1) @ tests
            products = products.reshape(len(places), mixtures.shape[1] * modes)
            shares[places] += products
            gross += (1 / chances[places]) @ np.abs(products)
        # Sums that cancel to nothing need not be matched to their last digit.
        scale = max(np.linalg.norm(sums), 1e-3 * np.linalg.norm(total(comm, gross)), 1e-300)
        scale *= varying
        shares /= scale
        return shares, sums / scale

    def _tensors(self, keys: Keys) -> Iterator[tuple[Any, slice, Indices, Array, Array]]:
        """In chunks: a label, the points, the places in `keys`, the modes and the tensors."""
        sampler, (blocks, _, inputs), first = self._sampler, self._target, 0
        chunks = list(self._chunks(keys))
        for conditions, points in self._samples:
            with conditions.restored():
                sampler.workspace.update_doubles()
                # An input is collective, and the ranks have different numbers of chunks.
                table = inputs and inputs[1](points.times)
                for chunk, (entities, places) in enumerate(chunks):
                    kernel = Kernel(entities, np.ones(len(places)), blocks, sampler, MPI.COMM_SELF)
                    tests = kernel.bases[0] if blocks else np.ones((len(places), 1, 1))
                    is_tested = tests.any(axis=2)
                    for i in range(0, len(points.times), _POINTS):
                        own = slice(i, i + _POINTS)
                        given = inputs and (inputs[0], lambda _, rows=table[own]: rows)
                        values = kernel(Points(*(a[own] for a in points)), given)
                        if not np.isfinite(values).all():
                            np.nan_to_num(values, copy=False, posinf=0.0, neginf=0.0)
                        values *= is_tested
                        yield (
                            chunk,
                            slice(first + i, first + i + len(values)),
                            places,
                            tests,
                            values,
                        )
            first += len(points.times)

    def _chunks(self, keys: Keys) -> Iterator[tuple[Entities, Indices]]:
        for entities in self._sampler.integrals(self._target.form):
            own = self._sampler.keys(entities)
            inside = np.flatnonzero(np.isin(own, keys))
            for chunk in (inside[i : i + _ENTITIES] for i in range(0, len(inside), _ENTITIES)):
                yield entities.subset(chunk), np.searchsorted(keys, own[chunk])


def _select(
    comm: MPI.Comm, shares: Array, sums: Array, keys: Keys, rtol: float
) -> tuple[Cubature, float]:
    """Greedy non-negative least squares, with several entities added in each round."""
    norms = np.sqrt(np.einsum("ij,ij->i", shares, shares))
    is_idle = norms <= _IDLE * largest(comm, np.array([norms.max(initial=0.0)]))[0]
    chosen, rows, weights = keys[:0], shares[:0], np.zeros(0)
    residual, errors = sums, [float(np.linalg.norm(sums))]
    while errors[-1] > rtol and (len(errors) < 6 or errors[-1] < 0.999 * errors[-6]):
        # The residual's round-off along the chosen rows would drown the scores of those near them.
        span = np.linalg.qr(rows.T)[0]
        residual = residual - span @ (residual @ span)
        scores = np.where(
            np.isin(keys, chosen) | is_idle, 0.0, shares @ residual / (norms + 1e-300)
        )
        # The best are often neighbours, so the pool also takes a spread of the others.
        ranked = np.lexsort((keys, -scores))[: int((scores > 0).sum())]
        pool = np.union1d(ranked[:60], ranked[:: max(1, len(ranked) * comm.size // 400)])
        gathered = comm.allgather((keys[pool], shares[pool]))
        pool_keys, pool_rows = (np.concatenate(part) for part in zip(*gathered))
        if not len(pool_keys):
            break
        added = _most_useful(span, pool_rows, residual, 1 + len(chosen) // 8)
        chosen, rows = np.append(chosen, pool_keys[added]), np.vstack([rows, pool_rows[added]])
        weights = comm.bcast(_weights(rows, sums) if comm.rank == 0 else None)
        chosen, rows, weights = chosen[weights > 0], rows[weights > 0], weights[weights > 0]
        residual = sums - weights @ rows
        errors.append(float(comm.bcast(np.linalg.norm(residual))))
    order = np.argsort(chosen)
    return Cubature(chosen[order], weights[order]), errors[-1]


def _most_useful(span: Array, pool: Array, residual: Array, count: int) -> list[int]:
    """Those of the pool that lessen the residual most, once the others' weights have adjusted."""
    least = 1e-20 * (pool**2).sum(axis=1)
    pool, added = pool - (pool @ span) @ span.T, []
    for _ in range(count):
        squares = (pool**2).sum(axis=1)
        gains = np.where(squares > least, pool @ residual / np.sqrt(squares + 1e-300), 0.0)
        # With one direction left all gain alike. Lest round-off choose, the longest is taken.
        best = int(np.argmax(squares * (gains >= (1 - _TIE) * gains.max())))
        if gains[best] <= 0:
            break
        direction = pool[best] / np.sqrt(squares[best])
        residual = residual - gains[best] * direction
        pool -= np.outer(pool @ direction, direction)
        added.append(best)
    return added


def _weights(rows: Array, sums: Array) -> Array:
    if not len(rows):
        return np.zeros(0)
    norms = np.linalg.norm(rows, axis=1)
    triangle = np.linalg.qr(np.column_stack([rows.T / norms, sums]), mode="r")
    weights = scipy.optimize.nnls(triangle[:, :-1], triangle[:, -1], maxiter=50 * len(rows))[0]
    return np.asarray(weights / norms)
