"""A run in progress: its state, its ledger, and its link to the user's fields."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ebm_dolfinx._errors import ConvergenceError, EBMError, warn
from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import Array
from ebm_dolfinx.linear import options
from ebm_dolfinx.slab import ledger
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.ledger import Entry
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.stepping import stages, start
from ebm_dolfinx.stepping.clock import same_instant
from ebm_dolfinx.stepping.copies import agreed
from ebm_dolfinx.stepping.faults import GRACE
from ebm_dolfinx.stepping.follower import Advance, Follower
from ebm_dolfinx.stepping.integrator import Integrator
from ebm_dolfinx.stepping.pace import PENALTY_CURE
from ebm_dolfinx.stepping.polynomial import Polynomial
from ebm_dolfinx.stepping.record import Record
from ebm_dolfinx.stepping.settings import Settings
from ebm_dolfinx.stepping.solution import Solution, Step
from ebm_dolfinx.stepping.until import Until
from ebm_dolfinx.system.conditions import Conditions
from ebm_dolfinx.system.protocol import CHANGES, System
from ebm_dolfinx.system.time_watch import TimeWatch

#: An interval of `times` is compared with this many on either side, as several may nearly coincide.
_NEIGHBOURS = 8
#: A first interval below this fraction of its neighbours says nothing of the model's time scale.
_SLIVER = 1e-2
_OUTSIDE = (
    "Trial states have left the domain of H or of another term, as c < 0 does that of ln(c). "
    "Continue the term smoothly beyond the edge of its domain, or keep the field inside it with "
    "`bounds`."
)


class _StoppedAtStart(Exception):
    """An event has come with the start of a step, as by a jump, so there is no slab to take."""


class Run:
    """All methods are collective.

    Attributes:
        t, state, energy: The current time, local state and H.
        parameters_changed: Whether the user has changed a parameter since the start.
        is_attended: Whether the user's code may run between two steps.
        observe: The user's mapping, from which the observers were made.
        until, stopped_by: What may end the run, and the name of the one that has.
        earlier: The ledger that this one continues.
    """

    state: Array
    energy: float

    def __init__(
        self,
        system: System,
        settings: Settings,
        t: float,
        observers: Mapping[str, Callable[[], Any]],
        follower: Callable[[System, Settings], Follower | None],
    ):
        self.system, self.settings, self.t = system, settings, t
        #: The time of the state, which may differ from t by a rounding.
        self._solved_to, self._observers = t, observers
        system.begin_run()
        ports = system.operators().ports
        self.is_attended, self._indicator = True, follower(system, settings)
        self._conditions: Conditions | None = None
        self._take_fields()
        jumps = {jump for port in ports.values() for jump in port.jumps}
        self._jumps = sorted(jumps.union(system.constraints.jumps if system.constraints else ()))
        self._duration = self._last_span = 0.0
        shapes = {name: port.shape for name, port in ports.items()}
        self.record = Record(shapes, ledger.supply_names(system), ledger.loss_names(system))
        self.record.begin(t, self.energy, self._observe(t))
        self.statistics, self._time_watch = Statistics(), TimeWatch(system)
        options.read_command_line()
        self.integrator = Integrator(system, settings, self.statistics)
        self.parameters_changed = self._is_closed = False
        self.observe: Mapping[str, Any] = {}
        self.until: Until | None = None
        self.stopped_by: str | None = None
        self.earlier: Solution | None = None

    def solution(self) -> Solution:
        error = 0.0 if self._indicator is None else self._indicator.value
        own = self.record.solution(self.system, self.statistics.summary(self.system.comm), error)
        own = dataclasses.replace(
            own, stopped_by=self.stopped_by, _observe=self.observe, _settings=self.settings
        )
        return own if self.earlier is None else stages.joined(self.earlier, own)

    def resume_at(self, t: float, owned: Array, energy: float | None) -> None:
        """Go on from a stored state. Its stored energy, if given, spares the ledger a seam."""
        self.t = self._solved_to = t
        self.adopt(owned)
        if self._indicator is not None:
            self._indicator.forget()
        self.energy = self.energy if energy is None else energy
        self.write_fields()
        for clock in self.system.clocks():
            clock.value = t

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self.integrator.close()
            if self._indicator is not None:
                self._indicator.close()
            self.write_fields()
            self._issue_warnings(final=True)

    def steps(self, grid: Array) -> Iterator[Step]:
        """The steps from the present time through those of `grid`, or up to an event."""
        self._duration, gaps = float(grid[-1] - grid[0]), np.diff(grid).tolist()
        resumed_at = self.t if self.t not in grid else math.nan
        for i, end in enumerate(grid[1:].tolist()):
            scale = max(gaps[max(0, i - _NEIGHBOURS) : i + _NEIGHBOURS + 1])
            # The grid of a resumed run may differ from the first one's by round-off.
            while self.t < end and not same_instant(end, resumed_at, gaps[i]):
                if self.stopped_by is not None:
                    return
                try:
                    yield self.step_towards(end, scale)
                except _StoppedAtStart:
                    return

    def step_towards(self, end: float, scale: float = 0.0) -> Step:
        """One step that goes no further than `end`, among others of about the length `scale`.

        After any exception, the run and the fields are at the last accepted state.
        """
        if self._is_closed:
            raise EBMError("This Stepper is closed. Create a new one to go on.")
        try:
            with self.statistics.phases["step"], np.errstate(all="ignore"):
                step = self._advance(end, max(scale, end - self.t, self._last_span))
        except BaseException as error:
            self.write_fields()
            if isinstance(error, SlabFailure):
                raise self._explain(error) from None
            raise
        finally:
            for clock in self.system.clocks():
                clock.value = self.t
        self._issue_warnings()
        return step

    def _advance(self, end: float, scale: float) -> Step:
        system, integrator, record = self.system, self.integrator, self.record
        self.take_up_changes()
        if self.settings.store and not (
            self._conditions and (not self.is_attended or self._conditions.hold())
        ):
            self._conditions = Conditions(system)
        exact_start = was_moved = False
        if not len(record):
            # The checks take steps far shorter than the span, which must not be a sliver itself.
            span = max(end - self.t, _SLIVER * scale)
            first = self._first_state(span)
            arguments = first, self.t, span, self._duration or span, self.until is not None
            self.state, x, _ = agreed(system, lambda: integrator.prepare(*arguments))
            self.energy, exact_start = ledger.energy_of(system, self.state, self.t), x is not None
            was_moved = bool(self.settings.store) and self._was_moved_unasked(first)
            self._write_is_due |= bool(self._observers)
            record.begin(self.t, self.energy, self._observe(self.t))
        t = self._solved_to
        if same_instant(end, t, scale) or end <= t:
            # The next slab covers this sliver, so no time is lost.
            rest = np.where(system.layout.differential, 0.0, self.state)[None]
            slabs = [Polynomial(self.t, end, end - self.t, self.state, rest, exact_start=True)]
            return self._commit(end, t, self.state, record.idle(self.energy), slabs)

        jump, target = math.inf, end
        if self._jumps:
            jump = next((j for j in self._jumps if j > t and not same_instant(j, t, scale)), jump)
            target = jump if same_instant(end, jump, scale) else min(jump, end)
        if integrator.adaptive is not None:
            integrator.adaptive.duration = self._duration or max(
                end - record.columns["t"][0], scale
            )
        advances, event = self._slabs(t, target, exact_start)
        reached = advances[-1].t_end
        if self._indicator is not None:
            self._indicator.follow(advances)
        integrator.notices += self._time_watch.observe(t, reached)
        if reached == jump:
            integrator.restart()
        slabs = [
            Polynomial(a.t, a.t_end, a.tau, a.start, a.x, a.scheme, a.altered_by) for a in advances
        ]
        if exact_start or was_moved or self.t != slabs[0].t:
            causes = slabs[0].altered_by + ("a move of the start",) * was_moved
            slabs[0] = dataclasses.replace(
                slabs[0], t=self.t, exact_start=exact_start, altered_by=causes
            )
        if reached == target != end and same_instant(end, jump, scale):
            slabs[-1] = dataclasses.replace(slabs[-1], end=end)
        entry = advances[0].entry
        if len(advances) > 1:
            entry = ledger.merged([a.entry for a in advances], [a.tau for a in advances])
        self._last_span = reached - t
        if event is not None:
            causes = (*slabs[-1].altered_by, "an event")
            slabs[-1] = dataclasses.replace(slabs[-1], altered_by=causes)
        step = self._commit(slabs[-1].end, reached, advances[-1].end, entry, slabs)
        self.stopped_by = event
        return step

    def _slabs(self, t: float, end: float, exact_start: bool) -> tuple[list[Advance], str | None]:
        """Those of one step, and the event at their end."""
        arguments = t, end, self.state, self.energy
        if self.until is None:
            return agreed(self.system, lambda: self.integrator.advance(*arguments)), None
        self._write_is_due = True
        advances, event = self.until.step(*arguments, exact_start)
        if not advances:
            self.stopped_by = event
            raise _StoppedAtStart
        return advances, event

    def _was_moved_unasked(self, first: Array) -> bool:
        """Whether the check of the start has moved it by enough to warn."""
        system, layout = self.system, self.system.layout
        if self.settings.project_start or system.projects_start:
            return False
        move = (self.state[: layout.size] - first) * layout.differential[: layout.size]
        if system.constraints is not None:
            move[system.constraints.fixed] = 0.0
        moves, sizes = layout.peaks(move, first)
        return bool((moves > start._SILENT * sizes).any())

    def _first_state(self, span: float) -> Array:
        """Reduced parts keep their boundary apart, so the data is judged on the whole fields."""
        system, full = self.system, self.system.unreduced()
        owned = self.state[: system.layout.size].copy()
        if full is not system and system.constraints is not None:
            times = self.t, span, self._duration or span
            start.with_boundary_values(full, full.read(), *times, self.settings.project_start)
            owned[system.constraints.fixed] = system.constraints.values(np.array([self.t]))[0]
        return owned

    def _commit(
        self, t: float, solved_to: float, state: Array, entry: Entry, slabs: list[Polynomial]
    ) -> Step:
        record, previous = self.record, self.record.columns["energy"][-1]
        if self.energy != previous:
            entry.supplied_by[CHANGES] = self.energy - previous
        dt = slabs[0].tau if len(slabs) == 1 else t - self.t
        before, self.state, self._write_is_due = self.state, state, True
        try:
            observed = self._observe(t)
        except BaseException:
            self.state, self._write_is_due = before, True
            raise
        self.t, self._solved_to, self.energy = t, solved_to, entry.energy
        record.append(t, entry, observed)
        if self.settings.store:
            record.polynomials += [
                dataclasses.replace(slab, conditions=self._conditions) for slab in slabs
            ]
        self.statistics.counts["steps"] += 1
        if self.is_attended or not self.system.writes_lazily:
            self.write_fields()
        return Step(
            len(record),
            t,
            dt,
            entry.energy,
            entry.dissipated,
            entry.supplied,
            entry.defect(previous),
            entry.supplied_by,
            entry.outputs,
            entry.dissipated_by,
            observed,
            self.system,
            slabs,
        )

    def _observe(self, t: float) -> dict[str, Any]:
        if self._observers:
            self.write_fields()
            for clock in self.system.clocks():
                clock.value = t
        return {name: observer() for name, observer in self._observers.items()}

    def _issue_warnings(self, final: bool = False) -> None:
        """Only once a step is committed, so that a warning that raises loses nothing."""
        notices = self.integrator.notices
        notices += self.integrator.complaints(self._duration > 0, final)
        if self._indicator is not None and (complaint := self._indicator.complaint(final)):
            notices.append(complaint)
        while notices:
            warn(notices.pop(0))

    def take_up_changes(self) -> None:
        """Adopt the user's edits. The next slab books their energy as "changes"."""
        system = self.system
        if self.is_attended:
            system.look_for_edits()
        if self.integrator.slab.update():
            self._conditions = None
            self.energy = ledger.energy_of(system, self.state, self._solved_to)
            self.parameters_changed = True
            self.integrator.auditor.forget_round_off()
        may_be_edited = self.is_attended and not self._write_is_due
        if may_be_edited and anywhere(system.comm, system.fingerprint() != self._fingerprint):
            self._take_fields()
            size = system.layout.size
            self.state = system.layout.with_ghosts(
                start.with_efforts(system, self.state[:size], self.t)
            )
            self.integrator.restart()

    def _take_fields(self) -> None:
        system = self.system
        owned = system.read()
        start.require_finite(system, owned)
        self.adopt(owned)
        if self._indicator is not None:
            self._indicator.take_fields(self.state)
        self._fingerprint, self._write_is_due = system.fingerprint(), False

    def adopt(self, owned: Array) -> None:
        """Make this the current state."""
        state = self.system.layout.with_ghosts(owned)
        with np.errstate(all="ignore"):
            energy = ledger.energy_of(self.system, state, self._solved_to)
        if not math.isfinite(energy):
            raise EBMError(
                f"The energy is {energy} at t = {self.t:g}. Keep the fields within the domain of "
                "H, and its Constants and coefficients finite."
            )
        self.state, self.energy, self._write_is_due = state, energy, True

    def write_fields(self) -> None:
        """Bring the user's fields up to date."""
        if self._write_is_due:
            self.system.write(self.state)
            self._fingerprint = self.system.fingerprint() if self.is_attended else b""
            self._write_is_due = False

    def _explain(self, failure: SlabFailure) -> ConvergenceError:
        if failure.singular:
            cure = self.system.singular_advice
        elif self.statistics.counts["steps"] - self.integrator.solver.snes.outside_at < GRACE:
            cure = _OUTSIDE + (
                " Or take shorter steps, or pass `rtol`." * (not self.settings.adaptive)
            )
        elif self.settings.adaptive:
            cure = "Check the model and its inputs near that time."
        else:
            cure = "Take shorter steps, or pass `rtol` to have them chosen."
        if self.integrator.solver.snes.has_users_solver:
            cure = f"Try it without the PETSc options that choose a solver. {cure}"
        is_rough = self.integrator.auditor.projection.has_met_a_kink and self.settings.damping != 1
        if is_rough and not failure.singular and PENALTY_CURE not in failure.reason:
            cure += f" H has a kink: {PENALTY_CURE}."
        return ConvergenceError(
            f"The slab from t = {self.t:g} failed: {failure.reason}. {cure} The fields hold the "
            "state at that time, and the error's `solution` holds the run up to it.",
            self.t,
            failure.reason,
            self.solution(),
        )
