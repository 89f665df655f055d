"""Hot spots and the finite peak: their values, their positions, and which of them are singular."""

import json
import math

import numpy as np
import pytest

import nhcs_fem as nhcs
from benchmarks.cad.notched_parts import RIB, TOOTH
from benchmarks.cad.parts import write_case
from nhcs_fem.results.local_maxima import maxima_reached, saddle_heights, steepest_neighbours
from tests.support import BOTTOM, LEFT, RIGHT, TOP, box, box_with_hole, small_plate, two_region_box


def test_the_saddles_on_a_line_are_the_passes_towards_higher_maxima():
    heights = np.array([5.0, 1, 3, 2, 4, 0, 9])
    links = np.column_stack([np.arange(6), np.arange(1, 7)])
    maximum_of = maxima_reached(steepest_neighbours(links, heights))
    assert maximum_of.tolist() == [0, 0, 2, 4, 4, 6, 6]
    saddles = saddle_heights(links, heights, maximum_of)
    assert saddles[[0, 2, 4, 6]].tolist() == [0, 2, 1, 0]


def test_a_hole_has_kirschs_hot_spot(holed_plate):
    solution = nhcs.solve(holed_plate(per_circle=60))
    highest = solution.hot_spots[0]
    assert highest["value"] == solution.finite_peak
    assert solution.finite_peak == pytest.approx(3, rel=0.015)
    assert math.dist(highest["position"], [0, 1, 0]) < 0.03
    assert not highest["singular"]


@pytest.mark.parametrize("order", [1, 2])
def test_a_re_entrant_corner_is_the_only_singular_hot_spot(heated_l_shape, order):
    solution = nhcs.solve(heated_l_shape(16, order=order))
    singular_spots = [spot for spot in solution.hot_spots if spot["singular"]]
    assert len(singular_spots) == 1
    assert math.dist(singular_spots[0]["position"], [0.5, 0.5, 0]) < 1e-9


def test_at_order_1_a_maximum_beside_a_sharp_corner_is_singular():
    solution = nhcs.solve(small_plate(mesh=box_with_hole(2, 20)))
    highest = solution.hot_spots[0]
    assert highest["singular"]
    assert solution.finite_peak < highest["value"]


def test_the_mid_side_nodes_beside_a_clamp_are_no_finite_hot_spots():
    problem = nhcs.Elasticity(
        box(3, 5, jitter=0.2),
        order=2,
        domain={"young": 1, "poisson": 0.4},
        boundary={
            "root": {"where": LEFT, "displacement": [0, 0, 0]},
            "tip": {"where": RIGHT, "force": [0, 0, 1]},
        },
    )
    assert nhcs.solve(problem).hot_spots[0]["singular"]


def test_there_are_at_most_ten_hot_spots_and_the_highest_is_first():
    problem = nhcs.Poisson(
        box(2, 40),
        order=2,
        domain={"source": "sin(9 * pi * x) * sin(9 * pi * y) * (1 + x)"},
        boundary={"all": {"value": 0}},
    )
    values = [spot["value"] for spot in nhcs.solve(problem).hot_spots]
    assert len(values) == 10
    assert values == sorted(values, reverse=True)


def test_a_uniform_flux_has_one_hot_spot():
    boundary = {"cold": {"where": LEFT, "value": 0}, "hot": {"where": RIGHT, "value": 2}}
    solution = nhcs.solve(nhcs.Poisson(box(2, 8, jitter=0.2), boundary=boundary))
    assert [spot["value"] for spot in solution.hot_spots] == [pytest.approx(2)]


def test_an_unloaded_body_has_no_hot_spot():
    problem = nhcs.Poisson(box(2, 4), order=2, peak_accuracy=0.01, boundary={"all": {"value": 0}})
    solution = nhcs.solve(problem)
    assert solution.hot_spots == []
    assert solution.finite_peak == 0
    assert not solution.warnings


def test_a_hole_between_sharp_edges_gives_the_finite_peak(gmsh, tmp_path):
    """152.7 is the rib's converged peak, which test_peak_accuracy.py reaches by refinement."""
    solution = nhcs.solve(nhcs.load_case(write_case(RIB, tmp_path, size_factor=2)))
    survey = solution.postprocessor.peak_survey
    # The hole is within two cells of the edges, so no regular cell has its peak.
    assert survey.finder.regular_peak(survey.intensity) < 100
    assert solution.finite_peak == pytest.approx(152.7, rel=0.08)
    assert np.abs(solution.hot_spots[0]["position"][:2]) == pytest.approx([50, 8], abs=1)


def test_peak_in_a_region_gives_that_regions_flux():
    """The gradient is 1 in both halves, so the flux is each half's conductivity."""
    problem = nhcs.Poisson(
        two_region_box(2, 8),
        order=2,
        peak_in="soft",
        region={"soft": {"conductivity": 1}, "hard": {"conductivity": 10}},
        boundary={"cold": {"where": BOTTOM, "value": 0}, "hot": {"where": TOP, "value": 1}},
    )
    solution = nhcs.solve(problem)
    assert solution.finite_peak == pytest.approx(1)
    for spot in solution.hot_spots:
        assert spot["value"] == pytest.approx(1)
        assert spot["position"][0] <= 0.5


def test_peak_in_a_boundary_leaves_out_a_higher_hot_spot_elsewhere(holed_plate):
    everywhere = nhcs.solve(holed_plate(notch=15))
    assert everywhere.hot_spots[0]["position"][1] > 20  # at the notch

    on_the_hole = nhcs.solve(holed_plate(notch=15, peak_in="hole"))
    radii = [np.linalg.norm(spot["position"]) for spot in on_the_hole.hot_spots]
    assert radii == [pytest.approx(1, abs=1e-3)]


@pytest.mark.parametrize(
    ("label", "message"),
    [
        ("rihgt", "names no .boundary. table.*Did you mean .?right"),
        (True, "must name a group"),
        (["top"], "must name"),
    ],
)
def test_a_bad_peak_in_is_refused(heated_l_shape, label, message):
    with pytest.raises(nhcs.InputError, match=message):
        heated_l_shape(4, peak_in=label)


def test_the_solve_command_prints_the_hot_spots_of_its_json(run, gmsh, tmp_path):
    case = write_case(TOOTH, tmp_path)
    _, json_output, _ = run("solve", case, "--json")
    spots = json.loads(json_output)["hot_spots"]
    assert {tuple(spot) for spot in spots} == {("value", "position", "singular")}

    _, output, _ = run("solve", case)
    _, _, table = output.partition("Hot spots:\n")
    rows = [line.split() for line in table.splitlines()[1 : 1 + len(spots)]]
    expected_values = [spot["value"] for spot in spots]
    assert [float(row[0]) for row in rows] == pytest.approx(expected_values, rel=1e-4)
    assert [row[1] for row in rows] == ["no", "no"]  # whether each is singular
