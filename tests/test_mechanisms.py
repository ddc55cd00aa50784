"""Adaptive steps on bodies that are joined by rods, against their equations in an angle."""

import numpy as np
import pytest
import ufl
from scipy.integrate import solve_ivp
from ufl import dx

import ebm_dolfinx as ebm


def pendulum_with_drag():
    point = ebm.point_mesh()
    q, p, tension = ebm.lumped(point, 2, "q"), ebm.lumped(point, 2, "p"), ebm.lumped(point)
    q.x.array[:] = 0.6, -0.8

    def half(a, b):
        return (ufl.dot(a[p], b[q]) + ufl.dot(q, a[p]) * b[tension]) * dx

    def slope(t, z):
        return [z[1], -9.81 * np.sin(z[0]) - 0.1 * z[1]]

    model = ebm.Model(
        z2=[q, p],
        z3=tension,
        energy=(ufl.dot(p, p) / 2 + 9.81 * q[1]) * dx,
        j=lambda e, phi: half(e, phi) - half(phi, e),
        r=lambda e, phi: 0.1 * ufl.dot(e[p], phi[p]) * dx,
    )
    angle = solve_ivp(slope, [0, 4], [np.arcsin(0.6), 0], "DOP853", rtol=1e-12, atol=1e-13).y[0, -1]
    return model, q, p, [np.sin(angle), -np.cos(angle)]


@pytest.mark.parallel
@pytest.mark.parametrize(("rtol", "most"), [(1e-4, 50), (1e-6, 120)])
def test_a_rod_is_neither_damped_in_vain_nor_taken_for_an_instability(rtol, most):
    model, q, _, exact = pendulum_with_drag()
    solution = ebm.solve(model, [0, 4], rtol=rtol, callback=lambda step: step.index > most)
    assert solution.t[-1] == 4
    assert q.x.array == pytest.approx(exact, abs=10 * rtol)


@pytest.mark.parallel
def test_damped_steps_keep_the_speed_along_a_rod_within_the_tolerance():
    model, q, p, exact = pendulum_with_drag()
    along = {"speed": ufl.dot(q, p) * dx, "energy": ufl.dot(p, p) * dx}
    solution = ebm.solve(
        model, [0, 4], rtol=1e-4, damping=1, observe=along, callback=lambda step: step.index > 200
    )
    assert abs(solution.observed["speed"]).max() < 2e-4 * solution.observed["energy"].max() ** 0.5
    assert q.x.array == pytest.approx(exact, abs=1e-4)
    assert solution.stats["rejected_steps"] < 10


@pytest.mark.parallel
@pytest.mark.parametrize(("damping", "most"), [(None, 60), (1, 250)])
def test_a_crank_that_is_driven_from_its_dead_centre_is_no_seed_of_an_instability(damping, most):
    """A torque of 1 turns a pin of 4 kg, whose rod pushes a slider of 0.5 kg against a drag."""
    radius, length, point = 0.05, 0.15, ebm.point_mesh()
    pin, push = ebm.lumped(point, 2, "pin"), ebm.lumped(point, 2, "push")
    x, p, first, second = (ebm.lumped(point, name=name) for name in ("x", "p", "first", "second"))
    pin.x.array[0], x.x.array[0] = radius, radius + length

    def half(a, b):
        stretch = (x - pin[0]) * (a[p] - a[push][0]) + pin[1] * a[push][1]
        motion = ufl.dot(a[push], b[pin]) + a[p] * b[x]
        return (motion + ufl.dot(pin, a[push]) * b[first] + stretch * b[second]) * dx

    def slider(angle):
        return radius * np.cos(angle) + np.sqrt(length**2 - (radius * np.sin(angle)) ** 2)

    def slope(t, z):
        before, gear, after = slider(z[0] + np.array([-1e-5, 0, 1e-5]) + 1e-30j).imag / 1e-30
        torque = 1 - 20 * gear**2 * z[1] - 0.5 * gear * (after - before) / 2e-5 * z[1] ** 2
        return [z[1], torque / (4 * radius**2 + 0.5 * gear**2)]

    turn = ebm.Port(lambda u, phi: u * ufl.dot(ufl.perp(pin), phi[push]) / radius**2 * dx, 1.0)
    model = ebm.Model(
        z2=[pin, push, x, p],
        z3=[first, second],
        energy=(ufl.dot(push, push) / 8 + p**2) * dx,
        j=lambda e, phi: half(e, phi) - half(phi, e),
        r=lambda e, phi: 20 * e[p] * phi[p] * dx,
        ports={"motor": turn},
    )
    options = {"rtol": 1e-5, "damping": damping, "callback": lambda step: step.index > most}
    assert ebm.solve(model, [0, 0.4], **options).t[-1] == 0.4
    angle = solve_ivp(slope, [0, 0.4], [0, 0], "DOP853", rtol=1e-10, atol=1e-12).y[0, -1]
    assert angle > np.pi and x.x.array[0] == pytest.approx(slider(angle), rel=2e-5)
