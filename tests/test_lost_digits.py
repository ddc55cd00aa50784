"""Terms that lose digits within themselves, against the same terms written without the loss."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import WORLD, allen_cahn, boundary, bump, function, peak, square
from ufl import dot, dx, grad, inner, tr

import ebm_dolfinx as ebm
from ebm_dolfinx.nonlinear import lost_digits

pytestmark = pytest.mark.parallel


def strip(is_textbook, has_inertia=True, unit=1.0, cells=(12, 2), viscosity=1e6):
    """Steel under a weight that sets in smoothly. Its strains rise from nothing to 1e-5."""
    domain = mesh.create_rectangle(WORLD, [[0, 0], [1, 0.1]], cells)
    u, v = (function(domain, ("P", 2, (2,)), name) for name in "uv")
    g, one, density = grad(u) / unit, ufl.Identity(2), 7800 / unit**2
    strain = ((one + g).T * (one + g) - one if is_textbook else g + g.T + g.T * g) / 2
    energy = (8e10 * inner(strain, strain) + 6e10 * tr(strain) ** 2) * dx(degree=4)
    weight = ebm.Port(
        lambda f, phi: -7800 * f * phi[u][1] / unit * dx, lambda t: 9.81 * np.sin(100 * t) ** 4
    )
    options = {
        "r": lambda e, phi: viscosity / unit**2 * inner(grad(e[u]), grad(phi[u])) * dx,
        "ports": {"weight": weight},
        "bcs": {u: ebm.Dirichlet(0.0, boundary(domain, lambda x: x[0] < 1e-9))},
    }
    if not has_inertia:
        return ebm.Model(z1=u, energy=energy, **options), u
    return ebm.Model(
        z1=[u, v],
        energy=energy + density / 2 * dot(v, v) * dx,
        j=lambda e, phi: density * (dot(e[u], phi[v]) - dot(e[v], phi[u])) * dx,
        **options,
    ), u


@pytest.mark.parametrize("has_inertia", [True, False])
@pytest.mark.parametrize(
    ("times", "options", "unit", "error"),
    [
        ([0, 0.015], {"rtol": 1e-3}, 1.0, 1e-3),
        ([0, 0.015], {"rtol": 1e-6}, 1e9, 3e-6),
        (np.linspace(0, 0.015, 31), {}, 1.0, 1e-9),
        (np.linspace(0, 0.015, 31), {"iterative": True}, 1e-6, 1e-9),
    ],
)
def test_green_strain_from_rest(has_inertia, times, options, unit, error):
    (model, found), (other, expected) = (strip(b, has_inertia, unit) for b in (True, False))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The energy balance is off.*loses digits")
        solution = ebm.solve(model, times, **options)
    usual = ebm.solve(other, times, **options).stats
    assert peak(expected.x.array) > 1e-5 * unit
    assert peak(found.x.array - expected.x.array) < error * peak(expected.x.array)
    assert abs(solution.defect).max() < 1e-9 * solution.energy.max()
    assert solution.stats["iterations"] < 3 * usual["iterations"]
    assert solution.stats["factorizations"] < usual["factorizations"] + 15


def test_few_lost_digits_cost_no_factorisations_on_a_fine_mesh():
    model, u = strip(True, has_inertia=False, cells=(128, 12), viscosity=1.0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The energy balance is off.*loses digits")
        stats = ebm.solve(model, np.linspace(0, 0.015, 21)).stats
    assert peak(u.x.array) > 1e-5 and stats["factorizations"] < 6


def small_swing(gradient):
    return ebm.MatrixModel(
        energy=lambda z: z[1] ** 2 / 2 + z[0] ** 2 / 2 + z[0] ** 3 / 6,
        gradient=(gradient, lambda z: np.diag([1 + z[0], 1.0])),
        z2=[1e-9, 0.0],
        j=[[0, 1], [-1, 0]],
        check_structure=False,
    )


def test_loss_is_told_and_rounding_is_left_as_it_was():
    model = small_swing(lambda z: [((1 + z[0]) ** 2 - 1) / 2, z[1]])
    with pytest.warns(ebm.EBMWarning, match="balance is off.*loses digits"):
        stats = ebm.solve(model, np.linspace(0, 4, 41)).stats
    assert model.z2 == pytest.approx(1e-9 * np.array([np.cos(4), -np.sin(4)]), rel=1e-6, abs=0)
    assert stats["steps"] == 40 and stats["iterations"] < 6 * 40
    assert rounds_to_nearest()


def rounds_to_nearest(tiny=1e-20):
    return 1 + tiny == 1 == 1 - tiny


def test_error_in_a_term_leaves_the_rounding_as_it_was():
    def gradient(z):
        if not rounds_to_nearest():
            raise KeyError("mine")
        return [((1 + z[0]) ** 2 - 1) / 2, z[1]]

    with pytest.raises((KeyError, ebm.EBMError), match="mine"):
        ebm.solve(small_swing(gradient), np.linspace(0, 4, 41))
    assert rounds_to_nearest()


def test_condition_that_tips_with_the_rounding_is_no_round_off():
    """A material's marker lies right on the threshold."""
    u = function(square(), values=lambda x: 1 + x[0])
    marker = function(u.function_space.mesh, name="marker", values=lambda x: 0.3 + 0 * x[0])
    energy = ufl.conditional(marker > 0.3, 2.0, 1.0) * u**4 * dx
    model = ebm.Model(z1=u, energy=energy, r=lambda e, phi: e[u] * phi[u] * dx)
    with ebm.Stepper(model) as stepper:
        stepper.step(1e-3)
        solver = stepper._run.integrator.solver
        rates = np.zeros((3, solver.slab.layout.size))
        assert (
            peak(lost_digits._rounding_error(solver.slab, rates, solver.slab.residual(rates)))
            > 1e-6
        )
        assert solver.lost_digits(rates) is None


