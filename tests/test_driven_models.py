"""Adaptive steps under data that moves, inputs that start from nothing, and projected starts."""

import numpy as np
import pytest
import scipy.integrate
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, distance, function, heat, peak
from ufl import dx

import ebm_dolfinx as ebm

ELEMENT = "Lagrange", 4


def line(cells):
    domain = mesh.create_unit_interval(WORLD, cells)
    return domain, fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)[0]


@pytest.mark.parallel
@pytest.mark.parametrize("damping", [None, 1])
def test_wall_that_swings_takes_as_few_steps_in_z2_as_in_z1(damping):
    def run(kind):
        domain, t, x = line(20)
        u = function(domain, ELEMENT, values=lambda x: -np.exp(-2 * x[0]) * np.sin(2 * x[0]))
        walls = boundary(domain, lambda x: x[0] < 2)
        data = ebm.Dirichlet(ufl.exp(-2 * x) * ufl.sin(8 * t - 2 * x), walls)
        model = heat(u, kind, bcs={u: data}, t=t)
        solution = ebm.solve(model, [0, 3], rtol=1e-5, damping=damping)
        x = u.function_space.tabulate_dof_coordinates()[:, 0]
        assert distance(u, np.exp(-2 * x) * np.sin(24 - 2 * x)) < 1e-5
        return solution.stats["steps"]

    assert run("z2") < 1.3 * run("z1")


@pytest.mark.parallel
@pytest.mark.parametrize(("damping", "most"), [(None, 1.5), (0.5, 3), (1, 5)])
def test_velocity_that_must_follow_a_moving_support_never_stalls_the_steps(damping, most):
    """Radau's rule leaves it an error at each slab's end, which the next one cannot reduce."""
    domain, t, _ = line(12)
    u, v = function(domain, name="u"), function(domain, name="v")
    model = ebm.Model(
        z1=[u, v],
        energy=(v**2 + u.dx(0) ** 2) / 2 * dx,
        j=lambda e, phi: (e[u] * phi[v] - e[v] * phi[u]) * dx,
        r=lambda e, phi: 0.3 * e[u].dx(0) * phi[u].dx(0) * dx,
        bcs={u: ebm.Dirichlet(ufl.sin(2 * t) ** 5, boundary(domain, lambda x: x[0] < 0.5))},
        t=t,
    )

    def run(**options):
        u.x.array[:] = v.x.array[:] = 0
        return ebm.solve(model, [0, 2], **options).stats["steps"], u.x.array.copy()

    for rtol in np.logspace(-2, -4, 5):
        (fewest, expected), (steps, _) = run(rtol=rtol, damping=0), run(rtol=rtol, damping=damping)
        assert steps < most * fewest
        assert distance(u, expected) < rtol < peak(expected)


def ramp(t):
    return np.sin(2 * t) ** 5


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("rtol", [1e-5, 1e-6, 1e-7])
@pytest.mark.parametrize("resistance", [0, 1e-6])
def test_source_that_starts_smoothly_is_neither_unstable_nor_followed_from_nothing(
    resistance, rtol, degree
):
    """A voltage source across a capacitor, and a coil behind it."""
    model = ebm.MatrixModel(
        z2=[0, 0],
        z3=[0],
        energy=np.eye(2),
        j=[[0, -1, 1], [1, 0, 0], [-1, 0, 0]],
        r=np.diag([0, 1, resistance]),
        ports={"source": ebm.Port([0, 0, 1], ramp)},
    )
    solution = ebm.solve(model, [0, 4], rtol=rtol, degree=degree, damping=1)
    current = scipy.integrate.quad(lambda t: np.exp(t - 4) * ramp(t), 0, 4, epsabs=1e-13)[0]
    assert model.z2 == pytest.approx([ramp(4), current], abs=rtol + 3 * resistance)
    assert (solution.t < 1e-3).sum() < 5


def capacitor_on(source, start, **options):
    ports = {"source": ebm.Port([0, 1], source, **options)}
    return ebm.MatrixModel(z2=[start], z3=[0], energy=1, j=[[0, 1], [-1, 0]], ports=ports)


@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-5])
def test_ringing_from_before_a_jump_is_not_taken_for_a_new_transient(rtol):
    model = capacitor_on(np.sin, 0, jumps=np.arange(1, 10))
    ebm.solve(model, [0, 10], rtol=rtol, degree=2)
    assert model.z2 == pytest.approx(np.sin(10), abs=20 * rtol)


@pytest.mark.parametrize("start", [0, 0.5])
@pytest.mark.parametrize("source", [np.sin, np.square, lambda t: np.exp(-(((t - 2) / 0.4) ** 2))])
def test_what_a_projection_leaves_does_not_stall_the_first_step(source, start):
    model = capacitor_on(source, start)
    ebm.solve(model, [0, 2], rtol=1e-6, project_start=True)
    assert model.z2 == pytest.approx(source(2), rel=1e-5)


