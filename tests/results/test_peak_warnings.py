"""The warnings about a peak: singular points, chamfers that may be fillets, and limited edges."""

import meshio
import numpy as np
import pytest

import nhcs_fem as nhcs
from benchmarks.cad.notched_parts import SHAFT, TOOTH
from benchmarks.cad.parts import write_case
from benchmarks.parts import occ_mesh
from tests.exact import EXACT_PROBLEMS, l_shape, quarter_annulus
from tests.support import BOTTOM, LEFT, RIGHT, box

CLAMP = {"where": LEFT, "displacement": [0, 0]}
BENDING_LOAD = {"where": RIGHT, "traction": ["y", 0]}


def has_warning(solution, phrase):
    return any(phrase in warning for warning in solution.warnings)


def singular_peak_warnings(problem):
    return [warning for warning in nhcs.solve(problem).warnings if "infinite" in warning]


def square_plate(**boundary):
    """A unit square, whose corner (1, 1) is the node set `spot`."""
    square = box(2, 8)
    corner = np.flatnonzero(square.p.sum(axis=0) == 2)
    mesh = meshio.Mesh(square.p.T, [("triangle", square.t.T)], point_sets={"spot": corner})
    return nhcs.Elasticity(mesh, order=2, domain={"young": 1, "poisson": 0.3}, boundary=boundary)


def re_entrant_corner():
    return nhcs.Poisson(l_shape(8), order=2, domain={"source": 1}, boundary={"all": {"value": 0}})


def clamp_end():
    return square_plate(wall=CLAMP, end=BENDING_LOAD)


def point_load():
    return square_plate(wall=CLAMP, spot={"force": [1, 0]})


@pytest.mark.parametrize(
    ("build", "cause_and_position"),
    [
        (re_entrant_corner, "a re-entrant corner, (0, 0, 0)"),
        (clamp_end, "the end of a fixed boundary, (0, 1, 0)"),
        (point_load, "a load or support on a point or line, (1, 1, 0)"),
    ],
)
def test_a_singular_peak_is_named_with_its_cause_and_position(build, cause_and_position):
    (warning,) = singular_peak_warnings(build())
    assert cause_and_position in warning


def test_planes_of_symmetry_make_no_singular_peak():
    problem = square_plate(
        wall={"where": LEFT, "ux": 0}, foot={"where": BOTTOM, "uy": 0}, end=BENDING_LOAD
    )
    assert singular_peak_warnings(problem) == []


def test_the_peak_where_a_bore_meets_a_plane_of_symmetry_is_finite():
    assert EXACT_PROBLEMS["tube"].solve(quarter_annulus(4), order=2).warnings == ()


def test_the_warning_of_a_singular_peak_names_the_finite_peak(heated_l_shape):
    solution = nhcs.solve(heated_l_shape(16, order=2))
    assert f"The finite peak is {solution.finite_peak:.4g}" in solution.warnings[-1]


def test_a_large_error_advises_peak_accuracy_which_silences_it(heated_l_shape):
    coarse = nhcs.solve(heated_l_shape(6))
    assert has_warning(coarse, "Set order = 2 and peak_accuracy = 0.01")
    refined = nhcs.solve(heated_l_shape(6, order=2, peak_accuracy=0.01))
    assert not has_warning(refined, "estimated error")


def pulled_shaft(tmp_path, file_order):
    """A stepped shaft whose fillet is one cell wide, from a mesh file of order 1 or 2."""
    path = occ_mesh(
        tmp_path / "shaft.msh", SHAFT.draw, 3, 4.5, MeshSizeMin=0, ElementOrder=file_order
    )
    return nhcs.Elasticity(
        path,
        order=2,
        parameters={"pull": {"range": [50, 150]}},
        domain={"young": 2e5, "poisson": 0.3},
        boundary={
            "root": {"where": LEFT, "displacement": [0, 0, 0]},
            "end": {"where": "x > 69.999", "traction": ["pull", 0, 0]},
        },
    )


@pytest.mark.parametrize(("file_order", "is_chamfer"), [(1, True), (2, False)])
def test_a_fillet_that_a_first_order_file_cannot_show_is_called_a_chamfer(
    gmsh, tmp_path, file_order, is_chamfer
):
    solution = nhcs.solve(pulled_shaft(tmp_path, file_order))
    assert (has_warning(solution, "chamfer") and has_warning(solution, "-order 2")) == is_chamfer
    assert not has_warning(solution, "real radius")


def test_a_models_reported_peak_error_allows_for_such_a_chamfer(gmsh, tmp_path, brief_training):
    """With its real fillet, the shaft's peak is about 200 for a pull of 100."""
    model = nhcs.train(pulled_shaft(tmp_path, file_order=1), progress=False)
    true_peak_error = 1 - model.solve({"pull": 100}).finite_peak / 200
    assert model.report.peak_worst > true_peak_error > 0.2
    assert "chamfer" in str(model.report)


def test_a_limited_edge_has_a_warning_only_at_a_hot_spot(gmsh, tmp_path):
    case = write_case(TOOTH, tmp_path)
    assert has_warning(nhcs.solve(nhcs.load_case(case)), "bends less than the surface")

    case.write_text('peak_in = "fix"\n' + case.read_text())
    assert not has_warning(nhcs.solve(nhcs.load_case(case)), "bends less")
