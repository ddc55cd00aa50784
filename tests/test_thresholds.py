"""Terms that hide an input until it passes a threshold: diodes, friction and a yield stress."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, function, peak, relative_defect
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import wrightomega

import ebm_dolfinx as ebm
from ebm_dolfinx.linear.assembly import Assembly

#: The diode's leakage in A and its thermal voltage in V, the load in ohms, and the mains in rad/s.
LEAK, THERMAL, LOAD, MAINS = 1e-12, 0.026, 1e3, 314.0


class Rectifier:
    """A source behind a resistor charges a capacitor through a diode. z3 is the anode's voltage."""

    def __init__(self, seed, source=None):
        rng = np.random.default_rng(seed)
        self.capacity, self.resistance, volts = 10 ** rng.uniform([-5, -1, 0.5], [-3, 1.5, 2.5])
        phase, self.end = rng.uniform([np.pi, 0.04], [2 * np.pi, 0.1])
        self.source = source or (lambda t: volts * np.sin(MAINS * t + phase))
        self.charge, self.size = volts * self.capacity * (seed % 2) * 0.8, volts * self.capacity

    def model(self):
        def r(z, e):
            current = LEAK * np.expm1((e[1] - e[0]) / THERMAL)
            return [e[0] / LOAD - current, current + e[1] / self.resistance]

        return ebm.MatrixModel(
            energy=np.array([[1 / self.capacity]]),
            z2=[self.charge],
            z3=[self.source(0.0)],
            r=r,
            ports={"source": ebm.Port(np.array([0, 1 / self.resistance]), self.source)},
            check_structure=False,
        )

    def final_charge(self):
        """With the diode's current in closed form."""
        drop = LEAK * self.resistance

        def rate(t, charge):
            voltage = charge / self.capacity
            exponent = np.log(drop / THERMAL) + (self.source(t) - voltage + drop) / THERMAL
            return THERMAL / self.resistance * wrightomega(exponent) - LEAK - voltage / LOAD

        options = {"rtol": 1e-9, "atol": 1e-9 * self.size, "max_step": 1e-4}
        return solve_ivp(rate, [0, self.end], [self.charge], "LSODA", **options).y[0, -1]


def test_iterate_far_into_a_diode_does_not_make_all_later_matrices_dear(monkeypatch):
    sweeps, equilibrate = [], Assembly.equilibrate
    monkeypatch.setattr(Assembly, "equilibrate", lambda *a: sweeps.append(a[2]) or equilibrate(*a))
    circuit = Rectifier(0)
    solution = ebm.solve(circuit.model(), [0, circuit.end], rtol=1e-3)
    assert 0 < np.count_nonzero(sweeps) < 0.1 * solution.stats["factorizations"]


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
@pytest.mark.parametrize("seed", range(6))
def test_steps_do_not_pass_over_the_peaks_at_which_a_diode_conducts(seed, rtol):
    circuit = Rectifier(seed)
    model = circuit.model()
    solution = ebm.solve(model, [0, circuit.end], rtol=rtol)
    assert model.z2[0] == pytest.approx(circuit.final_charge(), abs=3 * rtol * circuit.size)
    assert relative_defect(solution) < 1e-11


@pytest.mark.filterwarnings("ignore::ebm_dolfinx.EBMWarning")
@pytest.mark.parametrize("seed", [0, 4, 5, 10])
def test_long_fixed_steps_go_on_from_a_voltage_that_overshoots_into_a_diode(seed):
    circuit = Rectifier(seed)
    model = circuit.model()
    ebm.solve(model, np.linspace(0, circuit.end, round(circuit.end * 650)))
    assert model.z2[0] == pytest.approx(circuit.final_charge(), abs=0.02 * circuit.size)


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize(
    "source",
    [lambda t: -5.0 * (t > 0.013), lambda t: -np.exp(300 * (t - 1)), lambda t: -((20 * t) ** 7)],
    ids=["jump", "tail", "power"],
)
def test_an_input_that_never_turns_costs_no_steps_while_the_diode_blocks(source, degree):
    steps = [
        len(ebm.solve(Rectifier(1, u).model(), [0, 0.05], rtol=1e-4, degree=degree).t)
        for u in (source, lambda t: 0.0)
    ]
    assert steps[0] == steps[1] > 2


