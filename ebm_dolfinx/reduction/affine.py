"""The affine parts of a UFL system, projected once for all values of the Constants in them."""

import copy
import dataclasses
import weakref
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array, Matrix
from ebm_dolfinx.forms import separation, symbolic
from ebm_dolfinx.forms.form_operator import FormOperator, functional
from ebm_dolfinx.forms.form_port import FormPort
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.system.protocol import Operator, Operators, PortOperator, sum_of
from ebm_dolfinx.system.signal import SignalTerm

#: The parameters that have changed. None stands for all, and for the mesh.
Changes = Collection[Any] | None


class _Terms:
    """A form, rewritten as a sum of terms that a vector of switches turns on one by one.

    Attributes:
        sources: The parameters that the terms themselves read.
    """

    def __init__(self, form: ufl.Form, full: FormSystem):
        self._constants = [] if form.empty() else form.constants()
        parts = separation.separated(form) if self._constants else None
        self.form, self.sources = form, symbolic.terminals(form)
        self._factors = list(parts or ())
        if parts:
            self._switches = fem.Constant(full.workspace.mesh, np.zeros(len(parts)))
            self.form, self.sources = symbolic.EMPTY, self.sources - set(self._constants)
            for switch, part in zip(self._switches, parts.values()):
                self.form += symbolic.map_integrands(part, switch.__mul__)

    def each(self) -> Iterator[None]:
        for unit in np.eye(len(self._factors) or 1):
            if self._factors:
                self._switches.value = unit
            yield

    def factors(self) -> list[float]:
        return separation.values_of(self._factors, self._constants) or [1.0]


#: All reduced models of a system share what is compiled for it.
_compiled: weakref.WeakKeyDictionary[FormOperator, tuple[_Terms, FormOperator]]
_compiled = weakref.WeakKeyDictionary()


def _touches(changed: Changes, parameters: set[Any]) -> bool:
    return changed is None or not parameters.isdisjoint(changed)


class _Projected:
    """Stands in for a `FormOperator`: its affine part is projected, and its terms are as given."""

    def __init__(self, own: FormOperator, full: FormSystem, project: Callable[..., Operator]):
        if own not in _compiled:
            terms = _Terms(own.affine.functional, full)
            whole = copy.copy(own)
            if terms.form is not own.affine.functional:
                whole = FormOperator(terms.form, symbolic.EMPTY, full.workspace, full.compiler)
            _compiled[own] = terms, whole
        self._own, self._project, (self._terms, self._whole) = own, project, _compiled[own]

    def current(self, changed: Changes) -> Operator:
        if _touches(changed, self._terms.sources):
            # A copy, so that the full matrices are not kept.
            whole = copy.copy(self._whole)
            self._parts = [self._project(whole.current(None)) for _ in self._terms.each()]
        if _touches(changed, self._own.affine.parameters):
            scaled = [_scaled(*pair) for pair in zip(self._terms.factors(), self._parts)]
            self._operator = dataclasses.replace(sum_of(scaled), terms=self._own.terms)
        return self._operator


def _scaled(factor: float, operator: Operator) -> Operator:
    parts: list[Any] = [operator.by_state, operator.by_effort, operator.load]
    by_state, by_effort, load = (None if part is None else factor * part for part in parts)
    return Operator(by_state, by_effort, load)


class ProjectedOperators:
    """A system's operators, with the affine parts and constant columns projected. Collective."""

    def __init__(
        self,
        full: FormSystem,
        project: Callable[[Operator], Operator],
        columns: Callable[[Matrix], Array],
    ):
        def projected(own: FormOperator) -> Any:
            return _Projected(own, full, project)

        self._fixed = [projected(own) for own in (full.gradient, full.coupling, full.j)]
        self._losses = {name: projected(loss) for name, loss in full.losses.items()}
        self._ports = {name: copy.copy(port) for name, port in full.ports.items()}
        for port in self._ports.values():
            port.distributed = port.distributed and projected(port.distributed)
        full.compiler.compile()
        self._columns = columns
        self._known: dict[FormPort, tuple[Matrix, Array]] = {}

    def current(self, changed: Changes) -> Operators:
        """The first call must be for None."""
        gradient, coupling, j = (part.current(changed) for part in self._fixed)
        losses = {name: loss.current(changed) for name, loss in self._losses.items()}
        ports = {name: self._port(port, changed) for name, port in self._ports.items()}
        return Operators.of(gradient, coupling, j, losses, ports)

    def _port(self, port: FormPort, changed: Changes) -> PortOperator:
        found = port.current(changed)
        if isinstance(found.columns, list):
            return found
        if port not in self._known or self._known[port][0] is not found.columns:
            self._known[port] = found.columns, self._columns(found.columns)
        columns, operator = self._known[port][1], found.operator
        if port.distributed is None:
            operator = Operator(terms=[SignalTerm(port.forms.drive, columns)])
        return dataclasses.replace(found, operator=operator, columns=columns)


class EnergyAtZero:
    """The quadratic part of H where all fields vanish. Collective."""

    def __init__(self, full: FormSystem):
        self._full, self._terms = full, _Terms(full.quadratic_energy, full)
        form = full.compiler.add(self._terms.form)
        full.compiler.compile()
        self._value = functional(form, full.workspace, full.compiler)

    def current(self, changed: Changes) -> float:
        if _touches(changed, self._terms.sources):
            zero = np.zeros(self._full.layout.local_size)
            shares = [self._value(zero, 0.0) for _ in self._terms.each()]
            self._parts = total(self._full.comm, np.array(shares))
        return float(self._parts @ self._terms.factors())
