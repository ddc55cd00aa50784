"""Exceptions, signals, reruns and second jobs lose no work, and a resumed run is the same run."""

import os
import signal
import time

import numpy as np
import pytest
from dolfinx import fem, io
from helpers import (
    WORLD,
    allen_cahn,
    boundary,
    bump,
    function,
    heat,
    launch,
    run_python,
    square,
    wait_for,
)
from partitions import apart
from ufl import dx

import ebm_dolfinx as ebm
from ebm_dolfinx.storage import container

TIMES = np.linspace(0, 1, 9)
IS_LAST = WORLD.rank == WORLD.size - 1


def rod(source=1.0, wall=0.0, side=0):
    u = function(square(4), values=lambda x: x[0] * (1 - x[0]) + wall)
    facets = boundary(u.function_space.mesh, lambda x: np.isclose(x[0], side))
    port = ebm.Port(lambda a, phi: a * phi[u] * dx, source)
    return heat(u, ports={"source": port}, bcs={u: ebm.Dirichlet(wall, facets)})


def contents(folder):
    WORLD.Barrier()
    found = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    WORLD.Barrier()
    return found


def steps_after_resuming(model, path, times=TIMES):
    steps = []
    ebm.solve(model, times, checkpoint=path, resume=True, callback=steps.append)
    return [step.index for step in steps]


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", [KeyError, SystemExit, KeyboardInterrupt])
@pytest.mark.parametrize("place", ["input", "callback"])
def test_exception_leaves_a_checkpoint_and_the_solution(folder, place, kind):
    def check(name, has_come):
        if name == place and has_come and IS_LAST:
            raise kind("mine")
        return 1.0

    with pytest.raises(kind, match="mine") as caught:
        ebm.solve(
            rod(lambda t: check("input", t > 0.38)),
            TIMES,
            checkpoint=folder / "run.ebm",
            callback=lambda step: check("callback", step.index == 3),
        )
    assert list(caught.value.solution.t) == list(TIMES[:4])
    assert steps_after_resuming(rod(), folder / "run.ebm") == [4, 5, 6, 7, 8]


@pytest.mark.three_ranks
def test_failing_writer_raises_everywhere_and_leaves_a_checkpoint(folder):
    seen = []

    def obstruct(step):
        seen.append(step.index)
        if step.index == 2 and WORLD.rank == 0:
            (folder / "u.h5").unlink()
            (folder / "u.h5").mkdir()

    options = {"checkpoint": folder / "run.ebm", "output": ebm.Output(folder / "u.xdmf")}
    with pytest.raises(ebm.EBMError, match=r"Cannot write.*u\.h5") as caught:
        ebm.solve(rod(), TIMES, callback=obstruct, **options)
    assert len(caught.value.solution.defect) == 3
    assert seen + steps_after_resuming(rod(), folder / "run.ebm") == list(range(1, 9))


def test_reader_of_the_output_does_not_end_the_run(tmp_path):
    readers = []

    def look(step):
        if step.index in (2, 3):
            code = "import h5py, time; f = h5py.File('u.h5'); print(flush=True); time.sleep(99)"
            readers.append(launch("-c", code, cwd=tmp_path))
            assert readers[-1].stdout.readline() == "\n"

    try:
        ebm.solve(rod(), TIMES, output=ebm.Output(tmp_path / "u.xdmf"), callback=look)
    finally:
        for reader in readers:
            reader.kill()
            reader.communicate()
    code = "import h5py; print(len(h5py.File('u.h5')['Function/u']))"
    assert int(run_python("-c", code, cwd=tmp_path)) == len(TIMES)


