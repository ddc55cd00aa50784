"""Phase separation.

    dv/dt = Laplacian w,    w = -eps Laplacian v + (v^3 - v) / eps,    no flux

z1 = v and z3 = w, so the efforts are dv/dt and w.

    H = integral of eps |grad v|^2 / 2 + (v^2 - 1)^2 / (4 eps)
    j = w phi_v - dv/dt phi_w,    r = grad w . grad phi_w,    g = 0
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from pictures import report, show
from ufl import dx, grad, inner

import ebm_dolfinx as ebm


def run(n=64, end=0.02, eps=0.03):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("Lagrange", 1))
    v, w = fem.Function(V, name="v"), fem.Function(V, name="w")
    v.interpolate(lambda x: 0.1 * np.cos(13 * x[0] + 5 * x[1] ** 2) * np.cos(17 * x[1] * x[0] + 1))
    model = ebm.Model(
        z1=v,
        z3=w,
        energy=(eps / 2 * inner(grad(v), grad(v)) + (v**2 - 1) ** 2 / (4 * eps)) * dx,
        j=lambda e, phi: (e[w] * phi[v] - e[v] * phi[w]) * dx,
        r=lambda e, phi: inner(grad(e[w]), grad(phi[w])) * dx,
    )
    return ebm.solve(model, [0, end], rtol=1e-3), v


if __name__ == "__main__":
    solution, v = run()
    report("cahn_hilliard", solution, lambda axes: show(axes, v, "v", cmap="RdBu_r"))
