"""Models that need one of the solver's rarer paths. docs/architecture.md lists which."""

import numpy as np
import pfhub
import pytest
import reproduce_paper
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, bump, distance, function, heat, norm, peak, square
from scipy.integrate import solve_ivp
from ufl import dot, dx, grad, inner

import ebm_dolfinx as ebm
from ebm_dolfinx.linear import capacity


@pytest.mark.parallel
def test_power_without_a_derivative_at_the_start():
    """The Hessian of |grad u|^3 is 0 / 0 on a flat field. At rest, |u'| u' = 1 - x."""
    line = mesh.create_unit_interval(WORLD, 40)
    u = function(line)
    model = ebm.Model(
        z1=u,
        energy=inner(grad(u), grad(u)) ** 1.5 / 3 * dx,
        r=lambda e, phi: e[u] * phi[u] * dx,
        ports={"load": ebm.Port(lambda f, phi: f * phi[u] * dx, 1.0)},
        bcs={u: ebm.Dirichlet(0.0, boundary(line, lambda x: x[0] < 0.5))},
    )
    ebm.solve(model, [0, 10], rtol=1e-4)
    exact = function(line, values=lambda x: 2 / 3 * (1 - (1 - x[0]) ** 1.5))
    assert distance(u, exact) < 1e-3


@pytest.mark.parallel
def test_coefficient_that_changes_by_orders_within_a_slab():
    """No frozen Jacobian preconditions this, so the whole slab is factorised."""
    domain = square(30)
    u, t = function(domain, values=bump), fem.Constant(domain, 0.0)
    x = ufl.SpatialCoordinate(domain)[0]
    friction = ufl.exp(40 * (t - 0.5) * ufl.cos(5 * x))
    model = ebm.Model(
        z1=u,
        energy=u**2 / 2 * dx(degree=2),
        r=lambda e, phi: friction * e[u] * phi[u] * dx(degree=2),
        t=t,
    )
    ends = []
    for options in {}, {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}:
        u.interpolate(bump)
        ebm.solve(model, [0, 1], petsc_options=options | {"snes_max_it": 100})
        ends.append(u.x.array.copy())
    assert distance(*ends) < 1e-9
    assert distance(u, function(domain, values=bump)) > 0.1


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["z1", "z2"])
def test_adaptive_steps_with_multigrid(kind):
    u = function(square(12), ("Lagrange", 2), values=lambda x: np.cos(np.pi * x[0]))
    solution = ebm.solve(heat(u, kind), [0, 0.2], rtol=1e-5, iterative=True)
    x = ufl.SpatialCoordinate(u.function_space.mesh)[0]
    assert norm(u - np.exp(-0.2 * np.pi**2) * ufl.cos(np.pi * x)) < 2e-5
    assert solution.stats["krylov_iterations"] > 0 and len(solution.t) < 30


@pytest.mark.parallel
def test_users_field_split_knows_the_fields():
    domain = square(12)
    u, w = function(domain, values=bump), function(domain)
    model = ebm.Model(
        z2=u,
        z3=w,
        energy=u**2 / 2 * dx,
        r=lambda e, phi: ((e[u] - e[w]) * (phi[u] - phi[w]) + e[w] * phi[w]) * dx,
    )
    options = {"spatial_pc_type": "fieldsplit", "spatial_ksp_type": "gmres"}
    ebm.solve(model, [0, 0.2], iterative=True, petsc_options=options, check_start=False)
    assert distance(u, np.exp(-0.1) * function(domain, values=bump).x.array) < 1e-9


def test_estimate_of_3d_factors_is_near_their_size():
    u = function(mesh.create_unit_cube(WORLD, 22, 22, 22), values=bump)
    with ebm.Stepper(heat(u), degree=1) as stepper:
        stepper.step(0.01)
        (factors,) = stepper._run.integrator.solver.linear.preconditioner._factors
        assert 1 < capacity.factor_bytes(stepper._run.system, 1) / (8 * factors.work.entries) < 4


