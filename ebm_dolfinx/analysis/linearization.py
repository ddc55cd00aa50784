"""A model's linear behaviour about its present fields."""

import importlib
import sys
from contextlib import closing
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Array, Field
from ebm_dolfinx.analysis import export, spectrum
from ebm_dolfinx.analysis.export import Matrices
from ebm_dolfinx.analysis.pencil import Pencil, Resolvent
from ebm_dolfinx.linear.parts import petsc_matrix
from ebm_dolfinx.model.base import BaseModel, system_of
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.stepping.copies import agreed
from ebm_dolfinx.stepping.settings import require_count
from ebm_dolfinx.system.conditions import keeping_time

#: The relative step of a central difference, which balances its truncation and its round-off.
_STEP = 1e-5


class Mode:
    """A complex eigenvector. The fields change by the real part of it times exp(value * t)."""

    def __init__(self, pencil: Pencil, value: complex, owned: Any):
        self._system, self._state = pencil.system, pencil.state
        self._value, self._owned = value, owned

    @single_threaded
    def real(self, field: Field, *, effort: bool = False) -> Any:
        """The real part of a `field`, or of its `effort`, as a Function or array. Collective."""
        return self._part(1.0, field, effort)

    @single_threaded
    def imag(self, field: Field, *, effort: bool = False) -> Any:
        """The imaginary part, likewise."""
        return self._part(-1j, field, effort)

    def _part(self, factor: complex, field: Field, effort: bool) -> Any:
        system, layout = self._system, self._system.layout
        rates = np.where(layout.differential[: layout.size] & effort, self._value, 1.0)
        vector = layout.with_ghosts((factor * rates * self._owned).real.copy())
        if not system.is_curved:
            return system.extract(field, vector, effort)
        size, length = layout.peaks(self._state, vector).max(axis=1)
        step = _STEP * (size or 1.0) / (length or 1.0)
        ahead, behind = (system.extract(field, self._state + h * vector) for h in (step, -step))
        _values(ahead)[:] = (_values(ahead) - _values(behind)) / (2 * step)
        return ahead


