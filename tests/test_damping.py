"""Stiff models: damping and its ledger, tolerances, ringing, and data that jumps."""

import beam_feedback
import numpy as np
import pendulum
import pytest
import reproduce_paper
import scipy.linalg
import scipy.special
import ufl
from dolfinx import fem, mesh
from helpers import (
    WORLD,
    allen_cahn,
    boundary,
    bump,
    distance,
    function,
    heat,
    integral,
    order,
    relative_defect,
    rerun,
    square,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from ufl import div, dx, grad, inner

import ebm_dolfinx as ebm
from ebm_dolfinx.stepping import ringing


def pade(matrix, m, n):
    """The exponential's approximant of degrees m over n."""

    def polynomial(own, argument):
        choose, factorial = scipy.special.comb, scipy.special.factorial
        terms = (choose(own, i) / choose(m + n, i) / factorial(i) for i in range(own + 1))
        return sum(c * np.linalg.matrix_power(argument, i) for i, c in enumerate(terms))

    return np.linalg.solve(polynomial(n, -matrix), polynomial(m, matrix))


@given(seed=st.integers(0, 10**6), k=st.integers(1, 8), damping=st.floats(0.01, 1))
def test_linear_model_takes_radaus_step_and_damping_only_takes(seed, k, damping):
    rng = np.random.default_rng(seed)
    (a, b, c), start = rng.normal(size=(3, 4, 4)), rng.normal(size=4)
    Q, J, R = a @ a.T + np.eye(4), b - b.T, c @ c.T
    model = ebm.MatrixModel(z2=start, energy=Q, j=J, r=R)
    ebm.solve(model, [0, 0.3], degree=k, damping=1)
    assert model.z2 == pytest.approx(pade(0.3 * (J - R) @ Q, k - 1, k) @ start, abs=1e-11)
    solution = ebm.solve(model, [0, 0.5, 3], degree=k, damping=damping)
    assert (solution.dissipated_by["damping"] >= 0).all()
    assert sum(solution.dissipated_by.values()) == pytest.approx(solution.dissipated, rel=1e-14)
    assert relative_defect(solution) < 1e-12


@pytest.mark.parametrize("damping", [0, 0.25, 1])
def test_stiff_mode_shrinks_by_a_known_factor(damping):
    model = ebm.MatrixModel(z2=[1], energy=1, r=1e12)
    ebm.solve(model, [0, 1], damping=damping)
    assert model.z2 == pytest.approx(-(1 - damping) / (1 + damping), abs=1e-9)


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_order_at_the_nodes(k):
    def slope(t, z):
        return [z[1], -np.sin(z[0]) - 0.3 * z[1] ** 3 + np.cos(t)]

    def error(steps):
        model = ebm.MatrixModel(
            z2=[1, 0],
            energy=lambda z: z[1] ** 2 / 2 - np.cos(z[0]),
            gradient=lambda z: np.array([np.sin(z[0]), z[1]]),
            j=[[0, 1], [-1, 0]],
            r=lambda z, e: np.array([0, 0.3 * e[1] ** 3]),
            ports={"drive": ebm.Port([0, 1], np.cos)},
        )
        solution = ebm.solve(model, np.linspace(0, 4, steps + 1), degree=k, damping=1)
        assert relative_defect(solution) < 1e-10
        return np.abs(model.z2 - exact).max()

    exact = solve_ivp(slope, [0, 4], [1, 0], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    steps = {1: 128, 2: 32, 3: 16, 4: 12}[k]
    assert order([error(steps), error(2 * steps)]) == pytest.approx(2 * k - 1, abs=0.25)


def test_damped_pendulum_keeps_its_length():
    errors = []
    for steps in (20, 40):
        model, q, _ = pendulum.build()
        solution = ebm.solve(model, np.linspace(0, 2, steps + 1), damping=1)
        assert np.hypot(*q.x.array) == pytest.approx(1, abs=1e-13)
        assert np.abs(solution.defect).max() < 1e-12
        errors.append(np.hypot(*(q.x.array - [1, 0])))
    assert order(errors) > 4.5


def rod(kind, wall, cells=400, **options):
    line = mesh.create_unit_interval(WORLD, cells)
    u, t = function(line, name="T"), fem.Constant(line, 0.0)
    data = ebm.Dirichlet(wall(t), boundary(line, lambda x: x[0] < 0.5), name="wall", **options)
    return heat(u, kind, bcs={u: data}, t=t), u


def after_a_step(u, age):
    x, root = u.function_space.tabulate_dof_coordinates()[:, 0], 2 * np.sqrt(age)
    images = [2 * n + np.array([x, 2 - x]) for n in range(5)]
    return sum((-1) ** n * scipy.special.erfc(y / root).sum(axis=0) for n, y in enumerate(images))


@pytest.mark.parallel
@pytest.mark.parametrize(("kind", "k", "offset"), [("z2", 3, 0), ("z1", 2, 0), ("z2", 3, 300)])
def test_step_at_the_wall_rings_with_a_warning_unless_damped(kind, k, offset):
    def run(**options):
        model, u = rod(kind, lambda t: 1.0 + offset)
        u.x.array[:] = offset
        solution = ebm.solve(
            model, np.linspace(0, 0.1, 12), degree=k, project_start=True, **options
        )
        assert np.abs(solution.defect).max() < 1e-12 * solution.energy[-1]
        return distance(u, offset + after_a_step(u, 0.1))

    with pytest.warns(ebm.EBMWarning, match="'T'.*rings.*damping=1") as caught:
        assert run() > 0.3
    assert len(caught) == 1
    assert run(damping=1) < 1e-4


def test_unresolved_oscillation_warns_but_a_resolved_one_and_a_start_from_noise_do_not():

    def swing(tau):
        model = ebm.MatrixModel(z2=[1, 0], energy=np.eye(2), j=[[0, 1], [-1, 0]])
        ebm.solve(model, tau * np.arange(30))

    swing(2.0)
    with pytest.warns(ebm.EBMWarning, match="do not resolve 'z2'.*shorter steps"):
        swing(20.0)
    for k in (1, 2, 3, 4):
        model, v, _ = reproduce_paper.cahn_hilliard()
        v.interpolate(reproduce_paper.fractal_noise)
        ebm.solve(model, np.linspace(0, 0.2, 21), degree=k)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("kind", "times", "jumps", "options"),
    [
        ("z2", [0, 0.033, 0.1], (), {"rtol": 1e-4}),
        ("z1", [0, 0.1], [0.033], {"rtol": 1e-4}),
        ("z2", np.linspace(0, 0.1, 21), [0.033], {"damping": 1}),
    ],
)
def test_dirichlet_data_that_jumps(kind, times, jumps, options):
    model, u = rod(kind, lambda t: ufl.conditional(t >= 0.033, 1.0, 0.0), jumps=jumps)
    solution = ebm.solve(model, times, **options)
    assert distance(u, after_a_step(u, 0.067)) < 1e-4
    assert solution.energy[solution.t <= 0.033].max() == 0
    assert relative_defect(solution) < 1e-10
    assert list(solution.supplied_by) == ["wall"]


@pytest.mark.parallel
def test_inflow_that_jumps_keeps_the_flow_incompressible():
    domain = square(4)
    v, p = function(domain, ("Lagrange", 2, (2,)), "v"), function(domain, name="p")
    t, y = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)[1]
    profile = ufl.as_vector([y * (1 - y), 0])
    walls = boundary(domain, lambda x: (x[0] < 1e-9) | (abs(x[1] - 0.5) > 0.49))
    model = ebm.Model(
        z2=v,
        z3=p,
        energy=inner(v, v) / 2 * dx,
        j=lambda e, phi: (e[p] * div(phi[v]) - phi[p] * div(e[v])) * dx,
        r=lambda e, phi: inner(grad(e[v]), grad(phi[v])) * dx,
        bcs={v: ebm.Dirichlet(ufl.conditional(t > 0.1, 1, 0) * profile, walls, jumps=[0.1])},
        t=t,
    )
    solution = ebm.solve(model, [0, 0.101, 5], rtol=1e-4, observe={"div": div(v) * dx})
    assert np.abs(solution.observed["div"]).max() < 1e-9
    assert integral(inner(v - profile, v - profile) * dx) < 1e-10
    assert relative_defect(solution) < 1e-10


