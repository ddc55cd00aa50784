"""Random models, grids, units and edits: a run agrees with SciPy, or says that it may not.

EBM_DRAWS sets how many runs are drawn.
"""

import functools
import os
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import boundary, function
from scipy.integrate import solve_ivp
from ufl import dx

import ebm_dolfinx as ebm

DRAWS = int(os.environ.get("EBM_DRAWS", "24"))


class Case:
    """A model in units that can change, and its equation without units for the reference."""

    def constants(self, domain):
        self.t = fem.Constant(domain, 0.0)
        self.t0, self.time, self.unit, self.energy, self.stiffness, self.knob = (
            fem.Constant(domain, 1.0) for _ in range(6)
        )
        return (self.t - self.t0) / self.time


class Oscillator(Case):
    """Duffing's, driven, with a dashpot in z1 that may be stiff."""

    def __init__(self):
        point = ebm.point_mesh()
        s = self.constants(point)
        self.fields = q, p, w = [ebm.lumped(point, name=name) for name in "qpw"]
        x, y, v = (field / self.unit for field in self.fields)
        flow = self.unit**2 / (self.energy * self.time)
        self.model = ebm.Model(
            z1=w,
            z2=[q, p],
            energy=self.energy * (y**2 + x**2 + self.knob * x**4 / 2 + (v - x) ** 2) / 2 * dx,
            j=lambda e, phi: flow * (e[p] * phi[q] - e[q] * phi[p]) * dx,
            r=lambda e, phi: e[w] * phi[w] / (flow * self.stiffness) * dx,
            ports={"in": ebm.Port(lambda u, f: u * self.unit / self.time * f[p] * dx, ufl.sin(s))},
            t=self.t,
        )
        self.start = np.array([0.5, -0.3, 0.1])

    def slope(self, s, z):
        x, y, v = z
        force = np.sin(s) - x - float(self.knob) * x**3 + v - x
        return [y, force, float(self.stiffness) * (x - v)]


class Rod(Case):
    """Nonlinear heat on four cells, with a wall whose value varies."""

    def __init__(self):
        line = mesh.create_interval(MPI.COMM_SELF, 4, [0, 8])
        s, u = self.constants(line), function(line)
        x, flow = u / self.unit, self.unit**2 / (self.energy * self.time)
        conductivity = flow * ufl.sqrt(self.stiffness) * (1 + self.knob * x**2)
        wall = ebm.Dirichlet(self.unit * ufl.sin(s), boundary(line, lambda x: x[0] < 1))
        self.model = ebm.Model(
            z2=u,
            energy=self.energy * x**2 / 2 * dx,
            r=lambda e, phi: conductivity * e[u].dx(0) * phi[u].dx(0) * dx,
            bcs={u: wall},
            t=self.t,
        )
        self.fields, self.start = [u], np.array([0.2, 0.3, 0.1, 0.0])
        self.free = np.argsort(u.function_space.tabulate_dof_coordinates()[:, 0])[1:]

    def slope(self, s, z):
        x = np.append(np.sin(s), z)
        mean_square = (x[:-1] ** 2 + x[:-1] * x[1:] + x[1:] ** 2) / 3
        flux = (
            np.sqrt(float(self.stiffness)) * (1 + float(self.knob) * mean_square) * np.diff(x) / 2
        )
        mass = (np.diag([4, 4, 4, 2]) + np.eye(4, k=1) + np.eye(4, k=-1)) / 3
        return np.linalg.solve(mass, np.diff(flux, append=0) - np.eye(4)[0] * np.cos(s) / 3)


