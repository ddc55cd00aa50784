"""Algebraic multigrid for several fields on the same nodes."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx.linear import options
from ebm_dolfinx.linear.parts import petsc_matrix, rows_of, with_diagonal


def nodal_cycle(ranks: int) -> dict[str, Any]:
    """Its options. The ranks' ILU factors overlap, or iterations would double from one rank on."""
    return {
        "ksp_type": "preonly",
        "pc_type": "mg",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "asm" if ranks > 1 else "bjacobi",
    }


def build_levels(pc: PETSc.PC, mat: PETSc.Mat) -> None:
    """Galerkin matrices, stored by nodes so that the smoother solves for a whole node at once."""
    if not pc.getMGLevels() > 1:
        _coarsen_nodes(pc, mat)
        pc.setFromOptions()
    matrices = [mat]
    for level in reversed(range(1, pc.getMGLevels())):
        _overlap(pc.getMGSmoother(level), matrices[-1])
        interpolation = pc.getMGInterpolation(level)
        matrices.append(matrices[-1].ptap(interpolation))
        blocked = matrices[-1].convert("baij", PETSc.Mat())
        smoother = pc.getMGSmoother(level - 1)
        smoother.setOperators(blocked, blocked)
        for item in (interpolation, smoother, blocked):
            item.destroy()
    for matrix in matrices[1:]:
        matrix.destroy()


def _overlap(smoother: PETSc.KSP, mat: PETSc.Mat) -> None:
    """By one layer of nodes. PETSc would find it with arrays as long as the whole mesh."""
    smoother.setFromOptions()
    if smoother.pc.getType() == "asm" and not options.is_set(smoother.prefix, "pc_asm_overlap"):
        width, (first, last) = mat.getBlockSize(), mat.getOwnershipRange()
        own = np.arange(first // width, last // width, dtype=PETSc.IntType)
        near = np.union1d(own, mat.getValuesCSR()[1] // width)
        sets = [PETSc.IS().createBlock(width, nodes, PETSc.COMM_SELF) for nodes in (near, own)]
        smoother.pc.setASMOverlap(0)
        smoother.pc.setASMLocalSubdomains(1, sets[:1], sets[1:])
        for item in sets:
            item.destroy()
    smoother.destroy()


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
        repeated = sp.kron(rows_of(scalar), sp.eye_array(width), format="csr")
        interpolation = petsc_matrix(mat.comm, repeated, width * scalar.getLocalSize()[1], width)
        pc.setMGInterpolation(level, interpolation)
        for item in (scalar, interpolation):
            item.destroy()
    gamg.destroy()
    laplacian.destroy()


def _graph_laplacian(mat: PETSc.Mat) -> PETSc.Mat:
    width, entries = mat.getBlockSize(), rows_of(mat)
    shape = tuple(extent // width for extent in entries.shape)
    weights = sp.csr_array(
        (abs(entries.data), entries.indices // width, entries.indptr[::width]), shape
    )
    weights.sum_duplicates()
    first = mat.getOwnershipRange()[0] // width
    # A node's weight to itself cancels, but for a trace that keeps a pinned node regular.
    laplacian = with_diagonal(-weights, (1 + 1e-8) * weights.sum(axis=1), first)
    return petsc_matrix(mat.comm, laplacian, shape[0])
