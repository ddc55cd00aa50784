"""Compilation of all of a model's forms in one call of the C compiler, and their assembly."""

import weakref
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import ffcx
import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh
from ufl.utils.sorting import canonicalize_metadata

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import shared_errors
from ebm_dolfinx._toolchain import jit_settings
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms.arithmetic import with_limits_at_zero
from ebm_dolfinx.forms.entities import Piece
from ebm_dolfinx.forms.ffcx_cache import compiled_module
from ebm_dolfinx.forms.kernel_loop import Loops, kernel_loops
from ebm_dolfinx.forms.matrices import CellMatrix, PetscMatrix, matrix_assembler
from ebm_dolfinx.forms.symbolic import map_integrands

#: For each mesh, the JIT options that the user last gave with forms on it.
_given_options: weakref.WeakKeyDictionary[ufl.Mesh, dict[str, Any]] = weakref.WeakKeyDictionary()


class CompiledForm:
    """A UFL form that may span several meshes. `Compiler.compile` fills in `pieces`."""

    def __init__(self, form: ufl.Form, loops: Loops):
        self.form, self._loops = form, loops
        self.pieces: list[Piece] = []
        self._matrix: CellMatrix | PetscMatrix | None = None

    def entries(self) -> tuple[Indices, Indices, Array]:
        """This rank's share of a bilinear form, as CSR arrays in local numbering."""
        if self._matrix is None:
            spaces = [argument.ufl_function_space() for argument in self.form.arguments()]
            shape = tuple(map(local_size, spaces))
            self._matrix = matrix_assembler(self.pieces, spaces, shape, self._loops)
        return self._matrix.entries()

    def release(self) -> None:
        """Free the matrix of a form that is seldom assembled."""
        self._matrix = None


def local_size(space: fem.FunctionSpace) -> int:
    """The number of owned and ghost degrees of freedom."""
    index_map = space.dofmap.index_map
    return int((index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs)


class Compiler:
    """Collects forms, and compiles them into one module."""

    def __init__(
        self,
        comm: MPI.Comm,
        jit_options: dict[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ):
        self.comm = comm
        self.jit_options = jit_settings(comm, jit_options)
        self._given = dict(jit_options or {})
        self.form_compiler_options = {**(form_compiler_options or {}), "scalar_type": np.float64}
        self.entity_maps = list(entity_maps or ())
        self._waiting: list[CompiledForm] = []
        # The first rank builds the library; the others build it only if they cannot see it.
        for builds in (comm.rank == 0, comm.rank > 0):
            with shared_errors(comm):
                if builds:
                    self.loops = kernel_loops(self.jit_options)

    @classmethod
    def for_mesh(cls, comm: MPI.Comm, mesh: Mesh) -> "Compiler":
        """For forms that belong to no model: it has the JIT options of the models on `mesh`."""
        return cls(comm, _given_options.get(mesh.ufl_domain()))

    def add(self, form: ufl.Form) -> CompiledForm:
        self._waiting.append(CompiledForm(form, self.loops))
        return self._waiting[-1]

    def compile(self) -> None:
        """Compile the forms added since the last call. Collective."""
        pieces = [(target, piece) for target in self._waiting for piece in _pieces(target.form)]
        self._waiting = []
        if not pieces:
            return
        kernels, module = self._module([piece for _, piece in pieces])
        for (target, piece), kernel in zip(pieces, kernels):
            target.pieces.append(self._attach(piece, kernel, module))

    def expression(self, source: Any, points: Array) -> fem.Expression:
        """A UFL expression at points of the reference cell, one a row. Collective."""
        # DOLFINx then finds the module in the cache.
        self._module([(source, points)])
        return fem.Expression(
            source,
            points,
            comm=self.comm,
            form_compiler_options=dict(self.form_compiler_options),
            jit_options=self.jit_options,
            dtype=np.float64,
        )

    def _module(self, objects: list[Any]) -> tuple[list[Any], Any]:
        options = ffcx.get_options(self.form_compiler_options)
        return jit.mpi_jit_decorator(compiled_module)(self.comm, objects, options, self.jit_options)

    def _attach(self, form: ufl.Form, kernel: Any, module: Any) -> Piece:
        regions: dict[Any, Any] = {}
        offsets = kernel.form_integral_offsets
        for integral in form.integrals():
            kind = getattr(fem.IntegralType, integral.integral_type())
            if integral.subdomain_id() != "everywhere" and kind not in regions:
                ids = [
                    kernel.form_integral_ids[i]
                    for i in range(*offsets[kind.value : kind.value + 2])
                ]
                regions[kind] = get_integration_domains(
                    kind, integral.subdomain_data(), sorted(set(ids) - {-1})
                )
        positions = [
            kernel.original_coefficient_positions[i] for i in range(kernel.num_coefficients)
        ]
        coefficients = [form.coefficients()[i] for i in positions]
        domain = form.integrals()[0].ufl_domain()
        if self._given:
            _given_options[domain] = self._given
        with shared_errors(self.comm):
            try:
                attached = fem.form_cpp_class(np.float64)(
                    [int(module.ffi.cast("uintptr_t", module.ffi.addressof(kernel)))],
                    [argument.ufl_function_space()._cpp_object for argument in form.arguments()],
                    [coefficient._cpp_object for coefficient in coefficients],
                    [constant._cpp_object for constant in form.constants()],
                    regions,
                    [entity_map._cpp_object for entity_map in self.entity_maps],
                    domain.ufl_cargo(),
                )
            except RuntimeError as error:
                raise EBMError(
                    f"DOLFINx refused a form: {error} If it mixes a mesh and a submesh, pass "
                    "their `entity_maps`. Join models on unrelated meshes with `interconnect`."
                ) from error
        mesh = Mesh(domain.ufl_cargo(), domain)
        compiled = fem.Form(attached, kernel, None, module)
        options = ffcx.get_options(self.form_compiler_options)
        return Piece(form, compiled, coefficients, mesh, options, self.jit_options)


def _pieces(form: ufl.Form) -> list[ufl.Form]:
    """DOLFINx takes one mesh, and one set of tags for each kind of integral, in a form.

    Cell integrals are kept apart too, since they run in vector lanes. So are quadrature rules:
    in one kernel, FFCx lets the values at a rule's only point stand for those of the other rules.
    """
    tags_seen: dict[Any, list[int]] = defaultdict(list)
    pieces: dict[Any, list[Any]] = defaultdict(list)
    rules: dict[str, dict[Any, int]] = defaultdict(dict)
    if len(form.arguments()) == 1:
        # A matrix keeps its NaN there, so that the slab takes the slope beside the point.
        form = map_integrands(form, with_limits_at_zero)
    for integral in form.integrals():
        index = 0
        if integral.subdomain_id() != "everywhere":
            if integral.subdomain_data() is None:
                raise EBMError(
                    f"An integral over subdomain {integral.subdomain_id()} has no tags. "
                    "Create its measure with `subdomain_data=`."
                )
            seen = tags_seen[integral.ufl_domain(), integral.integral_type()]
            if id(integral.subdomain_data()) not in seen:
                seen.append(id(integral.subdomain_data()))
            index = seen.index(id(integral.subdomain_data()))
        kind = integral.integral_type()
        rule = canonicalize_metadata(integral.metadata())
        apart = rules[kind].setdefault(rule, len(rules[kind]))
        pieces[integral.ufl_domain(), index, kind == "cell", apart].append(integral)
    return [ufl.Form(integrals) for integrals in pieces.values()]
