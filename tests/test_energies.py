"""Energies that hold t or have a kink, further invariants, and recorded functionals."""

import warnings

import bouncing_brick
import mathieu
import numpy as np
import pytest
import solitons
import ufl
from dolfinx import fem, mesh
from helpers import (
    WORLD,
    allen_cahn,
    bump,
    distance,
    function,
    integral,
    order,
    relative_defect,
    rerun,
    square,
)
from ufl import dot, ds, dx, grad, inner

import ebm_dolfinx as ebm


def particle(potential, q0, p0, **options):
    point = ebm.point_mesh()
    q, p, t = (
        ebm.lumped(point, len(q0), "q"),
        ebm.lumped(point, len(q0), "p"),
        fem.Constant(point, 0.0),
    )
    q.x.array[:], p.x.array[:] = q0, p0
    model = ebm.Model(
        z2=[q, p],
        energy=(dot(p, p) / 2 + potential(q, t)) * dx,
        j=lambda e, phi: (dot(e[p], phi[q]) - dot(e[q], phi[p])) * dx,
        t=t,
        **{name: make(q, p) for name, make in options.items()},
    )
    return model, q, p


@pytest.mark.parametrize("k", [1, 2, 3])
def test_mathieu_keeps_the_order_and_books_the_pump(k):
    solutions, errors = zip(*(mathieu.run(steps, k) for steps in (32, 64)))
    assert order(errors) == pytest.approx(2 * k, abs=0.1)
    assert relative_defect(solutions[1]) < 1e-11
    assert solutions[1].supplied_by["time"] == pytest.approx(
        np.diff(solutions[1].energy), abs=1e-13
    )


@pytest.mark.parametrize(
    ("times", "options"), [(np.linspace(0, 2, 21), {"degree": 5}), ([0, 2], {"rtol": 1e-9})]
)
def test_stiffness_that_switches_books_its_work(times, options):
    model, q, _ = particle(lambda q, t: ufl.conditional(t > 1, 4, 1) * q[0] ** 2 / 2, [1], [0])
    solution = ebm.solve(model, times, **options)
    assert solution.supplied_by["time"].sum() == pytest.approx(1.5 * np.cos(1) ** 2, abs=1e-7)
    assert q.x.array == pytest.approx(np.cos(1) * np.cos(2) - np.sin(1) * np.sin(2) / 2, abs=1e-7)
    assert np.abs(solution.defect).max() < 1e-13


@pytest.mark.parallel
def test_moving_support_in_full_reduced_and_joined_models():
    u = function(square(4), values=bump)
    t = fem.Constant(u.function_space.mesh, 0.0)
    energy = (inner(grad(u), grad(u)) + (u - ufl.sin(t)) ** 2) / 2 * dx
    port = ebm.Port(lambda a, phi: a * phi[u] * ds)
    full = ebm.Model(
        z1=u, energy=energy, r=lambda e, phi: e[u] * phi[u] * dx, t=t, ports={"edge": port}
    )
    mean = integral(u * dx)
    exact = ebm.solve(
        full, np.linspace(0, 1, 41), store=True, observe={"H": energy, "mean": u * dx}
    )
    assert exact.energy == pytest.approx(exact.observed["H"], abs=1e-14)
    expected = (mean + 0.5) * np.exp(-exact.t) + (np.sin(exact.t) - np.cos(exact.t)) / 2
    assert exact.observed["mean"] == pytest.approx(expected, abs=1e-12)
    rom = ebm.reduce(full, {u: ebm.pod(exact.snapshots(u, per_step=3))})
    idle = ebm.MatrixModel(z2=[0], energy=1, ports={"in": ebm.Port([0])})
    joined = ebm.interconnect(full, idle, ("edge", "in"))
    for model in (rom, ebm.hyperreduce(rom, exact, rtol=1e-9), joined):
        solution = rerun(model, exact, [u], observe={"mean": u * dx})
        assert solution.supplied_by["time"] == pytest.approx(exact.supplied_by["time"], abs=1e-7)
        assert solution.observed["mean"] == pytest.approx(expected, abs=1e-7)
        assert relative_defect(solution) < 1e-11


