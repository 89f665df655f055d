"""What `nhcs solve` says that each boundary table selected."""

import json
from pathlib import Path

import meshio
import numpy as np
import pytest

from benchmarks.parts import occ_mesh
from tests.support import box

FIXED_LEFT = '[boundary.left]\nwhere = "x <= 0"\nvalue = 0\n'


@pytest.fixture
def solve(run):
    def command(tables, *options, mesh="square.vtu"):
        Path("case.toml").write_text(f'mesh = "{mesh}"\nphysics = "poisson"\n{tables}')
        status, out, err = run("solve", "case.toml", *options)
        assert status == 0, err
        return out

    square = box(2, 4)
    regions = 1 + (square.p[1, square.t].mean(axis=0) > 0.5)
    points = np.pad(square.p.T, ((0, 0), (0, 1)))
    meshio.Mesh(points, [("triangle", square.t.T)], cell_data={"region": [regions]}).write(
        "square.vtu"
    )
    return command


@pytest.fixture
def selected(solve):
    return lambda tables, *options, **mesh: json.loads(solve(tables, "--json", *options, **mesh))[
        "selected"
    ]


def test_a_curved_face_has_the_area_of_the_cylinder(gmsh, selected):
    occ_mesh(Path("rod.msh"), lambda occ: occ.addCylinder(0, 0, 0, 3, 0, 0, 2), 3, 0.9)
    tables = f'order = 2\n{FIXED_LEFT}[boundary.side]\nwhere = "y^2 + z^2 >= 4"\nflux = 1\n'
    assert selected(tables, mesh="rod.msh") == pytest.approx(
        {"left": 4 * np.pi, "side": 12 * np.pi}, rel=5e-4
    )


def test_a_table_that_spans_regions_is_measured_whole(selected):
    assert selected(f"[region.2]\nconductivity = 3\n{FIXED_LEFT}") == pytest.approx({"left": 1})


def test_a_periodic_table_counts_its_own_face_alone(selected):
    tables = (
        '[boundary.left]\nwhere = "x <= 0"\n[boundary.right]\nwhere = "x >= 1"\nperiodic = "left"\n'
        "[boundary.all]\nvalue = 0\n"
    )
    assert selected(tables) == pytest.approx({"left": 1, "right": 1, "all": 2})


@pytest.mark.parametrize("options", [(), ("--reference",)])
def test_a_table_that_only_moves_is_measured_on_the_moved_shape(selected, options):
    tables = f'{FIXED_LEFT}[boundary.right]\nwhere = "x >= 1"\nmove = ["0.2 * y", 0]\n'
    assert selected(tables, *options) == pytest.approx({"left": 1, "right": np.hypot(1, 0.2)})


def test_adaptive_refinement_keeps_the_measures(selected):
    tables = f"accuracy = 0.05\n[domain]\nsource = 1\n{FIXED_LEFT}[boundary.pin]\nat = [1, 1]\nvalue = 0\n"
    assert selected(tables) == pytest.approx({"left": 1, "pin": 1})


def test_a_fixed_node_set_is_counted_before_adaptive_refinement(selected):
    square = box(2, 4)
    node_sets = {"left": np.flatnonzero(square.p[0] == 0)}
    meshio.Mesh(square.p.T, [("triangle", square.t.T)], point_sets=node_sets).write("square.inp")
    tables = "accuracy = 0.05\n[domain]\nsource = 1\n[boundary.left]\nvalue = 0\n"
    assert selected(tables, mesh="square.inp") == {"left": 5}


def test_an_axisymmetric_table_gives_the_length_of_its_section(selected):
    assert selected('plane = "axisymmetric"\n[boundary.all]\nvalue = 0\n') == pytest.approx(
        {"all": 3}
    )


def test_the_plain_output_describes_all_but_the_groups(solve):
    out = solve(f"{FIXED_LEFT}[boundary.pin]\nat = [1, 0]\nvalue = 1\n[boundary.2]\nvalue = 0\n")
    assert "[boundary.left] selects 4 facets, of length 1." in out
    assert "[boundary.pin] selects 1 point." in out
    assert "[boundary.2]" not in out
