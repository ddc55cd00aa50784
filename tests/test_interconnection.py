"""Joined halves follow the whole, and a model follows its rewritten form."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import WORLD, boundary, bump, distance, function, relative_defect, square
from test_slab import assert_jacobian_matches_differences
from ufl import ds, dx, grad, inner

import ebm_dolfinx as ebm

pytestmark = pytest.mark.parallel
TIMES = np.linspace(0, 1, 11)


def store(start, capacity=1.0, g=1.0):
    return ebm.MatrixModel(z2=[start], energy=1 / capacity, ports={"p": ebm.Port(g)})


def test_mass_and_spring_make_an_oscillator():
    mass, spring = store(0.0), store(1.0)
    solution = ebm.solve(ebm.interconnect(mass, spring, ("p", "p")), TIMES, degree=5, store=True)
    assert [*mass.z2, *spring.z2] == pytest.approx([-np.sin(1), np.cos(1)], abs=1e-13)
    assert solution("z2_2", 0.55) == pytest.approx(np.cos(0.55))
    assert np.ptp(solution.energy) < 1e-15
    assert list(solution.outputs) == ["p", "p_2"]


def test_dissipative_joint():
    first, second = store(1.0), store(0.0)
    solution = ebm.solve(ebm.interconnect(first, second, ("p", "p"), r=[[1, -1], [-1, 1]]), TIMES)
    assert first.z2 - second.z2 == pytest.approx(np.exp(-2), abs=1e-9)
    assert solution.dissipated.sum() == pytest.approx((1 - np.exp(-4)) / 4, abs=1e-9)


def test_joint_through_a_port_that_depends_on_the_state():
    first, second = store(0.3, g=lambda z: 1 + z**2), store(1.0)
    joined = ebm.interconnect(first, second, ("p", "p"))
    whole = ebm.MatrixModel(
        z2=[0.3, 1], energy=np.eye(2), j=lambda z, e: (1 + z[0] ** 2) * np.array([-e[1], e[0]])
    )
    for model in (joined, whole):
        ebm.solve(model, TIMES, degree=6)
    assert [*first.z2, *second.z2] == pytest.approx(whole.z2, abs=1e-11)
    assert_jacobian_matches_differences(joined)


def rod(left, right):
    """A wave on part of [0, 1], fixed at 0, with a force port where it meets x = 0.5."""
    line = mesh.create_interval(WORLD, round(16 * (right - left)), [left, right])
    u, p = function(line, values=lambda x: 0.3 * x[0] ** 2), function(line, name="p")
    cut = mesh.meshtags(line, 0, boundary(line, lambda x: np.isclose(x[0], 0.5)), 1)
    wall = ebm.Dirichlet(0.0, boundary(line, lambda x: np.isclose(x[0], 0)))
    model = ebm.Model(
        z2=[u, p],
        energy=(p**2 / 2 + u.dx(0) ** 2 / 2 + u.dx(0) ** 4) * dx,
        j=lambda e, phi: (e[p] * phi[u] - e[u] * phi[p]) * dx,
        ports={"cut": ebm.Port(lambda f, phi: f * phi[p] * ds(1, subdomain_data=cut))},
        bcs={u: wall, p: wall} if left == 0 else None,
    )
    return model, u


def test_two_halves_of_a_rod_follow_the_whole():
    (left, u_left), (right, u_right), (whole, u) = rod(0, 0.5), rod(0.5, 1), rod(0, 1)
    joined = ebm.interconnect(left, right, ("cut", "cut"), constraint=[[1, -1]])
    solutions = [ebm.solve(model, TIMES / 2) for model in (joined, whole)]
    x = np.linspace(0, 0.5, 9)
    assert ebm.probe(u_left, x)() == pytest.approx(ebm.probe(u, x)(), abs=1e-11)
    assert ebm.probe(u_right, x + 0.5)() == pytest.approx(ebm.probe(u, x + 0.5)(), abs=1e-11)
    assert abs(ebm.probe(u, 1.0)() - 0.3) > 0.05
    assert np.ptp(solutions[0].energy) < 1e-13


def test_circuit_on_a_point_mesh_joins_a_field():
    u, q = function(square(), values=lambda x: 0 * x[0]), ebm.lumped(ebm.point_mesh(), name="q")
    q.x.array[:] = 1
    parts = [
        ebm.Model(
            z2=f, energy=f**2 / 2 * dx, ports={"p": ebm.Port(lambda a, phi, f=f: a * phi[f] * dx)}
        )
        for f in (u, q)
    ]
    ebm.solve(ebm.interconnect(*parts, ("p", "p")), TIMES, degree=5)
    assert max(distance(u, -np.sin(1)), distance(q, np.cos(1))) < 1e-12


def test_distributed_ports_join_point_by_point():
    domain = square(4)
    a, b, c, d = (function(domain, values=values) for values in (bump, None) * 2)
    nothing = fem.Function(a.function_space)

    def diffusion(e, phi, f):
        return inner(grad(e[f]), grad(phi[f])) * dx

    def part(f):
        port = ebm.Port(lambda u, phi: u * phi[f] * dx, nothing)
        return ebm.Model(
            z2=f, energy=f**2 / 2 * dx, r=lambda e, phi: diffusion(e, phi, f), ports={"p": port}
        )

    joined = ebm.interconnect(part(a), part(b), ("p", "p"), j=[[0, -3], [3, 0]], r=[[1, 0], [0, 0]])
    whole = ebm.Model(
        z2=[c, d],
        energy=(c**2 + d**2) / 2 * dx,
        j=lambda e, phi: 3 * (e[c] * phi[d] - e[d] * phi[c]) * dx,
        r=lambda e, phi: diffusion(e, phi, c) + diffusion(e, phi, d) + e[c] * phi[c] * dx,
    )
    solutions = [ebm.solve(model, TIMES / 5) for model in (joined, whole)]
    assert max(distance(a, c), distance(b, d)) < 1e-12
    assert solutions[0].dissipated == pytest.approx(solutions[1].dissipated)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ports": ("p", "q")}, "second model has no port 'q'"),
        ({"j": [[0, 1], [1, 0]]}, "j is not skew"),
        ({"r": [[1, 2], [2, 1]]}, "r can be negative"),
        ({"j": np.zeros((3, 3))}, "j has shape"),
    ],
)
def test_bad_joint(arguments, message):
    with pytest.raises(ebm.EBMError, match=message):
        ebm.interconnect(store(0.0), store(1.0), **{"ports": ("p", "p")} | arguments)


def test_z2_model_rewritten_without_z2():
    domain = square(4)
    z, same = function(domain, values=bump), function(domain, values=bump)
    effort = function(domain, name="effort")

    def flux(e, phi):
        return (1 + inner(grad(e), grad(e))) * inner(grad(e), grad(phi)) * dx

    original = ebm.Model(z2=z, energy=z**4 / 4 * dx, r=lambda e, phi: flux(e[z], phi[z]))
    rewritten = ebm.Model(
        z1=same,
        z3=effort,
        energy=same**4 / 4 * dx,
        j=lambda e, phi: (e[effort] * phi[same] - e[same] * phi[effort]) * dx,
        r=lambda e, phi: flux(e[effort], phi[effort]),
    )
    solutions = [ebm.solve(model, TIMES / 100) for model in (original, rewritten)]
    assert distance(z, same) < 1e-12
    assert solutions[0].energy == pytest.approx(solutions[1].energy, abs=1e-14)
    assert relative_defect(solutions[1]) < 1e-11
