"""Factors or multigrid: estimates of their memory and time. See docs/clusters.md.

They rest on the number of unknowns, the length of the rows and the number of ranks. No clock is
read, so a run makes the same choice each time.
"""

from typing import NamedTuple

import numpy as np

from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._types import Array
from ebm_dolfinx.linear.memory import memory, ranks_on_node
from ebm_dolfinx.linear.splitting import is_wave
from ebm_dolfinx.system.layout import Layout
from ebm_dolfinx.system.protocol import Points, System

#: Below this many unknowns, even dense factors take less than a gigabyte.
_SURELY_FITS = 10_000
#: In 3D, nested dissection leaves this many numbers times (unknowns times row length^1/2)^(4/3).
#: In 2D it leaves as many, times unknowns, the root of the row length and log2 of the unknowns.
_FILL = 2.5
#: It takes this many products times unknowns^2 row length in 3D, and twice as many times
#: (unknowns times row length)^(3/2) in 2D.
_PRODUCTS = 0.3
#: Bytes for each number, with the fronts that are held while it is made: on one rank, and on
#: several, which also hold copies of the interface or MUMPS's buffers.
_BYTES, _SHARED_BYTES = 12, 18
#: The factors may take this share of the memory. The matrices and their sums need the rest.
_SHARE = 0.6
#: By dimension, the most ranks on which our own factors serve, as a rule.
_FRONTAL_RANKS = {2: 4, 3: 2}

# The model of the time. Its unit is the time to stream one number of our own factors, about 1 ns.
#: BLAS makes this many products of a large factorisation in that time.
_PRODUCTS_PER_UNIT = 10.0
#: Solves take this long for each number: MUMPS's, and ours if the factors need not be exact.
_MUMPS_SOLVE, _INEXACT_SOLVE = 3.0, 0.6
#: The powers of the number of ranks by which a factorisation and a solve get faster. The top
#: fronts, which few ranks share, hold both back.
_FACTOR_SPEEDUP, _SOLVE_SPEEDUP = 0.75, 0.5
#: A cycle with its products, for each entry of the matrix; and its calls and messages.
_CYCLE, _LATENCY = 15.0, 3e5
#: Krylov iterations to round-off: for one scalar field, for several on its nodes, and for others.
_KRYLOV_SCALAR, _KRYLOV_NODAL, _KRYLOV_OTHER = 20, 40, 150
#: The steps that one factorisation serves: of a linear model at fixed steps, and of any other.
_STEPS_IF_EXACT, _STEPS = 20, 3
#: Iterations a step with factors that are not exact: to round-off, and to an adaptive tolerance.
_ITERATIONS, _ADAPTIVE_ITERATIONS = 12, 5


class _Size(NamedTuple):
    """Of a spatial matrix, and of the real factors that a slab needs.

    Attributes:
        numbers, products: In one real factorisation, and to make it.
        stored, made: How many such the slab's factors amount to, in memory and in products.
    """

    entries: float
    numbers: float
    products: float
    stored: int
    made: int
    is_exact: bool


def prefers_multigrid(system: System, k: int, adaptive: bool, by_time: bool) -> bool:
    """Whether factors would not fit the memory or, if `by_time`, be slower. Collective."""
    layout = system.layout
    if _is_small(layout):
        return False
    size = _size(system, k, adaptive)
    if not _fits(layout, size):
        return True
    if not (by_time and any(block.spaces for block in layout.blocks)):
        return False
    return _multigrid_time(layout, size, k) < _factor_time(layout, size, k, adaptive)


def factors_pay(system: System, k: int, gain: float) -> bool:
    """Whether they fit, and are faster at adaptive steps `gain` times multigrid's. Collective."""
    layout = system.layout
    if _is_small(layout):
        return True
    size = _size(system, k, adaptive=True)
    is_faster = _factor_time(layout, size, k, True) < gain * _multigrid_time(layout, size, k)
    return is_faster and factors_fit(system, k)


def factors_fit(system: System, k: int) -> bool:
    """Collective."""
    return _is_small(system.layout) or _fits(system.layout, _size(system, k))


def factor_bytes(system: System, k: int) -> float:
    """On all ranks: for all stages of a linear slab, or the one matrix that serves others."""
    return _bytes(system.layout, _size(system, k))


def _is_small(layout: Layout) -> bool:
    return layout.dimension < 2 or layout.global_size < _SURELY_FITS


