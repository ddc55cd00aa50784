"""Hyper-reduction: training, saving and loading of cubature rules."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ebm_dolfinx._errors import EBMError, StructureError, warn
from ebm_dolfinx._parallel import total
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Array, Field
from ebm_dolfinx.forms.form_operator import FormTerm
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.forms.sampling import Cubature, Kernel
from ebm_dolfinx.model.base import BaseModel, system_of
from ebm_dolfinx.model.losses import loss_label
from ebm_dolfinx.reduction import cubature, rule_file
from ebm_dolfinx.reduction.basis import Basis
from ebm_dolfinx.reduction.galerkin import GalerkinSystem
from ebm_dolfinx.reduction.lifting import DenseLifting
from ebm_dolfinx.reduction.sampled_system import SampledSystem
from ebm_dolfinx.reduction.training import Samples, Training
from ebm_dolfinx.stepping.settings import require_positive
from ebm_dolfinx.stepping.solution import Solution
from ebm_dolfinx.storage import container
from ebm_dolfinx.system.conditions import keeping_time
from ebm_dolfinx.system.protocol import Operator, Points

#: The most sets of parameters at which the losses are tested entity by entity.
_TESTED = 4


class HyperreducedModel(BaseModel):
    """What `hyperreduce`, `greedy` and `load_cubature` give. It is solved like any model."""

    _system: SampledSystem

    @property
    def weights(self) -> dict[str, Array]:
        """The weights of the chosen cells and facets, for "energy", "j", "r" and each port."""
        return {name: rule.weights.copy() for name, rule in self._system.rules.items()}

    @property
    def bases(self) -> dict[Field, Basis]:
        """What `reduce` was given, and needs again before `load_cubature`."""
        given, blocks = self._system.reduced.given, self._system.full.workspace.block
        return {field: given[block] for field, block in blocks.items() if block in given}

    @single_threaded
    def save(self, path: container.PathLike) -> None:
        """Write the rules to `path`, for `load_cubature` on any number of ranks. Collective."""
        rule_file.save(self._system, path)


@single_threaded
def hyperreduce(
    rom: BaseModel, training: Solution | Sequence[Solution], *, rtol: float = 1e-6
) -> HyperreducedModel:
    """Sum a reduced model's nonlinear terms over a few cells, with positive weights. Collective.

    H, j and r keep their structure, so the balance stays exact, and a step costs nothing that
    grows with the mesh.

    Args:
        rom: What `reduce` made of a `Model`, with a basis for each field that is not small.
        training: Runs with `store=True`: of the full or the reduced model, or of an
            interconnection that holds either. Each counts with the parameters that it had.
        rtol: The relative error of each nonlinear term on the training states. A term that
            changes little within a run is measured against that change.
    """
    require_positive("rtol", rtol)
    reduced, full = _galerkin_of(rom)
    runs = Training(training, full)
    with keeping_time(full):
        system = SampledSystem(full, reduced, DenseLifting(reduced, runs.boundary_data()))
        samples = runs.samples(system)
        if _negative_in_parts(system, samples):
            system.sample_whole_losses()
            if negative := _negative_in_parts(system, samples):
                raise StructureError(
                    f"{loss_label(negative[0])} is negative on some cells or facets, so weights "
                    "could make it negative as a whole. Write it as a sum of terms that are each "
                    "positive, or use the reduced model without hyper-reduction."
                )
        rules = {name: _train(system, name, samples, rtol) for name in system.terms()}
        system.use(rules)
        system.weigh(_metric(system, samples))
        if system.spots.size:
            system.spots.yardstick = runs.yardstick(system)
    return HyperreducedModel(system)


@single_threaded
def load_cubature(path: container.PathLike, rom: BaseModel) -> HyperreducedModel:
    """Hyper-reduce with the rules that `HyperreducedModel.save` wrote. Collective.

    Args:
        path: The file.
        rom: The reduced model, on the same mesh and with the same bases as in training.
    """
    reduced, full = _galerkin_of(rom)
    with keeping_time(full):
        return HyperreducedModel(rule_file.load(path, reduced, full))


def _galerkin_of(rom: BaseModel) -> tuple[GalerkinSystem, FormSystem]:
    system = system_of(rom)
    if type(system) is not GalerkinSystem or not isinstance(system.full, FormSystem):
        raise EBMError(
            "Hyper-reduction takes what `reduce` makes of a UFL `Model` with linear bases. "
            "Hyper-reduce the parts of an interconnection before you join them."
        )
    system.begin_run()
    return system, system.full


def _train(system: SampledSystem, name: str, samples: list[Samples], rtol: float) -> Cubature:
    rule, error = cubature.train(system.sampler, system.targets(name), samples, rtol)
    if error > rtol:
        warn(f"The cubature of {name} reached an error of {error:.1e}, not rtol = {rtol:g}.")
    return rule


def _negative_in_parts(system: SampledSystem, samples: list[Samples]) -> list[str]:
    """The sampled losses that some weights would make negative."""
    negative: list[str] = []
    if "r" not in system.terms():
        return negative
    for entities in system.entities("r"):
        # Before a training run puts its own mesh in place.
        system.sampler.keys(entities)
    for conditions, points in samples[:: -(-len(samples) // _TESTED)]:
        with conditions.restored():
            system.full.operators()
            negative += [
                name
                for name, loss in system.to_sample().losses.items()
                if loss.terms and not _is_positive_in_parts(system, loss, points)
            ]
    return negative


def _is_positive_in_parts(system: SampledSystem, loss: Operator, samples: Points) -> bool:
    """Whether a loss is positive in its linear part and on each entity."""
    comm, sampler = system.comm, system.sampler
    if (matrix := system.map.matrix(loss.by_effort)) is not None:
        linear = total(comm, matrix.toarray())
        sizes = np.sqrt(
            np.maximum(np.abs(linear.diagonal()), 1e-12 * np.abs(linear).max()) + 1e-300
        )
        if np.linalg.eigvalsh((linear + linear.T) / np.outer(sizes, sizes))[0] < -1e-4:
            return False
    few = Points(*(values[:: max(1, len(samples.times) // 8)] for values in samples))
    keys, powers = [], []
    terms = [term for term in loss.terms if isinstance(term, FormTerm)]
    for row, form in (vector for term in terms for vector in term.vectors):
        effort = few.effort[:, sampler.modes[row].coordinates]
        for entities in sampler.integrals(form):
            kernel = Kernel(entities, np.ones(len(entities)), [row], sampler, MPI.COMM_SELF)
            keys.append(sampler.keys(entities))
            powers.append(np.einsum("qed,edq->eq", kernel(few), kernel.bases[0] @ effort.T))
    unique, inverse = np.unique(np.concatenate(keys), return_inverse=True)
    by_entity = np.zeros((len(unique), len(few.times)))
    np.add.at(by_entity, inverse, np.concatenate(powers))
    sums = total(comm, np.array([np.minimum(by_entity, 0).sum(), np.abs(by_entity).sum()]))
    return bool(-sums[0] <= 1e-10 * sums[1])


def _metric(system: SampledSystem, samples: list[Samples]) -> list[float]:
    """For each part of the coordinates, the mean square of the sampled terms of j.

    The correction is then as small as can be beside each part's own terms, whatever its unit. It
    spares linear constraints, whose multipliers may be zero.
    """
    j, squares = system.sampled_j(), np.zeros(system.layout.size)
    for conditions, points in samples if j.terms else ():
        with conditions.restored():
            system.full.workspace.update_doubles()
            squares += (np.nan_to_num(j.values(points), posinf=0.0, neginf=0.0) ** 2).sum(axis=0)
    metric = np.array([squares[numbers].mean() for numbers in system.map.coordinates])
    return list(system.comm.bcast(metric / (metric.max() or 1.0)))
