"""Training sees what each run saw, and a trained model ignores no change."""

import numpy as np
import pytest
import reduced_models
import ufl
from dolfinx import fem
from helpers import boundary, bump, distance, function, integral, rerun, square
from ufl import ds, dx, grad, inner

import ebm_dolfinx as ebm
from ebm_dolfinx.reduction import cubature
from ebm_dolfinx.reduction.prolongation import Prolongation

pytestmark = pytest.mark.parallel
TIMES = np.linspace(0, 0.5, 6)


class Plate:
    """A Function weighs the nonlinear term, and Constants the linear ones."""

    def __init__(self, n=5):
        self.mesh = domain = square(n)
        self.u = u = function(domain, values=bump)
        self.well = function(domain, ("DG", 0), "well", lambda x: 1 + x[0])
        self.k, self.rest = fem.Constant(domain, 0.1), fem.Constant(domain, [1.0, 0.2])
        quadratic = self.k / (1 + self.k) * inner(grad(u), grad(u))
        quadratic += (self.rest[0] * u - self.rest[1]) ** 2
        self.model = ebm.Model(
            z1=u,
            energy=(quadratic + self.well * u**4) * dx,
            r=lambda e, phi: ufl.exp(self.k) * inner(self.rest, self.rest) * e[u] * phi[u] * dx,
            ports={"wall": ebm.Port(lambda a, phi: a * phi[u] * ds)},
        )

    def run(self, model, **options):
        self.u.interpolate(bump)
        return ebm.solve(model, TIMES, store=True, **options)

    def reduced(self, runs, modes=None):
        basis = ebm.pod([run.snapshots(self.u, per_step=3) for run in runs], modes=modes, rtol=1e-7)
        return ebm.reduce(self.model, {self.u: basis})


def test_runs_count_with_the_functions_that_they_had():
    plate = Plate()

    def switch_off(step):
        plate.well.x.array[:] *= step.index < 3

    run = plate.run(plate.model, callback=switch_off)
    fast = ebm.hyperreduce(plate.reduced([run]), run)
    assert not plate.well.x.array.any()
    plate.well.interpolate(lambda x: 1 + x[0])
    assert plate.run(fast, callback=switch_off).energy == pytest.approx(run.energy, rel=1e-4)


@pytest.mark.parametrize("edit", ["restart", "scale", "mesh"])
def test_edits_between_steps_take_effect(edit, folder):
    plate = Plate()
    points = plate.mesh.geometry.x.copy()

    def callback(step):
        if step.index == 3 and edit == "restart":
            plate.u.interpolate(bump)
        elif step.index == 3:
            (plate.u.x.array if edit == "scale" else plate.mesh.geometry.x[:, 0])[:] *= 1.5

    run = plate.run(plate.model, callback=callback)
    plate.mesh.geometry.x[:] = points
    reduced = plate.reduced([run])
    fast = ebm.hyperreduce(reduced, run)
    solution = plate.run(fast, callback=callback)
    assert solution.energy == pytest.approx(run.energy, rel=1e-4)
    assert abs(solution.supplied_by["changes"][3]) > 1e-3
    fast.save(folder / "rule.ebm")
    assert len(ebm.load_cubature(folder / "rule.ebm", reduced).weights["energy"])


def test_new_constants_need_no_projection(monkeypatch):
    plate, runs = Plate(), []
    for plate.k.value, plate.rest.value in (0.3, [0.5, -1.0]), (0.0, [2.0, 0.0]), (0.1, [1, 0.2]):
        runs.append(plate.run(plate.model))
    reduced = plate.reduced(runs)
    fast = ebm.hyperreduce(reduced, runs)
    plate.run(reduced)
    monkeypatch.delattr(Prolongation, "matrix")
    plate.k.value, plate.rest.value = 0.3, [0.5, -1.0]
    for model in reduced, fast:
        assert plate.run(model).energy == pytest.approx(runs[0].energy, rel=1e-5)


