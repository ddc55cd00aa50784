"""Time to equal error against SUNDIALS IDA. One core.

Usage: peers.py [NAME ...], with the names of `problems.PROBLEMS`, or "flow".
"""

import functools
import sys
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import family_models
import ida
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from problems import PROBLEMS

import ebm_dolfinx as ebm

TARGETS = 1e-3, 1e-6
#: Each side tries its tolerances in this order, until it is below the last target.
TOLERANCES = 10.0 ** -np.arange(1, 12)
#: The default, and the one to pass for a tight tolerance.
DEGREES = 3, 4
PANELS_IN_A_ROW = 5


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
        print(f"    {tolerance:.0e}: {seconds:.3g} s, error {rows[-1][1]:.1e}")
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


def compare(name, ours, theirs, reference):
    ladders = {}
    for degree in DEGREES:
        print(f"{name}, degree {degree}")
        run = functools.partial(ours, degree=degree)
        ladders[f"degree {degree}"] = ladder(run, reference, TOLERANCES)
    print(f"{name}, IDA")
    other = ladder(theirs, reference, TOLERANCES[1:])
    for target in TARGETS:
        peer = time_to(other, target)
        own = {label: time_to(rows, target) for label, rows in ladders.items()}
        ratios = "; ".join(f"{label} {s:.3g} s, {peer / s:.2f}x" for label, s in own.items())
        print(f"{name} to {target:.0e}: IDA {peer:.3g} s; {ratios}")
    return ladders | {"IDA": other}


def draw(ladders):
    rows = -(-len(ladders) // PANELS_IN_A_ROW)
    figure = Figure(figsize=(2.6 * PANELS_IN_A_ROW, 2.7 * rows), layout="constrained")
    panels = figure.subplots(rows, PANELS_IN_A_ROW, sharey=True).ravel()
    for axes, (name, sides) in zip(panels, ladders.items()):
        for label, rows in sides.items():
            axes.loglog(*np.transpose(rows), "o-", label=label)
        for target in TARGETS:
            axes.axhline(target, color="gray", linewidth=0.5)
        axes.set(xlabel="seconds", title=name)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    panels[0].set_ylabel("relative error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig("results/peers.png", dpi=75)


def job(name):
    """Our model, its first field, the end of the run, and IDA's first field at a tolerance."""
    if name == "flow":
        model, fields, *_ = family_models.flow(32)
        return model, fields[0], 3.0, functools.partial(ida.Flow(*fields).solve, 3.0)
    problem = PROBLEMS[name]
    u = problem.field()
    model, forms = problem.model(u), ida.Discretisation(problem, u.copy())
    theirs = functools.partial(ida.solve, problem, forms, u.x.array.copy())
    return model, u, problem.end, theirs


def against_ida(name):
    model, u, end, theirs = job(name)
    start, defects = model._system.read(), []

    def ours(rtol, **options):
        model._system.write(start)
        solution = ebm.solve(model, [0, end], rtol=rtol, progress=False, **options)
        # A model without losses has no change of H to compare with.
        is_lossless = name.startswith("wave")
        scale = solution.energy[0] if is_lossless else abs(np.diff(solution.energy)).max()
        defects.append(abs(solution.defect).max() / scale)
        return u.x.array.copy()

    # IDA's runs converge to it, which shows that it is right.
    stored = Path("results", f"reference_{name}.npy")
    if not stored.exists():
        stored.parent.mkdir(exist_ok=True)
        np.save(stored, ours(1e-8, degree=4))
    ladders = compare(name, ours, theirs, np.load(stored))
    print(f"{name}: relative defect at most {max(defects):.0e}")
    return ladders


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    draw({name: against_ida(name) for name in sys.argv[1:] or [*PROBLEMS, "flow"]})
