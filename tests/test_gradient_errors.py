"""What `gradient` refuses, on every rank and by name."""

import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, boundary, bump, distance, function, heat, peak, square
from ufl import dx

import ebm_dolfinx as ebm

pytestmark = pytest.mark.parallel

TIMES = np.linspace(0, 0.1, 4)


class Rod:
    def __init__(self):
        self.domain = square(3)
        self.u = u = function(self.domain)
        self.k, self.target = fem.Constant(self.domain, 0.3), fem.Constant(self.domain, 0.5)
        self.input = lambda t: 1.0
        port = ebm.Port(lambda f, phi: f * phi[u] * dx, lambda t: self.input(t))
        self.model = heat(u, "z2", self.k, ports={"heat": port})
        self.observe = {"misfit": (u - self.target) ** 2 * dx, "python": lambda: 1.0}

    def solve(self, times=TIMES, model=None, **options):
        self.u.interpolate(bump)
        self.k.value, self.target.value, self.input = 0.3, 0.5, lambda t: 1.0
        options = {"store": True, "observe": self.observe} | options
        return ebm.solve(model or self.model, times, **options)


@pytest.fixture(scope="module")
def rod():
    return Rod()


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({}, "nothing to differentiate"),
        ({"energy": [1, 2]}, r"shape \(4,\)"),
        ({"energy": np.nan}, "NaN"),
        ({"energy": 1j}, "real number"),
        ({"observed": 1.0}, "must map names"),
        ({"observed": {"mass": 1}}, "names 'mass'"),
        ({"observed": {"python": 1}}, "Python function"),
        ({"supplied_by": {"heat": np.ones(4)}}, r"shape \(3,\)"),
    ],
)
def test_bad_weights(rod, weights, message):
    with pytest.raises(ebm.EBMError, match=message):
        ebm.gradient(rod.solve(), [rod.k], **weights)


@pytest.mark.skipif(WORLD.size == 1, reason="needs two ranks")
def test_weights_that_differ_between_ranks(rod):
    with pytest.raises(ebm.EBMError, match="differ between the ranks"):
        ebm.gradient(rod.solve(), [rod.k], energy=WORLD.rank)


def test_bad_wrt(rod):
    solution = rod.solve()
    for wrt, message in [
        (rod.k, "must be a list"),
        ([0.3], "holds 0.3"),
        ([fem.Constant(rod.domain, 0.3)], "appears in no form"),
    ]:
        with pytest.raises(ebm.EBMError, match=message):
            ebm.gradient(solution, wrt, energy=1)
    with pytest.raises(ebm.EBMError, match="store=True"):
        ebm.gradient(rod.solve(store=False), [rod.k], energy=1)
    algebraic = ebm.MatrixModel(z2=[1.0], z3=[0.0], energy=np.eye(1), r=np.eye(2))
    with pytest.raises(ebm.EBMError, match="is in z3"):
        ebm.gradient(ebm.solve(algebraic, TIMES, store=True), ["z3"], energy=1)


@pytest.mark.parametrize("edited", ["u", "k", "target"])
def test_edits_by_a_callback(rod, edited):
    def edit(step):
        item = getattr(rod, edited)
        (item.x.array if edited == "u" else item.value)[...] *= 1.01

    with pytest.raises(ebm.EBMError, match="edited"):
        ebm.gradient(rod.solve(callback=edit), [rod.k], observed={"misfit": 1})


def test_later_runs_and_a_callback_that_only_looks_change_nothing(rod):
    expected = ebm.gradient(rod.solve(), [rod.u, rod.k], energy=1)
    solution = rod.solve(callback=lambda step: None)
    rod.k.value = 5.0
    ebm.solve(rod.model, TIMES)
    found = ebm.gradient(solution, [rod.u, rod.k], energy=1)
    assert distance(found[0], expected[0]) < 1e-12 * peak(expected[0].x.array)
    assert found[1] == pytest.approx(expected[1], rel=1e-12)


def test_python_inputs_that_have_changed_or_hide_a_parameter(rod):
    solution, kept = rod.solve(), rod.u.x.array.copy()
    rod.input = lambda t: float(rod.k.value) / 0.3
    with pytest.raises(ebm.EBMError, match="port 'heat' reads a parameter"):
        ebm.gradient(solution, [rod.k], energy=1)
    rod.input = lambda t: 2.0
    with pytest.raises(ebm.EBMError, match="not what it was"):
        ebm.gradient(solution, [rod.k], observed={"misfit": 1})
    assert np.array_equal(rod.u.x.array, kept) and rod.k.value == 0.3


