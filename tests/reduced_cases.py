"""Tiny models whose units, background and parameter are all Constants."""

import functools

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, function
from reduced_models import error_of_variation
from ufl import dx, grad, inner

import ebm_dolfinx as ebm


class Case:
    """Written for values without units: a field holds `unit * (background + value)`.

    Attributes:
        parts: For each unit, its field and which of that field's values it has.
        has_background: For each unit, whether the physics is the same on any background.
        trained, far: The range of the parameter in training, and the range beyond.
    """

    end, has_background = 1.0, (False, False)

    def __init__(self, cells=24):
        self.mesh = self.create_mesh(cells)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.units, self.levels = (fem.Constant(self.mesh, np.ones(2)) for _ in range(2))
        self.knob, self.t, self.time = (fem.Constant(self.mesh, 1.0) for _ in range(3))
        self.model = self.build()
        self.fields = list(dict.fromkeys(field for field, _ in self.parts))

    def create_mesh(self, cells):
        return mesh.create_unit_interval(WORLD, cells)

    def value(self, field, i):
        return field / self.units[i] - self.levels[i]

    def rescale(self, units=(1, 1), level=0, time=1):
        self.units.value, self.time.value = units, time
        self.levels.value = level * np.array(self.has_background)

    def start(self, x):
        return 0 * x, 0 * x

    def run(self, model, knob, times=None, **options):
        self.knob.value = knob
        for i, (field, own) in enumerate(self.parts):
            x = self.places(field)[own]
            field.x.array[own] = self.units.value[i] * (self.levels.value[i] + self.start(x)[i])
        times = np.linspace(0, self.end, 13) if times is None else times
        return ebm.solve(model, self.time.value * times, store=True, progress=False, **options)

    @functools.cache  # noqa: B019
    def places(self, field):
        space, x = field.function_space, field.copy()
        for part in [x.sub(0), x.sub(1)] if space.ufl_element().is_mixed else [x]:
            shape = np.ones((*part.ufl_shape, 1))
            part.interpolate(lambda points, shape=shape: shape * points[0])
        return x.x.array

    def reduce(self, runs, modes):
        snapshots = {f: [run.snapshots(f, per_step=3) for run in runs] for f in self.fields}
        options = {"modes": modes, "rtol": 1e-7, "center": True, "per_part": True}
        return ebm.reduce(self.model, {f: ebm.pod(own, **options) for f, own in snapshots.items()})

    def error(self, solution, exact):
        return max(error_of_variation(solution, exact, *part) for part in self.parts)


class Plate(Case):
    """Heat in z2, with a heater that the parameter moves, and a nonlinear loss."""

    trained, far, has_background = (0.3, 0.36), (0.1, 0.9), (True, False)

    def build(self):
        T, unit = function(self.mesh, name="T"), self.units[0]
        self.parts, spot = [(T, slice(None))], ufl.exp(-((self.x[0] - self.knob) ** 2) / 0.01)
        k = 0.02 * (1 + self.value(T, 0) ** 2) / self.time
        return ebm.Model(
            z2=T,
            energy=T**2 / 2 * dx,
            r=lambda e, phi: k * inner(grad(e[T]), grad(phi[T])) * dx,
            ports={
                "heater": ebm.Port(
                    lambda a, phi: a * unit / self.time * spot * phi[T] * dx(degree=3), 2.0
                )
            },
        )


class PhaseField(Case):
    """Allen-Cahn. The parameter is the square of the interface's width."""

    trained, far, has_background, end = (0.008, 0.012), (0.001, 0.08), (True, False), 2.0

    def build(self):
        u = function(self.mesh)
        self.parts, c = [(u, slice(None))], self.value(u, 0)
        return ebm.Model(
            z1=u,
            energy=(self.knob * inner(grad(c), grad(c)) / 2 + (c**2 - 1) ** 2 / 4) * dx,
            r=lambda e, phi: self.time / self.units[0] ** 2 * e[u] * phi[u] * dx,
        )

    def start(self, x):
        return (0.1 + 0.5 * np.cos(np.pi * x) + 0.3 * np.cos(3 * np.pi * x),)


