"""Two models joined through their ports."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem

from ebm_dolfinx._errors import EBMError, warn
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Array
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.model.base import BaseModel, system_of
from ebm_dolfinx.model.bounds import require_compatible
from ebm_dolfinx.model.matrix_model import check_semidefinite, check_skew, checked_matrix
from ebm_dolfinx.model.terminals import owner_of, require_own_inputs
from ebm_dolfinx.model.ufl_model import Model
from ebm_dolfinx.system.joined_system import JOINT, JoinedSystem, Law, uniquely_named
from ebm_dolfinx.system.protocol import System


@single_threaded
def interconnect(
    first: BaseModel,
    second: BaseModel,
    ports: tuple[str, str] | Sequence[tuple[str, str]],
    *,
    j: Any = None,
    r: Any = None,
    constraint: Any = None,
) -> BaseModel:
    """Join two models of any kind, on any meshes, into one. Collective.

    With the outputs y = (y1, y2) of a pair of ports, their inputs (u1, u2) gain the term

        (j - r) y + constraint.T m,   where the multiplier m makes   constraint y = 0.

    By default j = [[0, -1], [1, 0]], so u1 = -y2 and u2 = y1, as where a force meets a velocity.
    `r=[[c, -c], [-c, c]]` puts a damper between two ports of the same kind, and
    `constraint=[[1, -1]]` joins them rigidly. The ports stay, with their own inputs.

    If both inputs are `fem.Function`s on one space, the law holds at each point. Otherwise it
    acts on the outputs as `Solution.outputs` has them.

    Args:
        first, second: The models. They keep their fields, which the result shares.
        ports: The name of a port of each, or a list of such pairs. Where both models use a name,
            the second's gains "_2".
        j, r, constraint: Matrices with two columns, which act on each component alike, or with a
            column for each component of y. j must be skew, and r positive semi-definite.
            r is recorded as the loss "joint", and the models' own losses are named like the ports.
    """
    systems = system_of(first), system_of(second)
    pairs: list[Any] = [ports] if ports and isinstance(ports[0], str) else list(ports)
    if not pairs or any(isinstance(pair, str) or len(pair) != 2 for pair in pairs):
        raise EBMError("`ports` must name a port of each model, as in ('right', 'left').")
    own = [[f for f in system.fields().values() if not isinstance(f, str)] for system in systems]
    if systems[0] is systems[1] or any(owner_of(f, own[1]) is not None for f in own[0]):
        raise EBMError("The two models share a field. Give each its own.")
    if len({id(system.comm) for system in systems if system.comm.size > 1}) > 1:
        raise EBMError("The two models live on different ranks. Build them on one communicator.")
    if j is None and r is None and constraint is None:
        j = [[0, -1], [1, 0]]
    joined = [(side, name) for pair in pairs for side, name in enumerate(pair)]
    for side, name in joined:
        if name not in (names := list(systems[side].operators().ports)):
            which = ("first", "second")[side]
            raise EBMError(f"The {which} model has no port '{name}'. Its ports are {names}.")
        if doubt := systems[side].operators().ports[name].doubt:
            warn(doubt)

    if isinstance(first, Model) and isinstance(second, Model):
        inputs = [(first, second)[side]._statement.ports[name].u for side, name in joined]
        if all(isinstance(u, fem.Function) for u in inputs):
            return _join_pointwise(first, second, pairs, _law((1, 1), j, r, constraint))
    _require_independent(systems, own)
    sizes = [int(np.prod(systems[side].operators().ports[name].shape)) for side, name in joined]
    laws = [_law(sizes[i : i + 2], j, r, constraint) for i in range(0, len(sizes), 2)]
    law = Law(*(scipy.linalg.block_diag(*matrices) for matrices in zip(*laws)))
    system = JoinedSystem(systems, joined, law)
    require_compatible(system)
    return BaseModel(system)


def _require_independent(systems: Sequence[System], fields: Sequence[Sequence[Any]]) -> None:
    """Each part is compiled by itself, and takes what belongs to the other for a fixed value."""
    for side, which in enumerate(("first", "second")):
        require_own_inputs(systems[side], systems[1 - side])
        for parameter in systems[side].parameters():
            if (field := owner_of(parameter, fields[1 - side])) is not None:
                raise EBMError(
                    f"The {which} model depends on '{field}', a field of the other, which it would "
                    "see a step late. Couple them through ports alone, or write one Model."
                )
            if owner_of(parameter, systems[1 - side].clocks()) is not None:
                raise EBMError(
                    f"The {which} model holds the other's time Constant as a parameter, which "
                    "is frozen within a step. Pass it as `t=` to both."
                )


def _law(sizes: Sequence[int], j: Any, r: Any, constraint: Any) -> Law:
    n = sum(sizes)

    def full(name: str, given: Any, rows: int | None, check: Any = None) -> Array:
        if given is None:
            return np.zeros((rows or 0, n))
        matrix = np.atleast_2d(given)
        if matrix.shape[1] == 2 and sizes[0] == sizes[1]:
            matrix = np.kron(matrix, np.eye(sizes[0]))
        meaning = f"the two ports have {sizes[0]} and {sizes[1]} components"
        checked = checked_matrix(name, matrix, (rows or len(matrix), n), meaning)
        if check is not None:
            check(checked)
        return np.asarray(checked.toarray())

    return Law(
        full("j", j, n, check_skew),
        full("r", r, n, check_semidefinite),
        full("constraint", constraint, None),
    )


def _join_pointwise(first: Model, second: Model, pairs: list[Any], law: Law) -> Model:
    """One UFL model, in which each port's input and output are z3 fields."""
    halves = first._statement, second._statement
    if len({id(half.t) for half in halves if half.t is not None}) > 1:
        raise EBMError("Models that are joined point by point must share one Constant `t`.")
    joints = [_Joint([half.ports[n] for half, n in zip(halves, pair)], pair, law) for pair in pairs]

    parts: list[Any] = [*halves, *joints]

    def j(e: Any, phi: Any) -> ufl.Form:
        return sum((part.j(e, phi) for part in parts if part.j), symbolic.EMPTY)

    def preconditioner(e: Any, phi: Any) -> ufl.Form:
        forms = (half.preconditioner(e, phi) for half in halves if half.preconditioner)
        return sum(forms, symbolic.EMPTY)

    losses = [item for half in halves for item in half.losses.items()]
    if law.r.any():
        losses.append((JOINT, lambda e, phi: sum((at.r(e, phi) for at in joints), symbolic.EMPTY)))
    ports = [item for half in halves for item in half.ports.items()]
    maps = {id(m): m for half in halves for m in half.entity_maps}
    model = Model(
        energy=halves[0].energy + halves[1].energy,
        z1=halves[0].z1 + halves[1].z1,
        z2=halves[0].z2 + halves[1].z2,
        z3=halves[0].z3 + halves[1].z3 + [field for joint in joints for field in joint.fields],
        j=j,
        r=uniquely_named(losses),
        ports=uniquely_named(ports),
        bcs={**halves[0].bcs, **halves[1].bcs},
        t=halves[0].t if halves[0].t is not None else halves[1].t,
        invariants=uniquely_named([item for half in halves for item in half.invariants.items()]),
        preconditioner=preconditioner if any(half.preconditioner for half in halves) else None,
        check_structure=False,
        entity_maps=list(maps.values()),
        bounds={**halves[0].bounds, **halves[1].bounds},
        rate_bounds={**halves[0].rate_bounds, **halves[1].rate_bounds},
    )
    # What each half has passed is tested again only when it changes.
    models = first, second
    checked = [name in half._checked[1] for half in models for name in half._statement.losses]
    with_j = all(half._checked[0] or half._statement.j is None for half in models)
    names = list(itertools.compress(model._statement.losses, checked))
    model._keep_checking(with_j and any(half._checked[0] for half in models), names, now=False)
    return model


