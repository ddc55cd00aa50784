"""Our own sparse factors, against SciPy's."""

from contextlib import closing

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import WORLD
from scipy.sparse.linalg import spsolve

from ebm_dolfinx.linear import methods
from ebm_dolfinx.linear.factorization import Factorization
from ebm_dolfinx.linear.splitting import second_pass, split
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.jacobian import Piece
from ebm_dolfinx.slab.sparse import Pattern, pasted, product, submatrix
from ebm_dolfinx.system.layout import Block, Layout, shared_block

pytestmark = pytest.mark.three_ranks
FIRST = np.zeros(1, dtype=np.intp)
NONE = np.zeros(0, dtype=np.intp)


class Grid:
    """Fields on the nodes of a grid of squares, and perhaps a lumped one. Ranks own strips."""

    def __init__(self, fields, n=46, lumped=False, idle=False, comm=WORLD):
        self.comm, self.count, self.size = comm, n * n, fields * n * n + lumped
        corners = (n * np.arange(n - 1)[:, None] + np.arange(n - 1)).ravel()
        self.cells = corners[:, None] + [0, 1, n, n + 1]
        owner = np.arange(n * n) // n * max(comm.size - idle, 1) // n
        self.is_mine = owner[corners] == comm.rank
        owned = np.flatnonzero(owner == comm.rank)
        ghosts = np.setdiff1d(self.cells[self.is_mine], owned)
        blocks = [Block("abcd"[i], "z1", len(owned), ghosts) for i in range(fields)]
        self.layout = Layout(comm, blocks + [shared_block(comm, "q", "z3", 1)] * lumped)
        numbers = np.zeros(self.layout.local_size, dtype=int)
        self.columns = [self.cells + i * n * n for i in range(fields)]
        for i in range(fields):
            numbers[self.layout.indices(i)] = i * n * n + np.append(owned, ghosts)
        if lumped:
            numbers[self.layout.indices(fields)] = self.size - 1
            self.columns.append(np.full((len(corners), 1), self.size - 1))
        self.owned, self.local = numbers[: self.layout.size], np.full(self.size, -1)
        self.local[numbers] = np.arange(len(numbers))
        self.rng = np.random.default_rng(7)

    def random(self, columns=4):
        return self.rng.normal(size=(len(self.cells), 4, columns))

    def definite(self):
        root = self.random()
        return root @ root.mT + np.eye(4)

    def laplacian(self):
        return self.rng.uniform(1, 2, (len(self.cells), 1, 1)) * (4 * np.eye(4) - 1)

    def assemble(self, blocks):
        """This rank's pieces and the whole matrix, from each block's matrices on the cells."""
        pieces, matrix = [], sp.csr_array((self.size, self.size))
        for (i, j), values in blocks.items():
            where = np.broadcast_arrays(self.columns[i][:, :, None], self.columns[j][:, None])
            matrix += sp.csr_array((values.ravel(), [a.ravel() for a in where]), matrix.shape)
            rows, columns = (self.local[a[self.is_mine]].ravel() for a in where)
            pieces.append(Piece(rows, columns, (FIRST, FIRST), values[self.is_mine].reshape(1, -1)))
        return pieces, matrix

    def factorization(self, pins=(NONE, NONE), exact=True, is_complex=False):
        mine = np.isin(pins[0], self.owned)
        pins = tuple(self.local[numbers[mine]] for numbers in pins)
        candidates = methods.direct_methods(self.layout, 1, "frontal_", exact)
        arguments = self.layout, 1 + is_complex, pins, candidates, "frontal_"
        return closing(Factorization(*arguments, is_complex=is_complex))

    def error(self, factors, blocks, pins=(NONE, NONE), tau=1.0):
        pieces, matrix = self.assemble(blocks)
        factors.factor(pieces, tau)
        rhs = matrix @ self.rng.normal(size=self.size)
        rhs[pins[0]] = 0.0
        rows, columns = (np.setdiff1d(np.arange(self.size), pinned) for pinned in pins)
        expected = np.zeros_like(rhs)
        expected[columns] = spsolve(matrix[rows][:, columns], rhs[rows])
        parts = (lambda z: np.array([z.real, z.imag])) if rhs.dtype == complex else np.atleast_2d
        error = factors.solve(parts(rhs[self.owned])) - parts(expected[self.owned])
        return self.layout.peaks(error).max() / abs(expected).max()


