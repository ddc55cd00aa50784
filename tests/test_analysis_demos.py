"""The demos of equilibria and spectra against closed forms."""

import beam_feedback
import buckling
import numpy as np
import pytest


@pytest.mark.parallel
def test_column_buckles_at_eulers_load_and_bends_as_the_elastica():
    column = buckling.Column(n=24)
    assert column.settle(0.99)[0] < 0 < column.settle(1.01)[0]
    assert column.bend(1.2) < 0
    assert column.sway() == pytest.approx(buckling.elastica(1.2), rel=1e-2)


@pytest.mark.parallel
def test_beam_with_feedback_full_and_reduced():
    frequencies = np.array([1.0, 3.5, 10.0, 22.0, 60.0])
    for linear in beam_feedback.linearizations(n=20).values():
        response = linear.transfer_function(1j * frequencies).ravel()
        assert response == pytest.approx(beam_feedback.exact(frequencies), rel=1e-3)
