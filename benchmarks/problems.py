"""The scalar problems of the comparison with IDA, each stated once for both sides.

Each has one scalar field u and the energy: integral of stiffness |grad u|^2 / 2 + well(u).
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import pfhub
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import ebm_dolfinx as ebm

MOBILITY = 5.0


class Problem(NamedTuple):
    kind: str
    side: float
    cells: int
    order: int
    stiffness: float
    well: Callable
    start: Callable
    end: float
    dimension: int = 2

    def field(self, comm=MPI.COMM_SELF):
        create = mesh.create_rectangle if self.dimension == 2 else mesh.create_box
        corners = np.outer([0.0, self.side], np.ones(self.dimension))
        domain = create(comm, corners, [self.cells] * self.dimension)
        u = fem.Function(fem.functionspace(domain, ("Lagrange", self.order)), name="u")
        u.interpolate(self.start)
        return u

    def model(self, u):
        energy = (self.stiffness / 2 * inner(grad(u), grad(u)) + self.well(u)) * dx
        if self.kind == "Allen-Cahn":
            return ebm.Model(z1=u, energy=energy, r=lambda e, phi: e[u] * phi[u] * dx)
        w = fem.Function(u.function_space, name="w")
        if self.kind == "wave":
            return ebm.Model(
                z1=[u, w],
                energy=energy + w**2 / 2 * dx,
                j=lambda e, phi: (e[u] * phi[w] - e[w] * phi[u]) * dx,
            )
        return ebm.Model(
            z1=u,
            z3=w,
            energy=energy,
            j=lambda e, phi: (e[w] * phi[u] - e[u] * phi[w]) * dx,
            r=lambda e, phi: MOBILITY * inner(grad(e[w]), grad(phi[w])) * dx,
        )


def spinodal_well(c):
    return 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2


def patches(x):
    a, b = np.pi * x[:2]
    return 0.05 + 0.4 * np.cos(3 * a) * np.cos(4 * b) + 0.3 * np.cos(5 * a) * np.cos(b)


def layers(x):
    return pfhub.initial(x) + 0.01 * np.cos(0.17 * x[2]) * np.cos(0.08 * x[0])


def hump(x):
    return 2 * np.exp(-80 * ((x[0] - 0.45) ** 2 + (x[1] - 0.5) ** 2))


PROBLEMS = {
    "pfhub-p1": Problem("Cahn-Hilliard", 200, 128, 1, 2, spinodal_well, pfhub.initial, 20),
    "pfhub-p2": Problem("Cahn-Hilliard", 200, 48, 2, 2, spinodal_well, pfhub.initial, 1000),
    "allen-cahn": Problem(
        "Allen-Cahn", 1, 128, 1, 4e-4, lambda u: (u**2 - 1) ** 2 / 4, patches, 20
    ),
    "wave": Problem("wave", 1, 128, 1, 1, lambda u: 25 * u**4, hump, 1),
}
# Other meshes and spans of the same four, which nothing was tuned on.
PROBLEMS |= {
    "pfhub-p1-96": PROBLEMS["pfhub-p1"]._replace(cells=96, end=100),
    "pfhub-p2-32": PROBLEMS["pfhub-p2"]._replace(cells=32, end=300),
    "allen-cahn-192": PROBLEMS["allen-cahn"]._replace(cells=192, end=10),
    "wave-64": PROBLEMS["wave"]._replace(cells=64, end=1.5),
    "pfhub-3d": PROBLEMS["pfhub-p1"]._replace(side=40, cells=16, start=layers, end=50, dimension=3),
}
