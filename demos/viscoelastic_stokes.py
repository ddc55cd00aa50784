"""Slow flow of a viscoelastic fluid in a closed box, with Taylor-Hood elements.

    dv/dt = div(T + 2 nu D(v)) - grad p + f,    div v = 0,    dE/dt = D(v) - T / (2 eta)

The elastic strain E carries the stress T = 2 G E. z2 = (v, E), with efforts v and T; z3 = p.

    H = integral of |v|^2 / 2 + G |E|^2
    j = D(v) : phi_E - T : D(phi_v) + p div phi_v - div v phi_p
    r = 2 nu D(v) : D(phi_v) + T : phi_E / (2 eta),    g = f . phi_v
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from pictures import report, show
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


if __name__ == "__main__":
    solution, (v, _, _), _ = run()
    report("viscoelastic_stokes", solution, lambda axes: show(axes, v, "Speed at t = 2"))