def robertson(t, z):
    slow, fast = 0.04 * z[0] - 1e4 * z[1] * z[2], 3e7 * z[1] ** 2
    return [-slow, slow - fast, fast]


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_robertson_meets_the_tolerance_in_every_entry(rtol):
    def j(z, e):
        slow, fast = -robertson(0, z)[0], robertson(0, z)[2]
        return np.array([-slow * e[1], slow * e[0] - fast * e[2], fast * e[1]])

    model = ebm.MatrixModel(z2=[1, 0, 0], energy=np.sum, gradient=np.ones_like, j=j)
    solution = ebm.solve(model, [0, 1e11], rtol=rtol, atol={"z2": [1e-14, 1e-20, 1e-14]})
    # The Test Set for IVP Solvers (Mazzia and Magherini), problem ROBER.
    assert model.z2 == pytest.approx(
        [2.083340149701e-8, 8.333360770335e-14, 1 - 2.0833485e-8], rel=10 * rtol, abs=0
    )
    radau = solve_ivp(robertson, [0, 1e11], [1, 0, 0], "Radau", rtol=rtol, atol=1e-14)
    assert len(solution.t) < 2 * len(radau.t)
    assert not solution.dissipated.any()
    assert np.abs(solution.defect).max() < 1e-14


@pytest.mark.parallel
@pytest.mark.parametrize("as_port", [False, True])
def test_van_der_pol_meets_the_tolerance(as_port):
    line = mesh.create_unit_interval(WORLD, 2)
    x, y = ebm.lumped(line, name="x"), ebm.lumped(line, name="y")
    x.x.array[:], friction = 2, 1000 * (x**2 - 1)
    loss = {"r": lambda e, phi: friction * e[y] * phi[y] * dx, "check_structure": False}
    port = {"ports": {"tube": ebm.Port(lambda u, phi: u * phi[y] * dx, -friction * y)}}
    model = ebm.Model(
        z2=[x, y],
        energy=(x**2 + y**2) / 2 * dx,
        j=lambda e, phi: (e[y] * phi[x] - e[x] * phi[y]) * dx,
        **(port if as_port else loss),
    )
    solution = ebm.solve(model, [0, 1000], rtol=1e-4, atol={x: 1e-6, y: 1e-9})

    def reference(rtol, method):
        def slope(t, z):
            return [z[1], 1000 * (1 - z[0] ** 2) * z[1] - z[0]]

        return solve_ivp(slope, [0, 1000], [2, 0], method, rtol=rtol, atol=1e-5 * rtol)

    found = [x.x.array[0], y.x.array[0]]
    assert found == pytest.approx(reference(1e-10, "LSODA").y[:, -1], rel=1e-3)
    assert len(solution.t) < 2 * len(reference(1e-4, "Radau").t)
    assert relative_defect(solution) < 1e-10
    assert solution.dissipated.any() != as_port


