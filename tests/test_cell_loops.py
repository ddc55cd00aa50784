"""The vector and the scalar cell loops against DOLFINx's assembler."""

import math
import platform

from mpi4py import MPI

import basix.ufl
import numpy as np
import pfhub
import pytest
import ufl
from dolfinx import fem, jit, mesh
from helpers import dealt
from ufl import conditional, dot, dx, grad, inner

import ebm_dolfinx as ebm
from ebm_dolfinx import _toolchain as toolchain
from ebm_dolfinx.forms import assembler, cell_loop, matrices
from ebm_dolfinx.forms.assembler import Assembler, load_point
from ebm_dolfinx.forms.compiler import Compiler, local_size
from ebm_dolfinx.forms.lanes.formatter import LaneFormatter
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.system.protocol import Points

WORLD = MPI.COMM_WORLD
CELLS = mesh.CellType
ROUND_OFF = 2e-14
FLAGS = "cffi_extra_compile_args"
HAS_AVX2 = platform.system() == "Linux" and np._core._multiarray_umath.__cpu_features__.get("AVX2")


@pytest.fixture
def lanes(monkeypatch):
    """The lanes of each loop that has run."""
    seen, add_to = [], cell_loop.CellLoop.add_to

    def watched(loop, *arguments):
        seen.append(loop.lanes)
        add_to(loop, *arguments)

    monkeypatch.setattr(cell_loop.CellLoop, "add_to", watched)
    return seen


def lower_thresholds(monkeypatch):
    monkeypatch.setattr(assembler, "_VALUES_FOR_LANES", 0)
    monkeypatch.setattr(matrices, "_ENTRIES_FOR_LANES", 0)


class Bench:
    """Two fields on a distorted mesh, with random states and efforts at five times."""

    def __init__(self, domain, element, second=("Lagrange", 1)):
        domain.geometry.x[:, 0] += 0.1 * np.sin(3 * domain.geometry.x.sum(axis=1))
        fields = [fem.Function(fem.functionspace(domain, e)) for e in (second, element)]
        self.mesh, self.t = domain, fem.Constant(domain, 0.0)
        self.workspace = workspace = Workspace(fields, [], [], self.t)
        self.p, self.u = (workspace.state[field] for field in fields)
        self.rate = workspace.effort[fields[1]]
        random = np.random.default_rng(WORLD.rank)
        arrays = random.uniform(0.1, 0.9, (2, 5, workspace.layout.local_size))
        self.points, self.inputs = Points(*arrays, np.linspace(0.2, 1, 5)), None

    def compile(self, energy, ranks=(0, 1, 2), **jit_options):
        vector = ufl.derivative(energy, self.u)
        by_rank = [[energy], [vector], [ufl.derivative(vector, f) for f in (self.u, self.p)]]
        forms = [ufl.algorithms.expand_derivatives(f) for rank in ranks for f in by_rank[rank]]
        self.compiler = Compiler(self.mesh.comm, jit_options)
        self.forms = [self.compiler.add(form) for form in forms if not form.empty()]
        self.compiler.compile()
        return self

    def compare(self):
        for form in self.forms:
            ours, theirs = self.ours(form), self.theirs(form)
            scale = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=ROUND_OFF * scale)

    def ours(self, form):
        layout, rank = self.workspace.layout, len(form.form.arguments())
        if rank == 2:
            form.release()
            form.entries()
            load_point(self.workspace, form, self.points, 3, self.inputs)
            return form.entries()[2]
        loop = Assembler(form, 1 if rank else None, self.workspace, self.compiler.loops)
        values = np.zeros((5, layout.local_size) if rank else 1)
        loop.add_to(values, Points(*(a[: len(values)] for a in self.points)), self.inputs)
        if rank:
            assert not values[:, layout.indices(0)].any()
        return values[:, layout.indices(1)] if rank else values

    def theirs(self, form):
        def at(q, assemble):
            load_point(self.workspace, form, self.points, q, self.inputs)
            return sum(assemble(piece.compiled) for piece in form.pieces)

        match form.form.arguments():
            case []:
                return np.array([at(0, fem.assemble_scalar)])
            case [_]:
                return np.array([at(q, lambda f: fem.assemble_vector(f).array) for q in range(5)])
        load_point(self.workspace, form, self.points, 3, self.inputs)
        shape = [local_size(a.ufl_function_space()) for a in form.form.arguments()]
        *pattern, values = matrices.PetscMatrix(form.pieces, shape).entries()
        assert all(map(np.array_equal, form.entries(), pattern))
        return values


