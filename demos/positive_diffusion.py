"""Diffusion as the gradient flow of entropy, from a step down to 1e-6.

    dc/dt = div(c grad mu),    mu = ln c - reaction,    c >= 1e-9,    no flux

z2 = c, so its effort is mu. Without the bound, the mass matrix drives c below zero beside the step.

    H = integral of c ln c - c,    r = c grad mu . grad phi
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dx, grad, inner, ln

import ebm_dolfinx as ebm

LOW, BOUND = 1e-6, 1e-9


def run(n=40, end=0.02):
    """The run, the nodes' x and c, the heat equation's c, and the least c of each step."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, n), ("Lagrange", 1))
    c, edge, least = fem.Function(V, name="c"), (n // 2 - 0.5) / n, []
    c.interpolate(lambda x: np.where(x[0] < edge, 1, LOW))
    model = ebm.Model(
        z2=c,
        energy=(c * ln(c) - c) * dx,
        r=lambda e, phi: c * inner(grad(e[c]), grad(phi[c])) * dx,
        bounds={c: (BOUND, None)},
    )

    def watch(step):
        least.append(MPI.COMM_WORLD.allreduce(c.x.array.min(initial=1.0), MPI.MIN))

    solution = ebm.solve(model, [0, end], rtol=1e-3, observe={"mass": c * dx}, callback=watch)
    own = np.array([V.tabulate_dof_coordinates()[:, 0], c.x.array])
    nodes = np.hstack(MPI.COMM_WORLD.allgather(own[:, : V.dofmap.index_map.size_local]))
    (x, values), k = nodes[:, nodes[0].argsort()], np.pi * np.arange(1, 40)
    series = edge + np.cos(np.outer(x, k)) @ (2 * np.sin(edge * k) / k * np.exp(-end * k**2))
    return solution, x, values, LOW + (1 - LOW) * series, np.array(least)


if __name__ == "__main__":
    solution, x, c, exact, least = run()
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        print(f"c stays at or above {least.min():g}, and ends within {abs(c - exact).max():.1e}")
        print(f"the mass changes by {np.ptp(solution.observed['mass']):.0e}")
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.plot(x, exact, label="heat equation")
        left.plot(x, c, ".", label="c at t = 0.02")
        left.set(xlabel="x")
        left.legend()
        right.loglog(solution.t[1:], least)
        right.set(xlabel="t", ylabel="the least c")
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/positive_diffusion.png")
        print("Picture: results/positive_diffusion.png")