def test_a_resumed_run_remembers_how_large_its_input_has_been(tmp_path):
    circuit = Rectifier(1, lambda t: -np.exp(-300 * t) * (1 + np.sin(3000 * t)))
    options = {"times": [0, 0.1], "rtol": 1e-4}
    whole = ebm.solve(circuit.model(), **options)
    options["checkpoint"] = tmp_path / "run.ebm"
    ebm.solve(circuit.model(), callback=lambda step: step.t > 0.02, **options)
    assert ebm.solve(circuit.model(), resume=True, **options).t.tolist() == whole.t.tolist()
    # The ringing is followed only until it has died down.
    assert np.sum(whole.t < 0.02) > 10 > np.sum(whole.t > 0.03)


@pytest.mark.parametrize("creep", [1e-5, 1e-6, 1e-7])
@pytest.mark.parametrize("phase", [3.5, 4.5, 5.5])
def test_a_body_slips_as_soon_as_the_force_exceeds_its_friction(creep, phase):
    def force(t):
        return 4 + 2.5 * np.sin(6.28 * t + phase)

    def friction(v):
        return 5 * np.tanh(v / creep) + v

    def rates(t, z):
        return [z[1], force(t) - z[0] / 100 - friction(z[1])]

    model = ebm.MatrixModel(
        energy=np.diag([0.01, 1.0]),
        z2=[0.1, 0.01],
        j=np.array([[0.0, 1.0], [-1.0, 0.0]]),
        r=lambda z, e: [0.0, friction(e[1])],
        ports={"force": ebm.Port(np.array([0.0, 1.0]), force)},
    )
    exact = solve_ivp(rates, [0, 3], model.z2, "Radau", rtol=1e-8, atol=1e-12, max_step=0.02).y
    ebm.solve(model, [0, 3], rtol=1e-4)
    assert exact[0, -1] > 0.3
    assert model.z2[0] == pytest.approx(exact[0, -1], rel=3e-4)


def test_friction_that_falls_once_a_body_slips_does_not_hold_the_steps_while_it_sticks():
    def friction(v):
        return 5 * np.tanh(v / 1e-5) * (1 - 0.3 * np.tanh(abs(v) / 0.05)) + v

    model = ebm.MatrixModel(
        energy=np.diag([1.5, 1.0]),
        z2=[0.0, 0.0],
        j=np.array([[0.0, -1.0], [1.0, 0.0]]),
        r=lambda z, e: [0.0, friction(e[1])],
        ports={"pull": ebm.Port(np.array([1.0, 0.0]), 0.2)},
    )
    solution = ebm.solve(model, [0, 40], rtol=1e-2, callback=lambda step: step.index > 200)
    assert solution.t[-1] == 40
    # The spring is loaded up to the static friction, and no further.
    assert solution.energy.max() == pytest.approx(5**2 / 3, rel=0.05)


