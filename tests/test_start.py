"""Consistent starts and singular models."""

import numpy as np
import pendulum
import pytest
import reproduce_paper as paper_models
import ufl
from helpers import boundary, distance, function, integral, square
from ufl import div, dx, grad, inner

import ebm_dolfinx as ebm
from ebm_dolfinx.linear.preconditioner import Preconditioner


@pytest.mark.parallel
def test_z3_of_index_1_is_computed():
    model, _, w, exact = paper_models.cahn_hilliard(manufactured=True)
    solution = ebm.solve(model, [0, 0.5], degree=1, store=True)
    assert distance(solution(w, 0), exact(0)[1]) < 1e-10


def test_z3_of_higher_index_is_computed():
    model, (_, _, current, _) = paper_models.circuit()
    solution = ebm.solve(model, [0, 0.1], degree=1, store=True)
    assert solution(current, 0).x.array == pytest.approx([-1], abs=1e-5)

    model, q, tension = pendulum.build()
    q.x.array[:] = 0.8, -0.6
    solution = ebm.solve(model, [0, 0.1], degree=1, store=True)
    assert solution(tension, 0).x.array == pytest.approx([0.6 * pendulum.GRAVITY], rel=1e-5)


def algebraic(start):
    """Example 2.2 of arXiv:2507.21552: z1 and z3 are fixed by the input."""
    port = ebm.Port([1, 0, 1], lambda t: 2 + np.sin(t))
    return ebm.MatrixModel(
        z1=[start], z2=[1], z3=[0], energy=np.eye(2), r=np.diag([0, 0, 1]), ports={"in": port}
    )


def test_violated_constraint_is_refused_or_projected():
    model = algebraic(1.0)
    with pytest.raises(ebm.EBMError, match=r"'z1' violates a constraint.*off by 1,"):
        ebm.solve(model, [0, 0.1])
    assert model.z1 == 1
    solution = ebm.solve(model, [0, 0.1], project_start=True, store=True)
    assert [*solution("z1", 0), *solution("z3", 0), *model.z1] == pytest.approx(
        [2, 2, 2 + np.sin(0.1)]
    )


@pytest.mark.parallel
@pytest.mark.parametrize("rate", [30.0, 1e3, 1e4])
@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_decay_does_not_leak_into_a_projection(rate, unit):
    """The first of three tanks in a row is emptied at once, and the others drain into it."""
    flows = np.zeros((4, 4))
    flows[:3, :3] = rate * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    drain = np.zeros((4, 4))
    drain[0, 3], drain[3, 0] = -1, 1
    model = ebm.MatrixModel(z2=unit * np.ones(3), z3=[0], energy=np.eye(3), j=drain, r=flows)
    solution = ebm.solve(model, [0, 1], rtol=1e-8, project_start=True, store=True)
    assert solution("z2", 0) / unit == pytest.approx([0, 1, 1], abs=1e-8)
    assert solution("z3", 0) / unit == pytest.approx([rate], rel=1e-7)


@pytest.mark.parametrize("rate", [1e3, 1e4])
def test_creep_from_zero_does_not_leak_into_a_projection(rate):
    """A spring takes a load at once, and a Kelvin element behind it follows slowly."""
    stiffness, ports = np.array([[1.0, -1.0], [-1.0, 2.0]]), {"load": ebm.Port([1, 0], 1.0)}
    model = ebm.MatrixModel(z1=[0], z2=[0], energy=stiffness, r=np.diag([0, rate]), ports=ports)
    solution = ebm.solve(model, [0, 1], rtol=1e-9, project_start=True, store=True)
    assert [*solution("z1", 0), *solution("z2", 0)] == pytest.approx([1, 0], abs=1e-9)


@pytest.mark.parametrize("end", [3e7, 3e10])
def test_relaxation_over_years_starts_from_the_elastic_state(end):
    """Two bars in a row are stretched at once, and the second creeps by Norton's law in seconds."""
    point = ebm.point_mesh()
    joint, creep = ebm.lumped(point, name="joint"), ebm.lumped(point, name="creep")
    model = ebm.Model(
        z1=joint,
        z2=creep,
        energy=1e11 * (joint**2 + (4e-3 - joint - creep) ** 2) * dx,
        r=lambda e, phi: 1e-6 * (e[creep] / 1e8) ** 7 * phi[creep] * dx,
    )
    solution = ebm.solve(model, [0, end], rtol=1e-5, project_start=True, store=True)
    assert solution(joint, 0).x.array == pytest.approx(2e-3, rel=1e-5)
    stress = 1e8 * (4.0**-6 + 6e-3 * end) ** (-1 / 6)
    assert 2e11 * joint.x.array == pytest.approx(stress, rel=1e-3)


def test_slight_violation_is_removed_with_a_warning():
    model = algebraic(2.0001)
    with pytest.warns(ebm.EBMWarning, match="violates a constraint"):
        ebm.solve(model, [0, 0.1])
    assert model.z1 == pytest.approx(2 + np.sin(0.1), abs=1e-8)


@pytest.mark.parametrize("rate", [1e7, 1e9, 1e11])
def test_very_stiff_decay_beside_a_constraint_is_no_violation(rate):
    port = ebm.Port([1, 0, 1], lambda t: 2 + np.sin(t))
    model = ebm.MatrixModel(
        z1=[2], z2=[1], z3=[0], energy=np.eye(2), r=np.diag([0, rate, 1]), ports={"in": port}
    )
    solution = ebm.solve(model, [0, 0.1], rtol=1e-6, store=True)
    assert solution("z2", 1 / rate) == pytest.approx(np.exp(-1), abs=1e-4)
    model.z1[:], model.z2[:] = 1, 1
    with pytest.raises(ebm.EBMError, match="'z1' violates a constraint"):
        ebm.solve(model, [0, 0.1], rtol=1e-6)


