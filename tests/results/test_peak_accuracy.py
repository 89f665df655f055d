"""Refining until the peak has converged, checked against closed forms and scikit-fem."""

import csv
import json

import numpy as np
import pytest
from scipy.special import erf

import nhcs_fem as nhcs
from benchmarks.cad.measure import write_case_with_keys
from benchmarks.cad.notched_parts import RIB, TOOTH
from benchmarks.cad.parts import write_case
from benchmarks.parts import occ_mesh
from nhcs_fem.analysis import limits
from tests.support import LEFT, RIGHT, box, remove_cells, small_plate

# Kirsch's peak for an infinite plate is 3. The plate's finite width adds the rest.
KIRSCH_PEAK = 3.005
# The converged peaks of two parts of benchmarks/cad.
RIB_PEAK = 152.7
TOOTH_PEAK = 109.4

# A half-space whose wall is suddenly raised to 1 has u = 1 − erf(x / (2 √t)). Its peak flux, at the
# wall, is 1 / √(π t).
HEATING_TIME = 0.002
HEATING_SPAN = {"end": HEATING_TIME, "step": 0.00002}
WALL_FLUX = (np.pi * HEATING_TIME) ** -0.5


def has_warning(solution, phrase):
    return any(phrase in warning for warning in solution.warnings)


@pytest.mark.parametrize(("order", "accuracy"), [(1, 0.02), (2, 0.01), (2, 0.002)])
def test_peak_accuracy_reaches_kirschs_peak_within_twice_its_error(holed_plate, order, accuracy):
    solution = nhcs.solve(holed_plate(order=order, peak_accuracy=accuracy))
    assert solution.peak_error <= accuracy
    assert solution.finite_peak == pytest.approx(KIRSCH_PEAK, rel=2 * solution.peak_error)


def test_without_peak_accuracy_there_is_no_peak_error(holed_plate):
    assert nhcs.solve(holed_plate()).peak_error is None


def test_peak_accuracy_does_not_refine_at_a_higher_singular_peak(holed_plate):
    solution = nhcs.solve(holed_plate(notch=15, peak_accuracy=0.01, peak_in="hole"))
    # Refinement for the whole field does shrink the cells at the notch.
    finely_meshed = holed_plate(notch=15, per_circle=100, accuracy=0.002, peak_in="hole")
    reference = nhcs.solve_reference(finely_meshed)
    assert solution.finite_peak == pytest.approx(reference.finite_peak, rel=2 * solution.peak_error)
    assert solution.problem.mesh.volumes.min() > 1000 * reference.problem.mesh.volumes.min()


def test_a_coarse_channel_reaches_the_peak_at_its_hole(run, gmsh, tmp_path):
    case = write_case_with_keys(write_case(RIB, tmp_path, size_factor=2), peak_accuracy=0.01)
    _, output, _ = run("solve", case, "--json")
    result = json.loads(output)
    assert result["peak_error"] <= 0.01
    assert result["finite_peak"] == result["hot_spots"][0]["value"]
    assert result["finite_peak"] == pytest.approx(RIB_PEAK, rel=0.015)


@pytest.mark.parametrize("key", ["peak_accuracy", "accuracy"])
def test_a_fillet_whose_edges_were_limited_converges_to_its_true_peak(gmsh, tmp_path, key):
    problem = nhcs.load_case(write_case_with_keys(write_case(TOOTH, tmp_path), **{key: 0.02}))
    assert len(problem.case.curves.limited_edges.edges)
    assert nhcs.solve(problem).finite_peak == pytest.approx(TOOTH_PEAK, rel=0.025)


