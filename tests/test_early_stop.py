"""Slabs that are solved only to the accuracy asked for, and PETSc's other methods."""

from mpi4py import MPI

import numpy as np
import pendulum
import pfhub
import pytest
import reproduce_paper as paper_models
import ufl
from dolfinx import fem
from helpers import (
    WORLD,
    allen_cahn,
    boundary,
    bump,
    distance,
    function,
    peak,
    relative_defect,
    square,
)
from ufl import div, dot, dx, grad, inner

import ebm_dolfinx as ebm
from ebm_dolfinx.linear.solver import LinearSolver

LOOSE = {"petsc_options": {"snes_stol": 1e-4}}


def iterations_a_slab(solution):
    stats = solution.stats
    return stats["iterations"] / (stats["steps"] + stats["rejected_steps"])


@pytest.mark.parallel
@pytest.mark.parametrize("options", [LOOSE, LOOSE | {"damping": 1}, {"rtol": 1e-3}])
def test_balance_and_mass_hold_after_few_iterations(options):
    def run(**options):
        model, v, _ = paper_models.cahn_hilliard(24)
        return ebm.solve(model, np.linspace(0, 0.01, 11), observe={"mass": v * dx}, **options), v

    (solution, v), (exact, expected) = run(**options), run(damping=options.get("damping", 1))
    per_step = [each.stats["iterations"] / each.stats["steps"] for each in (solution, exact)]
    assert per_step[0] < 0.6 * per_step[1]
    assert relative_defect(solution) < 1e-11
    assert np.ptp(solution.observed["mass"]) < 1e-14
    assert solution.energy[-1] == pytest.approx(exact.energy[-1], rel=1e-3)
    if "damping" in options or "rtol" in options:
        assert distance(v, expected) < 1e-3


def enclosed_flow(v, p, viscosity, walls, **options):
    def half(a, b):
        return a[p] * div(b[v]) - dot(grad(a[v]) * v, b[v]) / 2

    return ebm.Model(
        z2=v,
        z3=p,
        energy=dot(v, v) / 2 * dx,
        j=lambda e, phi: (half(e, phi) - half(phi, e)) * dx,
        r=lambda e, phi: viscosity * inner(grad(e[v]), grad(phi[v])) * dx,
        bcs={v: ebm.Dirichlet(walls, boundary(v.function_space.mesh))},
        nullspace={p: 1.0},
        **options,
    )


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [4, 8, 14])
def test_flow_stays_incompressible_under_moving_data(cells):
    domain = square(cells)
    v, p = function(domain, ("Lagrange", 2, (2,)), "v"), function(domain, name="p")
    t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    stir = ufl.as_vector([ufl.sin(3 * t) * x[0] * (1 - x[0]) * x[1], 0]) * 8
    model = enclosed_flow(v, p, 0.02, stir, t=t)
    solution = ebm.solve(model, [0, 1], rtol=1e-3, observe={"div": div(v) * x[0] * dx})
    assert solution.energy.max() > 1e-2
    assert np.abs(solution.observed["div"]).max() < 1e-14
    assert relative_defect(solution) < 1e-11
    assert cells < 8 or iterations_a_slab(solution) < 7


@pytest.mark.parallel
@pytest.mark.parametrize("has_source", [False, True])
def test_early_stop_meets_an_input_that_enters_the_constraint(has_source):
    domain = square(12)
    v, p = function(domain, ("Lagrange", 2, (2,)), "v"), function(domain, name="p")
    x = ufl.SpatialCoordinate(domain)
    ports = {"stir": ebm.Port(lambda a, phi: 10 * a * x[1] * phi[v][0] * dx, np.sin)}
    if has_source:
        ports["source"] = ebm.Port(lambda a, phi: a * (x[0] - 0.5) * phi[p] * dx, lambda t: t**3)
    model = enclosed_flow(v, p, 0.01, 0.0, ports=ports)
    solution = ebm.solve(model, [0, 1.5], rtol=1e-4, observe={"div": div(v) * x[0] * dx})
    assert solution.energy.max() > 1e-2
    assert solution.observed["div"] == pytest.approx(has_source * solution.t**3 / 12, abs=1e-13)
    assert relative_defect(solution) < 1e-11
    assert iterations_a_slab(solution) < 9


