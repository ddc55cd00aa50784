"""The start of a run: checks it against the constraints, and finds z3 and the efforts."""

import copy
import math
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._compiled.step import resting
from ebm_dolfinx._compiled.vectors import greatest
from ebm_dolfinx._errors import EBMError, warn
from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, TINY, Array, Indices
from ebm_dolfinx.linear.parts import part_of
from ebm_dolfinx.nonlinear.active_set import solver_for
from ebm_dolfinx.nonlinear.solver import Attempt, SlabSolver
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.scheme import implicit_euler
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.stepping.inputs import LATER
from ebm_dolfinx.stepping.instant import Instant, mass_solve
from ebm_dolfinx.system.protocol import Points, System

#: A violation up to this fraction of a field is taken for interpolation error, and removed.
_MILD = 1e-2
#: One below this fraction is removed without a word.
_SILENT = 1e-7
#: One below this fraction of a field, or of its change over a step, is the check's own error.
_NO_JUMP = 1e-9
#: The short steps, as fractions of the first: each 30 times the next, and above round-off.
_STEPS = 1e-3, 3e-5, 1e-6
#: These follow while a jump neither settles nor fades, as when a stiff decay is mixed into it.
_FURTHER_STEPS = 3e-8, 1e-9
#: And these if the start is to be projected, as for a creep of seconds in a run of years.
_LAST_STEPS = 3e-11, 1e-12, 3e-14, 1e-15
#: Before a start is refused, its jump must also show in a step of this fraction of the first.
_CONFIRMING_STEP = 1e-12
#: Inputs are read at rounded times, so this many roundings of t are the least step and jump.
_ROUNDINGS = 64
#: A jump is a violation, not a fast transient, if two estimates of it differ by less than this.
_LASTING = 0.1
#: Up to this many unknowns, factors cost less than the search for a way around them.
_SMALL = 300
#: From this many on, one Krylov solve in 3D costs less than factors that serve only once.
_LARGE_IN_3D = 20_000
#: The short step leaves z3 an error near its length, which two Krylov solves to this stay below.
_MULTIPLIER_RTOL = 1e-4
#: If the linearisation misses more than this fraction of the terms, one solve was not enough.
_LINEAR = 1e-6


@dataclass(frozen=True)
class Solvers:
    """The run's own slab, and the settings of its solver.

    Attributes:
        rtol: That of the steps, if they adapt. A projection is to be as accurate.
    """

    slab: Slab
    options: Mapping[str, Any]
    prefixes: tuple[str, str]
    iterative: bool
    rtol: float = math.inf

    def __call__(self, slab: Slab, iterative: bool = False) -> SlabSolver:
        return solver_for(slab, self.options, self.prefixes, self.iterative or iterative)

    def for_euler(self, may_factorise: bool, iterative: bool = False) -> SlabSolver:
        """Its slab shares the sums of the model's matrices."""
        slab = copy.copy(self.slab)
        slab.statistics, slab.k = Statistics(), 1
        slab.use(implicit_euler())
        solver = self(slab, iterative)
        solver.linear.may_factorise &= may_factorise
        solver.linear.preconditioner.ignore_users_form()
        return solver


class Start(NamedTuple):
    """The local state, and the owned x at that instant if it could be found.

    Attributes:
        miss: By about how much each owned unknown still misses the constraints, if it may.
    """

    state: Array
    x: Array | None
    miss: Array | None = None


def require_finite(system: System, state: Array) -> None:
    layout = system.layout
    for name, peak in zip(layout.group_names, layout.peaks(state)[0]):
        if not np.isfinite(peak):
            raise EBMError(f"The field '{name}' holds NaN or infinite values. Make them finite.")


def with_boundary_values(
    system: System, state: Array, t: float, dt: float, duration: float, project: bool
) -> Array:
    """The owned state with the Dirichlet data in it, if that is no great change.

    The data's size is that over the whole run, so that the tail of a pulse is no contradiction.
    """
    constraints, layout = system.constraints, system.layout
    if constraints is None:
        return state
    moved, later = state.copy(), state.copy()
    moved[constraints.fixed], later[constraints.fixed] = constraints.values(np.array([t, t + dt]))
    jumps, *sizes = layout.peaks(moved - state, state, moved, later)
    changes = jumps * layout.differential_groups
    if project or not changes.any():
        return moved
    for fraction_of_run in () if constraints.steady else LATER.flat:
        later[constraints.fixed] = constraints.values(np.array([t + duration * fraction_of_run]))[0]
        sizes.append(np.nan_to_num(layout.peaks(later)[0], posinf=0.0))
    fraction = changes / (np.max(sizes, axis=0) + TINY)
    _report(system, jumps, fraction, "contradicts its Dirichlet data", "Give it those values")
    return moved


