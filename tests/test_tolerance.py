"""The tolerance is met, or the user is told: bad Jacobians, round-off, seeds, walls and units."""

import beam_feedback
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, distance, function, peak
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from ufl import dx

import ebm_dolfinx as ebm

SKEW = np.array([[0, 1], [-1, 0]])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("times", "options"), [([0, 10], {"rtol": 1e-5}), (np.geomspace(1, 11, 30) - 1, {})]
)
def test_creep_goes_on_in_each_cell_from_a_rate_of_zero(times, options):
    """Norton's law relaxes a stress s as s' = -s^5. Half of the bar creeps linearly, and faster."""
    line = mesh.create_unit_interval(WORLD, 8)
    q, x = function(line, ("DG", 0)), ufl.SpatialCoordinate(line)[0]

    def r(e, phi):
        return ufl.conditional(x < 0.5, (e[q] ** 2 + 1e-40) ** -0.4, 1.0) * e[q] * phi[q] * dx

    ebm.solve(ebm.Model(z1=q, energy=(1 - q) ** 2 / 2 * dx, r=r), times, **options)
    left = q.function_space.tabulate_dof_coordinates()[:, 0] < 0.5
    assert distance(q, 1 - np.where(left, 41**-0.25, np.exp(-10))) < 1e-5


@pytest.mark.parallel
@pytest.mark.parametrize("power", [1.2, 1.5])
def test_shear_thinning_fluid_starts_from_rest(power):
    line = mesh.create_interval(WORLD, 20, [-1, 1])
    v, p = function(line, ("P", 2)), fem.Constant(line, power)
    model = ebm.Model(
        z2=v,
        energy=v**2 / 2 * dx,
        r=lambda e, f: (e[v].dx(0) ** 2 + 1e-30) ** (p / 2 - 1) * e[v].dx(0) * f[v].dx(0) * dx,
        ports={"pump": ebm.Port(lambda g, f: g * f[v] * dx, 1.0)},
        bcs={v: ebm.Dirichlet(0.0, boundary(line))},
    )
    assert len(ebm.solve(model, [0, 30], rtol=1e-4).t) < 100
    assert peak(v.x.array) == pytest.approx(1 - 1 / power, rel=3e-3)


def coupled_tanks(conductance):
    """The second and third are all but joined, and swing against the first."""
    r = conductance * np.outer([0, 1, -0.75], [0, 1, -0.75])
    j = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    return ebm.MatrixModel(z2=[0, 0.75, 1], energy=np.eye(3), j=j, r=r)


def test_tolerance_that_round_off_forbids_is_reported_with_what_was_reached():
    exact = np.array([1.25 * np.sin(6), 0.75 * np.cos(6), np.cos(6)])
    ebm.solve(model := coupled_tanks(1e11), [0, 10], rtol=1e-3)
    assert model.z2 == pytest.approx(exact, abs=2e-3)
    with pytest.warns(ebm.EBMWarning, match=r"not met.*e-\d\d of 'z2'.*round-off"):
        ebm.solve(model := coupled_tanks(1e11), [0, 10], rtol=1e-12)
    assert model.z2 == pytest.approx(exact, abs=1e-4)


def test_tolerance_below_the_last_digit_is_reported():
    model = ebm.MatrixModel(z2=[1, 0], energy=np.eye(2), j=SKEW)
    with pytest.warns(ebm.EBMWarning, match="tolerance is not met"):
        ebm.solve(model, [0, 1], rtol=1e-18, degree=5)
    assert model.z2 == pytest.approx([np.cos(1), -np.sin(1)], abs=1e-13)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("cells", [24, 400])