def test_damping_that_would_add_energy_splits_the_step():
    """H is concave here, so Radau's rule errs on the wrong side."""
    model = ebm.MatrixModel(z1=[1.0], energy=-1, r=1)
    with pytest.warns(ebm.EBMWarning, match="damping would add energy"):
        ebm.solve(model, [0, 3], degree=1, damping=1)
    assert model.z1 == pytest.approx(np.exp(3), rel=0.2)


@pytest.mark.parallel
def test_ball_on_a_floor_that_moves():
    line = mesh.create_unit_interval(WORLD, 2)
    q, p, t = ebm.lumped(line, name="q"), ebm.lumped(line, name="p"), fem.Constant(line, 0.0)
    q.x.array[:], p.x.array[:] = 0.53, -1
    model = ebm.Model(
        z2=[q, p],
        energy=(p**2 + 400 * ufl.max_value(0.5 * t - q, 0) ** 2) / 2 * dx,
        j=lambda e, phi: (e[p] * phi[q] - e[q] * phi[p]) * dx,
        t=t,
    )
    solution = ebm.solve(model, np.linspace(0, 1, 101))
    assert p.x.array == pytest.approx(2, rel=1e-4)
    assert solution.supplied_by["time"].sum() == pytest.approx(1.5, rel=1e-3)
    assert peak(solution.defect) < 1e-13


@pytest.mark.parallel
def test_invariant_beside_dirichlet_data():
    line = mesh.create_unit_interval(WORLD, 16)
    a = function(line, ("Lagrange", 2), "a", lambda x: 3 * np.sin(np.pi * x[0]))
    b = function(line, ("Lagrange", 2), "b")
    density, ends = a**2 + b**2, ebm.Dirichlet(0.0, boundary(line))
    arguments = {
        "z1": [a, b],
        "energy": (a.dx(0) ** 2 + b.dx(0) ** 2 - density**2) / 4 * dx,
        "j": lambda e, phi: (e[a] * phi[b] - e[b] * phi[a]) * dx,
        "bcs": {a: ends, b: ends},
    }
    drifts = []
    for invariants in {}, {"norm": density * dx}:
        model = ebm.Model(**arguments, invariants=invariants)
        solution = ebm.solve(model, np.linspace(0, 0.2, 11), observe={"norm": density * dx})
        drifts.append(np.ptp(solution.observed["norm"]))
    assert drifts[0] > 1e-9 and max(drifts[1], np.ptp(solution.energy)) < 1e-12
    walls = fem.locate_dofs_topological(a.function_space, 0, boundary(line))
    assert peak(a.x.array[walls]) == 0


def test_invariant_beside_a_linear_constraint():
    """A lever keeps one of two bodies at twice the other's place, in a quartic well."""
    point = ebm.point_mesh()
    q, p, force = ebm.lumped(point, (2, 2)), ebm.lumped(point, (2, 2)), ebm.lumped(point, 2)
    q.x.array[:], p.x.array[:] = [1, 0, 0.5, 0], [0, 0.6, 0, 0.3]

    def half(a, b):
        return inner(a[p], b[q]) + dot(a[p][0, :] - 2 * a[p][1, :], b[force])

    spin = sum(q[i, 0] * p[i, 1] - q[i, 1] * p[i, 0] for i in range(2)) * dx
    model = ebm.Model(
        z2=[q, p],
        z3=force,
        energy=(inner(p, p) / 2 + sum(dot(q[i, :], q[i, :]) ** 2 for i in range(2)) / 4) * dx,
        j=lambda e, phi: (half(e, phi) - half(phi, e)) * dx,
        invariants={"spin": spin} | {f"lever {i}": (q[0, i] - 2 * q[1, i]) * dx for i in (0, 1)},
    )
    solution = ebm.solve(model, np.linspace(0, 6, 21), observe={"spin": spin})
    assert max(np.ptp(solution.observed["spin"]), np.ptp(solution.energy)) < 1e-13
    for values in q.x.array, p.x.array:
        assert values[:2] == pytest.approx(2 * values[2:], abs=1e-12)

    def slope(t, z):
        return [*z[2:], *(-17 / 20 * (z[:2] @ z[:2]) * z[:2])]

    expected = solve_ivp(slope, [0, 6], [1, 0, 0, 0.6], rtol=1e-10, atol=1e-12).y[:2, -1]
    assert q.x.array[:2] == pytest.approx(expected, abs=1e-5)


