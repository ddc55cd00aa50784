"""The Constants and Functions to differentiate by, and the derivatives of forms by them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.assembler import _VALUES_FOR_LANES
from ebm_dolfinx.forms.cell_loop import CellLoop, Field, cell_count, is_plain
from ebm_dolfinx.forms.compiler import Compiler, local_size
from ebm_dolfinx.forms.entities import Piece
from ebm_dolfinx.model.terminals import owner_of, part_of


def array_of(terminal: Any) -> Array:
    """The flat memory of a Function or a Constant."""
    return np.asarray(terminal.x.array if hasattr(terminal, "x") else terminal.value.reshape(-1))


def without_views(given: Any, wholes: Collection[Any]) -> Any:
    """A form or an expression in which each view of these Functions is a part of the Function."""
    mapping = {
        terminal: part_of(whole, whole, terminal)
        for terminal in symbolic.terminals(given)
        if (whole := owner_of(terminal, wholes)) is not None and whole is not terminal
    }
    if not mapping:
        return given
    if isinstance(given, ufl.Form):
        return symbolic.expanded(symbolic.replaced(given, mapping))
    return ufl.replace(given, mapping)


def by_constant(integrand: Any, constant: Any) -> Any:
    """The derivative of a scalar expression, with the Constant's shape."""
    variable = ufl.variable(constant)
    return expand_derivatives(ufl.diff(ufl.replace(integrand, {constant: variable}), variable))


class Parameters:
    """Sums this rank's share of the derivative by each of them.

    Attributes:
        starts: The fields whose start values count. Dirichlet data may read those too.
    """

    def __init__(self, comm: MPI.Comm, given: Sequence[Any], starts: Sequence[fem.Function]):
        self._comm, self.all, self.starts = comm, list(given), list(starts)
        self.constants = [p for p in given if isinstance(p, fem.Constant)]
        self.functions = [p for p in given if isinstance(p, fem.Function)]
        self._shares = {p: np.zeros(len(array_of(p))) for p in (*given, *starts)}
        self._spaces: dict[Any, fem.FunctionSpace] = {}

    def reset(self) -> None:
        for share in self._shares.values():
            share[:] = 0.0

    def add(self, parameter: Any, share: Array, comm: MPI.Comm) -> None:
        """`comm` holds the ranks that found it together. Others have found the same."""
        is_copy = comm.size < self._comm.size and self._comm.rank > 0
        if not (is_copy and isinstance(parameter, fem.Constant)):
            self._shares[parameter] += share

    def add_to_constants(self, share: Array, comm: MPI.Comm) -> None:
        """Of all the Constants, end to end."""
        ends = np.cumsum([constant.value.size for constant in self.constants])
        for constant, part in zip(self.constants, np.split(share, ends)):
            self.add(constant, part, comm)

    def result(self, parameter: Any) -> Any:
        """An array for a Constant, and a new Function otherwise. Collective."""
        if isinstance(parameter, fem.Constant):
            return total(self._comm, self._shares[parameter].copy()).reshape(parameter.ufl_shape)
        function = parameter.copy()
        function.x.array[:] = self._shares[parameter]
        function.x.scatter_reverse(la.InsertMode.add)
        function.x.scatter_forward()
        return function

    def by_constants(self, form: ufl.Form, doubles: Mapping[Any, Any]) -> list[ufl.Form]:
        """For each mesh one linear form, so that one pass over it serves all the Constants."""
        integrals: dict[Any, list[Any]] = {}
        for integral in form.integrals():
            present, first, terms = symbolic.terminals(integral.integrand()), 0, []
            for constant in self.constants:
                if (own := doubles.get(constant, constant)) in present:
                    slope = by_constant(integral.integrand(), own)
                    indices = enumerate(np.ndindex(own.ufl_shape), first)
                    terms += [(i, slope[index] if index else slope) for i, index in indices]
                first += constant.value.size
            if terms := [(i, term) for i, term in terms if not isinstance(term, ufl.classes.Zero)]:
                test = ufl.TestFunction(self._space(integral.ufl_domain(), first))
                test = test("+") if integral.integral_type() == "interior_facet" else test
                integrand = sum(term * test[i] for i, term in terms)
                own_mesh = integrals.setdefault(integral.ufl_domain(), [])
                own_mesh.append(integral.reconstruct(integrand=integrand))
        return [ufl.Form(own) for own in integrals.values()]

    def _space(self, domain: Any, size: int) -> fem.FunctionSpace:
        if domain not in self._spaces:
            mesh = Mesh(domain.ufl_cargo(), domain)
            element = basix.ufl.real_element(mesh.basix_cell(), (size,))
            self._spaces[domain] = fem.functionspace(mesh, element)
        return self._spaces[domain]


