"""Phase-field fracture (AT2) of a notched plate that is torn in antiplane shear, and then unloaded.

z1 = (u, d): the displacement and the damage, which never falls. By antisymmetry only the upper
half is meshed, with u = 0 on the ligament and a free notch beside it.

    H = integral of ((1 - d)^2 + k) |grad u|^2 / 2 + (d^2 / l + l |grad d|^2) / 2
    r = eta dd/dt phi_d,    dd/dt >= 0,    d <= 1
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dx, grad, inner, min_value

import ebm_dolfinx as ebm

NOTCH, PEAK = 0.3, 1.2


def run(n=32, steps=60, length=0.06):
    """The run, the nodes' x, y and damage, and the most that any damage fell in a step."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.5]], [n, n // 2])
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, d, t = fem.Function(V, name="u"), fem.Function(V, name="d"), fem.Constant(domain, 0.0)
    top = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0.5))
    ligament = mesh.locate_entities_boundary(domain, 1, lambda x: (x[1] < 1e-9) & (x[0] > NOTCH))
    elastic = ((1 - d) ** 2 + 1e-4) * inner(grad(u), grad(u)) / 2 * dx
    crack = (d**2 / length + length * inner(grad(d), grad(d))) / 2 * dx
    pull = ebm.Dirichlet(PEAK * min_value(t, 2 - t), top, name="pull")
    model = ebm.Model(
        z1=[u, d],
        energy=elastic + crack,
        r=lambda e, phi: 0.02 * e[d] * phi[d] * dx,
        bcs={u: [pull, ebm.Dirichlet(0.0, ligament)]},
        t=t,
        bounds={d: (None, 1)},
        rate_bounds={d: (0, None)},
    )
    before, falls = d.x.array.copy(), []

    def watch(step):
        falls.append((before - d.x.array).max(initial=0.0))
        before[:] = d.x.array

    observe = {"elastic": elastic, "crack": crack}
    times = np.linspace(0, 2, steps + 1)
    solution = ebm.solve(model, times, degree=2, damping=1, observe=observe, callback=watch)
    own = np.vstack([V.tabulate_dof_coordinates()[:, :2].T, d.x.array])
    nodes = np.hstack(domain.comm.allgather(own[:, : V.dofmap.index_map.size_local]))
    return solution, nodes, domain.comm.allreduce(max(falls), MPI.MAX)


if __name__ == "__main__":
    solution, (x, y, damage), fall = run()
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        print(f"the damage falls by at most {fall:g}; on the ligament it is at least", end=" ")
        print(f"{damage[(y < 1e-9) & (x > NOTCH + 0.1)].min():.3f}")
        figure = Figure(figsize=(11, 3.2), layout="constrained")
        left, middle, right = figure.subplots(1, 3)
        figure.colorbar(left.tricontourf(x, y, damage, np.linspace(0, 1, 11)))
        left.set(title="damage after unloading", aspect="equal")
        for name, energy in solution.observed.items():
            middle.plot(solution.t, energy, label=name)
        middle.plot(solution.t[1:], solution.dissipated.cumsum(), label="dissipated")
        middle.plot(solution.t[1:], solution.supplied.cumsum(), "k--", label="supplied")
        middle.set(xlabel="t", ylabel="energy")
        middle.legend()
        ebm.plot_balance(solution, right)
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/fracture.png")
        print("Picture: results/fracture.png")
