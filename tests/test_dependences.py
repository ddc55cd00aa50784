"""The model sees all that it depends on, or says that it cannot."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, bump, distance, function, heat, integral, square
from ufl import dS, ds, dx, inner

import ebm_dolfinx as ebm
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.model.terminals import resolved

pytestmark = pytest.mark.parallel
TIMES = np.linspace(0, 1, 11)


def decay(u, **options):
    arguments = {"energy": inner(u, u) / 2 * dx, "r": lambda e, phi: inner(e[u], phi[u]) * dx}
    return ebm.Model(z1=u, **arguments | options)


def ones(domain, element=("Lagrange", 1), name="u"):
    field = function(domain, element, name)
    field.x.array[:] = 1
    return field


def source(u, value):
    return {"p": ebm.Port(lambda a, phi: a * phi[u] * dx, value)}


def test_views_in_the_energy_the_loss_and_an_input():
    z = ones(square(2), ("Lagrange", 1, (2,)))
    alias = fem.Function(z.function_space, z.x)
    model = decay(
        z,
        energy=(inner(alias, z) + 5 * z.sub(0) ** 2) / 2 * dx,
        r=lambda e, phi: (inner(e[z], phi[z]) + e[z].sub(0) * phi[z.sub(0)]) * dx,
        ports={"back": ebm.Port(lambda a, phi: a * phi[z][1] * dx, -z.split()[1])},
    )
    ebm.solve(model, TIMES, degree=4)
    assert distance(z.x.array.reshape(-1, 2), np.exp([-3, -2])) < 1e-9


def test_each_view_of_a_nested_space_is_what_dolfinx_reads():
    def lagrange(degree, **options):
        return basix.ufl.element("Lagrange", "triangle", degree, **options)

    inner_pair = basix.ufl.mixed_element([basix.ufl.element("RT", "triangle", 1), lagrange(2)])
    parts = [lagrange(1, shape=(2, 2), symmetry=True), inner_pair, lagrange(1, shape=(2, 2))]
    z = function(square(2), basix.ufl.mixed_element(parts))
    z.x.array[:] = np.random.default_rng(0).normal(size=len(z.x.array))
    z.x.scatter_forward()
    views = [z.sub(i).sub(n) for i, count in enumerate((3, 2, 4)) for n in range(count)]
    workspace = Workspace([z], [], [], None)
    gaps = [resolved(view, workspace) - view.collapse() for view in views]
    assert integral(sum(inner(gap, gap) for gap in gaps) * dx) < 1e-25


def test_shared_memory_that_cannot_be_followed():
    domain = square(2)
    u, w = ones(domain), ones(domain, name="w")
    V, facets = u.function_space, boundary(domain)
    dofs, alias = fem.locate_dofs_topological(V, 1, facets), fem.Function(V, u.x)
    head = u.x.array[:1].reshape(()) if len(u.x.array) else np.zeros(())
    w_on_V = fem.Function(V, name="w")
    for message, options in [
        ("share their memory", {"z2": alias}),
        ("would lag", {"ports": {"p": ebm.Port(lambda a, phi: a * phi[u] * dx, head)}}),
        ("on another space", {"energy": u * fem.Function(w.function_space, u.x) * dx}),
        ("depends on a field", {"bcs": {u: ebm.Dirichlet(2 * alias, facets)}}),
        ("depends on a field", {"z2": w_on_V, "bcs": {u: fem.dirichletbc(w_on_V, dofs)}}),
    ]:
        with pytest.raises(ebm.EBMError, match=message):
            decay(u, **options)
    ebm.solve(decay(u, bcs={u: fem.dirichletbc(u, dofs)}), TIMES)
    assert distance(u.x.array[dofs], 1) == 0 and distance(u, 1) > 0.5


def test_parts_of_a_joined_model_that_read_each_other():
    domain = square(2)
    u, w, clock = ones(domain), ones(domain, name="w"), fem.Constant(domain, 0.0)
    first = decay(u, ports=source(u, 0.0), t=clock)
    dofs = fem.locate_dofs_topological(w.function_space, 1, boundary(domain))
    on_clock = {w: fem.dirichletbc(clock, dofs, w.function_space)}
    for message, second in [
        ("second model depends on 'u'", decay(w, ports=source(w, 2 * u))),
        ("time Constant", decay(w, ports=source(w, 2 * clock))),
        ("time Constant", decay(w, ports=source(w, 0.0), bcs=on_clock)),
    ]:
        with pytest.raises(ebm.EBMError, match=message):
            ebm.interconnect(first, second, ("p", "p"))


def test_matrix_model_whose_input_is_the_state_of_the_other():
    first = ebm.MatrixModel(z2=[1.0], energy=1.0, ports={"p": ebm.Port(1.0)})
    second = ebm.MatrixModel(z2=[1.0], energy=1.0, ports={"p": ebm.Port(1.0, first.z2)})
    with pytest.raises(ebm.EBMError, match="would lag"):
        ebm.interconnect(first, second, ("p", "p"))


def test_plain_bc_on_the_clock_varies_even_if_dolfinx_wraps_its_value(monkeypatch):
    domain = square(2)
    u, t = function(domain), fem.Constant(domain, 0.0)
    dofs = fem.locate_dofs_topological(u.function_space, 1, boundary(domain))
    monkeypatch.setattr(fem.DirichletBC, "g", t)
    ebm.solve(decay(u, bcs={u: fem.dirichletbc(t, dofs, u.function_space)}, t=t), [0, 0.5])
    assert distance(u.x.array[dofs], 0.5) < 1e-14


def test_time_that_was_not_passed():
    domain = square(2)
    u, t = ones(domain), fem.Constant(domain, 0.0)
    with pytest.warns(ebm.EBMWarning, match=r"Model\(t=t\)"):
        decay(u, ports=source(u, 2 * t))
    t.value = 0.01
    model = decay(u, ports=source(u, 2 * t))

    def march(value):
        with ebm.Stepper(model) as stepper:
            for end in TIMES[1:]:
                t.value = value(end)
                stepper.step(0.1)

    march(lambda end: 3 * end)
    with pytest.warns(ebm.EBMWarning, match="set to the time") as caught:
        march(lambda end: end)
    assert len(caught) == 1


def test_dirichlet_data_from_other_meshes():
    parent = square(4)
    right = mesh.locate_entities(parent, 2, lambda x: x[0] > 0.49)
    half, cells, *_ = mesh.create_submesh(parent, 2, right)
    u, wall = function(half), boundary(half)
    w = function(parent, values=lambda x: x[0] + 2 * x[1])
    data = w + ufl.SpatialCoordinate(parent)[0] * fem.Constant(ebm.point_mesh(), 3.0)
    model = heat(u, bcs={u: ebm.Dirichlet(data, wall)}, entity_maps=[cells])
    ebm.solve(model, [0, 5], rtol=1e-8, project_start=True)
    assert distance(u, function(half, values=lambda x: 4 * x[0] + 2 * x[1])) < 1e-6
    for other in w, function(square(1)):
        with pytest.raises(ebm.EBMError, match="on another mesh"):
            heat(u, bcs={u: ebm.Dirichlet(other, wall)})

    # The effort on the boundary holds a coefficient of the parent mesh.
    u.x.array[:] = 1
    model = ebm.Model(
        z2=u, energy=w * u**2 / 2 * dx(half), bcs={u: ebm.Dirichlet(1.0, wall)}, entity_maps=[cells]
    )
    effort = ebm.solve(model, [0, 1], store=True)(u, 0.5, effort=True)
    assert distance(effort, function(half, values=lambda x: x[0] + 2 * x[1])) < 1e-12


def test_regions_that_hold_nothing():
    domain = square(3)
    u, other = ones(domain), square(2)

    def tags(of, dim, entities):
        return mesh.meshtags(of, dim, entities, 1)

    outer = tags(domain, 1, boundary(domain))
    for message, measure in [
        ("no exterior facet has that id", ds(2, subdomain_data=outer)),
        ("no interior facet has that id", dS(1, subdomain_data=outer)),
        ("needs dimension 2", dx(1, subdomain_data=outer)),
        ("another mesh", ds(1, subdomain_data=tags(other, 1, boundary(other)))),
        ("no cell has that id", dx(1, subdomain_data=[(2, [0])])),
        ("list of pairs", dx(1, subdomain_data=[(1, [1000])])),
    ]:
        told = ebm.EBMWarning if "that id" in message else ebm.EBMError
        with pytest.raises(told, match=message):
            decay(u, energy=u**2 * dx + 1 * measure(domain=domain))

    def nowhere(a, phi):
        return a * phi[u] * ds(2, subdomain_data=outer)

    with pytest.warns(ebm.EBMWarning, match="port 'p'.*subdomain 2"):
        decay(u, ports={"p": ebm.Port(nowhere, 1.0)})
    idle = decay(u, ports={"p": ebm.Port(nowhere)})
    store = ebm.MatrixModel(z2=[1.0], energy=1.0, ports={"p": ebm.Port(1.0)})
    with pytest.warns(ebm.EBMWarning, match="port 'p'.*subdomain 2"):
        ebm.interconnect(idle, store, ("p", "p"))


def test_subdomains_as_lists():
    line = mesh.create_unit_interval(WORLD, 8)
    owned = line.topology.index_map(1).size_local
    first = mesh.locate_entities(line, 1, lambda x: x[0] < 0.26)
    first, u = first[first < owned].tolist(), ones(line)
    # A rank lists only the ids that it has.
    pairs = [(7, [c for c in range(owned) if c not in first])] + [(3, first)] * bool(first)
    part = dx(subdomain_data=pairs)
    ends = ebm.Dirichlet(1.0, boundary(line))
    model = ebm.Model(z2=u, energy=u**4 * part(3) + 2 * u**4 * part(7), bcs={u: ends})
    solution = ebm.solve(model, [0, 1], store=True)
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    at_ends = np.isclose(abs(x - 0.5), 0.5)
    assert solution.energy[0] == pytest.approx(0.25 + 2 * 0.75)
    assert distance(solution(u, 0.5, effort=True).x.array[at_ends], 4 + 4 * x[at_ends]) < 1e-12


@pytest.mark.parametrize("case", ["element", "other scheme", "custom", "macro"])
def test_energy_and_gradient_share_a_rule(case):
    domain = square(3)
    u = function(domain, ("iso", 1) if case == "macro" else ("Lagrange", 1), values=bump)
    w, weight, measure = function(domain, name="w", values=bump), 1.0, dx
    if case == "custom":
        points, weights = np.array([[0.2, 0.1], [0.3, 0.6], [0.6, 0.2]]), np.full(3, 1 / 6)
        rule = {"quadrature_points": points, "quadrature_weights": weights}
        measure = dx(metadata={"quadrature_rule": "custom", **rule})
    elif case == "macro":
        measure = dx(degree=2)
    else:
        scheme, measure = ("default", dx) if case == "element" else ("Gauss-Jacobi", dx(degree=6))
        weight = ones(domain, basix.ufl.quadrature_element("triangle", degree=2, scheme=scheme))
    energy = (weight * w**2 + u**4) * measure + u**2 * w**2 * measure
    model = ebm.Model(
        z1=[u, w],
        energy=energy,
        j=lambda e, phi: weight * w * e[u] * phi[w] * measure - w * e[w] * phi[u] * measure,
        r=lambda e, phi: (e[u] * phi[u] + e[w] * phi[w]) * dx,
    )
    start = integral(energy)
    solution = ebm.solve(model, TIMES / 10)
    assert abs(solution.defect).max() < 1e-13 * start
    if case != "macro":
        assert solution.energy[0] == pytest.approx(start, rel=1e-13)


def test_boundary_effort_with_a_coefficient_at_quadrature_points():
    domain = square(2)
    u, weight = ones(domain), ones(domain, basix.ufl.quadrature_element("triangle", degree=4))
    model = ebm.Model(z2=u, energy=weight * u**2 / 2 * dx, **wall(u, 1.0))
    weight.x.array[:] = 3
    assert distance(ebm.solve(model, [0, 1], store=True)(u, 0.5, effort=True), 3) < 1e-12


def test_single_precision_constants_are_followed():
    domain = square(2)
    u = ones(domain)
    rate, level = (fem.Constant(domain, np.float32(1)) for _ in range(2))
    model = decay(u, energy=rate * u**2 / 2 * dx)
    rate.value = 2
    ebm.solve(model, TIMES, degree=4)
    assert distance(u, np.exp(-2)) < 1e-10
    model = heat(u, bcs={u: ebm.Dirichlet(level, boundary(domain))})
    level.value = u.x.array[:] = 3
    ebm.solve(model, [0, 1])
    assert distance(u, 3) < 1e-13


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (lambda x, t: 2 * t, lambda x: [1 + 0 * x[0], 1 + 0 * x[0]]),
        (lambda x, t: np.array([t, 3]), lambda x: [0.5 + 0 * x[0], 3 + 0 * x[0]]),
        (lambda x, t: (t, x[1]), lambda x: [0.5 + 0 * x[0], x[1]]),
        (lambda x: x[:2], lambda x: x[:2]),
    ],
)
def test_dirichlet_functions_that_give_one_value_for_all_points(value, expected):
    domain = square(1)
    u, exact = (function(domain, ("Lagrange", 1, (2,)), values=v) for v in (None, expected))
    model = decay(u, bcs={u: ebm.Dirichlet(value, boundary(domain))})
    ebm.solve(model, [0, 0.5], project_start=True)
    assert distance(u, exact) < 1e-14


def wall(u, value, **options):
    return {"bcs": {u: ebm.Dirichlet(value, boundary(u.function_space.mesh), **options)}}


def single_precision(u):
    space = fem.functionspace(square(2, dtype=np.float32), ("Lagrange", 1))
    return fem.Function(space, dtype=np.float32)


SLIPS = {
    "reserves the name": lambda u: wall(u, 1.0, name="changes"),
    "must return real": lambda u: wall(u, lambda x, t: x),
    r"must take \(x, t\)": lambda u: wall(u, lambda: 1),
    "must be a real number": lambda u: wall(u, "1"),
    "not float64": lambda u: wall(u, single_precision(u)),
    "Fields must hold float64": lambda u: {"z2": single_precision(u)},
    "cannot tell the times": lambda u: {"t": fem.Constant(u.function_space.mesh, np.float32(0))},
    "Models are real": lambda u: {"energy": fem.Constant(u.function_space.mesh, 1j) * u * dx},
    "bare UFL symbol": lambda u: {"energy": ufl.Constant(u.function_space.mesh) * u * dx},
    "two arguments": lambda u: {"r": lambda e: e[u] * dx},
    "as a whole": lambda u: {"r": lambda e, phi: e * phi * dx},
    "has no `sub`": lambda u: {"r": lambda e, phi: e[u] * phi[u].sub(0) * dx},
    "uses e or phi": lambda u: {"r": lambda e, phi: inner(e, phi) * dx},
    "j must take": lambda u: {"j": lambda e: 0, "nullspace": {u: 1.0}},
    "of the time alone": lambda u: {"ports": source(u, lambda x, t: x[0])},
    "Make g and u fit": lambda u: {"ports": source(u, [1.0, 2.0])},
    "two values on a facet": lambda u: {"energy": u.dx(0) ** 2 * dS},
    "no value at a node": lambda u: wall(u, ufl.FacetNormal(u.function_space.mesh)[0]),
    "A null vector must be": lambda u: {"nullspace": {u: "constant"}},
}


@pytest.mark.parametrize("message", SLIPS)
def test_slips(message):
    u = ones(square(2))
    with pytest.raises(ebm.EBMError, match=message):
        ebm.solve(decay(u, **SLIPS[message](u)), [0, 1])


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["z1", "z2"])
def test_square_of_an_absolute_value_has_its_curvature_at_zero(kind):
    u = function(square(4), values=bump)
    start = u.x.array.copy()
    model = ebm.Model(**{kind: u}, energy=abs(u) ** 2 / 2 * dx, r=lambda e, phi: e[u] * phi[u] * dx)
    ebm.solve(model, np.linspace(0, 1, 11))
    assert u.x.array == pytest.approx(start / np.e)
