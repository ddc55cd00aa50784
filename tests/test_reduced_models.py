"""What the full model solves, greedy training and its reduced model solve too."""

from pathlib import Path
from typing import NamedTuple

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, distance, function, peak, square
from ufl import div, ds, dx, grad, inner

import ebm_dolfinx as ebm

pytestmark = pytest.mark.parallel
TIMES = np.linspace(0, 1, 6)


class Problem(NamedTuple):
    """The first field starts from a wave, unless it is at rest; the others start from zero."""

    model: ebm.Model
    knob: fem.Constant
    fields: list
    is_at_rest: bool = False

    def run(self, model, value, **options):
        self.knob.value = value
        for field in self.fields:
            field.x.array[:] = 0.0
        if not self.is_at_rest:
            self.fields[0].interpolate(lambda x: 0.5 + np.sin(2 * np.pi * x[0]))
        return ebm.solve(model, TIMES, store=True, progress=False, **options)


def line():
    domain = mesh.create_unit_interval(WORLD, 24)
    return domain, function(domain), fem.Constant(domain, 1.0)


def stored(u, knob):
    return (0.02 * inner(grad(u), grad(u)) + knob * u**4 / 4) * dx(domain=u.function_space.mesh)


def friction(*fields):
    return lambda e, phi: sum(e[f] * phi[f] * dx(domain=f.function_space.mesh) for f in fields)


def energy_in_time_and_named_losses():
    domain, u, knob = line()
    t = fem.Constant(domain, 0.0)
    energy = stored(u, knob * (1 + t)) + (u - ufl.sin(t)) ** 2 * dx
    losses = {"linear": friction(u), "cubic": lambda e, phi: e[u] ** 3 * phi[u] * dx}
    return Problem(ebm.Model(z1=u, energy=energy, r=losses, t=t), knob, [u])


def lumped_field_and_feedback():
    domain, u, knob = line()
    q = ebm.lumped(domain, 2)
    energy = stored(u, knob) + ((q[0] - u) ** 4 + (1e9 * q[1] - u) ** 2) * dx
    model = ebm.Model(
        z1=[u, q],
        energy=energy,
        r=lambda e, f: (e[u] * f[u] + e[q][0] * f[q][0] + 1e18 * e[q][1] * f[q][1]) * dx,
        ports={"control": ebm.Port(lambda a, phi: a * phi[u] * ds, -0.1 * ufl.tanh(u - q[0]))},
    )
    return Problem(model, knob, [u, q])


def periodic_and_discontinuous():
    ring = ebm.periodic_mesh(mesh.create_unit_interval(WORLD, 24), [[1.0]])
    u, knob = function(ring, ("DG", 0)), fem.Constant(ring, 1.0)
    model = ebm.Model(
        z2=u,
        energy=(u**2 / 2 + knob * u**4 / 8) * dx,
        r=lambda e, phi: (1 + ufl.avg(u) ** 2) * ufl.jump(e[u]) * ufl.jump(phi[u]) / 5 * ufl.dS,
    )
    return Problem(model, knob, [u])


def submesh():
    domain, u, knob = line()
    cells = mesh.locate_entities(domain, 1, lambda x: x[0] < 0.76)
    part, cell_map = mesh.create_submesh(domain, 1, cells)[:2]
    w = function(part, name="w")
    energy = stored(u, knob) + ((w - u) ** 2 + (w - u) ** 4) * dx(domain=part)
    model = ebm.Model(z1=[u, w], energy=energy, r=friction(u, w), entity_maps=[cell_map])
    return Problem(model, knob, [u, w])


def null_space():
    """A charge and its potential, between insulating ends."""
    _, u, knob = line()
    w = function(u.function_space.mesh, name="w")
    model = ebm.Model(
        z1=u,
        z3=w,
        energy=stored(u, knob),
        j=lambda e, phi: (e[w].dx(0) * phi[u] - e[u] * phi[w].dx(0)) * dx,
        r=lambda e, phi: (e[u] * phi[u] + (1 + u**2) * e[w].dx(0) * phi[w].dx(0)) * dx,
        nullspace={w: 1.0},
    )
    return Problem(model, knob, [u, w])


def data_whose_shape_is_the_parameter():
    domain = square(5)
    u, knob, t = function(domain), fem.Constant(domain, 1.0), fem.Constant(domain, 0.0)
    y = ufl.SpatialCoordinate(domain)[1]
    wall = ebm.Dirichlet(t * (1 + knob * y**2), boundary(domain, lambda x: x[0] < 1e-9))
    model = ebm.Model(z1=u, energy=stored(u, 1.0), r=friction(u), bcs={u: wall}, t=t)
    return Problem(model, knob, [u], is_at_rest=True)


