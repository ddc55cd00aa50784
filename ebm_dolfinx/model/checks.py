"""The structure check: j is skew and r is not negative, on seeded random efforts."""

import itertools
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from ebm_dolfinx._errors import StructureError
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array
from ebm_dolfinx.model.losses import loss_label
from ebm_dolfinx.system.protocol import Operator, Points, System

_TOLERANCE = 1e-10
_SWITCH = "If the model is valid on the states that it reaches, pass check_structure=False."


def check_structure(
    system: System, j: Operator, losses: Mapping[str, Operator], anchored: Collection[int]
) -> None:
    """Raise `StructureError` unless <j(e), e> = 0 and <r(e), e> >= 0 on samples. Collective.

    Args:
        anchored: Blocks of z3 fields that r reads as a state, such as a temperature in a
            conductivity. Their samples stay near the present values, where r makes sense.
    """
    sampler = _Sampler(system)
    with np.errstate(all="ignore"):
        # A state-dependent j may vanish at the start, so it is tried beside the start too.
        for state in (sampler.state, sampler.state + 0.01 * sampler.noise())[: 1 + bool(j.terms)]:
            for names, effort in sampler.efforts(nonlinear=bool(j.terms)):
                power, scale = sampler.power(j, state, effort)
                if abs(power) > _TOLERANCE * scale:
                    raise StructureError(
                        f"j is not skew: <j(e), e> = {power:.3e} for a random effort of {names}, "
                        f"which is {abs(power) / scale:.1e} of the size of its terms. Each term "
                        f"needs a partner of opposite sign with e and phi swapped. {_SWITCH}"
                    )
        for name, r in losses.items():
            efforts = itertools.chain(sampler.efforts(bool(r.terms)), sampler.worst_efforts(r))
            for names, effort in efforts:
                power, scale = sampler.power(r, sampler.state, sampler.anchor(effort, anchored))
                if power < -_TOLERANCE * scale:
                    raise StructureError(
                        f"{loss_label(name)} can be negative: <r(e), e> = {power:.3e} for an "
                        f"effort of {names}, which is {-power / scale:.1e} of the size of its "
                        "terms. Check its signs: the equations hold j - r. A source of energy "
                        f"belongs in a Port. {_SWITCH}"
                    )


class _Sampler:
    """Efforts that respect the Dirichlet conditions, as owned vectors."""

    def __init__(self, system: System):
        self._layout = layout = system.layout
        self._rng = np.random.default_rng([2507, layout.comm.rank])
        self._free = np.ones(layout.size)
        if system.constraints is not None:
            self._free[system.constraints.fixed] = self._free[system.constraints.dropped] = 0.0
        self.state = np.nan_to_num(system.read())
        self._time = np.array([float(clock.value) for clock in system.clocks()[:1]] or [0.0])
        kinds = [block.kind for block in layout.blocks for _ in range(block.part_count)]
        self._groups = [group for group, kind in enumerate(kinds) if kind != "z2"]

    def noise(self) -> Array:
        return np.asarray(self._free * self._rng.uniform(-1, 1, self._layout.size))

    def efforts(self, nonlinear: bool) -> Iterator[tuple[str, Array]]:
        """Rough and constant efforts on each field and each pair, so that units do not matter."""
        subsets = [s for n in (1, 2) for s in itertools.combinations(self._groups, n)]
        if len(self._groups) > 2:
            subsets.append(tuple(self._groups))
        for subset in subsets:
            mask = np.isin(self._layout.group, subset)
            for amplitude in (1.0, 1e-3, 30.0) if nonlinear else (1.0,):
                yield self._names(subset), amplitude * mask * self.noise()
                yield self._names(subset), amplitude * mask * (self._free + 1e-3 * self.noise())

    def worst_efforts(self, r: Operator) -> Iterator[tuple[str, Array]]:
        """For the linear part of r: its negative diagonal, and its least Ritz vector."""
        if r.by_effort is None:
            return
        layout = self._layout
        negative = self._free * (layout.summed(r.by_effort.diagonal()) < 0)
        yield "the places where its diagonal is negative", negative * self.noise()
        samples = []
        for group, block in itertools.product(self._groups, (self.noise(), self._free)):
            samples.append(block * (layout.group == group))
        # Fields on one space couple node by node, which independent noise would average away.
        for group in self._groups:
            samples.append(np.zeros(layout.size))
            members = layout.group == group
            samples[-1][members] = np.cos(np.arange(members.sum()) ** 2) * self._free[members]
        basis = np.array([layout.with_ghosts(sample) for sample in samples])
        gram = total(layout.comm, basis @ (r.by_effort @ basis.T))
        gross = total(layout.comm, (abs(basis).T * (abs(r.by_effort) @ abs(basis).T)).sum(axis=0))
        if np.isfinite(gram).all():
            sizes = np.sqrt(np.maximum(np.abs(np.diag(gram)), 1e-9 * gross))
            sizes[sizes == 0] = np.sqrt(np.abs(gram).max()) or 1.0
            weights = np.linalg.eigh((gram + gram.T) / np.outer(sizes, sizes))[1][:, 0] / sizes
            yield "several fields together", weights / np.abs(weights).max() @ np.array(samples)

    def anchor(self, effort: Array, blocks: Collection[int]) -> Array:
        for block in blocks:
            owned = self._layout.owned[block]
            effort[owned] = (self._free * self.state)[owned] + 0.01 * np.tanh(abs(effort[owned]))
        return effort

    def power(self, operator: Operator, state: Array, effort: Array) -> tuple[float, float]:
        """<operator(e), e>, and the size of its terms. NaN outside the operator's domain."""
        state, effort = self._layout.with_ghosts(state), self._layout.with_ghosts(effort)
        points = Points(state[None], effort[None], self._time)
        values = operator.values(points)[0]
        gross = np.abs(values)
        if operator.by_effort is not None:
            gross += abs(operator.by_effort) @ np.abs(effort)
        power, scale = total(self._layout.comm, np.array([values @ effort, gross @ np.abs(effort)]))
        if operator.terms and abs(power) > _TOLERANCE * scale:
            # A smooth effort can make the values themselves cancel to round-off.
            slopes = [s for term in operator.terms for s in term.slopes(points) if not s.by_state]
            terms = [np.nansum(abs(effort[s.rows] * s.values * effort[s.columns])) for s in slopes]
            scale += 1e-3 * total(self._layout.comm, np.array([sum(terms)], float))[0]
        return float(power), float(scale)

    def _names(self, groups: tuple[int, ...]) -> str:
        names = (self._layout.group_names[g].removeprefix("the effort of ") for g in groups)
        return " and ".join(f"'{name}'" for name in names)
