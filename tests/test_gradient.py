"""Gradients against differences of runs, over the families and the places of a parameter."""

import dataclasses
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, bump, function, heat, square
from ufl import curl, div, dS, ds, dx, grad, inner

import ebm_dolfinx as ebm

pytestmark = pytest.mark.parallel

TIMES = np.array([0.0, 0.04, 0.08, 0.15])


class Case(NamedTuple):
    model: object
    fields: list
    wrt: list
    observe: dict = {}  # noqa: RUF012


def memory(case, item):
    if isinstance(item, str):
        return case.fields[-1]
    return item.x.array if isinstance(item, fem.Function) else item.value.reshape(-1)


def direction_of(case, item, rng):
    """Random, but with ghosts that agree, and in proportion to the item."""
    values = memory(case, item)
    if not isinstance(item, fem.Function):
        return rng.uniform(0.5, 1.5, len(values)) * np.where(values == 0, 1.0, values)
    own, comm = item.copy(), item.function_space.mesh.comm
    own.x.array[:] = np.random.default_rng([rng.integers(99), comm.rank]).normal(size=len(values))
    own.x.scatter_forward()
    return own.x.array * (comm.allreduce(np.abs(values).max(initial=0), op=MPI.MAX) or 1.0) / 5


def paired(found, direction):
    if isinstance(found, np.ndarray):
        return float(found.ravel() @ direction)
    dofmap = found.function_space.dofmap
    size = dofmap.index_map.size_local * dofmap.index_map_bs
    return found.function_space.mesh.comm.allreduce(found.x.array[:size] @ direction[:size])


def random_weights(solution, rng):
    """Each record counts about as much as any other."""

    def weights(record):
        size = np.abs(record).max()
        return rng.uniform(-1, 2, record.shape) / size if size > 1e-12 * scale else 0 * record

    scale = np.abs(solution.energy).max()
    kinds = "observed", "supplied_by", "dissipated_by"
    tables = {kind: {n: weights(r) for n, r in getattr(solution, kind).items()} for kind in kinds}
    return {"energy": weights(solution.energy), **tables}


def objective(solution, weights):
    named = [(kind, name) for kind in weights if kind != "energy" for name in weights[kind]]
    sums = [np.vdot(weights[kind][name], getattr(solution, kind)[name]) for kind, name in named]
    return weights["energy"] @ solution.energy + sum(sums)


def check(
    case,
    times=TIMES,
    *,
    one_by_one=False,
    first=None,
    rtol=1e-6,
    edit=None,
    solve=ebm.solve,
    **options,
):
    """Each derivative agrees with a central difference, and leaves a remainder of second order."""
    rng = np.random.default_rng(31)
    arrays = [getattr(getattr(f, "x", None), "array", f) for f in case.fields]
    arrays += [memory(case, item) for item in case.wrt]
    kept = [array.copy() for array in arrays]

    def run(times, changes=(), **more):
        for array, values in zip(arrays, kept):
            array[:] = values
        for item, change in zip(case.wrt, changes):
            memory(case, item)[:] += change
        return solve(case.model, times, observe=case.observe, **options | more)

    try:
        solution = run(times, store=True, **first or {})
        assert np.ptp(solution.energy) > 1e-4 * np.abs(solution.energy).max()
        weights = random_weights(solution, rng)
        if edit:
            edit(weights)
        ends = [array.copy() for array in arrays]
        found = ebm.gradient(solution, case.wrt, **weights)
        assert all(map(np.array_equal, arrays, ends))
        centre = objective(run(solution.t) if first else solution, weights)
        directions = [direction_of(case, item, rng) for item in case.wrt]
        slopes, h = np.array(list(map(paired, found, directions))), 2e-4
        assert np.abs(slopes).min() > 1e-5
        # Moved at once, each adds to the slope, so that none can hide behind a cancellation.
        moves = np.eye(len(slopes)) if one_by_one and WORLD.size == 1 else [np.sign(slopes)]
        for move in moves:
            near, far, back = (
                objective(run(solution.t, map(np.multiply, step * move, directions)), weights)
                - centre
                for step in (h, 2 * h, -h)
            )
            # Of third order, from the three runs.
            slope = move @ slopes
            assert (6 * near - far - 2 * back) / (6 * h) == pytest.approx(slope, rel=rtol), move
            remainders = abs(near - h * slope), abs(far - 2 * h * slope)
            if remainders[0] > 10 * rtol * h * abs(slope):
                assert np.log2(remainders[1] / remainders[0]) == pytest.approx(2, abs=0.2), move
    finally:
        for array, values in zip(arrays, kept):
            array[:] = values
    return solution