@pytest.mark.parallel
def test_multiplier_that_is_round_off_does_not_end_the_iteration():
    """What an iteration leaves shows in the estimate, so the steps would be many and erratic."""
    domain, found = square(12), []
    for options in {"rtol": 1e-6}, {"rtol": 1e-8, "degree": 5}:
        v, p = function(domain, ("Lagrange", 2, (2,)), "v"), function(domain, name="p")
        y = ufl.SpatialCoordinate(domain)[1]
        ports = {"stir": ebm.Port(lambda a, phi, v=v, y=y: 10 * a * y * phi[v][0] * dx, np.sin)}
        stats = ebm.solve(enclosed_flow(v, p, 0.01, 0.0, ports=ports), [0, 3], **options).stats
        found.append((v.x.array, stats["steps"] + stats["rejected_steps"]))
    (state, tries), (exact, _) = found
    assert tries < 35
    assert peak(state - exact) < 1e-6 * peak(exact)


@pytest.mark.parallel
def test_nonlinear_feedback_into_a_constraint_is_solved_to_the_end():
    domain = square(12)
    v, p = function(domain, ("Lagrange", 2, (2,)), "v"), function(domain, name="p")
    x = ufl.SpatialCoordinate(domain)
    ports = {
        "stir": ebm.Port(lambda a, phi: 10 * a * x[1] * phi[v][0] * dx, np.sin),
        "leak": ebm.Port(lambda a, phi: a * dot(v, v) * phi[p] * dx, lambda t: t / 100),
    }
    model = enclosed_flow(v, p, 0.01, 0.0, ports=ports)
    assert iterations_a_slab(ebm.solve(model, [0, 1], rtol=1e-3)) > 9


@pytest.mark.three_ranks
@pytest.mark.parametrize("unit", [1.0, 1e-12])
@pytest.mark.parametrize("kind", ["z1", "z2"])
def test_multigrid_stops_early_and_keeps_the_mass(kind, unit):
    def run(**options):
        c = function(square(32), values=lambda x: unit * (1 + bump(x) / 2))
        mobility, energy = 1 + (c / unit) ** 2, ((c / unit) ** 2 + (c / unit) ** 4) * dx

        def r(e, phi):
            return unit**2 * mobility * inner(grad(e[w]), grad(phi[w])) / 100 * dx

        if kind == "z2":
            w, model = c, {"z2": c}
        else:
            w = function(c.function_space.mesh, name="w")
            model = {"z1": c, "z3": w, "j": lambda e, f: (e[w] * f[c] - e[c] * f[w]) * dx}
        model = ebm.Model(energy=energy, r=r, **model)
        return ebm.solve(model, [0, 0.1], observe={"mass": c * dx}, **options), c

    (solution, c), (_, expected) = run(rtol=1e-3, iterative=True), run(rtol=1e-8)
    assert solution.stats["krylov_iterations"] > 0
    assert iterations_a_slab(solution) < 6
    assert np.ptp(solution.observed["mass"]) < 1e-14 * unit
    assert relative_defect(solution) < 1e-11
    assert solution.energy[-1] < 0.99 * solution.energy[0]
    assert distance(c, expected) < 1e-3 * unit


def test_nonlinear_constraint_holds_under_a_loose_tolerance():
    model, q, _ = pendulum.build()
    solution = ebm.solve(model, np.linspace(0, 2, 41), **LOOSE)
    assert np.hypot(*q.x.array) == pytest.approx(1, abs=1e-14)
    assert np.abs(solution.energy).max() < 1e-12


def test_early_stop_hides_no_fault_of_j():
    u = function(square(24), values=bump)
    model = allen_cahn(u, j=lambda e, phi: 1e-6 * e[u] * phi[u] * dx, check_structure=False)
    with pytest.warns(ebm.EBMWarning, match="j is not skew"):
        ebm.solve(model, [0, 1], rtol=1e-2)


@pytest.mark.three_ranks
def test_ranks_and_resumption_change_next_to_nothing(folder):
    def run(comm, stop=None, **options):
        model, _, _ = paper_models.cahn_hilliard(24, comm=comm)
        options |= {"rtol": 1e-3, "callback": lambda step: step.index == stop}
        return ebm.solve(model, [0, 0.05], **options).energy

    alone = run(MPI.COMM_SELF)
    run(WORLD, len(alone) // 2, checkpoint=folder / "run.ebm")
    assert run(WORLD, checkpoint=folder / "run.ebm", resume=True) == pytest.approx(alone, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {"snes_error_if_not_converged": True, "ksp_error_if_not_converged": True},
        {"snes_mf_operator": None},
        {"snes_type": "newtontr"},
        {"snes_type": "qn"},
    ],
)
@pytest.mark.parametrize("rtol", [None, 1e-6])
def test_options_that_users_bring(options, rtol):
    fields = [function(square(4), values=bump) for _ in range(2)]
    for u, chosen in zip(fields, ({}, options)):
        ebm.solve(allen_cahn(u), [0, 0.2], rtol=rtol, petsc_options=chosen)
    assert distance(*fields) < (rtol or 1e-10)


