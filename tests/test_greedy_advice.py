"""When greedy training gives up, it names the cause, and the cure works."""

import numpy as np
import pytest
from dolfinx import mesh
from helpers import WORLD, function
from reduced_cases import PhaseField, built
from ufl import dx

import ebm_dolfinx as ebm
from ebm_dolfinx.reduction import cubature

pytestmark = pytest.mark.parallel
TIMES = np.linspace(0, 2, 5)


@pytest.fixture
def case():
    built(PhaseField).rescale()
    return built(PhaseField)


def trained(case, rtol, **options):
    return ebm.greedy(
        case.model, lambda *both: case.run(*both, TIMES, **options), [0.01], rtol=rtol
    )


def test_a_run_that_does_not_set_its_start(case, monkeypatch):
    waves = iter(range(1, 100))
    monkeypatch.setattr(case, "start", lambda x: [0.5 + 0.2 * np.cos(np.pi * next(waves) * x)])
    with pytest.warns(ebm.EBMWarning, match="'u' has another initial.*Let `run` set every field"):
        trained(case, 1e-3)
    monkeypatch.undo()
    trained(case, 1e-3)


def test_a_loose_tolerance_of_solve():
    case = PhaseField(100)
    case.rescale()

    def run(rtol):
        return lambda model, knob: case.run(model, knob, TIMES[[0, -1]], rtol=rtol)

    with pytest.warns(ebm.EBMWarning, match="only as exact as `solve`.*smaller `rtol`"):
        ebm.greedy(case.model, run(1e-2), [0.01], rtol=1e-6)
    ebm.greedy(case.model, run(1e-7), [0.01], rtol=1e-6)


def test_round_off(case):
    case.rescale(level=1e5)
    with pytest.warns(ebm.EBMWarning, match="stands out from round-off. Take a larger `rtol`"):
        trained(case, 1e-13)
    trained(case, 1e-4)


def test_a_cubature_that_misses_its_tolerance(case, monkeypatch):
    select = cubature._select
    monkeypatch.setattr(cubature, "_select", lambda *given: select(*given[:-1], 0.05))
    with pytest.warns(ebm.EBMWarning, match=r"cubature is at fault.*reduce\(model, result.bases"):
        fast = trained(case, 1e-4)
    exact = case.run(case.model, 0.01, TIMES)
    assert case.error(case.run(ebm.reduce(case.model, fast.bases), 0.01, TIMES), exact) < 1e-4


def test_an_unstable_run():
    """Half of the cells start within 1e-10 of the top of a double well."""
    u = function(mesh.create_unit_interval(WORLD, 60), ("DG", 0))
    model = ebm.Model(z1=u, energy=(u**2 - 1) ** 2 / 4 * dx, r=lambda e, phi: e[u] * phi[u] * dx)

    def run(model, end):
        u.interpolate(lambda x: np.where(x[0] < 0.5, 0.1 + 3 * x[0], 1e-10 * (x[0] - 0.7)))
        return ebm.solve(model, np.linspace(0, end, 41), store=True)

    with pytest.warns(ebm.EBMWarning, match="amplify.*Train on a shorter run"):
        ebm.greedy(model, run, [25], rtol=1e-2)
    ebm.greedy(model, run, [3], rtol=1e-2)
