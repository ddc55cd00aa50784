"""The models of arXiv:2507.21552.

The tables were computed with the authors' implementation,
akarsai/structured-discretization-energy-based-models at 68927a2.
"""

import numpy as np
import pytest
import reproduce_paper as paper
from helpers import ROOT, distance, order, relative_defect, run_python

import ebm_dolfinx as ebm

# q1, q2, psi1, psi2, source current, fifth potential and H at t = 5.
CIRCUIT = {
    1: "0.959724155915 0.566079266737 0.424403667266 0.127850671554 0.372785193827 0.971498137911"
    " 0.738289333447",
    2: "0.959084130012 0.566054460659 0.423751030324 0.128073324605 0.316072396407 0.959732030307"
    " 0.737315538632",
    3: "0.958924217522 0.566054266486 0.423750980285 0.128073377959 0.306152458076 0.958922255659"
    " 0.737162051971",
    4: "0.958924268319 0.566054266389 0.423750980341 0.128073377911 0.306170572361 0.958924216898"
    " 0.737162100651",
}
# H at t = 0.01, 0.1 and 0.2; v and w at (0.3, 0.7) and t = 0.2.
CAHN_HILLIARD = {
    1: [1.548613566969, 1.027214619479, 1.019091331021, 0.594216541427, -0.521224340429],
    2: [1.551845101128, 1.027298925492, 1.020503873297, 0.585972659313, -0.523494048826],
    3: [1.551210811169, 1.027143661078, 1.020237483657, 0.587338357159, -0.524135535622],
}


def assert_circuit_table(k, z, solution):
    expected = np.array(CIRCUIT[k].split(), dtype=float)
    assert [*z[:5], z[-1], solution.energy[-1]] == pytest.approx(expected, abs=1e-9)
    assert relative_defect(solution) <= 1e-11


@pytest.mark.parallel
@pytest.mark.parametrize("k", CIRCUIT)
def test_circuit_table(k):
    model, fields = paper.circuit()
    points = {"quadrature_points": k + 1, "projection_points": 2 * k}
    solution = ebm.solve(model, np.linspace(0, 5, 51), degree=k, **points)
    assert_circuit_table(k, np.concatenate([field.x.array for field in fields]), solution)


@pytest.mark.parametrize("k", CIRCUIT)
def test_circuit_table_as_matrix_model(k):
    J, R, B = paper.circuit_matrices()
    model = ebm.MatrixModel(
        z1=[0, 0],
        z2=[0, 0],
        z3=np.zeros(6),
        energy=lambda x: (x @ x + (x[2:] @ x[2:]) ** 2) / 2,
        gradient=lambda x: x + np.append([0, 0], 2 * (x[2:] @ x[2:]) * x[2:]),
        j=J,
        r=R,
        ports={"source": ebm.Port(B, np.sin)},
    )
    solution = ebm.solve(model, np.linspace(0, 5, 51), degree=k)
    assert_circuit_table(k, np.concatenate([model.z1, model.z2, model.z3]), solution)


@pytest.mark.three_ranks
@pytest.mark.parametrize("k", CAHN_HILLIARD)
def test_cahn_hilliard_table(k):
    model, v, w = paper.cahn_hilliard()
    points = {"quadrature_points": 2 * k, "projection_points": 2 * k}
    solution = ebm.solve(model, np.linspace(0, 0.2, 21), degree=k, **points)
    found = [*solution.energy[[0, 1, 10, 20]], *(ebm.probe(f, [0.3, 0.7])() for f in (v, w))]
    assert found == pytest.approx([1.658634061136, *CAHN_HILLIARD[k]], abs=1e-9)
    assert relative_defect(solution) <= 1e-11


@pytest.mark.three_ranks
def test_doubly_nonlinear_table():
    model, z = paper.doubly_nonlinear(p=3, q=2, n=25)
    solution = ebm.solve(model, 2e-4 * np.arange(26), quadrature_points=6, projection_points=6)
    expected = [0.132812173710, 0.077815305427, 0.017580140029, 0.007677221927, 0.362343732402]
    assert [*solution.energy[[0, 1, 10, 25]], ebm.probe(z, 0.0)()] == pytest.approx(
        expected, abs=1e-9
    )
    assert relative_defect(solution) <= 1e-11


@pytest.mark.parallel
def test_too_few_projection_points_break_the_balance_with_a_warning():
    with pytest.warns(ebm.EBMWarning, match="projection_points=3 is too few"):
        solution = ebm.solve(paper.cahn_hilliard()[0], [0, 0.01, 0.02], projection_points=3)
    assert relative_defect(solution) > 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_cahn_hilliard_orders(k):
    def errors(steps):
        model, v, w, exact = paper.cahn_hilliard(manufactured=True)
        solution = ebm.solve(model, np.linspace(0, 1.5, steps + 1), degree=k, store=True)
        times = np.linspace(0, 1.5, 7 * steps + 1)[1:]
        return [
            max(distance(solution(field, t), exact(t)[i]) for t in times)
            for i, field in enumerate((v, w))
        ]

    steps = 64 if k < 3 else 16
    assert order([errors(steps), errors(2 * steps)]) == pytest.approx([k + 1, k], abs=0.2)


@pytest.mark.parametrize(("k", "orders"), {1: (1, 2), 2: (1, 2), 3: (3, 4), 4: (3, 4)}.items())
def test_circuit_orders(k, orders):
    errors = [paper.circuit_errors(k, 1 / steps) for steps in (16, 32)]
    assert order(errors) == pytest.approx(orders, abs=0.15)


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 2, 3, 4])
@pytest.mark.parametrize("q", [1.5, 3])
def test_singular_p_laplacian_balances_on_every_slab(q, k):
    model, _ = paper.doubly_nonlinear(p=1.5, q=q, n=50)
    solution = ebm.solve(model, np.linspace(0, 0.1, 501), degree=k)
    assert relative_defect(solution) <= 1e-10
    assert solution.energy[-1] < 0.01 * solution.energy[0]


@pytest.mark.parallel
@pytest.mark.parametrize("q", [1.5, 3])
def test_singular_p_laplacian_converges_at_degree_4(q):
    def error(steps):
        model, z, exact = paper.doubly_nonlinear(p=1.5, q=q, n=25, manufactured=True)
        solution = ebm.solve(model, np.linspace(0, 0.1, steps + 1), degree=4, store=True)
        return max(distance(solution(z, t), exact(t)) for t in solution.t)

    errors = [error(32), error(64)]
    assert errors[-1] < 1e-9
    assert order(errors) > 5


@pytest.mark.parametrize("projected", [True, False])
def test_doubly_nonlinear_order_with_and_without_the_time_projection(projected):
    counts = (256, 512) if projected else (64, 128)
    errors = [paper.doubly_nonlinear_errors(2, 0.1 / n, 3, projected) for n in counts]
    assert order(errors) == pytest.approx([3], abs=0.3)


def test_quick_reproduction_draws_every_figure(tmp_path):
    run_python(ROOT / "demos" / "reproduce_paper.py", "--quick", cwd=tmp_path)
    assert len(list(tmp_path.glob("results/paper_*.png"))) == 7
