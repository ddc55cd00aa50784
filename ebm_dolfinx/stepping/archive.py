"""A solution as a file: its ledger, and the slabs of each stored stage. See docs/formats.md."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ebm_dolfinx._errors import warn
from ebm_dolfinx.slab import ledger
from ebm_dolfinx.slab.scheme import Scheme
from ebm_dolfinx.slab.tables import gauss
from ebm_dolfinx.stepping.polynomial import Polynomial, Stage
from ebm_dolfinx.storage import container
from ebm_dolfinx.storage.parameters import Parameters
from ebm_dolfinx.storage.stored_model import ForeignFile, StoredModel, Tables
from ebm_dolfinx.system.protocol import System

KIND = "solution"
_COLUMNS = "t", "energy", "dissipated", "supplied", "defect"
_GROUPS = "supplied_by", "dissipated_by", "outputs", "observed"


def write(
    comm: MPI.Comm, path: container.PathLike, entries: dict[str, Any], stages: Sequence[Stage]
) -> None:
    """`entries` are the public attributes of a `Solution`. Collective."""
    comm = max([comm, *(stage.system.comm for stage in stages)], key=lambda each: each.size)
    arrays = {name: entries[name] for name in _COLUMNS}
    arrays |= {f"{group}/{n}": values for group in _GROUPS for n, values in entries[group].items()}
    arrays["error_indicator"] = entries["error_indicator"]
    tables = {f"ledger/{name}": container.whole(np.ravel(v)) for name, v in arrays.items()}
    meta = {
        "shapes": {g: {n: values.shape for n, values in entries[g].items()} for g in _GROUPS},
        "stats": entries["stats"],
        "stopped_by": entries["stopped_by"],
        "stages": [],
    }
    models: dict[System, StoredModel] = {}
    for i, stage in enumerate(stages):
        if stage.system not in models:
            models[stage.system] = StoredModel(stage.system, KIND, Path(path))
        description, own = _packed(stage, models[stage.system], f"stage{i}")
        meta["stages"].append(description)
        tables |= own
    container.write(comm, path, KIND, meta, tables)


def read_ledger(file: container.Reader) -> dict[str, Any]:
    """The `entries` of `write`."""
    entries: dict[str, Any] = {name: file.read(f"ledger/{name}").ravel() for name in _COLUMNS}
    for group, shapes in file.meta["shapes"].items():
        entries[group] = {n: file.read(f"ledger/{group}/{n}").reshape(s) for n, s in shapes.items()}
    entries["error_indicator"] = file.read("ledger/error_indicator").item()
    return entries | {name: file.meta[name] for name in ("stats", "stopped_by")}


def read_stages(file: container.Reader, system: System) -> tuple[Stage, list[Stage]]:
    """The stage that is most like this system, and the others with its fields. Collective."""
    system.begin_run()
    model = StoredModel(system, KIND, file.path)
    stages, differences, refusal = list[Stage](), dict[int, list[str]](), None
    for i, meta in enumerate(file.meta["stages"]):
        try:
            model.require_same_kinds(meta)
            model.require_same_spaces(meta)
        except ForeignFile as error:
            refusal = refusal if stages else error
            continue
        stages.append(Stage(system, _unpacked(file, system, model, f"stage{i}", meta)))
        last = stages[-1].slabs[-1]
        try:
            model.require_same("ports", meta["ports"], sorted(ledger.supply_names(system)))
            with last.conditions.restored():
                state, times = last.at(system, last.end), _times(stages[-1])
                differences[len(stages) - 1] = model.differences(meta, state, times)
        except ForeignFile as error:
            refusal = error
    if not differences:
        assert refusal is not None
        raise refusal
    best = min(reversed(differences), key=lambda i: len(differences[i]))
    if differences[best]:
        warn(
            f"The run in '{file.path}' differs from this model in its "
            f"{', '.join(differences[best])}. Its fields are as they were stored. If that is not "
            "meant, build the model as it was in that run."
        )
    return stages.pop(best), stages


def _times(stage: Stage) -> list[float]:
    return [stage.slabs[0].t, stage.slabs[-1].t, stage.slabs[-1].end]


def _packed(stage: Stage, model: StoredModel, name: str) -> tuple[dict[str, Any], Tables]:
    system, slabs = stage
    last = slabs[-1]
    conditions = {each: i for i, each in enumerate(dict.fromkeys(s.conditions for s in slabs))}
    with last.conditions.restored():
        meta = model.description(last.at(system, last.end), _times(stage))
    meta["ports"] = sorted(ledger.supply_names(system))
    meta["parameters"], tables = Parameters(system).history(list(conditions), name)
    meta["altered_by"] = {
        str(i): slab.altered_by for i, slab in enumerate(slabs) if slab.altered_by
    }
    rows = [
        [s.t, s.end, s.tau, len(s.x), s.exact_start, conditions[s.conditions], *_numbers(s.scheme)]
        for s in slabs
    ]
    tables[f"{name}/slabs"] = container.Rows(0, len(rows), len(rows), True), np.array(rows)
    vectors = [vector for slab in slabs for vector in (slab.start, *slab.x)]
    return meta, tables | model.packed(f"{name}/vectors", vectors)


def _numbers(scheme: Scheme | None) -> list[float]:
    if scheme is None:
        return [math.nan] * 4
    counts = [len(rule.nodes) for rule in (scheme.projection, scheme.quadrature)]
    return [*counts, scheme.damping, scheme.spares_energy]


def _unpacked(
    file: container.Reader, system: System, model: StoredModel, name: str, meta: dict[str, Any]
) -> list[Polynomial]:
    rows = file.read(f"{name}/slabs").tolist()
    count = 1 + int(max(row[5] for row in rows))
    conditions = Parameters(system).replay(file, meta["parameters"], count)
    vectors = (
        system.layout.with_ghosts(system.restore(parts))
        for parts in model.unpacked(file, f"{name}/vectors")
    )
    slabs = []
    for i, (t, end, tau, k, is_exact, which, projection, flow, damping, spares) in enumerate(rows):
        start, x = next(vectors), np.array([next(vectors) for _ in range(int(k))])
        scheme = None
        if not math.isnan(damping):
            rules = gauss(int(k), int(projection)), gauss(int(k), int(flow))
            scheme = Scheme(*rules, damping, bool(spares))
        causes = tuple(meta["altered_by"].get(str(i), ()))
        rest = scheme, causes, bool(is_exact), conditions[int(which)]
        slabs.append(Polynomial(t, end, tau, start, x, *rest))
    return slabs
