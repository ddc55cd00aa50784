"""What `gradient` refuses: bad arguments, and runs that did what it does not differentiate."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, shared_errors
from ebm_dolfinx._types import Array
from ebm_dolfinx.adjoint.components import Component
from ebm_dolfinx.adjoint.observed import terminals_of
from ebm_dolfinx.adjoint.parameters import array_of
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.model.terminals import owner_of
from ebm_dolfinx.stepping.solution import Polynomial, Solution
from ebm_dolfinx.system.conditions import _same, keeping_time
from ebm_dolfinx.system.protocol import CHANGES, System
from ebm_dolfinx.system.signal import Signal

#: Python functions are compared at this many times, spread over the run.
_SAMPLES = 50
#: Parameters move by this fraction, to see whether a Python function reads them.
_NUDGE = 1e-6

_CURES = {
    "a move of the start": "Use a consistent initial condition, such as the one this run found",
    "a kink of H": "Smooth the kink",
    "an invariant's move": "Build the model without `invariants`",
    "a jump of Dirichlet data": "Ramp the data over a short time, or impose it through a Port",
    "a jump of an input": "Ramp the input over a short time, or take fixed steps with damping=1",
    "an event": "Solve again on `sol.t` without `until`, which holds the end time fixed",
    "an active bound": "Replace the bound by a smooth penalty in H",
}
#: Solution files store the causes, so those keep their wording. Messages use this one.
_DESCRIPTIONS = {
    "a move of the start": "a projection of the initial condition",
    "an invariant's move": "a projection onto an invariant",
}


class Weights(NamedTuple):
    """Each has the shape of its record. Those that are all zero are left out of the mappings."""

    energy: Array
    observed: dict[str, Array]
    supplied_by: dict[str, Array]
    dissipated_by: dict[str, Array]


def checked_weights(solution: Solution, energy: Any, **named: Any) -> Weights:
    """Collective."""
    with shared_errors(solution._comm):
        if energy is None and not any(given is not None for given in named.values()):
            raise EBMError(
                "There is nothing to differentiate. Give weights in `energy`, `observed`, "
                "`supplied_by` or `dissipated_by`."
            )
        tables = [_table(kind, given, getattr(solution, kind)) for kind, given in named.items()]
        found = Weights(
            _array("`energy`", 0 if energy is None else energy, solution.energy), *tables
        )
    flat = [found.energy.tobytes(), *((n, w.tobytes()) for t in tables for n, w in t.items())]
    if anywhere(solution._comm, flat != solution._comm.bcast(flat)):
        raise EBMError("The weights differ between the ranks. Give each the same, as by `bcast`.")
    return found


def _table(kind: str, given: Any, records: Mapping[str, Array]) -> dict[str, Array]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise EBMError(f"`{kind}` must map names to weights, as in {{'name': 1.0}}.")
    for name in given:
        if name not in records:
            raise EBMError(f"`{kind}` names {name!r}, but the solution has {list(records)}.")
    table = {n: _array(f"'{n}' in `{kind}`", given[n], records[n]) for n in records if n in given}
    return {name: weights for name, weights in table.items() if weights.any()}


def _array(label: str, given: Any, record: Array) -> Array:
    try:
        weights = np.asarray(given)
    except ValueError:
        weights = np.asarray(None)
    if weights.dtype.kind not in "biuf" or weights.shape not in ((), record.shape):
        raise EBMError(
            f"The weight of {label} must be a real number or an array of shape {record.shape}, "
            f"but has shape {weights.shape} and type {weights.dtype}."
        )
    if not np.isfinite(weights).all():
        raise EBMError(f"The weight of {label} holds NaN or infinite values. Make them finite.")
    return np.broadcast_to(weights.astype(float), record.shape)


def stored_run(solution: Solution) -> tuple[System, list[Polynomial]]:
    """Its system and slabs, if they are the whole run and its scheme alone made them."""
    if not isinstance(solution, Solution):
        raise EBMError(f"Expected the Solution of a run, but got {type(solution).__name__}.")
    if solution._settings is None:
        raise EBMError(
            "A solution that was loaded from a file lacks the equations of its slabs. Solve again "
            "with store=True, and differentiate that."
        )
    system, slabs = solution._system, solution._polynomials
    if system is None or not slabs:
        raise EBMError("A gradient needs the fields of the whole run. Solve with store=True.")
    if slabs[0].t != solution.t[0] or any("a new stage" in slab.altered_by for slab in slabs):
        raise EBMError(
            "This run was resumed from a checkpoint or continued by `after=`, which is not "
            "differentiated. Solve it in one piece, or differentiate each stage by itself."
        )
    for slab in slabs:
        for cause in slab.altered_by:
            raise EBMError(
                f"The slab from t = {slab.t:g} involves {_DESCRIPTIONS.get(cause, cause)}, which "
                f"is not differentiated. {_CURES.get(cause, 'Avoid that')}."
            )
    if (bounds := system.bounds) is not None:
        with keeping_time(system), slabs[0].conditions.restored():
            (lower, upper), start = bounds.at(slabs[0].t)[:2], slabs[0].start[: system.layout.size]
        if anywhere(system.comm, ((start <= lower) | (start >= upper)).any()):
            raise EBMError(
                "The initial condition lies on an active bound, where the run has no derivative. "
                f"{_CURES['an active bound']}."
            )
    edits = [_is_edited(system, *pair) for pair in itertools.pairwise(slabs)]
    if anywhere(system.comm, any(edits)) or CHANGES in solution.supplied_by:
        raise EBMError(
            "A field or a parameter was edited between two steps, as by a callback, and such an "
            "edit is not differentiated. Write what changes as an expression in `t`."
        )
    return system, slabs


def _is_edited(system: System, before: Polynomial, after: Polynomial) -> bool:
    differential, old, new = system.layout.differential, before.conditions, after.conditions
    end = before.start + before.tau * before.x[0]
    if not np.array_equal(end[differential], after.start[differential]):
        return True
    return old is not new and not all(map(_same, old._values, new._values))


def split_wrt(
    wrt: Sequence[Any], system: System, observe: Mapping[str, Any], components: list[Component]
) -> tuple[list[Any], list[Any]]:
    """The distinct parameters, and the distinct fields."""
    fields = list(system.fields().values())
    functions = [field for field in fields if not isinstance(field, str)]
    read = [*system.parameters(), *(t for given in observe.values() for t in terminals_of(given))]
    parameters, starts = list[Any](), list[Any]()
    for item in {id(item): item for item in wrt}.values():
        if any(_is_field(item, field) for field in fields):
            if _kind(item, fields, components) == "z3":
                raise EBMError(
                    f"'{item}' is in z3, which has no initial condition: it follows from z1 and "
                    "z2. Leave it out of `wrt`."
                )
            starts.append(item)
            continue
        if not isinstance(item, fem.Function | fem.Constant):
            raise EBMError(
                "`wrt` must be a list of Constants, Functions and fields of the model, which has "
                f"{list(system.fields())}, but holds {item!r:.80}."
            )
        is_view = isinstance(item, fem.Function) and item.function_space.component()
        if is_view or owner_of(item, [*functions, *parameters]) is not None:
            raise EBMError(f"'{item}' in `wrt` is a view of another Function. Give the whole one.")
        if owner_of(item, system.clocks()) is not None:
            raise EBMError("`wrt` holds the model's time. The steps are held fixed: leave it out.")
        if owner_of(item, read) is None:
            raise EBMError(
                f"'{item}' in `wrt` appears in no form, Dirichlet data or observed functional of "
                "this run. A Python function hides it: write that as a UFL expression. If it only "
                "set the initial condition, differentiate by the field."
            )
        parameters.append(item)
    return parameters, starts


def source_of(field: Any, fields: list[Any], components: list[Component]) -> tuple[Component, Any]:
    """The component that holds one of the whole system's fields, and its own name for it."""
    own = [(c, f) for c in components for f in c.system.fields().values()]
    return next(pair for other, pair in zip(fields, own) if _is_field(field, other))