class Circuit(Case):
    """A source forces a capacitor's charge, which makes the index 2, and drives a choke."""

    def __init__(self):
        point = ebm.point_mesh()
        s = self.constants(point)
        q, psi, i = (ebm.lumped(point, name=name) for name in ("q", "psi", "i"))
        flow, x = self.unit**2 / (self.energy * self.time), psi / self.unit

        def half(a, b):
            return flow * (a[i] * b[q] + a[q] * b[psi])

        voltage = self.energy / self.unit * ufl.sin(s)
        self.model = ebm.Model(
            z2=[q, psi],
            z3=i,
            energy=self.energy * ((q / self.unit) ** 2 + x**2 + self.knob * x**4 / 2) / 2 * dx,
            j=lambda e, phi: (half(e, phi) - half(phi, e)) * dx,
            r=lambda e, phi: flow * self.stiffness * e[psi] * phi[psi] * dx,
            ports={"in": ebm.Port(lambda u, phi: flow * u * phi[i] * dx, voltage)},
            t=self.t,
        )
        self.fields, self.start, self.free = [psi, q, i], np.array([0.4]), [0]

    def slope(self, s, z):
        return np.sin(s) - float(self.stiffness) * (z + float(self.knob) * z**3)


@functools.cache
def case_of(kind):
    return kind()


def state_of(case, values=None):
    """The unknowns of the reference, which are set first if `values` are given."""
    whole = np.concatenate([field.x.array for field in case.fields])
    free = getattr(case, "free", slice(None))
    if values is not None:
        whole[free] = values * float(case.unit)
        for field, part in zip(case.fields, np.split(whole, len(case.fields))):
            field.x.array[:] = part
    return whole[free] / float(case.unit)


def draw(seed):
    """The error of a run as a share of what it may be, and whatever the run said."""
    rng = np.random.default_rng(seed)
    case = case_of([Oscillator, Rod, Circuit][seed % 3])
    for constant in (case.time, case.unit, case.energy):
        constant.value = 10.0 ** (rng.integers(2) * rng.uniform(-9, 9))
    unit, options = float(case.time), {"degree": int(rng.integers(2, 6))}
    options["damping"] = [None, None, 0.5, 1][rng.integers(4)]
    if rng.random() < 0.4:
        options["rtol"] = 10 ** rng.uniform(-6, -3)
    is_damped = options["damping"] == 1 or "rtol" in options
    case.stiffness.value = 10 ** rng.uniform(4, 7) if is_damped and rng.random() < 0.5 else 1
    case.knob.value, case.t0.value = rng.uniform(0, 1), unit * rng.choice([0, 0, -0.3, 1e3, 1e9])
    steps = rng.uniform(0.03, 0.1, 9)
    steps[:-2] *= np.where(rng.random(7) < 0.4, 10 ** rng.uniform(-16, 0, 7), 1)
    times = np.unique(float(case.t0) + unit * np.cumsum([0, *steps]))
    edit_at, kick, knob = rng.choice(times[1:-2]) if len(times) > 3 else None, *rng.uniform(0, 1, 2)
    edits_field, edits_knob = rng.random(2) < 0.4

    def reference(z, span):
        span = (np.array(span) - float(case.t0)) / unit
        if span[1] - span[0] < 1e-13:
            return z
        return solve_ivp(case.slope, span, z, "LSODA", rtol=1e-9, atol=1e-11).y[:, -1]

    def edit(step):
        if step.t == edit_at:
            case.knob.value = knob if edits_knob else case.knob.value
            state_of(case, state_of(case) + kick / 4 if edits_field else None)

    middle = reference(case.start, [times[0], edit_at or times[0]])
    for field in case.fields:
        field.x.array[:] = 0
    state_of(case, case.start)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", ebm.EBMWarning)
        try:
            solution = ebm.solve(case.model, times, callback=edit, progress=False, **options)
        except ebm.EBMError as error:
            return np.inf, [str(error)]
    middle = middle + kick / 4 * (edits_field and edit_at is not None)
    expected = reference(middle, [times[0] if edit_at is None else edit_at, times[-1]])
    error = np.abs(state_of(case) - expected).max() / (10 * options.get("rtol", 1e-4))
    defect = np.abs(solution.defect).max() / np.abs(solution.energy).max()
    return max(error, defect / 1e-10), [str(warning.message) for warning in said]


def creep(rng):
    """A flow rule with an infinite slope at rest: z' = (1 - z)^n."""
    n = rng.uniform(2, 8)
    model = {"energy": lambda z: (1 - z[0]) ** 2 / 2, "gradient": lambda z: z - 1, "z1": [0]}
    model["r"] = lambda z, e: (e**2 + 1e-40) ** ((1 / n - 1) / 2) * e
    return model, 5, [1 - (1 + 5 * (n - 1)) ** (-1 / (n - 1))], 1


