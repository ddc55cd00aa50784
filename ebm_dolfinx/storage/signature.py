"""A model as a few numbers, by which a resumed run notices that it has changed.

Unlike a hash of the forms, they are the same under every version of UFL.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array
from ebm_dolfinx.forms.identity import mix
from ebm_dolfinx.storage.numbering import Numbering, Plain
from ebm_dolfinx.system.protocol import Operator, Points, System

#: Numbers agree to this share of the terms in them, on any partition.
_TOLERANCE = 1e-8
#: The share of a product's terms that counts as its size, where they cancel in the result.
_CANCELLED = 1e-5
#: Where in a span of time inputs are compared: at no simple fraction, so at no zero or jump.
_SHARE = 0.6180339887

#: For each part of a model, a number and the size of the terms in it.
Signature = dict[str, tuple[float, float]]


def differing(own: Signature, stored: dict[str, float]) -> list[str]:
    """The parts, of those that both have, whose numbers differ."""
    return [
        name
        for name, (value, size) in own.items()
        if name in stored and abs(value - stored[name]) > _TOLERANCE * size
    ]


def at_state(system: System, state: Array, t: float) -> Signature:
    """H, j and r at this state. Files of version 1 hold these alone. Collective."""
    operators, layout = system.operators(), system.layout
    test = state.copy()
    for i in range(len(layout.blocks)):
        test[layout.indices(i)] *= 1 + i
    points = Points(state[None], state[None], np.array([t]))
    with _quietly(system):
        parts = operators.gradient, operators.j, operators.r
        shares = [_tested(operator, points, test) for operator in parts]
        energy = system.energy(state, t)
    shares[0] = [energy, shares[0][1] + abs(energy)]
    return _summed(system, dict(zip(("energy", "j", "r"), shares)))


def probed(
    system: System, numberings: Sequence[Numbering | Plain], state: Array, times: Sequence[float]
) -> Signature:
    """j, r, the ports and the boundary data, between vectors with no symmetry. Collective.

    Args:
        times: The run's grid so far. Inputs are read within the whole run and its last slab.
    """
    operators, constraints = system.operators(), system.constraints
    effort, test = (_noise(system, numberings, seed) for seed in (1, 2))
    moments = np.array([(1 - _SHARE) * t + _SHARE * times[-1] for t in (times[0], times[-2])])
    points = Points(np.array([state, state]), np.array([effort, effort]), moments)
    parts = {"j": operators.j, "r": operators.r}
    parts |= {f"port '{name}'": port.operator for name, port in operators.ports.items()}
    shares = {}
    with _quietly(system):
        # An input need not be able to look back. Its errors are raised on every rank.
        for name, operator in parts.items():
            with contextlib.suppress(Exception):
                shares[name] = _tested(operator, points, test)
        with contextlib.suppress(Exception):
            terms = np.zeros((3, 0))
            if constraints is not None:
                terms = constraints.values(moments) * test[constraints.fixed]
                terms = np.vstack([terms, effort[constraints.fixed]])
            shares["boundary data"] = [terms[:2].sum(), np.abs(terms[:2]).sum()]
            shares["boundary"] = [terms[2].sum(), np.abs(terms[2]).sum()]
    return _summed(system, shares)


def _tested(operator: Operator, points: Points, test: Array) -> list[float]:
    values = operator.values(points)
    gross = np.abs(values).sum(axis=0)
    for matrix, vectors in (operator.by_state, points.state), (operator.by_effort, points.effort):
        gross += 0.0 if matrix is None else _CANCELLED * (abs(matrix) @ np.abs(vectors[0]))
    return [float(values.sum(axis=0) @ test), float(gross @ np.abs(test))]


def _summed(system: System, shares: dict[str, list[float]]) -> Signature:
    sums = total(system.layout.comm, np.array(list(shares.values())))
    return dict(zip(shares, map(tuple, np.nan_to_num(sums, posinf=0, neginf=0).tolist())))


def _noise(system: System, numberings: Sequence[Numbering | Plain], seed: int) -> Array:
    """A local vector that stands for the same fields on any number of ranks."""
    parts = []
    for i, numbering in enumerate(numberings):
        rows = numbering.rows.first + np.arange(numbering.rows.size, dtype=np.uint64)
        keys = mix(rows + mix(mix(np.array([seed])) + np.uint64(i)))
        parts.append(numbering.unpack((keys / 2.0**64)[:, None])[0])
    return system.layout.with_ghosts(system.restore(parts))


@contextlib.contextmanager
def _quietly(system: System) -> Iterator[None]:
    times = [float(clock.value) for clock in system.clocks()]
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        for clock, t in zip(system.clocks(), times):
            clock.value = t
