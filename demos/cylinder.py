"""Flow round a cylinder, benchmark DFG 2D-3, with an open outlet as a feedback port.

    dv/dt + (v . grad) v = nu Laplacian v - grad p,    div v = 0,    nu dv/dn = p n at the outlet

z2 = v, which is its own effort, and z3 = p. With c(a, b) = (v . grad) a . b / 2:

    H = integral of |v|^2 / 2
    j = c(phi_v, v) - c(v, phi_v) + p div phi_v - div v phi_p,    r = nu grad v : grad phi_v
    g = u . phi_v on the outlet, with the feedback u = -(v . n) v / 2

The port holds what the skew form of the convection leaves out: the kinetic energy that flows out.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline
from ufl import div, dot, dx, grad, inner

import ebm_dolfinx as ebm

NU, LENGTH, HEIGHT, CENTRE, RADIUS = 1e-3, 2.2, 0.41, 0.2 + 0.2j, 0.05
DISC, OUTLET = 1, 2
# V. John, Int. J. Numer. Meth. Fluids 44 (2004).
REFERENCE = {"largest drag": 2.950921575, "largest lift": 0.47795, "pressure difference": -0.1116}


def channel(across, around, rings, along):
    """Curved quadrilaterals: graded rings from the disc out to a box, and a block behind it.

    The box has `across` cells on its side in the wake, and `around` on each of the others.
    """
    corners = np.array([0.4, 0.4 + HEIGHT * 1j, HEIGHT * 1j, 0, 0.4])
    turn = np.append(np.arange(2 * across) / (2 * across), np.linspace(1, 4, 6 * around + 1))
    box = np.interp(turn, range(5), corners)
    circle = CENTRE + RADIUS * np.exp(0.5j * np.pi * (turn - 0.5))

    def graded(cells, growth):
        ends = (growth ** np.linspace(0, 1, cells + 1) - 1) / (growth - 1)
        return np.interp(np.arange(2 * cells + 1) / 2, range(cells + 1), ends)[:, None]

    ring = circle + graded(rings, 8) * (box - circle)
    wake = box[: 2 * across + 1] + graded(along, 8) * (LENGTH - 0.4)
    # The nine nodes of a cell, in the order of Basix.
    i, j = np.array([[0, 2, 0, 2, 1, 0, 2, 1, 1], [0, 0, 2, 2, 0, 1, 1, 2, 1]])
    nodes = [
        b[2 * m + i, 2 * n + j] for b in (ring, wake) for m, n in np.ndindex(b[1::2, 1::2].shape)
    ]
    points, cells = np.unique(np.round(nodes, 12), return_inverse=True)
    cells, points = cells.reshape(-1, 9), np.column_stack([points.real, points.imag])
    if MPI.COMM_WORLD.rank > 0:
        cells, points = cells[:0], points[:0]
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    return mesh.create_mesh(MPI.COMM_WORLD, cells, element, points)


def run(cells=(8, 4, 7, 11), order=4, end=8.0, steps=160):
    domain = channel(*cells)
    v = fem.Function(fem.functionspace(domain, ("Lagrange", order, (2,))), name="v")
    p = fem.Function(fem.functionspace(domain, ("Lagrange", order - 1)), name="p")
    t, y, n = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)[1], ufl.FacetNormal(domain)

    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    middles = mesh.compute_midpoints(domain, 1, facets) @ [1, 1j, 0]
    on_disc, on_outlet = abs(middles - CENTRE) < 2 * RADIUS, np.isclose(middles.real, LENGTH)
    tags = mesh.meshtags(domain, 1, facets, (DISC * on_disc + OUTLET * on_outlet).astype(np.int32))
    ds = ufl.Measure("ds", domain=domain, subdomain_data=tags)
    inflow = ufl.as_vector([6 * ufl.sin(np.pi * t / 8) * y * (HEIGHT - y) / HEIGHT**2, 0])
    inlet = ebm.Dirichlet(inflow, facets[np.isclose(middles.real, 0)], name="inlet")

    def transfer(a, b):
        return a[p] * div(b[v]) - inner(grad(a[v]) * v, b[v]) / 2

    model = ebm.Model(
        z2=v,
        z3=p,
        energy=inner(v, v) / 2 * dx,
        j=lambda e, phi: (transfer(e, phi) - transfer(phi, e)) * dx(degree=3 * order),
        r=lambda e, phi: NU * inner(grad(e[v]), grad(phi[v])) * dx,
        ports={"outlet": ebm.Port(lambda u, phi: dot(u, phi[v]) * ds(OUTLET), -dot(v, n) * v / 2)},
        bcs={v: [ebm.Dirichlet(0.0, facets[~on_outlet], name="walls"), inlet]},
        t=t,
    )
    force = 20 * (p * n - NU * grad(v) * n)
    observe = {"drag": force[0] * ds(DISC), "lift": force[1] * ds(DISC)}
    return ebm.solve(model, np.linspace(0, end, steps + 1), observe=observe), v, p


def figures(solution, p):
    """Those of REFERENCE. The peaks lie between the steps, so a spline finds them."""
    times = np.linspace(0, solution.t[-1], 10000)
    drag, lift = (CubicSpline(solution.t, solution.observed[f])(times) for f in ("drag", "lift"))
    front, back = ebm.probe(p, [(z.real, z.imag) for z in (CENTRE - RADIUS, CENTRE + RADIUS)])()
    return dict(zip(REFERENCE, (drag.max(), lift.max(), front - back)))


if __name__ == "__main__":
    solution, v, p = run()
    found = figures(solution, p)
    grid = np.dstack(np.meshgrid(np.linspace(0, LENGTH, 440), np.linspace(0, HEIGHT, 82)))
    velocity = ebm.probe(v, grid.reshape(-1, 2), fill=np.nan)()
    speed = np.linalg.norm(velocity.reshape(grid.shape), axis=2)
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        for name, value in REFERENCE.items():
            print(f"{name}: {found[name]:.5f}, {found[name] / value - 1:+.2%} from {value}")
        figure = Figure(figsize=(9, 4.6), layout="constrained")
        axes = figure.subplot_mosaic([["v"] * 3, ["drag", "lift", "balance"]])
        image = axes["v"].imshow(speed, origin="lower", extent=(0, LENGTH, 0, HEIGHT))
        figure.colorbar(image, label="speed at t = 8", shrink=0.8)
        for name in "drag", "lift":
            axes[name].plot(solution.t, solution.observed[name])
            axes[name].axhline(REFERENCE[f"largest {name}"], color="gray", linestyle=":")
            axes[name].set(title=f"Coefficient of {name}", xlabel="t")
        ebm.plot_balance(solution, axes["balance"])
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/cylinder.png")
        print("Picture: results/cylinder.png")
