"""Spectra and transfer functions against closed forms and published figures."""

import sys

import chain
import numpy as np
import pendulum
import pytest
import scipy.linalg
import scipy.sparse as sp
import ufl
from dolfinx import fem, io, mesh
from helpers import WORLD, allen_cahn, boundary, function, heat, integral, norm, square
from matplotlib.figure import Figure
from ufl import curl, div, ds, dx, grad, inner

import ebm_dolfinx as ebm

SKEW = np.array([[0.0, 1.0], [-1.0, 0.0]])


def rod(n=40, length=1.0, density=1.0, stiffness=1.0, friction=0.0, held=True):
    """Pulled at its right end, with the velocity there as the output."""
    line = mesh.create_interval(WORLD, n, [0.0, length])
    u, v = (function(line, ("Lagrange", 2), name) for name in "uv")
    rho, k, c, end = (fem.Constant(line, x) for x in (density, stiffness, friction, length))
    left = ebm.Dirichlet(0.0, boundary(line, lambda x: x[0] < length / 2))
    right = ufl.SpatialCoordinate(line)[0] / end
    model = ebm.Model(
        z1=[u, v],
        energy=(rho * v**2 + k * inner(grad(u), grad(u))) / 2 * dx,
        j=lambda e, phi: rho * (e[u] * phi[v] - e[v] * phi[u]) * dx,
        r=lambda e, phi: c * e[u] * phi[u] * dx,
        ports={"pull": ebm.Port(lambda f, phi: f * right * phi[u] * ds)},
        bcs={u: left, v: left} if held else None,
    )
    return model, u, v


def stokes(n):
    domain = square(n)
    u, p = function(domain, ("Lagrange", 2, (2,))), function(domain, name="p")
    model = ebm.Model(
        z2=u,
        z3=p,
        energy=inner(u, u) / 2 * dx,
        j=lambda e, phi: (e[p] * div(phi[u]) - div(e[u]) * phi[p]) * dx,
        r=lambda e, phi: inner(grad(e[u]), grad(phi[u])) * dx,
        bcs={u: ebm.Dirichlet(np.zeros(2), boundary(domain))},
        nullspace={p: 1.0},
    )
    return model, u, p


def by_frequency(values):
    return values[np.argsort(values.imag, stable=True)]


@pytest.mark.parallel
def test_least_eigenvalue_of_stokes():
    model, u, p = stokes(12)
    values, modes = ebm.linearize(model).eigenpairs(3)
    assert values[0] == pytest.approx(-52.344691, rel=1e-3)
    flow = modes[0].real(u)
    assert integral(inner(grad(flow), grad(flow)) * dx) == pytest.approx(
        -values[0].real * norm(flow) ** 2, rel=1e-9
    )
    assert abs(integral(modes[0].real(p) * dx)) < 1e-9 * norm(modes[0].real(p))
    assert not u.x.array.any()


@pytest.mark.parallel
@pytest.mark.parametrize("n", [3, 6])
def test_constraints_and_dirichlet_rows_add_no_eigenvalue(n):
    linear, finite = ebm.linearize(stokes(n)[0]), 2 * (2 * n - 1) ** 2 - ((n + 1) ** 2 - 1)
    values = linear.eigenpairs(finite)[0]
    assert (values.real < -50).all() and abs(values).max() < 300 * n**2
    assert linear.eigenpairs(6)[0] == pytest.approx(values[:6], rel=1e-9)
    if n == 3:
        with pytest.raises(ebm.EBMError, match=f"only {finite} finite"):
            linear.eigenpairs(finite + 1)


@pytest.mark.parallel
def test_maxwell_cavity_has_its_double_frequencies_and_no_others():
    domain = square(8, diagonal=mesh.DiagonalType.crossed)
    d, b = function(domain, ("N1curl", 2), "d"), function(domain, ("DG", 1), "b")
    light, eps = 299792458.0, 8.8541878188e-12
    permittivity, permeability = (fem.Constant(domain, x) for x in (eps, 1 / (eps * light**2)))
    model = ebm.Model(
        z2=[d, b],
        energy=(inner(d, d) / permittivity + b**2 / permeability) / 2 * dx,
        j=lambda e, phi: (e[b] * curl(phi[d]) - curl(e[d]) * phi[b]) * dx,
        bcs={d: ebm.Dirichlet(np.zeros(2), boundary(domain))},
    )
    linear, unit = ebm.linearize(model), 1j * np.pi * light
    values = by_frequency(linear.eigenpairs(7, near=1.5 * unit)[0])
    assert values / unit == pytest.approx(np.sqrt([1, 1, 2, 4, 4, 5, 5]), rel=1e-3)
    # Static fields are true solutions, and there are hundreds of them.
    assert abs(linear.eigenpairs(3)[0] / unit).max() < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["z1", "z2"])
