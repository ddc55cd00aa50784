"""Ports of a UFL model."""

import copy
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.compiler import Compiler
from ebm_dolfinx.forms.form_operator import FormOperator, FormTerm, origin
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.system.protocol import Operator, PortOperator, Term, cheapest
from ebm_dolfinx.system.signal import Signal, SignalTerm, SteadySignal


class PortForms(NamedTuple):
    """A port in terms of the work Functions.

    Attributes:
        uniform: g applied to the Constant `amplitude`.
        drive: The function of time that gives `amplitude`, or g applied to a UFL input.
        doubt: As for `PortOperator`.
    """

    amplitude: fem.Constant
    uniform: ufl.Form
    drive: Signal | ufl.Form
    jumps: Sequence[float]
    doubt: str


class FormPort:
    """Compiles a port. Where g is constant, an input of time alone needs no assembly."""

    def __init__(self, forms: PortForms, workspace: Workspace, compiler: Compiler):
        self.forms, self._workspace = forms, workspace
        by_signal = isinstance(forms.drive, Signal)
        self.uniform = FormTerm(forms.uniform, workspace, compiler)
        self.distributed = None if by_signal else FormOperator.of(forms.drive, workspace, compiler)
        self.parameters = self.uniform.parameters - {forms.amplitude}
        if self.distributed is not None:
            self.parameters |= symbolic.terminals(forms.drive)
        self._varies = bool(self.uniform.reads) or workspace.clock in self.uniform.parameters
        self._columns: Any = None

    def current(self, changed: Collection[Any] | None) -> PortOperator:
        """The port after these parameters have changed. None stands for all."""
        if changed is None or not self.uniform.parameters.isdisjoint(changed):
            self._columns = self._find_columns()
        if self.distributed is not None:
            operator = self.distributed.current(changed)
        elif self._varies:
            operator = Operator(terms=[self._driven_by(self.forms.drive)])
        else:
            operator = Operator(terms=[SignalTerm(self.forms.drive, self._columns)])
        shape = self.forms.amplitude.ufl_shape
        return PortOperator(operator, shape, self._columns, self.forms.jumps, self.forms.doubt)

    def _find_columns(self) -> Any:
        units = np.eye(self.forms.amplitude.value.size)
        terms = [self._driven_by(SteadySignal(unit)) for unit in units]
        if self._varies:
            return terms
        zero = origin(self._workspace)
        columns = np.vstack([term.values(zero) for term in terms])
        return cheapest(sp.csr_array(columns))

    def _driven_by(self, signal: Any) -> Term:
        term = copy.copy(self.uniform)
        term.inputs = (self.forms.amplitude, signal)
        return term
