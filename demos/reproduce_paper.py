"""Draws every figure of section 4 of Altmann, Karsai and Schulze, arXiv:2507.21552.

With --quick it takes coarser and shorter runs. Under mpirun, the ranks divide the figures.

`circuit`, `cahn_hilliard` and `doubly_nonlinear` return a model and its fields. With
`manufactured=True`, an extra port makes a known function of time the exact solution of the
spatially discrete equations.
"""

import argparse
import warnings
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dot, dx, grad, inner

import ebm_dolfinx as ebm

# The ladder network's incidence matrices: capacitors, source, resistors and inductors.
A_C = np.array([[0, 0], [0, -1], [0, 0], [0, 0], [1, 1]])
A_S = np.array([[0], [0], [0], [0], [-1]])
A_R = np.array([[1, 0, 0], [0, -1, 0], [0, 1, 0], [0, 0, -1], [0, 0, 1]])
A_L = np.array([[-1, 0], [1, 0], [0, -1], [0, 1], [0, 0]])


def circuit_matrices():
    """J, R and B for z = (charges, fluxes, source current, potentials)."""
    J, R, B = np.zeros((10, 10)), np.zeros((10, 10)), -np.eye(10)[4]
    J[:5, 5:] = np.hstack([A_C, A_L, A_S]).T
    R[5:, 5:] = A_R @ A_R.T
    return J - J.T, R, B


def circuit_exact(t):
    return np.repeat([np.cos(t), np.sin(t)], [4, 6])


def circuit_forcing(t):
    """What is left of the circuit's equations when `circuit_exact` is put into them."""
    J, R, B = circuit_matrices()
    c, s = np.cos(t), np.sin(t)
    effort = np.repeat([-s, c + 4 * c**3, s], [2, 2, 6])
    return np.repeat([c, -s, 0], [2, 2, 6]) - (J - R) @ effort - B * np.sin(t)


def circuit(manufactured=False, **options):
    """H = |q|^2 / 2 + (|psi|^2 + |psi|^4) / 2, driven by a voltage sin t. Its index is 2."""
    point = ebm.point_mesh()
    names = {"q": 2, "psi": 2, "current": 1, "potential": 5}
    q, psi, current, potential = fields = [ebm.lumped(point, n, name) for name, n in names.items()]
    J, R, B = (ufl.as_tensor(matrix) for matrix in circuit_matrices())

    def stack(by_field):
        return ufl.as_vector([entry for field in fields for entry in by_field[field]])

    ports = {"source": ebm.Port(g=lambda u, phi: u * dot(B, stack(phi)) * dx, u=np.sin)}
    if manufactured:
        q.x.array[:] = psi.x.array[:] = 1.0
        ports["forcing"] = ebm.Port(g=lambda u, phi: dot(u, stack(phi)) * dx, u=circuit_forcing)
    model = ebm.Model(
        z1=q,
        z2=psi,
        z3=[current, potential],
        energy=(dot(q, q) + dot(psi, psi) + dot(psi, psi) ** 2) / 2 * dx,
        j=lambda e, phi: dot(J * stack(e), stack(phi)) * dx,
        r=lambda e, phi: dot(R * stack(e), stack(phi)) * dx,
        ports=ports,
        **options,
    )
    return model, fields


def project(functional, V):
    """The Function whose L2 product with each test function is `functional` of it."""
    u, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-15}
    problem = LinearProblem(
        u * phi * dx, functional(phi), petsc_options=options, petsc_options_prefix="project_"
    )
    return problem.solve()


def cahn_hilliard(n=10, manufactured=False, comm=MPI.COMM_WORLD, eps=0.15):
    """H = integral of eps |grad v|^2 / 2 + (v^2 - 1)^2 / (4 eps), with the potential w in z3."""
    square = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.left)
    V = fem.functionspace(square, ("Lagrange", 1))
    v, w, t = fem.Function(V, name="v"), fem.Function(V, name="w"), fem.Constant(square, 0.0)
    v.interpolate(
        lambda x: 0.1 + 0.6 * np.cos(np.pi * x[0]) * np.cos(2 * np.pi * x[1]) + 0.3 * x[0] * x[1]
    )
    ports, exact = {}, None
    if manufactured:
        v.interpolate(lambda x: 2 * np.exp(-25 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)) - 1)
        bump = v.copy()
        # With v = a(t) bump, the potential is a(t) linear + a(t)^3 cubic.
        linear = project(lambda f: (eps * inner(grad(bump), grad(f)) - bump * f / eps) * dx, V)
        cubic = project(lambda f: bump**3 * f / eps * dx, V)
        a = 1 + ufl.sin(t) / 10
        flux = grad(a * linear + a**3 * cubic)
        ports["forcing"] = ebm.Port(
            g=lambda u, phi: (u[0] * phi[w] + u[1] * phi[w].dx(0) + u[2] * phi[w].dx(1)) * dx,
            u=ufl.as_vector([ufl.cos(t) / 10 * bump, flux[0], flux[1]]),
        )

        def exact(time):
            a = 1 + np.sin(time) / 10
            return a * bump.x.array, a * linear.x.array + a**3 * cubic.x.array

    model = ebm.Model(
        z1=v,
        z3=w,
        energy=(eps / 2 * inner(grad(v), grad(v)) + (v**2 - 1) ** 2 / (4 * eps)) * dx,
        j=lambda e, phi: (e[w] * phi[v] - e[v] * phi[w]) * dx,
        r=lambda e, phi: inner(grad(e[w]), grad(phi[w])) * dx,
        ports=ports,
        t=t,
    )
    return (model, v, w, exact) if manufactured else (model, v, w)


