"""The cost of a gradient of PFHub 1b, over that of its run.

Usage: gradient.py [--counts] [JOB ...], on one rank or under mpirun. `--counts` gives only what
needs no idle machine. The objective is H at the end.
"""

import sys
import time
from collections import Counter
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import ebm_dolfinx as ebm
from ebm_dolfinx.forms.cell_loop import CellLoop
from ebm_dolfinx.forms.matrices import CellMatrix
from ebm_dolfinx.linear.preconditioner import Preconditioner

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import pfhub

WORLD = MPI.COMM_WORLD
TURNS = 2
#: Cells a side, the order of the elements, the times, and the options of the run.
JOBS = {
    "fixed": (128, 1, np.linspace(0, 10, 11), {}),
    "adaptive": (48, 2, [0, 100], {"rtol": 1e-3}),
}
COUNTED = {
    "factorisations": (Preconditioner, "set_up"),
    "solves": (Preconditioner, "apply"),
    "stage solves": (Preconditioner, "solve_stage"),
    "cell loops": (CellLoop, "add_to"),
    "of these for matrices": (CellMatrix, "entries"),
}


def build(n, order):
    """The benchmark, with Constants and a Function for its numbers."""
    square = mesh.create_rectangle(WORLD, [[0, 0], [200, 200]], [n, n])
    V = fem.functionspace(square, ("Lagrange", order))
    c, mu = fem.Function(V, name="c"), fem.Function(V, name="mu")
    height, low, high, kappa = (fem.Constant(square, value) for value in (5.0, 0.3, 0.7, 2.0))
    mobility = fem.Function(fem.functionspace(square, ("DG", 0)))
    mobility.x.array[:] = 5.0
    well = height * (c - low) ** 2 * (high - c) ** 2
    model = ebm.Model(
        z1=c,
        z3=mu,
        energy=(well + kappa / 2 * inner(grad(c), grad(c))) * dx,
        j=lambda e, phi: (e[mu] * phi[c] - e[c] * phi[mu]) * dx,
        r=lambda e, phi: mobility * inner(grad(e[mu]), grad(phi[mu])) * dx,
    )
    lists = {
        "by the initial c": [c],
        "by 1 Constant": [height],
        "by 3 Constants": [height, low, high],
        "by all": [c, mobility, height, low, high, kappa],
    }
    return model, c, lists


def counts(call):
    """The first call also compiles."""
    found, patches = Counter(), []
    call()
    for name, (owner, method) in COUNTED.items():
        original = getattr(owner, method)

        def counted(*arguments, name=name, original=original):
            found[name] += 1
            return original(*arguments)

        patches.append(mock.patch.object(owner, method, counted))
        patches[-1].start()
    call()
    for patch in patches:
        patch.stop()
    return ", ".join(f"{found[name]} {name}" for name in COUNTED)


def seconds(call):
    times = []
    for _ in range(TURNS):
        WORLD.Barrier()
        start = time.perf_counter()
        call()
        times.append(WORLD.allreduce(time.perf_counter() - start, op=MPI.MAX))
    return min(times)


def measure(job, by_counts):
    n, order, times, options = JOBS[job]
    model, c, lists = build(n, order)

    def run():
        c.interpolate(pfhub.initial)
        return ebm.solve(model, times, store=True, progress=False, **options)

    def show(label, text):
        if WORLD.rank == 0:
            print(f"{job:9}{label:18}{text}", flush=True)

    solution = run()
    last = np.arange(len(solution.t)) == len(solution.t) - 1
    whole = None if by_counts else seconds(run)
    show(f"run, {len(solution.defect)} steps", counts(run) if by_counts else f"{whole:6.2f} s")
    for label, wrt in lists.items():

        def backward(wrt=wrt):
            return ebm.gradient(solution, wrt, energy=last)

        if by_counts:
            show(label, counts(backward))
        else:
            taken = seconds(backward)
            show(label, f"{taken:6.2f} s, {taken / whole:.2f} runs")


if __name__ == "__main__":
    for name in [word for word in sys.argv[1:] if word != "--counts"] or JOBS:
        measure(name, "--counts" in sys.argv)
