"""What a cluster adds: eight ranks, file systems without locks, long paths and other toolchains."""

import ctypes
import errno
import fcntl
import os
import time
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary, bump, distance, function, heat, run_python, square
from scipy.linalg import cython_blas

import ebm_dolfinx as ebm
from ebm_dolfinx import _parallel, _toolchain
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.storage import container

EIGHT_RANKS = """
from mpi4py import MPI
import numpy as np
import pytest
from helpers import function, heat, norm, rerun, square
import ebm_dolfinx as ebm
from ebm_dolfinx import _parallel
from ebm_dolfinx.linear.factorization import Factorization

# The checkpoint's rows make two hops, as they do on hundreds of ranks.
_parallel._FAN_OUT = 3
seen, factor = set(), Factorization.factor

def watched(self, *arguments):
    factor(self, *arguments)
    seen.add((self.is_frontal, len(self._direct.removed)))

Factorization.factor = watched
u = function(square(32), values=lambda x: np.cos(np.pi * x[0]))
model, start, times = heat(u, "z2"), norm(u), np.linspace(0, 0.02, 3)
options = {"checkpoint": "run.ebm", "check_start": False}
first = ebm.solve(model, times[:2], store=True, **options)
u.x.array[:] = 0
solution = ebm.solve(model, times, resume=True, **options)
assert seen == {(False, 1)}, seen
assert solution.t == pytest.approx(times)
assert norm(u) / start == pytest.approx(np.exp(-0.02 * np.pi**2), rel=3e-4)
assert abs(solution.defect).max() < 1e-14

Factorization.factor = factor
rerun(ebm.reduce(model, {u: ebm.pod([first.snapshots(u)], modes=4)}), first, [u])
assert norm(u) / start == pytest.approx(np.exp(-0.01 * np.pi**2), rel=3e-4)
"""

RESUMED_ON_ONE = """
from mpi4py import MPI
import numpy as np
from helpers import distance, function, heat, square
import ebm_dolfinx as ebm

u, w = (function(square(32), values=lambda x: np.cos(np.pi * x[0])) for _ in range(2))
u.x.array[:] = 0
ebm.solve(heat(u, "z2"), np.linspace(0, 0.04, 5), checkpoint="run.ebm", resume=True)
ebm.solve(heat(w, "z2"), np.linspace(0, 0.04, 5))
assert distance(u, w) < 1e-12
"""