def quasi_definite(grid, step=1.0):
    tie = grid.definite()
    return {(0, 0): step * grid.definite(), (0, 1): -tie, (1, 0): tie, (1, 1): grid.definite()}


def unsymmetric(grid):
    return {(i, j): grid.random() for i in range(2) for j in range(2)}


def saddle(grid):
    tie = grid.definite() + 0.1 * grid.random()
    return {(0, 0): grid.definite(), (0, 1): -tie.mT, (1, 0): tie}


def indefinite(grid):
    """With zeros all along the diagonal, so that many pivots have to wait."""
    one, other = (grid.random() * (1 - np.eye(4)) for _ in range(2))
    return {(0, 0): one + one.mT, (1, 1): other + other.mT}


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("kind", [quasi_definite, saddle])
def test_several_vectors_are_solved_as_each_is_alone(kind, exact):
    grid = Grid(2, idle=exact)
    with grid.factorization(exact=exact) as factors:
        factors.factor(grid.assemble(kind(grid))[0], 1.0)
        vectors = grid.rng.normal(size=(7, grid.size))[:, grid.owned]
        alone = np.concatenate([factors.solve(vector[None]) for vector in vectors])
        for count in range(2, 8):
            error, size = grid.layout.peaks(factors.solve(vectors[:count]) - alone[:count], alone)
            assert error.max() < 1e-10 * size.max()


@pytest.mark.parametrize("idle", [False, True])
@pytest.mark.parametrize("kind", [quasi_definite, unsymmetric, saddle, indefinite])
def test_solves_agree_with_scipy_for_each_new_matrix(kind, idle):
    grid = Grid(2, idle=idle)
    with grid.factorization() as factors:
        for blocks in (kind(grid), kind(grid), quasi_definite(grid, 1e-14)):
            assert grid.error(factors, blocks) < 1e-9
            assert factors.is_frontal


@pytest.mark.parametrize("factor", [1.0, 1 + 2j])
@pytest.mark.parametrize("kind", [quasi_definite, unsymmetric])
def test_fronts_that_are_large_enough_for_blas(kind, factor):
    grid = Grid(2, n=110, comm=MPI.COMM_SELF)
    blocks = {place: values * factor for place, values in kind(grid).items()}
    with grid.factorization(is_complex=factor != 1) as factors:
        assert grid.error(factors, blocks) < 1e-8
        assert factors._direct._factors._frontal._tree.widest > 250


def test_symmetry_up_to_signs_and_units_halves_the_work():
    grid, work = Grid(2), []
    units = [1e-9, 1e5]
    for change in (0.0, 1e-9):
        blocks = {(i, j): units[i] * units[j] * v for (i, j), v in quasi_definite(grid).items()}
        blocks[0, 0][100, 0, 1] *= 1 + change
        with grid.factorization() as factors:
            factors.factor(grid.assemble(blocks)[0], 1.0)
            assert factors.accuracy < 1e-12
            work.append(factors.work.products)
    assert work[1] == 2 * work[0]


@pytest.mark.parametrize("kind", [quasi_definite, unsymmetric, indefinite])
@pytest.mark.parametrize("own", [True, False])
def test_complex_matrices(kind, own, monkeypatch):
    if not own:
        monkeypatch.setattr("ebm_dolfinx.linear.frontal.kernels.library", lambda *_: None)
    grid = Grid(2, 36)
    blocks = kind(grid)
    blocks[0, 0] = (0.3 + 0.8j) * blocks[0, 0]
    with grid.factorization(is_complex=True) as factors:
        assert grid.error(factors, blocks) < 1e-9
        assert factors.is_frontal == own