def _is_field(item: Any, field: Any) -> bool:
    return item is field or (isinstance(item, str) and isinstance(field, str) and item == field)


def _kind(field: Any, fields: list[Any], components: list[Component]) -> str:
    component, own = source_of(field, fields, components)
    system = component.system
    return own if isinstance(own, str) else system.layout.blocks[system.workspace.block[own]].kind


def require_visible(
    parameters: list[Any], components: list[Component], slabs: list[Polynomial], system: System
) -> None:
    """Refuse parameters that an input or Dirichlet data reads inside a Python function."""
    some = slabs[:: -(-len(slabs) // _SAMPLES)]
    times = np.array([slab.t + slab.tau / np.pi for slab in some])

    def samples() -> list[tuple[str, Array]]:
        found = []
        for own in (c.system for c in components if isinstance(c.system, FormSystem)):
            for name, port in own.ports.items():
                if isinstance(port.forms.drive, Signal):
                    found.append((f"The input of port '{name}'", port.forms.drive(times.copy())))
            for item in own.boundary.data if own.boundary else ():
                with shared_errors(own.layout.comm):
                    given = [d for d in (item.value, item.effort) if d and hasattr(d, "_function")]
                    values = [data(t) for data in given for t in times.tolist()]
                found.append((f"The Dirichlet data '{item.name}'", np.array(values)))
        return found

    if not parameters:
        return
    before, kept = samples(), [array_of(parameter).copy() for parameter in parameters]
    try:
        for parameter, values in zip(parameters, kept):
            array_of(parameter)[:] = values + _NUDGE * np.where(values == 0, 1.0, values)
        after = samples()
    finally:
        for parameter, values in zip(parameters, kept):
            array_of(parameter)[:] = values
    for (label, values), (_, moved) in zip(before, after):
        if anywhere(system.comm, not np.array_equal(values, moved)):
            raise EBMError(
                f"{label} reads a parameter of `wrt` inside a Python function, which "
                "cannot be differentiated. Write it as a UFL expression in `t`."
            )
