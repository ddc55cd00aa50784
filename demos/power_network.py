"""Generators and loads on a network of lines: the swing equations.

    inertia d2(angle_i)/dt2 = power_i - damping d(angle_i)/dt - sum of b sin(angle_i - angle_n)

z2 = (angle, momentum); the momentum's effort is the frequency.

    H = |momentum|^2 / (2 inertia) + sum over the lines of b (1 - cos(difference of angles))
    j = e_momentum . phi_angle - e_angle . phi_momentum
    r = damping e_momentum . phi_momentum,    g = power . phi_momentum
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure
from ufl import cos, dot, dx

import ebm_dolfinx as ebm

LINES = {(0, 1): 2.0, (1, 2): 1.5, (1, 3): 1.0, (4, 3): 1.2}
POWER = np.array([1.2, -0.2, -0.7, -0.9, 0.6])
# The network is a tree, so at rest the powers alone fix what each line carries.
FLOWS = {(0, 1): 1.2, (1, 2): 0.7, (1, 3): 0.3, (4, 3): 0.6}
INERTIA, DAMPING = 0.5, 0.4


def run(end=40.0):
    point = ebm.point_mesh()
    angle, momentum = ebm.lumped(point, 5, "angle"), ebm.lumped(point, 5, "momentum")
    in_lines = sum(b * (1 - cos(angle[i] - angle[n])) for (i, n), b in LINES.items())
    model = ebm.Model(
        z2=[angle, momentum],
        energy=(dot(momentum, momentum) / (2 * INERTIA) + in_lines) * dx,
        j=lambda e, phi: (dot(e[momentum], phi[angle]) - dot(e[angle], phi[momentum])) * dx,
        r=lambda e, phi: DAMPING * dot(e[momentum], phi[momentum]) * dx,
        ports={"power": ebm.Port(g=lambda u, phi: dot(u, phi[momentum]) * dx, u=POWER)},
    )
    return ebm.solve(model, [0, end], rtol=1e-6), angle


if __name__ == "__main__":
    solution, angle = run(60.0)
    a = angle.x.array
    error = max(abs(a[i] - a[n] - np.arcsin(FLOWS[i, n] / b)) for (i, n), b in LINES.items())
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        print(f"largest distance from the angles at rest: {error:.0e}")
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.plot(solution.t[1:], solution.outputs["power"])
        left.set(xlabel="t", xlim=(0, 15), title="Frequencies of the five nodes")
        ebm.plot_energy(solution, right)
        right.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/power_network.png")
        print("Picture: results/power_network.png")