def constants(domain, *values):
    return [fem.Constant(domain, np.array(value, dtype=float)) for value in values]


def left(x):
    return x[0] < 1e-9


def right(x):
    return x[0] > 1 - 1e-9


@pytest.fixture(scope="module")
def phase_field():
    """z1 and z3, with parameters in H, j, r, an input and an observed functional."""
    domain = square(4)
    c, mu = function(domain, name="c", values=bump), function(domain, name="mu")
    mobility = function(domain, ("DG", 0), "mobility", lambda x: 0.05 + 0.02 * x[0])
    t, well, skew, source, target = constants(domain, 0, [1.0, 0.02], 1.3, 0.4, 0.3)
    x = ufl.SpatialCoordinate(domain)
    model = ebm.Model(
        z1=c,
        z3=mu,
        energy=(well[0] * (1 + t) * (c**2 - 1) ** 2 / 4 + well[1] * inner(grad(c), grad(c))) * dx,
        j=lambda e, phi: skew * (e[mu] * phi[c] - e[c] * phi[mu]) * dx,
        r=lambda e, phi: mobility * (1 + c**2) * inner(grad(e[mu]), grad(phi[mu])) * dx,
        ports={"feed": ebm.Port(lambda u, phi: u * phi[mu] * ds, source * x[0] * ufl.cos(9 * t))},
        t=t,
    )
    observe = {
        "misfit": ((c - target) ** 2 + mobility * mu**2) * dx,
        "points": ebm.probe(c, [[0.3, 0.4], [0.31, 0.4], [0.9, 0.2]]),
        "flux": ebm.probe(target * mobility * c * grad(mu), [0.6, 0.7]),
    }
    return Case(model, [c, mu], [c, mobility, well, skew, source, target], observe)


@pytest.mark.parametrize(("degree", "damping"), [(1, 0), (2, 0.5), (3, 1), (4, 0)])
def test_phase_field(phase_field, degree, damping):
    check(phase_field, one_by_one=degree == 2, degree=degree, damping=damping)


@pytest.fixture(scope="module")
def diffusion():
    """z2 with a nonlinear H, so that the boundary's effort follows from moving data."""
    domain = square(4)
    t, stiffening, swing, level, gain, penalty = constants(domain, 0, 0.7, [0.5, 7], 1.2, 0.8, 0.1)
    u = function(domain, values=lambda x: 1 + 0.2 * x[0] + 0.3 * np.sin(np.pi * x[0]) * x[1])
    profile = function(domain, ("Lagrange", 2), "profile", lambda x: 1 + x[1] ** 2)
    moving = 1 + swing[0] * profile**2 * ufl.sin(swing[1] * t)
    dofs = fem.locate_dofs_topological(u.function_space, 1, boundary(domain, right))
    model = ebm.Model(
        z2=u,
        energy=(u**2 / 2 + stiffening * u**4 / 4) * dx,
        r={
            "bulk": lambda e, phi: 0.1 * inner(grad(e[u]), grad(phi[u])) * dx,
            "facets": lambda e, phi: penalty * ufl.avg(e[u]) * ufl.avg(phi[u]) * dS,
        },
        ports={"heat": ebm.Port(lambda f, phi: gain * f * u * phi[u] * dx, lambda t: 1 + t)},
        bcs={
            u: [
                ebm.Dirichlet(moving, boundary(domain, left), name="left"),
                fem.dirichletbc(level, dofs, u.function_space),
            ]
        },
        t=t,
    )
    wrt = [u, stiffening, swing, profile, level, gain, penalty]
    return Case(model, [u], wrt, {"mass": u * dx})


@pytest.mark.parametrize(("degree", "damping"), [(1, 1), (2, 0), (3, 0.3)])
def test_dirichlet_data(diffusion, degree, damping):
    check(diffusion, one_by_one=degree == 3, degree=degree, damping=damping, project_start=True)


