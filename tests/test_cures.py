"""What a message advises does help: each input fails without its cure, and is right with it.

A case takes whether to apply the cure, and gives the error of the result.
"""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, distance, function, heat, integral, rerun
from scipy.integrate import solve_ivp
from ufl import dx

import ebm_dolfinx as ebm

SKEW = [[0, 1], [-1, 0]]
CASES = []


def cure(message, *cures, error=1e-4):
    def register(case):
        CASES.extend(
            pytest.param(case, message, each, error, id=f"{case.__name__}-{i}")
            for i, each in enumerate(cures or [True])
        )
        return case

    return register


def line(cells=8):
    return mesh.create_unit_interval(WORLD, cells)


def off(model, expected):
    return np.abs(np.concatenate([model.z1, model.z2]) - expected).max()


@cure("j is not skew")
def partner(cured):
    model = ebm.MatrixModel(z2=[1, 0], energy=np.eye(2), j=SKEW if cured else [[0, 1], [0, 0]])
    ebm.solve(model, [0, 1], rtol=1e-6)
    return off(model, [np.cos(1), -np.sin(1)])


@cure("r can be negative", {"ports": {"gain": ebm.Port(lambda z: z, 1.0)}}, {"r": -1})
def source(cured):
    options = {"check_structure": not cured or "ports" in cured} | (cured or {"r": -1})
    ebm.solve(model := ebm.MatrixModel(z2=[1], energy=1, **options), [0, 1], rtol=1e-6)
    return off(model, np.e)


@cure("loss 'r' is negative")
def source_on_some_states(cured):
    arguments = {"r": lambda z, e: (1 - z) * e, "ports": {"in": ebm.Port([1], 1.25)}}
    model = ebm.MatrixModel(z2=[0], energy=1, check_structure=not cured, **arguments)
    ebm.solve(model, [0, 1.2], rtol=1e-7)
    return off(model, 0.5 + np.tan(1.2 - np.arctan(0.5)))


@cure("holds your Constant `t` as a parameter")
def time_constant(cured):
    u = function(domain := line())
    t = fem.Constant(domain, 0.0)
    port = ebm.Port(lambda a, phi: a * phi[u] * dx, ufl.cos(t))
    ebm.solve(heat(u, "z2", ports={"in": port}, t=t if cured else None), [0, 1], rtol=1e-6)
    return distance(u, np.sin(1))


@cure("contradicts its Dirichlet data", "start", "project")
def wall(cured):
    u = function(domain := line(), values=lambda x: (cured == "start") * x[0])
    data = ebm.Dirichlet(ufl.SpatialCoordinate(domain)[0], boundary(domain))
    ebm.solve(heat(u, bcs={u: data}), [0, 3], rtol=1e-5, project_start=cured == "project")
    return distance(u, function(domain, values=lambda x: x[0]))


@cure("singular.*nullspace")
def potential(cured):
    u, w = function(domain := line(), values=lambda x: x[0]), function(domain, name="w")
    model = ebm.Model(
        z2=u,
        z3=w,
        energy=u**2 / 2 * dx,
        r=lambda e, phi: (e[u] * phi[u] + e[w].dx(0) * phi[w].dx(0)) * dx,
        **({"nullspace": {w: 1.0}} if cured else {}),
    )
    ebm.solve(model, [0, 1], rtol=1e-6)
    return abs(integral(u * dx) - np.exp(-1) / 2) + distance(w, 0)


@cure("NaN or infinite")
def power_at_zero(cured):
    def r(z, e):
        return (e**2 + 1e-30) ** -0.25 * e if cured else np.abs(e) ** -0.5 * e

    arguments = {"energy": lambda z: (1 - z[0]) ** 2 / 2, "gradient": lambda z: z - 1}
    model = ebm.MatrixModel(z1=[0], r=r, check_structure=False, **arguments)
    ebm.solve(model, [0, 1], rtol=1e-6)
    return off(model, 0.5)


@cure("did not converge.*shorter steps", {"steps": 40}, {"rtol": 1e-6})
def long_step(cured):
    options = dict(cured or {})
    model = ebm.MatrixModel(z2=[3], energy=lambda z: z[0] ** 4 / 4, gradient=lambda z: z**3, r=1)
    times = np.geomspace(1, 101, options.pop("steps", 1) + 1) - 1
    ebm.solve(model, times / 10, petsc_options={"snes_max_it": 8}, **options)
    return off(model, (1 / 9 + 20) ** -0.5)


@cure("step has fallen.*min_step")
def least_step(cured):
    model = ebm.MatrixModel(z2=[1, 0], energy=np.eye(2), j=SKEW)
    ebm.solve(model, [0, 9], rtol=1e-8, min_step=None if cured else 3)
    return off(model, [np.cos(9), -np.sin(9)])


