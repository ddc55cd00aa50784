"""The UFL and matrix systems that a joined or reduced one is made of."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.reduction.galerkin import GalerkinSystem
from ebm_dolfinx.reduction.prolongation import Prolongation
from ebm_dolfinx.reduction.sampled_system import SampledSystem
from ebm_dolfinx.system.joined_system import JoinedSystem
from ebm_dolfinx.system.matrix_system import DIFFERENCE_LIMIT, MatrixSystem
from ebm_dolfinx.system.protocol import System

Map = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Component:
    """One of them, and its place in the whole.

    Attributes:
        expand: Maps local vectors of the whole to its own.
        restrict: The transpose, for a rank's share of a derivative.
        unread: The transpose of `System.read`, from a local vector of the whole to its own.
        losses, ports: For each of its names, that in the whole.
        joints: Its joined ports, each with the map from local vectors to the port's input.
        sampled: If it is hyper-reduced, the Functions and Constants in the terms that are sampled.
    """

    system: Any
    expand: Map
    restrict: Map
    unread: Map
    losses: dict[str, str]
    ports: dict[str, str]
    joints: tuple[tuple[str, Map], ...] = ()
    sampled: frozenset[Any] = frozenset()

    def within(self, expand: Map, restrict: Map, unread: Map) -> "Component":
        """As part of a larger whole, given these maps between the two wholes."""
        return dataclasses.replace(
            self,
            expand=_after(self.expand, expand),
            restrict=_after(restrict, self.restrict),
            unread=_after(self.unread, unread),
            joints=tuple((name, _after(read, expand)) for name, read in self.joints),
        )


def components_of(system: System) -> list[Component]:
    """In the order of the system's fields. Collective."""
    if isinstance(system, JoinedSystem):
        return list(_joined(system))
    if isinstance(system, SampledSystem):
        return [_sampled(system)]
    if isinstance(system, GalerkinSystem):
        maps = system.map.expand, system.map.restrict, _unprojection(system.map)
        return [component.within(*maps) for component in components_of(system.full)]
    if not isinstance(system, FormSystem | MatrixSystem):
        raise EBMError(
            "A model that is reduced onto a manifold is not differentiated. Reduce it with linear "
            "bases, or differentiate a run of the full one."
        )
    operators = system.operators()
    is_large = isinstance(system, MatrixSystem) and system.places.differences is None
    if is_large and any(term.degree for _, flow in operators.flows() for term in flow.terms):
        raise EBMError(
            f"A MatrixModel of more than {DIFFERENCE_LIMIT} unknowns has no derivative of j, r or "
            "g by the state, which a gradient needs. Give them as matrices, or write a Model."
        )
    losses, ports = ({name: name for name in own} for own in (operators.losses, operators.ports))
    return [Component(system, np.asarray, np.asarray, np.asarray, losses, ports)]


def _joined(system: JoinedSystem) -> Iterator[Component]:
    losses, ports = iter(system.operators().losses), iter(system.operators().ports)
    for side, (part, embedding) in enumerate(system._pairs()):
        own, take = part.operators(), _taking(embedding.places)
        loss_names, port_names = dict(zip(own.losses, losses)), dict(zip(own.ports, ports))
        for inner in components_of(part):
            joints = [
                (name, _taking(unknowns))
                for key, unknowns in zip(system._joined, system._own)
                for name, outer in inner.ports.items()
                if key == (side, outer)
            ]
            component = inner.within(take, embedding.vectors, take)
            yield dataclasses.replace(
                component,
                losses={name: loss_names[outer] for name, outer in inner.losses.items()},
                ports={name: port_names[outer] for name, outer in inner.ports.items()},
                joints=(*component.joints, *joints),
            )


def _sampled(system: SampledSystem) -> Component:
    """Each rank has a whole copy of it, so a derivative is no share."""

    def restrict(share: Array) -> Array:
        return total(system.comm, system.map.restrict(share))

    (full,), terms = components_of(system.full), system.terms().values()
    sampled = symbolic.terminals(system.full.other_energy)
    sampled = sampled.union(*(term.parameters for own in terms for term in own))
    component = full.within(system.map.expand, restrict, _unprojection(system.map))
    return dataclasses.replace(component, sampled=frozenset(sampled))


def _unprojection(prolongation: Prolongation) -> Map:
    """The transpose of `Prolongation.project`. Collective."""
    full, parts = prolongation.full, prolongation.parts

    def unproject(reduced: Array) -> Array:
        owned = np.zeros(full.size)
        for part, coordinates in reversed(list(zip(parts, prolongation.coordinates))):
            places = part.places[part.places < full.size]
            if part.modes is None or part.duals is None:
                owned[places] = reduced[coordinates[: len(places)]]
            else:
                # Later parts of the block see only what this one leaves.
                left = total(full.comm, part.modes[:, : len(places)] @ owned[places])
                owned[places] += (reduced[coordinates] - left) @ part.duals
        return full.with_ghosts(owned)

    return unproject


def _taking(places: Indices) -> Map:
    return lambda vectors: vectors[..., places]


def _after(second: Map, first: Map) -> Map:
    return lambda vectors: second(first(vectors))
