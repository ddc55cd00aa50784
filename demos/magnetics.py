"""Eddy currents in a saturating core, with a coil that a lumped circuit feeds.

    sigma dA/dt - div(nu(|grad A|) grad A) = winding * current,    sigma = 0 in the air
    R current + q / C + coil voltage = source,    dq/dt = current

The field has z1 = A. The coil is its port: the input is the current, the output the voltage.

    H = integral of |B|^2 / 2 in the air, and NU |B|^2 / 2 + saturation |B|^4 / 4 in the core
    j = 0,    r = sigma dA/dt phi,    g = winding phi

The circuit has z2 = q and z3 = current, with H = q^2 / (2 C), and r for the resistor.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dx, grad, inner

import ebm_dolfinx as ebm

NU, SIGMA, RESISTANCE, CAPACITANCE = 0.05, 2.0, 1.0, 10.0


def field_model(saturation, core_height, cells):
    box = mesh.create_unit_square(MPI.COMM_WORLD, *cells)
    A = fem.Function(fem.functionspace(box, ("Lagrange", 2)), name="A")
    winding = fem.Function(fem.functionspace(box, ("DG", 0)))
    core = winding.copy()
    core.interpolate(lambda x: (abs(x[0] - 0.5) < 0.25) & (abs(x[1] - 0.5) < core_height / 2))
    winding.interpolate(
        lambda x: (
            8
            * np.sign(x[0] - 0.5)
            * (abs(abs(x[0] - 0.5) - 0.375) < 0.0625)
            * (abs(x[1] - 0.5) < core_height / 2)
        )
    )
    sides = mesh.locate_entities_boundary(box, 1, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    B2 = inner(grad(A), grad(A))
    density = ufl.conditional(core > 0.5, NU * B2 / 2 + saturation * B2**2 / 4, B2 / 2)
    model = ebm.Model(
        z1=A,
        energy=density * dx,
        r={"eddy currents": lambda e, phi: SIGMA * core * e[A] * phi[A] * dx},
        ports={"coil": ebm.Port(g=lambda current, phi: current * winding * phi[A] * dx)},
        bcs={A: ebm.Dirichlet(0.0, sides)},
    )
    return model, A


def build(saturation=0.5, core_height=0.5, cells=(32, 32)):
    field, A = field_model(saturation, core_height, cells)
    circuit = ebm.MatrixModel(
        z2=[0.0],
        z3=[0.0],
        energy=1 / CAPACITANCE,
        j=[[0, 1], [-1, 0]],
        r={"the resistor": np.diag([0, RESISTANCE])},
        ports={
            "source": ebm.Port(g=[0, 1], u=lambda t: 3 * np.sin(2 * np.pi * t)),
            "terminals": ebm.Port(g=[0, 1]),
        },
    )
    return ebm.interconnect(circuit, field, ("terminals", "coil")), A


def skin_effect():
    """A run with a linear core of full height, its complex amplitudes, and their closed form."""
    model, A = build(saturation=0.0, core_height=1.0, cells=(64, 1))
    solution = ebm.solve(model, np.linspace(0, 12, 12 * 12 + 1), store=True)
    x, times = np.array([0.55, 0.65, 0.75]), 11 + np.arange(12) / 12
    points = [(xi, 0.5) for xi in x]
    amplitudes = sum(ebm.probe(solution(A, t), points)() * np.exp(-2j * np.pi * t) for t in times)
    depth = np.sqrt(2 * NU / (2 * np.pi * SIGMA))
    profile = np.sinh((1 + 1j) * (x - 0.5) / depth)
    return solution, amplitudes / amplitudes[-1], profile / profile[-1]


if __name__ == "__main__":
    model, A = build()
    solution = ebm.solve(model, np.linspace(0, 1.4, 57))
    grid = np.dstack(np.meshgrid(*[np.linspace(0, 1, 160)] * 2))
    image = ebm.probe(A, grid.reshape(-1, 2))().reshape(grid.shape[:2])
    _, found, expected = skin_effect()
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        print(f"largest distance from the skin effect's profile: {abs(found - expected).max():.1e}")
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        figure.colorbar(left.contourf(image, 20, extent=(0, 1, 0, 1), cmap="RdBu_r"))
        left.set(title="A at t = 1.4", aspect=1)
        ebm.plot_energy(solution, right)
        right.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/magnetics.png")
        print("Picture: results/magnetics.png")
