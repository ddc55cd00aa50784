"""Models on periodic meshes: boundaries, tags, files and reduction."""

import numpy as np
import pfhub_periodic
import pytest
import ufl
from dolfinx import graph, io, mesh
from helpers import (
    WORLD,
    allen_cahn,
    boundary,
    function,
    heat,
    integral,
    norm,
    relative_defect,
    run_python,
    square,
)
from test_hyperreduction import compare
from test_output_elements import SUFFIXES, written
from test_periodic_meshes import rebuilt, wavy
from ufl import avg, dS, dx, inner, jump

import ebm_dolfinx as ebm

TAU = 2 * np.pi


def ripple(x):
    return np.sin(TAU * x[0] + 1) + np.cos(TAU * (x[0] + x[1])) / 2


@pytest.mark.three_ranks
def test_wave_packet_crosses_the_seam_by_fluxes():
    ring = ebm.periodic_mesh(mesh.create_unit_interval(WORLD, 12), [[1]])
    u = function(ring, ("DG", 4), values=lambda x: np.exp(np.cos(TAU * x[0])))
    x, n = ufl.SpatialCoordinate(ring)[0], ufl.FacetNormal(ring)
    model = ebm.Model(
        z2=u,
        energy=u**2 / 2 * dx,
        j=lambda e, phi: e[u] * phi[u].dx(0) * dx - avg(e[u]) * jump(phi[u], n)[0] * dS,
    )
    solution = ebm.solve(model, np.linspace(0, 0.7, 36))
    assert norm(u - ufl.exp(ufl.cos(TAU * (x - 0.7)))) < 1e-4
    assert np.ptp(solution.energy) < 1e-13


@pytest.mark.parallel
def test_pfhub_demo_lies_within_5_percent_of_the_uploads():
    solution, _, energies = pfhub_periodic.run(n=32, end=50)
    for t in 20, 50:
        assert pfhub_periodic.UPLOADS[t] == pytest.approx([energies[t]] * 2, rel=0.05)
    assert np.ptp(solution.observed["mass"]) < 1e-12 * solution.observed["mass"][0]
    assert relative_defect(solution) < 1e-10


def carried(tags, original, domain):
    nodes = mesh.entities_to_geometry(original, tags.dim, tags.indices)
    nodes = original.geometry.input_global_indices[nodes]
    facets, values = io.distribute_entity_data(domain, tags.dim, nodes, tags.values)
    domain.topology.create_connectivity(tags.dim, domain.topology.dim)
    return mesh.meshtags_from_entities(domain, tags.dim, graph.adjacencylist(facets), values)