@pytest.fixture(scope="module")
def wave():
    """z2 with a gradient in H, so that the data replaces the equation of another unknown."""
    line = mesh.create_unit_interval(WORLD, 8)
    u = function(line, ("Lagrange", 2), "u", lambda x: 0.2 * np.sin(2 * x[0]))
    p = function(line, ("Lagrange", 2), "p", lambda x: x[0] ** 2)
    t, beta, density, shake, lever, tension = constants(line, 0, 2, 1, 0.3, 1, 1)
    end = boundary(line, left)
    model = ebm.Model(
        z2=[u, p],
        energy=(p**2 / (2 * density) + tension * u.dx(0) ** 2 / 2 + beta * u.dx(0) ** 4 / 4) * dx,
        j=lambda e, phi: (e[p] * phi[u] - e[u] * phi[p]) * dx,
        ports={"pull": ebm.Port(lambda f, phi: lever * f * phi[p] * ds, np.cos)},
        bcs={u: ebm.Dirichlet(shake * t**2, end), p: ebm.Dirichlet(2 * density * shake * t, end)},
        t=t,
    )
    wrt = [u, p, beta, density, shake, tension, lever]
    return Case(model, [u, p], wrt, {"tip": ebm.probe(u, [1.0])})


@pytest.mark.parametrize(("degree", "damping"), [(3, 0), (2, 1)])
def test_wave(wave, degree, damping):
    check(wave, one_by_one=degree == 3, degree=degree, damping=damping, project_start=True)


@pytest.fixture(scope="module")
def flow():
    """A saddle point with a null space, whose start is moved onto div v = 0."""
    domain = square(3)
    v = function(domain, ("Lagrange", 2, (2,)), "v", lambda x: [x[1] ** 2, np.sin(3 * x[0])])
    p = function(domain, name="p")
    t, viscosity, density, lid = constants(domain, 0, 0.1, 1.5, 2.0)
    x = ufl.SpatialCoordinate(domain)
    wall = ufl.as_vector([lid * (1 + t) * x[1] * x[0] * (1 - x[0]), 0])
    model = ebm.Model(
        z2=v,
        z3=p,
        energy=inner(v, v) / (2 * density) * dx,
        j=lambda e, phi: (e[p] * div(phi[v]) - phi[p] * div(e[v])) * dx,
        r=lambda e, phi: viscosity * inner(grad(e[v]), grad(phi[v])) * dx,
        bcs={v: ebm.Dirichlet(wall, boundary(domain))},
        nullspace={p: 1.0},
        t=t,
    )
    return Case(model, [v, p], [v, viscosity, density, lid], {"p": p * x[0] * dx})


@pytest.mark.parametrize("degree", [2, 3])
def test_saddle_point(flow, degree):
    def later(weights):
        weights["observed"]["p"][0] = 0.0

    check(flow, one_by_one=degree == 3, degree=degree, project_start=True, edit=later)


def test_multiplier_at_the_start(flow):
    """The run finds it by differences over very short steps, which leave it fewer digits."""
    check(flow._replace(wrt=flow.wrt[:2]), project_start=True, rtol=1e-4)


def test_edge_elements():
    domain = square(3)
    a = function(domain, ("N1curl", 1), "a", lambda x: [np.sin(3 * x[1]), x[0] ** 2])
    given = function(domain, ("Lagrange", 1, (2,)), "given", lambda x: [1 + x[1], x[0] * x[1] + 1])
    conductivity = function(domain, name="conductivity", values=lambda x: 1 + x[0])
    t, saturation = constants(domain, 0, 0.3)
    model = ebm.Model(
        z1=a,
        energy=(curl(a) ** 2 / 2 + saturation * curl(a) ** 4) * dx,
        r=lambda e, phi: 30 * conductivity * inner(e[a], phi[a]) * dx,
        bcs={a: ebm.Dirichlet((1 + t) * given, boundary(domain, left))},
        t=t,
    )
    observe = {"a": ebm.probe(a, [[0.4, 0.5], [0.1, 0.2]])}
    check(Case(model, [a], [a, given, conductivity, saturation], observe), project_start=True)


