"""All that is compiled for the gradients of one system by one list of parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

from ebm_dolfinx.adjoint.components import Component
from ebm_dolfinx.adjoint.dirichlet import DirichletData
from ebm_dolfinx.adjoint.equations import Equations
from ebm_dolfinx.adjoint.observed import Observed
from ebm_dolfinx.adjoint.parameters import Parameters
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.system.protocol import System


class Derivatives:
    """Collective.

    Attributes:
        equations, data: Of each UFL component; of the data only those that hold a parameter.
    """

    def __init__(
        self, system: System, components: list[Component], given: list[Any], starts: list[Any]
    ):
        self.parameters = Parameters(system.comm, given, starts)
        self._components = [c for c in components if isinstance(c.system, FormSystem)]
        self.equations = [Equations(component, self.parameters) for component in self._components]
        self._all_data = [DirichletData(c, self.parameters) for c in self._components]
        self.data = [data for data in self._all_data if data]
        self.observed: dict[str, Observed] = {}

    @classmethod
    def of(
        cls, system: System, components: list[Component], given: list[Any], starts: list[Any]
    ) -> "Derivatives":
        """An optimiser asks for the same again and again, so the system keeps the last ones."""
        known: Derivatives | None = vars(system).get("_derivatives")
        if known is None or not known._serves(given, starts):
            known = vars(system)["_derivatives"] = cls(system, components, given, starts)
        return known

    def begin(self, system: System, observe: Mapping[str, Any]) -> None:
        """Start from zero, for these entries of `observe`."""
        self.parameters.reset()
        owners = {f: c for c in self._components for f in c.system.workspace.fields}
        known, self.observed = self.observed, {}
        for name, given in observe.items():
            is_known = name in known and known[name].given is given
            self.observed[name] = (
                known[name] if is_known else Observed(name, given, system, owners, self.parameters)
            )
        for item in self.observed.values():
            item.begin()
        for data in self.data:
            data.begin()

    def _serves(self, given: list[Any], starts: list[Any]) -> bool:
        pairs = zip(self._all_data, self._components)
        return (
            _are_same(given, self.parameters.all)
            and _are_same(starts, self.parameters.starts)
            and all(data.constraints is component.system.constraints for data, component in pairs)
        )


def _are_same(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return list(map(id, first)) == list(map(id, second))
