"""Telling where a first-order file may hide a fillet."""

import numpy as np
import pytest

from nhcs_fem.mesh.curved.fillets import find_unresolved_fillets

ONE_EDGE_AN_ARC = {"MinimumCirclePoints": 3, "MinimumCurvePoints": 2}


def outline(*corners):
    def draw(occ):
        points = [occ.addPoint(x, y, 0) for x, y in corners]
        lines = [occ.addLine(a, b) for a, b in zip(points, [*points[1:], points[0]], strict=True)]
        occ.addPlaneSurface([occ.addCurveLoop(lines)])

    return draw


def test_a_shaft_fillet_that_is_one_cell_wide_is_found(parts, mesh_of):
    mesh = mesh_of(parts["shaft"].draw, 3, order=1)
    x = mesh.points
    is_on_fillet = abs(np.hypot(x[:, 0] - 11.2, np.hypot(x[:, 1], x[:, 2]) - 6.2) - 1.2) < 1e-6
    assert find_unresolved_fillets(mesh).tolist() == np.flatnonzero(is_on_fillet).tolist()


@pytest.mark.parametrize("entities", [True, False], ids=["entities", "no entities"])
def test_a_straight_fillet_that_is_one_cell_wide_is_found(parts, mesh_of, entities):
    mesh = mesh_of(parts["step"].draw, 5, order=1, entities=entities, **ONE_EDGE_AN_ARC)
    assert {(x, y) for x, y, _ in mesh.points[find_unresolved_fillets(mesh)].round(6)} == {
        (10, 5),
        (11, 4),
    }


def test_a_second_order_file_hides_no_fillet(parts, mesh_of):
    assert len(find_unresolved_fillets(mesh_of(parts["shaft"].draw, 3))) == 0


def test_a_fillet_that_is_fitted_as_a_curve_is_resolved(parts, mesh_of):
    assert (
        len(
            find_unresolved_fillets(mesh_of(parts["step"].draw, 1, order=1, MinimumCirclePoints=16))
        )
        == 0
    )


@pytest.mark.parametrize("entities", [True, False], ids=["entities", "no entities"])
def test_a_chamfer_that_is_one_cell_wide_cannot_be_told_from_a_fillet(mesh_of, entities):
    draw = outline((0, 0), (8, 0), (8, 3), (4, 3), (3, 4), (3, 8), (0, 8))
    mesh = mesh_of(draw, 2, order=1, entities=entities, dimension=2)
    assert sorted(mesh.points[find_unresolved_fillets(mesh), :2].tolist()) == [[3, 4], [4, 3]]


@pytest.mark.parametrize(
    "inner_corners",
    [[(3, 3)], [(6, 3), (3, 6)], [(5, 3), (5, 2), (4, 2), (4, 8)]],
    ids=["sharp corner", "wide chamfer", "narrow slot"],
)
def test_other_inner_corners_are_no_fillets(mesh_of, inner_corners):
    draw = outline((0, 0), (8, 0), (8, 3), *inner_corners, (3, 8), (0, 8))
    assert len(find_unresolved_fillets(mesh_of(draw, 1.5, order=1, dimension=2))) == 0