def double_well():
    bench = Bench(mesh.create_unit_square(WORLD, 5, 3), ("Lagrange", 2))
    u, p = bench.u, bench.p
    return bench, ((u**2 - 1) ** 2 + p * inner(grad(u), grad(u)) + bench.rate * u) * dx


def neo_hooke():
    bench = Bench(mesh.create_unit_cube(WORLD, 3, 1, 1), ("Lagrange", 1, (3,)), ("DG", 0))
    F = ufl.Identity(3) + grad(bench.u) / 20
    return bench, (bench.p * inner(F, F) + ufl.ln(ufl.det(F)) ** 2) * dx


def mixed_on_quadrilaterals():
    parts = [basix.ufl.element("Q", "quadrilateral", k, shape=s) for k, s in ((2, (2,)), (1, ()))]
    square = mesh.create_unit_square(WORLD, 3, 3, CELLS.quadrilateral)
    bench = Bench(square, basix.ufl.mixed_element(parts), ("DQ", 1, (2,)))
    v, s = ufl.split(bench.u)
    return bench, (s**3 * ufl.div(v) + inner(v, bench.p) ** 2) * dx(degree=3)


def hexahedra():
    bench = Bench(mesh.create_unit_cube(WORLD, 3, 1, 1, CELLS.hexahedron), ("Q", 1))
    return bench, ufl.sqrt(1 + inner(grad(bench.u), grad(bench.u))) * dx(degree=2)


def symmetric_tensors():
    element = basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True)
    bench = Bench(mesh.create_unit_square(WORLD, 3, 1), element)
    size = ufl.CellDiameter(bench.mesh) + ufl.Circumradius(bench.mesh)
    return bench, size * bench.p * ufl.tr(bench.u * bench.u * bench.u) * dx


def subdomains_and_time():
    bench = Bench(mesh.create_unit_interval(WORLD, 37), ("Lagrange", 3))
    line, u, t = bench.mesh, bench.u, bench.t
    index_map = line.topology.index_map(1)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    tags = mesh.meshtags(line, 1, cells, (1 + cells % 4).astype(np.int32))
    part = ufl.Measure("dx", line, subdomain_data=tags)
    steady, signal = fem.Constant(line, [2.0, 3.0]), fem.Constant(line, [0.0, 0.0])
    bench.inputs = signal, lambda times: np.column_stack([times**2, 1 - times])
    weight = fem.Function(bench.p.function_space)
    weight.interpolate(lambda x: 1 + x[0])
    switched = conditional(ufl.And(t > 0.5, u < 0.5), u**3, ufl.sin(t) * u**2)
    return bench, (
        inner(steady, signal) * u**3 * part(3)
        + switched * part((1, 3), degree=2)
        + weight * bench.p * conditional(t < 0.7, u**4, 2) * part(2)
        + u**5 * part(9)
    )


def everywhere_and_on_facets():
    bench = Bench(mesh.create_unit_square(WORLD, 3, 3), ("Lagrange", 1))
    u, x = bench.u, ufl.SpatialCoordinate(bench.mesh)
    return bench, ufl.cos(x[1]) * u**3 * dx(degree=1) + u**4 * dx(degree=4) + u**4 * ufl.ds


