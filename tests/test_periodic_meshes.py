"""The topology of periodic meshes, the spaces on them, and what is refused."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, mesh
from helpers import WORLD, dealt, function, integral, peak
from ufl import dS, dx, inner, jump

import ebm_dolfinx as ebm

pytestmark = pytest.mark.three_ranks
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def box(cell, counts=(3, 4, 3), **options):
    dim = DIMENSIONS[cell]
    if dim == 1:
        return mesh.create_unit_interval(WORLD, counts[0], **options)
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    return create(WORLD, *counts[:dim], getattr(mesh.CellType, cell), **options)


def rebuilt(cell, counts=(3, 4, 3), degree=1, move=lambda x: x, keep=None, ranks=None):
    """A box, moved point by point, with its nodes and its simplices' vertices in random order."""
    dim, rng, kind = DIMENSIONS[cell], np.random.default_rng(1), getattr(mesh.CellType, cell)
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    plain = create(ebm.point_mesh().comm, *counts[:dim], kind)
    corners = plain.geometry.x[plain.geometry.dofmaps[0], :dim]
    if keep is not None:
        corners = corners[keep(corners.mean(axis=1).T)]
    if corners.shape[1] == dim + 1:
        corners = np.array([rng.permutation(rows) for rows in corners])
    element = basix.ufl.element("Lagrange", cell, degree, shape=(dim,))
    linear = basix.ufl.element("Lagrange", cell, 1)
    nodes = linear.tabulate(0, element.basix_element.points)[0] @ corners
    x, cells = np.unique(nodes.reshape(-1, dim).round(13) + 0, axis=0, return_inverse=True)
    order = rng.permutation(len(x))
    cells, x = np.argsort(order)[cells.reshape(len(nodes), -1)], np.array(move(x[order].T)).T
    if WORLD.rank > 0:
        cells, x = cells[:0], x[:0]

    def partition(*_):
        owners = np.arange(len(cells), dtype=np.int32) % min(ranks, WORLD.size)
        return graph.adjacencylist(owners[:, None])._cpp_object

    return mesh.create_mesh(WORLD, cells, element, x, partition if ranks else None)


def counts_of(domain):
    """The numbers of vertices, edges and so on, and then that of the exterior facets."""
    topology = domain.topology
    for dim in range(topology.dim):
        topology.create_connectivity(dim, topology.dim)
    sizes = [topology.index_map(dim).size_global for dim in range(topology.dim + 1)]
    return [*sizes, WORLD.allreduce(len(mesh.exterior_facet_indices(topology)))]


def is_torus(domain):
    *sizes, exterior = counts_of(domain)
    return exterior == 0 and sum(sizes[::2]) == sum(sizes[1::2])


def wavy(x):
    return x + 0.04 * np.sin(2 * np.pi * np.roll(x, 1, axis=0))


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_box_closes_up_in_some_or_all_directions(cell, ghosts):
    original, dim = box(cell, ghost_mode=ghosts), DIMENSIONS[cell]
    for closed in range(1, dim + 1):
        domain = ebm.periodic_mesh(original, np.eye(dim)[:closed])
        nodes = [3 * n + (axis >= closed) for axis, n in enumerate((3, 4, 3)[:dim])]
        assert fem.functionspace(domain, ("P", 3)).dofmap.index_map.size_global == np.prod(nodes)
        assert is_torus(domain) == (closed == dim)
        before, after = (m.geometry.x[m.geometry.dofmaps[0]] for m in (original, domain))
        assert np.array_equal(before, after[: len(before)])


@pytest.mark.parametrize(
    ("cell", "degree", "families"),
    [
        ("triangle", 3, ["P", "RT", "N1curl"]),
        ("quadrilateral", 2, ["P", "RTCF", "RTCE"]),
        ("tetrahedron", 1, ["P", "RT", "N1curl"]),
        ("hexahedron", 1, ["P", "NCF", "NCE"]),
    ],
)
def test_random_fields_conform_across_curved_seams(cell, degree, families):
    original = rebuilt(cell, degree=degree, move=wavy, ranks=3)
    domain = ebm.periodic_mesh(original, np.eye(DIMENSIONS[cell]))
    u, flux, field = map(function, [domain] * 3, zip(families, (3, 2, 2)))
    for f in u, flux, field:
        f.x.array[:] = np.random.default_rng(WORLD.rank).normal(size=len(f.x.array))
        f.x.scatter_forward()
    n = ufl.FacetNormal(domain)("+")
    tangential = jump(field) - inner(jump(field), n) * n
    squares = jump(u) ** 2 + inner(jump(flux), n) ** 2 + inner(tangential, tangential)
    assert is_torus(domain)
    assert integral(squares * dS(degree=2)) < 1e-18


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_each_facet_of_the_seam_is_integrated_once_whoever_owns_its_cells(ranks):
    domain = ebm.periodic_mesh(rebuilt("triangle", ranks=ranks), [[1, 0], [0, -1]])
    x = ufl.SpatialCoordinate(domain)
    assert integral((jump(x[0]) ** 2 + 10 * jump(x[1]) ** 2) * dS) == pytest.approx(11)


def test_skew_shifts():
    shear = np.array([[2, 0.3, -0.2], [0.5, 1, 0.1], [0, 0.4, 3]])
    sheared = rebuilt("tetrahedron", move=lambda x: 1e6 + shear @ x)
    assert is_torus(ebm.periodic_mesh(sheared, shear.T))
    for shifts in [[1, 0], [1 / 3, 1]], [[1, 0], [1, 1]], [[1, 0], [0, 1], [1, 1], [-1, 0]]:
        assert counts_of(ebm.periodic_mesh(box("quadrilateral"), shifts)) == [12, 24, 12, 0]