def within_bounds(system: System, state: Array, t: float, project: bool) -> Array:
    """The owned state moved into its bounds, if that is no great change."""
    if system.bounds is None:
        return state
    moved = np.clip(state, *system.bounds.at(t)[:2])
    jumps, *sizes = system.layout.peaks(moved - state, state, moved)
    if not project:
        fraction = jumps / (np.max(sizes, axis=0) + TINY)
        _report(system, jumps, fraction, "is outside its bounds", "Keep it within them")
    return np.asarray(moved)


def with_efforts(system: System, state: Array, t: float) -> Array:
    """The owned state with each z2 effort at its projection: a nonlinear r must start there."""
    layout, operators = system.layout, system.operators()
    has_z2 = any(block.kind == "z2" for block in layout.blocks)
    if not has_z2 or not any(term.degree for _, op in operators.flows() for term in op.terms):
        return state
    local = layout.with_ghosts(state)[None]
    gradient = layout.summed(operators.gradient.values(Points(local, local, np.array([t]))))
    state, coupling = state.copy(), sp.csr_array(operators.coupling.by_effort)
    own, efforts = (
        [owned for block, owned in zip(layout.blocks, layout.owned) if block.kind == kind]
        for kind in ("z2", "effort")
    )
    for pair in zip(own, efforts, strict=True):
        rows, columns = (part_of(layout, np.arange(s.start, s.stop)) for s in pair)
        if not rows.is_like(columns):
            # A hyper-reduced model's boundary data may have more modes than its effort.
            continue
        projection, _ = mass_solve(layout, coupling, (rows, columns), gradient[0, rows.owned])
        state[columns.owned] = np.nan_to_num(projection, posinf=0.0, neginf=0.0)
    return state


def at_rest(system: System, state: Array, k: int) -> Array:
    """The owned x that keeps the state as it is."""
    return resting(state, system.layout.differential, k, system.layout.size)


def examine(
    system: System, state: Array, t: float, dt: float, project: bool, solvers: Solvers
) -> Start:
    """Solve the equations at the instant t, by the cheapest means that settles the matter.

    If they do not determine x there, the model has constraints on its state. Very short implicit
    Euler steps then jump onto those, and the part of the jump that stays as the steps shrink is
    the violation.
    """
    layout, x = system.layout, None
    if system.bounds is not None:
        # Only a step finds the reactions, which may be all that holds the state.
        with closing(solvers.for_euler(project)) as solver:
            found = _by_short_steps(solver, state, t, dt, project, False, solvers.rtol)
        owned = within_bounds(system, found.state[: layout.size], t, True)
        return found._replace(state=layout.with_ghosts(owned))
    is_singular = has_no_hidden = False
    if layout.dimension and layout.global_size > _SMALL:
        guess = at_rest(system, state, 1)[0]
        if system.constraints is not None:
            guess[system.constraints.fixed] = _prescribed(system, t, 0.0, dt)[0]
        instant = Instant(solvers.slab, state, t, guess)
        x, is_singular = instant.solve(), instant.is_singular
        if x is not None and not (is_singular and any(b.kind == "z3" for b in layout.blocks)):
            return _with_x(system, state, x)
        has_no_hidden = is_singular and instant.is_stiff_everywhere
        del instant
    is_large = x is not None and layout.dimension == 3 and layout.global_size > _LARGE_IN_3D
    if not is_singular or x is not None:
        with closing(solvers.for_euler(False, is_large)) as solver, suppress(SlabFailure):
            if x is None:
                (x,) = _euler(solver, state, at_rest(system, state, 1), t, 0.0, dt)
                return _with_x(system, state, x)
            if (x := _with_multipliers(solver, state, x, t, dt)) is not None:
                return _with_x(system, state, x)
    # Factors take over from multigrid only to move the start, not to check it.
    with closing(solvers.for_euler(project)) as solver:
        return _by_short_steps(solver, state, t, dt, project, has_no_hidden, solvers.rtol)


