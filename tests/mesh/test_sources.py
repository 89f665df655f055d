"""Meshes from other libraries and formats, and the ones that we build."""

import signal

import meshio
import numpy as np
import pytest
import pyvista
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.transform import Rotation

import nhcs_fem as nhcs
from nhcs_fem.mesh.mesh import label_components
from nhcs_fem.mesh.refine import refine_uniformly
from tests.support import MESHES, box, halves

CUBE = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]], float
)


def measures(mesh):
    return {group.label: pytest.approx(mesh.measure(group)) for group in mesh.groups}


@pytest.mark.parametrize("seed", range(8))
def test_a_hexahedron_prisms_and_a_pyramid_agree_on_shared_faces(seed):
    points = np.vstack([CUBE, [[0.5, 0.5, 2], [2, 0, 0], [2, 0, 1]]])
    number = np.random.default_rng(seed).permutation(len(points))
    cells = {"hexahedron": [range(8)], "pyramid": [[4, 5, 6, 7, 8]], "wedge": [[1, 9, 2, 5, 10, 6]]}
    mesh = nhcs.read_mesh(
        meshio.Mesh(points[np.argsort(number)], {k: number[np.array(v)] for k, v in cells.items()})
    )
    assert len(mesh.points) == 11
    assert mesh.volumes.sum() == pytest.approx(1 + 1 / 3 + 1 / 2)
    assert (mesh.cells_per_facet == 1).sum() == 4 * 2 + 4 + 2 + 2 * 2


def test_scikit_fem_and_pyvista_objects_keep_their_groups():
    mesh = nhcs.read_mesh(halves(2, 4).with_boundaries({"left": lambda x: x[0] == 0}))
    assert measures(mesh) == {"soft": 0.5, "hard": 0.5, "left": 1}
    assert nhcs.read_mesh(skfem.MeshHex().refined(1)).volumes.sum() == pytest.approx(1)
    grid = pyvista.ImageData(dimensions=(3, 2, 2))
    grid.cell_data["region"] = [4, 5]
    assert measures(nhcs.read_mesh(grid)) == {"4": 1, "5": 1}


@pytest.mark.parametrize("suffix", [".inp", ".vtu", ".mesh"])
def test_other_formats_bring_their_sets_and_regions(tmp_path, suffix):
    extra = (
        {"cell_sets": {"1": [np.array([0])], "2": [np.array([1])]}}
        if suffix == ".inp"
        else {"cell_data": {"region": [[1, 2]]}}
    )
    meshio.Mesh(CUBE[:4], [("triangle", [[0, 1, 2], [0, 2, 3]])], **extra).write(
        tmp_path / f"a{suffix}"
    )
    assert measures(nhcs.read_mesh(tmp_path / f"a{suffix}")) == {"1": 0.5, "2": 0.5}


def test_coincident_nodes_and_separate_components_are_reported():
    mesh = nhcs.read_mesh(
        meshio.Mesh(CUBE[[0, 1, 2, 0, 2, 3]], [("triangle", [[0, 1, 2], [3, 4, 5]])])
    )
    assert "coincident nodes" in mesh.warnings[0]
    assert "2 separate components" in mesh.warnings[1]


@pytest.mark.parametrize("dimension", [2, 3])
def test_hanging_nodes_are_reported_with_their_place(dimension):
    coarse, fine = box(dimension, 1), box(dimension, 2)
    points, same = np.unique(
        np.vstack([coarse.p.T, fine.p.T + np.eye(dimension)[0]]), axis=0, return_inverse=True
    )
    cells = same[np.vstack([coarse.t.T, fine.t.T + coarse.nvertices])]
    (warning,) = nhcs.read_mesh(
        meshio.Mesh(points, [("triangle" if dimension == 2 else "tetra", cells)])
    ).warnings
    assert (
        "1 hanging nodes, the first at (1, 0.5, 0)",
        "5 hanging nodes, the first at (1, 0, 0.5)",
    )[dimension - 2] in warning


