"""Looks for slow corners: the demos, on small meshes, and some awkward models at adaptive steps.

Usage: corners.py [NAME ...], on one rank. It counts and does not time. The error is the largest in
any z1 or z2 field at the end, over `rtol` times that field's largest size, against a tighter run.
"""

import contextlib
import importlib
import sys
import warnings
from unittest import mock

from mpi4py import MPI

import family_models
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, dot, dS, dx, grad, inner, jump, sym

import ebm_dolfinx as ebm

RTOLS, REFERENCE = (1e-3, 1e-6), 1e-8
#: A run is broken off after so many steps, as where it must resolve a mesh's fastest waves.
MOST_STEPS = 500
#: A function of each demo that solves, and its arguments.
DEMOS = {
    "barenblatt": ("run", 2, 3, 16),
    "beam_feedback": ("linearizations", 20),
    "biot": ("run", 10),
    "bouncing_brick": ("run", (2, 1, 1), 0.8),
    "cahn_hilliard": ("run", 24, 0.005, 0.06),
    "chain": ("response", 1.0, 50.0),
    "conductivity": ("recover", 8),
    "cylinder": ("run", (4, 2, 3, 5), 2, 1.0),
    "double_obstacle": ("run", 16, 40, 0.1),
    "magnetics": ("skin_effect",),
    "magnetics_3d": ("run", 3),
    "mathieu": ("run", 10, 3),
    "pendulum": ("run", 2),
    "pfhub": ("run", 12, 100),
    "pfhub_periodic": ("run", 12, 100),
    "positive_diffusion": ("run", 10),
    "power_network": ("run",),
    "solitons": ("run", 1),
    "thermostat": ("run",),
    "viscoelastic_stokes": ("run", 4),
    "wave_equation": ("standing_wave",),
}


class Intercepted(Exception):
    pass


def of_demo(name):
    """The model, the span and the start's options of the demo's first call of `solve`."""
    function, *arguments = DEMOS[name]
    with mock.patch("ebm_dolfinx.solve", side_effect=Intercepted) as solve:  # noqa: SIM117
        with contextlib.suppress(Intercepted):
            getattr(importlib.import_module(name), function)(*arguments)
    (model, times), options = solve.call_args
    return model, [times[0], times[-1]], {"project_start": options.get("project_start", False)}


def first_mode(s):
    return (np.cosh(s) - np.cos(s) - 0.7340955138 * (np.sinh(s) - np.sin(s))) / 2


def beam(feedback=lambda v: -0.1 * v):
    """A cantilever in its first mode, by interior penalty, whose tip is damped by feedback."""
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 64)
    V, n = fem.functionspace(line, ("P", 3)), ufl.FacetNormal(line)
    w, v = fem.Function(V, name="w"), fem.Function(V, name="v")
    w.interpolate(lambda x: first_mode(1.8751040687 * x[0]))
    x, bend, kink = ufl.SpatialCoordinate(line)[0], div(grad(w)), jump(grad(w), n)
    turn, root = dot(grad(w), n), mesh.locate_entities_boundary(line, 0, lambda x: x[0] < 0.5)
    model = ebm.Model(
        z1=[w, v],
        energy=(v**2 + bend**2) / 2 * dx
        + (640 * kink - avg(bend)) * kink * dS
        + (1 - x) * (640 * turn - bend) * turn * ufl.ds,
        j=lambda e, phi: (e[w] * phi[v] - e[v] * phi[w]) * dx,
        ports={"tip": ebm.Port(lambda f, phi: f * x * phi[w] * ufl.ds, feedback(v))},
        bcs={w: ebm.Dirichlet(0.0, root), v: ebm.Dirichlet(0.0, root)},
    )
    return model, [0, 1.8], {}


def sampled_beam():
    """The same, with output times that keep its first step short."""
    return beam()[0], np.linspace(0, 1.8, 101), {}


def saturated_beam():
    """The same, with an actuator that saturates."""
    return beam(lambda v: -0.1 * ufl.tanh(v))[0], *sampled_beam()[1:]


