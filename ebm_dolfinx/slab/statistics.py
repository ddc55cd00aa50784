"""Counts and times of a run's phases, which are also PETSc log events."""

import functools
import time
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
    """A context manager that times its body, less the phases within it."""

    def __init__(self, name: str, inner_time: list[float]):
        self.seconds = 0.0
        self._event, self._inner_time = _event(_EVENTS[name]), inner_time

    def __enter__(self) -> None:
        self._event.begin()
        self._inner_time.append(0.0)
        self._started = time.perf_counter()

    def __exit__(self, *exception: object) -> None:
        elapsed = time.perf_counter() - self._started
        self.seconds += elapsed - self._inner_time.pop()
        self._inner_time[-1] += elapsed
        self._event.end()


class Statistics:
    def __init__(self) -> None:
        self.counts = dict.fromkeys(_COUNTS, 0)
        inner_time = [0.0]
        self.phases = {name: Phase(name, inner_time) for name in _EVENTS}

    def summary(self, comm: MPI.Comm) -> dict[str, Any]:
        """The counts, and each phase's time on the slowest rank. Collective."""
        seconds = largest(comm, np.array([phase.seconds for phase in self.phases.values()]))
        names = ("other" if name == "step" else name for name in self.phases)
        return {**self.counts, "seconds": dict(zip(names, seconds.tolist()))}
