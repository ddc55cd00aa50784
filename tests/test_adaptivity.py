"""Adaptive steps, automatic quadrature, and the nonlinear solve on hard models."""

from contextlib import nullcontext

import numpy as np
import pendulum
import pytest
import reproduce_paper as paper_models
import scipy.linalg
import scipy.special
import ufl
from dolfinx import fem, mesh
from helpers import (
    WORLD,
    allen_cahn,
    bump,
    distance,
    function,
    heat,
    integral,
    peak,
    relative_defect,
    square,
)
from partitions import sampled
from scipy.integrate import solve_ivp
from ufl import dot, dx, grad, inner, ln

import ebm_dolfinx as ebm


def kepler(eccentricity=0.9):
    """Starts at the perihelion of an orbit of period 2 pi."""
    point = ebm.point_mesh()
    q, p = ebm.lumped(point, 2), ebm.lumped(point, 2)
    q.x.array[0], p.x.array[1] = 1 - eccentricity, np.sqrt((1 + eccentricity) / (1 - eccentricity))
    model = ebm.Model(
        z2=[q, p],
        energy=(dot(p, p) / 2 - 1 / ufl.sqrt(dot(q, q))) * dx,
        j=lambda e, phi: (dot(e[p], phi[q]) - dot(e[q], phi[p])) * dx,
    )
    return model, q


def kepler_error(times, **options):
    model, q = kepler()
    solution = ebm.solve(model, times, **options)
    assert np.abs(solution.energy + 0.5).max() < 1e-11
    return np.hypot(*(q.x.array - [0.1, 0])), len(solution.defect)


def test_kepler_error_follows_rtol_with_few_steps():
    rtols = 10.0 ** -np.arange(3, 10)
    errors, steps = np.transpose([kepler_error([0, 2 * np.pi], rtol=rtol) for rtol in rtols])
    assert (np.diff(errors) < 0).all()
    assert (errors < rtols).all()
    assert np.polyfit(np.log(rtols), np.log(errors), 1)[0] == pytest.approx(1, abs=0.1)
    assert kepler_error(np.linspace(0, 2 * np.pi, 5 * int(steps[3])))[0] > errors[3]


@pytest.mark.parametrize("stiffness", [1e2, 1e8])
@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_stiff_problem_takes_steps_of_the_slow_scale(stiffness, rtol):
    port = ebm.Port([1], lambda t: stiffness * np.sin(t) + np.cos(t))
    model = ebm.MatrixModel(z2=[1], energy=1, r=stiffness, ports={"drive": port})
    solution = ebm.solve(model, [0, 1, 10], rtol=rtol)
    assert abs(model.z2[0] - np.sin(10)) < 5 * rtol
    assert len(solution.defect) < 400
    assert 1.0 in solution.t


@pytest.mark.parallel
def test_rough_data_rings_at_a_fixed_step_but_not_adaptively():
    line = mesh.create_unit_interval(WORLD, 201)
    errors = []
    for times, options in (np.linspace(0, 0.5, 11), {}), ([0, 0.5], {"rtol": 1e-5}):
        u = function(line, values=lambda x: np.sign(0.5 - x[0]))
        with nullcontext() if options else pytest.warns(ebm.EBMWarning, match="'u'.*damping=1"):
            assert relative_defect(ebm.solve(heat(u, "z2"), times, **options)) < 1e-11
        x = u.function_space.tabulate_dof_coordinates()[:, 0]
        errors.append(distance(u, 4 / np.pi * np.exp(-0.5 * np.pi**2) * np.cos(np.pi * x)))
    assert errors[0] > 0.1
    assert errors[1] < 2e-5


@pytest.mark.parametrize("k", [2, 3, 5])
def test_pendulum_with_its_constraint_adapts(k):
    model, q, _ = pendulum.build()
    solution = ebm.solve(model, [0, 2.5], degree=k, rtol=1e-5)
    assert q.x.array == pytest.approx([0, -1], abs=1e-4)
    assert np.abs(solution.energy).max() < 1e-11
    assert len(solution.defect) < 500


def test_circuit_of_index_2_adapts_from_rest():
    model, (q, *_) = paper_models.circuit()
    solution = ebm.solve(model, [0, 5], rtol=1e-8)
    assert q.x.array == pytest.approx([-np.sin(5), 0.566054266389], abs=1e-7)
    assert relative_defect(solution) < 1e-11


