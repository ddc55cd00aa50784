"""Agreement between ranks: reductions, and exceptions that reach every rank."""

import math
import os
import pickle
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array, Indices

#: How long a rank that has failed waits for the others before it ends the job, in seconds.
_PATIENCE = 120.0
_private: dict[tuple[int, ...], MPI.Comm] = {}


def private(comm: MPI.Comm) -> MPI.Comm:
    """The package's own communicator for the ranks of `comm`. Collective.

    There is one for each set of ranks, and it outlives every mesh. So thousands of models use up
    no communicators, and PETSc can always free the objects of a stepper that was never closed.
    """
    if comm.size == 1:
        return MPI.COMM_SELF
    groups = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = tuple(groups[0].Translate_ranks(list(range(comm.size)), groups[1]))
    for group in groups:
        group.Free()
    if ranks not in _private:
        _private[ranks] = comm.Dup()
    return _private[ranks]


def total(comm: MPI.Comm, local: Array) -> Array:
    """The sum of `local` over the ranks."""
    if comm.size == 1:
        return local
    result = np.array(local, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def largest(comm: MPI.Comm, local: Array) -> Array:
    """The maximum of `local` over the ranks. A NaN anywhere gives a result that is not finite."""
    if comm.size == 1:
        return local
    # MPI's maximum may drop a NaN.
    result = np.ascontiguousarray(np.where(np.isnan(local), np.inf, local))
    comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
    return result


def anywhere(comm: MPI.Comm, flag: object) -> bool:
    """Whether `flag` is true on some rank."""
    return bool(flag) if comm.size == 1 else bool(largest(comm, np.array([float(bool(flag))]))[0])


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the body raises on any. Collective."""
    if comm.size == 1:
        yield
        return
    error: Exception | None = None
    try:
        yield
    except Exception as raised:
        error = raised
    if error is None:
        if not anywhere(comm, False):
            return
    else:
        watchdog = threading.Timer(_PATIENCE, _abort, [error])
        watchdog.start()
        anywhere(comm, True)
        watchdog.cancel()
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    copy = comm.bcast(_portable(error) if error is not None else None, root=first)
    if comm.rank == first and error is not None and type(copy) is type(error):
        raise error
    copy.add_note(f"Raised on rank {first}.")
    raise copy from error


def _abort(error: Exception) -> None:
    traceback.print_exception(error)
    print(
        "The other ranks cannot be told of this error: they wait in a collective call that this "
        "rank never reached. Ending the job.",
        file=sys.stderr,
        flush=True,
    )
    os._exit(1)


def route(comm: MPI.Comm, destinations: Indices) -> Callable[..., Any]:
    """A function that sends each row of an array to its destination, or `back`. Collective."""
    order = np.argsort(destinations, kind="stable")
    sent = np.bincount(destinations, minlength=comm.size)
    received = np.array(comm.alltoall(sent.tolist()))

    def send(rows: Any, back: bool = False) -> Any:
        width = math.prod(rows.shape[1:])
        out, into = (received, sent) if back else (sent, received)
        result = np.empty((into.sum(), *rows.shape[1:]), rows.dtype)
        ordered = np.ascontiguousarray(rows if back else rows[order])
        comm.Alltoallv([ordered, out * width], [result, into * width])
        if back:
            result[order] = result.copy()
        return result

    return send


def _portable(error: Exception) -> Exception:
    """A copy that can be sent, of the same type if possible, so that all ranks catch it alike."""
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        return EBMError(f"{type(error).__name__}: {error}")
    return copy
