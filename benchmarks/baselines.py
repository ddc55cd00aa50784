"""What a FEniCSx user would write by hand. None of it uses ebm_dolfinx.

Each function builds its solver, compiles its forms, and returns a function that does the run.
All get the compiler flags that the package uses.
"""

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem, assemble_matrix
from numpy.polynomial import Legendre, legendre
from ufl import dx, grad, inner

JIT = {"cffi_extra_compile_args": ["-O3", "-fno-math-errno", "-g0", "-w", "-march=native"]}
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
NEWTON = MUMPS | {
    "snes_linesearch_type": "none",
    "snes_rtol": 1e-9,
    "snes_error_if_not_converged": True,
}


def well(c):
    """The derivative of PFHub's 5 (c - 0.3)^2 (0.7 - c)^2."""
    return 10 * (c - 0.3) * (0.7 - c) * (1 - 2 * c)


def newton(residual, unknown):
    return NonlinearProblem(
        residual, unknown, petsc_options=NEWTON, petsc_options_prefix="hand_", jit_options=JIT
    )


def vector_field(c, components):
    domain = c.function_space.mesh
    element = basix.ufl.element("Lagrange", domain.basix_cell(), 1, shape=(components,))
    return fem.Function(fem.functionspace(domain, element))


def unrolled(c, tau, steps, k):
    """The package's scheme for PFHub 1b as one form. Newton starts from the last slab."""
    x = vector_field(c, 2 * k)
    test = ufl.TestFunction(x.function_space)
    nodes, weights = legendre.leggauss(2 * k)
    nodes, weights = (nodes + 1) / 2, weights / 2
    modes = [np.sqrt(2 * i + 1) * Legendre.basis(i, domain=[0, 1]) for i in range(k)]
    value = np.array([mode(nodes) for mode in modes])
    integral = np.array([mode.integ(lbnd=0)(nodes) for mode in modes])
    states = [c + tau * sum(integral[i, q] * x[i] for i in range(k)) for q in range(2 * k)]
    matrix, form = (value * weights) @ integral.T, 0
    for i in range(k):
        mean = (i == 0) * c + tau * sum(a * x[n] for n, a in enumerate(matrix[i]) if abs(a) > 1e-14)
        force = sum(w * well(state) for w, state in zip(weights * value[i], states))
        form += (force - x[k + i]) * test[i] + 2 * inner(grad(mean), grad(test[i]))
        form += x[i] * test[k + i] + 5 * inner(grad(x[k + i]), grad(test[k + i]))
    problem = newton(form * dx(degree=4), x)

    def run():
        for _ in range(steps):
            problem.solve()
            c.x.array[:] += tau * x.x.array[:: 2 * k]

    return run


def factorised(matrix, solver):
    ksp = PETSc.KSP().create(MPI.COMM_WORLD)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.pc.setType("lu")
    ksp.pc.setFactorSolverType(solver)
    return ksp


def crank_nicolson(u, v, tau, steps, solver):
    """The wave equation with one field eliminated by hand, so that the matrix is scalar."""
    trial, test = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    forms = fem.form([trial * test * dx, inner(grad(trial), grad(test)) * dx], jit_options=JIT)

    def run():
        mass, stiffness = (assemble_matrix(form) for form in forms)
        mass.assemble()
        stiffness.assemble()
        ksp = factorised(mass + tau**2 / 4 * stiffness, solver)
        position, velocity = u.x.petsc_vec, v.x.petsc_vec
        rhs, force, mean = (position.duplicate() for _ in range(3))
        for _ in range(steps):
            mass.mult(velocity, rhs)
            stiffness.mult(position, force)
            rhs.axpy(-tau / 2, force)
            ksp.solve(rhs, mean)
            position.axpy(tau, mean)
            velocity.axpby(2, -1, mean)

    return run