#: For a Function or a Constant, its flat values at each point in time; None if they are its own.
Values = Callable[[Any], Array | None]


class LinearForm:
    """A form with one argument, assembled at several points in time in one pass over the cells."""

    def __init__(self, form: ufl.Form, compiler: Compiler):
        self.space = form.arguments()[0].ufl_function_space()
        self._form, self._kernels = compiler.add(form), compiler.loops
        self._loops: dict[int, CellLoop] = {}

    def assemble(self, count: int = 1, values: Values = lambda terminal: None) -> Array:
        """This rank's share, a row for each point."""
        result = np.zeros((count, local_size(self.space)))
        for index, piece in enumerate(self._form.pieces):
            functions = [
                (i, v) for i, v in enumerate(map(values, piece.coefficients)) if v is not None
            ]
            constants = [(constant, values(constant)) for constant in piece.form.constants()]
            if is_plain(piece):
                if index not in self._loops:
                    self._loops[index] = self._loop(piece, dict(functions))
                columns = [
                    np.tile(array_of(c), (count, 1)) if v is None else v for c, v in constants
                ]
                table = np.hstack([np.zeros((count, 0)), *columns])
                self._loops[index].add_to(result, np.ascontiguousarray(table), functions)
                continue
            varying = [(piece.coefficients[i], v) for i, v in functions]
            varying += [(constant, v) for constant, v in constants if v is not None]
            for q, row in enumerate(result):
                for terminal, table in varying:
                    array_of(terminal)[:] = table[q]
                fem.assemble_vector(row, piece.compiled)
        return result

    def _loop(self, piece: Piece, varying: Collection[int]) -> CellLoop:
        def in_rows(space: fem.FunctionSpace) -> Field:
            size = local_size(space)
            return Field(space.dofmap.list, space.dofmap.bs, stride=size, owned=size)

        sources = [
            in_rows(function.function_space) if i in varying else Field.of(function)
            for i, function in enumerate(piece.coefficients)
        ]
        target = in_rows(self.space)
        per_cell = max(field.nodes * field.width for field in (target, *sources))
        is_large = cell_count(piece) * per_cell >= _VALUES_FOR_LANES
        return CellLoop(piece, target, sources, self._kernels, is_large and bool(varying))


def by_functions(
    form: ufl.Form, functions: Sequence[Any], compiler: Compiler
) -> list[tuple[Any, LinearForm]]:
    """The derivatives of a functional that do not vanish."""
    forms = [symbolic.derivative(form, f, ufl.TestFunction(f.function_space)) for f in functions]
    return [(f, LinearForm(own, compiler)) for f, own in zip(functions, forms) if not own.empty()]


class Sensitivity:
    """The derivative of one functional by all parameters. It is false if that vanishes.

    Args:
        doubles: For a Constant of another type, the one that stands in the form.
    """

    def __init__(
        self, form: ufl.Form, parameters: Parameters, compiler: Compiler, doubles: Mapping[Any, Any]
    ):
        form = without_views(form, parameters.functions)
        self._parameters, self._forms = (
            parameters,
            by_functions(form, parameters.functions, compiler),
        )
        self._forms += [
            (None, LinearForm(f, compiler)) for f in parameters.by_constants(form, doubles)
        ]

    def __bool__(self) -> bool:
        return bool(self._forms)

    def add(self, weights: Array, values: Values = lambda terminal: None) -> None:
        """Add its weighted sum over some points in time."""
        for function, form in self._forms:
            share, comm = weights @ form.assemble(len(weights), values), form.space.mesh.comm
            if function is None:
                self._parameters.add_to_constants(share, comm)
            else:
                self._parameters.add(function, share, comm)