@pytest.mark.parallel
def test_reruns_keep_the_long_run_and_the_users_files_but_not_everything(folder):
    model, names = rod(), ["u.xdmf", "u.bp"][: 1 + hasattr(io, "VTXWriter")]
    options = {"checkpoint": folder / "run.ebm", "output": [ebm.Output(folder / n) for n in names]}
    mine = ["u.h5", "run.ebm", "run.ebm.previous2", "u.bp/view.pvsm"]
    if WORLD.rank == 0:
        (folder / "u.bp").mkdir()
        for name in mine:
            (folder / name).write_text(f"my {name}")
    precious = set(contents(folder).values())
    ebm.solve(model, TIMES[:5], **options)
    ebm.solve(model, TIMES, resume=True, **options)
    precious |= set(contents(folder).values())
    counts = []
    for _ in range(6):
        ebm.solve(model, TIMES[:2], **options)
        counts.append(len(contents(folder)))
        assert precious <= set(contents(folder).values())
    assert counts[2] == counts[5]
    assert (folder / "u.bp/view.pvsm").exists() and not (folder / "u.part2.xdmf").exists()


@pytest.mark.parallel
def test_refused_call_changes_nothing(folder):
    good = {"checkpoint": folder / "run.ebm", "output": ebm.Output(folder / "u.xdmf")}
    ebm.solve(rod(), TIMES[:3], **good)
    before = contents(folder)
    for source, change in [
        (1.0, {"output": [good["output"], ebm.Output(folder / "u.vtk")]}),
        (1.0, {"output": [ebm.Output(folder / "new" / "u.xdmf")] * 2}),
        (1.0, {"checkpoint": folder}),
        (lambda t: np.nan, {}),
    ]:
        with pytest.raises(ebm.EBMError):
            ebm.solve(rod(source), TIMES, **good | change)
        assert contents(folder) == before


JOB = """
import sys, time
import numpy as np, ebm_dolfinx as ebm
from test_lost_runs import TIMES, WORLD, rod
def source(t):
    if t > 0.38 and WORLD.rank == WORLD.size - 1:
        print("slow", flush=True)
        time.sleep(99)
    return 1.0
ebm.solve(rod(source), TIMES, checkpoint="run.ebm", output=ebm.Output("u.xdmf"))
"""


@pytest.mark.starts_mpirun
@pytest.mark.parametrize("ranks", [1, 2])
def test_second_job_is_refused_and_sigterm_does_not_wait_for_the_slab(tmp_path, ranks):
    with launch("-m", "mpi4py", "-c", JOB, ranks=ranks, cwd=tmp_path) as job:
        try:
            wait_for(job, "slow\n")
            before = sorted(os.listdir(tmp_path))
            for path in (
                {"checkpoint": tmp_path / "run.ebm"},
                {"output": ebm.Output(tmp_path / "u.xdmf")},
            ):
                with pytest.raises(ebm.EBMError, match="Another run is writing"):
                    ebm.solve(rod(), TIMES, **path)
            assert sorted(os.listdir(tmp_path)) == before
        finally:
            job.terminate()
        job.wait(30)
    assert steps_after_resuming(rod(), tmp_path / "run.ebm") == [4, 5, 6, 7, 8]


@pytest.mark.three_ranks
def test_signal_on_one_rank_drops_the_slab_on_all(folder):
    def source(t):
        if 0.38 < t < 0.5 and IS_LAST:
            signal.raise_signal(signal.SIGTERM)
        return 1.0

    def build(source):
        u = function(square(4), values=bump)
        return allen_cahn(u, ports={"source": ebm.Port(lambda a, phi: a * phi[u] * dx, source)})

    with pytest.raises(SystemExit, match="143"):
        ebm.solve(build(source), TIMES, checkpoint=folder / "run.ebm")
    with pytest.warns(ebm.EBMWarning, match="port 'source'"):
        assert steps_after_resuming(build(2.0), folder / "run.ebm")[0] == 4


def test_slow_slab_is_saved_unasked(tmp_path):
    saved = []

    def source(t):
        if t > 0.25 and len(saved) == 2:
            time.sleep(0.4)
        return 1.0

    def look(step):
        saved.append(path.exists())

    path = tmp_path / "run.ebm"
    ebm.solve(rod(source), TIMES[:5], checkpoint=path, callback=look)
    assert saved[-1]


