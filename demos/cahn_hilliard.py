"""Phase separation.

    dv/dt = Laplacian w,    w = -eps Laplacian v + (v^3 - v) / eps,    no flux

z1 = v and z3 = w, so the efforts are dv/dt and w.

    H = integral of eps |grad v|^2 / 2 + (v^2 - 1)^2 / (4 eps)
    j = w phi_v - dv/dt phi_w,    r = grad w . grad phi_w,    g = 0
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import SpatialCoordinate, cos, dx, grad, inner

import ebm_dolfinx as ebm


def mixture(x):
    return 0.1 * np.cos(13 * x[0] + 5 * x[1] ** 2) * np.cos(17 * x[1] * x[0] + 1)


def run(n=64, end=0.02, eps=0.03, start=mixture):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("Lagrange", 1))
    v, w = fem.Function(V, name="v"), fem.Function(V, name="w")
    v.interpolate(start)
    model = ebm.Model(
        z1=v,
        z3=w,
        energy=(eps / 2 * inner(grad(v), grad(v)) + (v**2 - 1) ** 2 / (4 * eps)) * dx,
        j=lambda e, phi: (e[w] * phi[v] - e[v] * phi[w]) * dx,
        r=lambda e, phi: inner(grad(e[w]), grad(phi[w])) * dx,
    )
    return ebm.solve(model, [0, end], rtol=1e-3), v


def growth_rates(n=64, eps=0.03, k=2 * np.pi, end=1e-3):
    """The rate at which a small ripple cos(k x) grows, and that of the linearised equation."""
    _, v = run(n, end, eps, start=lambda x: 1e-3 * np.cos(k * x[0]))
    ripple = cos(k * SpatialCoordinate(v.function_space.mesh)[0])
    amplitude = 2 * MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(v * ripple * dx)))
    return np.log(amplitude / 1e-3) / end, k**2 * (1 / eps - eps * k**2)


if __name__ == "__main__":
    solution, v = run()
    grid = np.dstack(np.meshgrid(*[np.linspace(0, 1, 160)] * 2))
    image = ebm.probe(v, grid.reshape(-1, 2))().reshape(grid.shape[:2])
    rates = growth_rates()
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        print("a small ripple grows at the rate {:.1f}; linear theory gives {:.1f}".format(*rates))
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        figure.colorbar(left.imshow(image, origin="lower", extent=(0, 1, 0, 1), cmap="RdBu_r"))
        left.set_title("v at t = 0.02")
        ebm.plot_balance(solution, right)
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/cahn_hilliard.png")
        print("Picture: results/cahn_hilliard.png")
