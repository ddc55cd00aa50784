"""The methods in time, as tables.

The paper's scheme integrates the equations by Gauss rules that are exact, or nearly. Damping takes
a share of each integral by the k-point Radau rule instead, and all of it gives Radau IIA. Under
any rule with positive weights j does no work and r none that is negative. So only the gradient of
H does other work than before, and that difference is the scheme's own loss.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.tables import Rule

#: The user's time of a jump may differ from the slab's end by this many roundings.
_ROUNDINGS = 4
#: On a slab of few roundings, the samples move in by at most this share of it.
_MOST_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Scheme:
    """A method of degree k.

    Attributes:
        projection, quadrature: The undamped rules for the gradient of H and for j, r and g.
        damping: The share of each integral that the Radau rule takes.
        spares_energy: Whether the gradient stays undamped, so that the scheme takes no energy.
    """

    projection: Rule
    quadrature: Rule
    damping: float = 0.0
    spares_energy: bool = False

    @property
    def k(self) -> int:
        return len(self.projection.moments)

    @property
    def energy_damping(self) -> float:
        return 0.0 if self.spares_energy else self.damping

    @functools.cached_property
    def matrix(self) -> Array:
        """A, which maps the coefficients of x to the moments of its integral."""
        return _matrix(self.k, self.damping, self.spares_energy)

    @functools.cached_property
    def inverse(self) -> Array:
        return np.asarray(np.linalg.inv(self.matrix))

    @functools.cached_property
    def sparing(self) -> Rule:
        """Takes the damping that A holds back out of a linear gradient."""
        last, one = np.eye(self.k)[-1:], np.ones(1)
        return Rule(one, one, 0 * last, last, -self.damping * aliasing(self.k) * last.T)

    @functools.cached_property
    def gradient_rule(self) -> Rule:
        return tables.damped(self.projection, self.energy_damping)

    @functools.cached_property
    def flow_rule(self) -> Rule:
        return tables.damped(self.quadrature, self.damping)


def aliasing(k: int) -> float:
    """The one entry by which A differs under the Radau rule: the last of its diagonal."""
    return 1 / (4 * k - 2)


@functools.cache
def _matrix(k: int, damping: float, spares_energy: bool) -> Array:
    """One object for each scheme, by which a solver knows that its factors are out of date."""
    matrix = tables.integration(k)[:k].copy()
    matrix[-1, -1] += damping * aliasing(k)
    return matrix


def galerkin(k: int, projection_points: int, quadrature_points: int, damping: float = 0) -> Scheme:
    return Scheme(tables.gauss(k, projection_points), tables.gauss(k, quadrature_points), damping)


def implicit_euler() -> Scheme:
    return Scheme(tables.radau(1), tables.radau(1), 1.0)


def inward(t: float, tau: float) -> float:
    """How far inside a slab its ends are sampled, so that data that jumps there is its own."""
    return min(_ROUNDINGS * math.ulp(abs(t) + tau), _MOST_SHARE * tau)
