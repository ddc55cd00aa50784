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
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.system.protocol import Points, Slope


class Modes(NamedTuple):
    """The coordinates that make up one block, and the Function array of each."""

    coordinates: Indices
    vectors: Array


class Cubature(NamedTuple):
    """Positive weights for the entities with these keys, which are sorted."""

    keys: identity.Keys
    weights: Array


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
                coordinates = _compact(sampler.modes[slot.block].coordinates)
                columns = slice(first, first + values.shape[1])
                matrix = np.ascontiguousarray(values.reshape(-1, len(vectors)).T)
                self._inputs.append((columns, slot.by_state, coordinates, matrix))
            first += values.shape[1]
        self._fixed = np.hstack([np.zeros((len(self.weights), 0)), *fixed])
        self._constants = piece.form.constants()
        self._clock, self._loop = workspace.clock, sampler.loops
        self._buffers: dict[int, tuple[Array, Array, Array, tuple[Any, ...]]] = {}

    def __call__(self, points: Points, inputs: Any = None) -> Array:
        """The element tensors, as (point, entity, entry). The next call overwrites them."""
        count = len(points.times)
        tensors, coefficients, constants, arguments = self._buffers.get(count) or self._allocate(
            count
        )
        for columns, by_state, coordinates, matrix in self._inputs:
            values = (points.state if by_state else points.effort)[:, coordinates] @ matrix
            coefficients[:, :, columns] = values.reshape(
                count, len(self.weights), columns.stop - columns.start
            )
        fill_constants(constants, self._constants, self._clock, points.times, inputs)
        self._loop.lib.tabulate(*arguments)
        return tensors

    def _allocate(self, count: int) -> tuple[Array, Array, Array, tuple[Any, ...]]:
        pointer, entities = self._loop.ffi.from_buffer, len(self.weights)
        tensors = np.zeros((count, entities, self._tensor_size))
        coefficients = np.tile(self._fixed, (count, 1, 1))
        constants = np.zeros((count, sum(constant.value.size for constant in self._constants)))
        coordinates, facets, permutations = self._geometry
        arguments: list[Any] = [self._address, count, entities]
        for array in (tensors, coefficients, constants, coordinates):
            arguments += [pointer("double[]", array), array.shape[-1]]
        arguments += [pointer("int[]", facets), pointer("uint8_t[]", permutations)]
        self._buffers[count] = tensors, coefficients, constants, tuple(arguments)
        return self._buffers[count]


def _compact(indices: Indices) -> Any:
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

    def integrals(self, form: CompiledForm) -> list[Entities]:
        return list(integrals(form.pieces, self._entity_maps))

    def kernels(
        self, form: CompiledForm, blocks: Sequence[int], rule: Cubature | None
    ) -> list[Kernel]:
        """With a rule, on its entities; without, on all. Collective."""
        kernels = []
        for entities in self.integrals(form):
            weights = np.ones(len(entities))
            if rule is not None:
                keys = entities.keys()
                chosen = np.flatnonzero(np.isin(keys, rule.keys))
                entities = entities.subset(chosen)
                weights = rule.weights[np.searchsorted(rule.keys, keys[chosen])]
            kernels.append(Kernel(entities, weights, blocks, self, self.workspace.layout.comm))
        return [kernel for kernel in kernels if len(kernel.weights)]

    def functional(self, form: CompiledForm, rule: Cubature | None) -> Callable[[Array], float]:
        kernels, time = self.kernels(form, (), rule), np.zeros(1)

        def value(state: Array) -> float:
            points = Points(state[None], state[None], time)
            return float(sum(kernel(points)[0, :, 0] @ kernel.weights for kernel in kernels))

        return value


class SampledTerm:
    """A `FormTerm` in the coordinates of a sampler."""

    def __init__(self, term: FormTerm, sampler: Sampler, rule: Cubature | None):
        self.degree, self.inputs, self._size = term.degree, term.inputs, sampler.size
        self._vectors, self._matrices = [], []
        for row, form in term.vectors:
            for kernel in sampler.kernels(form, [row], rule):
                tests = kernel.bases[0] * kernel.weights[:, None, None]
                coordinates = _compact(sampler.modes[row].coordinates)
                self._vectors.append((kernel, coordinates, tests.reshape(-1, tests.shape[2])))
        for row, function, form in term.matrices:
            column, by_state = sampler.workspace.slots[function]
            rows, columns = (sampler.modes[block].coordinates for block in (row, column))
            pattern = by_state, np.repeat(rows, len(columns)), np.tile(columns, len(rows))
            for kernel in sampler.kernels(form, [row, column], rule):
                tests = kernel.bases[0] * kernel.weights[:, None, None]
                self._matrices.append((kernel, pattern, tests.reshape(-1, tests.shape[2]).T.copy()))

    def values(self, points: Points) -> Array:
        values = np.zeros((len(points.times), self._size))
        for kernel, coordinates, tests in self._vectors:
            values[:, coordinates] += kernel(points, self.inputs).reshape(len(values), -1) @ tests
        return values

    def slopes(self, points: Points) -> list[Slope]:
        slopes, count = [], len(points.times)
        for kernel, pattern, tests in self._matrices:
            trials = kernel.bases[1]
            tensors = kernel(points, self.inputs).reshape(count, len(trials), -1, trials.shape[1])
            matrices = tests @ (tensors @ trials).reshape(count, -1, trials.shape[2])
            slopes.append(Slope(*pattern, matrices.reshape(count, -1)))
        return slopes
