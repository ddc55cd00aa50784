"""Draws every figure of section 4 of Altmann, Karsai and Schulze, arXiv:2507.21552.

Run it on one rank. With --quick it takes coarser and shorter runs, in a few seconds.
"""

import argparse
import warnings
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import paper_models as models
from pictures import panels, save, show

import ebm_dolfinx as ebm


@contextmanager
def unbalanced():
    """For the runs whose point is that the balance breaks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ebm.EBMWarning)
        yield


def grid(end, tau):
    return np.linspace(0, end, round(end / tau) + 1)


def relative_defect(solution):
    return np.abs(solution.defect) / np.abs(np.diff(solution.energy)).max()


def errors(solution, state, exact, norms):
    """Each norm's largest error over the run, relative to the largest solution."""
    # Points that fall on all parts of the slabs, whatever their number, and the slabs' ends.
    inside = solution.t[-1] * (np.arange(1, 200) * 0.6180339887498949 % 1)
    times = np.concatenate([inside, solution.t[1 :: max(1, len(solution.t) // 50)]])
    pairs = [(state(t) - exact(t), exact(t)) for t in times]
    return [max(n(e) for e, _ in pairs) / max(n(x) for _, x in pairs) for n in norms]


def circuit_errors(k, tau):
    """In all variables, and in the charges and fluxes."""
    model, fields = models.circuit(manufactured=True)
    solution = ebm.solve(model, grid(1, tau), degree=k, store=True)

    def state(t):
        return np.concatenate([solution(field, t).x.array for field in fields])

    norms = np.linalg.norm, lambda z: np.linalg.norm(z[:4])
    return errors(solution, state, models.circuit_exact, norms)


def cahn_hilliard_errors(k, tau, end=1.5):
    """In v and w together, and in v."""
    model, v, w, exact = models.cahn_hilliard(manufactured=True, comm=MPI.COMM_SELF)
    solution = ebm.solve(model, grid(end, tau), degree=k, quadrature_points=2 * k, store=True)

    def state(t):
        return np.array([solution(v, t).x.array, solution(w, t).x.array])

    norms = np.linalg.norm, lambda z: np.linalg.norm(z[0])
    return errors(solution, state, lambda t: np.array(exact(t)), norms)


def without_time_projection(q, n, p=1.5):
    """The manufactured doubly nonlinear problem, with r applied to dH/dz itself.

    As a model, that is an r that depends on the state and ignores the effort.
    """
    h, gauss = 1 / n, 0.5 + np.array([-1, 1]) / np.sqrt(12)
    left, right = np.eye(n, n + 1), np.eye(n, n + 1, 1)
    at_points, slope = np.vstack([(1 - s) * left + s * right for s in gauss]), (right - left) / h
    inverse_mass = np.linalg.inv(h / 2 * at_points.T @ at_points)
    shape = np.cos(4 * np.pi * np.linspace(0, 1, n + 1))

    def gradient(z):
        return h / 2 * at_points.T @ (abs(at_points @ z) ** (q - 1) * (at_points @ z))

    def r(z, e):
        s = slope @ inverse_mass @ gradient(z)
        return h * inverse_mass @ slope.T @ ((s**2 + 1e-30) ** (p / 2 - 1) * s)

    def r_by_state(z, e):
        s = slope @ inverse_mass @ gradient(z)
        stiffness = (s**2 + 1e-30) ** (p / 2 - 2) * ((p - 1) * s**2 + 1e-30)
        hessian = h / 2 * q * at_points.T * abs(at_points @ z) ** (q - 1) @ at_points
        return h * inverse_mass @ slope.T * stiffness @ slope @ inverse_mass @ hessian

    def exact(t):
        return np.exp(-50 * t) * shape

    model = ebm.MatrixModel(
        z2=shape,
        energy=np.eye(n + 1),
        r=(r, lambda z, e: np.zeros((n + 1, n + 1)), r_by_state),
        ports={"forcing": ebm.Port(np.eye(n + 1), lambda t: -50 * exact(t) + r(exact(t), None))},
        check_structure=False,
    )
    return model, exact


def doubly_nonlinear_errors(k, tau, q, projected, n=25):
    """In the W^(1, p) norm."""
    points = {"quadrature_points": 2 * k, "projection_points": 2 * k}
    if projected:
        model, z, exact = models.doubly_nonlinear(1.5, q, n, True, MPI.COMM_SELF)
        order = np.argsort(z.function_space.tabulate_dof_coordinates()[:, 0])
    else:
        (model, exact), z, order = without_time_projection(q, n), "z2", np.arange(n + 1)
    with unbalanced():
        solution = ebm.solve(model, grid(0.1, tau), degree=k, store=True, **points)

    def norm(values):
        terms = np.concatenate([values[order], n * np.diff(values[order])])
        return np.sum(abs(terms) ** 1.5) ** (1 / 1.5)

    def state(t):
        return solution(z, t).x.array if projected else solution(z, t)

    return errors(solution, state, exact, [norm])


def draw_convergence(all_axes, titles, find_errors, degrees, steps):
    for k in degrees:
        table = np.array([find_errors(k, tau) for tau in steps])
        for axes, column in zip(all_axes, table.T):
            axes.loglog(steps, column, "o-", label=f"k = {k}")
    for axes, title in zip(all_axes, titles):
        axes.set(xlabel="tau", ylabel="relative error", title=title)
        axes.legend()


def draw_balance(axes, title, solutions):
    for label, solution in solutions.items():
        axes.semilogy(solution.t[1:], relative_defect(solution) + 1e-18, label=label)
    axes.set(xlabel="t", ylabel="relative defect", title=title)
    axes.legend(fontsize="small")


def circuit(degrees, quick):
    figure, axes = panels(3)
    steps = 1e-3 * 2.0 ** np.arange(7 if quick else 0, 9)
    draw_convergence(axes[:2], ["All variables", "Charges, fluxes"], circuit_errors, degrees, steps)
    times = grid(0.5 if quick else 5, 1e-2)
    runs = {f"k = {k}": ebm.solve(models.circuit()[0], times, degree=k) for k in degrees}
    draw_balance(axes[2], "Energy balance", runs)
    save(figure, "paper_circuit")


def fractal_noise(x):
    rng, noise = np.random.default_rng(0), 0 * x[0]
    for a, b in np.ndindex(9, 9):
        wave = np.cos(np.pi * a * x[0] + rng.uniform(0, 7)) * np.cos(
            np.pi * b * x[1] + rng.uniform(0, 7)
        )
        noise += (a + b > 0) * rng.normal() * wave / max(1, np.hypot(a, b))
    return 0.5 * (noise - noise.mean()) / np.abs(noise).max()


def cahn_hilliard(degrees, quick):
    full, v, w = models.cahn_hilliard(comm=MPI.COMM_SELF)
    times = grid(0.1 if quick else 1.5, 1e-2)

    def run(model, k=3, points=6):
        v.interpolate(fractal_noise)
        options = {"quadrature_points": 2 * k, "projection_points": points, "store": True}
        with unbalanced():
            return ebm.solve(model, times, degree=k, **options)

    training = run(full)
    reduced = ebm.reduce(full, {f: ebm.pod(training.snapshots(f), modes=5) for f in (v, w)})
    runs = {"full": training, "reduced": run(reduced)}

    figure, axes = panels(3, rows=2)
    for row, (name, solution) in zip(axes, runs.items()):
        for panel, t in zip(row, times[-1] * np.array([0, 0.5, 1])):
            show(panel, solution(v, t), f"{name}, t = {t:g}", cmap="RdBu_r", vmin=-1, vmax=1)
    save(figure, "paper_cahn_hilliard_states")

    figure, axes = panels(2)
    for panel, name, model in zip(axes, runs, (full, reduced)):
        cases = [(k, points) for k in degrees[1:] for points in (k, 2 * k)]
        draw_balance(panel, name, {f"k = {k}, s_Pi = {s}": run(model, k, s) for k, s in cases})
    save(figure, "paper_cahn_hilliard_balance")

    figure, axes = panels(3)
    for (name, solution), style in zip(runs.items(), ("-", "--")):
        axes[0].plot(solution.t, solution.energy, style, label=name)
    axes[0].set(xlabel="t", title="Energy")
    axes[0].legend()
    steps = 1.5 / 2.0 ** np.arange(3, 5 if quick else 9)
    draw_convergence(axes[1:], ["v and w", "v"], cahn_hilliard_errors, degrees, steps)
    save(figure, "paper_cahn_hilliard_convergence")


def doubly_nonlinear(degrees, quick):
    figure, axes = panels(2)
    for panel, q in zip(axes, (1.5, 3)):
        runs = {}
        for k, points in [(d, count) for d in degrees for count in (2 * d, None)]:
            model, _ = models.doubly_nonlinear(1.5, q, 50, comm=MPI.COMM_SELF)
            options = {"quadrature_points": 2 * k, "projection_points": points}
            with unbalanced():
                solution = ebm.solve(model, grid(1e-3 if quick else 0.1, 2e-4), degree=k, **options)
            runs[f"k = {k}, s_Pi = {points or 'automatic'}"] = solution
        draw_balance(panel, f"p = 1.5, q = {q}", runs)
    save(figure, "paper_doubly_nonlinear_balance")

    steps = 1e-4 * 2.0 ** np.arange(5 if quick else 0, 7)
    for projected, name in (True, "convergence"), (False, "no_projection"):
        figure, axes = panels(2)
        for panel, q in zip(axes, (1.5, 3)):

            def find_errors(k, tau, q=q, projected=projected):
                return doubly_nonlinear_errors(k, tau, q, projected)

            draw_convergence([panel], [f"p = 1.5, q = {q}"], find_errors, degrees[1:], steps)
        save(figure, f"paper_doubly_nonlinear_{name}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    if MPI.COMM_WORLD.rank == 0:
        for section in (circuit, cahn_hilliard, doubly_nonlinear):
            section((1, 2) if quick else (1, 2, 3, 4), quick)
