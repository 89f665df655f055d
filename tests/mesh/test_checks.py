"""Telling degenerate cells, touching bodies and overlapping bodies apart."""

import re
from pathlib import Path

import numpy as np
import pytest

import nhcs_fem as nhcs
from benchmarks.parts import occ_mesh

pytestmark = pytest.mark.usefixtures("gmsh")


def drilled(path, minimum_size):
    def draw(occ):
        hole = [
            (3, occ.addCylinder(0, 0, 0, 0, 7, 0, 1.23)),
            (3, occ.addCone(0, 7, 0, 0, 0.74, 0, 1.23, 0)),
        ]
        occ.cut([(3, occ.addCylinder(0, 0, 0, 0, 12, 0, 3))], hole)

    return occ_mesh(path, draw, 3, 1e22, MeshSizeMin=minimum_size, MeshSizeFromCurvature=12)


def pin_in_sleeve(path, pin_radius=5, fragment=False):
    """The sleeve is thin and coarsely meshed, so that the centres of its cells lie within the pin's."""

    def draw(occ):
        sleeve = occ.cut(
            [(3, occ.addCylinder(0, 0, 0, 0, 0, 8, 5.4))],
            [(3, occ.addCylinder(0, 0, 0, 0, 0, 8, 5))],
        )[0]
        pin = [(3, occ.addCylinder(0, 0, -3, 0, 0, 14, pin_radius))]
        occ.rotate(pin, 0, 0, 0, 0, 0, 1, 0.3)
        if fragment:
            occ.fragment(sleeve, pin)

    return occ_mesh(path, draw, 3, 3.5)


def two_blocks(path, second_start):
    def draw(occ):
        occ.addBox(0, 0, 0, 4, 4, 4)
        occ.addBox(second_start, 0.3, 0.3, 4, 3, 3)

    return occ_mesh(path, draw, 3, 1.5)


def test_degenerate_cells_at_a_drills_point_are_cured_by_the_advised_size(tmp_path):
    with pytest.raises(nhcs.InputError, match=r"degenerate cells.*drill's point") as refusal:
        nhcs.read_mesh(drilled(tmp_path / "a.msh", minimum_size=0))
    position = re.search(r"at \((.*?)\)", str(refusal.value))[1]
    assert np.array(position.split(","), float) == pytest.approx([0, 7.74, 0], abs=0.01)
    advised = float(re.search(r"MeshSizeMin = (.*?),", str(refusal.value))[1])
    assert nhcs.read_mesh(drilled(tmp_path / "b.msh", advised)).warnings == ()


def test_bodies_that_touch_on_a_curved_face_are_warned_of(tmp_path):
    warning = nhcs.read_mesh(pin_in_sleeve(tmp_path / "a.msh")).warnings[0]
    assert "touch on a curved face without sharing their nodes" in warning
    assert "BooleanFragments" in warning


def test_fragmenting_joins_bodies_that_touch(tmp_path):
    assert nhcs.read_mesh(pin_in_sleeve(tmp_path / "a.msh", fragment=True)).warnings == ()


def test_an_oversized_pin_is_refused_as_overlapping(tmp_path):
    with pytest.raises(nhcs.InputError, match="overlapping"):
        nhcs.read_mesh(pin_in_sleeve(tmp_path / "a.msh", pin_radius=6))


@pytest.mark.parametrize("second_start", [3.6, 2, 0])
def test_blocks_that_cut_into_one_another_are_refused_as_overlapping(tmp_path, second_start):
    with pytest.raises(nhcs.InputError, match="overlapping"):
        nhcs.read_mesh(two_blocks(tmp_path / "a.msh", second_start))


@pytest.mark.parametrize(
    ("build", "where"),
    [(pin_in_sleeve, "z <= -3"), (lambda path: two_blocks(path, 4), "x <= 0")],
    ids=["curved", "flat"],
)
def test_a_solve_names_unjoined_bodies_as_the_cause_of_floating(run, build, where):
    build(Path("a.msh"))
    Path("a.toml").write_text(
        f'mesh = "a.msh"\nphysics = "poisson"\n[domain]\nsource = 1\n[boundary.end]\nwhere = "{where}"\nvalue = 0\n'
    )
    status, _, err = run("solve", "a.toml")
    assert status == 2
    assert "bodies touch but do not share their nodes" in err
    assert "BooleanFragments" in err
