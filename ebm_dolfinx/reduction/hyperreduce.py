"""Hyper-reduction: training, saving and loading of cubature rules."""

import contextlib
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np

from ebm_dolfinx._errors import EBMError, StructureError, warn
from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._types import Array
from ebm_dolfinx.forms.form_operator import FormTerm
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.forms.sampling import Cubature, Kernel
from ebm_dolfinx.model.base import BaseModel, system_of
from ebm_dolfinx.model.losses import loss_label
from ebm_dolfinx.reduction import cubature
from ebm_dolfinx.reduction.dirac_frenkel import ManifoldSystem
from ebm_dolfinx.reduction.galerkin import GalerkinSystem, ReducedSystem
from ebm_dolfinx.reduction.lifting import DenseLifting
from ebm_dolfinx.reduction.sampled_system import SampledSystem
from ebm_dolfinx.stepping.settings import require_positive
from ebm_dolfinx.stepping.solution import Polynomial, Solution
from ebm_dolfinx.storage import container
from ebm_dolfinx.system.protocol import Operator, Points, System

#: The most states to train on.
_SAMPLES = 240
_KIND = "cubature rule"


class HyperreducedModel(BaseModel):
    """What `hyperreduce` gives. Its fields are written at the end of a run, not at each step."""

    _system: SampledSystem

    @property
    def weights(self) -> dict[str, Array]:
        """The weights of the chosen cells and facets, for "energy", "j", "r" and each port."""
        return {name: rule.weights.copy() for name, rule in self._system.rules.items()}

    def save(self, path: container.PathLike) -> None:
        """Write the rules, which `load_cubature` reads on any number of ranks. Collective."""
        system = self._system
        tables = {"data_times": container.whole(system.lifting.times)}
        for name, rule in system.rules.items():
            halves = np.divmod(rule.keys, np.uint64(2**32))
            table = np.column_stack([*halves, rule.weights])
            tables[f"rule/{name}"] = container.whole(rule.weights)[0], table
        meta = {
            "rules": list(system.rules),
            "whole_r": bool(system.whole_losses),
            "metric": system.block_metric.tolist(),
            "modes": _mode_counts(system),
        }
        container.write(system.comm, path, _KIND, meta, tables)


def hyperreduce(
    rom: BaseModel, training: Solution | Sequence[Solution], *, rtol: float = 1e-6
) -> HyperreducedModel:
    """Sum a reduced model's nonlinear terms over a few cells, with positive weights. Collective.

    H, j and r keep their structure, so the balance stays exact, and a step costs nothing that
    grows with the mesh.

    Args:
        rom: What `reduce` made of a `Model`, with a basis for each field that is not small.
        training: Runs of the full or the reduced model, with `store=True`.
        rtol: The relative error of each nonlinear term on the training states.
    """
    require_positive("rtol", rtol)
    reduced, full = _galerkin_of(rom)
    slabs = _training_slabs(training, full)
    times = np.array([t for _, slab in slabs for t in (slab.t, (slab.t + slab.end) / 2, slab.end)])
    with _keeping_time(full):
        system = SampledSystem(full, DenseLifting(reduced, np.unique(times)))
        samples = _samples(system, slabs)
        if _negative_in_parts(system, samples):
            system.sample_whole_losses()
            if negative := _negative_in_parts(system, samples):
                raise StructureError(
                    f"{loss_label(negative[0])} is negative on some cells or facets, so weights "
                    "could make it negative as a whole. Write it as a sum of terms that are each "
                    "positive, or use the reduced model without hyper-reduction."
                )
        rules = {
            name: _train(system, name, terms, samples, rtol)
            for name, terms in system.terms().items()
        }
        system.use(rules, _block_metric(system, samples))
    return HyperreducedModel(system)


def load_cubature(path: container.PathLike, rom: BaseModel) -> HyperreducedModel:
    """Hyper-reduce with the rules that `HyperreducedModel.save` wrote. Collective.

    Args:
        rom: The reduced model, on the same mesh and with the same bases as in training.
    """
    reduced, full = _galerkin_of(rom)
    with contextlib.closing(container.Reader(full.comm, path, _KIND)) as file:
        meta, times, rules = file.meta, file.read("data_times").ravel(), {}
        for name in meta["rules"]:
            high, low, weights = file.read(f"rule/{name}").T
            keys = (high.astype(np.uint64) << np.uint64(32)) + low.astype(np.uint64)
            rules[name] = Cubature(keys, weights.copy())
    with _keeping_time(full):
        system = SampledSystem(full, DenseLifting(reduced, times))
    if meta["whole_r"]:
        system.sample_whole_losses()
    terms = system.terms()
    if sorted(terms) != sorted(rules) or meta["modes"] != _mode_counts(system):
        raise EBMError(
            f"The rules in '{path}' are from another model or other bases: they are for the terms "
            f"{sorted(rules)} and {meta['modes']} modes, and this model has {sorted(terms)} and "
            f"{_mode_counts(system)}. Train them again."
        )
    for name, rule in rules.items():
        forms = [form for _, form, _ in _targets(system, name, terms[name])]
        keys = [e.keys() for form in forms for e in system.sampler.integrals(form)]
        if not total(full.comm, np.isin(rule.keys, np.concatenate(keys)).astype(float)).all():
            raise EBMError(f"The rules in '{path}' are from another mesh. Train them again.")
    system.use(rules, np.array(meta["metric"]))
    return HyperreducedModel(system)


