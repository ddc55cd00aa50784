"""Checkpoints: all that a run needs to go on, on any number of ranks."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from ebm_dolfinx._errors import EBMError, warn
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array
from ebm_dolfinx.stepping.run import Run
from ebm_dolfinx.storage import container
from ebm_dolfinx.storage.numbering import numbering_of
from ebm_dolfinx.system.protocol import Points

_KIND = "checkpoint"


class Checkpoint:
    """The checkpoint file of one run. All methods are collective."""

    def __init__(self, path: container.PathLike, run: Run):
        self.path, self._run, self._comm = Path(path), run, run.system.comm
        parts = run.system.export(run.state)
        by_space = {id(p if p.space is None else p.space): p for p in parts}
        numberings = {key: numbering_of(p.space, len(p.values)) for key, p in by_space.items()}
        self._numberings = [
            numberings[id(part if part.space is None else part.space)] for part in parts
        ]
        # A bad path must show now, not after hours of work.
        scratch = container.scratch_path(self._comm, self.path)
        with container.writing(self._comm, self.path):
            if self.path.is_dir():
                raise EBMError(f"The checkpoint '{self.path}' is a folder. Give a file's name.")
            if self._comm.rank == 0:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                scratch.touch()
                scratch.unlink()

    def exists(self) -> bool:
        return bool(self._comm.bcast(self.path.exists()))

    def set_aside(self) -> None:
        """Keep an earlier run's file, in case `resume=True` was forgotten."""
        with container.writing(self._comm, self.path), contextlib.suppress(FileNotFoundError):
            if self._comm.rank == 0:
                self.path.replace(self.path.with_name(f"{self.path.name}.previous"))

    def save(self) -> None:
        run, integrator = self._run, self._run.integrator
        tables = {f"ledger/{name}": container.whole(v) for name, v in run.record.columns.items()}
        for i, (part, numbering) in enumerate(zip(run.system.export(run.state), self._numberings)):
            tables[f"state/{i}"] = numbering.rows, numbering.pack(part.values[None])
        meta = {
            **self._outline(),
            "spaces": [numbering.description for numbering in self._numberings],
            "signature": self._signature(run.state, run.t)[0].tolist(),
            "parameters_changed": run.parameters_changed,
            "counts": run.statistics.counts,
            "march": integrator.memory(),
        }
        container.write(self._comm, self.path, _KIND, meta, tables)

    def load(self, first: float, last: float) -> None:
        """Put the run where the file left off, which must be within these times."""
        run = self._run
        with contextlib.closing(container.Reader(self._comm, self.path, _KIND)) as file:
            meta = file.meta
            self._require_same_outline(meta)
            parts = [
                numbering.unpack(file.read(f"state/{i}", numbering.rows))[0]
                for i, numbering in enumerate(self._numberings)
            ]
            columns = {name: file.read(f"ledger/{name}").ravel() for name in run.record.columns}
        t, slack = float(columns["t"][-1]), 1e-12 * max(abs(first), abs(last))
        if not first - slack <= t <= last + slack:
            raise EBMError(
                f"The checkpoint '{self.path}' is at t = {t:g}, outside `times`, which run from "
                f"{first:g} to {last:g}. Extend `times`, or give another path."
            )
        state = run.system.restore(parts)
        is_same = self._require_same_operators(meta, run.system.layout.with_ghosts(state), t)
        run.record.restore(columns)
        run.resume_at(t, state, float(columns["energy"][-1]) if is_same else None)
        run.parameters_changed = meta["parameters_changed"]
        run.statistics.counts.update(meta["counts"])
        run.integrator.recall(meta["march"])

    def _outline(self) -> dict[str, Any]:
        blocks, record = self._run.system.layout.blocks, self._run.record
        return {
            "kinds": [block.kind for block in blocks],
            "ledger": sorted(record.columns),
            "outputs": {name: list(shape) for name, shape in record.shapes.items()},
        }

    def _require_same_outline(self, meta: dict[str, Any]) -> None:
        for name, own in self._outline().items():
            if meta[name] != own:
                what = "fields" if name == "kinds" else "ports"
                raise self._foreign(f"another model: its {what} are {meta[name]}, not {own}")
        names = [part.name for part in self._run.system.export(self._run.state)]
        if len(meta["spaces"]) != len(names):
            raise self._foreign("another model: it has other fields")
        for name, numbering, description in zip(names, self._numberings, meta["spaces"]):
            if not numbering.matches(description):
                raise self._foreign(
                    f"another mesh or element: '{name}' had {description['size']} values there, "
                    f"and its {numbering.description['size']} here are not in the same places"
                )

    def _require_same_operators(self, meta: dict[str, Any], state: Array, t: float) -> bool:
        values, sizes = self._signature(state, t)
        differs = np.abs(values - meta["signature"]) > 1e-8 * sizes
        if differs.any():
            name = ("energy", "j", "r")[int(differs.argmax())]
            if not meta["parameters_changed"]:
                raise self._foreign(f"another model: its {name} differs from this one's")
            warn(
                f"The run in '{self.path}' had changed its parameters, and its {name} differs from "
                "this model's. Set them as they were before you resume."
            )
        return not differs.any()

    def _signature(self, state: Array, t: float) -> tuple[Array, Array]:
        """H, j and r as numbers at this state, and the size of the terms in each.

        Unlike a hash of the forms, these are the same under every version of UFL.
        """
        system = self._run.system
        operators, layout = system.operators(), system.layout
        test = state.copy()
        for i in range(len(layout.blocks)):
            test[layout.indices(i)] *= 1 + i
        points = Points(state[None], state[None], np.array([t]))
        shares = []
        with np.errstate(all="ignore"):
            for operator in (operators.gradient, operators.j, operators.r):
                values = operator.values(points)[0]
                gross = np.abs(values)
                for matrix in (operator.by_state, operator.by_effort):
                    gross += 0.0 if matrix is None else 1e-5 * (abs(matrix) @ np.abs(state))
                shares.append([values @ test, gross @ np.abs(test)])
            energy = system.energy(state)
        shares[0] = [energy, shares[0][1] + abs(energy)]
        values, sizes = np.nan_to_num(total(layout.comm, np.array(shares)), posinf=0, neginf=0).T
        for clock in system.clocks():
            clock.value = self._run.t
        return values, sizes

    def _foreign(self, what: str) -> EBMError:
        return EBMError(
            f"The checkpoint '{self.path}' is from {what}. Build the model as the run that wrote "
            "it did, or give another path."
        )
