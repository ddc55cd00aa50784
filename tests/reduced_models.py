"""Models with two parameters, on which reduction is measured and tested."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, dx, grad, inner, sym

import ebm_dolfinx as ebm

WORLD = MPI.COMM_WORLD


class Family(NamedTuple):
    """`prepare` sets the parameters and the start. `judged` are the fields in z1 and z2."""

    model: ebm.Model
    fields: list
    judged: list
    times: np.ndarray
    prepare: Callable

    def run(self, model, parameter, **options):
        for field in self.fields:
            field.x.array[:] = 0.0
        self.prepare(*parameter)
        return ebm.solve(model, self.times, store=True, progress=False, **options)

    def reduce(self, runs, modes, fields=None):
        snapshots = {f: [s.snapshots(f, per_step=2) for s in runs] for f in fields or self.fields}
        bases = {f: ebm.pod(own, modes=modes, rtol=1e-11) for f, own in snapshots.items()}
        return ebm.reduce(self.model, bases)

    def error(self, solution, exact, fields=None):
        """The worst field's largest error over its largest size, in the norm of nodal values."""
        shares = []
        for field in fields or self.judged:
            dofmap = field.function_space.dofmap
            size, squares = dofmap.index_map.size_local * dofmap.index_map_bs, []
            for t in self.times[field not in self.judged :]:
                own, true = (s(field, t).x.array[:size] for s in (solution, exact))
                squares.append([np.sum((own - true) ** 2), np.sum(true**2)])
            error, size = WORLD.allreduce(np.array(squares)).max(axis=0)
            shares.append(np.sqrt(error / size))
        return max(shares)

    def error_of_variation(self, solution, exact):
        """What the indicator estimates."""
        return max(error_of_variation(solution, exact, field) for field in self.judged)


def error_of_variation(solution, exact, field, own=slice(None)):
    """The largest error in some of a field's values over their variation, as the manual has it."""
    dofmap = field.function_space.dofmap
    own = np.arange(len(field.x.array))[own]
    own = own[own < dofmap.index_map.size_local * dofmap.index_map_bs]
    tables = ([f.x.array[own] for f in s(field, exact.t)] for s in (solution, exact))
    found, true = (np.hstack(WORLD.allgather(np.array(table))) for table in tables)
    error, distance, change = (
        np.linalg.norm(rows, axis=1).max()
        for rows in (found - true, true - true[0].mean(), true - true[0])
    )
    return min(error / min(distance, 2 * change), 1.0)


def _square(n):
    domain = mesh.create_unit_square(WORLD, n, n)
    return domain, fem.Constant(domain, 1.0), fem.Constant(domain, 1.0)


def _field(domain, name, *element):
    return fem.Function(fem.functionspace(domain, ("Lagrange", *element)), name=name)


def _held(domain, where=lambda x: x[0] > -1):
    return ebm.Dirichlet(0.0, mesh.locate_entities_boundary(domain, 1, where))


def allen_cahn(n, steps=20):
    """The parameters are the diffusivity and the strength of the well."""
    domain, width, well = _square(n)
    u = _field(domain, "u", 1)
    energy = (width * inner(grad(u), grad(u)) / 2 + well * (u**2 - 1) ** 2 / 4) * dx

    def prepare(*values):
        width.value, well.value = values
        u.interpolate(lambda x: 0.2 + np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]))

    model = ebm.Model(z1=u, energy=energy, r=lambda e, phi: e[u] * phi[u] * dx)
    return Family(model, [u], [u], np.linspace(0, 2, steps + 1), prepare)


def wave(n, steps=40):
    """u_tt = a Laplacian u - b u^3, from a bump."""
    domain, a, b = _square(n)
    u, v = _field(domain, "u", 1), _field(domain, "v", 1)

    def prepare(*values):
        a.value, b.value = values
        u.interpolate(lambda x: 60 * (x[0] * (1 - x[0]) * x[1]) ** 2 * (1 - x[1]) * (1 + x[0]))

    model = ebm.Model(
        z1=[u, v],
        energy=(v**2 / 2 + a * inner(grad(u), grad(u)) / 2 + b * u**4 / 4) * dx,
        j=lambda e, phi: (e[u] * phi[v] - e[v] * phi[u]) * dx,
        bcs={u: _held(domain), v: _held(domain)},
    )
    return Family(model, [u, v], [u, v], np.linspace(0, 1.5, steps + 1), prepare)


def flow(n, steps=20, convection=True):
    """A stirred box. The parameters are the viscosity and the force."""
    domain, viscosity, force = _square(n)
    v, p, x = _field(domain, "v", 2, (2,)), _field(domain, "p", 1), ufl.SpatialCoordinate(domain)
    stir = ufl.as_vector([x[1] ** 2 * (1 + x[0]), -x[0] * x[1]])

    def half(a, b, carrier):
        form = a[p] * div(b[v]) * dx
        return form - dot(grad(a[v]) * carrier, b[v]) / 2 * dx if convection else form

    def prepare(*values):
        viscosity.value, force.value = values

    model = ebm.Model(
        z2=v,
        z3=p,
        energy=inner(v, v) / 2 * dx,
        j=lambda e, phi: half(e, phi, e[v]) - half(phi, e, e[v]),
        r=lambda e, phi: viscosity * inner(grad(e[v]), grad(phi[v])) * dx,
        ports={"stir": ebm.Port(lambda f, phi: f * force * dot(stir, phi[v]) * dx, np.sin)},
        bcs={v: _held(domain)},
        nullspace={p: 1.0},
    )
    return Family(model, [v, p], [v], np.linspace(0, 2, steps + 1), prepare)


def biot(n, steps=20):
    """A loaded, drained block with no storage. The parameters are permeability and Lame's."""
    domain, permeability, lame = _square(n)
    u, p, x = _field(domain, "u", 2, (2,)), _field(domain, "p", 1), ufl.SpatialCoordinate(domain)
    load = ebm.Port(lambda f, phi: -f * x[0] * x[1] * phi[u][1] * dx, lambda t: np.sin(3 * t) ** 2)

    def prepare(*values):
        permeability.value, lame.value = values

    model = ebm.Model(
        z1=u,
        z3=p,
        energy=(inner(sym(grad(u)), sym(grad(u))) + lame * div(u) ** 2 / 2) * dx,
        j=lambda e, phi: (e[p] * div(phi[u]) - phi[p] * div(e[u])) * dx,
        r=lambda e, phi: permeability * inner(grad(e[p]), grad(phi[p])) * dx,
        ports={"load": load},
        bcs={u: _held(domain, lambda x: x[1] < 1e-9), p: _held(domain, lambda x: x[1] > 1 - 1e-9)},
    )
    return Family(model, [u, p], [u], np.linspace(0, 1, steps + 1), prepare)
