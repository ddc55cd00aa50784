"""Empirical cubature: it keeps the balance, and follows the model that it samples."""

import basix.ufl
import numpy as np
import pytest
import reproduce_paper as paper_models
import ufl
from dolfinx import fem, mesh
from helpers import (
    allen_cahn,
    boundary,
    bump,
    distance,
    function,
    relative_defect,
    rerun,
    square,
)
from ufl import dS, ds, dx, grad, inner, jump

import ebm_dolfinx as ebm

pytestmark = pytest.mark.parallel
TIMES = np.linspace(0, 0.2, 21)


def compare(model, fields, times=TIMES, modes=6, rtol=1e-7, unreduced=()):
    """Run the full, reduced and hyper-reduced models, and check the last against the second."""
    full = ebm.solve(model, times, store=True)
    reduced = ebm.reduce(model, {f: ebm.pod(full.snapshots(f), modes=modes) for f in fields})
    fields = [*fields, *unreduced]
    expected = rerun(reduced, full, fields, store=True)
    sampled = ebm.hyperreduce(reduced, [full, expected], rtol=rtol)
    solution = rerun(sampled, full, fields)
    assert relative_defect(solution) < 1e-10
    assert (solution.dissipated >= 0).all()
    assert all((weights > 0).all() for weights in sampled.weights.values())
    assert distance(fields[0], expected(fields[0], times[-1])) < 1e3 * rtol
    assert distance(fields[0], full(fields[0], 0)) > 0.02
    assert solution.supplied == pytest.approx(expected.supplied, abs=1e3 * rtol)
    return full, reduced, sampled


@pytest.mark.filterwarnings("ignore:The reduced model has left")  # five modes miss the transient
def test_cahn_hilliard_on_few_cells():
    model, v, w = paper_models.cahn_hilliard(24)
    full, reduced, sampled = compare(model, [v, w], modes=5, rtol=1e-5)
    assert 5 < len(sampled.weights["energy"]) < 24**2 / 4
    assert len(ebm.hyperreduce(reduced, full, rtol=1e-2).weights["energy"]) < 30
    assert relative_defect(rerun(sampled, full, [v], rtol=1e-6)) < 1e-10


def test_j_that_is_skew_only_over_the_whole_mesh_stays_skew():
    domain = square(16)
    u = function(domain, values=lambda x: 9 * x[0] ** 2 * (1 - x[0]) * np.sin(np.pi * x[1]))
    model = ebm.Model(
        z2=u,
        energy=u**2 / 2 * dx,
        j=lambda e, phi: -e[u] * e[u].dx(0) * phi[u] * dx,
        r=lambda e, phi: 0.05 * inner(grad(e[u]), grad(phi[u])) * dx,
        bcs={u: ebm.Dirichlet(0.0, boundary(domain))},
    )
    assert list(compare(model, [u], rtol=1e-4)[2].weights) == ["j"]


def test_facet_terms_and_a_port_that_depends_on_the_state():
    domain = square(10)
    u = function(domain, ("DG", 1), values=bump)
    model = ebm.Model(
        z1=u,
        energy=(inner(grad(u), grad(u)) + u**4) / 4 * dx + ufl.cosh(3 * jump(u)) * dS,
        r=lambda e, phi: e[u] * phi[u] * dx + (1 + u**2) * e[u] * phi[u] * ds,
        ports={"wall": ebm.Port(lambda a, phi: a * u * phi[u] * ds, np.cos)},
    )
    assert set(compare(model, [u], modes=4)[2].weights) == {"energy", "r", "port wall"}


def test_z2_with_moving_data_and_a_port_that_depends_on_the_state():
    domain = square(6)
    u, t = function(domain, values=lambda x: 1 + 0.3 * x[0] * x[1]), fem.Constant(domain, 0.0)
    moving = 1 + ufl.SpatialCoordinate(domain)[1] ** 2 * ufl.sin(3 * t)
    model = ebm.Model(
        z2=u,
        energy=(u**2 / 2 + u**4 / 4) * dx,
        r=lambda e, phi: 0.1 * inner(grad(e[u]), grad(phi[u])) * dx,
        ports={"heat": ebm.Port(lambda a, phi: a * u * phi[u] * dx, 1.0)},
        bcs={u: ebm.Dirichlet(moving, boundary(domain, lambda x: x[0] < 1e-9))},
        t=t,
    )
    compare(model, [u], modes=8, rtol=1e-5)


def test_edge_elements():
    element = basix.ufl.element("N1curl", "triangle", 2)
    a = function(square(6), element, values=lambda x: [np.sin(3 * x[1]), x[0] ** 2])
    energy = (ufl.curl(a) ** 2 / 20 + inner(a, a) ** 2) * dx
    compare(ebm.Model(z1=a, energy=energy, r=lambda e, phi: inner(e[a], phi[a]) * dx), [a], modes=4)


def test_submesh_and_a_lumped_field():
    domain = square(10)
    part, link = mesh.create_submesh(
        domain, 2, mesh.locate_entities(domain, 2, lambda x: x[0] < 0.51)
    )[:2]
    u, s, q = function(domain, values=bump), function(part, name="s"), ebm.lumped(domain)
    on_part, on_all = dx(domain=part), dx(domain=domain)
    model = ebm.Model(
        z1=[u, s, q],
        energy=(inner(grad(u), grad(u)) / 9 + (q - u) ** 4) * on_all + (s - u) ** 4 * on_part,
        r=lambda e, phi: (e[u] * phi[u] + e[q] * phi[q]) * on_all + e[s] * phi[s] * on_part,
        entity_maps=[link],
    )
    compare(model, [u, s], modes=4, unreduced=[q])


@pytest.mark.parametrize("kind", ["z1", "z2"])
def test_dirichlet_data_that_varies_in_time(kind):
    domain = square(10)
    u, t = function(domain, values=lambda x: 1 + x[1]), fem.Constant(domain, 0.0)
    data = 1 + ufl.SpatialCoordinate(domain)[1] * ufl.cos(5 * t)
    options = {"bcs": {u: ebm.Dirichlet(data, boundary(domain, lambda x: x[0] < 1e-9))}, "t": t}
    if kind == "z1":
        model = allen_cahn(u, 0.3, **options)
    else:
        model = ebm.Model(
            z2=u,
            energy=u**3 / 3 * dx,
            r=lambda e, phi: inner(grad(e[u]), grad(phi[u])) / 9 * dx,
            **options,
        )
    compare(model, [u])


def test_changed_constant_takes_effect():
    domain = square(16)
    u, width = function(domain, values=bump), fem.Constant(domain, 0.01)
    full, reduced, sampled = compare(allen_cahn(u, width), [u], 10 * TIMES, modes=5)
    width.value = 0.012
    solution, expected = rerun(sampled, full, [u]), rerun(reduced, full, [u])
    assert solution.energy == pytest.approx(expected.energy, rel=1e-4)
    assert abs(solution.energy[-1] / full.energy[-1] - 1) > 0.01


def test_what_cannot_be_hyperreduced():
    model, v, _ = paper_models.cahn_hilliard(16)
    full = ebm.solve(model, TIMES[:4], store=True)
    reduced = ebm.reduce(model, {v: ebm.pod(full.snapshots(v))})
    for target, training, message in [
        (model, full, "takes what `reduce` makes"),
        (reduced, full, "'w' has 289 unreduced unknowns"),
        (reduced, ebm.solve(model, TIMES[:2]), "store=True"),
        (reduced, [], "`training` must be"),
    ]:
        with pytest.raises(ebm.EBMError, match=message):
            ebm.hyperreduce(target, training)
