"""Stored runs, as hyper-reduction reads them: each slab with the parameters that it had."""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ebm_dolfinx._errors import EBMError, EBMWarning
from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.reduction.indicator import ErrorIndicator
from ebm_dolfinx.reduction.sampled_system import SampledSystem
from ebm_dolfinx.reduction.spot_check import Yardstick
from ebm_dolfinx.reduction.variation import Quantities
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.scheme import inward
from ebm_dolfinx.stepping.run import Run
from ebm_dolfinx.stepping.settings import Settings
from ebm_dolfinx.stepping.solution import Polynomial, Solution
from ebm_dolfinx.system.conditions import Conditions
from ebm_dolfinx.system.protocol import Points, System

#: The most states to train on, and the most of them in one slab.
_SAMPLES, _PER_SLAB = 240, 4
#: The most slabs whose Dirichlet data is collected.
_DATA_SLABS = 1000
#: The most runs that are repeated to learn which error goes with which residual.
_REPEATED = 3


class Samples(NamedTuple):
    """Points in the coordinates of the modes, and the parameters that go with them."""

    conditions: Conditions
    points: Points


class _Slab(NamedTuple):
    """`places` are the model's owned unknowns among those of the system's unreduced one."""

    system: System
    places: Indices
    polynomial: Polynomial

    def owned(self, vector: Array) -> Array:
        return np.asarray(self.system.expand(vector)[..., self.places])


class Training:
    """Runs of a model, of a reduction of it, or of a model that it is part of. Collective."""

    def __init__(self, given: object, full: FormSystem):
        solutions = [given] if isinstance(given, Solution) else given
        if (
            not isinstance(solutions, Sequence)
            or not solutions
            or not all(isinstance(s, Solution) for s in solutions)
        ):
            raise EBMError(
                "`training` must be a Solution, or a list of them, made with store=True."
            )
        self._full, self._runs = full, []
        for solution in solutions:
            system, polynomials = solution._stored()
            places = _places(system, full)
            self._runs.append([_Slab(system, places, polynomial) for polynomial in polynomials])

    def boundary_data(self) -> Array:
        """Rows that span the Dirichlet data wherever the runs have read it."""
        constraints, rows = self._full.constraints, []
        if constraints is None:
            return np.zeros((0, 0))
        for conditions, slabs in self._groups(_DATA_SLABS):
            for slab in slabs[:1] if constraints.steady else slabs:
                own, k = slab.polynomial, len(slab.polynomial.x)
                nodes = np.r_[0, tables.gauss(k, k + 2).nodes, tables.radau(k).nodes]
                margin = inward(own.t, own.tau)
                offsets = np.minimum(np.maximum(own.tau * nodes, margin), own.tau - margin)
                with conditions.restored():
                    rows.append(constraints.values(own.t + offsets))
                # Data that is a Python function may since have changed unseen.
                stored = [own.at(slab.system, own.t + own.tau * node) for node in (0.3, 0.7, 1)]
                rows.append(slab.owned(np.array(stored))[:, constraints.fixed])
        return np.vstack(rows)

    def samples(self, system: SampledSystem) -> list[Samples]:
        """States and efforts inside the slabs."""
        groups, found = list(self._groups(_SAMPLES // 2)), []
        count = min(_PER_SLAB, _SAMPLES // sum(len(slabs) for _, slabs in groups))
        nodes = 0.5 - 0.5 * np.cos(np.pi * (np.arange(count) + 0.5) / count)
        for conditions, slabs in groups:
            rows = []
            for slab in slabs:
                for t in slab.polynomial.t + slab.polynomial.tau * nodes:
                    vectors = (slab.polynomial.at(slab.system, t, e) for e in (False, True))
                    rows.append([*(system.project(slab.owned(v)) for v in vectors), t])
            found.append(Samples(conditions, Points(*map(np.array, zip(*rows)))))
        return found

    def yardstick(self, system: SampledSystem) -> Yardstick | None:
        """Repeat some runs, with checks on the whole mesh."""
        arrays, indicators, spans = self._full.arrays(), list[ErrorIndicator](), []
        kept, system.spots.is_learning = [array.copy() for array in arrays], True
        try:
            for slabs in _spread(self._runs, _REPEATED):
                first = slabs[0].polynomial
                times = np.array([first.t, *(slab.polynomial.end for slab in slabs)])
                self._full.write(self._full.layout.with_ghosts(slabs[0].owned(first.start)))
                with first.conditions.restored(), warnings.catch_warnings():
                    warnings.simplefilter("ignore", EBMWarning)
                    indicators.append(ErrorIndicator(system, trusts_start=False))
                    settings = _fixed_steps(len(first.x))
                    run = Run(system, settings, first.t, {}, lambda *_: indicators[-1])
                    with contextlib.closing(run):
                        run.is_attended = False
                        for _ in run.steps(times):
                            pass
                spans.append(times[-1] - times[0])
        except EBMError:
            return None
        finally:
            system.spots.is_learning = False
            for array, values in zip(arrays, kept):
                array[:] = values
        residuals = np.max([indicator.residuals for indicator in indicators], axis=0)
        variations = np.max([indicator.variations for indicator in indicators], axis=0)
        variations *= Quantities.of(self._full.layout).is_state
        error = float(np.max([indicator.value for indicator in indicators]))
        if not (np.isfinite(error + residuals).all() and residuals.any()):
            return None
        peaks, integrals = residuals.tolist()
        return Yardstick(peaks, integrals, variations.tolist(), error, float(max(spans)))

    def _groups(self, most: int) -> Iterator[tuple[Conditions, list[_Slab]]]:
        slabs = _spread([slab for run in self._runs for slab in run], most)
        for conditions, group in itertools.groupby(slabs, lambda slab: slab.polynomial.conditions):
            yield conditions, list(group)


def _fixed_steps(degree: int) -> Settings:
    given: dict[str, Any] = {
        "degree": degree,
        "check_start": True,
        "petsc_options": {},
        "prefix": "",
    }
    unset: dict[str, Any] = {field.name: None for field in dataclasses.fields(Settings)}
    return Settings(**(unset | given))


def _spread(items: list[Any], most: int) -> list[Any]:
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def _places(system: System, full: FormSystem) -> Indices:
    source, layout, workspace = system.unreduced(), full.layout, full.workspace
    places, present = np.arange(layout.size), set(map(id, source.fields().values()))
    if present.issuperset(map(id, workspace.fields)) and not system.is_curved:
        labels = np.arange(source.layout.local_size, dtype=float)
        for effort, blocks in (False, workspace.block), (True, workspace.effort_block):
            for field, block in blocks.items():
                own = source.extract(field, labels, effort).x.array
                places[layout.owned[block]] = own[: layout.blocks[block].size]
        return places
    outlines = [[(b.kind, b.size) for b in each.blocks] for each in (source.layout, layout)]
    if anywhere(full.comm, outlines[0] != outlines[1]) or system.is_curved:
        raise EBMError("A training run has other fields than the model. Train on its own runs.")
    return places