@pytest.mark.parametrize("conductivity", [1.0, 1e-14, 1e11])
def test_shift_may_be_an_eigenvalue(kind, conductivity):
    domain = square(12, diagonal=mesh.DiagonalType.crossed)
    u = function(domain, ("Lagrange", 2))
    linear = ebm.linearize(heat(u, kind, fem.Constant(domain, conductivity)))
    values = linear.eigenpairs(6)[0]
    unit = -(np.pi**2) * conductivity
    assert values / unit == pytest.approx([0, 1, 1, 2, 4, 4], rel=1e-3, abs=1e-9)
    again = linear.eigenpairs(2, near=values[3])[0]
    assert again / unit == pytest.approx(values[[3, 2]] / unit, rel=1e-9)


@pytest.mark.three_ranks
@pytest.mark.parallel
@pytest.mark.parametrize("n", [20, 200])
@pytest.mark.parametrize("units", [(1.0, 1.0, 1.0), (1e-6, 2330.0, 1.7e11), (1e4, 1e-9, 1e-12)])
def test_rod_in_any_units(n, units):
    length, density, stiffness = units
    model, u, v = rod(n, *units)
    linear, rate = ebm.linearize(model), np.sqrt(stiffness / density) / length
    values, modes = linear.eigenpairs(4)
    assert values / rate == pytest.approx(0.5j * np.pi * np.array([1, -1, 3, -3]), rel=1e-5)
    assert (
        norm(modes[0].real(v) - modes[0].real(u, effort=True))
        < 1e-9 * rate * norm(modes[0].real(u) ** 2 + modes[0].imag(u) ** 2) ** 0.5 * length**0.25
    )
    s = np.array([0.3j, 1 + 2j, 0.5, 0])
    response = linear.transfer_function(s * rate)
    assert response.shape == (4, 1, 1)
    assert response.ravel() * np.sqrt(stiffness * density) == pytest.approx(np.tanh(s), rel=1e-6)
    free = ebm.linearize(rod(n, *units, held=False)[0]).eigenpairs(4)[0]
    assert free / rate == pytest.approx(1j * np.pi * np.array([0, 0, 1, -1]), abs=1e-4)


@pytest.mark.parallel
def test_unstable_state_and_its_mode_for_paraview(tmp_path):
    u = function(square(16))
    model = allen_cahn(u, bcs={u: ebm.Dirichlet(0.0, boundary(u.function_space.mesh))})
    linear = ebm.linearize(model)
    u.x.array[:] = 1.0
    (value,), (mode,) = linear.eigenpairs(1, near=1)
    assert value == pytest.approx(1 - 0.02 * np.pi**2, rel=3e-3)
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    assert norm(mode.real(u) - ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])) < 0.01
    assert norm(mode.imag(u)) == 0
    with io.XDMFFile(WORLD, WORLD.bcast(tmp_path) / "mode.xdmf", "w") as file:
        file.write_mesh(u.function_space.mesh)
        file.write_function(mode.real(u))


