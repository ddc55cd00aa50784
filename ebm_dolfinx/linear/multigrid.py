"""Algebraic multigrid for the matrices of spatial size."""

from typing import Any

from petsc4py import PETSc

import scipy.sparse as sp

from ebm_dolfinx.linear import options
from ebm_dolfinx.linear.assembly import node_width
from ebm_dolfinx.linear.factorization import Method, direct_methods
from ebm_dolfinx.system.layout import Layout

_CYCLE: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "gamg"}
_NOTICE = (
    "Multigrid does not suit this model's equations, so a matrix is factorised. Choose a "
    "preconditioner with 'spatial_' options, or leave out `iterative`."
)


def multigrid_methods(layout: Layout, prefix: str) -> list[Method]:
    if options.is_set(prefix, "pc_type"):
        return [Method(_CYCLE, None)]
    direct = direct_methods(layout, 1, prefix, exact=True)
    return [_multigrid(layout), *(method._replace(notice=_NOTICE) for method in direct)]


def _multigrid(layout: Layout) -> Method:
    """One cycle if all fields share their nodes; otherwise Krylov with a split for each field."""
    # A cycle only has to come near the test solution.
    width, near = node_width(layout), 30.0
    if width == 1:
        return Method(_CYCLE, near, needs_diagonal=True)
    if width:
        smoother = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "bjacobi"}
        cycle = _CYCLE | {"pc_type": "mg"} | _prefixed("mg_levels_", smoother)
        return Method(cycle, near, blocked=True, prepare=_build_levels)
    # The outer Krylov method needs a preconditioner that is linear, so this one solves closely.
    split = _CYCLE | {"ksp_type": "gmres", "ksp_rtol": 1e-8, "ksp_max_it": 300}
    if len(layout.blocks) > 1:
        split["pc_type"] = "fieldsplit"
        for i in range(len(layout.blocks)):
            split |= _prefixed(f"fieldsplit_{i}_", _CYCLE)
    return Method(split, 1e-3, needs_diagonal=True)


def _prefixed(prefix: str, settings: dict[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in settings.items()}


def _build_levels(pc: PETSc.PC, mat: PETSc.Mat) -> None:
    """Galerkin matrices, stored by nodes so that the smoother solves for a whole node at once."""
    if not pc.getMGLevels() > 1:
        _coarsen_nodes(pc, mat)
        pc.setFromOptions()
    matrices = [mat]
    for level in reversed(range(1, pc.getMGLevels())):
        interpolation = pc.getMGInterpolation(level)
        matrices.append(matrices[-1].ptap(interpolation))
        blocked = matrices[-1].convert("baij", PETSc.Mat())
        smoother = pc.getMGSmoother(level - 1)
        smoother.setOperators(blocked, blocked)
        for item in (interpolation, smoother, blocked):
            item.destroy()
    for matrix in matrices[1:]:
        matrix.destroy()


def _coarsen_nodes(pc: PETSc.PC, mat: PETSc.Mat) -> None:
    """Give every field the interpolation that GAMG finds for the graph of the nodes.

    GAMG would smooth its interpolation with the coupled matrix, whose diagonal may vanish.
    """
    width, laplacian = mat.getBlockSize(), _graph_laplacian(mat)
    gamg = PETSc.PC().create(mat.comm)
    gamg.setOptionsPrefix(pc.getOptionsPrefix() + "nodes_")
    gamg.setType("gamg")
    gamg.setOperators(laplacian)
    with options.defaults(gamg.getOptionsPrefix(), {"mg_coarse_sub_pc_type": "none"}):
        gamg.setFromOptions()
        gamg.setUp()
    pc.setMGLevels(gamg.getMGLevels())
    for level in range(1, gamg.getMGLevels()):
        scalar = gamg.getMGInterpolation(level)
        repeated = sp.kron(_local_rows(scalar), sp.eye_array(width), format="csr")
        interpolation = _distributed(repeated, width * scalar.getLocalSize()[1], width, mat.comm)
        pc.setMGInterpolation(level, interpolation)
        for item in (scalar, interpolation):
            item.destroy()
    gamg.destroy()
    laplacian.destroy()


def _graph_laplacian(mat: PETSc.Mat) -> PETSc.Mat:
    width, entries = mat.getBlockSize(), _local_rows(mat)
    shape = tuple(extent // width for extent in entries.shape)
    weights = sp.csr_array(
        (abs(entries.data), entries.indices // width, entries.indptr[::width]), shape
    )
    weights.sum_duplicates()
    first = mat.getOwnershipRange()[0] // width
    # A node's weight to itself cancels, but for a trace that keeps a pinned node regular.
    degrees = sp.diags_array((1 + 1e-8) * weights.sum(axis=1), offsets=first, shape=shape)
    return _distributed(sp.csr_array(degrees - weights), shape[0], 1, mat.comm)


def _local_rows(mat: PETSc.Mat) -> Any:
    return sp.csr_array(mat.getValuesCSR()[::-1], (mat.getLocalSize()[0], mat.getSize()[1]))


def _distributed(rows: Any, owned_columns: int, width: int, comm: Any) -> PETSc.Mat:
    sizes = (rows.shape[0], None), (owned_columns, None)
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    mat = PETSc.Mat().createAIJ(sizes, width, csr=csr, comm=comm)
    mat.assemble()
    return mat
