"""Inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx.system.protocol import CHANGES


@dataclass(frozen=True, eq=False)
class Port:
    """An input g(z) u. Its output is y = g(z)* e, and its power is <g(z) u, e>.

    Args:
        g: For a `Model`, maps `(u, phi)` to a form that is linear in both. For a `MatrixModel`,
            a matrix, a vector, or a function of the state that gives one.
        u: A Python function of time that gives a number or an array; a number or an array; or,
            for a `Model`, a UFL expression. An expression may hold x, `t` and, for feedback,
            the fields.
        jumps: Times at which u is not smooth. `solve` ends a slab at each.
    """

    g: Any
    u: Callable[[float], Any] | Any = 0.0
    jumps: Sequence[float] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "jumps", checked_jumps(self.jumps))


def checked_jumps(given: Any) -> tuple[float, ...]:
    jumps = np.asarray(given)
    if jumps.dtype.kind not in "iuf" or not np.isfinite(jumps).all():
        raise EBMError(f"`jumps` must be finite times, but got {given!r}.")
    return tuple(np.unique(jumps).astype(float).tolist())


def checked_ports(ports: object) -> dict[str, Port]:
    if ports is None:
        return {}
    if not isinstance(ports, dict) or not all(
        isinstance(name, str) and isinstance(port, Port) for name, port in ports.items()
    ):
        raise EBMError("`ports` must map names to Ports, as in {'source': Port(g=..., u=...)}.")
    if CHANGES in ports:
        raise EBMError(f"The ledger reserves the name '{CHANGES}'. Give the port another.")
    return ports