def _with_x(system: System, state: Array, x: Array) -> Start:
    return Start(np.where(system.layout.differential, state, system.layout.with_ghosts(x)), x)


def _with_multipliers(
    solver: SlabSolver, state: Array, x: Array, t: float, dt: float
) -> Array | None:
    """Completes an x that solves the instant, by the linear equations of a very short step."""
    slab, linear, layout = solver.slab, solver.linear, solver.slab.layout
    _begin(solver, state, t, 0.0, dt)
    # Round-off in the constraints would come back divided by the step.
    before = slab.residual(x[None])
    _begin(solver, state, t, _short_step(t, _STEPS[-1] * dt), dt)
    moved = slab.constrained(x[None])
    residual = slab.residual(moved) - before
    with solver.snes.user_options():
        linear.renew(moved)
        assert linear.jacobian is not None
        change = np.zeros_like(moved)
        for _ in range(2):
            left = residual - linear.jacobian.apply(change)
            change += linear.solve(left, layout.peaks(moved - change)[0], _MULTIPLIER_RTOL)
            if not np.isfinite(layout.peaks(change)).all():
                return None
    moved -= change
    missed = slab.residual(moved) - before - residual + linear.jacobian.apply(change)
    terms = slab.round_off(abs(moved) + abs(x), linear.jacobian) / EPSILON
    left, *sizes = layout.peaks(missed, residual, terms)
    return moved[0] if (left <= _LINEAR * np.max(sizes, axis=0)).all() else None


def _by_short_steps(
    solver: SlabSolver,
    state: Array,
    t: float,
    dt: float,
    project: bool,
    has_no_hidden: bool,
    rtol: float,
) -> Start:
    """Without hidden constraints the first step makes the whole jump, so one length will do."""
    system, layout = solver.slab.system, solver.slab.layout
    found, last_jump, is_unsettled = Start(state, None), None, False
    blur = max(_NO_JUMP * dt, _ROUNDINGS * math.ulp(t))
    # Beside a bound, a term such as c ln c has no time scale that a shorter step would get below.
    further = (_FURTHER_STEPS + _LAST_STEPS * project) * (system.bounds is None)
    for i, fraction_of_dt in enumerate(_STEPS[-1:] * has_no_hidden + _STEPS + further):
        if fraction_of_dt < _STEPS[-1] and not is_unsettled:
            break
        step, stands_alone = _short_step(t, fraction_of_dt * dt), has_no_hidden and i == 0
        try:
            limit, early, x, noise = _limit(solver, state, t, step, dt)
        except SlabFailure as failure:
            is_unsettled |= not failure.singular
            continue
        jump = (limit - state) * layout.differential
        jumps, rates, *sizes = layout.peaks(jump, x, state, limit)
        fraction = jumps / (np.max(sizes, axis=0) + TINY)
        # Three steps and their extrapolation add to the noise.
        fraction[jumps <= NOISE_MARGIN**2 * step * noise + blur * rates] = 0.0
        found = Start(np.where(layout.differential, state, limit), x)
        if stands_alone:
            last_jump = (early - state) * layout.differential
        if last_jump is not None:
            is_kept = jumps > _LASTING * layout.peaks(last_jump)[0]
            is_unsettled = not stands_alone and (fraction * is_kept).max() > _NO_JUMP
            lasting = layout.peaks(jump - last_jump)[0] < _LASTING * jumps
            if not project and (fraction * lasting).max() > _MILD:
                is_transient = _is_transient(solver, state, t, dt, jumps)
                lasting &= ~is_transient
                limit = limit - layout.with_ghosts(jump[: layout.size] * is_transient[layout.group])
            if (fraction * lasting).max() > _NO_JUMP:
                if not project:
                    problem = "violates a constraint of the model"
                    _report(system, jumps, fraction * lasting, problem, "Make it consistent")
                if fraction_of_dt > _STEPS[-1]:
                    limit, early, x, _ = _limit(solver, limit, t, step, dt)
                found = Start(limit, x, np.abs(limit - early)[: layout.size])
                return _closer(solver, state, found, t, step, dt, rtol) if project else found
            if fraction.max() <= _NO_JUMP:
                return found._replace(miss=np.abs(jump[: layout.size]))
        last_jump = None if stands_alone else jump
    return found