def test_options_that_cannot_work_are_named_as_the_cause():
    options = {"snes_type": "newtonls", "snes_fd": None}
    with pytest.raises(ebm.EBMError, match="with these options"):
        ebm.solve(allen_cahn(function(square(2), values=bump)), [0, 0.1], petsc_options=options)


@pytest.mark.parallel
def test_flow_from_rest_is_not_solved_to_the_last_digit():
    def first_step(rtol):
        domain = square(16)
        v, p = function(domain, ("Lagrange", 2, (2,)), "v"), function(domain, name="p")
        height = ufl.SpatialCoordinate(domain)[1]
        ports = {"stir": ebm.Port(lambda s, phi: s * height * phi[v][0] * dx, np.cos)}
        model = enclosed_flow(v, p, 0.01, 0.0, ports=ports)
        options = {"rtol": rtol, "first_step": 0.1} if rtol else {}
        return ebm.solve(model, [0, 0.1], **options).stats, v

    (loose, v), (exact, expected) = first_step(1e-2), first_step(None)
    assert loose["steps"] == 1
    assert loose["iterations"] < 0.6 * exact["iterations"]
    assert distance(v, expected) < 1e-4 * peak(expected.x.array)


@pytest.mark.parallel
def test_ledger_and_residual_close_the_balance_at_the_same_state():
    """A large constant in H leaves the closing to the residual."""

    def run(constant):
        u = function(square(32), values=lambda x: bump(x) - 0.3)
        energy = (inner(grad(u), grad(u)) / 200 + (u**2 - 1) ** 2 / 4 + constant) * dx
        model = ebm.Model(z1=u, energy=energy, r=lambda e, phi: e[u] * phi[u] * dx)
        return ebm.solve(model, [0, 3], rtol=1e-3, damping=0), u

    (by_ledger, u), (by_residual, same) = run(0.0), run(100.0)
    assert by_ledger.stats["residuals"] < 0.8 * by_residual.stats["residuals"]
    assert relative_defect(by_ledger) < 1e-13
    assert distance(u, same) < 1e-11


def test_stuck_iteration_is_not_repeated_with_the_same_factors(monkeypatch):
    places, renew = [], LinearSolver.renew

    def noting(self, x, true=False):
        places.append((self.slab.t, self.slab.tau, true, x.tobytes()))
        renew(self, x, true)

    monkeypatch.setattr(LinearSolver, "renew", noting)
    stats = ebm.solve(pfhub.build(24)[0], [0, 200], rtol=0.1, damping=0).stats
    assert stats["rejected_steps"] > 0
    assert len(set(places)) == len(places)


@pytest.mark.parallel
def test_kink_is_closed_without_solving_to_the_last_digit():
    """A mixture whose phases a penalty holds near -1 and 1, on a mesh too large to take whole."""

    def run(rtol):
        c = function(square(24), name="c", values=lambda x: 0.1 + 0.8 * np.cos(2 * np.pi * x[0]))
        w, wall = fem.Function(c.function_space, name="w"), ufl.max_value(abs(c) - 1, 0)
        model = ebm.Model(
            z1=c,
            z3=w,
            energy=(2e-3 * inner(grad(c), grad(c)) + (1 - c**2) / 2 + 50 * wall**2) * dx,
            j=lambda e, phi: (e[w] * phi[c] - e[c] * phi[w]) * dx,
            r=lambda e, phi: inner(grad(e[w]), grad(phi[w])) * dx,
        )
        return ebm.solve(model, [0, 0.02], rtol=rtol, observe={"mass": c * dx}), c

    (solution, c), (_, expected) = run(1e-2), run(1e-5)
    assert peak(c.x.array) > 1
    assert peak(c.x.array - expected.x.array) < 1e-2
    assert relative_defect(solution) < 1e-12
    assert solution.observed["mass"] == pytest.approx(0.1, rel=1e-13)
    stats = solution.stats
    assert stats["iterations"] < 10 * (stats["steps"] + stats["rejected_steps"])
