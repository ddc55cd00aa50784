"""A run that is stopped, killed or moved to other ranks ends as if it had not been."""

import errno
import json
import os
import shutil
import signal
import struct
import time

import numpy as np
import pytest
import reproduce_paper as paper_models
import stored_runs
from helpers import (
    ROOT,
    WORLD,
    bump,
    distance,
    function,
    heat,
    launch,
    run_python,
    square,
    wait_for,
)
from partitions import apart
from stored_runs import TIMES

import ebm_dolfinx as ebm

NAMES = [
    "cubic_with_data_and_a_lumped_field",
    "edge_elements",
    "mixed_space",
    "adaptive",
    "matrices",
    "reduced",
    "hyperreduced",
]


def assert_ends_as_if_uninterrupted(name, folder):
    model, expected_fields, options = stored_runs.build(name, folder)
    expected = ebm.solve(model, TIMES, **options)
    solution, fields = stored_runs.advance(name, folder, np.inf)
    for column in ("t", "energy", "dissipated", "supplied", "defect"):
        assert getattr(solution, column) == pytest.approx(getattr(expected, column), abs=1e-9)
    for port, outputs in expected.outputs.items():
        assert solution.outputs[port] == pytest.approx(outputs, abs=1e-9)
    for columns in ("dissipated_by", "observed") * (name == "named_losses"):
        for key, values in getattr(expected, columns).items():
            assert getattr(solution, columns)[key] == pytest.approx(values, abs=1e-9)
    assert max(map(apart, fields, expected_fields)) < 1e-9
    assert apart(fields[0], stored_runs.build(name, folder)[1][0]) > 1e-3
    assert solution.stats["steps"] == len(expected.defect)


@pytest.fixture(scope="module")
def moved(tmp_path_factory):
    """Checkpoints that were begun on 2 ranks and carried on by 3."""
    folder = tmp_path_factory.mktemp("moved")
    for ranks, stop in (2, 0.025), (3, 0.055):
        run_python(stored_runs.__file__, folder, stop, *NAMES, ranks=ranks)
    return folder


@pytest.mark.starts_mpirun
@pytest.mark.parametrize("name", NAMES)
def test_from_2_ranks_to_3_to_1(name, moved):
    assert (moved / f"{name}.ebm").exists()
    steps = []
    model, _, options = stored_runs.build(name, moved)
    shutil.copy(moved / f"{name}.ebm", moved / "copy.ebm")
    ebm.solve(
        model, TIMES, checkpoint=moved / "copy.ebm", resume=True, callback=steps.append, **options
    )
    assert steps[0].t - steps[0].dt > 0.055
    assert_ends_as_if_uninterrupted(name, moved)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("version", "name"),
    [(v, name) for v in (1, 2) for name in NAMES if name != "adaptive"] + [(2, "named_losses")],
)
def test_released_files_still_open(version, name, folder):
    released = ROOT / "tests" / f"format_{version}"
    if WORLD.rank == 0:
        shutil.copytree(released, folder, dirs_exist_ok=True)
    WORLD.Barrier()
    if name == "matrices":
        folder = folder / str(WORLD.rank)
        shutil.copytree(released, folder)
    assert (folder / f"{name}.ebm").read_bytes()[8:12] == struct.pack("<I", version)
    assert_ends_as_if_uninterrupted(name, folder)


@pytest.mark.three_ranks
@pytest.mark.parametrize("version", [1, 2])
def test_released_adaptive_run_goes_on_within_its_tolerance(version, folder):
    """The controller that chose its steps need not be today's, so the two grids may differ."""
    content = (ROOT / "tests" / f"format_{version}" / "adaptive.ebm").read_bytes()
    *_, length = struct.unpack("<8sIIQ", content[:24])
    table = json.loads(content[24 : 24 + length])["tables"]["ledger/energy"]
    stored = np.frombuffer(content, "<f8", table["rows"], 24 + length + table["offset"])
    if WORLD.rank == 0:
        (folder / "adaptive.ebm").write_bytes(content)
    WORLD.Barrier()
    solution, fields = stored_runs.advance("adaptive", folder, np.inf)
    model, expected_fields, options = stored_runs.build("adaptive", folder)
    ebm.solve(model, TIMES, rtol=1e-8)
    assert 1 < len(stored) < len(solution.energy)
    assert (solution.energy[: len(stored)] == stored).all()
    assert apart(fields[0], expected_fields[0]) < options["rtol"]
    assert np.abs(solution.defect).max() < 1e-13


@pytest.mark.three_ranks
def test_loaded_basis_and_rule_give_the_trained_models(folder):
    u, basis, _, sampled = stored_runs.trained()
    basis.save(folder / "basis.ebm")
    sampled.save(folder / "cubature.ebm")
    loaded = ebm.load_basis(folder / "basis.ebm", u.function_space)
    assert (loaded.singular_values == basis.singular_values).all()
    assert max(map(distance, loaded.modes, basis.modes)) == 0
    energies = [
        ebm.solve(model, TIMES).energy for model in (sampled, stored_runs.trained(folder)[3])
    ]
    assert energies[1] == pytest.approx(energies[0], abs=1e-13)
    with pytest.raises(ebm.EBMError, match=r"basis\.ebm.*another mesh"):
        ebm.load_basis(folder / "basis.ebm", function(square(9)).function_space)
    with pytest.raises(ebm.EBMError, match="holds a cubature rule, not a basis"):
        ebm.load_basis(folder / "cubature.ebm", u.function_space)


