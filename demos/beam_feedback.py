"""A cantilever whose tip is pushed, and damped by feedback: its full and reduced Bode plots.

    dv/dt = -m'',    dm/dt = v'',    force on the tip = push(t) - gain v

z2 = (v, m), the velocity and the bending moment of an Euler-Bernoulli beam of unit length, mass and
stiffness. The output is the tip's velocity.

    H = (v^2 + m^2) / 2
    j = e_m' phi_v' - e_v' phi_m',    r = 0,    g = force phi_v at the tip
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import ds, dx

import ebm_dolfinx as ebm

GAIN, PULSE = 0.2, 0.02


def build(n=40):
    line = mesh.create_unit_interval(MPI.COMM_WORLD, n)
    space, t = fem.functionspace(line, ("Lagrange", 3)), fem.Constant(line, 0.0)
    v, m = fem.Function(space, name="v"), fem.Function(space, name="m")
    root = mesh.locate_entities_boundary(line, 0, lambda x: x[0] < 0.5)
    tip = mesh.locate_entities_boundary(line, 0, lambda x: x[0] > 0.5)
    push = ufl.exp(-((t / PULSE - 4) ** 2))
    model = ebm.Model(
        z2=[v, m],
        energy=(v**2 + m**2) / 2 * dx,
        j=lambda e, phi: (e[m].dx(0) * phi[v].dx(0) - e[v].dx(0) * phi[m].dx(0)) * dx,
        ports={"tip": ebm.Port(lambda f, phi: f * phi[v] * ds, push - GAIN * v)},
        bcs={v: ebm.Dirichlet(0.0, root), m: ebm.Dirichlet(0.0, tip)},
        t=t,
    )
    return model, (v, m)


def linearizations(n=40, modes=6):
    """Of the model, and of one that is reduced from its response to a short push."""
    model, fields = build(n)
    run = ebm.solve(model, np.linspace(0, 1, 201), store=True, progress=False)
    reduced = ebm.reduce(model, {f: ebm.pod(run.snapshots(f), modes=modes) for f in fields})
    return {"full": ebm.linearize(model), f"{modes} modes": ebm.linearize(reduced)}


def exact(frequency):
    b = np.sqrt(frequency)
    compliance = (np.sin(b) - np.cos(b) * np.tanh(b)) / (b**3 * (1 / np.cosh(b) + np.cos(b)))
    return 1 / (1 / (1j * frequency * compliance) + GAIN)


if __name__ == "__main__":
    linear, frequencies = linearizations(), np.logspace(0, 3, 400)
    figure = Figure(figsize=(7, 5), layout="constrained")
    ebm.plot_bode(linear, frequencies, figure.subplots(2, sharex=True))
    low = frequencies[frequencies < 100]
    for name, each in linear.items():
        error = abs(each.transfer_function(1j * low).ravel() - exact(low)).max() * GAIN
        value = each.eigenpairs(1)[0][0]
        if MPI.COMM_WORLD.rank == 0:
            print(
                f"{name}: slowest eigenvalue {value:.6f}, error {error:.1e} of the peak below 100"
            )
    if MPI.COMM_WORLD.rank == 0:
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/beam_feedback.png")
        print("Picture: results/beam_feedback.png")
