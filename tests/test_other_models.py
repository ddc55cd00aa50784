"""Two models that no demo has, written as the manual says, against closed forms."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import mesh
from helpers import WORLD, boundary, distance, function, rerun
from ufl import dx

import ebm_dolfinx as ebm

pytestmark = pytest.mark.parallel


def test_sine_gordon_breather_in_full_and_reduced():
    line, w = mesh.create_interval(WORLD, 80, [-20, 20]), 0.6
    u = function(line, ("Lagrange", 3))
    v = function(line, ("Lagrange", 3), "v", lambda x: 4 * 0.8 / np.cosh(0.8 * x[0]))
    model = ebm.Model(
        z1=[u, v],
        energy=(v**2 / 2 + u.dx(0) ** 2 / 2 + 1 - ufl.cos(u)) * dx,
        j=lambda e, phi: (e[u] * phi[v] - e[v] * phi[u]) * dx,
    )
    full = ebm.solve(model, [0, 12], rtol=1e-5, store=True)
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    exact = 4 * np.arctan(0.8 / w * np.sin(12 * w) / np.cosh(0.8 * x))
    assert distance(u, exact) < 2e-3
    assert full.energy[0] == pytest.approx(16 * 0.8, rel=1e-4)
    assert np.ptp(full.energy) < 1e-12

    basis = ebm.pod(full.snapshots(u) + full.snapshots(v), modes=8)
    sampled = ebm.hyperreduce(ebm.reduce(model, {u: basis, v: basis}), full)
    assert np.ptp(rerun(sampled, full, [u, v], rtol=1e-5).energy) < 1e-12
    assert distance(u, exact) < 5e-3


def test_thermoelastic_bar_follows_its_first_mode():
    """u_tt = u_xx - beta theta_x and theta_t = kappa theta_xx - beta u_xt."""
    line, beta, kappa = mesh.create_unit_interval(WORLD, 40), 0.7, 0.1
    u = function(line, ("Lagrange", 2), values=lambda x: np.sin(np.pi * x[0]))
    v, theta = (function(line, ("Lagrange", 2), name) for name in ("v", "theta"))
    held = ebm.Dirichlet(0.0, boundary(line))

    def half(a, b):
        return a[u] * b[v] + beta * a[theta] * b[u].dx(0)

    model = ebm.Model(
        z1=[u, v],
        z2=theta,
        energy=(v**2 + u.dx(0) ** 2 + theta**2) / 2 * dx,
        j=lambda e, phi: (half(e, phi) - half(phi, e)) * dx,
        r=lambda e, phi: kappa * e[theta].dx(0) * phi[theta].dx(0) * dx,
        bcs={u: held, v: held},
    )
    solution = ebm.solve(model, [0, 3], rtol=1e-6)
    pi, x = np.pi, u.function_space.tabulate_dof_coordinates()[:, 0]
    rates = [[0, 1, 0], [-(pi**2), 0, beta * pi], [0, -beta * pi, -kappa * pi**2]]
    amplitudes = scipy.linalg.expm(3 * np.array(rates))[:, 0]
    assert distance(u, amplitudes[0] * np.sin(pi * x)) < 1e-4
    assert distance(theta, amplitudes[2] * np.cos(pi * x)) < 1e-3
    assert np.abs(solution.defect).max() < 1e-11 * solution.dissipated.max()