@pytest.mark.parametrize("is_confirmed", [False, True])
def test_round_off_of_a_wild_iterate_is_no_excuse(is_confirmed, monkeypatch):
    """After a correction that diverges, the terms and their round-off dwarf the Jacobian."""
    if is_confirmed:
        monkeypatch.setattr(lost_digits, "_MOST_LIKE", np.inf)
    with ebm.Stepper(allen_cahn(function(square(), values=bump))) as stepper:
        stepper.step(1e-3)
        solver = stepper._run.integrator.solver
        vector = 1e16 * np.random.default_rng(0).normal(size=(3, solver.slab.layout.size))
        norm = solver._norm(None)
        assert (solver.lost_digits(vector) is not None) == is_confirmed
        assert not norm.is_lost_in_a_term(norm.measure(0 * vector, vector))


def test_one_jump_of_h_does_not_excuse_later_slabs():
    """They need more points in time, for an error that is far below the jump."""
    model = ebm.MatrixModel(
        energy=lambda z: np.exp(z[0]) + z[1] ** 2 / 2 + 0.01 * (z[1] < -0.5),
        gradient=lambda z: [np.exp(z[0]), z[1]],
        z2=[3.0, -0.49],
        j=[[0, 1], [-1, 0]],
        check_structure=False,
    )
    with pytest.warns(ebm.EBMWarning, match="not continuous"):
        solution = ebm.solve(model, np.append(0, 0.001 + np.linspace(0, 2, 6)), degree=1)
    assert abs(solution.defect[0]) == pytest.approx(0.01)
    assert abs(solution.defect[1:]).max() < 1e-12


def test_function_that_fails_under_other_roundings_is_no_round_off():
    """Vectorised sines do. The slabs must get the further points in time that they need."""

    def gradient(z):
        return [np.sin(z[0]) + 1e-6 * np.sin(1e5 * z[0]) * (not rounds_to_nearest()), z[1]]

    model = ebm.MatrixModel(
        energy=lambda z: z[1] ** 2 / 2 - np.cos(z[0]),
        gradient=gradient,
        z2=[0.0, 3.0],
        j=[[0, 1], [-1, 0]],
    )
    solution = ebm.solve(model, np.linspace(0, 8, 11))
    assert solution.stats["projection_points"] > 5 and abs(solution.defect).max() < 1e-13
