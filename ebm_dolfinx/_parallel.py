"""Agreement between ranks: reductions, and exceptions that reach every rank."""

import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array, Indices

#: How long a rank that has failed waits for the others before it ends the job, in seconds.
_PATIENCE = 120.0
#: Ranks that raise the same exception do so within this many seconds of each other.
_LAG = 20.0
#: `route` sends to at most this many ranks at once, and reaches more through others.
_FAN_OUT = 16
#: A context that does nothing, and need not be made anew.
NOTHING = nullcontext()
_private: dict[tuple[str, tuple[int, ...]], MPI.Comm] = {}
_held_by_petsc: list[PETSc.Comm] = []


class Abandoned(BaseException):
    """Ends the work under a `Brake`. Like `KeyboardInterrupt`, it passes `except Exception`."""


@dataclass
class Brake:
    """Lets one rank stop all, at no cost in messages: its wish travels with each `largest`.

    Attributes:
        comm: The private communicator of the work.
        is_pulled: Whether this rank wants to stop.
        is_sharing: Whether an exception raised at this moment would reach every rank.
    """

    comm: MPI.Comm
    is_pulled: Callable[[], bool]
    is_sharing: bool = False


#: The brake of the work in progress. All its ranks must set it at the same point.
brake: ContextVar[Brake | None] = ContextVar("brake", default=None)
#: The ranks that each do the same work alone. Their reductions all give the first rank's numbers.
copies: ContextVar[MPI.Comm | None] = ContextVar("copies", default=None)


def private(comm: MPI.Comm, purpose: str = "work") -> MPI.Comm:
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
    if (purpose, ranks) not in _private:
        _private[purpose, ranks] = own = comm.Dup()
        # PETSc frees its duplicate with its last object, which need not be at once on all ranks.
        # One of them would then make a new duplicate alone, and hang.
        _held_by_petsc.append(PETSc.Comm(own).duplicate())
    return _private[purpose, ranks]


def total(comm: MPI.Comm, local: Array) -> Array:
    """The sum of `local` over the ranks."""
    if comm.size == 1:
        return _of_first_copy(local)
    result = np.array(local, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def total_of(comm: MPI.Comm, part: float | Array) -> float:
    """The same for one number."""
    if comm.size == 1 and copies.get() is None:
        return float(part)
    return float(total(comm, np.array([part]))[0])


def largest(comm: MPI.Comm, local: Array) -> Array:
    """The maximum of `local` over the ranks. A NaN anywhere gives a result that is not finite."""
    active = brake.get()
    if active is None or active.comm != comm:
        return local if comm.size == 1 and copies.get() is None else _largest(comm, local)
    result = _largest(comm, np.append(local, float(active.is_pulled())))
    if result[-1]:
        brake.set(None)
        raise Abandoned
    return result[:-1].reshape(np.shape(local))


def _largest(comm: MPI.Comm, local: Array) -> Array:
    if comm.size == 1:
        return _of_first_copy(local)
    # MPI's maximum may drop a NaN.
    result = np.ascontiguousarray(np.where(np.isnan(local), np.inf, local))
    comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
    return result


def _of_first_copy(local: Array) -> Array:
    if (comm := copies.get()) is None:
        return local
    result = np.array(local, dtype=np.float64, order="C")
    comm.Bcast(result)
    return result


def first_number(comm: MPI.Comm, count: int) -> int:
    """How many things the ranks before this one have. Collective."""
    upto = np.array([count], np.int64)
    MPI.Intracomm(comm).Scan(MPI.IN_PLACE, upto)
    return int(upto[0]) - count


def anywhere(comm: MPI.Comm, flag: object) -> bool:
    """Whether `flag` is true on some rank."""
    if comm.size == 1 and copies.get() is None:
        return bool(flag)
    return bool(largest(comm, np.array([float(bool(flag))]))[0])


def shared_errors(comm: MPI.Comm) -> AbstractContextManager[None]:
    """Raise on every rank what the body raises on any. Collective."""
    return NOTHING if comm.size == 1 else _shared_errors(comm)


@contextmanager
def _shared_errors(comm: MPI.Comm) -> Iterator[None]:
    error: BaseException | None = None
    try:
        with _sharing(comm):
            yield
    except GeneratorExit:
        raise
    except BaseException as raised:
        error = raised
    if error is None:
        if not _largest(comm, np.zeros(1))[0]:
            return
    else:
        watchdog = threading.Timer(_PATIENCE, _abort, [error])
        watchdog.start()
        _largest(comm, np.ones(1))
        watchdog.cancel()
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    copy = comm.bcast(_portable(error) if error is not None else None, root=first)
    if comm.rank == first and error is not None and type(copy) is type(error):
        raise error
    copy.add_note(f"Raised on rank {first}.")
    raise copy from error


@contextmanager
def _sharing(comm: MPI.Comm) -> Iterator[None]:
    active = brake.get()
    if active is None or active.comm != comm or active.is_sharing:
        yield
        return
    active.is_sharing = True
    try:
        yield
    finally:
        active.is_sharing = False


def all_arrive(comm: MPI.Comm) -> bool:
    """Whether every rank soon gets here too. `comm` must serve no other purpose."""
    request, deadline = comm.Ibarrier(), time.monotonic() + _LAG
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-3)
    return True