def _is_frontal(layout: Layout) -> bool:
    return layout.comm.size <= _FRONTAL_RANKS.get(layout.dimension, layout.comm.size)


def _bytes(layout: Layout, size: _Size) -> float:
    return (_BYTES if layout.comm.size == 1 else _SHARED_BYTES) * size.numbers * size.stored


def _fits(layout: Layout, size: _Size) -> bool:
    ranks = ranks_on_node(layout.comm)
    needed = _bytes(layout, size) / layout.comm.size * ranks
    return not anywhere(layout.comm, needed > _SHARE * memory())


def _factor_time(layout: Layout, size: _Size, k: int, adaptive: bool) -> float:
    """Of a step."""
    ranks = layout.comm.size
    steps = _STEPS_IF_EXACT if size.is_exact and not adaptive else _STEPS
    factor = size.made * size.products / _PRODUCTS_PER_UNIT / ranks**_FACTOR_SPEEDUP / steps
    solves = k * (_ADAPTIVE_ITERATIONS if adaptive else _ITERATIONS)
    solves = size.stored + k * adaptive if size.is_exact else solves
    each = (1.0 if size.is_exact else _INEXACT_SOLVE) if _is_frontal(layout) else _MUMPS_SOLVE
    return float(factor + solves * each * size.numbers / ranks**_SOLVE_SPEEDUP)


def _multigrid_time(layout: Layout, size: _Size, k: int) -> float:
    """Of a step."""
    fields = [
        i for i, b in enumerate(layout.blocks) if b.spaces and not b.separate and b.kind != "z2"
    ]
    makers = [layout.blocks[i].spaces for i in fields]
    spaces = [space for make in makers if make is not None for space in make()]
    krylov = _KRYLOV_OTHER
    is_nodal = all(space.is_nodal and space.width == 1 for space in spaces)
    if is_nodal and len(set(layout.sizes_by_rank[:, fields].sum(axis=0))) == 1:
        krylov = _KRYLOV_SCALAR if len(spaces) == 1 else _KRYLOV_NODAL
    return float(krylov * k * (_CYCLE * size.entries / layout.comm.size + _LATENCY))


def _size(system: System, k: int, adaptive: bool = False) -> _Size:
    layout, operators = system.layout, system.operators()
    flows = [operators.gradient, *(operator for _, operator in operators.flows())]
    lengths = np.zeros(layout.local_size)
    for matrix in (m for op in flows for m in (op.by_state, op.by_effort)):
        if matrix is not None and getattr(matrix, "format", "") == "csr":
            lengths = np.maximum(lengths, np.diff(matrix.indptr))
    # The rate of a z2 field is eliminated, so it and its effort count once.
    counted = ~layout.mask("z2")[: layout.size]
    is_linear = not any(term.degree for operator in flows for term in operator.terms)
    if not is_linear and any(block.spaces for block in layout.blocks):
        lengths = np.maximum(lengths, _nonlinear_lengths(system))
    sums = np.array([counted.sum(), lengths[: layout.size][counted].sum()], float)
    count, entries = total(layout.comm, sums)
    entries = max(entries, count)
    if layout.dimension == 2:
        numbers = _FILL * np.sqrt(count * entries) * np.log2(count)
        products = 2 * _PRODUCTS * entries**1.5
    else:
        numbers, products = _FILL * (count * entries) ** (2 / 3), _PRODUCTS * count * entries
    is_exact = is_linear or is_wave(layout, operators, not adaptive)
    # A pair of stages is one complex matrix, which PETSc gets as a real one of twice the size.
    pairs, real = divmod(k, 2) if is_exact else (0, 1)
    stored, made = (2, 4) if _is_frontal(layout) else (4, 8)
    real += any(block.kind == "z2" for block in layout.blocks)
    return _Size(entries, numbers, products, real + stored * pairs, real + made * pairs, is_linear)


def _nonlinear_lengths(system: System) -> Array:
    """The length of each local row in the terms that have no matrix. Only their pattern counts."""
    layout, operators = system.layout, system.operators()
    state = layout.with_ghosts(system.read())[None]
    points = Points(state, state, np.array([next((float(c.value) for c in system.clocks()), 0.0)]))
    lengths = np.zeros(layout.local_size)
    for term in (t for op in (operators.gradient, operators.j, operators.r) for t in op.terms):
        with np.errstate(all="ignore"):
            for slope in term.slopes(points) if term.degree else ():
                lengths = np.maximum(lengths, np.bincount(slope.rows, minlength=len(lengths)))
    return lengths