class Linearization:
    """The descriptor system E dw/dt = A w + B u, y = C w for small changes of a model.

    It is a copy, which later changes of the fields and parameters do not reach. Creating it and
    all its methods are collective, and their results are the same on all ranks.

    Args:
        model: As for `linearize`.

    Attributes:
        ports: The name of each input and output, in order; `"force[1]"` for a component.
    """

    @single_threaded
    def __init__(self, model: BaseModel):
        system = system_of(model)
        with keeping_time(system), np.errstate(all="ignore"):
            self._pencil = Pencil(system)
        self._comm = system.comm
        self.ports: list[str] = list(self._pencil.labels)

    def __repr__(self) -> str:
        return f"<Linearization with the ports {self.ports}>"

    @single_threaded
    def eigenpairs(self, n: int, near: complex = 0) -> tuple[npt.NDArray[Any], list[Mode]]:
        """The `n` finite eigenvalues nearest to the complex number `near`, nearest first.

        Returns:
            The complex values, and a mode for each, which grows as exp(value * t). Its parts are
            `mode.real(field)` and `mode.imag(field)`: new Functions, or arrays for a `MatrixModel`.
        """
        require_count("n", n, 1)
        if np.ndim(near):
            raise EBMError(f"`near` must be one complex number, but got {near!r}.")
        pencil, point = self._pencil, complex(_complex_numbers("near", near)[0])
        values, rows = agreed(pencil.system, lambda: spectrum.nearest(pencil, int(n), point))
        return values, [Mode(pencil, value, row) for value, row in zip(values, rows)]

    @single_threaded
    def transfer_function(self, s: npt.ArrayLike) -> npt.NDArray[Any]:
        """For m complex numbers `s`, an array of shape (m, outputs, inputs).

        The response to an angular frequency w is that at s = 1j * w. Each s takes an LU
        factorisation.
        """
        pencil, points = self._with_ports(), _complex_numbers("s", s)
        values = np.empty((len(points), len(self.ports), len(self.ports)), complex)
        with closing(Resolvent(pencil)) as resolvent:
            for i, point in enumerate(points.tolist()):
                try:
                    resolvent.factor(point)
                except SlabFailure as failure:
                    raise EBMError(
                        f"At s = {point:g} {failure.reason}. If that is an eigenvalue, as 0 is "
                        "where something is conserved, choose an s beside it. "
                        f"{pencil.system.singular_advice}"
                    ) from None
                values[i] = export.transfer(pencil, resolvent)
        return agreed(pencil.system, lambda: values)

    @single_threaded
    def to_petsc(self) -> Matrices:
        """The named tuple (A, B, C, D, E) of new distributed PETSc matrices. D is zero.

        w holds the changes of z1, z2, z3 and the efforts of z2 that Dirichlet data leaves free,
        rank by rank, and then each output that reads a rate of z1.
        """
        rows, unknowns, ports = export.owned_rows(self._pencil)
        widths, comm = (unknowns, ports, unknowns, ports, unknowns), self._pencil.layout.comm
        return Matrices(*(petsc_matrix(comm, own, width) for own, width in zip(rows, widths)))

    @single_threaded
    def to_scipy(self) -> Matrices:
        """The matrices of `to_petsc` as SciPy's sparse arrays, whole on every rank."""
        comm, rows = self._pencil.layout.comm, export.owned_rows(self._pencil)[0]
        return Matrices(*(sp.csr_array(sp.vstack(comm.allgather(own))) for own in rows))

    @single_threaded
    def to_pymor(self) -> Any:
        """A pyMOR `LTIModel` with the matrices of `to_scipy`."""
        self._with_ports()
        if MPI.COMM_WORLD.size > 1 and "pymor" not in sys.modules:
            raise EBMError(
                "Importing pyMOR under MPI would hold every rank but the first in its event loop. "
                "Run on one rank, or switch off `event_loop_settings.auto_launch` in pyMOR's "
                "defaults and import it yourself."
            )
        models, (a, b, c, _, e) = _optional("pymor.models.iosys", "pymor"), self.to_scipy()
        a, e = sp.csc_matrix(a), sp.csc_matrix(e)
        return models.LTIModel.from_matrices(a, b.toarray(), c.toarray(), E=e)

    @single_threaded
    def to_control(self) -> Any:
        """A dense `StateSpace` of python-control, with one state for each finite eigenvalue."""
        pencil, control = self._with_ports(), _optional("control", "control")
        names = [name.replace(".", "_") for name in self.ports]
        return control.ss(*export.state_space(pencil), inputs=names, outputs=names)

    def _with_ports(self) -> Pencil:
        if not self.ports:
            raise EBMError(
                "The model has no ports, so it has no inputs or outputs. Give it one, as in "
                "ports={'force': Port(g=...)}; Dirichlet data is no input."
            )
        return self._pencil


@single_threaded
def linearize(model: BaseModel) -> Linearization:
    """The linear system for small changes about the present fields and time. Collective.

    Its inputs add to those of the ports, so feedback stays in the loop. The fields are not
    changed, and need not be at rest; `equilibrium` brings them there.

    Args:
        model: A model of any kind.
    """
    return Linearization(model)


def _values(field: Any) -> Array:
    return np.asarray(field if isinstance(field, np.ndarray) else field.x.array)


def _complex_numbers(name: str, given: Any) -> Any:
    values = np.atleast_1d(given)
    if values.ndim != 1 or values.dtype.kind not in "iufc" or not np.isfinite(values).all():
        raise EBMError(f"`{name}` must be finite complex numbers in a row, but got {given!r}.")
    return values.astype(complex)


def _optional(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise EBMError(f"This needs the package {package}: `pip install {package}`.") from error
