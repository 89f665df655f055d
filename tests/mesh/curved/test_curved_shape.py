"""Recovering the curved boundary from the vertices of a first-order mesh.

The skin is the set of facets that may be curved: those on the boundary, between regions or in a
group. An entity is a curve or a surface of the CAD model, which a Gmsh file records for each
vertex. An edge is limited if it is curved less than the true surface, to keep a cell from turning
inside out.
"""

import numpy as np
import pytest
import skfem

import nhcs_fem as nhcs
from benchmarks.parts import PARTS, occ_mesh
from nhcs_fem.mesh.bisect import Bisection
from nhcs_fem.mesh.curved.curved_shape import get_curved_shape
from nhcs_fem.mesh.refine import refine_uniformly
from tests.exact import ball, disc, quarter_annulus
from tests.mesh.helpers import (
    points_on_unit_circle,
    polygon_drawing,
    read_simplices,
    skin_nodes,
    without_file_geometry,
)
from tests.support import box, curved_volume


def radii(points):
    return np.linalg.norm(points, axis=1)


def count_curved_edges(mesh):
    return len(get_curved_shape(mesh).midside_offsets.keys)


@pytest.mark.parametrize("build", [disc, ball])
def test_midside_nodes_and_new_vertices_lie_on_the_unit_circle_or_sphere(build):
    mesh = nhcs.read_mesh(build(2))
    refined = refine_uniformly(mesh, 1, curved=True)
    every_third_cell = np.arange(0, len(mesh.cells), 3)
    bisected = Bisection(mesh, every_third_cell).build_fine_mesh(curved=True)
    for version in (mesh, refined, bisected):
        assert radii(skin_nodes(version)) == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("build", [disc, ball])
def test_straight_refinement_leaves_new_vertices_on_the_chords(build):
    fine = refine_uniformly(nhcs.read_mesh(build(2)), 1)
    assert radii(fine.points[fine.is_boundary_vertex]).min() < 0.99


def ellipse_misfits(points):
    """The ellipse has the semi-axes 2 and 1."""
    return radii(points / [2, 1]) - 1


def coin_misfits(points):
    """The coin has the radius 1, and its faces are at z = 0 and z = 0.1."""
    from_side = abs(radii(points[:, :2]) - 1)
    from_faces = abs(abs(points[:, 2] - 0.05) - 0.05)
    return np.minimum(from_side, from_faces)


def cone_misfits(points):
    """The cone's radius falls from 1 at z = 0 to 0.5 at z = 1."""
    from_side = abs(radii(points[:, :2]) - 1 + points[:, 2] / 2)
    from_faces = abs(abs(points[:, 2] - 0.5) - 0.5)
    return np.minimum(from_side, from_faces)


@pytest.mark.parametrize(
    ("draw", "dimension", "size", "misfits"),
    [
        (lambda occ: occ.addDisk(0, 0, 0, 2, 1), 2, 0.4, ellipse_misfits),
        (lambda occ: occ.addCylinder(0, 0, 0, 0, 0, 0.1, 1), 3, 0.3, coin_misfits),
        (lambda occ: occ.addCone(0, 0, 0, 0, 0, 1, 1, 0.5), 3, 0.25, cone_misfits),
    ],
    ids=["ellipse", "coin", "cone"],
)
def test_quadrics_are_recovered_with_or_without_cad_entities(
    gmsh, tmp_path, draw, dimension, size, misfits
):
    mesh = nhcs.read_mesh(occ_mesh(tmp_path / "part.msh", draw, dimension, size))
    assert "entities" in get_curved_shape(mesh).provenance
    for version in (mesh, without_file_geometry(mesh)):
        fine = refine_uniformly(version, 1, curved=True)
        assert abs(misfits(skin_nodes(fine))).max() < 1e-5


def test_a_fillet_is_curved_and_the_lines_that_it_joins_stay_straight(gmsh, tmp_path):
    """The bar has the area 2.25 without its two fillets, each of radius 0.12 and four edges."""
    mesh = nhcs.read_mesh(PARTS["stepped bar"].mesh(tmp_path / "bar.msh"))
    area = 2.25 + 2 * 0.12**2 * (1 - np.pi / 4)
    for version in (mesh, without_file_geometry(mesh)):
        assert count_curved_edges(version) == 8
        assert curved_volume(version) == pytest.approx(area, rel=2e-6)


@pytest.mark.parametrize(("size", "file_version"), [(1, 4.1), (1, 2.2), (0.15, 4.1)])
def test_a_polygon_of_sixteen_sides_is_not_taken_for_a_circle(gmsh, tmp_path, size, file_version):
    draw = polygon_drawing(points_on_unit_circle(np.arange(16) * np.pi / 8))
    path = occ_mesh(tmp_path / "polygon.msh", draw, 2, size, MshFileVersion=file_version)
    mesh = nhcs.read_mesh(path)
    area = 8 * np.sin(np.pi / 8)
    assert curved_volume(mesh) == pytest.approx(area, rel=1e-13)
    # With one edge on each side and no entities, the polygon cannot be told from a circle.
    if size < 1:
        assert curved_volume(without_file_geometry(mesh)) == pytest.approx(area, rel=1e-13)


def test_a_rough_outline_is_not_curved():
    square = box(2, 12)
    points = square.p + 0.008 * np.random.default_rng(0).uniform(-1, 1, square.p.shape)
    assert count_curved_edges(nhcs.read_mesh(skfem.MeshTri(points, square.t))) == 0


def test_a_round_interface_between_regions_is_curved():
    """A quarter ring from the radius 1 to 2 has two regions, which meet at the radius 1.5."""
    quarter = quarter_annulus(8)
    cells = quarter.cells[0].data
    regions = np.where(radii(quarter.points[cells].mean(axis=1)) < 1.5, 2, 1)
    # Put every vertex on the nearest of nine circles.
    circle_radii = np.round(8 * (radii(quarter.points) - 1)) / 8 + 1
    points = quarter.points * (circle_radii / radii(quarter.points))[:, None]
    mesh = read_simplices(points, cells, cell_data={"region": [regions]})
    offsets = get_curved_shape(mesh).midside_offsets
    nodes = mesh.coordinates[offsets.edges].mean(axis=1) + offsets.values
    assert sorted(np.round(radii(nodes), 8)) == [1] * 8 + [1.5] * 8 + [2] * 8


def test_curved_edges_are_limited_so_that_no_cell_turns_inside_out():
    """A quarter of a bore has four edges, whose arcs would pass the vertices just behind them."""
    angles = np.linspace(0, np.pi / 2, 5)
    bore = points_on_unit_circle(angles)
    behind = 0.99 * points_on_unit_circle(angles[:-1] + np.pi / 16)
    cells = [[i, i + 1, 5 + i] for i in range(4)]
    cells += [[5 + i, i + 1, 9] for i in range(4)]
    cells += [[i, 5 + i, 9] for i in range(4)]
    mesh = read_simplices(np.vstack([bore, behind, [[5, 5]]]), cells)
    assert curved_volume(mesh) > 0
    # This is a patch test: valid cells reproduce u = x exactly.
    solution = nhcs.solve(nhcs.Poisson(mesh, boundary={"all": {"value": "x"}}, order=2))
    assert len(solution.problem.case.curves.limited_edges.edges) == 4
    assert abs(solution.field("flux") - [-1, 0, 0]).max() < 1e-6
