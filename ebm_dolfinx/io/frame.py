"""Fields of any element, turned into Functions that VTX or XDMF can hold."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.stepping.solution import Step
from ebm_dolfinx.system.layout import unique_names

#: The highest degree of geometry that DOLFINx writes to XDMF, where it is not 2.
_XDMF_DEGREE = {"triangle": 3, "quadrilateral": 3, "tetrahedron": 3, "prism": 1}
#: The arrays that VTX itself puts into a file.
_VTX_NAMES = [
    *("step", "geometry", "connectivity", "types", "NumberOfNodes", "NumberOfCells"),
    *("NumberOfEntities", "vtkOriginalPointIds", "vtkGhostType", "vtk.xml"),
]
#: ADIOS2 stores a name's length in 16 bits, and VTX lists all names in one string.
_LONGEST_NAME = 200


class _Piece(NamedTuple):
    """Part of a field, as a Function that DOLFINx can interpolate and the way to its values."""

    name: str
    function: fem.Function
    values: Callable[[Array], Array]


class Frame:
    """VTX takes one Lagrange element for all; XDMF that of the mesh, or a value for each cell.

    All methods are collective.

    Attributes:
        functions: What to write.
    """

    def __init__(self, names: Mapping[fem.Function, str], for_xdmf: bool):
        self._pieces = {
            field: list(_pieces(field.function_space, np.arange(len(field.x.array)), name))
            for field, name in names.items()
        }
        pieces = [piece for group in self._pieces.values() for piece in group]
        domain = next(iter(names)).function_space.mesh
        elements = [piece.function.ufl_element() for piece in pieces]
        drawn, kinds = (_xdmf_elements if for_xdmf else _vtx_elements)(domain, elements)
        self._targets, self.functions = [], []
        for kind, piece, name in zip(kinds, pieces, _safe_names(pieces, for_xdmf)):
            blocked = _shaped(kind, piece.function.ufl_shape)
            target = fem.Function(fem.functionspace(domain, blocked), name=name)
            self._targets.append(target)
            if drawn is not domain:
                # The two meshes share their topology, and so the order of the values.
                target = fem.Function(fem.functionspace(drawn, blocked), target.x, name)
            self.functions.append(target)

    def fill(self, step: Step, t: float) -> None:
        targets = iter(self._targets)
        for field, pieces in self._pieces.items():
            array = step(field, t).x.array
            for piece, target in zip(pieces, targets):
                piece.function.x.array[:] = piece.values(array).ravel()
                target.interpolate(piece.function)
                target.x.scatter_forward()


def _pieces(space: fem.FunctionSpace, dofs: Indices, name: str) -> Iterator[_Piece]:
    element, shape = space.ufl_element(), tuple(space.value_shape)
    if element.is_mixed:
        for i in range(element.num_sub_elements):
            part, (places,) = space.sub(i).collapse()
            yield from _pieces(part, dofs[places], f"{name}_{i}")
        return
    if element.is_real:
        return
    scalar = element.sub_elements[0] if element.sub_elements else element
    nodes = dofs.reshape(-1, space.dofmap.bs)
    if element.is_symmetric:
        rows, columns = np.tril_indices(shape[0])
        components = np.empty(shape, dtype=int)
        components[rows, columns] = components[columns, rows] = np.arange(len(rows))
        nodes = nodes[:, components.ravel()]
    if len(shape) > 2 and element.sub_elements:
        # Neither format has a meaning for tensors of a higher rank.
        for i, layer in enumerate(np.split(nodes, shape[0], axis=1)):
            part = fem.functionspace(space.mesh, _shaped(scalar, shape[1:]))
            yield from _pieces(part, _by_cells(part, layer[space.dofmap.list]), f"{name}_{i}")
    elif scalar.is_quadrature:
        weights = scalar.custom_quadrature()[1]
        constant = basix.ufl.element("DG", space.mesh.basix_cell(), 0)
        means = fem.functionspace(space.mesh, _shaped(constant, shape))
        points = nodes[space.dofmap.list][np.argsort(means.dofmap.list[:, 0])]
        yield _Piece(name, fem.Function(means), lambda x: weights / weights.sum() @ x[points])
    else:
        if element.is_symmetric:
            full = fem.functionspace(space.mesh, _shaped(scalar, shape))
            space, dofs = full, _by_cells(full, nodes[space.dofmap.list])
        yield _Piece(name, fem.Function(space), lambda x: x[dofs])


def _by_cells(space: fem.FunctionSpace, entries: Indices) -> Indices:
    """Entries given for each cell, node and component, in the order of the space's array."""
    index_map = space.dofmap.index_map
    ordered = np.zeros((index_map.size_local + index_map.num_ghosts, entries.shape[2]), dtype=int)
    ordered[space.dofmap.list] = entries
    return ordered.ravel()


