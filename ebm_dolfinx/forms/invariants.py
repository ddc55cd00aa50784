"""Further conserved functionals of a UFL model."""

from collections.abc import Callable, Mapping

import numpy as np
import ufl
from dolfinx import fem

from ebm_dolfinx._types import Array
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.assembler import Assembler
from ebm_dolfinx.forms.compiler import Compiler
from ebm_dolfinx.forms.form_operator import functional, origin
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.system.protocol import Invariant, Points


class FormInvariants:
    """Compiles the functionals, their gradients, and the integrals of the fields. Collective."""

    def __init__(self, forms: Mapping[str, ufl.Form], workspace: Workspace, compiler: Compiler):
        self._workspace, self._compiler = workspace, compiler
        self._stored = [
            f for f in workspace.fields if workspace.state[f] is not workspace.effort[f]
        ]
        values = {name: compiler.add(form) for name, form in forms.items()}
        gradients = {name: self._gradient(form) for name, form in forms.items()}
        self._sums = [self._gradient(form) for f in self._stored for form in self._integrals(f)]
        compiler.compile()
        self.by_name = {
            name: Invariant(_timeless(functional(values[name], workspace, compiler)), gradient)
            for name, gradient in gradients.items()
        }

    def component_sums(self) -> Array:
        zero = origin(self._workspace).state[0]
        return np.array([gradient(zero) for gradient in self._sums])

    def _integrals(self, field: fem.Function) -> list[ufl.Form]:
        state, dx = self._workspace.state[field], ufl.dx(domain=field.function_space.mesh)
        return [(state[index] if index else state) * dx for index in np.ndindex(field.ufl_shape)]

    def _gradient(self, form: ufl.Form) -> Callable[[Array], Array]:
        workspace, forms, assemblers = self._workspace, [], list[Assembler]()
        for field in self._stored:
            test = ufl.TestFunction(field.function_space)
            if not (vector := symbolic.derivative(form, workspace.state[field], test)).empty():
                forms.append((self._compiler.add(vector), workspace.block[field]))

        def gradient(state: Array) -> Array:
            if not assemblers:
                assemblers.extend(Assembler(*f, workspace, self._compiler.loops) for f in forms)
            values = np.zeros((1, len(state)))
            for assembler in assemblers:
                assembler.add_to(values, Points(state[None], state[None], np.zeros(1)))
            return np.asarray(values[0])

        return gradient


def _timeless(value: Callable[[Array, float], float]) -> Callable[[Array], float]:
    return lambda state: value(state, 0.0)
