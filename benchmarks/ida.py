"""The problems as an expert would give them to SUNDIALS IDA. Serial.

Linear terms are assembled once. IDA's GMRES is preconditioned by PETSc's LU, by nodes and with
nested dissection, which IDA keeps for as long as it sees fit. In 3D MUMPS is faster, and the flow
needs its pivoting. The wave's velocity is eliminated, and the flow's pressure is not error-tested.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from family_models import assembled, bilinear, inside
from problems import MOBILITY
from sksundae.ida import IDA, IDAPrecond
from ufl import div, dot, dx, grad, inner

FLAGS = {"cffi_extra_compile_args": ["-O3", "-fno-math-errno", "-g0", "-w", "-march=native"]}


class Discretisation:
    """M, K and the well's force and Hessian, on one sparsity pattern. Creating it compiles."""

    def __init__(self, problem, u):
        trial, test = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
        force = ufl.derivative(problem.well(u) * dx, u, test)
        forms = [trial * test * dx, inner(grad(trial), grad(test)) * dx]
        forms += [force, ufl.derivative(force, u, trial)]
        self._forms, self._u = [fem.form(form, jit_options=FLAGS) for form in forms], u
        self.solver = "petsc" if problem.dimension == 2 else "mumps"

    def assemble(self):
        self.M, self.K = (fem.assemble_matrix(form).to_scipy().copy() for form in self._forms[:2])
        self._hessian = fem.create_matrix(self._forms[3])

    def force(self, values):
        self._u.x.array[:], result = values, np.zeros(len(values))
        fem.assemble_vector(result, self._forms[2])
        return result

    def hessian(self, values):
        self._u.x.array[:], self._hessian.data[:] = values, 0
        return fem.assemble_matrix(self._hessian, self._forms[3]).data

    def by_mass(self, rhs):
        return sp.linalg.cg(self.M, rhs, rtol=1e-13)[0]


class BlockLU:
    def __init__(self, pattern, width, solver):
        self._csr = [array.astype(PETSc.IntType) for array in (pattern.indptr, pattern.indices)]
        size, lengths = width * pattern.shape[0], np.diff(self._csr[0])
        if width == 1:
            self._mat = PETSc.Mat().createAIJ(size, nnz=lengths, comm=MPI.COMM_SELF)
        else:
            self._mat = PETSc.Mat().createBAIJ(size, width, nnz=lengths, comm=MPI.COMM_SELF)
        self._ksp = PETSc.KSP().create(MPI.COMM_SELF)
        self._ksp.setOperators(self._mat)
        self._ksp.setType("preonly")
        self._ksp.pc.setType("lu")
        self._ksp.pc.setFactorSolverType(solver)
        if solver == "petsc":
            self._ksp.pc.setFactorOrdering("nd")
        self._b, self._x = self._mat.createVecs()

    def factor(self, *entries):
        """Each argument is one entry of all the nodes' blocks, row by row."""
        self._mat.setValuesBlockedCSR(*self._csr, np.column_stack(entries))
        self._mat.assemble()
        self._ksp.setUp()

    def solve(self, rhs):
        self._b.array_w[:] = rhs
        self._ksp.solve(self._b, self._x)
        return self._x.array_r


def allen_cahn(d, stiffness, u):
    M, K, lu = d.M, stiffness * d.K, BlockLU(d.M, 1, d.solver)

    def residual(y, rate):
        return M @ rate + K @ y + d.force(y)

    def factor(y, shift):
        lu.factor(shift * M.data + K.data + d.hessian(y))

    return u, d.by_mass(-residual(u, 0 * u)), [1], residual, factor, lambda r, shift: lu.solve(r)


def cahn_hilliard(d, stiffness, u):
    M, K, lu = d.M, d.K, BlockLU(d.M, 2, d.solver)
    by_rate = sp.kron(M, [[1, 0], [0, 0]], "csr")
    by_value = (sp.kron(K, [[0, MOBILITY], [stiffness, 0]]) - sp.kron(M, [[0, 0], [0, 1]])).tocsr()
    for matrix in (by_rate, by_value):
        matrix.eliminate_zeros()

    def residual(y, rate):
        result = by_rate @ rate + by_value @ y
        result[1::2] += d.force(y[::2])
        return result

    def factor(y, shift):
        lower = stiffness * K.data + d.hessian(y[::2])
        lu.factor(shift * M.data, MOBILITY * K.data, lower, -M.data)

    potential = d.by_mass(stiffness * (K @ u) + d.force(u))
    y, rate = np.c_[u, potential], np.c_[d.by_mass(-MOBILITY * (K @ potential)), 0 * u]
    return y.ravel(), rate.ravel(), [1, 100], residual, factor, lambda r, shift: lu.solve(r)


