"""`probe` reads fields at points, and `remap` carries them to other meshes."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, dealt, distance, function, integral, peak, square
from hypothesis import given
from hypothesis import strategies as st
from ufl import dx

import ebm_dolfinx as ebm

pytestmark = [pytest.mark.parallel, pytest.mark.three_ranks]
#: Every vertex and every middle of an edge, and so the borders between ranks.
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 13)] * 2), axis=-1).reshape(-1, 2)


def plane(x):
    return 1 + 2 * x[0] - 3 * x[1]


def swirl(x):
    return np.array([1 - x[1], 2 + x[0]])


def bent(n, degree=2):
    """A quarter of the ring between the radii 1 and 2."""
    element = basix.ufl.element("Lagrange", "triangle", degree, shape=(2,))
    space = fem.functionspace(square(n, MPI.COMM_SELF), element)
    s, angle = space.tabulate_dof_coordinates()[:, :2].T * [[1], [np.pi / 2]]
    nodes = np.column_stack([(1 + s) * np.cos(angle), (1 + s) * np.sin(angle)])
    own = slice(None if WORLD.rank == 0 else 0)
    return mesh.create_mesh(WORLD, space.dofmap.list[own].astype(np.int64), element, nodes[own])


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e6])
@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_probe_is_exact_on_borders_in_any_units(size, cell):
    domain = square(cell_type=cell)
    domain.geometry.x[:] *= size
    u = function(domain, ("Lagrange", 2), values=lambda x: plane(x / size) ** 2)
    assert ebm.probe(u, size * GRID)() == pytest.approx(plane(GRID.T) ** 2, abs=1e-12)
    with pytest.raises(ebm.EBMError, match="is outside the mesh"):
        ebm.probe(u, [size * (1 + 1e-6), 0])


def test_probe_takes_any_element_and_expression():
    domain, points = square(), np.array([[0.5, 0.5], [0.31, 0.77], [1, 0]])
    edge = function(domain, ("N1curl", 2), values=swirl)
    assert ebm.probe(edge, points)() == pytest.approx(swirl(points.T).T)
    parts = [basix.ufl.element("P", "triangle", 1), basix.ufl.element("RT", "triangle", 2)]
    both, q = function(domain, basix.ufl.mixed_element(parts)), ebm.lumped(domain)
    both.sub(0).interpolate(plane)
    both.sub(1).interpolate(swirl)
    q.x.array[:] = 7
    assert ebm.probe(both, points[1])() == pytest.approx([plane(points[1]), *swirl(points[1])])
    assert ebm.probe(both.sub(0), points)() == pytest.approx(plane(points.T))
    k, x = fem.Constant(domain, 2.0), ufl.SpatialCoordinate(domain)
    sensor = ebm.probe(k * ufl.curl(edge) + q * ufl.sin(x[0]), [0.31, 0.77, 0])
    assert isinstance(sensor(), float)
    k.value = 3
    assert sensor() == pytest.approx(6 + 7 * np.sin(0.31))
    assert ebm.probe(q, points)() == pytest.approx([7, 7, 7])


def test_probe_reads_the_same_cell_on_any_number_of_ranks():
    domains = square(), square(comm=MPI.COMM_SELF)
    shared, alone = (ebm.probe(function(d, ("DG", 0), values=plane), GRID)() for d in domains)
    assert shared == pytest.approx(alone, abs=1e-14)


def test_probe_on_curved_periodic_tiny_and_moving_meshes():
    angles = np.linspace(0, np.pi / 2, 50)
    points = np.vstack([r * np.column_stack([np.cos(angles), np.sin(angles)]) for r in (1, 1.4, 2)])
    u = function(bent(6), ("Lagrange", 2), values=plane)
    assert ebm.probe(u, points)() == pytest.approx(plane(points.T), abs=1e-12)
    assert np.isnan(ebm.probe(u, [0.7, 0.7], fill=np.nan)())

    torus = ebm.periodic_mesh(square(), np.eye(2))
    u = function(torus, values=lambda x: np.cos(2 * np.pi * x[0]) + np.sin(2 * np.pi * x[1]))
    assert ebm.probe(u, [[0, 0], [1, 1], [11 / 12, 0.5]])() == pytest.approx([1, 1, 0.75])

    line = mesh.create_unit_interval(WORLD, 1, partitioner=dealt)
    u = function(line, values=plane)
    sensor = ebm.probe(u, [[0.25], [1.5]], fill=-1)
    assert (ebm.probe(u, 0.5)(), ebm.probe(u, [0.5])(), *sensor()) == (2, 2, 1.5, -1)
    line.geometry.x[:] *= 2
    assert sensor() == pytest.approx([1.25, 2.5])


def test_bad_probes_are_refused():
    u, v = function(square()), function(square())
    for arguments, message in [
        ((u, [[0.5, 0.5], [1.5, 0.25]]), r"\(1.5, 0.25\) is outside"),
        ((u, [0.5, 0.5, 1]), r"\(0.5, 0.5, 1.0\) is outside"),
        ((u, [0.5]), "`points` must be"),
        ((u, [0.5, np.nan]), "`points` must be"),
        ((u, [0, 0], "none"), "`fill` must be"),
        ((u * dx, [0, 0]), "no measure"),
        ((u + v, [0, 0]), "one mesh"),
        ((u("+"), [0, 0]), "reads one cell"),
    ]:
        with pytest.raises(ebm.EBMError, match=message):
            ebm.probe(*arguments)


@given(st.integers(3, 9), st.integers(3, 9), st.integers(-9, 6), st.floats(0.2, 0.8))
def test_remap_keeps_the_integral_the_range_and_the_boundary(n, m, exponent, centre):
    size, old, new = 10.0**exponent, square(4 * n), square(4 * m)
    for domain in old, new:
        domain.geometry.x[:] *= size
    nodes = new.geometry.x.copy()

    def blob(x):
        return np.clip(3 - 20 * np.hypot(x[0] / size - centre, x[1] / size - 0.5), 0, 1)

    source, target = function(old, values=blob), function(new)
    source.x.array[fem.locate_dofs_topological(source.function_space, 1, boundary(old))] = 0
    ebm.remap(source, target)
    assert integral(target * dx) == pytest.approx(integral(source * dx), rel=1e-13, abs=0)
    assert peak(target.x.array - 0.5) <= 0.5 + 1e-12
    rim = fem.locate_dofs_topological(target.function_space, 1, boundary(new))
    assert peak(target.x.array[rim]) < 1e-12
    assert distance(target, function(new, values=blob)) < 0.6
    assert np.array_equal(new.geometry.x, nodes)


@pytest.mark.parametrize("element", [("Lagrange", 2, (2,)), ("DG", 1, (2,)), ("N1curl", 1)])
def test_remap_is_exact_onto_a_refined_mesh_and_conservative_back(element):
    coarse = square(4)
    coarse.topology.create_entities(1)
    source = function(coarse, element, values=lambda x: np.sin(5 * swirl(x)))
    if element[0] == "DG":
        source.x.array[:] += np.random.default_rng(1).random(len(source.x.array))
        source.x.scatter_forward()
    target, other = function(mesh.refine(coarse)[0], element), function(square(3), element)
    ebm.remap(source, target)
    assert integral(target**2 * dx) == pytest.approx(integral(source**2 * dx), rel=1e-12)
    ebm.remap(target, other)
    for i in range(2):
        assert integral(other[i] * dx) == pytest.approx(integral(source[i] * dx), abs=1e-14)


def test_remap_of_mixed_lumped_curved_and_periodic_fields():
    old, new = bent(5, 1), bent(8, 1)
    element = basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2)
    source, target = function(old, element), function(new, element)
    source.sub(1).interpolate(plane)
    ebm.remap(source, target)
    assert integral(target[1] * dx) == pytest.approx(integral(source[1] * dx), rel=1e-13)
    assert distance(target.sub(1).collapse(), function(new, values=plane)) < 0.05
    ebm.remap(source.sub(1), target.sub(0))
    assert abs(integral((target[0] - target[1]) ** 2 * dx)) < 1e-28

    source, target = ebm.lumped(old, 2), ebm.lumped(new, 2)
    source.x.array[:] = 3, 4
    ebm.remap(source, target)
    assert target.x.array.tolist() == [3, 4]

    def wave(x):
        return 1 + np.sin(2 * np.pi * x[0])

    tori = [ebm.periodic_mesh(square(n), np.eye(2)) for n in (16, 11)]
    source, target = function(tori[0], values=wave), function(tori[1])
    ebm.remap(source, target)
    assert distance(target, function(tori[1], values=wave)) < 0.03


def test_remap_refuses_what_it_would_get_wrong():
    u, half = function(square(), values=plane), square()
    half.geometry.x[:, 0] /= 2
    for source, target, message in [
        (u, function(half), "source's mesh reaches beyond"),
        (function(half), u, "target's mesh reaches beyond"),
        (u, function(square(), ("Lagrange", 1, (2,))), "differ in shape"),
        (u, function(square(), basix.ufl.quadrature_element("triangle", degree=2)), "quadrature"),
        (2 * u, u, "must be a Function"),
    ]:
        with pytest.raises(ebm.EBMError, match=message):
            ebm.remap(source, target)
    assert distance(u, function(u.function_space.mesh, values=plane)) == 0