def test_ripple_far_below_the_tolerance_grows_at_its_rate(cells, degree):
    """A cosine grows at the rate 1 - k^2 / 100, and a faster one decays beside it."""
    line = mesh.create_unit_interval(WORLD, cells)
    u = function(
        line, ("P", 2), values=lambda x: 5 + 1e-9 * np.cos(np.pi * x[0] * [[1], [6]]).sum(0)
    )
    energy = (u.dx(0) ** 2 / 200 - (u - 5) ** 2 / 2 + (u - 5) ** 4 / 4) * dx
    model = ebm.Model(z1=u, energy=energy, r=lambda e, phi: e[u] * phi[u] * dx)
    x = ufl.SpatialCoordinate(line)[0]
    observe = {"ripple": 2 * (u - 5) * ufl.cos(np.pi * x) * dx}
    solution = ebm.solve(model, [0, 15, 1e3], rtol=1e-3, degree=degree, observe=observe)
    (found,) = solution.observed["ripple"][solution.t == 15]
    assert found == pytest.approx(1e-9 * np.exp(15 * (1 - np.pi**2 / 100)), rel=0.02)
    assert peak(u.x.array - 5) == pytest.approx(1, abs=0.01)


@pytest.mark.parallel
@pytest.mark.parametrize("end", [1e-4, 1e-2])
def test_wave_that_starts_from_rest_is_not_taken_for_an_instability(end):
    line = mesh.create_unit_interval(WORLD, 200)
    u = function(line, ("P", 3), values=lambda x: np.cos(np.pi * x[0]) + x[0] / 100)
    v = function(line, ("P", 3), "v")
    model = ebm.Model(
        z1=[u, v],
        energy=(v**2 + u.dx(0) ** 2) / 2 * dx,
        j=lambda e, phi: (e[u] * phi[v] - e[v] * phi[u]) * dx,
    )
    observe = {"mode": 2 * v * ufl.cos(np.pi * ufl.SpatialCoordinate(line)[0]) * dx}
    solution = ebm.solve(model, [0, end], rtol=1e-3, observe=observe)
    expected = -np.pi * (1 - 0.04 / np.pi**2) * np.sin(np.pi * end)
    assert solution.observed["mode"][-1] == pytest.approx(expected, rel=1e-3)
    assert solution.stats["steps"] < 20


def test_oscillation_grows_from_a_seed_on_a_background():
    matrix, rest = np.array([[0, 1], [-1, 0.5]]), np.array([3.0, 3.0])
    feedback = ebm.Port(lambda z: np.array([-3, 3 + (z[1] - 3) / 2]), 1.0)
    model = ebm.MatrixModel(z2=rest + 1e-8, energy=np.eye(2), j=SKEW, ports={"in": feedback})
    ebm.solve(model, [0, 50], rtol=1e-4)
    expected = scipy.linalg.expm(50 * matrix) @ [1e-8, 1e-8]
    assert model.z2 - rest == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(("end", "rtol"), [(3, 1e-8), (3, 1e-3), (30, 1e-5)])
@pytest.mark.parametrize("place", [0.7, 1.0, 1.3])
def test_mass_bounces_off_a_thin_smooth_wall(place, end, rtol):
    def wall(q):
        return 3 * np.exp(-(((q - place) / 0.01) ** 2))

    model = ebm.MatrixModel(
        z2=[0, 1],
        energy=lambda z: z[1] ** 2 / 2 + wall(z[0]),
        gradient=lambda z: np.array([-2e4 * (z[0] - place) * wall(z[0]), z[1]]),
        j=SKEW,
    )
    ebm.solve(model, [0, end], rtol=rtol)
    assert model.z2 == pytest.approx([2 * place - end, -1], abs=0.04)


