"""A run in progress: its state, its ledger, and its link to the user's fields."""

import math
from collections.abc import Iterator

import numpy as np

from ebm_dolfinx._errors import ConvergenceError, EBMError
from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import Array
from ebm_dolfinx.linear import options
from ebm_dolfinx.slab import ledger
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.stepping import start
from ebm_dolfinx.stepping.integrator import Integrator
from ebm_dolfinx.stepping.settings import Settings
from ebm_dolfinx.stepping.solution import Polynomial, Record, Solution, Step
from ebm_dolfinx.system.protocol import CHANGES, System


class Run:
    """All methods are collective.

    Attributes:
        t, state, energy: The current time, local state and H.
        parameters_changed: Whether the user has changed a parameter since the start.
    """

    state: Array
    energy: float

    def __init__(self, system: System, settings: Settings, t: float):
        self.system, self.settings, self.t = system, settings, t
        system.begin_run()
        ports = system.operators().ports
        self._take_fields()
        self._jumps = sorted({jump for port in ports.values() for jump in port.jumps})
        self.record = Record({n: p.shape for n, p in ports.items()}, ledger.supply_names(system))
        self.record.begin(t, self.energy)
        self.statistics = Statistics()
        options.read_command_line(settings.prefix)
        self.integrator = Integrator(system, settings, self.statistics)
        self.parameters_changed = self._is_closed = False

    def solution(self) -> Solution:
        return self.record.solution(self.system, self.statistics.summary(self.system.comm))

    def resume_at(self, t: float, owned: Array, energy: float | None) -> None:
        """Go on from a stored state. Its stored energy, if given, spares the ledger a seam."""
        self.t = t
        self.adopt(owned)
        self.energy = self.energy if energy is None else energy
        self.write_fields()
        for clock in self.system.clocks():
            clock.value = t

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self.integrator.solver.close()
            self.write_fields()

    def steps(self, grid: Array) -> Iterator[Step]:
        """The slabs from the present time through those of `grid`."""
        for previous, end in zip(grid, grid[1:]):
            # The grid of a resumed run may differ from the first one's by round-off.
            if end - self.t > 1e-9 * (end - previous):
                while self.t < end:
                    yield self.step_towards(float(end), float(end) - self.t)

    def step_towards(self, end: float, span: float) -> Step:
        """One slab that goes no further than `end`, which is `span` ahead."""
        if self._is_closed:
            raise EBMError("This Stepper is closed. Create a new one to go on.")
        margin = 1e-9 * span
        jump = next((t for t in self._jumps if t > self.t + margin), math.inf)
        if jump < end - margin:
            end, span = jump, jump - self.t
        try:
            with self.statistics.phases["step"], np.errstate(all="ignore"):
                step = self._advance(end, span)
        except SlabFailure as failure:
            self.write_fields()
            raise self._explain(failure) from None
        finally:
            for clock in self.system.clocks():
                clock.value = self.t
        if abs(self.t - jump) <= margin:
            self.integrator.restart()
        return step

    def _advance(self, end: float, span: float) -> Step:
        system, integrator, record = self.system, self.integrator, self.record
        self.take_up_changes()
        exact_start = False
        if not len(record):
            self.state, x = integrator.prepare(self.state[: system.layout.size], self.t, span)
            self.energy, exact_start = ledger.energy_of(system, self.state), x is not None
            record.begin(self.t, self.energy)
        tau, x, state, entry = integrator.advance(self.t, span, self.state, self.energy)

        previous = record.columns["energy"][-1]
        if self.energy != previous:
            entry.supplied_by[CHANGES] = self.energy - previous
        end = end if tau > (1 - 1e-7) * span else self.t + tau
        polynomial = Polynomial(self.t, end, tau, self.state, x, exact_start)
        self.t, self.state, self.energy = end, state, entry.energy
        record.append(end, entry)
        if self.settings.store:
            record.polynomials.append(polynomial)
        self.statistics.counts["steps"] += 1
        self._write_is_due = True
        if not system.writes_lazily:
            self.write_fields()
        return Step(
            len(record),
            end,
            tau,
            entry.energy,
            entry.dissipated,
            entry.supplied,
            entry.defect(previous),
            entry.supplied_by,
            entry.outputs,
            system,
            polynomial,
        )

    def take_up_changes(self) -> None:
        """Adopt the user's edits. The next slab books their energy as "changes"."""
        system = self.system
        if self.integrator.slab.update():
            self.energy, self.parameters_changed = ledger.energy_of(system, self.state), True
        if not self._write_is_due and anywhere(
            system.comm, system.fingerprint() != self._fingerprint
        ):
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
        self._fingerprint, self._write_is_due = system.fingerprint(), False

    def adopt(self, owned: Array) -> None:
        """Make this the current state."""
        state = self.system.layout.with_ghosts(owned)
        with np.errstate(all="ignore"):
            energy = ledger.energy_of(self.system, state)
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
            self._fingerprint, self._write_is_due = self.system.fingerprint(), False

    def _explain(self, failure: SlabFailure) -> ConvergenceError:
        if failure.singular:
            cure = self.system.singular_advice
        elif self.settings.adaptive:
            cure = "Check the model and its inputs near that time."
        else:
            cure = "Take shorter steps, or pass `rtol` to have them chosen."
        return ConvergenceError(
            f"The slab from t = {self.t:g} failed: {failure.reason}. {cure} The fields hold the "
            "state at that time, and the error's `solution` holds the run up to it.",
            self.t,
            failure.reason,
            self.solution(),
        )
