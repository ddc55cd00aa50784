"""Two solitons of Schroedinger's equation, each of which crosses a periodic line 100 times.

    i dpsi/dt = -psi'' / 2 - |psi|^2 psi,    psi = a + i b

z1 = (a, b).

    H = integral of (|psi'|^2 - |psi|^4) / 4
    j = da/dt phi_b - db/dt phi_a,    r = 0,    g = 0

The integral of |psi|^2 is a further invariant. A soliton is h sech(h (x - c t)) exp(i c x), up to
a phase. It keeps its height h through every collision.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dx

import ebm_dolfinx as ebm

LENGTH, HEIGHT, SPEED = 12.0, 2.0, np.pi


def start(x):
    def soliton(centre, speed):
        offset = (x[0] - centre + LENGTH / 2) % LENGTH - LENGTH / 2
        return HEIGHT / np.cosh(HEIGHT * offset) * np.exp(1j * speed * x[0])

    return soliton(LENGTH / 4, SPEED) + soliton(3 * LENGTH / 4, -SPEED)


def run(crossings=100, steps_per_crossing=64):
    """The solution, and |psi| along the line at the start and at the end."""
    line = ebm.periodic_mesh(mesh.create_interval(MPI.COMM_WORLD, 48, [0, LENGTH]), [[LENGTH]])
    V = fem.functionspace(line, ("Lagrange", 4))
    a, b = fem.Function(V, name="a"), fem.Function(V, name="b")
    a.interpolate(lambda x: start(x).real)
    b.interpolate(lambda x: start(x).imag)
    density = a**2 + b**2
    model = ebm.Model(
        z1=[a, b],
        energy=(a.dx(0) ** 2 + b.dx(0) ** 2 - density**2) / 4 * dx,
        j=lambda e, phi: (e[a] * phi[b] - e[b] * phi[a]) * dx,
        invariants={"norm": density * dx},
    )

    def profile():
        rows = np.column_stack([V.tabulate_dof_coordinates()[:, 0], np.hypot(a.x.array, b.x.array)])
        rows = np.vstack(line.comm.allgather(rows))
        return rows[np.argsort(rows[:, 0])].T

    first = profile()
    times = np.linspace(0, crossings * LENGTH / SPEED, crossings * steps_per_crossing + 1)
    return ebm.solve(model, times, observe={"norm": density * dx}), first, profile()


def drifts(solution):
    return {
        name: np.abs(values / values[0] - 1)
        for name, values in {"energy": solution.energy, **solution.observed}.items()
    }


if __name__ == "__main__":
    solution, first, last = run()
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        figure = Figure(figsize=(10, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.plot(*first, label="start")
        left.plot(*last, label="after 100 crossings")
        for name, drift in drifts(solution).items():
            print(f"relative drift of the {name}: {drift.max():.0e}")
            right.plot(solution.t, drift, label=name)
        print(f"height at the end: {last[1].max():.3f}")
        left.set(xlabel="x", title="|psi|", ylim=(0, 3))
        right.set(xlabel="t", title="Relative drift")
        left.legend(ncols=2)
        right.legend()
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/solitons.png", dpi=90)
