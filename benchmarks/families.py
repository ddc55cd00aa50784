"""Speed and scaling on Biot, the wave, Maxwell, Navier-Stokes and neo-Hooke, one line a case.

A case is KIND or KIND:MODEL, as in `families.py hand large:maxwell`. The kinds are

    hand      degree 1 beside the same scheme by hand, set-up included
    accuracy  degree 3 and that scheme, as time to an error of 1e-6
    start     the fraction of a run of 20 steps that goes into the initial condition
    large     3D on two meshes and 2 ranks, with iterative=True
    ranks     one rank against two

Each job has a process of its own, which first runs the model on a tiny mesh to compile it.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from family_models import MODELS

import ebm_dolfinx as ebm

WORLD = MPI.COMM_WORLD
#: For each kind of case and model, the cells along a side of its meshes.
CASES = {
    "hand": {"biot": [48], "wave": [128], "maxwell": [13]},
    "accuracy": {"biot": [48], "wave": [128], "maxwell": [8]},
    "start": {"biot": [48], "wave": [128], "maxwell": [14], "flow": [48], "flow3": [8]},
    "large": {
        "flow3": [12, 27],
        "biot3": [12, 27],
        "neo_hooke": [10, 22],
        "maxwell": [14, 30],
    },
    "ranks": {"biot": [48], "wave": [100], "maxwell": [10], "flow": [48]},
}
PLANE = ("biot", "wave", "flow")
ERROR = 1e-6
#: The steps of the run by hand from which its time to `ERROR` is extrapolated, by its order 2.
HAND_STEPS = 400
#: Degree 3 gives up on `ERROR` beyond this many steps.
MOST_STEPS = 512


def timed(function, *arguments, **options):
    WORLD.Barrier()
    started = time.perf_counter()
    result = function(*arguments, **options)
    return result, WORLD.allreduce(time.perf_counter() - started, op=MPI.MAX)


def distance(found, expected):
    return float(np.abs(found - expected).max() / np.abs(expected).max())


def solved(job, times, **options):
    """The first field at the end, the statistics and the time. The job is left at its start."""
    start = [field.x.array.copy() for field in job.fields]
    solution, seconds = timed(ebm.solve, job.model, times, progress=False, **options)
    end = job.fields[0].x.array.copy()
    for field, values in zip(job.fields, start):
        field.x.array[:] = values
    return end, solution.stats, seconds


def against_hand(job):
    steps = round(job.end / job.step)
    times = np.linspace(0, job.end, steps + 1)
    rounds = [(timed(job.by_hand, steps), solved(job, times, degree=1)) for _ in range(2)]
    hand, ours = (min(tries, key=lambda result: result[-1]) for tries in zip(*rounds))
    return {"hand": hand[1], "ours": ours[2], "differ": distance(ours[0], hand[0])}


def to_accuracy(job):
    """Each run's error is its distance from that with twice the steps."""
    steps, (coarse, _, seconds) = 4, solved(job, np.linspace(0, job.end, 5))
    while True:
        fine, _, following = solved(job, np.linspace(0, job.end, 2 * steps + 1))
        if (error := distance(coarse, fine)) <= ERROR or steps >= MOST_STEPS:
            break
        steps, coarse, seconds = 2 * steps, fine, following
    (_, once), (found, whole) = timed(job.by_hand, 1), timed(job.by_hand, HAND_STEPS)
    needed = HAND_STEPS * np.sqrt(distance(found, fine) / ERROR)
    hand = once + (whole - once) * (needed - 1) / (HAND_STEPS - 1)
    return {"ours": seconds, "steps": steps, "error": error, "hand": hand, "needed": needed}


def share_of_start(job, steps):
    with ebm.Stepper(job.model) as stepper:
        times = [timed(stepper.step, job.step)[1] for _ in range(steps)]
        stats = stepper.solution.stats
    whole = sum(times) + (20 - steps) * np.mean(times[1:])
    return {
        "start": stats["seconds"]["start"],
        "whole": whole,
        "krylov": stats["krylov_iterations"],
    }