def test_violation_of_a_hidden_combination_of_equations():
    model, (q, *_) = paper_models.circuit()
    q.x.array[0] = 1
    with pytest.raises(ebm.EBMError, match="'q' violates a constraint"):
        ebm.solve(model, [0, 0.1])


@pytest.mark.parallel
@pytest.mark.parametrize("n", [2, 12])
def test_free_pressure_is_named_and_can_be_fixed(n):
    domain = square(n)
    v, p = function(domain, ("Lagrange", 2, (2,)), "v"), function(domain, name="p")
    arguments = {
        "z2": v,
        "z3": p,
        "energy": inner(v, v) / 2 * dx,
        "j": lambda e, phi: (e[p] * div(phi[v]) - phi[p] * div(e[v])) * dx,
        "r": lambda e, phi: inner(grad(e[v]), grad(phi[v])) * dx,
        "ports": {"gravity": ebm.Port(lambda g, phi: -g * phi[v][1] * dx, 1.0)},
        "bcs": {v: ebm.Dirichlet(0.0, boundary(domain))},
    }
    with pytest.raises(
        ebm.ConvergenceError, match=r"singular: they do not determine p\..*nullspace"
    ):
        ebm.solve(ebm.Model(**arguments), [0, 0.1])
    ebm.solve(ebm.Model(**arguments, nullspace={p: 1.0}), [0, 0.1])
    assert integral((p + ufl.SpatialCoordinate(domain)[1] - 0.5) ** 2 * dx) < 1e-22


@pytest.fixture
def factorised(monkeypatch):
    """The steps of the matrices that a solver was set up for."""
    steps, set_up = [], Preconditioner.set_up
    monkeypatch.setattr(
        Preconditioner, "set_up", lambda self, j: (steps.append(j.tau), set_up(self, j))[1]
    )
    return steps


def tethered(n=20):
    """A membrane without mass that a diffusing field pushes: -u'' + u = p at all times."""
    domain = square(n)
    u, p = function(domain, ("Lagrange", 2), "u"), function(domain, name="p")
    u.x.array[:] = p.x.array[:] = 2.0
    model = ebm.Model(
        z1=u,
        z2=p,
        energy=(inner(grad(u), grad(u)) + u**2 + p**2) / 2 * dx,
        j=lambda e, phi: (e[p] * phi[u] - phi[p] * e[u]) * dx,
        r=lambda e, phi: e[p] * phi[p] * dx,
    )
    return model, u, p


@pytest.mark.parallel
def test_consistent_start_needs_no_factors(factorised):
    model, u, _ = tethered()
    ebm.solve(model, [0, 0.1])
    assert factorised == [0.1]
    assert u.x.array == pytest.approx(2 * np.exp(-0.05))


@pytest.mark.parallel
def test_violation_is_measured_and_removed_with_one_factorisation(factorised):
    model, u, _ = tethered()
    u.x.array[:] += 2e-5
    with pytest.warns(ebm.EBMWarning, match="violates a constraint.*off by 1e-05"):
        solution = ebm.solve(model, [0, 0.1], store=True)
    assert len(factorised) == 2
    assert solution(u, 0).x.array == pytest.approx(2 + 1e-5, abs=1e-9)


@pytest.mark.parallel
def test_z3_behind_a_mass_matrix_needs_no_factors(factorised):
    domain = square(20)
    u, w = function(domain, values=lambda x: x[0]), function(domain)
    model = ebm.Model(
        z1=u,
        z3=w,
        energy=3 * u**2 / 2 * dx,
        j=lambda e, phi: (e[w] * phi[u] - phi[w] * e[u]) * dx,
        r=lambda e, phi: inner(grad(e[w]), grad(phi[w])) * dx,
    )
    solution = ebm.solve(model, [0, 0.1], store=True)
    assert factorised == [0.1]
    assert integral((solution(w, 0) - 3 * ufl.SpatialCoordinate(domain)[0]) ** 2 * dx) < 1e-24


@pytest.mark.parallel
def test_pressure_at_the_start_costs_one_factorisation(factorised):
    domain = square(12)
    v, p = function(domain, ("Lagrange", 2, (2,)), "v"), function(domain, name="p")
    model = ebm.Model(
        z2=v,
        z3=p,
        energy=inner(v, v) / 2 * dx,
        j=lambda e, phi: (e[p] * div(phi[v]) - phi[p] * div(e[v])) * dx,
        r=lambda e, phi: inner(grad(e[v]), grad(phi[v])) * dx,
        ports={"gravity": ebm.Port(lambda g, phi: -g * phi[v][1] * dx, np.cos)},
        bcs={v: ebm.Dirichlet(0.0, boundary(domain))},
        nullspace={p: 1.0},
    )
    pressure = ebm.solve(model, [0, 1], degree=1, store=True)(p, 0)
    assert len(factorised) == 2
    assert integral((pressure + ufl.SpatialCoordinate(domain)[1] - 0.5) ** 2 * dx) < 1e-16


@pytest.mark.parallel
def test_constraint_hidden_behind_a_multiplier_in_the_energy_is_found():
    """H holds u at 0, which the start meets. That its velocity must vanish is hidden."""
    domain = square(12)
    u, v, force = (function(domain, name=name) for name in ("u", "v", "force"))
    v.x.array[:] = 1.0
    model = ebm.Model(
        z1=[u, v, force],
        energy=(v**2 / 2 + u**2 / 2 + force * u) * dx,
        j=lambda e, phi: (e[u] * phi[v] - e[v] * phi[u]) * dx,
    )
    with pytest.raises(ebm.EBMError, match="'v' violates a constraint"):
        ebm.solve(model, [0, 0.1])
