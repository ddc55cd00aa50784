"""The derivatives of observed functionals and probes, by the fields and by the parameters."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import private
from ebm_dolfinx._types import Array, Matrix
from ebm_dolfinx.adjoint.components import Component
from ebm_dolfinx.adjoint.parameters import Parameters, Sensitivity, by_functions, without_views
from ebm_dolfinx.adjoint.tangents import Tangent, directional
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.arithmetic import as_written
from ebm_dolfinx.forms.compiler import Compiler
from ebm_dolfinx.model.observables import observers
from ebm_dolfinx.model.probe import Probe
from ebm_dolfinx.model.regions import with_checked_regions
from ebm_dolfinx.system.protocol import System

#: Maps a weight to this rank's share of the derivative by one Function or Constant.
_Pull = Callable[[Array], Array]


def terminals_of(given: Any) -> set[Any]:
    """The Functions and Constants that an entry of `observe` is seen to read."""
    if isinstance(given, Probe):
        return symbolic.terminals(given._expression)
    return symbolic.terminals(given) if isinstance(given, ufl.Form) else set()


class Observed:
    """One entry of `observe`, at the present values of the user's fields. Collective.

    Attributes:
        value: Gives what the run would record.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        system: System,
        owners: Mapping[fem.Function, Component],
        parameters: Parameters,
    ):
        if not isinstance(given, ufl.Form | Probe):
            raise EBMError(
                f"'{name}' in `observe` is a Python function, which cannot be differentiated. "
                "Observe a UFL functional or a probe."
            )
        self.given, self.value = given, observers({name: given}, system)[name]
        self._owners, self._parameters, self._size = owners, parameters, system.layout.local_size
        self._sensitivity: Sensitivity | None = None
        self._probes: list[_ProbeDerivative] = []
        self._pulls: list[tuple[Any, _Pull]]
        if isinstance(given, Probe):
            self._comm, self._pulls = given._comm, list(self._of_probe(given))
            return
        meshes = [integral.ufl_domain().ufl_cargo() for integral in given.integrals()]
        self._comm = private(max((mesh.comm for mesh in meshes), key=lambda comm: comm.size))
        compiler = Compiler(self._comm, *system.compiler_settings())
        form = symbolic.prepared(with_checked_regions(given, self._comm, lambda message: None))
        form = without_views(form, owners)
        self._sensitivity = Sensitivity(form, parameters, compiler, {})
        self._pulls = [
            (field, lambda weight, own=own: weight * own.assemble()[0])  # type: ignore[misc]
            for field, own in by_functions(form, list(owners), compiler)
        ]
        compiler.compile()

    def begin(self) -> None:
        """Take up the present mesh."""
        for probe in self._probes:
            probe.begin()

    def add(self, weight: Array) -> Array:
        """Add to the parameters' derivatives, and give this rank's share of that by the state."""
        by_state = np.zeros(self._size)
        if self._sensitivity is not None:
            self._sensitivity.add(np.reshape(weight, 1))
        for terminal, pull in self._pulls:
            if (component := self._owners.get(terminal)) is None:
                self._parameters.add(terminal, pull(weight), self._comm)
                continue
            layout, block = component.system.layout, component.system.workspace.block[terminal]
            own = np.zeros(layout.local_size)
            own[layout.indices(block)] = pull(weight)
            by_state += component.restrict(own)
        return by_state

    def _of_probe(self, probe: Probe) -> Iterator[tuple[Any, _Pull]]:
        wholes = [*self._owners, *self._parameters.functions]
        expression = as_written(without_views(probe._expression, wholes))
        present = symbolic.terminals(expression)
        for terminal in (*wholes, *self._parameters.constants):
            if terminal in present and (found := directional(expression, terminal, probe._mesh)):
                self._probes.append(_ProbeDerivative(probe, *found))
                yield terminal, self._probes[-1].pull


class _ProbeDerivative:
    """By one Function or Constant, from the derivative in its `direction`. Collective."""

    def __init__(self, probe: Probe, tangent: Any, direction: Any):
        self._direction, self._width = direction, int(np.prod(tangent.ufl_shape))
        self._is_linear, mesh = symbolic.terminals(tangent) == {direction}, probe._mesh
        if isinstance(direction, fem.Constant) or direction.ufl_element().is_real:
            # A probe finds its mesh in the expression.
            tangent *= 1 + fem.Constant(mesh, 0.0) * ufl.SpatialCoordinate(mesh)[0]
        self._probe = Probe(tangent, probe._points, 0.0)

    def begin(self) -> None:
        probe = self._probe
        indices, cells, _ = probe._located()
        points = np.repeat(np.arange(len(cells)), self._width)
        reads = sp.eye_array(len(cells), format="csr")[points]
        self._indices, self._tangent = (
            indices,
            Tangent(self._direction, lambda: probe()[indices].ravel(), reads, cells, probe._comm),
        )
        self._matrix: Matrix | None = None

    def pull(self, weight: Array) -> Array:
        if self._matrix is None or not self._is_linear:
            self._matrix = self._tangent.transposed()
        return np.asarray(self._matrix @ weight.reshape(-1, self._width)[self._indices].ravel())