def p_laplacian(s, phi, p):
    """|s'|^(p - 2) s' phi', with the derivative kept finite where s' vanishes."""
    return (s.dx(0) ** 2 + 1e-30) ** ((p - 2) / 2) * s.dx(0) * phi.dx(0)


def doubly_nonlinear(p, q, n, manufactured=False, comm=MPI.COMM_WORLD):
    """dz/dt = p-Laplacian of |z|^(q - 1) z on (0, 1); H = integral of |z|^(q + 1) / (q + 1)."""
    line = mesh.create_unit_interval(comm, n)
    V = fem.functionspace(line, ("Lagrange", 1))
    z, t = fem.Function(V, name="z"), fem.Constant(line, 0.0)
    z.interpolate(lambda x: np.cos(4 * np.pi * x[0]))
    two_points = dx(degree=3)
    ports, exact = {}, None
    if manufactured:
        shape = z.copy()
        effort = project(lambda f: abs(shape) ** (q - 1) * shape * f * two_points, V)
        decay = ufl.exp(-50 * t)
        slope = decay**q * effort.dx(0)
        ports["forcing"] = ebm.Port(
            g=lambda u, phi: (u[0] * phi[z] + u[1] * phi[z].dx(0)) * two_points,
            u=ufl.as_vector([-50 * decay * shape, (slope**2 + 1e-30) ** ((p - 2) / 2) * slope]),
        )

        def exact(time):
            return np.exp(-50 * time) * shape.x.array

    model = ebm.Model(
        z2=z,
        energy=abs(z) ** (q + 1) / (q + 1) * two_points,
        r=lambda e, phi: p_laplacian(e[z], phi[z], p) * two_points,
        ports=ports,
        t=t,
    )
    return (model, z, exact) if manufactured else (model, z)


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
    model, fields = circuit(manufactured=True)
    solution = ebm.solve(model, grid(1, tau), degree=k, store=True)

    def state(t):
        return np.concatenate([solution(field, t).x.array for field in fields])

    norms = np.linalg.norm, lambda z: np.linalg.norm(z[:4])
    return errors(solution, state, circuit_exact, norms)


def cahn_hilliard_errors(k, tau, end=1.5):
    """In v and w together, and in v."""
    model, v, w, exact = cahn_hilliard(manufactured=True, comm=MPI.COMM_SELF)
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
        model, z, exact = doubly_nonlinear(1.5, q, n, True, MPI.COMM_SELF)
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


def panels(columns, rows=1, height=3.6):
    from matplotlib.figure import Figure  # Here, so that importing the models stays quick.

    figure = Figure(figsize=(9, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure, name):
    Path("results").mkdir(exist_ok=True)
    figure.savefig(f"results/paper_{name}.png")
    print(f"Picture: results/paper_{name}.png")


def legend_below(axes):
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, fontsize="small")


def draw_convergence(all_axes, slopes, find_errors, degrees, steps):
    """`slopes` maps each panel's title to the expected order, as a function of k."""
    for k in degrees:
        table = np.array([find_errors(k, tau) for tau in steps])
        for axes, column, slope in zip(all_axes, table.T, slopes.values()):
            (dots,) = axes.loglog(steps, column, "o", label=f"k = {k}, slope {slope(k)}")
            # The line goes through the smallest error that round-off has not reached.
            anchor = np.argmin(np.where(column > 1e-10, column, np.inf))
            line = column[anchor] * (steps / steps[anchor]) ** slope(k)
            axes.loglog(steps, np.where(line > 1e-15, line, np.nan), color=dots.get_color(), lw=1)
    for axes, title in zip(all_axes, slopes):
        axes.set(xlabel="step", ylabel="relative error", title=title)
        axes.tick_params(which="minor", labelbottom=False)
        legend_below(axes)


def draw_balance(axes, title, solutions):
    for label, solution in solutions.items():
        axes.semilogy(solution.t[1:], relative_defect(solution) + 1e-18, label=label, lw=0.8)
    axes.set(xlabel="t", ylabel="relative defect", title=title)
    legend_below(axes)