def test_peak_accuracy_stops_at_a_shallow_kink_with_a_warning(gmsh, tmp_path):
    """A kink of θ = 8° raises the flux 2^(θ / 180°) times with each halving of the cells."""

    def draw_waisted_strip(occ):
        corners = [(0, 0), (4, 0), (4, 1.14), (2, 1), (0, 1.14)]
        points = [occ.addPoint(x, y, 0) for x, y in corners]
        lines = [occ.addLine(points[i - 1], points[i]) for i in range(len(points))]
        occ.addPlaneSurface([occ.addCurveLoop(lines)])

    mesh = occ_mesh(tmp_path / "waist.msh", draw_waisted_strip, 2, 0.2)
    boundary = {"cold": {"where": LEFT, "value": 0}, "hot": {"where": "x > 4 - 1e-9", "value": 1}}
    solution = nhcs.solve(nhcs.Poisson(mesh, order=2, peak_accuracy=0.002, boundary=boundary))
    assert solution.peak_error == pytest.approx(2 ** (8 / 180) - 1, rel=0.05)
    assert solution.problem.mesh.volumes.min() > 1e-4
    assert has_warning(solution, "shallow kink")


def test_a_kink_has_a_warning_only_once_refinement_has_raised_its_peak():
    refined = nhcs.solve(small_plate(order=2, accuracy=3e-3))
    assert has_warning(refined, "Refinement has raised it")
    unrefined = nhcs.solve(small_plate(order=2))
    assert not has_warning(unrefined, "kink")


def test_peak_accuracy_with_only_singular_peaks_says_so():
    l_shape = remove_cells(box(2, 8), lambda x: (x[0] > 0.5) & (x[1] > 0.5))
    problem = nhcs.Poisson(
        l_shape,
        order=2,
        peak_accuracy=0.01,
        peak_in="corner",
        boundary={
            "cold": {"where": LEFT, "value": 0},
            "hot": {"where": RIGHT, "value": 1},
            "corner": {"at": [0.5, 0.5]},
        },
    )
    solution = nhcs.solve(problem)
    assert solution.peak_error is None
    assert has_warning(solution, "nothing to converge")


def test_peak_accuracy_warns_at_the_size_limit(holed_plate, monkeypatch):
    monkeypatch.setitem(limits.MAX_REFINED_DOFS, 2, 2000)
    solution = nhcs.solve(holed_plate(peak_accuracy=1e-4))
    assert solution.peak_error > 1e-4
    assert has_warning(solution, "refinement stopped at its limit")


def solve_suddenly_heated_wall(cells, wall_condition):
    problem = nhcs.Poisson(
        box(2, cells),
        order=2,
        peak_accuracy=0.02,
        domain={"capacity": 1},
        boundary={"hot": {"where": LEFT, **wall_condition}},
        time=HEATING_SPAN,
    )
    return nhcs.solve(problem)


def test_peak_accuracy_of_a_transient_is_that_of_its_last_instant():
    solution = solve_suddenly_heated_wall(4, {"flux": 0, "transfer": 1e6, "ambient": 1})
    x = solution.problem.mesh.points[:, 0]
    assert solution.values == pytest.approx(1 - erf(x / 2 / HEATING_TIME**0.5), abs=0.03)
    assert solution.finite_peak == pytest.approx(WALL_FLUX, rel=0.04)


@pytest.mark.parametrize("cells", [3, 4, 6])
def test_peak_error_covers_the_error_of_a_thin_boundary_layer(cells):
    solution = solve_suddenly_heated_wall(cells, {"value": 1})
    assert solution.finite_peak == pytest.approx(WALL_FLUX, rel=2 * solution.peak_error)


def test_a_sweep_refines_for_each_querys_peak(tmp_path):
    """The solution is u = exp(−k x), whose peak flux is k."""
    problem = nhcs.Helmholtz(
        box(2, 3),
        order=2,
        peak_accuracy=0.01,
        parameters={"k": {"range": [20, 40]}},
        domain={"alpha": "k^2"},
        boundary={"wall": {"where": LEFT, "value": 1}},
    )
    nhcs.run_sweep(problem, tmp_path / "sweep", samples=2, progress=False)
    with (tmp_path / "sweep" / "results.csv").open() as table:
        rows = list(csv.DictReader(table))
    peaks = [float(row["finite_peak"]) for row in rows]
    assert peaks == pytest.approx([float(row["k"]) for row in rows], rel=0.02)


@pytest.mark.parametrize("value", [0, 1, -0.01, 1e-5, "fine", True, float("nan")])
def test_a_bad_peak_accuracy_is_refused(value):
    with pytest.raises(nhcs.InputError, match="peak_accuracy"):
        nhcs.Poisson(box(2, 2), peak_accuracy=value)
