import tracemalloc

import chain
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers import relative_defect

import ebm_dolfinx as ebm


@pytest.mark.parametrize("kind", [np.array, list, sp.csr_array, sp.coo_matrix])
def test_integer_matrices_of_any_kind(kind):
    Q, J, R = [[2, 0], [0, 1]], [[0, 1], [-1, 0]], [[0, 0], [0, 1]]
    port = ebm.Port(np.array([0, 1]), lambda t: np.array([3]))
    model = ebm.MatrixModel(z2=[1, 0], energy=kind(Q), j=kind(J), r=kind(R), ports={"in": port})
    solution = ebm.solve(model, np.linspace(0, 1, 11), degree=5)
    exact = [1.5, 0] + scipy.linalg.expm(np.subtract(J, R) @ Q) @ [-0.5, 0]
    assert model.z2 == pytest.approx(exact, abs=1e-13)
    assert solution.outputs["in"].shape == (10, 1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"j": np.zeros((3, 3))}, ebm.EBMError, r"j has shape \(3, 3\), but must have \(2, 2\)"),
        ({"energy": np.eye(3)}, ebm.EBMError, "energy has shape"),
        ({"ports": {"in": ebm.Port([1, 2, 3])}}, ebm.EBMError, "g of port 'in' has shape"),
        ({"z2": np.eye(2)}, ebm.EBMError, "z2 must be a real vector"),
        ({"r": lambda z, e: e[:1]}, ebm.EBMError, "r must give a vector of shape"),
        ({"energy": np.sum}, ebm.EBMError, "needs `gradient`"),
        ({"r": [[np.nan, 0], [0, 1]]}, ebm.EBMError, "NaN"),
        ({"energy": [[1, 1], [0, 1]]}, ebm.StructureError, "not symmetric"),
        ({"j": [[0, 1], [-1.001, 0]]}, ebm.StructureError, "j is not skew.*1.000e-03"),
        ({"r": [[1e9, 1.01], [1.01, 1e-9]]}, ebm.StructureError, "R is indefinite"),
        ({"r": [[0, 1], [1, 0]]}, ebm.StructureError, "R is indefinite"),
        ({"r": lambda z, e: -(e**3)}, ebm.StructureError, "r can be negative"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        ebm.MatrixModel(**{"z2": [1, 0], "energy": np.eye(2)} | arguments)


def test_wrong_gradient_is_reported():
    model = ebm.MatrixModel(z2=[1], energy=lambda x: x @ x, gradient=lambda x: x, r=1)
    with pytest.warns(ebm.EBMWarning, match="does not match its gradient"):
        ebm.solve(model, [0, 0.1])


def test_units_that_differ_within_a_field():
    capacitance, inductance = 1e-12, 1e3
    model = ebm.MatrixModel(
        z2=[1e-12, 0], energy=np.diag([1 / capacitance, 1 / inductance]), j=[[0, 1], [-1, 0]]
    )
    ebm.solve(model, np.linspace(0, np.sqrt(capacitance * inductance), 11), degree=5)
    assert model.z2 == pytest.approx(
        [1e-12 * np.cos(1), -np.sqrt(1e-9) * np.sin(1)], rel=1e-11, abs=0
    )


def test_100000_unknowns_stay_sparse():
    tracemalloc.start()
    large = ebm.solve(chain.build(np.sin, n=50000), np.linspace(0, 1, 4))
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert memory < 1e9
    assert large.energy == pytest.approx(ebm.solve(chain.build(np.sin), large.t).energy, abs=1e-14)


def test_large_nonlinear_model_with_sparse_jacobians():
    n = 3000
    model = ebm.MatrixModel(
        z2=np.ones(n),
        energy=lambda x: np.sum(x**4) / 4,
        gradient=(lambda x: x**3, lambda x: sp.diags_array(3 * x**2)),
        r=(lambda z, e: e, lambda z, e: sp.eye_array(n)),
    )
    assert relative_defect(ebm.solve(model, [0, 1], rtol=1e-8)) < 1e-11
    assert model.z2 == pytest.approx(np.full(n, 1 / np.sqrt(3)), abs=1e-7)
    with pytest.raises(ebm.EBMError, match="needs its sparse Jacobian"):
        ebm.MatrixModel(z2=np.ones(n), energy=sp.eye_array(n), r=lambda z, e: e)
