"""The laws that every run at the defaults obeys, on random runs of each family of model.

EBM_DRAWS sets how many runs are drawn, and EBM_FIRST_DRAW the first seed.
"""

import functools
import os
import warnings

import numpy as np
import pytest
from helpers import peak
from law_models import FAMILIES

import ebm_dolfinx as ebm

FIRST, DRAWS = int(os.environ.get("EBM_FIRST_DRAW", "0")), int(os.environ.get("EBM_DRAWS", "11"))
PLAIN = {"unit": 1.0, "other": 1.0, "time": 1.0, "energy": 1.0, "offset": 0.0}


@functools.cache
def family_of(kind):
    return kind()


def run(seed, **units):
    """The solution, the first state and the last."""
    rng, family = np.random.default_rng(seed), family_of(FAMILIES[seed % len(FAMILIES)])
    units = PLAIN | units
    loss, stiff = rng.choice([0, 1e-5, 1e-2, 1]), 10 ** rng.choice([0, 4, 10])
    options, times = {"degree": int(rng.integers(1, 5))}, np.linspace(0, family.span, 16)
    if rng.random() < 0.75:
        options["rtol"] = 10 ** rng.uniform(-1.5 - 0.8 * options["degree"], -2)
        times = times[[0, -1]]
    elif options["degree"] % 2 == 0:
        # Undamped, an even degree leaves very stiff modes where they are.
        stiff = 1
    family.set(**units, loss=loss, stiff=stiff, shape=rng.uniform(0, 1))
    family.start(rng)
    observe = {name: getattr(family, name) for name in ("kept", "named") if getattr(family, name)}
    if hasattr(family, "z3"):
        family.z3.x.array[:] = 0
    first = family.state()
    with warnings.catch_warnings():
        for expected in "The steps do not resolve", "The step from", "The (reduced|bases)":
            warnings.filterwarnings("ignore", expected)
        solution = ebm.solve(
            family.model, units["time"] * times, observe=observe, progress=False, **options
        )
    return solution, first, family.state()


def require_laws(solution, scale):
    rounding = 1e-12 * scale
    damping = solution.dissipated_by["damping"]
    by_r = solution.dissipated - damping
    assert abs(solution.defect).max() < rounding
    assert min(loss.min() for loss in solution.dissipated_by.values()) > -rounding
    assert np.diff(solution.energy).max() < rounding
    assert (np.cumsum(abs(damping)) <= 0.01 * np.cumsum(by_r) + rounding).all()
    assert not any(supply.any() for supply in solution.supplied_by.values())
    for values in solution.observed.values():
        assert np.ptp(values) < 1e-13


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(FIRST, FIRST + DRAWS))
def test_laws_hold_in_any_units_and_from_any_origin(seed):
    solution, first, last = run(seed)
    assert peak(last - first) > 1e-3
    # Rounding a state far from its origin changes H by more.
    scale = max(1.0, abs(solution.energy).max(), peak(first) / 100)
    scale += 1e-3 * family_of(FAMILIES[seed % len(FAMILIES)]).cancelling
    require_laws(solution, scale)

    powers = 4.0 ** np.random.default_rng(seed).integers(-20, 21, 4)
    units = dict(zip(("unit", "other", "time", "energy"), powers))
    rescaled, _, again = run(seed, **units)
    assert rescaled.t / units["time"] == pytest.approx(solution.t, rel=1e-14, abs=0)
    assert peak(again - last) < 1e-10 * scale

    shifted, _, again = run(seed, offset=100.0)
    require_laws(shifted, scale + 10)
    assert shifted.t == pytest.approx(solution.t, rel=1e-14, abs=0)
    # At a minimum of H for its invariants, the state is fixed only to the root of H's round-off.
    assert peak(again - last) < (1e-5 if "named" in solution.observed else 1e-8) * scale
