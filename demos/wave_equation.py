"""A quasilinear string, fixed on the left and pulled on the right.

    d2u/dt2 = (u' + beta u'^3)',    u(0) = 0,    (u' + beta u'^3)(1) = force(t)

z2 = (u, p) with the momentum p, whose effort is the velocity.

    H = integral of p^2 / 2 + u'^2 / 2 + beta u'^4 / 4
    j = e_p phi_u - e_u phi_p,    r = 0,    g = force phi_p at x = 1
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import ds, dx

import ebm_dolfinx as ebm


def build(beta, force, n=100):
    line = mesh.create_unit_interval(MPI.COMM_WORLD, n)
    V = fem.functionspace(line, ("Lagrange", 2))
    u, p = fem.Function(V, name="u"), fem.Function(V, name="p")
    fixed = ebm.Dirichlet(0.0, mesh.locate_entities_boundary(line, 0, lambda x: x[0] < 0.5))
    model = ebm.Model(
        z2=[u, p],
        energy=(p**2 / 2 + u.dx(0) ** 2 / 2 + beta * u.dx(0) ** 4 / 4) * dx,
        j=lambda e, phi: (e[p] * phi[u] - e[u] * phi[p]) * dx,
        ports={"pull": ebm.Port(g=lambda f, phi: f * phi[p] * ds, u=force)},
        bcs={u: fixed, p: fixed},
    )
    return model, u


def standing_wave():
    """A linear run whose force drives the wave sin x cos t, and its largest error at t = 2."""
    model, u = build(0.0, lambda t: np.cos(1) * np.cos(t), n=20)
    u.interpolate(lambda x: np.sin(x[0]))
    solution, x = ebm.solve(model, np.linspace(0, 2, 21)), np.linspace(0, 1, 11)
    return solution, abs(ebm.probe(u, x)() - np.sin(x) * np.cos(2)).max()


if __name__ == "__main__":
    model, u = build(beta=2.0, force=lambda t: 0.2 * np.sin(np.pi * min(t, 1)) ** 4)
    x = np.linspace(0, 1, 100)
    solution = ebm.solve(model, np.linspace(0, 5, 251), observe={"u": ebm.probe(u, x)})
    _, error = standing_wave()
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        print(f"largest distance from the linear standing wave: {error:.0e}")
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        figure.colorbar(left.pcolormesh(x, solution.t, solution.observed["u"], cmap="RdBu_r"))
        left.set(xlabel="x", ylabel="t", title="u")
        ebm.plot_energy(solution, right)
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/wave_equation.png")
        print("Picture: results/wave_equation.png")