@pytest.mark.parametrize("rtol", [1e-4, 1e-5, 1e-6])
def test_stiff_entry_does_not_drift_off_while_the_steps_grow_fast(rtol):
    """The friction varies within each slab, which shows as ringing and not in the estimate."""
    point = ebm.point_mesh()
    x, y = ebm.lumped(point, name="x"), ebm.lumped(point, name="y")
    x.x.array[:] = 2
    model = ebm.Model(
        z2=[x, y],
        energy=(x**2 + y**2) / 2 * dx,
        j=lambda e, phi: (e[y] * phi[x] - e[x] * phi[y]) * dx,
        r=lambda e, phi: 1000 * (x**2 - 1) * e[y] * phi[y] * dx,
        check_structure=False,
    )
    ebm.solve(model, [0, 400], rtol=rtol, atol={x: 1e-3 * rtol, y: 1e-6 * rtol})

    def slope(t, z):
        return [z[1], 1000 * (1 - z[0] ** 2) * z[1] - z[0]]

    expected = solve_ivp(slope, [0, 400], [2, 0], "LSODA", rtol=1e-11, atol=1e-16).y[:, -1]
    assert [*x.x.array, *y.x.array] == pytest.approx(expected, rel=2 * rtol)


def test_adaptive_steps_damp_only_what_rings():
    def damping(friction, atol=1e-15):
        R = np.diag([0, 1, friction])
        J = [[0, 1, 1], [-1, 0, 0], [-1, 0, 0]]
        model = ebm.MatrixModel(z2=[1, 0, 1], energy=np.eye(3), j=J, r=R)
        solution = ebm.solve(model, [0, 20], rtol=1e-6, atol=atol)
        expected = scipy.linalg.expm(20 * (J - R)) @ [1, 0, 1]
        assert model.z2 == pytest.approx(expected, rel=1e-5, abs=atol)
        return solution.dissipated_by["damping"].sum()

    assert damping(0.1) == 0
    # The stiff entry rings by about a tenth of 1e-15, so there its steps decide.
    below_ringing = damping(1e7, atol=1e-20)
    assert below_ringing > 0
    assert 0 <= damping(1e7) <= below_ringing
    assert damping(1e7, atol=1e-13) == 0


