"""The user's form to precondition with, as one matrix for each field that it names."""

import functools

import numpy as np
import scipy.sparse as sp
import ufl

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Matrix
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.assembler import load_point
from ebm_dolfinx.forms.compiler import CompiledForm, Compiler
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.system.protocol import Points


def give_blocks(form: ufl.Form, workspace: Workspace, compiler: Compiler) -> None:
    """Tell the workspace how to assemble them, once the compiler has run."""
    for field, test in workspace.test.items():
        space = field.function_space
        vector = symbolic.derivative(form, test, ufl.TestFunction(space))
        matrix = symbolic.derivative(vector, workspace.effort[field], ufl.TrialFunction(space))
        if not matrix.empty():
            assemble = functools.partial(_assembled, compiler.add(matrix), workspace)
            workspace.preconditioners[workspace.effort_block[field]] = assemble
    if not workspace.preconditioners:
        raise EBMError(
            "`preconditioner` pairs no field's effort with its own test function. Give it a term "
            "such as e[p] * phi[p] * dx."
        )


def _assembled(form: CompiledForm, workspace: Workspace) -> Matrix:
    """At the state that the user's fields hold."""
    layout = workspace.layout
    owned = np.zeros(layout.size)
    for field, block in workspace.block.items():
        owned[layout.owned[block]] = field.x.array[: layout.blocks[block].size]
    state = layout.with_ghosts(owned)[None]
    t = 0.0 if workspace.clock is None else float(workspace.clock.value)
    load_point(workspace, form, Points(state, state * layout.mask("z3"), np.array([t])), 0, None)
    indptr, columns, values = form.entries()
    form.release()
    return sp.csr_array((values, columns, indptr), (len(indptr) - 1,) * 2)
