"""Runs the named cases, or all, and prints what docs/performance.md reports."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
MPIRUN = Path(sys.executable).with_name("mpirun")


def script(name, *arguments, ranks=1, stdout=None):
    command = [sys.executable, str(HERE / name), *arguments]
    paths = os.pathsep.join([str(HERE.parent / "demos"), os.environ.get("PYTHONPATH", "")])
    return subprocess.run(
        [MPIRUN, "-n", str(ranks), *command] if ranks > 1 else command,
        env=os.environ | {"PYTHONPATH": paths},
        stdin=subprocess.DEVNULL,
        stdout=stdout,
        text=True,
        check=True,
    ).stdout


def job(name, ranks=1, **arguments):
    output = script("jobs.py", name, json.dumps(arguments), ranks=ranks, stdout=subprocess.PIPE)
    return json.loads(output.splitlines()[-1])


def fastest(*jobs, rounds=3):
    """The best result of each job. They take turns, so that a slow spell hits them alike."""
    results = [[run() for run in jobs] for _ in range(rounds)]
    return [min(tries, key=lambda result: result["time"]) for tries in zip(*results)]


def profile(result):
    phases = ", ".join(f"{name} {s:.2f}" for name, s in result["seconds"].items() if s >= 0.005)
    return (
        f"{result['time']:.2f} s ({phases}); {result['iterations']} iterations, "
        f"{result['factorizations']} factorisations, relative defect {result['defect']:.0e}"
    )


def difference(first, second):
    return np.linalg.norm(np.load(first) - np.load(second)) / np.linalg.norm(np.load(second))


def unrolled(a, b):
    (ours,), hand = fastest(lambda: job("spinodal", save=a)), job("spinodal_by_hand", save=b)
    print(f"ours {profile(ours)}\nby hand {hand['time']:.1f} s: {hand['time'] / ours['time']:.1f}x")
    print(f"largest difference of the states {np.abs(np.load(a) - np.load(b)).max():.0e}")
    print(f"peak MB {ours['peak']:.0f} and {hand['peak']:.0f}, {ours['imported']:.0f} on import")


def wave(a, b):
    solvers = "petsc", "mumps"
    ours, *others = fastest(
        lambda: job("wave", save=a),
        *(lambda solver=solver: job("wave", save=b, solver=solver) for solver in solvers),
    )
    print(f"ours {profile(ours)}; the states differ by {difference(a, b):.0e}")
    for solver, hand in zip(solvers, others):
        print(f"{solver} {hand['time']:.2f} s: ours takes {ours['time'] / hand['time']:.2f}x")


def circuit(*files):
    (ours,) = fastest(lambda: job("circuit"))
    print(f"{ours['build']:.2f} s to build and compile, then 1,000 steps in {profile(ours)}")


def endurance(*files):
    print("MB on rank 0 after 1,000 and 10,000 steps:", job("many_steps", 2)["mb"])
    print("MB on rank 0 after 100 and 1,000 models:", job("many_models", 2)["mb"])


def scripts(name, *cases):
    """A case that runs one script, once for each of its own cases."""

    def run(*files):
        for arguments in [[case] for case in cases] or [[]]:
            script(name, *arguments)

    return run


def gradient(*files):
    for ranks in (1, 2):
        print(f"on {ranks} rank{'s' * (ranks > 1)}")
        script("gradient.py", ranks=ranks)


OWN_SCRIPTS = "peers", "small", "families", "residual", "spectra", "obstacle", "stiff"
CASES = {name: scripts(f"{name}.py") for name in OWN_SCRIPTS}
CASES |= {case.__name__: case for case in (unrolled, wave, circuit, gradient)}
CASES |= {
    "mumps": scripts("scaling.py", "mumps"),
    "indicator": scripts("reduced.py", "speed", "indicator", "constrained", "greedy"),
    # These count, and time nothing.
    "corners": scripts("corners.py"),
    "endurance": endurance,
    "scaling": scripts("scaling.py", "fixed", "multigrid", "weak"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=" ".join(CASES))
    names = parser.parse_args().cases or list(CASES)
    if unknown := set(names) - set(CASES):
        parser.error(f"no case {unknown}; choose among {' '.join(CASES)}")
    sys.stdout.reconfigure(line_buffering=True)
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            print(f"\n== {name}")
            CASES[name](f"{folder}/a.npy", f"{folder}/b.npy")
            print(f"{(time.perf_counter() - started) / 60:.1f} minutes so far")
