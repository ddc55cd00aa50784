"""Reduced models: the error indicator, constrained models, greedy training, and speed.

Usage: reduced.py indicator | constrained | greedy | speed [CELLS]

`speed` runs on one rank.
"""

import itertools
import resource
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import ebm_dolfinx as ebm

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import reduced_models as models

WORLD = MPI.COMM_WORLD
KINDS = ("Allen-Cahn", "Cahn-Hilliard")


def say(*items):
    if WORLD.rank == 0:
        print(*items, flush=True)


def indicator():
    """Each family is trained on two corners of a box, and run inside and outside it."""
    for name, family, low, high, sizes in [
        ("Allen-Cahn", models.allen_cahn(12), (0.008, 1), (0.012, 1.3), (4, 10)),
        ("wave", models.wave(8, 30), (1, 5), (1.2, 10), (8, 20)),
        ("Navier-Stokes", models.flow(5, 10), (0.01, 3), (0.02, 5), (3, 8)),
    ]:
        runs = [family.run(family.model, corner) for corner in (low, high)]
        factors = [(1, 1), (0.9, 1.05), (0.3, 1), (4, 1), (1, 3), (0.5, 0.3)]
        parameters = np.add(low, high) / 2 * factors
        exact, rows = [family.run(family.model, p) for p in parameters], []
        for modes in sizes:
            reduced = family.reduce(runs, modes)
            for model in reduced, ebm.hyperreduce(reduced, runs, rtol=1e-4):
                for parameter, truth in zip(parameters, exact):
                    with warnings.catch_warnings(record=True) as caught:
                        warnings.simplefilter("always")
                        solution = family.run(model, parameter)
                    warned = any("reduced model has left" in str(w.message) for w in caught)
                    error = family.error_of_variation(solution, truth)
                    rows.append([solution.error_indicator, error, warned])
        estimates, errors, warned = np.transpose(rows)
        ratios = estimates / errors
        say(
            f"{name}: errors {errors.min():.0e} to {errors.max():.0e}; indicator / error "
            f"{ratios.min():.2f} to {ratios.max():.2f}, within 10 in "
            f"{(abs(np.log10(ratios)) <= 1).sum()} of {len(rows)}; {(errors > 0.1).sum()} runs "
            f"over 10%, {((errors > 0.1) & (warned == 0)).sum()} of them silent; "
            f"{((errors < 0.01) & (warned == 1)).sum()} warnings below 1%"
        )


def constrained():
    warnings.simplefilter("ignore", ebm.EBMWarning)
    stokes, biot = models.flow(6, 10, convection=False), models.biot(5, 10)
    for name, family, counts in ("Stokes", stokes, (2, 1)), ("Biot", biot, (2,)):
        runs = [family.run(family.model, parameter) for parameter in ((0.05, 1), (0.1, 2))]
        exact = family.run(family.model, (0.07, 1.5))
        for count, modes in itertools.product(counts, (2, 4, 8, 12)):
            solution = family.run(family.reduce(runs, modes, family.fields[:count]), (0.07, 1.5))
            errors = (f"{f} {family.error(solution, exact, [f]):.1e}" for f in family.fields)
            say(f"{name}, {modes} modes" + ", no basis for p" * (count == 1), *errors)


def greedy(rtol=1e-3):
    family, made = models.allen_cahn(12, 10), []

    def run(model, parameter):
        made.extend([parameter] * (model is family.model))
        return family.run(model, parameter)

    def box(count):
        return list(itertools.product(np.geomspace(0.005, 0.05, count), np.linspace(0.5, 2, count)))

    draws = np.random.default_rng(0).uniform(size=(12, 2))
    unseen = [(0.005 * 10**a, 0.5 + 1.5 * b) for a, b in draws]
    exact = [family.run(family.model, parameter) for parameter in unseen]

    def worst(model):
        return max(map(family.error_of_variation, (family.run(model, p) for p in unseen), exact))

    fast = ebm.greedy(family.model, run, box(4), rtol=rtol)
    modes = len(fast.bases[family.fields[0]])
    say(f"greedy: {len(made)} of 16 candidates, {modes} modes, unseen error {worst(fast):.1e}")
    for count in (2, 3):
        runs = [family.run(family.model, parameter) for parameter in box(count)]
        grid = ebm.hyperreduce(family.reduce(runs, modes), runs, rtol=0.02 * rtol)
        say(f"grid: {len(runs)} runs, unseen error {worst(grid):.1e}")


def phase_field(kind, n):
    """The model, its first field, and a function that runs a model for an interface width."""
    domain = mesh.create_unit_square(WORLD, n, n)
    V, eps = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 0.1)
    v, w = fem.Function(V, name="v"), fem.Function(V, name="w")
    energy = (eps / 2 * inner(grad(v), grad(v)) + (v**2 - 1) ** 2 / (4 * eps)) * dx
    x, y, _ = np.pi * V.tabulate_dof_coordinates().T
    start = 0.1 + 0.6 * np.cos(x) * np.cos(2 * y) + 0.3 * np.cos(y)
    times = np.linspace(0, 0.5 if kind == "Allen-Cahn" else 0.01, 51)
    v.x.array[:] = start
    if kind == "Allen-Cahn":
        model = ebm.Model(z1=v, energy=energy, r=lambda e, phi: e[v] * phi[v] * dx)
    else:
        model = ebm.Model(
            z1=v,
            z3=w,
            energy=energy,
            j=lambda e, phi: (e[w] * phi[v] - e[v] * phi[w]) * dx,
            r=lambda e, phi: inner(grad(e[w]), grad(phi[w])) * dx,
        )

    def run(model, width, steps=50):
        eps.value, v.x.array[:], w.x.array[:] = width, start, 0.0
        return ebm.solve(model, times[: steps + 1], store=True, progress=False)

    return model, v, run


def timed(function, *arguments, **options):
    started = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - started


def reduced_job(kind, n):
    model, v, run = phase_field(kind, n)
    fast, training = timed(ebm.greedy, model, run, [0.085, 0.095, 0.105, 0.115], rtol=1e-3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    # Each run is for a width that the model has never had; a single stall would dominate one.
    turns = [timed(run, fast, width) for width in (0.103, 0.097, 0.102, 0.098, 0.1)]
    solution, (exact, full) = turns[-1][0], timed(run, model, 0.1)
    pairs = ([s(v, t).x.array for s in (solution, exact)] for t in exact.t)
    return {
        "time": float(np.median([seconds for _, seconds in turns])),
        "full": full,
        "error": max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs),
        "indicator": solution.error_indicator,
        "modes": [len(basis) for basis in fast.bases.values()],
        "cells": len(fast.weights["energy"]),
        "training": training,
        "megabytes": peak,
    }


def speed(n="256"):
    for kind in KINDS:
        found = reduced_job(kind, int(n))
        say(
            f"{kind}, {n} x {n}: {1e3 * found['time']:.0f} ms, "
            f"{found['full'] / found['time']:.0f} times faster than the full model "
            f"({found['full']:.1f} s); error {found['error']:.1e}, indicator "
            f"{found['indicator']:.1e}; {found['modes']} modes, {found['cells']} cells; training "
            f"{found['training']:.0f} s and {found['megabytes']:.0f} MB so far"
        )


if __name__ == "__main__":
    cases = {case.__name__: case for case in (indicator, constrained, greedy, speed)}
    if len(sys.argv) < 2 or sys.argv[1] not in cases:
        sys.exit(__doc__)
    cases[sys.argv[1]](*sys.argv[2:])
