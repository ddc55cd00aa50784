"""The thread pools of BLAS and OpenMP, inside the package and after it."""

import inspect

import numpy as np
import pytest
import threadpoolctl
from helpers import run_python

import ebm_dolfinx as ebm
from ebm_dolfinx._threads import single_threaded

#: They only keep their arguments, or write them out.
IDLE = {"Dirichlet", "Manifold", "Output", "Port", "lumped", "point_mesh", "write_csv"}

PROBE = """
import threadpoolctl, ebm_dolfinx as ebm
def size():
    return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
seen = set()
port = ebm.Port(g=[1.0], u=lambda t: seen.add(size()) or 1.0)
threadpoolctl.threadpool_limits(2)
model = ebm.MatrixModel(z2=[1.0], energy=[[1.0]], ports={"u": port})
ebm.solve(model, [0, 1])
with ebm.Stepper(model) as stepper:
    stepper.step(1.0)
    between = size()
print(*seen, between, size())
"""


@pytest.mark.parametrize(("variable", "expected"), [("", "1 2 2"), ("2", "2 2 2")])
def test_pools_shrink_while_the_package_works_unless_the_user_has_sized_them(
    variable, expected, monkeypatch
):
    for name in "OMP", "OPENBLAS", "BLIS", "MKL":
        monkeypatch.delenv(f"{name}_NUM_THREADS", raising=False)
    if variable:
        monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert run_python("-c", PROBE).splitlines()[-1] == expected


@pytest.mark.parametrize("limit", [1, 2])
def test_pools_come_back_after_an_error(limit):
    with threadpoolctl.threadpool_limits(limit):
        before = threadpoolctl.threadpool_info()
        with pytest.raises(ebm.EBMError):
            ebm.solve(ebm.MatrixModel(z2=[1.0], energy=np.eye(1)), [1, 0])
        assert threadpoolctl.threadpool_info() == before


@pytest.mark.parametrize("name", sorted(set(ebm.__all__) - IDLE))
def test_every_entry_point_that_computes_limits_the_pools(name):
    item = getattr(ebm, name)
    entries = {name: item}
    if inspect.isclass(item):
        entries = dict(inspect.getmembers(item, inspect.isfunction))
        is_built = name.endswith(("Stepper", "MatrixModel")) or name == "Model"
        wanted = {"__call__", *["__init__"] * is_built}
        entries = {k: f for k, f in entries.items() if k in wanted or not k.startswith("_")}
    limited = single_threaded(print).__code__
    bare = [k for k, f in entries.items() if f.__code__ is not limited and "plot_" not in k]
    assert not bare
