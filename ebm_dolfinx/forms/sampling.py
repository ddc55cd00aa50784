"""Forms evaluated on a few weighted entities, in the coordinates of a few dense modes.

All points in time go through a kernel in one call, and nothing here grows with the mesh. It
serves hyper-reduced models, and models on a single cell, whose modes are the unit vectors.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms import identity
from ebm_dolfinx.forms.assembler import fill_constants
from ebm_dolfinx.forms.compiler import CompiledForm, Compiler
from ebm_dolfinx.forms.entities import Entities, integrals
from ebm_dolfinx.forms.form_operator import FormTerm
from ebm_dolfinx.forms.fused import FusedKernel, SparseMap, projection
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.system.protocol import Points, Slope

#: Up to this many products for each point, a plain loop in C costs less than the calls of BLAS.
_FEW_PRODUCTS = 1000


class Modes(NamedTuple):
    """The coordinates that make up one block, and the Function array of each."""

    coordinates: Indices
    vectors: Array


class Cubature(NamedTuple):
    """Positive weights for the entities with these keys, which are sorted."""

    keys: identity.Keys
    weights: Array


class _Buffers(NamedTuple):
    """A kernel's arrays for some number of points, and the C structure that points to them."""

    tensors: Array
    coefficients: Array
    constants: Array
    packed: Any


class Kernel:
    """One integral's kernel on some entities, with its inputs as linear maps of the coordinates.

    Attributes:
        bases: For each argument of the form, the modes on each entity: (entity, dof, mode).
    """

    def __init__(
        self,
        entities: Entities,
        weights: Array,
        blocks: Sequence[int],
        sampler: "Sampler",
        comm: MPI.Comm,
    ):
        """Every rank of `comm` gets all entities, and then needs no communication."""

        def gathered(rows: Any) -> Any:
            return np.ascontiguousarray(
                np.concatenate(comm.allgather(rows)) if comm.size > 1 else rows
            )

        piece, workspace = entities.piece, sampler.workspace
        self.weights, self._address = gathered(weights), entities.address
        self._geometry = [gathered(rows) for rows in entities.geometry()]
        self.bases = [
            gathered(entities.restrict(argument.ufl_function_space(), sampler.modes[block].vectors))
            for argument, block in zip(piece.form.arguments(), blocks)
        ]
        self._tensor_size = math.prod(basis.shape[1] for basis in self.bases)
        # Each coefficient is a fixed array, or a map from some coordinates of the state or of x.
        self._inputs: list[tuple[slice, bool, Any, Array]] = []
        fixed, first = [], 0
        for function in piece.coefficients:
            slot = workspace.slots.get(function)
            vectors = function.x.array[None] if slot is None else sampler.modes[slot.block].vectors
            values = gathered(entities.restrict(function.function_space, vectors))
            fixed.append(values[:, :, 0] if slot is None else np.zeros(values.shape[:2]))
            if slot is not None:
                coordinates = compact(sampler.modes[slot.block].coordinates)
                columns = slice(first, first + values.shape[1])
                matrix = np.ascontiguousarray(values.reshape(-1, len(vectors)).T)
                self._inputs.append((columns, slot.by_state, coordinates, matrix))
            first += values.shape[1]
        self._fixed = np.hstack([np.zeros((len(self.weights), 0)), *fixed])
        self._constants = piece.form.constants()
        self._clock, self._loop = workspace.clock, sampler.loops
        self._buffers: dict[int, _Buffers] = {}

    def __call__(self, points: Points, inputs: Any = None) -> Array:
        """The element tensors, as (point, entity, entry). The next call overwrites them."""
        count = len(points.times)
        tensors, coefficients, _, packed = self.prepared(points.times, inputs)
        for columns, by_state, coordinates, matrix in self._inputs:
            values = (points.state if by_state else points.effort)[:, coordinates] @ matrix
            coefficients[:, :, columns] = values.reshape(
                count, len(self.weights), columns.stop - columns.start
            )
        self._loop.lib.tabulate(packed)
        return tensors

    def prepared(self, times: Array, inputs: Any) -> _Buffers:
        """The buffers for these times, with the Constants filled in."""
        buffers = self._buffers.get(len(times)) or self._allocate(len(times))
        if self._constants:
            fill_constants(buffers.constants, self._constants, self._clock, times, inputs)
        return buffers

    def is_sparse(self) -> bool:
        """Whether its maps are small, or do little more than select, as on a single cell."""
        per_entity = np.ones(len(self.weights))
        for basis in self.bases:
            per_entity *= np.count_nonzero(basis, axis=(1, 2))
        products = per_entity.sum() + sum(np.count_nonzero(entry[-1]) for entry in self._inputs)
        entries = self._fixed.size + len(self.weights) * self._tensor_size
        return bool(products <= entries + _FEW_PRODUCTS)

    def fused(self, packed: Any, to_result: SparseMap) -> FusedKernel:
        places = np.arange(self._fixed.size).reshape(self._fixed.shape)
        maps: dict[bool, list[SparseMap]] = {True: [], False: []}
        for columns, by_state, coordinates, matrix in self._inputs:
            maps[by_state].append(
                SparseMap.of(matrix, np.r_[coordinates], places[:, columns].ravel())
            )
        of_state, of_effort = SparseMap.joined(maps[True]), SparseMap.joined(maps[False])
        return FusedKernel(self._loop, packed, self._fixed, of_state, of_effort, to_result)

    def _allocate(self, count: int) -> _Buffers:
        ffi, entities = self._loop.ffi, len(self.weights)
        tensors = np.zeros((count, entities, self._tensor_size))
        coefficients = np.tile(self._fixed, (count, 1, 1))
        constants = np.zeros((count, sum(constant.value.size for constant in self._constants)))
        coordinates, facets, permutations = self._geometry
        arrays = tensors, coefficients, constants, coordinates
        members = [self._address, count, entities]
        members += [ffi.from_buffer("double[]", array) for array in arrays]
        members += [array.shape[-1] for array in arrays]
        members += [ffi.from_buffer("int[]", facets), ffi.from_buffer("uint8_t[]", permutations)]
        packed = ffi.new("packed *", members)
        self._buffers[count] = _Buffers(tensors, coefficients, constants, packed)
        return self._buffers[count]


