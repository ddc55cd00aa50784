"""Runs the named cases, or all, and prints what docs/performance.md reports."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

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
    ours, hand = fastest(
        lambda: job("spinodal", save=a),
        lambda: job("spinodal_by_hand", scheme="unrolled", steps=20, save=b, k=3),
    )
    print(f"ours {profile(ours)}\nby hand {hand['time']:.1f} s: {hand['time'] / ours['time']:.1f}x")
    print(f"largest difference of the states {np.abs(np.load(a) - np.load(b)).max():.0e}")
    print(f"peak MB {ours['peak']:.0f} and {hand['peak']:.0f}, {ours['imported']:.0f} on import")


def accuracy(a, b):
    job("spinodal", steps=160, degree=5, save=b)
    hand = {"name": "spinodal_by_hand", "scheme": "midpoint"}
    series = {
        "k = 3, equal steps": [{"name": "spinodal", "steps": n} for n in (10, 20, 40, 80)],
        "k = 3, adaptive": [{"name": "spinodal", "steps": 1, "rtol": r} for r in (1e-3, 1e-5)],
        "midpoint, default SNES tolerance": [hand | {"steps": n} for n in (55, 220, 880)],
        "midpoint, snes_rtol 1e-3": [hand | {"steps": n, "rtol": 1e-3} for n in (55, 220, 880)],
    }
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.subplots()
    for label, runs in series.items():
        times, errors = np.array([(job(save=a, **r)["time"], difference(a, b)) for r in runs]).T
        needed = np.exp(np.interp(-np.log(1e-6), -np.log(errors), np.log(times), np.nan, np.nan))
        print(f"{label}: {needed:.1f} s to 1e-6;", *map("{:.1f} s {:.1e},".format, times, errors))
        axes.loglog(times, errors, "o-", label=label)
    axes.set(xlabel="seconds", ylabel="relative error at t = 20", title="PFHub 1b, 128 x 128")
    axes.axhline(1e-6, color="gray", linewidth=0.5)
    axes.legend(fontsize="small")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/accuracy.png", dpi=90)


def degree(*files):
    three, six = fastest(lambda: job("spinodal"), lambda: job("spinodal", degree=6))
    print(f"k = 3: {profile(three)}\nk = 6: {profile(six)}\n{six['time'] / three['time']:.2f}x")


def wave(a, b):
    cases = [(scheme, s) for scheme in ("crank_nicolson", "eliminated") for s in ("petsc", "mumps")]
    ours, *others = fastest(
        lambda: job("wave", save=a),
        *(lambda case=case: job("wave", save=b, scheme=case[0], solver=case[1]) for case in cases),
    )
    print(f"ours {profile(ours)}; the states differ by {difference(a, b):.0e}")
    for case, hand in zip(cases, others):
        print(*case, f"{hand['time']:.2f} s: ours takes {ours['time'] / hand['time']:.2f}x")


def ranks(*files):
    one, two, apart = fastest(
        lambda: job("spinodal", n=256),
        lambda: job("spinodal", 2, n=256),
        lambda: job("spinodal", 2, n=256, apart=True),
    )
    print(f"1 rank: {profile(one)}\n2 ranks: {profile(two)}\n{one['time'] / two['time']:.2f}x")
    print(f"two separate runs at once gain {2 * one['time'] / apart['time']:.2f}x on this machine")


def circuit(*files):
    (ours,) = fastest(lambda: job("circuit"))
    print(f"{ours['build']:.2f} s to build and compile, then 1,000 steps in {profile(ours)}")


def multigrid(*files):
    for kind, sizes in {"Allen-Cahn": (21, 45, 99), "Cahn-Hilliard": (16, 36, 79)}.items():
        for n, k in [*((n, 3) for n in sizes), *((sizes[1], k) for k in (1, 2, 4))]:
            ours = job("cube", 2, kind=kind, n=n, degree=k)
            print(
                f"{kind}, {ours['unknowns']} unknowns, k = {k}: {ours['krylov_iterations']} Krylov "
                f"iterations, {ours['peak'] - ours['imported']:.0f} MB, {profile(ours)}"
            )


def reduction(*files):
    for kind in ("Allen-Cahn", "Cahn-Hilliard"):
        for n in (128, 256):
            ours = job("reduction", kind=kind, n=n)
            figures = ", ".join(f"{name} {value:.3g}" for name, value in ours.items())
            print(f"{kind}, {n} x {n}: {ours['full'] / ours['time']:.0f}x; {figures}")


def traffic(*files):
    print(job("traffic", 2)["per step"])


def endurance(*files):
    print("MB on rank 0 after 1,000 and 10,000 steps:", job("many_steps", 2)["mb"])
    print("MB on rank 0 after 300 and 3,000 models:", job("many_models", 2)["mb"])


def peers(*files):
    script("peers.py")


def stiff(*files):
    script("stiff.py")


def families(*files):
    script("families.py")


def residual(*files):
    script("residual.py")


def corners(*files):
    script("corners.py")


def spectra(*files):
    script("spectra.py")


def gradient(*files):
    script("gradient.py")


def obstacle(*files):
    script("obstacle.py")


def scaling(*files):
    for case in ("fixed", "multigrid", "weak"):
        script("scaling.py", case)


def mumps(*files):
    script("scaling.py", "mumps")


def indicator(*files):
    for case in ("indicator", "constrained", "greedy", "speed"):
        script("reduced.py", case)


CASES = [peers, unrolled, accuracy, degree, wave, ranks, circuit, stiff, families, residual]
CASES += [multigrid, reduction, indicator, traffic, endurance, mumps, scaling, corners]
CASES += [spectra, gradient, obstacle]

if __name__ == "__main__":
    by_name = {case.__name__: case for case in CASES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=" ".join(by_name))
    names = parser.parse_args().cases or list(by_name)
    if unknown := set(names) - set(by_name):
        parser.error(f"no case {unknown}; choose among {' '.join(by_name)}")
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            print(f"\n== {name}")
            by_name[name](f"{folder}/a.npy", f"{folder}/b.npy")
