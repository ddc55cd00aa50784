"""Bases, against a dense SVD and against data whose singular values are known."""

import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import distance, function, integral, norm, square
from hypothesis import given
from hypothesis import strategies as st
from ufl import dx, grad, inner

import ebm_dolfinx as ebm


def bumps(domain, count=12):
    V = fem.functionspace(domain, ("Lagrange", 1))
    snapshots = [fem.Function(V) for _ in range(count)]
    for snapshot, centre in zip(snapshots, np.linspace(0, 1, count)):
        snapshot.interpolate(lambda x, c=centre: np.exp(-8 * (x[0] - c) ** 2 - x[1] * c))
    return snapshots


PRODUCTS = {
    "L2": lambda u, v: u * v * dx,
    "H1": lambda u, v: (u * v + inner(grad(u), grad(v))) * dx,
    "form": lambda u, v: 3 * u * v * dx + u * v * ufl.ds,
}


def bilinear(name, V):
    return PRODUCTS[name](ufl.TrialFunction(V), ufl.TestFunction(V))


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", [*PRODUCTS, "euclidean"])
def test_singular_values_are_those_of_a_dense_svd_on_one_rank(name):
    whole = bumps(square(12, MPI.COMM_SELF))
    data = np.array([snapshot.x.array for snapshot in whole])
    if name != "euclidean":
        matrix = fem.assemble_matrix(fem.form(bilinear(name, whole[0].function_space))).to_dense()
        data = data @ np.linalg.cholesky(matrix)
    expected = np.linalg.svd(data, compute_uv=False)

    snapshots = bumps(square(12))
    product = bilinear(name, snapshots[0].function_space) if name == "form" else name
    basis = ebm.pod(snapshots, modes=4, product=product)
    assert basis.singular_values == pytest.approx(expected, abs=1e-14 * expected[0], rel=1e-11)
    assert len(basis) == 4
    if name != "euclidean":
        first, *_, last = basis.modes
        assert integral(PRODUCTS[name](last, last)) == pytest.approx(1, abs=1e-12)
        assert integral(PRODUCTS[name](first, last)) == pytest.approx(0, abs=1e-12)


@pytest.mark.three_ranks
def test_singular_values_down_to_1e_12_and_no_spurious_modes():
    field, values = function(square(16)), np.logspace(0, -12, 7)
    x = field.function_space.tabulate_dof_coordinates().T
    # These are orthogonal on the grid, with squared norm 17^2 / 2.
    waves = np.cos(np.pi * np.arange(1, 8)[:, None] * (16 * x[0] + 0.5) / 17) * np.sqrt(2) / 17
    mixtures = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 7)))[0]
    snapshots = [field.copy() for _ in mixtures]
    for snapshot, mixture in zip(snapshots, mixtures):
        snapshot.x.array[:] = mixture * values @ waves
    basis = ebm.pod(snapshots, product="euclidean")
    assert len(basis) == 7
    assert basis.singular_values == pytest.approx(values, rel=1e-3, abs=0)
    assert len(ebm.pod(snapshots, rtol=1e-5, product="euclidean")) == 3
    with pytest.warns(ebm.EBMWarning, match="9 modes were asked for.*rank 7"):
        assert len(ebm.pod(snapshots, modes=9, product="euclidean")) == 7


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(-100, 100))
def test_projection_error_is_the_sum_of_the_dropped_singular_values(seed, modes, exponent):
    data = np.random.default_rng(seed).normal(size=(8, 20))
    basis = ebm.pod(data * 10.0**exponent, modes=modes)
    missed = [row - basis.reconstruct(basis.project(row)) for row in data]
    dropped = np.linalg.svd(data, compute_uv=False)[modes:]
    assert np.sum(np.square(missed)) == pytest.approx(np.sum(dropped**2))


@pytest.mark.parallel
def test_runs_combine_and_functions_are_reconstructed():
    snapshots = bumps(square(12))
    basis = ebm.pod([snapshots[:5], snapshots[5:]])
    assert basis.singular_values == pytest.approx(ebm.pod(snapshots).singular_values)
    assert distance(basis.reconstruct(basis.project(snapshots[7])), snapshots[7]) < 1e-12
    assert np.linalg.norm(basis.project(snapshots[7])) == pytest.approx(norm(snapshots[7]))


@pytest.mark.parallel
def test_streaming_agrees_and_holds_few_vectors():
    field = function(square(60))
    x = field.function_space.tabulate_dof_coordinates().T
    stream, snapshots = ebm.StreamingPOD(modes=4), [field.copy() for _ in range(400)]
    for snapshot, centre in zip(snapshots, np.linspace(0, 1, 400)):
        snapshot.x.array[:] = np.exp(-60 * (x[0] - centre) ** 2)
    stream.add(snapshots[0])
    tracemalloc.start()
    for snapshot in snapshots[1:]:
        stream.add(snapshot)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 80 * field.x.array.nbytes
    assert stream.basis().singular_values[:4] == pytest.approx(
        ebm.pod(snapshots).singular_values[:4], rel=1e-6
    )


@pytest.mark.parallel
def test_bad_snapshots():
    first, other = bumps(square(4), 2), bumps(square(5), 2)
    broken = first[0].copy()
    broken.x.array[: 1 if MPI.COMM_WORLD.rank == 0 else 0] = np.nan
    cases = [
        ([], {}, "no snapshot"),
        ([function(square(4))], {}, "no snapshot that is not zero"),
        (first[0], {}, "sequence of Functions"),
        (first + other, {}, "not in the same space"),
        ([first[0], broken], {}, "NaN"),
        (first, {"modes": 0}, "`modes`"),
        (first, {"product": "L3"}, "bilinear form or one of"),
        (first, {"product": -bilinear("L2", first[0].function_space)}, "not positive"),
    ]
    for snapshots, options, message in cases:
        with pytest.raises(ebm.EBMError, match=message):
            ebm.pod(snapshots, **options)
