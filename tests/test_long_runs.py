"""No rank is left waiting, and nothing piles up."""

import gc

from mpi4py import MPI

import numpy as np
import pytest
import reproduce_paper as paper_models
from dolfinx import io
from helpers import WORLD, allen_cahn, boundary, bump, function, heat, square
from ufl import dx

import ebm_dolfinx as ebm


@pytest.mark.three_ranks
@pytest.mark.parametrize("place", ["callback", "input", "data"])
def test_exception_on_one_rank_is_raised_on_all(place):
    def check(name, t):
        if name == place and t > 0.25 and WORLD.rank == WORLD.size - 1:
            raise KeyError(f"my {name} failed")
        return 0.0

    domain = square()
    u = function(domain)
    model = heat(
        u,
        ports={"source": ebm.Port(lambda a, phi: a * phi[u] * dx, lambda t: 1 + check("input", t))},
        bcs={u: ebm.Dirichlet(lambda x, t: check("data", t) * x[0], boundary(domain))},
    )
    with pytest.raises(KeyError, match=f"my {place} failed"):
        ebm.solve(model, np.linspace(0, 1, 11), callback=lambda step: check("callback", step.t))
    assert ebm.solve(model, [0, 0.1]).energy[0] > 0.01


@pytest.mark.three_ranks
@pytest.mark.filterwarnings("ignore:The reduced model has left")
def test_parameter_sweep_on_sub_communicators(folder):
    group = WORLD.rank % 2
    comm, energies = WORLD.Split(group), []
    for ranks in (comm, MPI.COMM_SELF):
        model, v, w = paper_models.cahn_hilliard(comm=ranks)
        # The groups take different numbers of steps, so a call on all ranks would hang.
        times = np.linspace(0, 0.05, 4 + group)
        path = folder / f"{group}.ebm" if ranks is comm else None
        full = ebm.solve(model, times, store=True, checkpoint=path)
        reduced = ebm.reduce(model, {f: ebm.pod(full.snapshots(f), modes=3) for f in (v, w)})
        energies.append([*full.energy, *ebm.solve(reduced, times).energy])
    comm.Free()
    assert energies[0] == pytest.approx(energies[1], abs=1e-9)


@pytest.mark.three_ranks
def test_ranks_with_no_cells_store_write_and_reduce(folder):
    def build():
        u = function(square(1), ("Lagrange", 2), values=bump)
        return allen_cahn(u), u

    (model, u), times = build(), np.linspace(0, 1, 7)
    full = ebm.solve(model, times, store=True)
    names = ["u.xdmf", "u.bp"] if hasattr(io, "VTXWriter") else ["u.xdmf"]
    outputs = [ebm.Output(folder / name) for name in names]
    options = {"checkpoint": folder / "run.ebm", "resume": True, "output": outputs}
    ebm.solve(build()[0], times[:3], **options)
    assert ebm.solve(build()[0], times, **options).energy == pytest.approx(full.energy, abs=1e-12)
    sampled = ebm.hyperreduce(ebm.reduce(model, {u: ebm.pod(full.snapshots(u))}), full)
    u.interpolate(bump)
    assert ebm.solve(sampled, times).energy == pytest.approx(full.energy, rel=1e-4)


@pytest.mark.parallel
def test_models_leave_no_communicators_behind():
    """An attribute goes with every copy of a communicator, and so counts those that are alive."""
    alive = []
    key = MPI.Comm.Create_keyval(lambda *_: alive.append(1) or True, lambda *_: alive.pop())
    comm = WORLD.Dup()
    comm.Set_attr(key, True)
    counts = []
    for _ in range(2):
        for i in range(15):
            model = heat(function(square(8, comm), values=bump))
            ebm.solve(model, [0, 1]) if i % 2 else ebm.Stepper(model).step(1.0)
        gc.collect()
        counts.append(len(alive))
    assert counts[0] > 0 and counts[1] - counts[0] < 7