def draw_circuit(degrees, quick):
    figure, axes = panels(3)
    steps = 1e-3 * 2.0 ** np.arange(7 if quick else 0, 9)
    slopes = {"All variables": lambda k: k - 1 + k % 2, "Charges, fluxes": lambda k: k + k % 2}
    draw_convergence(axes[:2], slopes, circuit_errors, degrees, steps)
    times = grid(0.5 if quick else 5, 1e-2)
    runs = {f"k = {k}": ebm.solve(circuit()[0], times, degree=k) for k in degrees}
    draw_balance(axes[2], "Energy balance", runs)
    save(figure, "circuit")


def fractal_noise(x):
    rng, noise = np.random.default_rng(0), 0 * x[0]
    for a, b in np.ndindex(9, 9):
        wave = np.cos(np.pi * a * x[0] + rng.uniform(0, 7)) * np.cos(
            np.pi * b * x[1] + rng.uniform(0, 7)
        )
        noise += (a + b > 0) * rng.normal() * wave / max(1, np.hypot(a, b))
    return 0.5 * (noise - noise.mean()) / np.abs(noise).max()


def draw_cahn_hilliard(degrees, quick):
    full, v, w = cahn_hilliard(comm=MPI.COMM_SELF)
    times = grid(0.1 if quick else 1.5, 1e-2)

    def run(model, k=3, points=6):
        v.interpolate(fractal_noise)
        options = {"quadrature_points": 2 * k, "projection_points": points, "store": True}
        with unbalanced():
            return ebm.solve(model, times, degree=k, **options)

    training = run(full)
    reduced = ebm.reduce(full, {f: ebm.pod(training.snapshots(f), modes=5) for f in (v, w)})
    runs = {"full": training, "reduced": run(reduced)}

    figure, axes = panels(3, rows=2, height=2.7)
    x, y, _ = v.function_space.tabulate_dof_coordinates().T
    cells, levels = v.function_space.dofmap.list, np.linspace(-1.2, 1.2, 25)
    for row, (name, solution) in zip(axes, runs.items()):
        for panel, t in zip(row, times[-1] * np.array([0, 0.5, 1])):
            image = panel.tricontourf(x, y, cells, solution(v, t).x.array, levels, cmap="RdBu_r")
            panel.set(title=f"{name}, t = {t:g}", aspect=1)
    figure.colorbar(image, ax=axes, label="v")
    save(figure, "cahn_hilliard_states")

    figure, axes = panels(2, height=4)
    for panel, name, model in zip(axes, runs, (full, reduced)):
        cases = [(k, points) for k in degrees[1:] for points in (k, 2 * k)]
        draw_balance(panel, name, {f"k = {k}, {s} points": run(model, k, s) for k, s in cases})
    save(figure, "cahn_hilliard_balance")

    figure, axes = panels(3)
    for (name, solution), style in zip(runs.items(), ("-", "--")):
        axes[0].plot(solution.t, solution.energy, style, label=name)
    axes[0].set(xlabel="t", title="Energy")
    legend_below(axes[0])
    steps = 1.5 / 2.0 ** np.arange(3, 5 if quick else 9)
    slopes = {"v and w": lambda k: k, "v": lambda k: k + 1}
    draw_convergence(axes[1:], slopes, cahn_hilliard_errors, degrees, steps)
    save(figure, "cahn_hilliard_convergence")


def draw_doubly_nonlinear_balance(degrees, quick):
    figure, axes = panels(2, height=4)
    for panel, q in zip(axes, (1.5, 3)):
        runs = {}
        for k, points in [(d, count) for d in degrees for count in (2 * d, None)]:
            model, _ = doubly_nonlinear(1.5, q, 50, comm=MPI.COMM_SELF)
            options = {"quadrature_points": 2 * k, "projection_points": points}
            with unbalanced():
                solution = ebm.solve(model, grid(1e-3 if quick else 0.1, 2e-4), degree=k, **options)
            runs[f"k = {k}, {points or 'automatic'} points"] = solution
        draw_balance(panel, f"p = 1.5, q = {q}", runs)
    save(figure, "doubly_nonlinear_balance")


def draw_doubly_nonlinear_convergence(degrees, quick):
    steps = 1e-4 * 2.0 ** np.arange(5 if quick else 0, 7)
    slopes = {f"p = 1.5, q = {q}": lambda k: k + 1 for q in (1.5, 3)}
    for projected, name in (True, "convergence"), (False, "no_projection"):

        def find_errors(k, tau, projected=projected):
            return [doubly_nonlinear_errors(k, tau, q, projected)[0] for q in (1.5, 3)]

        figure, axes = panels(2, height=4)
        draw_convergence(axes, slopes, find_errors, degrees[1:], steps)
        save(figure, f"doubly_nonlinear_{name}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    parts = [draw_circuit, draw_cahn_hilliard]
    parts += [draw_doubly_nonlinear_convergence, draw_doubly_nonlinear_balance]
    for draw in parts[MPI.COMM_WORLD.rank :: MPI.COMM_WORLD.size]:
        draw((1, 2) if quick else (1, 2, 3, 4), quick)