def test_slab_that_only_a_coarse_rule_takes_out_of_the_domain():
    """At degree 1 the end x solves (1 - x) / tau = 6 + the mean of the logarithm over [x, 1]."""
    energy = {"energy": lambda x: x[0] * (np.log(x[0]) - 1), "gradient": np.log}
    model = ebm.MatrixModel(z1=[1], r=1, ports={"drain": ebm.Port([1], -6.0)}, **energy)
    ebm.solve(model, [0, 0.1985], degree=1)
    (x,) = model.z1
    assert (1 - x) / 0.1985 == pytest.approx(5 - x * np.log(x) / (1 - x), rel=1e-9)


def test_tolerance_below_the_rounding_of_a_late_clock():
    late = 1e9
    port = ebm.Port([1], lambda t: np.cos(t - late))
    model = ebm.MatrixModel(z2=[0.5], energy=1, r=1, ports={"in": port})
    with pytest.warns(ebm.EBMWarning, match="rounding of t"):
        solution = ebm.solve(model, [late, late + 3], rtol=1e-12)
    assert model.z2 == pytest.approx((np.cos(3) + np.sin(3)) / 2, abs=1e-6)
    assert len(solution.t) < 100


@pytest.mark.parametrize("start", np.linspace(1, 2, 14))
def test_decay_into_the_round_off_within_a_term(start):
    """exp(x / 1000) - 1 loses three digits more than the solver can measure."""
    energy = {"energy": lambda x: 1e3 * np.sum(1e3 * np.expm1(x / 1e3) - x)}
    model = ebm.MatrixModel(z2=start, r=1, gradient=lambda x: 1e3 * (np.exp(x / 1e3) - 1), **energy)
    ebm.solve(model, np.arange(30.0))
    assert model.z2 == pytest.approx(start * np.exp(-29), abs=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [8, 400])
@pytest.mark.parametrize("speed", [0, 1e-40])
def test_negligible_blocks_do_not_make_the_matrix_look_singular(cells, speed):
    """Shallow water with drag, nearly at rest. A small ripple is a standing wave."""
    line = mesh.create_unit_interval(WORLD, cells)
    h = function(line, ("Lagrange", 2), "h", lambda x: 1 + 1e-4 * np.cos(np.pi * x[0]))
    u = function(line, ("Lagrange", 2), "u", lambda x: speed * (1 + x[0]))
    model = ebm.Model(
        z2=[h, u],
        energy=(h * u**2 + h**2) / 2 * dx,
        j=lambda e, phi: (e[u] * phi[h].dx(0) - e[h].dx(0) * phi[u]) * dx,
        r=lambda e, phi: ufl.sqrt(u * u) / h * e[u] * phi[u] * dx,
    )
    ebm.solve(model, [0, 0.25, 0.5])
    assert norm(u - 1e-4 * ufl.sin(np.pi * ufl.SpatialCoordinate(line)[0])) < 1e-6