@pytest.mark.parametrize("units", [(1e-6, 1e-27), (1e20, 1e-20), (1e-30, 1)])
@pytest.mark.parametrize("rtol", [None, 1e-6])
def test_entries_of_one_field_in_any_units(units, rtol):
    """Two hardening springs, whose Jacobian is found by differences. The second is the faster."""
    scale, speeds = np.repeat(units, 2), np.array([1, 7])

    def gradient(z):
        return (z / scale + (z / scale) ** 3) / scale

    model = ebm.MatrixModel(
        z2=scale * [1, 0, 1, 0],
        energy=lambda z: np.sum((z / scale) ** 2 / 2 + (z / scale) ** 4 / 4),
        gradient=gradient,
        j=np.kron(np.diag(speeds * np.square(units)), SKEW),
    )
    ebm.solve(model, [0, 1] if rtol else np.linspace(0, 1, 61), rtol=rtol)
    matrix = np.kron(np.diag(speeds), SKEW)
    exact = solve_ivp(
        lambda t, x: matrix @ (x + x**3), [0, 1], [1, 0, 1, 0], rtol=1e-11, atol=1e-12
    )
    assert model.z2 / scale == pytest.approx(exact.y[:, -1], abs=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_melting_front_is_not_called_ringing(degree):
    line = mesh.create_unit_interval(WORLD, 40)
    h = function(line, name="h", values=lambda x: 1.25 * (x[0] < 1e-9))
    vertex = dx(scheme="vertex", degree=1)
    model = ebm.Model(
        z2=h,
        energy=(ufl.min_value(h, 0) ** 2 + ufl.max_value(h - 1, 0) ** 2) / 2 * vertex,
        r=lambda e, phi: e[h].dx(0) * phi[h].dx(0) * dx,
        bcs={h: ebm.Dirichlet(1.25, boundary(line, lambda x: x[0] < 0.5))},
    )
    molten = {"front": ufl.min_value(ufl.max_value(h, 0), 1) * dx}
    solution = ebm.solve(model, np.linspace(0, 0.4, 25), degree=degree, damping=1, observe=molten)
    # Neumann's solution of the Stefan problem.
    root = brentq(lambda s: s * np.exp(s * s) * scipy.special.erf(s) - 0.25 / np.pi**0.5, 0.01, 2)
    assert solution.observed["front"][-1] == pytest.approx(2 * root * 0.4**0.5, rel=0.03)


@pytest.mark.parallel
def test_string_settles_on_a_floor_whose_penalty_has_a_rule_of_its_own():
    """The other terms have a rule of one point, which must not stand for the penalty's."""
    line = mesh.create_unit_interval(WORLD, 50)
    u = function(line, values=lambda x: 0.09 + 0 * x[0])
    floor = 2e3 * ufl.min_value(u, 0) ** 2 * dx(scheme="vertex", degree=1)
    model = ebm.Model(
        z1=u,
        energy=(u.dx(0) ** 2 / 2 + 2 * u) * dx + floor,
        r=lambda e, phi: e[u] * phi[u] * dx,
        bcs={u: ebm.Dirichlet(0.09, boundary(line))},
    )
    assert abs(ebm.solve(model, [0, 2], rtol=1e-3).defect).max() < 1e-12
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    assert distance(u, np.maximum(abs(x - 0.5) - 0.2, 0) ** 2) < 1e-3


def test_field_that_grows_slowly_from_nothing_is_judged_at_the_end():
    def run(**options):
        # An event, which never comes, keeps the run from looking ahead.
        never = {"never": lambda: 1.0}
        return ebm.solve(beam_feedback.build()[0], [0, 0.5], rtol=1e-6, until=never, **options)

    solution = run()
    assert solution.energy[100] < 1e-12 * solution.energy[-1]
    with pytest.warns(ebm.EBMWarning, match="not met.*ended long before.*first_step"):
        run(callback=lambda step: step.index == 100)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_first_step_from_zero_measures_each_entry_in_its_own_unit(unit):
    """Two tanks that store alike. The second fills thirty times faster."""
    scale, rates = np.array([1.0, unit]), np.array([1.0, 30.0])
    model = ebm.MatrixModel(
        z2=[0.0, 0.0],
        energy=np.diag(scale**-2),
        r=np.diag(rates * scale**2),
        ports={"tap": ebm.Port(rates * scale, 1.0)},
    )

    def check(step):
        assert model.z2 / scale == pytest.approx(-np.expm1(-rates * step.t), abs=1e-6)

    assert ebm.solve(model, [0, 2], rtol=1e-6, callback=check).t[-1] == 2