def test_hexagon_closes_up_by_two_shifts():
    hexagon = rebuilt("triangle", (6, 6), keep=lambda x: abs(x[0] - x[1]) < 0.5)
    assert counts_of(ebm.periodic_mesh(hexagon, [[1, 0.5], [0.5, 1]])) == [27, 81, 54, 0]


def test_directions_may_be_closed_one_by_one():
    channel = ebm.periodic_mesh(box("triangle"), [1, 0, 0])
    assert counts_of(ebm.periodic_mesh(channel, [[0, 1]])) == [12, 36, 24, 0]


def test_holes_steps_and_thin_plates_stay_boundary():
    holed = rebuilt("quadrilateral", (4, 4), keep=lambda x: np.hypot(*(x - 0.375)) > 0.1)
    assert counts_of(ebm.periodic_mesh(holed, np.eye(2))) == [16, 32, 15, 4]
    step = rebuilt("quadrilateral", (4, 4), keep=lambda x: x.max(axis=0) > 0.25)
    assert counts_of(ebm.periodic_mesh(step, [[1, 0]]))[-1] == 10
    plate = rebuilt("tetrahedron", (3, 3, 1), move=lambda x: x * [[1], [9], [1e-3]])
    assert counts_of(ebm.periodic_mesh(plate, [[1, 0, 0], [0, 9, 0]]))[-1] == 36


def test_surface_in_space_and_single_precision():
    cube = box("hexahedron")
    top = mesh.locate_entities_boundary(cube, 2, lambda x: np.isclose(x[2], 1))
    assert is_torus(ebm.periodic_mesh(mesh.create_submesh(cube, 2, top)[0], np.eye(3)[:2]))
    rough = mesh.create_rectangle(WORLD, [[0.1, 0], [0.8, 0.3]], [5, 3], dtype=np.float32)
    assert is_torus(ebm.periodic_mesh(rough, [[0.7, 0], [0, 0.3]]))


def test_interpolation_is_as_on_the_original():
    original = rebuilt("triangle", degree=2, move=wavy)
    fields = [
        function(m, ("N1curl", 2), values=lambda x: np.cos(2 * np.pi * (x[:2] + x[1])))
        for m in (original, ebm.periodic_mesh(original, np.eye(2)))
    ]
    expected, found = (integral(inner(f, f) * dx) for f in fields)
    assert found == pytest.approx(expected, rel=1e-11) and peak(fields[1].x.array) > 0


def nudged(point, by):
    return lambda x: x + np.outer(by, np.hypot(*(x.T - point).T) < 1e-9)


def twisted(x):
    """Turns the side x = 1 by a right angle: the nodes still match, but the diagonals do not."""
    angle, across = np.pi / 2 * x[0], x[1] + 1j * x[2] - (0.5 + 0.5j)
    turned = np.exp(1j * angle) * across
    return [x[0], turned.real, turned.imag]


REFUSED = [
    ("do not match", lambda: rebuilt("tetrahedron", (8, 3, 3), move=twisted), [[1, 0, 0]]),
    ("do not match.*shift .1.1, 0.*measures .1, 1", lambda: box("triangle"), [[1.1, 0]]),
    ("do not match.*shift .0, 2", lambda: box("triangle"), [[1, 0], [0, 2]]),
    ("do not match", lambda: box("interval", [4], ghost_mode=mesh.GhostMode.none), [[0.5]]),
    ("overlaps", lambda: box("triangle"), [[1 / 3, 0]]),
    ("no exact copy", lambda: rebuilt("triangle", move=nudged([1, 0.5], [0, 0.05])), [[1, 0]]),
    ("no exact copy", lambda: rebuilt("triangle", move=nudged([1, 0.5], [-0.02, 0])), [[1, 0]]),
    ("no exact copy", lambda: rebuilt("triangle", move=nudged([0, 0], [-0.02, 0])), np.eye(2)),
    (
        "no exact copy",
        lambda: rebuilt("triangle", degree=2, move=nudged([1, 0.125], [0.01, 0])),
        [[1, 0]],
    ),
    ("too few cells", lambda: box("interval", [2], partitioner=dealt), [[1]]),
    ("too few cells", lambda: box("interval", [1], partitioner=dealt), [[1]]),
    ("too few cells", lambda: box("quadrilateral", (4, 2)), np.eye(2)),
    ("too few cells", lambda: box("tetrahedron", (3, 3, 1)), np.eye(3)),
    ("vector of length 2", lambda: box("triangle"), [[1]]),
    ("vector of length 2", lambda: box("triangle"), [[1, 0], [0, 0]]),
    ("vector of length 2", lambda: box("triangle"), [[1, 0], [1]]),
    ("vector of length 2", lambda: box("triangle"), [[np.nan, 0]]),
    ("vector of length 2", lambda: box("triangle"), []),
    ("vector of length 2", lambda: box("triangle"), None),
    ("DOLFINx mesh", lambda: "box", [[1]]),
    ("prisms", lambda: mesh.create_unit_cube(WORLD, 3, 3, 3, mesh.CellType.prism), np.eye(3)),
]


@pytest.mark.parametrize(("message", "original", "shifts"), REFUSED)
def test_refusals_reach_every_rank(message, original, shifts):
    with pytest.raises(ebm.EBMError, match=message):
        ebm.periodic_mesh(original(), shifts)
