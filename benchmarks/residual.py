"""Times the nonlinear term of the energy's gradient, its Jacobian, and the energy.

Usage: residual.py [JOB ...], on one core.
"""

import sys
import timeit
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import ebm_dolfinx as ebm
from ebm_dolfinx.system.protocol import Points

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import pfhub

POINTS = 6
TURNS = 7


def neo_hooke(n):
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
    V = fem.functionspace(cube, ("Lagrange", 2, (3,)))
    u, v = fem.Function(V, name="u"), fem.Function(V, name="v")
    u.interpolate(lambda x: 0.05 * np.array([x[1] * x[2], -x[0] * x[2], x[0] ** 2]))
    F = ufl.Identity(3) + ufl.grad(u)
    dilation = ufl.ln(ufl.det(F))
    density = ufl.dot(v, v) / 2 + (ufl.inner(F, F) - 3) / 2 - dilation + dilation**2
    return ebm.Model(
        z1=[u, v],
        energy=density * ufl.dx(degree=4),
        j=lambda e, phi: (ufl.dot(e[u], phi[v]) - ufl.dot(e[v], phi[u])) * ufl.dx,
    )


JOBS = {
    "cahn_hilliard_p1": lambda: pfhub.build(128, order=1)[0],
    "cahn_hilliard_p2": lambda: pfhub.build(48, order=2)[0],
    "neo_hooke": lambda: neo_hooke(8),
}


def calls(model):
    """What is timed. The residual takes all points in time, and the others one."""
    system = model._system
    term = system.operators().gradient.terms[0]
    states = np.outer(np.linspace(1, 1.1, POINTS), system.layout.with_ghosts(system.read()))
    points = Points(states, states, np.linspace(0, 1, POINTS))
    first = Points(*(array[:1] for array in points))
    return {
        "residual": lambda: term.values(points),
        "energy": lambda: system.energy(states[0]),
        "jacobian": lambda: term.slopes(first)[0].values,
    }


def best_seconds(call):
    timer = timeit.Timer(call)
    count, _ = timer.autorange()
    return min(timer.repeat(TURNS, count)) / count


if __name__ == "__main__":
    for job in sys.argv[1:] or JOBS:
        for name, call in calls(JOBS[job]()).items():
            call()  # It compiles.
            print(f"{job:17} {name:9} {1e3 * best_seconds(call):9.4f} ms")
