"""The slab equations and their solver."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import reproduce_paper as paper_models
import scipy.special
import ufl
from dolfinx import fem
from helpers import (
    WORLD,
    allen_cahn,
    boundary,
    bump,
    distance,
    function,
    heat,
    peak,
    relative_defect,
    run_python,
    square,
)
from hypothesis import given
from hypothesis import strategies as st
from partitions import apart
from ufl import ds, dx, grad, inner

import ebm_dolfinx as ebm
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.scheme import galerkin
from ebm_dolfinx.slab.statistics import Statistics


def tangled_model():
    """All three kinds of field, with j, r and g that depend on the state."""
    domain = square(3)
    a, c = function(domain, name="a", values=bump), function(domain, ("DG", 0), "c")
    b = function(domain, ("Lagrange", 2, (2,)), "b", lambda x: 0.3 * x[:2])
    t = fem.Constant(domain, 0.0)

    def half(e, phi):
        return (1 + a**2) * e[a] * phi[b][0] + ufl.sin(b[1]) * e[c] * phi[a]

    return ebm.Model(
        z1=a,
        z2=b,
        z3=c,
        energy=(inner(grad(a), grad(a)) + ufl.cosh(a * b[0]) + inner(b, b) + a) * dx(degree=4),
        j=lambda e, phi: (half(e, phi) - half(phi, e)) * dx,
        r=lambda e, phi: (
            ((2 + c**2 + b[0] ** 2) * e[c] * phi[c] + (e[a] + e[a] ** 3) * phi[a]) * dx
        ),
        ports={
            "signal": ebm.Port(lambda u, phi: u * ufl.exp(a) * (phi[c] + phi[b][1]) * dx, np.cos),
            "feedback": ebm.Port(lambda u, phi: u * phi[a] * ds, -(1 + t) * a * b[1]),
        },
        t=t,
    )


def assert_jacobian_matches_differences(model, k=3):
    system, rng = model._system, np.random.default_rng(0)
    slab = Slab(system, galerkin(k, 2 * k, k + 1), Statistics())
    slab.begin(0.2, 0.3, system.layout.with_ghosts(system.read()))
    x, direction = rng.uniform(-1, 1, (2, k, system.layout.size))
    differences = (slab.residual(x + 1e-6 * direction) - slab.residual(x - 1e-6 * direction)) / 2e-6
    product = slab.jacobian(x, frozen=False).apply(direction)
    assert distance(product, differences) < 1e-7 * peak(differences)


@pytest.mark.three_ranks
@pytest.mark.parametrize("k", [1, 3])
def test_jacobian_matches_finite_differences(k):
    assert_jacobian_matches_differences(tangled_model(), k)


@pytest.mark.parallel
def test_state_dependent_model_balances():
    solution = ebm.solve(tangled_model(), [0, 0.05, 0.07, 0.2])
    assert relative_defect(solution) < 1e-11
    assert min(abs(solution.supplied_by[name]).min() for name in ("signal", "feedback")) > 1e-4


@given(seed=st.integers(0, 10**6), k=st.integers(1, 10))
def test_linear_model_takes_the_pade_step(seed, k):
    rng = np.random.default_rng(seed)
    (a, b, c), start = rng.normal(size=(3, 4, 4)), rng.normal(size=4)
    Q, J, R = a @ a.T + np.eye(4), b - b.T, 0.1 * c @ c.T
    model = ebm.MatrixModel(z2=start, energy=Q, j=J, r=R)
    ebm.solve(model, [0, 0.3], degree=k)
    choose, power = scipy.special.comb, np.linalg.matrix_power
    weights = [choose(k, i) / choose(2 * k, i) / scipy.special.factorial(i) for i in range(k + 1)]
    forward, backward = (
        sum(weight * power(sign * 0.3 * (J - R) @ Q, i) for i, weight in enumerate(weights))
        for sign in (1, -1)
    )
    assert model.z2 == pytest.approx(np.linalg.solve(backward, forward @ start), abs=1e-11)


@given(seed=st.integers(0, 10**6), k=st.integers(1, 6), sizes=st.tuples(*[st.integers(0, 3)] * 3))
def test_any_mix_of_fields_balances_on_any_grid(seed, k, sizes):
    rng, (n1, n2, n3) = np.random.default_rng(seed), sizes
    n2 += n1 + n2 == 0
    n = n1 + n2 + n3
    a, b = rng.normal(size=(2, n, n))
    model = ebm.MatrixModel(
        z1=rng.normal(size=n1),
        z2=rng.normal(size=n2),
        z3=np.zeros(n3),
        energy=lambda x: np.sum(np.cosh(x)),
        gradient=np.sinh,
        j=lambda z, e: np.cos(z[0]) * (a - a.T) @ e,
        r=lambda z, e: (b @ b.T + np.eye(n)) @ e + 0.1 * e**3,
        ports={"in": ebm.Port(rng.normal(size=(n, 2)), lambda t: [np.sin(t), 1])},
    )
    solution = ebm.solve(model, np.cumsum(rng.uniform(0.01, 0.2, 5)), degree=k)
    assert relative_defect(solution) < 1e-11
    assert (solution.dissipated > 0).all()


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 2, 3, 6])
def test_solves_of_spatial_size_agree_with_the_assembled_slab(k):
    results = []
    for options in (
        {},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    ):
        model, v, _ = paper_models.cahn_hilliard(32 if k < 3 else 20)
        with ebm.Stepper(model, degree=k, petsc_options=options) as stepper:
            for _ in range(2):
                stepper.step(1e-3)
            assert stepper.solver.ksp.pc.getType() == options.get("pc_type", "python")
        assert relative_defect(stepper.solution) < 1e-11
        results.append(v)
    assert apart(*results) < 1e-11


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 3, 4])
def test_linear_model_factorises_once(k):
    u = function(square(40), values=bump)
    solution = ebm.solve(heat(u, "z2"), np.linspace(0.1, 0.4, 31), degree=k)
    assert solution.stats["factorizations"] == 1
    assert solution.stats["iterations"] <= 35
    assert relative_defect(solution) < 1e-11


def test_factors_are_kept_across_steps_and_forms_across_degrees(monkeypatch):
    model = allen_cahn(function(square(48), values=bump))
    monkeypatch.setattr("ffcx.codegeneration.jit.compile_forms", None)
    for k in (2, 5):
        assert ebm.solve(model, np.linspace(0, 0.5, 11), degree=k).stats["factorizations"] <= 2


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {"snes_type": "newtonls"},
        {"snes_type": "newtonls", "snes_linesearch_type": "basic", "pc_type": "redundant"},
        {"ksp_type": "fgmres"},
        {"spatial_pc_type": "jacobi", "spatial_ksp_type": "gmres", "spatial_ksp_rtol": 1e-12},
    ],
)
def test_other_petsc_solvers_give_the_same_state(options):
    fields = [function(square(), values=bump) for _ in range(2)]
    for u, chosen in zip(fields, ({}, options)):
        ebm.solve(allen_cahn(u), [0, 0.2, 0.4], petsc_options=chosen)
    assert apart(*fields) < 1e-10
    assert not PETSc.Options().getAll().keys() & options.keys()


@pytest.mark.parallel
def test_options_reach_the_snes():
    model = allen_cahn(function(square(), values=bump))
    options = {"petsc_options": {"snes_max_it": 77}, "petsc_options_prefix": "mine_"}
    with ebm.Stepper(model, **options) as stepper:
        norms = []
        stepper.solver.setMonitor(lambda snes, iteration, norm: norms.append(norm))
        stepper.step(0.1)
        assert (stepper.solver.max_it, stepper.solver.getOptionsPrefix()) == (77, "mine_")
        assert stepper.solver.reason > 0
    assert norms[-1] < 1e-8 * norms[0]


def test_loose_snes_tolerance_is_obeyed_and_reported():
    model = allen_cahn(function(square(), values=bump))
    with pytest.warns(ebm.EBMWarning, match="not solved closely"):
        ebm.solve(model, [0, 0.5], petsc_options={"snes_rtol": 0.5})


def test_command_line_reaches_the_snes_and_log_view_shows_the_phases():
    script = "import chain, ebm_dolfinx as ebm; ebm.solve(chain.build(1.0), [0, 1])"
    output = run_python("-c", script, "-snes_monitor", "-snes_converged_reason", "-log_view")
    for text in ("SNES Function norm", "CONVERGED", "EBMResidual", "EBMFactor", "EBMLedger"):
        assert text in output


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 3])
def test_iterative_path_gives_the_direct_result(k):
    for build in (lambda: paper_models.cahn_hilliard(24)[:2], heat_with_field):
        fields = []
        for iterative in (False, True):
            model, field = build()
            solution = ebm.solve(model, [0, 1e-3, 2e-3], degree=k, iterative=iterative)
            fields.append(field)
        assert solution.stats["krylov_iterations"] > 0
        assert relative_defect(solution) < 1e-11
        assert apart(*fields) < 1e-11


@pytest.mark.parallel
@pytest.mark.parametrize("storage", [1.0, 0.0])
def test_iterative_path_splits_fields_on_unlike_spaces(storage):
    """With no storage, p has no diagonal block of its own."""
    domain, states = square(12), []
    for iterative in (False, True):
        u, p = function(domain, ("Lagrange", 2), values=bump), function(domain, name="p")
        q = ebm.lumped(domain)
        model = ebm.Model(
            z1=[u, q],
            z3=p,
            energy=(inner(grad(u), grad(u)) + (u - q) ** 2) * dx,
            j=lambda e, phi, u=u, p=p: (e[p] * phi[u] - e[u] * phi[p]) * dx,
            r=lambda e, phi, u=u, p=p, q=q: (
                (e[u] * phi[u] + e[q] * phi[q] + storage * e[p] * phi[p]) * dx
            ),
        )
        solution = ebm.solve(model, [0, 1e-3, 2e-3], iterative=iterative)
        states.append(u)
        assert relative_defect(solution) < 1e-10
    assert distance(*states) < 1e-11


@pytest.mark.parallel
def test_multigrid_iterations_hardly_grow_with_the_mesh():
    counts = []
    for n in (24, 96):
        model, _, _ = paper_models.cahn_hilliard(n)
        counts.append(ebm.solve(model, [0, 1e-3], iterative=True).stats["krylov_iterations"])
    assert counts[1] < 2 * counts[0]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("iterative", "end"), [(False, 2e-3), (False, 2e-2), (True, 2e-3), (True, 2e-2)]
)
def test_large_model_with_dirichlet_data_matches_one_rank(iterative, end):
    """Within the step to 2e-2, the coefficients change several-fold."""
    energies = []
    for comm in (WORLD, MPI.COMM_SELF):
        domain = square(80, comm)
        u = function(domain, values=lambda x: x[0] * bump(x))
        model = ebm.Model(
            z2=u,
            energy=(u**2 / 2 + u**4) * dx,
            r=lambda e, phi, u=u: inner(grad(e[u]), grad(phi[u])) * dx,
            bcs={u: ebm.Dirichlet(0.0, boundary(domain, lambda x: x[0] < 1e-9))},
        )
        solution = ebm.solve(model, [0, 1e-4, 2e-4, end], iterative=iterative and comm is WORLD)
        assert relative_defect(solution) < 1e-11
        energies.append(solution.energy)
    assert energies[0] == pytest.approx(energies[1], abs=1e-12)


def heat_with_field():
    u = function(square(24))
    port = ebm.Port(lambda a, phi: a * phi[u] * ds, 100.0)
    return heat(u, "z2", ports={"wall": port}), u
