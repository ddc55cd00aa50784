"""Models whose fields leave the coupled factors give the states that MUMPS gives."""

import numpy as np
import pytest
from dolfinx import mesh
from helpers import WORLD, boundary, bump, distance, function, peak, square
from ufl import curl, div, dot, dx, grad, inner

import ebm_dolfinx as ebm
from ebm_dolfinx.linear.direct.mass import Mass
from ebm_dolfinx.linear.preconditioner import Preconditioner

pytestmark = pytest.mark.parallel
MUMPS = {"spatial_pc_type": "lu", "spatial_pc_factor_mat_solver_type": "mumps"}
#: With a Krylov method around it, MUMPS gets the whole matrix.
UNREDUCED = MUMPS | {"spatial_ksp_type": "richardson", "spatial_ksp_max_it": 1}


def maxwell():
    cube = mesh.create_unit_cube(WORLD, 6, 6, 6)
    E = function(cube, ("N1curl", 1), "E")
    E.interpolate(lambda x: np.outer([0, 0, 1], np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])))
    B = function(cube, ("RT", 1), "B")

    def half(a, b):
        return dot(a[B], curl(b[E])) * dx

    energy = (2 * dot(E, E) + dot(B, B)) / 2 * dx
    return ebm.Model(z2=[E, B], energy=energy, j=lambda e, f: half(e, f) - half(f, e)), E


def quartic_wave():
    domain = square(40)
    u = function(domain, values=lambda x: x[0] * bump(x))
    v = function(domain, name="v")
    model = ebm.Model(
        z1=[u, v],
        energy=(inner(grad(u), grad(u)) + u**4 + 3 * v**2) / 2 * dx,
        j=lambda e, f: (e[u] * f[v] - e[v] * f[u]) * dx,
        bcs={u: ebm.Dirichlet(0.0, boundary(domain, lambda x: x[0] < 1e-9))},
    )
    return model, u


def stokes():
    domain = square(16)
    v, p = function(domain, ("Lagrange", 2, (2,)), "v"), function(domain, name="p")
    x = function(domain, name="x", values=bump)
    model = ebm.Model(
        z2=v,
        z3=p,
        energy=dot(v, v) / 2 * dx,
        j=lambda e, f: (e[p] * div(f[v]) - f[p] * div(e[v])) * dx,
        r=lambda e, f: inner(grad(e[v]), grad(f[v])) * dx,
        ports={"stirring": ebm.Port(lambda a, f: 1e3 * a * x * f[v][0] * dx, np.sin)},
        bcs={v: ebm.Dirichlet(0.0, boundary(domain))},
        nullspace={p: 1.0},
    )
    return model, v


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize(("build", "removed"), [(maxwell, 3), (quartic_wave, 1), (stokes, 1)])
def test_fields_are_removed_and_the_state_is_the_same(build, removed, k, monkeypatch):
    counts, set_up = [], Preconditioner.set_up

    def counting(self, jacobian):
        set_up(self, jacobian)
        counts[:] = [(len(f._direct.removed), f.is_frontal) for f in self._factors if f._direct]

    monkeypatch.setattr(Preconditioner, "set_up", counting)
    fields = []
    for options, expected in (UNREDUCED, []), (MUMPS, [(removed, False)]), ({}, [(removed, True)]):
        model, field = build()
        solution = ebm.solve(model, [0, 0.02, 0.04], degree=k, petsc_options=options)
        fields.append(field)
        assert set(counts) == set(expected)
        assert abs(solution.defect).max() < 1e-13 * solution.energy.max()
        assert distance(fields[0], field) < 1e-11


def wave(unit=1.0, drift=0.0):
    """With a drift, the position's rate is the velocity plus an input, which no field holds."""
    domain = square(40)
    u = function(domain, values=lambda x: unit * x[0] * bump(x))
    v, x = function(domain, name="v"), function(domain, name="x", values=bump)
    port = ebm.Port(lambda a, f: drift * a * x * f[v] * dx, np.sin)
    model = ebm.Model(
        z1=[u, v],
        energy=(inner(grad(u), grad(u)) / unit**2 + v**2) / 2 * dx,
        j=lambda e, f: (e[u] * f[v] - e[v] * f[u]) / unit * dx,
        ports={"drift": port} if drift else {},
        bcs={u: ebm.Dirichlet(0.0, boundary(domain, lambda x: x[0] < 1e-9))},
    )
    return model, u


@pytest.mark.parametrize(
    ("build", "factorised"),
    [
        (maxwell, 0),
        (wave, 0),
        (lambda: wave(unit=1e-9), 0),
        (lambda: wave(drift=1.0), 1),
        (lambda: wave(drift=1e-10), 1),
    ],
)
def test_degree_one_needs_a_mass_matrix_only_for_what_the_state_does_not_give(
    build, factorised, monkeypatch
):
    calls, factor = [], Mass._factor
    monkeypatch.setattr(Mass, "_factor", lambda self: calls.append(self) or factor(self))
    (model, field), (other, expected) = build(), build()
    options = {"times": np.linspace(0, 0.4, 41), "degree": 1, "check_start": False}
    solution = ebm.solve(model, **options)
    assert len(calls) == factorised
    assert solution.stats["iterations"] < 50
    assert abs(solution.defect).max() < 1e-13 * solution.energy.max()
    ebm.solve(other, **options, petsc_options=UNREDUCED)
    assert distance(field, expected) < 1e-12 * peak(expected.x.array)
    assert distance(field, build()[1]) > 0.1 * peak(expected.x.array)


def test_damped_wave_at_fixed_steps_takes_few_iterations():
    u = function(square(40), values=bump)
    v = function(u.function_space.mesh, name="v")
    model = ebm.Model(
        z1=[u, v],
        energy=(inner(grad(u), grad(u)) + u**4 + v**2) / 2 * dx,
        j=lambda e, f: (e[u] * f[v] - e[v] * f[u]) * dx,
        r=lambda e, f: e[u] * f[u] / 10 * dx,
    )
    solution = ebm.solve(model, np.linspace(0, 0.2, 11))
    assert solution.dissipated.sum() > 1e-4 * solution.energy[0]
    assert solution.stats["iterations"] < 60