def oscillator():
    point = ebm.point_mesh()
    z = ebm.lumped(point, 2, "z")
    z.x.array[:] = 0.3, -0.5
    spring, lever = constants(point, 3.0, 0.7)
    model = ebm.Model(
        z2=z,
        energy=(spring * (1 - ufl.cos(z[0])) + z[1] ** 2 / 2) * dx,
        j=lambda e, phi: (e[z][1] * phi[z][0] - e[z][0] * phi[z][1]) * dx,
        ports={"pull": ebm.Port(lambda f, phi: lever * f * (1 + z[0] ** 2) * phi[z][1] * dx, 0.5)},
    )
    return Case(model, [z], [z, spring, lever], {"angle": spring * z[0] * dx})


def test_lumped():
    check(oscillator(), degree=5)


def test_joined(wave):
    mass = oscillator()
    model = ebm.interconnect(wave.model, mass.model, ("pull", "pull"), r=[[1, -1], [-1, 1]])
    parts = (a + b for a, b in zip(wave[1:3], mass[1:3]))
    check(Case(model, *parts, wave.observe | mass.observe), one_by_one=True, project_start=True)


def test_matrix_model_alone_and_joined(wave):
    matrices = ebm.MatrixModel(
        z2=[0.4, -0.2],
        energy=lambda z: z[0] ** 4 / 4 + z @ z / 2,
        gradient=(lambda z: z + [z[0] ** 3, 0], lambda z: np.diag([1 + 3 * z[0] ** 2, 1])),
        j=[[0, 1], [-1, 0]],
        r=np.diag([0, 0.5]),
        ports={"pull": ebm.Port(np.array([0, 1.0]), np.cos)},
    )
    check(Case(matrices, [matrices.z2], ["z2"]))
    model = ebm.interconnect(matrices, wave.model, ("pull", "pull"))
    check(Case(model, [*wave.fields, matrices.z2], ["z2", wave.wrt[-1]]), project_start=True)


def test_reduced(diffusion):
    (u,), kept = diffusion.fields, diffusion.fields[0].x.array.copy()
    training = ebm.solve(diffusion.model, TIMES, store=True, project_start=True)
    u.x.array[:] = kept
    model = ebm.reduce(diffusion.model, {u: ebm.pod(training.snapshots(u, per_step=3), modes=5)})
    check(diffusion._replace(model=model), project_start=True)


def test_hyperreduced():
    domain = square(4)
    u, (t, width, cubic, lift) = function(domain, values=bump), constants(domain, 0, 0.1, 1, 1.2)
    data = ebm.Dirichlet(lift * (1 + t * ufl.SpatialCoordinate(domain)[1]), boundary(domain, left))
    model = ebm.Model(
        z1=u,
        energy=(width * inner(grad(u), grad(u)) + cubic * u**4) * dx,
        r=lambda e, phi: 5 * e[u] * phi[u] * dx,
        bcs={u: data},
        t=t,
    )
    training = ebm.solve(model, TIMES, store=True, project_start=True)
    reduced = ebm.reduce(model, {u: ebm.pod(training.snapshots(u, per_step=3), modes=4)})
    model = ebm.hyperreduce(reduced, [training], rtol=1e-3)
    u.interpolate(bump)
    solution = check(Case(model, [u], [u, width, lift], {"mass": u * dx}), project_start=True)
    with pytest.raises(ebm.EBMError, match="hyper-reduced model samples"):
        ebm.gradient(solution, [cubic], energy=1)


def test_adaptive_run_with_its_steps_held(phase_field):
    solution = check(phase_field, [0, 0.05], first={"rtol": 1e-7}, damping=0)
    assert len(solution.t) > 4


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_far_from_one(wave, scale):
    p, scaled = wave.fields[1], [wave.wrt[i] for i in (2, 3, 5, 6)]
    arrays = [p.x.array, *(constant.value for constant in scaled)]
    kept = [array.copy() for array in arrays]
    for array in arrays:
        array *= scale
    try:
        check(wave, project_start=True)
    finally:
        for array, values in zip(arrays, kept):
            array[...] = values


