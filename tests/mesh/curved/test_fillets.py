"""Telling where a first-order file may hide a fillet.

A first-order file has no mid-side nodes, so it shows a fillet that is one cell wide as a chamfer.
An entity is a curve or a surface of the CAD model, which a Gmsh file records for each vertex.
"""

import numpy as np
import pytest

from nhcs_fem.mesh.curved.fillets import find_unresolved_fillets
from tests.mesh.helpers import polygon_drawing

ONE_EDGE_PER_ARC = {"MinimumCirclePoints": 3, "MinimumCurvePoints": 2}


def l_shape(inner_corners):
    """Return the drawing of an L with legs 8 long and 3 wide, and the given inner outline."""
    return polygon_drawing([(0, 0), (8, 0), (8, 3), *inner_corners, (3, 8), (0, 8)])


def test_a_shaft_fillet_that_is_one_cell_wide_is_found(parts, make_mesh):
    mesh = make_mesh(parts["shaft"].draw, size=3, order=1)
    x, y, z = mesh.points.T
    is_on_torus = abs(np.hypot(x - 11.2, np.hypot(y, z) - 6.2) - 1.2) < 1e-6
    assert find_unresolved_fillets(mesh).tolist() == np.flatnonzero(is_on_torus).tolist()


@pytest.mark.parametrize("entities", [True, False], ids=["entities", "no entities"])
def test_a_straight_fillet_that_is_one_cell_wide_is_found(parts, make_mesh, entities):
    mesh = make_mesh(parts["step"].draw, size=5, order=1, entities=entities, **ONE_EDGE_PER_ARC)
    points = mesh.points[find_unresolved_fillets(mesh)].round(6)
    # These are the two lines along which the fillet meets its walls.
    assert {(x, y) for x, y, _ in points} == {(10, 5), (11, 4)}


def test_a_second_order_file_hides_no_fillet(parts, make_mesh):
    mesh = make_mesh(parts["shaft"].draw, size=3, order=2)
    assert len(find_unresolved_fillets(mesh)) == 0


def test_a_fillet_that_is_fitted_as_a_curve_is_resolved(parts, make_mesh):
    mesh = make_mesh(parts["step"].draw, size=1, order=1, MinimumCirclePoints=16)
    assert len(find_unresolved_fillets(mesh)) == 0


@pytest.mark.parametrize("entities", [True, False], ids=["entities", "no entities"])
def test_a_chamfer_that_is_one_cell_wide_cannot_be_told_from_a_fillet(make_mesh, entities):
    mesh = make_mesh(l_shape([(4, 3), (3, 4)]), size=2, order=1, entities=entities, dimension=2)
    assert sorted(mesh.points[find_unresolved_fillets(mesh), :2].tolist()) == [[3, 4], [4, 3]]


@pytest.mark.parametrize(
    "inner_corners",
    [[(3, 3)], [(6, 3), (3, 6)], [(5, 3), (5, 2), (4, 2), (4, 8)]],
    ids=["sharp corner", "wide chamfer", "narrow slot"],
)
def test_other_reentrant_corners_are_not_taken_for_fillets(make_mesh, inner_corners):
    mesh = make_mesh(l_shape(inner_corners), size=1.5, order=1, dimension=2)
    assert len(find_unresolved_fillets(mesh)) == 0
