"""A model of each family without a supply, in units that Constants set.

Each is written for x = field / unit, and has the time scale `time` and the energy scale `energy`.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, dealt, function
from ufl import curl, div, dot, dx, grad, inner

import ebm_dolfinx as ebm

KNOBS = "unit", "other", "time", "energy", "offset", "loss", "stiff", "shape"


class Family:
    """`fields` are in `unit`, and `kept` holds the linear invariants."""

    #: The size of terms in r that cancel in no conserved sum, and so set the round-off.
    cancelling = 0.0
    span, kept, named = 3.0, None, None

    def constants(self, domain):
        for name in KNOBS:
            setattr(self, name, fem.Constant(domain, 1.0))
        self.t = fem.Constant(domain, 0.0)
        self.flow = self.unit**2 / (self.energy * self.time)
        self.constant = self.energy * self.offset * dx(domain=domain)

    def line(self, cells=8):
        domain = mesh.create_unit_interval(WORLD, cells, partitioner=dealt)
        self.constants(domain)
        return domain

    def set(self, **knobs):
        for name, value in knobs.items():
            getattr(self, name).value = value

    def start(self, rng):
        for field, (a, b, c) in zip(self.fields, rng.uniform(-1, 1, (len(self.fields), 3))):
            x = field.function_space.tabulate_dof_coordinates()[:, 0]
            field.x.array[:] = float(self.unit) * (a / 2 + (2 + b) / 6 * np.cos((4 + 2 * c) * x))

    def state(self):
        return np.concatenate([field.x.array for field in self.fields]) / float(self.unit)


class Pendulum(Family):
    """It may whirl, and starts after any number of turns."""

    span = 15.0

    def __init__(self):
        self.constants(point := ebm.point_mesh())
        self.fields = q, p = [ebm.lumped(point, name=name) for name in "qp"]
        self.model = ebm.Model(
            z2=[q, p],
            energy=self.energy * ((p / self.unit) ** 2 / 2 - ufl.cos(q / self.unit)) * dx
            + self.constant,
            j=lambda e, f: self.flow * (e[p] * f[q] - e[q] * f[p]) * dx,
            r=lambda e, f: self.flow * self.loss * e[p] * f[p] * dx,
        )

    def start(self, rng):
        values = 2 * np.pi * rng.choice([0, 3, 1000]) + rng.uniform(-3, 3), rng.uniform(0, 2.5)
        for field, value in zip(self.fields, values):
            field.x.array[:] = value * float(self.unit)


class Ball(Family):
    """On a stiff table, whose motion has the amplitude 0."""

    def __init__(self):
        self.constants(point := ebm.point_mesh())
        self.fields = q, p = [ebm.lumped(point, name=name) for name in "qp"]
        x, table = q / self.unit, fem.Constant(point, 0.0) * ufl.sin(self.t / self.time)
        floor = 300 * (1 + self.shape) * ufl.max_value(table - x, 0) ** 2
        self.model = ebm.Model(
            z2=[q, p],
            energy=self.energy * ((p / self.unit) ** 2 / 2 + x + floor) * dx + self.constant,
            j=lambda e, f: self.flow * (e[p] * f[q] - e[q] * f[p]) * dx,
            r=lambda e, f: self.flow * self.loss * e[p] * f[p] * dx,
            t=self.t,
        )

    def start(self, rng):
        for field, value in zip(self.fields, (rng.uniform(0.2, 1), 0)):
            field.x.array[:] = value * float(self.unit)


class Rotor(Family):
    """A radial damper keeps the spin, and brings the mass to a steady rotation."""

    def __init__(self):
        self.constants(point := ebm.point_mesh())
        self.fields = q, p = [ebm.lumped(point, 2, name=name) for name in "qp"]
        x, y = q / self.unit, p / self.unit
        self.named = (x[0] * y[1] - x[1] * y[0]) * dx
        self.model = ebm.Model(
            z2=[q, p],
            energy=self.energy * (dot(y, y) / 2 + dot(x, x) ** 2 / 4) * dx + self.constant,
            j=lambda e, f: self.flow * (dot(e[p], f[q]) - dot(e[q], f[p])) * dx,
            r=lambda e, f: self.flow * 5 * self.loss * dot(e[p], x) * dot(f[p], x) * dx,
            invariants={"spin": self.named},
        )

    def start(self, rng):
        off = rng.choice([0, 1e-4, 0.4])
        for field, values in zip(self.fields, ([1 + off, 0], [0, 1])):
            field.x.array[:] = np.multiply(values, float(self.unit))


class PhaseField(Family):
    span = 0.2

    def __init__(self):
        domain = self.line()
        v, w = function(domain, name="v"), function(domain, name="w")
        x, self.fields = v / self.unit, [v]
        self.kept, self.z3 = x * dx, w
        coupling = self.energy / (self.unit * self.other)
        self.model = ebm.Model(
            z1=v,
            z3=w,
            energy=self.energy * (0.01 * x.dx(0) ** 2 + x**4 / 4 - self.shape * x**2) * dx
            + self.constant,
            j=lambda e, f: coupling * (e[w] * f[v] - e[v] * f[w]) * dx,
            r=lambda e, f: self.energy / self.time / self.other**2 * e[w].dx(0) * f[w].dx(0) * dx,
        )


class ReducedPhaseField(PhaseField):
    def __init__(self):
        super().__init__()
        domain = self.z3.function_space.mesh
        waves = [function(domain, values=lambda x, i=i: np.cos(np.pi * i * x[0])) for i in range(5)]
        spaces = {f: [f.copy() for _ in waves] for f in (*self.fields, self.z3)}
        for copies in spaces.values():
            for copy, wave in zip(copies, waves):
                copy.x.array[:] = wave.x.array
        self.model = ebm.reduce(self.model, {f: ebm.pod(copies) for f, copies in spaces.items()})


class Wave(Family):
    """A free bar, which may soften. Its own friction keeps the momentum."""

    span = 1.0

    def __init__(self):
        domain = self.line()
        self.fields = u, v = [function(domain, name=name) for name in "uv"]
        strain, y = (u / self.unit).dx(0), v / self.unit
        elastic = strain**2 / 2 + 2 * self.shape * ufl.cos(strain)
        self.kept = y * dx
        self.model = ebm.Model(
            z1=[u, v],
            energy=self.energy * (y**2 / 2 + elastic) * dx + self.constant,
            j=lambda e, f: (e[u] * f[v] - e[v] * f[u]) / self.flow * dx,
            r=lambda e, f: self.loss / self.flow * e[u].dx(0) * f[u].dx(0) * dx,
        )


class Species(Family):
    """Two of one make one of the other, and all may be very fast."""

    def __init__(self):
        domain = self.line()
        self.fields = a, b = [function(domain, name=name) for name in "ab"]
        x, y, rate = a / self.unit, b / self.unit, self.flow * self.stiff
        self.kept = (x + 2 * y) * dx
        self.model = ebm.Model(
            z2=[a, b],
            energy=self.energy * (x**2 + 3 * y**2) / 2 * dx + self.constant,
            r={
                "diffusion": lambda e, f: rate * self.shape * e[a].dx(0) * f[a].dx(0) * dx,
                "reaction": lambda e, f: rate * (2 * e[a] - e[b]) * (2 * f[a] - f[b]) * dx,
            },
        )


class Joined(Family):
    """A rod that exchanges heat with a tank."""

    def __init__(self):
        domain = self.line()
        point = ebm.point_mesh()
        self.fields = u, q = function(domain), ebm.lumped(point, name="q")
        self.ratio = fem.Constant(point, 1.0)
        x, scale = u / self.unit, ufl.sqrt(self.flow)
        self.tank = fem.Constant(point, 1.0)
        rod = ebm.Model(
            z2=u,
            energy=self.energy * (x**2 / 2 + self.shape * x**4) * dx + self.constant,
            r=lambda e, f: self.flow * self.loss * e[u].dx(0) * f[u].dx(0) * dx,
            ports={"skin": ebm.Port(lambda g, f: scale * g * f[u] * dx)},
        )
        tank = ebm.Model(
            z2=q,
            energy=self.ratio * q**2 / 2 * dx,
            ports={"wall": ebm.Port(lambda g, f: self.tank * g * f[q] * dx)},
        )
        self.model = ebm.interconnect(rod, tank, ("skin", "wall"), r=[[1, -1], [-1, 1]])

    def start(self, rng):
        unit, energy, (a, b) = float(self.unit), float(self.energy), rng.uniform(-1, 1, 2)
        self.ratio.value, self.tank.value = (
            energy / unit**2,
            unit / (energy * float(self.time)) ** 0.5,
        )
        self.fields[0].interpolate(lambda x: unit * a * np.cos(3 * x[0]))
        self.fields[1].x.array[:] = unit * b


class Flow(Family):
    span = 0.5

    def __init__(self):
        self.constants(domain := mesh.create_unit_square(WORLD, 3, 3))
        v, p = function(domain, ("P", 2, (2,)), "v"), function(domain, name="p")
        x, self.fields = v / self.unit, [v]
        pressure = self.unit / (self.time * self.other)

        def half(a, b):
            return pressure * a[p] * div(b[v]) - self.flow * dot(grad(a[v]) * x, b[v]) / 2

        self.model = ebm.Model(
            z2=v,
            z3=p,
            energy=self.energy * dot(x, x) / 2 * dx + self.constant,
            j=lambda e, f: (half(e, f) - half(f, e)) * dx,
            r=lambda e, f: self.flow * self.loss * inner(grad(e[v]), grad(f[v])) * dx,
            bcs={v: ebm.Dirichlet(0.0, boundary(domain, lambda x: x[1] < 0.01))},
        )

    def start(self, rng):
        speed = float(self.unit) * rng.uniform(0.2, 1)
        self.fields[0].interpolate(lambda x: speed * np.array([x[1] ** 2, 0 * x[1]]))


class Maxwell(Family):
    span = 1.0

    def __init__(self):
        self.constants(domain := mesh.create_unit_square(WORLD, 3, 3))
        self.fields = d, b = function(domain, ("N1curl", 1), "d"), function(domain, ("DG", 0), "b")
        self.model = ebm.Model(
            z2=[d, b],
            energy=self.energy / self.unit**2 * (dot(d, d) + b**2) / 2 * dx + self.constant,
            j=lambda e, f: self.flow * (e[b] * curl(f[d]) - curl(e[d]) * f[b]) * dx,
            r=lambda e, f: self.flow * self.loss * self.stiff * dot(e[d], f[d]) * dx,
        )

    def start(self, rng):
        unit, wave = float(self.unit), rng.uniform(2, 5)
        self.fields[0].interpolate(lambda x: unit * x[:2])
        self.fields[1].interpolate(lambda x: unit * np.cos(wave * x[0]) * x[1])


class Network(Family):
    """Matrices with a double well, and small integers, so that one sum is conserved exactly."""

    def __init__(self):
        self.knobs = dict.fromkeys(KNOBS, 1.0)

    def set(self, **knobs):
        self.knobs |= knobs

    def start(self, rng):
        unit, _, time, energy, offset, loss, stiff, shape = self.knobs.values()
        edges = np.array([[1, -1, 0], [0, 1, -1], [2, 0, -2]])
        skew, flow = np.triu(2 * rng.integers(0, 3, (3, 3)) + 1), unit**2 / (energy * time)
        losses = np.diag([loss, loss * min(stiff, 1e6), 0])

        def well(z):
            return np.sum((z / unit) ** 4 / 4 - shape * (z / unit) ** 2)

        self.model = ebm.MatrixModel(
            z2=unit * rng.uniform(-1, 1, 3),
            energy=lambda z: energy * (offset + well(z)),
            gradient=lambda z: energy / unit * ((z / unit) ** 3 - 2 * shape * z / unit),
            j=flow * (edges.T @ (skew - skew.T) @ edges) / 8,
            r=flow * (edges.T @ losses @ edges),
        )
        self.cancelling = losses.max()
        self.kept = lambda: self.state().sum()

    def state(self):
        return self.model.z2 / self.knobs["unit"]


FAMILIES = (
    *(Pendulum, Ball, Rotor, PhaseField, ReducedPhaseField, Wave),
    *(Species, Joined, Flow, Maxwell, Network),
)