def test_projection_onto_a_moving_constraint_meets_the_tolerance():
    model = capacitor_on(lambda t: np.cos(20 * t), 0)
    ebm.solve(model, [0, 1], rtol=1e-9, degree=6, project_start=True)
    assert model.z2 == pytest.approx(np.cos(20), abs=1e-8)


def test_projection_that_misses_the_tolerance_says_so():
    model = capacitor_on(lambda t: np.cos(20 * t), 0)
    with pytest.warns(ebm.EBMWarning, match="not met.*no closer to the constraints"):
        ebm.solve(model, [0, 10], rtol=1e-12, degree=6, project_start=True)
    assert model.z2 == pytest.approx(np.cos(200), abs=1e-8)


@pytest.mark.parametrize("conductance", [1e4, 1e5, 1e6])
def test_violated_constraint_is_found_beside_a_stiff_decay(conductance):
    """Two capacitors in parallel, with unlike voltages, and a leak that empties a third."""
    model = ebm.MatrixModel(
        z2=[1, 0, 5],
        z3=[0],
        energy=np.eye(3),
        j=[[0, 0, 0, 1], [0, 0, 0, -1], [0, 0, 0, 0], [-1, 1, 0, 0]],
        r=np.diag([1, 1, conductance, 0]),
    )
    with pytest.raises(ebm.EBMError, match="violates a constraint"):
        ebm.solve(model, [0, 1], rtol=1e-4)
    ebm.solve(model, [0, 1], rtol=1e-4, project_start=True)
    assert model.z2 == pytest.approx([0.5 / np.e, 0.5 / np.e, 0], abs=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("count", [21, 101, 201])
def test_round_off_at_an_equilibrium_does_not_hold_the_steps_down(count):
    """A warm bar rests until it is heated, and its velocity is round-off for half of the run."""
    domain, _, x = line(50)
    u, v = function(domain, name="u"), function(domain, name="v")
    T = function(domain, name="T", values=lambda x: 293.15 + 0 * x[0])

    def half(a, b):
        return a[u] * b[v] + 0.3 * a[T] * b[u].dx(0)

    heater = ebm.Port(lambda q, phi: q * x * phi[T] * ufl.ds, lambda t: max(t - 1, 0) ** 4)
    model = ebm.Model(
        z1=[u, v],
        z2=T,
        energy=(u.dx(0) ** 2 + v**2 + (T - 293.15) ** 2) / 2 * dx,
        j=lambda e, phi: (half(e, phi) - half(phi, e)) * dx,
        r=lambda e, phi: 0.05 * e[T].dx(0) * phi[T].dx(0) * dx,
        ports={"heater": heater},
    )
    options = {"observe": {"heat": (T + 0.3 * u.dx(0)) * dx}, "callback": lambda s: s.index > 400}
    solution = ebm.solve(model, np.linspace(0, 2, count), rtol=1e-6, **options)
    assert solution.t[-1] == 2 and (solution.t < 1).sum() < count / 2 + 20
    assert np.ptp(solution.observed["heat"]) == pytest.approx(0.2, rel=1e-6)


def test_slab_that_a_diode_makes_hard_is_shortened_at_once():
    """Newton's method would take dozens of Jacobians on it, and the slab would be rejected."""
    capacities = np.array([1e-9, 1e-4])

    def currents(volts):
        diode = 1e-12 * np.expm1(min((volts[0] - volts[1]) / 0.026, 80))
        return np.array([volts[0] / 10 + diode, volts[1] / 1e3 - diode])

    def source(t):
        return np.sin(314 * t)

    def slope(t, volts):
        return (np.array([source(t), 0]) - currents(volts)) / capacities

    options = {"method": "Radau", "rtol": 1e-8, "atol": 1e-10, "max_step": 1e-3}
    exact = scipy.integrate.solve_ivp(slope, [0, 0.1], [0, 0], **options).y[1, -1]
    jacobians = tries = 0
    for rtol in 1e-2, 3e-3, 1e-3, 3e-4:
        model = ebm.MatrixModel(
            z2=[0.0, 0.0],
            energy=np.diag(1 / capacities),
            r=lambda z, e: currents(e),
            ports={"mains": ebm.Port([1, 0], source)},
        )
        stats = ebm.solve(model, [0, 0.1], rtol=rtol).stats
        # The errors of five periods add up.
        assert model.z2[1] / capacities[1] == pytest.approx(exact, rel=5 * rtol)
        jacobians += stats["jacobians"]
        tries += stats["steps"] + stats["rejected_steps"]
    assert jacobians < 3 * tries
