"""The entry point of model reduction."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg
from dolfinx import fem

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Array, Field
from ebm_dolfinx.model.base import BaseModel, system_of
from ebm_dolfinx.reduction.basis import Basis
from ebm_dolfinx.reduction.dirac_frenkel import ManifoldSystem
from ebm_dolfinx.reduction.enrichment import additions, empty_basis, extended, find_block
from ebm_dolfinx.reduction.galerkin import GalerkinSystem, ReducedSystem
from ebm_dolfinx.reduction.manifold import Manifold
from ebm_dolfinx.reduction.prolongation import Prolongation, parts_of
from ebm_dolfinx.reduction.space import is_same
from ebm_dolfinx.system.layout import Layout
from ebm_dolfinx.system.protocol import System


@single_threaded
def reduce(
    model: BaseModel,
    bases: Mapping[Field, Basis | Manifold],
    *,
    test_bases: Mapping[Field, Basis] | None = None,
) -> BaseModel:
    """Project a model onto bases. The result keeps the energy balance. Collective.

    It shares the model's fields, ports and parameters. It starts from the projection of the
    fields' current values, and writes the reconstruction back to them. The bases gain the modes
    that keep linear invariants and that make multipliers stable.

    Args:
        model: A `Model`, a `MatrixModel` or an interconnection.
        bases: A basis for each field to reduce; the others stay as they are, multipliers
            aside. If all fields are in z1, each may have a `Manifold` instead.
        test_bases: For z2 fields, a basis of equal size for the effort, which is then also the
            test basis of its equation (Petrov-Galerkin). Make it from
            `sol.snapshots(field, effort=True)`.
    """
    full = system_of(model)
    if isinstance(full, ReducedSystem):
        raise EBMError("This model is reduced already. Reduce the full model with smaller bases.")
    if full.bounds is not None:
        raise EBMError(
            "A model with `bounds` or `rate_bounds` cannot be reduced, since modes do not keep "
            "bounds on nodal values. Write them as a penalty, or reduce the other part of a "
            "joined model before joining it."
        )
    if not isinstance(bases, Mapping) or not bases:
        raise EBMError("`bases` must map fields to bases, as in {u: pod(sol.snapshots(u))}.")
    by_block = {_block(full, field, basis): basis for field, basis in bases.items()}
    if any(isinstance(basis, Manifold) for basis in bases.values()):
        return BaseModel(ManifoldSystem(full, by_block))

    linear: dict[int, Any] = dict(by_block)
    for field, basis in bases.items():
        linear[_block(full, field, basis, effort=True)] = basis
    for field, basis in (test_bases or {}).items():
        block = _block(full, field, basis, effort=True)
        if field not in bases or full.layout.blocks[block].kind != "effort":
            raise EBMError(
                f"`test_bases` is for z2 fields that have a basis, and '{field}' is not."
            )
        linear[block] = basis
    for field, basis in (test_bases or {}).items():
        blocks = [_block(full, field, basis, effort) for effort in (False, True)]
        _require_pairing(galerkin_system(full, linear, {}), field, blocks)
    return BaseModel(galerkin_system(full, linear, additions(full, linear)))


def galerkin_system(
    full: System, given: Mapping[int, Basis], added: Mapping[int, Array], splits: bool = True
) -> GalerkinSystem:
    """From the user's bases and the modes added to them, by block, as `parts_of` takes them."""
    bases = dict(given)
    for block, vectors in added.items():
        bases[block] = extended(given.get(block) or empty_basis(full, block), vectors)
    parts = parts_of(full, bases, splits)
    dimension = 0 if len(bases) == len(full.layout.blocks) else full.layout.dimension
    layout = Layout(full.layout.comm, [part.block for part in parts], dimension)
    system = GalerkinSystem(full, Prolongation(full.layout, parts, layout))
    system.given, system.added = given, added
    return system


def _block(full: System, field: Field, basis: Any, effort: bool = False) -> int:
    """The block of a field or of its effort, if the basis fits it."""
    layout = full.layout
    labelled, block = find_block(full, field, effort)
    if isinstance(basis, Manifold):
        return block
    if not isinstance(basis, Basis):
        raise EBMError(f"'{field}' needs a Basis, as from `pod`, but has a {type(basis).__name__}.")
    space = basis._space.function_space
    if isinstance(labelled, fem.Function):
        fits = space is not None and is_same(space, labelled.function_space)
    else:
        fits = space is None and basis._space.size == len(labelled)
    if anywhere(layout.comm, not fits):
        raise EBMError(
            f"The basis for '{field}' is from another space. Make it from its snapshots."
        )
    if basis._space.comm.size != layout.comm.size:
        raise EBMError(
            f"'{field}' is copied on each rank but joined to a distributed model. Reduce its own "
            "model first, and then interconnect."
        )
    return block


def _require_pairing(system: GalerkinSystem, field: Field, blocks: list[int]) -> None:
    pairs = list(zip(system.map.parts, system.map.coordinates))
    own, effort = (
        np.concatenate([c for p, c in pairs if p.source == block and p.modes is not None])
        for block in blocks
    )
    coupling: Any = system.map.matrix(system.full.operators().coupling.by_effort)
    mass = coupling[own][:, effort].toarray()
    if len(own) != len(effort):
        raise EBMError(
            f"The basis of '{field}' has {len(own)} modes and its test basis {len(effort)}. Give "
            "`pod` the same `modes` for both."
        )
    values = scipy.linalg.svdvals(total(system.layout.comm, mass))
    if not values[-1] > 1e-12 * values[0]:
        raise EBMError(
            f"The test basis of '{field}' makes the reduced system singular: it is orthogonal to "
            "part of the basis. Use fewer modes, or leave `test_bases` out."
        )
