"""The timed runs. Each gets a process of its own, so that its peak memory is its own.

Usage: jobs.py NAME JSON_ARGUMENTS. The last line printed is the result as JSON.
"""

import json
import resource
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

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
    """Allen-Cahn or Cahn-Hilliard, with its fields and a function that sets the start."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    v, w = fem.Function(V, name="v"), fem.Function(V, name="w")
    energy = (eps / 2 * inner(grad(v), grad(v)) + (v**2 - 1) ** 2 / (4 * eps)) * dx

    def start():
        def waves(points):
            x, y, z = np.pi * points
            return 0.1 + 0.6 * np.cos(x) * np.cos(2 * y) * np.cos(z) + 0.3 * np.cos(y)

        v.interpolate(waves)

    start()
    if kind == "Allen-Cahn":
        return ebm.Model(z1=v, energy=energy, r=lambda e, phi: e[v] * phi[v] * dx), [v], start
    model = ebm.Model(
        z1=v,
        z3=w,
        energy=energy,
        j=lambda e, phi: (e[w] * phi[v] - e[v] * phi[w]) * dx,
        r=lambda e, phi: inner(grad(e[w]), grad(phi[w])) * dx,
    )
    return model, [v, w], start


def spinodal(n=128, steps=20, save=None, apart=False, **options):
    """PFHub 1b to t = 20. If `apart`, each rank solves all of it."""
    model, c = pfhub.build(n, comm=MPI.COMM_SELF if apart else WORLD)
    result = solved(model, np.linspace(0, 20, steps + 1), **options)
    if save:
        np.save(save, c.x.array)
    return result


def spinodal_by_hand(scheme, steps, save, **options):
    square = mesh.create_rectangle(WORLD, [[0, 0], [200, 200]], [128, 128])
    c = fem.Function(fem.functionspace(square, ("Lagrange", 1)))
    c.interpolate(pfhub.initial)
    _, seconds = timed(getattr(baselines, scheme)(c, 20 / steps, steps, **options))
    np.save(save, c.x.array)
    return {"time": seconds}


def wave(save, scheme=None, solver=None):
    V = fem.functionspace(mesh.create_unit_square(WORLD, 128, 128), ("Lagrange", 1))
    u, v = fem.Function(V, name="u"), fem.Function(V, name="v")
    u.interpolate(lambda x: np.exp(-50 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2)))
    if scheme:
        result = {"time": timed(getattr(baselines, scheme)(u, v, 1e-3, 1000, solver))[1]}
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


def cube(kind, n, degree):
    model, fields, _ = phase_field(kind, mesh.create_unit_cube(WORLD, n, n, n), 0.1)
    tau = 0.02 if kind == "Allen-Cahn" else 1e-3
    result = solved(model, [0, tau, 2 * tau], degree=degree, iterative=True)
    return result | {"unknowns": len(fields) * (n + 1) ** 3}


def reduction(kind, n, modes=30):
    domain = mesh.create_unit_square(WORLD, n, n)
    eps = fem.Constant(domain, 0.1)
    model, fields, start = phase_field(kind, domain, eps)
    times = np.linspace(0, 0.5 if kind == "Allen-Cahn" else 0.01, 51)

    def run(model, value, **options):
        eps.value = value
        start()
        return timed(ebm.solve, model, times, store=True, progress=False, **options)

    def train(runs):
        bases = {
            f: ebm.pod([s.snapshots(f, per_step=2) for s in runs], modes=modes) for f in fields
        }
        return ebm.hyperreduce(ebm.reduce(model, bases), runs, rtol=1e-4)

    def error(solution, exact):
        pairs = [[s(fields[0], t).x.array for s in (solution, exact)] for t in times]
        return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs)

    runs, costs = zip(*(run(model, value) for value in (0.085, 0.095, 0.105, 0.115)))
    sampled, training = timed(train, list(runs))
    turns, stamps = [], []
    for _ in range(3):  # a reduced run is so short that one stall would dominate it
        exact, full_time = run(model, 0.1)
        seen = run(sampled, 0.105)[0]  # so that the next run projects for a new width
        unseen, seconds = run(sampled, 0.1, callback=lambda _: stamps.append(time.perf_counter()))
        turns.append((full_time, seconds, np.diff(stamps).mean()))
        stamps.clear()
    full_time, seconds, step = np.min(turns, axis=0)
    return {
        "full": full_time,
        "time": seconds,
        "step": step,
        "snapshots": sum(costs),
        "training": training,
        "cells": len(sampled.weights["energy"]),
        "seen": error(seen, runs[2]),
        "unseen": error(unseen, exact),
        "defect": np.abs(unseen.defect).max() / np.abs(np.diff(unseen.energy)).max(),
    }


def traffic():
    """The messages and reductions of rank 0 in a step of PFHub 1b, ours and PETSc's."""
    counts = Counter()

    def count(frame, event, argument):
        if event == "call" and frame.f_globals.get("__name__", "").startswith("ebm_dolfinx"):
            counts["our reductions"] += frame.f_code.co_name in ("total", "largest")
            counts["our halo exchanges"] += frame.f_code.co_name in ("with_ghosts", "summed")

    sys.setprofile(count)
    PETSc.Log.begin()
    with ebm.Stepper(pfhub.build(128)[0]) as stepper:
        marks = []
        for _ in range(2):
            for _ in range(10):
                stepper.step(1.0)
            log = PETSc.Log.Event("EBMStep").getPerfInfo()
            counts["PETSc's messages"] = log["numMessages"]
            counts["iterations"] = stepper.solution.stats["iterations"]
            marks.append(counts.copy())
    sys.setprofile(None)
    return {"per step": {name: (marks[1][name] - marks[0][name]) / 10 for name in counts}}


def many_steps():
    """The resident memory after 1,000 and 10,000 steps, with a checkpoint every 100."""
    domain, sizes = mesh.create_unit_square(WORLD, 16, 16), []
    model, _, _ = phase_field("Cahn-Hilliard", domain, 0.1)

    def watch(step):
        if step.index in (1000, 10000):
            sizes.append(resident_megabytes())

    with tempfile.TemporaryDirectory() as folder:
        options = {"checkpoint": Path(WORLD.bcast(folder), "run.ebm"), "checkpoint_every": 100}
        return solved(model, np.linspace(0, 0.1, 10001), callback=watch, **options) | {"mb": sizes}


def many_models():
    """The resident memory after 300 and 3,000 models, each on a mesh of its own."""
    sizes = []
    for count in range(1, 3001):
        domain = mesh.create_unit_square(WORLD, 8, 8)
        ebm.solve(phase_field("Allen-Cahn", domain, 0.1)[0], [0, 0.01], progress=False)
        if count in (300, 3000):
            sizes.append(resident_megabytes())
    return {"mb": sizes}


if __name__ == "__main__":
    imported = resident_megabytes()
    result = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    result |= {"peak": WORLD.allreduce(peak), "imported": WORLD.allreduce(imported)}
    if WORLD.rank == 0:
        print(json.dumps(result))