def functions():
    bench = Bench(mesh.create_unit_interval(WORLD, 21), ("Lagrange", 1))
    u, p = bench.u, bench.p
    names = (
        "exp",
        "ln",
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "erf",
    )
    terms = [getattr(ufl, name)(u) for name in names]
    terms += [u**-3, u**2.0, u**1.7, u**11, p**u, 2**u, ufl.atan2(u, p), abs(u - p)]
    terms += [ufl.bessel_J(1, u), ufl.bessel_Y(0, u), ufl.sign(u - p) * u]
    terms += [ufl.min_value(u, p), ufl.max_value(u, 0.5)]
    terms += [conditional(ufl.Or(ufl.Not(u >= p), ufl.eq(p, 2)), u * p, 1)]
    terms += [conditional(ufl.And(ufl.ne(u, p), u <= 0.6), 3, 1) * u]
    return bench, sum(terms) * dx(degree=2)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "case",
    [
        double_well,
        neo_hooke,
        mixed_on_quadrilaterals,
        hexahedra,
        symmetric_tensors,
        subdomains_and_time,
        everywhere_and_on_facets,
        functions,
    ],
)
def test_both_loops_agree_with_dolfinx(case, lanes, monkeypatch):
    bench, energy = case()
    bench.compile(energy, ranks=(0, 1) if case is functions else (0, 1, 2)).compare()
    assert set(lanes) == {1}
    lanes.clear()
    lower_thresholds(monkeypatch)
    bench.compare()
    # Only facets stay scalar: their functional, their vector, and their matrix three times.
    assert len(lanes) > lanes.count(1) == 5 * (case is everywhere_and_on_facets)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron", "hexahedron"])
def test_facets_agree_with_dolfinx(cell, lanes, monkeypatch):
    """The two sides of a facet enter unequally, and each has its own order of the points."""
    lower_thresholds(monkeypatch)
    ghosts = {"ghost_mode": mesh.GhostMode.shared_facet}
    if cell == "interval":
        domain = mesh.create_unit_interval(WORLD, 2, **ghosts)
    elif cell == "triangle":
        domain = mesh.create_unit_square(WORLD, 3, 2, **ghosts)
    else:
        domain = mesh.create_unit_cube(WORLD, 2, 2, 1, getattr(CELLS, cell), **ghosts)
    bench = Bench(domain, ("DG", 1, (2,)), ("Lagrange", 2))
    u, p, n, last = bench.u, bench.p, ufl.FacetNormal(domain), domain.topology.dim - 1
    left = mesh.locate_entities_boundary(domain, last, lambda x: x[0] < 0.5)
    part = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, last, left, 7))
    outer = bench.t * p * n[0] * inner(u, u) * u[0] * part(7, degree=2)
    inside = u("+")[0] ** 2 * bench.rate("-")[1] * u("-")[0] * dot(grad(p), n)("-")
    for form, ranks in (outer, (0, 1, 2)), (outer + inside * ufl.dS(degree=2), (0, 1)):
        lanes.clear()
        bench.compile(form, ranks).compare()
        assert len(lanes) >= len(bench.forms) and set(lanes) == {1}
    assert WORLD.allreduce(np.abs(bench.ours(bench.forms[1])).sum()) > 0


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", ["edges", "faces", "mixed"])
def test_oriented_elements_agree_with_dolfinx(kind, lanes, monkeypatch):
    """The field, its rate, a second field and a parameter are all turned."""
    cell = CELLS.quadrilateral if kind == "faces" else CELLS.tetrahedron
    if kind == "faces":
        domain, element = mesh.create_unit_square(WORLD, 2, 1, cell, partitioner=dealt), ("RTCF", 2)
    else:
        domain, element = mesh.create_unit_cube(WORLD, 2, 1, 1, cell), ("N1curl", 2)
    second = element[0], 1
    if kind == "mixed":
        parts = [basix.ufl.element(family, cell.name, 1) for family in ("RT", "Lagrange")]
        element = basix.ufl.mixed_element(parts)
    bench = Bench(domain, element, second)
    weight = fem.Function(bench.p.function_space)
    weight.x.array[:] = np.cos(np.arange(len(weight.x.array)))
    density = inner(bench.u, bench.rate) * inner(bench.u, bench.u) * inner(bench.p, weight)
    bench.compile(density * dx(degree=2), ranks=(0, 1)).compare()
    assert set(lanes) == {1}
    lower_thresholds(monkeypatch)
    weight.x.array[::2] = 1.0
    bench.compare()
    assert lanes[-1] > 1


@pytest.mark.three_ranks
@pytest.mark.parametrize("cells", [1, 2, 7, 8, 9, 16, 17])
def test_any_number_of_cells(cells, lanes, monkeypatch):
    lower_thresholds(monkeypatch)
    bench = Bench(mesh.create_unit_interval(WORLD, cells, partitioner=dealt), ("Lagrange", 1))
    bench.compile(ufl.ln(bench.u) * dx(degree=2)).compare()
    assert min(lanes) > 1