@pytest.mark.parametrize(("build", "end"), [(beam_feedback.build, 0.5), (pendulum.build, 4)])
def test_flows_are_not_damped_where_the_stiffness_lies_in_h(build, end):
    """Both read the state in j or g, but neither rings through those."""

    def work(**options):
        solution = ebm.solve(build()[0], [0, end], rtol=1e-6, **options)
        return np.array([solution.stats[count] for count in ("steps", "factorizations")])

    assert (work() <= 1.1 * work(damping=0)).all()


@pytest.mark.parallel
def test_damped_slab_is_excused_only_for_the_ringing_that_it_inherits(monkeypatch):
    """Here damping does no good, and at the undamped step its own error is far too large."""
    monkeypatch.setattr(ringing, "_HELPS", 0.2)
    (model, (v, _)), (other, (exact, _)) = beam_feedback.build(), beam_feedback.build()
    solution = ebm.solve(model, [0, 0.5], rtol=1e-6, store=True)
    reference = ebm.solve(other, [0, 0.5], rtol=1e-9, degree=5, damping=0, store=True)
    expected = np.array([reference(exact, t).x.array for t in solution.t[1:]])
    errors = abs([solution(v, t).x.array for t in solution.t[1:]] - expected).max(axis=1)
    sizes = np.maximum.accumulate(abs(expected).max(axis=1))
    assert (errors < 1e-5 * np.maximum(sizes, 0.01 * sizes[-1])).all()


def test_reduced_and_joined_models_are_damped_and_book_it():
    u = function(square(8), values=bump)
    port = ebm.Port(lambda a, phi: a * phi[u] * ufl.ds)
    full, times = allen_cahn(u, ports={"edge": port}), np.linspace(0, 1, 11)
    exact = ebm.solve(full, times, store=True)
    rom = ebm.reduce(full, {u: ebm.pod(exact.snapshots(u, per_step=2))})
    for model in (full, rom, ebm.hyperreduce(rom, exact, rtol=1e-8)):
        solution = rerun(model, exact, [u], damping=0.5)
        assert solution.energy == pytest.approx(exact.energy, abs=1e-6)
        assert solution.dissipated_by["damping"].any()
        assert relative_defect(solution) < 1e-11
    tank = ebm.MatrixModel(z2=[1], energy=1, r={"leak": 1e9}, ports={"in": ebm.Port([1])})
    solution = ebm.solve(ebm.interconnect(full, tank, ("edge", "in")), times, damping=1)
    assert list(solution.dissipated_by) == ["r", "leak", "damping"]
    assert abs(tank.z2[0]) < 1e-8
    assert relative_defect(solution) < 1e-11


def test_named_losses_match_the_closed_form_in_steps_and_checkpoints(tmp_path):
    def run(end, **options):
        model = ebm.MatrixModel(z2=[1], energy=1, r={"air": 1, "oil": 3})
        times = np.linspace(0, end, round(10 * end) + 1)
        return ebm.solve(model, times, degree=6, checkpoint=tmp_path / "run.ebm", **options)

    steps = []
    run(0.5)
    solution = run(1.0, resume=True, callback=steps.append)
    lost = -np.diff(np.exp(-8 * solution.t)) / 2
    assert solution.dissipated_by["air"] == pytest.approx(lost / 4, abs=1e-14)
    assert [step.dissipated_by["oil"] for step in steps] == pytest.approx(
        0.75 * lost[5:], abs=1e-14
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"damping": 1.5}, "from 0"),
        ({"damping": "yes"}, "from 0"),
        ({"atol": {"z1": 1e-3}}, "names 'z1'"),
        ({"atol": {"z2": [1e-3] * 3}}, "or 2 of them"),
        ({"atol": {"z2": -1}, "rtol": 1e-3}, "not negative"),
        ({"atol": {"z2": 0}}, "positive for every field"),
        ({"atol": [1e-3, 1e-3]}, "or a dict"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ebm.EBMError, match=message):
        ebm.solve(ebm.MatrixModel(z2=[1, 1], energy=np.eye(2)), [0, 1], **options)