def test_field_that_grows_from_zero_and_an_undeclared_jump():
    ports = {"in": ebm.Port([1], lambda t: t**6 + (t > 0.777))}
    model = ebm.MatrixModel(z2=[0], energy=1, ports=ports)
    ebm.solve(model, [0, 1], rtol=1e-7)
    assert model.z2 == pytest.approx(1 / 7 + 0.223, abs=1e-6)


def test_atol_makes_rtol_follow_a_decay():
    model = ebm.MatrixModel(z2=[1], energy=1, r=1)
    ebm.solve(model, [0, 50], rtol=1e-8, atol=0)
    assert model.z2[0] == pytest.approx(np.exp(-50), rel=1e-6, abs=0)


def test_limits_on_the_step():
    model = ebm.MatrixModel(z2=[1], energy=1, r=1)
    steps = np.diff(ebm.solve(model, [0, 8], rtol=1e-3, first_step=0.01, max_step=0.5).t)
    assert steps[0] == pytest.approx(0.01)
    assert 0.4 < steps.max() <= 0.5 + 1e-12
    with pytest.raises(ebm.ConvergenceError, match="min_step"):
        ebm.solve(kepler()[0], [0, 1], rtol=1e-9, min_step=0.05)


@pytest.mark.parallel
def test_step_is_held_to_keep_the_factors():
    solution = ebm.solve(allen_cahn(function(square(32), values=bump)), [0, 3], rtol=1e-8)
    assert solution.stats["factorizations"] < solution.stats["steps"] / 3


def test_blow_up_ends_with_an_error():
    model = ebm.MatrixModel(z2=[1], energy=1, ports={"square": ebm.Port(lambda z: z**2, 1.0)})
    with pytest.raises(ebm.ConvergenceError, match="blows up") as caught:
        ebm.solve(model, [0, 2], rtol=1e-6)
    assert caught.value.t == pytest.approx(1, abs=1e-5)


def test_projection_points_are_exact_for_a_polynomial_and_obeyed_if_given():
    model = allen_cahn(function(square(), values=bump))
    assert ebm.solve(model, [0, 0.1], degree=3).stats["projection_points"] == 6
    assert ebm.solve(model, [0, 0.1], projection_points=9).stats["projection_points"] == 9


@pytest.mark.parallel
def test_sine_gordon_raises_its_projection_points():
    line = mesh.create_interval(WORLD, 40, [-10, 10])
    u, p = function(line), function(line, name="p", values=lambda x: 3 / np.cosh(x[0]))
    model = ebm.Model(
        z2=[u, p],
        energy=(p**2 / 2 + u.dx(0) ** 2 / 2 + 1 - ufl.cos(u)) * dx,
        j=lambda e, phi: (e[p] * phi[u] - e[u] * phi[p]) * dx,
    )
    solution = ebm.solve(model, np.arange(4.0), degree=2)
    assert solution.stats["projection_points"] > 4
    assert np.ptp(solution.energy) < 1e-12
    assert peak(u.x.array) > 1


def test_balance_closes_where_the_most_projection_points_are_too_few():
    model = ebm.MatrixModel(
        z2=[0.3, -1],
        energy=lambda x: abs(x[0]) ** 1.5 / 1.5 + x[1] ** 2 / 2,
        gradient=lambda x: np.array([np.sign(x[0]) * abs(x[0]) ** 0.5, x[1]]),
        j=[[0, 1], [-1, 0]],
    )
    assert np.ptp(ebm.solve(model, [0, 0.5]).energy) < 1e-14
    assert model.z2[0] < -0.2


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("times", "options"), [([0, 0.06], {"rtol": 1e-3}), (np.linspace(0, 0.06, 13), {})]
)
def test_logarithmic_potential_with_degenerate_mobility_from_noise(times, options):
    domain = square(12)
    v, w = function(domain, name="v"), function(domain, name="w")
    v.interpolate(lambda x: 0.3 * np.sin(1e4 * np.round(x[0] + np.e * x[1], 6) ** 2))
    mass = integral(v * dx)
    entropy = ((1 + v) * ln(1 + v) + (1 - v) * ln(1 - v)) / 2
    model = ebm.Model(
        z1=v,
        z3=w,
        energy=(2e-3 * inner(grad(v), grad(v)) + entropy - v**2) * dx(degree=4),
        j=lambda e, phi: (e[w] * phi[v] - e[v] * phi[w]) * dx,
        r=lambda e, phi: (1 - v**2) * inner(grad(e[w]), grad(phi[w])) * dx,
    )
    with nullcontext() if options else pytest.warns(ebm.EBMWarning, match="not resolve 'v'"):
        solution = ebm.solve(model, times, **options)
    assert relative_defect(solution) < 1e-10
    assert integral(v * dx) == pytest.approx(mass, abs=1e-13)
    assert peak(v.x.array) > 0.8


