"""Notices when the user changes a Constant, a coefficient Function or the mesh."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from ebm_dolfinx._parallel import anywhere, largest
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.workspace import Workspace


class Watch:
    """Compares the parameters among some terminals with what they were last time."""

    def __init__(self, terminals: Iterable[Any], workspace: Workspace):
        self._workspace = workspace
        self.parameters = symbolic.in_order(
            set(terminals) - {*workspace.slots, *workspace.rows, workspace.clock}
        )
        self._arrays = [
            p.x.array if isinstance(p, fem.Function) else p.value for p in self.parameters
        ]
        self._constants = sum(isinstance(p, fem.Constant) for p in self.parameters)
        self._arrays += [mesh.geometry.x for mesh in workspace.meshes]
        self._seen = [array.tobytes() for array in self._arrays]

    def changes(self, constants_only: bool) -> set[Any] | None:
        """The parameters that differ on some rank; None if a mesh has moved. Collective."""
        self._workspace.update_doubles()
        count = self._constants if constants_only else len(self._arrays)
        # This compares the bytes in place.
        are_same = list(map(bytes.startswith, self._seen, self._arrays[:count]))
        if not anywhere(self._workspace.layout.comm, not all(are_same)):
            return set()
        differs = largest(self._workspace.layout.comm, 1.0 - np.array(are_same))
        self._seen[:count] = [array.tobytes() for array in self._arrays[:count]]
        if differs[len(self.parameters) :].any():
            return None
        return {parameter for parameter, flag in zip(self.parameters, differs) if flag}
