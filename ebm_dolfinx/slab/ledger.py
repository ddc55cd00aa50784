"""The energy that a slab stores, dissipates and is supplied with, each from its own operator."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, total, total_of
from ebm_dolfinx._types import Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.bounded import BoundedSlab
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.scheme import inward
from ebm_dolfinx.slab.sparse import product
from ebm_dolfinx.slab.tables import Rule
from ebm_dolfinx.system.bounds import BOUNDS
from ebm_dolfinx.system.protocol import CHANGES, DAMPING, TIME, PortOperator, System


@dataclass(slots=True)
class Entry:
    """One step's line of the ledger. It is the same on every rank. Only supplies may be added."""

    energy: float
    dissipated_by: dict[str, float]
    supplied_by: dict[str, float]
    outputs: dict[str, Array]
    dissipated: float = field(init=False)

    def __post_init__(self) -> None:
        self.dissipated = sum(self.dissipated_by.values(), 0.0)

    @property
    def supplied(self) -> float:
        return sum(self.supplied_by.values(), 0.0)

    def defect(self, previous_energy: float) -> float:
        return self.energy - previous_energy + self.dissipated - self.supplied

    def flow(self, previous_energy: float) -> float:
        """All the energy that has moved, whatever its direction."""
        booked = (*self.dissipated_by.values(), *self.supplied_by.values())
        return abs(self.energy - previous_energy) + sum(map(abs, booked))


def merged(entries: Sequence[Entry], lengths: Sequence[float]) -> Entry:
    """One line for several slabs that follow each other."""

    def summed(tables: Iterable[Mapping[str, Any]], weights: Iterable[float]) -> dict[str, Any]:
        sums: dict[str, Any] = {}
        for table, weight in zip(tables, weights):
            for name, value in table.items():
                sums[name] = sums.get(name, 0.0) + weight * value
        return sums

    ones = [1.0] * len(entries)
    return Entry(
        entries[-1].energy,
        summed((entry.dissipated_by for entry in entries), ones),
        summed((entry.supplied_by for entry in entries), ones),
        summed((entry.outputs for entry in entries), np.divide(lengths, sum(lengths))),
    )


def loss_names(system: System) -> list[str]:
    return [*system.operators().losses, DAMPING, *[BOUNDS] * (system.bounds is not None)]


def supply_names(system: System) -> list[str]:
    boundaries = () if system.constraints is None else system.constraints.names
    names = [*system.operators().ports, *boundaries]
    if system.energy_reads_time and TIME in names:
        raise EBMError(f"The ledger records the change of H with t as '{TIME}'. Rename that port.")
    names += [BOUNDS] * (system.bounds is not None)
    return [*names, *[TIME] * system.energy_reads_time, CHANGES]


def energy_of(system: System, state: Array, t: float) -> float:
    return total_of(system.layout.comm, system.energy(state, t))


def account(slab: Slab, local: Array, end: Array, is_rough: bool = False) -> Entry:
    """Collective. If the slab `is_rough`, H has a kink or a jump within it."""
    with slab.statistics.phases["ledger"]:
        ports, losses = slab.operators.ports, slab.operators.losses
        sums = [slab.system.energy(end, slab.t_end)]
        sums += [slab.work(loss, local) for loss in losses.values()]
        sums.append(_rough_damping_loss(slab, local, end) if is_rough else slab.damping_loss(local))
        loss_keys, names = [*losses, DAMPING], list(ports)
        if isinstance(slab, BoundedSlab):
            sums += slab.reaction_work(local)
            loss_keys, names = [*loss_keys, BOUNDS], [BOUNDS, *names]
        sums += [slab.work(port.operator, local) for port in ports.values()]
        if slab.constraints is not None:
            sums += _boundary_work(slab, local).tolist()
            names += slab.constraints.names
        if slab.system.energy_reads_time:
            sums.append(time_work(slab, local, slab.scheme.projection, is_rough))
            names.append(TIME)
        count, places = len(sums), []
        for port in ports.values():
            first = len(sums)
            sums += _mean_output(slab, port, local).tolist()
            places.append(slice(first, len(sums)))
        totals = total(slab.layout.comm, np.array(sums, float))
        energy, *works = totals[:count].tolist()
        lost, supplied = zip(loss_keys, works), zip(names, works[len(loss_keys) :])
        outputs = {n: totals[own].reshape(ports[n].shape) for n, own in zip(ports, places)}
        return Entry(energy, dict(lost), dict(supplied), outputs)


def time_work(slab: Slab, local: Array, rule: Rule, is_rough: bool = False) -> float:
    """This rank's share of the integral of dH/dt at a fixed state, with H's jumps at the ends.

    On a rough slab, each node takes the change of H over the time that its weight stands for. That
    is only of second order, but it sees every kink and jump in t.
    """
    system, margin = slab.system, inward(slab.t, slab.tau)
    states, _, times = slab.points(rule, local)
    (first, last), _, (after, before) = slab.points(tables.ends(slab.k), local)

    def change(state: Array, start: float, end: float) -> float:
        return system.energy(state, end) - system.energy(state, start)

    if is_rough:
        edges = [after, *(slab.t + slab.tau * np.cumsum(rule.weights[:-1])), before]
        work = sum(map(change, states, edges, edges[1:]))
    else:
        rates = [system.energy_rate(state, t) for state, t in zip(states, times.tolist())]
        work = (slab.tau - 2 * margin) * float(rule.weights @ rates)
    return work + change(first, slab.t, after) + change(last, before, slab.t_end)


def turnover(slab: Slab, local: Array) -> float:
    """The energy that the entries of the state take up or give off. Collective.

    Unlike H, it has no arbitrary constant, and does not depend on where a field's zero lies.
    """
    rule, layout = tables.gauss(slab.k, 2 * slab.k + 2), slab.layout
    points = slab.points(rule, local)
    powers = layout.summed(slab.operators.gradient.values(points)) * points.effort[:, : layout.size]
    share = slab.tau * rule.weights @ np.nan_to_num(np.abs(powers), posinf=0.0).sum(axis=1)
    return total_of(layout.comm, share)


def _rough_damping_loss(slab: Slab, local: Array, end: Array) -> float:
    """It is the Radau rule's work less the true one, which at a kink only H itself can give."""
    loss, system, scheme = slab.damping_loss(local), slab.system, slab.scheme
    if not scheme.energy_damping or system.energy_reads_time:
        return loss
    by_projection = slab.work(slab.operators.gradient, local, scheme.gradient_rule) - loss
    change = system.energy(end, slab.t_end) - system.energy(slab.start, slab.t)
    return loss + scheme.energy_damping * (by_projection - change)


def _boundary_work(slab: Slab, local: Array) -> Array:
    """The reactions times the efforts, for each named piece of boundary."""
    constraints = slab.constraints
    assert constraints is not None
    efforts = local[:, constraints.dropped]
    if not anywhere(slab.layout.comm, efforts.any()):
        return np.zeros(len(constraints.names))
    reactions = slab.layout.summed(slab.imbalance(local))[:, constraints.dropped]
    work = slab.tau * (reactions * efforts).sum(axis=0)
    return np.bincount(constraints.ports, work, len(constraints.names)).astype(float)


def _mean_output(slab: Slab, port: PortOperator, local: Array) -> Array:
    if not isinstance(port.columns, list):
        return product(port.columns, local[:1])[0]
    rule = slab.scheme.flow_rule
    points = slab.points(rule, local)
    weighted = rule.weights[:, None] * points.effort
    return np.array([np.vdot(column.values(points), weighted) for column in port.columns])
