"""Eddy currents in 3D on edge elements, with a conductor in x < 1/2 and air beside it.

    sigma dA/dt + curl((1 + beta |B|^2) B) = J,    B = curl A,    div A = 0 in the air

z1 = A. In the air nothing fixes the gradient part of A, so a multiplier z3 = p enforces the gauge.

    H = integral of |B|^2 / 2 + beta |B|^4 / 4
    j = grad p . phi_A - dA/dt . grad phi_p,    r = sigma dA/dt . phi_A,    g = J . phi_A

J is chosen so that A = sin t (0, 0, sin pi x sin pi y).
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import curl, dx, grad, inner

import ebm_dolfinx as ebm

BETA, SIGMA = 0.05, 5.0


def run(n=6, steps=10):
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
    A = fem.Function(fem.functionspace(cube, ("N1curl", 1)), name="A")
    p = fem.Function(fem.functionspace(cube, ("Lagrange", 1)), name="p")
    t, (x, y, _) = fem.Constant(cube, 0.0), ufl.SpatialCoordinate(cube)
    sigma = ufl.conditional(x < 0.5, SIGMA, 0.0)
    shape = ufl.as_vector([0, 0, ufl.sin(np.pi * x) * ufl.sin(np.pi * y)])
    exact = ufl.sin(t) * shape
    current = sigma * ufl.cos(t) * shape + curl((1 + BETA * curl(exact) ** 2) * curl(exact))
    walls = mesh.locate_entities_boundary(cube, 2, lambda x: np.full(x.shape[1], True))
    conductor = mesh.locate_entities(cube, 2, lambda x: x[0] < 0.5 + 1e-9)
    B2 = inner(curl(A), curl(A))
    model = ebm.Model(
        z1=A,
        z3=p,
        energy=(B2 / 2 + BETA * B2**2 / 4) * dx,
        j=lambda e, phi: (inner(grad(e[p]), phi[A]) - inner(e[A], grad(phi[p]))) * dx,
        r=lambda e, phi: sigma * inner(e[A], phi[A]) * dx,
        ports={"current": ebm.Port(g=lambda J, phi: inner(J, phi[A]) * dx(degree=3), u=current)},
        bcs={A: ebm.Dirichlet(0.0, walls), p: ebm.Dirichlet(0.0, np.union1d(walls, conductor))},
        t=t,
    )
    return ebm.solve(model, np.linspace(0, 1.5, steps + 1)), A, exact


def norm(f):
    return np.sqrt(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(inner(f, f) * dx))))


if __name__ == "__main__":
    counts, errors = np.array([2, 4, 8]), []
    for n in counts:
        solution, A, exact = run(n)
        errors.append(norm(A - exact))
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        print(f"error of A: {errors[-1]:.2e}, order {np.log2(errors[-2] / errors[-1]):.2f}")
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.loglog(counts, errors, "o", label="A")
        left.loglog(counts, errors[-1] * counts[-1] / counts, "C0", label="slope -1")
        left.set(xlabel="cells along an edge", title="L2 error at t = 1.5")
        left.set_xticks(counts, counts)
        left.set_xticks([], minor=True)
        left.legend()
        ebm.plot_energy(solution, right)
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/magnetics_3d.png")
        print("Picture: results/magnetics_3d.png")
