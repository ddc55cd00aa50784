"""A chain of masses, springs and dampers, pushed at its first mass, as a MatrixModel.

    dq/dt = p / m,    dp/dt = -K q - c p / m + force e_1

z2 = (q, p). The output is the first mass's velocity.

    H = q . K q / 2 + |p|^2 / (2 m)
    J = [[0, I], [-I, 0]],    R = [[0, 0], [0, c I]],    g = (0, e_1)
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import ebm_dolfinx as ebm

# Velocity over force at two frequencies, from Algopaul/PortHamiltonianBenchmarkSystems.jl.
REFERENCE = {0.1: 0.125712 + 0.0732172j, 1: 0.21075 - 0.0901108j}


def build(force, n=50, mass=4.0, spring=4.0, damper=1.0):
    one = sp.eye_array(n)
    stretch = one - sp.eye_array(n, k=1)
    return ebm.MatrixModel(
        z2=np.zeros(2 * n),
        energy=sp.block_diag([spring * stretch.T @ stretch, one / mass]),
        j=sp.kron([[0, 1], [-1, 0]], one),
        r=sp.kron([[0, 0], [0, damper]], one),
        ports={"push": ebm.Port(g=np.arange(2 * n) == n, u=force)},
    )


def response(frequency, settling=1500.0):
    """The run, and the complex ratio of velocity to force over its last period."""
    steps, period = 8, 2 * np.pi / frequency
    times = period / steps * np.arange(steps * round(settling / period) + 1)
    solution = ebm.solve(build(lambda t: np.cos(frequency * t)), times, degree=5)
    # The outputs are means over the slabs, so they are fitted with the means of exp(i w t).
    means = np.diff(np.exp(1j * frequency * times)) / (1j * frequency * period / steps)
    fit = np.column_stack([means.real, -means.imag, np.ones(len(means))])[-steps:]
    real, imaginary, _ = np.linalg.lstsq(fit, solution.outputs["push"][-steps:])[0]
    return solution, real + 1j * imaginary


if __name__ == "__main__":
    frequencies = np.logspace(-1, 0.5, 10)
    ratios = [response(frequency, settling=300.0)[1] for frequency in frequencies]
    settled = {frequency: response(frequency) for frequency in REFERENCE}
    if MPI.COMM_WORLD.rank == 0:
        print(settled[0.1][0])
        for frequency, (_, ratio) in settled.items():
            print(f"frequency {frequency}: {ratio:.7f}, published {REFERENCE[frequency]}")
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.semilogx(frequencies, np.abs(ratios), "o-", label="computed")
        left.semilogx(list(REFERENCE), np.abs(list(REFERENCE.values())), "kx", label="published")
        left.set(xlabel="frequency", title="|velocity / force|")
        left.legend()
        ebm.plot_energy(settled[0.1][0], right)
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/chain.png")
        print("Picture: results/chain.png")