def trap():
    """Hydrogen in a millimetre of hot tungsten, nearly all of it trapped."""
    V = fem.functionspace(mesh.create_interval(MPI.COMM_WORLD, 100, [0, 1e-3]), ("P", 1))
    c, b, ratio = fem.Function(V, name="mobile"), fem.Function(V, name="trapped"), 2e5
    c.interpolate(lambda x: 1e18 * (1 + np.cos(1e3 * np.pi * x[0])))
    b.x.array[:] = ratio * c.x.array
    losses = {
        "diffusion": lambda e, phi: 2e-8 * inner(grad(e[c]), grad(phi[c])) * dx,
        "trap": lambda e, phi: 1.6e8 * (e[c] - e[b]) * (phi[c] - phi[b]) * dx,
    }
    return ebm.Model(z2=[c, b], energy=(c**2 + b**2 / ratio) / 2 * dx, r=losses), [0, 2e6], {}


def drop():
    """Cahn-Hilliard-Navier-Stokes from rest."""
    box = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.5, 0.5]], [8, 8])
    elements = {"v": ("P", 2, (2,)), "p": ("P", 1), "c": ("P", 2), "w": ("P", 2)}
    v, p, c, w = (fem.Function(fem.functionspace(box, e), name=n) for n, e in elements.items())
    c.interpolate(lambda x: np.tanh((0.33 - np.hypot(1.1 * x[0], x[1] / 1.1)) / 0.07))

    def half(a, b):
        transport = inner(grad(a[v]) * v, b[v]) / 2 + c * dot(grad(a[w]), b[v])
        return a[w] * b[c] + a[p] * div(b[v]) - transport

    def r(e, phi):
        return (
            0.2 * inner(sym(grad(e[v])), grad(phi[v])) + dot(grad(e[w]), grad(phi[w])) / 100
        ) * dx

    model = ebm.Model(
        z1=c,
        z2=v,
        z3=[w, p],
        energy=(dot(v, v) / 2 + dot(grad(c), grad(c)) / 40 + 5 * (c**2 - 1) ** 2) * dx,
        j=lambda e, phi: (half(e, phi) - half(phi, e)) * dx,
        r=r,
        bcs={v: ebm.Dirichlet(0.0, mesh.locate_entities_boundary(box, 1, lambda x: x[0] < 1))},
        nullspace={p: 1.0},
    )
    return model, [0, 1e-3], {}


def wall():
    """A linear body in 3D, whose factors are dear, under a heat flux that swings."""
    V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_WORLD, 16, 16, 16), ("P", 1))
    u = fem.Function(V, name="temperature")
    u.interpolate(lambda x: 1 + np.cos(np.pi * x[0]))
    flux = ebm.Port(lambda q, phi: q * phi[u] * ufl.ds, lambda t: np.sin(60 * t))
    conduction = {"conduction": lambda e, phi: inner(grad(e[u]), grad(phi[u])) * dx}
    return ebm.Model(z2=u, energy=u**2 / 2 * dx, r=conduction, ports={"flux": flux}), [0, 1], {}


def consolidation():
    """Biot's equations, with output at logarithmic times."""
    times = np.append(0, np.geomspace(2e-3, 2, 60))
    return family_models.biot(32).model, times, {"project_start": True}


def swing():
    """Heat in z2, whose wall's temperature swings."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
    u, t = fem.Function(fem.functionspace(square, ("P", 1)), name="u"), fem.Constant(square, 0.0)
    left = mesh.locate_entities_boundary(square, 1, lambda x: x[0] == 0)
    model = ebm.Model(
        z2=u,
        energy=u**2 / 2 * dx,
        r=lambda e, phi: inner(grad(e[u]), grad(phi[u])) * dx,
        bcs={u: ebm.Dirichlet(ufl.sin(5 * t), left)},
        t=t,
    )
    return model, [0, 10], {}


def source():
    """A voltage that starts smoothly, across a capacitor and a coil."""
    ports = {"source": ebm.Port([0, 0, 1], lambda t: np.sin(2 * t) ** 5)}
    j, r = [[0, -1, 1], [1, 0, 0], [-1, 0, 0]], np.diag([0, 1, 0])
    return ebm.MatrixModel(z2=[0, 0], z3=[0], energy=np.eye(2), j=j, r=r, ports=ports), [0, 4], {}


def pulse():
    """A membrane at rest, struck by a Gaussian pulse that begins at 1e-11 of its peak."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
    u, v = (family_models.field(square, name, "P", 1) for name in "uv")
    x = ufl.SpatialCoordinate(square)
    spot = ufl.exp(-200 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2))
    stick = ebm.Port(lambda f, phi: f * spot * phi[u] * dx, lambda t: np.exp(-25 * (t - 1) ** 2))
    model = ebm.Model(
        z1=[u, v],
        energy=(inner(grad(u), grad(u)) + v**2) / 2 * dx,
        j=lambda e, phi: (e[u] * phi[v] - e[v] * phi[u]) * dx,
        ports={"stick": stick},
    )
    return model, np.linspace(0, 2, 11), {}


