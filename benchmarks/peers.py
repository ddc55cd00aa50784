"""Time to equal error against SUNDIALS IDA, and small models against SciPy. One core.

Usage: peers.py [NAME ...], with the names of `problems.PROBLEMS`, "n-body" or "van-der-pol".
"""

import sys
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import ida
import numpy as np
import ufl
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from problems import PROBLEMS
from scipy.integrate import solve_ivp

import ebm_dolfinx as ebm

TARGETS = 1e-3, 1e-6
#: Each side tries its tolerances in this order, until it is below the last target.
TOLERANCES = 10.0 ** -np.arange(1, 12)


def timed(function, *arguments, **options):
    started = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - started


def ladder(run, reference, tolerances):
    """The time and the error of each run. Short ones take the best of two turns."""
    rows = []
    for tolerance in tolerances:
        try:
            state, seconds = timed(run, tolerance)
        except RuntimeError:
            continue
        seconds = min(seconds, timed(run, tolerance)[1]) if seconds < 2 else seconds
        rows.append((seconds, np.linalg.norm(state - reference) / np.linalg.norm(reference)))
        print(f"    {tolerance:.0e}: {seconds:.2f} s, error {rows[-1][1]:.1e}")
        if rows[-1][1] < TARGETS[-1]:
            break
    return rows


def time_to(rows, target):
    """The fastest run that meets the target, interpolated with the one before it if that missed."""
    best = np.inf
    for before, (seconds, error) in zip([None, *rows], rows):
        if error <= target:
            if before is not None and before[1] > target and before[0] < seconds:
                share = np.log(before[1] / target) / np.log(before[1] / error)
                seconds = before[0] * (seconds / before[0]) ** share
            best = min(best, seconds)
    return best


def compare(name, peer, ours, theirs, reference, their_tolerances):
    print(f"{name}\n  ours")
    own = ladder(ours, reference, TOLERANCES)
    print(f"  {peer}")
    other = ladder(theirs, reference, their_tolerances)
    for target in TARGETS:
        a, b = time_to(own, target), time_to(other, target)
        print(f"{name} to {target:.0e}: ours {a:.2f} s, {peer} {b:.2f} s, {b / a:.2f}x")
    return {"ebm_dolfinx": own, peer: other}


def draw(ladders):
    figure = Figure(figsize=(3 * len(ladders), 3.2), layout="constrained")
    panels = figure.subplots(1, len(ladders), sharey=True, squeeze=False)[0]
    for axes, (name, sides) in zip(panels, ladders.items()):
        for label, rows in sides.items():
            axes.loglog(*np.transpose(rows), "o-", label=label)
        for target in TARGETS:
            axes.axhline(target, color="gray", linewidth=0.5)
        axes.set(xlabel="seconds", title=name)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    panels[0].set_ylabel("relative error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig("results/peers.png", dpi=75)


def against_ida(name):
    problem, defects = PROBLEMS[name], []
    u = problem.field()
    model, start = problem.model(u), u.x.array.copy()

    def ours(rtol, **options):
        for field in model._system.fields().values():
            field.x.array[:] = start if field is u else 0
        solution = ebm.solve(model, [0, problem.end], rtol=rtol, progress=False, **options)
        # A model without losses has no change of H to compare with.
        scale = (
            solution.energy[0] if problem.kind == "wave" else abs(np.diff(solution.energy)).max()
        )
        defects.append(abs(solution.defect).max() / scale)
        return u.x.array.copy()

    # IDA's runs converge to it, which shows that it is right.
    stored = Path("results", f"reference_{name}.npy")
    if not stored.exists():
        stored.parent.mkdir(exist_ok=True)
        np.save(stored, ours(1e-8, degree=4))
    forms = ida.Discretisation(problem, u.copy())

    def theirs(tolerance):
        return ida.solve(problem, forms, start, tolerance)

    ladders = compare(name, "IDA", ours, theirs, np.load(stored), TOLERANCES[1:])
    print(f"{name}: relative defect at most {max(defects):.0e}")
    return ladders


def against_scipy(name, model, fields, start, slope, end, method, atol):
    def ours(rtol):
        for field, values in zip(fields, np.split(start, len(fields))):
            field.x.array[:] = values
        ebm.solve(model, [0, end], rtol=rtol, atol=atol * rtol, progress=False)
        return np.concatenate([field.x.array for field in fields])

    def theirs(rtol):
        return solve_ivp(slope, [0, end], start, method, rtol=rtol, atol=atol * rtol).y[:, -1]

    compare(name, method, ours, theirs, theirs(1e-12), TOLERANCES[1:])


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

    against_scipy("n-body", model, [q, p], start, slope, 20 * np.pi, "DOP853", 1e-3)


def van_der_pol(mu=1000.0):
    point = ebm.point_mesh()
    x, y = ebm.lumped(point), ebm.lumped(point)
    model = ebm.Model(
        z2=[x, y],
        energy=(x**2 + y**2) / 2 * ufl.dx,
        j=lambda e, phi: (e[y] * phi[x] - e[x] * phi[y]) * ufl.dx,
        r=lambda e, phi: mu * (x**2 - 1) * e[y] * phi[y] * ufl.dx,
        check_structure=False,
    )

    def slope(t, z):
        return [z[1], mu * (1 - z[0] ** 2) * z[1] - z[0]]

    against_scipy("van-der-pol", model, [x, y], np.array([2.0, 0]), slope, 2 * mu, "Radau", 1e-3)


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    small = {"n-body": n_body, "van-der-pol": van_der_pol}
    names = sys.argv[1:] or [*PROBLEMS, *small]
    if ladders := {name: against_ida(name) for name in names if name not in small}:
        draw(ladders)
    for name in filter(small.get, names):
        small[name]()
