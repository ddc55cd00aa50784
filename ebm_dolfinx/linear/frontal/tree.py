"""The order of elimination and its fronts: all that depends on a matrix's pattern alone."""

import hashlib
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._types import Indices, Matrix
from ebm_dolfinx.linear.frontal import kernels

#: A node with more neighbours than this times the root of their number, such as a lumped field,
#: has no place in a dissection. It goes last.
_HUB = 10
#: The start, the stages and the mass matrices of a model all have one of a few graphs.
_ORDERS_KEPT = 4
_orders: dict[bytes, Indices] = {}


class Tree:
    """The fronts that eliminate a rank's `inner` unknowns, and a last one with those `kept`.

    Args:
        nodes: Unknowns with the same number are ordered as one.
        apart: Whether the unknowns of a node may be uncoupled, as in a vector's mass matrix.

    Attributes:
        unknowns: All of them, in order.
        entries, products: The size of one triangular factor, and the multiplications to make it.
        widest: The size of the largest front.
        arrays: The fields of a `tree` in numeric.c.
    """

    def __init__(self, matrix: Matrix, nodes: Indices, inner: Indices, kept: Indices, apart: bool):
        native, members = kernels.symbolic(), np.concatenate([inner, kept])
        labels, node = np.unique(nodes[inner], return_inverse=True)
        count = len(labels)
        graph, node = _graph(matrix, members, np.append(node, count + np.arange(len(kept))))
        order = _dissection(graph[:count, :count] if len(kept) else graph)
        if apart and count < len(inner):
            order, count = (
                np.argsort(np.argsort(order)[node[: len(inner)]], stable=True),
                len(inner),
            )
            graph, node = _graph(matrix, members, np.arange(len(members)))
        order = np.append(order, count + np.arange(len(kept))).astype(np.int32)
        weight = np.bincount(node, minlength=len(order)).astype(np.int32)
        first, children, border_start, border = _fronts(graph, count, order, weight)

        self.unknowns = members[np.argsort(np.argsort(order)[node], stable=True)]
        starts = _starts(weight[order])
        widths = weight[order][border]
        ends = _starts(widths)
        border = np.repeat(starts[border] - ends[:-1], widths) + np.arange(ends[-1])
        first, border_start = starts[first], ends[border_start]
        pivots, rest = (np.diff(bounds[:-1]).astype(float) for bounds in (first, border_start))
        self.widest = int((pivots + rest).max(initial=0))
        self.entries = float(pivots @ (rest + (pivots + 1) / 2))
        self.products = float(((pivots + rest) ** 3 - rest**3).sum() / 6)

        position = np.full(matrix.shape[0], -1, np.int32)
        position[self.unknowns] = np.arange(len(members))
        arrows = np.zeros(2 * len(members) + 2, np.int32), *np.empty((2, matrix.nnz), np.int32)
        pattern = matrix.indptr, matrix.indices
        native.call("sort_arrows", len(position), *pattern, position, len(members), *arrows)
        self.arrays = dict(zip(("arrow_start", "partner", "slot"), arrows)) | {
            "first": first.astype(np.int32),
            "children": children,
            "border": border.astype(np.int32),
            "border_start": border_start,
        }


def _starts(lengths: Indices) -> Indices:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def _graph(matrix: Matrix, members: Indices, node: Indices) -> tuple[Matrix, Indices]:
    """The symmetric graph of the nodes to which the members belong."""
    count = int(node.max(initial=-1)) + 1
    node_of = np.full(matrix.shape[0], -1, np.int32)
    node_of[members] = node
    by_node = members[np.argsort(node, stable=True)].astype(np.int32)
    bounds = _starts(np.bincount(node)).astype(np.int32)
    seen, start, ends = (np.empty(length, np.int32) for length in (count, count + 1, matrix.nnz))
    pattern = matrix.indptr, matrix.indices
    kernels.symbolic().call(
        "contract", count, bounds, by_node, node_of, *pattern, seen, start, ends
    )
    graph = sp.csr_array((np.ones(start[-1], bool), ends[: start[-1]], start), (count, count))
    # Transposing sorts the rows, so that equal graphs are equal arrays.
    transposed = graph.T.tocsr()
    return transposed + transposed.T.tocsr(), node


def _dissection(graph: Matrix) -> Indices:
    key = hashlib.sha1(graph.indptr.tobytes() + graph.indices.tobytes()).digest()
    if key not in _orders:
        is_hub = np.diff(graph.indptr) > _HUB * np.sqrt(graph.shape[0])
        others = np.flatnonzero(~is_hub)
        order = _petsc_order(graph[others][:, others] if is_hub.any() else graph)
        _orders[key] = np.append(others[order], np.flatnonzero(is_hub))
    _orders[key] = _orders.pop(key)
    if len(_orders) > _ORDERS_KEPT:
        del _orders[next(iter(_orders))]
    return _orders[key]


def _petsc_order(graph: Matrix) -> Indices:
    if not graph.nnz:
        return np.arange(graph.shape[0])
    graph = graph + sp.eye_array(graph.shape[0], format="csr")
    csr = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), graph.data
    mat = PETSc.Mat().createAIJWithArrays(graph.shape, csr, comm=PETSc.COMM_SELF)
    rows, columns = mat.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    order = rows.getIndices().copy()
    for item in (rows, columns, mat):
        item.destroy()
    return np.asarray(order)


def _fronts(graph: Matrix, inner: int, order: Indices, weight: Indices) -> tuple[Any, ...]:
    """In terms of places in `order`, which this turns into a postorder."""
    native, count = kernels.symbolic(), len(order)
    parent, first, children = np.empty((3, count + 2), np.int32)
    border_start, work = np.empty(count + 2, np.int64), np.empty(5 * (count + 1), np.int32)
    pattern = (array.astype(np.int32, copy=False) for array in (graph.indptr, graph.indices))
    shared = count, inner, *pattern, order, parent
    native.call("postorder", *shared, work)
    fronts, room = -1, graph.nnz + count
    while fronts < 0:
        room *= 2
        border = np.empty(room, np.int32)
        found = first, children, border_start, border
        fronts = native.call("find_fronts", *shared, weight, *found, room, work)
    border = border[: border_start[fronts]]
    return first[: fronts + 1], children[:fronts].copy(), border_start[: fronts + 1], border
