"""Poroelasticity: Terzaghi's column, loaded at once on its drained top.

    -div(stress(u) - alpha p I) = 0,    d/dt (S p + alpha div u) = k Laplacian p

z1 = u, which has no inertia, and z2 = m = S p, whose effort is the pressure p.

    H = integral of stress(u) : strain(u) / 2 + m^2 / (2 S)
    j = alpha (p div phi_u - div(du/dt) phi_m),    r = k grad p . grad phi_m,    g = load on top
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import div, ds, dx, grad, inner, sym

import ebm_dolfinx as ebm

HEIGHT, LAME, SHEAR, ALPHA, STORATIVITY, MOBILITY = 10.0, 2.0, 3.0, 0.6, 0.0625, 1.5
TIMES = [0, 0.1, 0.5, 2, 5]


def run(n=40):
    column = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, HEIGHT]], [2, n])
    u = fem.Function(fem.functionspace(column, ("Lagrange", 2, (2,))), name="u")
    m = fem.Function(fem.functionspace(column, ("Lagrange", 1)), name="m")

    def side(marker):
        return mesh.locate_entities_boundary(column, 1, marker)

    top, bottom = side(lambda x: np.isclose(x[1], HEIGHT)), side(lambda x: np.isclose(x[1], 0))
    walls = side(lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
    on_top = ds(1, domain=column, subdomain_data=mesh.meshtags(column, 1, top, 1))
    elastic = SHEAR * inner(sym(grad(u)), sym(grad(u))) + LAME / 2 * div(u) ** 2
    model = ebm.Model(
        z1=u,
        z2=m,
        energy=(elastic + m**2 / (2 * STORATIVITY)) * dx,
        j=lambda e, phi: ALPHA * (e[m] * div(phi[u]) - phi[m] * div(e[u])) * dx,
        r=lambda e, phi: MOBILITY * inner(grad(e[m]), grad(phi[m])) * dx,
        ports={"load": ebm.Port(g=lambda load, phi: -load * phi[u][1] * on_top, u=1.0)},
        bcs={
            u: [ebm.Dirichlet(0.0, walls, sub=0), ebm.Dirichlet(0.0, bottom, sub=1)],
            m: ebm.Dirichlet(0.0, top),
        },
    )
    # The load compresses the column before any fluid can leave, so project the initial condition.
    return ebm.solve(model, TIMES, rtol=1e-5, project_start=True, store=True), m


def terzaghi(z, t):
    modulus = LAME + 2 * SHEAR
    c = MOBILITY / (STORATIVITY + ALPHA**2 / modulus)
    undrained = ALPHA / (STORATIVITY * modulus + ALPHA**2)
    n = np.arange(200)[:, None]
    wave = (2 * n + 1) * np.pi / (2 * HEIGHT)
    terms = (-1) ** n / (2 * n + 1) * np.cos(wave * z) * np.exp(-(wave**2) * c * t)
    return 4 * undrained / np.pi * terms.sum(axis=0)


if __name__ == "__main__":
    solution, m = run()
    z = np.linspace(0, HEIGHT, 21)
    points = [(0.5, height) for height in z]
    pressures = {t: ebm.probe(solution(m, t), points)() / STORATIVITY for t in TIMES[1:]}
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        error = max(abs(p - terzaghi(z, t)).max() for t, p in pressures.items())
        print(f"largest distance from Terzaghi's pressure: {error:.1e}")
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        for t, p in pressures.items():
            left.plot(z, p, "o", label=f"t = {t}")
            left.plot(z, terzaghi(z, t), "k", linewidth=0.7)
        left.set(xlabel="height", title="Pressure, and Terzaghi's series")
        left.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=4, columnspacing=0.5)
        ebm.plot_energy(solution, right)
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/biot.png")
        print("Picture: results/biot.png")
