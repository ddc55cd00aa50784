"""Type aliases, and the limits of double precision."""

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[np.float64]
Indices: TypeAlias = npt.NDArray[Any]
#: A SciPy sparse array or a dense one.
Matrix: TypeAlias = Any
#: A `fem.Function`, or "z1", "z2" or "z3" of a `MatrixModel`.
Field: TypeAlias = Any

EPSILON = float(np.finfo(np.float64).eps)
#: Keeps a scale from being zero, with room to multiply and divide before it underflows.
TINY = 1e-280
#: Round-off is measured by a random sample, which the real thing may exceed by this factor.
NOISE_MARGIN = 8.0