@pytest.mark.parametrize("shift", [0, 1])
def test_pinned_unknowns_may_replace_the_rows_of_others(shift):
    grid = Grid(2)
    fixed = np.arange(0, grid.count, 23)
    pins = fixed + shift * grid.count, fixed
    with grid.factorization(pins) as factors:
        assert grid.error(factors, quasi_definite(grid), pins) < 1e-10
        assert factors.is_frontal


def test_multiplier_of_a_null_space_adds_little_fill():
    grid, entries = Grid(1, lumped=True), []
    weights = abs(grid.random(1))
    for blocks in (
        {(0, 0): grid.laplacian(), (0, 1): weights, (1, 0): -weights.mT},
        {(0, 0): grid.definite(), (1, 1): weights[:, :1]},
    ):
        with grid.factorization() as factors:
            assert grid.error(factors, blocks) < 1e-10
            entries.append(factors.work.entries)
    assert entries[0] < 1.15 * entries[1]


def test_single_precision_gives_way_to_double_on_a_hard_matrix():
    grid = Grid(1)
    with grid.factorization(exact=False) as factors:
        assert 1e-9 < grid.error(factors, {(0, 0): 1e-60 * grid.definite()}) < 1e-5
        one, other = grid.rng.normal(size=(2, 1, grid.size))[..., grid.owned] * 1e-200
        difference = factors.solve(one + other) - factors.solve(one) - factors.solve(other)
        assert abs(difference).max() < 1e-13 * abs(factors.solve(one)).max()
        assert grid.error(factors, {(0, 0): grid.laplacian() + 1e-8 * grid.definite()}) < 1e-8
        assert factors.is_frontal
        assert grid.error(factors, {(0, 0): grid.definite()}, tau=2.0) < 1e-13
        assert grid.error(factors, {(0, 0): grid.definite()}, tau=20.0) > 1e-9


def test_one_hard_matrix_does_not_slow_all_later_ones():
    grid = Grid(1)
    with grid.factorization(exact=False) as factors:
        assert grid.error(factors, {(0, 0): grid.laplacian() + 1e-8 * grid.definite()}) < 1e-8
        is_single = [grid.error(factors, {(0, 0): grid.definite()}) > 1e-9 for _ in range(6)]
        assert is_single == [False] * 3 + [True] * 3


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("scale", [1.0, 0.0])
def test_singular_matrix_names_its_field_and_spoils_nothing(scale, exact):
    grid = Grid(2, 36)
    with grid.factorization(exact=exact) as factors:
        with pytest.raises(SlabFailure, match=r"singular: they do not determine b$"):
            grid.error(factors, {(0, 0): grid.definite(), (1, 1): scale * grid.laplacian()})
        assert grid.error(factors, quasi_definite(grid)) < (1e-12 if exact else 1e-4)
        assert factors.is_frontal


def wave(grid, step, mass):
    return {(0, 0): step * grid.laplacian(), (0, 1): mass, (1, 0): -mass, (1, 1): step * mass}


def entries_of(grid, blocks, pins):
    with grid.factorization(pins) as factors:
        factors.factor(grid.assemble(blocks)[0], 1.0)
        return factors.work.entries


@pytest.mark.parametrize("idle", [False, True])
@pytest.mark.parametrize("walls", [0, 1, 2])
@pytest.mark.parametrize("step", [0.3, 0.2 + 0.1j])
def test_velocity_of_a_wave_leaves_the_coupled_factors(step, walls, idle):
    grid, is_complex = Grid(2, idle=idle), isinstance(step, complex)
    pins = (np.arange(0, walls * grid.count, 23),) * 2
    full = entries_of(grid, quasi_definite(grid), pins) * (1 + is_complex)
    mass = grid.definite()
    with grid.factorization(pins, is_complex=is_complex) as factors:
        for length, matrix in (step, mass), (1e-5 * step, grid.definite()):
            # A removed rate is a difference over the step, so it is the state that has round-off.
            assert abs(length) * grid.error(factors, wave(grid, length, matrix), pins) < 1e-14
            assert factors.work.entries < 0.62 * full
        nearly = wave(grid, step, mass) | {(1, 0): -mass * (1 + 1e-9 * grid.random())}
        assert grid.error(factors, nearly, pins) < 1e-12
        assert factors.work.entries == full


