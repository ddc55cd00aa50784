"""The force at one end that brings a nonlinear string to rest.

    d2u/dt2 = (u' + u'^3)',    u(0) = 0,    (u' + u'^3)(1) = force(t)

z2 = (u, p) with the momentum p, whose effort is the velocity.

    H = integral of p^2 / 2 + u'^2 / 2 + u'^4 / 4
    j = e_p phi_u - e_u phi_p,    r = 0,    g = force phi_p at x = 1

The force is a sum of sines. L-BFGS finds the amplitudes that leave the least H at the end.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import minimize
from ufl import ds, dx, sin

import ebm_dolfinx as ebm

END = 3.0
POINTS = np.linspace(0, 1, 41)


def build(n, waves):
    line = mesh.create_unit_interval(MPI.COMM_WORLD, n)
    V = fem.functionspace(line, ("Lagrange", 2))
    u, p = fem.Function(V, name="u"), fem.Function(V, name="p")
    t, amplitudes = fem.Constant(line, 0.0), fem.Constant(line, np.zeros(waves))
    force = sum(amplitudes[i] * sin((i + 1) * np.pi / END * t) for i in range(waves))
    fixed = ebm.Dirichlet(0.0, mesh.locate_entities_boundary(line, 0, lambda x: x[0] < 0.5))
    model = ebm.Model(
        z2=[u, p],
        energy=(p**2 / 2 + u.dx(0) ** 2 / 2 + u.dx(0) ** 4 / 4) * dx,
        j=lambda e, phi: (e[p] * phi[u] - e[u] * phi[p]) * dx,
        ports={"pull": ebm.Port(g=lambda f, phi: f * phi[p] * ds, u=force)},
        bcs={u: fixed, p: fixed},
        t=t,
    )
    return model, u, p, amplitudes


def control(n=16, steps=30, waves=16, iterations=25):
    """The free run, the controlled one, and the force's amplitudes."""
    model, u, p, amplitudes = build(n, waves)
    times, observe = np.linspace(0, END, steps + 1), {"u": ebm.probe(u, POINTS[:, None])}

    def run(values):
        u.interpolate(lambda x: 0.25 * np.sin(np.pi * x[0] / 2))
        p.x.array[:], amplitudes.value = 0.0, values
        return ebm.solve(model, times, degree=2, observe=observe, store=True)

    free = run(0.0)
    weights = (times == END) / free.energy[0]

    def objective(values):
        solution = run(values)
        return weights @ solution.energy, ebm.gradient(solution, [amplitudes], energy=weights)[0]

    # The bounds keep the first tries from driving the string into shocks.
    best = minimize(
        objective,
        np.zeros(waves),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-0.2, 0.2)] * waves,
        options={"maxiter": iterations},
    )
    return free, run(best.x), best


if __name__ == "__main__":
    free, controlled, best = control()
    if MPI.COMM_WORLD.rank == 0:
        print(controlled)
        print(f"{best.nfev} runs; final over initial H: {best.fun:.1e}")
        figure = Figure(figsize=(10, 3.2), layout="constrained")
        *maps, right = figure.subplots(1, 3)
        for axes, run, title in zip(maps, (free, controlled), ("u, free", "u, controlled")):
            levels = np.linspace(-0.275, 0.275, 12)
            shown = axes.contourf(POINTS, run.t, run.observed["u"], levels, cmap="RdBu_r")
            axes.set(xlabel="x", ylabel="t", title=title)
        figure.colorbar(shown)
        t = np.linspace(0, END, 200)
        right.plot(t, np.sin(np.outer(t, 1 + np.arange(len(best.x))) * np.pi / END) @ best.x)
        right.plot(controlled.t, controlled.energy)
        right.legend(["force", "H"])
        right.set(xlabel="t")
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/string_control.png")
        print("Picture: results/string_control.png")
