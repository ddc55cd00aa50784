"""Helpers for the demos' pictures. They sample fields at a few points, on any number of ranks."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from matplotlib.figure import Figure

import ebm_dolfinx as ebm

IS_FIRST = MPI.COMM_WORLD.rank == 0


def sample(field, *coordinates):
    """The field's values at the points with these coordinates, on every rank."""
    mesh, arrays = field.function_space.mesh, np.broadcast_arrays(*coordinates)
    points = np.zeros((arrays[0].size, 3))
    points[:, : len(arrays)] = np.reshape(arrays, (len(arrays), -1)).T
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-12)
    near = geometry.compute_collisions_points(tree, points)
    cells = geometry.compute_colliding_cells(mesh, near, points)
    found = np.flatnonzero(np.diff(cells.offsets))
    values = np.full((len(points), field.function_space.value_size), -np.inf)
    values[found] = field.eval(points[found], cells.array[cells.offsets[found]])
    mesh.comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
    return values.reshape(arrays[0].shape + field.ufl_shape)


def show(axes, field, title, size=(1, 1), **style):
    """Draw a field on a rectangle; of a vector or tensor, its magnitude."""
    x, y = np.meshgrid(np.linspace(0, size[0], 160), np.linspace(0, size[1], 160))
    values = sample(field, x, y)
    if field.ufl_shape:
        values = np.linalg.norm(values.reshape(*x.shape, -1), axis=-1)
    image = axes.imshow(values, origin="lower", extent=(0, size[0], 0, size[1]), **style)
    axes.figure.colorbar(image, shrink=0.85)
    axes.set_title(title)


def panels(columns, rows=1):
    figure = Figure(figsize=(4.2 * columns, 3.5 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure, name):
    if IS_FIRST:
        path = Path("results") / f"{name}.png"
        path.parent.mkdir(exist_ok=True)
        figure.savefig(path, dpi=90)
        print(f"Picture: {path}")


def report(name, solution, draw):
    """Print the balance, and save what `draw` puts on an Axes beside the energy and the defect."""
    figure, (first, energy, balance) = panels(3)
    draw(first)
    ebm.plot_energy(solution, energy)
    ebm.plot_balance(solution, balance)
    if IS_FIRST:
        print(solution)
    save(figure, name)
