"""Random families, units, backgrounds, steps and parameters: a reduced run knows its error.

EBM_DRAWS sets how many runs are drawn.
"""

import functools
import os
import warnings

import numpy as np
import pytest
from reduced_cases import CASES, Flow, built

import ebm_dolfinx as ebm
from ebm_dolfinx.reduction import indicator, sampled_system

DRAWS = int(os.environ.get("EBM_DRAWS", "5"))
# Long steps make some full runs ring, and the reduced ones are compared on the same steps.
pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore::ebm_dolfinx.EBMWarning")]


def steps(rng):
    """Even, growing, shrinking or random ones, from 0 to 1."""
    count = rng.integers(5, 16)
    growing = np.geomspace(1, rng.uniform(5, 100), count)
    gaps = [np.ones(count), growing, growing[::-1], rng.uniform(0.1, 1, count)][rng.integers(4)]
    return np.r_[0, np.cumsum(gaps)] / gaps.sum()


@functools.cache
def trained(case, scales):
    return [case.run(case.model, knob, np.linspace(0, case.end, 5)) for knob in case.trained]


def judged(case, scales, modes, is_sampled, knob, times):
    """The reduced run, and whether it warned."""
    case.rescale(*scales)
    runs = (trained.__wrapped__ if scales else trained)(case, scales)
    reduced = case.reduce(runs, modes)
    if is_sampled:
        reduced = ebm.hyperreduce(reduced, runs)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = case.run(reduced, knob, times)
    return solution, any("has left its training range" in str(w.message) for w in caught)


def test_a_cell_that_adds_only_round_off_gets_no_weight():
    """In two corners of the box a single node is free, so the skew transport cancels there."""
    case = built(Flow)
    case.rescale()
    runs = trained(case, ())
    for modes in range(2, 7):
        weights = ebm.hyperreduce(case.reduce(runs, modes), runs, rtol=1e-9).weights["j"]
        assert len(weights) <= 16 and weights.max() < 1e3


@pytest.mark.parametrize("seed", range(DRAWS))
def test_the_indicator_is_the_error_in_any_units(seed, monkeypatch):
    rng, case = np.random.default_rng(seed), built(CASES[seed % len(CASES)])
    knob = rng.uniform(*(case.trained if rng.random() < 0.4 else case.far))
    draw = int(rng.integers(2, 7)), rng.random() < 0.5, knob, case.end * steps(rng)
    if rng.random() < 0.5:
        # A large mesh is checked in a few rows, and linearised less often.
        monkeypatch.setattr(indicator, "_SMALL_MESH", 0)
        monkeypatch.setattr(sampled_system, "_SMALL_MESH", 0)
    plain, _ = judged(case, (), *draw)
    scales = 10 ** rng.uniform(-9, 9, 2), 10 ** rng.uniform(0, 4), 10 ** rng.uniform(-6, 6)
    solution, warned = judged(case, scales, *draw)
    estimate, error = (
        solution.error_indicator,
        case.error(solution, case.run(case.model, *draw[2:])),
    )
    print(f"{seed}: {type(case).__name__}, {plain.error_indicator} and {estimate} for {error}")
    assert error / 3 < estimate < 3 * error
    assert warned or error < 0.1
    assert not warned or error > 0.01
    assert estimate == pytest.approx(plain.error_indicator, rel=0.02)
