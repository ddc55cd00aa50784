"""The manual's code runs, and what it says of the package is so."""

import ast
import inspect
import os
import re
import subprocess

from mpi4py import MPI  # noqa: F401

import pytest
from dolfinx import io
from helpers import ROOT, run_python

import ebm_dolfinx as ebm

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page, language="python"):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.starts_mpirun
@pytest.mark.parametrize("page", [p for p in PAGES if code(p)], ids=lambda page: page.stem)
def test_code_runs_without_warnings(page, tmp_path):
    script = code(page)
    if not hasattr(io, "VTXWriter"):
        script = script.replace('.bp"', '.xdmf"')
    prelude = (
        "import warnings, ebm_dolfinx\nwarnings.simplefilter('error', ebm_dolfinx.EBMWarning)\n"
    )
    ranks = 2 if "COMM_WORLD" in script else 1
    output = run_python("-m", "mpi4py", "-c", prelude + script, ranks=ranks, cwd=tmp_path)
    if page.stem == "README":
        assert float(re.search(r"max defect\s+(\S+)", output)[1]) < 1e-13
        assert (tmp_path / "balance.png").exists()


@pytest.mark.parametrize(
    ("written", "status", "again"),
    [
        ("run.ebm", 143, True),
        ("run.ebm", 9, True),
        ("run.ebm ledger.csv", 0, False),
        ("log", 1, False),
    ],
)
def test_slurm_script_submits_itself_while_the_run_advances(tmp_path, written, status, again):
    (tmp_path / "job").write_text(code(ROOT / "docs" / "clusters.md", "bash"))
    (tmp_path / "results").mkdir()
    for name in "run.ebm", "ledger.csv":
        (tmp_path / "results" / name).touch()
    run = f"cd results; touch -t 203701010000 {written}; exit {status}"
    for name, body in {"srun": run, "sbatch": 'cp "$1" submitted'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    env = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    result = subprocess.run(["bash", "job"], cwd=tmp_path, env=env, check=False)
    assert result.returncode == (0 if again else status)
    assert (tmp_path / "submitted").exists() == again


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r'(?:\]\(|src=")([^)"]+)', page.read_text()):
            assert (page.parent / link).exists(), (page, link)


def test_interface_page_has_every_name_with_its_arguments():
    text = (ROOT / "docs" / "interface.md").read_text()
    for name in ebm.__all__:
        arguments = re.search(rf"`{name}(\(.*?\))?`", text)[1]
        if arguments:
            expected = list(inspect.signature(getattr(ebm, name)).parameters)
            if "..." in arguments:
                shared = list(inspect.signature(ebm.Stepper).parameters)[2:]
                arguments = arguments.replace("...", ", ".join(shared))
            assert re.findall(r"\w+", arguments) == expected


def test_imports_point_one_way_and_stepping_knows_no_ufl():
    solver = ["slab", "linear", "nonlinear", "stepping"]
    layers = ["_", "system", "forms", "model", "storage", *solver]
    layers += ["reduction", "io", "stepper", "driver"]

    def layer(module):
        return layers.index("_" if module.startswith("_") else module.removesuffix(".py"))

    package = ROOT / "ebm_dolfinx"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = path.relative_to(package).parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                top, *rest = getattr(node, "module", node.names[0].name).split(".")
                assert top != "ebm_dolfinx" or layer(rest[0]) <= layer(own), path
                if own in solver:
                    assert top not in ("ufl", "dolfinx") and rest[:1] not in (["forms"], ["model"])
                assert own != "system" or top != "ufl", path
