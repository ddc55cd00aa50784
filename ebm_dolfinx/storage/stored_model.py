"""A model's side of a file: its vectors as tables, and whether the file is from this model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array
from ebm_dolfinx.storage import container, signature
from ebm_dolfinx.storage.numbering import numbering_of
from ebm_dolfinx.system.protocol import System

Tables = dict[str, tuple[container.Rows, Array]]


class StoredModel:
    """All methods are collective.

    Args:
        kind, path: Those of the file, for the messages.
    """

    def __init__(self, system: System, kind: str, path: Path):
        self._system, self._kind, self._path = system, kind, path
        parts = system.export(np.zeros(system.layout.local_size))
        by_space = {id(p if p.space is None else p.space): p for p in parts}
        numberings = {key: numbering_of(p.space, len(p.values)) for key, p in by_space.items()}
        self._numberings = [numberings[id(p if p.space is None else p.space)] for p in parts]
        self._names = [part.name for part in parts]

    def packed(self, name: str, vectors: Sequence[Array]) -> Tables:
        """A table for each part of these local vectors, with a column for each of them."""
        by_part = zip(*map(self._system.export, vectors))
        return {
            f"{name}/{i}": (numbering.rows, numbering.pack(np.array([p.values for p in parts])))
            for i, (parts, numbering) in enumerate(zip(by_part, self._numberings))
        }

    def unpacked(self, file: container.Reader, name: str) -> list[Any]:
        """The parts of each vector that `packed` has stored."""
        by_part = [
            numbering.unpack(file.read(f"{name}/{i}", numbering.rows))
            for i, numbering in enumerate(self._numberings)
            if f"{name}/{i}" in file.tables
        ]
        return list(zip(*by_part))

    def description(
        self, state: Array, times: Sequence[float], in_haste: bool = False
    ) -> dict[str, Any]:
        """In haste, the probes are left out: they call the user's inputs, which may be slow.

        Args:
            times: The run's grid, up to the time of this local state.
        """
        system = self._system
        probes = {} if in_haste else signature.probed(system, self._numberings, state, times)
        return {
            "kinds": [block.kind for block in system.layout.blocks],
            "spaces": [numbering.description for numbering in self._numberings],
            "signature": [v for v, _ in signature.at_state(system, state, times[-1]).values()],
            "probes": {name: value for name, (value, _) in probes.items()},
            "span_repeats": True,
        }

    def require_same_kinds(self, meta: dict[str, Any]) -> None:
        self.require_same("fields", meta["kinds"], [b.kind for b in self._system.layout.blocks])

    def require_same(self, what: str, stored: object, present: object) -> None:
        if stored != present:
            raise self.foreign(f"another model: its {what} are {stored}, not {present}")

    def require_same_spaces(self, meta: dict[str, Any]) -> None:
        if len(meta["spaces"]) != len(self._names):
            raise self.foreign("another model: it has other fields")
        for name, numbering, description in zip(self._names, self._numberings, meta["spaces"]):
            if not numbering.matches(description):
                raise self.foreign(
                    f"another mesh or element: '{name}' had {description['size']} values there, "
                    f"and its {numbering.description['size']} here are not in the same places"
                )

    def differences(
        self, meta: dict[str, Any], state: Array, times: Sequence[float], is_strict: bool = True
    ) -> list[str]:
        """The parts of the model that have changed. If strict, another H or r is refused."""
        own = signature.at_state(self._system, state, float(times[-1]))
        names = signature.differing(own, dict(zip(own, meta["signature"])))
        refused = [name for name in names if name != "j"]
        # Without that key, `reduce` may have answered a multiplier with a mode of round-off.
        is_reduced = self._system.unreduced() is not self._system
        may_differ = is_reduced and "z3" in meta["kinds"] and "span_repeats" not in meta
        if refused and is_strict and not may_differ:
            raise self.foreign(f"another model: its {refused[0]} differs from this one's")
        if meta.get("probes"):
            probes = signature.probed(self._system, self._numberings, state, times)
            names += signature.differing(probes, meta["probes"])
        return list(dict.fromkeys(names))

    def foreign(self, what: str) -> "ForeignFile":
        return ForeignFile(
            f"The {self._kind} '{self._path}' is from {what}. Build the model as the run that "
            "wrote it did, or give another path."
        )


class ForeignFile(EBMError):
    """A file is whole, but from another model."""
