"""PETSc's command line and version."""

import sys

import petsc4py
from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import pytest

import ebm_dolfinx as ebm
from ebm_dolfinx import _environment


@pytest.fixture
def database():
    options = PETSc.Options()
    before = set(options.getAll())
    yield options
    for name in set(options.getAll()) - before:
        del options[name]


def solve_with(monkeypatch, *words):
    monkeypatch.setattr(sys, "argv", ["run.py", *words])
    model = ebm.MatrixModel(z2=[1.0], energy=1, r=1)
    with ebm.Stepper(model, petsc_options_prefix="my_") as stepper:
        stepper.step(0.1)
        return stepper.solver.getTolerances()[3]


def test_petsc_reads_its_options_among_those_of_the_script(monkeypatch, tmp_path, database):
    file = tmp_path / "Ann's options"
    file.write_text("# mine\n-my_snes_max_it 77\n-my_mg_levels_ksp_type richardson\n")
    database["my_sub_ksp_type"], database["my_sub_pc_type"] = "cg", "ilu"
    monkeypatch.setenv("PETSC_OPTIONS", "-my_sub_pc_type ilu")
    words = ["mesh.xdmf", "-h", "--title", 'a "b', "", "-options_file", str(file), "-n", "4"]
    words += ["-my_fieldsplit_0_shift", "-1e-3", "-my_flag", "--", "\udcff", "--out_dir", "x"]
    words += ["-my_sub_pc_type", "lu", "-my_sub_ksp_type", "gmres"]
    assert solve_with(monkeypatch, *words) == 77
    assert {n: v for n, v in database.getAll().items() if n.startswith(("my_", "h", "-"))} == {
        "my_snes_max_it": "77",
        "my_mg_levels_ksp_type": "richardson",
        "my_fieldsplit_0_shift": "-1e-3",
        "my_flag": None,
        "my_sub_pc_type": "lu",
        "my_sub_ksp_type": "cg",
    }


def test_missing_options_file(monkeypatch, tmp_path):
    with pytest.raises(ebm.EBMError, match="-options_file exists"):
        solve_with(monkeypatch, "-options_file", str(tmp_path / "none"))


def test_log_format_that_comes_too_late(monkeypatch, database):
    with pytest.warns(ebm.EBMWarning, match="PETSC_OPTIONS"):
        solve_with(monkeypatch, "-log_view", ":log.xml:ascii_xml")
    assert not database.hasName("log_view")


def test_old_petsc4py_is_refused(monkeypatch):
    monkeypatch.setattr(petsc4py, "__version__", "3.23.5")
    _environment._check()
    monkeypatch.setattr(petsc4py, "__version__", "3.23.4")
    with pytest.raises(ImportError, match=r"needs petsc4py 3\.23\.5"):
        _environment._check()
