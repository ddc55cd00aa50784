"""What all models have in common."""

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx.system.protocol import System


class BaseModel:
    """Anything that `solve` takes: a UFL, matrix, interconnected or reduced model."""

    def __init__(self, system: System):
        self._system = system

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
