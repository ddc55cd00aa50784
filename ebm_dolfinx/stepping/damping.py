"""When the default damps a slab, and whether it may keep it. It needs no mesh.

Damping is a rescue from ringing. It comes in spells, which lengthen while the ringing returns at
once, and it is tried ever more seldom while it is refused or does not help.
"""

from dataclasses import dataclass
from enum import IntEnum

from ebm_dolfinx.slab.ledger import Entry
from ebm_dolfinx.system.protocol import DAMPING

#: The scheme may take this fraction of what r has taken. Damping a diffusion takes a hundred
#: times less, and damping a wave a hundred times more.
_BUDGET = 0.01
#: Looking for ringing takes several solves, and it builds up slowly: so many slabs share a look.
LOOK_EVERY = 4


class Kind(IntEnum):
    """Each gives way to the one below it."""

    NONE = 0
    #: Of j, r and g alone. It takes no energy, and helps where they are stiff in the state.
    FLOWS = 1
    #: Radau IIA.
    ALL = 2


@dataclass
class Damping:
    """The fields are what a checkpoint holds.

    Attributes:
        budget: What the scheme may still take.
        kind, left: The damping of the next slab, and how many slabs its spell has left.
        spell, pause: The lengths of the last spell, and of the wait after the last failure.
        harmless: What serves in this spell where the scheme may take no energy.
        age: Slabs since the last spell or failure.
    """

    budget: float = 0.0
    kind: int = Kind.NONE
    left: int = 0
    spell: int = 0
    pause: int = 0
    age: int = 0
    harmless: int = Kind.NONE

    @property
    def is_waiting(self) -> bool:
        return self.age < self.pause

    @property
    def is_beginning(self) -> bool:
        return self.kind != Kind.NONE and self.left == self.spell

    def begin(self, kind: int) -> None:
        """Ringing has been found."""
        is_back = self.age <= LOOK_EVERY * self.spell
        self.spell = max(2 * self.spell * is_back, LOOK_EVERY)
        self.left, self.age = self.spell, 0
        self.lower_to(kind)

    def lower_to(self, kind: int) -> None:
        self.kind = kind
        if kind == Kind.NONE:
            self.pause, self.age = max(2 * self.pause, 1), 0
            self.spell -= self.left

    def permits(self, entry: Entry) -> bool:
        loss = entry.dissipated_by[DAMPING]
        return not loss or 0 < loss <= self.budget + _BUDGET * (entry.dissipated - loss)

    def record(self, entry: Entry) -> None:
        """Take in an accepted slab."""
        loss = entry.dissipated_by[DAMPING]
        self.budget += _BUDGET * (entry.dissipated - loss) - abs(loss)
        if self.kind == Kind.NONE:
            self.age += 1
        elif self.left > 1:
            self.left, self.pause = self.left - 1, self.pause * (self.kind != Kind.ALL)
        else:
            self.end()

    def end(self) -> None:
        self.kind, self.pause = Kind.NONE, 0
