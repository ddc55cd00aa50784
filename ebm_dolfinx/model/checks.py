"""The structure check: j is skew and r is not negative, on seeded random efforts."""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping

import numpy as np

from ebm_dolfinx._errors import StructureError
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array, Matrix
from ebm_dolfinx.model.losses import loss_label
from ebm_dolfinx.system.protocol import Operator, Points, System

#: A power is a fault above this share of the size of its terms.
_TOLERANCE = 1e-10
#: Every row counts as this share of its field's largest: one that should vanish holds round-off.
_LEAST_ROW = 1e-3
_SWITCH = "If the model is valid on the states that it reaches, pass check_structure=False."
_OPEN = (
    "But where energy crosses an open boundary, as by convection at an outlet, the skew form alone "
    "changes the boundary condition. Restore its boundary term with a feedback port, for a flow "
    "Port(g=lambda u, phi: dot(u, phi[v]) * ds, u=-dot(v, n) * v / 2); see docs/open-boundaries.md."
)


def check_structure(
    system: System,
    state: Array,
    j: Operator | None,
    losses: Mapping[str, Operator],
    anchored: Collection[int] = (),
    quick: bool = False,
) -> None:
    """Raise `StructureError` unless <j(e), e> = 0 and <r(e), e> >= 0 on samples. Collective.

    Args:
        state: The owned state at which to test.
        anchored: Blocks of z3 fields that r reads as a state, such as a temperature in a
            conductivity. Their samples stay near the present values, where r makes sense.
        quick: Whether to take only a few samples, as between two steps.
    """
    sampler = _Sampler(system, state, quick)
    with np.errstate(all="ignore"):
        if j is not None:
            _check_skew(sampler, j, beside=bool(j.terms) and not quick)
        for name, loss in losses.items():
            _check_positive(sampler, name, loss, anchored)


def _check_skew(sampler: "_Sampler", j: Operator, beside: bool) -> None:
    # A state-dependent j may vanish at the start, so it is tried beside the start too.
    for state in (sampler.state, sampler.state + 0.01 * sampler.noise())[: 1 + beside]:
        for names, effort in sampler.efforts(nonlinear=bool(j.terms)):
            power, scale = sampler.power(j, state, effort, abs)
            if abs(power) > _TOLERANCE * scale:
                raise StructureError(
                    f"j is not skew: <j(e), e> = {power:.3e} for a random effort of {names}, "
                    f"which is {abs(power) / scale:.1e} of the size of its terms. Each term "
                    f"needs a partner of opposite sign with e and phi swapped. {_OPEN} "
                    f"{_SWITCH}"
                )


def _check_positive(sampler: "_Sampler", name: str, r: Operator, anchored: Collection[int]) -> None:
    for names, effort in itertools.chain(sampler.efforts(bool(r.terms)), sampler.worst_efforts(r)):
        power, scale = sampler.power(
            r, sampler.state, sampler.anchor(effort, anchored), np.negative
        )
        if power < -_TOLERANCE * scale:
            raise StructureError(
                f"{loss_label(name)} can be negative: <r(e), e> = {power:.3e} for an effort of "
                f"{names}, which is {-power / scale:.1e} of the size of its terms. Check its "
                "signs and its parameters: the equations hold j - r. A source of energy belongs "
                f"in a Port. {_SWITCH}"
            )


class _Sampler:
    """Efforts that respect the Dirichlet conditions, as owned vectors."""

    def __init__(self, system: System, state: Array, quick: bool):
        self._quick = quick
        self._magnitudes: dict[Operator, Matrix] = {}
        self._floors: dict[Operator, Array] = {}
        self._layout = layout = system.layout
        self._rng = np.random.default_rng([2507, layout.comm.rank])
        self._free = np.ones(layout.size)
        if system.constraints is not None:
            self._free[system.constraints.fixed] = self._free[system.constraints.dropped] = 0.0
        self.state = np.nan_to_num(state)
        self._time = np.array([float(clock.value) for clock in system.clocks()[:1]] or [0.0])
        kinds = [block.kind for block in layout.blocks for _ in range(block.part_count)]
        self._groups = [group for group, kind in enumerate(kinds) if kind != "z2"]

    def noise(self) -> Array:
        return np.asarray(self._free * self._rng.uniform(-1, 1, self._layout.size))

    def efforts(self, nonlinear: bool) -> Iterator[tuple[str, Array]]:
        """Rough and constant efforts on each field and each pair, so that units do not matter."""
        sizes = (1,) if self._quick else (1, 2)
        subsets = [s for n in sizes for s in itertools.combinations(self._groups, n)]
        if len(self._groups) > sizes[-1]:
            subsets.append(tuple(self._groups))
        for subset in subsets:
            mask = np.isin(self._layout.group, subset)
            for amplitude in (1.0, 1e-3, 30.0) if nonlinear and not self._quick else (1.0,):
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
        gross = total(layout.comm, (abs(basis).T * (self._magnitude(r) @ abs(basis).T)).sum(axis=0))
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

    def power(
        self, operator: Operator, state: Array, effort: Array, fault: Callable[[float], float]
    ) -> tuple[float, float]:
        """<operator(e), e>, and the size of its terms. NaN outside the operator's domain.

        Args:
            fault: How far a power is from what it should be.
        """
        state, effort = self._layout.with_ghosts(state), self._layout.with_ghosts(effort)
        points = Points(state[None], effort[None], self._time)
        values = operator.values(points)[0]
        gross = np.abs(values)
        if operator.by_effort is not None:
            gross += self._magnitude(operator) @ np.abs(effort)
            gross += self._floor(operator) * np.abs(effort)
        power, scale = total(self._layout.comm, np.array([values @ effort, gross @ np.abs(effort)]))
        if operator.terms and fault(power) > _TOLERANCE * scale:
            # A smooth effort can make the values themselves cancel to round-off.
            slopes = [s for term in operator.terms for s in term.slopes(points) if not s.by_state]
            terms = [np.nansum(abs(effort[s.rows] * s.values * effort[s.columns])) for s in slopes]
            scale += 1e-3 * total(self._layout.comm, np.array([sum(terms)], float))[0]
        return float(power), float(scale)

    def _magnitude(self, operator: Operator) -> Matrix:
        if operator not in self._magnitudes:
            assert operator.by_effort is not None
            self._magnitudes[operator] = abs(operator.by_effort)
        return self._magnitudes[operator]

    def _floor(self, operator: Operator) -> Array:
        if operator not in self._floors:
            assert operator.by_effort is not None
            layout = self._layout
            peaks = layout.peaks(layout.summed(operator.by_effort.diagonal()))[0]
            self._floors[operator] = np.zeros(layout.local_size)
            self._floors[operator][: layout.size] = _LEAST_ROW * peaks[layout.group]
        return self._floors[operator]

    def _names(self, groups: tuple[int, ...]) -> str:
        names = (self._layout.group_names[g].removeprefix("the effort of ") for g in groups)
        return " and ".join(f"'{name}'" for name in names)
