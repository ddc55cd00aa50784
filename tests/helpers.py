"""Small models and measurements that several tests share."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, fem, graph, mesh
from ufl import dx, grad, inner

import ebm_dolfinx as ebm

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).parent.parent


def square(n=6, comm=WORLD, **options):
    return mesh.create_unit_square(comm, n, n, **options)


def dealt(comm, parts, kinds, cells):
    """A partitioner that deals the cells out in turn. ParMETIS refuses the tiniest meshes."""
    count = len(cells[0]) // cpp.mesh.cell_num_vertices(kinds[0])
    return graph.adjacencylist(np.arange(count, dtype=np.int32)[:, None] % parts)._cpp_object


def function(domain, element=("Lagrange", 1), name="u", values=None):
    field = fem.Function(fem.functionspace(domain, element), name=name)
    if values is not None:
        field.interpolate(values)
    return field


def boundary(domain, marker=lambda x: np.full(x.shape[1], True)):
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, marker)


def bump(x):
    return 0.2 + np.cos(np.pi * x[0]) * (1 + x[1]) / 2


def heat(u, kind="z1", conductivity=1.0, **options):
    """du/dt = conductivity * Laplacian u, written with z1 or with z2."""
    if kind == "z1":
        energy = conductivity * inner(grad(u), grad(u)) / 2 * dx
        return ebm.Model(z1=u, energy=energy, r=lambda e, phi: inner(e[u], phi[u]) * dx, **options)
    return ebm.Model(
        z2=u,
        energy=inner(u, u) / 2 * dx,
        r=lambda e, phi: conductivity * inner(grad(e[u]), grad(phi[u])) * dx,
        **options,
    )


def allen_cahn(u, width=0.01, **options):
    return ebm.Model(
        z1=u,
        energy=(width * inner(grad(u), grad(u)) / 2 + (u**2 - 1) ** 2 / 4) * dx,
        r=lambda e, phi: e[u] * phi[u] * dx,
        **options,
    )


def rerun(model, earlier, fields, **options):
    """Solve on the times of a stored run, from the start that these fields had in it."""
    for field in fields:
        field.x.array[:] = earlier(field, earlier.t[0]).x.array
    return ebm.solve(model, earlier.t, **options)


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def norm(expression):
    return np.sqrt(integral(inner(expression, expression) * dx))


def peak(values, comm=WORLD):
    return comm.allreduce(float(np.abs(values).max(initial=0.0)), op=MPI.MAX)


def distance(first, second):
    arrays = (getattr(getattr(item, "x", None), "array", item) for item in (first, second))
    return peak(np.subtract(*arrays))


def relative_defect(solution):
    return np.abs(solution.defect).max() / np.abs(np.diff(solution.energy)).max()


def order(errors):
    """The order of convergence between the last two of runs whose steps halve."""
    return np.log2(np.array(errors[-2]) / np.array(errors[-1]))


def launch(*arguments, ranks=1, cwd=None):
    """Start Python on some ranks, apart from the MPI job that runs the tests."""
    inherited = ("PMI", "OMPI_COMM", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_APP", "HYDRA")
    env = {name: value for name, value in os.environ.items() if not name.startswith(inherited)}
    env["PYTHONPATH"] = os.pathsep.join(
        [*(str(ROOT / part) for part in ("", "demos", "tests")), env.get("PYTHONPATH", "")]
    )
    search = os.pathsep.join([str(Path(sys.executable).parent), env["PATH"]])
    mpirun = [shutil.which("mpirun", path=search), "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*mpirun, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=env,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )


def wait_for(process, word):
    """Until it has printed this. Open MPI may speak first, as of a network that it cannot use."""
    lines = []
    while not lines or not lines[-1].startswith(word):
        lines.append(process.stdout.readline())
        assert lines[-1], "".join(lines)


def run_python(*arguments, **options):
    process = launch(*arguments, **options)
    try:
        output = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output
