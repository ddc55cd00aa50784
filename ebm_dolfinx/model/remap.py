"""Carries a field to another mesh, and keeps its integral."""

import contextlib
from collections.abc import Iterator

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry, la
from dolfinx.mesh import Mesh, exterior_facet_indices

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, largest, private, total
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms.compiler import Compiler
from ebm_dolfinx.forms.location import cell_sizes

#: Points are sought within these fractions of the largest cell: round-off, and then, at a far
#: higher cost, the gap between two meshes of a curved boundary.
_REACHES = 1e-9, 0.25


@single_threaded
def remap(source: fem.Function, target: fem.Function) -> None:
    """Fill a Function from one on another mesh of the same domain, with its integral. Collective.

    The source is interpolated, and what that changes of each component's integral is put back. For
    elements of point values, such as Lagrange's, this keeps the values on the boundary and the
    range of the source wherever it can. Others get a constant added.

    Args:
        source: The field, which stays as it is.
        target: A Function of the same shape. Its element may have another degree.
    """
    for name, given in {"source": source, "target": target}.items():
        if not isinstance(given, fem.Function):
            raise EBMError(f"`{name}` must be a Function, but got {given!r:.80}.")
    meshes = source.function_space.mesh, target.function_space.mesh
    if MPI.Comm.Compare(meshes[0].comm, meshes[1].comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise EBMError("The two meshes are on different ranks. Create both on one communicator.")
    if len({(mesh.topology.dim, mesh.geometry.dim) for mesh in meshes}) > 1:
        raise EBMError("The two meshes differ in dimension. `remap` needs the same domain.")
    if any(a.dtype != np.float64 for a in (source.x.array, target.x.array)):
        raise EBMError("`remap` needs its meshes and its Functions in float64. Create them so.")
    comm = private(meshes[1].comm)
    source, result = _alone(source), _alone(target)
    if anywhere(comm, not np.isfinite(source.x.array).all()):
        raise EBMError(f"'{source.name}' holds NaN or infinite values. Make them finite.")
    _fill(comm, source, result)
    space = target.function_space
    places = np.ravel(space.collapse()[1]) if len(space.component()) else slice(None)
    target.x.array[places] = result.x.array


def _alone(function: fem.Function) -> fem.Function:
    """A copy that is no view of part of another Function."""
    copy = function.collapse() if len(function.function_space.component()) else function.copy()
    copy.name = function.name
    copy.x.scatter_forward()
    return copy


def _fill(comm: MPI.Comm, source: fem.Function, target: fem.Function) -> None:
    old, new = source.ufl_element(), target.ufl_element()
    if old.is_quadrature or new.is_quadrature:
        raise EBMError(
            "`remap` takes no quadrature element, which has no values between its points. "
            "Project the field onto a discontinuous space first."
        )
    if _kind(source) != _kind(target):
        raise EBMError(
            f"'{source.name}' and '{target.name}' differ in shape or in the kind of element: "
            f"{old} and {new}. Give the target the source's element, at any degree."
        )
    if old.is_mixed:
        for i in range(old.num_sub_elements):
            space, places = target.function_space.sub(i).collapse()
            part = fem.Function(space)
            _fill(comm, source.sub(i).collapse(), part)
            target.x.array[np.ravel(places)] = part.x.array
    elif old.is_real:
        owned = _owned(source)
        target.x.array[:] = total(comm, owned if len(owned) else np.zeros(old.block_size))
    else:
        _interpolate(comm, source, target)
        _restore_integral(comm, source, target)


def _kind(function: fem.Function) -> tuple[object, ...]:
    element = function.ufl_element()
    if element.is_mixed:
        return "mixed", element.num_sub_elements
    return function.ufl_shape, element.is_real or element.map_type.name, element.block_size


def _owned(function: fem.Function) -> Array:
    dofmap = function.function_space.dofmap
    return np.asarray(function.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs])


def _interpolate(comm: MPI.Comm, source: fem.Function, target: fem.Function) -> None:
    inner = _with_inner_points(target)
    old, new = source.function_space, inner.function_space
    cells = np.arange(len(cell_sizes(new.mesh)), dtype=np.int32)
    for space in old, new:
        if space.element.needs_dof_transformations:
            space.mesh.topology.create_entity_permutations()
    with _in_units_of_a_cell(comm, old.mesh, new.mesh) as size:
        for reach in _REACHES:
            data = fem.create_interpolation_data(new, old, cells, padding=reach * size)
            if not anywhere(comm, (data.src_owner < 0).any()):
                break
        else:
            raise _other_domain("target", "source")
        measures = [_measure(comm, space.mesh) for space in (old, new)]
        if measures[1] < (1 - _REACHES[0]) * measures[0]:
            found = geometry.determine_point_ownership(
                new.mesh, old.mesh.geometry.x, _REACHES[-1] * size
            )
            if anywhere(comm, (found.src_owner < 0).any()):
                raise _other_domain("source", "target")
        inner.interpolate_nonmatching(source, cells, data)
    inner.x.scatter_forward()
    if inner is not target:
        target.interpolate(inner)
        target.x.scatter_forward()