def test_runs_in_pieces(rod, folder):
    first = rod.solve(checkpoint=folder / "run.ebm")
    resumed = rod.solve(np.linspace(0, 0.2, 7), checkpoint=folder / "run.ebm", resume=True)
    continued = ebm.solve(rod.model, [0.1, 0.2], store=True, after=first)
    first.save(folder / "saved.ebm")
    for solution, message in [
        (resumed, "resumed from a checkpoint"),
        (continued, "after="),
        (ebm.load_solution(folder / "saved.ebm", rod.model), "loaded from a file"),
    ]:
        with pytest.raises(ebm.EBMError, match=message):
            ebm.gradient(solution, [rod.k], energy=1)


def test_event(rod):
    solution = rod.solve(until={"warm": (0.25 - rod.u) * dx})
    with pytest.raises(ebm.EBMError, match="an event"):
        ebm.gradient(solution, [rod.k], energy=1)


def test_jump_of_dirichlet_data(rod):
    step = ebm.Dirichlet(lambda x, t: 1.0 * (t > 0.05), boundary(rod.domain), jumps=[0.05])
    model = heat(rod.u, "z2", rod.k, bcs={rod.u: step})
    with pytest.raises(ebm.EBMError, match="a jump of Dirichlet data"):
        ebm.gradient(rod.solve(model=model, project_start=True), [rod.k], energy=1)


def test_start_that_was_moved_with_a_warning():
    j = [[0, 0, 1], [0, 0, -1], [-1, 1, 0]]
    model = ebm.MatrixModel(z2=[1, 1.001], z3=[0], energy=np.eye(2), j=j, r=np.diag([1, 0, 0]))
    with pytest.warns(ebm.EBMWarning, match="has been projected"):
        solution = ebm.solve(model, [0, 0.1], store=True)
    with pytest.raises(ebm.EBMError, match="a projection of the initial condition"):
        ebm.gradient(solution, ["z2"], energy=1)


def test_manifold():
    model = ebm.MatrixModel(z1=[1.0, 1.0], energy=np.diag([1.0, 2.0]), r=np.eye(2))
    parabola = ebm.Manifold(
        lambda a: np.array([a[0], a[0] ** 2]), lambda a: np.array([[1], [2 * a[0]]]), [1.0]
    )
    with warnings.catch_warnings(action="ignore", category=ebm.EBMWarning):
        solution = ebm.solve(ebm.reduce(model, {"z1": parabola}), TIMES, store=True)
    with pytest.raises(ebm.EBMError, match="manifold"):
        ebm.gradient(solution, ["z1"], energy=1)


def test_invariants_move_and_kink():
    z = ebm.lumped(ebm.point_mesh(), 3)
    inertia = ufl.as_vector([z[0], z[1] / 2, z[2] / 3])
    options = {"z2": z, "j": lambda e, phi: ufl.dot(ufl.cross(z, e[z]), phi[z]) * dx}
    smooth, kinked = ufl.dot(z, inertia) ** 2 * dx, (ufl.dot(z, inertia) + abs(z[1])) * dx
    for cause, model in {
        "a projection onto an invariant": ebm.Model(
            energy=smooth + z[0] ** 4 * dx, invariants={"spin": ufl.dot(z, z) ** 2 * dx}, **options
        ),
        "a kink of H": ebm.Model(energy=kinked, **options),
    }.items():
        z.x.array[:] = 1.0, 0.05, -1.0
        with pytest.raises(ebm.EBMError, match=cause):
            ebm.gradient(ebm.solve(model, 3 * TIMES, degree=2, store=True), [z], energy=1)


def test_bounds_only_while_they_are_inactive():
    options = {"energy": np.eye(1), "r": np.eye(1)}
    free = ebm.solve(ebm.MatrixModel(z1=[1.0], **options), TIMES, store=True)

    def gradient(lower, upper):
        model = ebm.MatrixModel(z1=[1.0], bounds={"z1": (lower, upper)}, **options)
        return ebm.gradient(ebm.solve(model, TIMES, store=True), ["z1"], energy=1)[0]

    assert gradient(0.5, None) == pytest.approx(2 * free.energy.sum(), rel=1e-10)
    for bounds in (0.95, None), (None, 1.0):
        with pytest.raises(ebm.EBMError, match="an active bound"):
            gradient(*bounds)
