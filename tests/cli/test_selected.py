"""What `nhcs solve` reports that each [boundary] table selected.

A table is one section of a case file. Its measure is the length or area of the facets that it
selects.
"""

import json
from pathlib import Path

import meshio
import numpy as np
import pytest

from benchmarks.parts import occ_mesh
from tests.support import box

FIXED_LEFT = '[boundary.left]\nwhere = "x <= 0"\nvalue = 0\n'


@pytest.fixture
def solve_output(run):
    """Give a function that solves a Poisson case with some tables, and returns what is printed.

    The default mesh is the unit square with four facets a side. Its upper half is region 2.
    """
    square = box(2, 4)
    centroid_y = square.p[1, square.t].mean(axis=0)
    regions = np.where(centroid_y > 0.5, 2, 1)
    points = np.pad(square.p.T, ((0, 0), (0, 1)))
    grid = meshio.Mesh(points, [("triangle", square.t.T)], cell_data={"region": [regions]})
    grid.write("square.vtu")

    def solve(tables, *options, mesh="square.vtu"):
        Path("case.toml").write_text(f'mesh = "{mesh}"\nphysics = "poisson"\n{tables}')
        status, stdout, stderr = run("solve", "case.toml", *options)
        assert status == 0, stderr
        return stdout

    return solve


@pytest.fixture
def selected_measures(solve_output):
    """Give a function like `solve_output` that returns each table's measure, from the JSON."""

    def measure(tables, *options, mesh="square.vtu"):
        report = json.loads(solve_output(tables, "--json", *options, mesh=mesh))
        return report["selected"]

    return measure


def test_a_curved_face_has_the_area_of_the_cylinder(gmsh, selected_measures):
    radius = 2
    length = 3
    occ_mesh(Path("rod.msh"), lambda occ: occ.addCylinder(0, 0, 0, length, 0, 0, radius), 3, 0.9)
    tables = f'order = 2\n{FIXED_LEFT}[boundary.side]\nwhere = "y^2 + z^2 >= 4"\nflux = 1\n'
    areas = {"left": np.pi * radius**2, "side": 2 * np.pi * radius * length}
    assert selected_measures(tables, mesh="rod.msh") == pytest.approx(areas, rel=5e-4)


def test_a_table_that_spans_regions_is_measured_whole(selected_measures):
    tables = f"[region.2]\nconductivity = 3\n{FIXED_LEFT}"
    assert selected_measures(tables) == pytest.approx({"left": 1})


def test_a_periodic_table_counts_its_own_face_alone(selected_measures):
    tables = (
        '[boundary.left]\nwhere = "x <= 0"\n'
        '[boundary.right]\nwhere = "x >= 1"\nperiodic = "left"\n'
        "[boundary.all]\nvalue = 0\n"
    )
    assert selected_measures(tables) == pytest.approx({"left": 1, "right": 1, "all": 2})


@pytest.mark.parametrize("options", [(), ("--reference",)])
def test_a_table_that_only_moves_is_measured_on_the_moved_shape(selected_measures, options):
    tables = f'{FIXED_LEFT}[boundary.right]\nwhere = "x >= 1"\nmove = ["0.2 * y", 0]\n'
    lengths = {"left": 1, "right": np.hypot(1, 0.2)}
    assert selected_measures(tables, *options) == pytest.approx(lengths)


def test_adaptive_refinement_keeps_the_measures(selected_measures):
    tables = (
        f"accuracy = 0.05\n[domain]\nsource = 1\n{FIXED_LEFT}"
        "[boundary.pin]\nat = [1, 1]\nvalue = 0\n"
    )
    assert selected_measures(tables) == pytest.approx({"left": 1, "pin": 1})


def test_a_fixed_node_set_is_counted_before_adaptive_refinement(selected_measures):
    square = box(2, 4)
    node_sets = {"left": np.flatnonzero(square.p[0] == 0)}
    meshio.Mesh(square.p.T, [("triangle", square.t.T)], point_sets=node_sets).write("square.inp")
    tables = "accuracy = 0.05\n[domain]\nsource = 1\n[boundary.left]\nvalue = 0\n"
    assert selected_measures(tables, mesh="square.inp") == {"left": 5}


def test_an_axisymmetric_table_gives_the_length_of_its_section(selected_measures):
    """Three sides of the square bound the body. The fourth is the axis."""
    tables = 'plane = "axisymmetric"\n[boundary.all]\nvalue = 0\n'
    assert selected_measures(tables) == pytest.approx({"all": 3})


def test_the_text_output_describes_every_table_but_those_of_groups(solve_output):
    tables = f"{FIXED_LEFT}[boundary.pin]\nat = [1, 0]\nvalue = 1\n[boundary.2]\nvalue = 0\n"
    stdout = solve_output(tables)
    assert "[boundary.left] selects 4 facets, of length 1." in stdout
    assert "[boundary.pin] selects 1 point." in stdout
    assert "[boundary.2]" not in stdout
