"""Steady states against closed forms."""

import numpy as np
import pendulum
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, allen_cahn, boundary, function, heat, integral, norm, peak, square
from test_linearization import SKEW, rod
from ufl import div, dot, dx, grad, inner

import ebm_dolfinx as ebm


def line(n=64):
    return mesh.create_unit_interval(WORLD, n)


def swing(angle, torque=0.0):
    return ebm.MatrixModel(
        z2=[angle, 0.0],
        energy=lambda z: z[1] ** 2 / 2 - np.cos(z[0]),
        gradient=lambda z: np.array([np.sin(z[0]), z[1]]),
        j=SKEW,
        ports={"torque": ebm.Port([0, 1], torque)},
    )


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("units", [(1.0, 1.0, 1.0), (1e-6, 2330.0, 1.7e11), (1e4, 1e-9, 1e-12)])
def test_loaded_rod_without_losses_joined_to_a_spring(units):
    length, _, stiffness = units
    model, u, v = rod(30, *units)
    k = stiffness / length
    spring = ebm.MatrixModel(z2=[length], energy=[[3 * k]], ports={"end": ebm.Port(g=[1])})
    joined = ebm.interconnect(model, spring, ("pull", "end"))
    for _ in range(2):
        ebm.equilibrium(joined)
        assert peak(u.x.array) == pytest.approx(0.75 * length, rel=1e-10)
        assert spring.z2[0] == pytest.approx(0.25 * length, rel=1e-10)
        assert peak(v.x.array) < 1e-12 * np.sqrt(stiffness / units[1])


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["z1", "z2"])
def test_inputs_and_data_are_those_of_the_present_time(kind):
    domain = line()
    u, t = function(domain, ("Lagrange", 2)), fem.Constant(domain, 2.0)
    source = ebm.Port(lambda f, phi: f * phi[u] * dx, lambda time: time**2)
    wall = ebm.Dirichlet(3 * t, boundary(domain))
    ebm.equilibrium(heat(u, kind, ports={"source": source}, bcs={u: wall}, t=t))
    x = ufl.SpatialCoordinate(domain)[0]
    assert norm(u - 6 - 2 * x * (1 - x)) < 1e-10 and t.value == 2


@pytest.mark.parallel
@pytest.mark.parametrize(("kind", "conductivity"), [("z1", 1e-15), ("z2", 1e12)])
def test_mass_is_kept_and_a_net_source_has_no_equilibrium(kind, conductivity):
    domain = square(10)
    u, power = function(domain, values=lambda x: 300 + x[0] ** 2), np.array(0.0)
    ports = {"source": ebm.Port(lambda f, phi: f * phi[u] * dx, power)}
    model, mass = heat(u, kind, fem.Constant(domain, conductivity), ports=ports), integral(u * dx)
    ebm.equilibrium(model)
    assert peak(u.x.array - mass) < 1e-12 * mass
    power[...], before = 1e-3 * conductivity, u.x.array.copy()
    with pytest.raises(ebm.ConvergenceError, match="No equilibrium"):
        ebm.equilibrium(model)
    assert np.array_equal(u.x.array, before)


@pytest.mark.parallel
def test_interface_from_a_poor_guess():
    domain = line(200)
    u = function(domain, ("Lagrange", 2), values=lambda x: 30 * np.cos(3 * x[0]) ** 2 + 0.1)
    left = boundary(domain, lambda x: x[0] < 0.5)
    ebm.equilibrium(allen_cahn(u, 0.001, bcs={u: ebm.Dirichlet(0.0, left)}))
    assert norm(u - ufl.tanh(ufl.SpatialCoordinate(domain)[0] / np.sqrt(0.002))) < 1e-5


@pytest.mark.parallel
def test_cahn_hilliard_keeps_its_mass_under_a_mobility_that_varies():
    domain = line(100)
    c = function(domain, ("Lagrange", 2), values=lambda x: np.clip(4 * (x[0] - 0.4), -0.9, 0.9))
    model = ebm.Model(
        z2=c,
        energy=(0.001 * inner(grad(c), grad(c)) / 2 + (c**2 - 1) ** 2 / 4) * dx,
        r=lambda e, phi: (1 + c**2) * inner(grad(e[c]), grad(phi[c])) * dx,
    )
    mass = integral(c * dx)
    ebm.equilibrium(model)
    assert integral(c * dx) == pytest.approx(mass, abs=1e-11)
    x = ufl.SpatialCoordinate(domain)[0]
    assert norm(c - ufl.tanh((x - (1 - mass) / 2) / np.sqrt(0.002))) < 1e-4


