"""PFHub benchmark 1b (NIST): spinodal decomposition on [0, 200]^2, with adaptive steps.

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
# The range of H in five results uploaded to PFHub (usnistgov/pfhub).
RANGES = {
    20: (206.0, 213.2),
    50: (164.1, 169.9),
    100: (128.1, 131.6),
    200: (109.3, 112.0),
    500: (89.4, 91.3),
    1000: (72.8, 75.0),
}


def initial(points):
    x, y = points[:2]
    waves = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    return 0.5 + 0.01 * (waves + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))


def cahn_hilliard(V, initial):
    c, mu = fem.Function(V, name="c"), fem.Function(V, name="mu")
    c.interpolate(initial)
    model = ebm.Model(
        z1=c,
        z3=mu,
        energy=(5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + inner(grad(c), grad(c))) * dx,
        j=lambda e, phi: (e[mu] * phi[c] - e[c] * phi[mu]) * dx,
        r=lambda e, phi: 5 * inner(grad(e[mu]), grad(phi[mu])) * dx,
    )
    return model, c


def build(n, order=1, comm=MPI.COMM_WORLD):
    square = mesh.create_rectangle(comm, [[0, 0], [SIDE, SIDE]], [n, n])
    return cahn_hilliard(fem.functionspace(square, ("Lagrange", order)), initial)


def decompose(model, c, end):
    times = [0, *(t for t in RANGES if t <= end)]
    solution = ebm.solve(model, times, rtol=1e-2, observe={"mass": c * dx})
    return solution, c, dict(zip(times[1:], np.interp(times[1:], solution.t, solution.energy)))


def run(n=48, end=1000):
    return decompose(*build(n, order=2), end)


def report(name, solution, c, energies, uploads, periods=1):
    grid = np.dstack(np.meshgrid(*[np.linspace(0, SIDE, 160)] * 2))
    image = ebm.probe(c, grid.reshape(-1, 2))().reshape(grid.shape[:2])
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        for t, energy in energies.items():
            apart = " and ".join(f"{energy / H - 1:+.1%} from {H}" for H in uploads[t])
            print(f"t = {t:4}: H = {energy:6.2f}, {apart}")
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        tiles, extent = np.tile(image, (periods, periods)), (0, periods * SIDE) * 2
        figure.colorbar(left.imshow(tiles, origin="lower", extent=extent))
        left.set_title("c at t = 1000")
        right.plot(solution.t, solution.energy)
        right.plot(list(uploads), list(uploads.values()), "k_")
        right.set(xlabel="t", xscale="log", xlim=(1, 1200), title="H, and the uploaded results")
        Path("results").mkdir(exist_ok=True)
        figure.savefig(f"results/{name}.png")
        print(f"Picture: results/{name}.png")


if __name__ == "__main__":
    report("pfhub", *run(), RANGES)
