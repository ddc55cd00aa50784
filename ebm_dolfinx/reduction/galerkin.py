"""A system projected onto linear bases."""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ebm_dolfinx._types import Array, Field
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.reduction.affine import Changes, ProjectedOperators
from ebm_dolfinx.reduction.basis import Basis
from ebm_dolfinx.reduction.prolongation import ProjectedTerm, Prolongation
from ebm_dolfinx.system.protocol import Constraints, Operator, Operators, Stored, System, Term
from ebm_dolfinx.system.signal import SignalTerm


class ReducedSystem(System):
    """What all reduced systems share: they stand for a full one, whose fields they use."""

    projects_start = True
    singular_advice = (
        "The bases make the reduced system singular, unless the full one is too. Make them from "
        "runs like this one, with as many modes for fields that are coupled as partners."
    )

    def __init__(self, full: System):
        self.full, self.is_curved = full, self.is_curved or full.is_curved
        self.energy_reads_time, self.checked_losses = full.energy_reads_time, full.checked_losses

    @abstractmethod
    def lift(self, vector: Array) -> Array:
        """The local vector of `full` for a local one."""

    def expand(self, vector: Array) -> Array:
        return self.full.expand(self.lift(vector))

    @abstractmethod
    def project(self, owned: Array) -> Array:
        """The owned coordinates for a full owned vector."""

    def unreduced(self) -> System:
        return self.full.unreduced()

    @property
    def comm(self) -> MPI.Comm:
        return self.full.comm

    def begin_run(self) -> None:
        self.full.begin_run()

    def look_for_edits(self) -> None:
        self.full.look_for_edits()

    def energy(self, state: Array, t: float = 0.0) -> float:
        return self.full.energy(self.lift(state), t)

    def energy_rate(self, state: Array, t: float) -> float:
        return self.full.energy_rate(self.lift(state), t)

    def read(self) -> Array:
        return self.project(self.full.read())

    def write(self, state: Array) -> None:
        self.full.write(self.lift(state))

    def extract(self, field: Field, vector: Array, effort: bool = False) -> Any:
        return self.full.extract(field, self.lift(vector), effort)

    def fields(self) -> dict[str, Field]:
        return self.full.fields()

    def fingerprint(self) -> bytes:
        return self.full.fingerprint()

    def compiler_settings(self) -> tuple[Any, Any, list[Any]]:
        return self.full.compiler_settings()

    def clocks(self) -> list[Any]:
        return self.full.clocks()

    def parameters(self) -> list[Any]:
        return self.full.parameters()

    def arrays(self) -> list[Array]:
        return self.full.arrays()


class GalerkinSystem(ReducedSystem):
    """Testing with the modes that make up x keeps j skew, r positive and the balance exact.

    Attributes:
        given, added: By block, the user's bases, and the owned vectors that were added to them.
    """

    given: Mapping[int, Basis]
    added: Mapping[int, Array]

    def __init__(self, full: System, prolongation: Prolongation):
        super().__init__(full)
        self.map, self.layout = prolongation, prolongation.layout
        self._full_constraints, self.constraints = full.constraints, self._reduced_constraints()
        self._source: Operators | None = None
        self._affine_parts: dict[Operator, Operator] = {}
        self._projected: ProjectedOperators | None = None

    def begin_run(self) -> None:
        super().begin_run()
        if self.full.constraints is not self._full_constraints:
            # The same unknowns stay unreduced, whether the boundary's efforts are fixed or free.
            self.constraints = self._reduced_constraints()
            self._full_constraints = self.full.constraints

    def lift(self, vector: Array) -> Array:
        return self.map.expand(vector)

    def project(self, owned: Array) -> Array:
        return self.map.project(owned)

    def operators(self) -> Operators:
        source = self.full.operators()
        if source is not self._source:
            if isinstance(self.full, FormSystem):
                self._operators = self._of_forms(self.full)
            else:
                self._operators = self._reduced(source)
            self._source = source
        return self._operators

    def export(self, state: Array) -> list[Stored]:
        # Whole fields, since the modes of the same span may differ from job to job.
        return self.full.export(self.lift(state))

    def restore(self, parts: Sequence[Array]) -> Array:
        return self.project(self.full.restore(parts))

    def _of_forms(self, full: FormSystem) -> Operators:
        changed: Changes = None
        if self._projected is None:
            self._projected = ProjectedOperators(full, self.map.affine_part, self.map.columns)
            self._watch = full.watch()
        else:
            changed = self._watch.changes(constants_only=False)

        def reduced(operator: Operator) -> Operator:
            terms = [
                term if isinstance(term, SignalTerm) else ProjectedTerm(term, self.map)
                for term in operator.terms
            ]
            return dataclasses.replace(operator, terms=terms)

        return self._projected.current(changed).mapped(reduced, lambda columns: columns)

    def _reduced(self, source: Operators) -> Operators:
        known, self._affine_parts = self._affine_parts, {}

        def reduced(operator: Operator) -> Operator:
            affine = known.get(operator) or self.map.affine_part(operator)
            self._affine_parts[operator] = affine
            return dataclasses.replace(affine, terms=[self._term(term) for term in operator.terms])

        return source.mapped(reduced, self.map.columns)

    def _term(self, term: Term) -> Term:
        if isinstance(term, SignalTerm):
            return SignalTerm(term.signal, self.map.columns(term.columns))
        return ProjectedTerm(term, self.map)

    def _reduced_constraints(self) -> Constraints | None:
        constraints = self.full.constraints
        if constraints is None:
            return None
        renumbered = np.full(self.full.layout.local_size, -1)
        for part, coordinates in zip(self.map.parts, self.map.coordinates):
            if part.modes is None:
                renumbered[part.places] = coordinates
        return dataclasses.replace(
            constraints,
            fixed=renumbered[constraints.fixed],
            dropped=renumbered[constraints.dropped],
        )