def test_a_sheet_that_is_flat_but_for_its_rounding_is_flat_and_a_fold_is_not():
    square, turn = box(2, 4), Rotation.from_euler("xy", [30, 20], degrees=True).as_matrix()
    tilted = (square.p.T @ turn.T[:2] + 100).astype(np.float32)
    assert not nhcs.read_mesh(meshio.Mesh(tilted, [("triangle", square.t.T)])).is_surface_in_space
    folded = np.vstack([square.p, 0.1 * abs(square.p[0] - 0.5)]).T + 1e6
    assert nhcs.read_mesh(meshio.Mesh(folded, [("triangle", square.t.T)])).is_surface_in_space


def test_building_a_mesh_leaves_the_callers_gmsh_and_signals_alone(gmsh, tmp_path, monkeypatch):
    plain, handler = (
        nhcs.unit_square(tmp_path / "a.msh", 0.2).read_bytes(),
        signal.getsignal(signal.SIGINT),
    )
    (tmp_path / ".gmsh-options").write_text("Mesh.MeshSizeFactor = 0.3;\n")
    monkeypatch.setenv("HOME", str(tmp_path))
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        assert nhcs.unit_square(tmp_path / "a.msh", 0.2).read_bytes() == plain
        assert (gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.RecombineAll")) == ("mine", 1)
    finally:
        gmsh.finalize()
    assert signal.getsignal(signal.SIGINT) is handler is not signal.SIG_DFL


@pytest.mark.parametrize(
    "options",
    [{"size": 0}, {"size": np.nan}, {"size": 1e-9}, {"size": "1"}, {"centre": 0.5}],
    ids=str,
)
def test_a_bad_size_is_refused(tmp_path, options):
    with pytest.raises(nhcs.InputError, match=next(iter(options))):
        nhcs.plate_with_hole(tmp_path / "a.msh", **options)


def test_one_piece_lying_on_another_is_refused():
    square = box(2, 3)
    both = meshio.Mesh(
        np.vstack([square.p.T, 0.3 + square.p.T / 5]),
        [("triangle", np.vstack([square.t.T, square.t.T + 16]))],
    )
    with pytest.raises(nhcs.InputError, match="overlapping"):
        nhcs.read_mesh(both)


@pytest.mark.parametrize("name", ["plate_with_hole", "bracket"])
def test_refinement_keeps_vertices_and_the_measure_of_each_group(name):
    coarse = nhcs.read_mesh(MESHES / f"{name}.msh")
    fine = refine_uniformly(coarse, 1)
    assert len(fine.cells) == len(coarse.cells) * 2**coarse.dimension
    assert np.array_equal(fine.points[: len(coarse.points)], coarse.points)
    assert {g.label: fine.measure(g) for g in fine.groups} == measures(coarse)


def test_built_shapes_have_their_named_sides(gmsh, tmp_path):
    plate = nhcs.read_mesh(
        nhcs.plate_with_hole(tmp_path / "a.msh", 0.1, centre=(0.3, 0.6), sides=(0.1, 0.3))
    )
    assert measures(plate) == {
        "bottom": 1,
        "right": 1,
        "top": 1,
        "left": 1,
        "hole": 0.8,
        "domain": 0.97,
    }
    grid = nhcs.read_mesh(nhcs.unit_square(tmp_path / "b.msh", 0.25, grid=True))
    assert grid.volumes == pytest.approx(np.full(32, 1 / 32))


@given(st.lists(st.tuples(*[st.integers(0, 29)] * 3), min_size=1, max_size=16))
def test_components_are_scipys(rows):
    rows = np.array(rows)
    links = sparse.coo_array(
        (np.ones(2 * len(rows)), (rows[:, :2].ravel(), rows[:, 1:].ravel())), (30, 30)
    )
    assert np.array_equal(
        label_components(rows, 30), sparse.csgraph.connected_components(links, directed=False)[1]
    )
