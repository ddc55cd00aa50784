"""A form has the value and the derivatives of its formula, at zero and at large arguments too."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, dealt, function, peak, square
from scipy.special import expit
from test_cell_loops import lanes, lower_thresholds  # noqa: F401
from ufl import conditional, cosh, ds, dx, exp, grad, inner, ln, max_value, sinh, sqrt, tanh

import ebm_dolfinx as ebm
from ebm_dolfinx.forms.arithmetic import as_written
from ebm_dolfinx.system.protocol import Points, matrix_of

pytestmark = pytest.mark.parallel
ARGUMENTS = np.array([0, 1e-9, 0.3, 2, 39, 41, 400, 720, 1e6])
ARGUMENTS = np.r_[-ARGUMENTS[:0:-1], ARGUMENTS]


def sech(x):
    return 2 * np.exp(-abs(x)) / (1 + np.exp(-2 * abs(x)))


def logistic(x):
    slope = expit(x) * expit(-x)
    return expit(x), slope, -slope * np.tanh(x / 2)


def hyperbolic_tangent(x):
    return np.tanh(x), sech(x) ** 2, -2 * np.tanh(x) * sech(x) ** 2


def ramp(x, p):
    return [
        c * np.where(x > 0, np.where(x > 0, x, 1) ** (p - n), 0)
        for n, c in enumerate([1, p, p * (p - 1)])
    ]


def parabola(x):
    return x**2, 2 * x, 2 + 0 * x


def gompertz(x):
    inner = np.exp(np.minimum(x, 20))
    return np.exp(-inner) * np.array([1 + 0 * x, -inner, inner**2 - inner])


def step(x):
    return conditional(x > 1, 1000, 2)


def in_steps(high, low):
    return lambda x: np.where(x > 1, high, low) * np.array(parabola(x))


#: Each formula of x and of a Constant that is 2, and its value and two derivatives.
FORMULAS = [
    (lambda x, _: tanh(x), hyperbolic_tangent),
    (lambda x, _: sinh(x) / cosh(x), hyperbolic_tangent),
    (lambda x, _: 1 / (1 + exp(-x)), logistic),
    (lambda x, _: exp(x) / (1 + exp(x)), logistic),
    (lambda x, _: (1 + 10 ** (-x / np.log(10))) ** -1, logistic),
    (lambda x, _: ln(1 + exp(x)), lambda x: (np.logaddexp(0, x), *logistic(x)[:2])),
    (
        lambda x, _: ln(exp(x) + exp(2 * x)),
        lambda x: (np.logaddexp(x, 2 * x), 1 + expit(x), logistic(x)[1]),
    ),
    (
        lambda x, _: ln(cosh(x)),
        lambda x: (np.logaddexp(x, -x) - np.log(2), *hyperbolic_tangent(x)[:2]),
    ),
    (
        lambda x, two: 1 / cosh(x) ** two,
        lambda x: (*hyperbolic_tangent(x)[1:], sech(x) ** 2 * (4 - 6 * sech(x) ** 2)),
    ),
    (
        lambda x, _: 2 * ufl.atan(exp(x)),
        lambda x: (2 * np.arctan(np.tanh(x / 2)) + np.pi / 2, sech(x), -sech(x) * np.tanh(x)),
    ),
    (lambda x, _: exp(-exp(x)), gompertz),
    (lambda x, _: max_value(x, 0) ** 1.5, lambda x: ramp(x, 1.5)),
    (lambda x, _: x * sqrt((x + abs(x)) / 2), lambda x: ramp(x, 1.5)),
    (lambda x, _: ((abs(x) - x) / 2) ** 1.5, lambda x: np.array([[1], [-1], [1]]) * ramp(-x, 1.5)),
    (lambda x, _: abs(x) * abs(x), parabola),
    (lambda x, two: abs(x) ** two, parabola),
    (lambda x, _: sqrt(x**2) ** 2, parabola),
    (lambda x, _: x**2 / step(x), in_steps(1e-3, 0.5)),
    (lambda x, _: x**2 * step(x) ** -2, in_steps(1e-6, 0.25)),
    (lambda x, _: x**2 * (step(x) * step(x) * 10**9), in_steps(1e15, 4e9)),
    (lambda x, _: x**2 * (ufl.min_value(step(x), 7) / 2), in_steps(3.5, 1)),
    (lambda x, _: x**2 * (abs(-step(x)) / 2000), in_steps(0.5, 1e-3)),
    (lambda x, _: x**2 * conditional(x > 1, 10**30, -(2**63)), in_steps(1e30, -(2.0**63))),
]


def on_unit_cells(count, width):
    """A field with a row of values for each cell, and which cells this rank has."""
    line = mesh.create_interval(WORLD, count, [0, count], partitioner=dealt)
    u = function(line, ("DG", 0, (width,)))
    return u, u.function_space.tabulate_dof_coordinates()[:, 0].astype(int)


def derivatives(system):
    layout = system.layout
    state = layout.with_ghosts(system.read())[None]
    gradient, points = system.operators().gradient, Points(state, state, np.zeros(1))
    slopes = [slope for term in gradient.terms for slope in term.slopes(points)]
    second = matrix_of(slopes, layout.local_size).diagonal()
    if gradient.by_state is not None:
        second = second + gradient.by_state.diagonal()
    return layout.summed(gradient.values(points)[0]), layout.summed(second)


@pytest.mark.parametrize("in_lanes", [False, True])
def test_energies_have_the_derivatives_of_their_formulas(in_lanes, lanes, monkeypatch):  # noqa: F811
    if in_lanes:
        lower_thresholds(monkeypatch)
    u, cells = on_unit_cells(len(ARGUMENTS), len(FORMULAS))
    two, weights = fem.Constant(u.function_space.mesh, 2.0), u.copy()
    terms = [weights[i] * formula(u[i], two) for i, (formula, _) in enumerate(FORMULAS)]
    weights.x.array[:], u.x.array[:] = 1.0, np.repeat(ARGUMENTS[cells], len(FORMULAS))
    system = ebm.Model(z1=u, energy=sum(terms) * dx)._system
    exact = np.array([truth(ARGUMENTS) for _, truth in FORMULAS]).transpose(1, 2, 0)
    for found, expected in zip(derivatives(system), exact[1:]):
        assert found == pytest.approx(expected[cells].ravel()[: len(found)], rel=1e-12, abs=2e-15)
    state = system.layout.with_ghosts(system.read())
    for place in np.ndindex(exact[0].shape):
        weights.x.array[:] = np.outer(cells == place[0], np.eye(len(FORMULAS))[place[1]]).ravel()
        found = WORLD.allreduce(system.energy(state))
        assert found == pytest.approx(exact[0][place], rel=1e-12, abs=2e-15), place
    assert (max(lanes) > 1) == in_lanes


def test_expressions_have_the_values_of_their_formulas():
    u, cells = on_unit_cells(len(ARGUMENTS), len(FORMULAS))
    line, x = u.function_space.mesh, function(u.function_space.mesh, ("DG", 0))
    x.x.array[:] = ARGUMENTS[cells]
    formulas = ufl.as_vector([formula(x, fem.Constant(line, 2.0)) for formula, _ in FORMULAS])
    u.interpolate(fem.Expression(as_written(formulas), np.array([[0.5]])))
    exact = np.array([truth(x.x.array)[0] for _, truth in FORMULAS])
    assert u.x.array == pytest.approx(exact.T.ravel(), rel=1e-12, abs=2e-15)


def test_roots_have_their_limits_at_rest():
    """Each term has a derivative of zero there, or is a force that vanishes."""
    u = function(square(2))
    p, flat = fem.Constant(u.function_space.mesh, 1.5), inner(grad(u), grad(u))
    energy = sqrt(flat) ** 3 + flat**0.75 + flat ** (p / 2) + ln(cosh(sqrt(flat))) + u * sqrt(u)
    energy += max_value(sqrt(flat) - 1, 0) ** 2 + exp(-1 / u) + u
    system = ebm.Model(
        z1=u,
        energy=energy * dx,
        r=lambda e, phi: (abs(e[u]) ** (p - 2) * e[u] + e[u] / sqrt(e[u] ** 2)) * phi[u] * dx,
        check_structure=False,
    )._system
    rest = np.zeros((1, system.layout.local_size))
    operators, points = system.operators(), Points(rest, rest, np.zeros(1))
    assert WORLD.allreduce(operators.gradient.values(points).sum()) == pytest.approx(1, rel=1e-14)
    assert peak(operators.r.values(points)) == 0


def test_every_part_of_a_model_means_what_was_written():
    """u relaxes to 2 and v follows u; w is held at 3, and `kept` stays as it is."""
    domain = square(2)
    u, v, kept = (function(domain, ("DG", 0), name) for name in ("u", "v", "kept"))
    w, t = function(domain, name="w"), fem.Constant(domain, 0.0)
    x = ufl.SpatialCoordinate(domain)
    half = 1 / conditional(x[0] < 2, 2, 1000)

    def one(field):
        big = 1e4 * (field + 1)
        return tanh(big) * exp(big) / (1 + exp(big)) * ln(cosh(big) * 2) / big

    model = ebm.Model(
        z1=[u, v, kept, w],
        energy=(half * u**2 * one(u) + w**2 * one(t)) * dx + half * tanh(1e4 * (v + 1)) * ds,
        j=lambda e, phi: half * one(v) * (e[kept] * phi[v] - e[v] * phi[kept]) * dx,
        r=lambda e, phi: sum(2 * half * one(f) * e[f] * phi[f] for f in (u, v, kept, w)) * dx,
        ports={"push": ebm.Port(lambda a, phi: a * half * phi[u] * dx, 4 * one(u))},
        bcs={w: ebm.Dirichlet(3 * one(t) * conditional(t < 9, 10**20, 1) / 1e20, boundary(domain))},
        invariants={"kept": half * one(kept) * kept**2 * dx},
        t=t,
    )
    w.x.array[:], kept.x.array[:] = 3, 1
    observe = {"rim": half * one(w) * w * ds, "slope": one(x[0]).dx(0) * dx}
    sol = ebm.solve(model, np.linspace(0, 1, 6), observe=observe)
    assert peak(u.x.array - 2 * (1 - np.exp(-1))) < 1e-8
    assert sol.energy[0] == pytest.approx(9 + 2)
    assert sol.observed["rim"] == pytest.approx(6)
    assert peak(sol.observed["slope"]) < 1e-10
    assert peak(sol.supplied_by["time"]) < 1e-10


@pytest.mark.parametrize("term", [lambda u: ufl.bessel_J(0.5, u), lambda u: ufl.bessel_I(0, u)])
def test_bessel_functions_that_c_lacks_are_refused(term):
    u = function(square(2))
    with pytest.raises(ebm.EBMError, match="of whole orders"):
        ebm.Model(z1=u, energy=term(u) * dx)
