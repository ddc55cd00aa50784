"""The later size of fields that are still in a tail.

A pulse such as exp(-t^2) is never zero, and neither is a field ahead of a front. Measured against
its past alone, it would be followed to all its digits through each order of magnitude. So a few
long slabs look ahead, and count as rejected ones.
"""

import contextlib
import logging
import math
from collections.abc import Iterator

import numpy as np

from ebm_dolfinx._types import EPSILON, TINY, Array, Indices
from ebm_dolfinx.stepping import inputs
from ebm_dolfinx.stepping.tolerance import Tolerance
from ebm_dolfinx.stepping.trial import Trial

#: A field that outgrows this power of the time is in a tail. A smooth start has a lower one.
_STEEP = 8
#: So is one that gets less than this share of what the motion elsewhere would give it, were
#: that near. On a mesh such a tail is not steep at first, since a mass matrix spreads it at once.
_DISTANT = math.sqrt(EPSILON)
#: Growth is measured whenever the time since the start has grown by this factor.
_WINDOW = math.sqrt(2)
#: A tail has ended once a long slab no more than doubles its field.
_FLAT = 2.0
#: Only sizes are wanted, so the slabs are solved to this share of their rates.
_ROUGH = 0.01


class Foresight:
    """All methods are collective.

    Attributes:
        marks: The time since the start, and the largest size of each group up to then; infinite
            for one that needs no look. Empty if the run is not to look ahead.
    """

    def __init__(self, trial: Trial, tolerance: Tolerance):
        self._trial, self._tolerance = trial, tolerance
        self._is_at_zero, self._is_unseen, self.marks = False, False, list[float]()

    def begin(self, owned: Array) -> None:
        """Take in the start of a run that is to go on to its end."""
        slab, has_atol = self._trial.slab, self._tolerance.has_atol
        inside = owned * slab.layout.differential[: len(owned)]
        if slab.constraints is not None:
            inside[slab.constraints.fixed] = 0.0
        sizes = slab.layout.peaks(inside)[0]
        # A field that starts small may be the seed of an instability, whose errors grow with it.
        is_watched = slab.layout.differential_groups & (sizes == 0) & ~has_atol
        self.marks = [0.0, *np.where(is_watched, 0.0, math.inf).tolist()] * bool(is_watched.any())
        self._is_unseen = bool(self.marks)
        # The fit of Dirichlet data is judged in z3 and the efforts too.
        moves = slab.constraints is not None and not slab.constraints.steady
        self._is_at_zero = not sizes.any() and bool(self.marks or (moves and not has_atol.all()))

    def looks_beyond(self, x: Array, duration: float) -> bool:
        """If the run's first solve shows a field far ahead of a front. True if it has looked."""
        if not self._is_unseen:
            return False
        solver, layout, self._is_unseen = self._trial.solver, self._trial.slab.layout, False
        rates = layout.peaks(x)[0] * layout.differential_groups
        with solver.snes.user_options():
            shares = rates / np.maximum(solver.linear.uncancelled(rates), rates + TINY)
        # Stiffness lowers all shares alike.
        is_distant = (shares > 0) & (shares < _DISTANT * shares.max())
        is_distant &= (np.array(self.marks[1:]) == 0) & (self._tolerance.later == 0)
        if is_distant.any():
            self._look_along(is_distant, duration)
        return bool(is_distant.any())

    def look(self, duration: float) -> None:
        """Before a slab, if that is due."""
        trial, elapsed = self._trial, self._trial.t - self._trial.origin
        if self._is_at_zero:
            self._is_at_zero = False
            self._look_at_the_peak(duration)
        if not self.marks or elapsed <= _WINDOW * self.marks[0]:
            return
        then, before, sizes = self.marks[0], np.array(self.marks[1:]), trial.solver.history
        is_steep = (before > 0) & (sizes * (then / elapsed) ** _STEEP > before)
        is_steep &= sizes > self._tolerance.later
        if is_steep.any():
            self._look_along(is_steep, duration)
        self.marks = [elapsed, *np.where(is_steep, math.inf, np.maximum(before, sizes)).tolist()]

    def _look_at_the_peak(self, duration: float) -> None:
        """From zero the inputs tell of a tail at once, even if a stiff model would crawl in it."""
        trial = self._trial
        with self._in_the_future():
            if (ends := inputs.slab_at_the_peak(trial.slab, trial.t, duration)) is not None:
                self._tolerance.foresee_later(self._end_of_a_slab(*ends, trial.state))

    def _look_along(self, is_rising: Indices, duration: float) -> None:
        """A field that is still rising at the end may be overstated, and is left as it is."""
        trial, layout = self._trial, self._trial.slab.layout
        t, state, end = trial.t, trial.state, trial.origin + duration
        peaks, sizes = np.abs(state), trial.sizes
        with self._in_the_future():
            tau = duration * inputs.LONG
            while is_rising.any() and t + tau <= end and inputs.are_resolved(trial.slab, t, tau):
                t, state = t + tau, self._end_of_a_slab(t, t + tau, state)
                peaks, before = np.maximum(peaks, np.abs(state)), sizes
                sizes = layout.peaks(peaks)[0]
                has_ended = is_rising & (sizes <= _FLAT * before)
                # Its effort, or a field in z3, may be in the same tail.
                is_known = has_ended | (has_ended.any() & ~layout.differential_groups)
                self._tolerance.foresee_later(peaks[: layout.size] * is_known[layout.group])
                is_rising = is_rising & ~has_ended

    def _end_of_a_slab(self, t: float, t_end: float, state: Array) -> Array:
        trial, slab = self._trial, self._trial.slab
        slab.statistics.counts["rejected_steps"] += 1
        allowed = self._tolerance.for_iteration(t_end - t, 1.0)._replace(share=_ROUGH)
        trial.start_from(t, state, trial.energy)
        x, _ = trial.solve(t_end, allowed)
        return slab.end_state(slab.layout.with_ghosts(x))

    @contextlib.contextmanager
    def _in_the_future(self) -> Iterator[None]:
        """A fault there, as of an input whose table ends, must not lose the run up to it."""
        trial = self._trial
        start, history = (trial.t, trial.state, trial.energy), trial.solver.history
        try:
            yield
        except Exception as error:
            logging.getLogger("ebm_dolfinx").debug("The look ahead has failed: %r", error)
        finally:
            trial.solver.history = history
        trial.start_from(*start)
