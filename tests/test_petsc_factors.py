"""PETSc's route gets the same reduced matrices as our own factors, and the same policy."""

import numpy as np
import pytest
from helpers import WORLD, allen_cahn, bump, distance, function, heat, run_python, square
from test_frontal import Grid, indefinite, quasi_definite, saddle, unsymmetric, wave

import ebm_dolfinx as ebm
from ebm_dolfinx.linear import options
from ebm_dolfinx.linear.frontal import factors as frontal
from ebm_dolfinx.slab.failure import SlabFailure

MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
FORCED = {f"spatial_{name}": value for name, value in MUMPS.items()}


@pytest.fixture
def mumps():
    with options.defaults("frontal_", MUMPS):
        yield


@pytest.mark.three_ranks
@pytest.mark.usefixtures("mumps")
@pytest.mark.parametrize("turn", [1.0, 0.3 + 0.8j])
@pytest.mark.parametrize("kind", [quasi_definite, unsymmetric, saddle, indefinite])
def test_solves_agree_with_scipy_with_pins_and_idle_ranks(kind, turn):
    grid = Grid(2, 24, idle=True)
    fixed = np.arange(0, grid.count, 23)
    pins = fixed + grid.count, fixed
    with grid.factorization(pins, is_complex=turn != 1) as factors:
        for blocks in unsymmetric(grid), quasi_definite(grid):
            assert grid.error(factors, blocks | {(0, 0): turn * blocks[0, 0]}, pins) < 1e-9
    with grid.factorization(is_complex=turn != 1) as factors:
        assert grid.error(factors, kind(grid) | {(0, 0): turn * kind(grid)[0, 0]}) < 1e-9
        assert factors.work.entries > 0
        assert not factors.is_frontal


@pytest.mark.three_ranks
@pytest.mark.usefixtures("mumps")
@pytest.mark.parametrize("step", [0.3, 0.2 + 0.1j])
def test_symmetry_and_elimination_cut_the_work(step):
    grid, products = Grid(2), []
    tie = {(0, 1): grid.definite()}
    for blocks in quasi_definite(grid, step) | tie, quasi_definite(grid, step):
        with grid.factorization(is_complex=step != 0.3) as factors:
            assert grid.error(factors, blocks) < 1e-11
            products.append(factors.work.products)
    with grid.factorization(is_complex=step != 0.3) as factors:
        assert grid.error(factors, wave(grid, step, grid.definite())) < 1e-11
        assert 6 * factors.work.products < products[1] < 0.6 * products[0]


@pytest.mark.three_ranks
def test_petsc_takes_over_where_our_factors_decline(monkeypatch):
    monkeypatch.setattr(frontal, "_INTERFACE_PRODUCTS", -1.0)
    grid = Grid(2)
    with grid.factorization(exact=False) as factors:
        assert grid.error(factors, wave(grid, 0.3, grid.definite())) < 1e-12
        assert factors._direct.removed
        assert not factors.is_frontal
        with pytest.raises(SlabFailure, match=r"singular: they do not determine b$"):
            grid.error(factors, {(0, 0): grid.definite(), (1, 1): grid.laplacian()})


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("build", "steps"),
    [
        (allen_cahn, {"times": [0, 2], "rtol": 1e-4}),
        (lambda u: heat(u, "z2"), {"times": np.linspace(0, 0.1, 6)}),
    ],
)
def test_forcing_mumps_costs_no_iterations(build, steps):
    own, forced = (function(square(48), values=bump) for _ in range(2))
    expected = ebm.solve(build(own), **steps).stats
    found = ebm.solve(build(forced), **steps, petsc_options=FORCED).stats
    assert found["iterations"] <= expected["iterations"]
    assert found["factorizations"] <= expected["factorizations"]
    assert distance(own, forced) < 1e-6


SHORT_OF_MEMORY = """
from mpi4py import MPI
import resource
from pathlib import Path
import pytest
from dolfinx import mesh
from helpers import bump, function, heat
import ebm_dolfinx as ebm

def cube(n):
    return heat(function(mesh.create_unit_cube(MPI.COMM_SELF, n, n, n), values=bump))

options = {"degree": 2, "iterative": False, "progress": False, "check_start": False}
for forced in {}, {"spatial_pc_factor_mat_solver_type": "mumps"}:
    ebm.solve(cube(12), [0, 1e-4], **options, petsc_options=forced)
model = cube(36)
used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 300 * 10**6, resource.RLIM_INFINITY))
with pytest.raises(ebm.EBMError, match="not enough memory.*iterative=True"):
    ebm.solve(model, [0, 1e-4], **options)
assert ebm.solve(model, [0, 1e-4], **options | {"iterative": None}).stats["krylov_iterations"]
"""


@pytest.mark.skipif(WORLD.size > 1, reason="starts a process")
def test_lack_of_memory_is_reported_as_that_and_by_default_avoided():
    run_python("-c", SHORT_OF_MEMORY)
