"""An input that jumps within a constraint takes the state with it."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import WORLD, boundary, function, peak, relative_defect

import ebm_dolfinx as ebm
from ebm_dolfinx.stepping import start

STEPS = {"adaptive": {"times": [0, 2], "rtol": 1e-6}, "fixed": {"times": np.linspace(0, 2, 21)}}


def step(column, height=1.0):
    return ebm.Port(column, lambda t: height * (t > 1), jumps=[1.0])


def solid(**ports):
    """A spring of 1 beside one of 2 with a dashpot. z1 is the strain, and that of the dashpot."""
    energy = np.array([[3.0, -2.0], [-2.0, 2.0]])
    return ebm.MatrixModel(energy=energy, z1=[0.0, 0.0], r=np.diag([0.0, 1.0]), ports=ports)


@pytest.mark.parametrize("options", STEPS.values(), ids=STEPS)
def test_a_solid_yields_at_once_to_a_load_and_then_creeps(options):
    model = solid(load=step(np.array([1.0, 0.0])))
    solution = ebm.solve(model, **options)
    strain = 1 - 2 / 3 * np.exp(-2 / 3)
    assert model.z1 == pytest.approx([strain, 1 - np.exp(-2 / 3)], rel=1e-6)
    # On a steep ramp, the load does half its work over the instant strain of 1/3.
    assert solution.supplied.sum() == pytest.approx(strain - 1 / 6, rel=1e-6)
    assert relative_defect(solution) < 1e-13


@pytest.mark.parametrize("options", STEPS.values(), ids=STEPS)
def test_an_event_is_found_in_the_slab_that_follows_the_jump(options):
    model = solid(load=step(np.array([1.0, 0.0])))
    solution = ebm.solve(model, until={"crept": lambda: 0.01 - model.z1[1]}, **options)
    assert solution.t[-1] == pytest.approx(1 - 1.5 * np.log(0.99), rel=1e-6)
    assert model.z1[0] == pytest.approx(1 - 2 / 3 * 0.99, rel=1e-6)


def test_a_steady_load_does_its_own_work_during_the_jump_of_another():
    pull = np.array([1.0, 0.0])
    model = solid(weight=ebm.Port(pull, 2.0), load=step(pull))
    model.z1[:] = 2.0
    supplied = ebm.solve(model, **STEPS["fixed"]).supplied_by
    assert supplied["weight"].sum() == pytest.approx(2 * (model.z1[0] - 2), rel=1e-6)
    assert supplied["load"].sum() == pytest.approx(model.z1[0] - 2 - 1 / 6, rel=1e-6)


@pytest.mark.parametrize("options", STEPS.values(), ids=STEPS)
def test_a_source_charges_capacitors_in_series_at_once(options):
    model = ebm.MatrixModel(
        energy=np.diag([1e6, 5e5]),
        z2=[0.0, 0.0],
        z3=[0.0],
        j=np.array([[0.0, 0.0, 1.0], [0.0, 0.0, 1.0], [-1.0, -1.0, 0.0]]),
        r=np.diag([0.0, 3e-6, 0.0]),
        ports={"source": step(np.array([0.0, 0.0, 1.0]), 6.0)},
    )
    solution = ebm.solve(model, **options)
    assert model.z2 * [1e6, 5e5] == pytest.approx([6 - 2 / np.e, 2 / np.e], rel=1e-6)
    assert relative_defect(solution) < 1e-13


@pytest.mark.parallel
def test_a_soil_that_is_loaded_late_settles_as_terzaghi_found():
    column = mesh.create_unit_interval(WORLD, 60)
    u, p = function(column, ("Lagrange", 2)), function(column, name="p")
    height = ufl.SpatialCoordinate(column)[0]
    model = ebm.Model(
        z1=u,
        z2=p,
        energy=(u.dx(0) ** 2 + p**2) / 2 * ufl.dx,
        j=lambda e, phi: (e[p] * phi[u].dx(0) - phi[p] * e[u].dx(0)) * ufl.dx,
        r=lambda e, phi: e[p].dx(0) * phi[p].dx(0) * ufl.dx,
        ports={"load": step(lambda s, phi: -s * height * phi[u] * ufl.ds)},
        bcs={
            u: ebm.Dirichlet(0.0, boundary(column, lambda x: x[0] < 0.5)),
            p: ebm.Dirichlet(0.0, boundary(column, lambda x: x[0] > 0.5)),
        },
    )
    solution = ebm.solve(model, [0, 2], rtol=1e-5)
    # Half of the load falls on the fluid, whose pressure has the diffusivity 1/2.
    waves = np.pi * (np.arange(5) + 0.5)
    left = np.sum(np.exp(-(waves**2) / 2) / waves**2)
    assert peak(u.x.array) == pytest.approx(1 - left, rel=1e-4)
    assert relative_defect(solution) < 1e-12


def test_a_force_on_a_mass_is_examined_once_and_can_be_differentiated(monkeypatch):
    examine, times = start.examine, []
    monkeypatch.setattr(start, "examine", lambda *a: times.append(a[2]) or examine(*a))
    force = ebm.Port(np.array([1.0, 0.0]), lambda t: t // 1 % 2, jumps=[1.0, 2.0, 3.0])
    turn = np.array([[0.0, -1.0], [1.0, 0.0]])
    model = ebm.MatrixModel(energy=np.eye(2), z1=[0.0, 0.0], j=turn, ports={"force": force})
    solution = ebm.solve(model, np.linspace(0, 4, 21), store=True)
    assert times == pytest.approx([0, 1])
    assert np.any(ebm.gradient(solution, ["z1"], energy=1.0)[0])


def test_a_gradient_needs_damping_to_pass_a_jump_of_the_state():
    def run(**options):
        model = solid(load=step(np.array([1.0, 0.0])))
        return ebm.solve(model, store=True, **STEPS["fixed"], **options)

    with pytest.raises(ebm.EBMError, match=r"a jump of an input.*damping=1"):
        ebm.gradient(run(), ["z1"], energy=1.0)
    assert np.any(ebm.gradient(run(damping=1), ["z1"], energy=1.0)[0])