@pytest.fixture(scope="module")
def large():
    """Too large for factors of the whole slab, and mixed, with views of the field."""
    domain, cell = square(22), basix.ufl.element("Lagrange", "triangle", 1)
    z = function(domain, basix.ufl.mixed_element([cell, cell]), "z")
    z.sub(0).interpolate(bump)
    z.sub(1).interpolate(lambda x: 1 + x[0] * x[1])
    a, b = z.sub(0), z.sub(1)
    width, cubic, wall = constants(domain, 0.05, 1.0, 1.0)
    model = ebm.Model(
        z1=z,
        energy=(width * inner(grad(z), grad(z)) + cubic * a**4 + a * b) * dx,
        j=lambda e, phi: (e[z][0] * phi[z][1] - e[z][1] * phi[z][0]) * dx,
        r=lambda e, phi: inner(e[z], phi[z]) * dx,
        bcs={z: ebm.Dirichlet(ufl.as_vector([0.7 * wall**2, wall]), boundary(domain, left))},
    )
    return Case(model, [z], [z, cubic, wall], {"a": a**2 * dx, "b": ebm.probe(b, [0.2, 0.3])})


@pytest.mark.parametrize("iterative", [False, True])
def test_spatial_factors_and_multigrid(large, iterative):
    check(large, iterative=iterative, project_start=True)


@pytest.mark.parametrize("damping", [0, 0.5])
def test_nonlinear_constraint(damping):
    point = ebm.point_mesh()
    q, p, m = (ebm.lumped(point, n, name) for n, name in ((2, "q"), (2, "p"), ((), "m")))
    q.x.array[:], p.x.array[:] = (0.6, -0.8), (0.8, 0.6)
    weight, pace = constants(point, 9.8, 0.5)

    def half(a, b):
        return ((1 + pace * q[0]) * inner(a[p], b[q]) - a[m] * inner(q, b[p])) * dx

    model = ebm.Model(
        z2=[q, p],
        z3=m,
        energy=(inner(p, p) / 2 + weight * q[1]) * dx,
        j=lambda e, phi: half(e, phi) - half(phi, e),
        r=lambda e, phi: inner(e[p], phi[p]) * dx,
    )
    case = Case(model, [q, p, m], [q, p, weight, pace], {"x": q[0] * dx})
    check(case, damping=damping, check_start=False)
    solution = check(case._replace(wrt=[weight, pace]), damping=damping)
    q.x.array[:], p.x.array[:] = (0.6, -0.8), (1.0, 0.0)
    solution = ebm.solve(model, solution.t, store=True, project_start=True)
    with pytest.raises(ebm.EBMError, match="may have projected its initial condition"):
        ebm.gradient(solution, [weight], energy=1)


def test_data_that_is_the_fields_own_start():
    domain = square(3)
    u, (k,) = function(domain, values=bump), constants(domain, 0.3)
    dofs = fem.locate_dofs_topological(u.function_space, 1, boundary(domain, left))
    model = heat(u, conductivity=k, bcs={u: fem.dirichletbc(u, dofs)})
    check(Case(model, [u], [u, k]))


def test_closed_form_of_a_linear_decay():
    """One Gauss step of degree 1 multiplies z by (1 - a) / (1 + a), with a = rate * tau / 2."""
    point = ebm.point_mesh()
    z, (rate,) = ebm.lumped(point), constants(point, 3.0)
    z.x.array[:] = 2.0
    model = ebm.Model(z2=z, energy=z**2 / 2 * dx, r=lambda e, phi: rate * e[z] * phi[z] * dx)
    solution = ebm.solve(model, np.linspace(0, 1, 6), degree=1, store=True)
    rate.value = 17.0
    by_start, by_rate = ebm.gradient(solution, [z, rate], energy=np.eye(6)[-1])
    end = 2 * (0.7 / 1.3) ** 10
    assert by_start.x.array == pytest.approx(end, rel=1e-12)
    assert by_rate == pytest.approx(-10 * end * 0.1 * (1 / 0.7 + 1 / 1.3), rel=1e-12)
    assert by_rate.shape == () and rate.value == 17.0


def test_schemes_that_change_from_slab_to_slab(phase_field):
    """As in a default adaptive run: undamped, Radau IIA, and damped but for the energy."""

    def solve(model, times, **options):
        with ebm.Stepper(model, t0=0.0, **options) as stepper:
            slab = stepper._run.integrator.slab
            for dt, damping, spares in zip(np.diff(times), (1.0, 0.0, 1.0), (True, False, False)):
                slab.use(dataclasses.replace(slab.scheme, damping=damping, spares_energy=spares))
                stepper.step(dt)
        return stepper.solution

    solution = check(phase_field, solve=solve, degree=2)
    assert [slab.scheme.spares_energy for slab in solution._polynomials] == [True, False, False]