def _abort(error: BaseException) -> None:
    traceback.print_exception(error)
    print(
        "The other ranks cannot be told of this error: they wait in a collective call that this "
        "rank never reached. Ending the job.",
        file=sys.stderr,
        flush=True,
    )
    os._exit(1)


def exchange(comm: MPI.Comm, letters: Mapping[int, Any], senders: Sequence[int]) -> list[Any]:
    """Send each letter to its rank, and give those of `senders`. Only these ranks take part."""
    requests = [comm.isend(letter, rank) for rank, letter in letters.items()]
    received = [comm.recv(source=rank, tag=0) for rank in senders]
    MPI.Request.waitall(requests)
    return received


def route(comm: MPI.Comm, destinations: Indices) -> Callable[..., Any]:
    """A function that sends each row of an array to its destination, or `back`. Collective.

    Rows arrive in the order of their senders. They make one hop for each digit of the distance
    (Bruck and others), so that a rank's messages grow only as the logarithm of the ranks.
    """
    comm = private(comm)

    def hop(stride: int, pieces: list[Any]) -> list[Any]:
        steps = range(stride, stride * len(pieces), stride)
        letters = {(comm.rank + step) % comm.size: piece for step, piece in zip(steps, pieces[1:])}
        return [pieces[0], *exchange(comm, letters, [(comm.rank - s) % comm.size for s in steps])]

    distances = (np.asarray(destinations, np.int64) - comm.rank) % comm.size
    senders, hops, stride = np.full(len(distances), comm.rank), [], 1
    while stride < comm.size:
        digits = distances // stride % _FAN_OUT
        parts = [np.flatnonzero(digits == d) for d in range(_FAN_OUT) if d * stride < comm.size]
        arrived = hop(stride, [np.array([distances[part], senders[part]]) for part in parts])
        hops.append((stride, parts, np.cumsum([piece.shape[1] for piece in arrived])[:-1]))
        (distances, senders), stride = np.hstack(arrived), stride * _FAN_OUT
    order = np.argsort(senders, kind="stable")

    def send(rows: Any, back: bool = False) -> Any:
        if not back:
            for stride, parts, _ in hops:
                rows = np.concatenate(hop(stride, [rows[part] for part in parts]))
            return rows[order]
        rows = _unsorted(rows, order)
        for stride, parts, ends in reversed(hops):
            returned = np.concatenate(hop(-stride, np.split(rows, ends)))
            rows = _unsorted(returned, np.concatenate(parts))
        return rows

    return send


def _unsorted(rows: Any, order: Indices) -> Any:
    result = np.empty_like(rows)
    result[order] = rows
    return result


def _portable(error: BaseException) -> BaseException:
    """A copy that can be sent, of the same type if possible, so that all ranks catch it alike."""
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        return EBMError(f"{type(error).__name__}: {error}")
    return copy
