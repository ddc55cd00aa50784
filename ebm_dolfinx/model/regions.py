"""The subdomains that a user's integrals name."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import MeshTags

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, shared_errors
from ebm_dolfinx.forms.meshes import numbered_alike
from ebm_dolfinx.model.periodic.original import closes_up
from ebm_dolfinx.model.terminals import DOUBLE_MESH

#: For each kind of integral that DOLFINx has, the numbers that name one entity in a list.
_WIDTHS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4, "ridge": 2, "vertex": 2}


def with_checked_regions(form: ufl.Form, comm: MPI.Comm, report: Callable[[str], None]) -> ufl.Form:
    """Refuse tags that do not fit, and give each list of entities one shape. Collective.

    Args:
        report: Is told of each integral over nothing. That is no error, since one script may
            serve meshes with different regions.
    """
    lists: dict[tuple[int, str], list[Any]] = {}
    integrals = []
    for integral in form.integrals():
        kind, region = integral.integral_type(), integral.subdomain_id()
        mesh, tags = integral.ufl_domain().ufl_cargo(), integral.subdomain_data()
        if kind not in _WIDTHS or mesh is None:
            raise EBMError(
                f"DOLFINx has no {kind} integrals there. Use dx, ds or dS on its meshes."
            )
        if mesh.geometry.x.dtype != np.float64:
            raise EBMError(f"An integral is over a mesh of {mesh.geometry.x.dtype}. {DOUBLE_MESH}")
        # The compiler reports tags that are missing.
        if region != "everywhere" and tags is not None:
            if isinstance(tags, MeshTags):
                entities = _tagged(tags, kind, region, mesh.topology, comm)
            else:
                with shared_errors(comm):
                    entities = _listed(tags, kind, region, mesh.topology)
                # DOLFINx needs each id on every rank, and the compiler one list for all ids.
                pairs = lists.setdefault((id(tags), kind), [])
                if region not in dict(pairs):
                    pairs.append((region, entities))
                integral = integral.reconstruct(subdomain_data=pairs)
            if not anywhere(comm, len(entities)):
                report(
                    f"An integral over subdomain {region} is zero: no {kind.replace('_', ' ')} has "
                    "that id on any rank. Correct the id or the tags, or leave the term out."
                )
        integrals.append(integral)
    return ufl.Form(integrals)


def _tagged(tags: MeshTags, kind: str, region: int, topology: Any, comm: MPI.Comm) -> Any:
    if not (
        numbered_alike(comm, tags.topology, topology) or closes_up(comm, tags.topology, topology)
    ):
        raise EBMError(
            f"The tags of subdomain {region} belong to another mesh than the integral. Make them "
            "on its mesh, or give the measure their mesh as `domain=`."
        )
    dim = {"cell": topology.dim, "ridge": topology.dim - 2, "vertex": 0}.get(kind, topology.dim - 1)
    if tags.dim != dim:
        raise EBMError(
            f"The tags of subdomain {region} mark entities of dimension {tags.dim}, but an "
            f"integral of type {kind} needs dimension {dim}. Give dx cell tags, and ds and dS "
            "facet tags."
        )
    return get_integration_domains(getattr(fem.IntegralType, kind), tags, [region])[0][1]


def _listed(pairs: Any, kind: str, region: int, topology: Any) -> Any:
    width, cells = _WIDTHS[kind], topology.index_map(topology.dim)
    try:
        parts = [np.ravel(entities) for name, entities in pairs if name == region]
        flat = np.concatenate([np.zeros(0, np.int32), *(part for part in parts if part.size)])
        rows = flat.reshape(-1, width)
        if flat.dtype.kind not in "iu" or (flat < 0).any():
            raise ValueError
        if (rows[:, ::2] >= cells.size_local + cells.num_ghosts).any():
            raise ValueError
    except (TypeError, ValueError):
        raise EBMError(
            "`subdomain_data` must be MeshTags, or a list of pairs (id, entities) with the "
            "entities of this rank as `fem.compute_integration_domains` gives them."
        ) from None
    return flat.astype(np.int32)
