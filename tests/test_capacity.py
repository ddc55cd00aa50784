"""The choice between factors and multigrid, and the memory that it reckons with."""

import os
import resource
from types import SimpleNamespace

from mpi4py import MPI

import pytest
from dolfinx import mesh
from helpers import WORLD, allen_cahn, bump, function, heat, square
from ufl import dx

import ebm_dolfinx as ebm
from ebm_dolfinx.linear import capacity, memory
from ebm_dolfinx.model.base import system_of


def cube(n, comm=MPI.COMM_SELF):
    return function(mesh.create_unit_cube(comm, n, n, n), values=bump)


@pytest.mark.parallel
def test_estimate_holds_when_no_term_is_linear():
    u = function(square(110), values=bump)
    models = [
        ebm.Model(z1=u, energy=u**4 * dx, r=lambda e, phi, w=w: w * e[u] * phi[u] * dx)
        for w in (1, 1 + u**2)
    ]
    constant, varying = (capacity.factor_bytes(system_of(model), 3) for model in models)
    assert varying == constant > 8 * 20 * 110**2


def test_large_3d_models_take_multigrid_unless_options_name_factors():
    def is_iterative(model, **options):
        with ebm.Stepper(model, **options) as stepper:
            return stepper._run.settings.iterative

    large = allen_cahn(cube(40))
    assert capacity.factors_fit(system_of(large), 3)
    assert is_iterative(large)
    assert not is_iterative(large, petsc_options={"spatial_pc_factor_mat_solver_type": "mumps"})
    assert not is_iterative(allen_cahn(cube(22)))
    assert not is_iterative(allen_cahn(function(square(260, MPI.COMM_SELF), values=bump)))


def test_more_ranks_favour_multigrid():
    system = system_of(heat(cube(26), "z2"))
    size, ratios = capacity._size(system, 3), []
    for ranks in 1, 8, 32:
        layout = SimpleNamespace(**vars(system.layout) | {"comm": SimpleNamespace(size=ranks)})
        large = size._replace(
            entries=ranks * size.entries,
            numbers=ranks ** (4 / 3) * size.numbers,
            products=ranks**2 * size.products,
        )
        factors = capacity._factor_time(layout, large, 3, False)
        ratios.append(factors / capacity._multigrid_time(layout, large, 3))
    assert ratios[0] < 1 < ratios[1] < ratios[2]


@pytest.mark.parallel
def test_groups_of_a_sweep_share_the_memory_of_their_node(monkeypatch):
    assert memory.ranks_on_node(MPI.COMM_SELF) == memory.ranks_on_node(WORLD) == WORLD.size
    system = system_of(heat(cube(22)))
    monkeypatch.setattr(capacity, "memory", lambda: 2 * capacity.factor_bytes(system, 1))
    assert capacity.factors_fit(system, 1) == (WORLD.size == 1)


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [("OMPI_COMM_WORLD_LOCAL_SIZE", "12", 12), ("SLURM_STEP_TASKS_PER_NODE", "8(x30),7", 8)],
)
def test_launchers_tell_the_ranks_on_a_node(name, value, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", {name: value})
    job = SimpleNamespace(
        COMM_WORLD=SimpleNamespace(size=247), COMM_TYPE_SHARED=MPI.COMM_TYPE_SHARED
    )
    monkeypatch.setattr(memory, "MPI", job)
    assert memory.ranks_on_node(MPI.COMM_SELF) == expected


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_ulimit_bounds_the_memory_less_what_is_mapped(kind, monkeypatch):
    limits = {kind: (10**9, 10**9)}
    monkeypatch.setattr(resource, "getrlimit", lambda k: limits.get(k, [resource.RLIM_INFINITY]))
    assert 0 <= memory.memory() < 10**9 * WORLD.size
