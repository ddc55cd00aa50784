"""Fields, the ledger and progress, read back by readers that are not ours."""

import csv
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
import reproduce_paper as paper_models
from dolfinx import io
from helpers import WORLD, function, heat, run_python, square
from matplotlib.figure import Figure
from matplotlib.image import imread
from ufl import dx, inner

import ebm_dolfinx as ebm

TIMES = np.linspace(0, 1, 5)

# In a process of their own, since their wheels bring their own HDF5 and ADIOS2.
READ_VTX = """
import sys, adios2, numpy as np
frames = {}
with adios2.Stream(sys.argv[1], "r") as file:
    for _ in file.steps():
        t, blocks = float(np.ravel(file.read("step"))[0]), range(int(sys.argv[2]))
        names = ("geometry", "u", "a")
        parts = [[file.read(name, block_id=b) for name in names] for b in blocks]
        frames[str(t)] = np.vstack([np.column_stack(part) for part in parts])
np.savez(sys.argv[3], **frames)
"""
READ_HDF5 = """
import sys, h5py, numpy as np
with h5py.File(sys.argv[1]) as file:
    np.savez(sys.argv[2], *(file[name][:] for name in sys.argv[3:]))
"""


def decay():
    """u = x exp(-t), and a = (-y, x) exp(-t) on edge elements."""
    domain = square(3)
    u = function(domain, values=lambda x: x[0])
    a = function(domain, ("N1curl", 1), "a", lambda x: [-x[1], x[0]])
    model = ebm.Model(
        z1=[u, a],
        energy=(u**2 + inner(a, a)) / 2 * dx,
        r=lambda e, phi: (e[u] * phi[u] + inner(e[a], phi[a])) * dx,
    )
    return model, u


def read_vtx(path):
    frames = path.with_name(f"frames{WORLD.rank}.npz")
    run_python("-c", READ_VTX, path, WORLD.size, frames)
    with np.load(frames) as file:
        return {float(t): table for t, table in file.items()}


@pytest.mark.parallel
@pytest.mark.skipif(not hasattr(io, "VTXWriter"), reason="needs ADIOS2")
def test_vtx_inside_slabs_and_after_a_resume(folder):
    output = ebm.Output(folder / "fields.bp", times=[0, 0.1, 0.5, 0.6, 1])
    options = {"degree": 6, "output": output, "checkpoint": folder / "run.ebm", "resume": True}
    ebm.solve(decay()[0], TIMES, callback=lambda step: step.index == 2, **options)
    ebm.solve(decay()[0], TIMES, **options)
    first, second = read_vtx(folder / "fields.bp"), read_vtx(folder / "fields.part2.bp")
    assert (list(first), list(second)) == ([0, 0.1, 0.5], [0.6, 1])
    for t, table in (first | second).items():
        x, y = table[:, :2].T
        assert table[:, 3:6] == pytest.approx(np.exp(-t) * np.array([x, -y, x]).T, abs=1e-9)


@pytest.mark.parallel
def test_xdmf(folder):
    model, u = decay()
    ebm.solve(model, TIMES, degree=6, output=ebm.Output(folder / "u.xdmf", u, [0.3, 0.9]))
    WORLD.Barrier()
    tree, arrays = ElementTree.parse(folder / "u.xdmf"), folder / f"arrays{WORLD.rank}.npz"
    items = [tree.find(".//Geometry/DataItem"), *tree.findall(".//Attribute/DataItem")]
    run_python("-c", READ_HDF5, folder / "u.h5", arrays, *(i.text.split(":")[1] for i in items))
    times = [float(time.get("Value")) for time in tree.iter("Time")]
    with np.load(arrays) as file:
        points, *frames = file.values()
    assert times == [0.3, 0.9]
    assert np.hstack(frames) == pytest.approx(
        np.outer(points[:, 0], np.exp([-0.3, -0.9])), abs=1e-9
    )


@pytest.mark.parallel
def test_bad_output(folder):
    model, u = decay()
    (folder / "file").touch()
    for output, message in [
        (ebm.Output(folder / "u.vtk"), "must end in"),
        (ebm.Output(folder / "u.bp", u.copy()), "takes the model's fields"),
        (ebm.Output(folder / "u.bp", times=[2]), "within the run"),
        (ebm.Output(folder / "file" / "u.xdmf"), "Cannot write"),
        ("u.bp", "must be an Output"),
    ]:
        with pytest.raises(ebm.EBMError, match=message):
            ebm.solve(model, TIMES, output=output)


def test_csv_holds_every_digit(tmp_path):
    solution = ebm.solve(paper_models.circuit(manufactured=True)[0], TIMES, project_start=True)
    ebm.write_csv(solution, tmp_path / "ledger.csv")
    with (tmp_path / "ledger.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["energy"]) for row in rows] == list(solution.energy)
    for name, values in [
        ("defect", solution.defect),
        ("supplied:source", solution.supplied_by["source"]),
        ("output:forcing[3]", solution.outputs["forcing"][:, 3]),
    ]:
        assert [float(row[name]) for row in rows[1:]] == list(values)


def test_csv_and_plot_show_each_loss(tmp_path):
    model = ebm.MatrixModel(z2=[1.0], energy=1, r={"air": 1, "oil": 3})
    solution, axes = ebm.solve(model, TIMES, degree=8), Figure().subplots()
    ebm.write_csv(solution, tmp_path / "ledger.csv")
    ebm.plot_energy(solution, axes)
    with (tmp_path / "ledger.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:5] == ["t", "energy", "dissipated", "supplied", "defect"]
    lines = {line.get_label(): line.get_ydata() for line in axes.lines}
    for name, share in ("air", 1 / 4), ("oil", 3 / 4):
        lost = share * (1 - np.exp(-8 * TIMES)) / 2
        assert [float(r[f"dissipated:{name}"]) for r in rows[1:]] == pytest.approx(np.diff(lost))
        assert lines[f"lost to {name}"] == pytest.approx(lost)
    assert "lost to damping" not in lines


@pytest.mark.parallel
def test_plots_and_summary(folder):
    model, v, _ = paper_models.cahn_hilliard()
    solution = ebm.solve(model, TIMES / 10, store=True)
    basis = ebm.pod(solution.snapshots(v), modes=2)
    for plot, item, values in [
        (ebm.plot_energy, solution, solution.energy),
        (ebm.plot_balance, solution, -np.diff(solution.energy)),
        (ebm.plot_singular_values, basis, basis.singular_values[:2]),
    ]:
        axes, path = Figure().subplots(), folder / f"{plot.__name__}.png"
        plot(item, axes)
        plot(item, path)
        assert axes.lines[0].get_ydata() == pytest.approx(values)
        assert imread(path).std() > 0.05
    assert "4 steps from t = 0 to 0.1" in str(solution)
    assert "1.65863406114 ->" in str(solution)


@pytest.mark.parallel
@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_a_bar_or_lines_on_the_first_rank(capsys, monkeypatch, terminal):
    model = heat(function(square(), values=lambda x: x[0]))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    ebm.solve(model, TIMES, progress=False)
    assert capsys.readouterr() == ("", "")
    ebm.solve(model, TIMES, progress=True)
    text = capsys.readouterr().err
    assert ("100% t=1 " in text) == (WORLD.rank == 0)
    assert ("\r[####" in text) == (WORLD.rank == 0 and terminal)
