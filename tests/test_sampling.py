"""Sampled terms, by the loop in C and by BLAS, against the full terms that they project."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from ebm_dolfinx.forms import sampling, symbolic
from ebm_dolfinx.forms.compiler import Compiler
from ebm_dolfinx.forms.form_operator import FormTerm, functional
from ebm_dolfinx.forms.fused import FusedKernel
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.system.protocol import Points, matrix_of


@pytest.mark.parametrize("is_fused", [True, False])
def test_a_sampled_term_is_the_projected_term(is_fused, monkeypatch):
    monkeypatch.setattr(sampling, "_FEW_PRODUCTS", math.inf if is_fused else -math.inf)
    if not is_fused:
        monkeypatch.delattr(FusedKernel, "added_to")
    else:
        monkeypatch.delattr(sampling.Kernel, "__call__")
    dx, ds = ufl.dx(degree=4), ufl.ds(degree=1)
    line = mesh.create_unit_interval(MPI.COMM_SELF, 5)
    u, v, weight = (fem.Function(fem.functionspace(line, ("P", k))) for k in (2, 1, 1))
    weight.interpolate(lambda x: 1 + x[0])
    t, scale = fem.Constant(line, 0.0), fem.Constant(line, 1.0)
    workspace, compiler = Workspace([u], [], [v], t), Compiler(MPI.COMM_SELF)
    state, effort, test = workspace.state[u], workspace.effort[v], workspace.test
    form = weight * ufl.sin(t * state) * effort * test[u] * dx + scale * state**3 * test[v] * ds
    term = FormTerm(symbolic.expanded(form), workspace, compiler)
    energy = compiler.add(weight * state**4 * dx + state**2 * ds)
    compiler.compile()

    random, layout = np.random.default_rng(0), workspace.layout
    basis, modes = np.zeros((5, layout.size)), []
    for block, coordinates in enumerate(map(np.array, ([0, 2, 3], [4, 1]))):
        vectors = random.normal(size=(len(coordinates), layout.blocks[block].size))
        basis[coordinates, layout.owned[block]] = vectors
        modes.append(sampling.Modes(coordinates, vectors))
    sampler = sampling.Sampler(workspace, compiler, modes, 5)
    sampled = sampling.SampledTerm(term, sampler, None)

    for count in (3, 1, 3):
        scale.value += 1
        few = Points(*random.normal(size=(2, 5, count)).transpose(0, 2, 1), random.random(count))
        full = Points(few.state @ basis, few.effort @ basis, few.times)
        np.testing.assert_allclose(sampled.values(few), term.values(full) @ basis.T, atol=1e-12)
        for by_state in (True, False):
            ours, theirs = (
                matrix_of([s for s in slopes if s.by_state == by_state], size, count - 1).toarray()
                for slopes, size in ((sampled.slopes(few), 5), (term.slopes(full), layout.size))
            )
            np.testing.assert_allclose(ours, basis @ theirs @ basis.T, atol=1e-12)
    expected = functional(energy, workspace, compiler)(full.state[0])
    assert sampler.functional(energy, None)(few.state[0]) == pytest.approx(expected, rel=1e-13)
