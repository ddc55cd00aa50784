"""Weak scaling, counted and not timed, so that it may run on more ranks than cores.

Usage: scaling.py [weak | multigrid | fixed | mumps] [--models ...] [--ranks ...] [--scale S]

weak       a fixed size a rank, at the defaults
multigrid  the same with iterative=True
fixed      3D heat on 19,683 nodes, at the defaults
mumps      the time with MUMPS forced, against our own LU; this one needs idle cores
"""

import argparse
import ctypes
import gc
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parent
#: The mesh's vertices on each rank. Stokes has 25 unknowns for each.
VERTICES = {"heat": 4000, "cahn-hilliard": 2000, "stokes": 150}
MUMPS = {"spatial_pc_type": "lu", "spatial_pc_factor_mat_solver_type": "mumps"}


def build(name, cells):
    """A model on the unit cube, and its step. Cahn-Hilliard's interface is two cells wide."""
    from mpi4py import MPI

    import numpy as np
    from dolfinx import fem, mesh
    from ufl import SpatialCoordinate, div, dot, dx, grad, inner

    import ebm_dolfinx as ebm

    cube = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    u, w = (fem.Function(fem.functionspace(cube, ("Lagrange", 1)), name=name) for name in "uw")
    if name == "heat":
        u.interpolate(lambda x: x[0] * x[1])
        r = lambda e, phi: inner(grad(e[u]), grad(phi[u])) * dx  # noqa: E731
        return ebm.Model(z2=u, energy=u**2 / 2 * dx, r=r), 0.01
    if name == "cahn-hilliard":
        u.interpolate(lambda x: 0.1 + 0.3 * np.cos(0.7 * cells * x).prod(axis=0))
        square = fem.Constant(cube, 1 / cells**2)
        return ebm.Model(
            z1=u,
            z3=w,
            energy=(square * inner(grad(u), grad(u)) / 2 + (u**2 - 1) ** 2 / 4) * dx,
            j=lambda e, phi: (e[w] * phi[u] - e[u] * phi[w]) * dx,
            r=lambda e, phi: square * inner(grad(e[w]), grad(phi[w])) * dx,
        ), 0.5
    v = fem.Function(fem.functionspace(cube, ("Lagrange", 2, (3,))), name="v")
    cube.topology.create_connectivity(2, 3)
    y = SpatialCoordinate(cube)[1]
    return ebm.Model(
        z2=v,
        z3=w,
        energy=dot(v, v) / 2 * dx,
        j=lambda e, phi: (e[w] * div(phi[v]) - phi[w] * div(e[v])) * dx,
        r=lambda e, phi: inner(grad(e[v]), grad(phi[v])) * dx,
        ports={"stirring": ebm.Port(lambda a, phi: a * y * phi[v][0] * dx, np.sin)},
        bcs={v: ebm.Dirichlet(0.0, mesh.exterior_facet_indices(cube.topology))},
        nullspace={w: 1.0},
    ), 0.01