def front():
    """A solute that diffuses for long before it reaches the zone where it binds."""
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 100)
    c, b = (family_models.field(line, name, "P", 1) for name in ("free", "bound"))
    c.interpolate(lambda x: np.exp(-100 * x[0] ** 2))
    rate = ufl.conditional(ufl.SpatialCoordinate(line)[0] > 0.8, 10.0, 0.0)

    def r(e, phi):
        return (rate * (e[c] - e[b]) * (phi[c] - phi[b]) + 0.1 * e[c].dx(0) * phi[c].dx(0)) * dx

    return ebm.Model(z2=[c, b], energy=(c**2 + b**2) / 2 * dx, r=r), [0, 2], {}


def support():
    """A viscous string that follows its moving end."""
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 64)
    u, v = (family_models.field(line, name, "P", 1) for name in "uv")
    t, end = fem.Constant(line, 0.0), mesh.locate_entities_boundary(line, 0, lambda x: x[0] < 0.5)
    model = ebm.Model(
        z1=[u, v],
        energy=(u.dx(0) ** 2 + v**2) / 2 * dx,
        j=lambda e, phi: (e[u] * phi[v] - e[v] * phi[u]) * dx,
        r=lambda e, phi: 0.3 * e[u].dx(0) * phi[u].dx(0) * dx,
        bcs={u: ebm.Dirichlet(ufl.sin(2 * t) ** 3, end)},
        t=t,
    )
    return model, [0, 4], {}


def cantilever():
    """Steel with a viscous loss, under gravity from rest."""
    strip = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.1]], [20, 2])
    u, v = (family_models.field(strip, name, "P", 2, (2,)) for name in "uv")
    wall, density = mesh.locate_entities_boundary(strip, 1, lambda x: x[0] < 1e-9), 7800

    def stiffness(a, b):
        return (16e10 * inner(ufl.sym(grad(a)), grad(b)) + 12e10 * div(a) * div(b)) * dx

    model = ebm.Model(
        z1=[u, v],
        energy=0.5 * stiffness(u, u) + density / 2 * dot(v, v) * dx,
        j=lambda e, phi: density * (dot(e[u], phi[v]) - dot(e[v], phi[u])) * dx,
        r=lambda e, phi: 1e-5 * stiffness(e[u], phi[u]),
        ports={"weight": ebm.Port(lambda g, phi: -density * g * phi[u][1] * dx, 9.81)},
        bcs={u: ebm.Dirichlet(0.0, wall)},
    )
    return model, [0, 0.02], {}


def green_strain():
    """The same steel with F^T F - I, which loses digits, under a weight that sets in smoothly."""
    strip = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.1]], [20, 2])
    u, wall = family_models.field(strip, "u", "P", 2, (2,)), lambda x: x[0] < 1e-9
    F = ufl.Identity(2) + grad(u)
    E = (F.T * F - ufl.Identity(2)) / 2
    weight = ebm.Port(lambda g, phi: -7800 * g * phi[u][1] * dx, lambda t: 9.81 * np.sin(t) ** 4)
    model = ebm.Model(
        z1=u,
        energy=(8e10 * inner(E, E) + 6e10 * ufl.tr(E) ** 2) * dx,
        r=lambda e, phi: 1e8 * inner(grad(e[u]), grad(phi[u])) * dx,
        ports={"weight": weight},
        bcs={u: ebm.Dirichlet(0.0, mesh.locate_entities_boundary(strip, 1, wall))},
    )
    return model, [0, 2], {}