def test_recovers_from_trial_states_outside_the_domain_of_h():
    outside = []

    def gradient(x):
        outside.append(x[0] <= 0)
        return np.log(x)

    def build():
        port = ebm.Port([1], -6.0)
        energy = {"energy": lambda x: x[0] * (np.log(x[0]) - 1), "gradient": gradient}
        return ebm.MatrixModel(z1=[1], r=1, ports={"drain": port}, **energy)

    assert relative_defect(ebm.solve(build(), [0, 0.15, 0.2], degree=1)) < 1e-11
    assert any(outside)
    # As one slab of degree 1 this step has no solution: the mean of the logarithm stays above -1.
    model = build()
    with pytest.warns(ebm.EBMWarning, match="from t = 0 was taken as .* shorter slabs"):
        solution = ebm.solve(model, [0, 0.25], degree=1, store=True)
    assert relative_defect(solution) < 1e-11
    assert solution.t.tolist() == [0, 0.25]
    exact = solve_ivp(lambda t, x: -6 - np.log(x), [0, 0.25], [1], t_eval=[0.1, 0.25], rtol=1e-9).y
    assert solution("z1", [0.1, 0.25]) == pytest.approx(exact.T, abs=1e-2)
    outside.clear()
    model = build()
    ebm.solve(model, [0, 5], rtol=1e-6, first_step=5)
    assert model.z1 == pytest.approx(np.exp(-6), rel=1e-3)
    assert any(outside)


def scaled_cahn_hilliard(n, adaptive, length=1.0, time=1.0, of_v=1.0, of_w=1.0, of_energy=1.0):
    domain = square(n)
    v, w = function(domain, name="v", values=lambda x: of_v * bump(x)), function(domain, name="w")
    domain.geometry.x[:] *= length
    L, T, V, W, E = (fem.Constant(domain, value) for value in (length, time, of_v, of_w, of_energy))
    density = 0.05 * inner(grad(v), grad(v)) * (L / V) ** 2 + ((v / V) ** 2 - 1) ** 2
    model = ebm.Model(
        z1=v,
        z3=w,
        energy=E / L**2 * density * dx,
        j=lambda e, phi: E / (V * W * L**2) * (e[w] * phi[v] - e[v] * phi[w]) * dx,
        r=lambda e, phi: E / (T * W**2) * inner(grad(e[w]), grad(phi[w])) * dx,
    )
    solution = ebm.solve(model, time * np.array([0, 2e-3, 4e-3]), rtol=1e-3 if adaptive else None)
    return np.concatenate([sampled(v) / of_v, sampled(w) / of_w, solution.energy / of_energy])


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "adaptive"), [(3, True), (20, False)])
def test_answer_is_the_same_in_any_units(n, adaptive):
    expected = scaled_cahn_hilliard(n, adaptive)
    for unit in ("length", "time", "of_v", "of_w", "of_energy"):
        for factor in (1e-9, 1e9):
            assert distance(scaled_cahn_hilliard(n, adaptive, **{unit: factor}), expected) < 1e-10


@pytest.mark.parallel
@pytest.mark.parametrize("level", [0.0, 1.0, 0.7])
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}])
def test_model_at_rest_steps_on(level, options):
    model, v, _ = paper_models.cahn_hilliard(4)
    v.x.array[:] = level
    solution = ebm.solve(model, [0, 0.1, 0.2], **options)
    assert distance(v, level) < 1e-13
    assert len(solution.defect) < 8


def test_decay_is_solved_accurately_however_small_and_goes_on_to_nothing():
    energy = {"energy": lambda x: x @ x / 2 + (x @ x) ** 2, "gradient": lambda x: x + 4 * x**3}
    model = ebm.MatrixModel(z2=[1e-30], r=1, **energy)
    ebm.solve(model, np.arange(101.0), degree=7)
    assert model.z2[0] == pytest.approx(1e-30 * np.exp(-100), rel=1e-11, abs=0)
    ebm.solve(model, 2 * np.arange(400.0))
    assert abs(model.z2[0]) < 1e-280