JOB = """
import sys
import numpy as np, reproduce_paper as paper_models, ebm_dolfinx as ebm
model, v, w = paper_models.cahn_hilliard()
def announce(step, said=[]):
    if not said:
        said.append(print("stepping", flush=True))
solution = ebm.solve(
    model, np.linspace(0, 0.2, 601), checkpoint="run.ebm", checkpoint_every=int(sys.argv[1]),
    resume=True, callback=announce,
)
print("finished")
"""


def start_job(folder, every, ranks=1):
    process = launch("-c", JOB, every, ranks=ranks, cwd=folder)
    wait_for(process, "stepping")
    return process


def assert_job_finishes_right(folder):
    times, steps = np.linspace(0, 0.2, 601), []
    (model, v, _), (other, expected_v, _) = (paper_models.cahn_hilliard() for _ in range(2))
    expected = ebm.solve(other, times)
    options = {"checkpoint": folder / "run.ebm", "resume": True, "callback": steps.append}
    solution = ebm.solve(model, times, **options)
    assert 0 < len(steps) < 600
    assert solution.energy == pytest.approx(expected.energy, abs=1e-9)
    assert apart(v, expected_v) < 1e-9


def test_twenty_kills_at_random_moments(tmp_path):
    for delay in np.random.default_rng(6).uniform(0, 0.025, 20):
        with start_job(tmp_path, every=1) as process:
            time.sleep(delay)
            process.kill()
        assert process.returncode == -signal.SIGKILL
    assert_job_finishes_right(tmp_path)


@pytest.mark.starts_mpirun
@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGINT, 1), (signal.SIGTERM, 2)]
)
def test_signal_writes_a_checkpoint_and_stops(tmp_path, number, ranks):
    with start_job(tmp_path, every=10**6, ranks=ranks) as process:
        process.send_signal(number)
        assert "finished" not in process.stdout.read()
    assert_job_finishes_right(tmp_path)


def heat_model(n=6, conductivity=1.0, element=("Lagrange", 1), kind="z1"):
    u = function(square(n), element, values=bump)
    return heat(u, kind, conductivity)


@pytest.mark.parallel
def test_full_disk_on_one_rank_leaves_the_last_checkpoint(folder, monkeypatch):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_the_disk(step):
        if step.index == 5 and WORLD.rank == WORLD.size - 1:
            monkeypatch.setattr(os, "fsync", no_space)

    options = {"checkpoint": folder / "run.ebm", "checkpoint_every": 2, "resume": True}
    with pytest.raises(ebm.EBMError, match=r"Cannot write.*run\.ebm.*No space"):
        ebm.solve(heat_model(), TIMES, callback=fill_the_disk, **options)
    monkeypatch.undo()
    WORLD.Barrier()
    assert os.listdir(folder) == ["run.ebm"]
    steps = []
    solution = ebm.solve(heat_model(), TIMES, callback=steps.append, **options)
    assert steps[0].index == 5
    assert solution.energy == pytest.approx(ebm.solve(heat_model(), TIMES).energy, abs=1e-12)


@pytest.mark.parallel
def test_foreign_and_damaged_files_are_refused_and_kept(folder):
    path = folder / "run.ebm"
    ebm.solve(heat_model(), TIMES[:5], checkpoint=path)
    whole = path.read_bytes()
    cases = [
        (whole, {"n": 7}, "another mesh or element"),
        (whole, {"n": 3, "element": ("Lagrange", 2)}, "another mesh or element"),
        (whole, {"conductivity": 1.001}, "another model: its energy"),
        (whole, {"kind": "z2"}, "another model: its fields"),
        (whole[:-8] + bytes(8), {}, "damaged"),
        (whole[:40] + b"?" + whole[41:], {}, "damaged"),
        (whole[:8] + b"\x09" + whole[9:], {}, "format version 9"),
        (b"some notes of mine" * 9, {}, "not a checkpoint"),
        *((whole[:length], {}, "truncated") for length in (0, 11, 60, -1)),
    ]
    for content, options, message in cases:
        WORLD.Barrier()
        if WORLD.rank == 0:
            path.write_bytes(content)
        WORLD.Barrier()
        with pytest.raises(ebm.EBMError, match=rf"run\.ebm.*{message}"):
            ebm.solve(heat_model(**options), TIMES, checkpoint=path, resume=True)
        assert path.read_bytes() == content


@pytest.mark.parallel
def test_finished_run_is_not_repeated_and_not_overwritten(folder):
    path, steps = folder / "new" / "run.ebm", []
    first = ebm.solve(heat_model(), TIMES, checkpoint=path)
    again = ebm.solve(heat_model(), TIMES, checkpoint=path, resume=True, callback=steps.append)
    assert not steps
    assert (again.energy == first.energy).all()
    content = path.read_bytes()
    ebm.solve(heat_model(), TIMES[:2], checkpoint=path)
    assert path.with_name("run.ebm.previous").read_bytes() == content
