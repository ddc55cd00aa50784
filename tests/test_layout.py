"""The sizes of the groups of unknowns, against NumPy on each group alone."""

import numpy as np
import pytest
from helpers import WORLD

from ebm_dolfinx.system.layout import Block, Layout


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(4))
def test_peaks_and_bounds_of_mixed_and_empty_blocks(seed):
    rng = np.random.default_rng([seed, WORLD.rank])
    sizes = rng.integers(2, 40, 3) * [1, seed % 2, 1] * (WORLD.rank == 0 or seed > 1)
    mixed = Block("m", "z1", sizes[0], parts=np.arange(sizes[0]) % 2, part_count=2)
    layout = Layout(WORLD, [mixed, Block("a", "z2", sizes[1]), Block("b", "z3", sizes[2])])
    rows = rng.standard_normal((3, layout.size + 2)) * 10.0 ** rng.uniform(-200, 200)
    rows[:, layout.size :] = np.inf  # Where ghosts would stand.

    def by_group(values, initial):
        own = [values[..., : layout.size][..., layout.group == g] for g in range(4)]
        return np.max(WORLD.allgather([part.max(initial=initial) for part in own]), axis=0)

    vectors = rows, rows[1], np.asfortranarray(rows)[::2]
    assert np.array_equal(layout.peaks(*vectors), [by_group(abs(v), 0.0) for v in vectors])
    low, high = layout.bounds(rows[0])
    assert np.array_equal([-low, high], [by_group(sign * rows[0], -np.inf) for sign in (-1, 1)])
    if WORLD.rank == 0:
        rows[2, layout.size - 1] = -np.nan
    with np.errstate(invalid="ignore"):
        assert np.isfinite(layout.peaks(rows)[0]).tolist() == [True, True, True, False]
