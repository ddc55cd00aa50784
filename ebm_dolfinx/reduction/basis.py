"""A reduced basis."""

import contextlib
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import private, total
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Array
from ebm_dolfinx.reduction.space import Space
from ebm_dolfinx.storage import container
from ebm_dolfinx.storage.numbering import numbering_of


class Basis:
    """Orthonormal modes, spread over the ranks like the snapshots. Made by `pod`.

    `len(basis)` is the number of modes. Its methods are collective. For snapshots that are plain
    vectors, it takes and gives vectors in place of Functions.

    Attributes:
        singular_values: All that stand out from round-off, largest first. The first `len(basis)`
            belong to the modes. With `center` or `per_part`, those are in the order of the modes:
            part by part, the uniform ones first.
    """

    def __init__(self, space: Space, modes: Array, singular_values: Array):
        self._space, self.singular_values = space, singular_values
        self._vectors, self._duals = np.zeros((0, space.layout.local_size)), modes
        if len(modes):
            self._vectors, self._duals = space.layout.with_ghosts(modes), space.dual(modes)

    def __len__(self) -> int:
        return len(self._vectors)

    def __repr__(self) -> str:
        return f"<Basis of {len(self)} modes, from data of rank {len(self.singular_values)}>"

    @property
    @single_threaded
    def modes(self) -> list[Any]:
        """The modes, as new Functions."""
        return [self._space.wrap(vector) for vector in self._vectors]

    @single_threaded
    def project(self, function: Any) -> Array:
        """The coefficients of the best approximation of `function`."""
        return total(self._space.comm, self._duals @ self._space.owned(function))

    @single_threaded
    def reconstruct(self, coefficients: npt.ArrayLike) -> Any:
        """The new Function with these `coefficients`."""
        if np.shape(coefficients) != (len(self),):
            raise EBMError(f"Expected {len(self)} coefficients, but got {np.shape(coefficients)}.")
        return self._space.wrap(np.asarray(coefficients) @ self._vectors)

    @single_threaded
    def save(self, path: container.PathLike) -> None:
        """Write the basis to the file `path`, which `load_basis` reads on any number of ranks."""
        space = self._space
        numbering = numbering_of(space.function_space, space.size)
        meta = {"space": numbering.description, "product": space.product_name}
        tables = {
            "modes": (numbering.rows, numbering.pack(self._vectors)),
            "singular_values": container.whole(self.singular_values),
        }
        container.write(space.comm, path, "basis", meta, tables)


@single_threaded
def load_basis(
    path: container.PathLike, space: fem.FunctionSpace | None = None, *, product: Any = None
) -> Basis:
    """Read what `Basis.save` wrote. Collective.

    Args:
        path: The file.
        space: The function space, on the same mesh as before; None for plain vectors.
        product: The form or matrix that `pod` was given, if it was not a named product.
    """
    if space is not None and not isinstance(space, fem.FunctionSpace):
        raise EBMError("`space` must be a function space, such as u.function_space.")
    comm = MPI.COMM_SELF if space is None else private(space.mesh.comm)
    with contextlib.closing(container.Reader(comm, path, "basis")) as file:
        description = file.meta["space"]
        numbering = numbering_of(space, description["size"])
        if not numbering.matches(description):
            raise EBMError(
                f"The basis '{path}' is from another mesh or element. Pass the function space that "
                "it was computed on."
            )
        vectors = numbering.unpack(file.read("modes", numbering.rows))
        singular_values = file.read("singular_values").ravel()
        product = file.meta["product"] if product is None else product
    if product is not None:
        own = Space(vectors[0] if space is None else fem.Function(space), product)
        basis = Basis(own, vectors[:, : own.size], singular_values)
        gram = total(comm, basis._duals @ vectors[:, : own.size].T)
        if np.allclose(gram, np.eye(len(basis)), atol=1e-6):
            return basis
    raise EBMError(f"The basis '{path}' needs the `product` that it was computed with. Pass it.")
