"""Dirichlet data."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, distance, function, heat, order, peak, relative_defect, square
from ufl import dx, grad, inner

import ebm_dolfinx as ebm

pytestmark = pytest.mark.parallel


def coordinates(u):
    return u.function_space.tabulate_dof_coordinates().T


@pytest.mark.parametrize("kind", ["z1", "z2"])
@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_data_that_varies_in_time_keeps_the_order(kind, k):
    domain = square(3)
    u, t = function(domain, ("Lagrange", 2)), fem.Constant(domain, 0.0)
    x, (X, Y, _) = ufl.SpatialCoordinate(domain), coordinates(u)
    # P2 holds this solution exactly, so all error is that of the time steps.
    exact = ufl.sin(2 * t + 1) * (1 + x[0] ** 2 + x[1])
    rate = 2 * ufl.cos(2 * t + 1) * (1 + x[0] ** 2 + x[1])
    source = ebm.Port(lambda f, phi: f * phi[u] * dx, rate - ufl.div(grad(exact)))
    bcs = {u: ebm.Dirichlet(exact, boundary(domain), name="wall")}
    model, errors = heat(u, kind, ports={"source": source}, bcs=bcs, t=t), []
    for steps in (8, 16):
        u.x.array[:] = np.sin(1) * (1 + X**2 + Y)
        solution = ebm.solve(model, np.linspace(0, 1, steps + 1), degree=k, store=True)
        times = np.linspace(0, 1, 5 * steps + 1)
        errors.append(
            max(distance(solution(u, s), np.sin(2 * s + 1) * (1 + X**2 + Y)) for s in times)
        )
        assert relative_defect(solution) < 1e-10
        assert abs(solution.supplied_by["wall"]).max() > 1e-3
    assert order(errors) == pytest.approx(k + 1, abs=0.15)


def test_supply_is_the_flux_through_the_boundary():
    line = mesh.create_unit_interval(WORLD, 8)
    u = function(line, values=lambda x: 3 * x[0])
    ends = [boundary(line, lambda x, end=end: np.isclose(x[0], end)) for end in (0, 1)]
    bcs = [ebm.Dirichlet(0, ends[0], name="cold"), ebm.Dirichlet(3, ends[1], name="hot")]
    solution = ebm.solve(heat(u, "z2", bcs={u: bcs}), [0, 0.5])
    assert solution.supplied_by == {"cold": [0], "hot": pytest.approx([4.5])}


@pytest.mark.parametrize("kind", ["z1", "z2"])
def test_plain_dirichlet_bc_with_zero_data_supplies_exactly_zero(kind):
    domain = square(8)
    u = function(domain, ("Lagrange", 2), values=lambda x: np.prod(np.sin(np.pi * x[:2]), axis=0))
    start = u.x.array.copy()
    dofs = fem.locate_dofs_topological(u.function_space, 1, boundary(domain))
    bc = fem.dirichletbc(0.0, dofs, u.function_space)
    solution = ebm.solve(heat(u, kind, bcs={u: bc}), np.linspace(0, 0.05, 6))
    assert not solution.supplied.any()
    assert distance(u, np.exp(-0.1 * np.pi**2) * start) < 1e-3


def test_changed_value_of_a_plain_bc_is_reached_by_a_ramp():
    domain = square(3)
    u, value = function(domain), fem.Constant(domain, 0.0)
    dofs = fem.locate_dofs_topological(u.function_space, 1, boundary(domain))
    with ebm.Stepper(
        heat(u, "z2", bcs={u: fem.dirichletbc(value, dofs, u.function_space)})
    ) as stepper:
        stepper.step(0.1)
        value.value = 2.0
        step = stepper.step(0.1)
    assert distance(u.x.array[dofs], 2) < 1e-14
    assert distance(step(u, 0.15).x.array[dofs], 1) < 1e-14
    assert abs(step.defect) < 1e-13 < step.supplied


def test_data_on_one_component_as_a_python_function():
    domain = square(3)
    u = function(domain, ("Lagrange", 2, (2,)), values=lambda x: [1 + 0 * x[0], x[0] ** 2])
    bc = ebm.Dirichlet(lambda x, t: x[0] ** 2 + 2 * t, boundary(domain), sub=1)
    ebm.solve(heat(u, "z2", bcs={u: bc}), [0, 0.5, 1], degree=2)
    assert distance(u.x.array[0::2], 1) < 1e-12
    assert distance(u.x.array[1::2], coordinates(u)[0] ** 2 + 2) < 1e-12


def test_data_on_z3():
    domain = square(3)
    u, w = function(domain, ("DG", 1)), function(domain, name="w")
    t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    model = ebm.Model(
        z2=u,
        z3=w,
        energy=u**2 / 2 * dx,
        j=lambda e, phi: (e[w] * phi[u] - e[u] * phi[w]) * dx,
        r=lambda e, phi: inner(grad(e[w]), grad(phi[w])) * dx,
        ports={"cancel": ebm.Port(lambda f, phi: f * phi[w] * dx, ufl.sin(t) * x[0])},
        bcs={w: ebm.Dirichlet(ufl.cos(t) * x[0], boundary(domain))},
        t=t,
    )
    solution = ebm.solve(model, np.linspace(0, 1, 11))
    assert distance(u, np.sin(1) * coordinates(u)[0]) < 1e-9
    assert relative_defect(solution) < 1e-11


@pytest.mark.parametrize("stated", ["value", "effort", "coupled"])
def test_boundary_effort_of_a_nonlinear_energy(stated):
    line = mesh.create_unit_interval(WORLD, 16)
    u = function(line, ("Lagrange", 2), values=lambda x: 1 + x[0])
    other = function(line, name="other", values=lambda x: 1 + 0 * x[0])
    x = ufl.SpatialCoordinate(line)[0]
    data = {"value": 1 + x} if stated != "effort" else {"value": None, "effort": (1 + x) ** 3}
    model = ebm.Model(
        z2=[u, other],
        energy=(other if stated == "coupled" else 1) * u**4 / 4 * dx,
        r=lambda e, phi: inner(grad(e[u]), grad(phi[u])) * dx,
        bcs={u: ebm.Dirichlet(facets=boundary(line), **data)},
    )
    solution = ebm.solve(model, [0, 2], rtol=1e-5, project_start=stated == "effort")
    assert distance(u, np.cbrt(1 + 7 * coordinates(u)[0])) < 1e-3
    assert relative_defect(solution) < 1e-10


def test_adaptive_steps_resolve_the_data():
    line = mesh.create_unit_interval(WORLD, 2)
    u, t = function(line, ("Lagrange", 1)), fem.Constant(line, 0.0)
    model = heat(u, "z1", 1e4, bcs={u: ebm.Dirichlet(ufl.sin(20 * t), boundary(line))}, t=t)
    solution = ebm.solve(model, [0, 1], rtol=1e-4, store=True)
    assert max(distance(solution(u, s), np.sin(20 * s)) for s in np.linspace(0, 1, 50)) < 1e-3


def test_start_that_contradicts_the_data():
    domain = square(3)
    u = function(domain)
    model = heat(u, bcs={u: ebm.Dirichlet(1.0, boundary(domain))})
    with pytest.raises(ebm.EBMError, match="'u' contradicts its Dirichlet data"):
        ebm.solve(model, [0, 1])
    assert peak(u.x.array) == 0
    ebm.solve(model, [0, 2], rtol=1e-6, project_start=True)
    assert distance(u, 1) < 1e-5
