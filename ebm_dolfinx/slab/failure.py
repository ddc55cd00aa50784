"""How every layer of the solver says that a slab was not solved."""


class SlabFailure(Exception):
    """Raised on every rank, and caught within the package.

    Attributes:
        singular: Whether the equations do not determine the unknown, so that no step will do.
        at_kink: Whether it is merely too long for a kink of H, as any slab may be.
    """

    def __init__(self, reason: str, singular: bool = False, at_kink: bool = False):
        super().__init__(reason)
        self.reason, self.singular, self.at_kink = reason, singular, at_kink


class DegreeTooHigh(SlabFailure):
    """The slab fails at its bounds in a way that one of degree 1 cannot."""