@pytest.mark.three_ranks
@pytest.mark.parametrize("source", ["located", "original", "carried", "file"])
def test_channel_with_data_on_one_wall_and_a_flux_through_the_other(source, folder):
    original = square(8)
    channel = ebm.periodic_mesh(original, [[1, 0]])
    tagged = channel if source == "located" else original
    walls = boundary(tagged, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    heights = mesh.compute_midpoints(tagged, 1, walls)[:, 1]
    tags = mesh.meshtags(tagged, 1, walls, np.rint(1 + heights).astype(np.int32))
    own = tags if source == "located" else carried(tags, original, channel)
    if source == "file":
        with io.XDMFFile(WORLD, folder / "mesh.xdmf", "w") as file:
            file.write_mesh(original)
            file.write_meshtags(tags, original.geometry)
        with io.XDMFFile(WORLD, folder / "mesh.xdmf", "r") as file:
            channel = ebm.periodic_mesh(file.read_mesh(), [[1, 0]])
            channel.topology.create_connectivity(1, 2)
            own = file.read_meshtags(channel, tags.name)
    ds = ufl.Measure("ds", domain=channel, subdomain_data=tags if source == "original" else own)
    x, y = ufl.SpatialCoordinate(channel)
    steady = ufl.sin(TAU * x + 1) * ufl.exp(-TAU * y) + 3 * y
    u = function(channel, ("Lagrange", 3))
    flux = ebm.Port(lambda f, phi: f * phi[u] * ds(2), steady.dx(1))
    model = heat(u, ports={"top": flux}, bcs={u: ebm.Dirichlet(steady, own.find(1))})
    ebm.solve(model, [0, 1e3, 2e3], damping=1, project_start=True)
    assert norm(u - steady) < 3e-4


@pytest.mark.parallel
def test_cell_tags_of_the_original_serve_and_those_of_other_meshes_do_not():
    original = square(6)
    u = function(ebm.periodic_mesh(original, np.eye(2)), values=lambda x: 1 + 0 * x[0])

    def energy_on_the_right_of(domain):
        cells = mesh.locate_entities(domain, 2, lambda x: x[0] > 0.49)
        right = dx(
            1, domain=u.function_space.mesh, subdomain_data=mesh.meshtags(domain, 2, cells, 1)
        )
        x = ufl.SpatialCoordinate(u.function_space.mesh)[0]
        model = ebm.Model(z2=u, energy=u**2 * dx + x * u**2 * right)
        return ebm.solve(model, [0, 1]).energy[0]

    assert energy_on_the_right_of(original) == pytest.approx(1 + 3 / 8)
    with pytest.raises(ebm.EBMError, match="another mesh"):
        energy_on_the_right_of(mesh.create_unit_square(WORLD, 4, 9))


@pytest.mark.parallel
def test_facets_of_the_original_in_dirichlet_data_are_noticed():
    original = square(8)
    u = function(ebm.periodic_mesh(original, [[1, 0]]), ("Lagrange", 3))
    with pytest.warns(ebm.EBMWarning, match="Locate them on the periodic mesh"):
        heat(u, bcs={u: ebm.Dirichlet(0.0, boundary(original, lambda x: x[1] < 1e-9))})
    seam = mesh.locate_entities(u.function_space.mesh, 1, lambda x: abs(x[0] - 0.5) > 0.49)
    assert WORLD.allreduce(len(seam)) >= 8
    heat(u, bcs={u: ebm.Dirichlet(0.0, seam)})


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("degree", [1, 4])
def test_output_shows_both_sides_of_the_seam(folder, suffix, degree):
    torus = ebm.periodic_mesh(rebuilt("triangle", (8, 8), degree), np.eye(2))
    u = function(torus, ("Lagrange", 4), values=ripple)
    ((x, values),) = written([u], folder / f"u{suffix}", ["u"])
    assert values.ravel() == pytest.approx(ripple(x.T), abs=2e-3)
    for corner in np.ndindex(2, 2):
        assert np.abs(x[:, :2] - corner).sum(axis=1).min() < 1e-12


@pytest.mark.parallel
def test_reduction_and_hyperreduction():
    u = function(ebm.periodic_mesh(square(10), np.eye(2)), values=ripple)
    full, _, sampled = compare(allen_cahn(u), [u], modes=5)
    assert relative_defect(full) < 1e-11 and len(sampled.weights["energy"]) < 200


def stored_run(folder, is_first):
    """Write a checkpoint, a basis and a cubature rule, or go on from them; print the results."""
    torus = ebm.periodic_mesh(rebuilt("triangle", degree=2, move=wavy, ranks=3), np.eye(2))
    u = function(torus, ("DG", 0), "u", ripple)
    a = function(torus, ("N1curl", 2), "a", lambda x: [ripple(x), ripple(x[::-1][1:])])
    w = function(torus, ("Lagrange", 3), "w", ripple)
    fields, times = [u, a, w], np.linspace(0, 0.1, 5)
    model = ebm.Model(
        z1=fields,
        energy=(ufl.curl(a) - w) ** 2 / 50 * dx(degree=6) + jump(u) ** 4 * dS(degree=2),
        r=lambda e, phi: sum(inner(e[f], phi[f]) for f in fields) * dx(degree=6),
    )
    start = [f.x.array.copy() for f in fields]
    options = {"checkpoint": f"{folder}/run.ebm", "resume": not is_first}
    ebm.solve(model, times, callback=lambda step: is_first and step.t > 0.04, **options)
    if is_first:
        ebm.solve(model, times[2:])
    results = [integral(inner(f, f) * dx(degree=6)) for f in fields]
    for field, values in zip(fields, start):
        field.x.array[:] = values
    if is_first:
        full = ebm.solve(model, times, store=True)
        for f in fields:
            ebm.pod(full.snapshots(f), modes=3).save(f"{folder}/{f.name}.ebm")
    bases = {f: ebm.load_basis(f"{folder}/{f.name}.ebm", f.function_space) for f in fields}
    reduced = ebm.reduce(model, bases)
    if is_first:
        ebm.hyperreduce(reduced, full, rtol=1e-9).save(f"{folder}/rule.ebm")
    for field, values in zip(fields, start):
        field.x.array[:] = values
    results.append(ebm.solve(ebm.load_cubature(f"{folder}/rule.ebm", reduced), times).energy[-1])
    if WORLD.rank == 0:
        print("results", *results)


@pytest.mark.starts_mpirun
def test_files_of_one_rank_serve_on_three(tmp_path):
    call = "from mpi4py import MPI; import test_periodic_models as t; t.stored_run('.', {})"
    outputs = [run_python("-c", call.format(n == 1), ranks=n, cwd=tmp_path) for n in (1, 3)]
    first, second = (np.array(text.split("results")[1].split(), float) for text in outputs)
    assert second == pytest.approx(first, rel=1e-10)
