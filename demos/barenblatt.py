"""Degenerate diffusion in 2D, from Barenblatt's self-similar solution.

    dz/dt = div(|grad e|^(p - 2) grad e),    e = |z|^(q - 1) z

p = 2 gives the porous medium equation, and q = 1 the p-Laplace equation. z2 = z, with effort e.

    H = integral of |z|^(q + 1) / (q + 1),    j = 0,    r = |grad e|^(p - 2) grad e . grad phi
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dx, grad, inner

import ebm_dolfinx as ebm

CASES = {"porous_medium": (2, 3), "p_laplace": (4, 1)}


def exact(p, q, t):
    """The solution whose support has radius 0.2 at t = 1, about the middle of the square."""
    slowness = q * (p - 1) - 1
    beta, power = 1 / (2 * slowness + p), p / (p - 1)
    steepness = slowness / (q * p) * beta ** (1 / (p - 1))

    def values(x):
        radius = np.hypot(x[0] - 0.5, x[1] - 0.5) / t**beta
        profile = steepness * np.maximum(0.2**power - radius**power, 0)
        return t ** (-2 * beta) * profile ** ((p - 1) / slowness)

    return values


def run(p, q, n=48, end=10.0):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("Lagrange", 1))
    z = fem.Function(V, name="z")
    z.interpolate(exact(p, q, 1.0))

    def flux(e):
        return grad(e) if p == 2 else inner(grad(e), grad(e)) ** (p // 2 - 1) * grad(e)

    model = ebm.Model(
        z2=z,
        energy=z ** (q + 1) / (q + 1) * dx,
        r=lambda e, phi: inner(flux(e[z]), grad(phi[z])) * dx,
    )
    return ebm.solve(model, [1, end], rtol=1e-3), z


if __name__ == "__main__":
    x, runs = np.linspace(0.5, 1, 25), {name: run(p, q) for name, (p, q) in CASES.items()}
    cuts = {name: ebm.probe(z, [(xi, 0.5) for xi in x])() for name, (_, z) in runs.items()}
    if MPI.COMM_WORLD.rank == 0:
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        for axes, (name, (p, q)) in zip((left, right), CASES.items()):
            first, last = (exact(p, q, t)([x, 0.5]) for t in (1, 10))
            print(f"{name}: {runs[name][0]}")
            error = abs(cuts[name] - last).max() / last.max()
            print(f"largest error on the cut: {error:.1%} of the peak")
            axes.plot(x, first, "k:", label="initial condition")
            axes.plot(x, last, "k", label="exact, t = 10")
            axes.plot(x, cuts[name], "o", label="computed")
            axes.set(xlabel="x", title=f"z at y = 0.5, for p = {p}, q = {q}")
            axes.legend()
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/barenblatt.png")
        print("Picture: results/barenblatt.png")
