"""Cubature rules in a file, with the mesh and the modes that they belong to."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array
from ebm_dolfinx.forms import identity
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.forms.sampling import Cubature
from ebm_dolfinx.reduction.galerkin import GalerkinSystem
from ebm_dolfinx.reduction.lifting import DenseLifting
from ebm_dolfinx.reduction.reduce import galerkin_system
from ebm_dolfinx.reduction.sampled_system import SampledSystem
from ebm_dolfinx.reduction.spot_check import Yardstick
from ebm_dolfinx.storage import container
from ebm_dolfinx.storage.numbering import Numbering

_KIND = "cubature rule"
#: A basis is known by its products with this many vectors of noise.
_PROBES = 3
#: Two jobs that compute the same basis agree to this share, even in modes near round-off.
_SAME_BASIS = 1e-3


def save(system: SampledSystem, path: container.PathLike) -> None:
    full, reduced, tables = system.full, system.reduced, {}
    numberings = _numberings(full)
    for name in system.rules:
        rule = _on_present_mesh(system, name)
        halves = np.divmod(rule.keys, np.uint64(2**32))
        table = np.column_stack([*halves, rule.weights])
        tables[f"rule/{name}"] = container.whole(rule.weights)[0], table
    added = {i: _with_ghosts(full, i, vectors) for i, vectors in reduced.added.items()}
    data = system.lifting.data_modes()
    for prefix, by_block in ("added", added), ("data", data):
        for i, vectors in by_block.items():
            tables[f"{prefix}/{i}"] = numberings[i].rows, numberings[i].pack(vectors)
    meta = {
        "rules": list(system.rules),
        "whole_r": bool(system.whole_losses),
        "part_metric": system.metric.tolist(),
        "modes": _mode_counts(system),
        "spaces": [numbering.description for numbering in numberings],
        "probes": _probes(reduced, numberings),
        "added": list(added),
        "data": list(data),
        "data_sizes": system.lifting.data_sizes.tolist(),
        "training": system.spots.yardstick,
    }
    container.write(system.comm, path, _KIND, meta, tables)


def load(path: container.PathLike, reduced: GalerkinSystem, full: FormSystem) -> SampledSystem:
    layout, constraints = full.layout, full.constraints
    with contextlib.closing(container.Reader(full.comm, path, _KIND)) as file:
        meta, rules = file.meta, {}
        for name in meta["rules"]:
            high, low, weights = file.read(f"rule/{name}").T
            keys = (high.astype(np.uint64) << np.uint64(32)) + low.astype(np.uint64)
            rules[name] = Cubature(keys, weights.copy())
        added, data = {}, np.zeros((0, 0 if constraints is None else len(constraints.fixed)))
        if "spaces" in meta:
            numberings = _numberings(full)
            _require_origin(path, meta, reduced, numberings)

            def read(prefix: str, i: int) -> Array:
                vectors = numberings[i].unpack(file.read(f"{prefix}/{i}", numberings[i].rows))
                return vectors[:, : layout.blocks[i].size]

            added = {i: read("added", i) for i in meta["added"]}
            for i in meta["data"] if constraints is not None else ():
                assert constraints is not None
                vectors = read("data", i)
                rows = np.zeros((len(vectors), layout.size))
                rows[:, layout.owned[i]] = vectors
                data = np.vstack([data, rows[:, constraints.fixed]])
        elif constraints is not None:
            data = constraints.values(file.read("data_times").ravel())
    # The rules are for the modes that were added in training, whatever `reduce` would add today.
    reduced = galerkin_system(full, reduced.given, added, splits="part_metric" in meta)
    sizes = meta.get("data_sizes", meta.get("data_size"))
    system = SampledSystem(full, reduced, DenseLifting(reduced, data, sizes))
    if meta["whole_r"]:
        system.sample_whole_losses()
    terms = system.terms()
    if sorted(terms) != sorted(rules) or meta["modes"] != _mode_counts(system):
        raise EBMError(
            f"The rules in '{path}' are from another model or other bases: they are for the terms "
            f"{sorted(rules)} and {meta['modes']} modes, and this model has {sorted(terms)} and "
            f"{_mode_counts(system)}. Train them again."
        )
    for name, rule in rules.items():
        keys = np.concatenate([system.sampler.keys(e) for e in system.entities(name)])
        if not total(full.comm, np.isin(rule.keys, keys).astype(float)).all():
            raise EBMError(f"The rules in '{path}' are from another mesh. Train them again.")
    system.use(rules)
    by_block = meta.get("metric")
    system.weigh(
        [by_block[p.source] for p in system.map.parts] if by_block else meta["part_metric"]
    )
    # Older files have a "yardstick", whose errors are shares of the fields' sizes. They cannot be
    # converted, so runs with those rules are checked on the whole mesh.
    if meta.get("training"):
        system.spots.yardstick = Yardstick(*meta["training"])
    return system


def _require_origin(
    path: container.PathLike,
    meta: dict[str, Any],
    reduced: GalerkinSystem,
    numberings: Sequence[Numbering],
) -> None:
    if len(numberings) != len(meta["spaces"]):
        raise EBMError(f"The rules in '{path}' are from another model. Train them again.")
    if not all(own.matches(stored) for own, stored in zip(numberings, meta["spaces"])):
        raise EBMError(f"The rules in '{path}' are from another mesh or element. Train them again.")
    if not np.allclose(_probes(reduced, numberings), meta["probes"], _SAME_BASIS, 0.0):
        raise EBMError(
            f"The rules in '{path}' are from another model or other bases. Reduce with the bases "
            "that they were trained for, or train them again."
        )


def _numberings(full: FormSystem) -> list[Numbering]:
    own = {field: Numbering(field.function_space) for field in full.workspace.fields}
    return [own[field] for field in (*full.workspace.fields, *full.workspace.rate)]


def _probes(reduced: GalerkinSystem, numberings: Sequence[Numbering]) -> list[list[float]]:
    """For each block, numbers that depend on the span of its basis, and not on the partition."""
    probes = np.zeros((len(numberings), _PROBES))
    for i, basis in reduced.given.items():
        rows, size = numberings[i].rows, basis._space.size
        counts = _PROBES * rows.first + np.arange(_PROBES * rows.size, dtype=np.uint64)
        noise = numberings[i].unpack(identity.mix(counts).reshape(-1, _PROBES) / 2.0**64 - 0.5)
        products = total(reduced.comm, basis._vectors[:, :size] @ noise[:, :size].T)
        probes[i] = (products**2).sum(axis=0)
    return list(probes.tolist())


def _with_ghosts(full: FormSystem, block: int, vectors: Array) -> Array:
    spread = np.zeros((len(vectors), full.layout.size))
    spread[:, full.layout.owned[block]] = vectors
    return full.layout.with_ghosts(spread)[:, full.layout.indices(block)]


def _on_present_mesh(system: SampledSystem, name: str) -> Cubature:
    """Keys are made of coordinates, and the mesh may have moved since training."""
    rule = system.rules[name]
    keys = rule.keys.copy()
    for entities in system.entities(name):
        old = system.sampler.keys(entities)
        chosen = np.isin(old, rule.keys)
        for before, now in system.comm.allgather((old[chosen], entities.keys()[chosen])):
            keys[np.searchsorted(rule.keys, before)] = now
    order = np.argsort(keys)
    return Cubature(keys[order], rule.weights[order])


def _mode_counts(system: SampledSystem) -> list[int]:
    return [len(modes.coordinates) for modes in system.sampler.modes]
