"""Adaptive steps on stiff models: errors and steps beside SciPy's Radau, and a long phase field.

Usage: stiff.py [robertson | van-der-pol | coarsening ...], on any number of ranks.
"""

import sys
import time

from mpi4py import MPI

import numpy as np
import pfhub
from dolfinx import mesh
from scipy.integrate import solve_ivp
from ufl import dx

import ebm_dolfinx as ebm

WORLD = MPI.COMM_WORLD
RTOLS = 10.0 ** -np.arange(3, 10)


def say(*items):
    if WORLD.rank == 0:
        print(*items, flush=True)


def beside_radau(name, model, fields, slope, start, times, floors, scale):
    """The error is the largest at any of `times` and in any component, in tolerances."""
    exact = solve_ivp(slope, times[[0, -1]], start, "Radau", times, rtol=1e-12, atol=1e-12 * floors)
    exact = exact.y.T
    for rtol in RTOLS:
        for field, value in zip(fields, start):
            field.x.array[:] = value
        solution = ebm.solve(
            model,
            times,
            rtol=rtol,
            atol=dict(zip(fields, rtol * floors)),
            observe={field.name: field * dx for field in fields},
            progress=False,
        )
        found = np.transpose(list(solution.observed.values()))[np.isin(solution.t, times)]
        error = np.max(abs(found - exact) / (rtol * (abs(exact) + floors)))
        defect = abs(solution.defect).max() / scale(solution)
        radau = solve_ivp(slope, times[[0, -1]], start, "Radau", rtol=rtol, atol=rtol * floors)
        say(
            f"{name}, rtol {rtol:.0e}: {len(solution.t) - 1} steps, Radau {len(radau.t) - 1}; "
            f"error {error:.2f} tolerances, defect {defect:.0e}"
        )


def lumped(names):
    line = mesh.create_unit_interval(WORLD, 2)
    return [ebm.lumped(line, name=name) for name in names]


def robertson():
    """H is the mass, so the defect is taken relative to H."""
    fields = a, b, c = lumped("abc")

    def rates(a, b, c):
        return 0.04 * a - 1e4 * b * c, 3e7 * b**2

    def half(e, phi):
        slow, fast = rates(a, b, c)
        return slow * e[a] * phi[b] + fast * e[b] * phi[c]

    def slope(t, z):
        slow, fast = rates(*z)
        return [-slow, slow - fast, fast]

    model = ebm.Model(
        z2=fields, energy=(a + b + c) * dx, j=lambda e, phi: (half(e, phi) - half(phi, e)) * dx
    )
    times, floors = np.append(0, np.logspace(-1, 11, 7)), np.array([1e-8, 1e-14, 1e-8])
    beside_radau("Robertson", model, fields, slope, [1, 0, 0], times, floors, lambda s: s.energy[0])


def van_der_pol(mu=1000.0):
    """Over three jumps, which come near 807, 1614 and 2421."""
    fields = x, y = lumped("xy")
    model = ebm.Model(
        z2=fields,
        energy=(x**2 + y**2) / 2 * dx,
        j=lambda e, phi: (e[y] * phi[x] - e[x] * phi[y]) * dx,
        r=lambda e, phi: mu * (x**2 - 1) * e[y] * phi[y] * dx,
        check_structure=False,
    )

    def slope(t, z):
        return [z[1], mu * (1 - z[0] ** 2) * z[1] - z[0]]

    times, floors = np.array([0.0, 400, 1200, 2000, 3000]), np.array([1e-3, 1e-6])
    beside_radau("van der Pol", model, fields, slope, [2, 0], times, floors, largest_change)


def largest_change(solution):
    return abs(np.diff(solution.energy)).max()


def coarsening():
    """PFHub 1b, P2 on 48 x 48, to t = 100,000."""
    model, _ = pfhub.build(48, order=2)
    started = time.perf_counter()
    solution = ebm.solve(model, [0, 1e5], rtol=1e-3, progress=False)
    say(
        f"PFHub 1b: {len(solution.t) - 1} steps, {time.perf_counter() - started:.0f} s, "
        f"H = {solution.energy[-1]:.4f}, "
        f"defect {abs(solution.defect).max() / largest_change(solution):.0e}"
    )


if __name__ == "__main__":
    cases = {"robertson": robertson, "van-der-pol": van_der_pol, "coarsening": coarsening}
    for name in sys.argv[1:] or cases:
        cases[name]()
