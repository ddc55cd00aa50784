"""Adaptive steps under multigrid, on models that strain its preconditioner."""

import pytest
from helpers import bump, function, peak, square
from ufl import dx, grad, inner

import ebm_dolfinx as ebm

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
