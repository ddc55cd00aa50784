"""The manual's code runs, and what it says of the package is so."""

import ast
import inspect
import os
import re
import subprocess

from mpi4py import MPI  # noqa: F401

import offline
import pytest
from dolfinx import io
from helpers import ROOT, run_python

import ebm_dolfinx as ebm

PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])
GALLERY = ROOT / "docs" / "gallery"
TUTORIAL = ROOT / "docs" / "tutorial.md"


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def code(page, language="python"):
    return "\n".join(blocks(page, language))


def run_page(page, ranks, folder):
    script = code(page)
    if not hasattr(io, "VTXWriter"):
        script = script.replace('.bp"', '.xdmf"')
    prelude = (
        "import warnings, ebm_dolfinx\nwarnings.simplefilter('error', ebm_dolfinx.EBMWarning)\n"
    )
    return run_python("-m", "mpi4py", "-c", prelude + script, ranks=ranks, cwd=folder)


@pytest.mark.starts_mpirun
@pytest.mark.parametrize(
    "page", [p for p in PAGES if code(p) and p != TUTORIAL], ids=lambda page: page.stem
)
def test_code_runs_without_warnings(page, tmp_path):
    output = run_page(page, 2 if "COMM_WORLD" in code(page) else 1, tmp_path)
    if page.stem == "README":
        assert float(re.search(r"max defect\s+(\S+)", output)[1]) < 1e-13
        assert (tmp_path / "balance.png").exists()


@pytest.mark.starts_mpirun
@pytest.mark.parametrize("ranks", [1, 2])
def test_tutorial_runs_and_prints_the_figures_that_it_quotes(ranks, tmp_path):
    output = run_page(TUTORIAL, ranks, tmp_path)
    figures = re.findall(r"(?:supplied|dissipated|membrane|adjoint) (-?\d\.\d+)", output)
    assert len(figures) == 4
    assert all(figure in TUTORIAL.read_text() for figure in figures), figures
    assert (tmp_path / "tutorial.png").stat().st_size > 10000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_no_python_block_escapes_the_tests(page):
    """A fence without a language, or with another spelling of Python, would never be run."""
    openings = re.findall(r"(?m)^[ >]*(?:```|~~~).*", page.read_text())[::2]
    assert set(openings) <= {"```python", "```sh", "```bash", "```math", "```text"}
    assert openings.count("```python") == len(blocks(page))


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
        prose = re.sub(r"(?s)```.*?```|\$\$.*?\$\$|`.*?`|\$.*?\$", "", page.read_text())
        for link in re.findall(r'(?:\]\(|src=")(?!https://)([^)"#]+)', prose):
            assert (page.parent / link).exists(), (page, link)


def test_interface_page_links_every_name_to_its_source():
    listed = re.findall(r"- \[`(\w+)`\]\(\.\./(.*)\.py\)", (ROOT / "docs/interface.md").read_text())
    sources = [(name, getattr(ebm, name).__module__.replace(".", "/")) for name in ebm.__all__]
    assert sorted(listed) == sorted(sources)


#: Programs pass these by name and by position, so further arguments must come after them.
RELEASED_ARGUMENTS = {
    "Dirichlet": "value facets sub effort name jumps",
    "Manifold": "decode jacobian start",
    "MatrixModel": "energy gradient z1 z2 z3 j r ports check_structure",
    "Model": (
        "energy z1 z2 z3 j r ports bcs t nullspace invariants preconditioner "
        "check_structure entity_maps jit_options form_compiler_options"
    ),
    "Output": "path fields times",
    "Port": "g u jumps",
    "Stepper": (
        "model t0 degree damping rtol atol first_step min_step max_step "
        "quadrature_points projection_points store observe check_start project_start "
        "iterative petsc_options petsc_options_prefix"
    ),
    "StreamingPOD": "modes rtol product",
    "error_bound": "rom solution lipschitz",
    "greedy": "model run candidates rtol",
    "hyperreduce": "rom training rtol",
    "interconnect": "first second ports j r constraint",
    "load_basis": "path space product",
    "load_cubature": "path rom",
    "lumped": "mesh shape name",
    "periodic_mesh": "mesh shifts",
    "plot_balance": "solution target",
    "plot_energy": "solution target",
    "plot_singular_values": "basis target",
    "pod": "snapshots modes rtol product",
    "point_mesh": "",
    "quadratic_manifold": "snapshots modes regularization product",
    "reduce": "model bases test_bases",
    "solve": (
        "model times degree damping rtol atol first_step min_step max_step "
        "quadrature_points projection_points store observe check_start project_start "
        "iterative petsc_options petsc_options_prefix callback output checkpoint "
        "checkpoint_every resume progress"
    ),
    "write_csv": "solution path",
}


