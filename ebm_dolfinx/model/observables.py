"""Functionals of the user's fields, to be recorded at every step or to end the run."""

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
from ebm_dolfinx.model.probe import Probe
from ebm_dolfinx.model.regions import with_checked_regions
from ebm_dolfinx.model.statement import checked_functionals, require_functional
from ebm_dolfinx.system.protocol import System


def observers(observe: Any, system: System) -> dict[str, Callable[[], Any]]:
    """For each name, a collective function that gives the value for the present fields."""
    return {
        name: _observer(f"'{name}' in `observe`", given, system)
        for name, given in checked_functionals("observe", observe or {}).items()
    }


def event_functionals(until: Any, system: System) -> dict[str, Callable[[], float]]:
    """The same for `until`, where each must give one number."""
    found = {}
    for name, given in checked_functionals("until", {} if until is None else until).items():
        label = f"'{name}' in `until`"
        if isinstance(given, Probe):
            # As a plain function, it is held to one number.
            given = given.__call__
        found[name] = _observer(label, given, system, "iuf")
    return found


def _observer(label: str, given: Any, system: System, kinds: str = "biuf") -> Callable[[], Any]:
    if isinstance(given, Probe):
        return given
    if callable(given) and not hasattr(given, "integrals") and not hasattr(given, "ufl_shape"):
        return lambda: _called(label, given, system.comm, kinds)
    require_functional(label, given)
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


def _called(label: str, function: Callable[[], Any], comm: MPI.Comm, kinds: str) -> float:
    with shared_errors(comm):
        value = np.asarray(function())
        if value.size != 1 or value.dtype.kind not in kinds:
            raise EBMError(f"{label} must give one real number, but gave {value!r}.")
    return float(value.item())