@pytest.mark.starts_mpirun
def test_eight_ranks_through_petsc_with_a_checkpoint_and_a_reduced_model(tmp_path, monkeypatch):
    monkeypatch.setenv("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    run_python("-m", "mpi4py", "-c", EIGHT_RANKS, ranks=8, cwd=tmp_path)
    run_python("-c", RESUMED_ON_ONE, cwd=tmp_path)


@pytest.mark.three_ranks
@pytest.mark.parametrize("fan_out", [2, 16])
def test_rows_reach_their_ranks_in_order_and_come_back(fan_out, monkeypatch):
    monkeypatch.setattr(_parallel, "_FAN_OUT", fan_out)
    rng = np.random.default_rng(WORLD.rank)
    count = 20 * (WORLD.rank != 1)
    rows, ranks = rng.normal(size=(count, 2)), rng.integers(WORLD.size, size=count)
    send = _parallel.route(WORLD, ranks)
    expected = np.concatenate(WORLD.alltoall([rows[ranks == i] for i in range(WORLD.size)]))
    assert np.array_equal(send(rows), expected)
    assert np.array_equal(send(expected, back=True), rows)


def refuse(*arguments):
    raise OSError(errno.ENOLCK, "No locks available")


@pytest.mark.three_ranks
@pytest.mark.parametrize("trouble", ["no locks", "long path"])
def test_checkpoint_avoids_mpi_io_where_that_would_abort(trouble, folder, monkeypatch):
    if trouble == "no locks":
        monkeypatch.setattr(fcntl, "lockf", refuse)
    path = folder.joinpath(*["viscosity=0.001_" * 5] * 4 * (trouble == "long path"), "run.ebm")
    monkeypatch.setattr(
        container, "MPI", SimpleNamespace(COMM_WORLD=WORLD, COMM_SELF=MPI.COMM_SELF)
    )
    u, w = (function(square(), values=bump) for _ in range(2))
    ebm.solve(heat(u), [0, 0.1], checkpoint=path)
    ebm.solve(heat(w), [0, 0.1], checkpoint=path, resume=True)
    assert np.array_equal(u.x.array, w.x.array)
    assert distance(w, function(square(), values=bump)) > 0.1


@pytest.mark.three_ranks
@pytest.mark.parametrize("is_stale", [False, True])
def test_one_rank_builds_without_locks_however_long_it_takes(is_stale, folder, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", refuse)
    if is_stale and WORLD.rank == 0:
        (folder / "code.building").write_text("7")
    WORLD.Barrier()
    path = folder / "code.so"
    with _toolchain.staging(path, 1, path.exists) as place:
        if place is not None:
            time.sleep(1.5)
            path.touch()
    assert path.exists()
    assert WORLD.allreduce(place is not None) == 1
    assert os.listdir(folder) == ["code.so"]


@pytest.mark.parametrize(
    ("message", "calls"), [("ld: cannot find -lmvec", 1), ("No space left on device", 2)]
)
def test_failed_build_is_remembered_unless_it_may_pass(message, calls, tmp_path, monkeypatch):
    compiler, log = tmp_path / "cc", tmp_path / "log"
    compiler.write_text(f"#!/bin/sh\necho >> '{log}'\necho '{message}' >&2\nexit 1\n")
    compiler.chmod(0o700)
    monkeypatch.setenv("CC", str(compiler))
    arguments = "name", lambda: "int i;", [], {"cache_dir": tmp_path, "timeout": 1}, True
    for _ in range(2):
        with pytest.raises(ebm.EBMError, match="failed"):
            _toolchain.shared_library(*arguments)
    assert len(log.read_text()) == calls
    compiler.write_text('#!/bin/sh\ntouch "$5"\n')
    assert _toolchain.shared_library(*arguments).exists()


def test_blas_gets_integers_that_are_right_in_64_bits(monkeypatch):
    c, api, sizes = ctypes, ctypes.pythonapi, []
    name_of = c.PYFUNCTYPE(c.c_char_p, c.py_object)(("PyCapsule_GetName", api))
    address_of = c.PYFUNCTYPE(c.c_void_p, c.py_object, c.c_char_p)(("PyCapsule_GetPointer", api))
    capsule_of = c.PYFUNCTYPE(c.py_object, *[c.c_void_p] * 3)(("PyCapsule_New", api))
    signature, capsule = c.CFUNCTYPE(None, *[c.c_void_p] * 13), cython_blas.__pyx_capi__["dgemm"]
    real = signature(address_of(capsule, name_of(capsule)))

    @signature
    def gemm(*arguments):
        sizes.extend(c.c_int64.from_address(arguments[i]).value for i in (2, 3, 4, 7, 9, 12))
        real(*arguments)

    monkeypatch.setitem(cython_blas.__pyx_capi__, "dgemm", capsule_of(gemm, None, None))
    ebm.solve(
        heat(function(mesh.create_unit_cube(MPI.COMM_SELF, 16, 16, 16), values=bump)),
        [0, 0.1],
        degree=1,
    )
    assert 0 < min(sizes) <= max(sizes) < 1000


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::ebm_dolfinx.EBMWarning")
def test_copies_of_a_hyperreduced_model_stay_together_if_they_round_differently(monkeypatch):
    line = mesh.create_unit_interval(WORLD, 6)
    u, v, t = function(line), function(line, name="v"), fem.Constant(line, 0.0)
    full = ebm.Model(
        z1=[u, v],
        energy=((v**2 + 0.03 * u.dx(0) ** 2) / 2 + (u**2 - 1) ** 2) * ufl.dx,
        j=lambda e, phi: (e[u] * phi[v] - e[v] * phi[u]) * ufl.dx,
        bcs={u: ebm.Dirichlet(1.5 * ufl.cos(t), boundary(line, lambda x: x[0] < 0.1))},
        t=t,
    )

    def run(model, times, **options):
        u.interpolate(lambda x: 1.5 * np.cos(5 * x[0]))
        v.x.array[:] = 0
        return ebm.solve(model, times, **options)

    training = run(full, np.linspace(0, 4, 41), store=True)
    bases = {f: ebm.pod(training.snapshots(f)) for f in (u, v)}
    fast = ebm.hyperreduce(ebm.reduce(full, bases), training, rtol=1e-8)
    alike, exact = run(fast, [0, 4], rtol=1e-4), Slab.imbalance
    # So coarse a rounding would part the copies within a few steps.
    monkeypatch.setattr(Slab, "imbalance", lambda s, x: exact(s, x * (1 + 1e-3 * WORLD.rank)))
    unlike = run(fast, [0, 4], rtol=1e-4)
    assert unlike.t.tolist() == alike.t.tolist() and len(alike.t) > 10
    assert unlike.energy.tolist() == alike.energy.tolist()
