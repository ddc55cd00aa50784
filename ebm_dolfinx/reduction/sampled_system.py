"""A reduced UFL system whose step costs nothing that grows with the mesh."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.form_operator import FormTerm, functional
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.forms.sampling import Cubature, Modes, SampledTerm, Sampler
from ebm_dolfinx.reduction.galerkin import GalerkinSystem
from ebm_dolfinx.reduction.lifting import DenseLifting
from ebm_dolfinx.reduction.prolongation import Prolongation
from ebm_dolfinx.reduction.skew import SkewTerm
from ebm_dolfinx.system.layout import Layout
from ebm_dolfinx.system.protocol import Constraints, Operator, Operators, Term


class SampledSystem(GalerkinSystem):
    """Linear terms are projected exactly. The others are summed over the entities of a rule.

    Each rank holds a whole copy, and steps without the others.

    Attributes:
        rules: For each name of `terms`, its rule. Set them with `use`.
        whole_losses: The nonlinear losses with their linear parts, to be sampled where the rest
            is not positive by itself.
    """

    writes_lazily = True
    full: FormSystem

    def __init__(self, full: FormSystem, lifting: DenseLifting):
        self.lifting = lifting
        layout = Layout(MPI.COMM_SELF, [part.block for part in lifting.parts], 0)
        super().__init__(full, Prolongation(full.layout, lifting.parts, layout))
        workspace, compiler = full.workspace, full.compiler
        self.sampler = Sampler(workspace, compiler, list(self._modes()), layout.size)
        quadratic = compiler.add(full.quadratic_energy)
        self.other_energy = compiler.add(full.other_energy)
        self.whole_losses: dict[str, FormTerm] = {}
        compiler.compile()
        self._quadratic = functional(quadratic, workspace, compiler)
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

    def to_sample(self) -> Operators:
        """The full operators, with all that is to be sampled in their terms."""
        source = self.full.assembled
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

    def use(self, rules: Mapping[str, Cubature], block_metric: Array) -> None:
        """`block_metric` weighs the full blocks in the correction that keeps j skew."""
        self.rules, self.block_metric, self._source = dict(rules), block_metric, None

    def begin_run(self) -> None:
        self.full.begin_run()
        if self.full.constraints is not self._full_constraints:
            raise EBMError(
                "Since hyper-reduction, a parameter has changed whether the boundary values of a "
                "z2 field's effort follow from its data. State them with Dirichlet(..., "
                "effort=...), and hyper-reduce again."
            )

    def operators(self) -> Operators:
        self.full.operators(constants_only=True)
        source = self.full.assembled
        if source is not self._source:
            self._rule_of = {t: self.rules[n] for n, terms in self.terms().items() for t in terms}
            reduced = self._reduced(self.to_sample())
            if reduced.j.terms:
                sizes = [part.block.size for part in self.map.parts]
                metric = np.repeat(
                    self.block_metric[[part.source for part in self.map.parts]], sizes
                )
                skew = Operator(terms=[SkewTerm(reduced.j, metric)])
                reduced = dataclasses.replace(reduced, j=skew)
            self._source, self._operators = source, reduced
            self._prepare_energy(reduced.gradient)
        return self._operators

    def energy(self, state: Array, t: float = 0.0) -> float:
        quadratic = (self._slope + self._hessian @ state / 2) @ state
        return float(self._offset + quadratic + self._sampled_energy(state, t))

    def energy_rate(self, state: Array, t: float) -> float:
        return self._sampled_rate(state, t)

    def _prepare_energy(self, gradient: Operator) -> None:
        size, zero = self.layout.size, np.zeros(self.full.layout.local_size)
        self._offset = total(self.comm, np.array([self._quadratic(zero, 0.0)]))[0]
        self._slope = np.zeros(size) if gradient.load is None else gradient.load
        self._hessian = (
            np.zeros((size, size)) if gradient.by_state is None else gradient.by_state.toarray()
        )
        self._sampled_energy = self.sampler.functional(self.other_energy, self.rules.get("energy"))
        self._sampled_rate = self.sampler.functional(self.full.rate_form, self.rules.get("energy"))

    def _modes(self) -> Iterator[Modes]:
        pairs = list(zip(self.map.parts, self.map.coordinates))
        for block in range(len(self.full.layout.blocks)):
            own = [(part.modes, coordinates) for part, coordinates in pairs if part.source == block]
            modes, coordinates = zip(*own)
            yield Modes(np.concatenate(coordinates), np.vstack(modes))

    def _affine_part(self, operator: Operator) -> Operator:
        share = self.map.affine_part(operator)
        by_state, by_effort = (
            None if matrix is None else sp.csr_array(total(self.comm, matrix.toarray()))
            for matrix in (share.by_state, share.by_effort)
        )
        return Operator(
            by_state, by_effort, None if share.load is None else total(self.comm, share.load)
        )

    def _columns(self, columns: Any) -> Array:
        return total(self.comm, self.map.columns(columns))

    def _nonlinear_term(self, term: Term) -> Term:
        assert isinstance(term, FormTerm)
        return SampledTerm(term, self.sampler, self._rule_of[term])

    def _reduced_constraints(self) -> Constraints | None:
        return self.lifting.constraints(self.map)
