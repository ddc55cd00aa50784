"""The PETSc options that users bring from other scripts, on models with coupled fields."""

import numpy as np
import pytest
from dolfinx import mesh
from helpers import WORLD, function, peak
from ufl import dx

import ebm_dolfinx as ebm

pytestmark = pytest.mark.parallel


def pipe():
    """Air in a pipe, in SI units. The equations of its efforts have zeros on the diagonal."""
    line = mesh.create_unit_interval(WORLD, 80)
    density = function(line, ("DG", 0), "density", lambda x: 1.2 + 0.01 * np.cos(np.pi * x[0]))
    v = function(line, name="v")
    ends = mesh.locate_entities_boundary(line, 0, lambda x: x[0] < 2)
    return ebm.Model(
        z2=[density, v],
        energy=(density * v**2 / 2 + 5e4 * (density - 1.2) ** 2) * dx,
        j=lambda e, phi: (e[density] * phi[v].dx(0) - e[v].dx(0) * phi[density]) * dx,
        bcs={v: ebm.Dirichlet(0.0, ends)},
    ), v


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"pc_type": "redundant"},
        {"snes_type": "newtontr"},
        {"spatial_pc_type": "lu"},
    ],
)
def test_lu_pivots(options):
    (model, found), (other, expected), times = pipe(), pipe(), np.linspace(0, 1e-3, 6)
    solution = ebm.solve(model, times, petsc_options=options, petsc_options_prefix="mine_")
    ebm.solve(other, times)
    assert peak(expected.x.array) > 1 and peak(found.x.array - expected.x.array) < 1e-9
    assert solution.stats["steps"] == 5 and abs(solution.defect).max() < 1e-13 * solution.energy[0]


def test_failure_names_the_options():
    options = {"ksp_type": "preonly", "pc_type": "jacobi"}
    with pytest.raises(ebm.ConvergenceError, match="without the PETSc options"):
        ebm.solve(pipe()[0], [0, 1e-3], petsc_options=options | {"snes_max_it": 5})


@pytest.mark.parametrize("kind", ["newtonls", "newtontr"])
def test_petsc_method_goes_on_at_rest(kind):
    u = function(
        mesh.create_unit_interval(WORLD, 80), values=lambda x: 1 + np.cos(np.pi * x[0]) / 10
    )
    model = ebm.Model(
        z1=u,
        energy=(u.dx(0) ** 2 / 200 + u**4 / 4 - 2 * u) * dx,
        r=lambda e, phi: e[u] * phi[u] * dx,
    )
    ebm.solve(model, np.linspace(0, 10, 41), petsc_options={"snes_type": kind})
    assert peak(u.x.array - 2 ** (1 / 3)) < 1e-12