def test_public_names_keep_their_arguments_in_order():
    for name, expected in RELEASED_ARGUMENTS.items():
        released = expected.split()
        present = list(inspect.signature(getattr(ebm, name)).parameters)
        assert present[: len(released)] == released, name


def entries(item, section):
    """The names that a section of a docstring describes."""
    body = re.search(rf"^{section}:\n((?: .*\n?)*)", inspect.getdoc(item), re.MULTILINE)
    heads = re.findall(r"^    (\w[\w, ]*): \S", body[1] if body else "", re.MULTILINE)
    return {name for head in heads for name in head.split(", ")}


def arguments(item):
    return set(inspect.signature(item).parameters) - {"self"}


@pytest.mark.parametrize("name", ebm.__all__)
def test_docstring_describes_every_argument_attribute_and_method(name):
    item = getattr(ebm, name)
    assert item.__doc__
    results = ebm.Basis, ebm.HyperreducedModel, ebm.Solution, ebm.Step
    if item not in results and not name.endswith(("Error", "Warning")):
        shared = entries(ebm.Stepper, "Args") - {"t0"} if item is ebm.solve else set()
        assert entries(item, "Args") | shared == arguments(item)
    if not inspect.isclass(item):
        return
    attributes = {*inspect.get_annotations(item)}
    for node in ast.walk(ast.parse(inspect.getsource(item))):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            attributes |= {node.attr} if ast.unparse(node.value) == "self" else set()
    public = {attribute for attribute in attributes if not attribute.startswith("_")}
    assert public <= entries(item, "Args") | entries(item, "Attributes")
    for key, member in inspect.getmembers(item):
        if key.startswith("_") and key != "__call__":
            continue
        if isinstance(member, property):
            assert member.__doc__, key
        elif inspect.isfunction(member):
            quoted = set(re.findall(r"`(\w+)`", member.__doc__))
            assert arguments(member) <= entries(member, "Args") | quoted, key


def test_gallery_has_a_page_with_a_small_picture_for_each_demo():
    index = (GALLERY / "index.md").read_text()
    for demo in (ROOT / "demos").glob("*.py"):
        page = (GALLERY / f"{demo.stem}.md").read_text()
        assert f"({demo.stem}.md)" in index
        assert f"\n[demos/{demo.name}](../../demos/{demo.name})\n" in page
        sizes = [(GALLERY / name).stat().st_size for name in re.findall(r"\((\w+\.png)\)", page)]
        assert sizes and max(sizes) < 60_000, demo


@pytest.mark.parametrize(
    ("name", "text", "foreign"),
    [
        ("a.html", '<script defer src="https://example.org/a.js"></script>', True),
        ("a.html", "<link rel=stylesheet href='//example.org/a.css'>", True),
        ("a.html", '<img srcset="a.png 1x, http://example.org/a.png 2x">', True),
        ("a.html", "<style>@import 'https://example.org/a.css';</style>", True),
        ("a.css", "@font-face { src: url(https://example.org/a.woff) }", True),
        ("a.html", '<a href="https://example.org">a</a> <img src="a.png">', False),
        ("a.css", """a { mask: url('data:image/svg+xml,<svg xmlns="http://a.org"/>') }""", False),
    ],
)
def test_site_check_finds_what_is_loaded_from_another_host(tmp_path, name, text, foreign):
    (tmp_path / name).write_text(text)
    assert bool(list(offline.foreign_loads(tmp_path))) == foreign


def test_imports_point_one_way_and_stepping_knows_no_ufl():
    solver = ["slab", "linear", "nonlinear", "stepping"]
    layers = ["_", "system", "forms", "model", "storage", *solver]
    layers += ["reduction", "analysis", "adjoint", "io", "stepper", "loop", "driver"]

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
