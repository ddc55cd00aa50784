"""The ledger as CSV, and plots."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array
from ebm_dolfinx.reduction.basis import Basis
from ebm_dolfinx.stepping.solution import Solution
from ebm_dolfinx.storage import container


def write_csv(solution: Solution, path: container.PathLike) -> None:
    """Write the ledger with all its digits, a row for each time. Collective.

    The entries of a slab stand in the row of its end, so they are empty in the first row.

    Args:
        solution: The run.
        path: The CSV file.
    """
    columns = {name: getattr(solution, name) for name in ("dissipated", "supplied", "defect")}
    columns |= {f"supplied:{name}": values for name, values in solution.supplied_by.items()}
    columns |= _by_component("output", solution.outputs)
    observed = _by_component("observed", solution.observed)
    columns |= {f"dissipated:{name}": values for name, values in solution.dissipated_by.items()}

    def write(file_path: Path) -> None:
        slabs = [[""] * len(columns), *np.column_stack(list(columns.values())).tolist()]
        with file_path.open("w", newline="", encoding="utf-8") as file:
            table = csv.writer(file)
            table.writerow(["t", "energy", *columns, *observed])
            nodes = np.column_stack([solution.t, solution.energy, *observed.values()])
            for (t, energy, *values), entries in zip(nodes.tolist(), slabs):
                table.writerow([t, energy, *entries, *values])

    _on_first_rank(solution._comm, path, write)


def _by_component(kind: str, records: dict[str, Array]) -> dict[str, Array]:
    return {
        f"{kind}:{name}" + "".join(f"[{i}]" for i in index): values[:, *index]
        for name, values in records.items()
        for index in np.ndindex(values.shape[1:])
    }


def plot_energy(solution: Solution, target: Any) -> None:
    """Plot H, and the energy dissipated and supplied so far; if there are several losses, each too.

    Args:
        solution: The run.
        target: A matplotlib Axes to draw on; or a file to write, which is collective.
    """

    def draw(axes: Any) -> None:
        axes.plot(solution.t, solution.energy, label="energy H")
        for name in ("dissipated", "supplied"):
            if (values := getattr(solution, name)).any():
                axes.plot(solution.t, np.append(0, np.cumsum(values)), "--", label=name)
        losses = {name: values for name, values in solution.dissipated_by.items() if values.any()}
        for name, values in losses.items() if len(losses) > 1 else ():
            axes.plot(solution.t, np.append(0, np.cumsum(values)), ":", label=f"lost to {name}")
        axes.set(xlabel="t", title="Energy")
        axes.legend()

    _plot(solution._comm, target, draw)


def plot_balance(solution: Solution, target: Any) -> None:
    """Plot the size of each slab's change of H and of its defect.

    Args:
        solution, target: As for `plot_energy`.
    """

    def draw(axes: Any) -> None:
        series = {"|change of H|": np.diff(solution.energy), "|defect|": solution.defect}
        for label, values in series.items():
            axes.plot(solution.t[1:], np.where(values == 0, np.nan, abs(values)), ".", label=label)
        if any(values.any() for values in series.values()):
            axes.set_yscale("log")
        axes.set(xlabel="t", title="Balance of each step")
        axes.legend()

    _plot(solution._comm, target, draw)


def plot_singular_values(basis: Basis, target: Any) -> None:
    """Plot the singular values, with those of the kept modes marked.

    Args:
        basis: What `pod` gave.
        target: As for `plot_energy`.
    """

    def draw(axes: Any) -> None:
        values, kept = basis.singular_values, len(basis)
        numbers = np.arange(1, len(values) + 1)
        axes.semilogy(numbers[:kept], values[:kept], "o", label="kept")
        axes.semilogy(numbers[kept:], values[kept:], ".", label="dropped")
        axes.set(xlabel="mode", title="Singular values")
        axes.legend()

    _plot(basis._space.comm, target, draw)


def _plot(comm: MPI.Comm, target: Any, draw: Callable[[Any], None]) -> None:
    if hasattr(target, "plot"):
        draw(target)
        return

    def write(path: Path) -> None:
        try:
            from matplotlib.figure import Figure
        except ImportError as error:
            raise EBMError("Plots need matplotlib: `pip install matplotlib`.") from error
        figure = Figure(figsize=(5.5, 4), layout="constrained")
        draw(figure.subplots())
        figure.savefig(path, dpi=120)

    _on_first_rank(comm, target, write)


def _on_first_rank(comm: MPI.Comm, path: container.PathLike, write: Callable[[Path], None]) -> None:
    with container.writing(comm, Path(path)):
        if comm.rank == 0:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            if comm.size == MPI.COMM_WORLD.size or not Path(path).suffix:
                write(Path(path))
                return
            # Ranks with a copy each, as of a loaded ledger, may all be writing this file.
            own = Path(path).with_stem(f"{Path(path).stem}.partial{MPI.COMM_WORLD.rank}")
            write(own)
            own.replace(path)
