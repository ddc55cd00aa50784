"""What all models have in common."""

from typing import Any

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Field
from ebm_dolfinx.model.bounds import as_density
from ebm_dolfinx.system.protocol import System


class BaseModel:
    """Anything that `solve` takes: a UFL, matrix, interconnected or reduced model."""

    def __init__(self, system: System):
        self._system = system

    @single_threaded
    def reaction(self, field: Field, measure: Any = None) -> Any:
        """The force of the bounds on a field, at the end of the last step. Collective.

        It is positive where a lower bound pushes, and negative where an upper one does.

        Args:
            field: A Function of the model, or "z1" or "z2" of a matrix model.
            measure: A UFL measure. Each nodal force is then divided by the integral of its basis
                function, so that `ufl.ds` gives a contact pressure.

        Returns:
            A new Function or array like the field.
        """
        if self._system.bounds is None:
            raise EBMError("The model has no reactions. Give it `bounds` or `rate_bounds`.")
        force = self._system.extract(field, self._system.bounds.reaction)
        if measure is not None:
            as_density(force, measure)
        return force

    def __repr__(self) -> str:
        layout = self._system.layout
        sizes = layout.sizes_by_rank.sum(axis=0)
        fields = [
            f"{block.name}: {size} in {block.kind}"
            for block, size in zip(layout.blocks, sizes)
            if block.kind != "effort"
        ]
        return f"<{type(self).__name__} with {', '.join(fields)}>"


def system_of(model: object) -> System:
    if not isinstance(model, BaseModel):
        raise EBMError(
            f"Expected a model, but got {type(model).__name__}. Build one with `Model`, "
            "`MatrixModel`, `interconnect` or `reduce`."
        )
    return model._system
