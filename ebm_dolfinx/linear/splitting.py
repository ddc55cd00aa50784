"""The stages of a slab, decoupled so that solves have spatial size."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ebm_dolfinx._types import Array
from ebm_dolfinx.system.layout import Layout
from ebm_dolfinx.system.protocol import Operators

#: Entries closer in size than this count as equal, so that round-off does not pick the shear.
_TIE = 1.001
#: A run turns its damping on and off again and again, so what follows from each A is kept.
_SCHEMES = 8


class Splitting(NamedTuple):
    """`forward @ A @ backward` is, or is close to, the block lower triangular `triangle`."""

    forward: Array
    triangle: Array
    backward: Array
    blocks: list[slice]


class StageMode(NamedTuple):
    """Along an eigenvector of A, a solve with the slab is one of spatial size.

    Attributes:
        value, vector: The real parts of the eigenpair with the largest such value.
        dual: Picks that solve out of the slab's.
        mean: That of all eigenvalues.
    """

    value: float
    vector: Array
    dual: Array
    mean: float


def stage_mode(matrix: Array) -> StageMode:
    return _stage_mode(matrix.tobytes(), len(matrix))


@functools.lru_cache(maxsize=_SCHEMES)
def _stage_mode(entries: bytes, k: int) -> StageMode:
    matrix = np.frombuffer(entries).reshape(k, k)
    values, vectors = np.linalg.eig(matrix)
    i = int(np.argmax(values.real))
    # A complex pair gives half of the solve each.
    dual = np.linalg.inv(vectors)[i] * (2 if values[i].imag else 1)
    value, vector = float(values[i].real), vectors[:, i].real.copy()
    return StageMode(value, vector, dual.real.copy(), mean_eigenvalue(matrix))


def is_wave(layout: Layout, operators: Operators, is_fixed: bool) -> bool:
    """Whether exact factors pay, as any other splitting converges slowly on modes that oscillate.

    They do if their fill is light: for a model without losses, and at a fixed step also for one in
    which j passes energy between fields of the state.
    """
    return layout.dimension < 3 and (
        oscillates(layout, operators) if is_fixed else not operators.losses
    )


def oscillates(layout: Layout, operators: Operators) -> bool:
    """Whether it has no losses, or j passes energy between fields of the state."""
    kinds = [block.kind for block in layout.blocks if block.kind != "effort"]
    exchanges = operators.j.by_effort is not None and len(kinds) > 1 and "z3" not in kinds
    return exchanges or not operators.losses


def split(matrix: Array, exact: bool) -> Splitting:
    """Decouple the stages of I (x) B + tau A (x) C.

    The exact form is A's real Schur form, with a block [[a, -b], [b, a]] for each complex pair:
    the product with a + i b. The other has one real shift all along its diagonal, so that one
    factorisation of spatial size serves every stage. Each pair's block is brought to
    [[shift, u], [l, d]] by a similarity; dropping u and setting d = shift leaves an error that
    vanishes for slow modes and is nearly nilpotent for stiff ones.
    """
    k = len(matrix)
    upper, vectors = scipy.linalg.schur(matrix.T)
    triangle, backward = upper.T.copy(), vectors.copy()
    pairs = [i for i in range(k - 1) if upper[i + 1, i] != 0]
    if exact:
        starts = [i for i in range(k) if i - 1 not in pairs]
        blocks = [slice(i, i + 1 + (i in pairs)) for i in starts]
        scales = np.ones(k)
        for i in pairs:
            scales[i] = np.sqrt(-triangle[i, i + 1] / triangle[i + 1, i])
        triangle *= scales / scales[:, None]
        return Splitting((backward / scales).T.copy(), triangle, backward * scales, blocks)
    shift = mean_eigenvalue(matrix)
    for i in pairs:
        pair = slice(i, i + 2)
        backward[:, pair] = backward[:, pair] @ _similarity(triangle[pair, pair], shift)
    forward = np.linalg.inv(backward)
    triangle = np.tril(forward @ matrix @ backward, -1) + shift * np.eye(k)
    return Splitting(forward, triangle, backward, [slice(i, i + 1) for i in range(k)])


def mean_eigenvalue(matrix: Array) -> float:
    """The geometric mean: the one shift that suits all stages best."""
    return float(abs(np.linalg.det(matrix)) ** (1 / len(matrix)))


def second_pass(inverse: Array, shifted: float, tau: float) -> Array:
    """The G by which S - G (x) S C S comes close to the inverse of I (x) B + tau A (x) C.

    S solves with B + shifted C. The stages do not wait for each other, so all take two passes over
    its factors. It is exact for the slowest modes and the stiffest, whatever step S was made for.

    Args:
        inverse: That of A.
    """
    return np.asarray(shifted * (np.eye(len(inverse)) - shifted / tau * inverse))


def _similarity(block: Array, shift: float) -> Array:
    """Puts `shift` first in the block and keeps u small: a rotation, and a shear if need be."""
    means, directions = np.linalg.eigh(block + block.T)
    weight = np.clip((2 * shift - means[0]) / (means[1] - means[0]), 0, 1)
    firsts = [directions @ (np.sqrt([1 - weight, weight]) * [1, sign]) for sign in (1, -1)]
    rotations = [np.array([[cosine, -sine], [sine, cosine]]) for cosine, sine in firsts]
    rotation = min(rotations, key=lambda r: abs((r.T @ block @ r)[0, 1]))
    (first, upper), (lower, _) = rotation.T @ block @ rotation
    if abs(upper) > _TIE * abs(lower):
        return rotation @ np.array([[1, 0], [(shift - first) / upper, 1]])
    return rotation @ np.array([[1, (first - shift) / lower], [0, 1]])
