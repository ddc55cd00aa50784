"""What a run tells the error indicator of a reduced model."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ebm_dolfinx._types import Array
from ebm_dolfinx.slab.ledger import Entry
from ebm_dolfinx.slab.scheme import Scheme


class Advance(NamedTuple):
    """An accepted slab: its times and length, its local start, x and end, and its ledger entry."""

    t: float
    t_end: float
    tau: float
    start: Array
    x: Array
    end: Array
    entry: Entry
    scheme: Scheme
    altered_by: tuple[str, ...] = ()


class Follower(Protocol):
    """All methods are collective."""

    @property
    def value(self) -> float:
        """The estimated error so far."""

    def take_fields(self, state: Array) -> None:
        """The run goes on from the user's fields, which gave this local state."""

    def follow(self, advances: Sequence[Advance]) -> None:
        """The slabs of one step."""

    def forget(self) -> None:
        """The run goes on from a checkpoint."""

    def complaint(self, final: bool) -> str | None:
        """A warning, if one is due."""

    def close(self) -> None: ...
