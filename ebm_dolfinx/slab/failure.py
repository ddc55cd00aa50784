"""How every layer of the solver says that a slab was not solved."""


class SlabFailure(Exception):
    """Raised on every rank, and caught within the package.

    Attributes:
        singular: Whether the equations do not determine the unknown, so that no step will do.
    """

    def __init__(self, reason: str, singular: bool = False):
        super().__init__(reason)
        self.reason, self.singular = reason, singular
