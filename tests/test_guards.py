"""No wrong answer in silence: the clock, wild iterates, missed inputs and runs that crawl."""

import math

import numpy as np
import pytest
import reproduce_paper as paper_models
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, distance, function, heat, square
from ufl import dx

import ebm_dolfinx as ebm
from ebm_dolfinx.nonlinear.predictor import Predictor
from ebm_dolfinx.nonlinear.solver import SlabSolver

CLEAN = np.arange(11) / 10


def decay():
    return ebm.MatrixModel(z2=[1.0], energy=1, r=1)


def warming():
    line = mesh.create_unit_interval(WORLD, 8)
    u, t = function(line), fem.Constant(line, 0.0)
    model = ebm.Model(
        z2=u,
        energy=u**2 / 2 * dx,
        r=lambda e, phi: (1 + u**2) * e[u].dx(0) * phi[u].dx(0) * dx,
        bcs={u: ebm.Dirichlet(ufl.sin(t), boundary(line, lambda x: x[0] < 0.1))},
        t=t,
    )
    return model


@pytest.mark.parallel
@pytest.mark.parametrize("gap", [1e-16, 1e-14, 1e-11])
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-7}])
@pytest.mark.parametrize("build", [warming, lambda: paper_models.circuit()[0]])
def test_times_that_nearly_coincide(build, gap, options):
    times = np.union1d(CLEAN, [0.3 + gap, 0.6 + gap, 0.6 + 2 * gap, 1 - gap])
    solution, clean = ebm.solve(build(), times, **options), ebm.solve(build(), CLEAN, **options)
    assert set(times) <= set(solution.t)
    # A slab of 1e-11 is a real one, and turns over the circuit's error in its constraint.
    rtol = 1e-6 if options or gap > 1e-12 else 1e-13
    assert solution.energy[-1] == pytest.approx(clean.energy[-1], rel=rtol)
    assert np.abs(solution.defect).max() < 1e-14


def test_predictor_does_not_reach_beyond_its_slab():
    layout = decay()._system.layout
    predictor, rest = Predictor(layout), np.zeros((3, 2))
    predictor.record(1e-16, np.ones((3, 2)))
    assert predictor.guess(1e-16, rest).any()
    assert predictor.guess(0.1, rest) is rest


@pytest.mark.parallel
@pytest.mark.parametrize("size", [1e8, 1e30])
def test_wild_guess_cannot_vouch_for_itself(monkeypatch, size):
    expected = ebm.solve(warming(), CLEAN[:4]).energy
    monkeypatch.setattr(Predictor, "guess", lambda self, tau, rest: rest + size)
    assert ebm.solve(warming(), CLEAN[:4]).energy == pytest.approx(expected, rel=1e-11)


@pytest.mark.parallel
@pytest.mark.parametrize("factor", [1.01, 1e20])
def test_last_check_stops_a_slab_that_the_solver_got_wrong(monkeypatch, factor):
    solve = SlabSolver.solve

    def faulty(self, *arguments, **options):
        return solve(self, *arguments, **options) * (factor if self.slab.t > 0.15 else 1)

    monkeypatch.setattr(SlabSolver, "solve", faulty)
    u = function(square(), values=lambda x: np.cos(np.pi * x[0]))
    with pytest.raises(ebm.ConvergenceError, match="does not solve it") as caught:
        ebm.solve(heat(u), CLEAN)
    assert caught.value.t == 0.2


@pytest.mark.parametrize("options", [{"rtol": 1e-10}, {"degree": 5}])
def test_start_in_unix_time(options):
    model = decay()
    solution = ebm.solve(model, 1.7e9 + CLEAN, **options)
    assert model.z2 == pytest.approx(np.exp(-1), abs=1e-10)
    assert solution.energy == pytest.approx(np.exp(-2 * (solution.t - 1.7e9)) / 2, abs=1e-10)
    with ebm.Stepper(decay(), t0=1.7e9, **options) as stepper:
        steps = [stepper.step(0.1) for _ in range(5)]
    assert steps[-1].energy == pytest.approx(np.exp(-2 * (stepper.t - 1.7e9)) / 2, abs=1e-10)


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.longdouble, np.uint8, np.array])
def test_times_and_steps_of_any_numpy_type(kind):
    model = decay()
    with ebm.Stepper(
        model, t0=kind(200), degree=np.int8(10), max_step=kind(1), rtol=np.float32(1e-9)
    ) as stepper:
        while stepper.t < 202:
            stepper.step(kind(1))
    assert type(stepper.t) is float
    assert model.z2 == pytest.approx(np.exp(200 - stepper.t), rel=1e-9)
    solution = ebm.solve(decay(), kind([0, 1, 2]), degree=10, store=True)
    assert solution("z2", kind([1, 2])).ravel() == pytest.approx(np.exp([-1, -2]), rel=1e-12)


