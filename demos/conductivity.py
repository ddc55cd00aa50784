"""A conductivity field, recovered from 16 noisy thermometers.

    du/dt = div(exp(m) grad u) + a heater that circles the square,    u = 0 on the walls

z2 = u.

    H = integral of u^2 / 2
    j = 0,    r = exp(m) grad e . grad phi,    g = heater phi

m is a sum of cosines, whose amplitudes L-BFGS finds. Each of its steps takes one run and one
gradient.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import minimize
from ufl import SpatialCoordinate, cos, dx, exp, grad, inner, sin

import ebm_dolfinx as ebm

WORLD = MPI.COMM_WORLD
SENSORS = np.stack(np.meshgrid(*[np.linspace(0.17, 0.83, 4)] * 2), axis=-1).reshape(-1, 2)
#: Of the largest temperature.
NOISE = 0.005
WAVES = np.array([(a, b) for a in range(7) for b in range(7)])


def hidden(x):
    """The logarithm of the conductivity: one good conductor and one bad one."""
    spots = (
        np.exp(-20 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) for a, b in [(0.35, 0.6), (0.7, 0.35)]
    )
    return next(spots) - next(spots)


def build(n):
    square = mesh.create_unit_square(WORLD, n, n)
    V = fem.functionspace(square, ("Lagrange", 1))
    u, m, t = fem.Function(V, name="u"), fem.Function(V, name="m"), fem.Constant(square, 0.0)
    x, angle = SpatialCoordinate(square), 2 * np.pi * t
    heater = exp(
        -30 * ((x[0] - 0.5 - 0.3 * cos(angle)) ** 2 + (x[1] - 0.5 - 0.3 * sin(angle)) ** 2)
    )
    walls = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
    model = ebm.Model(
        z2=u,
        energy=u**2 / 2 * dx,
        r=lambda e, phi: 0.2 * exp(m) * inner(grad(e[u]), grad(phi[u])) * dx,
        ports={"heater": ebm.Port(g=lambda f, phi: f * phi[u] * dx, u=heater)},
        bcs={u: ebm.Dirichlet(0.0, walls)},
        t=t,
    )
    return model, u, m


def recover(n=24, steps=20, iterations=40):
    """The field m, the misfit of each try over that of the noise, and m's relative error."""
    model, u, m = build(n)
    observe, times = {"u": ebm.probe(u, SENSORS)}, np.linspace(0, 1, steps + 1)

    def run():
        u.x.array[:] = 0.0
        return ebm.solve(model, times, degree=2, observe=observe, store=True)

    m.interpolate(hidden)
    truth, measured = m.x.array.copy(), run().observed["u"]
    noise = NOISE * measured.max()
    measured += np.random.default_rng(0).normal(0, noise, measured.shape)

    # Short waves get small amplitudes, so that amplitudes near 1 give a smooth field.
    points, owned = m.function_space.tabulate_dof_coordinates(), m.x.index_map.size_local
    modes = np.cos(np.pi * WAVES[:, None] * points[:, :2]).prod(axis=2)
    modes *= 0.5 / (1 + (WAVES**2).sum(axis=1, keepdims=True) / 4)
    misfits = []

    def objective(amplitudes):
        m.x.array[:] = amplitudes @ modes
        solution = run()
        errors = (solution.observed["u"] - measured) / noise
        (by_m,) = ebm.gradient(solution, [m], observed={"u": errors / noise})
        slope = WORLD.allreduce(modes[:, :owned] @ by_m.x.array[:owned])
        misfits.append(np.mean(errors**2))
        return (np.sum(errors**2) + amplitudes @ amplitudes) / 2, slope + amplitudes

    options = {"maxiter": iterations, "maxcor": 30}
    best = minimize(objective, np.zeros(len(WAVES)), jac=True, method="L-BFGS-B", options=options)
    m.x.array[:] = best.x @ modes
    squares = [np.sum(values[:owned] ** 2) for values in (m.x.array - truth, truth)]
    return m, misfits, np.sqrt(np.divide(*WORLD.allreduce(np.array(squares))))


if __name__ == "__main__":
    m, misfits, error = recover()
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 60)] * 2))
    image = ebm.probe(m, grid.reshape(2, -1).T)().reshape(grid.shape[1:])
    if WORLD.rank == 0:
        print(f"{len(misfits)} runs; misfit over noise {misfits[0]:.0f} -> {misfits[-1]:.2f}")
        print(f"relative error of m: {error:.2f}")
        figure = Figure(figsize=(10, 3.2), layout="constrained")
        *maps, history = figure.subplots(1, 3)
        for axes, values, title in zip(maps, (hidden(grid), image), ("true m", "recovered m")):
            shown = axes.contourf(*grid, values, np.linspace(-1.1, 1.1, 12), cmap="RdBu_r")
            axes.plot(*SENSORS.T, "k.")
            axes.set(title=title, aspect=1)
        figure.colorbar(shown)
        history.semilogy(misfits)
        history.set(xlabel="run", title="mean square misfit over noise")
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/conductivity.png")
        print("Picture: results/conductivity.png")
