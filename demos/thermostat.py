"""A plate whose heater a thermostat switches, for 50 cycles in one ledger.

    dT/dt = div(k grad T) - a T,    k dT/dn = P on the left edge while the heater is on

z2 = T, the temperature above that of the room.

    H = integral of T^2 / 2,    r = k grad e . grad phi + a e phi,    g u = P phi on that edge

The thermostat reads the mean temperature m, which obeys dm/dt = P - a m.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dx, grad, inner

import ebm_dolfinx as ebm

CONDUCTIVITY, COOLING, POWER, LOW, HIGH = 2.0, 1.0, 2.0, 0.8, 1.1
PERIOD = np.log((POWER - COOLING * LOW) / (POWER - COOLING * HIGH) * HIGH / LOW) / COOLING


def run(cycles=50, n=12):
    """The ledger, and the times at which the heater was switched on."""
    plate = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    T = fem.Function(fem.functionspace(plate, ("Lagrange", 1)), name="T")
    T.x.array[:] = LOW
    left = mesh.locate_entities_boundary(plate, 1, lambda x: np.isclose(x[0], 0))
    ds = ufl.Measure("ds", domain=plate, subdomain_data=mesh.meshtags(plate, 1, left, 1))
    power = fem.Constant(plate, 0.0)
    model = ebm.Model(
        z2=T,
        energy=T**2 / 2 * dx,
        r={
            "conduction": lambda e, phi: CONDUCTIVITY * inner(grad(e[T]), grad(phi[T])) * dx,
            "room": lambda e, phi: COOLING * e[T] * phi[T] * dx,
        },
        ports={"heater": ebm.Port(g=lambda u, phi: u * phi[T] * ds(1), u=power)},
    )
    observe = {"mean": T * dx, "edges": ebm.probe(T, [[0, 0.5], [1, 0.5]])}
    phases = [(POWER, {"warm": (HIGH - T) * dx}), (0.0, {"cold": (T - LOW) * dx})]
    sol, switches = None, [0.0]
    for power.value, until in cycles * phases:
        times = switches[-1] + np.array([0, 10 / COOLING])
        sol = ebm.solve(model, times, rtol=1e-4, observe=observe, until=until, after=sol)
        switches.append(sol.t[-1])
    return sol, np.array(switches[::2])


if __name__ == "__main__":
    sol, starts = run()
    if MPI.COMM_WORLD.rank == 0:
        print(sol)
        error = abs(np.diff(starts) / PERIOD - 1).max()
        print(f"{len(starts) - 1} periods of {PERIOD:.9f}, each to within {error:.1e} of it")
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        early = sol.t <= starts[4]
        left.plot(sol.t[early], sol.observed["edges"][early], label=["heated edge", "far edge"])
        left.plot(sol.t[early], sol.observed["mean"][early], "k", label="mean")
        left.hlines([LOW, HIGH], 0, starts[4], "k", "dotted")
        left.set(xlabel="t", title="Temperatures in the first cycles", ylim=(0.65, 1.65))
        left.legend(ncols=3, loc="upper center")
        ebm.plot_energy(sol, right)
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/thermostat.png")
        print("Picture: results/thermostat.png")