def some_steps(job, steps, **options):
    _, stats, seconds = solved(job, job.step * np.arange(steps + 1), **options)
    megabytes = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
    return {"time": seconds, "krylov": stats["krylov_iterations"], "megabytes": megabytes}


def work(measure, name, n, options):
    tiny = MODELS[name](8 if name in PLANE else 3)
    solved(tiny, [0, tiny.step], **{k: options[k] for k in ("degree", "iterative") if k in options})
    job = MODELS[name](n)
    maps = [field.function_space.dofmap for field in job.fields]
    size = sum(dofs.index_map.size_global * dofs.index_map_bs for dofs in maps)
    result = {"size": size, **globals()[measure](job, **options)}
    if WORLD.rank == 0:
        print(json.dumps(result))


def launch(measure, name, n, ranks=1, **options):
    command = [sys.executable, __file__, "--job", json.dumps([measure.__name__, name, n, options])]
    mpirun = Path(sys.executable).with_name("mpirun")
    command = [mpirun, "-n", str(ranks), *command] if ranks > 1 else command
    output = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def hand(name, meshes, steps):
    r = launch(against_hand, name, *meshes)
    return (
        f"{r['size']} unknowns, {r['ours']:.2f} s and {r['hand']:.2f} s by hand: "
        f"{r['ours'] / r['hand']:.2f}x; the states differ by {r['differ']:.0e}"
    )


def accuracy(name, meshes, steps):
    r = launch(to_accuracy, name, *meshes)
    return (
        f"{r['size']} unknowns, {r['ours']:.2f} s ({r['steps']} steps, error {r['error']:.0e}); by "
        f"hand, extrapolated, {r['hand']:.2f} s ({r['needed']:.0f} steps): "
        f"{r['hand'] / r['ours']:.1f}x faster"
    )


def start(name, meshes, steps):
    steps = max(steps or 3, 2)
    r = launch(share_of_start, name, *meshes, steps=steps)
    return (
        f"{r['size']} unknowns, {r['start']:.2f} s of {r['whole']:.1f} s (from {steps} steps, "
        f"{r['krylov']} Krylov iterations): {r['start'] / r['whole']:.0%}"
    )


def large(name, meshes, steps):
    options = {"steps": steps or 1, "degree": 1, "iterative": True}
    first, *_, last = runs = [launch(some_steps, name, n, 2, **options) for n in meshes]
    rise = {key: last[key] / first[key] for key in ("size", "krylov", "time")}
    each = "{size} unknowns, {krylov} iterations, {time:.1f} s, {megabytes:.0f} MB; "
    return "".join(each.format(**run) for run in runs) + (
        f"iterations rise {rise['krylov']:.2f}x, time {rise['time'] / rise['size']:.2f}x the size"
    )


def ranks(name, meshes, steps):
    steps = steps or (20 if name != "flow" else 4)
    one, two = (launch(some_steps, name, *meshes, count, steps=steps) for count in (1, 2))
    return (
        f"{one['size']} unknowns, {steps} steps, {one['time']:.2f} s on one rank and "
        f"{two['time']:.2f} s on two: {one['time'] / two['time']:.2f}x"
    )


def main():
    style = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=style)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the unknowns")
    parser.add_argument("--steps", type=int, help="for start, large and ranks")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.job:
        return work(*json.loads(given.job))
    known = [(kind, name) for kind, models in CASES.items() for name in models]
    chosen = [[c for c in known if case in (c[0], ":".join(c))] for case in given.cases]
    if not all(chosen):
        parser.error("choose among " + " ".join(map(":".join, known)))
    for kind, name in (case for cases in chosen for case in cases):
        factor = given.scale ** (1 / (2 if name in PLANE else 3))
        meshes = [max(2, round(n * factor)) for n in CASES[kind][name]]
        try:
            line = globals()[kind](name, meshes, given.steps)
        except subprocess.CalledProcessError as error:
            line = f"failed with status {error.returncode}"
        print(f"{kind}:{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