@pytest.mark.parallel
def test_kovasznay_flow():
    domain, reynolds = square(10), 40.0
    u, p = function(domain, ("Lagrange", 2, (2,))), function(domain, name="p")
    x, y = ufl.SpatialCoordinate(domain)
    k = reynolds / 2 - np.sqrt(reynolds**2 / 4 + 4 * np.pi**2)
    wave = ufl.exp(k * x) * ufl.as_vector([ufl.cos(2 * np.pi * y), ufl.sin(2 * np.pi * y)])
    exact = ufl.as_vector([1 - wave[0], k / (2 * np.pi) * wave[1]])

    def half(a, b):
        return a[p] * div(b[u]) - dot(grad(a[u]) * u, b[u]) / 2

    model = ebm.Model(
        z2=u,
        z3=p,
        energy=inner(u, u) / 2 * dx,
        j=lambda e, phi: (half(e, phi) - half(phi, e)) * dx,
        r=lambda e, phi: inner(grad(e[u]), grad(phi[u])) / reynolds * dx,
        bcs={u: ebm.Dirichlet(exact, boundary(domain))},
        nullspace={p: 1.0},
    )
    ebm.equilibrium(model)
    assert norm(u - exact) < 2e-3
    assert norm(p + ufl.exp(2 * k * x) / 2 - np.expm1(2 * k) / (4 * k)) < 2e-3
    assert (ebm.linearize(model).eigenpairs(3)[0].real < 0).all()


@pytest.mark.parametrize(
    ("angle", "expected"), [(0.3, 0), (1.2, 0), (1.5, 0), (3.0, np.pi), (7.0, 2 * np.pi)]
)
def test_the_state_nearby_is_found_even_if_unstable(angle, expected):
    model = swing(angle)
    ebm.equilibrium(model)
    assert model.z2 == pytest.approx([expected, 0], abs=1e-12)


def test_torque_that_gravity_can_and_cannot_hold():
    ebm.equilibrium(model := swing(0.0, 0.99))
    assert model.z2 == pytest.approx([np.arcsin(0.99), 0], abs=1e-12)
    with pytest.raises(ebm.ConvergenceError, match="as they were"):
        ebm.equilibrium(model := swing(0.1, 1.01))
    assert model.z2.tolist() == [0.1, 0.0]


@pytest.mark.parametrize("angle", [0.4, 1.4])
def test_cartesian_pendulum_keeps_its_length(angle):
    model, q, tension = pendulum.build()
    q.x.array[:] = np.sin(angle), -np.cos(angle)
    ebm.equilibrium(model)
    assert q.x.array == pytest.approx([0, -1], abs=1e-11)
    assert tension.x.array == pytest.approx(pendulum.GRAVITY)