@pytest.mark.parametrize("stiffness", [1e3, 1e8])
def test_ball_on_a_penalty_floor_returns_to_its_height(stiffness):
    model, q, _ = particle(
        lambda q, t: 10 * q[0] + stiffness / 2 * ufl.max_value(-q[0], 0) ** 2, [1], [0]
    )
    speed, omega = np.sqrt(20), np.sqrt(stiffness)
    period = speed / 5 + (np.pi + 2 * np.arctan(10 / omega / speed)) / omega
    solution = ebm.solve(model, np.linspace(0, 2 * period, 81))
    assert np.ptp(solution.energy) < 1e-12
    assert len(solution.t) == 81
    assert q.x.array == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"damping": 1}, {"degree": 1}])
@pytest.mark.filterwarnings("ignore:The step from")
def test_collision_with_a_force_that_jumps_keeps_energy_and_momentum(options):
    model, _, p = particle(lambda q, t: 5 * ufl.max_value(q[0] - q[1], 0), [0, 0.33], [1, 0])
    solution = ebm.solve(model, np.linspace(0, 1, 51), observe={"p": (p[0] + p[1]) * dx}, **options)
    assert np.abs(solution.defect).max() < 1e-14
    assert solution.observed["p"] == pytest.approx(1, abs=1e-14)
    assert p.x.array == pytest.approx([0, 1], abs=0.2 * 5 * 0.02)  # a share of one step's impulse


@pytest.mark.parallel
def test_bar_leaves_the_wall_with_its_speed():
    line = mesh.create_unit_interval(WORLD, 12)
    u, v = function(line, values=lambda x: 0.01 + 0 * x[0]), function(line, name="v")
    v.x.array[:], gap = -0.1, ufl.SpatialCoordinate(line)[0] + u
    model = ebm.Model(
        z1=[u, v],
        energy=(v**2 + u.dx(0) ** 2) / 2 * dx + 50 * ufl.max_value(-gap, 0) ** 2 * ds,
        j=lambda e, phi: (e[u] * phi[v] - e[v] * phi[u]) * dx,
    )
    solution = ebm.solve(model, [0, 3], rtol=1e-3)
    assert np.ptp(solution.energy) < 1e-12 * solution.energy[0]
    assert integral(v * dx) == pytest.approx(0.1, rel=0.05)
    assert len(solution.t) < 200


def kepler(invariant=lambda q, p: q[0] * p[1] - q[1] * p[0]):
    def invariants(q, p):
        return {"L": invariant(q, p) * dx}

    return particle(
        lambda q, t: -1 / ufl.sqrt(dot(q, q)), [0.5, 0], [0, 3**0.5], invariants=invariants
    )


@pytest.mark.parametrize("k", [1, 2, 3])
def test_angular_momentum_is_kept_with_the_energy_and_the_order(k):
    errors = []
    for steps in (64, 128):
        model, q, p = kepler()
        spin = (q[0] * p[1] - q[1] * p[0]) * dx
        solution = ebm.solve(
            model, np.linspace(0, 2 * np.pi, steps + 1), degree=k, observe={"L": spin}
        )
        assert solution.observed["L"] == pytest.approx(3**0.5 / 2, abs=1e-14)
        assert solution.energy == pytest.approx(-0.5, abs=1e-12)
        errors.append(np.hypot(*(q.x.array - [0.5, 0])))
    assert order(errors) == pytest.approx(2 * k, abs=0.2)


