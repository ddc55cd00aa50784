"""Adaptive steps under multigrid, on models that strain its preconditioner."""

import numpy as np
import pytest
import ufl
from helpers import bump, function, peak, square
from ufl import div, dot, dx, grad, inner

import ebm_dolfinx as ebm
from ebm_dolfinx.linear import capacity

pytestmark = pytest.mark.parallel

RTOL = 1e-3


def exchange(element, mobility, unit):
    """Two species that reach their balance a million times faster than they diffuse."""
    domain = square(24)
    a, b = function(domain, name="a", values=bump), function(domain, element, "b")

    def r(e, phi):
        diffusion = inner(grad(e[a]), grad(phi[a]))
        if mobility:
            diffusion += mobility * unit**2 * inner(grad(e[b]), grad(phi[b]))
        return (diffusion + 1e7 * (e[a] - unit * e[b]) * (phi[a] - unit * phi[b])) * dx

    return ebm.Model(z2=[a, b], energy=(a**2 + (b / unit) ** 2 / 10) / 2 * dx, r=r), b


def swirling_dye(n, degree, diffusivity):
    """Late steps carry it across the whole mesh."""
    u = function(square(n), ("P", degree), values=lambda x: bump(x) ** 8 * x[0])
    x, y = np.pi * ufl.SpatialCoordinate(u.function_space.mesh)
    wind = ufl.as_vector([ufl.sin(x) * ufl.cos(y), -ufl.cos(x) * ufl.sin(y)])
    return ebm.Model(
        z2=u,
        energy=u**2 / 2 * dx,
        j=lambda e, phi: dot(wind, phi[u] * grad(e[u]) - e[u] * grad(phi[u])) / 2 * dx,
        r=lambda e, phi: diffusivity * inner(grad(e[u]), grad(phi[u])) * dx,
    ), u


def leaky_flux(n):
    """No cycle here suits a strong div-div term."""
    q = function(square(n), ("RT", 1), "q", lambda x: np.array([bump(x), 0 * x[0]]))
    energy = (div(q) ** 2 + dot(q, q) / 100) * dx
    return ebm.Model(z1=q, energy=energy, r=lambda e, phi: dot(e[q], phi[q]) * dx), q


def stats_if_right(make, end):
    (model, found), (other, expected) = make(), make()
    stats = ebm.solve(model, [0, end], rtol=RTOL, iterative=True).stats
    start = expected.x.array.copy()
    ebm.solve(other, [0, end], rtol=1e-7, iterative=False)
    size = max(peak(start), peak(expected.x.array))
    assert peak(expected.x.array - start) > 0.1 * size
    assert peak(found.x.array - expected.x.array) < RTOL * size
    return stats


@pytest.mark.parametrize("unit", [1.0, 1e18])
@pytest.mark.parametrize(
    ("element", "mobility"), [(("P", 1), 0), (("P", 1), 0.1), (("DG", 1), 0), (("DG", 0), 0)]
)
def test_stiff_exchange_takes_few_krylov_iterations(element, mobility, unit):
    stats = stats_if_right(lambda: exchange(element, mobility, unit), 5)
    assert stats["steps"] + stats["rejected_steps"] < 35
    assert stats["krylov_iterations"] < 25 * stats["steps"]


@pytest.mark.parametrize("case", [(24, 1, 4e-3), (40, 1, 2e-3), (24, 2, 2e-3)])
def test_transport_does_not_hold_the_steps_back(case):
    stats = stats_if_right(lambda: swirling_dye(*case), 30)
    assert stats["steps"] + stats["rejected_steps"] < 50


def test_factors_take_over_where_multigrid_holds_the_steps_back():
    with pytest.warns(ebm.EBMWarning, match="Switching to LU.*Krylov solver did not converge"):
        stats = stats_if_right(lambda: leaky_flux(24), 100)
    assert stats["steps"] + stats["rejected_steps"] < 30


def test_factors_take_over_only_if_they_pay(monkeypatch):
    system = leaky_flux(8)[0]._system
    monkeypatch.setattr(capacity, "_SURELY_FITS", 0)
    assert capacity.factors_pay(system, 3, gain=2.0)
    assert not capacity.factors_pay(system, 3, gain=1e-9)
    monkeypatch.setattr(capacity, "memory", lambda: 1e3)
    assert not capacity.factors_pay(system, 3, gain=2.0)


def test_cycle_that_overflows_is_upwinded_too():
    """On several ranks the largest of what has overflown is infinite, not NaN."""

    def run(iterative):
        u = function(square(36), values=lambda x: np.cos(np.pi * x[0]))
        model = ebm.Model(
            z1=u,
            energy=inner(grad(u), grad(u)) / 2 * dx,
            j=lambda e, phi: (e[u].dx(0) * phi[u] - phi[u].dx(0) * e[u]) * dx,
            r=lambda e, phi: e[u] * phi[u] * dx,
        )
        ebm.solve(model, [0, 1e-3], degree=1, iterative=iterative)
        return u.x.array

    assert peak(run(True) - run(False)) < 1e-10
