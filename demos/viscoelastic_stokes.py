"""Slow flow of a viscoelastic fluid in a closed box, with Taylor-Hood elements.

    dv/dt = div(T + 2 nu D(v)) - grad p + f,    div v = 0,    dE/dt = D(v) - T / (2 eta)

The elastic strain E carries the stress T = 2 G E. z2 = (v, E), with efforts v and T; z3 = p.

    H = integral of |v|^2 / 2 + G |E|^2
    j = D(v) : phi_E - T : D(phi_v) + p div phi_v - div v phi_p
    r = 2 nu D(v) : D(phi_v) + T : phi_E / (2 eta),    g = f . phi_v
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import div, dx, grad, inner, sym

import ebm_dolfinx as ebm

NU, ETA, G = 0.1, 0.5, 1.0


def D(v):
    return sym(grad(v))


def manufactured(box, t):
    """A velocity, strain and pressure, and the force that makes them a solution."""
    x, y = ufl.SpatialCoordinate(box)
    stream = (ufl.sin(np.pi * x) * ufl.sin(np.pi * y)) ** 2
    swirl = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    # With E = a(t) D(swirl), the strain's equation gives v = b(t) swirl.
    a, rate = 1 - ufl.cos(t), G / ETA
    b, b_rate = ufl.sin(t) + rate * a, ufl.cos(t) + rate * ufl.sin(t)
    p = ufl.sin(t) * ufl.cos(np.pi * x) * ufl.cos(np.pi * y)
    force = b_rate * swirl - div(2 * (G * a + NU * b) * D(swirl)) + grad(p)
    return b * swirl, a * D(swirl), p, force


def run(n=16, end=2.0, steps=20):
    box = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    v = fem.Function(fem.functionspace(box, ("Lagrange", 2, (2,))), name="v")
    E = fem.Function(fem.functionspace(box, ("DG", 1, (2, 2), True)), name="E")
    p = fem.Function(fem.functionspace(box, ("Lagrange", 1)), name="p")
    t = fem.Constant(box, 0.0)
    *exact, force = manufactured(box, t)
    walls = mesh.locate_entities_boundary(box, 1, lambda x: np.full(x.shape[1], True))

    def transfer(a, b):
        return inner(D(a[v]), b[E]) + a[p] * div(b[v])

    model = ebm.Model(
        z2=[v, E],
        z3=p,
        energy=(inner(v, v) / 2 + G * inner(E, E)) * dx,
        j=lambda e, phi: (transfer(e, phi) - transfer(phi, e)) * dx,
        r=lambda e, phi: (
            (2 * NU * inner(D(e[v]), D(phi[v])) + inner(e[E], phi[E]) / (2 * ETA)) * dx
        ),
        ports={"force": ebm.Port(g=lambda f, phi: inner(f, phi[v]) * dx(degree=6), u=force)},
        bcs={v: ebm.Dirichlet(0.0, walls)},
        nullspace={p: 1.0},
        t=t,
    )
    return ebm.solve(model, np.linspace(0, end, steps + 1)), (v, E, p), exact


def norm(f):
    return np.sqrt(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(inner(f, f) * dx))))


if __name__ == "__main__":
    counts, errors = np.array([4, 8, 16]), []
    for n in counts:
        solution, fields, exact = run(n)
        errors.append([norm(field - value) for field, value in zip(fields, exact)])
    grid = np.dstack(np.meshgrid(*[np.linspace(0, 1, 100)] * 2))
    speed = np.linalg.norm(ebm.probe(fields[0], grid.reshape(-1, 2))().reshape(grid.shape), axis=2)
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        figure.colorbar(left.contourf(speed, 20, extent=(0, 1, 0, 1)))
        left.set(title="Speed at t = 2", aspect=1)
        for name, error, slope in zip("vEp", np.transpose(errors), (3, 2, 2)):
            print(f"error of {name}: {error[-1]:.2e}, order {np.log2(error[-2] / error[-1]):.2f}")
            (dots,) = right.loglog(counts, error, "o", label=f"{name}, slope -{slope}")
            right.loglog(counts, error[-1] * (counts[-1] / counts) ** slope, color=dots.get_color())
        right.set(xlabel="cells along an edge", title="L2 error at t = 2")
        right.set_xticks(counts, counts)
        right.set_xticks([], minor=True)
        right.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=3, columnspacing=0.5)
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/viscoelastic_stokes.png")
        print("Picture: results/viscoelastic_stokes.png")
