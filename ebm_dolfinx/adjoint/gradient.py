"""The derivative of what a run has recorded."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx.adjoint import checks
from ebm_dolfinx.adjoint.components import components_of
from ebm_dolfinx.adjoint.derivatives import Derivatives
from ebm_dolfinx.adjoint.sweep import Sweep
from ebm_dolfinx.stepping.solution import Solution
from ebm_dolfinx.system.conditions import keeping_time
from ebm_dolfinx.system.protocol import System


@single_threaded
def gradient(
    sol: Solution,
    wrt: Sequence[Any],
    *,
    energy: npt.ArrayLike | None = None,
    observed: Mapping[str, npt.ArrayLike] | None = None,
    supplied_by: Mapping[str, npt.ArrayLike] | None = None,
    dissipated_by: Mapping[str, npt.ArrayLike] | None = None,
) -> list[Any]:
    """Differentiate a weighted sum of a run's records, by one backward pass. Collective.

        J = energy . sol.energy + sum of observed[name] . sol.observed[name] + likewise the others

    For any other function of the records, give its derivatives by them as the weights. The result
    is that of the discrete run with its steps held fixed, at the parameters with which it was
    solved. The fields and the parameters stay as they are.

    Args:
        sol: A run that was solved with `store=True`.
        wrt: Constants, coefficient Functions, and z1 or z2 fields, which stand for their initial
            conditions. A field of a `MatrixModel` is given by its name.
        energy: The weights of `sol.energy`: a number for all times, or an array of its shape.
        observed, supplied_by, dissipated_by: By name, the same for these records.

    Returns:
        For each entry of `wrt`: an array of its shape for a Constant or a field of a `MatrixModel`,
        and otherwise a new Function whose array holds the derivatives by its values.

    Raises:
        EBMError: If the run did something that is not differentiated, which it names.
    """
    system, slabs = checks.stored_run(sol)
    if not isinstance(wrt, list | tuple):
        raise EBMError(f"`wrt` must be a list, as in [conductivity], but got {wrt!r:.80}.")
    weights = checks.checked_weights(
        sol, energy, observed=observed, supplied_by=supplied_by, dissipated_by=dissipated_by
    )
    with (
        _keeping_fields(system),
        keeping_time(system),
        slabs[0].conditions.restored(),
        np.errstate(all="ignore"),
    ):
        system.begin_run()
        components, fields = components_of(system), list(system.fields().values())
        parameters, starts = checks.split_wrt(wrt, system, sol._observe, components)
        checks.require_visible(parameters, components, slabs, system)
        functions = [field for field in starts if not isinstance(field, str)]
        derivatives = Derivatives.of(system, components, parameters, functions)
        derivatives.begin(system, {name: sol._observe[name] for name in weights.observed})
        by_start = Sweep(sol, weights, derivatives).by_start()

    def result(item: Any) -> Any:
        if any(item is parameter for parameter in parameters):
            return derivatives.parameters.result(item)
        component, own = checks.source_of(item, fields, components)
        found = component.system.extract(own, component.unread(by_start))
        if not isinstance(own, str):
            found.x.array[:] += derivatives.parameters.result(own).x.array
        return found

    results = [result(item) for item in wrt]
    for item, found in zip(wrt, results):
        values = found if isinstance(found, np.ndarray) else found.x.array
        if anywhere(system.comm, not np.isfinite(values).all()):
            raise EBMError(
                f"The derivative by '{item}' is NaN or infinite, as that of a root or of a power's "
                "exponent is at zero. Smooth that term."
            )
    return results


@contextlib.contextmanager
def _keeping_fields(system: System) -> Iterator[None]:
    kept = [(array, array.copy()) for array in system.arrays()]
    try:
        yield
    finally:
        for array, values in kept:
            array[...] = values