def _shaped(scalar: Any, shape: tuple[int, ...]) -> Any:
    return basix.ufl.blocked_element(scalar, shape) if shape else scalar


def _has_seam(domain: mesh.Mesh) -> bool:
    """Whether one value can stand at two places, as on a periodic mesh."""
    nodal = domain.ufl_domain().ufl_coordinate_element().sub_elements[0]
    nodes = fem.functionspace(domain, nodal).dofmap.index_map.size_global
    return bool(nodes != domain.geometry.index_map().size_global)


def _vtx_elements(domain: mesh.Mesh, elements: list[Any]) -> tuple[mesh.Mesh, list[Any]]:
    geometry = domain.ufl_domain().ufl_coordinate_element()
    degree = max(1, geometry.degree, *(element.embedded_superdegree for element in elements))
    is_smooth = all(element.sobolev_space == ufl.H1 for element in elements)
    is_smooth &= not _has_seam(domain)
    kind = basix.ufl.element("Lagrange", domain.basix_cell(), degree, discontinuous=not is_smooth)
    return domain, [kind] * len(elements)


def _xdmf_elements(domain: mesh.Mesh, elements: list[Any]) -> tuple[mesh.Mesh, list[Any]]:
    cell, nodal = domain.basix_cell(), domain.ufl_domain().ufl_coordinate_element().sub_elements[0]
    highest = _XDMF_DEGREE.get(cell.name, 2)
    if nodal.degree > highest:
        nodal = basix.ufl.element("Lagrange", cell, highest, basix.LagrangeVariant.equispaced)
        domain = _with_geometry(domain, nodal)
    constant = basix.ufl.element("DG", cell, 0)
    return domain, [nodal if e.sobolev_space == ufl.H1 else constant for e in elements]


def _with_geometry(domain: mesh.Mesh, nodal: Any) -> mesh.Mesh:
    """The same cells, drawn through the nodes of this element."""
    kind = nodal.cell_type, nodal.degree, nodal.lagrange_variant
    places = basix.ufl.element("Lagrange", *kind, discontinuous=_has_seam(domain))
    space, dimension = fem.functionspace(domain, places), domain.geometry.dim
    index_map, x = space.dofmap.index_map, space.tabulate_dof_coordinates()[:, :dimension]
    numbers = index_map.local_to_global(np.arange(len(x), dtype=np.int32))
    element = fem.coordinate_element(nodal.basix_element)
    geometry = mesh.create_geometry(index_map, space.dofmap.list, element, x.copy(), numbers)
    raw = type(domain._cpp_object)(domain.comm, domain.topology._cpp_object, geometry._cpp_object)
    return mesh.Mesh(raw, ufl.Mesh(_shaped(nodal, (dimension,))))


def _safe_names(pieces: list[_Piece], for_xdmf: bool) -> list[str]:
    """Both formats make paths of the names, and XDMF's readers split those at a colon.

    DOLFINx also looks for a name in the XDMF file by an XPath, between apostrophes.
    """
    taken = ["", ".", ".."] + ([] if for_xdmf else _VTX_NAMES)
    changes = str.maketrans("/:'", "__\N{PRIME}") if for_xdmf else str.maketrans("/", "_")
    printable = ("".join(c if c.isprintable() else "_" for c in p.name) for p in pieces)
    names = [name[:_LONGEST_NAME].translate(changes).strip() for name in printable]
    return unique_names([*taken, *names])[len(taken) :]