def test_instant_needs_only_mass_matrices():
    grid = Grid(2)
    mass = grid.definite()
    blocks = wave(grid, 0.0, mass) | {(1, 1): grid.definite()}
    with grid.factorization() as factors:
        assert grid.error(factors, blocks) < 1e-12
        assert factors.work.products == 0


def test_dense_matrix_with_a_nan_fails_as_a_slab_does():
    layout, at = Layout(MPI.COMM_SELF, [Block("a", "z1", 12)], 0), np.divmod(np.arange(144), 12)
    values = np.random.default_rng(0).normal(size=(1, 144))
    values[0, 5] = np.nan
    candidates = methods.direct_methods(layout, 1, "dense_", True)
    factors = Factorization(layout, 1, (NONE, NONE), candidates, "dense_")
    with closing(factors), np.errstate(all="ignore"), pytest.raises(SlabFailure):
        factors.factor([Piece(*at, (FIRST, FIRST), values)], 1.0)


def test_singular_block_is_not_taken_for_a_mass_matrix():
    grid = Grid(2)
    weak = grid.laplacian()
    blocks = {(0, 0): -weak, (0, 1): weak, (1, 0): grid.definite(), (1, 1): grid.definite()}
    with grid.factorization() as factors, pytest.raises(SlabFailure, match="singular"):
        grid.error(factors, blocks)


def test_zero_blocks_show_a_singular_matrix_without_any_factors(monkeypatch):
    monkeypatch.setattr("ebm_dolfinx.linear.direct.backend.Factors.factor", None)
    monkeypatch.setattr(Factorization, "_set_up", None)
    grid = Grid(3)
    blocks = {pair: grid.definite() for pair in [(0, 2), (1, 2), (2, 0), (2, 1), (2, 2)]}
    with grid.factorization() as factors, pytest.raises(SlabFailure, match=r"determine a and b$"):
        grid.error(factors, blocks)


def test_large_interface_is_left_to_petsc():
    grid = Grid(3, 4 if WORLD.size > 1 else 8)
    with grid.factorization() as factors:
        assert grid.error(factors, quasi_definite(grid) | {(2, 2): grid.definite()}) < 1e-12
        assert factors.is_frontal == (WORLD.size == 1)


def test_without_a_pivoting_lu_the_message_says_so(monkeypatch):
    sequential = {"mumps": ("mumps", False)}
    monkeypatch.setattr(methods, "_PIVOTING", sequential if WORLD.size > 1 else {})
    grid = Grid(2, 36)
    with grid.factorization() as factors:
        assert grid.error(factors, saddle(grid)) < 1e-10
        with pytest.raises(SlabFailure, match="no LU with pivoting"):
            grid.error(factors, {(0, 0): grid.definite(), (1, 1): grid.laplacian()})


@pytest.mark.parametrize(("size", "entries"), [(30, 200), (130, 10000)])
def test_patterns_sum_repeated_entries_and_products_take_any_number_of_rows(size, entries):
    rng = np.random.default_rng(0)
    given, places = rng.integers(0, size + 1, (2, 3, entries)), rng.permutation(size + 1) - 1
    rows, columns = places[given]
    values, inside = rng.normal(size=(3, entries)), (rows >= 0) & (columns >= 0)
    expected = np.zeros((size, size))
    np.add.at(expected, (rows[inside], columns[inside]), values[inside])
    matrix = Pattern(size, [(*indices, places, places) for indices in zip(*given)]).filled(values)
    assert matrix.has_canonical_format
    for count in range(1, 11):
        vectors = rng.normal(size=(size, count)).T
        assert product(matrix, vectors) == pytest.approx(vectors @ expected.T, abs=1e-13)


