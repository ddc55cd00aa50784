"""A rubber brick that tumbles, and bounces off a smooth floor.

    d2u/dt2 = div P(F) - gravity,    F = I + grad u,    and a penalty where the surface is below 0

z1 = (u, v), the displacement and the velocity.

    H = integral of |v|^2 / 2 + W(F) + gravity height + surface integral of K max(-height, 0)^2 / 2
    j = du/dt . phi_v - dv/dt . phi_u,    r = 0,    g = 0

H has a kink at the floor, and is conserved all the same. Neither gravity nor the floor has a moment
about the vertical, so that part of the angular momentum is a further invariant. About the centre of
mass, all of it is constant in free flight.
"""

import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dot, ds, dx, grad, inner, ln

import ebm_dolfinx as ebm

SHEAR, GRAVITY, PENALTY = 200.0, 5.0, 2000.0


def run(cells=(4, 2, 2), end=2.0, steps=200):
    """The brick has a mass of 1."""
    brick = mesh.create_box(MPI.COMM_WORLD, [[-1, -0.5, -0.25], [1, 0.5, 0.25]], cells)
    V = fem.functionspace(brick, ("Lagrange", 1, (3,)))
    u, v = fem.Function(V, name="u"), fem.Function(V, name="v")
    u.interpolate(lambda x: np.outer([0, 0, 1.5], np.ones(x.shape[1])))
    v.interpolate(lambda x: np.cross([0.3, 2.0, 0.6], x.T).T)
    x, F = ufl.SpatialCoordinate(brick) + u, ufl.Identity(3) + grad(u)
    W = SHEAR * ((inner(F, F) - 3) / 2 - ln(ufl.det(F)) + ln(ufl.det(F)) ** 2)
    contact = PENALTY / 2 * ufl.max_value(-x[2], 0) ** 2 * ds(degree=2)
    # The centre of mass stays on the vertical axis, so gravity has no moment about the origin.
    spin = {f"L_{axis}": ufl.cross(x, v)[i] * dx for i, axis in enumerate("xyz")}
    model = ebm.Model(
        z1=[u, v],
        energy=(dot(v, v) / 2 + W + GRAVITY * x[2]) * dx(degree=2) + contact,
        j=lambda e, phi: (dot(e[u], phi[v]) - dot(e[v], phi[u])) * dx,
        invariants=spin,
    )
    with warnings.catch_warnings():
        # The floor does change L_x and L_y. They are released on contact, with this warning.
        warnings.filterwarnings("ignore", "The equations do not conserve 'L_[xy]'")
        observe = spin | {"contact": contact, "height": x[2] * dx}
        return ebm.solve(model, np.linspace(0, end, steps + 1), observe=observe)


def drifts(solution):
    """The relative change of H and of L_z over the run, and of L over its first flight."""
    spin = np.array([solution.observed[f"L_{axis}"] for axis in "xyz"])
    flight = spin[:, : np.argmax(solution.observed["contact"] > 0)]
    size = np.linalg.norm(spin[:, 0])
    energy = np.ptp(solution.energy) / solution.energy[0]
    return energy, np.ptp(spin[2]) / size, np.ptp(flight, axis=1).max() / size


if __name__ == "__main__":
    solution = run()
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        print("drift of H {:.0e}, of L_z {:.0e}, of L in flight {:.0e}".format(*drifts(solution)))
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        for name, values in solution.observed.items():
            (right if name.startswith("L") else left).plot(solution.t, values, label=name)
        for axes, title in (left, "Height, and energy in the contact"), (right, "Angular momentum"):
            axes.set(xlabel="t", title=title)
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=3)
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/bouncing_brick.png")
        print("Picture: results/bouncing_brick.png")
