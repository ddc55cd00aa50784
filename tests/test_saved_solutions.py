"""`Solution.save`, `load_solution` and pickles. As a script, it writes `FOLDER/solution.ebm`."""

import copy
import pickle
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import stored_runs
from dolfinx import fem
from helpers import ROOT, WORLD, allen_cahn, bump, distance, function, heat, integral, norm, square
from ufl import dx

import ebm_dolfinx as ebm

TIMES = np.linspace(0, 0.1, 6)


def plate(comm=WORLD, n=6, kind="z2", conductivity=1.0, heating=1.0):
    u = function(square(n, comm), ("Lagrange", 2), values=lambda x: 1 + np.cos(np.pi * x[0]))
    k = fem.Constant(u.function_space.mesh, conductivity)
    source = ebm.Port(g=lambda w, phi: w * phi[u] * dx, u=heating)
    return heat(u, kind, k, ports={"source": source}), u, k


def staged_run(comm=WORLD):
    """u = 1 + t + exp(-pi^2 s) cos(pi x), where s runs twice as fast as t from 0.1 on."""
    model, u, k = plate(comm)
    options = {"store": True, "observe": {"ends": ebm.probe(u, [[0, 0], [1, 1]])}}
    first = ebm.solve(model, TIMES, **options)
    k.value = 2
    until = {"warm": (1.15 - u) * dx}
    return ebm.solve(model, 0.1 + TIMES, after=first, until=until, **options), u


def assert_same_ledger(first, second):
    np.testing.assert_equal(first._ledger(), second._ledger())


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_file_opens_on_other_ranks_with_its_fields_and_parameters(folder):
    sol, u = staged_run()
    sol.save(folder / "run.ebm")
    ledger = ebm.load_solution(folder / "run.ebm")
    assert_same_ledger(ledger, sol)
    ebm.write_csv(ledger, folder / "run.csv")
    assert len((folder / "run.csv").read_text().splitlines()) == len(sol.t) + 1
    with pytest.raises(ebm.EBMError, match="give `load_solution` the model"):
        ledger(u, 0.05)

    model, v, k = plate(MPI.COMM_SELF)
    start, loaded = v.x.array.copy(), ebm.load_solution(folder / "run.ebm", model)
    assert (float(k), v.x.array.tolist()) == (1, start.tolist())
    for t, effort in (0.033, False), (0.14, True):
        values = [
            ebm.probe(s(f, t, effort=effort), [0.3, 0.6])() for s, f in ((sol, u), (loaded, v))
        ]
        assert values[0] == pytest.approx(values[1], abs=1e-14)
    for slab, conductivity in (0, 1), (-1, 2):
        with loaded._polynomials[slab].conditions.restored():
            assert float(k) == conductivity


@pytest.mark.parallel
def test_released_file_opens():
    model, u, _ = plate()
    sol = ebm.load_solution(ROOT / "tests" / "solutions_2" / "solution.ebm", model)
    assert (sol.stopped_by, sol.t[-1]) == ("warm", pytest.approx(0.15))
    s = sol.t + np.maximum(sol.t - 0.1, 0)
    exact = 1 + sol.t[:, None] + np.outer(np.exp(-(np.pi**2) * s), [1, -1])
    assert sol.observed["ends"] == pytest.approx(exact, abs=5e-3)
    u.interpolate(lambda x: 1.13 + np.exp(-(np.pi**2) * 0.16) * np.cos(np.pi * x[0]))
    assert distance(sol(u, 0.13), u) < 1e-3
    assert abs(sol.defect).max() < 1e-14


@pytest.mark.parallel
@pytest.mark.parametrize(
    "name",
    [
        "cubic_with_data_and_a_lumped_field",
        "edge_elements",
        "mixed_space",
        "matrices",
        "hyperreduced",
    ],
)
def test_fields_of_each_family_come_back(folder, name):
    model, fields, options = stored_runs.build(name, ROOT / "tests" / "format_2")
    sol = ebm.solve(model, TIMES[:3], store=True, **options)
    sol.save(folder / "run.ebm")
    model, others, _ = stored_runs.build(name, ROOT / "tests" / "format_2")
    loaded = ebm.load_solution(folder / "run.ebm", model)
    for field, other in [("z2", "z2")] if name == "matrices" else zip(fields, others):
        assert distance(sol(field, 0.03), sol(field, 0)) > 1e-5
        assert distance(sol(field, 0.03), loaded(other, 0.03)) < 1e-12


