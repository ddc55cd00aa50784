"""A reduced UFL system whose step costs nothing that grows with the mesh."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array, Matrix
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.entities import Entities
from ebm_dolfinx.forms.form_operator import FormTerm
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.forms.sampling import Cubature, Modes, SampledTerm, Sampler
from ebm_dolfinx.reduction.affine import Changes, EnergyAtZero, ProjectedOperators
from ebm_dolfinx.reduction.cubature import Target
from ebm_dolfinx.reduction.galerkin import GalerkinSystem
from ebm_dolfinx.reduction.lifting import DenseLifting
from ebm_dolfinx.reduction.prolongation import Prolongation
from ebm_dolfinx.reduction.skew import SkewTerm
from ebm_dolfinx.reduction.spot_check import Spots
from ebm_dolfinx.system.layout import Layout
from ebm_dolfinx.system.protocol import Constraints, Operator, Operators, Term
from ebm_dolfinx.system.signal import SignalTerm

#: Up to this many unknowns, the full model is cheap enough to check every run and every Constant.
_SMALL_MESH = 1000
#: A projected matrix is skew, or positive, to this share of the largest entry of a block.
_ROUND_OFF = 1e-11


class SampledSystem(GalerkinSystem):
    """Linear terms are projected exactly. The others are summed over the entities of a rule.

    Each rank holds a whole copy, and steps without the others.

    Attributes:
        reduced: The system that it samples.
        rules: For each name of `terms`, its rule. Set them with `use`.
        whole_losses: The nonlinear losses with their linear parts, to be sampled where the rest
            is not positive by itself.
        on_run: Is given the error indicator and the settings of each run.
    """

    writes_lazily = True
    full: FormSystem
    on_run: Callable[[Any, Any], None] | None = None

    def __init__(self, full: FormSystem, reduced: GalerkinSystem, lifting: DenseLifting):
        self.reduced, self.lifting = reduced, lifting
        layout = Layout(MPI.COMM_SELF, [part.block for part in lifting.parts], 0)
        super().__init__(full, Prolongation(full.layout, lifting.parts, layout))
        workspace, compiler = full.workspace, full.compiler
        self.sampler = Sampler(workspace, compiler, list(self._modes()), layout.size)
        self.other_energy = compiler.add(full.other_energy)
        self.whole_losses: dict[str, FormTerm] = {}
        self._energy_at_zero = EnergyAtZero(full)
        self._is_large = full.layout.global_size > _SMALL_MESH
        self.spots = Spots(full, self.map, self._is_large)
        self._stacking = ProjectedOperators(full, self._stacked_part, self._stacked_columns)
        self._sampled: dict[int, SampledTerm] = {}
        self.rules: dict[str, Cubature] = {}
        self.metric = np.ones(len(lifting.parts))

    def sample_whole_losses(self) -> None:
        for name, loss in self.full.losses.items():
            if loss.terms:
                parts = (
                    t.functional for t in (loss.affine, *loss.terms) if isinstance(t, FormTerm)
                )
                form = sum(parts, symbolic.EMPTY)
                self.whole_losses[name] = FormTerm(form, self.full.workspace, self.full.compiler)
        self.full.compiler.compile()

    def to_sample(self, source: Operators | None = None) -> Operators:
        """The full operators, or these, with all that is to be sampled in their terms."""
        source = source or self.full.assembled
        whole = {name: Operator(terms=[term]) for name, term in self.whole_losses.items()}
        losses = source.losses | whole
        return Operators.of(source.gradient, source.coupling, source.j, losses, source.ports)

    def terms(self) -> dict[str, list[FormTerm]]:
        """The terms that share a rule: those of H, j, r and each port."""
        source = self.to_sample()
        groups = {"energy": source.gradient.terms, "j": source.j.terms, "r": source.r.terms}
        for name, port in source.ports.items():
            columns = port.columns if isinstance(port.columns, list) else []
            groups[f"port {name}"] = [*port.operator.terms, *columns]
        forms = {n: [t for t in terms if isinstance(t, FormTerm)] for n, terms in groups.items()}
        return {name: terms for name, terms in forms.items() if terms}

    def targets(self, name: str) -> list[Target]:
        """The forms that a rule must sum."""
        terms = self.terms()[name]
        targets = [Target([row], form, t.inputs) for t in terms for row, form in t.vectors]
        return [*targets, Target([], self.other_energy, None)] if name == "energy" else targets

    def entities(self, name: str) -> list[Entities]:
        return [e for target in self.targets(name) for e in self.sampler.integrals(target.form)]

    def use(self, rules: Mapping[str, Cubature]) -> None:
        self.rules = dict(rules)
        self._watch, self._is_doubtful = self.full.watch(), False
        self._take_up(None)
        self._spots_hold = self._is_large
        self.spots.prepare(self.sampler, self._stacked)

    def weigh(self, metric: Sequence[float]) -> None:
        """Give each part of the coordinates its weight in the correction that keeps j skew."""
        self.metric = np.array(metric)
        self._reduce()

    def sampled_j(self) -> Operator:
        """The nonlinear terms of j, without that correction."""
        return Operator(terms=[self._term(term) for term in self._stacked.j.terms])

    def begin_run(self) -> None:
        self.look_for_edits()
        if self._is_doubtful or not self._is_large:
            self.full.begin_run()
        elif self.full.boundary is not None:
            self.full.constraints = self.full.boundary.constraints()
        if self.full.constraints is not self._full_constraints:
            raise EBMError(
                "Since hyper-reduction, a parameter has changed whether the boundary values of a "
                "z2 field's effort follow from its data. State them with Dirichlet(..., "
                "effort=...), and hyper-reduce again."
            )

    def look_for_edits(self) -> None:
        self._take_up(self._watch.changes(constants_only=False))

    def operators(self) -> Operators:
        self._take_up(self._watch.changes(constants_only=True))
        if self._is_doubtful:
            # The full system tests its structure, and raises if that is lost.
            self.full.operators()
            self._is_doubtful = False
        return self._operators

    def usable_spots(self) -> Spots | None:
        """None if they have no runs to compare with, or cannot see what has changed."""
        spots = self.spots
        return spots if self._spots_hold and (spots.yardstick or spots.is_learning) else None

    def energy(self, state: Array, t: float = 0.0) -> float:
        quadratic = (self._slope + self._hessian @ state / 2) @ state
        return float(self._offset + quadratic + self._sampled_energy(state, t))

    def energy_rate(self, state: Array, t: float) -> float:
        return self._sampled_rate(state, t)

    def _take_up(self, changed: Changes) -> None:
        if changed is not None and not changed:
            return
        if changed is None or any(hasattr(parameter, "x") for parameter in changed):
            # Kernels read Constants anew at each call, but hold copies of all else.
            self._gather()
        self._stacked = self._stacking.current(changed)
        self.spots.use(self._stacked)
        if changed is not None:
            self._is_doubtful |= not self._keeps_structure(changed)
        self._offset = self._energy_at_zero.current(changed)
        self._reduce()

    def _reduce(self) -> None:
        reduced = self.to_sample(self._stacked).mapped(self._unstacked, self._own_columns)
        if reduced.j.terms:
            metric = np.repeat(self.metric, [part.block.size for part in self.map.parts])
            j = dataclasses.replace(reduced.j, terms=[SkewTerm(reduced.j, metric)])
            reduced = dataclasses.replace(reduced, j=j)
        gradient, size = self._stacked.gradient, self.layout.size
        self._operators = reduced
        self._slope = np.zeros(size) if gradient.load is None else gradient.load[:size]
        hessian = gradient.by_state
        hessian = np.zeros((size, size)) if hessian is None else hessian[:size]
        # Multiplied out, (T - 293)**2 cancels twice as many digits as it does on the mesh.
        self._hessian = hessian.astype(np.longdouble)

    def _gather(self) -> None:
        # A few rows cannot vouch for a Function or a mesh that has changed somewhere.
        self._spots_hold = False
        for name, terms in self.terms().items():
            # The terms of a port share their forms.
            for key, term in {id(term.vectors): term for term in terms}.items():
                self._sampled[key] = SampledTerm(term, self.sampler, self.rules[name])
        self._sampled_energy = self.sampler.functional(self.other_energy, self.rules.get("energy"))
        self._sampled_rate = self.sampler.functional(self.full.rate_form, self.rules.get("energy"))

    def _keeps_structure(self, changed: Any) -> bool:
        """Whether the projected matrices alone show that j is still skew, and r positive."""
        losses = zip(self.full.losses.values(), self._stacked.losses.values())
        for own, stacked in (self.full.j, self._stacked.j), *losses:
            if own.parameters.isdisjoint(changed):
                continue
            if (
                not self._is_large
                or stacked.by_effort is None
                or stacked.by_state is not None
                or stacked.load is not None
                or any(not t.parameters.isdisjoint(changed) for t in own.terms)  # type: ignore[attr-defined]
            ):
                return False
            matrix = stacked.by_effort[: self.layout.size]
            if not np.isfinite(matrix).all():
                return False
            # Each entry is compared with its own unit's, not with those of other fields.
            if own is self.full.j:
                starts = [numbers[0] for numbers in self.map.coordinates]
                tables = np.abs([matrix + matrix.T, matrix])
                for axis in 1, 2:
                    tables = np.maximum.reduceat(tables, starts, axis)
                if (tables[0] > _ROUND_OFF * tables[1]).any():
                    return False
                continue
            sizes = np.ones(len(matrix))
            for numbers in self.map.coordinates:
                sizes[numbers] = np.sqrt(np.abs(matrix.diagonal()[numbers]).max()) or 1e-100
            if np.linalg.eigvalsh((matrix + matrix.T) / np.outer(sizes, sizes))[0] < -_ROUND_OFF:
                return False
        return True

    def _modes(self) -> Iterator[Modes]:
        pairs = list(zip(self.map.parts, self.map.coordinates))
        for block in range(len(self.full.layout.blocks)):
            own = [(part.modes, coordinates) for part, coordinates in pairs if part.source == block]
            modes, coordinates = zip(*own)
            yield Modes(np.concatenate(coordinates), np.vstack(modes))

    def _stacked_part(self, operator: Operator) -> Operator:
        """Dense, with the rows of the spot check below those of the coordinates."""

        def stacked(matrix: Any) -> Array:
            own: Any = self.map.matrix(matrix)
            own = np.zeros((self.layout.size,) * 2) if own is None else own.toarray()
            return total(self.comm, np.vstack([own, self.spots.rows_of(matrix)]))

        by_state, by_effort = (
            None if matrix is None else stacked(matrix)
            for matrix in (operator.by_state, operator.by_effort)
        )
        load = None if operator.load is None else self._stacked_columns(operator.load[None])[0]
        return Operator(by_state, by_effort, load)

    def _stacked_columns(self, columns: Matrix) -> Array:
        columns = columns.toarray() if sp.issparse(columns) else columns
        rows = (self.spots.tests @ columns.T).T
        return total(self.comm, np.hstack([self.map.restrict(columns), rows]))

    def _own_columns(self, columns: Matrix) -> Array:
        return np.ascontiguousarray(columns[:, : self.layout.size])

    def _unstacked(self, operator: Operator) -> Operator:
        size = self.layout.size
        by_state, by_effort = (
            None if matrix is None else sp.csr_array(matrix[:size])
            for matrix in (operator.by_state, operator.by_effort)
        )
        load = None if operator.load is None else operator.load[:size]
        return Operator(by_state, by_effort, load, [self._term(term) for term in operator.terms])

    def _term(self, term: Term) -> Term:
        if isinstance(term, SignalTerm):
            return SignalTerm(term.signal, self._own_columns(term.columns))
        assert isinstance(term, FormTerm)
        sampled = copy.copy(self._sampled[id(term.vectors)])
        sampled.inputs = term.inputs
        return sampled

    def _reduced_constraints(self) -> Constraints | None:
        return self.lifting.constraints(self.map)
