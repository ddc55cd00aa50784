"""The iterative path on each family of models, against factors."""

import re

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, mesh
from helpers import WORLD, boundary, bump, function, heat, peak, square
from ufl import curl, div, dot, ds, dx, grad, inner, sym

import ebm_dolfinx as ebm
from ebm_dolfinx.linear import capacity
from ebm_dolfinx.linear.factorization import Factorization
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.stepping import estimate

pytestmark = pytest.mark.parallel


def swirl(x):
    return np.array([bump(x) * x[1], -bump(x) * x[0]])


def walls(*fields):
    return {f: ebm.Dirichlet(0.0, boundary(f.function_space.mesh)) for f in fields}


def elastic(domain):
    u, v = (function(domain, ("Lagrange", 1, (2,)), name, swirl) for name in "uv")
    energy = (inner(sym(grad(u)), sym(grad(u))) + div(u) ** 2 + dot(v, v) / 2) * dx
    j = lambda e, phi: (dot(e[u], phi[v]) - dot(e[v], phi[u])) * dx  # noqa: E731
    return ebm.Model(z1=[u, v], energy=energy, j=j), u


def flow(domain, **options):
    v, p = function(domain, ("Lagrange", 2, (2,)), "v"), function(domain, name="p")
    y = ufl.SpatialCoordinate(domain)[1]
    return ebm.Model(
        z2=v,
        z3=p,
        energy=dot(v, v) / 2 * dx,
        j=lambda e, phi: (e[p] * div(phi[v]) - phi[p] * div(e[v])) * dx,
        r=lambda e, phi: inner(grad(e[v]), grad(phi[v])) * dx,
        ports={"stir": ebm.Port(lambda a, phi: a * y * phi[v][0] * dx, np.cos)},
        bcs=walls(v),
        nullspace={p: 1.0},
        **{name: make(v, p) for name, make in options.items()},
    ), v


def biot_in_one_space(domain):
    cell = domain.basix_cell()
    parts = [basix.ufl.element("Lagrange", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)), name="w")
    (u, _), x = ufl.split(w), ufl.SpatialCoordinate(domain)

    def half(a, b):
        return a[w][2] * (b[w][0].dx(0) + b[w][1].dx(1))

    return ebm.Model(
        z1=w,
        energy=inner(sym(grad(u)), sym(grad(u))) * dx,
        j=lambda e, phi: (half(e, phi) - half(phi, e)) * dx,
        r=lambda e, phi: inner(grad(e[w][2]), grad(phi[w][2])) * dx + e[w][2] * phi[w][2] * ds,
        ports={"well": ebm.Port(lambda a, phi: a * x[0] * phi[w][2] * dx, np.sin)},
        bcs={w: ebm.Dirichlet(0.0, boundary(domain), sub=0)},
    ), w


def maxwell(domain):
    E, B = function(domain, ("N1curl", 1), "E", swirl), function(domain, ("DG", 0), "B")
    permeability = 2 + ufl.sign(ufl.SpatialCoordinate(domain)[0] - 0.5)
    return ebm.Model(
        z2=[E, B],
        energy=(dot(E, E) + B**2 / permeability) / 2 * dx,
        j=lambda e, phi: (e[B] * curl(phi[E]) - phi[B] * curl(e[E])) * dx,
    ), E


def eddy_currents(domain):
    A = function(domain, ("N1curl", 1), "A")
    conductivity = ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0.5, 1.0, 1e-3)
    return ebm.Model(
        z1=A,
        energy=curl(A) ** 2 / 2 * dx,
        r=lambda e, phi: conductivity * dot(e[A], phi[A]) * dx,
        ports={"coil": ebm.Port(lambda a, phi: a * phi[A][0] * dx, np.sin)},
        bcs=walls(A),
    ), A


def heat_and_reservoir(domain):
    u = function(domain, values=bump)
    body = heat(u, "z2", ports={"wall": ebm.Port(lambda a, phi: a * phi[u] * ds)})
    tank = ebm.MatrixModel(z2=[1.0], energy=np.eye(1), ports={"pipe": ebm.Port([1.0])})
    return ebm.interconnect(body, tank, [("wall", "pipe")]), u


