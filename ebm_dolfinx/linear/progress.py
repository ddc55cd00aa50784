"""Stops a Krylov solve that is getting nowhere."""

from petsc4py import PETSc

_Reason = PETSc.KSP.ConvergedReason

#: A solve must reduce its residual by this factor in so many iterations, GMRES's restart length.
_LEAST_GAIN, _WINDOW = 0.5, 30


class Progress:
    """`test` runs beside PETSc's own test for convergence."""

    def __init__(self) -> None:
        self._norms: dict[int, float] = {}

    def test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if iteration == 0:
            self._norms = {}
        self._norms[iteration] = norm
        if iteration >= _WINDOW and norm > _LEAST_GAIN * self._norms.get(iteration - _WINDOW, norm):
            return int(_Reason.DIVERGED_BREAKDOWN)
        return int(_Reason.CONVERGED_ITERATING)

    def complaint(self, ksp: PETSc.KSP) -> str:
        """Why the last solve failed."""
        norms = list(self._norms.values())
        if ksp.reason == _Reason.DIVERGED_NANORINF:
            why = "its preconditioner gave NaN or infinite values"
        elif len(norms) > 1 and norms[0]:
            why = f"{norms[-1] / norms[0]:.1g} of the residual was left after {ksp.its} iterations"
        else:
            why = f"it stopped after {ksp.its} iterations"
        return f"the Krylov solver did not converge ({why})"
