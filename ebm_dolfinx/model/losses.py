"""The names of a model's losses."""

from collections.abc import Mapping
from typing import Any

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx.system.protocol import DAMPING


def named_losses(r: Any) -> dict[str, Any]:
    """The argument `r` of a model as a loss for each name."""
    # SciPy's dictionary of keys is a matrix, though it is a Mapping too.
    if not isinstance(r, Mapping) or hasattr(r, "shape"):
        return {} if r is None else {"r": r}
    if not all(isinstance(name, str) and name for name in r):
        raise EBMError(f"The names of the losses in `r` must be strings, but are {list(r)}.")
    if DAMPING in r:
        raise EBMError(f"The ledger reserves the name '{DAMPING}'. Give the loss another.")
    return {name: loss for name, loss in r.items() if loss is not None}


def loss_label(name: str) -> str:
    """How a message begins that is about this loss."""
    return "r" if name == "r" else f"The loss '{name}' in r"
