"""The demos that optimise, at small sizes."""

from mpi4py import MPI  # noqa: F401

import conductivity
import pytest
import string_control

pytestmark = pytest.mark.parallel


def test_conductivity_is_recovered_to_the_noise():
    _, misfits, error = conductivity.recover(n=10, steps=8, iterations=20)
    assert misfits[0] > 20 and misfits[-1] < 1.5
    assert error < 0.3


def test_string_comes_to_rest():
    free, controlled, _ = string_control.control(n=4, steps=10, waves=5, iterations=6)
    assert free.energy[-1] == pytest.approx(free.energy[0], rel=1e-12)
    assert controlled.energy[-1] < 0.01 * free.energy[0]
    assert controlled.supplied.sum() < -0.99 * free.energy[0]
