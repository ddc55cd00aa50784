"""An outlet as a feedback port keeps its boundary condition."""

import cylinder
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import boundary, function, integral, norm, relative_defect, square
from ufl import div, dot, dx, grad, inner

import ebm_dolfinx as ebm

pytestmark = pytest.mark.parallel
NU = 0.05


def test_poiseuille_flow_leaves_through_the_port_and_is_bent_without_it():
    domain = square(4)
    v, p = function(domain, ("Lagrange", 2, (2,)), "v"), function(domain, name="p")
    (x, y), n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    exact, share = ufl.as_vector([4 * y * (1 - y), 0]), fem.Constant(domain, 0.5)
    outlet = mesh.meshtags(domain, 1, boundary(domain, lambda x: np.isclose(x[0], 1)), 1)
    closed = boundary(domain, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0))
    ds = ufl.ds(1, subdomain_data=outlet)

    def flow(convection):
        return ebm.Model(
            z2=v,
            z3=p,
            energy=inner(v, v) / 2 * dx,
            j=lambda e, phi: (
                (e[p] * div(phi[v]) - phi[p] * div(e[v]) - convection(e[v], phi[v])) * dx
            ),
            r=lambda e, phi: NU * inner(grad(e[v]), grad(phi[v])) * dx,
            ports={"out": ebm.Port(lambda u, phi: dot(u, phi[v]) * ds, -share * dot(v, n) * v)},
            bcs={v: ebm.Dirichlet(exact, closed)},
        )

    v.interpolate(lambda x: [4 * x[1] * (1 - x[1]), 0 * x[1]])
    with pytest.raises(ebm.StructureError, match=r"not skew.*outlet.*feedback port.*open-bound"):
        flow(lambda a, b: inner(grad(a) * v, b))
    model = flow(lambda a, b: (inner(grad(a) * v, b) - inner(grad(b) * v, a)) / 2)
    solution = ebm.solve(model, np.linspace(0, 1, 6))
    assert norm(v - exact) < 1e-11 and norm(p - 8 * NU * (1 - x)) < 1e-10
    assert solution.supplied_by["out"].sum() == pytest.approx(-8 / 35)
    assert solution.dissipated.sum() == pytest.approx(16 / 3 * NU)
    share.value = 0
    ebm.solve(model, np.linspace(0, 1, 11))
    assert norm(v - exact) > 0.02


def test_cylinder_demo_reaches_the_largest_drag_on_a_coarse_mesh():
    solution, v, p = cylinder.run(cells=(4, 4, 4, 5), end=4.2, steps=21)
    area = integral(1 * dx(v.function_space.mesh))
    assert area == pytest.approx(2.2 * 0.41 - np.pi * 0.05**2, abs=1e-6)
    drag = cylinder.figures(solution, p)["largest drag"]
    assert drag == pytest.approx(cylinder.REFERENCE["largest drag"], rel=5e-3)
    assert relative_defect(solution) < 1e-10
