"""Galerkin models, manifolds and the error bound."""

import numpy as np
import pytest
import reproduce_paper as paper_models
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from helpers import (
    WORLD,
    allen_cahn,
    boundary,
    bump,
    distance,
    function,
    heat,
    norm,
    relative_defect,
    rerun,
    square,
)
from hypothesis import given
from hypothesis import strategies as st
from ufl import dx

import ebm_dolfinx as ebm

TIMES = np.linspace(0, 0.2, 21)
#: For tests that take too few modes on purpose.
FEW_MODES = pytest.mark.filterwarnings("ignore:The reduced model has left")


def whole_basis(field):
    """Random mixtures of all the space's functions."""
    index_map, rng = field.function_space.dofmap.index_map, np.random.default_rng(WORLD.rank)
    snapshots = [field.copy() for _ in range(index_map.size_global)]
    for snapshot in snapshots:
        snapshot.x.array[:] = rng.normal(size=len(field.x.array))
    return ebm.pod(snapshots)


@pytest.mark.parallel
@FEW_MODES
def test_cahn_hilliard_with_few_modes_balances_and_converges():
    model, v, w = paper_models.cahn_hilliard()
    full, errors = ebm.solve(model, TIMES, store=True), []
    for modes in (5, 8, 12, 20):
        bases = {f: ebm.pod(full.snapshots(f, per_step=4), modes=modes) for f in (v, w)}
        solution = rerun(ebm.reduce(model, bases), full, [v], store=True)
        assert relative_defect(solution) < 1e-10
        assert (np.diff(solution.energy) < 0).all()
        errors.append(max(norm(solution(v, t) - full(v, t)) for t in TIMES[::4]) / norm(v))
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-3 < errors[0]


@pytest.mark.three_ranks
@pytest.mark.parametrize("which", [slice(2), slice(1), slice(1, 2)])
def test_whole_basis_gives_the_full_model_and_other_fields_stay_unreduced(which):
    model, v, w = paper_models.cahn_hilliard(4)
    full = ebm.solve(model, TIMES[:6], store=True)
    solution = rerun(ebm.reduce(model, {f: whole_basis(f) for f in (v, w)[which]}), full, [v])
    assert solution.energy == pytest.approx(full.energy, abs=1e-9)
    assert max(distance(f, full(f, TIMES[5])) for f in (v, w)) < 1e-9
    assert distance(v, full(v, 0)) > 0.05


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["z1", "z2"])
def test_dirichlet_data_is_lifted(kind):
    domain = square(8)
    u, t = function(domain, values=lambda x: x[1]), fem.Constant(domain, 0.0)
    data = ufl.SpatialCoordinate(domain)[1] + ufl.sin(9 * t)
    left = ebm.Dirichlet(data, boundary(domain, lambda x: x[0] < 1e-9))
    model = heat(u, kind, bcs={u: left}, t=t)
    full = ebm.solve(model, TIMES, store=True)
    solution = rerun(ebm.reduce(model, {u: ebm.pod(full.snapshots(u), modes=10)}), full, [u])
    assert relative_defect(solution) < 1e-10
    assert distance(u, full(u, 0.2)) < 1e-4
    assert solution.supplied.sum() == pytest.approx(full.supplied.sum(), rel=1e-3)
    on_left = u.function_space.tabulate_dof_coordinates()[:, 0] < 1e-9
    assert distance(u.x.array[on_left], full(u, 0.2).x.array[on_left]) < 1e-14


@pytest.mark.parallel
def test_changed_input_and_constant_need_no_new_model():
    domain, amplitude = square(4), [1.0]
    u, width = function(domain, values=bump), fem.Constant(domain, 0.1)
    port = ebm.Port(lambda a, phi: a * (1 + u**2) * phi[u] * ufl.ds, lambda t: amplitude[0] * t)
    model = allen_cahn(u, width, ports={"wall": port})
    reduced, first = ebm.reduce(model, {u: whole_basis(u)}), ebm.solve(model, TIMES, store=True)
    rerun(reduced, first, [u])
    width.value, amplitude[0] = 0.3, -2.0
    solution, full = rerun(reduced, first, [u]), rerun(model, first, [u])
    assert solution.energy == pytest.approx(full.energy, abs=1e-9)
    assert solution.outputs["wall"] == pytest.approx(full.outputs["wall"], abs=1e-9)
    assert abs(full.energy[-1] - first.energy[-1]) > 0.01


@pytest.mark.parallel
def test_petrov_galerkin_follows_the_effort():
    model, z = paper_models.doubly_nonlinear(3, 2, 50)
    full = ebm.solve(model, TIMES / 50, store=True)
    basis, test = (ebm.pod(full.snapshots(z, effort=e), modes=4) for e in (False, True))
    solution = rerun(ebm.reduce(model, {z: basis}, test_bases={z: test}), full, [z], store=True)
    assert relative_defect(solution) < 1e-10
    assert norm(z - full(z, full.t[-1])) < 0.05 * norm(z)
    effort = solution(z, 0.002, effort=True)
    # The constant is added, since it keeps the mass.
    span = ebm.pod([*test.modes, function(z.function_space.mesh, values=lambda x: 1 + 0 * x[0])])
    assert distance(effort, span.reconstruct(span.project(effort))) < 1e-12
    with pytest.raises(ebm.EBMError, match="4 modes and its test basis 2"):
        ebm.reduce(model, {z: basis}, test_bases={z: ebm.pod(full.snapshots(z), modes=2)})