def cavity(lid=True):
    """A lid that starts at once, or a stirred box."""
    domain = square(4)
    v, p = function(domain, ("Lagrange", 2, (2,)), "v"), function(domain, name="p")
    x, t, knob = ufl.SpatialCoordinate(domain), *(fem.Constant(domain, 0.0) for _ in range(2))
    speed = ufl.conditional(t > 0.4, 4, 0) * x[0] * (1 - x[0]) * x[1] ** 4
    wall = ebm.Dirichlet(ufl.as_vector([speed, 0]) if lid else 0.0, boundary(domain), jumps=[0.4])

    def half(a, b):
        return (a[p] * div(b[v]) - inner(grad(a[v]) * v, b[v]) / 2) * dx

    model = ebm.Model(
        z2=v,
        z3=p,
        energy=inner(v, v) / 2 * dx,
        j=lambda e, phi: half(e, phi) - half(phi, e),
        r=lambda e, phi: 0.02 * knob * inner(grad(e[v]), grad(phi[v])) * dx,
        ports={"stir": ebm.Port(lambda a, phi: a * x[1] * phi[v][0] * dx, float(not lid))},
        bcs={v: wall},
        nullspace={p: 1.0},
        t=t,
    )
    return Problem(model, knob, [v, p], is_at_rest=True)


def fluxes_in_a_mixed_field():
    """Sound, driven at one wall, with a pressure a million times the velocity."""
    domain = square(4)
    parts = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    z, knob = function(domain, basix.ufl.mixed_element(parts), "z"), fem.Constant(domain, 1.0)
    (flux, p), t, x = ufl.split(z), fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    inflow = ufl.as_vector([t**2 * x[1], 0])

    def half(a, b):
        return 3e5 * a[z][2] * div(ufl.split(b[z])[0]) * dx

    model = ebm.Model(
        z2=z,
        energy=(inner(flux, flux) + (p / 1e6) ** 2 + knob * (p / 1e6) ** 4 / 10) / 2 * dx,
        j=lambda e, phi: half(e, phi) - half(phi, e),
        bcs={z: ebm.Dirichlet(inflow, boundary(domain, lambda x: x[0] < 1e-9), sub=0)},
        t=t,
    )
    return Problem(model, knob, [z], is_at_rest=True)


@pytest.mark.parametrize(
    "build",
    [
        energy_in_time_and_named_losses,
        lumped_field_and_feedback,
        periodic_and_discontinuous,
        submesh,
        null_space,
        data_whose_shape_is_the_parameter,
        cavity,
        fluxes_in_a_mixed_field,
    ],
)
def test_greedy_meets_its_tolerance_and_keeps_the_ledger(build):
    problem = build()
    fast = ebm.greedy(problem.model, problem.run, [1.0, 1.2], rtol=1e-3)
    exact, solution = (problem.run(model, 1.1) for model in (problem.model, fast))
    assert solution.error_indicator < 1e-3
    for field in problem.fields:
        end = exact(field, 1.0)
        assert distance(end, exact(field, 0.1)) > 0.05 * peak(end.x.array)
        assert distance(field, end) < 2e-3 * peak(end.x.array)
    scale = np.abs(np.diff(exact.energy)).max()
    assert np.abs(solution.defect).max() < 1e-10 * scale
    for book in "supplied_by", "dissipated_by":
        for name, values in getattr(exact, book).items():
            assert getattr(solution, book)[name] == pytest.approx(values, abs=2e-3 * scale)


def test_an_enclosed_flow_needs_no_basis_for_its_pressure():
    problem = cavity(lid=False)
    exact, v = problem.run(problem.model, 1.0), problem.fields[0]
    reduced = ebm.reduce(problem.model, {v: ebm.pod(exact.snapshots(v), modes=4)})
    problem.run(ebm.hyperreduce(reduced, exact), 1.0)
    assert distance(v, exact(v, 1.0)) < 1e-3 * peak(v.x.array)


def test_greedy_refuses_before_any_run_what_it_cannot_reduce():
    def never(model, candidate):
        raise AssertionError

    q = ebm.lumped(ebm.point_mesh())
    with pytest.raises(ebm.EBMError, match="nothing to reduce"):
        ebm.greedy(ebm.Model(z1=q, energy=q**2 * dx, r=friction(q)), never, [0])
    domain, u, _ = line()
    held = {u: ebm.Dirichlet(1.0, boundary(domain))}
    w = function(domain, name="w")
    model = ebm.Model(z2=[u, w], energy=((u - w) ** 2 + u**2) * dx, r=friction(u, w), bcs=held)
    with pytest.raises(ebm.EBMError, match="effort="):
        ebm.greedy(model, never, [0])


def reduced_box():
    problem = cavity(lid=False)
    exact = problem.run(problem.model, 1.0)
    bases = {field: ebm.pod(exact.snapshots(field), modes=3) for field in problem.fields}
    return problem, exact, ebm.reduce(problem.model, bases)


def test_a_uniform_pressure_between_closed_walls_gets_no_supremizer():
    """Its force is round-off, so that mode would change with the units and the ranks."""
    _, _, reduced = reduced_box()
    added = {block: len(modes) for block, modes in reduced._system.added.items()}
    assert (added[0], added[1]) == (3, 1)


def test_a_released_run_with_such_a_supremizer_still_opens():
    problem, exact, reduced = reduced_box()
    path, v = Path(__file__).with_name("solutions_2") / "reduced_box.ebm", problem.fields[0]
    with pytest.warns(ebm.EBMWarning, match="differs from this model"):
        stored = ebm.load_solution(path, reduced)
    assert distance(stored(v, 1.0), exact(v, 1.0)) < 1e-2 * peak(exact(v, 1.0).x.array)
