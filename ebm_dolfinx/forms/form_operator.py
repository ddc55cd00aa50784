"""Operators made from UFL functionals that are linear in the stand-in test functions."""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import ufl

from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.assembler import Assembler, Inputs, load_point
from ebm_dolfinx.forms.compiler import CompiledForm, Compiler
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.system.protocol import Operator, Points, Slope, Term, matrix_of


class FormTerm:
    """A functional's vector and its derivatives, assembled at each point in time.

    Attributes:
        reads: The work Functions that it depends on.
        parameters: The user's Functions and Constants in it.
        inputs: A Constant in the form and its flat values at given times, if there is one.
    """

    def __init__(
        self,
        functional: ufl.Form,
        workspace: Workspace,
        compiler: Compiler,
        *,
        with_values: bool = True,
    ):
        self.functional, self.workspace = functional, workspace
        self.degree = symbolic.Degree(dict.fromkeys(workspace.slots, 1)).of_form(functional)
        present = symbolic.terminals(functional)
        self.reads = [function for function in workspace.slots if function in present]
        self.parameters = present - {*workspace.slots, *workspace.rows}
        self.inputs: Inputs = None
        self._loops = compiler.loops
        self._assemblers: list[Assembler] = []
        self.vectors: list[tuple[int, CompiledForm]] = []
        self.matrices: list[tuple[int, Any, CompiledForm]] = []
        self._patterns: dict[CompiledForm, tuple[Indices, Indices]] = {}
        for test, row in workspace.rows.items():
            space = test.ufl_function_space()
            vector = symbolic.derivative(functional, test, ufl.TestFunction(space))
            if with_values and not vector.empty():
                self.vectors.append((row, compiler.add(vector)))
            for function in self.reads:
                trial = ufl.TrialFunction(function.function_space)
                matrix = symbolic.derivative(vector, function, trial)
                if not matrix.empty():
                    self.matrices.append((row, function, compiler.add(matrix)))

    def values(self, points: Points) -> Array:
        values = np.zeros((len(points.times), self.workspace.layout.local_size))
        if not self._assemblers:
            self._assemblers += [
                Assembler(form, row, self.workspace, self._loops) for row, form in self.vectors
            ]
        for assembler in self._assemblers:
            assembler.add_to(values, points, self.inputs)
        return values

    def slopes(self, points: Points) -> list[Slope]:
        slopes: list[Slope] = []
        for q in range(len(points.times)):
            for i, (row, function, form) in enumerate(self.matrices):
                load_point(self.workspace, form, points, q, self.inputs)
                indptr, columns, values = form.entries()
                if q == 0:
                    column, by_state = self.workspace.slots[function]
                    if form not in self._patterns:
                        self._patterns[form] = self._pattern(row, column, indptr, columns)
                    table = np.empty((len(points.times), len(values)))
                    slopes.append(Slope(by_state, *self._patterns[form], table))
                slopes[i].values[q] = values
        return slopes

    def release(self) -> None:
        """Free what speeds up the next call of `slopes`."""
        self._patterns = {}
        for _, _, form in self.matrices:
            form.release()

    def _pattern(
        self, row: int, column: int, indptr: Indices, columns: Indices
    ) -> tuple[Indices, Indices]:
        rows_of, columns_of = (
            self.workspace.layout.indices(b).astype(np.int32) for b in (row, column)
        )
        return np.repeat(rows_of, np.diff(indptr)), columns_of[columns]


def functional(
    form: CompiledForm, workspace: Workspace, compiler: Compiler
) -> Callable[[Array, float], float]:
    """Maps a local state and t to this rank's share of a functional that has been compiled."""
    assembler = Assembler(form, None, workspace, compiler.loops)

    def value(state: Array, t: float = 0.0) -> float:
        share = np.zeros(1)
        assembler.add_to(share, Points(state[None], state[None], np.array([t])))
        return float(share[0])

    return value


def split_steady(form: ufl.Form, workspace: Workspace, limit: int) -> tuple[ufl.Form, ufl.Form]:
    """The terms that are free of time and of degree at most `limit`, and the others."""
    degrees: dict[Any, float] = dict.fromkeys(workspace.slots, 1)
    if workspace.clock is not None:
        degrees[workspace.clock] = math.inf
    return symbolic.Degree(degrees).split(form, limit)


class FormOperator:
    """An operator whose affine part is assembled only when a parameter in it changes."""

    def __init__(self, affine: ufl.Form, rest: ufl.Form, workspace: Workspace, compiler: Compiler):
        self.workspace = workspace
        degree = symbolic.Degree(dict.fromkeys(workspace.slots, 1))
        has_load = not degree.vanishes_at_zero(affine)
        self.affine = FormTerm(affine, workspace, compiler, with_values=has_load)
        self._matrix_parameters = {
            terminal
            for _, _, form in self.affine.matrices
            for terminal in symbolic.terminals(form.form)
        }
        self.terms: list[Term] = [
            FormTerm(part, workspace, compiler)
            for part in degree.split(rest, 0)
            if not part.empty()
        ]
        self.parameters = symbolic.terminals(affine) | symbolic.terminals(rest)
        self._operator: Operator | None = None

    @classmethod
    def of(cls, form: ufl.Form, workspace: Workspace, compiler: Compiler) -> "FormOperator":
        return cls(*split_steady(form, workspace, 1), workspace, compiler)

    def current(self, changed: Collection[Any] | None) -> Operator:
        """The operator after these parameters have changed. None stands for all."""
        old = self._operator
        if old is not None and changed is not None and self.affine.parameters.isdisjoint(changed):
            return old
        zero = origin(self.workspace)
        if old is not None and changed is not None and self._matrix_parameters.isdisjoint(changed):
            by_state, by_effort = old.by_state, old.by_effort
        else:
            slopes = self.affine.slopes(zero)
            # A matrix that has changed once will change again.
            if old is None:
                self.affine.release()
            size = self.workspace.layout.local_size
            by_state = matrix_of([slope for slope in slopes if slope.by_state], size)
            by_effort = matrix_of([slope for slope in slopes if not slope.by_state], size)
            by_state, by_effort = map(_without_zeros, (by_state, by_effort))
        load = self.affine.values(zero)[0] if self.affine.vectors else None
        self._operator = Operator(by_state, by_effort, load, self.terms)
        return self._operator


def _without_zeros(matrix: Matrix | None) -> Matrix | None:
    """The components of a vector field seldom all couple. The copy frees their memory."""
    if matrix is None:
        return None
    matrix.eliminate_zeros()
    return matrix.copy()


def origin(workspace: Workspace) -> Points:
    """One point with all unknowns zero."""
    zero = np.zeros((1, workspace.layout.local_size))
    return Points(zero, zero, np.zeros(1))
