"""What the inputs alone tell of the rest of a run. All functions are collective."""

import numpy as np

from ebm_dolfinx._types import TINY, Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.system.protocol import Points

#: Inputs begin with a tail if they stay below this fraction of their peaks at first. A linear ramp
#: does not, and its early states keep their own tolerance.
_QUIET = 1e-3
#: "At first" is the first hundredth of the run.
_EARLY = np.array([1e-6, 0.005, 0.01])
#: Where the peaks are sought, four at a time to spare memory. To miss a pulse's top by a decade
#: costs only a few steps.
LATER = np.linspace(0, 1, 33)[1:].reshape(-1, 4)
#: A long slab's share of the run. A first step from rest has it too, and reuses the factors.
LONG = 1 / 12
_LENGTHS = LONG * 0.25 ** np.arange(6)
#: An input whose moments are off by more than this fraction of it is aliased. A fast oscillation
#: would then pass for a steady push, and overstate the fields.
_RESOLVED = 0.1


def slab_at_the_peak(slab: Slab, t: float, duration: float) -> tuple[float, float] | None:
    """The ends of one that leads up to the inputs' peak. None unless they begin with a tail."""
    early = _sizes(slab, t + duration * _EARLY).max(axis=0)
    later = np.vstack([_sizes(slab, t + duration * some) for some in LATER])
    peaks = later.max(axis=0)
    if not (peaks.any() and np.isfinite(peaks).all() and (early <= _QUIET * peaks).all()):
        return None
    reach = float(LATER.flat[(later / (peaks + TINY)).sum(axis=1).argmax()])
    for length in np.minimum(_LENGTHS, reach).tolist():
        first = t + duration * (reach - length)
        if are_resolved(slab, first, duration * length):
            return first, t + duration * reach
    return None


def _sizes(slab: Slab, times: Array) -> Array:
    """A row for each time: the peaks of the loads, and then those of the Dirichlet data."""
    layout, data = slab.layout, np.zeros((len(times), slab.layout.size))
    if slab.constraints is not None:
        data[:, slab.constraints.fixed] = slab.constraints.values(times)
    return np.hstack([layout.peaks(*_loads(slab, times)), layout.peaks(*data)])


def are_resolved(slab: Slab, t: float, tau: float) -> bool:
    """Whether two Gauss rules agree on the first moments of the loads."""
    rules = tables.gauss(3, 4), tables.gauss(3, 7)
    coarse, fine = (_loads(slab, t + tau * rule.nodes) for rule in rules)
    misses, sizes = slab.layout.peaks(rules[0].moments @ coarse - rules[1].moments @ fine, fine)
    return bool((misses <= _RESOLVED * sizes).all())


def _loads(slab: Slab, times: Array) -> Array:
    zero = np.zeros((len(times), slab.layout.local_size))
    return slab.pointwise(Points(zero, zero, times))