@cure("step has fallen.*`jumps`")
def unlisted_jump(cured):
    u, t = function(domain := line()), fem.Constant(domain, 0.0)
    data = ebm.Dirichlet(ufl.conditional(t > 0.7, 1, 0), boundary(domain), jumps=[0.7] * cured)
    ebm.solve(heat(u, "z2", bcs={u: data}, t=t), [0, 3], rtol=1e-5)
    return distance(u, 1)


@cure("steps stay near|step has fallen")
def dry_friction(cured):
    model = ebm.MatrixModel(
        z2=[1], energy=1, r=lambda z, e: np.tanh(e / 1e-6) if cured else np.sign(e)
    )
    ebm.solve(model, [0, 2], rtol=1e-4)
    return off(model, 0)


@cure("do not resolve", {"steps": 3000}, {"rtol": 1e-5}, {"damping": 1})
def stiff_mode(cured):
    options, r = dict(cured or {}), np.diag([1, 3e3])
    model = ebm.MatrixModel(z2=[1, 1], energy=np.eye(2), r=r)
    ebm.solve(model, np.linspace(0, 1, options.pop("steps", 5) + 1), **options)
    return off(model, [np.exp(-1), 0])


@cure("was taken as .* shorter slabs", {"steps": 200}, {"rtol": 1e-5}, error=1e-3)
def detour(cured):
    options, ports = dict(cured or {}), {"drain": ebm.Port([1], -6.0)}
    entropy = {"energy": lambda z: z[0] * (np.log(z[0]) - 1), "gradient": np.log}
    model = ebm.MatrixModel(z1=[1], r=1, ports=ports, **entropy)
    ebm.solve(model, np.linspace(0, 0.25, options.pop("steps", 1) + 1), degree=1, **options)
    exact = solve_ivp(lambda t, x: -6 - np.log(x), [0, 0.25], [1], rtol=1e-9, atol=1e-12)
    return off(model, exact.y[0, -1])


@cure("left the domain of H.*Continue the term", error=1e-2)
def entropy_from_a_step(cured):
    """The mass matrix drives c to zero beside the step. The cure continues ln(c) by its tangent."""
    c = function(line(20), values=lambda x: np.where(x[0] < 0.49, 1, 1e-3))
    inside = ufl.max_value(c, 1e-2) if cured else c
    entropy = c * ufl.ln(inside) - inside + (c - inside) ** 2 / (2 * inside)
    model = ebm.Model(
        z2=c, energy=entropy * dx, r=lambda e, f: inside * e[c].dx(0) * f[c].dx(0) * dx
    )
    ebm.solve(model, [0, 0.1], rtol=3e-3)
    x, k = c.function_space.tabulate_dof_coordinates()[:, 0], np.pi * np.arange(1, 9)
    return distance(
        c, 0.475 + np.cos(np.outer(x, k)) @ (2 * np.sin(0.475 * k) / k * np.exp(-0.1 * k**2))
    )


@cure("tolerance is not met", "loosen", "constraint", error=2e-3)
def huge_conductance(cured):
    j, row = np.zeros((4, 4)), np.array([0, 1, -0.75])
    j[0, 1], j[3, :3] = 1, row
    arguments = {"j": (j - j.T)[:3, :3], "r": 1e11 * np.outer(row, row)}
    if cured == "constraint":
        arguments = {"j": j - j.T, "z3": [0]}
    model = ebm.MatrixModel(z2=[0, 0.75, 1], energy=np.eye(3), **arguments)
    ebm.solve(model, [0, 10], rtol=1e-3 if cured == "loosen" else 1e-9)
    return off(model, [1.25 * np.sin(6), 0.75 * np.cos(6), np.cos(6)])


@cure("rounding of t", error=1e-11)
def late_start(cured):
    late = 0 if cured else 1e9
    port = ebm.Port([1], lambda t: np.cos(t - late))
    model = ebm.MatrixModel(z2=[0.5], energy=1, r=1, ports={"in": port})
    ebm.solve(model, [late, late + 3], rtol=1e-12)
    return off(model, (np.cos(3) + np.sin(3)) / 2)


@cure("do not conserve 'square'")
def no_invariant(cured):
    u = function(line(), values=lambda x: 1 + 0 * x[0])
    square = {"square": u**2 * dx}
    arguments = {"z2": u, "energy": u**2 / 2 * dx, "r": lambda e, phi: e[u] * phi[u] * dx}
    model = ebm.Model(**arguments, invariants={} if cured else square)
    return abs(
        ebm.solve(model, [0, 1], rtol=1e-6, observe=square).observed["square"][-1] - np.exp(-2)
    )


@cure("projection_points=2 is too few", {"projection_points": 12}, {"projection_points": None})
def few_points(cured):
    return swing(cured or {"projection_points": 2})


