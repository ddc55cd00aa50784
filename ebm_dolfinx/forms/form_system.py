"""A UFL model as a system."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array, Field
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.compiler import Compiler
from ebm_dolfinx.forms.dirichlet import Boundary
from ebm_dolfinx.forms.form_operator import FormOperator, FormTerm, functional, split_steady
from ebm_dolfinx.forms.form_port import FormPort, PortForms
from ebm_dolfinx.forms.invariants import FormInvariants
from ebm_dolfinx.forms.quadrature import with_fixed_quadrature
from ebm_dolfinx.forms.sampling import Modes, SampledTerm, Sampler
from ebm_dolfinx.forms.watch import Watch
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.system.protocol import Invariant, Operator, Operators, Stored, System
from ebm_dolfinx.system.signal import Signal


class FormSystem(System):
    """Compiled forms. All arguments are expanded functionals of the work Functions.

    Attributes:
        boundary: The Dirichlet data, from which each run takes its constraints.
        conserved: The further invariants, if there are any.
        check: Is given j and the losses whose parameters have changed, and whether to be quick.
            It raises if they have lost their structure.
    """

    boundary: Boundary | None = None
    conserved: FormInvariants | None = None
    check: Callable[[Operator | None, dict[str, Operator], bool], None] | None = None

    def __init__(
        self,
        workspace: Workspace,
        compiler: Compiler,
        energy: ufl.Form,
        j: ufl.Form,
        losses: Mapping[str, ufl.Form],
        ports: Mapping[str, PortForms],
    ):
        self.workspace, self.compiler, self.layout = workspace, compiler, workspace.layout
        self._arrays = [field.x.array for field in workspace.fields]
        self._energy_form = compiler.add(energy)
        self.energy_reads_time = workspace.clock in symbolic.terminals(energy)
        self.rate_form = compiler.add(symbolic.time_derivative(energy, workspace.clock))
        masses = sum(map(self._mass_coupling, workspace.rate), symbolic.EMPTY)
        self.quadratic_energy, self.other_energy = split_steady(energy, workspace, 2)
        affine, rest = self._variation(self.quadratic_energy), self._variation(self.other_energy)
        self.gradient = FormOperator(affine, rest, workspace, compiler)
        self.coupling = FormOperator(masses, symbolic.EMPTY, workspace, compiler)
        self.j = FormOperator.of(j, workspace, compiler)
        self.losses = {name: FormOperator.of(r, workspace, compiler) for name, r in losses.items()}
        self.ports = {name: FormPort(port, workspace, compiler) for name, port in ports.items()}
        compiler.compile()
        self._energy = functional(self._energy_form, workspace, compiler)
        self._energy_rate = functional(self.rate_form, workspace, compiler)

        parts: list[Any] = [self.j, *self.losses.values(), *self.ports.values()]
        parameters = symbolic.terminals(energy).union(*(part.parameters for part in parts))
        self._watch = Watch(parameters, workspace)
        self._unchecked: set[FormOperator] = set()
        self._checked_quickly: set[FormOperator] = set()
        cells = [
            mesh.topology.index_map(mesh.topology.dim).size_global for mesh in workspace.meshes
        ]
        self._is_point = self.layout.comm.size == 1 and cells == [1]
        self._operators = self._assemble(None)

    def begin_run(self) -> None:
        self._update()
        if self.boundary is not None:
            self.constraints = self.boundary.constraints()
        self._check(self._unchecked | self._checked_quickly, quick=False)
        self._unchecked, self._checked_quickly = set(), set()

    def watch(self) -> Watch:
        """A new one, of the parameters in the equations."""
        return Watch(self._watch.parameters, self.workspace)

    def operators(self) -> Operators:
        self._update()
        if self._unchecked:
            self._check(self._unchecked, quick=True)
            self._checked_quickly |= self._unchecked
            self._unchecked = set()
        return self._operators

    def energy(self, state: Array, t: float = 0.0) -> float:
        return self._energy(state, t)

    def energy_rate(self, state: Array, t: float) -> float:
        return self._energy_rate(state, t)

    def invariants(self) -> dict[str, Invariant]:
        return {} if self.conserved is None else self.conserved.by_name

    def component_sums(self) -> Array:
        return (
            super().component_sums() if self.conserved is None else self.conserved.component_sums()
        )

    def read(self) -> Array:
        state = np.zeros(self.layout.size)
        for field, block in self.workspace.block.items():
            state[self.layout.owned[block]] = field.x.array[: self.layout.blocks[block].size]
        return state

    def write(self, state: Array) -> None:
        for block, array in enumerate(self._arrays):
            self.workspace.copy_out(block, state, array)

    def extract(self, field: Field, vector: Array, effort: bool = False) -> fem.Function:
        blocks = self.workspace.effort_block if effort else self.workspace.block
        if not isinstance(field, fem.Function) or field not in blocks:
            raise EBMError(
                f"'{field}' is not a field of this model. Pass one of the Functions given as z1, "
                f"z2 or z3: {', '.join(self.fields())}."
            )
        function = field.copy()
        self.workspace.copy_out(blocks[field], vector, function.x.array)
        return function

    def fields(self) -> dict[str, Field]:
        return {name: field for field, name in self.workspace.names.items()}

    def export(self, state: Array) -> list[Stored]:
        spaces = [field.function_space for field in (*self.workspace.fields, *self.workspace.rate)]
        return [part._replace(space=V) for part, V in zip(super().export(state), spaces)]

    def clocks(self) -> list[Any]:
        return [] if self.workspace.clock is None else [self.workspace.clock]

    def parameters(self) -> list[Any]:
        data = () if self.boundary is None else self.boundary.data
        found = [*self._watch.parameters, *(p for item in data for p in item.parameters)]
        drives = (port.forms.drive for port in self.ports.values())
        found += [d.array for d in drives if isinstance(d, Signal) and d.array is not None]
        found += self.bounds.parameters if self.bounds else []
        originals = {id(double): given for given, double in self.workspace.doubles.items()}
        return [originals.get(id(parameter), parameter) for parameter in found]

    def compiler_settings(self) -> tuple[Any, Any, list[Any]]:
        compiler = self.compiler
        return compiler.jit_options, compiler.form_compiler_options, compiler.entity_maps

    def arrays(self) -> list[Array]:
        return self._arrays

    def _update(self) -> None:
        changed = self._watch.changes(constants_only=False)
        if changed is None or changed:
            self._operators = self._assemble(changed)
            for part in (self.j, *self.losses.values()):
                if changed is None or not part.parameters.isdisjoint(changed):
                    self._unchecked.add(part)

    def _check(self, parts: set[FormOperator], quick: bool) -> None:
        if parts and self.check is not None:
            now = self._operators
            losses = {name: now.losses[name] for name, r in self.losses.items() if r in parts}
            self.check(now.j if self.j in parts else None, losses, quick)

    def _mass_coupling(self, field: fem.Function) -> ufl.Form:
        workspace = self.workspace
        products = ufl.inner(workspace.effort[field], workspace.own_test[field])
        products -= ufl.inner(workspace.rate[field], workspace.test[field])
        form = symbolic.expanded(products * ufl.dx(domain=field.function_space.mesh))
        return with_fixed_quadrature(form)

    def _variation(self, energy: ufl.Form) -> ufl.Form:
        variation = symbolic.EMPTY
        for field, test in self.workspace.own_test.items():
            variation += symbolic.derivative(energy, self.workspace.state[field], test)
        return variation

    def _assemble(self, changed: set[Any] | None) -> Operators:
        #: The operators with their `FormTerm`s, for reduction.
        self.assembled = Operators.of(
            self.gradient.current(changed),
            self.coupling.current(changed),
            self.j.current(changed),
            {name: loss.current(changed) for name, loss in self.losses.items()},
            {name: port.current(changed) for name, port in self.ports.items()},
        )
        return self._on_one_cell() if self._is_point else self.assembled

    def _on_one_cell(self) -> Operators:
        """On one cell, a call of DOLFINx's assembler costs fifty times its kernel."""
        layout = self.layout
        modes = [Modes(layout.indices(i), np.eye(b.size)) for i, b in enumerate(layout.blocks)]
        sampler = Sampler(self.workspace, self.compiler, modes, layout.size)
        self._energy = sampler.functional(self._energy_form, None)

        def sampled(operator: Operator) -> Operator:
            terms = [
                SampledTerm(term, sampler, None) if isinstance(term, FormTerm) else term
                for term in operator.terms
            ]
            return dataclasses.replace(operator, terms=terms)

        return self.assembled.mapped(sampled, lambda columns: columns)
