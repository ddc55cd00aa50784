"""Linear invariants of very stiff models, and named ones that end or come to an equilibrium."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, bump, distance, function, heat, integral, square
from ufl import dot, dx, grad, inner

import ebm_dolfinx as ebm

LONG = [0, 1, 1e3, 1e6, 1e10]


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", ["z1", "z2"])
@pytest.mark.parametrize(
    ("times", "options"),
    [(LONG, {"rtol": 1e-8}), (LONG, {"damping": 1}), (LONG[:4], {"damping": 1, "iterative": True})],
)
def test_sealed_box_keeps_its_mass_and_its_energy_at_rest(kind, times, options):
    u = function(square(12), values=lambda x: 1 + bump(x))
    solution = ebm.solve(heat(u, kind), times, observe={"mass": u * dx}, **options)
    mass = solution.observed["mass"]
    assert np.ptp(mass) < 2e-14 and distance(u, mass[0]) < 1e-8
    assert min(solution.dissipated.min(), -abs(solution.defect).max()) > -1e-13
    assert len(solution.t) < 200


@pytest.mark.parallel
def test_each_component_in_a_mixed_space_is_kept_and_a_weak_leak_is_not():
    domain = square(6)
    parts = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in [(2,), ()]]
    u = function(domain, basix.ufl.mixed_element(parts))
    u.sub(0).interpolate(lambda x: np.array([1 + bump(x), 2 - x[0]]))
    u.sub(1).interpolate(bump)
    losses = {
        "diffusion": lambda e, phi: inner(grad(e[u]), grad(phi[u])) * dx,
        "leak": lambda e, phi: 1e-9 * e[u][2] * phi[u][2] * dx,
    }
    model, before = ebm.Model(z2=u, energy=dot(u, u) / 2 * dx, r=losses), [*u]
    before = [integral(part * dx) for part in before]
    ebm.solve(model, [0, 1e8], rtol=1e-4)
    after = [integral(part * dx) for part in u]
    assert after[:2] == pytest.approx(before[:2], abs=1e-14)
    assert after[2] == pytest.approx(before[2] * np.exp(-0.1), rel=1e-4)


def test_charge_of_a_network_whose_conductances_are_far_apart():
    edges = np.eye(4)[:-1] - np.eye(4)[1:]
    capacities = np.array([1e-12, 3e-9, 7e-6, 1e-3])
    r = edges.T @ np.diag([0.3, 1e3 / 7, 1e-2]) @ edges
    model = ebm.MatrixModel(z2=capacities * [1, 2, 3, 4], energy=np.diag(1 / capacities), r=r)
    charge = model.z2.sum()
    ebm.solve(model, [0, 1e7], rtol=1e-6)
    assert model.z2.sum() == pytest.approx(charge, rel=1e-14, abs=0)
    assert model.z2 / capacities == pytest.approx(charge / capacities.sum(), rel=1e-6)


def rotor(r, start):
    line = mesh.create_unit_interval(WORLD, 3)
    q, p, t = ebm.lumped(line, 2, "q"), ebm.lumped(line, 2, "p"), fem.Constant(line, 0.0)
    q.x.array[:], p.x.array[:] = start
    spin = (q[0] * p[1] - q[1] * p[0]) * dx
    model = ebm.Model(
        z2=[q, p],
        energy=(dot(p, p) / 2 + dot(q, q) ** 2 / 4) * dx,
        j=lambda e, phi: (dot(e[p], phi[q]) - dot(e[q], phi[p])) * dx,
        r=lambda e, phi: r(e[p], phi[p], q, t) * dx,
        t=t,
        invariants={"spin": spin},
    )
    return model, q, {"spin": spin}


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{"degree": 1}, {"degree": 3}, {"rtol": 1e-3}])
def test_spin_is_held_into_a_steady_rotation(options):
    model, q, spin = rotor(lambda v, w, q, t: 3 * dot(v, q) * dot(w, q), ([1.3, 0], [0, 1 / 1.3]))
    times = [0, 30] if "rtol" in options else np.linspace(0, 30, 101)
    solution = ebm.solve(model, times, observe=spin, **options)
    assert solution.observed["spin"] == pytest.approx(1, abs=1e-14)
    assert solution.energy[-1] - 0.75 < 1e-5 and (np.hypot(*q.x.array) - 1) ** 2 < 1e-5
    assert np.diff(solution.energy).max() < 1e-13 and solution.dissipated.min() >= 0
    assert abs(solution.defect).max() < 1e-13 and solution.stats["rejected_steps"] < 10


@pytest.mark.parametrize("drag", [1e-3, 1e-7])
def test_spin_is_released_while_a_weak_drag_acts_and_held_again_afterwards(drag):
    def r(v, w, q, t):
        return (
            fem.Constant(q.function_space.mesh, drag)
            * ufl.conditional(abs(t - 4) < 2, 1, 0)
            * dot(v, w)
        )

    model, _, spin = rotor(r, ([1, 0], [0.3, 0.5]))
    with pytest.warns(ebm.EBMWarning, match="held only while"):
        solution = ebm.solve(model, np.linspace(0, 8, 81), degree=4, observe=spin)
    values = solution.observed["spin"]
    assert np.ptp(values[:20]) < 1e-14 and np.ptp(values[62:]) < 1e-14
    assert np.log(values[-1] / 0.5) == pytest.approx(-4 * drag, rel=1e-3)
