"""A parameter that is set after a model was built acts as if it had been set before."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import WORLD, boundary, function
from ufl import dx, grad, inner

import ebm_dolfinx as ebm

pytestmark = pytest.mark.parallel
TIMES = np.linspace(0, 0.5, 6)


def store():
    return ebm.MatrixModel(z2=[0.0], energy=1.0, ports={"p": ebm.Port(1.0)})


def as_kind(kind, model, field):
    if kind == "joined":
        return ebm.interconnect(model, store(), ("p", "p"))
    if kind == "full":
        return model
    space = field.function_space
    snapshots = [fem.Function(space) for _ in range(3)]
    for n, snapshot in enumerate(snapshots):
        snapshot.interpolate(lambda x, n=n: x[0] ** n)
    if kind == "pointwise":
        other = fem.Function(space, name="other")
        ports = {"q": ebm.Port(lambda a, phi: a * phi[other] * dx, fem.Function(space))}
        return ebm.interconnect(
            model, ebm.Model(z2=other, energy=other**2 * dx, ports=ports), ("q", "q")
        )
    reduced = ebm.reduce(model, {field: ebm.pod(snapshots, modes=3)})
    if kind == "reduced":
        return reduced
    return ebm.hyperreduce(reduced, ebm.solve(model, TIMES, store=True))


def coupled(level, coupling, plain=False):
    line = mesh.create_unit_interval(WORLD, 6)
    u, q = function(line), function(line, name="q")
    level, coupling = fem.Constant(line, level), fem.Constant(line, coupling)
    left = boundary(line, lambda x: x[0] < 0.5)
    dofs = fem.locate_dofs_topological(q.function_space, 0, left)
    model = ebm.Model(
        z1=u,
        z2=q,
        energy=(q**2 * (1 + coupling * u**2) + u**2) / 2 * dx,
        r=lambda e, phi: (e[u] * phi[u] + inner(grad(e[q]), grad(phi[q]))) * dx,
        ports={"p": ebm.Port(lambda a, phi: a * phi[u] * dx)},
        bcs={
            q: fem.dirichletbc(level, dofs, q.function_space)
            if plain
            else ebm.Dirichlet(level, left)
        },
    )
    return model, u, q, level, coupling


@pytest.mark.parametrize("kind", ["full", "joined", "reduced"])
def test_boundary_effort_is_decided_for_each_run(kind):
    def energies(*built_at):
        model, u, q, level, coupling = coupled(*built_at)
        model = as_kind(kind, model, q)
        level.value = coupling.value = u.x.array[:] = q.x.array[:] = 1
        return ebm.solve(model, TIMES).energy

    expected = energies(1.0, 1.0)
    for built_at in (0.0, 1.0), (1.0, 0.0), (0.0, 1.0, True):
        assert energies(*built_at) == pytest.approx(expected, rel=1e-12)


def test_change_of_the_boundary_equations_within_a_run_is_refused():
    model, u, q, level, _ = coupled(0.0, 1.0)
    u.x.array[:] = 1
    q.interpolate(lambda x: x[0])
    with ebm.Stepper(model) as stepper:
        assert stepper.step(0.1).supplied == 0
        level.value = 1.0
        with pytest.raises(ebm.EBMError, match="no longer follows"):
            stepper.step(0.1)
    with ebm.Stepper(model, t0=0.1, project_start=True) as stepper:
        step = stepper.step(0.1)
    assert abs(step.defect) < 1e-14 < abs(step.supplied)


def lossy(**options):
    line = mesh.create_unit_interval(WORLD, 6)
    u = function(line, values=lambda x: 1 + x[0])
    friction, skew = fem.Constant(line, 1.0), fem.Constant(line, 0.0)
    ports = {"p": 0.0, "q": fem.Function(u.function_space)}
    model = ebm.Model(
        z2=u,
        energy=u**2 / 2 * dx,
        j=lambda e, phi: skew * e[u] * phi[u] * dx,
        r={"drag": lambda e, phi: friction * (1 + u**2) * e[u] * phi[u] * dx},
        ports={n: ebm.Port(lambda a, phi: a * phi[u] * dx, a) for n, a in ports.items()},
        **options,
    )
    return model, u, friction, skew


@pytest.mark.parametrize("kind", ["full", "joined", "pointwise", "reduced", "hyper"])
def test_parameter_that_breaks_the_structure(kind):
    model, u, friction, skew = lossy()
    model = as_kind(kind, model, u)
    friction.value = -1.0
    for _ in range(2):
        with pytest.raises(ebm.StructureError, match="'drag' in r can be negative"):
            ebm.solve(model, TIMES)
    friction.value = 2.0
    with ebm.Stepper(model) as stepper:
        assert stepper.step(0.01).dissipated > 0
        skew.value = 0.1
        with pytest.raises(ebm.StructureError, match="j is not skew"):
            stepper.step(0.01)
        skew.value = 0.0
        assert stepper.step(0.01).t == 0.02


def test_check_stays_off():
    model, _, friction, _ = lossy(check_structure=False)
    friction.value = -0.1
    assert ebm.solve(model, [0, 0.1]).dissipated[0] < 0


def test_python_function_is_tested_at_each_run():
    friction = [1.0]
    model = ebm.MatrixModel(z2=[1.0], energy=1.0, r=lambda z, e: friction[0] * e)
    friction[0] = -1.0
    with pytest.raises(ebm.StructureError, match="r can be negative"):
        ebm.solve(model, TIMES)
