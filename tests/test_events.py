"""`until` ends a run at an event, and `after` continues its ledger."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, boundary, bump, distance, function, heat, integral, order, peak, square
from hypothesis import given, settings
from hypothesis import strategies as st
from law_models import FAMILIES
from scipy.special import ellipk
from test_laws import PLAIN, family_of, require_laws
from ufl import dx

import ebm_dolfinx as ebm

SKEW = np.array([[0.0, 1.0], [-1.0, 0.0]])


def oscillator(size=1.0, frequency=1.0, **options):
    return ebm.MatrixModel(z2=[size, 0.0], energy=np.eye(2), j=frequency * SKEW, **options)


def pendulum():
    return ebm.MatrixModel(
        z2=[2.0, 0.0],
        energy=lambda z: z[1] ** 2 / 2 - np.cos(z[0]),
        gradient=lambda z: np.array([np.sin(z[0]), z[1]]),
        j=SKEW,
    )


def decay(**options):
    return ebm.MatrixModel(z2=[1.0], energy=1, r=1, **options)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_event_times_converge_at_the_order_of_the_nodes(degree):
    quarter, errors = ellipk(np.sin(1.0) ** 2), []
    for steps in 20, 40:
        model = pendulum()
        # The event falls at the middle of a slab.
        times = quarter / steps * np.append(0, np.arange(0.5, 2 * steps))
        sol = ebm.solve(model, times, degree=degree, until={"down": lambda m=model: m.z2[0]})
        assert sol.stopped_by == "down"
        assert -1e-13 < model.z2[0] <= 0
        assert abs(sol.defect).max() < 1e-13
        errors.append(abs(sol.t[-1] - quarter))
    assert order(errors) == pytest.approx(2 * degree, abs=0.1)


@settings(max_examples=8)
@given(
    st.floats(-0.95, 0.95),
    st.integers(-12, 12),
    st.integers(-9, 9),
    st.sampled_from([0.0, 1e4]),
    st.sampled_from([None, 1e-8]),
)
def test_each_run_goes_on_to_the_next_fall_in_any_units(level, size, rate, late, rtol):
    size, rate, sol = 10.0**size, 10.0**rate, None
    model, t = oscillator(size, rate), late / rate
    for turn in range(3):
        times = t + np.linspace(0, 9, 2 if rtol else 40) / rate
        until = {"low": lambda: model.z2[0] - level * size}
        sol = ebm.solve(model, times, rtol=rtol, until=until, after=sol)
        t = sol.t[-1]
        assert t * rate - late == pytest.approx(np.arccos(level) + 2 * np.pi * turn, abs=1e-6)
        assert model.z2[0] / size == pytest.approx(level, abs=1e-10)
    assert abs(sol.defect).max() < 1e-14 * size**2


@pytest.mark.parametrize("offset", [-1e-16, 0.0, 1e-16])
def test_run_that_starts_on_the_zero_goes_on(offset):
    model = decay()
    sol = ebm.solve(model, [0, 0.5, 1], until={"start": lambda: model.z2[0] - 1 + offset})
    assert (sol.stopped_by, sol.t[-1]) == (None, 1)


@pytest.mark.parametrize("shape", [np.square, np.abs])
def test_event_that_comes_and_goes_within_a_slab_is_found(shape):
    model = decay()
    until = {"near": lambda: shape(model.z2[0] - 0.7) - shape(1e-4)}
    sol = ebm.solve(model, [0, 1], degree=4, until=until)
    assert sol.stopped_by == "near"
    assert sol.t[-1] == pytest.approx(-np.log(0.7001), abs=1e-9)


def test_near_miss_leaves_the_run_as_it_was():
    model, plain = oscillator(), ebm.solve(oscillator(), [0, 7], rtol=1e-6)
    sol = ebm.solve(model, [0, 7], rtol=1e-6, until={"far": lambda: model.z2[0] + 1.001})
    assert sol.stopped_by is None
    assert np.array_equal(sol.t, plain.t)


def test_first_of_several_events_wins_even_on_a_node_or_a_plateau():
    model = decay()
    until = {name: lambda c=c: model.z2[0] - c for name, c in {"b": 0.5, "a": 0.500001}.items()}
    assert ebm.solve(model, [0, 1], until=until).stopped_by == "a"
    sol = ebm.solve(model, [0, 1], degree=5, until={"flat": lambda: max(model.z2[0] - 0.25, 0)})
    assert sol.t[-1] == pytest.approx(np.log(2), abs=1e-5)
    model = ebm.MatrixModel(z2=[0.3], energy=1, ports={"drain": ebm.Port(g=[1.0], u=-1.0)})
    sol = ebm.solve(model, [0, 0.1, 0.2, 0.3], until={"empty": lambda: model.z2[0]})
    assert (sol.stopped_by, len(sol.t)) == ("empty", 4)


def test_event_is_found_before_the_end_of_a_fixed_step_that_has_no_solution():
    model = ebm.MatrixModel(
        z2=[1.0],
        energy=lambda z: z[0] * np.log(z[0]),
        gradient=lambda z: np.log(z) + 1,
        ports={"drain": ebm.Port(g=[1.0], u=-1.0)},
    )
    until = {"low": lambda: np.sqrt(model.z2[0]) - 0.5}
    # With a limit of the user's, a step fails at once, and is not tried as shorter slabs.
    sol = ebm.solve(model, [0, 3], until=until, petsc_options={"snes_max_it": 50})
    assert sol.t[-1] == pytest.approx(0.75, abs=1e-12)


def test_discarded_slabs_leave_nothing_in_the_budget_of_damping(folder):
    def run(**options):
        model = ebm.MatrixModel(z2=[1.0, 1.0], energy=np.eye(2), r=np.diag([1.0, 1e6]))
        until = {"low": lambda: model.z2[0] - 0.3}
        return ebm.solve(model, [0, 9], rtol=1e-3, until=until, **options)

    sol = run(checkpoint=folder / "run.ebm")
    header = (folder / "run.ebm").read_bytes().decode("latin-1")
    budget = float(re.search(r'"budget": ([^,]+)', header)[1])
    lost = {name: values.sum() for name, values in sol.dissipated_by.items()}
    assert budget == pytest.approx(0.01 * lost["r"] - lost["damping"], rel=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize(("kind", "rtol"), [("z1", None), ("z2", 1e-7)])
def test_fields_ledger_output_and_checkpoint_end_at_the_event(folder, kind, rtol):
    u = function(square(), ("Lagrange", 2), values=lambda x: np.cos(np.pi * x[0]))
    model, steps = heat(u, kind), []
    options = {
        "rtol": rtol,
        "until": {"cool": ebm.probe(u - 0.5, [0, 0.5]), "never": (1 + u) * dx},
        "observe": {"ends": ebm.probe(u, [[0, 0.5], [1, 0.5]])},
        "checkpoint": folder / "run.ebm",
    }
    times, output = np.linspace(0, 0.2, 11), ebm.Output(folder / "u.xdmf")
    sol = ebm.solve(model, times, store=True, output=output, callback=steps.append, **options)
    assert sol.stopped_by == "cool"
    assert sol.t[-1] == steps[-1].t == pytest.approx(np.log(2) / np.pi**2, rel=2e-3)
    assert sol.observed["ends"][-1, 0] == pytest.approx(0.5, abs=1e-12)
    assert distance(sol(u, sol.t[-1]), u) < 1e-14
    assert sol._polynomials[-1].altered_by == ("an event",)
    written = re.findall(r'Time Value="([^"]+)"', (folder / "u.xdmf").read_text())
    assert list(map(float, written)) == pytest.approx([*times[:4], sol.t[-1]])

    last, u.x.array[:] = u.copy(), 0
    again = ebm.solve(model, times, resume=True, **options)
    assert again.stopped_by == "cool"
    assert np.array_equal(again.observed["ends"], sol.observed["ends"])
    assert distance(u, last) < 1e-14
    further = ebm.solve(model, times, resume=True, checkpoint=folder / "run.ebm")
    assert (further.t[-1], further.stopped_by) == (0.2, None)
    assert np.isnan(further.observed["ends"][-1]).tolist() == [True, True]


@pytest.mark.parallel
def test_jump_of_data_across_the_zero_ends_the_run_at_the_jump():
    u = function(square())
    wall = ebm.Dirichlet(lambda x, t: 0 * x[0] + (t > 0.5), boundary(u.function_space.mesh))
    until = {"hot": ebm.probe(0.5 - u, [0, 0.5])}
    sol = ebm.solve(heat(u, bcs={u: wall}), [0, 0.5, 1], until=until)
    assert (sol.stopped_by, sol.t.tolist()) == ("hot", [0, 0.5])


@pytest.mark.parallel
def test_reduced_model_and_time_in_a_functional():
    u = function(square(), values=bump)
    t = fem.Constant(u.function_space.mesh, 0.0)
    model, times = heat(u, t=t), np.linspace(0, 0.1, 11)
    until = {"met": (u**2 - 4 * t) * dx}
    full = ebm.solve(model, times, store=True, until=until)
    assert integral(u**2 * dx) == pytest.approx(4 * full.t[-1], abs=1e-13)
    u.interpolate(bump)
    rom = ebm.reduce(model, {u: ebm.pod(full.snapshots(u, per_step=2), rtol=1e-9)})
    assert ebm.solve(rom, times, until=until).t[-1] == pytest.approx(full.t[-1], rel=1e-6)


def test_constraint_force_can_end_a_run_and_the_next_goes_on():
    # z3 holds the second entry at zero, against a force of cos t.
    j = np.array([[0, 1, 0, 0], [-1, 0, 0, 0], [0, 0, 0, 1], [0, 0, -1, 0.0]])
    force = ebm.Port(g=[0, 0, 1.0, 0], u=lambda t: -np.cos(t))
    model = ebm.MatrixModel(z2=[1.0, 0, 0], z3=[0.0], energy=np.eye(3), j=j, ports={"f": force})
    sol = None
    for turn in range(2):
        times = (sol.t[-1] if sol else 0) + np.linspace(0, 8, 41)
        sol = ebm.solve(model, times, until={"slack": lambda: model.z3[0] - 0.3}, after=sol)
        assert sol.t[-1] == pytest.approx(np.arccos(0.3) + 2 * np.pi * turn, abs=1e-3)


@pytest.mark.parallel
def test_one_ledger_over_other_models_ports_and_meshes(folder):
    u, v = function(square(), values=bump), function(square(4), name="v")
    source = ebm.Port(g=lambda w, phi: w * phi[v] * dx, u=2.0)
    first = ebm.solve(heat(u, "z2"), [0, 0.1, 0.2], observe={"mass": u * dx}, store=True)
    ebm.remap(u, v)
    change = integral(v**2 / 2 * dx) - first.energy[-1]
    observe = {"mass": v * dx, "at": ebm.probe(v, [[0, 0], [1, 1]])}
    model = heat(v, "z2", ports={"source": source})
    sol = ebm.solve(model, [0.2, 0.3], observe=observe, store=True, after=first)
    assert sol.t.tolist() == [0, 0.1, 0.2, 0.3]
    assert sol.supplied_by["changes"] == pytest.approx([0, 0, change], abs=1e-16)
    assert abs(change) > 1e-5
    assert abs(sol.defect).max() < 1e-15
    assert sol.observed["mass"] - sol.observed["mass"][0] == pytest.approx([0, 0, 0, 0.2])
    assert np.isnan(sol.observed["at"][:, 0]).tolist() == [True, True, False, False]
    assert np.isnan(sol.outputs["source"]).tolist() == [True, True, False]
    assert sol.stats["steps"] == 3
    assert distance(sol(u, 0.15), first(u, 0.15)) == 0
    assert (len(sol.snapshots(u)), len(sol.snapshots(v))) == (3, 2)
    with pytest.raises(ebm.EBMError, match="outside"):
        sol(v, 0.1)
    ebm.write_csv(sol, folder / "all.csv")
    table = np.genfromtxt(folder / "all.csv", delimiter=",", names=True, deletechars="")
    assert table["observed:at[1]"][-1] == sol.observed["at"][-1, 1]
    assert table["supplied:source"][1:].tolist() == sol.supplied_by["source"].tolist()


def test_stages_of_one_model_equal_one_run_and_a_port_may_change_its_shape():
    model, whole = decay(), ebm.solve(decay(), [0, 1, 2], store=True)
    sol = ebm.solve(model, [1, 2], store=True, after=ebm.solve(model, [0, 1], store=True))
    assert sol.energy == pytest.approx(whole.energy, abs=1e-16)
    assert list(sol.supplied_by) == []
    assert np.ravel(sol.snapshots("z2", per_step=2)) == pytest.approx(
        np.ravel(whole.snapshots("z2", per_step=2))
    )
    sol = ebm.solve(decay(ports={"in": ebm.Port(g=[1.0], u=1.0)}), [2, 3], after=sol)
    wide = oscillator(ports={"in": ebm.Port(g=np.eye(2), u=[1.0, 1.0])})
    sol = ebm.solve(wide, [3, 4], after=sol)
    assert {n: v.shape for n, v in sol.outputs.items()} == {"in until t = 3.0": (4,), "in": (4, 2)}
    assert abs(sol.defect).max() < 1e-15


@pytest.mark.parallel
def test_bad_events_and_stages_are_refused():
    u = function(square(), values=bump)
    model = heat(u)
    earlier, start = ebm.solve(model, [0, 0.1]), u.copy()
    for options, message in [
        ({"until": u * dx}, "must map names"),
        ({"until": {"a": u}}, "'a' in `until` must be a UFL functional"),
        ({"until": {"a": lambda: WORLD.rank > 0}}, "one real number"),
        ({"until": {"a": ebm.probe(u, [[0, 0], [1, 1]])}}, "one real number"),
        ({"until": {"a": ufl.sqrt(u - 9) * dx}}, "'a' in `until` is NaN"),
        ({"after": "run.ebm"}, "must be the Solution"),
        ({"after": earlier}, "ends at t = 0.1"),
    ]:
        with pytest.raises(ebm.EBMError, match=message):
            ebm.solve(model, [0, 1], **options)
        assert distance(u, start) == 0


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The (steps do not resolve|step from|reduced|bases)")
@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_laws_hold_through_an_event_in_each_family(seed):
    family, rng = family_of(FAMILIES[seed]), np.random.default_rng(seed)
    family.set(**PLAIN, loss=1e-2, stiff=1, shape=0.5)
    family.start(rng)
    first, span = family.state(), family.span
    options = {"rtol": 1e-4} if seed % 2 else {}
    times = np.linspace(0, span / 2, 2 if options else 9)
    observe = {name: getattr(family, name) for name in ("kept", "named") if getattr(family, name)}

    def travelled():
        return peak(family.state() - first)

    plain = ebm.solve(family.model, times, observe={"far": travelled}, **options)
    far = plain.observed["far"]
    goal = (far[0] + far.max()) / 2
    family.start(np.random.default_rng(seed))
    options |= {"observe": observe, "until": {"far": lambda: goal - travelled()}}
    sol = ebm.solve(family.model, times, **options)
    assert (sol.stopped_by, travelled()) == ("far", pytest.approx(goal, rel=1e-9))
    assert 0 < sol.t[-1] <= plain.t[np.argmax(far > goal)]
    sol = ebm.solve(family.model, sol.t[-1] + times, after=sol, **options)
    # Reading the fields back into a reduced model rounds them.
    scale = max(1.0, abs(sol.energy).max()) + 1e-3 * family.cancelling
    assert abs(sol.supplied_by.pop("changes", np.zeros(1))).max() < 1e-13 * scale
    require_laws(sol, scale)


@pytest.mark.parametrize("rtol", [None, 1e-7])
def test_event_in_a_model_that_rests_on_a_bound(folder, rtol):
    def build():
        bounds = {"z1": (np.array([0.9, -9]), None)}
        return ebm.MatrixModel(z1=[1.0, 1.0], energy=np.eye(2), r=np.eye(2), bounds=bounds)

    model, times = build(), np.linspace(0, 2, 2 if rtol else 21)
    sol = ebm.solve(model, times, rtol=rtol, store=True, until={"low": lambda: model.z1[1] - 0.5})
    assert model.z1 == pytest.approx([0.9, 0.5], abs=1e-12)
    assert sol.t[-1] == pytest.approx(np.log(2), abs=1e-6)
    assert abs(sol.defect).max() < 1e-14
    sol.save(folder / "run.ebm")
    assert ebm.load_solution(folder / "run.ebm", build())("z1", sol.t[-1]) == pytest.approx(
        model.z1
    )


@pytest.mark.parametrize("level", [1e-7, 1e-5])
def test_early_event_from_rest_is_held_to_the_size_that_the_field_has_there(level):
    def run(end, **options):
        u = function(square(12))
        x = ufl.SpatialCoordinate(u.function_space.mesh)[0]
        model = heat(u, "z2", ports={"source": ebm.Port(lambda s, f: s * x * f[u] * dx, np.sin)})
        until = {"level": (level - u) * dx} if end == 3 else None
        return ebm.solve(model, [0, end], until=until, **options).t[-1], u

    t, u = run(3, rtol=1e-9)
    assert 1 - np.cos(t) == pytest.approx(2 * level, rel=1e-5)
    _, expected = run(t, rtol=1e-12, degree=5)
    assert distance(u, expected) < 3e-9 * peak(expected.x.array)