def megabytes(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def counted(name, cells, iterative):
    """Two steps on this job's ranks. Memory and flops are of both, and the rest of the second."""
    from mpi4py import MPI
    from petsc4py import PETSc

    import numpy as np

    import ebm_dolfinx as ebm
    from ebm_dolfinx.linear.direct.backend import Factors

    world, library = MPI.COMM_WORLD, ctypes.CDLL(None)
    ctypes.c_ssize_t.in_dll(library, "self").value = MPI.COMM_SELF.handle
    counters = [ctypes.c_long.in_dll(library, what) for what in ("messages", "collectives")]
    flops, solvers, factor, solve = [], set(), Factors.factor, Factors.solve

    def counting_factor(self, *arguments):
        is_done = factor(self, *arguments)
        solvers.add("own" if self.is_frontal else "MUMPS")
        flops.append(2 * self.work.products / world.size)
        return is_done

    def counting_solve(self, rhs):
        flops.append(2 * self.work.entries / world.size)
        return solve(self, rhs)

    Factors.factor, Factors.solve = counting_factor, counting_solve
    model, step = build(name, cells)
    gc.collect()
    library.malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, marks = megabytes("VmRSS"), []
    code, flops_before = megabytes("RssFile"), PETSc.Log.getFlops()
    with ebm.Stepper(model, iterative=iterative) as stepper:
        for _ in range(2):
            stepper.step(step)
            stats = stepper.solution.stats
            counts = [stats["iterations"], stats["krylov_iterations"]]
            marks.append(counts + [counter.value for counter in counters])
        # The pages of shared libraries are the same for all ranks.
        memory = megabytes("VmHWM") - before - (megabytes("RssFile") - code)
    iterations, krylov, messages, collectives = np.diff(marks, axis=0)[0].tolist()
    done = sum(flops) + PETSc.Log.getFlops() - flops_before
    rows = np.array(world.allgather([memory, done / 1e9, messages, collectives]))
    return {
        "unknowns": model._system.layout.global_size,
        "solver": "multigrid" if krylov else "MUMPS" if "MUMPS" in solvers else "own",
        "MB, all ranks": round(rows[:, 0].sum()),
        "MB a rank": round(rows[:, 0].max()),
        "Gflop a rank": round(rows[:, 1].mean(), 2),
        "iterations": iterations,
        "Krylov": krylov,
        "messages": round(rows[:, 2].mean() / (krylov or iterations)),
        "collectives": round((world.size > 1) * rows[:, 3].mean() / (krylov or iterations)),
    }


def timed(name):
    """The better of two turns with each solver, of which the first may compile."""
    from mpi4py import MPI

    import numpy as np
    from problems import PROBLEMS

    import ebm_dolfinx as ebm

    def run(options):
        if name == "heat":
            (model, step), steps = build(name, 26), {"iterative": False}
            times = step * np.arange(11)
        else:
            problem = PROBLEMS[name]
            u = problem.field(MPI.COMM_WORLD)
            model, times, steps = problem.model(u), [0, problem.end], {"rtol": 1e-3}
        started = time.perf_counter()
        solution = ebm.solve(model, times, petsc_options=options, progress=False, **steps)
        return time.perf_counter() - started, solution.stats["iterations"]

    own, mumps = map(min, zip(*[(run({}), run(MUMPS)) for _ in range(2)]))
    return {
        "own, s": round(own[0], 2),
        "MUMPS, s": round(mumps[0], 2),
        "ratio": round(mumps[0] / own[0], 2),
        "iterations": f"{own[1]}, {mumps[1]}",
    }


def job(ranks, environment, *arguments):
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [shutil.which("mpirun", path=search), "-n", str(ranks), "env", *environment]
    command += [sys.executable, __file__, "--job", json.dumps(arguments)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def table(case, models, ranks, scale):
    with tempfile.TemporaryDirectory() as folder:
        counter, prefix = Path(folder, "count_mpi.so"), Path(sys.prefix)
        compiler = shutil.which("mpicc", path=f"{prefix / 'bin'}:{os.environ['PATH']}")
        flags = ["-shared", "-fPIC", "-Wl,--no-as-needed", "-ldl"]
        # conda's wrapper would ask for conda's own compiler, which the environment does not have.
        wrapped = dict.fromkeys(("MPICH_CC", "OMPI_CC"), os.environ.get("CC", "cc"))
        command = [compiler, HERE / "count_mpi.c", "-o", counter, *flags]
        subprocess.run(command, env=wrapped | dict(os.environ), check=True)
        paths = [str(HERE.parent / "demos"), os.environ.get("PYTHONPATH", "")]
        plain = [f"PYTHONPATH={os.pathsep.join(paths)}"]
        counting = [*plain, f"LD_PRELOAD={counter}", "MPIR_CVAR_CH4_PROGRESS_THROTTLE=1"]
        for i, (name, size) in enumerate((name, size) for name in models for size in ranks):
            if case == "mumps":
                row = job(size, plain, "timed", name)
            else:
                vertices = scale * (27**3 if case == "fixed" else size * VERTICES[name])
                arguments = name, round(vertices ** (1 / 3)) - 1, case == "multigrid" or None
                if size == ranks[0]:
                    job(1, counting, "counted", *arguments)  # Compiling takes memory.
                row = job(size, counting, "counted", *arguments)
            row = {"model": name, "ranks": size} | row
            if not i:
                print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
            print("| " + " | ".join(map(str, row.values())) + " |", flush=True)


if __name__ == "__main__":
    cases = {"weak": (list(VERTICES), [1, 2, 4, 8])}
    # Stokes on 32 ranks sends so many messages that two cores would take too long.
    cases["multigrid"] = ["heat", "cahn-hilliard"], [4, 32]
    cases["fixed"] = ["heat"], [1, 8]
    cases["mumps"] = ["pfhub-p1", "pfhub-p2", "allen-cahn", "heat"], [1, 2]
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("case", nargs="?", choices=cases, default="weak")
    parser.add_argument("--models", nargs="+")
    parser.add_argument("--ranks", nargs="+", type=int)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.job:
        from mpi4py import MPI

        result = {"counted": counted, "timed": timed}[given.job[0]](*given.job[1:])
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(result))
    else:
        models, ranks = cases[given.case]
        table(given.case, given.models or models, given.ranks or ranks, given.scale)