@pytest.mark.filterwarnings("ignore::ebm_dolfinx.EBMWarning")
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-2}])
def test_small_model_with_a_stiff_penalty_returns_to_the_whole_slab(options):
    """Frozen over a slab, the Jacobian would miss each contact: hundreds of steps, or a failure."""
    line, stiffness = mesh.create_unit_interval(WORLD, 200), 1e4
    c = function(line, values=lambda x: 0.1 + [0.05, 0.03] @ np.cos(np.outer([4, 7], np.pi * x[0])))
    w, excess = function(line, name="w"), ufl.max_value(abs(c) - 1, 0)
    model = ebm.Model(
        z1=c,
        z3=w,
        energy=(5e-4 * c.dx(0) ** 2 + (1 - c * c) / 2 + stiffness / 2 * excess**2) * dx,
        j=lambda e, phi: (e[w] * phi[c] - e[c] * phi[w]) * dx,
        r=lambda e, phi: e[w].dx(0) * phi[w].dx(0) * dx,
    )
    solution = ebm.solve(model, [0, 0.01, 0.02, 0.03], **options)
    assert solution.stats["steps"] < 200
    assert 1 < peak(c.x.array) < 1.05


def spinodal(times, **options):
    return ebm.solve(pfhub.build(32)[0], times, **options).stats


def fixed():
    return spinodal(np.linspace(0, 60, 31))


def adaptive():
    return spinodal([0, 500], rtol=1e-2)


def accurate():
    return spinodal([0, 50], rtol=1e-5)


def retried():
    return spinodal([0, 2], rtol=1e-5, first_step=2.0, callback=lambda step: True)


def small_line():
    model, _ = reproduce_paper.doubly_nonlinear(3, 2, 100)
    return ebm.solve(model, [0, 0.1], rtol=1e-5).stats


def full_hessian(n=60):
    """A chain of hardening springs, at fixed steps."""
    stretch = np.eye(n) - np.eye(n, k=-1)
    model = ebm.MatrixModel(
        energy=lambda z: z @ z / 2 + (z[:n] ** 4).sum() / 4,
        gradient=(
            lambda z: np.append(z[:n] + z[:n] ** 3, z[n:]),
            lambda z: np.diag(np.append(1 + 3 * z[:n] ** 2, np.ones(n))),
        ),
        z2=np.append(np.zeros(n), 2 * np.exp(-((np.arange(n) - n / 2) ** 2) / 9)),
        j=np.block([[0 * stretch, stretch], [-stretch.T, 0 * stretch]]),
    )
    return ebm.solve(model, np.linspace(0, 10, 31)).stats


def singular():
    model, _ = reproduce_paper.doubly_nonlinear(1.5, 3, 50)
    return ebm.solve(model, np.linspace(0, 0.1, 61), degree=2).stats


def below_round_off():
    u = function(square(30), values=lambda x: 1e3 + 1e-6 * bump(x))
    return ebm.solve(heat(u, "z2"), [0, 5], rtol=1e-13, callback=lambda s: s.index > 60).stats


@pytest.mark.parametrize(
    ("name", "switched_off", "run", "count"),
    [
        ("nonlinear.anderson.Anderson.next", lambda _, moved, step: moved, fixed, "iterations"),
        ("nonlinear.predictor._DEPTH", 0, singular, "iterations"),
        ("nonlinear.predictor.Predictor._closest", lambda *_: 0, accurate, "iterations"),
        ("stepping.estimate._further_modes", lambda k, _: np.zeros((0, 2)), accurate, "iterations"),
        ("nonlinear.solver._RENEWALS", 1, adaptive, "factorizations"),
        ("nonlinear.renewal._ADAPTED_STEP_RATIO", 1.5, accurate, "factorizations"),
        ("linear.whole.WholeSlab.changes", lambda *_: False, small_line, "factorizations"),
        ("linear.whole._WIDE", 1000, full_hessian, "factorizations"),
        ("stepping.trial.Trial.guess_from", lambda *_: None, retried, "iterations"),
        ("stepping.adaptive.NOISE_MARGIN", 0, below_round_off, "steps"),
    ],
)
def test_heuristic_saves_work(name, switched_off, run, count, monkeypatch):
    work = run()[count]
    monkeypatch.setattr(f"ebm_dolfinx.{name}", switched_off)
    assert run()[count] > 1.05 * work