def curl_multigrid():
    return family_models.maxwell(5).model, [0, 0.5], {"iterative": True}


def multigrid():
    return *of_demo("cahn_hilliard")[:2], {"iterative": True}


def rectifier():
    """A source behind 10 ohms charges 100 microfarads through a diode, for five periods."""

    def r(z, e):
        current = 1e-12 * np.expm1((e[1] - e[0]) / 0.026)
        return [e[0] / 1e3 - current, current + e[1] / 10]

    ports = {"mains": ebm.Port(np.array([0, 0.1]), lambda t: 10 * np.sin(314 * t))}
    model = ebm.MatrixModel(energy=np.array([[1e4]]), z2=[0.0], z3=[0.0], r=r, ports=ports)
    return model, [0, 0.1], {}


def slider():
    """A mass on a spring sticks and slips under a swinging force."""
    model = ebm.MatrixModel(
        energy=np.diag([100.0, 1.0]),
        z2=[0.0, 0.0],
        j=np.array([[0.0, 1.0], [-1.0, 0.0]]),
        r=lambda z, e: [0.0, 5 * np.tanh(e[1] / 1e-6)],
        ports={"force": ebm.Port(np.array([0.0, 1.0]), lambda t: 8 * np.sin(5 * t))},
    )
    return model, [0, 2], {}


def rod():
    """A pendulum with drag, in Cartesian coordinates."""
    point = ebm.point_mesh()
    q, p, tension = ebm.lumped(point, 2, "q"), ebm.lumped(point, 2, "p"), ebm.lumped(point)
    q.x.array[:] = 0.6, -0.8

    def half(a, b):
        return (dot(a[p], b[q]) + dot(q, a[p]) * b[tension]) * dx

    model = ebm.Model(
        z2=[q, p],
        z3=tension,
        energy=(dot(p, p) / 2 + 9.81 * q[1]) * dx,
        j=lambda e, phi: half(e, phi) - half(phi, e),
        r=lambda e, phi: 0.1 * dot(e[p], phi[p]) * dx,
    )
    return model, [0, 10], {}


def measure(name, model, span, options):
    system = model._system
    layout, start = system.layout, system.read()

    def run(rtol, degree=3):
        def note(step):
            np.maximum(sizes, layout.peaks(system.read())[0], out=sizes)
            return step.index >= MOST_STEPS

        system.write(start)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ebm.EBMWarning)
            solution = ebm.solve(
                model, span, rtol=rtol, degree=degree, callback=note, progress=False, **options
            )
        return system.read(), solution.stats, (solution.t[-1] - span[0]) / (span[-1] - span[0])

    sizes = layout.peaks(start)[0]
    exact, _, known = run(REFERENCE, degree=5)
    for rtol in RTOLS:
        state, stats, reached = run(rtol)
        errors = layout.peaks(state - exact)[0] / (rtol * sizes + 1e-300)
        outcome = f"error {errors[layout.differential_groups].max():.1e} tolerances"
        if min(known, reached) < 1:
            outcome = "no reference" if reached == 1 else f"broken off at {reached:.0%} of the span"
        tries = stats["steps"] + stats["rejected_steps"]
        print(
            f"{name:20} rtol {rtol:.0e}: {stats['steps']:5} steps, {stats['rejected_steps']:4} "
            f"rejected, {stats['factorizations']:4} factorisations, "
            f"{stats['iterations'] / tries:4.1f} iterations a step, {outcome}",
            flush=True,
        )


if __name__ == "__main__":
    cases = beam, sampled_beam, saturated_beam, trap, drop, wall, consolidation, swing, source
    cases += pulse, front, support, cantilever, green_strain, rectifier, slider, rod
    cases += multigrid, curl_multigrid
    own = {case.__name__: case for case in cases}
    for name in sys.argv[1:] or [*own, *DEMOS]:
        measure(name, *(own[name]() if name in own else of_demo(name)))
