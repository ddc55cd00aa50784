"""Nonlinear approximation manifolds."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import total
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Array
from ebm_dolfinx.reduction.pod import flattened, pod
from ebm_dolfinx.reduction.space import Space
from ebm_dolfinx.stepping.settings import require_count, require_positive


@dataclass(frozen=True, eq=False)
class Manifold:
    """A field as a smooth function of a few coordinates c. `reduce` takes it for a z1 field.

    Args:
        decode: Maps c to this rank's values of the field, laid out like `field.x.array`. It may
            leave out the ghosts.
        jacobian: Maps c to the derivative of those values, with a column for each coordinate.
        start: Coordinates near the field's initial value, from which the nearest point is sought;
            or a function that gives them for the field's owned values.
    """

    decode: Callable[[Array], Any]
    jacobian: Callable[[Array], Any]
    start: npt.ArrayLike | Callable[[Array], Any]


@single_threaded
def quadratic_manifold(
    snapshots: Iterable[Any], *, modes: int, regularization: float = 1e-8, product: Any = "L2"
) -> Manifold:
    """Fit z = mean + V c + W (products c_i c_j) to snapshots. Collective.

    V is the POD basis of the snapshots less their mean. W fits what V misses, by least squares.

    Args:
        snapshots, product: As for `pod`.
        modes: The number of coordinates.
        regularization: The penalty on W, relative to the size of the products.
    """
    require_count("modes", modes, 1)
    require_positive("regularization", regularization, zero=True)
    items = list(flattened(snapshots))
    if len(items) < 2:
        raise EBMError("A manifold needs several snapshots, such as sol.snapshots(u).")
    space = Space(items[0], product)
    data = np.array([space.owned(item) for item in items])
    mean = data.mean(axis=0)
    data -= mean
    centred = (space.wrap(space.layout.with_ghosts(row)) for row in data)
    basis = pod(centred, modes=modes, product=product)
    linear, duals = basis._vectors[:, : space.size], basis._duals
    coordinates = total(space.comm, data @ duals.T)
    first, second = np.triu_indices(len(basis))
    left, values, right = np.linalg.svd(
        coordinates[:, first] * coordinates[:, second], full_matrices=False
    )
    damped = values / (values**2 + max(regularization, 1e-28) * values[0] ** 2)
    quadratic = (right.T * damped) @ left.T @ (data - coordinates @ linear)

    def jacobian(c: Array) -> Array:
        unit = np.eye(len(c))
        return np.asarray(
            linear + (unit[:, first] * c[second] + unit[:, second] * c[first]) @ quadratic
        ).T

    return Manifold(
        lambda c: mean + c @ linear + (c[first] * c[second]) @ quadratic,
        jacobian,
        lambda owned: total(space.comm, duals @ (owned - mean)),
    )
