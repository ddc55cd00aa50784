"""Mathieu's equation: a swing whose stiffness is pumped at twice its frequency.

    d2q/dt2 + (a - 2 b cos 2t) q = 0

z2 = (q, p).

    H = (p^2 + (a - 2 b cos 2t) q^2) / 2,    j = e_p phi_q - e_q phi_p,    r = 0,    g = 0

H depends on t, and the work of the pump is the supply "time". With a at the characteristic value
a_1(b), the solution from (1, 0) is Mathieu's function ce_1, which SciPy has.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.special
from dolfinx import fem
from matplotlib.figure import Figure
from ufl import cos, dx

import ebm_dolfinx as ebm

B = 0.5
A = scipy.special.mathieu_a(1, B)


def build():
    point = ebm.point_mesh()
    q, p = ebm.lumped(point, name="q"), ebm.lumped(point, name="p")
    t = fem.Constant(point, 0.0)
    model = ebm.Model(
        z2=[q, p],
        energy=(p**2 + (A - 2 * B * cos(2 * t)) * q**2) / 2 * dx,
        j=lambda e, phi: (e[p] * phi[q] - e[q] * phi[p]) * dx,
        t=t,
    )
    return model, q, p


def run(steps, degree, end=5.0):
    """The solution, and the largest error of q at the ends of the steps."""
    model, q, _ = build()
    q.x.array[:] = 1
    solution = ebm.solve(
        model, np.linspace(0, end, steps + 1), degree=degree, observe={"q": q * dx}
    )
    exact = scipy.special.mathieu_cem(1, B, np.degrees(solution.t))[0]
    return solution, np.abs(solution.observed["q"] - exact / exact[0]).max()


if __name__ == "__main__":
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    counts, lines = np.array([16, 32, 64]), []
    for k in (1, 2, 3):
        solutions, errors = zip(*(run(steps, k) for steps in counts))
        (line,) = right.loglog(5 / counts, errors, "o", label=f"k = {k}, slope {2 * k}")
        right.loglog(
            5 / counts, errors[-1] * (counts[-1] / counts) ** (2 * k), color=line.get_color()
        )
        defect = max(abs(solution.defect).max() for solution in solutions)
        order = np.log2(errors[-2] / errors[-1])
        lines.append(f"k = {k}: error {errors[-1]:.1e}, order {order:.2f}, defect {defect:.0e}")
    ebm.plot_energy(solutions[-1], left)
    right.set(xlabel="step", title="Error at the nodes")
    right.set_xticks(5 / counts, [f"5/{steps}" for steps in counts])
    right.set_xticks([], minor=True)
    for axes in left, right:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2)
    if MPI.COMM_WORLD.rank == 0:
        print(*lines, sep="\n")
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/mathieu.png")
        print("Picture: results/mathieu.png")