def _closer(
    solver: SlabSolver, state: Array, found: Start, t: float, step: float, dt: float, rtol: float
) -> Start:
    """A decay leaks into the jump unless the step is far shorter. The best try is kept."""
    layout = solver.slab.layout
    # These stay fixed, since a field that starts from zero holds nothing but the leak.
    sizes = layout.peaks(state, found.state).max(axis=0) + TINY

    def error(miss: Array | None) -> float:
        """Each of the two extrapolations errs by one and a half times the miss."""
        assert miss is not None
        return 3 * greatest((layout.peaks(miss)[0] / sizes)[layout.differential_groups])

    for fraction in (*_STEPS, *_FURTHER_STEPS, *_LAST_STEPS):
        if error(found.miss) <= max(rtol, _NO_JUMP):
            break
        if (shorter := _short_step(t, fraction * dt)) >= step:
            continue
        try:
            first = _limit(solver, state, t, step := shorter, dt)[0]
            limit, early, _, noise = _limit(solver, first, t, step, dt)
        except SlabFailure:
            break
        miss, noise = np.abs(limit - early)[: layout.size], NOISE_MARGIN**2 * noise
        if error(miss) < error(found.miss):
            # The round-off of a multiplier grows as the step shrinks.
            is_kept = (layout.peaks(limit - found.state)[0] < noise) & ~layout.differential_groups
            owned = np.where(
                is_kept[layout.group], *(z[: layout.size] for z in (found.state, limit))
            )
            found = Start(layout.with_ghosts(owned), found.x, miss)
        if error(miss) <= error(step * noise[layout.group]):
            break
    return found


def _is_transient(solver: SlabSolver, state: Array, t: float, dt: float, jumps: Array) -> Indices:
    """For each group, whether its jump is only a very stiff decay, which takes time."""
    layout = solver.slab.layout
    try:
        limit = _limit(solver, state, t, _CONFIRMING_STEP * dt, dt)[0]
    except SlabFailure:
        return np.zeros(len(jumps), dtype=bool)
    return np.asarray(layout.peaks((limit - state) * layout.differential)[0] < _LASTING * jumps)


def _short_step(t: float, wanted: float) -> float:
    """One that the clock can take at t."""
    return (t + max(wanted, _ROUNDINGS * math.ulp(t))) - t


def _limit(
    solver: SlabSolver, state: Array, t: float, step: float, dt: float
) -> tuple[Array, Array, Array, Array]:
    """The state just after t, by the last and by the first two of three steps; x; x's noise."""
    slab, states, xs = solver.slab, [state], [at_rest(solver.slab.system, state, 1)]
    for i in range(3):
        xs.append(_euler(solver, states[-1], xs[0] if i < 2 else xs[-1], t + i * step, step, dt))
        states.append(slab.end_state(slab.layout.with_ghosts(xs[-1])))
    limits = 3 * states[2] - 2 * states[3], 2 * states[1] - states[2]
    return *limits, (3 * xs[2] - 2 * xs[3])[0], slab.layout.peaks(solver.noise(xs[-1]))[0]


def _euler(
    solver: SlabSolver, state: Array, guess: Array, t: float, step: float, dt: float
) -> Array:
    _begin(solver, state, t, step, dt)
    return solver.solve(Attempt([guess]))


def _begin(solver: SlabSolver, state: Array, t: float, step: float, dt: float) -> None:
    slab = solver.slab
    prescribed = None if slab.constraints is None else _prescribed(slab.system, t, step, dt)
    slab.begin(t, step, state, prescribed)
    slab.time_scale = step or dt
    solver.note_start(slab.layout.peaks(state)[0])


def _prescribed(system: System, t: float, step: float, dt: float) -> Array:
    constraints, interval = system.constraints, step or _short_step(t, _STEPS[-1] * dt)
    assert constraints is not None
    before, after = constraints.values(np.array([t, t + interval]))
    differential = system.layout.differential[constraints.fixed]
    return np.where(differential, (after - before) / interval, after if step else before)[None]


def _report(system: System, jumps: Array, fraction: Array, problem: str, cure: str) -> None:
    worst = int(fraction.argmax())
    message = (
        f"The initial condition of '{system.layout.group_names[worst]}' {problem}: it is off by "
        f"{jumps[worst]:.3g}, which is {fraction[worst]:.1e} of its size."
    )
    if fraction[worst] > _MILD:
        raise EBMError(f"{message} {cure}, or pass project_start=True to have it projected.")
    if fraction[worst] > _SILENT:
        warn(f"{message} It has been projected; project_start=True does so without a warning.")
