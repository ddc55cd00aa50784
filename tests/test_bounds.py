"""Bounds and rate bounds: against closed forms, and against the laws that they must keep."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, function, integral, peak, relative_defect, square
from ufl import dx, grad, inner

import ebm_dolfinx as ebm
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.stepping.pace import Effort

pytestmark = pytest.mark.filterwarnings("ignore:The steps do not resolve")


def require_lawful(solution):
    assert relative_defect(solution) < 1e-11
    assert solution.dissipated_by["bounds"].min() >= -1e-14 * abs(solution.energy).max()


def string(cells=40, floor=0.0, height=0.25, **options):
    """Under the load 8 it comes to rest as 4 (|x - 1/2| - 1/4)^2, and flat between."""
    line = mesh.create_unit_interval(WORLD, cells)
    u = function(line)
    u.x.array[:] = height
    model = ebm.Model(
        z1=u,
        energy=(u.dx(0) ** 2 / 2 + 8 * u) * dx,
        r=lambda e, phi: e[u] * phi[u] * dx,
        bcs={u: ebm.Dirichlet(0.25, boundary(line))},
        **{"bounds": {u: (floor(u) if callable(floor) else floor, None)}} | options,
    )
    return model, u


def separation(domain):
    c, w = function(domain, name="c"), function(domain, name="w")
    model = ebm.Model(
        z1=c,
        z3=w,
        energy=(0.005 * inner(grad(c), grad(c)) + (1 - c**2) / 2) * dx,
        j=lambda e, phi: (e[w] * phi[c] - e[c] * phi[w]) * dx,
        r=lambda e, phi: inner(grad(e[w]), grad(phi[w])) * dx,
        bounds={c: (-1, 1)},
    )
    return model, c


def slider(force=lambda t: np.sin(t) - 0.5, **options):
    ports = {"force": ebm.Port([1.0], force)}
    return ebm.MatrixModel(z1=[0.0], energy=[[1.0]], r=[[1.0]], ports=ports, **options)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize(
    "options", [{"degree": 1}, {"degree": 2}, {"damping": 1}, {"rtol": 1e-3}, {"iterative": True}]
)
def test_string_comes_to_rest_on_the_floor(options):
    model, u = string()
    times = [0, 1] if "rtol" in options else np.linspace(0, 1, 41) ** 2
    solution = ebm.solve(model, times, callback=lambda _: (u.x.array < 0).any(), **options)
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    assert solution.t[-1] == 1
    assert peak(u.x.array - 4 * np.maximum(abs(x - 0.5) - 0.25, 0) ** 2) < 2e-4
    assert peak((model.reaction(u, dx).x.array - 8)[abs(x - 0.5) < 0.2]) < 1e-9
    assert solution.dissipated_by["bounds"].sum() > 0
    require_lawful(solution)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_order_with_an_active_bound(degree):
    """A slider that lifts off the floor at t = pi / 6 + 2 pi, on grids that miss that time."""

    def error(steps):
        model = slider(bounds={"z1": (0, None)})
        ebm.solve(model, np.linspace(0, end, steps + 1), degree=degree)
        return abs(model.z1[0] - exact)

    def free(t):
        return (np.sin(t) - np.cos(t) - 1) / 2

    lift, end = 13 * np.pi / 6, 8.0
    exact = free(end) - free(lift) * np.exp(lift - end)
    errors = [
        max(error(steps + i) for i in range(0, steps // 2, steps // 10)) for steps in (20, 80)
    ]
    assert np.log2(errors[0] / errors[1]) / 2 > 1.7


@pytest.mark.parametrize("degree", [2, 3, 5])
def test_adaptive_steps_find_each_release_and_each_peak(degree):
    model = slider(bounds={"z1": (0, None)})
    solution = ebm.solve(model, [0, 20], rtol=1e-5, degree=degree)
    free, lift = (lambda t: (np.sin(t) - np.cos(t) - 1) / 2), 37 * np.pi / 6
    assert model.z1[0] == pytest.approx(free(20) - free(lift) * np.exp(lift - 20), abs=2e-5)
    require_lawful(solution)
    # A ratchet stays at the peak of the free motion t exp(-t).
    ratchet = slider(lambda t: np.exp(-t), rate_bounds={"z1": (0, None)})
    ebm.solve(ratchet, [0, 50], rtol=1e-5, degree=degree)
    assert ratchet.z1[0] == pytest.approx(np.exp(-1), abs=2e-5)


def test_speed_limit_takes_what_friction_does_not():
    model = slider(5.0, rate_bounds={"z1": (None, 0.5)}, bounds={"z1": (None, 1.0)})
    solution = ebm.solve(model, np.linspace(0, 3, 7))
    assert model.z1[0] == 1
    assert solution.dissipated_by["r"].sum() == pytest.approx(0.5)
    assert solution.dissipated_by["bounds"].sum() == pytest.approx(5 - 0.5 - 0.5)
    assert model.reaction("z1") == pytest.approx([-4])


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-4}, {"rtol": 1e-4, "damping": 1}])
def test_ball_never_passes_the_floor_and_is_not_stuck_to_it(degree, options):
    ball = ebm.MatrixModel(
        z2=[1.0, 0.0],
        energy=lambda x: x[0] + x[1] ** 2 / 2,
        gradient=lambda x: np.array([1, x[1]]),
        j=[[0, 1], [-1, 0]],
        bounds={"z2": ([0, -np.inf], None)},
    )
    heights, times = [], [0, 8] if options else np.linspace(0, 8, 81)
    solution = ebm.solve(
        ball, times, degree=degree, callback=lambda _: heights.append(ball.z2[0]), **options
    )
    assert min(heights) == 0
    # Implicit Euler's errors in the fall add up.
    slack = 0.1 if not options else 1e-2 if degree == options.get("damping") else 1e-3
    assert solution.t[heights.index(0) + 1] == pytest.approx(2**0.5, abs=slack)
    # What energy is left shows as height.
    assert max(heights[heights.index(0) :]) > 0.9 * solution.energy[-1] - 1e-3
    assert (np.diff(solution.energy) < 1e-14).all()
    if options:
        assert solution.energy[-1] < 1e-3 or max(heights[-10:]) > 0
    require_lawful(solution)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("options", [{"degree": 1}, {}, {"iterative": True}])
def test_double_obstacle_keeps_mass(options):
    model, c = separation(square(10))
    c.interpolate(lambda x: 0.1 + 0.8 * np.cos(3 * x[0]) * np.cos(2 * x[1]))
    mass = integral(c * dx)
    solution = ebm.solve(model, np.linspace(0, 0.3, 11), **options)
    assert peak(c.x.array) == 1
    assert integral(c * dx) == pytest.approx(mass, abs=1e-14)
    assert (np.diff(solution.energy) < 0).all()
    require_lawful(solution)


@pytest.mark.parallel
def test_start_with_all_of_a_conserved_field_at_its_bounds():
    model, c = separation(mesh.create_unit_interval(WORLD, 50))
    c.interpolate(lambda x: np.sign(x[0] - 0.51))
    solution = ebm.solve(model, np.linspace(0, 0.2, 11), damping=1)
    assert solution.energy[-1] == pytest.approx(np.pi * 0.1 / 2, rel=0.005)


@pytest.mark.parametrize("seed", range(8))
def test_random_models_keep_the_laws_in_any_units(seed):
    rng = np.random.default_rng(seed)
    q, r, j = rng.standard_normal((3, 5, 5))
    start, degree = rng.uniform(-0.3, 0.3, 5), int(rng.integers(1, 5))
    push, rates = 3 * rng.standard_normal(5), rng.uniform(0, 2, 3)
    options = {"rtol": 1e-2} if seed % 2 else {}

    def run(unit):
        states = [start]
        model = ebm.MatrixModel(
            z1=unit * start[:3],
            z2=unit * start[3:],
            energy=q @ q.T + np.eye(5),
            j=j - j.T,
            r=r @ r.T + np.eye(5),
            ports={"push": ebm.Port(unit * push, lambda t: np.sin(2 * t))},
            bounds={"z1": (-0.3 * unit, 0.3 * unit), "z2": (-0.3 * unit, None)},
            rate_bounds={"z1": (-unit * rates * [0, 1, 1], None)},
        )
        solution = ebm.solve(
            model,
            [0, 5] if options else np.linspace(0, 5, 21),
            degree=degree,
            callback=lambda _: states.append(np.append(model.z1, model.z2) / unit),
            **options,
        )
        return solution, np.array(states)

    solution, states = run(1.0)
    require_lawful(solution)
    assert states.min() >= -0.3 and states[:, :3].max() <= 0.3 and abs(states - start).max() > 0.01
    assert (np.diff(states[:, :3], axis=0) >= -np.outer(np.diff(solution.t), rates) - 1e-15).all()
    assert (np.diff(states[:, 0]) >= 0).all()
    assert run(2.0**-40)[1] == pytest.approx(states, abs=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-3}])
def test_bound_that_moves_into_the_state_supplies_energy(options):
    floors = []

    def floor(u):
        floors.append(fem.Constant(u.function_space.mesh, 0.0))
        return floors[0]

    model, u = string(floor=floor)
    ebm.solve(model, np.linspace(0, 1, 11), damping=1)
    floors[0].value = 0.1
    solution = ebm.solve(model, [1, 2], project_start=True, **options)
    assert not solution.supplied_by["bounds"].any()

    def lift(step):
        floors[0].value = 0.2

    solution = ebm.solve(model, np.linspace(2, 3, 4), callback=lift, check_start=False, **options)
    assert WORLD.allreduce(u.x.array.min(initial=1), min) == 0.2
    assert solution.supplied_by["bounds"].sum() > solution.energy[-1] - solution.energy[0] > 0.5
    require_lawful(solution)


def test_time_as_a_bound_does_the_work_of_a_piston():
    point = ebm.point_mesh()
    q, t = ebm.lumped(point, name="q"), fem.Constant(point, 0.0)
    model = ebm.Model(
        z1=q, energy=q**2 / 2 * dx, r=lambda e, phi: e[q] * phi[q] * dx, t=t, bounds={q: (t, None)}
    )
    solution = ebm.solve(model, [0, 2], rtol=1e-6)
    assert q.x.array[0] == 2 and len(solution.t) < 20
    assert solution.supplied_by["bounds"].sum() == pytest.approx(2 + 2)


@pytest.mark.parallel
def test_start_outside_the_bounds():
    model, u = string(floor=0.2, height=0.25)
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    u.x.array[:] = 0.25 - 0.4 * x * (1 - x)
    with pytest.raises(ebm.EBMError, match=r"'u' is outside its bounds.*project_start"):
        ebm.solve(model, [0, 0.1])
    u.x.array[:] = 0.25 - 0.201 * x * (1 - x)
    with pytest.warns(ebm.EBMWarning, match=r"outside its bounds.*has been projected"):
        solution = ebm.solve(model, [0, 0.1])
    assert not solution.supplied_by["bounds"].any()


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-3}])
def test_resumed_run_equals_an_unbroken_one(folder, options):
    times = np.linspace(0, 0.1, 11)
    model, u = string()
    whole = ebm.solve(model, times, **options)
    options = options | {"checkpoint": folder / "run.ckpt"}
    ebm.solve(string()[0], times, callback=lambda step: step.t > 0.055, **options)
    model, v = string()
    resumed = ebm.solve(model, times, resume=True, **options)
    assert peak(u.x.array - v.x.array) < 1e-9
    assert resumed.dissipated_by["bounds"] == pytest.approx(whole.dissipated_by["bounds"], abs=1e-9)


@pytest.mark.parallel
def test_joined_model_keeps_the_bounds_of_both_parts():
    u = function(mesh.create_unit_interval(WORLD, 8))
    bar = ebm.Model(
        z1=u,
        energy=(u**2 + u.dx(0) ** 2) / 2 * dx,
        r=lambda e, phi: e[u] * phi[u] * dx,
        ports={"grip": ebm.Port(lambda f, phi: f * phi[u] * dx, 0.0)},
        bounds={u: (None, 0.25)},
    )
    spring = ebm.MatrixModel(
        z1=[0.0, 0.0],
        energy=[[1, -1], [-1, 1]],
        r=np.eye(2),
        ports={"grip": ebm.Port([1.0, 0.0], 0.0), "pull": ebm.Port([0.0, 1.0], 10.0)},
        bounds={"z1": (None, [np.inf, 2.0])},
    )
    joined = ebm.interconnect(bar, spring, [("grip", "grip")], constraint=[[1, -1]])
    require_lawful(ebm.solve(joined, np.linspace(0, 5, 21), damping=1))
    assert peak(u.x.array - 0.25) == 0
    assert spring.z1 == pytest.approx([0.25, 2])
    assert joined.reaction("z1") == pytest.approx([0, 1.75 - 10])
    with pytest.raises(ebm.EBMError, match="cannot be reduced"):
        ebm.reduce(joined, {u: None})


def test_model_without_bounds_has_no_such_entry():
    model = slider(bounds={"z1": (None, None)})
    assert "bounds" not in ebm.solve(model, [0, 1]).dissipated_by
    with pytest.raises(ebm.EBMError, match="no reactions"):
        model.reaction("z1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"z1": (1, 0)}}, "cross"),
        ({"bounds": {"z1": (np.nan, 0)}}, "NaN"),
        ({"rate_bounds": {"z1": (1, 2)}}, "admit zero"),
        ({"bounds": {"z3": (0, 1)}}, "only"),
        ({"bounds": {"z1": 0}}, "pairs"),
        ({"bounds": {"z1": ([0, 0], None)}}, "shape"),
    ],
)
def test_bad_bounds_of_a_matrix_model(options, message):
    with pytest.raises(ebm.EBMError, match=message):
        slider(**options)


@pytest.mark.parallel
def test_bad_bounds_of_a_field():
    domain = square(2)
    legendre = basix.ufl.element("DG", "triangle", 1, basix.LagrangeVariant.legendre)
    for element in ("N1curl", 1), ("RT", 1), legendre:
        v = function(domain, element)
        with pytest.raises(ebm.EBMError, match="not nodal values"):
            ebm.Model(z2=v, energy=inner(v, v) * dx, bounds={v: (0, None)})
    u = function(domain)
    for bound, message in [
        (function(domain, ("Lagrange", 2)), "another space"),
        (u, "is the field"),
        (ufl.SpatialCoordinate(domain)[0], "must be None, a number"),
    ]:
        with pytest.raises(ebm.EBMError, match=message):
            ebm.Model(z2=u, energy=u**2 * dx, bounds={u: (bound, None)})
    with pytest.raises(ebm.EBMError, match="Dirichlet data of 'u' leaves its bounds"):
        model = string(floor=0.3, height=0.3)[0]
        ebm.solve(model, [0, 1], project_start=True)


@pytest.mark.parallel
def test_damped_steps_pass_a_stiff_penalty_with_the_loss_that_the_scheme_makes():
    """Implicit Euler on u' = -1 + K max(-u, 0) has closed forms for the state and the loss."""
    stiffness, tau, u = 1e6, 0.4, function(square(2), values=lambda x: 0.5 + 0 * x[0])
    energy = (u + stiffness / 2 * ufl.min_value(u, 0) ** 2) * dx
    model = ebm.Model(z1=u, energy=energy, r=lambda e, phi: e[u] * phi[u] * dx)
    solution = ebm.solve(model, [0, tau, 2 * tau], degree=1, damping=1)
    end = (0.1 - tau) / (1 + tau * stiffness)
    assert u.x.array == pytest.approx(end, rel=1e-9)
    expected = [0, -stiffness * end * (0.1 - end / 2)]
    assert solution.dissipated_by["damping"] == pytest.approx(expected, abs=1e-10)
    assert np.abs(solution.defect).max() < 1e-10


