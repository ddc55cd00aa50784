"""A ripple of a mesh's fastest waves does not hold the steps down, and a large one is followed."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import WORLD, function, peak
from scipy.special import ellipj, ellipk
from ufl import dx

import ebm_dolfinx as ebm
from ebm_dolfinx.stepping.pace import Crawl

pytestmark = pytest.mark.parallel
FAST, TIMES = 1e7, np.linspace(0, 2, 41)


def oscillators(ripple, drag=0.0, well=lambda u: u**2 / 2):
    """One in each cell. Those on the right are fast, and their speed swings by `ripple`."""
    line = mesh.create_unit_interval(WORLD, 8)
    u = function(line, ("DG", 0), "u", lambda x: np.where(x[0] < 0.5, 1.0, ripple / FAST))
    v, is_slow = function(line, ("DG", 0), "v"), ufl.SpatialCoordinate(line)[0] < 0.5
    model = ebm.Model(
        z1=[u, v],
        energy=(ufl.conditional(is_slow, well(u), FAST**2 * u**2 / 2) + v**2 / 2) * dx,
        j=lambda e, phi: (e[u] * phi[v] - e[v] * phi[u]) * dx,
        r={"drag": lambda e, phi: 2 * drag * e[u] * phi[u] * dx} if drag else None,
    )
    return model, u, v


def miss(u, t, drag=0.0):
    turn = np.sqrt(1 - drag**2)
    exact = np.exp(-drag * t) * (np.cos(turn * t) + drag / turn * np.sin(turn * t))
    return peak((u.x.array - exact)[u.function_space.tabulate_dof_coordinates()[:, 0] < 0.5])


def solve(model, most=200, **options):
    """From a step that resolves the fast ones."""
    options["callback"] = lambda step: step.index >= most
    return ebm.solve(model, TIMES, first_step=1 / FAST, **options)


@pytest.mark.parametrize("drag", [0.0, 0.1])
def test_ripple_within_the_tolerance_is_left_out(drag):
    """At first it is far above the tolerance of the speed, which starts from zero."""
    model, u, _ = oscillators(1e-4, drag)
    solution = solve(model, rtol=1e-4)
    assert solution.t[-1] == 2 and solution.t[30] < 100 / FAST
    assert miss(u, 2, drag) < 1e-4 and abs(solution.defect).max() < 1e-15


@pytest.mark.filterwarnings("ignore:The tolerance is not met.*fastest waves")
@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_ripple_beside_a_nonlinear_motion_is_left_out(rtol):
    """The slow ones are pendulums."""
    model, u, _ = oscillators(1e-4, well=lambda u: 1 - ufl.cos(u))
    solution = solve(model, rtol=rtol)
    square = np.sin(0.5) ** 2
    exact = 2 * np.arcsin(np.sin(0.5) * ellipj(ellipk(square) - 2, square)[0])
    is_slow = u.function_space.tabulate_dof_coordinates()[:, 0] < 0.5
    assert solution.t[-1] == 2 and peak((u.x.array - exact)[is_slow]) < rtol
    assert abs(solution.defect).max() < 1e-14


def test_ripple_of_a_reduced_model_is_left_out():
    model, u, v = oscillators(1e-4)
    halves = [
        function(
            u.function_space.mesh, ("DG", 0), values=lambda x, sign=sign: sign * (x[0] - 0.5) > 0
        )
        for sign in (1, -1)
    ]
    halves[1].x.array[:] *= 2
    basis = ebm.pod(halves, modes=2)
    assert solve(ebm.reduce(model, {u: basis, v: basis}), rtol=1e-4).t[-1] == 2
    assert miss(u, 2) < 1e-4


def test_no_leap_passes_over_a_motion_that_grows():
    """Two of the slow ones begin on top of a double well, far below the others' tolerance."""
    rate, seed = FAST / 100, 1e-9

    def well(u):
        is_on_top = ufl.SpatialCoordinate(u.function_space.mesh)[0] < 0.25
        return ufl.conditional(is_on_top, rate**2 * (u**4 / 4 - u**2 / 2), u**2 / 2)

    model, u, _ = oscillators(1e-4, well=well)
    is_on_top = u.function_space.tabulate_dof_coordinates()[:, 0] < 0.25
    u.x.array[is_on_top] = seed
    t = solve(model, rtol=1e-3).t[-1]
    assert 0.1 < rate * t < 10
    assert peak(u.x.array[is_on_top]) == pytest.approx(seed * np.cosh(rate * t), rel=1e-3)


def test_ripple_beyond_the_tolerance_is_reported():
    model, u, _ = oscillators(1e-4)
    with pytest.warns(ebm.EBMWarning, match=r"up to [12]e-04 of 'v'.*fastest waves"):
        assert solve(model, rtol=1e-8).t[-1] == 2
    assert miss(u, 2) < 1e-8


@pytest.mark.parametrize(("ripple", "options"), [(0.1, {}), (1e-4, {"max_step": 50 / FAST})])
def test_large_wave_is_followed_and_so_is_any_on_request(ripple, options):
    model, _, v = oscillators(ripple)
    solution = solve(model, rtol=1e-5, **options)
    t, is_fast = solution.t[-1], v.function_space.tabulate_dof_coordinates()[:, 0] > 0.5
    assert 10 < FAST * t < 1e3
    assert peak((abs(v.x.array) - ripple * abs(np.sin(FAST * t)))[is_fast]) < 0.01 * ripple


@pytest.mark.parametrize(
    ("first", "growth", "tries"), [(1e-9, 1, [32, 64, 128]), (1e-9, 1.05, []), (1e-4, 1, [])]
)
def test_leaps_are_tried_ever_more_seldom_and_only_from_a_crawl(first, growth, tries):
    crawl, found = Crawl(), []
    for count in range(1, 200):
        crawl.note(first * growth**count, 1.0)
        found += [count] * crawl.is_due
    assert found == tries


def test_resumed_run_leaps_where_an_unbroken_one_does(tmp_path):
    path = WORLD.bcast(tmp_path) / "run.ebm"
    unbroken = solve(oscillators(1e-4)[0], rtol=1e-4)
    solve(oscillators(1e-4)[0], most=20, rtol=1e-4, checkpoint=path)
    resumed = solve(oscillators(1e-4)[0], rtol=1e-4, checkpoint=path, resume=True)
    assert resumed.t == pytest.approx(unbroken.t, rel=1e-12)