def test_named_invariant_of_a_rigid_body():
    spin = ebm.lumped(ebm.point_mesh(), 3, "spin")
    model = ebm.Model(
        z2=spin,
        energy=(spin[0] ** 2 + spin[1] ** 2 / 2 + spin[2] ** 2 / 3) / 2 * dx,
        j=lambda e, phi: dot(ufl.cross(spin, e[spin]), phi[spin]) * dx,
        invariants={"size": dot(spin, spin) * dx},
    )
    spin.x.array[:] = 2, 3, 6
    ebm.equilibrium(model)
    assert spin.x.array == pytest.approx([0, 0, 7], abs=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_random_linear_invariants_in_random_units(seed):
    """No sum of equations shows them, so they are kept without being known."""
    rng = np.random.default_rng(seed)
    span, j, root, z = (rng.standard_normal(shape) for shape in ((6, 4), (4, 4), (6, 6), 6))
    q, units = root @ root.T + np.eye(6), 10.0 ** rng.uniform(-5, 5, 6)
    rows, time = span * units[:, None], 10.0 ** rng.uniform(-9, 9)
    model = ebm.MatrixModel(
        z2=z * units,
        energy=q / np.outer(units, units),
        j=(half := rows @ j @ rows.T / time) - half.T,
        r=rows @ rows.T / time,
    )
    ebm.equilibrium(model)
    least = z - span @ np.linalg.solve(span.T @ q @ span, span.T @ q @ z)
    assert model.z2 / units == pytest.approx(least, abs=1e-10)


def test_slow_leak_is_not_taken_for_rest():
    r = np.array([[1.0, -1.0], [-1.0, 1.0 + 1e-9]])
    model = ebm.MatrixModel(z2=[1.0, 1.0], energy=np.eye(2), r=r)
    ebm.equilibrium(model)
    assert abs(model.z2).max() < 1e-13


@pytest.mark.parallel
def test_reduced_model():
    domain = line()
    u = function(domain, ("Lagrange", 2))
    source = ebm.Port(lambda f, phi: f * phi[u] * dx, 2.0)
    model = heat(u, ports={"source": source}, bcs={u: ebm.Dirichlet(0.0, boundary(domain))})
    run = ebm.solve(model, np.linspace(0, 1, 21), damping=1, store=True)
    u.x.array[:] = 0.0
    ebm.equilibrium(ebm.reduce(model, {u: ebm.pod(run.snapshots(u), modes=3)}))
    x = ufl.SpatialCoordinate(domain)[0]
    assert norm(u - x * (1 - x)) < 1e-5


def test_robertson_ends_with_its_product_alone():
    def losses(z, e):
        first, second = 0.04 * e[0] - 1e4 * e[1] * e[2], 3e7 * e[1] ** 2
        return np.array([first, second - first, -second])

    model = ebm.MatrixModel(z2=[1.0, 0, 0], energy=np.eye(3), r=losses, check_structure=False)
    ebm.equilibrium(model)
    assert model.z2 == pytest.approx([0, 0, 1], abs=1e-11)


def test_weak_supply_is_not_taken_for_rest():
    model = ebm.MatrixModel(z2=[1.0], energy=[[1.0]], ports={"in": ebm.Port([1], 1e-30)})
    with pytest.raises(ebm.ConvergenceError, match="'z2' keeps changing"):
        ebm.equilibrium(model)


@pytest.mark.parallel
def test_boundary_may_move_by_many_cells():
    """Moving the end alone would turn its cell inside out."""
    u = function(domain := line())
    stretch, x = 1 + u.dx(0), ufl.SpatialCoordinate(domain)[0]
    model = ebm.Model(
        z1=u,
        energy=(1 + x) * (stretch - ufl.ln(stretch)) * dx,
        r=lambda e, phi: e[u] * phi[u] * dx,
        bcs={u: ebm.Dirichlet(x * (3 * np.log(4 / 5)), boundary(domain))},
    )
    ebm.equilibrium(model)
    assert norm(u - 3 * ufl.ln(4 / (4 + x))) < 1e-4


@pytest.mark.parallel
def test_string_on_an_obstacle():
    u = function(domain := line(40), values=lambda x: -x[0] * (1 - x[0]))
    floor = fem.Constant(domain, -1 / 16)
    ports = {"weight": ebm.Port(lambda f, phi: f * phi[u] * dx, -2.0)}
    ends = {u: ebm.Dirichlet(0.0, boundary(domain))}
    model = heat(u, ports=ports, bcs=ends, bounds={u: (floor, None)})
    ebm.equilibrium(model)
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    assert peak(u.x.array + 1 / 16 - np.maximum(abs(x - 0.5) - 0.25, 0) ** 2) < 1e-12
    with pytest.raises(ebm.EBMError, match="does not support active bounds"):
        ebm.linearize(model)
    floor.value = -1.0
    ebm.equilibrium(model)
    assert peak(u.x.array + x * (1 - x)) < 1e-12
    assert ebm.linearize(model).eigenpairs(1)[0] == pytest.approx(-(np.pi**2), rel=1e-3)


def test_double_obstacle_interface_keeps_its_mass():
    c = function(line(100), values=lambda x: np.clip(5 * (x[0] - 0.4), -1, 1))
    model = ebm.Model(
        z2=c,
        energy=(0.01 * inner(grad(c), grad(c)) + 1 - c**2) / 2 * dx,
        r=lambda e, phi: inner(grad(e[c]), grad(phi[c])) * dx,
        bounds={c: (-1.0, 1.0)},
    )
    ebm.equilibrium(model)
    phase = (c.function_space.tabulate_dof_coordinates()[:, 0] - 0.4) / 0.1
    assert peak(c.x.array - np.sin(np.clip(phase, -np.pi / 2, np.pi / 2))) < 2e-3
    assert integral(c * dx) == pytest.approx(0.2, abs=1e-12) and peak(c.x.array) == 1


def test_irreversible_field_only_rises():
    ports = {"load": ebm.Port(np.eye(2), np.array([2.0, -2.0]))}
    model = ebm.MatrixModel(
        z1=[1.0, 1.0], energy=np.eye(2), r=np.eye(2), ports=ports, rate_bounds={"z1": (0, None)}
    )
    ebm.equilibrium(model)
    assert model.z1 == pytest.approx([2, 1], abs=1e-13)
