"""Reduced models know their errors, and keep constraints and invariants."""

import warnings

import basix.ufl
import numpy as np
import pytest
import reduced_models
import reproduce_paper as paper_models
import ufl
from helpers import boundary, distance, function, heat, integral, rerun, square
from ufl import dx

import ebm_dolfinx as ebm
from ebm_dolfinx.reduction import indicator, sampled_system

pytestmark = pytest.mark.parallel


def judged(family, model, parameter):
    """The indicator, the true error, and whether the run warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = family.run(model, parameter)
    warned = any("has left its training range" in str(w.message) for w in caught)
    exact = family.run(family.model, parameter)
    return solution.error_indicator, family.error(solution, exact), warned


@pytest.mark.parametrize(
    ("build", "modes", "trained", "inside", "outside"),
    [
        (
            lambda: reduced_models.allen_cahn(8, 10),
            5,
            [(0.008, 1), (0.012, 1)],
            (0.01, 1),
            (0.1, 2),
        ),
        (lambda: reduced_models.wave(5, 15), 10, [(1, 5), (1.1, 6)], (1.05, 5.5), (0.2, 40)),
        (lambda: reduced_models.flow(4, 6), 5, [(0.02, 3), (0.03, 4)], (0.025, 3.5), (0.004, 9)),
    ],
    ids=["Allen-Cahn", "wave", "Navier-Stokes"],
)
def test_indicator_follows_the_error(build, modes, trained, inside, outside):
    family = build()
    runs = [family.run(family.model, parameter) for parameter in trained]
    assert runs[0].error_indicator == 0
    fast = ebm.hyperreduce(family.reduce(runs, modes), runs)
    for parameter in inside, outside:
        estimate, error, warned = judged(family, fast, parameter)
        assert error / 5 < estimate < 5 * error
        assert warned == (parameter is outside) == (error > 0.05)


def test_spot_checks_spare_the_mesh_only_within_training(monkeypatch, folder):
    for module in indicator, sampled_system:
        monkeypatch.setattr(module, "_SMALL_MESH", 0)
    family = reduced_models.allen_cahn(12)
    runs = [family.run(family.model, (width, 1)) for width in (0.008, 0.012)]
    reduced = family.reduce(runs, 6)
    ebm.hyperreduce(reduced, runs).save(folder / "rule.ebm")
    fast = ebm.load_cubature(folder / "rule.ebm", reduced)
    estimate, error, warned = judged(family, fast, (0.08, 1))
    assert warned
    assert error / 5 < estimate < 5 * error
    monkeypatch.delattr(indicator.ErrorIndicator, "_check")
    estimate, error, warned = judged(family, fast, (0.01, 1))
    assert not warned
    assert error / 5 < estimate < 5 * error


@pytest.mark.parametrize(
    ("build", "unreduced"),
    [(reduced_models.flow, 0), (reduced_models.flow, 1), (reduced_models.biot, 0)],
)
def test_constrained_models_converge(build, unreduced):
    family = build(4, 6)
    run, errors = family.run(family.model, (0.05, 1)), []
    for modes in (3, 7):
        reduced = family.reduce([run], modes, family.fields[: 2 - unreduced])
        solution = family.run(reduced, (0.05, 1))
        errors.append([family.error(solution, run, [field]) for field in family.fields])
    assert (np.array(errors[1]) < np.minimum(errors[0], 1e-2) / 10).all()


@pytest.mark.filterwarnings("ignore:The reduced model has left")
def test_mass_is_kept_by_three_modes():
    model, v, w = paper_models.cahn_hilliard()
    mass, run = integral(v * dx), ebm.solve(model, np.linspace(0, 0.1, 6), store=True)
    reduced = ebm.reduce(model, {f: ebm.pod(run.snapshots(f), modes=3) for f in (v, w)})
    for each in reduced, ebm.hyperreduce(reduced, run, rtol=1e-3):
        rerun(each, run, [v])
        assert integral(v * dx) == pytest.approx(mass, abs=1e-12)


def test_the_start_is_judged_as_the_full_model_judges_it():
    domain = square(6)
    u = function(domain, values=lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    model, start = heat(u, bcs={u: ebm.Dirichlet(0.0, boundary(domain))}), u.x.array.copy()
    run = ebm.solve(model, [0, 0.01, 0.02], store=True)
    reduced = ebm.reduce(model, {u: ebm.pod(run.snapshots(u))})
    for each in reduced, ebm.hyperreduce(reduced, run):
        u.x.array[:] = start + 1e-15
        assert ebm.solve(each, run.t).energy == pytest.approx(run.energy, rel=1e-3)
        u.x.array[:] = start + 0.5
        with pytest.raises(ebm.EBMError, match="contradicts its Dirichlet data"):
            ebm.solve(each, run.t)
        u.interpolate(lambda x: np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]))
        with pytest.warns(ebm.EBMWarning, match="cannot hold the values"):
            assert ebm.solve(each, run.t).error_indicator > 0.9


def test_a_constant_that_makes_r_negative_is_refused_on_a_large_mesh(monkeypatch):
    monkeypatch.setattr(sampled_system, "_SMALL_MESH", 0)
    family = reduced_models.biot(4, 3)
    run = family.run(family.model, (0.05, 1))
    fast = ebm.hyperreduce(family.reduce([run], 4), run)
    with pytest.raises(ebm.StructureError, match="can be negative"):
        family.run(fast, (-0.05, 1))
    assert family.run(fast, (0.05, 1)).energy == pytest.approx(run.energy, rel=0.05)


def test_part_of_a_mixed_field_that_starts_at_rest_loses_nothing():
    parts = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    z = function(square(6), basix.ufl.mixed_element(parts))

    def half(a, b):
        return a[z][2] * ufl.div(ufl.split(b[z])[0]) * dx

    full = ebm.Model(z2=z, energy=z**2 / 2 * dx, j=lambda e, f: half(e, f) - half(f, e))
    z.sub(1).interpolate(lambda x: np.exp(-20 * ((x[0] - 0.5) ** 2 + (x[1] - 0.4) ** 2)))
    solution = ebm.solve(full, np.linspace(0, 0.6, 41), store=True)
    rerun(ebm.reduce(full, {z: ebm.pod(solution.snapshots(z), rtol=1e-5)}), solution, [z])
    assert distance(z, solution(z, 0.6)) < 1e-4
