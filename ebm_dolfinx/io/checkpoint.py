"""Checkpoints: all that a run needs to go on, on any number of ranks."""

import contextlib
import math
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ebm_dolfinx._errors import EBMError, warn
from ebm_dolfinx._types import Array
from ebm_dolfinx.stepping.run import Run
from ebm_dolfinx.storage import backups, container
from ebm_dolfinx.storage.claim import Claim
from ebm_dolfinx.storage.parameters import Parameters
from ebm_dolfinx.storage.stored_model import StoredModel

_KIND = "checkpoint"
_LEDGER = "ledger/"


class Checkpoint:
    """The checkpoint file of one run, which holds its path until `close`. All is collective."""

    def __init__(self, path: container.PathLike, run: Run):
        # A callback may change the working directory.
        self.path, self._run, self._comm = Path(path).absolute(), run, run.system.comm
        self._model = StoredModel(run.system, _KIND, self.path)
        self._parameters = Parameters(run.system)
        self._owns_path = False
        with container.writing(self._comm, self.path):
            if self.path.is_dir():
                raise EBMError(f"The checkpoint '{self.path}' is a folder. Give a file's name.")
        # This also shows a bad path now, and not after hours of work.
        self._claim = Claim(self._comm, self.path, shared=True)

    def close(self) -> None:
        self._claim.close()

    def exists(self) -> bool:
        return bool(self._comm.bcast(self.path.exists()))

    def take_path(self) -> None:
        """Set aside the file of an earlier run that this one does not resume."""
        if self._owns_path:
            return
        with container.writing(self._comm, self.path):
            if self._comm.rank == 0:
                with self._claim.turn():
                    if self.path.exists():
                        length = _length_of(self.path) or 0
                        self.path.rename(backups.make_room(self.path, length, _length_of))
        self._remove_leftovers()
        self._owns_path = True

    def save(self, in_haste: bool = False) -> None:
        """In haste, the model's description leaves out what may be slow."""
        run, system = self._run, self._run.system
        self.take_path()
        # An edit that cannot be taken up fails the next slab. The state before it is still good.
        with contextlib.suppress(EBMError):
            run.take_up_changes()
        parameters, tables = self._parameters.edits()
        tables |= {_LEDGER + name: container.whole(v) for name, v in run.record.columns.items()}
        memory, vectors = run.integrator.memory()
        tables |= self._model.packed("state", [run.state])
        tables |= self._model.packed("solver", [system.layout.with_ghosts(v) for v in vectors])
        meta = {
            **self._outline(),
            **self._model.description(run.state, run.record.columns["t"], in_haste),
            "observed": run.record.observed,
            "stopped_by": run.stopped_by,
            "energy": run.energy if math.isfinite(run.energy) else None,
            "parameters": parameters,
            "parameters_changed": run.parameters_changed,
            "counts": run.statistics.counts,
            "march": memory,
        }
        container.write(self._comm, self.path, _KIND, meta, tables)

    def load(self, first: float, last: float) -> None:
        """Put the run where the file left off, which must be within these times."""
        run = self._run
        with contextlib.closing(container.Reader(self._comm, self.path, _KIND)) as file:
            meta = file.meta
            self._require_same_outline(meta)
            (parts,), solver = (self._model.unpacked(file, name) for name in ("state", "solver"))
            columns = {name: file.read(_LEDGER + name).ravel() for name in meta["ledger"]}
            t = float(columns["t"][-1])
            self._require_within(t, first, last)
            observed = _observed(meta)
            run.record.require_same_shapes(observed)
            try:
                self._parameters.take_over(file)
                run.system.begin_run()
                state = run.system.restore(parts)
                has_same_energy = self._compare(meta, state, columns["t"])
            except BaseException:
                self._parameters.reset()
                raise
        run.take_up_changes()
        run.record.restore(columns, observed)
        # A run that its event has ended stays so, as one does that has reached its last time.
        if run.until is not None and meta.get("stopped_by") in run.until.names:
            run.stopped_by = meta["stopped_by"]
        energy = meta.get("energy", float(columns["energy"][-1]))
        run.resume_at(t, state, energy if has_same_energy else None)
        run.parameters_changed = meta["parameters_changed"]
        run.statistics.counts.update(meta["counts"])
        run.integrator.recall(meta["march"], [run.system.restore(each) for each in solver])
        self._remove_leftovers()
        self._owns_path = True

    def _remove_leftovers(self) -> None:
        """Those of jobs that were killed while they wrote."""
        prefix = container.scratch_prefix(self._comm, self.path)
        with contextlib.suppress(OSError):
            for path in self.path.parent.iterdir() if self._comm.rank == 0 else ():
                if path.name.startswith(prefix):
                    path.unlink()

    def _outline(self) -> dict[str, Any]:
        record = self._run.record
        return {
            "ledger": sorted(record.columns),
            "outputs": {name: list(shape) for name, shape in record.shapes.items()},
        }

    def _require_within(self, t: float, first: float, last: float) -> None:
        slack = 1e-12 * max(abs(first), abs(last))
        if not first - slack <= t <= last + slack:
            raise EBMError(
                f"The checkpoint '{self.path}' is at t = {t:g}, outside `times`, which run from "
                f"{first:g} to {last:g}. Extend `times`, or give another path."
            )

    def _require_same_outline(self, meta: dict[str, Any]) -> None:
        own = self._outline()
        self._model.require_same_kinds(meta)
        self._model.require_same("ports", _ports(meta["ledger"]), _ports(own["ledger"]))
        self._model.require_same("ports", meta["outputs"], own["outputs"])
        self._model.require_same_spaces(meta)

    def _compare(self, meta: dict[str, Any], owned: Array, times: Any) -> bool:
        """Refuse another H or r, and warn of any other change. True if H is the same."""
        state = self._run.system.layout.with_ghosts(owned)
        names = self._model.differences(meta, state, times, not meta["parameters_changed"])
        if names:
            cause = "had changed its parameters, and " if meta["parameters_changed"] else ""
            warn(
                f"The run in '{self.path}' {cause}differs from this model in its "
                f"{', '.join(names)}. It goes on with this model. If that is not "
                "meant, build the model as it was at the checkpoint."
            )
        return "energy" not in names


def _observed(meta: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """The shape of each functional. A file that states none holds numbers."""
    names = [n.removeprefix("observed/") for n in meta["ledger"] if n.startswith("observed/")]
    return {name: tuple(meta.get("observed", {}).get(name, ())) for name in names}


def _ports(columns: list[str]) -> list[str]:
    return [name.removeprefix("supplied/") for name in columns if name.startswith("supplied/")]


def _length_of(path: Path) -> int | None:
    """Steps times unknowns, if this is a checkpoint."""
    try:
        with contextlib.closing(container.Reader(MPI.COMM_SELF, path, _KIND)) as file:
            unknowns = sum(space["size"] for space in file.meta["spaces"])
            return int(file.tables[_LEDGER + "t"]["rows"] * unknowns)
    except EBMError:
        return None