def test_jump_that_is_early_in_a_long_run_or_a_rounding_from_a_time():
    for jump, times in (1.0, [0, 1e11]), (0.3, [0, 0.1 + 0.2, 1]):
        port = ebm.Port([1], lambda t, jump=jump: float(t < jump), jumps=[jump])
        model = ebm.MatrixModel(z2=[0], energy=1, ports={"on": port})
        assert len(ebm.solve(model, times, damping=1).t) == 3
        assert model.z2 == pytest.approx(jump, rel=1e-14)


@pytest.mark.parallel
def test_fields_at_several_times():
    u = function(square(2), values=lambda x: 1 + 0 * x[0])
    model = ebm.Model(z2=u, energy=u**2 / 2 * dx, r=lambda e, phi: e[u] * phi[u] * dx)
    solution = ebm.solve(model, CLEAN, degree=5, store=True)
    assert max(map(distance, solution(u, [0.25, 0.9]), np.exp([-0.25, -0.9]))) < 1e-10
    with pytest.raises(ebm.EBMError, match="t = 2 is outside"):
        solution(u, [0.5, 2])


@pytest.mark.parametrize("centre", [0.13, 0.507, 0.9])
@pytest.mark.parametrize("options", [{}, {"damping": 1}, {"degree": 6}])
def test_input_that_acts_for_a_hundredth_of_the_run_is_found(centre, options):
    port = ebm.Port([1], lambda t: float(abs(t - centre) < 0.005))
    model = ebm.MatrixModel(z2=[1], energy=1, ports={"kick": port})
    ebm.solve(model, [0, 1], rtol=1e-7, **options)
    assert model.z2 == pytest.approx(1.01, abs=2e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("where", ["coefficient", "boundary"])
def test_brief_coefficient_or_boundary_value_is_found(where):
    line = mesh.create_unit_interval(WORLD, 4)
    u, t = function(line, values=lambda x: 1 + 0 * x[0]), fem.Constant(line, 0.0)
    pulse = ufl.exp(-(((t - 0.71) / 0.004) ** 2))
    if where == "coefficient":
        model = ebm.Model(
            z2=u,
            energy=u**2 / 2 * dx,
            t=t,
            ports={"sink": ebm.Port(lambda a, f: a * f[u] * dx, -pulse * u)},
        )
    else:
        model = heat(u, "z2", t=t, bcs={u: ebm.Dirichlet(1 + pulse, boundary(line))})
    found = ebm.solve(model, [0, 1], rtol=1e-7).energy[-1] - 0.5
    u.x.array[:] = 1
    expected = ebm.solve(model, [0, 1], rtol=1e-7, max_step=0.004).energy[-1] - 0.5
    assert abs(expected) > 1e-3
    assert found == pytest.approx(expected, abs=1e-6)


def test_dry_friction_ends_the_run_soon():
    model, steps = ebm.MatrixModel(z2=[1], energy=1, r=lambda z, e: np.sign(e)), []
    with pytest.raises(ebm.ConvergenceError) as caught:
        ebm.solve(model, [0, 2], rtol=1e-4, callback=steps.append)
    assert caught.value.t == pytest.approx(1, abs=1e-3)
    assert len(steps) < 300


def test_balance_warning_names_the_worst_slab():
    model = ebm.MatrixModel(z2=[1e-3], energy=1, j=[[1]], check_structure=False)
    with pytest.warns(ebm.EBMWarning, match="from t = 0.9, the worst of 10: j is not") as caught:
        ebm.solve(model, CLEAN)
    assert len(caught) == 1
    with pytest.warns(ebm.EBMWarning) as caught, ebm.Stepper(model) as stepper:
        for _ in range(3):
            stepper.step(0.1)
    assert [str(each.message).split("t = ")[1][:3] for each in caught] == ["0: ", "0.2"]


def test_loss_that_turns_negative_with_the_state_is_reported():
    drive = ebm.Port([1], 2.0)
    model = ebm.MatrixModel(z2=[0], energy=1, r=lambda z, e: (1 - z) * e, ports={"in": drive})
    with pytest.warns(ebm.EBMWarning, match="loss 'r' is negative") as caught:
        ebm.solve(model, CLEAN)
    assert len(caught) == 1
    assert model.z2[0] > 1 and math.isfinite(model.z2[0])
