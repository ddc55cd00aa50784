"""Empirical cubature: few entities, with positive weights, that give the sum over all."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.optimize

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms.compiler import CompiledForm
from ebm_dolfinx.forms.identity import Keys
from ebm_dolfinx.forms.sampling import Cubature, Kernel, Sampler
from ebm_dolfinx.system.protocol import Points


class Target(NamedTuple):
    """A form of rank 1 with the block of its rows, or a functional with none; and its inputs."""

    blocks: Sequence[int]
    form: CompiledForm
    inputs: object


def train(
    sampler: Sampler, targets: Sequence[Target], samples: Points, rtol: float
) -> tuple[Cubature, float]:
    """One rule for all targets at the sample points, and its relative error there. Collective."""
    comm = sampler.workspace.layout.comm
    integrals = [sampler.integrals(target.form) for target in targets]
    keys_of = {entities: entities.keys() for group in integrals for entities in group}
    keys = np.unique(np.concatenate(list(keys_of.values())))
    conditions = []
    for (blocks, _, inputs), group in zip(targets, integrals):
        kernels = [Kernel(e, np.ones(len(e)), blocks, sampler, MPI.COMM_SELF) for e in group]
        places = [np.searchsorted(keys, keys_of[entities]) for entities in group]
        conditions.append(_conditions(comm, kernels, places, len(keys), samples, inputs, rtol))
    shares = np.hstack(conditions)
    conditions.clear()
    return _select(comm, shares, keys, rtol)


def _conditions(
    comm: MPI.Comm,
    kernels: list[Kernel],
    places: list[Indices],
    count: int,
    samples: Points,
    inputs: object,
    rtol: float,
) -> Array:
    """Each entity's share (rows) of the sums to match (columns), which have unit norm together.

    The samples are first combined into their few principal components.
    """
    tensors = []
    for kernel in kernels:
        chunks = (Points(*(a[i : i + 8] for a in samples)) for i in range(0, len(samples.times), 8))
        values = np.concatenate([kernel(chunk, inputs).copy() for chunk in chunks])
        tensors.append(np.nan_to_num(values, copy=False, posinf=0.0, neginf=0.0))
    flat = [values.reshape(len(values), values[0].size) for values in tensors]
    gram = total(comm, np.sum([values @ values.T for values in flat], axis=0))
    squares, mixtures = comm.bcast(np.linalg.eigh(gram))
    mixtures = mixtures[:, squares > max(0.01 * rtol, 1e-7) ** 2 * squares[-1]]
    modes = kernels[0].bases[0].shape[2] if kernels[0].bases else 1
    shares = np.zeros((count, mixtures.shape[1] * modes))
    gross = np.zeros(shares.shape[1])
    for kernel, where, values in zip(kernels, places, tensors):
        # In chunks, since `shares` is the largest array of the whole training.
        for chunk in (slice(i, i + 512) for i in range(0, len(where), 512)):
            products = np.moveaxis(np.tensordot(mixtures.T, values[:, chunk], 1), 0, 1)
            if kernel.bases:
                products = products @ kernel.bases[0][chunk]
            products = products.reshape(len(products), shares.shape[1])
            shares[where[chunk]] += products
            gross += np.abs(products).sum(axis=0)
    sums = total(comm, np.array([shares.sum(axis=0), gross]))
    # Sums that cancel to nothing need not be matched to their last digit.
    shares /= max(np.linalg.norm(sums[0]), 1e-3 * np.linalg.norm(sums[1]), 1e-300)
    return shares


def _select(comm: MPI.Comm, shares: Array, keys: Keys, rtol: float) -> tuple[Cubature, float]:
    """Greedy non-negative least squares, with several entities added in each round."""
    sums = total(comm, shares.sum(axis=0))
    norms = np.sqrt(np.einsum("ij,ij->i", shares, shares))
    chosen, rows, weights = keys[:0], shares[:0], np.zeros(0)
    residual, errors = sums, [float(np.linalg.norm(sums))]
    while errors[-1] > rtol and (len(errors) < 6 or errors[-1] < 0.999 * errors[-6]):
        scores = np.where(
            np.isin(keys, chosen) | (norms == 0), 0.0, shares @ residual / (norms + 1e-300)
        )
        # The best are often neighbours, so the pool also takes a spread of the others.
        ranked = np.lexsort((keys, -scores))[: int((scores > 0).sum())]
        pool = np.union1d(ranked[:60], ranked[:: max(1, len(ranked) * comm.size // 400)])
        gathered = comm.allgather((keys[pool], shares[pool]))
        pool_keys, pool_rows = (np.concatenate(part) for part in zip(*gathered))
        if not len(pool_keys):
            break
        added = _most_useful(rows, pool_rows, residual, 1 + len(chosen) // 8)
        chosen, rows = np.append(chosen, pool_keys[added]), np.vstack([rows, pool_rows[added]])
        weights = comm.bcast(_weights(rows, sums) if comm.rank == 0 else None)
        chosen, rows, weights = chosen[weights > 0], rows[weights > 0], weights[weights > 0]
        residual = sums - weights @ rows
        errors.append(float(comm.bcast(np.linalg.norm(residual))))
    order = np.argsort(chosen)
    return Cubature(chosen[order], weights[order]), errors[-1]


def _most_useful(rows: Array, pool: Array, residual: Array, count: int) -> list[int]:
    """Those of the pool that lessen the residual most, once the others' weights have adjusted."""
    span = np.linalg.qr(rows.T)[0]
    least = 1e-20 * (pool**2).sum(axis=1)
    pool, added = pool - (pool @ span) @ span.T, []
    for _ in range(count):
        squares = (pool**2).sum(axis=1)
        gains = np.where(squares > least, pool @ residual / np.sqrt(squares + 1e-300), 0.0)
        best = int(gains.argmax())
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
