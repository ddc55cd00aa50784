"""Elements, integrals and meshes, each against a closed form."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import (
    WORLD,
    allen_cahn,
    boundary,
    bump,
    dealt,
    distance,
    function,
    heat,
    integral,
    norm,
    relative_defect,
    square,
)
from ufl import avg, curl, div, dS, ds, dx, grad, inner, jump

import ebm_dolfinx as ebm

pytestmark = pytest.mark.parallel
DECAY = np.exp(-0.05 * np.pi**2)
TIMES = np.linspace(0, 0.05, 6)


def cosine(x):
    return np.cos(np.pi * x[0])


@pytest.mark.parametrize("kind", ["z1", "z2"])
@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron"])
def test_heat_mode_decays_in_each_dimension(cell, kind):
    domain = {
        "interval": lambda: mesh.create_unit_interval(WORLD, 8),
        "quadrilateral": lambda: square(8, cell_type=mesh.CellType.quadrilateral),
        "tetrahedron": lambda: mesh.create_unit_cube(WORLD, 8, 2, 2),
    }[cell]()
    u = function(domain, ("Lagrange", 2), values=cosine)
    start = u.x.array.copy()
    assert relative_defect(ebm.solve(heat(u, kind), TIMES)) < 1e-11
    assert distance(u, DECAY * start) < 2e-3


@pytest.mark.parametrize("shape", [(3,), (2, 2)])
def test_vector_and_tensor_fields(shape):
    count = np.prod(shape)
    u = function(
        square(8),
        ("Lagrange", 2, shape),
        values=lambda x: np.outer(1 + np.arange(count), cosine(x)),
    )
    start = u.x.array.copy()
    ebm.solve(heat(u, "z2"), TIMES)
    assert distance(u, DECAY * start) < 2e-3


def test_discontinuous_field_with_interior_facets():
    domain = square(8)
    u, n = function(domain, ("DG", 2), values=cosine), ufl.FacetNormal(domain)
    start = u.x.array.copy()
    facets = 100 * jump(u) ** 2 - inner(avg(grad(u)), jump(u, n))
    energy = inner(grad(u), grad(u)) / 2 * dx + facets * dS
    model = ebm.Model(z1=u, energy=energy, r=lambda e, phi: e[u] * phi[u] * dx)
    assert relative_defect(ebm.solve(model, TIMES)) < 1e-11
    assert distance(u, DECAY * start) < 2e-3


def test_mixed_heat_in_h_div():
    domain = square(8)
    u, flux = function(domain, ("DG", 1), values=cosine), function(domain, ("RT", 2), "flux")
    start = u.x.array.copy()
    model = ebm.Model(
        z2=u,
        z3=flux,
        energy=u**2 / 2 * dx,
        j=lambda e, phi: (e[u] * div(phi[flux]) - div(e[flux]) * phi[u]) * dx,
        r=lambda e, phi: inner(e[flux], phi[flux]) * dx,
        bcs={flux: ebm.Dirichlet(0.0, boundary(domain))},
    )
    solution = ebm.solve(model, TIMES)
    assert solution.energy[-1] / solution.energy[0] == pytest.approx(DECAY**2, rel=1e-3)
    assert distance(u, DECAY * start) < 2e-2


def test_maxwell_cavity_in_a_mixed_space_with_h_curl():
    domain, cell = square(8), "triangle"
    elements = [basix.ufl.element("N1curl", cell, 2), basix.ufl.element("DG", cell, 1)]
    z = function(domain, basix.ufl.mixed_element(elements), "z")
    z.sub(1).interpolate(cosine)

    def half(a, b):
        return curl(ufl.split(a[z])[0]) * ufl.split(b[z])[1]

    model = ebm.Model(
        z2=z,
        energy=inner(z, z) / 2 * dx,
        j=lambda e, phi: (half(phi, e) - half(e, phi)) * dx,
        bcs={z: ebm.Dirichlet(0.0, boundary(domain), sub=0)},
    )
    solution = ebm.solve(model, np.linspace(0, 1, 11))
    x = ufl.SpatialCoordinate(domain)
    assert norm(z[2] + ufl.cos(np.pi * x[0])) < 1e-2
    assert np.ptp(solution.energy) < 1e-13


def test_subdomain_tags_and_a_boundary_term_give_the_steady_profile():
    domain = square(4)
    u = function(domain)
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    is_right = mesh.compute_midpoints(domain, 2, cells)[:, 0] > 0.5
    parts = dx(
        domain=domain, subdomain_data=mesh.meshtags(domain, 2, cells, is_right.astype(np.int32))
    )

    def end(x0):
        facets = boundary(domain, lambda x: np.isclose(x[0], x0))
        return ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, 1, facets, 1))

    conduction = inner(grad(u), grad(u)) / 2
    model = ebm.Model(
        z1=u,
        energy=conduction * dx + 3 * conduction * parts(1) + u**2 * end(0) - u * end(1),
        r=lambda e, phi: e[u] * phi[u] * dx,
    )
    ebm.solve(model, [0, 30], rtol=1e-8)
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    assert distance(u, 0.5 + np.minimum(x, 0.5) + np.maximum(x - 0.5, 0) / 4) < 1e-7


def test_lumped_field_couples_to_a_field():
    domain = square()
    u, bath = function(domain, values=bump), ebm.lumped(domain, name="bath")
    mean = integral(u * dx)
    model = ebm.Model(
        z2=[u, bath],
        energy=(u**2 + bath**2) / 2 * dx,
        r=lambda e, phi: (e[u] - e[bath]) * (phi[u] - phi[bath]) * dx,
    )
    ebm.solve(model, np.linspace(0, 1, 11))
    assert bath.x.array == pytest.approx([mean * (1 - np.exp(-2)) / 2], abs=1e-9)


def submesh_model(cubic=0.0):
    """A bulk field that exchanges with one on its boundary."""
    domain = square()
    skin, entity_map, *_ = mesh.create_submesh(domain, 1, boundary(domain))
    u, s = function(domain, values=bump), function(skin, name="s")
    on_skin = ds(domain=domain)

    def r(e, phi):
        difference = e[u] - e[s]
        exchange = (difference + cubic * difference**3) * (phi[u] - phi[s]) * on_skin
        return exchange + inner(grad(e[u]), grad(phi[u])) * dx(domain)

    energy = u**2 / 2 * dx(domain) + s**2 / 2 * dx(skin)
    return ebm.Model(z2=[u, s], energy=energy, r=r, entity_maps=[entity_map]), u, s


def test_field_on_a_submesh():
    model, u, s = submesh_model()
    level = integral(u * dx) / 5
    assert relative_defect(ebm.solve(model, [0, 30], rtol=1e-8)) < 1e-11
    assert max(distance(u, level), distance(s, level)) < 1e-7


@pytest.mark.three_ranks
def test_mesh_with_fewer_cells_than_ranks(folder):
    u = function(
        mesh.create_unit_interval(WORLD, 1, partitioner=dealt), values=lambda x: 0.1 + 0 * x[0]
    )
    solution = ebm.solve(allen_cahn(u), [0, 1], rtol=1e-9, store=True, checkpoint=folder / "one")
    assert distance(u, 1 / np.sqrt(1 + 99 * np.exp(-2))) < 1e-8
    assert len(ebm.pod(solution.snapshots(u))) == 1


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("RT", 2), ("N1curl", 2)])
def test_loss_on_one_trace_is_not_refused_for_its_round_off(element):
    domain = square(8)
    v, n = function(domain, element), ufl.FacetNormal(domain)
    along = n if element[0] == "RT" else ufl.perp(n)

    def absorbing(sign):
        def r(e, phi):
            return sign * inner(e[v], along) * inner(phi[v], along) * ufl.ds

        return ebm.Model(z2=v, energy=inner(v, v) / 2 * dx, r=r)

    v.interpolate(lambda x: np.ones_like(x[:2]))
    assert ebm.solve(absorbing(1), [0, 1e-7]).dissipated[0] == pytest.approx(4e-7, rel=1e-3)
    with pytest.raises(ebm.StructureError, match="can be negative"):
        absorbing(-1e-9)
