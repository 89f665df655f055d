"""Hot spots, the finite peak, and the warnings and pictures that go with them."""

import json

import numpy as np
import pytest
from PIL import Image

import nhcs_fem as nhcs
from benchmarks.cad.notched_parts import RIB, SHAFT, TOOTH
from benchmarks.cad.parts import write_case
from benchmarks.parts import occ_mesh
from nhcs_fem.results import picture
from nhcs_fem.results.local_maxima import maxima_reached, saddle_heights, steepest_neighbours
from nhcs_fem.results.scene import build_scenes
from tests.support import LEFT, RIGHT, box, halves, holed, small_plate, without


def l_shape(cells, **keys):
    mesh = without(box(2, cells), lambda x: (x[0] > 0.5) & (x[1] > 0.5))
    boundary = {"top": {"where": "y > 1 - 1e-9", "value": 0}, "right": {"where": RIGHT, "value": 1}}
    return nhcs.Poisson(mesh, boundary=boundary, **keys)


def test_at_order_1_a_maximum_beside_a_sharp_corner_is_singular():
    solution = nhcs.solve(small_plate(mesh=holed(2, 20)))
    assert solution.hot_spots[0]["singular"]
    assert solution.finite_peak < solution.hot_spots[0]["value"]


def test_saddles_on_a_line_are_the_passes_towards_higher_maxima():
    heights = np.array([5.0, 1, 3, 2, 4, 0, 9])
    links = np.column_stack([np.arange(6), np.arange(1, 7)])
    reached = maxima_reached(steepest_neighbours(links, heights))
    assert reached.tolist() == [0, 0, 2, 4, 4, 6, 6]
    assert saddle_heights(links, heights, reached)[[0, 2, 4, 6]].tolist() == [0, 2, 1, 0]


def test_a_hole_has_kirschs_hot_spot(holed_plate, distance):
    solution = nhcs.solve(holed_plate(per_circle=60))
    highest = solution.hot_spots[0]
    assert highest["value"] == solution.finite_peak == pytest.approx(3, rel=0.015)
    assert distance(highest, [0, 1, 0]) < 0.03
    assert not highest["singular"]


@pytest.mark.parametrize("order", [1, 2])
def test_a_re_entrant_corner_is_the_one_singular_hot_spot(order, distance):
    singular = [spot for spot in nhcs.solve(l_shape(16, order=order)).hot_spots if spot["singular"]]
    assert len(singular) == 1
    assert distance(singular[0], [0.5, 0.5, 0]) < 1e-9


def test_there_are_at_most_ten_hot_spots_and_the_highest_is_first():
    source = "sin(9 * pi * x) * sin(9 * pi * y) * (1 + x)"
    problem = nhcs.Poisson(
        box(2, 40), order=2, domain={"source": source}, boundary={"all": {"value": 0}}
    )
    values = [spot["value"] for spot in nhcs.solve(problem).hot_spots]
    assert len(values) == 10
    assert values == sorted(values, reverse=True)


def test_a_uniform_flux_has_one_hot_spot():
    problem = nhcs.Poisson(
        box(2, 8, 0.2),
        boundary={"a": {"where": LEFT, "value": 0}, "b": {"where": RIGHT, "value": 2}},
    )
    assert [spot["value"] for spot in nhcs.solve(problem).hot_spots] == [pytest.approx(2)]


def test_an_unloaded_body_has_no_hot_spot():
    solution = nhcs.solve(
        nhcs.Poisson(box(2, 4), order=2, peak_accuracy=0.01, boundary={"all": {"value": 0}})
    )
    assert solution.hot_spots == []
    assert solution.finite_peak == 0
    assert not solution.warnings


def test_a_hole_between_sharp_edges_gives_the_finite_peak(gmsh, tmp_path):
    solution = nhcs.solve(nhcs.load_case(write_case(RIB, tmp_path, size_factor=2)))
    survey = solution.postprocessor.peak_survey
    assert (
        survey.finder.regular_peak(survey.intensity) < 100
    )  # The hole is within two cells of the edges.
    assert solution.finite_peak == pytest.approx(152.7, rel=0.08)
    assert np.abs(solution.hot_spots[0]["position"][:2]) == pytest.approx([50, 8], abs=1)


def test_the_mid_side_nodes_beside_a_clamp_are_no_finite_hot_spots():
    boundary = {
        "root": {"where": LEFT, "displacement": [0, 0, 0]},
        "tip": {"where": RIGHT, "force": [0, 0, 1]},
    }
    problem = nhcs.Elasticity(
        box(3, 5, 0.2), order=2, domain={"young": 1, "poisson": 0.4}, boundary=boundary
    )
    assert nhcs.solve(problem).hot_spots[0]["singular"]


def test_peak_in_a_region_gives_that_regions_flux():
    tables = {
        "region": {"soft": {"conductivity": 1}, "hard": {"conductivity": 10}},
        "boundary": {
            "a": {"where": "y < 1e-9", "value": 0},
            "b": {"where": "y > 1 - 1e-9", "value": 1},
        },
    }
    solution = nhcs.solve(nhcs.Poisson(halves(2, 8), order=2, peak_in="soft", **tables))
    assert solution.finite_peak == pytest.approx(1)
    assert all(
        spot["value"] == pytest.approx(1) and spot["position"][0] <= 0.5
        for spot in solution.hot_spots
    )


