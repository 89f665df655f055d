"""Telling apart degenerate cells, cracks, bodies that touch, and bodies that overlap."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import nhcs_fem as nhcs
from benchmarks.parts import occ_mesh
from tests.mesh.helpers import CUBE_CORNERS, read_simplices
from tests.support import box


def write_drilled_rod(path, minimum_size):
    """Mesh a rod with a blind hole, whose conical bottom has its tip at (0, 7.74, 0)."""

    def draw(occ):
        bore = occ.addCylinder(0, 0, 0, 0, 7, 0, 1.23)
        drill_point = occ.addCone(0, 7, 0, 0, 0.74, 0, 1.23, 0)
        rod = occ.addCylinder(0, 0, 0, 0, 12, 0, 3)
        occ.cut([(3, rod)], [(3, bore), (3, drill_point)])

    # With no largest size, the curvature alone sets the sizes, and they collapse at the tip.
    return occ_mesh(path, draw, 3, 1e22, MeshSizeMin=minimum_size, MeshSizeFromCurvature=12)


def write_pin_in_sleeve(path, pin_radius=5, fragment=False):
    """Mesh a pin in a sleeve whose bore has the radius 5.

    The sleeve is thin and coarsely meshed, so that the centres of its cells lie within the pin's.
    """

    def draw(occ):
        outside = occ.addCylinder(0, 0, 0, 0, 0, 8, 5.4)
        bore = occ.addCylinder(0, 0, 0, 0, 0, 8, 5)
        sleeve, _ = occ.cut([(3, outside)], [(3, bore)])
        pin = [(3, occ.addCylinder(0, 0, -3, 0, 0, 14, pin_radius))]
        occ.rotate(pin, 0, 0, 0, 0, 0, 1, 0.3)
        if fragment:
            occ.fragment(sleeve, pin)

    return occ_mesh(path, draw, 3, 3.5)


def write_two_blocks(path, second_start):
    """Mesh two blocks separately. The first ends at x = 4, and the second starts at a given x."""

    def draw(occ):
        occ.addBox(0, 0, 0, 4, 4, 4)
        occ.addBox(second_start, 0.3, 0.3, 4, 3, 3)

    return occ_mesh(path, draw, 3, 1.5)


def test_coincident_nodes_and_separate_components_get_warnings():
    """The two halves of a square each have their own copies of the diagonal's ends."""
    mesh = read_simplices(CUBE_CORNERS[[0, 1, 2, 0, 2, 3]], [[0, 1, 2], [3, 4, 5]])
    assert "coincident nodes" in mesh.warnings[0]
    assert "2 separate components" in mesh.warnings[1]


@pytest.mark.parametrize(
    ("dimension", "expected"),
    [
        (2, "1 hanging nodes, the first at (1, 0.5, 0)"),
        (3, "5 hanging nodes, the first at (1, 0, 0.5)"),
    ],
    ids=["triangles", "tetrahedra"],
)
def test_hanging_nodes_get_a_warning_with_their_count_and_position(dimension, expected):
    """A box with one cell a side meets one with two at x = 1. Their common corners are merged."""
    coarse = box(dimension, 1)
    fine = box(dimension, 2)
    all_points = np.vstack([coarse.p.T, fine.p.T + np.eye(dimension)[0]])
    points, merged_numbers = np.unique(all_points, axis=0, return_inverse=True)
    cells = merged_numbers[np.vstack([coarse.t.T, fine.t.T + coarse.nvertices])]
    (warning,) = read_simplices(points, cells).warnings
    assert expected in warning


def test_a_small_square_on_top_of_a_large_one_is_refused_as_overlapping():
    square = box(2, 3)
    points = np.vstack([square.p.T, 0.3 + square.p.T / 5])
    cells = np.vstack([square.t.T, square.t.T + square.nvertices])
    with pytest.raises(nhcs.InputError, match="overlapping"):
        read_simplices(points, cells)


def test_degenerate_cells_at_the_tip_of_a_drilled_hole_are_cured_by_the_advised_size(
    gmsh, tmp_path
):
    with pytest.raises(nhcs.InputError, match=r"degenerate cells.*drill's point") as refusal:
        nhcs.read_mesh(write_drilled_rod(tmp_path / "collapsed.msh", minimum_size=0))
    message = str(refusal.value)
    position = re.search(r"at \((.*?)\)", message)[1]
    assert np.array(position.split(","), float) == pytest.approx([0, 7.74, 0], abs=0.01)
    advised_size = float(re.search(r"MeshSizeMin = (.*?),", message)[1])
    assert nhcs.read_mesh(write_drilled_rod(tmp_path / "cured.msh", advised_size)).warnings == ()


def test_bodies_that_touch_on_a_curved_face_get_a_warning(gmsh, tmp_path):
    warning = nhcs.read_mesh(write_pin_in_sleeve(tmp_path / "part.msh")).warnings[0]
    assert "touch on a curved face without sharing their nodes" in warning
    assert "BooleanFragments" in warning


def test_fragmenting_joins_bodies_that_touch(gmsh, tmp_path):
    assert nhcs.read_mesh(write_pin_in_sleeve(tmp_path / "part.msh", fragment=True)).warnings == ()


def test_an_oversized_pin_is_refused_as_overlapping(gmsh, tmp_path):
    with pytest.raises(nhcs.InputError, match="overlapping"):
        nhcs.read_mesh(write_pin_in_sleeve(tmp_path / "part.msh", pin_radius=6))


@pytest.mark.parametrize("second_start", [3.6, 2, 0])
def test_blocks_that_cut_into_one_another_are_refused_as_overlapping(gmsh, tmp_path, second_start):
    with pytest.raises(nhcs.InputError, match="overlapping"):
        nhcs.read_mesh(write_two_blocks(tmp_path / "part.msh", second_start))


@pytest.mark.parametrize(
    ("write_mesh", "fixed_face"),
    [(write_pin_in_sleeve, "z <= -3"), (partial(write_two_blocks, second_start=4), "x <= 0")],
    ids=["curved", "flat"],
)
def test_a_solve_names_unjoined_bodies_as_the_cause_of_floating(gmsh, run, write_mesh, fixed_face):
    """Only one of the two bodies has a Dirichlet condition."""
    write_mesh(Path("part.msh"))
    Path("case.toml").write_text(
        'mesh = "part.msh"\nphysics = "poisson"\n'
        "[domain]\nsource = 1\n"
        f'[boundary.end]\nwhere = "{fixed_face}"\nvalue = 0\n'
    )
    status, _, errors = run("solve", "case.toml")
    assert status == 2
    assert "bodies touch but do not share their nodes" in errors
    assert "BooleanFragments" in errors
