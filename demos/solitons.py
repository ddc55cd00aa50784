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
    """The solution, and |psi| along the line at the initial and the final time."""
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
        x = np.linspace(0, LENGTH, 481)
        return x, np.hypot(ebm.probe(a, x)(), ebm.probe(b, x)())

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
        print(f"height at the end: {last[1].max():.3f}")
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.plot(*first, label="initial condition")
        left.plot(*last, label="after 100 crossings")
        left.set_yticks([0, 1, 2])
        for name, drift in drifts(solution).items():
            print(f"relative drift of the {name}: {drift.max():.0e}")
            right.plot(solution.t, drift, label=name, linewidth=0.7)
        for axes, xlabel, title in (left, "x", "|psi|"), (right, "t", "Relative drift"):
            axes.set(xlabel=xlabel, title=title)
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2)
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/solitons.png")
        print("Picture: results/solitons.png")
