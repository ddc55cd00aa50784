"""Approximate inverses of one field's matrix: a smoother, a multigrid cycle, or a sum of cycles."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ebm_dolfinx._parallel import anywhere, largest, total
from ebm_dolfinx._types import Array, Matrix
from ebm_dolfinx.linear import multigrid, options, parts
from ebm_dolfinx.system.layout import Auxiliary, Space

#: A linear map of owned vectors. Collective.
Map = Callable[[Array], Array]

#: A smoother that leaves less than this share of a smooth and of a rough error needs no levels.
_SMOOTHED = 0.2
#: The error of an eliminated field's solve enters all others, so it must leave less than this.
_CLOSELY = 0.02
#: The degrees of the polynomials that are tried for that. Any other field gets only the first.
_DEGREES = 6, 12, 24
#: A row whose skew part exceeds this share of its diagonal has transport.
_TRANSPORT = 0.1
#: A smoother may diverge on that, in a few modes at first. So the third cycle must still gain this.
_TRIALS, _LEAST_GAIN = 3, 0.5
#: Components whose coupling is below this share of the matrix are solved as if they had none.
_WEAK_COUPLING = 0.1
#: Raises the diagonal off a null space such as a pressure's constant. Much less would cost the
#: multiplier of that null space its digits; much more would show beside the lowest true mode.
_SHIFT = 1e-8
#: The same for a projected matrix, whose rows may cancel to round-off of the terms in them.
_PROJECTED_SHIFT = 1e-12
#: Entries of a transfer below this share of their row are zeros with round-off.
_ROUND_OFF = 1e-12

#: Unlike Gauss-Seidel's method, it is the same however the mesh is cut into ranks.
_POLYNOMIAL = {
    "ksp_type": "chebyshev",
    "ksp_chebyshev_esteig": "0.9,0,0,1.1",
    "ksp_norm_type": "none",
    "ksp_convergence_test": "skip",
    "pc_type": "jacobi",
}
_SMOOTHER = {"ksp_type": "preonly", "pc_type": "sor", "pc_sor_its": 2}
_GAMG = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "pc_gamg_coarse_eq_limit": 200,
}
_HYPRE = {"ksp_type": "preonly", "pc_type": "hypre"}
#: hypre's defaults are for 2D. In 3D these cut the operator complexity of P2 from 4.2 to 1.3.
_HYPRE_3D = _HYPRE | {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": "4",
    "pc_hypre_boomeramg_strong_threshold": "0.5",
}


class Cycles:
    """Makes maps from each rank's rows of a matrix, and owns their PETSc objects. Collective."""

    def __init__(self, comm: MPI.Comm, may_be_singular: bool, dimension: int):
        self._hypre = _HYPRE_3D if dimension == 3 else _HYPRE
        self._comm, self._objects = comm, ExitStack()
        self._shift = _SHIFT if may_be_singular else 0.0

    def close(self) -> None:
        self._objects.close()

    def product(self, rows: Matrix, owned_columns: int) -> Map:
        mat = self.matrix(rows, owned_columns)
        return self._map(mat.mult, *mat.createVecs())

    def matrix(self, rows: Matrix, owned_columns: int, width: int = 1) -> PETSc.Mat:
        return self._own(parts.petsc_matrix(self._comm, rows, owned_columns, width))

    def inverse(
        self,
        rows: Matrix,
        part: parts.Part,
        space: Space | None,
        is_free: Array,
        prefix: str,
        closely: bool,
    ) -> tuple[Map, bool]:
        """The map, and whether the matrix is like a mass matrix. Empty rows stay out of it.

        Args:
            closely: Whether it is worth more work to solve with a mass matrix well.
        """
        diagonal = rows.diagonal(part.first)
        sign = np.where(diagonal < 0, -1.0, 1.0)
        if (diagonal < 0).any():
            rows = parts.scaled(rows, sign, None)
        shift = 0.0 if space is not None and space.has_curl else self._shift
        added = shift * abs(diagonal) + (diagonal == 0) * self._mean(abs(diagonal))
        width, motions = 1, None
        if space is not None and space.is_nodal and self._keeps_coupling(rows, space.width):
            width, motions = space.width, space.rigid_motions
        rows = parts.with_diagonal(rows, added, part.first)
        if width > 1 and rows.nnz:
            # GAMG takes the blocks of the nodes to be whole.
            rows = parts.with_whole_nodes(rows, width)
        mat = self.matrix(rows, part.size, width)
        del rows
        sign *= is_free
        transfers, smooth = [], is_free * 1.0
        if space is not None and space.has_curl:
            transfers = [t for aux in space.auxiliary for t in self._transfers(aux, is_free)]
            gradient = self._map(transfers[0].mult, *transfers[0].createVecs())
            smooth = gradient(self._rough(space.auxiliary[0].owned_columns))
        product = self._map(mat.mult, *mat.createVecs())
        probes = smooth, is_free * self._rough(part.size)

        def leaves(smoother: Map) -> float:
            errors = ((smoother(product(probe)) - probe, probe) for probe in probes)
            shares = [self._mean(abs(e)) / (self._mean(abs(p)) or 1.0) for e, p in errors]
            return float(np.max(shares))

        cycle, left = self._polynomial(mat, prefix + "smoother_", leaves, closely)
        if not left <= _SMOOTHED:
            # This one also suits a flow, and a matrix that is not like a mass matrix.
            cycle = self._solver(mat, prefix + "smoother_", _SMOOTHER)
            left = leaves(cycle)
        is_mass = left <= _SMOOTHED
        if transfers and not is_mass:
            cycle = self._auxiliary_cycle(mat, transfers, cycle, product, prefix)
        elif not is_mass or _is_tuned(prefix):
            cycle = self._multigrid(mat, motions, prefix)
            if self._is_spoilt_by_transport(mat, cycle, probes[1]):
                cycle = self._multigrid(self._upwinded(mat, part.first), motions, prefix)
        return (lambda rhs: is_free * cycle(sign * rhs)), is_mass

    def nodal_inverse(
        self, rows: Matrix, part: parts.Part, width: int, is_free: Array, prefix: str
    ) -> Map:
        """For fields on the same nodes, with `width` unknowns at each."""
        added = self._shift * rows.diagonal(part.first) + (is_free == 0)
        mat = self.matrix(parts.with_diagonal(rows, added, part.first), part.size, width)
        blocked = self._own(mat.convert("baij", PETSc.Mat()))
        settings = multigrid.nodal_cycle(self._comm.size)
        cycle = self._solver(blocked, prefix, settings, lambda pc: multigrid.build_levels(pc, mat))
        return lambda rhs: is_free * cycle(rhs)

    def _polynomial(
        self, mat: PETSc.Mat, prefix: str, leaves: Callable[[Map], float], closely: bool
    ) -> tuple[Map, float]:
        """Chebyshev's iteration and the share of an error that it leaves, unless the user chose."""
        if _is_tuned(prefix):
            return np.copy, np.inf
        ksp = self._ksp(mat, prefix, _POLYNOMIAL)
        smoother = self._map(ksp.solve, *mat.createVecs())
        for degree in _DEGREES if closely else _DEGREES[:1]:
            ksp.setTolerances(max_it=degree)
            if (left := leaves(smoother)) <= _CLOSELY:
                break
        return smoother, left

    def _keeps_coupling(self, rows: Matrix, width: int) -> bool:
        """Whether components are coupled as in elasticity. Weak coupling is dropped in place."""
        if width == 1:
            return False
        own = np.repeat((np.arange(rows.shape[0]) % width).astype(np.int8), np.diff(rows.indptr))
        couples, sizes = rows.indices % width != own, abs(rows.data)
        across, whole = total(self._comm, np.array([sizes.sum(where=couples), sizes.sum()]))
        if across > _WEAK_COUPLING * whole:
            return True
        rows.data[couples] = 0.0
        rows.eliminate_zeros()
        return False

    def _multigrid(self, mat: PETSc.Mat, motions: Array | None, prefix: str) -> Map:
        if motions is not None:
            vectors = [self._own(mat.createVecRight()) for _ in motions]
            for i, vector in enumerate(vectors):
                vector.array_w[:] = motions[i]
                for earlier in vectors[:i]:
                    vector.axpy(-vector.dot(earlier), earlier)
                vector.normalize()
            near_null = PETSc.NullSpace().create(vectors=vectors, comm=self._comm)
            mat.setNearNullSpace(self._own(near_null))
        # Options that only GAMG understands ask for it.
        wants_gamg = options.any_set(prefix, "pc_gamg_", "pc_mg_", "mg_")
        wants_gamg &= not options.any_set(prefix, "pc_hypre_")
        takes_hypre = PETSc.Sys.hasExternalPackage("hypre") and motions is None and not wants_gamg
        return self._solver(mat, prefix, self._hypre if takes_hypre else _GAMG)

    def _is_spoilt_by_transport(self, mat: PETSc.Mat, cycle: Map, error: Array) -> bool:
        product = self._map(mat.mult, *mat.createVecs())
        transposed = self._map(mat.multTranspose, *mat.createVecs())
        skew, diagonal = (product(error) - transposed(error)) / 2, self._own(mat.getDiagonal())
        if not anywhere(self._comm, (abs(skew) > _TRANSPORT * diagonal.array_r).any()):
            return False
        for _ in range(_TRIALS):
            last, error = error, error - cycle(product(error))
        before, after = largest(self._comm, np.abs([last, error]).max(axis=1, initial=0.0))
        return not after < _LEAST_GAIN * before

    def _upwinded(self, mat: PETSc.Mat, first: int) -> PETSc.Mat:
        """With the least diffusion that keeps the skew part from turning a coupling positive."""
        transposed = mat.transpose(PETSc.Mat())
        rows, columns = parts.rows_of(mat), parts.rows_of(transposed)
        transposed.destroy()
        added = (abs(rows - columns) + (rows + columns).minimum(0)).maximum(0) / 2
        rows = parts.with_diagonal(rows - added, added.sum(axis=1), first)
        width = mat.getBlockSize()
        if width > 1 and rows.nnz:
            rows = parts.with_whole_nodes(rows, width)
        return self.matrix(rows, rows.shape[0], width)

    def _transfers(self, auxiliary: Auxiliary, is_free: Array) -> list[PETSc.Mat]:
        """One for each component."""
        rows = parts.scaled(auxiliary.rows, is_free * 1.0, None)
        sizes = np.repeat(abs(rows).sum(axis=1), np.diff(rows.indptr))
        rows.data[abs(rows.data) < _ROUND_OFF * sizes] = 0.0
        rows.eliminate_zeros()
        _, owned, width = auxiliary
        return [self.matrix(parts.component(rows, i, width), owned // width) for i in range(width)]

    def _auxiliary_cycle(
        self, mat: PETSc.Mat, transfers: list[PETSc.Mat], smoother: Map, product: Map, prefix: str
    ) -> Map:
        """Hiptmair and Xu's: a field of H(curl) is a gradient, a nodal vector and a rough rest."""
        gradients = self._projected_cycle(mat, transfers[0], prefix + "gradients_")
        vectors = [self._projected_cycle(mat, t, prefix + "vectors_") for t in transfers[1:]]

        def cycle(rhs: Array) -> Array:
            x = smoother(rhs)
            for correction in gradients, *vectors, gradients, smoother:
                x += correction(rhs - product(x))
            return x

        return cycle

    def _projected_cycle(self, mat: PETSc.Mat, transfer: PETSc.Mat, prefix: str) -> Map:
        projected = mat.ptap(transfer)
        rows, (first, last) = parts.rows_of(projected), projected.getOwnershipRange()
        projected.destroy()
        squares = parts.rows_of(transfer).power(2)
        sizes = parts.petsc_matrix(self._comm, squares, last - first)
        terms, diagonal = sizes.createVecRight(), mat.getDiagonal()
        sizes.multTranspose(diagonal, terms)
        added = _PROJECTED_SHIFT * terms.array_r + (terms.array_r == 0)
        for item in (sizes, terms, diagonal):
            item.destroy()
        rows = parts.with_diagonal(rows, added, first)
        cycle = self._multigrid(self.matrix(rows, last - first), None, prefix)
        up = self._map(transfer.mult, *transfer.createVecs())
        down = self._map(transfer.multTranspose, *transfer.createVecs()[::-1])
        return lambda rhs: up(cycle(down(rhs)))

    def _solver(self, mat: PETSc.Mat, *arguments: Any) -> Map:
        return self._map(self._ksp(mat, *arguments).solve, *mat.createVecs())

    def _ksp(
        self,
        mat: PETSc.Mat,
        prefix: str,
        settings: Mapping[str, Any],
        prepare: Callable[[PETSc.PC], None] | None = None,
    ) -> PETSc.KSP:
        ksp = self._own(PETSc.KSP().create(self._comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(mat)
        with options.defaults(prefix, settings):
            ksp.setFromOptions()
            if prepare is not None and ksp.pc.getType() == "mg":
                prepare(ksp.pc)
            ksp.setUp()
            ksp.pc.setUpOnBlocks()
        return ksp

    def _map(self, apply: Callable[..., None], source: PETSc.Vec, target: PETSc.Vec) -> Map:
        self._own(source), self._own(target)

        def mapped(values: Array) -> Array:
            source.array_w[:] = values
            apply(source, target)
            return np.array(target.array_r)

        return mapped

    def _own(self, item: Any) -> Any:
        self._objects.callback(item.destroy)
        return item

    def _mean(self, values: Array) -> float:
        amount, count = total(self._comm, np.array([values.sum(), len(values)], float))
        return float(amount / max(count, 1.0))

    def _rough(self, size: int) -> Array:
        return np.random.default_rng(self._comm.rank).uniform(-1, 1, size)


def _is_tuned(prefix: str) -> bool:
    """Whether the user has given options for this field's solver."""
    return options.any_set(prefix, "pc_", "mg_", "ksp_")