def test_fixed_step_that_crawls_ends_at_a_kink_and_warns_elsewhere():
    fast = Effort(0.0, 1.0, 100)
    fast.note(0.5, 700, meets_kinks=True)
    with pytest.warns(ebm.EBMWarning, match=r"in 1200 iterations; write a stiff .*`bounds`"):
        fast.note(0.501, 1300, meets_kinks=True)
    with pytest.raises(SlabFailure, match=r"stagnate at a kink.*`bounds`"):
        fast.note(0.502, 5200, meets_kinks=True)
    smooth = Effort(0.0, 1.0, 100)
    smooth.note(0.001, 700, meets_kinks=False)
    with pytest.warns(ebm.EBMWarning, match=r"got to t = 0\.01 in 6000 iterations"):
        smooth.note(0.01, 6100, meets_kinks=False)


def test_penalty_without_inertia_or_viscosity_is_told_its_cure():
    def string():
        line = mesh.create_unit_interval(WORLD, 20)
        u = function(line)
        return ebm.Model(
            z1=u,
            energy=(u.dx(0) ** 2 / 2 + 1e6 * ufl.min_value(u + 0.05, 0) ** 2) * dx,
            r=lambda e, phi: 1e-12 * e[u] * phi[u] * dx,
            ports={"weight": ebm.Port(lambda f, phi: -f * phi[u] * dx, lambda t: 4 * t**2)},
            bcs={u: ebm.Dirichlet(0.0, boundary(line))},
        ), u

    with pytest.raises(ebm.ConvergenceError, match=r"H has a kink.*damping=1"):
        ebm.solve(string()[0], [0, 1], rtol=1e-3)
    model, u = string()
    ebm.solve(model, [0, 1], rtol=1e-3, damping=1)
    assert u.x.array.min() == pytest.approx(-0.05, abs=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{"rtol": 1e-3}, {"rtol": 1e-5}, {"damping": 1, "degree": 1}])
