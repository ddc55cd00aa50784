"""A steel column, clamped at its foot, buckles under a dead load on its top.

    c du/dt = div(F S),    F = I + grad u,    G = (F^T F - I) / 2,    S = E G

z1 = u. The straight column is an equilibrium at any load. It is stable until an eigenvalue crosses
zero, which Euler puts at the load pi^2 E I / (4 L^2). Beyond that, it bends as his elastica.

    H = E |G|^2 / 2
    j = 0,    r = c e_u . phi_u,    g = -load phi_u[1] / width on the top
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.optimize
import scipy.special
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dx, grad, inner

import ebm_dolfinx as ebm

# A strip of unit depth, in SI units, with a Poisson's ratio of zero.
LENGTH, WIDTH, YOUNG, FRICTION = 2.0, 0.05, 2.1e11, 1e7
EULER = np.pi**2 * YOUNG * WIDTH**3 / 12 / (4 * LENGTH**2)


class Column:
    def __init__(self, n=40):
        corners = [[-WIDTH / 2, 0.0], [WIDTH / 2, LENGTH]]
        strip = mesh.create_rectangle(MPI.COMM_WORLD, corners, [2, n], mesh.CellType.quadrilateral)
        self.u = u = fem.Function(fem.functionspace(strip, ("Lagrange", 2, (2,))), name="u")
        foot = mesh.locate_entities_boundary(strip, 1, lambda x: np.isclose(x[1], 0))
        top = mesh.locate_entities_boundary(strip, 1, lambda x: np.isclose(x[1], LENGTH))
        ds = ufl.Measure("ds", strip, subdomain_data=mesh.meshtags(strip, 1, top, 1))
        strain, self.load = ufl.sym(grad(u)) + grad(u).T * grad(u) / 2, np.array(0.0)
        self.model = ebm.Model(
            z1=u,
            energy=YOUNG * inner(strain, strain) / 2 * dx,
            r=lambda e, phi: FRICTION * inner(e[u], phi[u]) * dx,
            ports={"load": ebm.Port(lambda f, phi: -f / WIDTH * phi[u][1] * ds(1), self.load)},
            bcs={u: ebm.Dirichlet(np.zeros(2), foot)},
        )
        self._sway = fem.form(u[0] / WIDTH * ds(1))

    def settle(self, load):
        """The slowest eigenvalue and its mode, at rest under this multiple of Euler's load."""
        self.load[...] = load * EULER
        ebm.equilibrium(self.model)
        (value,), (mode,) = ebm.linearize(self.model).eigenpairs(1)
        return value.real, mode

    def critical_load(self):
        self.u.x.array[:] = 0.0
        return scipy.optimize.brentq(lambda load: self.settle(load)[0], 0.5, 1.5, xtol=1e-6)

    def bend(self, load):
        """Push the straight column along its unstable mode, and let it creep for a while."""
        self.u.x.array[:] = 0.0
        rate, mode = self.settle(load)
        self.u.x.array[:] += WIDTH / 10 * mode.real(self.u).x.array
        ebm.solve(self.model, np.linspace(0, 8 / rate, 33), degree=1, damping=1, progress=False)
        return self.settle(load)[0]

    def sway(self):
        return abs(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(self._sway))) / LENGTH


def elastica(load):
    """The sway of the top over the length, at a multiple of Euler's load."""
    quarter = np.pi / 2 * np.sqrt(load)
    m = scipy.optimize.brentq(lambda m: scipy.special.ellipk(m) - quarter, 0, 0.99)
    return 2 * np.sqrt(m) / quarter


if __name__ == "__main__":
    column, loads = Column(), np.linspace(0, 1.5, 7)
    straight = [column.settle(load)[0] for load in loads]
    critical, beyond = column.critical_load(), np.linspace(1.05, 1.5, 10)
    column.bend(beyond[0])
    bent, sways = np.transpose([(column.settle(load)[0], column.sway()) for load in beyond])
    if MPI.COMM_WORLD.rank == 0:
        print(f"An eigenvalue crosses zero at {critical:.5f} of Euler's load.")
        print(f"Sway at 1.5 times that: {sways[-1]:.5f}; the elastica's is {elastica(1.5):.5f}.")
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.axhline(0, color="gray", linewidth=0.5)
        left.plot(loads, straight, "o-", label="straight")
        left.plot(beyond, bent, "s-", label="bent")
        left.set(xlabel="load / Euler's load", title="Slowest eigenvalue in 1/s")
        fine = 1 + np.linspace(0.001, np.sqrt(0.5)) ** 2
        right.plot(fine, [elastica(load) for load in fine], "k", label="elastica")
        right.plot(beyond, sways, "s", color="C1", label="equilibrium")
        right.set(xlabel="load / Euler's load", title="Sway of the top / length")
        for axes in left, right:
            axes.legend()
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/buckling.png")
        print("Picture: results/buckling.png")
