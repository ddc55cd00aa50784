"""Small models against SciPy's `solve_ivp`, as the time to an error. One core.

Both sides get the Jacobians. Usage: small.py [NAME ...].
"""

import functools
import sys

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from peers import TARGETS, TOLERANCES, ladder, time_to
from scipy.integrate import solve_ivp

import ebm_dolfinx as ebm

#: The default, and one at which a small model's step costs hardly more.
DEGREES = 3, 6
TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])


def radau(jacobian):
    return {"method": "Radau", "jac": jacobian}


def oscillator():
    """Damped, and forced off its resonance."""
    loss, force = np.diag([0.0, 0.1]), np.array([0.0, 1.0])
    ports = {"force": ebm.Port(force, lambda t: np.sin(1.3 * t))}
    model = ebm.MatrixModel(energy=np.eye(2), z2=[1.0, 0.0], j=TURN, r=loss, ports=ports)
    matrix = TURN - loss
    return model, [model.z2], lambda t, z: matrix @ z + force * np.sin(1.3 * t), 100, radau(matrix)


def pendulum():
    model = ebm.MatrixModel(
        energy=lambda z: z[1] ** 2 / 2 - np.cos(z[0]),
        gradient=(lambda z: [np.sin(z[0]), z[1]], lambda z: np.diag([np.cos(z[0]), 1.0])),
        z2=[2.0, 0.0],
        j=TURN,
    )
    peer = radau(lambda t, z: [[0, 1], [-np.cos(z[0]), 0]])
    return model, [model.z2], lambda t, z: [z[1], -np.sin(z[0])], 100, peer


def van_der_pol(mu=1000.0):
    loss = (
        lambda z, e: [0.0, mu * (z[0] ** 2 - 1) * e[1]],
        lambda z, e: np.diag([0.0, mu * (z[0] ** 2 - 1)]),
        lambda z, e: np.array([[0.0, 0.0], [2 * mu * z[0] * e[1], 0.0]]),
    )
    model = ebm.MatrixModel(energy=np.eye(2), z2=[2.0, 0.0], j=TURN, r=loss, check_structure=False)

    def slope(t, z):
        return [z[1], mu * (1 - z[0] ** 2) * z[1] - z[0]]

    def jacobian(t, z):
        return [[0, 1], [-2 * mu * z[0] * z[1] - 1, mu * (1 - z[0] ** 2)]]

    return model, [model.z2], slope, 2 * mu, radau(jacobian)


def n_body(count=6):
    """A sun and five light planets in the plane, for ten turns of the innermost."""
    masses, radii = np.array([1.0] + [1e-3] * (count - 1)), 1.5 ** np.arange(-1, count - 1)
    turns = np.exp(2j * np.arange(count)) * (np.arange(count) > 0)
    start = np.concatenate(
        [(radii * turns).view(float), (1j * masses * turns / radii**0.5).view(float)]
    )
    point = ebm.point_mesh()
    q, p = ebm.lumped(point, (count, 2)), ebm.lumped(point, (count, 2))
    energy = sum(ufl.dot(p[i, :], p[i, :]) / (2 * masses[i]) for i in range(count))
    for i, j in np.transpose(np.triu_indices(count, 1)).tolist():
        energy -= masses[i] * masses[j] / ufl.sqrt(ufl.dot(q[i, :] - q[j, :], q[i, :] - q[j, :]))
    model = ebm.Model(
        z2=[q, p],
        energy=energy * ufl.dx,
        j=lambda e, phi: (ufl.inner(e[p], phi[q]) - ufl.inner(e[q], phi[p])) * ufl.dx,
    )

    def slope(t, z):
        position, momentum = z.reshape(2, count, 2)
        apart = position[:, None] - position
        pull = np.outer(masses, masses) / ((apart**2).sum(axis=2) + np.eye(count)) ** 1.5
        return np.append(momentum / masses[:, None], -(pull[:, :, None] * apart).sum(axis=1))

    q.x.array[:], p.x.array[:] = np.split(start, 2)
    return model, [q.x.array, p.x.array], slope, 20 * np.pi, {"method": "DOP853"}


def against_scipy(name, model, arrays, slope, end, peer):
    start = np.concatenate(arrays)

    def ours(degree, rtol):
        for array, values in zip(arrays, np.split(start, len(arrays))):
            array[:] = values
        ebm.solve(model, [0, end], degree=degree, rtol=rtol, atol=1e-3 * rtol, progress=False)
        return np.concatenate(arrays)

    def theirs(rtol):
        return solve_ivp(slope, [0, end], start, rtol=rtol, atol=1e-3 * rtol, **peer).y[:, -1]

    runs = {f"degree {k}": functools.partial(ours, k) for k in DEGREES} | {peer["method"]: theirs}
    reference, seconds = theirs(1e-12), {}
    for label, run in runs.items():
        print(f"  {name}, {label}")
        seconds[label] = time_to(ladder(run, reference, TOLERANCES[1:]), TARGETS[-1])
    print(f"{name} to {TARGETS[-1]:.0e}:", ", ".join(f"{a} {s:.3f} s" for a, s in seconds.items()))


if __name__ == "__main__":
    cases = {case.__name__: case for case in (oscillator, pendulum, van_der_pol, n_body)}
    for name in sys.argv[1:] or cases:
        against_scipy(name, *cases[name]())
