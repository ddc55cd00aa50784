"""Blocks that are multiples of a mass matrix M, or M times a sparse matrix."""

import itertools
import weakref
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._compiled.vectors import combined, inner
from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._types import EPSILON, Array, Indices, Matrix
from ebm_dolfinx.linear.conjugate_gradients import FIRST_GAIN, ConjugateGradients
from ebm_dolfinx.linear.direct.backend import Backend, Factors
from ebm_dolfinx.linear.direct.scaling import survey
from ebm_dolfinx.linear.direct.unknowns import Unknowns
from ebm_dolfinx.linear.frontal import kernels
from ebm_dolfinx.linear.frontal.factors import Work
from ebm_dolfinx.linear.parts import part_of
from ebm_dolfinx.slab.sparse import magnitudes, product
from ebm_dolfinx.system.layout import Layout

#: Two assemblies of one form differ by less than this share of a row.
_ROUND_OFF = 1e-13
#: A column with more entries costs more to divide by M than its unknown does to factorise.
_LONGEST_COLUMN = 100
#: So many columns show whether a quotient is sparse, before all are divided.
_SAMPLE = 16
#: Ordering and factorising a mass matrix take about as long as so many iterations of CG.
_PRICE = 600
#: The accuracy to which CG solves, unless it only refines a solution.
_CLOSE = 1e-15
#: A product with a mass matrix errs by less than this, relative to its diagonal.
_SOLVED = 32 * EPSILON


def multiple(comm: MPI.Comm, matrix: Matrix, probe: Any, image: Any) -> Any:
    """The c with matrix @ probe = c image on all ranks, or None. Collective."""
    own = matrix @ probe
    sizes = magnitudes(matrix, np.ones(len(probe)))
    with np.errstate(all="ignore"):
        # Each row counts alike, whatever its unit.
        a, b = (np.where(sizes > 0, vector / sizes, 0.0) for vector in (image, own))
        sums = np.array([(a.conj() * b).sum(), (a.conj() * a).sum()], complex)
        along, square = total(comm, sums.view(float)).view(complex)
        ratio = along / square if own.dtype == complex else along.real / square.real
        fits = abs(own - ratio * image) <= _ROUND_OFF * sizes
    return None if anywhere(comm, not (fits.all() and abs(ratio) > 0)) else ratio