def test_joined_runs_train_a_part():
    plate = Plate()

    def joined(part):
        spring = ebm.MatrixModel(z2=[1.0], energy=1, ports={"q": ebm.Port([1])})
        return ebm.interconnect(part, spring, ("wall", "q"))

    def error(solution):
        arrays = [[s(plate.u, t).x.array for t in TIMES] for s in (solution, run)]
        return distance(*np.array(arrays))

    run = plate.run(joined(plate.model))
    assert error(plate.run(joined(ebm.hyperreduce(plate.reduced([run]), run)))) < 1e-4
    rough = plate.run(joined(ebm.hyperreduce(plate.reduced([run], 4), run)))
    assert 0.1 < rough.error_indicator / error(rough) < 10


def test_moving_boundary_data_is_repeated_and_saved(folder):
    domain = square(12)
    u, t, speed = function(domain), fem.Constant(domain, 0.0), fem.Constant(domain, 2.0)
    pulse = t * ufl.exp(-200 * (ufl.SpatialCoordinate(domain)[1] - speed * t) ** 2)
    model = ebm.Model(
        z1=u,
        energy=(inner(grad(u), grad(u)) + u**4) * dx,
        r=lambda e, phi: e[u] * phi[u] * dx,
        bcs={u: ebm.Dirichlet(pulse, boundary(domain, lambda x: x[0] < 1e-9))},
        t=t,
    )
    run = ebm.solve(model, TIMES, store=True)
    reduced = ebm.reduce(model, {u: ebm.pod(run.snapshots(u, per_step=3))})
    speed.value = 0.0
    ebm.hyperreduce(reduced, run).save(folder / "rule.ebm")
    fast = ebm.load_cubature(folder / "rule.ebm", reduced)
    speed.value = 2.0
    assert rerun(fast, run, [u]).energy == pytest.approx(run.energy, rel=1e-4)


def test_a_saved_rule_knows_its_modes_and_its_mesh(folder):
    plate, path = Plate(), folder / "rule.ebm"
    run = plate.run(plate.model)
    ebm.hyperreduce(plate.reduced([run], 3), run).save(path)
    plate.k.value = 1.0
    with pytest.raises(ebm.EBMError, match="other bases"):
        ebm.load_cubature(path, plate.reduced([plate.run(plate.model)], 3))
    wide = Plate()
    wide.mesh.geometry.x[:] *= 2
    with pytest.raises(ebm.EBMError, match="another mesh"):
        ebm.load_cubature(path, wide.reduced([wide.run(wide.model)], 3))


def test_a_rule_from_some_cells_sums_all(monkeypatch):
    monkeypatch.setattr(cubature, "_CANDIDATES", 100)
    plate = Plate(24)
    run = plate.run(plate.model)
    plate.run(fast := ebm.hyperreduce(plate.reduced([run], 4), run, rtol=1e-5))
    assert fast.weights["energy"].sum() > 2 * len(fast.weights["energy"])
    energy = plate.run(fast).energy[-1]
    assert energy == pytest.approx(integral(plate.model._statement.energy), rel=1e-4)


def test_greedy_meets_its_tolerance_between_its_candidates():
    family, full_runs = reduced_models.allen_cahn(8, steps=8), []

    def run(model, parameter):
        full_runs.extend([parameter] * (model is family.model))
        return family.run(model, parameter)

    grid = [(a, b) for a in (0.01, 0.03, 0.1) for b in (0.5, 1, 2)]
    fast = ebm.greedy(family.model, run, grid, rtol=2e-3)
    assert len(set(full_runs)) == len(full_runs) < len(grid) / 2
    for unseen in (0.015, 1.6), (0.06, 0.7):
        assert family.error(family.run(fast, unseen), family.run(family.model, unseen)) < 2e-3
    assert list(fast.bases) == family.fields
    for arguments, message in [
        ((fast, run, grid), "takes a full"),
        ((family.model, run, []), "`candidates`"),
        ((family.model, lambda model, _: ebm.solve(model, [0, 0.1]), grid), "store=True"),
    ]:
        with pytest.raises(ebm.EBMError, match=message):
            ebm.greedy(*arguments)
