"""Bad input is named on every rank, and nothing is lost."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, allen_cahn, boundary, bump, distance, function, heat, run_python, square
from ufl import dx, grad, inner

import ebm_dolfinx as ebm


@pytest.fixture
def u():
    return function(square(), values=bump)


def mass(u):
    return lambda e, phi: e[u] * phi[u] * dx


BAD_MODELS = {
    "given twice": lambda u, w, t: {"z2": u},
    "not a field of the model": lambda u, w, t: {"r": mass(w)},
    "no field that stores energy": lambda u, w, t: {"z1": None},
    "none of the fields": lambda u, w, t: {"energy": w**2 * dx},
    "has no equation": lambda u, w, t: {"z3": w},
    "which is in z3": lambda u, w, t: {"z3": w, "energy": (u**2 + w**2) * dx},
    "invariant 'I' must depend on z1 or z2": lambda u, w, t: {"invariants": {"I": t * u * dx}},
    "must be a UFL functional": lambda u, w, t: {"energy": u**2},
    "r is not linear in phi": lambda u, w, t: {"r": lambda e, phi: e[u] * phi[u] ** 2 * dx},
    "j is not linear in phi": lambda u, w, t: {"j": lambda e, phi: (phi[u] + 1) * e[u] * dx},
    "must give a UFL form": lambda u, w, t: {"r": lambda e, phi: e[u] * phi[u]},
    "must be a function of": lambda u, w, t: {"r": u**2 * dx},
    "not linear in u": lambda u, w, t: {
        "ports": {"p": ebm.Port(lambda a, phi: a**2 * phi[u] * dx)}
    },
    "must map names to Ports": lambda u, w, t: {"ports": [1]},
    "must be a fem.Function": lambda u, w, t: {"z2": [3.0]},
    "not among z1": lambda u, w, t: {"bcs": {w: ebm.Dirichlet(0.0, [])}},
    "touches no degree of freedom": lambda u, w, t: {"bcs": {u: ebm.Dirichlet(0.0, [])}},
    "has no tags": lambda u, w, t: {"energy": u**2 * dx(1)},
}


@pytest.mark.parallel
@pytest.mark.parametrize("message", BAD_MODELS)
def test_bad_model(u, message):
    w, t = fem.Function(u.function_space, name="w"), fem.Constant(u.function_space.mesh, 0.0)
    arguments = {"z1": u, "energy": u**2 * dx, "r": mass(u), "t": t}
    with pytest.raises(ebm.EBMError, match=message):
        ebm.Model(**arguments | BAD_MODELS[message](u, w, t))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 1, 1]}, r"must increase, but times\[1\]"),
        ({"times": [0]}, "at least 2"),
        ({"times": [0, np.nan]}, "NaN"),
        ({"degree": 11}, "from 1 to 10"),
        ({"degree": 2.5}, "integer"),
        ({"quadrature_points": 2}, "from 3 to"),
        ({"rtol": -1}, "not negative"),
        ({"max_step": 0.1}, "Give `rtol`"),
        ({"resume": True}, "give `checkpoint`"),
    ],
)
def test_bad_arguments(u, arguments, message):
    with pytest.raises(ebm.EBMError, match=message):
        ebm.solve(heat(u), **{"times": [0, 1]} | arguments)


@pytest.mark.parallel
def test_nan_in_the_start_on_one_rank(u):
    model = heat(u)
    u.x.array[: WORLD.rank == 0] = np.nan
    with pytest.raises(ebm.EBMError, match="'u' holds NaN"):
        ebm.solve(model, [0, 1])


@pytest.mark.parallel
def test_nan_in_an_input(u):
    port = ebm.Port(lambda a, phi: a * phi[u] * dx, lambda t: np.nan if t > 0.1 else 1.0)
    with pytest.raises(ebm.EBMError, match="port 'source' is NaN"):
        ebm.solve(heat(u, ports={"source": port}), [0, 0.1, 0.2])


@pytest.mark.parallel
def test_failed_slab_keeps_the_state_and_the_solution(u):
    t = fem.Constant(u.function_space.mesh, 0.0)
    port = ebm.Port(lambda a, phi: a * phi[u] * dx, ufl.sqrt(0.25 - t))
    model, states = allen_cahn(u, ports={"root": port}, t=t), []
    with pytest.raises(ebm.ConvergenceError, match=r"t = 0.2 failed.*NaN") as caught:
        ebm.solve(model, [0, 0.1, 0.2, 0.3], callback=lambda step: states.append(u.x.array.copy()))
    assert caught.value.t == t.value == 0.2
    assert caught.value.solution.t.tolist() == [0, 0.1, 0.2]
    assert distance(u, states[-1]) == 0


@pytest.mark.parallel
def test_iteration_limit_raises_and_the_stepper_goes_on(u):
    start = u.x.array.copy()
    with ebm.Stepper(allen_cahn(u), petsc_options={"snes_max_it": 1}) as stepper:
        with pytest.raises(ebm.ConvergenceError, match="snes_max_it"):
            stepper.step(1.0)
        assert distance(u, start) == 0
        stepper.solver.max_it = 100
        assert stepper.step(0.5).t == 0.5


NOT_STRUCTURED = {
    "j is not skew.*'u' and 'w'": {"j": lambda u, w, e, phi: e[w] * phi[u] - 0.999 * e[u] * phi[w]},
    "j is not skew.*of 'w'": {"j": lambda u, w, e, phi: w * e[w] * phi[w] * 1e-20},
    "j is not skew": {"j": lambda u, w, e, phi: u * e[w] * phi[u]},
    "r can be negative.*'u'": {
        "r": lambda u, w, e, phi: inner(grad(e[u]), grad(phi[u])) - 0.01 * e[u] * phi[u]
    },
    "r can be negative.*together": {
        "r": lambda u, w, e, phi: 1e9 * e[u] * phi[u] + 1e-9 * e[w] * phi[w] + 2.1 * e[u] * phi[w]
    },
    "r can be negative": {"r": lambda u, w, e, phi: (e[u] - e[u] ** 3) * phi[u]},
}


@pytest.mark.parallel
@pytest.mark.parametrize("message", NOT_STRUCTURED)
def test_structure_check(message):
    domain = square()
    u, w = function(domain), function(domain, name="w")
    ((name, integrand),) = NOT_STRUCTURED[message].items()
    arguments = {name: lambda e, phi: integrand(u, w, e, phi) * dx}
    arguments |= {"z1": [u, w], "energy": (u**2 + w**2) * dx}
    w.x.array[:] = 0.5
    with pytest.raises(ebm.StructureError, match=message):
        ebm.Model(**arguments)
    ebm.Model(**arguments, check_structure=False)
    assert distance(u, 0) == distance(w, 0.5) == 0


@pytest.mark.parallel
def test_j_that_is_skew_only_under_its_boundary_conditions():
    domain = square()
    u = function(domain, values=lambda x: x[0] * (1 - x[0]))
    arguments = {"z2": u, "energy": u**2 / 2 * dx, "j": lambda e, phi: e[u].dx(0) * phi[u] * dx}
    with pytest.raises(ebm.StructureError):
        ebm.Model(**arguments)
    ends = boundary(domain, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    solution = ebm.solve(ebm.Model(**arguments, bcs={u: ebm.Dirichlet(0.0, ends)}), [0, 0.1])
    assert abs(np.diff(solution.energy)) < 1e-15


def test_unchecked_j_that_is_not_skew_is_reported_by_the_ledger():
    model = ebm.MatrixModel(z2=[1, 0], energy=np.eye(2), j=[[0, 1], [-2, 0]], check_structure=False)
    with pytest.warns(ebm.EBMWarning, match="j is not skew"):
        ebm.solve(model, [0, 0.1])


@pytest.mark.parametrize(
    ("fake", "message"),
    [
        ("sys.modules['dolfinx'] = None", "needs DOLFINx 0.11.*binary"),
        ("import dolfinx; dolfinx.__version__ = '0.9.0'", "found DOLFINx 0.9.0"),
        ("import dolfinx, petsc4py.PETSc as p; p.ScalarType = numpy.complex128", "real-mode"),
    ],
)
def test_import_says_what_to_install(fake, message):
    script = f"""import sys, mpi4py.MPI, numpy, pytest
{fake}
with pytest.raises(ImportError, match={message!r}):
    import ebm_dolfinx
print("refused")
"""
    assert "refused" in run_python("-c", script)
