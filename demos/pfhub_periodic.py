"""PFHub benchmark 1a (NIST): spinodal decomposition on the periodic square [0, 200]^2.

    dc/dt = 5 Laplacian mu,    mu = f'(c) - 2 Laplacian c,    f = 5 (c - 0.3)^2 (0.7 - c)^2

z1 = c and z3 = mu.

    H = integral of f(c) + |grad c|^2
    j = mu phi_c - dc/dt phi_mu,    r = 5 grad mu . grad phi_mu,    g = 0
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dx, grad, inner

import ebm_dolfinx as ebm

SIDE = 200
# H in two results uploaded to PFHub (usnistgov/pfhub), by MEMPHIS and by MOOSE.
UPLOADS = {
    20: (209.2, 215.6),
    50: (164.8, 171.7),
    100: (135.2, 140.6),
    200: (116.6, 123.6),
    500: (97.9, 102.3),
    1000: (82.0, 83.0),
}


def initial(points):
    """The benchmark's initial condition, which is not periodic. The seam takes the values at 0."""
    x, y = np.where(np.isclose(points[:2], SIDE), 0, points[:2])
    waves = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    return 0.5 + 0.01 * (waves + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))


def run(n=48, end=1000):
    corners, shape = [[0, 0], [SIDE, SIDE]], mesh.CellType.quadrilateral
    square = mesh.create_rectangle(MPI.COMM_WORLD, corners, [n, n], shape)
    torus = ebm.periodic_mesh(square, [[SIDE, 0], [0, SIDE]])
    V = fem.functionspace(torus, ("Lagrange", 2))
    c, mu = fem.Function(V, name="c"), fem.Function(V, name="mu")
    c.interpolate(initial)
    model = ebm.Model(
        z1=c,
        z3=mu,
        energy=(5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + inner(grad(c), grad(c))) * dx,
        j=lambda e, phi: (e[mu] * phi[c] - e[c] * phi[mu]) * dx,
        r=lambda e, phi: 5 * inner(grad(e[mu]), grad(phi[mu])) * dx,
    )
    times = [0, *(t for t in UPLOADS if t <= end)]
    solution = ebm.solve(model, times, rtol=1e-2, observe={"mass": c * dx})
    return solution, c, dict(zip(times[1:], np.interp(times[1:], solution.t, solution.energy)))


if __name__ == "__main__":
    solution, c, energies = run()
    grid = np.dstack(np.meshgrid(*[np.linspace(0, SIDE, 120, endpoint=False)] * 2))
    image = ebm.probe(c, grid.reshape(-1, 2))().reshape(grid.shape[:2])
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        for t, energy in energies.items():
            apart = " and ".join(f"{energy / H - 1:+.1%} from {H}" for H in UPLOADS[t])
            print(f"t = {t:4}: H = {energy:6.2f}, {apart}")
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        tiles = left.imshow(np.tile(image, (2, 2)), origin="lower", extent=(0, 2 * SIDE) * 2)
        figure.colorbar(tiles)
        left.set_title("c at t = 1000, over four periods")
        right.plot(solution.t, solution.energy)
        right.plot(list(UPLOADS), list(UPLOADS.values()), "k_")
        right.set(xlabel="t", xscale="log", xlim=(1, 1200), title="H, and the uploaded results")
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/pfhub_periodic.png")
        print("Picture: results/pfhub_periodic.png")
