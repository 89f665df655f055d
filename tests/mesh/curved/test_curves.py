"""Recovering the real boundary."""

from dataclasses import replace

import meshio
import numpy as np
import pytest
import skfem

import nhcs_fem as nhcs
from benchmarks.parts import PARTS, occ_mesh
from nhcs_fem.mesh.bisect import Bisection
from nhcs_fem.mesh.curved.curved_shape import get_curved_shape
from nhcs_fem.mesh.refine import refine_uniformly
from tests.exact import ball, disc, ring
from tests.support import box, measure_of


def skin_nodes(mesh):
    curves = get_curved_shape(mesh)
    return curves.node_positions(mesh.coordinates, curves.skin_facets).reshape(-1, mesh.dimension)


def radius(x):
    return np.linalg.norm(x, axis=1)


@pytest.mark.parametrize("build", [lambda: disc(2), lambda: ball(2)], ids=["disc", "ball"])
def test_middles_and_new_vertices_lie_on_a_circle_or_a_sphere(build):
    mesh = nhcs.read_mesh(build())
    for fine in (
        mesh,
        refine_uniformly(mesh, 1, curved=True),
        Bisection(mesh, np.arange(0, len(mesh.cells), 3)).build_fine_mesh(True),
    ):
        assert radius(skin_nodes(fine)) == pytest.approx(1, abs=1e-8)
    straight = refine_uniformly(mesh, 1)
    assert radius(straight.points[straight.is_boundary_vertex]).min() < 0.99


SHAPES = {
    "ellipse": (lambda occ: occ.addDisk(0, 0, 0, 2, 1), 2, 0.4, lambda x: radius(x / [2, 1]) - 1),
    "coin": (
        lambda occ: occ.addCylinder(0, 0, 0, 0, 0, 0.1, 1),
        3,
        0.3,
        lambda x: np.minimum(abs(radius(x[:, :2]) - 1), abs(abs(x[:, 2] - 0.05) - 0.05)),
    ),
    "cone": (
        lambda occ: occ.addCone(0, 0, 0, 0, 0, 1, 1, 0.5),
        3,
        0.25,
        lambda x: np.minimum(
            abs(radius(x[:, :2]) - 1 + x[:, 2] / 2), abs(abs(x[:, 2] - 0.5) - 0.5)
        ),
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_quadrics_are_recovered_with_or_without_the_files_entities(gmsh, tmp_path, name):
    *drawing, distance = SHAPES[name]
    mesh = nhcs.read_mesh(occ_mesh(tmp_path / "a.msh", *drawing))
    assert "entities" in get_curved_shape(mesh).provenance
    for known in (mesh, replace(mesh, true_shape=None)):
        assert abs(distance(skin_nodes(refine_uniformly(known, 1, curved=True)))).max() < 1e-5


def test_a_fillet_is_curved_and_the_lines_that_it_joins_stay_straight(gmsh, tmp_path):
    mesh = nhcs.read_mesh(PARTS["stepped bar"].mesh(tmp_path / "a.msh"))
    for known in (mesh, replace(mesh, true_shape=None)):
        assert len(get_curved_shape(known).midside_offsets.keys) == 8
        assert measure_of(known) == pytest.approx(2.25 + 2 * 0.12**2 * (1 - np.pi / 4), rel=2e-6)


@pytest.mark.parametrize(("size", "version"), [(1, 4.1), (1, 2.2), (0.15, 4.1)])
def test_a_polygon_of_sixteen_sides_keeps_its_area(gmsh, tmp_path, size, version):
    def draw(occ):
        points = [occ.addPoint(np.cos(turn), np.sin(turn), 0) for turn in np.arange(16) * np.pi / 8]
        occ.addPlaneSurface(
            [occ.addCurveLoop([occ.addLine(a, points[i - 15]) for i, a in enumerate(points)])]
        )

    mesh = nhcs.read_mesh(occ_mesh(tmp_path / "a.msh", draw, 2, size, MshFileVersion=version))
    for known in [mesh] + [replace(mesh, true_shape=None)] * (
        size < 1
    ):  # one edge a side, and no word of it, is a circle
        assert measure_of(known) == pytest.approx(8 * np.sin(np.pi / 8), rel=1e-13)


def test_a_rough_outline_is_no_curve_and_a_round_interface_is_one():
    square = box(2, 12)
    rough = square.p + 0.008 * np.random.default_rng(0).uniform(-1, 1, square.p.shape)
    assert not len(
        get_curved_shape(nhcs.read_mesh(skfem.MeshTri(rough, square.t))).midside_offsets.keys
    )
    quarter = ring(8)
    inner = radius(quarter.points[quarter.cells[0].data].mean(axis=1)) < 1.5
    straightened = np.round(8 * (radius(quarter.points) - 1)) / 8 + 1
    points = quarter.points * (straightened / radius(quarter.points))[:, None]
    mesh = nhcs.read_mesh(meshio.Mesh(points, quarter.cells, cell_data={"region": [inner + 1]}))
    middles = (
        mesh.coordinates[get_curved_shape(mesh).midside_offsets.edges].mean(axis=1)
        + get_curved_shape(mesh).midside_offsets.values
    )
    assert sorted(np.round(radius(middles), 8)) == [1] * 8 + [1.5] * 8 + [2] * 8


def test_a_cell_is_never_turned_inside_out():
    turns = np.linspace(0, np.pi / 2, 5)
    bore = np.column_stack([np.cos(turns), np.sin(turns)])
    close = 0.99 * np.column_stack(
        [np.cos(turns[:-1] + np.pi / 16), np.sin(turns[:-1] + np.pi / 16)]
    )
    cells = (
        [[i, i + 1, 5 + i] for i in range(4)]
        + [[5 + i, i + 1, 9] for i in range(4)]
        + [[i, 5 + i, 9] for i in range(4)]
    )
    mesh = nhcs.read_mesh(meshio.Mesh(np.vstack([bore, close, [[5, 5]]]), [("triangle", cells)]))
    assert measure_of(mesh) > 0
    solution = nhcs.solve(nhcs.Poisson(mesh, boundary={"all": {"value": "x"}}, order=2))
    assert len(solution.problem.case.curves.limited_edges.edges) == 4
    assert abs(solution.field("flux") - [-1, 0, 0]).max() < 1e-6


@pytest.mark.parametrize("dimension", [2, 3])
def test_bisection_conforms_and_keeps_the_groups_and_the_cells_shapes(dimension):
    start = (
        box(dimension, 3, 0.2)
        .with_subdomains({"low": lambda x: x[1] < 0.4})
        .with_boundaries({"west": lambda x: x[0] == 0})
    )
    mesh = first = nhcs.read_mesh(start)

    def quality(mesh):
        return (
            1
            / np.linalg.norm(mesh.barycentric_gradients, axis=2).max(axis=1)
            / np.ptp(mesh.points[mesh.cells], axis=1).max(axis=1)
        ).min()

    for _ in range(12):
        mesh = Bisection(
            mesh, np.argsort(radius(mesh.points[mesh.cells].mean(axis=1) - [0, 0.4, 0]))[:5]
        ).build_fine_mesh(True)
    checked = nhcs.read_mesh(
        meshio.Mesh(mesh.points, [("triangle" if dimension == 2 else "tetra", mesh.cells)])
    )
    assert (checked.warnings, checked.cells.tolist()) == ((), mesh.cells.tolist())
    assert [mesh.measure(group) for group in mesh.groups] == pytest.approx(
        [first.measure(group) for group in first.groups]
    )
    assert mesh.volumes.min() < 1e-6 * first.volumes.min()
    assert quality(mesh) > quality(first) / 4
