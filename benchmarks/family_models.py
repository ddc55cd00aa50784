"""One model of each family, and Crank-Nicolson by hand for the linear ones."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from ufl import curl, div, dot, dx, grad, inner, sym

import ebm_dolfinx as ebm


class Job(NamedTuple):
    """`by_hand` maps a number of steps to the first field at the time `end`."""

    model: ebm.Model
    fields: list[fem.Function]
    end: float
    step: float
    by_hand: Callable[[int], np.ndarray] | None = None


def box(n, dimension):
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_WORLD, *[n] * dimension)
    domain.topology.create_connectivity(dimension - 1, dimension)
    return domain, mesh.exterior_facet_indices(domain.topology)


def field(domain, name, *element):
    return fem.Function(fem.functionspace(domain, element), name=name)


def inside(function, walls):
    space = function.function_space
    is_inside = np.ones((len(function.x.array) // space.dofmap.bs, space.dofmap.bs), dtype=bool)
    is_inside[fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, walls)] = False
    return is_inside.ravel()


def bilinear(integrand, test, trial):
    arguments = ufl.TestFunction(test.function_space), ufl.TrialFunction(trial.function_space)
    return fem.form(integrand(*arguments) * dx)


def assembled(form):
    matrix = assemble_matrix(form)
    matrix.assemble()
    return sp.csr_array(matrix.getValuesCSR()[::-1], matrix.getSize())


def factorised(matrix):
    matrix = sp.csr_array(matrix).sorted_indices()
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOperators(mat := PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF))
    ksp.setType("preonly")
    ksp.pc.setType("lu")
    ksp.pc.setFactorSolverType("mumps")
    x, b = mat.createVecs()

    def solve(rhs):
        b.array[:] = rhs
        ksp.solve(b, x)
        return x.array.copy()

    return solve


def oscillate(mass, stiffness, start, end, steps):
    """M y'' + K y = 0 from rest, with the velocity eliminated."""
    tau, y, momentum = end / steps, start, np.zeros_like(start)
    solve = factorised(mass + tau**2 / 4 * stiffness)
    for _ in range(steps):
        middle = solve(mass @ y + tau / 2 * momentum)
        y, momentum = 2 * middle - y, momentum - tau * (stiffness @ middle)
    return y


def wave(n):
    domain, walls = box(n, 2)
    u, v = (field(domain, name, "Lagrange", 1) for name in "uv")
    u.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    model = ebm.Model(
        z1=[u, v],
        energy=(inner(grad(u), grad(u)) + v**2) / 2 * dx,
        j=lambda e, phi: (e[u] * phi[v] - e[v] * phi[u]) * dx,
        bcs={f: ebm.Dirichlet(0.0, walls) for f in (u, v)},
    )
    forms = bilinear(inner, u, u), bilinear(lambda a, b: inner(grad(a), grad(b)), u, u)
    start = u.x.array.copy()

    def by_hand(steps):
        free, result = inside(u, walls), np.zeros_like(start)
        matrices = (assembled(form)[free][:, free] for form in forms)
        result[free] = oscillate(*matrices, start[free], 1.0, steps)
        return result

    return Job(model, [u, v], 1.0, 0.05, by_hand)


def maxwell(n):
    domain, _ = box(n, 3)
    E, B = field(domain, "E", "N1curl", 1), field(domain, "B", "RT", 1)
    E.interpolate(lambda x: np.outer([0, 0, 1], np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])))
    model = ebm.Model(
        z2=[E, B],
        energy=(dot(E, E) + dot(B, B)) / 2 * dx,
        j=lambda e, phi: (dot(e[B], curl(phi[E])) - dot(phi[B], curl(e[E]))) * dx,
    )
    forms = bilinear(inner, E, E), bilinear(lambda a, b: inner(curl(a), curl(b)), E, E)
    start = E.x.array.copy()
    return Job(
        model, [E, B], 0.5, 0.05, lambda steps: oscillate(*map(assembled, forms), start, 0.5, steps)
    )


def biot(n, dimension=2):
    domain, walls = box(n, dimension)
    u, p = field(domain, "u", "Lagrange", 2, (dimension,)), field(domain, "p", "Lagrange", 1)
    source = ufl.SpatialCoordinate(domain)[0]

    def elasticity(a, b):
        return 2 * inner(sym(grad(a)), sym(grad(b))) + 2 * div(a) * div(b)

    model = ebm.Model(
        z1=u,
        z2=p,
        energy=(elasticity(u, u) + p**2) / 2 * dx,
        j=lambda e, phi: (e[p] * div(phi[u]) - phi[p] * div(e[u])) * dx,
        r=lambda e, phi: inner(grad(e[p]), grad(phi[p])) * dx,
        ports={"well": ebm.Port(lambda s, phi: s * source * phi[p] * dx, np.sin)},
        bcs={f: ebm.Dirichlet(0.0, walls) for f in (u, p)},
    )
    if dimension == 3:
        return Job(model, [u, p], 1.0, 0.05)
    forms = [bilinear(elasticity, u, u), bilinear(lambda q, a: q * div(a), p, u)]
    forms += [bilinear(inner, p, p), bilinear(lambda a, b: inner(grad(a), grad(b)), p, p)]
    well = fem.form(source * ufl.TestFunction(p.function_space) * dx)

    def by_hand(steps):
        (A, D, M, K), tau = map(assembled, forms), 1 / steps
        free = np.concatenate([inside(u, walls), inside(p, walls)])
        new = sp.block_array([[A, -D.T], [D, M + tau / 2 * K]], format="csr")[free][:, free]
        old = sp.block_array([[0 * A, None], [D, M - tau / 2 * K]], format="csr")[free][:, free]
        old.eliminate_zeros()
        load = np.concatenate([np.zeros(A.shape[0]), fem.assemble_vector(well).array])[free]
        solve, z = factorised(new), np.zeros(len(free))
        for supplied in -np.diff(np.cos(np.linspace(0, 1, steps + 1))):
            z[free] = solve(old @ z[free] + supplied * load)
        return z[: A.shape[0]]

    return Job(model, [u, p], 1.0, 0.05, by_hand)


def flow(n, dimension=2):
    domain, walls = box(n, dimension)
    v, p = field(domain, "v", "Lagrange", 2, (dimension,)), field(domain, "p", "Lagrange", 1)
    height = ufl.SpatialCoordinate(domain)[1]

    def transport(a, b):
        return a[p] * div(b[v]) - dot(grad(a[v]) * v, b[v]) / 2

    model = ebm.Model(
        z2=v,
        z3=p,
        energy=dot(v, v) / 2 * dx,
        j=lambda e, phi: (transport(e, phi) - transport(phi, e)) * dx,
        r=lambda e, phi: 0.01 * inner(grad(e[v]), grad(phi[v])) * dx,
        ports={"stir": ebm.Port(lambda s, phi: 10 * s * height * phi[v][0] * dx, np.sin)},
        bcs={v: ebm.Dirichlet(0.0, walls)},
        nullspace={p: 1.0},
    )
    return Job(model, [v, p], 1.0, 0.1)


def neo_hooke(n):
    domain, _ = box(n, 3)
    u, v = (field(domain, name, "Lagrange", 2, (3,)) for name in "uv")
    v.interpolate(lambda x: np.array([x[1] * x[2], -x[0] * x[2], x[0] ** 2]) / 2)
    F = ufl.Identity(3) + grad(u)
    dilation = ufl.ln(ufl.det(F))
    model = ebm.Model(
        z1=[u, v],
        energy=((dot(v, v) + inner(F, F) - 3) / 2 - dilation + dilation**2) * dx(degree=4),
        j=lambda e, phi: (dot(e[u], phi[v]) - dot(e[v], phi[u])) * dx,
    )
    return Job(model, [u, v], 0.1, 0.02)


MODELS = {
    "biot": biot,
    "wave": wave,
    "maxwell": maxwell,
    "flow": flow,
    "flow3": lambda n: flow(n, 3),
    "biot3": lambda n: biot(n, 3),
    "neo_hooke": neo_hooke,
}
