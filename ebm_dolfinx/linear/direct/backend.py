"""Who factorises a scaled matrix: our own multifrontal code where it pays, and else PETSc."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ebm_dolfinx._types import Indices, Matrix
from ebm_dolfinx.linear.direct.petsc_factors import PetscFactors
from ebm_dolfinx.linear.direct.scaling import Survey, balanced
from ebm_dolfinx.linear.direct.unknowns import Unknowns
from ebm_dolfinx.linear.frontal.factors import FrontalFactors, NoMemory, Work


class Backend(NamedTuple):
    """The packages that may be asked.

    Attributes:
        frontal: Whether our own code is asked first.
        options: For PETSc's direct solver, or None if it has none that pivots.
        defers_masses: Whether most solves with a mass matrix will be known beforehand.
    """

    frontal: bool
    options: Mapping[str, Any] | None
    prefix: str
    defers_masses: bool = False


class Factors:
    """The factors of one sparse matrix. All methods are collective.

    Args:
        apart: Whether the unknowns of a node may be uncoupled, as in a vector's mass matrix.
    """

    def __init__(self, unknowns: Unknowns, apart: bool = False):
        self._unknowns, self._apart = unknowns, apart
        self._frontal = FrontalFactors(unknowns, apart)
        self._petsc: PetscFactors | None = None

    @property
    def is_frontal(self) -> bool:
        """Whether the last matrix went to our own code."""
        return self._petsc is None

    @property
    def work(self) -> Work | None:
        return (self._petsc or self._frontal).work

    def factor(
        self, matrix: Matrix, active: Indices, blocks: Survey, by: Backend, single: bool = False
    ) -> bool:
        """False if the matrix is singular, or if no package takes it. Raises `NoMemory`.

        Args:
            matrix: This rank's share, with entries only in the rows and columns that are `active`.
            single: Whether single precision will do.
        """
        if not blocks.is_finite:
            return False
        scales, is_symmetric = balanced(matrix, self._unknowns, blocks)
        if by.frontal and self._frontal.accepts(matrix, active):
            self.close()
            try:
                return self._frontal.factor(matrix, scales, is_symmetric, single)
            except NoMemory:
                if by.options is None:
                    raise
        self._frontal.release()
        if by.options is None:
            return False
        self._petsc = self._petsc or PetscFactors(
            self._unknowns, by.prefix, by.options, self._apart
        )
        return self._petsc.factor(matrix, active, scales, is_symmetric)

    def solve(self, rhs: Any) -> Any:
        """Maps rows of owned vectors to others, with zeros where they are not active."""
        return (self._petsc or self._frontal).solve(rhs)

    def close(self) -> None:
        if self._petsc is not None:
            self._petsc.close()
        self._petsc = None
