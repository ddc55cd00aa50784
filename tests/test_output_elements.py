"""Whatever solves can be written and stored."""

from xml.etree import ElementTree

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from helpers import WORLD, dealt, function, run_python, square
from ufl import dx, inner

import ebm_dolfinx as ebm

needs_adios2 = pytest.mark.skipif(not hasattr(io, "VTXWriter"), reason="needs ADIOS2")
SUFFIXES = [".xdmf", pytest.param(".bp", marks=needs_adios2)]
READ = """
import sys, numpy as np
path, result, *names = sys.argv[1:]
if path.endswith(".bp"):
    import adios2
    with adios2.Stream(path, "r") as file:
        for _ in file.steps():
            found = file.engine.blocks_info("geometry", 0)
            blocks = [b for b, block in enumerate(found) if not block["Count"].startswith("0")]
            arrays = [np.vstack([file.read(n, block_id=b) for b in blocks]) for n in names]
else:
    import h5py
    arrays = [h5py.File(path)[name][:] for name in names]
np.savez(result, *arrays)
"""


def written(fields, path, names):
    """The places of a field's values and those values, for each name, at the start of a run."""
    model = ebm.Model(
        z1=fields,
        energy=sum(inner(f, f) * dx for f in fields),
        r=lambda e, phi: sum(inner(e[f], phi[f]) * dx for f in fields),
    )
    ebm.solve(model, [0, 1], output=ebm.Output(path, times=[0]), checkpoint=f"{path}.ebm")
    result = path.with_name(f"arrays{WORLD.rank}.npz")
    if path.suffix == ".bp":
        keys, source = ["geometry", "geometry", *names], path
    else:
        tree, source = ElementTree.parse(path), path.with_suffix(".h5")
        found = {item.get("Name"): item[0] for item in tree.iter("Attribute")}
        items = [tree.find(".//Geometry")[0], tree.find(".//Topology")[0], *map(found.get, names)]
        keys = [item.text.split(":")[1] for item in items]
    run_python("-c", READ, source, result, *keys)
    with np.load(result) as file:
        x, cells, *values = file.values()
    return [(x if len(v) == len(x) else x[cells].mean(axis=1), v) for v in values]


def filled(domain, element, expression, name="u"):
    field = function(domain, element, name)
    points = field.function_space.element.interpolation_points
    field.interpolate(fem.Expression(expression, points))
    return field


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_symmetric_tensors_and_tensors_of_rank_3(folder, suffix):
    cube = mesh.create_unit_cube(WORLD, 1, 1, 1)
    x, table = ufl.SpatialCoordinate(cube), np.array([[1.0, 2, 3], [2, 4, 5], [3, 5, 6]])
    strain = filled(cube, ("DG", 1, (3, 3), True), x[0] * ufl.as_matrix(table), "E")
    layers = np.arange(4.0).reshape(2, 1, 2)
    stack = filled(cube, ("Lagrange", 1, layers.shape), x[1] * ufl.as_tensor(layers.tolist()), "C")
    (x, E), (y, C) = written([strain, stack], folder / f"u{suffix}", ["E", "C_1"])
    assert np.abs(E - np.outer(x[:, 0], table)).max() < 1e-13
    assert C[:, :2] == pytest.approx(np.outer(y[:, 1], layers[1]))


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_quadrature_elements_give_means_over_cells(folder, suffix):
    domain = square(1)
    x = ufl.SpatialCoordinate(domain)
    element = basix.ufl.quadrature_element("triangle", (2,), degree=4)
    field = filled(domain, element, ufl.as_vector([x[0] ** 2, 1]))
    [(_, values)] = written([field], folder / f"u{suffix}", ["u"])
    assert np.unique(values[:, 0].round(12)) == pytest.approx([1 / 6, 1 / 2])
    assert values[:, 1] == pytest.approx(1)


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("degree", [3, 4])
def test_curved_meshes_stay_curved(folder, suffix, degree):
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", "triangle", degree, variant, shape=(2,))
    s, t = element.basix_element.points.T
    points, cells = np.column_stack([s, t + s**2 / 4]), np.arange(len(s))[None]
    size = None if WORLD.rank == 0 else 0
    domain = mesh.create_mesh(WORLD, cells[:size], ufl.Mesh(element), points[:size], dealt)
    field = function(domain, values=lambda x: 1 + x[0])
    [(x, values)] = written([field], folder / f"u{suffix}", ["u"])
    assert values[:, 0] == pytest.approx(1 + x[:, 0])
    assert np.isclose(x[:, 1], x[:, 0] ** 2 / 4).sum() >= 4


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_any_name(folder, suffix):
    names = {"dp/dx": "dp_dx", "dp_dx": "dp_dx_2", 'σ <"&\n': 'σ <"&_', ".": "._2"}  # noqa: RUF001
    names["types"] = "types_2" if suffix == ".bp" else "types"
    names["u''"] = "u''" if suffix == ".bp" else "u" + 2 * "\N{PRIME}"
    names |= {"w" * 70000: "w" * 200, "a[0] = *|@(b)": "a[0] = *|@(b)"}
    domain = square(2)
    fields = [function(domain, name=name) for name in names]
    for i, field in enumerate(fields):
        field.x.array[:] = i
    frames = written(fields, folder / f"u{suffix}", list(names.values()))
    assert [values.mean() for _, values in frames] == pytest.approx(range(len(names)))


@pytest.mark.parallel
def test_prisms_resume(folder):
    for end in 1, 2:
        cube = mesh.create_unit_cube(WORLD, 2, 1, 2, mesh.CellType.prism)
        u = function(cube, values=(lambda x: x[0] + 2 * x[2]) if end == 1 else None)
        model = ebm.Model(z1=u, energy=u**2 / 2 * dx, r=lambda e, phi, u=u: e[u] * phi[u] * dx)
        options = {"checkpoint": folder / "run.ebm", "output": ebm.Output(folder / "u.xdmf")}
        ebm.solve(model, [0, 1, 2][: end + 1], degree=6, resume=True, **options)
    x = u.function_space.tabulate_dof_coordinates().T
    assert u.x.array == pytest.approx(np.exp(-2) * (x[0] + 2 * x[2]), abs=1e-10)


@pytest.mark.parallel
def test_what_cannot_be_written_is_refused_before_the_first_step(folder, monkeypatch):
    monkeypatch.delattr(io, "VTXWriter", raising=False)
    element = basix.ufl.element("Lagrange", "pyramid", 1, shape=(3,))
    size = None if WORLD.rank == 0 else 0
    cells, points = np.arange(5)[None][:size], element.basix_element.points[:size]
    u, steps = function(mesh.create_mesh(WORLD, cells, ufl.Mesh(element), points, dealt)), []
    model = ebm.Model(z1=u, energy=u**2 / 2 * dx, r=lambda e, phi: e[u] * phi[u] * dx)
    for name, message in ("u.bp", "needs ADIOS2"), ("u.xdmf", "Cannot write.*other format"):
        with pytest.raises(ebm.EBMError, match=message):
            ebm.solve(
                model, [0, 1, 2], output=ebm.Output(folder / name, times=[2]), callback=steps.append
            )
    assert not steps