@pytest.mark.parametrize("leak", [1, 1e-4])
def test_functional_that_is_not_conserved_is_refused_by_name(leak):
    model, q, _ = kepler(lambda q, p: q[0] * p[1] - q[1] * p[0] + leak * q[1])
    with pytest.raises(ebm.StructureError, match="do not conserve 'L'"):
        ebm.solve(model, [0, 0.05, 0.1])
    assert q.x.array.tolist() == [0.5, 0]


@pytest.mark.three_ranks
def test_brick_keeps_its_energy_through_a_bounce_and_its_spin_in_flight():
    solution = bouncing_brick.run((2, 1, 1), 0.8, 40)
    assert max(bouncing_brick.drifts(solution)) < 1e-10
    assert solution.observed["contact"].max() > 0.1 > solution.observed["contact"][-1]
    assert np.ptp(solution.observed["L_y"]) > 0.1


@pytest.mark.parallel
def test_solitons_keep_energy_norm_and_height_through_collisions():
    solution, first, last = solitons.run(crossings=1)
    assert max(drift.max() for drift in solitons.drifts(solution).values()) < 1e-13
    assert last[1].max() == pytest.approx(solitons.HEIGHT, rel=0.02)
    # Each collision moves a soliton ahead, by ln(1 + (h / c)^2) / h.
    ahead = 2 * np.log(1 + (solitons.HEIGHT / solitons.SPEED) ** 2) / solitons.HEIGHT
    peaks = [x[np.argmax(size * (x < 6))] for x, size in (first, last)]
    assert peaks[1] - peaks[0] == pytest.approx(ahead, abs=0.05)


@pytest.mark.parallel
def test_observed_functionals_reach_steps_the_csv_and_checkpoints(folder):
    def run(end, names, **options):
        u = function(square(3), values=bump)
        observe = {"mass": u * dx, "edge": u * ds, "calls": lambda: 7}
        observe = {name: observe[name] for name in names}
        times = np.linspace(0, end, round(10 * end) + 1)
        return ebm.solve(allen_cahn(u), times, observe=observe, **options), u

    steps, path = [], folder / "run.ebm"
    whole, u = run(0.4, ["mass", "edge", "calls"], callback=steps.append)
    assert whole.observed["edge"][-1] == pytest.approx(integral(u * ds), abs=1e-15)
    assert [step.observed["mass"] for step in steps] == whole.observed["mass"][1:].tolist()
    run(0.2, ["mass"], checkpoint=path)
    resumed, _ = run(0.4, ["mass", "edge"], checkpoint=path, resume=True)
    assert distance(resumed.observed["mass"], whole.observed["mass"]) < 1e-13
    assert np.isnan(resumed.observed["edge"]).tolist() == [True] * 3 + [False] * 2
    ebm.write_csv(whole, folder / "run.csv")
    WORLD.Barrier()
    table = np.genfromtxt(folder / "run.csv", delimiter=",", names=True, deletechars="")
    assert table["observed:mass"].tolist() == whole.observed["mass"].tolist()
    with pytest.raises(ebm.EBMError, match="'u' in `observe` must be a UFL functional"):
        ebm.solve(allen_cahn(u), [0, 1], observe={"u": u})


@pytest.mark.parallel
def test_digits_that_h_loses_at_rest_are_no_fault_of_a_run_with_large_flows():
    """As in neo-Hooke's energy, terms of 1e6 cancel at rest. The load begins smoothly."""
    x = ebm.lumped(ebm.point_mesh())
    model = ebm.Model(
        z1=x,
        energy=1e6 * ((1 + x) ** 2 / 2 - 0.5 - ufl.ln(1 + x)) * ufl.dx,
        r=lambda e, phi: 1e5 * e[x] * phi[x] * ufl.dx,
        ports={"load": ebm.Port(lambda f, phi: f * phi[x] * ufl.dx, lambda t: 1e6 * t**4)},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", ebm.EBMWarning)
        solution = ebm.solve(model, np.linspace(0, 1, 51))
    assert solution.energy[-1] > 1e4 and abs(solution.defect).max() < 1e-9
