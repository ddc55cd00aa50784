"""The demos of runs in stages."""

import numpy as np
import pytest
import shrinking_circle
import thermostat

pytestmark = pytest.mark.parallel


def test_thermostat_has_the_period_of_the_closed_form():
    sol, starts = thermostat.run(cycles=3, n=4)
    assert np.diff(starts) == pytest.approx([thermostat.PERIOD] * 3, rel=1e-7)
    assert abs(sol.defect).max() < 1e-13
    assert sol.observed["mean"].max() == pytest.approx(thermostat.HIGH, abs=1e-12)


def test_fitted_mesh_gives_the_radius_of_the_uniform_one():
    uniform, _ = shrinking_circle.uniform(1, 0.02, 0.025)
    sol, _ = shrinking_circle.fitted(1, 0.02, 0.025)
    radius = shrinking_circle.radii(sol)[-1]
    assert radius == pytest.approx(shrinking_circle.radii(uniform)[-1], rel=0.01)
    assert radius == pytest.approx(0.2, rel=0.05)
    assert np.count_nonzero(sol.supplied_by["changes"]) == 1
    assert abs(sol.defect).max() < 1e-13 * sol.energy[0]
