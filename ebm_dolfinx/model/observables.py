"""Functionals of the user's fields, to be recorded at every step."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ebm_dolfinx._errors import EBMError, warn
from ebm_dolfinx._parallel import private, shared_errors
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.arithmetic import with_limits_at_zero
from ebm_dolfinx.forms.compiler import CompiledForm, Compiler
from ebm_dolfinx.model.regions import with_checked_regions
from ebm_dolfinx.model.statement import checked_functionals, require_functional
from ebm_dolfinx.system.protocol import System


def observers(observe: Any, system: System) -> dict[str, Callable[[], float]]:
    """For each name, a collective function that gives the value for the present fields."""
    return {
        name: _observer(name, given, system)
        for name, given in checked_functionals("observe", observe or {}).items()
    }


def _observer(name: str, given: Any, system: System) -> Callable[[], float]:
    if callable(given) and not hasattr(given, "integrals") and not hasattr(given, "ufl_shape"):
        return lambda: _called(name, given, system.comm)
    require_functional(f"'{name}' in `observe`", given)
    meshes = [integral.ufl_domain().ufl_cargo() for integral in given.integrals()]
    comm = private(max((mesh.comm for mesh in meshes), key=lambda comm: comm.size))
    compiler = Compiler(comm, *system.compiler_settings())
    prepared = symbolic.prepared(with_checked_regions(given, comm, warn))
    form = compiler.add(symbolic.map_integrands(prepared, with_limits_at_zero))
    compiler.compile()
    return lambda: _assembled(form)


def _assembled(form: CompiledForm) -> float:
    shares = ((piece.mesh.comm, fem.assemble_scalar(piece.compiled)) for piece in form.pieces)
    return float(sum(comm.allreduce(share) for comm, share in shares))


def _called(name: str, function: Callable[[], Any], comm: MPI.Comm) -> float:
    with shared_errors(comm):
        value = np.asarray(function())
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise EBMError(f"'{name}' in `observe` must give one real number, but gave {value!r}.")
    return float(value.item())