@pytest.mark.parallel
def test_joined_model_stops_at_an_event_and_comes_back(folder):
    def build():
        u = function(square(), values=bump)
        body = heat(u, "z2", ports={"skin": ebm.Port(g=lambda w, phi: w * phi[u] * dx)})
        tank = ebm.MatrixModel(z2=[1.0], energy=1, ports={"pipe": ebm.Port(g=[1.0])})
        return ebm.interconnect(body, tank, ["skin", "pipe"], r=[[1, -1], [-1, 1]]), u

    model, u = build()
    # The mean approaches the middle between itself and the tank at the rate 2.
    mean = integral(u * dx)
    sol = ebm.solve(model, [0, 1], rtol=1e-7, store=True, until={"half": (0.4 - u) * dx})
    assert sol.t[-1] == pytest.approx(np.log((1 - mean) / (0.2 + mean)) / 2, abs=1e-8)
    sol.save(folder / "run.ebm")
    model, v = build()
    assert distance(ebm.load_solution(folder / "run.ebm", model)(v, sol.t[-1]), u) < 1e-14


@pytest.mark.parallel
def test_reduction_can_be_a_later_job(folder):
    def build():
        u = function(square(), values=bump)
        return allen_cahn(u), u

    ebm.solve(build()[0], [0, 1], rtol=1e-4, store=True).save(folder / "run.ebm")
    model, u = build()
    sol = ebm.load_solution(folder / "run.ebm", model)
    rom = ebm.reduce(model, {u: ebm.pod(sol.snapshots(u, per_step=2), rtol=1e-6)})
    ebm.solve(ebm.hyperreduce(rom, sol, rtol=1e-6), sol.t)
    assert norm(u - sol(u, 1)) < 1e-3 * norm(u - sol(u, 0))


@pytest.mark.parallel
def test_each_model_gets_the_stages_on_its_mesh(folder):
    (coarse, u, _), (fine, v, _) = plate(n=3), plate()
    first = ebm.solve(coarse, [0, 0.1], store=True)
    ebm.remap(u, v)
    ebm.solve(fine, [0.1, 0.2], store=True, after=first).save(folder / "run.ebm")
    for model, field, t in (coarse, u, 0.1), (fine, v, 0.2):
        loaded = ebm.load_solution(folder / "run.ebm", model)
        assert loaded.t.tolist() == [0, 0.1, 0.2]
        assert distance(loaded.snapshots(field)[-1], field) < 1e-14
        assert distance(loaded(field, t), field) < 1e-14


@pytest.mark.parallel
def test_wrong_models_and_damaged_files_are_refused(folder):
    model, _, k = plate()
    sol, path = ebm.solve(model, TIMES[:3], store=True), folder / "run.ebm"
    # The file describes the model as it was in the run.
    k.value = 5
    sol.save(path)
    assert_same_ledger(ebm.load_solution(path, plate()[0]), sol)
    for other, message in [
        (model, "its r differs"),
        (plate(n=5)[0], "another mesh"),
        (plate(kind="z1")[0], "its fields are"),
        (heat(function(square(), ("Lagrange", 2)), "z2"), "its ports are"),
    ]:
        with pytest.raises(ebm.EBMError, match=message):
            ebm.load_solution(path, other)
    with pytest.warns(ebm.EBMWarning, match="port 'source'"):
        ebm.load_solution(path, plate(heating=2.0)[0])
    with pytest.raises(ebm.EBMError, match="holds a solution, not a checkpoint"):
        ebm.solve(model, TIMES, checkpoint=path, resume=True)
    data, own = path.read_bytes(), folder / f"damaged{WORLD.rank}.ebm"
    for broken, message in (data[:-9], "truncated"), (data[:-1] + b"\x01", "damaged"):
        own.write_bytes(broken)
        with pytest.raises(ebm.EBMError, match=message):
            ebm.load_solution(own, plate(MPI.COMM_SELF)[0])


@pytest.mark.parallel
def test_pickle_holds_the_ledger_and_copies_the_fields_too():
    u = function(square(), values=bump)
    model = heat(u)
    sol = ebm.solve(model, TIMES, store=True, observe={"one": lambda: 1})
    ledger = pickle.loads(pickle.dumps(sol))
    assert_same_ledger(ledger, sol)
    for twin in copy.copy(sol), copy.deepcopy(sol):
        assert distance(twin(u, 0.1), u) < 1e-15
    assert len(ebm.solve(model, [0.1, 0.2], after=ledger).t) == len(TIMES) + 1


if __name__ == "__main__":
    staged_run()[0].save(Path(sys.argv[1], "solution.ebm"))
