"""The derivatives of a UFL system's energy and operators by the parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array
from ebm_dolfinx.adjoint.components import Component
from ebm_dolfinx.adjoint.parameters import (
    LinearForm,
    Parameters,
    Sensitivity,
    Values,
    by_constant,
    by_functions,
)
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.form_operator import FormOperator
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.model.terminals import owner_of
from ebm_dolfinx.system.protocol import Points

#: An operator of the whole system: "gradient", "j", "loss" or "port", and its name if it has one.
Key = tuple[str, str]
GRADIENT, J = ("gradient", ""), ("j", "")


class _Form(NamedTuple):
    """Part of an operator.

    Attributes:
        port: The port whose amplitude it holds.
        joint: If that is an unknown of a joint, what reads it from a local vector.
    """

    sensitivity: Sensitivity
    port: Any = None
    joint: Any = None


class Equations:
    """All methods take points and tests of the whole system, and are collective."""

    def __init__(self, component: Component, parameters: Parameters):
        self._component, self._parameters = component, parameters
        self._system: FormSystem = component.system
        system, workspace = self._system, self._system.workspace
        for parameter in parameters.all:
            self._require_exact(workspace.doubles.get(parameter, parameter), f"'{parameter}'")
        stand_ins = {
            t: f for tests in (workspace.test, workspace.own_test) for f, t in tests.items()
        }
        self._tests = {stand_in: field.copy() for stand_in, field in stand_ins.items()}
        self._rows = {test: workspace.rows[stand_in] for stand_in, test in self._tests.items()}
        #: By operator, and by whether the slab takes that part as matrices.
        self._forms: dict[tuple[Key, bool], list[_Form]] = {}
        self._add_operator(GRADIENT, system.gradient)
        self._add_operator(J, system.j)
        for name, loss in system.losses.items():
            self._add_operator(("loss", component.losses[name]), loss)
        for name, port in system.ports.items():
            key = "port", component.ports[name]
            if port.distributed is not None:
                self._add_operator(key, port.distributed)
            else:
                self._add(key, False, port.uniform.functional, port.forms)
        for name, read in component.joints:
            port = system.ports[name]
            self._add(J, not port._varies, port.uniform.functional, port.forms, read)
        self._energy = self._sensitivity(system._energy_form.form)
        self._rate: tuple[Sensitivity, list[tuple[Any, LinearForm]]] | None = None
        system.compiler.compile()

    def holds_parameters(self, key: Key, affine: bool) -> bool:
        return (key, affine) in self._forms

    def add_operator(self, key: Key, affine: bool, points: Points, tests: Array) -> None:
        """Add the derivative of the sum over the points of <operator, test>."""
        ones = np.ones(len(tests))
        for sensitivity, port, joint in self._forms.get((key, affine), ()):
            if joint is None:
                inputs = {} if port is None else {port.amplitude: port.drive(points.times)}
                sensitivity.add(ones, self._values(points, tests, inputs))
                continue
            # A joined port adds g u to j, and -g.e in the row of u.
            for sign, u, test in (1, points.effort, tests), (-1, tests, points.effort):
                sensitivity.add(sign * ones, self._values(points, test, {port.amplitude: joint(u)}))

    def add_energy(self, points: Points, weights: Array) -> None:
        if self._energy:
            self._energy.add(weights, self._values(points))

    def add_energy_rate(self, points: Points, weights: Array) -> Array:
        """The same for dH/dt. Gives this rank's share of the derivatives by the states."""
        system, workspace = self._system, self._system.workspace
        if self._rate is None:
            energy, clock = system._energy_form.form, workspace.clock
            rate = symbolic.EMPTY
            if system.energy_reads_time:
                self._require_exact(clock, "The time, whose work is weighted,")
                rate = symbolic.map_integrands(energy, lambda f: by_constant(f, clock))
            states = [function for function, slot in workspace.slots.items() if slot.by_state]
            self._rate = self._sensitivity(rate), by_functions(rate, states, system.compiler)
            system.compiler.compile()
        values, by_state = self._values(points), np.zeros((len(weights), system.layout.local_size))
        self._rate[0].add(weights, values)
        for state, form in self._rate[1]:
            places = system.layout.indices(workspace.slots[state].block)
            by_state[:, places] = weights[:, None] * form.assemble(len(weights), values)
        return self._component.restrict(by_state)

    def _require_exact(self, terminal: Any, label: str) -> None:
        if owner_of(terminal, self._component.sampled) is not None:
            raise EBMError(
                f"{label} appears in a term that the hyper-reduced model samples, which is "
                "differentiated only by the state. Differentiate a run of the model that `reduce` "
                "gave."
            )

    def _values(
        self, points: Points, tests: Array | None = None, inputs: Mapping[Any, Array] | None = None
    ) -> Values:
        workspace, expand = self._system.workspace, self._component.expand
        state, effort = expand(points.state), expand(points.effort)
        own_tests = state if tests is None else expand(tests)

        def values(terminal: Any) -> Array | None:
            if terminal is workspace.clock:
                return points.times[:, None]
            if terminal in self._rows:
                return own_tests[:, workspace.layout.indices(self._rows[terminal])]
            if (slot := workspace.slots.get(terminal)) is not None:
                return (state if slot.by_state else effort)[:, workspace.layout.indices(slot.block)]
            return (inputs or {}).get(terminal)

        return values

    def _add_operator(self, key: Key, operator: FormOperator) -> None:
        terms: list[Any] = operator.terms
        self._add(key, True, operator.affine.functional)
        self._add(key, False, sum((term.functional for term in terms), symbolic.EMPTY))

    def _add(
        self, key: Key, affine: bool, form: ufl.Form, port: Any = None, joint: Any = None
    ) -> None:
        if sensitivity := self._sensitivity(symbolic.replaced(form, self._tests)):
            self._forms.setdefault((key, affine), []).append(_Form(sensitivity, port, joint))

    def _sensitivity(self, form: ufl.Form) -> Sensitivity:
        system = self._system
        return Sensitivity(form, self._parameters, system.compiler, system.workspace.doubles)
