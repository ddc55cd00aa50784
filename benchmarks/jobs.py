"""The timed runs. Each gets a process of its own, so that its peak memory is its own.

Usage: jobs.py NAME JSON_ARGUMENTS. The last line printed is the result as JSON.
"""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import baselines
import numpy as np
import pfhub
import reproduce_paper as paper_models
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import ebm_dolfinx as ebm

WORLD = MPI.COMM_WORLD


def timed(function, *arguments, **options):
    WORLD.Barrier()
    started = time.perf_counter()
    result = function(*arguments, **options)
    return result, WORLD.allreduce(time.perf_counter() - started, op=MPI.MAX)


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def solved(model, times, **options):
    solution, seconds = timed(ebm.solve, model, times, progress=False, **options)
    defect = np.abs(solution.defect).max()
    change = np.abs(np.diff(solution.energy)).max()
    return {
        **solution.stats,
        "time": seconds,
        "defect": defect / change if solution.dissipated.any() else defect / solution.energy[0],
    }


def phase_field(kind, domain, eps):
    """Allen-Cahn or Cahn-Hilliard."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    v, w = fem.Function(V, name="v"), fem.Function(V, name="w")
    energy = (eps / 2 * inner(grad(v), grad(v)) + (v**2 - 1) ** 2 / (4 * eps)) * dx
    v.interpolate(lambda x: 0.1 + 0.6 * np.cos(np.pi * x[0]) * np.cos(2 * np.pi * x[1]))
    if kind == "Allen-Cahn":
        return ebm.Model(z1=v, energy=energy, r=lambda e, phi: e[v] * phi[v] * dx)
    return ebm.Model(
        z1=v,
        z3=w,
        energy=energy,
        j=lambda e, phi: (e[w] * phi[v] - e[v] * phi[w]) * dx,
        r=lambda e, phi: inner(grad(e[w]), grad(phi[w])) * dx,
    )


def spinodal(save):
    """PFHub 1b to t = 20."""
    model, c = pfhub.build(128)
    result = solved(model, np.linspace(0, 20, 21))
    np.save(save, c.x.array)
    return result


def spinodal_by_hand(save):
    square = mesh.create_rectangle(WORLD, [[0, 0], [200, 200]], [128, 128])
    c = fem.Function(fem.functionspace(square, ("Lagrange", 1)))
    c.interpolate(pfhub.initial)
    _, seconds = timed(baselines.unrolled(c, tau=1.0, steps=20, k=3))
    np.save(save, c.x.array)
    return {"time": seconds}


def wave(save, solver=None):
    V = fem.functionspace(mesh.create_unit_square(WORLD, 128, 128), ("Lagrange", 1))
    u, v = fem.Function(V, name="u"), fem.Function(V, name="v")
    u.interpolate(lambda x: np.exp(-50 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2)))
    if solver:
        result = {"time": timed(baselines.crank_nicolson(u, v, 1e-3, 1000, solver))[1]}
    else:
        model = ebm.Model(
            z1=[u, v],
            energy=(inner(grad(u), grad(u)) + v**2) / 2 * dx,
            j=lambda e, phi: (e[u] * phi[v] - e[v] * phi[u]) * dx,
        )
        result = solved(model, np.linspace(0, 1, 1001), degree=1)
    np.save(save, u.x.array)
    return result


def circuit():
    with tempfile.TemporaryDirectory() as empty:
        (model, _), seconds = timed(paper_models.circuit, jit_options={"cache_dir": empty})
        return solved(model, np.linspace(0, 10, 1001)) | {"build": seconds}


def many_steps():
    """The resident memory after 1,000 and 10,000 steps, with a checkpoint every 100."""
    domain, sizes = mesh.create_unit_square(WORLD, 16, 16), []
    model = phase_field("Cahn-Hilliard", domain, 0.1)

    def watch(step):
        if step.index in (1000, 10000):
            sizes.append(resident_megabytes())

    with tempfile.TemporaryDirectory() as folder:
        options = {"checkpoint": Path(WORLD.bcast(folder), "run.ebm"), "checkpoint_every": 100}
        return solved(model, np.linspace(0, 0.1, 10001), callback=watch, **options) | {"mb": sizes}


def many_models():
    """The resident memory after 100 and 1,000 models, each on a mesh of its own."""
    sizes = []
    for count in range(1, 1001):
        domain = mesh.create_unit_square(WORLD, 8, 8)
        ebm.solve(phase_field("Allen-Cahn", domain, 0.1), [0, 0.01], progress=False)
        if count in (100, 1000):
            sizes.append(resident_megabytes())
    return {"mb": sizes}


if __name__ == "__main__":
    imported = resident_megabytes()
    result = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    result |= {"peak": WORLD.allreduce(peak), "imported": WORLD.allreduce(imported)}
    if WORLD.rank == 0:
        print(json.dumps(result))
