"""Named losses, and the jumps of Dirichlet data, in every kind of system."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import boundary, bump, function, heat, integral, square
from ufl import dx

import ebm_dolfinx as ebm
from ebm_dolfinx.system.protocol import Points

pytestmark = pytest.mark.parallel
TIMES = np.linspace(0, 0.5, 6)


def powers(model):
    """Each loss's <r(e), e>, with the fields' values as the efforts."""
    system = model._system
    e = system.layout.with_ghosts(system.read())[None]
    operators, points = system.operators(), Points(e, e, np.zeros(1))
    terms = [term for loss in operators.losses.values() for term in loss.terms]
    assert list(map(id, terms)) == list(map(id, operators.r.terms))
    values = {name: loss.values(points)[0] for name, loss in operators.losses.items()}
    assert sum(values.values()) == pytest.approx(operators.r.values(points)[0])
    return {name: system.layout.comm.allreduce(v @ e[0]) for name, v in values.items()}


def two_losses(u, **options):
    losses = {
        "linear": lambda e, phi: 2 * e[u] * phi[u] * dx,
        "cubic": lambda e, phi: e[u] ** 3 * phi[u] * dx,
    }
    return ebm.Model(z1=u, energy=u**2 / 2 * dx, r=losses, **options)


def test_losses_of_full_and_reduced_models(folder):
    u = function(square(4), values=bump)
    model = two_losses(u)
    run = ebm.solve(model, TIMES, store=True)
    expected = {"linear": integral(2 * u**2 * dx), "cubic": integral(u**4 * dx)}
    basis = ebm.pod(run.snapshots(u), rtol=1e-7)
    reduced = ebm.reduce(model, {u: basis})
    sampled = ebm.hyperreduce(reduced, run, rtol=1e-7)
    sampled.save(folder / "rule.ebm")
    modes = np.array([mode.x.array for mode in basis.modes]).T
    flat = ebm.Manifold(lambda c: modes @ c, lambda c: modes, np.zeros(len(basis)))
    for each in model, reduced, sampled, ebm.load_cubature(folder / "rule.ebm", reduced):
        assert powers(each) == pytest.approx(expected, rel=1e-3)
    assert powers(ebm.reduce(model, {u: flat})) == pytest.approx(expected, rel=1e-3)


def test_named_losses_act_as_their_sum():
    model = ebm.MatrixModel(z1=[1.0], energy=[[6.0]], r={"a": [[1.0]], "b": lambda z, e: 2 * e})
    assert powers(model) == {"a": 1, "b": 2}
    ebm.solve(model, TIMES, degree=5)
    assert model.z1 == pytest.approx(np.exp(-1))


def test_names_in_a_joined_model():
    def store(**r):
        return ebm.MatrixModel(z1=[1.0], energy=1.0, ports={"p": ebm.Port(1.0)}, **r)

    def losses(*arguments, **law):
        return powers(ebm.interconnect(*arguments, ("p", "p"), **law))

    single = store(r=3.0)._system.operators()
    assert list(single.losses) == ["r"] and single.losses["r"] is single.r
    assert losses(store(), store(r={"a": 2.0})) == {"a": 2}
    assert losses(store(r=3.0), store(r=4.0), r=np.eye(2)) == {"r": 3, "r_2": 4, "joint": 0}
    assert not store()._system.operators().losses


@pytest.mark.parametrize(
    ("r", "message"),
    [
        ({"damping": 1.0}, "reserves"),
        ({1: 1.0}, "must be strings"),
        ({"a": 2.0, "b": -1.0}, "'b' in r can be negative"),
        ({"a": 2.0, "b": lambda z, e: -e}, "'b' in r can be negative"),
    ],
)
def test_bad_losses(r, message):
    with pytest.raises(ebm.EBMError, match=message):
        ebm.MatrixModel(z1=[1.0], energy=1.0, r=r)


def test_jumps_and_steadiness_reach_the_solver():
    domain = square(3)
    u, w, t = function(domain), function(domain, name="w"), fem.Constant(domain, 0.0)

    def plate(f, value, jumps):
        ports = {"p": ebm.Port(lambda a, phi: a * phi[f] * dx)}
        wall = ebm.Dirichlet(value, boundary(domain), jumps=jumps)
        return heat(f, bcs={f: wall}, ports=ports, t=t)

    varying, steady = plate(u, ufl.sin(t), [0.3, 0.1]), plate(w, 0.0, 0.2)
    run = ebm.solve(varying, TIMES, store=True)
    reduced = ebm.reduce(varying, {u: ebm.pod(run.snapshots(u), modes=2)})
    for model, expected in [
        (steady, ((0.2,), True)),
        (reduced, ((0.1, 0.3), False)),
        (ebm.hyperreduce(reduced, run), ((0.1, 0.3), False)),
        (ebm.interconnect(varying, steady, ("p", "p")), ((0.1, 0.2, 0.3), False)),
    ]:
        constraints = model._system.constraints
        assert (constraints.jumps, constraints.steady) == expected
