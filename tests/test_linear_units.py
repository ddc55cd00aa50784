"""Solves do not depend on units: those of fields, of time and of H, or those of single entries."""

from contextlib import closing

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import WORLD, square
from test_iterative import elastic, flow, heat_and_reservoir, maxwell

import ebm_dolfinx as ebm
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx.linear import options
from ebm_dolfinx.linear.factorization import Factorization, direct_methods
from ebm_dolfinx.linear.preconditioner import Preconditioner
from ebm_dolfinx.model.base import system_of
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.jacobian import Jacobian, Part, Piece
from ebm_dolfinx.slab.scheme import galerkin
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.system.layout import Block, Layout

NONE, FIRST = np.zeros(0, dtype=np.intp), np.zeros(1, dtype=np.intp)
MUMPS = {"pc_factor_mat_solver_type": "mumps"}


@pytest.mark.parallel
@pytest.mark.parametrize("family", [elastic, flow, maxwell, heat_and_reservoir])
@pytest.mark.parametrize(
    ("cells", "iterative", "given"),
    [(2, False, {}), (20, False, {}), (20, False, MUMPS), (20, True, {})],
)
@single_threaded
def test_powers_of_two_rescale_a_solve_to_the_last_bit(family, cells, iterative, given):
    if WORLD.size > 1 and (given or cells == 2):
        pytest.skip("on several ranks MUMPS sums in the order in which messages arrive")
    system = system_of(family(square(cells))[0])
    layout, rng = system.layout, np.random.default_rng(1)
    slab = Slab(system, galerkin(3, 6, 3, 0.0), Statistics())
    slab.begin(0.0, 0.1, layout.with_ghosts(system.read()))
    rhs = np.random.default_rng(WORLD.rank).normal(size=(3, layout.size))
    if slab.constraints is not None:
        rhs[:, slab.constraints.dropped] = 0.0
    plain, solutions = slab.jacobian(0 * rhs, frozen=True), []
    for reach in 0, 1, 40:
        power, time, *units = 2.0 ** rng.integers(-reach, reach + 1, 2 + len(layout.group_names))
        unit, parts = layout.with_ghosts(np.array(units)[layout.group]), []
        for slope, rule in plain.parts:
            factor = power * unit[slope.rows] * unit[slope.columns] / time**slope.by_state
            parts.append(Part(slope._replace(values=slope.values * factor), rule))
        jacobian = Jacobian(layout, plain.constraints, plain.matrix, plain.tau * time, parts)
        with options.defaults("units_", given):
            solver = Preconditioner(slab, "units_", whole=False, iterative=iterative)
            with closing(solver):
                solver.set_up(jacobian)
                unit = unit[: layout.size]
                solutions.append(unit * solver.apply(power * unit * rhs))
    assert layout.peaks(solutions[0]).max() > 0
    assert np.array_equal(solutions[0], solutions[1])
    assert np.array_equal(solutions[0], solutions[2])


def solved(matrix, units, rhs):
    """By a solver that sees one field whose entries have these units."""
    layout = Layout(MPI.COMM_SELF, [Block("z1", "z1", len(units), separate=True)])
    entries, methods = sp.coo_array(matrix), direct_methods(layout, 1, "units_", True)
    values = entries.data * units[entries.row] * units[entries.col]
    with closing(Factorization(layout, 1, (NONE, NONE), methods, "units_")) as factors:
        factors.factor([Piece(entries.row, entries.col, (FIRST, FIRST), values[None])], 1.0)
        return units * factors.solve((units * rhs)[None])[0]


def network(size, rng, losses):
    """A chain with random further links. Only some entries have a loss, and so a diagonal."""
    links = sp.random_array((size, size), density=1 / size, rng=rng) + sp.eye_array(size, k=1)
    pairs = sp.diags_array(np.arange(size - 1) % 2 == 0, offsets=1, dtype=float)
    skew = 0.2 * links + 2 * pairs
    return skew - skew.T + sp.diags_array(1.0 * (rng.random(size) < losses))


@pytest.mark.parametrize("size", [4, 40, 400])
@pytest.mark.parametrize("losses", [0.0, 0.3, 1.0])
def test_entries_of_one_field_may_lie_sixty_orders_apart(size, losses):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        matrix, x = network(size, rng, losses), rng.normal(size=size)
        units = 10 ** rng.uniform(-30, 30, size)
        assert solved(matrix, units, matrix @ x) == pytest.approx(x, abs=1e-10)


@pytest.mark.parametrize("size", [4, 40, 400])
@pytest.mark.parametrize("orders", [0, 30])
def test_singular_matrix_is_singular_in_any_units(size, orders):
    rng = np.random.default_rng(size)
    slopes = sp.diags_array(rng.uniform(1, 2, size - 1)) @ sp.csr_array(np.diff(np.eye(size)).T)
    with pytest.raises(SlabFailure, match="singular"):
        solved(slopes.T @ slopes, 10 ** rng.uniform(-orders, orders, size), np.ones(size))


def test_flow_along_a_chain_is_not_taken_for_units():
    size = 3000
    matrix = sp.diags_array([-1.0, 1.2, -0.01], offsets=[-1, 0, 1], shape=(size, size))
    x = np.cos(np.arange(size))
    assert solved(matrix, np.ones(size), matrix @ x) == pytest.approx(x, abs=1e-12)


def test_electron_in_si_units_as_a_matrix_model():
    mass, stiffness = 9.109e-31, 1e-12
    model = ebm.MatrixModel(
        z2=[1e-6, 0.0], energy=np.diag([stiffness, 1 / mass]), j=[[0, 1], [-1, 0]]
    )
    ebm.solve(model, np.linspace(0, np.pi * np.sqrt(mass / stiffness), 21))
    assert model.z2[0] == pytest.approx(-1e-6, rel=1e-9, abs=0)
