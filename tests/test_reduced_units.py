"""Units and backgrounds change neither the bases, the cubature, nor what a reduced run says."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, distance, function, peak, square
from reduced_cases import Bar, Flow, PhaseField, Plate, Wave, built
from ufl import dx, grad, inner

import ebm_dolfinx as ebm
from ebm_dolfinx.reduction import indicator, sampled_system, spot_check
from ebm_dolfinx.storage import container

pytestmark = pytest.mark.parallel
LEFT = "has left its training range"


@pytest.mark.parametrize("kind", [Plate, PhaseField, Wave, Bar, Flow])
def test_greedy_makes_the_same_model_in_any_units(kind):
    case, sizes, times = built(kind), [], np.linspace(0, kind.end, 7)
    for scales in (), ((1e9, 1e-9), 3e3, 1e-5):
        case.rescale(*scales)
        fast = ebm.greedy(case.model, lambda *both: case.run(*both, times), kind.trained[:1])
        solution, exact = (case.run(model, kind.trained[0], times) for model in (fast, case.model))
        assert max(case.error(solution, exact), solution.error_indicator) < 1e-3
        sizes.append([len(basis) for basis in fast.bases.values()])
    assert sizes[0] == sizes[1]


def test_pod_by_part_and_without_background():
    parts = [
        basix.ufl.element("P", "triangle", 1, shape=(2,)),
        basix.ufl.element("RT", "triangle", 1),
    ]
    z = function(square(4), basix.ufl.mixed_element(parts))

    def snapshots(unit, level):
        for a in np.linspace(1, 2, 20):
            z.sub(0).interpolate(lambda x, a=a: unit * (np.sin(a * x[:2]) + [[level], [-level]]))
            z.sub(1).interpolate(lambda x, a=a: (np.exp(a * x[1::-1]) + [[0], [level]]) / unit)
            yield z.copy()

    options = {"rtol": 1e-4, "center": True, "per_part": True}
    plain, stream = ebm.pod(snapshots(1, 0), **options), ebm.StreamingPOD(**options)
    for snapshot in snapshots(1e9, 293):
        stream.add(snapshot)
    basis = stream.basis()
    assert 4 + 2 * 2 <= len(basis) == len(plain) < 4 + 2 * 5
    missed = basis.reconstruct(basis.project(z)).x.array - z.x.array
    for part, unit in enumerate([1e9, 1e-9]):
        assert peak(missed[z.function_space.sub(part).dofmap.list]) < 1e-3 * unit
    gram = np.array([basis.project(mode) for mode in basis.modes])
    assert gram == pytest.approx(np.eye(len(basis)), abs=1e-12)
    u, v = ufl.TrialFunction(z.function_space), ufl.TestFunction(z.function_space)
    coupled = (inner(u, v) + (u[0] * v[2] + u[2] * v[0]) / 4) * dx
    with pytest.raises(ebm.EBMError, match="couples the parts"):
        ebm.pod(snapshots(1, 0), product=coupled, per_part=True)


@pytest.mark.parametrize("length", [1e-6, 1e4])
def test_cubature_sees_a_rise_on_a_background_on_any_scale_of_length(length):
    """Radiation, with a rise of a thousandth of the temperature."""
    domain = mesh.create_rectangle(WORLD, [[0, 0], [length, length]], [12, 12])
    T, size = function(domain, name="T"), fem.Constant(domain, length)
    x = ufl.SpatialCoordinate(domain) / size
    source = 4 * 293**4 * (0.25 + 1e-3 * ufl.sin(4 * x[0] * x[1]))
    full = ebm.Model(
        z1=T,
        energy=(293**3 * size**2 * inner(grad(T), grad(T)) / 20 + T**5 / 5 - source * T) * dx,
        r=lambda e, phi: 293**3 * e[T] * phi[T] * dx,
        bcs={T: ebm.Dirichlet(293.0, boundary(domain, lambda x: x[0] < length / 100))},
    )

    def run(model):
        T.x.array[:] = 293.0
        return ebm.solve(model, np.linspace(0, 1, 6), store=True)

    exact = run(full)
    reduced = ebm.reduce(full, {T: ebm.pod(exact.snapshots(T, per_step=2), modes=3, center=True)})
    unsampled, fast = run(reduced)(T, 1.0), ebm.hyperreduce(reduced, exact, rtol=1e-3)
    run(fast)
    assert len(fast.weights["energy"]) < 60
    assert distance(T, unsampled) < 3e-3 * peak(T.x.array - 293)


def test_a_field_of_round_off_raises_no_alarm():
    """A uniform temperature pushes nothing, so u is zero but for round-off."""
    domain = mesh.create_unit_interval(WORLD, 17)
    u, T = function(domain, name="u"), function(domain, name="T")
    full = ebm.Model(
        z1=[u, T],
        energy=(u.dx(0) ** 2 + 0.3 * T * u.dx(0) + T**2) * dx,
        r=lambda e, phi: (e[u] * phi[u] + e[T] * phi[T]) * dx,
        bcs={u: ebm.Dirichlet(0.0, boundary(domain))},
    )
    T.x.array[:] = 293.0
    exact = ebm.solve(full, np.linspace(0, 1, 11), store=True)
    u.interpolate(lambda x: np.sin(np.pi * x[0]))
    reduced = ebm.reduce(full, {u: ebm.pod([u]), T: ebm.pod(exact.snapshots(T))})
    u.x.array[:], T.x.array[:] = 0.0, 293.0
    assert ebm.solve(reduced, exact.t).error_indicator < 1e-4
    assert distance(T, exact(T, 1.0)) < 1e-10


def test_the_cures_for_backgrounds_and_parts_work():
    case = built(Wave)
    case.rescale((1e3, 1e-3), 1e3)
    (z,), exact = case.fields, case.run(case.model, 5)
    with pytest.warns(ebm.EBMWarning, match="per_part=True"):
        case.run(ebm.reduce(case.model, {z: ebm.pod(exact.snapshots(z), rtol=1e-4)}), 5)
    basis = ebm.pod(exact.snapshots(z), rtol=1e-4, per_part=True)
    with pytest.warns(ebm.EBMWarning, match="center=True"):
        case.run(ebm.reduce(case.model, {z: basis}), 5)
    basis = ebm.pod(exact.snapshots(z), rtol=1e-4, per_part=True, center=True)
    assert case.error(case.run(ebm.reduce(case.model, {z: basis}), 5), exact) < 1e-3


class LargePlate:
    """Linear heat at 293 K, with a heater that Constants move, scale and switch."""

    def __init__(self):
        domain = mesh.create_unit_interval(WORLD, 600)
        self.T = T = function(domain, name="T")
        self.place, self.power = fem.Constant(domain, 0.3), lambda t: 1.0
        spot = ufl.exp(-((ufl.SpatialCoordinate(domain)[0] - self.place) ** 2) / 0.01)
        self.stray = lambda t: 0.0
        self.model = ebm.Model(
            z2=T,
            energy=T**2 / 2 * dx,
            r=lambda e, phi: 0.01 * inner(grad(e[T]), grad(phi[T])) * dx,
            ports={
                "heater": ebm.Port(
                    lambda a, f: a * spot * f[T] * dx(degree=3), lambda t: self.power(t)
                ),
                "ends": ebm.Port(lambda a, f: a * f[T] * ufl.ds, lambda t: self.stray(t)),
            },
        )
        self.training = self.run(self.model)
        basis = ebm.pod(self.training.snapshots(T), modes=4, center=True)
        self.reduced = ebm.reduce(self.model, {T: basis})

    def run(self, model):
        self.T.x.array[:] = 293.0
        return ebm.solve(model, np.linspace(0, 1, 15), store=True, damping=1)

    def ratio(self, solution):
        """The indicator over the true error."""
        exact = self.run(self.model)
        pairs = ([s(self.T, t).x.array for s in (solution, exact)] for t in exact.t)
        squares = [[np.sum((a - b) ** 2), np.sum((b - 293) ** 2)] for a, b in pairs]
        error, rise = np.sqrt(WORLD.allreduce(np.array(squares)).max(axis=0))
        return solution.error_indicator / (error / rise)


@pytest.fixture
def checks(monkeypatch):
    """The slabs that have been checked on the whole mesh."""
    seen, check = [], indicator.ErrorIndicator._check
    monkeypatch.setattr(
        indicator.ErrorIndicator, "_check", lambda own, slab: (seen.append(slab), check(own, slab))
    )
    return seen


def test_spot_checks_see_weak_local_and_brief_loads(checks):
    plate = LargePlate()
    fast = ebm.hyperreduce(plate.reduced, plate.training)
    checks.clear()
    for power in 1.0, 1e-3:
        plate.power = lambda t, power=power: power
        assert 1 / 3 < plate.ratio(plate.run(fast)) < 3
    assert not checks
    plate.place.value, plate.power = 0.8, lambda t: 1e-5
    with pytest.warns(ebm.EBMWarning, match=LEFT):
        assert 1 / 3 < plate.ratio(plate.run(fast)) < 3
    plate.place.value, plate.power = 0.3, lambda t: 1.0
    for step in 9, 13:
        plate.stray = lambda t, step=step: float(step < 14 * t < step + 1)
        with pytest.warns(ebm.EBMWarning, match=LEFT):
            assert 1 / 3 < plate.ratio(plate.run(fast)) < 3


def test_errors_in_the_measure_of_older_rule_files_are_not_trusted(checks, folder, monkeypatch):
    plate, write = LargePlate(), container.write

    def as_released(comm, path, kind, meta, tables):
        old = {key: meta[key] for key in meta.keys() - {"training", "part_metric", "data_sizes"}}
        old |= {"yardstick": [[1.0, 1.0], 1e-9, 1.0], "metric": [0.0, 0.0], "data_size": 0.0}
        write(comm, path, kind, old, tables)

    fast = ebm.hyperreduce(plate.reduced, plate.training)
    fast.save(folder / "new.ebm")
    monkeypatch.setattr(container, "write", as_released)
    fast.save(folder / "old.ebm")
    for name, count in ("new.ebm", 0), ("old.ebm", 14):
        checks.clear()
        assert 1 / 3 < plate.ratio(plate.run(ebm.load_cubature(folder / name, plate.reduced))) < 3
        assert len(checks) == count


@pytest.mark.three_ranks
def test_sampled_rows_do_not_grow_with_the_ranks(monkeypatch):
    monkeypatch.setattr(spot_check, "_ROWS", 1)
    monkeypatch.setattr(sampled_system, "_SMALL_MESH", 0)
    case = built(PhaseField)
    case.rescale()
    run = case.run(case.model, 0.01)
    spots = ebm.hyperreduce(case.reduce([run], 3), run)._system.spots
    owned = spots.tests[:, : case.model._system.layout.size]
    assert spots.size == WORLD.allreduce(owned.nnz) == 1
