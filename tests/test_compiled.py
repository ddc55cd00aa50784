"""The compiled step against the one in NumPy: each twin's values, and the decisions of a run."""

import contextlib
import ctypes
import sys

import numpy as np
import pytest
import reproduce_paper
import scipy.sparse as sp
from reduced_cases import PhaseField, built

import ebm_dolfinx as ebm
from ebm_dolfinx._compiled import step, tolerance, twins, vectors
from ebm_dolfinx.nonlinear import lean, solver

TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])


@contextlib.contextmanager
def without_a_compiler():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lean, "extension", lambda: None)
        twins.use(None)
        try:
            yield
        finally:
            twins.use(twins.extension())


@step.SAMPLE
def sample(plan, state, effort, size, result, width):
    state, effort, result = (
        np.ctypeslib.as_array(ctypes.cast(at, ctypes.POINTER(ctypes.c_double)), (length,))
        for at, length in ((state, size), (effort, size), (result, width))
    )
    result += [plan * state.sum(), effort[-1]]


def arguments_of_all(rng, spoiled):
    """Some arrays are strided, and with `spoiled` each has one such entry."""
    k, n, count = rng.integers(1, 7), rng.choice([1, 5, 40, 300]), 3

    def draw(*shape):
        array = rng.standard_normal((*shape, 2))[..., 0]
        if spoiled is not None and array.size:
            array.flat[rng.integers(array.size)] = spoiled
        return array if rng.random() < 0.3 else array.copy()

    def sizes(length):
        return np.abs(draw(length)) * (rng.random(length) < 0.8)

    group, is_rate = rng.integers(count, size=n), rng.random(n) < 0.5
    edges = np.flatnonzero(np.diff(group, prepend=-1, append=-1))
    runs = np.column_stack([edges[:-1], edges[1:], group[edges[:-1]]])
    own, flags = np.flatnonzero(is_rate), rng.random(count) < 0.5
    matrix, past = (
        sp.random_array((n + 1, n), density=0.3, rng=rng).tocsr(),
        rng.random((k + 2, 50)),
    )
    by_group, by_entry = [sizes(count) for _ in range(5)], [sizes(len(own)) for _ in range(4)]
    places = np.array([group, group[::-1]], np.int32 if k % 2 else np.int64)
    return {
        vectors.greatest: [draw(k, n)],
        vectors.is_finite: [draw(k, n)],
        vectors.is_zero: [draw(k, n) * (rng.random((k, n)) < 0.002)],
        vectors.inner: [draw(k, n), draw(k, n)],
        vectors.group_peaks: [runs, count, draw(n) if k % 2 else None, draw(k, n + 2), draw(n)],
        vectors.combined: [draw(4, k), draw(k, n), -0.3, draw(4, n) if k % 2 else draw(n)],
        vectors.selected: [draw(k, n), own],
        vectors.scattered: [draw(k, len(own)), own, n],
        vectors.csr_product: [matrix.indptr, matrix.indices, matrix.data, draw(k, n)],
        vectors.tabulated: [
            lambda z, t: [z[0], t] if t else [1, 2],
            (2,),
            lambda value, *_: np.asarray(value, float),
            draw(k, n),
            range(k),
        ],
        step.end_state: [draw(k, n), 0.1, draw(n), draw(k), is_rate],
        step.has_fallen: [np.abs(draw(k, 1)), 0.5, sizes(1)],
        step.closest: [np.abs(draw(4, count)), 1e-3],
        step.least_squares: [past[:k] @ past.T, 1e-3, 1e-2],
        step.dense_moments: [draw(n, n), draw(n, n), draw(k, k), 0.1, draw(k, n), draw(k, n)],
        step.resting: [draw(n), is_rate, k, n - 1],
        step.stage_solve: [draw(4 * k, 4 * k), draw(k), draw(k), draw(*[2] * (k % 2), 4)],
        step.entry_product: [*places, draw(1, n), draw(k, count), draw(k, count + 1)],
        step.larger_magnitude: [draw(n), 0.2, draw(n), k % 2 == 0],
        step.instants: [rng.random(k), 3.0, 0.5, 0.1 if k % 2 else -np.inf],
        step.masked: [draw(n - 1), 0.3, is_rate, 1e-3],
        step.raise_peaks: [sizes(n), own, draw(n + 1)],
        step.scaled_products: [draw(k + 2, n), k, sizes(count) + 1, group],
        step.summed_at: [rng.integers(7, size=k * n + 1), draw(k * n + 1), 5, draw(k, n), draw(1)],
        step.sampled: [ctypes.cast(sample, ctypes.c_void_p).value, 3, *draw(2, 1, n), draw(1, 2)],
        tolerance.allowed_errors: [group, *by_group, flags, own, *by_entry, 0.1, 1.5, 0.01],
        tolerance.iteration_weights: [group, flags, *by_group[:2], draw(n), 0.1, 0.5, 1e-3],
        tolerance.equivalent_sizes: [np.array([sizes(n), sizes(n)]), 2.0],
    }


@pytest.mark.parametrize("spoiled", [None, np.nan])
@pytest.mark.parametrize("seed", range(12))
def test_each_twin_gives_what_its_function_does(seed, spoiled):
    assert twins.extension() is not None
    twins.use(twins.extension())
    arguments = arguments_of_all(np.random.default_rng(seed), spoiled)
    for function, twin in twins.twins.items():
        assert twin.func is not function
        with np.errstate(all="ignore"):
            found, expected = twin(*arguments[twin]), function(*arguments[twin])
        for a, b in zip(found, expected) if isinstance(found, tuple) else [(found, expected)]:
            assert np.shape(a) == np.shape(b), function
            assert np.allclose(a, b, rtol=1e-10, atol=1e-12, equal_nan=True), function


