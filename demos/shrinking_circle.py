"""A circle that shrinks by its curvature, on a mesh that follows its interface.

    dc/dt = Laplacian c - (c^3 - c) / eps^2

z1 = c, which is 1 inside the circle and -1 outside.

    H = integral of |grad c|^2 / 2 + (c^2 - 1)^2 / (4 eps^2),    r = e phi

As eps goes to 0, the radius obeys R^2 = R_0^2 - 2 t.
"""

import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dx, grad, inner

import ebm_dolfinx as ebm

FIRST_RADIUS, COARSE = 0.3, 24
#: In units of eps: how far the fine cells reach beyond the interface, and how far it moves on them.
MARGIN, TRAVEL = 4, 4


def field(domain):
    return fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="c")


def distance_from_centre(x):
    return np.hypot(x[0] - 0.5, x[1] - 0.5)


def start(domain, eps):
    c = field(domain)
    c.interpolate(lambda x: np.tanh((FIRST_RADIUS - distance_from_centre(x)) / (2**0.5 * eps)))
    return c


def advance(c, eps, times, **options):
    model = ebm.Model(
        z1=c,
        energy=(inner(grad(c), grad(c)) / 2 + (c**2 - 1) ** 2 / (4 * eps**2)) * dx,
        r=lambda e, phi: e[c] * phi[c] * dx,
    )
    return ebm.solve(model, times, rtol=1e-3, observe={"area": (1 + c) / 2 * dx}, **options)


def radii(sol):
    return np.sqrt(sol.observed["area"] / np.pi)


def refined(levels, inner_radius=0.0, outer_radius=1.0):
    """The coarse mesh, with its edges halved so many times within a ring."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, COARSE, COARSE)
    for level in range(levels):
        domain.topology.create_connectivity(1, 2)
        edges = np.arange(domain.topology.index_map(1).size_local, dtype=np.int32)
        radius, h = distance_from_centre(mesh.compute_midpoints(domain, 1, edges).T), 0.5**level
        is_near = (inner_radius - h / COARSE < radius) & (radius < outer_radius + h / COARSE)
        domain = mesh.refine(domain, edges[is_near])[0]
    return domain


def uniform(levels, eps, end):
    n = COARSE * 2**levels
    c = start(mesh.create_unit_square(MPI.COMM_WORLD, n, n), eps)
    return advance(c, eps, [0, end]), c


def fitted(levels, eps, end):
    def mesh_for(radius):
        return refined(levels, radius - (TRAVEL + MARGIN) * eps, radius + MARGIN * eps)

    sol, t, radius = None, 0.0, FIRST_RADIUS
    c = start(mesh_for(radius), eps)
    while True:
        # A Constant, so that all meshes share one compiled form.
        area = fem.Constant(c.function_space.mesh, np.pi * (radius - TRAVEL * eps) ** 2)
        sol = advance(c, eps, [t, end], until={"moved": ((1 + c) / 2 - area) * dx}, after=sol)
        t, radius = sol.t[-1], radii(sol)[-1]
        if t == end:
            return sol, c
        old, c = c, field(mesh_for(radius))
        ebm.remap(old, c)


if __name__ == "__main__":
    levels, eps, end, runs = 4, 0.004, 0.02, {}
    # Very short runs compile the forms first, so that the times are those of solving.
    ebm.remap(uniform(levels, eps, 1e-9)[1], fitted(levels, eps, 1e-9)[1])
    for method in uniform, fitted:
        began = time.perf_counter()
        runs[method.__name__] = *method(levels, eps, end), time.perf_counter() - began
    (sol, c, _), comm = runs["fitted"], MPI.COMM_WORLD
    x = c.function_space.mesh.geometry
    pieces = comm.gather(x.x[x.dofmaps[0]][:, :, :2])
    if comm.rank == 0:
        print(sol)
        for name, (own, last, seconds) in runs.items():
            size = last.function_space.dofmap.index_map.size_global
            print(f"{name}: radius {radii(own)[-1]:.6f}, {size} unknowns, {seconds:.1f} s")
        changes = sol.supplied_by["changes"]
        print(
            f"{np.count_nonzero(changes)} new meshes changed H by at most {abs(changes).max():.1e}"
        )
        figure = Figure(figsize=(9, 3.8), layout="constrained")
        left, right = figure.subplots(1, 2)
        corners = np.vstack(pieces).reshape(-1, 2)
        left.triplot(*corners.T, np.arange(len(corners)).reshape(-1, 3), "k-", linewidth=0.2)
        left.set(xlim=(0.5, 0.85), ylim=(0.5, 0.85), aspect=1, title="Part of the last mesh")
        right.plot(sol.t, np.sqrt(FIRST_RADIUS**2 - 2 * sol.t), "k:", label="sharp interface")
        right.plot(runs["uniform"][0].t, radii(runs["uniform"][0]), label="uniform mesh")
        seams = np.flatnonzero(changes)
        right.plot(sol.t[seams], radii(sol)[seams], "o", label="fitted, at each new mesh")
        right.set(xlabel="t", title="Radius", xticks=np.linspace(0, end, 5))
        right.legend()
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/shrinking_circle.png")
        print("Picture: results/shrinking_circle.png")
