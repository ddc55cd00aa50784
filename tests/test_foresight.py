"""Fields that begin with a tail, ahead of a Gaussian pulse or of a front."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, function, peak, square
from ufl import curl, dot, dx, grad, inner

import ebm_dolfinx as ebm
from ebm_dolfinx.stepping import foresight

WIDTH = 0.1


def pulse(t, exp=np.exp):
    return exp(-(((t - 1) / WIDTH) ** 2))


def tank(u=pulse):
    return ebm.MatrixModel(z2=[0.0], energy=np.eye(1), r=np.eye(1), ports={"tap": ebm.Port([1], u)})


def level(t):
    """Of the tank under the pulse, in closed form."""
    early, late = (scipy.special.erfc(WIDTH / 2 - (s - 1) / WIDTH) for s in (0, t))
    return np.exp(1 - t + WIDTH**2 / 4) * WIDTH * np.pi**0.5 / 2 * (late - early)


def antenna(unit):
    domain = square(8)
    E, B = function(domain, ("N1curl", 1), "E"), function(domain, ("DG", 0), "B")
    x = ufl.SpatialCoordinate(domain)
    current = unit * ufl.exp(-30 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2))
    return ebm.Model(
        z2=[E, B],
        energy=(dot(E, E) + B**2) / 2 * dx,
        j=lambda e, phi: (e[B] * curl(phi[E]) - phi[B] * curl(e[E])) * dx,
        ports={"feed": ebm.Port(lambda a, phi: a * current * phi[E][0] * dx, pulse)},
    ), E


def flash(unit):
    """Nonlinear conduction from a wall whose temperature is the pulse."""
    domain = square(8)
    u, t = function(domain), fem.Constant(domain, 0.0)
    return ebm.Model(
        z1=u,
        energy=(0.05 * inner(grad(u), grad(u)) + u**4 / unit**2) * dx,
        r=lambda e, phi: e[u] * phi[u] * dx,
        bcs={u: ebm.Dirichlet(unit * pulse(t, ufl.exp), boundary(domain))},
        t=t,
    ), u


@pytest.mark.parametrize("count", [2, 21])
def test_tail_of_a_pulse_takes_few_steps(count):
    times, model = np.linspace(0, 2, count), tank()
    solution = ebm.solve(model, times, rtol=1e-6, observe={"level": lambda: model.z2[0]})
    exact = level(times)
    assert solution.observed["level"] == pytest.approx(level(solution.t), abs=1e-6 * exact.max())
    # With no look ahead it takes over 300.
    assert solution.stats["steps"] < 100


@pytest.mark.parallel
@pytest.mark.parametrize("unit", [1e-9, 1e7])
@pytest.mark.parametrize("family", [antenna, flash])
def test_fields_on_a_mesh_take_few_steps_in_any_unit(family, unit):
    (model, field), (other, expected) = family(unit), family(unit)
    solution = ebm.solve(model, [0, 1.1], rtol=1e-5)
    ebm.solve(other, np.linspace(0, 1.1, 111), degree=5)
    assert peak(field.x.array - expected.x.array) < 2e-5 * peak(expected.x.array)
    assert solution.stats["steps"] < 60


@pytest.mark.parametrize("options", [{"first_step": 1e-3}, {"atol": 1e-60}])
def test_user_may_have_the_tail_to_all_digits(options):
    model, times = tank(), [0, 0.4, 2]
    observe = {"level": lambda: model.z2[0]}
    solution = ebm.solve(model, times, rtol=1e-6, observe=observe, **options)
    (found,) = solution.observed["level"][solution.t == 0.4]
    assert found == pytest.approx(level(0.4), rel=1e-5, abs=0)


def test_event_in_the_tail_is_found_on_time():
    model = tank()
    solution = ebm.solve(model, [0, 2], rtol=1e-6, until={"wet": lambda: level(0.5) - model.z2[0]})
    assert solution.t[-1] == pytest.approx(0.5, abs=1e-6)


def test_run_that_a_callback_ends_in_the_tail_warns():
    with pytest.warns(ebm.EBMWarning, match="not met.*ended long before.*first_step"):
        ebm.solve(tank(), [0, 0.5, 2], rtol=1e-6, callback=lambda step: step.t >= 0.5)


def test_ramp_keeps_the_tolerance_of_its_early_states():
    rate, times = 1e4, np.append(0, np.geomspace(1e-4, 1, 5))
    ports = {"tap": ebm.Port([1], lambda t: t)}
    model = ebm.MatrixModel(z2=[0.0], energy=np.eye(1), r=rate * np.eye(1), ports=ports)
    solution = ebm.solve(model, times, rtol=1e-7, observe={"level": lambda: model.z2[0]})
    found = solution.observed["level"][np.isin(solution.t, times)]
    assert found == pytest.approx((times + np.expm1(-rate * times) / rate) / rate, rel=1e-6, abs=0)


def test_fast_carrier_is_not_taken_for_a_steady_push():
    turn, model = 1000, tank(lambda t: pulse(t) * np.cos(1000 * t))
    solution = ebm.solve(model, [0, 1], rtol=1e-3)
    # By parts, where the pulse is flat; the next term is below 1e-6 of this one.
    rate = 1 + 1j * turn
    exact = (np.exp(1j * turn) * (1 / rate - 2 / WIDTH**2 / rate**3)).real
    assert model.z2[0] == pytest.approx(exact, abs=1e-3 / turn)
    assert solution.t[-1] == 1


def chain(unit=1.0):
    """A wave runs through twelve masses and springs, and only then reaches twelve more."""
    j, ends = np.eye(12, k=1) - np.eye(12, k=-1), np.eye(12)
    near = ebm.MatrixModel(z2=ends[0], energy=8 * ends, j=j, ports={"out": ebm.Port(ends[-1])})
    ports = {"in": ebm.Port(unit * ends[0])}
    far = ebm.MatrixModel(z2=0 * ends[0], energy=8 * ends / unit**2, j=j * unit**2, ports=ports)
    return ebm.interconnect(near, far, [("out", "in")]), far


def far_end(t):
    """The size of each entry there, since the joint may have either sign."""
    return abs(scipy.linalg.expm(8 * t * (np.eye(24, k=1) - np.eye(24, k=-1)))[12:, 0])


@pytest.mark.parallel
@pytest.mark.parametrize("unit", [1.0, 1e-12])
@pytest.mark.parametrize("count", [2, 21])
def test_part_that_a_wave_reaches_late_takes_few_steps(count, unit):
    model, far = chain(unit)
    stats = ebm.solve(model, np.linspace(0, 2, count), rtol=1e-6).stats
    assert abs(far.z2) / unit == pytest.approx(far_end(2), abs=2e-6 * far_end(2).max())
    # With no look ahead it takes over 160.
    assert stats["steps"] + stats["rejected_steps"] < 100


def test_part_that_the_wave_never_reaches_keeps_its_digits():
    model, far = chain()
    ebm.solve(model, [0, 0.1], rtol=1e-6)
    assert 0 < far_end(0.1)[0] < 1e-9
    assert abs(far.z2[0]) == pytest.approx(far_end(0.1)[0], rel=1e-5, abs=0)


@pytest.mark.parametrize("stop", [2, 25])
def test_resumed_run_looks_ahead_as_the_whole_one_does(stop, folder):
    times, file = np.linspace(0, 2, 21), folder / "run.ebm"
    whole = ebm.solve(chain()[0], times, rtol=1e-6)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The tolerance is not met")
        options = {"checkpoint": file, "callback": lambda step: step.index == stop}
        ebm.solve(chain()[0], times, rtol=1e-6, **options)
    resumed = ebm.solve(chain()[0], times, rtol=1e-6, checkpoint=file, resume=True)
    assert resumed.t == pytest.approx(whole.t, rel=1e-12)


def test_input_that_fails_later_lets_the_run_get_there():
    def table(t):
        if t > 1.5:
            raise LookupError("no data")
        return pulse(t)

    model = tank(table)
    with pytest.raises(LookupError):
        ebm.solve(model, [0, 1.5, 2], rtol=1e-4)
    assert model.z2[0] == pytest.approx(level(1.5), rel=1e-4)


def binding(unit, is_linear):
    """A solute that binds only in a distant zone, or with another that starts far from it."""
    domain = square(32)
    a = function(domain, name="a", values=lambda x: np.exp(-100 * x[0] ** 2))
    b = function(domain, name="b", values=lambda x: np.exp(-100 * (1 - x[0]) ** 2))
    bound, is_far = function(domain, name="bound"), ufl.SpatialCoordinate(domain)[0] > 0.8
    rate = ufl.conditional(is_far, 10.0, 0.0) if is_linear else 100 * (a * b) ** 2

    def r(e, phi):
        diffusion = inner(grad(e[a]), grad(phi[a])) + inner(grad(e[b]), grad(phi[b]))
        return (
            0.1 * diffusion + rate * (e[a] - unit * e[bound]) * (phi[a] - unit * phi[bound])
        ) * dx

    energy = (a**2 + b**2 + (bound / unit) ** 2) / 2 * dx
    return ebm.Model(z2=[a, b, bound], energy=energy, r=r), bound


def test_field_far_from_an_inflow_takes_few_steps_if_all_start_from_zero():
    def run(**options):
        domain = square(32)
        c, bound = function(domain, name="c"), function(domain, name="bound")
        x = ufl.SpatialCoordinate(domain)[0]
        inlet, rate = ufl.conditional(x < 1e-9, 1.0, 0.0), ufl.conditional(x > 0.8, 10.0, 0.0)

        def r(e, phi):
            binding = rate * (e[c] - e[bound]) * (phi[c] - phi[bound])
            return (binding + 0.1 * inner(grad(e[c]), grad(phi[c]))) * dx

        ports = {"inflow": ebm.Port(lambda a, phi: a * inlet * phi[c] * ufl.ds, 1.0)}
        model = ebm.Model(z2=[c, bound], energy=(c**2 + bound**2) / 2 * dx, r=r, ports=ports)
        return ebm.solve(model, [0, 3], **options).stats, bound.x.array

    (stats, found), (_, expected) = run(rtol=1e-3, iterative=True), run(rtol=1e-7, atol=1e-9)
    assert peak(found - expected) < 1e-3 * peak(expected)
    assert stats["steps"] + stats["rejected_steps"] < 50


def test_field_of_a_very_stiff_model_is_not_taken_for_a_tail(monkeypatch):
    line, looks = mesh.create_unit_interval(WORLD, 2000), []
    monkeypatch.setattr(
        foresight.Foresight, "_look_along", lambda *arguments: looks.append(arguments)
    )
    u, v = function(line, ("P", 2)), function(line, ("P", 2), "v")
    model = ebm.Model(
        z1=[u, v],
        energy=(1e6 * u.dx(0) ** 2 + v**2) / 2 * dx,
        j=lambda e, phi: (e[u] * phi[v] - e[v] * phi[u]) * dx,
        r=lambda e, phi: 1e5 * e[u].dx(0) * phi[u].dx(0) * dx,
        ports={"load": ebm.Port(lambda a, phi: a * phi[u] * dx, lambda t: t**2)},
        bcs={u: ebm.Dirichlet(0.0, boundary(line))},
    )
    monkeypatch.setattr(foresight, "_DISTANT", 1e-4)
    ebm.solve(model, [0, 100], rtol=1e-4)
    assert peak(u.x.array) == pytest.approx(1e4 / 8e6, rel=1e-2)
    assert not looks


@pytest.mark.parallel
@pytest.mark.parametrize(("iterative", "unit"), [(False, 1e-9), (True, 1e18)])
@pytest.mark.parametrize("is_linear", [True, False])
def test_field_far_ahead_of_a_front_takes_few_steps(is_linear, iterative, unit):
    (model, field), (other, expected) = binding(unit, is_linear), binding(unit, is_linear)
    stats = ebm.solve(model, [0, 2], rtol=1e-3, iterative=iterative).stats
    ebm.solve(other, [0, 2], rtol=1e-6, atol={"bound": 1e-8 * unit})
    assert peak(field.x.array - expected.x.array) < 1e-3 * peak(expected.x.array)
    assert stats["steps"] + stats["rejected_steps"] < 40
    assert stats["iterations"] < 160
