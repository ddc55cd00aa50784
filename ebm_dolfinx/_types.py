"""Type aliases."""

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[np.float64]
Indices: TypeAlias = npt.NDArray[Any]
#: A SciPy sparse array or a dense one.
Matrix: TypeAlias = Any
#: A `fem.Function`, or "z1", "z2" or "z3" of a `MatrixModel`.
Field: TypeAlias = Any
