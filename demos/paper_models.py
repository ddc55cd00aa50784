"""The three models of Altmann, Karsai and Schulze, arXiv:2507.21552, section 4.

Each function returns the model and its fields. With `manufactured=True`, an extra port makes a
known function of time the exact solution of the spatially discrete equations, and a function that
gives it is returned too.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dot, dx, grad, inner

import ebm_dolfinx as ebm

# The ladder network's incidence matrices: capacitors, source, resistors and inductors.
A_C = np.array([[0, 0], [0, -1], [0, 0], [0, 0], [1, 1]])
A_S = np.array([[0], [0], [0], [0], [-1]])
A_R = np.array([[1, 0, 0], [0, -1, 0], [0, 1, 0], [0, 0, -1], [0, 0, 1]])
A_L = np.array([[-1, 0], [1, 0], [0, -1], [0, 1], [0, 0]])


def circuit_matrices():
    """J, R and B for z = (charges, fluxes, source current, potentials)."""
    J, R, B = np.zeros((10, 10)), np.zeros((10, 10)), -np.eye(10)[4]
    J[:5, 5:] = np.hstack([A_C, A_L, A_S]).T
    R[5:, 5:] = A_R @ A_R.T
    return J - J.T, R, B


def circuit_exact(t):
    return np.repeat([np.cos(t), np.sin(t)], [4, 6])


def circuit_forcing(t):
    """What is left of the circuit's equations when `circuit_exact` is put into them."""
    J, R, B = circuit_matrices()
    c, s = np.cos(t), np.sin(t)
    effort = np.repeat([-s, c + 4 * c**3, s], [2, 2, 6])
    return np.repeat([c, -s, 0], [2, 2, 6]) - (J - R) @ effort - B * np.sin(t)


def circuit(manufactured=False, **options):
    """H = |q|^2 / 2 + (|psi|^2 + |psi|^4) / 2, driven by a voltage sin t. Its index is 2."""
    point = ebm.point_mesh()
    names = {"q": 2, "psi": 2, "current": 1, "potential": 5}
    q, psi, current, potential = fields = [ebm.lumped(point, n, name) for name, n in names.items()]
    J, R, B = (ufl.as_tensor(matrix) for matrix in circuit_matrices())

    def stack(by_field):
        return ufl.as_vector([entry for field in fields for entry in by_field[field]])

    ports = {"source": ebm.Port(g=lambda u, phi: u * dot(B, stack(phi)) * dx, u=np.sin)}
    if manufactured:
        q.x.array[:] = psi.x.array[:] = 1.0
        ports["forcing"] = ebm.Port(g=lambda u, phi: dot(u, stack(phi)) * dx, u=circuit_forcing)
    model = ebm.Model(
        z1=q,
        z2=psi,
        z3=[current, potential],
        energy=(dot(q, q) + dot(psi, psi) + dot(psi, psi) ** 2) / 2 * dx,
        j=lambda e, phi: dot(J * stack(e), stack(phi)) * dx,
        r=lambda e, phi: dot(R * stack(e), stack(phi)) * dx,
        ports=ports,
        **options,
    )
    return model, fields


def project(functional, V):
    """The Function whose L2 product with each test function is `functional` of it."""
    u, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-15}
    problem = LinearProblem(
        u * phi * dx, functional(phi), petsc_options=options, petsc_options_prefix="project_"
    )
    return problem.solve()


def cahn_hilliard(n=10, manufactured=False, comm=MPI.COMM_WORLD, eps=0.15):
    """H = integral of eps |grad v|^2 / 2 + (v^2 - 1)^2 / (4 eps), with the potential w in z3."""
    square = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.left)
    V = fem.functionspace(square, ("Lagrange", 1))
    v, w, t = fem.Function(V, name="v"), fem.Function(V, name="w"), fem.Constant(square, 0.0)
    v.interpolate(
        lambda x: 0.1 + 0.6 * np.cos(np.pi * x[0]) * np.cos(2 * np.pi * x[1]) + 0.3 * x[0] * x[1]
    )
    ports, exact = {}, None
    if manufactured:
        v.interpolate(lambda x: 2 * np.exp(-25 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)) - 1)
        bump = v.copy()
        # With v = a(t) bump, the potential is a(t) linear + a(t)^3 cubic.
        linear = project(lambda f: (eps * inner(grad(bump), grad(f)) - bump * f / eps) * dx, V)
        cubic = project(lambda f: bump**3 * f / eps * dx, V)
        a = 1 + ufl.sin(t) / 10
        flux = grad(a * linear + a**3 * cubic)
        ports["forcing"] = ebm.Port(
            g=lambda u, phi: (u[0] * phi[w] + u[1] * phi[w].dx(0) + u[2] * phi[w].dx(1)) * dx,
            u=ufl.as_vector([ufl.cos(t) / 10 * bump, flux[0], flux[1]]),
        )

        def exact(time):
            a = 1 + np.sin(time) / 10
            return a * bump.x.array, a * linear.x.array + a**3 * cubic.x.array

    model = ebm.Model(
        z1=v,
        z3=w,
        energy=(eps / 2 * inner(grad(v), grad(v)) + (v**2 - 1) ** 2 / (4 * eps)) * dx,
        j=lambda e, phi: (e[w] * phi[v] - e[v] * phi[w]) * dx,
        r=lambda e, phi: inner(grad(e[w]), grad(phi[w])) * dx,
        ports=ports,
        t=t,
    )
    return (model, v, w, exact) if manufactured else (model, v, w)


def p_laplacian(s, phi, p):
    """|s'|^(p - 2) s' phi', with the derivative kept finite where s' vanishes."""
    return (s.dx(0) ** 2 + 1e-30) ** ((p - 2) / 2) * s.dx(0) * phi.dx(0)


def doubly_nonlinear(p, q, n, manufactured=False, comm=MPI.COMM_WORLD):
    """dz/dt = p-Laplacian of |z|^(q - 1) z on (0, 1); H = integral of |z|^(q + 1) / (q + 1)."""
    line = mesh.create_unit_interval(comm, n)
    V = fem.functionspace(line, ("Lagrange", 1))
    z, t = fem.Function(V, name="z"), fem.Constant(line, 0.0)
    z.interpolate(lambda x: np.cos(4 * np.pi * x[0]))
    two_points = dx(degree=3)
    ports, exact = {}, None
    if manufactured:
        shape = z.copy()
        effort = project(lambda f: abs(shape) ** (q - 1) * shape * f * two_points, V)
        decay = ufl.exp(-50 * t)
        slope = decay**q * effort.dx(0)
        ports["forcing"] = ebm.Port(
            g=lambda u, phi: (u[0] * phi[z] + u[1] * phi[z].dx(0)) * two_points,
            u=ufl.as_vector([-50 * decay * shape, (slope**2 + 1e-30) ** ((p - 2) / 2) * slope]),
        )

        def exact(time):
            return np.exp(-50 * time) * shape.x.array

    model = ebm.Model(
        z2=z,
        energy=abs(z) ** (q + 1) / (q + 1) * two_points,
        r=lambda e, phi: p_laplacian(e[z], phi[z], p) * two_points,
        ports=ports,
        t=t,
    )
    return (model, z, exact) if manufactured else (model, z)
