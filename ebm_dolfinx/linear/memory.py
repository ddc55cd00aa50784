"""How much memory a job has on this node, and how many of its ranks share that."""

import os
import re
import resource
from pathlib import Path

from mpi4py import MPI

#: Where a job's or a container's limit stands, in the two versions of control groups.
_LIMITS = {"": "memory.max", "memory": "memory.limit_in_bytes"}
_GROUPS = Path("/sys/fs/cgroup")
#: The limits of `ulimit -v` and `-d`, with the line of /proc/self/status that each one bounds.
_ULIMITS = {resource.RLIMIT_AS: "VmSize", resource.RLIMIT_DATA: "VmData"}
#: Where launchers say how many ranks they have put on this node: MPICH's and Intel's, Open MPI's,
#: MVAPICH's, Cray's, and last Slurm's, which lists all nodes as in "4(x2),3".
_RANKS_ON_NODE = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "PMI_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


def memory() -> float:
    """The bytes that the job's ranks on this node may use together."""
    ranks = ranks_on_node(MPI.COMM_SELF)
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        _, controller, path = line.split(":", 2)
        if controller in _LIMITS:
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                limit = _text(_GROUPS / controller / folder / _LIMITS[controller]).strip()
                limits += [float(limit)] if limit.isdigit() else []
    for kind, name in _ULIMITS.items():
        if (allowed := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            # Libraries map a gigabyte that they never touch, and it counts.
            used = re.search(rf"{name}:\s*(\d+) kB", _text(Path("/proc/self/status")))
            limits.append(ranks * max(allowed - (1024.0 * int(used[1]) if used else 0.0), 0.0))
    return min(limits)


def ranks_on_node(comm: MPI.Comm) -> int:
    """All of the job's, also those outside `comm`, which cannot be asked. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    own, others = node.size, MPI.COMM_WORLD.size - comm.size
    node.Free()
    for name in _RANKS_ON_NODE:
        if counts := re.findall(r"(?:^|,)(\d+)", os.environ.get(name, "")):
            return max(own, min(own + others, max(map(int, counts))))
    return max(own, min(own + others, os.cpu_count() or 1))


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
