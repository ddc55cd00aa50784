"""The energy that a slab stores, dissipates and is supplied with, each from its own operator."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._types import Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.scheme import inward
from ebm_dolfinx.slab.tables import Rule
from ebm_dolfinx.system.protocol import CHANGES, DAMPING, TIME, PortOperator, System


@dataclass
class Entry:
    """One step's line of the ledger. It is the same on every rank."""

    energy: float
    dissipated_by: dict[str, float]
    supplied_by: dict[str, float]
    outputs: dict[str, Array]

    @property
    def dissipated(self) -> float:
        return sum(self.dissipated_by.values(), 0.0)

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
    return [*system.operators().losses, DAMPING]


def supply_names(system: System) -> list[str]:
    boundaries = () if system.constraints is None else system.constraints.names
    names = [*system.operators().ports, *boundaries]
    if system.energy_reads_time and TIME in names:
        raise EBMError(f"The ledger books the change of H with t as '{TIME}'. Rename that port.")
    return [*names, *[TIME] * system.energy_reads_time, CHANGES]


def energy_of(system: System, state: Array, t: float) -> float:
    return float(total(system.layout.comm, np.array([system.energy(state, t)]))[0])


def account(slab: Slab, local: Array, end: Array) -> Entry:
    """Collective, with one reduction."""
    with slab.statistics.phases["ledger"]:
        ports, losses = slab.operators.ports, slab.operators.losses
        sums = [slab.system.energy(end, slab.t_end)]
        sums += [slab.work(loss, local) for loss in losses.values()]
        sums += [slab.damping_loss(local), *(slab.work(p.operator, local) for p in ports.values())]
        names = list(ports)
        if slab.constraints is not None:
            sums += _boundary_work(slab, local).tolist()
            names += slab.constraints.names
        if slab.system.energy_reads_time:
            sums.append(time_work(slab, local, slab.scheme.projection))
            names.append(TIME)
        outputs = [_mean_output(slab, port, local) for port in ports.values()]
        totals = total(slab.layout.comm, np.concatenate([sums, *outputs]))
        energy, *works = totals[: len(sums)].tolist()
        lost, supplied = zip([*losses, DAMPING], works), zip(names, works[len(losses) + 1 :])
        entry, first = Entry(energy, dict(lost), dict(supplied), {}), len(sums)
        for (name, port), output in zip(ports.items(), outputs):
            entry.outputs[name] = totals[first : first + len(output)].reshape(port.shape)
            first += len(output)
        return entry


def time_work(slab: Slab, local: Array, rule: Rule) -> float:
    """This rank's share of the integral of dH/dt at a fixed state, with H's jumps at the ends."""
    system, margin = slab.system, inward(slab.t, slab.tau)
    states, _, times = slab.points(rule, local)
    rates = [system.energy_rate(state, t) for state, t in zip(states, times.tolist())]
    (first, last), _, (after, before) = slab.points(tables.ends(slab.k), local)
    jumps = system.energy(first, after) - system.energy(first, slab.t)
    jumps += system.energy(last, slab.t_end) - system.energy(last, before)
    return float((slab.tau - 2 * margin) * (rule.weights @ rates) + jumps)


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
        return np.asarray(port.columns @ local[0])
    rule = slab.scheme.flow_rule
    points = slab.points(rule, local)
    weighted = rule.weights[:, None] * points.effort
    return np.array([np.vdot(column.values(points), weighted) for column in port.columns])