def test_twin_raises_peaks_in_place_or_not_at_all():
    twins.use(twins.extension())
    peaks, values = np.array([1.0, 1.0, 5.0]), np.array([-9.0, -2.0, 3.0])
    assert step.raise_peaks(peaks, np.array([1, 2]), values).tolist() == [2, 3]
    assert peaks.tolist() == [1, 2, 5]
    with pytest.raises(ValueError, match="do not fit"):
        step.raise_peaks(peaks[::2], np.array([0]), values)


@pytest.mark.parametrize("shape", [(), (1,), (2,), (2, 1)])
@pytest.mark.parametrize("value", [0.5, [0.5], [0.5, np.float64(2)], [0.5, 2], [[0.5], [2.0]]])
def test_plain_floats_are_tabulated_only_in_their_own_shape(value, shape):
    def refuse(given, t):
        raise LookupError

    twins.use(twins.extension())
    with contextlib.nullcontext() if np.shape(value) == shape else pytest.raises(LookupError):
        table = vectors.tabulated(lambda t: value, shape, refuse, [0.0, 1.0])
        assert table.tolist() == [np.ravel(value).tolist()] * 2


def test_a_twin_releases_what_it_holds_and_passes_errors_on():
    rows = np.ones((2, 3))
    before = sys.getrefcount(rows)
    with pytest.raises(ZeroDivisionError):
        vectors.tabulated(lambda z, t: z / (1 / t), (3,), None, rows, [1, 0])
    with pytest.raises(ValueError, match="do not fit"):
        vectors.combined(np.ones((2, 5)), rows)
    result = vectors.combined(np.eye(2), rows)
    assert sys.getrefcount(rows) == before == sys.getrefcount(result)


def circuit():
    model, fields = reproduce_paper.circuit(manufactured=True)
    return ebm.solve(model, np.linspace(0, 2, 21)), np.concatenate([f.x.array for f in fields])


def oscillator():
    ports = {"force": ebm.Port(np.array([0.0, 1e6]), np.sin)}
    model = ebm.MatrixModel(energy=np.eye(2), z2=[1e6, 0], j=TURN, r=np.diag([0, 0.1]), ports=ports)
    # At a step that is held, a linear model needs no iteration.
    return ebm.solve(model, 20 * np.linspace(0, 1, 30) ** 2, rtol=1e-5), model.z2


def pendulum():
    model = ebm.MatrixModel(
        energy=lambda z: z[1] ** 2 / 2 - np.cos(z[0]),
        gradient=(lambda z: [np.sin(z[0]), z[1]], lambda z: np.diag([np.cos(z[0]), 1.0])),
        z2=[2.0, 0.0],
        j=TURN,
    )
    return ebm.solve(model, [0, 20], rtol=1e-4), model.z2


def van_der_pol():
    loss = (
        lambda z, e: [0.0, 30 * (z[0] ** 2 - 1) * e[1]],
        lambda z, e: np.diag([0.0, 30 * (z[0] ** 2 - 1)]),
        lambda z, e: [[0.0, 0.0], [60 * z[0] * e[1], 0.0]],
    )
    model = ebm.MatrixModel(energy=np.eye(2), z2=[2.0, 0.0], j=TURN, r=loss, check_structure=False)
    return ebm.solve(model, [0, 40], rtol=1e-4), model.z2


def hyper_reduced():
    case = built(PhaseField)
    case.rescale()
    runs = [case.run(case.model, knob) for knob in case.trained]
    model = ebm.hyperreduce(case.reduce(runs, 4), runs)
    times = np.linspace(0, case.end, 41)
    return case.run(model, case.trained[0], times), case.fields[0].x.array.copy()


@pytest.mark.parametrize("run", [circuit, oscillator, pendulum, van_der_pol, hyper_reduced])
def test_the_lean_step_takes_the_decisions_of_the_general_one(run, monkeypatch):
    outcomes = []

    def watched(*arguments):
        outcomes.append(lean.lean_chord(*arguments))
        return outcomes[-1]

    with without_a_compiler():
        general, expected = run()
    monkeypatch.setattr(solver, "lean_chord", watched)
    solution, state = run()
    assert sum(map(bool, outcomes)) > solution.stats["steps"] / 4
    for count in "steps", "rejected_steps", "factorizations":
        assert solution.stats[count] == general.stats[count], count
    # The last correction of a slab is near round-off, which may tip its test.
    for count in "iterations", "residuals":
        assert solution.stats[count] == pytest.approx(general.stats[count], rel=0.02), count
    assert solution.t == pytest.approx(general.t, rel=1e-12)
    assert np.abs(state - expected).max() < 1e-10 * np.abs(expected).max()


def test_the_snes_of_a_lean_step_knows_its_last_solve():
    model = ebm.MatrixModel(energy=np.eye(1), z2=[1.0], r=lambda z, e: e**3)
    with ebm.Stepper(model, degree=1) as stepper:
        stepper.step(0.1)
        rate, snes = (model.z2[0] - 1) / 0.1, stepper.solver
        assert snes.its > 1 and snes.reason > 0
        assert snes.getSolution().array_r[0] == pytest.approx(rate)
