"""The demos with bounds, in small forms, against what is known of them."""

import double_obstacle
import fracture
import hertz
import numpy as np
import positive_diffusion
import pytest
from helpers import peak, relative_defect

pytestmark = pytest.mark.parallel


def test_double_obstacle_has_the_energy_of_a_sine_and_keeps_mass():
    found, expected = double_obstacle.interface_energy(n=100)
    assert found == pytest.approx(expected, rel=0.005)
    solution, c = double_obstacle.run(n=12, steps=10, eps=0.07)
    assert peak(c.x.array) == 1
    assert np.ptp(solution.observed["mass"]) < 1e-14
    assert relative_defect(solution) < 1e-11


def test_hertz_half_width_and_peak_pressure():
    solution, *nodes = hertz.run(steps=1)
    found, expected = hertz.compare(*nodes)
    assert found == pytest.approx(expected, rel=0.03)
    assert relative_defect(solution) < 1e-10


def test_crack_jumps_and_never_heals():
    solution, (x, y, damage), fall = fracture.run(n=12, steps=30, length=0.12)
    assert fall == 0
    assert damage[(y < 1e-9) & (x > 0.4)].min() > 0.9
    elastic = solution.observed["elastic"]
    assert elastic[15] < elastic.max() / 2
    assert relative_defect(solution) < 1e-11


def test_entropy_diffuses_a_step_and_stays_positive():
    solution, _, c, exact, least = positive_diffusion.run(n=20)
    assert least.min() == positive_diffusion.BOUND
    assert abs(c - exact).max() < 5e-3
    assert np.ptp(solution.observed["mass"]) < 1e-14
    assert relative_defect(solution) < 1e-11
