"""Opens what `Solution.save` has written."""

import contextlib

from mpi4py import MPI

from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx.model.base import BaseModel, system_of
from ebm_dolfinx.stepping import archive
from ebm_dolfinx.stepping.solution import Solution
from ebm_dolfinx.storage import container


@single_threaded
def load_solution(path: container.PathLike, model: BaseModel | None = None) -> Solution:
    """The `Solution` that `save` has written, on any number of ranks. Collective with a model.

    Args:
        path: The file.
        model: The model of the run, built again; or of one of its stages. With it, the fields
            that the run has stored come back. Its own fields stay as they are.

    Raises:
        EBMError: If the file is damaged, or its fields are those of another model or mesh.
    """
    system = None if model is None else system_of(model)
    comm = MPI.COMM_SELF if system is None else system.comm
    with contextlib.closing(container.Reader(comm, path, archive.KIND)) as file:
        entries = archive.read_ledger(file)
        if system is None or not file.meta["stages"]:
            return Solution(**entries, _comm=comm, _system=None, _polynomials=[])
        own, others = archive.read_stages(file, system)
    return Solution(
        **entries, _comm=comm, _system=system, _polynomials=own.slabs, _others=tuple(others)
    )