def cahn_hilliard(u):
    w = fem.Function(u.function_space, name="w")
    return ebm.Model(
        z1=u,
        z3=w,
        energy=(0.01 * inner(grad(u), grad(u)) / 2 + (u**2 - 1) ** 2 / 4) * dx,
        j=lambda e, phi: (e[w] * phi[u] - e[u] * phi[w]) * dx,
        r=lambda e, phi: 0.5 * inner(grad(e[w]), grad(phi[w])) * dx,
    )


FAMILIES = [elastic, flow, biot_in_one_space, maxwell, eddy_currents, heat_and_reservoir]


def run(family, domain, **options):
    model, field = family(domain)
    return ebm.solve(model, [0, 0.5], **{"degree": 1} | options).stats, field.x.array


@pytest.mark.parametrize("family", FAMILIES)
def test_result_is_that_of_factors_and_needs_none(family, monkeypatch):
    domain = square(12)
    _, expected = run(family, domain, degree=2)
    monkeypatch.delattr(Factorization, "factor")
    _, found = run(family, domain, degree=2, iterative=True)
    assert peak(found - expected) < 1e-9 * peak(expected)


@pytest.mark.parametrize("family", FAMILIES)
def test_linear_model_takes_few_iterations_at_uneven_steps(family):
    times, domain, found = np.cumsum(0.05 * (1 + 0.15 * np.sin(np.arange(7)))), square(12), []
    for iterative in False, True:
        model, field = family(domain)
        options = {"iterative": iterative, "damping": 1, "project_start": True}
        stats = ebm.solve(model, times, **options).stats
        found.append(field.x.array)
    assert stats["factorizations"] == 1 and stats["iterations"] <= 5 * stats["steps"]
    assert peak(found[1] - found[0]) < 1e-9 * peak(found[0])


@pytest.mark.three_ranks
@pytest.mark.parametrize("family", FAMILIES)
def test_error_estimate_is_that_of_factors_and_takes_no_solve_of_a_slab(family, monkeypatch):
    class Estimated(Exception):
        pass

    sizes, estimate_of = [], estimate.estimate

    def noted(*arguments):
        with monkeypatch.context() as patch:
            if sizes:
                patch.delattr(LinearSolver, "solve")
            sizes.append(estimate_of(*arguments).error)
        raise Estimated

    monkeypatch.setattr(estimate, "estimate", noted)
    for flag in (False, True):
        with pytest.raises(Estimated):
            run(family, square(24), degree=3, rtol=1e-4, first_step=0.1, iterative=flag)
    assert sizes[0] > 0.1
    assert sizes[1] == pytest.approx(sizes[0], rel=0.2)


@pytest.mark.parametrize("family", FAMILIES)
def test_iterations_hardly_grow_with_the_mesh(family):
    coarse, fine = (run(family, square(n), iterative=True)[0] for n in (16, 48))
    assert fine["krylov_iterations"] <= 1.5 * coarse["krylov_iterations"]


@pytest.mark.three_ranks
@pytest.mark.parametrize("family", FAMILIES)
def test_ranks_may_own_nothing(family):
    def on_first_rank(comm, parts, *cells):
        count = sum(len(each) for each in cells[1]) // 3
        return graph.adjacencylist(np.zeros((count, 1), dtype=np.int32))._cpp_object

    domain = mesh.create_unit_square(WORLD, 12, 12, partitioner=on_first_rank)
    (_, expected), (_, found) = (run(family, domain, iterative=flag) for flag in (False, True))
    assert peak(found - expected) < 1e-9 * peak(expected)