class Wave(Case):
    """A nonlinear string with free ends, as one mixed field. The parameter is the cubic term."""

    trained, far, has_background = (4, 6), (0, 150), (True, False)

    def build(self):
        element = basix.ufl.element("Lagrange", "interval", 1)
        z = function(self.mesh, basix.ufl.mixed_element([element] * 2), "z")
        self.parts = [(z, np.unique(z.function_space.sub(i).dofmap.list)) for i in range(2)]
        u, v = (self.value(z[i], i) for i in range(2))
        scale = self.time / (self.units[0] * self.units[1])
        return ebm.Model(
            z1=z,
            energy=(v**2 / 2 + u.dx(0) ** 2 / 4 + self.knob * u**4 / 4) * dx,
            j=lambda e, phi: scale * (e[z][0] * phi[z][1] - e[z][1] * phi[z][0]) * dx,
        )

    def start(self, x):
        return np.cos(np.pi * x) + 0.3 * np.cos(2 * np.pi * x), 0 * x


class Bar(Case):
    """Thermoelastic and linear, held at one end. The parameter moves the load."""

    trained, far, has_background = (0.7, 0.76), (0.1, 1.0), (False, True)

    def build(self):
        u, T = function(self.mesh, name="u"), function(self.mesh, name="T")
        self.parts, (a, b) = [(u, slice(None)), (T, slice(None))], self.units
        spot = ufl.exp(-((self.x[0] - self.knob) ** 2) / 0.02) * ufl.sin(2 * self.t / self.time)

        def half(e, phi):
            return 0.5 * b / a * e[T] * phi[u].dx(0) * dx

        def r(e, phi):
            drag = 0.3 * self.time / a**2 * e[u] * phi[u]
            return (drag + 0.02 * b**2 / self.time * e[T].dx(0) * phi[T].dx(0)) * dx

        return ebm.Model(
            z1=u,
            z2=T,
            energy=((u.dx(0) / a) ** 2 + self.value(T, 1) ** 2) / 2 * dx,
            j=lambda e, phi: half(e, phi) - half(phi, e),
            r=r,
            ports={"load": ebm.Port(lambda f, phi: f / a * phi[u] * dx(degree=3), spot)},
            bcs={u: ebm.Dirichlet(0.0, boundary(self.mesh, lambda x: x[0] < 1e-9))},
            t=self.t,
        )


class Flow(Case):
    """A stirred box, with a pressure in its own unit. The parameter is the viscosity."""

    trained, far = (0.03, 0.04), (0.004, 0.3)

    def create_mesh(self, cells):
        return mesh.create_unit_square(WORLD, cells // 8, cells // 8)

    def build(self):
        v, p = function(self.mesh, ("Lagrange", 2, (2,)), "v"), function(self.mesh, name="p")
        self.parts, self.p, (a, b), x = [(v, slice(None))], p, self.units, self.x
        stir = 6 * ufl.as_vector([x[1] ** 2 * (1 + x[0]), -x[0] * x[1]]) * a / self.time

        def half(e, phi):
            carried = inner(grad(e[v]) * v, phi[v]) / (2 * a)
            return (a / b * e[p] * ufl.div(phi[v]) - carried) / self.time * dx

        return ebm.Model(
            z2=v,
            z3=p,
            energy=inner(v, v) / 2 * dx,
            j=lambda e, phi: half(e, phi) - half(phi, e),
            r=lambda e, phi: self.knob / self.time * inner(grad(e[v]), grad(phi[v])) * dx,
            ports={"stir": ebm.Port(lambda f, phi: f * inner(stir, phi[v]) * dx, 1.0)},
            bcs={v: ebm.Dirichlet(0.0, boundary(self.mesh))},
            nullspace={p: 1.0},
        )

    def run(self, model, knob, times=None, **options):
        self.p.x.array[:] = 0.0
        return super().run(model, knob, times, **options)

    def reduce(self, runs, modes):
        snapshots = {f: [s.snapshots(f, per_step=3) for s in runs] for f in (*self.fields, self.p)}
        bases = {f: ebm.pod(own, modes=modes, rtol=1e-7) for f, own in snapshots.items()}
        return ebm.reduce(self.model, bases)


CASES = Plate, PhaseField, Wave, Bar, Flow


@functools.cache
def built(case):
    return case()
