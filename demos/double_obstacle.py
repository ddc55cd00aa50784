"""Phase separation with a double obstacle.

    dc/dt = Laplacian w,    w = -eps^2 Laplacian c - c - reaction,    |c| <= 1,    no flux

z1 = c and z3 = w. The bounds take the place of the walls of a double well.

    H = integral of (eps^2 |grad c|^2 + 1 - c^2) / 2
    j = w phi_c - dc/dt phi_w,    r = grad w . grad phi_w,    g = 0
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dx, grad, inner

import ebm_dolfinx as ebm


def build(domain, eps, obstacle=True):
    """Without the obstacle, the well is quartic."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    c, w = fem.Function(V, name="c"), fem.Function(V, name="w")
    well = (1 - c**2) / 2 if obstacle else (1 - c**2) ** 2 / 4
    model = ebm.Model(
        z1=c,
        z3=w,
        energy=(eps**2 / 2 * inner(grad(c), grad(c)) + well) * dx,
        j=lambda e, phi: (e[w] * phi[c] - e[c] * phi[w]) * dx,
        r=lambda e, phi: inner(grad(e[w]), grad(phi[w])) * dx,
        bounds={c: (-1, 1)} if obstacle else None,
    )
    return model, c


def run(n=64, steps=40, eps=0.04, obstacle=True):
    model, c = build(mesh.create_unit_square(MPI.COMM_WORLD, n, n), eps, obstacle)
    c.interpolate(lambda x: 0.1 * np.cos(13 * x[0] + 5 * x[1] ** 2) * np.cos(17 * x[1] * x[0] + 1))
    return ebm.solve(model, np.linspace(0, 0.2, steps + 1), observe={"mass": c * dx}), c


def interface_energy(n=200, eps=0.04):
    """That of a flat interface which has come to rest, and that of sin(x / eps)."""
    model, c = build(mesh.create_unit_interval(MPI.COMM_WORLD, n), eps)
    c.interpolate(lambda x: np.tanh((x[0] - 0.5) / 0.1))
    return ebm.solve(model, np.linspace(0, 0.5, 21), damping=1).energy[-1], np.pi * eps / 2


if __name__ == "__main__":
    solution, c = run()
    grid = np.dstack(np.meshgrid(*[np.linspace(0, 1, 160)] * 2))
    image = ebm.probe(c, grid.reshape(-1, 2))().reshape(grid.shape[:2])
    energies = interface_energy()
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        print(f"the mass changes by {np.ptp(solution.observed['mass']):.0e}")
        print("a flat interface has the energy {:.6f}; pi eps / 2 is {:.6f}".format(*energies))
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        figure.colorbar(left.imshow(image, origin="lower", extent=(0, 1, 0, 1), cmap="RdBu_r"))
        left.set_title("c at t = 0.2")
        ebm.plot_balance(solution, right)
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/double_obstacle.png")
        print("Picture: results/double_obstacle.png")
