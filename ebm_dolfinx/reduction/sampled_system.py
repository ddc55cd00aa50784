"""A reduced UFL system whose step costs nothing that grows with the mesh."""

import copy
import dataclasses
from collections.abc import Iterator, Mapping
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
from ebm_dolfinx.system.protocol import Constraints, Operator, Operators, Points, SpotCheck, Term
from ebm_dolfinx.system.signal import SignalTerm

#: Up to this many unknowns, the full model is cheap enough to check every run and every Constant.
_SMALL_MESH = 1000
#: A projected matrix is skew, or positive, to this share of its largest entry.
_ROUND_OFF = 1e-11


class SampledSystem(GalerkinSystem):
    """Linear terms are projected exactly. The others are summed over the entities of a rule.

    Each rank holds a whole copy, and steps without the others.

    Attributes:
        reduced: The system that it samples.
        rules: For each name of `terms`, its rule. Set them with `use`.
        whole_losses: The nonlinear losses with their linear parts, to be sampled where the rest
            is not positive by itself.
    """

    writes_lazily = True
    full: FormSystem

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
        self.block_metric = np.ones(len(full.layout.blocks))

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

    def use(self, rules: Mapping[str, Cubature], block_metric: Array) -> None:
        """`block_metric` weighs the full blocks in the correction that keeps j skew."""
        self.rules, self.block_metric = dict(rules), block_metric
        self._watch, self._is_doubtful = self.full.watch(), False
        self._take_up(None)
        self._spots_hold = self._is_large
        stacked = [self._stacked.gradient, *(operator for _, operator in self._stacked.flows())]
        terms = [t for operator in stacked for t in operator.terms if isinstance(t, FormTerm)]
        self.spots.prepare(self.sampler, terms)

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

    def spot_check(self, points: Points, weights: Array) -> SpotCheck | None:
        return self.spots.check(self._stacked, points, weights) if self._spots_hold else None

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
        reduced = self.to_sample(self._stacked).mapped(self._unstacked, self._own_columns)
        if changed is not None:
            self._is_doubtful |= not self._keeps_structure(changed)
        if reduced.j.terms:
            sizes = [part.block.size for part in self.map.parts]
            metric = np.repeat(self.block_metric[[part.source for part in self.map.parts]], sizes)
            reduced = dataclasses.replace(reduced, j=Operator(terms=[SkewTerm(reduced.j, metric)]))
        gradient, size = self._stacked.gradient, self.layout.size
        self._operators, self._offset = reduced, self._energy_at_zero.current(changed)
        self._slope = np.zeros(size) if gradient.load is None else gradient.load[:size]
        hessian = gradient.by_state
        self._hessian = np.zeros((size, size)) if hessian is None else hessian[:size]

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
            values = np.linalg.eigvalsh(matrix + matrix.T)
            fault = np.abs(values).max() if own is self.full.j else -values[0]
            if fault > _ROUND_OFF * np.abs(matrix).max():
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