@pytest.mark.parallel
def test_ripple_on_a_background_is_held_closer_than_the_background():
    def error(rate, **options):
        u = function(square(6), values=lambda x: 300 + x[0])
        start, stiffness = u.x.array - 300, fem.Constant(u.function_space.mesh, -rate)
        energy = stiffness * (u - 300) ** 2 / 2 * dx
        model = ebm.Model(z1=u, energy=energy, r=lambda e, f: e[u] * f[u] * dx)
        ebm.solve(model, [0, 3], rtol=1e-6, degree=1, **options)
        return distance(u, 300 + np.exp(3 * rate) * start)

    assert error(-1.0) < error(-1.0, atol=1e-300) / 5
    # One that grows is held to its own size.
    assert max(error(1.0), error(1.0, atol=1e-300)) < 1e-6 * np.exp(3)


def test_decay_into_the_round_off_of_h():
    energy = {"energy": lambda x: np.sum(np.exp(x) - x), "gradient": lambda x: np.exp(x) - 1}
    model = ebm.MatrixModel(z2=[1], r=1, **energy)
    ebm.solve(model, np.arange(80.0))
    assert abs(model.z2[0]) < 1e-14


@pytest.mark.parametrize("rtol", [5e-6, 7e-6, 2e-5])
def test_slab_that_inherits_ringing_does_not_lengthen_the_step(rtol):
    stats = ebm.solve(pendulum.build()[0], [0, 2.5], degree=2, rtol=rtol).stats
    assert stats["rejected_steps"] < 0.06 * stats["steps"]


def test_more_points_for_the_gradient_do_not_end_the_early_stop():
    def run(**options):
        u = function(square(32), values=lambda x: np.sin(6 * x[0]) * np.sin(6 * x[1]))
        area = ufl.sqrt(1 + inner(grad(u), grad(u))) * dx
        model = ebm.Model(z1=u, energy=area, r=lambda e, phi: e[u] * phi[u] * dx)
        return ebm.solve(model, [0, 0.03], rtol=1e-2, damping=0, **options), u

    (raised, u), (given, same) = run(), run(projection_points=48)
    assert raised.stats["projection_points"] > 8
    assert raised.stats["iterations"] < 1.5 * given.stats["iterations"]
    assert relative_defect(raised) < 1e-13
    assert distance(u, same) < 1e-3


@pytest.mark.parallel
def test_linear_model_under_a_swinging_input_keeps_its_factors():
    """The mean of the field is the integral of the input."""
    u = function(square(48), values=bump)
    port = ebm.Port(lambda s, phi: s * phi[u] * ufl.ds, lambda t: np.sin(60 * t))
    mean, model = integral(u * dx), heat(u, "z2", ports={"flux": port})
    stats = ebm.solve(model, [0, 1], rtol=1e-5).stats
    assert 8 * stats["factorizations"] < stats["steps"] < 200
    assert integral(u * dx) == pytest.approx(mean + 4 * (1 - np.cos(60)) / 60, rel=1e-6)


@pytest.mark.parallel
def test_linear_model_shares_factors_among_uneven_times(folder):
    def run(stop=None, **options):
        u = function(square(48), values=lambda x: 1 + np.cos(np.pi * x[0]))
        options |= {"observe": {"mass": u * dx}, "callback": lambda step: step.index == stop}
        return ebm.solve(heat(u, "z2"), np.append(0, np.geomspace(0.001, 0.2, 60)), **options), u

    (solution, u), (fixed, expected) = run(rtol=1e-5), run()
    assert 2.5 * solution.stats["factorizations"] < fixed.stats["factorizations"]
    assert distance(u, expected) < 1e-5 < 0.1 < peak(u.x.array - 1) < 0.2
    assert relative_defect(solution) < 1e-11
    assert np.ptp(solution.observed["mass"]) < 2 * np.ptp(fixed.observed["mass"]) + 1e-15
    run(22, rtol=1e-5, checkpoint=folder / "run.ebm")
    assert distance(u, run(rtol=1e-5, checkpoint=folder / "run.ebm", resume=True)[1]) < 1e-11