def seed_on_a_background(rng):
    """z - 7 grows from far below the tolerance towards 1. Each e-fold adds to the error."""
    size = (7 + 10 ** rng.uniform(-9, -4)) - 7
    end = rng.uniform(0.8, 3) * -np.log(size)
    model = {"energy": lambda z: ((z[0] - 7) ** 2 - 1) ** 2 / 4, "z1": [7 + size]}
    model |= {"gradient": lambda z: (z - 7) ** 3 - (z - 7), "r": lambda z, e: e}
    return model, end, [7 + (1 + (size**-2 - 1) * np.exp(-2 * end)) ** -0.5], 10


def wall(rng):
    """It is felt for a hundredth of the run, or more."""
    place, width = rng.uniform(0.1, 0.9), rng.uniform(0.005, 0.02)
    omega = rng.uniform(2, 10) / width

    def depth(q):
        return max(width - abs(q - place), 0)

    model = {"energy": lambda z: (z[1] ** 2 + (omega * depth(z[0])) ** 2) / 2, "z2": [0, 1]}
    model["gradient"] = lambda z: np.array([omega**2 * depth(z[0]) * np.sign(place - z[0]), z[1]])
    model["j"] = lambda z, e: np.array([e[1], -e[0]])
    return model, 1, [2 * (place - width) + np.pi / omega - 1, -1], 1


def duffing(rng):
    start, hardening = rng.uniform(0.3, 1, 2), rng.uniform(0, 2)
    model = {"energy": lambda z: z @ z / 2 + hardening * z[0] ** 4 / 4, "z2": start}
    model["gradient"] = gradient = lambda z: z + np.array([hardening * z[0] ** 3, 0])
    model["j"] = j = lambda z, e: np.array([e[1], -e[0]])
    exact = solve_ivp(lambda t, z: j(z, gradient(z)), [0, 4], start, rtol=1e-10, atol=1e-12)
    return model, 4, exact.y[:, -1], 1


def draw_a_hazard(seed):
    """As `draw`, at adaptive steps. Each entry has its own unit, up to 30 orders from the next."""
    rng = np.random.default_rng(seed)
    plain, end, expected, growth = [creep, seed_on_a_background, wall, duffing][seed % 4](rng)
    kind = "z1" if "z1" in plain else "z2"
    units = 10 ** rng.uniform(-15, 15, len(expected))
    time, energy = 10 ** rng.uniform(-9, 9, 2)
    # What turns an effort into one without units, and an equation without units into the model's.
    inward, outward = (
        (time / units, energy / units) if kind == "z1" else (units / energy, units / time)
    )
    flows = {
        name: lambda z, e, flow=plain[name]: outward * flow(z / units, e * inward)
        for name in ("j", "r")
        if name in plain
    }
    model = ebm.MatrixModel(
        energy=lambda z: energy * plain["energy"](z / units),
        gradient=lambda z: energy * plain["gradient"](z / units) / units,
        **{kind: units * plain[kind]},
        **flows,
    )
    rtol, degree = 10 ** rng.uniform(-6, -3), int(rng.integers(2, 6))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", ebm.EBMWarning)
        try:
            ebm.solve(model, [0, end * time], rtol=rtol, degree=degree, progress=False)
        except ebm.EBMError as error:
            return np.inf, [str(error)]
    error = np.abs(getattr(model, kind) / units - expected).max() / max(np.abs(expected))
    return error / (10 * growth * rtol), [str(warning.message) for warning in said]


@pytest.mark.parametrize("draw", [draw, draw_a_hazard])
def test_a_run_is_right_or_says_that_it_may_not_be(draw):
    results = {seed: draw(seed) for seed in range(DRAWS)}
    assert {seed: error for seed, (error, said) in results.items() if not (error < 1 or said)} == {}
    # Saying so must stay the exception.
    assert sum(bool(said) for _, said in results.values()) <= DRAWS / 8