class Sum:
    """The weighted sum of a kernel's tensors in the modes of its arguments.

    Args:
        places: The columns of a result that take its entries.
    """

    def __init__(self, kernel: Kernel, places: Indices):
        self._kernel, self._places = kernel, compact(places)
        self._fused: dict[int, FusedKernel] = {}
        self._map: SparseMap | None = None
        if kernel.is_sparse():
            entries = projection(kernel.weights, kernel.bases)
            self._map = entries._replace(targets=places[entries.targets])
        else:
            tests = kernel.bases[0] if kernel.bases else np.ones((len(kernel.weights), 1, 1))
            self._tests = (tests * kernel.weights[:, None, None]).reshape(-1, tests.shape[2])

    def added_to(self, result: Array, points: Points, inputs: Any) -> Array:
        """The sum, for which it may use up `result`."""
        kernel, count = self._kernel, len(result)
        if self._map is not None:
            packed = kernel.prepared(points.times, inputs).packed
            if count not in self._fused:
                self._fused[count] = kernel.fused(packed, self._map)
            return self._fused[count].added_to(result, points.state, points.effort)
        if len(kernel.bases) < 2:
            result[:, self._places] += kernel(points, inputs).reshape(count, -1) @ self._tests
        else:
            trials = kernel.bases[1]
            tensors = kernel(points, inputs).reshape(count, len(trials), -1, trials.shape[1])
            matrices = self._tests.T @ (tensors @ trials).reshape(count, -1, trials.shape[2])
            result[:, self._places] += matrices.reshape(count, -1)
        return result


def compact(indices: Indices) -> Any:
    """A slice if it selects the same, since that makes no copy."""
    is_range = len(indices) and (np.diff(indices) == 1).all()
    return slice(int(indices[0]), int(indices[-1]) + 1) if is_range else indices


class Sampler:
    """Turns the forms of one workspace into kernels.

    Args:
        modes: For each block of the workspace's layout.
        size: The number of coordinates.
    """

    def __init__(self, workspace: Workspace, compiler: Compiler, modes: Sequence[Modes], size: int):
        self.workspace, self.modes, self.size = workspace, modes, size
        self.loops = compiler.loops
        self._entity_maps = compiler.entity_maps
        self._integrals: dict[CompiledForm, list[Entities]] = {}
        self._keys: dict[Entities, identity.Keys] = {}

    def integrals(self, form: CompiledForm) -> list[Entities]:
        if form not in self._integrals:
            self._integrals[form] = list(integrals(form.pieces, self._entity_maps))
        return self._integrals[form]

    def keys(self, entities: Entities) -> identity.Keys:
        """Those of the first call, so that a rule follows a mesh that moves. Collective."""
        if entities not in self._keys:
            self._keys[entities] = entities.keys()
        return self._keys[entities]

    def kernels(
        self, form: CompiledForm, blocks: Sequence[int], rule: Cubature | None
    ) -> list[Kernel]:
        """With a rule, on its entities; without, on all. Collective."""
        kernels = []
        for entities in self.integrals(form):
            weights = np.ones(len(entities))
            if rule is not None:
                keys = self.keys(entities)
                chosen = np.flatnonzero(np.isin(keys, rule.keys))
                entities = entities.subset(chosen)
                weights = rule.weights[np.searchsorted(rule.keys, keys[chosen])]
            kernels.append(Kernel(entities, weights, blocks, self, self.workspace.layout.comm))
        return [kernel for kernel in kernels if len(kernel.weights)]

    def functional(
        self, form: CompiledForm, rule: Cubature | None
    ) -> Callable[[Array, float], float]:
        sums = [Sum(kernel, np.arange(1)) for kernel in self.kernels(form, (), rule)]

        def value(state: Array, t: float = 0.0) -> float:
            result, states = np.zeros((1, 1)), state[None]
            for part in sums:
                result = part.added_to(result, Points(states, states, np.array([t])), None)
            return result.item()

        return value


class SampledTerm:
    """A `FormTerm` in the coordinates of a sampler."""

    def __init__(self, term: FormTerm, sampler: Sampler, rule: Cubature | None):
        self.degree, self.inputs, self._size = term.degree, term.inputs, sampler.size
        self._vectors = [
            Sum(kernel, sampler.modes[row].coordinates)
            for row, form in term.vectors
            for kernel in sampler.kernels(form, [row], rule)
        ]
        self._matrices = []
        for row, function, form in term.matrices:
            column, by_state = sampler.workspace.slots[function]
            rows, columns = (sampler.modes[block].coordinates for block in (row, column))
            pattern = by_state, np.repeat(rows, len(columns)), np.tile(columns, len(rows))
            for kernel in sampler.kernels(form, [row, column], rule):
                self._matrices.append((Sum(kernel, np.arange(len(pattern[1]))), pattern))

    def values(self, points: Points) -> Array:
        values = np.zeros((len(points.times), self._size))
        for part in self._vectors:
            values = part.added_to(values, points, self.inputs)
        return values

    def slopes(self, points: Points) -> list[Slope]:
        slopes = []
        for part, (by_state, rows, columns) in self._matrices:
            values = part.added_to(np.zeros((len(points.times), len(rows))), points, self.inputs)
            slopes.append(Slope(by_state, rows, columns, values))
        return slopes