def test_peak_in_a_boundary_table_leaves_out_a_higher_hot_spot(holed_plate):
    everywhere = nhcs.solve(holed_plate(notch=15))
    on_the_hole = nhcs.solve(holed_plate(notch=15, peak_in="hole"))
    assert everywhere.hot_spots[0]["position"][1] > 20
    assert [np.linalg.norm(spot["position"]) for spot in on_the_hole.hot_spots] == [
        pytest.approx(1, abs=1e-3)
    ]


@pytest.mark.parametrize(
    ("label", "message"),
    [
        ("rihgt", "names no .boundary. table.*Did you mean .?right"),
        (True, "must name a group"),
        (["top"], "must name"),
    ],
)
def test_a_bad_peak_in_is_refused(label, message):
    with pytest.raises(nhcs.InputError, match=message):
        l_shape(4, peak_in=label)


def test_solve_prints_a_table_of_hot_spots(run, gmsh, tmp_path):
    case = write_case(TOOTH, tmp_path)
    spots = json.loads(run("solve", case, "--json")[1])["hot_spots"]
    rows = run("solve", case)[1].partition("Hot spots:\n")[2].splitlines()[1 : 1 + len(spots)]
    assert {tuple(spot) for spot in spots} == {("value", "position", "singular")}
    assert [float(row.split()[0]) for row in rows] == pytest.approx(
        [spot["value"] for spot in spots], rel=1e-4
    )
    assert [row.split()[1] for row in rows] == ["no", "no"]


def test_a_large_error_advises_peak_accuracy_and_that_silences_it():
    assert any(
        "Set order = 2 and peak_accuracy = 0.01" in text for text in nhcs.solve(l_shape(6)).warnings
    )
    followed = nhcs.solve(l_shape(6, order=2, peak_accuracy=0.01))
    assert not any("estimated error" in text for text in followed.warnings)


def test_the_warning_of_a_singular_peak_names_the_finite_peak():
    solution = nhcs.solve(l_shape(16, order=2))
    assert f"The finite peak is {solution.finite_peak:.4g}" in solution.warnings[-1]


def shaft_problem(tmp_path, file_order):
    path = occ_mesh(
        tmp_path / "shaft.msh", SHAFT.draw, 3, 4.5, MeshSizeMin=0, ElementOrder=file_order
    )
    boundary = {
        "root": {"where": LEFT, "displacement": [0, 0, 0]},
        "end": {"where": "x > 69.999", "traction": ["pull", 0, 0]},
    }
    tables = {
        "parameters": {"pull": {"range": [50, 150]}},
        "domain": {"young": 2e5, "poisson": 0.3},
    }
    return nhcs.Elasticity(path, order=2, boundary=boundary, **tables)


@pytest.mark.parametrize(("file_order", "is_chamfer"), [(1, True), (2, False)])
def test_a_fillet_that_a_first_order_file_cannot_show_is_called_a_chamfer(
    gmsh, tmp_path, file_order, is_chamfer
):
    warnings = " ".join(nhcs.solve(shaft_problem(tmp_path, file_order)).warnings)
    assert ("chamfer" in warnings and "-order 2" in warnings) == is_chamfer
    assert "real radius" not in warnings


def test_a_model_of_such_a_chamfer_does_not_vouch_for_its_peak(gmsh, tmp_path, brief_training):
    model = nhcs.train(shaft_problem(tmp_path, file_order=1), progress=False)
    assert model.report.peak_worst > 1 - model.solve({"pull": 100}).finite_peak / 200 > 0.2
    assert "chamfer" in str(model.report)


def test_a_limited_edge_has_a_warning_only_at_a_hot_spot(gmsh, tmp_path):
    case = write_case(TOOTH, tmp_path)
    assert any(
        "bends less than the surface" in text for text in nhcs.solve(nhcs.load_case(case)).warnings
    )
    case.write_text('peak_in = "fix"\n' + case.read_text())
    assert not any("bends less" in text for text in nhcs.solve(nhcs.load_case(case)).warnings)


def test_a_pictures_colours_end_at_the_finite_peak(holed_plate):
    solution = nhcs.solve(holed_plate(notch=15, per_circle=30))
    (scene,) = build_scenes(solution)
    assert scene.colour_limit == solution.finite_peak < scene.values.max()


def test_a_picture_faces_a_peak_on_the_underside():
    boundary = {
        "top": {"where": "z > 1 - 1e-9", "displacement": [0, 0, 0]},
        "bottom": {"where": "z < 1e-9", "pressure": "exp(-30 * ((x - 0.5)^2 + (y - 0.5)^2))"},
    }
    problem = nhcs.Elasticity(
        box(3, 4), order=2, peak_in="bottom", domain={"young": 1e9, "poisson": 0}, boundary=boundary
    )
    (scene,) = build_scenes(nhcs.solve(problem))
    assert scene.marked_points[0, :2] == pytest.approx([0.5, 0.5], abs=0.15)
    assert scene.views[0, 2] < -0.5


@pytest.mark.parametrize("has_opengl", [True, False])
def test_a_picture_marks_the_peak_in_red(gmsh, tmp_path, monkeypatch, has_opengl):
    if not has_opengl:
        monkeypatch.setattr(picture, "_by_pyvista", lambda _: False)
    nhcs.plot(
        nhcs.solve(nhcs.load_case(write_case(RIB, tmp_path, size_factor=2))), tmp_path / "rib.png"
    )
    red, green, blue = np.moveaxis(np.asarray(Image.open(tmp_path / "rib.png")), 2, 0)
    assert np.count_nonzero((red > 200) & (green < 60) & (blue < 60)) > 30
