"""The formulas of `Tolerance`, whose attributes name the arguments. Twins: tolerance.c."""

import numpy as np

from ebm_dolfinx._compiled.twins import twinned
from ebm_dolfinx._types import Array, Indices


@twinned
def allowed_errors(
    group: Indices,
    sizes: Array,
    history: Array,
    foreseen: Array,
    rtols: Array,
    atol: Array,
    has_atol: Indices,
    own: Indices,
    entries: Array,
    start: Array,
    equivalent: Array,
    entry_atol: Array,
    rtol: float,
    growth: float,
    epsilon: float,
    /,
) -> tuple[Array, Array]:
    """For each group, and for each owned unknown. `own` are those of lumped and matrix fields."""
    scale = np.maximum(sizes, history * ~has_atol)
    scale = np.maximum(scale, foreseen * (~has_atol | (sizes > growth * history)))
    by_group, groups = atol + rtols * scale, group[own]
    # An entry that starts from zero cannot be held to a fraction of itself.
    least = epsilon * np.maximum(sizes, foreseen)[groups] * (start == 0)
    alone = np.minimum(scale[groups], np.maximum(equivalent, entries))
    allowed = by_group[group]
    allowed[own] = entry_atol + np.where(has_atol[groups], rtol * entries + least, rtol * alone)
    return by_group, allowed


@twinned
def iteration_weights(
    group: Indices,
    is_rate: Indices,
    by_group: Array,
    history: Array,
    allowed: Array,
    tau: float,
    coarsest: float,
    least: float,
    /,
) -> Array:
    """A rate is weighed by the state that it makes, and the others at the state's finest `rtol`."""
    rtol = (by_group / (history + least))[is_rate].min(initial=coarsest)
    return np.where(is_rate[group], tau / allowed, 1 / (rtol * history + least)[group])


@twinned
def equivalent_sizes(peaks: Array, energy: float, /) -> Array:
    """Entries may have unlike units, so each is given the size at which it holds this energy."""
    held, sizes = peaks[0] * peaks[1], np.full(peaks.shape[1], np.inf)
    sizes[held > 0] = peaks[0, held > 0] * np.sqrt(energy / held[held > 0])
    return sizes
