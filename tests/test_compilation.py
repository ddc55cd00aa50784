"""The cache of compiled code: killed and concurrent jobs, and the user's settings."""

import fcntl
import json
import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import ffcx.compiler
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from ebm_dolfinx import EBMWarning
from ebm_dolfinx import _toolchain as toolchain
from ebm_dolfinx.forms.compiler import Compiler

SELF = MPI.COMM_SELF

JOB = """
import os, sys, time
from pathlib import Path
from mpi4py import MPI
import ffcx.compiler, ufl
from dolfinx import fem, mesh
from ebm_dolfinx.forms.compiler import Compiler

generate = ffcx.compiler.compile_ufl_objects

def interrupted(*arguments, **options):
    if sys.argv[1] == "die":
        os._exit(9)
    Path(f"building_{os.getpid()}").touch()
    deadline = time.monotonic() + 60
    while len(list(Path().glob("building_*"))) < 2:
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return generate(*arguments, **options)

ffcx.compiler.compile_ufl_objects = interrupted
line = mesh.create_unit_interval(MPI.COMM_SELF, 3)
compiler = Compiler(MPI.COMM_SELF)
assert compiler.jit_options["timeout"] == 1
form = compiler.add(ufl.SpatialCoordinate(line)[0] * ufl.dx)
compiler.compile()
assert abs(fem.assemble_scalar(form.pieces[0].compiled) - 0.5) < 1e-14
"""


def start_job(folder, mode):
    settings = {"cache_dir": "a cache", "timeout": 1}
    if not (folder / "dolfinx_jit_options.json").exists():
        (folder / "dolfinx_jit_options.json").write_text(json.dumps(settings))
    environment = os.environ | {"PYTHONPATH": str(Path(toolchain.__file__).parents[1])}
    return subprocess.Popen([sys.executable, "-c", JOB, mode], cwd=folder, env=environment)


def integral_and_value(compiler):
    """The integral of x over [0, 1], and 4 x in the middle of the first of three cells."""
    line = mesh.create_unit_interval(compiler.comm, 3)
    x = ufl.SpatialCoordinate(line)[0]
    form = compiler.add(x * ufl.dx)
    compiler.compile()
    cells = np.arange(line.topology.index_map(1).size_local, dtype=np.int32)
    values = compiler.expression(4 * x, np.array([[0.5]])).eval(line, cells)
    return (
        compiler.comm.allreduce(fem.assemble_scalar(form.pieces[0].compiled)),
        compiler.comm.allreduce(values.min(initial=9), op=MPI.MIN),
    )


EXPECTED = pytest.approx((0.5, 2 / 3))


def test_a_job_that_dies_while_it_compiles_blocks_nobody(tmp_path):
    assert start_job(tmp_path, "die").wait(100) == 9
    compiler = Compiler(SELF, {"cache_dir": tmp_path / "a cache", "timeout": 10**6})
    assert integral_and_value(compiler) == EXPECTED


def test_two_jobs_that_build_one_form_at_once_both_succeed(tmp_path):
    jobs = [start_job(tmp_path, "wait for the other") for _ in range(2)]
    assert [job.wait(100) for job in jobs] == [0, 0]
    assert len(list((tmp_path / "a cache").glob("libffcx_forms_*.so"))) == 1


@pytest.mark.parallel
def test_modules_are_reused_and_unfinished_ones_are_rebuilt(folder, monkeypatch):
    compiler = Compiler(MPI.COMM_WORLD, {"cache_dir": str(folder), "timeout": 1})
    assert integral_and_value(compiler) == EXPECTED
    if compiler.comm.rank == 0:
        marks = list(folder.glob("*.cached"))
        assert len(marks) == 2
        for mark in marks:
            mark.unlink()
    assert integral_and_value(compiler) == EXPECTED
    monkeypatch.delattr(ffcx.compiler, "compile_ufl_objects")
    assert integral_and_value(compiler) == EXPECTED


def test_a_cache_that_cannot_be_written_gives_way_to_a_temporary_one(tmp_path, monkeypatch):
    # Even root cannot make a folder below a file.
    (tmp_path / "file").touch()
    monkeypatch.setattr(toolchain.tempfile, "tempdir", str(tmp_path))
    options = {"cache_dir": tmp_path / "file" / "cache"}
    with pytest.warns(EBMWarning, match="cannot be written.*XDG_CACHE_HOME"):
        compiler = Compiler(SELF, options)
    assert integral_and_value(compiler) == EXPECTED
    assert integral_and_value(Compiler(SELF, options)) == EXPECTED
    assert len(list(tmp_path.glob("ebm_dolfinx_*/libffcx_forms_*.so"))) == 1


def test_a_relative_cache_without_locks_serves(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError("No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.chdir(tmp_path)
    assert integral_and_value(Compiler(SELF, {"cache_dir": "."})) == EXPECTED
    assert len(list(tmp_path.glob("*.so"))) == 3


def test_forms_of_no_model_take_the_options_given_on_their_mesh(tmp_path):
    line, other = (mesh.create_unit_interval(SELF, 3) for _ in range(2))
    compiler = Compiler(SELF, {"cache_dir": tmp_path})
    compiler.add(ufl.SpatialCoordinate(line)[0] * ufl.dx)
    compiler.compile()
    assert Compiler.for_mesh(SELF, line).jit_options["cache_dir"] == tmp_path
    assert Compiler.for_mesh(SELF, other).jit_options["cache_dir"] != tmp_path


def test_chosen_flags_hold_and_unlike_processors_share_no_module(monkeypatch):
    def flags(chosen, processor):
        monkeypatch.setattr(toolchain, "_processor", lambda: processor)
        settings = toolchain.jit_settings(SELF, {"cffi_extra_compile_args": chosen})
        return settings["cffi_extra_compile_args"]

    assert flags(["-O1"], "a") == flags(["-O1"], "b") == ["-O1"]
    assert flags(["-march=native"], "a") != flags(["-march=native"], "b")