@pytest.mark.parallel
@pytest.mark.parametrize(("volts", "end"), [(1.03, 29.7), (1.06, 22.4), (1.2, 24.7)])
def test_steps_do_not_pass_over_the_peaks_that_a_polynomial_law_rectifies(volts, end):
    """A varistor charges a capacitor. The reference solves for its voltage at each time."""
    point = ebm.point_mesh()
    q, v = ebm.lumped(point, name="q"), ebm.lumped(point, name="v")
    q.x.array[:] = 0.01

    def source(t):
        return volts / 2 * (1 - np.cos(6.28 * t))

    def r(e, phi):
        varistor = (e[v] - e[q]) ** 15 * (phi[v] - phi[q])
        return (0.02 * e[q] * phi[q] + e[v] * phi[v] + varistor) * ufl.dx

    def rate(t, charge):
        drop = source(t) - charge[0] / 10
        return brentq(lambda u: u + u**15 - drop, -2, 2, xtol=1e-14) ** 15 - 0.002 * charge

    ports = {"source": ebm.Port(lambda u, phi: u * phi[v] * ufl.dx, source)}
    model = ebm.Model(z2=q, z3=v, energy=q**2 / 20 * ufl.dx, r=r, ports=ports)
    ebm.solve(model, [0, end], rtol=1e-3)
    exact = solve_ivp(rate, [0, end], [0.01], rtol=1e-7, atol=1e-9, max_step=0.05).y[0, -1]
    assert peak(q.x.array) == pytest.approx(exact, rel=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("mass", [1.0, 2.0**-30])
def test_a_body_that_sticks_does_not_ring_without_damping(mass):
    """It stops at t = 0.2. For some ends, that is so soon after a step that it seems at rest."""
    for end in np.geomspace(0.5, 20, 40):
        model = ebm.MatrixModel(
            energy=np.array([[1 / mass]]),
            z2=[mass],
            r=lambda z, e: [5 * mass * np.tanh(e[0] / 1e-7)],
        )
        ebm.solve(model, [0, end], rtol=1e-6, damping=0)
        assert abs(model.z2[0]) < 1e-4 * mass


def test_a_mass_leaves_the_floor_at_the_one_peak_of_a_force_above_its_weight():
    """An earlier landing would leave its momentum ringing, by the root of the tolerance."""

    def force(t):
        angle = 2 * np.pi * t + 4
        return (12 if angle > 10 * np.pi else 6) * np.sin(angle) - 9.81

    model = ebm.MatrixModel(
        energy=np.diag([1e-6, 1.0]),
        z2=[0.0, 0.0],
        j=np.array([[0.0, 1.0], [-1.0, 0.0]]),
        ports={"force": ebm.Port(np.array([0.0, 1.0]), force)},
        bounds={"z2": (np.array([0.0, -np.inf]), None)},
    )
    # The speed is greatest where the force has fallen back to the weight.
    angle = np.arccos(9.81 / 12)
    ebm.solve(model, [0, 5 + (np.pi / 2 + angle - 4) / (2 * np.pi)], rtol=1e-4)
    assert model.z2[1] == pytest.approx((12 * np.sin(angle) - 9.81 * angle) / np.pi, rel=1e-3)


@pytest.mark.parametrize("phase", [3.3, 4.0, 5.0, 5.8])
def test_a_loose_tolerance_misses_no_lift_off(phase):
    """In each period, the force exceeds the weight by a fifth."""
    model = ebm.MatrixModel(
        energy=lambda z: 9.81 * z[0] + z[1] ** 2 / 2,
        gradient=lambda z: [9.81, z[1]],
        z2=[0.0, 0.0],
        j=np.array([[0.0, 1.0], [-1.0, 0.0]]),
        r=np.diag([0.0, 5.0]),
        ports={"force": ebm.Port([0.0, 1.0], lambda t: 11.8 * np.sin(2 * np.pi * t + phase))},
        bounds={"z2": (np.array([0.0, -np.inf]), None)},
    )
    solution = ebm.solve(model, [0, 6], rtol=1e-2, store=True)
    peaks = (2.5 * np.pi - phase) / (2 * np.pi) + np.arange(5)
    assert all(solution("z2", peak + 0.1)[0] > 5e-3 for peak in peaks)


@pytest.mark.parallel
@pytest.mark.parametrize(("way", "unit"), [("port", 1.0), ("port", 2.0**30), ("energy", 1e-9)])
@pytest.mark.parametrize("phase", [-1.0, 3.0])
def test_a_bar_flows_at_each_peak_of_a_load_above_its_yield_stress(way, unit, phase):
    """The stress is the load throughout, so the rate of strain is its excess over the yield."""
    bar = mesh.create_unit_interval(WORLD, 8)
    u, t = function(bar), fem.Constant(bar, 0.0)
    load = unit * (0.6 + 0.6 * ufl.sin(2 * np.pi * t + phase))

    def r(e, phi):
        rate = e[u].dx(0)
        return unit * (ufl.tanh(rate / 1e-7) + rate) * phi[u].dx(0) * ufl.dx

    ports = {"pull": ebm.Port(lambda s, phi: s * phi[u].dx(0) * ufl.dx, load)}
    energy = 1e-6 * unit * u.dx(0) ** 2 * ufl.dx
    if way == "energy":
        energy, ports = energy - load * u.dx(0) * ufl.dx, {}
    left = ebm.Dirichlet(0.0, boundary(bar, lambda x: x[0] < 0.5))
    model = ebm.Model(z1=u, t=t, energy=energy, r=r, ports=ports, bcs={u: left})
    ebm.solve(model, [0, 3], rtol=1e-3, atol=1e-5)
    angle = np.arccos(2 / 3)
    in_a_period = (0.6 * np.sin(angle) - 0.4 * angle) / np.pi
    assert peak(u.x.array) == pytest.approx(3 * in_a_period, rel=5e-3)