def test_matrix_model_with_all_kinds_of_field():
    J, R, B = paper_models.circuit_matrices()
    sizes = {"z1": np.zeros(2), "z2": np.zeros(2), "z3": np.zeros(6)}
    model = ebm.MatrixModel(energy=np.eye(4), j=J, r=R, ports={"u": ebm.Port(B, np.sin)}, **sizes)
    rng = np.random.default_rng(0)
    reduced = ebm.reduce(
        model, {n: ebm.pod(rng.normal(size=(9, len(z)))) for n, z in sizes.items()}
    )
    solution = ebm.solve(reduced, 10 * TIMES)
    model.z1[:] = model.z2[:] = 0.0
    assert solution.energy == pytest.approx(ebm.solve(model, 10 * TIMES).energy, abs=1e-9)
    assert relative_defect(solution) < 1e-10


def test_bases_that_do_not_fit():
    # The multiplier holds the second unknown, which the basis lacks.
    j = [[0, 0, 0], [0, 0, 1], [0, -1, 0]]
    model = ebm.MatrixModel(z2=[1, 0], z3=[0], energy=np.eye(2), j=j, r=np.diag([1, 1, 0]))
    reduced = ebm.reduce(model, {"z2": ebm.pod([np.array([1.0, 0.0])])})
    ebm.solve(reduced, [0, 1], degree=6)
    assert model.z2 == pytest.approx([np.exp(-1), 0])
    for target, bases, message in [
        (model, {"z2": ebm.pod([np.ones(3)])}, "from another space"),
        (model, {"z2": np.eye(2)}, "needs a Basis"),
        (model, {}, "must map fields"),
        (reduced, {"z2": ebm.pod([np.ones(2)])}, "reduced already"),
    ]:
        with pytest.raises(ebm.EBMError, match=message):
            ebm.reduce(target, bases)


def front(width=0.03, push=0.3):
    """Allen-Cahn with a bias. Its front moves at about 3 push width / sqrt(2)."""
    line = mesh.create_unit_interval(WORLD, 200)
    u = function(line, values=lambda x: np.tanh((0.3 - x[0]) / (np.sqrt(2) * width)))
    port = ebm.Port(lambda a, phi: a * (1 - u**2) * phi[u] * dx, push)
    return allen_cahn(u, width**2, ports={"bias": port}), u


@pytest.mark.parallel
@FEW_MODES
def test_quadratic_manifold_beats_the_linear_basis_on_a_front():
    model, u = front()
    full, errors = ebm.solve(model, np.linspace(0, 15, 31), store=True), []
    for fit in (ebm.pod, ebm.quadratic_manifold):
        reduced = ebm.reduce(model, {u: fit(full.snapshots(u), modes=3)})
        solution = rerun(reduced, full, [u])
        assert relative_defect(solution) < 1e-10
        errors.append(norm(u - full(u, 15)))
        assert 0.3 < solution.error_indicator / (errors[-1] / norm(u)) < 5
    assert errors[1] < errors[0] / 3


@pytest.mark.parallel
def test_own_decoder_moves_the_front_at_its_exact_speed():
    model, u = front()
    x, scale = u.function_space.tabulate_dof_coordinates()[:, :1], np.sqrt(2) * 0.03
    manifold = ebm.Manifold(
        lambda c: np.tanh((c - x) / scale)[:, 0],
        lambda c: 1 / np.cosh((c - x) / scale) ** 2 / scale,
        [0.32],
    )
    solution = ebm.solve(ebm.reduce(model, {u: manifold}), np.linspace(0, 15, 16))
    assert np.abs(solution.defect).max() < 1e-10 * solution.dissipated.max()
    assert distance(u, manifold.decode(0.3 + 15 * 0.3 * scale)) < 0.01
    with pytest.raises(ebm.EBMError, match="`jacobian` of the manifold"):
        ebm.reduce(model, {u: ebm.Manifold(manifold.decode, manifold.decode, [0.3])})


@FEW_MODES
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_error_bound_holds_on_random_systems(seed, modes):
    rng, n1, n = np.random.default_rng(seed), 4, 8
    skew, root = rng.normal(size=(2, 6, 6)) / 3
    matrix = scipy.linalg.block_diag(-np.eye(n1), skew - skew.T - root @ root.T - 0.3 * np.eye(6))
    matrix[:n1, n1:] = rng.normal(size=(n1, 6)) / 10
    j, r = (matrix - matrix.T) / 2, -(matrix + matrix.T) / 2
    vectors = np.linalg.qr(rng.normal(size=(n, n)))[0]
    model = ebm.MatrixModel(
        z1=np.zeros(4),
        z2=np.zeros(4),
        z3=np.zeros(2),
        energy=vectors * rng.uniform(0.3, 1, n) @ vectors.T,
        j=j,
        r=r,
        ports={"u": ebm.Port(rng.normal(size=10), lambda t: np.sin(3 * t))},
    )
    times = np.linspace(0, 1, 11)
    full = ebm.solve(model, times, store=True)
    reduced = ebm.reduce(model, {f: ebm.pod(full.snapshots(f), modes=modes) for f in ("z1", "z2")})
    model.z1[:] = model.z2[:] = 0.0
    solution, bound = ebm.solve(reduced, times, store=True), ebm.error_bound(reduced, full)

    def error(*fields):
        samples = np.arange(0.005, 1, 0.01)
        return np.linalg.norm([[*(solution(f, t) - full(f, t))] for t in samples for f in fields])

    assert 1e-3 * bound.state < error("z1", "z2") / 10 <= bound.state
    assert 0 < error("z3") / 10 <= bound.z3


def test_error_bound_refuses_other_models():
    model = ebm.MatrixModel(z1=[1, 2], energy=np.eye(2), r=np.diag([1, 3]))
    full = ebm.solve(model, TIMES, store=True)
    with pytest.raises(ebm.EBMError, match="semi-explicit"):
        ebm.error_bound(ebm.reduce(model, {"z1": ebm.pod(full.snapshots("z1"), modes=1)}), full)
