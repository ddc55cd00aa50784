"""A pendulum in Cartesian coordinates, for 100 periods.

    dq/dt = p,    dp/dt = -gravity e_2 - tension q,    q . p = 0

z2 = (q, p) and z3 = tension. The constraint |q| = 1 is written for the velocity, in a j that
depends on the state; the length is then kept to round-off.

    H = |p|^2 / 2 + gravity q_2
    j = e_p . phi_q - e_q . phi_p - tension q . phi_p + q . e_p phi_tension,    r = 0,    g = 0
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure
from ufl import dot, dx

import ebm_dolfinx as ebm

GRAVITY = 13.750371636040746  # From the horizontal, the period is then 2.


def build():
    point = ebm.point_mesh()
    q, p = ebm.lumped(point, 2, "q"), ebm.lumped(point, 2, "p")
    tension = ebm.lumped(point, name="tension")
    q.x.array[:] = 1, 0

    def half(a, b):
        return dot(a[p], b[q]) + dot(q, a[p]) * b[tension]

    model = ebm.Model(
        z2=[q, p],
        z3=tension,
        energy=(dot(p, p) / 2 + GRAVITY * q[1]) * dx,
        j=lambda e, phi: (half(e, phi) - half(phi, e)) * dx,
    )
    return model, q, tension


def run(periods=100):
    model, q, _ = build()
    path = []
    times = np.linspace(0, 2 * periods, 40 * periods + 1)
    solution = ebm.solve(model, times, callback=lambda step: path.append(q.x.array.copy()))
    return solution, np.array(path)


if __name__ == "__main__":
    solution, path = run()
    stretch = np.linalg.norm(path, axis=1) - 1
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        print(f"drift of H {np.ptp(solution.energy):.0e}, of the length {abs(stretch).max():.0e}")
        distance = np.linalg.norm(path[-1] - [1, 0])
        print(f"distance from the initial position after 100 periods: {distance:.0e}")
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        for x, y in path[-21:]:
            left.plot([0, x], [0, y], "C0o-", linewidth=0.5, markevery=[1])
        left.set(title="The last swing", aspect=1)
        right.plot(solution.t, solution.energy, label="H")
        right.plot(solution.t[1:], stretch, label="length - 1")
        right.set(xlabel="t", title="Drift")
        right.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2)
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/pendulum.png")
        print("Picture: results/pendulum.png")