def quotient(comm: MPI.Comm, mass: Matrix, block: Matrix) -> Matrix | None:
    """M^-1 times a block, if that may be as sparse as the block. Collective.

    It is so where a derivative maps one space into the other, as curl maps N1curl into RT.
    """
    columns = sp.csc_array(block)
    columns.eliminate_zeros()
    lengths = np.diff(columns.indptr)
    if anywhere(comm, lengths.max(initial=0) > _LONGEST_COLUMN):
        return None
    filled = np.flatnonzero(lengths)
    sample = columns[:, filled[:: len(filled) // _SAMPLE + 1]]
    misfit = abs(mass @ _divided(mass, sample) - sample).sum()
    if anywhere(comm, not misfit <= _ROUND_OFF * abs(sample).sum()):
        return None
    result = _divided(mass, columns)
    owner = np.repeat(np.arange(len(lengths)), lengths)
    sums = np.bincount(owner, abs(result.data), len(lengths))
    result.data[abs(result.data) <= _ROUND_OFF * sums[owner]] = 0.0
    result.eliminate_zeros()
    return result.tocsr()


def _divided(mass: Matrix, columns: Matrix) -> Matrix:
    result, mass = kernels.indexed(columns.copy()), kernels.indexed(mass)
    arrays = [array for m in (result, mass) for array in (m.indptr, m.indices, m.data)]
    place = np.full(mass.shape[0], -1, np.int32)
    dense = np.empty(_LONGEST_COLUMN * (_LONGEST_COLUMN + 1), mass.dtype)
    kernels.numeric(kernels.kind_of(mass)).call("divide", result.shape[1], *arrays, place, dense)
    return result


class Mass:
    """Solves with a real block. It serves its multiples, in any field, stage and step.

    All methods are collective.

    Attributes:
        users: How many eliminations hold it.
    """

    def __init__(self, layout: Layout, block: int):
        own = Layout(layout.comm, [layout.blocks[block]], layout.dimension)
        self.unknowns = Unknowns(own)
        self.factors = Factors(self.unknowns, apart=True)
        self.users = 0
        self._iteration: ConjugateGradients | None = None

    @property
    def work(self) -> Work | None:
        return None if self._iteration else self.factors.work

    def set_up(self, matrix: Matrix, active: Indices, by: Backend) -> bool:
        """If the factors are deferred, CG serves until it has cost as much as they would."""
        layout, trace = self.unknowns.layout, np.array([matrix.diagonal().sum()], complex)
        (trace,) = total(layout.comm, trace.view(float)).view(complex)
        turn = np.exp(-1j * np.angle(trace))
        values = (matrix.data * (turn if matrix.dtype == complex else turn.real)).real
        values = np.ascontiguousarray(values)
        real = sp.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
        real.eliminate_zeros()
        self._matrix, self._active, self._by = kernels.indexed(real), active, by
        self._is_whole = bool(active.all())
        self._image, diagonal = real @ self.unknowns.probe, layout.summed(real.diagonal())
        self._weights = np.divide(1.0, diagonal, out=np.zeros(layout.size), where=diagonal != 0)
        if self.ratio(matrix) is None:
            return False
        has_gaps = anywhere(layout.comm, (diagonal[active[: layout.size]] <= 0).any())
        if has_gaps or not by.defers_masses:
            return self._factor()
        whole = part_of(layout, np.arange(layout.size))
        self._iteration = ConjugateGradients(layout, real, (whole, whole), active[: layout.size])
        return True

    def ratio(self, matrix: Matrix) -> Any:
        """What multiple of this the matrix is, or None."""
        return multiple(self.unknowns.layout.comm, matrix, self.unknowns.probe, self._image)

    def solve(self, rhs: Any, is_rough: bool = False) -> Any:
        """For rows of owned vectors. It gives NaN if the matrix turns out to be singular."""
        if rhs.dtype == complex:
            parts = self.solve(np.concatenate([rhs.real, rhs.imag]))
            solution = np.empty(rhs.shape, complex)
            solution.real, solution.imag = parts[: len(rhs)], parts[len(rhs) :]
            return solution
        if (iteration := self._iteration) is not None:
            if iteration.iterations < _PRICE:
                found = [iteration.solve(row, FIRST_GAIN if is_rough else _CLOSE) for row in rhs]
                if all(is_solved for _, is_solved in found):
                    return np.array([solution for solution, _ in found])
            if not self._factor():
                return np.full(rhs.shape, np.nan)
            iteration.close()
            self._iteration = None
        return self.factors.solve(rhs)

    def solved_by(self, guess: Array, rhs: Array) -> Array | None:
        """The multiple of an owned guess that solves for one row to round-off, if there is one."""
        layout = self.unknowns.layout
        guess = guess[None] if self._is_whole else guess[None] * self._active[: layout.size]
        image = layout.summed(product(self._matrix, layout.with_ghosts(guess)))
        image *= self._weights
        wanted = rhs * self._weights
        along, square = total(layout.comm, np.array([inner(image, wanted), inner(image, image)]))
        if not 0 < square < np.inf:
            return None
        factor = along / square
        missed, size = layout.peaks(combined(np.array([-factor]), image, 1.0, wanted), guess)
        return factor * guess if (missed <= _SOLVED * abs(factor) * size).all() else None

    def release(self) -> None:
        """The last user frees the factors."""
        self.users -= 1
        if not self.users:
            self.factors.close()
            if self._iteration is not None:
                self._iteration.close()

    def _factor(self) -> bool:
        blocks = survey(self._matrix, self.unknowns)
        return self.factors.factor(self._matrix, self._active, blocks, self._by)


class Masses:
    """Those that some solver on a layout still uses. All methods are collective."""

    def __init__(self) -> None:
        self._used: weakref.WeakValueDictionary[Any, Mass] = weakref.WeakValueDictionary()
        self._serials = itertools.count()

    def find(
        self, unknowns: Unknowns, block: int, matrix: Matrix, by: Backend
    ) -> tuple[Mass | None, Any]:
        """The one of which `matrix` is a multiple, and what multiple."""
        kind, comm = (unknowns.space(block), by.frontal, by.prefix), unknowns.layout.comm
        used = {key[1]: mass for key, mass in self._used.items() if key[0] == kind and mass.users}
        # Ranks collect their garbage at different times.
        for serial in sorted(comm.allreduce(set(used), op=set.intersection)):
            if (ratio := used[serial].ratio(matrix)) is not None:
                return used[serial], ratio
        return None, None

    def add(
        self, unknowns: Unknowns, block: int, matrix: Matrix, active: Indices, by: Backend
    ) -> Mass | None:
        """None if the matrix is singular, or no multiple of a real one."""
        mass = Mass(unknowns.layout, block)
        if not mass.set_up(matrix, active, by):
            mass.factors.close()
            return None
        self._used[(unknowns.space(block), by.frontal, by.prefix), next(self._serials)] = mass
        return mass


_masses: weakref.WeakKeyDictionary[Layout, Masses] = weakref.WeakKeyDictionary()


def masses_of(layout: Layout) -> Masses:
    return _masses.setdefault(layout, Masses())