@pytest.mark.parallel
def test_transport_across_many_cells_needs_no_factors(monkeypatch):
    def transport(domain):
        u = function(domain, values=bump)
        return ebm.Model(
            z2=u,
            energy=u**2 / 2 * dx,
            j=lambda e, phi: (e[u].dx(0) * phi[u] - phi[u].dx(0) * e[u]) * dx,
            r=lambda e, phi: inner(grad(e[u]), grad(phi[u])) / 500 * dx,
        ), u

    domain = square(40)
    _, expected = run(transport, domain)
    monkeypatch.delattr(Factorization, "factor")
    _, found = run(transport, domain, iterative=True)
    assert peak(found - expected) < 1e-9 * peak(expected)


def with_pressure_form(weight):
    def form(v, p):
        return lambda e, phi: weight(p.function_space.mesh) * e[p] * phi[p] * dx

    return lambda domain: flow(domain, preconditioner=form)


def test_users_form_is_used_and_leaves_the_result():
    domain = square(12)
    _, expected = run(flow, domain)
    good, found = run(with_pressure_form(lambda _: 1.0), domain, iterative=True, check_start=False)
    uneven = with_pressure_form(lambda m: 0.1 + 3 * ufl.SpatialCoordinate(m)[0])
    poor, _ = run(uneven, domain, iterative=True, check_start=False)
    assert peak(found - expected) < 1e-9 * peak(expected)
    assert poor["krylov_iterations"] > 1.5 * good["krylov_iterations"]
    with pytest.raises(ebm.EBMError, match="pairs no field's effort"):
        flow(domain, preconditioner=lambda v, p: lambda e, phi: e[p] * div(phi[v]) * dx)


def test_hopeless_solve_gives_up_early_and_factors_take_over_if_they_fit(monkeypatch):
    domain = square(34)
    hopeless = with_pressure_form(lambda m: ufl.exp(30 * ufl.SpatialCoordinate(m)[0] - 15))
    _, expected = run(flow, domain)
    with pytest.warns(
        ebm.EBMWarning, match="LU factorisation, since the Krylov solver did not converge"
    ):
        stats, found = run(hopeless, domain, iterative=True, check_start=False)
    assert stats["krylov_iterations"] < 400
    assert peak(found - expected) < 1e-9 * peak(expected)
    monkeypatch.setattr(capacity, "memory", lambda: 1e6)
    with pytest.raises(ebm.ConvergenceError, match=r"residual was left.*would not fit in memory"):
        run(hopeless, domain, iterative=True, check_start=False)


@pytest.mark.parametrize("family", [lambda u: heat(u, "z2"), cahn_hilliard])
def test_iterations_hardly_depend_on_the_ranks(family):
    counts = []
    for comm in MPI.COMM_SELF, WORLD:
        u = function(mesh.create_unit_cube(comm, 10, 10, 10), values=bump)
        solution = ebm.solve(family(u), [0, 0.01], iterative=True, check_start=False)
        counts.append(solution.stats["krylov_iterations"])
    assert 0 < counts[1] <= 1.2 * counts[0]


def test_model_too_large_for_the_memory_is_iterated_unless_the_user_chose(monkeypatch):
    def iterations(**options):
        return run(elastic, square(50), **options)[0]["krylov_iterations"]

    assert iterations() == 0
    monkeypatch.setattr(capacity, "memory", lambda: 1e6)
    assert iterations() > 0
    assert iterations(iterative=False) == 0


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="needs hypre")
@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({}, r"Coarsen type\s+HMIS"),
        ({"spatial_pc_hypre_boomeramg_strong_threshold": 0.7}, r"strong coupling 0\.7"),
        ({"spatial_pc_gamg_threshold": 0.01}, "type: gamg"),
    ],
)
def test_options_tune_the_cycle_that_they_name(options, shown, tmp_path):
    u = function(mesh.create_unit_cube(MPI.COMM_SELF, 8, 8, 8), values=lambda x: x[0] * x[1])
    options = options | {"spatial_ksp_view": f":{tmp_path / 'view'}"}
    ebm.solve(heat(u), [0, 1], degree=1, iterative=True, petsc_options=options)
    assert re.search(shown, (tmp_path / "view").read_text())