def wave(d, stiffness, u):
    M, K, lu, shifts = d.M, stiffness * d.K, BlockLU(d.M, 1, d.solver), []

    def residual(y, rate):
        return np.c_[rate[::2] - y[1::2], M @ rate[1::2] + K @ y[::2] + d.force(y[::2])].ravel()

    def factor(y, shift):
        shifts[:] = [shift]
        lu.factor(shift**2 * M.data + K.data + d.hessian(y[::2]))

    def solve(rhs, shift):
        change = lu.solve(rhs[1::2] + shifts[0] * (M @ rhs[::2]))
        return np.c_[change, shifts[0] * change - rhs[::2]].ravel()

    rate = np.c_[0 * u, d.by_mass(-(K @ u) - d.force(u))]
    return np.c_[u, 0 * u].ravel(), rate.ravel(), [1, 100], residual, factor, solve


def solve(problem, discretisation, start, tolerance):
    """The field at the end. The second unknown of a node has a tolerance 100 times as wide."""
    discretisation.assemble()
    equations = {"Allen-Cahn": allen_cahn, "Cahn-Hilliard": cahn_hilliard, "wave": wave}
    y, rate, widths, residual, *solver = equations[problem.kind](
        discretisation, problem.stiffness, start
    )
    atol = tolerance * np.tile(widths, len(start))
    end = integrate(y, rate, problem.end, atol, lambda t, *state: residual(*state), *solver)
    return end[:: len(widths)]


class Flow:
    """`family_models.flow` from rest, without the walls' unknowns and one pressure."""

    def __init__(self, velocity, pressure):
        self._v = v = velocity.copy()
        domain, test = v.function_space.mesh, ufl.TestFunction(v.function_space)
        transport = (dot(grad(v) * v, test) - dot(grad(test) * v, v)) / 2 * dx
        stirring = 10 * ufl.SpatialCoordinate(domain)[1] * test[0] * dx
        forms = transport, ufl.derivative(transport, v), stirring
        self._transport, self._slope, self._stirring = fem.form(forms, jit_options=FLAGS)
        self._linear = [
            bilinear(inner, v, v),
            bilinear(lambda a, b: 0.01 * inner(grad(a), grad(b)), v, v),
            bilinear(lambda q, a: q * div(a), pressure, v),
        ]
        self._free = inside(v, mesh.exterior_facet_indices(domain.topology))

    def solve(self, end, tolerance):
        v, free, n = self._v, self._free, self._free.sum()
        M, K, D = map(assembled, self._linear)
        M, K, D = M[free][:, free], K[free][:, free], D[1:][:, free]
        load, slope = (
            fem.assemble_vector(self._stirring).array[free],
            fem.create_matrix(self._slope),
        )
        linear = sp.block_array([[K, -D.T], [-D, None]], format="csr")
        # Where each entry of the Jacobian lies among those of its parts, found once.
        slope.data[:] = np.arange(1.0, len(slope.data) + 1)
        places = sp.csr_array(slope.to_scipy().tocsr())[free][:, free].tocoo()
        mass, steady = M.tocoo(), linear.tocoo()
        rows, columns = (np.concatenate(a) for a in zip(mass.coords, steady.coords, places.coords))
        size, sources = linear.shape[0], places.data.astype(int) - 1
        keys, slots = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
        lu = BlockLU(sp.csr_array((np.ones(len(keys)), np.divmod(keys, size))), 1, "mumps")

        def residual(t, y, rate):
            v.x.array[free], result = y[:n], linear @ y
            result[:n] += M @ rate[:n] + fem.assemble_vector(self._transport).array[free]
            result[:n] -= np.sin(t) * load
            return result

        def factor(y, shift):
            v.x.array[free], slope.data[:] = y[:n], 0
            varying = fem.assemble_matrix(slope, self._slope).data[sources]
            lu.factor(np.bincount(slots, np.concatenate([shift * mass.data, steady.data, varying])))

        rest, atol = np.zeros(size), tolerance * np.where(np.arange(size) < n, 1, 1e10)
        y = integrate(rest, rest, end, atol, residual, factor, lambda r, shift: lu.solve(r))
        v.x.array[free] = y[:n]
        return v.x.array.copy()


def integrate(y, rate, end, atol, residual, factor, precondition):
    def evaluate(t, y, rate, out):
        out[:] = residual(t, y, rate)

    def set_up(t, y, rate, res, shift):
        factor(y, shift)

    def apply(t, y, rate, res, rhs, out, shift, delta):
        out[:] = precondition(rhs, shift)

    options = {"linsolver": "gmres", "precond": IDAPrecond(set_up, apply), "max_num_steps": 10**6}
    result = IDA(evaluate, rtol=1e-14, atol=atol, **options).solve([0, end / 2, end], y, rate)
    if not result.success:
        raise RuntimeError(result.message)
    return result.y[-1]