def test_bound_may_lie_at_the_edge_of_a_terms_domain(options):
    """Each cell follows du/dt = -1 - 1.5 sqrt(u) down to zero, below which that has no value."""
    u = function(mesh.create_unit_interval(WORLD, 64), ("DG", 0), values=lambda x: x[0] / 2)
    model = ebm.Model(
        z1=u, energy=(u**1.5 + u) * dx, r=lambda e, phi: e[u] * phi[u] * dx, bounds={u: (0, None)}
    )

    def time_to_zero(values):
        return 4 / 3 * np.sqrt(values) - 8 / 9 * np.log1p(1.5 * np.sqrt(values))

    left = np.maximum(time_to_zero(u.x.array) - 0.15, 0.0)
    times = [0, 0.15] if "rtol" in options else np.linspace(0, 0.15, 201)
    require_lawful(ebm.solve(model, times, **options))
    assert peak(left == 0) and peak(left) > 0.1
    assert peak(time_to_zero(u.x.array) - left) < options.get("rtol", 1e-3)


@pytest.mark.parallel
def test_loose_tolerance_costs_no_more_near_a_logarithms_bound():
    """Long steps leave the domain of ln(c) in the tail of a Gaussian."""

    def run(rtol):
        line = mesh.create_unit_interval(WORLD, 100)
        c = function(line, values=lambda x: 1e-8 + np.exp(-400 * (x[0] - 0.4) ** 2))
        model = ebm.Model(
            z2=c,
            energy=(c * ufl.ln(c) - c) * dx,
            r=lambda e, phi: c * inner(grad(e[c]), grad(phi[c])) * dx,
            bounds={c: (1e-10, None)},
        )
        return ebm.solve(model, [0, 0.05], rtol=rtol).stats["factorizations"], c.x.array

    (loose, found), (tight, expected) = run(1e-3), run(1e-7)
    assert peak(expected) < 0.2 and peak(found - expected) < 1e-3
    assert loose < 2 * tight


@pytest.mark.parallel
def test_term_need_not_be_continued_beyond_its_bound():
    def run(inside):
        line = mesh.create_unit_interval(WORLD, 80)
        u = function(line, values=lambda x: np.maximum(0, 1 - 25 * (x[0] - 0.5) ** 2))
        energy = (u.dx(0) ** 2 / 100 + inside(u) ** 1.5 + u) * dx
        bounds = {u: (0, None)}
        model = ebm.Model(z1=u, energy=energy, r=lambda e, phi: e[u] * phi[u] * dx, bounds=bounds)
        require_lawful(ebm.solve(model, [0, 0.3], rtol=1e-3))
        return u.x.array

    found, expected = run(lambda u: u), run(lambda u: ufl.max_value(u, 0))
    assert 0.01 < peak(expected) < 0.5 and peak(found - expected) < 1e-3