@pytest.mark.parametrize("factor", [1.0, 1 - 2j])
@pytest.mark.parametrize(("height", "width"), [(0, 5), (5, 0), (12, 9), (30, 30)])
def test_block_holds_the_entries_of_its_rows_and_columns(height, width, factor):
    rng = np.random.default_rng(height)
    dense = factor * rng.normal(size=(30, 30)) * (rng.random((30, 30)) < 0.3)
    rows, columns = (np.sort(rng.permutation(30)[:count]) for count in (height, width))
    block = submatrix(sp.csr_array(dense), rows, columns)
    assert np.array_equal(block.toarray(), dense[np.ix_(rows, columns)])


@pytest.mark.parametrize("factor", [1.0, 1 - 2j])
@pytest.mark.parametrize("cuts", [(0, 30), (7, 7), (4, 19)])
def test_pasted_blocks_give_the_matrix_without_its_stored_zeros(cuts, factor):
    rng = np.random.default_rng(cuts)
    matrix = sp.csr_array(factor * rng.normal(size=(30, 30)) * (rng.random((30, 30)) < 0.3))
    matrix.data[::5] = 0.0
    parts = np.split(rng.permutation(30), cuts)
    blocks = [(i, j, submatrix(matrix, i, j)) for i in parts for j in parts]
    found = pasted(matrix.shape, blocks, matrix.dtype)
    assert np.array_equal(found.toarray(), matrix.toarray())
    assert found.nnz == np.count_nonzero(matrix.data) < matrix.nnz


@pytest.mark.parametrize("damping", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("k", range(1, tables.MAX_DEGREE + 1))
def test_splittings_serve_gauss_and_radau(k, damping):
    matrix = tables.integration(k)[:k].copy()
    matrix[-1, -1] += damping / (4 * k - 2)
    forward, triangle, backward, blocks = split(matrix, exact=True)
    assert backward @ triangle @ forward == pytest.approx(matrix, abs=1e-13)
    for block in blocks:
        (a, *_), (b, *_) = triangle[block, block][[0, -1]]
        if block.stop - block.start == 2:
            assert triangle[block, block] == pytest.approx(np.array([[a, -b], [b, a]]), abs=1e-14)
    forward, triangle, backward, _ = split(matrix, exact=False)
    near, one = backward @ triangle @ forward, np.eye(k)
    rates = [
        abs(np.linalg.eigvals(one - np.linalg.solve(one + z * near, one + z * matrix))).max()
        for z in np.outer([1, 1j], np.logspace(-2, 6, 60)).ravel()
    ]
    assert max(rates) < (0.5 if k <= 3 else 1.0)


@pytest.mark.parametrize("damping", [0.0, 1.0])
@pytest.mark.parametrize("k", range(2, tables.MAX_DEGREE + 1))
@pytest.mark.parametrize("tau", [0.5, 1.0, 2.0])
def test_two_passes_are_exact_at_both_ends_whatever_the_step(k, damping, tau):
    matrix, one = tables.integration(k)[:k].copy(), np.eye(k)
    matrix[-1, -1] += damping / (4 * k - 2)
    shift = split(matrix, exact=False).triangle[0, 0]

    def left(z):
        solve = 1 / (1 + shift * z)
        inverse = solve * one - second_pass(np.linalg.inv(matrix), shift, tau) * solve * z * solve
        return one - inverse @ (one + tau * z * matrix)

    assert abs(left(1e-10)).max() < 1e-8
    assert abs(left(1e12)).max() < 1e-7
    rate = max(abs(np.linalg.eigvals(left(z))).max() for z in np.logspace(-2, 6, 60))
    assert rate < (1 / 3 if k <= 3 else 0.75)