@pytest.mark.three_ranks
def test_ranks_with_a_model_each_share_a_path(folder):
    for _ in range(3):
        model = ebm.MatrixModel(z2=[1.0], energy=1, r=1)
        ebm.solve(model, TIMES[:5], checkpoint=folder / "12:30" / "run.ebm", checkpoint_every=1)
        WORLD.Barrier()
    assert steps_after_resuming(model, folder / "12:30" / "run.ebm", TIMES[:5]) == []
    assert model.z2 == pytest.approx(np.exp(-0.5))


@pytest.mark.parallel
def test_file_that_reads_back_wrong_replaces_nothing(folder, monkeypatch):
    def lose_a_write(descriptor):
        if IS_LAST:
            os.pwrite(descriptor, bytes(8), os.fstat(descriptor).st_size - 8)

    def write(value):
        table = container.Rows(WORLD.rank, 1, WORLD.size, False), np.full((1, 1), value)
        container.write(WORLD, folder / "file", "basis", {}, {"x": table})

    write(1.0)
    before = contents(folder)
    monkeypatch.setattr(os, "fsync", lose_a_write)
    with pytest.raises(ebm.EBMError, match="reads back differently"):
        write(2.0)
    assert contents(folder) == before


def edited_run(what, stop=None, **options):
    domain = square(4)
    u = function(domain, values=bump)
    load, wall = function(domain, name="load", values=bump), u.copy()
    conductivity, level = fem.Constant(domain, 1.0), fem.Constant(domain, 0.2)
    left, right = (boundary(domain, lambda x, s=s: np.isclose(x[0], s)) for s in (0, 1))
    dofs = fem.locate_dofs_topological(u.function_space, 1, left)
    model = heat(
        u,
        conductivity=conductivity,
        ports={"source": ebm.Port(lambda a, phi: a * phi[u] * dx, load)},
        bcs={u: [fem.dirichletbc(wall, dofs), ebm.Dirichlet(level, right)]},
    )
    arrays = {"u": u.x.array, "load": load.x.array, "wall": wall.x.array}
    arrays |= {"conductivity": conductivity.value, "level": level.value}

    def edit(step):
        arrays[what][...] *= 1.25
        return step.index == stop

    return ebm.solve(model, TIMES, callback=edit, project_start=True, **options), u


@pytest.mark.three_ranks
@pytest.mark.parametrize("what", ["u", "conductivity", "load", "wall", "level"])
def test_resumed_run_keeps_the_edits_of_a_callback(folder, what):
    expected, expected_u = edited_run(what)
    for stop in 2, 5, None:
        solution, u = edited_run(what, stop, checkpoint=folder / "run.ebm", resume=True)
    assert apart(u, expected_u) < 1e-11
    assert solution.energy == pytest.approx(expected.energy, abs=1e-10)
    for name, values in expected.supplied_by.items():
        assert solution.supplied_by[name] == pytest.approx(values, abs=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("change", "part"),
    [({"source": np.cos}, "port 'source'"), ({"wall": 0.1}, "boundary"), ({"side": 1}, "boundary")],
)
def test_new_load_is_a_warning(folder, change, part):
    ebm.solve(rod(), TIMES[:3], checkpoint=folder / "run.ebm")
    with pytest.warns(ebm.EBMWarning, match=f"differs from this model in its {part}"):
        assert steps_after_resuming(rod(**change), folder / "run.ebm", TIMES[:4]) == [3]


def test_new_j_is_a_warning_even_at_rest(tmp_path):
    def top(spin):
        return ebm.MatrixModel(z2=np.zeros(3), energy=np.eye(3), j=np.cross(np.eye(3), spin))

    ebm.solve(top([1, 2, 3]), TIMES[:3], checkpoint=tmp_path / "run.ebm")
    with pytest.warns(ebm.EBMWarning, match="in its j"):
        steps_after_resuming(top([1, 2, 3.001]), tmp_path / "run.ebm")
