"""Hertz's contact: a steel cylinder is pressed onto a rigid plane, in plane strain and SI units.

    div stress(u) = 0,    u_y >= -y on the curved side

z1 = u, and H is the elastic energy. By symmetry a quarter of the cylinder is meshed, and its flat
top is moved down. The reaction of the bound is the contact pressure.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import div, ds, dx, grad, inner, sym

import ebm_dolfinx as ebm

RADIUS, YOUNG, POISSON, TRAVEL = 0.01, 210e9, 0.3, 2e-5


def run(n=100, steps=8):
    """The run, and the x, pressure and force of each node of the curved side that lies low."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n // 2, mesh.CellType.quadrilateral)
    axis = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    top = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 1))
    side = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
    # The square is graded towards the contact, and mapped onto the quarter disc.
    unit = domain.geometry.x[:, :2].T
    a, b = 0.06 * unit + 0.94 * unit**11 - [[0], [1]]
    domain.geometry.x[:, 0] = RADIUS * a * np.sqrt(1 - b**2 / 2)
    domain.geometry.x[:, 1] = RADIUS * (1 + b * np.sqrt(1 - a**2 / 2))

    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, floor, t = fem.Function(V, name="u"), fem.Function(V), fem.Constant(domain, 0.0)
    x, y = V.tabulate_dof_coordinates()[:, :2].T
    is_outside = np.isclose(np.hypot(x, y - RADIUS), RADIUS, rtol=1e-9, atol=0)
    floor.x.array[:] = -np.inf
    floor.x.array[1::2] = np.where(is_outside, -y, -np.inf)
    mu = YOUNG / (2 + 2 * POISSON)
    lame, strain = 2 * mu * POISSON / (1 - 2 * POISSON), sym(grad(u))
    model = ebm.Model(
        z1=u,
        energy=(mu * inner(strain, strain) + lame / 2 * div(u) ** 2) * dx,
        bcs={
            u: [
                ebm.Dirichlet(0.0, axis, sub=0),
                ebm.Dirichlet(-TRAVEL * t, top, sub=1, name="press"),
            ]
        },
        t=t,
        bounds={u: (floor, None)},
    )
    solution = ebm.solve(model, np.linspace(0, 1, steps + 1), degree=1, damping=1)
    on_side = ds(1, subdomain_data=mesh.meshtags(domain, 1, side, 1))
    pressure, force = model.reaction(u, on_side).x.array[1::2], model.reaction(u).x.array[1::2]
    shown = is_outside & (x < RADIUS / 10) & (np.arange(len(x)) < V.dofmap.index_map.size_local)
    nodes = np.hstack(domain.comm.allgather(np.array([x, pressure, force])[:, shown]))
    return solution, *nodes[:, nodes[0].argsort()]


def compare(x, pressure, force):
    """The half width and the peak pressure: as found, and by Hertz for the same load."""
    load, last = 2 * force.sum(), np.flatnonzero(force)[-1]
    width = np.sqrt(4 * load * RADIUS * (1 - POISSON**2) / (np.pi * YOUNG))
    return ((x[last] + x[last + 1]) / 2, pressure.max()), (width, 2 * load / (np.pi * width))


if __name__ == "__main__":
    solution, x, pressure, force = run()
    found, (width, peak) = compare(x, pressure, force)
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        print(f"half width {found[0]:.4e} m; Hertz gives {width:.4e} m")
        print(f"peak pressure {found[1]:.4e} Pa; Hertz gives {peak:.4e} Pa")
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        along = np.linspace(0, 1, 200)
        left.plot(1e3 * width * along, 1e-9 * peak * np.sqrt(1 - along**2), label="Hertz")
        left.plot(1e3 * x, 1e-9 * pressure, ".", label="reaction")
        left.set(xlabel="x in mm", ylabel="pressure in GPa", xlim=(0, 1.5e3 * width))
        left.legend()
        ebm.plot_balance(solution, right)
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/hertz.png")
        print("Picture: results/hertz.png")