def test_nan_reaches_what_it_does_in_scalar_code(lanes, monkeypatch):
    lower_thresholds(monkeypatch)
    bench = Bench(mesh.create_unit_interval(MPI.COMM_SELF, 13), ("DG", 0), ("DG", 0))
    u, p, layout = bench.u, bench.p, bench.workspace.layout
    hidden = ufl.min_value(p, 1) + ufl.max_value(0.5, p) + conditional(p > 0, ufl.sqrt(p), 1)
    # With a fused product, the root's argument would be round-off of either sign.
    equal = ufl.sqrt(u * bench.t - bench.rate * bench.t)
    bench.compile((hidden + ufl.ln(u) + equal) * ufl.TestFunction(u.function_space) * dx, [0])
    bench.points.state[:, layout.indices(0)[[2, 3]]] = np.nan, -1
    bench.points.state[1, layout.indices(1)[[5, 12]]] = -1, np.nan
    bench.points.effort[:] = bench.points.state
    bench.compare()
    assert np.argwhere(np.isnan(bench.ours(bench.forms[0]))).tolist() == [[1, 5], [1, 12]]
    assert min(lanes) > 1


@pytest.mark.parametrize("flag", ["-O2", "-Ofast", "-ffast-math"])
def test_the_functional_is_a_compensated_sum(flag, lanes):
    cells = 2**17
    line = mesh.create_interval(MPI.COMM_SELF, cells, [0, cells])
    u = fem.Function(fem.functionspace(line, ("DG", 0)))
    system = ebm.Model(z1=u, energy=u**2 * dx, jit_options={FLAGS: [flag]})._system
    exact = math.fsum([0.3 * 0.3] * cells)
    assert abs(system.energy(np.full(cells, 0.3)) - exact) <= 2 * math.ulp(exact)
    assert lanes[-1] > 1
    assert np.finfo(float).smallest_normal / 2 > 0


@pytest.mark.skipif(not HAS_AVX2, reason="The flags are for x86 with AVX2.")
@pytest.mark.parametrize(
    ("flags", "allowed"),
    [
        (["-O2"], {4, 8}),
        (["-O2", "-march=x86-64"], {2}),
        (["-O2", "-mavx"], {4}),
        (["-O2", "-mavx2", "-mfma"], {4}),
    ],
)
def test_configured_flags(flags, allowed, lanes, monkeypatch):
    lower_thresholds(monkeypatch)
    monkeypatch.setattr(jit, "_load_options", lambda: ({FLAGS: flags}, {}))
    bench, energy = functions()
    bench.compile(energy, ranks=[1]).compare()
    assert lanes[-1] in allowed


@pytest.mark.parallel
@pytest.mark.parametrize("refused", ["-lmvec", "-fno-fast-math", "the kernel"])
def test_fallbacks(refused, lanes, folder, monkeypatch):
    """Only the first rank is refused, so ranks may choose differently."""
    lower_thresholds(monkeypatch)
    bench = Bench(mesh.create_unit_interval(WORLD, 11), ("Lagrange", 1))
    bench.compile(ufl.exp(bench.u) * dx(degree=2), [1], cache_dir=folder / str(WORLD.rank))
    if WORLD.rank == 0 and refused == "the kernel":
        monkeypatch.delattr(LaneFormatter, "_function")
    elif WORLD.rank == 0:
        script = folder / "cc"
        compiler = " ".join(toolchain._compiler())
        script.write_text(f'#!/bin/sh\ncase "$*" in *{refused}*) exit 1;; esac\n{compiler} "$@"\n')
        script.chmod(0o700)
        monkeypatch.setenv("CC", str(script))
    bench.compare()
    assert (lanes[-1] == 1) == (WORLD.rank == 0 and refused != "-lmvec")


@pytest.mark.parallel
def test_a_large_model_runs_in_lanes_and_keeps_its_balance(lanes, monkeypatch):
    def run():
        model, c = pfhub.build(44)
        lanes.clear()
        return ebm.solve(model, [0, 0.5, 1], progress=False), c.x.array

    solution, c = run()
    assert max(lanes) > 1
    assert np.abs(solution.defect).max() <= 1e-14 * solution.energy[0]
    monkeypatch.setattr(assembler, "_VALUES_FOR_LANES", math.inf)
    np.testing.assert_allclose(run()[1], c, rtol=1e-11)
    assert set(lanes) == {1}
