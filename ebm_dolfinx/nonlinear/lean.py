"""The chord method in one compiled call, for a dense slab on which it has nothing to decide.

That is a slab whose corrections fall fast until the residual confirms them. Any other is left to
`chord`, from the same start, so the two take the same iterations.
"""

from ebm_dolfinx._compiled.twins import extension
from ebm_dolfinx._types import NOISE_MARGIN, TINY, Array
from ebm_dolfinx.nonlinear import chord, convergence
from ebm_dolfinx.nonlinear.chord import Outcome
from ebm_dolfinx.nonlinear.convergence import Goal
from ebm_dolfinx.nonlinear.norm import Correction, Iterate, Norm
from ebm_dolfinx.nonlinear.snes import Snes

_RATES = chord.UNMIXED_RATE, convergence.BEST_RATE, convergence.STALLED_RATE


def lean_chord(
    snes: Snes, norm: Norm, goal: Goal, start: Iterate, ahead: list[tuple[Array, Array]]
) -> Outcome | None:
    """What `chord` would find, or None. Each further iterate, with its residual, joins `ahead`."""
    slab, inverse, module = norm.slab, norm.linear.dense_inverse, extension()
    if inverse is None or module is None or goal.may_stop_early or norm.scales.noise is not None:
        return None
    with slab.statistics.phases["linear_solve"]:
        found = module.lean_chord(
            slab.residual,
            ahead,
            inverse,
            *start,
            slab.layout.group,
            norm.scales.floor,
            norm.allowed,
            norm.residual_noise,
            NOISE_MARGIN,
            TINY,
            snes.iterations_left,
            goal.tolerance,
            *_RATES,
        )
    if found is None:
        return None
    count, fell_short, residual, *last = found
    snes.count_iteration(count)
    step = Correction(*last)
    return Outcome(Iterate(step.moved, residual), step, True, fell_short)
