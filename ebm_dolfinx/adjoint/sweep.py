"""The backward pass over a stored run."""

import itertools
from contextlib import closing

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._types import Array
from ebm_dolfinx.adjoint.backward import Backward, energy_derivative
from ebm_dolfinx.adjoint.checks import Weights
from ebm_dolfinx.adjoint.derivatives import Derivatives
from ebm_dolfinx.adjoint.start import CheckedStart
from ebm_dolfinx.adjoint.transposed import TransposedSlab, TransposedSolver
from ebm_dolfinx.slab.scheme import implicit_euler
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.stepping.solution import Polynomial, Solution
from ebm_dolfinx.system.protocol import Points

#: A record that is computed again agrees to round-off, which is below this fraction of its peak.
_REPRODUCED = 1e-9


class Sweep:
    """It leaves stored states in the user's fields. All methods are collective."""

    def __init__(self, solution: Solution, weights: Weights, derivatives: Derivatives):
        assert solution._system is not None and solution._settings is not None
        self._solution, self._weights, self._derivatives = solution, weights, derivatives
        self._system, self._settings = solution._system, solution._settings
        self._slabs, self.statistics = solution._polynomials, Statistics()
        self._peaks = {
            name: np.nan_to_num(np.abs(solution.observed[name])).max(axis=0)
            for name in weights.observed
        }
        ports = self._system.operators().ports
        self._energy_scale = np.abs(
            np.concatenate([solution.energy, *(solution.supplied_by[name] for name in ports)])
        ).max()
        self._first = next((slab for slab in self._slabs if slab.scheme), self._slabs[0])
        self._slab = TransposedSlab(
            self._system, self._first.scheme or implicit_euler(), self.statistics
        )

    def by_start(self) -> Array:
        """The local derivative by the given start. It adds to the parameters' on the way."""
        system, layout, slabs = self._system, self._system.layout, self._slabs
        steps = np.searchsorted(self._solution.t, [slab.end for slab in slabs]).tolist()
        by_state = np.zeros(layout.size)
        with closing(TransposedSolver(self._slab, self._settings)) as solver:
            backward = Backward(self._slab, solver, self._derivatives)
            pairs = zip(reversed(steps), reversed(slabs))
            for step, group in itertools.groupby(pairs, key=lambda pair: pair[0]):
                by_state = self._through(backward, step, [slab for _, slab in group], by_state)
        vars(self._slab).pop("true_jacobian", None)
        by_state += self._of_records(0, slabs[0].start)
        may_move = any(block.kind in ("z1", "z3") for block in layout.blocks)
        if self._first.scheme and may_move and self._was_checked:
            checked = CheckedStart(system, self._first, self._settings, self._derivatives)
            by_state = checked.backward(by_state, self.statistics)
        on_fixed = backward.on_fixed(by_state)
        for data in self._derivatives.data:
            data.add_start(slabs[0].t, on_fixed)
        return (layout.with_ghosts(by_state) - on_fixed) * layout.differential

    @property
    def _was_checked(self) -> bool:
        settings, first = self._settings, self._slabs[0]
        return first.exact_start and (settings.check_start or settings.project_start)

    def _through(
        self, backward: Backward, step: int, slabs: list[Polynomial], by_end: Array
    ) -> Array:
        """Back over one step, whose slabs come last first."""
        slab, ports = self._slab, self._slab.operators.ports
        supplies, losses = (
            {name: float(weights[step - 1]) for name, weights in table.items()}
            for table in (self._weights.supplied_by, self._weights.dissipated_by)
        )
        if slabs[0].scheme is None:
            return np.asarray(by_end + self._of_records(step, slabs[0].start))
        supplied = np.zeros(len(ports))
        for stored in slabs:
            slab.load(stored)
            if stored is slabs[0]:
                by_end = by_end + self._of_records(step, slab.end_state(stored.x))
            supplied += [slab.work(port.operator, stored.x) for port in ports.values()]
            by_end = backward.step(by_end, supplies, losses)
        for name, found in zip(ports, total(slab.layout.comm, supplied) if ports else ()):
            recorded = self._solution.supplied_by[name][step - 1]
            if not abs(found - recorded) <= _REPRODUCED * self._energy_scale:
                raise EBMError(
                    f"The input of port '{name}' is not what it was in the run, at t = "
                    f"{slabs[-1].t:g}. Leave what its function reads unchanged until the gradient "
                    "is taken."
                )
        return by_end

    def _of_records(self, node: int, state: Array) -> Array:
        """The owned derivative of the energy and the observed values at one time."""
        system, t = self._system, float(self._solution.t[node])
        share = np.zeros(system.layout.local_size)
        if weight := self._weights.energy[node]:
            points = Points(state[None], state[None], np.array([t]))
            share += energy_derivative(self._slab, self._derivatives, points, np.array([weight]))[0]
        due = {n: w[node] for n, w in self._weights.observed.items() if w[node].any()}
        if due:
            system.write(state)
            for clock in system.clocks():
                clock.value = t
        for name, weights in due.items():
            observed, record = self._derivatives.observed[name], self._solution.observed[name]
            errors = np.nan_to_num(np.abs(observed.value() - record[node]))
            if anywhere(system.comm, (errors > _REPRODUCED * self._peaks[name]).any()):
                raise EBMError(
                    f"'{name}' in `observe` does not give what it gave at t = {t:g}: a Constant "
                    "or Function in it was edited during or after the run. Put data that changes "
                    "into the weights, or write it as an expression in `t`."
                )
            share += observed.add(np.asarray(weights))
        return system.layout.summed(share)