@pytest.mark.parametrize("rtol", [1e-4, 1e-5, 1e-6])
def test_fast_mode_on_a_slow_swing_keeps_its_step_and_its_accuracy(rtol):
    """Two masses. The fast mode shows only in the velocities, so its estimate dips."""
    springs, zero, unit = np.array([[101.0, -100], [-100, 100]]), np.zeros((2, 2)), np.eye(2)
    energy, start = np.block([[springs, zero], [zero, unit]]), np.array([1, 1.02, 0, 0])
    j, r = np.block([[zero, unit], [-unit, zero]]), np.block([[zero, zero], [zero, 1e-3 * springs]])
    model = ebm.MatrixModel(energy=energy, z2=start, j=j, r=r)
    stats = ebm.solve(model, [0, 20], rtol=rtol).stats
    assert stats["rejected_steps"] < stats["steps"] / 12
    exact = scipy.linalg.expm(20 * (j - r) @ energy) @ start
    assert model.z2 == pytest.approx(exact, abs=3 * rtol)


def test_nonlinear_string_under_a_sudden_load_has_few_rejections():
    line = mesh.create_unit_interval(WORLD, 40)
    u, v = (function(line, ("Lagrange", 2), name) for name in "uv")
    end = mesh.locate_entities_boundary(line, 0, lambda x: x[0] < 0.5)
    model = ebm.Model(
        z1=[u, v],
        energy=(u.dx(0) ** 2 + v**2 + u**4) / 2 * dx,
        j=lambda e, phi: (e[u] * phi[v] - e[v] * phi[u]) * dx,
        r=lambda e, phi: 1e-2 * e[u].dx(0) * phi[u].dx(0) * dx,
        ports={"weight": ebm.Port(lambda g, phi: g * phi[u] * dx, 1.0)},
        bcs={u: ebm.Dirichlet(0.0, end)},
    )
    stats = ebm.solve(model, [0, 30], rtol=1e-6).stats
    assert stats["rejected_steps"] < stats["steps"] / 10
    assert peak(u.x.array) > 0.1


@pytest.mark.parametrize("degree", [4, 6, 8])
def test_what_an_early_stop_leaves_is_not_taken_for_a_kink(degree):
    """The estimate for kinks would then pass steps of most of a period."""
    modulus = np.sin(1.0)
    _, cn, dn, _ = scipy.special.ellipj(100.0, modulus**2)
    for rtol in 10 ** -np.arange(3, 4.6, 0.25):
        model = ebm.MatrixModel(
            energy=lambda z: z[1] ** 2 / 2 - np.cos(z[0]),
            gradient=(lambda z: [np.sin(z[0]), z[1]], lambda z: np.diag([np.cos(z[0]), 1.0])),
            z2=[2.0, 0.0],
            j=[[0, 1], [-1, 0]],
        )
        ebm.solve(model, [0, 100], rtol=rtol, atol=1e-3 * rtol, degree=degree)
        assert model.z2[0] == pytest.approx(2 * np.arcsin(modulus * cn / dn), abs=rtol)


@pytest.mark.parametrize(("degree", "rtol"), [(3, 1e-4), (3, 1e-6), (4, 1e-4), (6, 1e-5)])
def test_each_step_of_a_pendulum_with_a_stop_is_accurate(degree, rtol):
    """The first that meets the stop, and the smooth ones between."""

    def torque(angle):
        return np.sin(angle) + 20 * max(angle - 1.5, 0)

    def slope(t, z):
        return z[1], -torque(z[0])

    model = ebm.MatrixModel(
        energy=lambda z: z[1] ** 2 / 2 - np.cos(z[0]) + 10 * max(z[0] - 1.5, 0) ** 2,
        gradient=lambda z: [torque(z[0]), z[1]],
        z2=[2.0, 0.0],
        j=[[0, 1], [-1, 0]],
    )
    states = [model.z2.copy()]
    solution = ebm.solve(
        model, [0, 30], rtol=rtol, degree=degree, callback=lambda _: states.append(model.z2.copy())
    )
    assert np.ptp(states, axis=0)[0] > 4
    for tau, start, end in zip(np.diff(solution.t), states[:-1], states[1:], strict=True):
        exact = solve_ivp(slope, [0, tau], start, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
        assert end == pytest.approx(exact, abs=10 * rtol)