@cure("not solved closely enough")
def loose_snes(cured):
    return swing({} if cured else {"petsc_options": {"snes_rtol": 0.1}})


def swing(options):
    energy = {"energy": lambda z: z[1] ** 2 / 2 - np.cos(z[0])}
    energy["gradient"] = lambda z: np.array([np.sin(z[0]), z[1]])
    model = ebm.MatrixModel(z2=[0, 2], j=SKEW, **energy)
    ebm.solve(model, np.linspace(0, 2, 9), **options)
    return off(model, [4 * np.arctan(np.tanh(1)), 2 / np.cosh(2)])


@cure("holds no fields")
def not_stored(cured):
    solution = ebm.solve(ebm.MatrixModel(z2=[1], energy=1, r=1), [0, 0.1], store=cured)
    return abs(solution("z2", 0.05)[0] - np.exp(-0.05))


@cure("depends on a field")
def wall_that_follows_a_field(cured):
    u = function(domain := line(), values=lambda x: 1 + x[0])
    data = ebm.Dirichlet(u.copy() if cured else u, boundary(domain))
    ebm.solve(heat(u, bcs={u: data}), [0, 1])
    return distance(u, function(domain, values=lambda x: 1 + x[0]))


@cure("could not be set up", {"petsc_options": {}}, {"petsc_options": {"spatial_pc_type": "svd"}})
def solver_without_pivoting(cured):
    """Two equal capacitors in parallel share their charge's decay."""
    j = [[0, 0, 1], [0, 0, -1], [-1, 1, 0]]
    model = ebm.MatrixModel(z2=[1, 1], z3=[0], energy=np.diag([1, 1]), j=j, r=np.diag([2, 0, 0]))
    options = {"spatial_ksp_type": "preonly", "spatial_pc_type": "ilu"}
    ebm.solve(model, np.linspace(0, 1, 4), **(cured or {"petsc_options": options}))
    return off(model, np.exp(-1))


def cosines(u, *waves):
    fields = [u.copy() for _ in waves]
    for field, wave in zip(fields, waves):
        field.interpolate(lambda x, wave=wave: np.cos(np.pi * wave * x[0]))
    return fields


@cure("have rank 2", {"modes": 2}, {"waves": [1, 2, 3]}, error=1e-12)
def too_many_modes(cured):
    options = {"modes": 3, "waves": [1, 2, 1]} | (cured or {})
    snapshots = cosines(function(line()), *options["waves"])
    basis = ebm.pod(snapshots, modes=options["modes"])
    return distance(basis.reconstruct(basis.project(snapshots[1])), snapshots[1])


@cure("cannot hold the values")
def other_start(cured):
    u = function(line(), values=lambda x: np.cos(2 * np.pi * x[0]))
    return reduced_error(heat(u), u, cosines(u, 1, 2 if cured else 3))


@cure("has left its training range")
def other_input(cured):
    u = function(domain := line(), values=lambda x: np.cos(np.pi * x[0]))
    load = ufl.cos(2 * np.pi * ufl.SpatialCoordinate(domain)[0])
    model = heat(u, ports={"in": ebm.Port(lambda a, phi: a * load * phi[u] * dx, 30.0)})
    return reduced_error(model, u, cosines(u, 1, 2 if cured else 3))


def reduced_error(model, u, snapshots):
    times, start = np.linspace(0, 0.05, 6), u.x.array.copy()
    ebm.solve(ebm.reduce(model, {u: ebm.pod(snapshots)}), times)
    found, u.x.array[:] = u.x.array.copy(), start
    ebm.solve(model, times)
    return distance(u, found)


@cure("negative on some cells", "rewrite", "galerkin")
def loss_that_is_positive_only_as_a_whole(cured):
    u = function(domain := line(), values=lambda x: np.sin(np.pi * x[0]))

    def r(e, phi):
        # Its integral vanishes between walls at rest, but not that over a cell.
        flux = 0 if cured == "rewrite" else 5 * (e[u] ** 3 * phi[u]).dx(0)
        return ((1 + u**2) * e[u] * phi[u] + flux) * dx

    model = ebm.Model(
        z2=u, energy=u**2 / 2 * dx, r=r, bcs={u: ebm.Dirichlet(0.0, boundary(domain))}
    )
    run = ebm.solve(model, np.linspace(0, 0.5, 6), store=True)
    reduced = ebm.reduce(model, {u: ebm.pod(run.snapshots(u))})
    rerun(reduced if cured == "galerkin" else ebm.hyperreduce(reduced, run, rtol=1e-6), run, [u])
    return distance(u, run(u, 0.5))


@pytest.mark.parametrize(("case", "message", "remedy", "error"), CASES)
def test_cure(case, message, remedy, error):
    with pytest.raises((ebm.EBMError, ebm.EBMWarning), match=message):
        case(False)
    assert case(remedy) < error