def _galerkin_of(rom: BaseModel) -> tuple[GalerkinSystem, FormSystem]:
    system = system_of(rom)
    if type(system) is not GalerkinSystem or not isinstance(system.full, FormSystem):
        raise EBMError(
            "Hyper-reduction takes what `reduce` makes of a UFL `Model` with linear bases. "
            "Hyper-reduce the parts of an interconnection before you join them."
        )
    system.begin_run()
    return system, system.full


@contextlib.contextmanager
def _keeping_time(system: System) -> Iterator[None]:
    times = [float(clock.value) for clock in system.clocks()]
    try:
        yield
    finally:
        for clock, t in zip(system.clocks(), times):
            clock.value = t


def _mode_counts(system: SampledSystem) -> list[int]:
    return [len(modes.coordinates) for modes in system.sampler.modes]


def _training_slabs(training: object, full: System) -> list[tuple[System, Polynomial]]:
    solutions = [training] if isinstance(training, Solution) else training
    if (
        not isinstance(solutions, Sequence)
        or not solutions
        or not all(isinstance(s, Solution) for s in solutions)
    ):
        raise EBMError("`training` must be a Solution, or a list of them, made with store=True.")
    slabs = []
    for solution in solutions:
        system, polynomials = solution._stored()
        layout = (system.full if isinstance(system, ReducedSystem) else system).layout
        outlines = [[(b.kind, b.size) for b in each.blocks] for each in (layout, full.layout)]
        if anywhere(full.comm, outlines[0] != outlines[1]) or isinstance(system, ManifoldSystem):
            raise EBMError("A training run has other fields than the model. Train on its own runs.")
        slabs += [(system, polynomial) for polynomial in polynomials]
    return [slabs[i] for i in np.unique(np.linspace(0, len(slabs) - 1, _SAMPLES // 2).astype(int))]


def _samples(system: SampledSystem, slabs: list[tuple[System, Polynomial]]) -> Points:
    """States and efforts inside the slabs, in the coordinates of the modes."""
    count, rows = min(4, _SAMPLES // len(slabs)), []
    for source, slab in slabs:
        for t in slab.t + slab.tau * (0.5 - 0.5 * np.cos(np.pi * (np.arange(count) + 0.5) / count)):
            vectors = [slab.at(source, t, effort) for effort in (False, True)]
            if isinstance(source, ReducedSystem):
                vectors = [source.expand(vector) for vector in vectors]
            rows.append([*(system.project(v[: system.full.layout.size]) for v in vectors), t])
    return Points(*(np.array(column) for column in zip(*rows)))


def _targets(system: SampledSystem, name: str, terms: list[FormTerm]) -> list[cubature.Target]:
    targets = [cubature.Target([row], form, t.inputs) for t in terms for row, form in t.vectors]
    return (
        [*targets, cubature.Target([], system.other_energy, None)] if name == "energy" else targets
    )


def _train(
    system: SampledSystem, name: str, terms: list[FormTerm], samples: Points, rtol: float
) -> Cubature:
    rule, error = cubature.train(system.sampler, _targets(system, name, terms), samples, rtol)
    if error > rtol:
        warn(f"The cubature of {name} reached an error of {error:.1e}, not rtol = {rtol:g}.")
    return rule


def _negative_in_parts(system: SampledSystem, samples: Points) -> list[str]:
    """The sampled losses that some weights would make negative."""
    return [
        name
        for name, loss in system.to_sample().losses.items()
        if loss.terms and not _is_positive_in_parts(system, loss, samples)
    ]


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
            keys.append(entities.keys())
            powers.append(np.einsum("qed,edq->eq", kernel(few), kernel.bases[0] @ effort.T))
    unique, inverse = np.unique(np.concatenate(keys), return_inverse=True)
    by_entity = np.zeros((len(unique), len(few.times)))
    np.add.at(by_entity, inverse, np.concatenate(powers))
    sums = total(comm, np.array([np.minimum(by_entity, 0).sum(), np.abs(by_entity).sum()]))
    return bool(-sums[0] <= 1e-10 * sums[1])


def _block_metric(system: SampledSystem, samples: Points) -> Array:
    """For each full block, 1 over its effort's squared size if j acts on it: free of units."""
    metric = np.zeros(len(system.full.layout.blocks))
    j = system.full.j
    for term in (j.affine, *j.terms):
        assert isinstance(term, FormTerm)
        for row in {row for row, _ in term.vectors} | {row for row, _, _ in term.matrices}:
            effort = samples.effort[:, system.sampler.modes[row].coordinates]
            metric[row] = 1 / max(float(np.sum(effort**2)), 1e-200)
    return metric