class _Joint:
    def __init__(self, ports: list[Any], names: tuple[str, str], law: Law):
        space = ports[0].u.function_space
        if ports[1].u.function_space != space:
            raise EBMError(f"The inputs of the ports {names} must be Functions on one space.")
        self._ports, self._law, self._dx = ports, law, ufl.dx(domain=space.mesh)
        self._inputs = [fem.Function(space, name=f"{name}_input") for name in names]
        self._outputs = [fem.Function(space, name=f"{name}_output") for name in names]
        self._multipliers = [fem.Function(space, name="joint_multiplier") for _ in law.constraint]
        self.fields = self._inputs + self._outputs + self._multipliers

    def j(self, e: Any, phi: Any) -> ufl.Form:
        def half(a: Any, b: Any) -> ufl.Form:
            form = self._product(np.eye(2), a, self._outputs, b, self._inputs)
            form += self._product(self._law.constraint.T, a, self._multipliers, b, self._outputs)
            return sum((port.g(a[u], b) for port, u in zip(self._ports, self._inputs)), form)

        own = self._product(self._law.j, e, self._outputs, phi, self._outputs)
        return half(e, phi) - half(phi, e) + own

    def r(self, e: Any, phi: Any) -> ufl.Form:
        return self._product(self._law.r, e, self._outputs, phi, self._outputs)

    def _product(self, matrix: Array, a: Any, columns: Any, b: Any, rows: Any) -> ufl.Form:
        terms = [
            matrix[i, n] * ufl.inner(a[columns[n]], b[rows[i]]) * self._dx
            for i, n in zip(*np.nonzero(matrix))
        ]
        return sum(terms, symbolic.EMPTY)
