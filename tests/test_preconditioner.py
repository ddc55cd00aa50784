"""The stages of a slab, solved with factors of spatial size."""

from contextlib import closing

from mpi4py import MPI

import numpy as np
import pytest
from helpers import WORLD, allen_cahn, bump, function, heat, square

from ebm_dolfinx.linear.preconditioner import Preconditioner
from ebm_dolfinx.model.base import system_of
from ebm_dolfinx.nonlinear.solver import Attempt, SlabSolver
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.scheme import galerkin
from ebm_dolfinx.slab.statistics import Statistics

pytestmark = pytest.mark.three_ranks


def set_up(model, k, damping=0.0, **options):
    system = system_of(model)
    slab = Slab(system, galerkin(k, 2 * k, k, damping), Statistics())
    slab.begin(0.0, 0.01, system.layout.with_ghosts(system.read()))
    preconditioner = Preconditioner(slab, "stages_", whole=False, **options)
    x = np.random.default_rng(WORLD.rank).normal(size=(k, system.layout.size))
    preconditioner.set_up(slab.jacobian(0 * x, frozen=True))
    return preconditioner, x


@pytest.mark.parametrize("damping", [0.0, 1.0])
@pytest.mark.parametrize("k", [2, 3, 6])
def test_linear_model_is_solved_exactly_even_if_single_precision_is_allowed(k, damping):
    preconditioner, x = set_up(heat(function(square(40)), "z2"), k, damping, single=True)
    with closing(preconditioner):
        solved = preconditioner.apply(preconditioner.jacobian.apply(x))
        assert solved == pytest.approx(x, abs=1e-10)
        assert (preconditioner.shift is None) == (k % 2 == 0)


@pytest.mark.parametrize(("single", "least", "most"), [(False, 0, 1e-12), (True, 1e-9, 1e-4)])
def test_one_stage_solves_with_the_shifted_matrix(single, least, most):
    preconditioner, x = set_up(allen_cahn(function(square(40), values=bump)), 3, single=single)
    with closing(preconditioner):
        jacobian = preconditioner.jacobian
        matrix = jacobian.by_effort + preconditioner.shift * jacobian.tau * jacobian.by_state
        error = preconditioner.solve_stage(jacobian.spatial_product(matrix, x[:1])[0]) - x[0]
        assert least <= jacobian.layout.peaks(error).max() < most


def test_price_hardly_depends_on_the_ranks_and_falls_with_the_stages():
    prices = []
    for comm, k in (WORLD, 2), (MPI.COMM_SELF, 2), (MPI.COMM_SELF, 5):
        preconditioner, _ = set_up(allen_cahn(function(square(64, comm), values=bump)), k)
        with closing(preconditioner):
            prices.append(preconditioner.price)
    assert abs(prices[0] - prices[1]) <= 1
    assert prices[2] < prices[1]


def test_one_factorisation_serves_another_step_and_another_damping():
    def last_of(slabs):
        system = system_of(allen_cahn(function(square(40), values=bump), 1.0))
        layout, slab = system.layout, Slab(system, galerkin(3, 6, 3, slabs[0][1]), Statistics())
        with closing(SlabSolver(slab, {}, ("reuse_", "reuse_spatial_"), False)) as solver:
            for tau, damping in slabs:
                slab.use(galerkin(3, 6, 3, damping))
                slab.begin(0.0, tau, layout.with_ghosts(system.read()))
                solver.note_start(layout.peaks(slab.start)[0])
                x = solver.solve(Attempt([np.zeros((3, layout.size))]))
        return x, slab.statistics.counts["factorizations"], layout

    (x, count, layout), (expected, *_) = last_of([(0.1, 0), (0.055, 1)]), last_of([(0.055, 1)])
    assert count == 1
    error, size = layout.peaks(x - expected, expected).ravel()
    assert error < 1e-11 * size
