"""Whether a model's factors would fit the memory."""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx.system.protocol import System

#: Below this many unknowns, even dense factors take less than a gigabyte.
_SURELY_FITS = 10_000
#: In 3D, nested dissection leaves this many numbers times (unknowns times row length^1/2)^(4/3).
_FILL_3D = 2.5
#: In 2D it leaves this many, times unknowns, the root of the row length and log2 of the unknowns.
_FILL_2D = 2.5
#: Bytes for each number, with the fronts that are held while it is made.
_BYTES = 12
#: The factors may take this share of the memory. The matrices and their sums need the rest.
_SHARE = 0.6
#: Where a job's or a container's limit stands, in the two versions of control groups.
_LIMITS = {"": "memory.max", "memory": "memory.limit_in_bytes"}
_GROUPS = Path("/sys/fs/cgroup")


def factors_fit(system: System, k: int) -> bool:
    """An estimate from the number of unknowns and the length of the rows. Collective."""
    layout = system.layout
    if layout.dimension < 2 or layout.global_size < _SURELY_FITS:
        return True
    machine = layout.comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = factor_bytes(system, k) * machine.size / layout.comm.size
    machine.Free()
    return not anywhere(layout.comm, needed > _SHARE * memory())


def factor_bytes(system: System, k: int) -> float:
    """For all stages of a linear slab, or the one matrix that serves a nonlinear one."""
    layout, operators = system.layout, system.operators()
    flows = [operators.gradient, *(operator for _, operator in operators.flows())]
    lengths = np.zeros(layout.local_size)
    for matrix in (m for op in flows for m in (op.by_state, op.by_effort)):
        if matrix is not None and getattr(matrix, "format", "") == "csr":
            lengths = np.maximum(lengths, np.diff(matrix.indptr))
    # The rate of a z2 field is eliminated, so it and its effort count once.
    counted = ~layout.mask("z2")[: layout.size]
    sums = np.array([counted.sum(), lengths[: layout.size][counted].sum()], float)
    size, entries = total(layout.comm, sums)
    root = np.sqrt(max(entries / size, 1.0))
    if layout.dimension == 2:
        numbers = _FILL_2D * size * root * np.log2(size)
    else:
        numbers = _FILL_3D * (size * root) ** (4 / 3)
    is_linear = not any(term.degree for operator in flows for term in operator.terms)
    return float(_BYTES * numbers * (k if is_linear else 1))


def memory() -> float:
    """This machine's bytes, or the fewer that the job may use."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        _, controller, path = line.split(":", 2)
        if controller in _LIMITS:
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                limit = _text(_GROUPS / controller / folder / _LIMITS[controller]).strip()
                limits += [float(limit)] if limit.isdigit() else []
    return min(limits)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
