"""Counts and times of a run's phases, which are also PETSc log events."""

import functools
from time import perf_counter
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ebm_dolfinx._parallel import largest

_EVENTS = {
    "start": "EBMStart",
    "residual": "EBMResidual",
    "jacobian": "EBMJacobian",
    "factorization": "EBMFactor",
    "linear_solve": "EBMLinearSolve",
    "error_estimate": "EBMEstimate",
    "ledger": "EBMLedger",
    "step": "EBMStep",
}
_COUNTS = (
    "steps",
    "rejected_steps",
    "iterations",
    "krylov_iterations",
    "residuals",
    "jacobians",
    "factorizations",
    "projection_points",
)


@functools.cache
def _event(name: str) -> PETSc.LogEvent:
    return PETSc.Log.Event(name)


class Phase:
    """A context manager that times its body, less the phases within it.

    Args:
        booked: Holds the time of all phases so far.
    """

    def __init__(self, name: str, booked: list[float]):
        self.seconds, self._booked = 0.0, booked
        self._begin, self._end = _event(_EVENTS[name]).begin, _event(_EVENTS[name]).end

    def __enter__(self) -> None:
        self._begin()
        self._started = perf_counter() - self._booked[0]

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        own = perf_counter() - self._booked[0] - self._started
        self.seconds += own
        self._booked[0] += own
        self._end()


class Statistics:
    def __init__(self) -> None:
        self.counts = dict.fromkeys(_COUNTS, 0)
        booked = [0.0]
        self.phases = {name: Phase(name, booked) for name in _EVENTS}

    def summary(self, comm: MPI.Comm) -> dict[str, Any]:
        """The counts, and each phase's time on the slowest rank. Collective."""
        seconds = largest(comm, np.array([phase.seconds for phase in self.phases.values()]))
        names = ("other" if name == "step" else name for name in self.phases)
        return {**self.counts, "seconds": dict(zip(names, seconds.tolist()))}
