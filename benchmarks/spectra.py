"""The time of ten eigenpairs, in factorisations of the same matrix. Usage: spectra.py [unknowns]

"Factorisation" is that of a new matrix by the package's own choice of solver, with its ordering;
"again" is that of another with the same pattern. The time of the eigenpairs includes `linearize`.
"""

import sys
import time
from contextlib import closing

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import ebm_dolfinx as ebm
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx.analysis.pencil import Resolvent

WORLD = MPI.COMM_WORLD


def fields(count, unknowns):
    n = int(np.ceil(np.sqrt(unknowns / count) / 2))
    square = mesh.create_unit_square(WORLD, n, n)
    space = fem.functionspace(square, ("Lagrange", 2))
    walls = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
    return {fem.Function(space): ebm.Dirichlet(0.0, walls) for _ in range(count)}


def heat(unknowns):
    (u,) = bcs = fields(1, unknowns)
    energy = inner(grad(u), grad(u)) / 2 * dx
    model = ebm.Model(z1=u, energy=energy, r=lambda e, phi: e[u] * phi[u] * dx, bcs=bcs)
    return model, np.pi**2 * np.array([2, 5, 5, 8, 10, 10, 13, 13, 17, 17])


def membrane(unknowns):
    u, v = bcs = fields(2, unknowns)
    model = ebm.Model(
        z1=[u, v],
        energy=(v**2 + inner(grad(u), grad(u))) / 2 * dx,
        j=lambda e, phi: (e[u] * phi[v] - e[v] * phi[u]) * dx,
        bcs=bcs,
    )
    return model, np.pi * np.sqrt([2, 5, 5, 8, 10]).repeat(2)


def timed(work):
    WORLD.barrier()
    start = time.perf_counter()
    result = work()
    return WORLD.allreduce(time.perf_counter() - start, MPI.MAX), result


@single_threaded
def measure(family, unknowns):
    model, exact = family(unknowns)
    setup, linear = timed(lambda: ebm.linearize(model))
    solving, (values, _) = timed(lambda: linear.eigenpairs(10))
    with closing(Resolvent(linear._pencil)) as resolvent:
        first, again = (timed(lambda: resolvent.factor(0j))[0] for _ in range(2))
    return (
        f"{family.__name__}, {linear._pencil.layout.global_size:,} unknowns: ten eigenpairs "
        f"{setup + solving:.2f} s, off by {abs(abs(values) / exact - 1).max():.0e}; "
        f"factorisation {first:.2f} s, again {again:.2f} s; ratio {(setup + solving) / first:.1f}"
    )


if __name__ == "__main__":
    for family in heat, membrane:
        # A small model first loads SLEPc and the compiled code.
        measure(family, 5000)
        line = measure(family, int(sys.argv[1]) if sys.argv[1:] else 200_000)
        if WORLD.rank == 0:
            print(line, flush=True)