def test_pendulum_swings_by_a_tension_that_was_not_given():
    model, q, _ = pendulum.build()
    q.x.array[:] = 0, -1
    values = ebm.linearize(model).eigenpairs(3)[0]
    assert values == pytest.approx(1j * np.sqrt(pendulum.GRAVITY) * np.array([0, 1, -1]), abs=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("way", ["own", "scipy", "pymor", "control"])
def test_chain_to_all_published_digits(way):
    linear, s = ebm.linearize(chain.build(0.0)), 1j * np.array(list(chain.REFERENCE))
    if way == "pymor" and WORLD.size > 1:
        with pytest.raises(ebm.EBMError, match="Run on one rank"):
            linear.to_pymor()
        return
    if way in ("pymor", "control"):
        pytest.importorskip(way)
    a, b, c, _, e = (matrix.toarray() for matrix in linear.to_scipy())
    evaluate = {
        "own": linear.transfer_function,
        "scipy": lambda z: c @ np.linalg.solve(z * e - a, b),
        "pymor": lambda z: linear.to_pymor().transfer_function.eval_tf(z),
        "control": lambda z: linear.to_control()(z),
    }[way]
    digits = [np.ravel(evaluate(z))[0] for z in s]
    assert [complex(f"{z:.6g}") for z in digits] == list(chain.REFERENCE.values())


@pytest.mark.parametrize("seed", range(6))
def test_random_model_in_random_units(seed):
    """z1, z2 and z3 with two ports, against the equations solved as they are written."""
    rng = np.random.default_rng(seed)
    root, j, r, g = (rng.standard_normal(shape) for shape in ((5, 5), (7, 7), (7, 7), (7, 3)))
    q, j, r = root @ root.T + np.eye(5), j - j.T, r @ r.T / 7
    # The efforts are (s, Q, 1) z, and what stands on the left is (Q, s, 0) z.
    by_s, steady = np.zeros((2, 2, 7, 7))
    by_s[0, :2, :2], steady[0, 2:5, :5], steady[0, 5:, 5:] = np.eye(2), q[2:], np.eye(2)
    by_s[1, 2:5, 2:5], steady[1, :2, :5] = np.eye(3), q[:2]
    e, a = by_s[1] - (j - r) @ by_s[0], (j - r) @ steady[0] - steady[1]
    s = rng.standard_normal(3) + 1j * rng.standard_normal(3)
    exact = [g.T @ (z * by_s[0] + steady[0]) @ np.linalg.solve(z * e - a, g) for z in s]
    units = 10.0 ** rng.uniform(-6, 6, 7)
    rows = np.r_[units[:2], 1 / units[2:5], units[5:]]
    g = rows[:, None] * g
    model = ebm.MatrixModel(
        z1=np.zeros(2),
        z2=np.zeros(3),
        z3=np.zeros(2),
        energy=q * np.outer(units[:5], units[:5]),
        j=j * np.outer(rows, rows),
        r=r * np.outer(rows, rows),
        ports={"one": ebm.Port(g[:, 0]), "two": ebm.Port(g[:, 1:], np.zeros(2))},
    )
    linear = ebm.linearize(model)
    assert linear.ports == ["one", "two[0]", "two[1]"]
    assert linear.transfer_function(s) == pytest.approx(np.array(exact), rel=1e-9)
    values = scipy.linalg.eigvals(a, e)
    values = values[np.argsort(abs(values - s[0]))][:5]
    assert linear.eigenpairs(5, s[0])[0] == pytest.approx(values, rel=1e-9)
    pytest.importorskip("control")
    assert linear.to_control()(s[0]) == pytest.approx(exact[0], rel=1e-7)


def test_stiff_eigenvalues_are_not_taken_for_infinite_ones():
    rates = np.array([1e-4, 1.0, 1e7])
    model = ebm.MatrixModel(z2=np.ones(3), energy=np.eye(3), r=np.diag(rates))
    assert ebm.linearize(model).eigenpairs(3)[0] == pytest.approx(-rates, rel=1e-6)


def test_output_of_a_g_that_varies():
    """dz/dt = -z + z^2 u and y = z^3, about z = 2 and u = 1 / 2."""
    port = ebm.Port(lambda z: z**2, 0.5)
    model = ebm.MatrixModel(z2=[2.0], energy=[[1.0]], r=[[1.0]], ports={"in": port})
    assert ebm.linearize(model).transfer_function(3j) == pytest.approx(48 / (3j - 1), rel=1e-6)


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_joined_model_and_its_matrices():
    spring = ebm.MatrixModel(z2=[0.0], energy=[[4.0]], ports={"end": ebm.Port(g=[1])})
    linear, s = ebm.linearize(ebm.interconnect(rod()[0], spring, ("pull", "end"))), 0.2 + 1j
    response = linear.transfer_function([s])[0]
    assert response[0, 0] == pytest.approx(1 / (1 / np.tanh(s) + 4 / s), rel=1e-7)
    value = linear.eigenpairs(1, near=2.5j)[0][0]
    assert abs(1 / np.tanh(value) + 4 / value) < 1e-6
    a, b, c, _, e = matrices = [matrix.toarray() for matrix in linear.to_scipy()]
    assert c @ np.linalg.solve(s * e - a, b) == pytest.approx(response, rel=1e-9)
    for mat, whole in zip(linear.to_petsc(), matrices):
        assert mat.comm.size == WORLD.size and mat.getSize() == whole.shape
        (x, y), numbers = mat.createVecs(), np.cos(np.arange(whole.shape[1]))
        x.array[:] = numbers[slice(*x.getOwnershipRange())]
        mat.mult(x, y)
        assert y.array == pytest.approx((whole @ numbers)[slice(*y.getOwnershipRange())])
    pytest.importorskip("control")
    assert linear.to_control()(s) == pytest.approx(response, rel=1e-7)


@pytest.mark.parallel
def test_reduced_model_about_a_minimum_is_passive():
    model, u, v = rod(friction=0.3)
    u.interpolate(lambda x: x[0] * (2 - x[0]) + x[0] ** 2 * (1 - x[0]) ** 2)
    run = ebm.solve(model, np.linspace(0, 4, 41), store=True)
    basis = ebm.pod(run.snapshots(u), modes=6)
    u.x.array[:] = v.x.array[:] = 0.0
    full, linear = ebm.linearize(model), ebm.linearize(ebm.reduce(model, {u: basis, v: basis}))
    values, modes = linear.eigenpairs(12)
    assert values.real == pytest.approx(-0.15)
    assert values[0] == pytest.approx(full.eigenpairs(1)[0][0], rel=1e-3)
    assert modes[0].real(u).function_space == u.function_space
    assert (linear.transfer_function(1j * np.logspace(-2, 3, 100)).real > 0).all()


def test_improper_transfer_function_has_no_state_space_form():
    """A voltage source across a capacitor: the current is s C u."""
    pytest.importorskip("control")
    ports = {"source": ebm.Port([0, 1])}
    linear = ebm.linearize(ebm.MatrixModel(z2=[0], z3=[0], energy=[[0.5]], j=SKEW, ports=ports))
    assert linear.transfer_function(3j) == pytest.approx(6j)
    with pytest.raises(ebm.EBMError, match="without bound"):
        linear.to_control()
    with pytest.raises(ebm.EBMError, match="only 0 finite"):
        linear.eigenpairs(1)


@pytest.mark.parallel
def test_without_slepc(monkeypatch):
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    assert ebm.linearize(rod(50)[0]).eigenpairs(1)[0] == pytest.approx(0.5j * np.pi)
    with pytest.raises(ebm.EBMError, match="Install slepc4py"):
        ebm.linearize(rod(800)[0]).eigenpairs(1)


@pytest.mark.parallel
def test_bode_plot(tmp_path):
    linear, omega = ebm.linearize(rod()[0]), np.array([0.1, 0.5, 1.0])
    axes = Figure().subplots(2)
    ebm.plot_bode(linear, omega, axes)
    assert axes[0].lines[0].get_ydata() == pytest.approx(np.tan(omega))
    assert axes[1].lines[0].get_ydata() == pytest.approx(90)
    path = WORLD.bcast(tmp_path) / "bode.png"
    ebm.plot_bode({"one": linear, "two": linear}, omega, path)
    assert path.stat().st_size > 1000
    with pytest.raises(ebm.EBMError, match="positive real"):
        ebm.plot_bode(linear, 1j * omega, path)


@pytest.mark.parallel
def test_bad_input():
    linear = ebm.linearize(rod(held=False)[0])
    closed = ebm.linearize(ebm.MatrixModel(z2=[1.0], energy=[[1.0]], r=[[1.0]]))
    n = 2001
    large = ebm.MatrixModel(
        z2=np.ones(n),
        energy=sp.eye_array(n),
        r=(lambda z, e: z**2 * e, lambda z, e: sp.diags_array(z**2)),
    )
    for call, message in [
        (lambda: linear.eigenpairs(0), "`n` must be"),
        (lambda: linear.eigenpairs(1, np.nan), "`near` must be"),
        (lambda: linear.eigenpairs(1, [1, 2]), "`near` must be"),
        (lambda: linear.transfer_function([[1j]]), "`s` must be"),
        (lambda: linear.transfer_function([0]), "At s = 0"),
        (lambda: closed.eigenpairs(2), "at most 1 finite"),
        (lambda: closed.transfer_function([1]), "no ports"),
        (lambda: ebm.linearize(large), "too large for differences"),
        (lambda: ebm.linearize(None), "Expected a model"),
    ]:
        with pytest.raises(ebm.EBMError, match=message):
            call()
