"""Models for the tests of stored files. As a script, it runs some in a job of its own.

Usage: stored_runs.py FOLDER STOP NAME...
"""

import sys
from pathlib import Path

import basix.ufl
import numpy as np
import reproduce_paper as paper_models
import ufl
from dolfinx import mesh
from helpers import WORLD, allen_cahn, boundary, bump, function, rerun, square
from ufl import curl, dx, grad, inner

import ebm_dolfinx as ebm

TIMES = np.linspace(0, 0.1, 11)


def swirl(x):
    return np.sin(3 * x[[1, 2, 0]] + x[0] ** 2)


def cubic_with_data_and_a_lumped_field():
    domain = square(4, cell_type=mesh.CellType.quadrilateral)
    u = function(domain, ("Lagrange", 3), values=lambda x: x[0] * bump(x))
    q = ebm.lumped(domain, 2, "q")
    model = ebm.Model(
        z2=[u, q],
        energy=(u**2 + inner(q, q) + q[0] ** 4) / 2 * dx,
        j=lambda e, phi: 9 * (e[u] * phi[q][0] - e[q][0] * phi[u]) * dx,
        r=lambda e, phi: inner(grad(e[u]), grad(phi[u])) / 9 * dx,
        ports={"push": ebm.Port(lambda a, phi: inner(a, phi[q]) * dx, lambda t: [t, 1])},
        bcs={u: ebm.Dirichlet(0.0, boundary(domain, lambda x: x[0] < 1e-9))},
    )
    return model, [u, q], {}


def edge_elements():
    a = function(mesh.create_unit_cube(WORLD, 2, 2, 2), ("N1curl", 2), values=swirl)
    energy = inner(curl(a), curl(a)) / 9 * dx
    return ebm.Model(z1=a, energy=energy, r=lambda e, phi: inner(e[a], phi[a]) * dx), [a], {}


def mixed_space():
    kinds = [("RT", 2), ("DG", 1), ("Lagrange", 3)]
    element = basix.ufl.mixed_element([basix.ufl.element(f, "triangle", k) for f, k in kinds])
    z = function(square(3), element)
    z.sub(1).interpolate(bump)

    def half(a, b):
        return (ufl.div(ufl.split(a[z])[0]) + a[z][3]) * b[z][2] * dx

    energy = inner(z, z) / 2 * dx
    return ebm.Model(z2=z, energy=energy, j=lambda e, phi: half(e, phi) - half(phi, e)), [z], {}


def adaptive():
    model, v, w = paper_models.cahn_hilliard()
    return model, [v, w], {"rtol": 1e-4}


def matrices():
    port = ebm.Port([1, 0], np.cos)
    model = ebm.MatrixModel(z2=[1, 0], energy=np.eye(2), j=[[0, 9], [-9, 0]], ports={"u": port})
    return model, [model.z2], {}


def named_losses():
    u = function(square(4), values=bump)
    losses = {
        "spread": lambda e, phi: inner(grad(e[u]), grad(phi[u])) * dx,
        "leak": lambda e, phi: e[u] * phi[u] * dx,
    }
    return ebm.Model(z2=u, energy=u**2 / 2 * dx, r=losses), [u], {"observe": {"mass": u * dx}}


def trained(folder=None):
    """Allen-Cahn's reduced and hyper-reduced models: trained now, or read from the folder."""
    u = function(square(10), values=bump)
    model = allen_cahn(u, 0.3)
    if folder is not None:
        reduced = ebm.reduce(model, {u: ebm.load_basis(folder / "basis.ebm", u.function_space)})
        return u, None, reduced, ebm.load_cubature(folder / "cubature.ebm", reduced)
    full = ebm.solve(model, TIMES, store=True)
    basis = ebm.pod(full.snapshots(u), modes=3)
    reduced = ebm.reduce(model, {u: basis})
    rerun(reduced, full, [u])
    u.interpolate(bump)
    return u, basis, reduced, ebm.hyperreduce(reduced, full)


def build(name, folder):
    """The model, its fields, and the options of its run."""
    if name not in ("reduced", "hyperreduced"):
        return globals()[name]()
    u, _, reduced, sampled = trained(folder)
    return reduced if name == "reduced" else sampled, [u], {}


def train(folder):
    _, basis, _, sampled = trained()
    basis.save(folder / "basis.ebm")
    sampled.save(folder / "cubature.ebm")


def advance(name, folder, stop):
    """Start or resume, and go on to the first slab that ends after `stop`."""
    model, fields, options = build(name, folder)
    options |= {"checkpoint": folder / f"{name}.ebm", "resume": True}
    return ebm.solve(model, TIMES, callback=lambda step: step.t > stop, **options), fields


if __name__ == "__main__":
    folder, stop, *names = sys.argv[1:]
    if "reduced" in names and not Path(folder, "basis.ebm").exists():
        train(Path(folder))
    for name in names:
        advance(name, Path(folder), float(stop))
