"""A basis for a multiplier, without snapshots of it.

A pressure is the part of the forces that the constraint takes up. So it lies in the span of those
parts of the forces that the modes of the other fields give rise to.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array
from ebm_dolfinx.reduction.basis import Basis
from ebm_dolfinx.reduction.equations import Equations
from ebm_dolfinx.reduction.pod import Decomposition
from ebm_dolfinx.reduction.space import Space, solving
from ebm_dolfinx.system.protocol import Operator, Points

#: A shift that lets a multiplier with a null space be solved for, and changes it by little.
_SHIFT = 1e-10
#: Forces of which the constraint takes up less than this share give no mode.
_NEGLIGIBLE = 1e-8
#: For each mode of the other fields, the samples of an operator, and the modes kept of them.
_SAMPLES, _KEPT = 4, 2
#: Further samples, for loads and for terms that depend on time.
_SPARE = 8


def multiplier_modes(
    equations: Equations,
    bases: Mapping[int, Basis],
    tested: Sequence[int],
    block: int,
    space: Space,
    only_impulses: bool = False,
) -> Array:
    """Owned vectors for a block that constrains the blocks `tested`. Collective.

    Args:
        only_impulses: Whether to give just those that act when the state jumps within its basis.
    """
    layout, size = equations.layout, equations.layout.local_size
    rows, columns, products = np.zeros(size), np.zeros(size), sp.csr_array((size, size))
    columns[layout.indices(block)] = 1.0
    for i in tested:
        places, product = layout.indices(i), sp.coo_array(bases[i]._space.matrix)
        rows[places] = 1.0
        entries = product.data, (places[product.row], places[product.col])
        products = products + sp.csr_array(entries, (size, size))
    acting = sp.diags_array(rows) @ equations.coupling() @ sp.diags_array(columns)
    diagonal = layout.with_ghosts(layout.summed(products.diagonal()))
    schur = acting.power(2).T @ (rows / np.where(diagonal > 0, diagonal, 1.0))
    saddle = products + acting + acting.T - _SHIFT * sp.diags_array(schur)
    is_solved = equations.is_free & (rows + columns > 0)[: layout.size]
    is_tested, count = is_solved & (rows > 0)[: layout.size], sum(len(bases[i]) for i in tested)

    modes = [np.zeros((0, space.size))]
    with solving(layout, saddle, is_solved) as solve:
        samples = _forces(equations, bases, block, _SAMPLES * count + _SPARE)
        for forces in _momenta(equations, bases) if only_impulses else samples:
            forces = np.nan_to_num(forces * is_tested, posinf=0.0, neginf=0.0)
            answers = solve(forces)
            taken = equations.product(acting, answers) * is_tested
            squares = total(layout.comm, np.array([np.sum(taken**2), np.sum(forces**2)]))
            if squares[0] > _NEGLIGIBLE**2 * squares[1]:
                decomposition = Decomposition(space)
                for answer in answers:
                    decomposition.add(answer[layout.owned[block]])
                vectors, values = decomposition.modes()
                is_kept = values > _NEGLIGIBLE * values.max(initial=0.0)
                modes.append(vectors[is_kept][: _KEPT * count + _SPARE])
    return np.vstack(modes)


def _momenta(equations: Equations, bases: Mapping[int, Basis]) -> Iterator[Array]:
    """The impulse that each mode of z1 and z2 takes to follow a jump of Dirichlet data."""
    layout = equations.layout
    for i in (i for i in sorted(bases) if layout.blocks[i].kind in ("z1", "z2")):
        jumps = np.zeros((len(bases[i]), layout.size))
        jumps[:, layout.owned[i]] = bases[i]._vectors[:, : layout.blocks[i].size]
        yield equations.product(equations.by_effort, jumps * equations.is_free)


def _forces(
    equations: Equations, bases: Mapping[int, Basis], block: int, count: int
) -> Iterator[Array]:
    """Samples of each part of the equations by itself, since parameters may weigh them anew."""
    layout, own, rng = equations.layout, equations.operators, np.random.default_rng(0)
    samples = np.zeros((2, count, layout.size))
    for i, owned in enumerate(layout.owned):
        size = layout.blocks[i].size
        if i in bases:
            values = bases[i].singular_values[: len(bases[i])]
            weights = rng.standard_normal((2, count, len(values))) * values / np.sqrt(count)
            samples[:, :, owned] = weights @ bases[i]._vectors[: len(values), :size]
        elif i != block:
            samples[:, :, owned] = rng.standard_normal((2, count, 1)) * equations.state[owned]
    state, effort = map(layout.with_ghosts, samples)
    points = Points(state, effort, equations.t + rng.uniform(0, 1, count))
    operators = [own.gradient, own.coupling, own.j, *own.losses.values()]
    for port in own.ports.values():
        operators.append(port.operator)
        if isinstance(port.columns, list):
            operators.append(Operator(terms=port.columns))
        else:
            yield layout.summed(sp.csr_array(port.columns).toarray())
    for operator in operators:
        if operator.load is not None:
            yield layout.summed(operator.load[None])
        if operator.by_state is not None or operator.by_effort is not None:
            yield layout.summed(Operator(operator.by_state, operator.by_effort).values(points))
        for term in operator.terms:
            # An input need not be defined at these times. Its errors are raised on every rank.
            with contextlib.suppress(Exception):
                yield layout.summed(term.values(points))
