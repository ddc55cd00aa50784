"""The stepper, its results, and changes between steps."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    WORLD,
    allen_cahn,
    bump,
    distance,
    function,
    heat,
    integral,
    relative_defect,
    square,
)
from ufl import dx

import ebm_dolfinx as ebm

pytestmark = pytest.mark.parallel


def relaxation(rate=1.0, level=0.0, **options):
    """du/dt = -rate (u - level), from u = 1."""
    domain = square(3)
    u = function(domain, values=lambda x: 1 + 0 * x[0])
    rate, level = fem.Constant(domain, rate), function(domain, values=lambda x: level + 0 * x[0])
    model = ebm.Model(
        z2=u,
        energy=(u - level) ** 2 / 2 * dx,
        r=lambda e, phi: rate * e[u] * phi[u] * dx,
        **options,
    )
    return model, u, rate, level


def test_ledger_and_dense_output_match_the_closed_form():
    model, u, _, _ = relaxation()
    solution = ebm.solve(model, [0, 0.1, 0.15, 0.3], degree=6, store=True)
    assert solution.energy == pytest.approx(np.exp(-2 * solution.t) / 2, abs=1e-14)
    assert solution.dissipated == pytest.approx(-np.diff(np.exp(-2 * solution.t)) / 2, abs=1e-14)
    assert distance(solution(u, 0.22), np.exp(-0.22)) < 1e-12
    assert distance(solution(u, 0.22, effort=True), np.exp(-0.22)) < 1e-10
    assert [distance(s, np.exp(-t)) for s, t in zip(solution.snapshots(u), solution.t)] == (
        pytest.approx([0] * 4, abs=1e-13)
    )
    assert all(other == solution.stats for other in WORLD.allgather(solution.stats))
    assert "3 steps from t = 0 to 0.3" in str(solution)
    with pytest.raises(ebm.EBMError, match="outside the stored solution"):
        solution(u, 0.4)
    with pytest.raises(ebm.EBMError, match="store=True"):
        ebm.solve(model, [0, 1])(u, 0.5)


def test_stepper_takes_the_same_steps_as_solve_and_updates_ghosts():
    domain = square()
    fields = [function(domain, values=bump) for _ in range(2)]
    solution = ebm.solve(allen_cahn(fields[0]), [0, 0.25, 0.5])
    with ebm.Stepper(allen_cahn(fields[1])) as stepper:
        steps = [stepper.step(0.25) for _ in range(2)]
    # MUMPS sums in the order in which messages arrive, so two runs may differ in the last digit.
    assert [step.energy for step in steps] == pytest.approx(solution.energy[1:], abs=1e-15)
    assert distance(*fields) < 1e-15
    scattered = fields[1].copy()
    scattered.x.scatter_forward()
    assert distance(scattered, fields[1]) == 0


def test_changed_constant_function_and_field_take_effect_and_are_booked():
    model, u, rate, level = relaxation()
    with ebm.Stepper(model, degree=6) as stepper:
        stepper.step(0.1)
        rate.value = 3.0
        stepper.step(0.1)
        assert distance(u, np.exp(-0.4)) < 1e-13
        level.x.array[:] = 2.0
        stepper.step(0.1)
        assert distance(u, 2 + (np.exp(-0.4) - 2) * np.exp(-0.3)) < 1e-13
        u.x.array[:] = 5.0
        stepper.step(0.1)
        assert distance(u, 2 + 3 * np.exp(-0.3)) < 1e-13
    assert relative_defect(stepper.solution) < 1e-13
    assert stepper.solution.supplied_by["changes"][:3] == pytest.approx(
        [0, 0, 2 - 2 * np.exp(-0.4)]
    )


def test_moved_mesh_takes_effect():
    u = function(square(8), ("Lagrange", 2), values=lambda x: np.cos(np.pi * x[0]))
    model, start = heat(u, "z2"), u.x.array.copy()
    u.function_space.mesh.geometry.x[:] *= 2
    ebm.solve(model, np.linspace(0, 0.2, 5))
    assert distance(u, np.exp(-0.05 * np.pi**2) * start) < 2e-3


def test_ports_report_their_supply_and_output():
    domain = square(3)
    u, t = function(domain, ("Lagrange", 1, (2,))), fem.Constant(domain, 0.0)
    x = ufl.SpatialCoordinate(domain)
    ports = {
        "vector": ebm.Port(lambda a, phi: ufl.dot(a, phi[u]) * dx, lambda t: [1, 0]),
        "distributed": ebm.Port(lambda a, phi: a * phi[u][1] * dx, 2 * t * x[0]),
    }
    model = ebm.Model(z2=u, energy=ufl.dot(u, u) / 2 * dx, ports=ports, t=t)
    solution = ebm.solve(model, [0, 1, 2])
    # u = (t, t^2 x)
    assert solution.supplied_by["vector"] == pytest.approx([1 / 2, 3 / 2])
    assert solution.supplied_by["distributed"] == pytest.approx([1 / 6, 15 / 6])
    assert solution.outputs["vector"] == pytest.approx(np.array([[1 / 2, 1 / 6], [3 / 2, 7 / 6]]))
    assert solution.outputs["distributed"] == pytest.approx([1 / 6, 7 / 6])
    assert t.value == 2


def test_feedback():
    u = function(square(3), values=lambda x: 1 + 0 * x[0])
    port = ebm.Port(lambda a, phi: a * phi[u] * dx, -(u**2))
    ebm.solve(ebm.Model(z2=u, energy=u**2 / 2 * dx, ports={"control": port}), [0, 1], rtol=1e-10)
    assert integral(u * dx) == pytest.approx(0.5, abs=1e-9)


@pytest.mark.parametrize("options", [{"degree": 5}, {"rtol": 1e-9}])
def test_input_with_a_jump(options):
    port = ebm.Port([1], lambda t: float(t >= 0.33), jumps=[0.33, 7])
    model = ebm.MatrixModel(z2=[0], energy=1, r=1, ports={"switch": port})
    solution = ebm.solve(model, [0, 0.5, 1], **options)
    assert 0.33 in solution.t
    assert model.z2 == pytest.approx(1 - np.exp(-0.67), abs=1e-9)


def test_callback_stops_the_run_from_one_rank():
    model, u, _, _ = relaxation()
    last = WORLD.rank == WORLD.size - 1
    solution = ebm.solve(model, np.arange(9) / 10, callback=lambda step: last and step.index == 3)
    assert solution.t[-1] == 0.3
    assert distance(u, np.exp(-0.3)) < 1e-9
