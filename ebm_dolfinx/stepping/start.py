"""The start of a run: checks it against the constraints, and finds z3 and the efforts."""

from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._errors import EBMError, warn
from ebm_dolfinx._types import Array
from ebm_dolfinx.linear.factorization import Factorization, Method
from ebm_dolfinx.nonlinear.solver import SlabSolver
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.jacobian import Piece
from ebm_dolfinx.slab.scheme import implicit_euler
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.system.protocol import Points, System

#: A violation up to this share of a field is taken for interpolation error, and removed.
_MILD = 1e-2


class Start(NamedTuple):
    """The local state, and the owned x at that instant if it could be found."""

    state: Array
    x: Array | None


def require_finite(system: System, state: Array) -> None:
    layout = system.layout
    for name, peak in zip(layout.group_names, layout.peaks(state)[0]):
        if not np.isfinite(peak):
            raise EBMError(f"The field '{name}' holds NaN or infinite values. Make them finite.")


def with_boundary_values(system: System, state: Array, t: float, dt: float, project: bool) -> Array:
    """The owned state with the Dirichlet data in it, if that is no great change."""
    constraints, layout = system.constraints, system.layout
    if constraints is None:
        return state
    moved, later = state.copy(), state.copy()
    moved[constraints.fixed], later[constraints.fixed] = constraints.values(np.array([t, t + dt]))
    jumps, *sizes = layout.peaks(moved - state, state, moved, later)
    share = jumps * layout.differential_groups / (np.max(sizes, axis=0) + 1e-280)
    if not project:
        _report(system, jumps, share, "contradicts its Dirichlet data", "Give it those values")
    return moved


def with_efforts(system: System, state: Array, t: float) -> Array:
    """The owned state with each z2 effort at its projection: a nonlinear r must start there."""
    layout, operators = system.layout, system.operators()
    own, effort = np.flatnonzero(layout.mask("z2")), np.flatnonzero(layout.mask("effort"))
    has_z2 = any(block.kind == "z2" for block in layout.blocks)
    if not has_z2 or not any(term.degree for _, op in operators.flows() for term in op.terms):
        return state
    local = layout.with_ghosts(state)[None]
    gradient = layout.summed(operators.gradient.values(Points(local, local, np.array([t]))))
    mass = sp.coo_array(sp.csr_array(operators.coupling.by_effort)[own][:, effort])
    others = np.flatnonzero(~layout.mask("z2")[: layout.size])
    gradient[:, others] = 0.0
    krylov = Method({"pc_type": "jacobi", "ksp_rtol": 1e-13, "ksp_max_it": 300}, None)
    one = np.zeros(1, dtype=np.intp)
    with closing(Factorization(layout, 1, (others, others), [krylov], "ebm_mass_")) as solver:
        solver.factor([Piece(own[mass.row], own[mass.col], (one, one), mass.data[None])], 1.0)
        projection = np.nan_to_num(solver.solve(gradient)[0], posinf=0.0, neginf=0.0)
    state = state.copy()
    state[effort[effort < layout.size]] = projection[own[own < layout.size]]
    return state


def at_rest(system: System, state: Array, k: int) -> Array:
    """The owned x that keeps the state as it is."""
    size = system.layout.size
    x = np.zeros((k, size))
    x[0] = np.where(system.layout.differential[:size], 0.0, state[:size])
    return x


def examine(
    system: System,
    state: Array,
    t: float,
    dt: float,
    project: bool,
    make_solver: Callable[[Slab], SlabSolver],
) -> Start:
    """Solve the equations at the instant t.

    If they do not determine x there, the model has constraints on its state. Very short implicit
    Euler steps then jump onto those, and the part of the jump that stays as the steps shrink is
    the violation.
    """
    layout = system.layout
    with closing(make_solver(Slab(system, implicit_euler(), Statistics()))) as solver:
        try:
            (x,) = _euler(solver, state, at_rest(system, state, 1), t, 0.0, dt)
            return Start(np.where(layout.differential, state, layout.with_ghosts(x)), x)
        except SlabFailure:
            pass
        found, last_jump = Start(state, None), None
        for step in dt * np.array([1e-3, 3e-5, 1e-6]):
            try:
                limit, x, noise = _limit(solver, state, t, step, dt)
            except SlabFailure:
                continue
            jump = (limit - state) * layout.differential
            jumps, rates, *sizes = layout.peaks(jump, x, state, limit)
            share = jumps / (np.max(sizes, axis=0) + 1e-280)
            share[jumps <= 100 * step * noise + 1e-9 * dt * rates] = 0.0
            found = Start(np.where(layout.differential, state, limit), x)
            if last_jump is not None:
                lasting = layout.peaks(jump - last_jump)[0] < 0.1 * jumps
                if (share * lasting).max() > 1e-9:
                    if not project:
                        problem = "violates a constraint of the model"
                        _report(
                            system, jumps, share * lasting, problem, "Make the start consistent"
                        )
                    if step > 2e-6 * dt:
                        limit, x, _ = _limit(solver, limit, t, step, dt)
                    return Start(limit, x)
                if share.max() <= 1e-9:
                    break
            last_jump = jump
        return found


def _limit(
    solver: SlabSolver, state: Array, t: float, step: float, dt: float
) -> tuple[Array, Array, Array]:
    """The state and x just after t, from the second and third of three steps; and x's noise."""
    slab, states, xs = solver.slab, [state], [at_rest(solver.slab.system, state, 1)]
    for i in range(3):
        xs.append(_euler(solver, states[-1], xs[0] if i < 2 else xs[-1], t + i * step, step, dt))
        states.append(slab.end_state(slab.layout.with_ghosts(xs[-1])))
    return 3 * states[2] - 2 * states[3], (3 * xs[2] - 2 * xs[3])[0], solver.noise(xs[-1])


def _euler(
    solver: SlabSolver, state: Array, guess: Array, t: float, step: float, dt: float
) -> Array:
    slab, constraints, prescribed = solver.slab, solver.slab.constraints, None
    if constraints is not None:
        interval = step or 1e-6 * dt
        before, after = constraints.values(np.array([t, t + interval]))
        rates = (after - before) / interval
        differential = slab.layout.differential[constraints.fixed]
        prescribed = np.where(differential, rates, after if step else before)[None]
    slab.begin(t, step, state, prescribed)
    slab.time_scale = step or dt
    solver.note_start(slab.layout.peaks(state)[0], 0.0)
    return solver.solve(guess, guess).x


def _report(system: System, jumps: Array, share: Array, problem: str, cure: str) -> None:
    worst = int(share.argmax())
    message = (
        f"The start of '{system.layout.group_names[worst]}' {problem}: it is off by "
        f"{jumps[worst]:.3g}, which is {share[worst]:.1e} of its size."
    )
    if share[worst] > _MILD:
        raise EBMError(f"{message} {cure}, or pass project_start=True to have it moved there.")
    if share[worst] > 1e-7:
        warn(f"{message} It has been moved there; project_start=True does so without a warning.")
