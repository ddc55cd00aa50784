"""Each demo against something known."""

import ast
import shutil

import barenblatt
import biot
import cahn_hilliard
import chain
import magnetics
import magnetics_3d
import numpy as np
import pendulum
import pfhub
import power_network
import pytest
import viscoelastic_stokes
import wave_equation
from helpers import (
    ROOT,
    distance,
    function,
    integral,
    norm,
    order,
    peak,
    relative_defect,
    run_python,
)
from ufl import dx

import ebm_dolfinx as ebm


@pytest.mark.parallel
def test_cahn_hilliard_separates():
    solution, v = cahn_hilliard.run(n=12, end=0.03, eps=0.06)
    assert relative_defect(solution) < 1e-11
    assert (np.diff(solution.energy) < 0).all()
    assert 0.9 < peak(v.x.array) < 1.2


def test_cahn_hilliard_ripple_grows_at_the_linear_rate():
    found, expected = cahn_hilliard.growth_rates(n=32)
    assert found == pytest.approx(expected, rel=0.01)


@pytest.mark.parallel
def test_pfhub_lies_within_3_percent_of_the_uploaded_results():
    solution, _, energies = pfhub.run(end=50)
    assert solution.energy[0] == pytest.approx(319.04, abs=0.01)
    assert 0.97 * pfhub.RANGES[50][0] < energies[50] < 1.03 * pfhub.RANGES[50][1]
    assert relative_defect(solution) < 1e-11


@pytest.mark.parallel
def test_wave_in_the_linear_limit_is_a_standing_wave():
    solution, error = wave_equation.standing_wave()
    assert error < 1e-6
    assert relative_defect(solution) < 1e-10


@pytest.mark.parallel
def test_biot_follows_terzaghi():
    solution, m = biot.run()
    z = np.linspace(0, 10, 11)
    assert biot.terzaghi(0.0, 1e-2) == pytest.approx(0.69767442)
    for t in biot.TIMES[1:]:
        pressure = ebm.probe(solution(m, t), [(0.5, y) for y in z])() / biot.STORATIVITY
        assert pressure == pytest.approx(biot.terzaghi(z, t), abs=2e-3)
    assert relative_defect(solution) < 1e-11


@pytest.mark.parallel
def test_viscoelastic_stokes_converges_to_its_manufactured_solution():
    errors = []
    for n in (6, 12):
        solution, fields, exact = viscoelastic_stokes.run(n, end=0.5, steps=4)
        errors.append([norm(field - value) for field, value in zip(fields, exact)])
        assert relative_defect(solution) < 1e-11
    assert (order(errors) > [2.8, 1.8, 1.8]).all()


@pytest.mark.parallel
def test_magnetics_in_the_linear_limit_has_the_skin_depth():
    solution, found, expected = magnetics.skin_effect()
    assert found == pytest.approx(expected, abs=2e-3)
    assert relative_defect(solution) < 1e-11


@pytest.mark.parallel
def test_magnetics_3d_converges_on_edge_elements():
    errors = []
    for n in (2, 4, 8):
        solution, A, exact = magnetics_3d.run(n, steps=3)
        errors.append(norm(A - exact))
        assert relative_defect(solution) < 1e-11
    assert order(errors) == pytest.approx(1, abs=0.15)


def test_power_network_settles_where_each_line_carries_its_load():
    solution, angle = power_network.run(60.0)
    for (i, n), flow in power_network.FLOWS.items():
        expected = np.arcsin(flow / power_network.LINES[i, n])
        assert angle.x.array[i] - angle.x.array[n] == pytest.approx(expected, abs=1e-6)
    assert relative_defect(solution) < 1e-11


@pytest.mark.parametrize(("frequency", "ratio"), chain.REFERENCE.items())
def test_chain_response(frequency, ratio):
    assert chain.response(frequency)[1] == pytest.approx(ratio, abs=2e-6)


@pytest.mark.parallel
@pytest.mark.parametrize(("p", "q"), barenblatt.CASES.values())
def test_barenblatt(p, q):
    solution, z = barenblatt.run(p, q, n=32)
    start, exact = (
        function(z.function_space.mesh, values=barenblatt.exact(p, q, t)) for t in (1, 10)
    )
    assert norm(z - exact) < 0.2 * norm(start - exact)
    assert integral(z * dx) == pytest.approx(integral(start * dx), rel=1e-12)
    assert relative_defect(solution) < 1e-11


def test_pendulum_keeps_its_energy_length_and_period():
    solution, path = pendulum.run(periods=100)
    assert np.abs(solution.energy).max() < 1e-10
    assert distance(np.linalg.norm(path, axis=1), 1) < 1e-10
    assert path[[9, 19, -1]] == pytest.approx(np.array([[0, -1], [-1, 0], [1, 0]]), abs=1e-6)


@pytest.mark.starts_mpirun
@pytest.mark.parametrize("name", ["biot", "wave_equation", "magnetics_3d", "power_network"])
def test_copy_of_a_demo_draws_its_picture_under_mpirun(name, tmp_path):
    output = run_python(shutil.copy(ROOT / "demos" / f"{name}.py", tmp_path), ranks=2, cwd=tmp_path)
    assert output.count("max defect") == 1
    assert (tmp_path / "results" / f"{name}.png").stat().st_size > 10000


def test_demos_import_nothing_else_from_the_clone():
    scripts = {p.stem for f in ("demos", "tests", "benchmarks") for p in (ROOT / f).glob("*.py")}
    for demo in (ROOT / "demos").glob("*.py"):
        # The gallery names this one exception.
        ours = scripts - {"pfhub"} if demo.stem == "pfhub_periodic" else scripts
        for node in ast.walk(ast.parse(demo.read_text())):
            if isinstance(node, ast.Import):
                assert not ours & {alias.name for alias in node.names}, demo
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0 and node.module not in ours | {"demos"}, demo