def _other_domain(larger: str, smaller: str) -> EBMError:
    return EBMError(
        f"The {larger}'s mesh reaches beyond the {smaller}'s. `remap` needs two meshes of the same "
        "domain; for a part of it, use DOLFINx's `interpolate_nonmatching`."
    )


def _with_inner_points(target: fem.Function) -> fem.Function:
    """A discontinuous field is read inside the cells, since on their borders it has two values."""
    element, mesh = target.ufl_element(), target.function_space.mesh
    is_lagrange = element.element_family == basix.ElementFamily.P
    if not (is_lagrange and element.discontinuous and element.degree):
        return target
    moments = basix.ufl.element(
        "DG",
        mesh.basix_cell(),
        element.degree,
        lagrange_variant=basix.LagrangeVariant.legendre,
        shape=target.ufl_shape or None,
        symmetry=element.is_symmetric or None,
    )
    return fem.Function(fem.functionspace(mesh, moments))


@contextlib.contextmanager
def _in_units_of_a_cell(comm: MPI.Comm, *meshes: Mesh) -> Iterator[float]:
    """DOLFINx's search has an absolute tolerance. A power of two changes no digit.

    It gives the size of the largest cell in those units.
    """
    sizes = np.concatenate([cell_sizes(mesh) for mesh in meshes])
    most, least = largest(comm, np.array([sizes.max(initial=0.0), -sizes.min(initial=np.inf)]))
    factor = 2.0 ** -np.frexp(-least)[1]
    arrays = {mesh.geometry.x.ctypes.data: mesh.geometry.x for mesh in meshes}.values()
    for x in arrays:
        x *= factor
    try:
        yield float(most * factor)
    finally:
        for x in arrays:
            x /= factor


def _measure(comm: MPI.Comm, mesh: Mesh) -> float:
    compiler = Compiler.for_mesh(comm, mesh)
    form = compiler.add(1 * ufl.dx(domain=mesh))
    compiler.compile()
    return float(comm.allreduce(fem.assemble_scalar(form.pieces[0].compiled)))


def _integrals_of_basis(comm: MPI.Comm, space: fem.FunctionSpace) -> Array:
    """For each component a row, with the integral of each owned basis function."""
    unit = fem.Constant(space.mesh, np.zeros(space.value_shape))
    compiler = Compiler.for_mesh(comm, space.mesh)
    form = compiler.add(ufl.inner(unit, ufl.TestFunction(space)) * ufl.dx)
    compiler.compile()
    rows = []
    for values in np.eye(unit.value.size):
        unit.value[...] = values.reshape(unit.value.shape)
        vector = fem.assemble_vector(form.pieces[0].compiled)
        vector.scatter_reverse(la.InsertMode.add)
        rows.append(vector.array[: vector.index_map.size_local * vector.block_size].copy())
    return np.array(rows)


def _restore_integral(comm: MPI.Comm, source: fem.Function, target: fem.Function) -> None:
    space, values = target.function_space, _owned(target)
    old, new = (_integrals_of_basis(comm, f.function_space) for f in (source, target))
    missing = total(comm, old @ _owned(source) - new @ values)
    if space.element.interpolation_ident and source.function_space.element.interpolation_ident:
        width, inside = space.dofmap.index_map_bs, _inner_nodes(space)
        for i in range(width):
            component = int(total(comm, new[:, i::width].sum(axis=1)).argmax())
            own, given = values[i::width], _owned(source)[i::width]
            ends = largest(comm, np.array([np.max(s * given, initial=-np.inf) for s in (-1, 1)]))
            limits = -float(ends[0]), float(ends[1])
            own += _spread(comm, missing[component], own, new[component, i::width], inside, limits)
    else:
        constants, constant = [], fem.Function(space)
        for unit in np.eye(len(new)):
            constant.interpolate(lambda x, unit=unit: np.outer(unit, np.ones(x.shape[1])))
            constants.append(_owned(constant).copy())
        gains = total(comm, new @ np.transpose(constants))
        values += np.linalg.lstsq(gains, missing)[0] @ np.array(constants)
    target.x.scatter_forward()


def _spread(
    comm: MPI.Comm,
    amount: float,
    values: Array,
    weights: Array,
    inside: Indices,
    limits: tuple[float, float],
) -> Array:
    """A change of the values with this integral: of the first shape that stays within the limits.

    The first one vanishes at both limits, so that it moves an interface and leaves the phases.
    """
    above, below = np.maximum(values - limits[0], 0.0), np.maximum(limits[1] - values, 0.0)
    room = below if amount > 0 else above
    between = above * (below / ((limits[1] - limits[0]) or 1.0))
    shapes = np.array([between * inside, room * inside, room, np.ones(len(values))])
    capacities = total(comm, shapes @ weights)
    i = next((i for i, capacity in enumerate(capacities) if capacity > abs(amount)), -1)
    return np.asarray(amount / capacities[i] * shapes[i])


def _inner_nodes(space: fem.FunctionSpace) -> Indices:
    """Whether each owned node is off the boundary, where Dirichlet data may hold it."""
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    nodes = fem.locate_dofs_topological(space, topology.dim - 1, exterior_facet_indices(topology))
    return ~np.isin(np.arange(space.dofmap.index_map.size_local), nodes)
