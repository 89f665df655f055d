"""Refining until the peak has converged, against closed forms and scikit-fem."""

import csv
import json

import numpy as np
import pytest
from scipy.special import erf

import nhcs_fem as nhcs
from benchmarks.cad.measure import with_keys
from benchmarks.cad.notched_parts import RIB, TOOTH
from benchmarks.cad.parts import write_case
from benchmarks.parts import occ_mesh
from nhcs_fem.analysis import limits
from tests.support import LEFT, RIGHT, box, small_plate, without

KIRSCH = 3.005  # The plate's finite width adds the 0.005.


@pytest.mark.parametrize(("order", "accuracy"), [(1, 0.02), (2, 0.01), (2, 0.002)])
def test_peak_accuracy_reaches_kirschs_peak_within_twice_its_error(holed_plate, order, accuracy):
    solution = nhcs.solve(holed_plate(order=order, peak_accuracy=accuracy))
    assert solution.peak_error <= accuracy
    assert solution.finite_peak == pytest.approx(KIRSCH, rel=2 * solution.peak_error)


def test_without_peak_accuracy_there_is_no_peak_error(holed_plate):
    assert nhcs.solve(holed_plate()).peak_error is None


def test_peak_accuracy_does_not_chase_a_higher_singular_peak(holed_plate):
    problem = holed_plate(notch=15, peak_accuracy=0.01, peak_in="hole")
    solution = nhcs.solve(problem)
    reference = nhcs.solve_reference(
        holed_plate(notch=15, per_circle=100, accuracy=0.002, peak_in="hole")
    )
    assert solution.finite_peak == pytest.approx(reference.finite_peak, rel=2 * solution.peak_error)
    assert solution.problem.mesh.volumes.min() > 1000 * reference.problem.mesh.volumes.min()


def test_a_coarse_channel_reaches_the_peak_at_its_hole(run, gmsh, tmp_path):
    case = with_keys(write_case(RIB, tmp_path, size_factor=2), peak_accuracy=0.01)
    result = json.loads(run("solve", case, "--json")[1])
    assert result["peak_error"] <= 0.01
    assert (
        result["finite_peak"] == result["hot_spots"][0]["value"] == pytest.approx(152.7, rel=0.015)
    )


@pytest.mark.parametrize("keys", [{"peak_accuracy": 0.02}, {"accuracy": 0.02}], ids=str)
def test_a_fillet_whose_edges_were_limited_converges_to_its_true_peak(gmsh, tmp_path, keys):
    problem = nhcs.load_case(with_keys(write_case(TOOTH, tmp_path), **keys))
    assert len(problem.case.curves.limited_edges.edges)
    assert nhcs.solve(problem).finite_peak == pytest.approx(109.4, rel=0.025)


def test_a_shallow_kink_is_not_chased_and_has_a_warning(gmsh, tmp_path):
    def waisted(occ):
        corners = [(0, 0), (4, 0), (4, 1.14), (2, 1), (0, 1.14)]
        points = [occ.addPoint(x, y, 0) for x, y in corners]
        occ.addPlaneSurface(
            [occ.addCurveLoop([occ.addLine(points[i - 1], points[i]) for i in range(5)])]
        )

    boundary = {"a": {"where": LEFT, "value": 0}, "b": {"where": "x > 4 - 1e-9", "value": 1}}
    mesh = occ_mesh(tmp_path / "waist.msh", waisted, 2, 0.2)
    solution = nhcs.solve(nhcs.Poisson(mesh, order=2, peak_accuracy=0.002, boundary=boundary))
    assert solution.peak_error == pytest.approx(2 ** (8 / 180) - 1, rel=0.05)
    assert solution.problem.mesh.volumes.min() > 1e-4
    assert any("shallow kink" in warning for warning in solution.warnings)


def test_a_kink_that_accuracy_has_driven_up_has_a_warning():
    refined = nhcs.solve(small_plate(order=2, accuracy=3e-3))
    assert any("Refinement has raised it" in warning for warning in refined.warnings)
    assert not any("kink" in warning for warning in nhcs.solve(small_plate(order=2)).warnings)


def test_peak_accuracy_with_only_singular_peaks_says_so():
    mesh = without(box(2, 8), lambda x: (x[0] > 0.5) & (x[1] > 0.5))
    boundary = {
        "a": {"where": LEFT, "value": 0},
        "b": {"where": RIGHT, "value": 1},
        "corner": {"at": [0.5, 0.5]},
    }
    solution = nhcs.solve(
        nhcs.Poisson(mesh, order=2, peak_accuracy=0.01, peak_in="corner", boundary=boundary)
    )
    assert solution.peak_error is None
    assert any("nothing to converge" in warning for warning in solution.warnings)


def test_peak_accuracy_warns_at_the_limit_of_size(holed_plate, monkeypatch):
    monkeypatch.setitem(limits.MAX_UNKNOWNS, 2, 2000)
    solution = nhcs.solve(holed_plate(peak_accuracy=1e-4))
    assert solution.peak_error > 1e-4
    assert any("refinement stopped at its limit" in warning for warning in solution.warnings)


def test_peak_accuracy_of_a_transient_is_that_of_its_last_instant():
    boundary = {"hot": {"where": LEFT, "flux": 0, "transfer": 1e6, "ambient": 1}}
    span = {"end": 0.002, "step": 0.00002}
    problem = nhcs.Poisson(
        box(2, 4), order=2, peak_accuracy=0.02, domain={"capacity": 1}, boundary=boundary, time=span
    )
    solution = nhcs.solve(problem)
    assert solution.values == pytest.approx(
        1 - erf(solution.problem.mesh.points[:, 0] / 2 / 0.002**0.5), abs=0.03
    )
    assert solution.finite_peak == pytest.approx((np.pi * 0.002) ** -0.5, rel=0.04)


@pytest.mark.parametrize("cells", [3, 4, 6])
def test_peak_error_covers_the_error_of_a_thin_boundary_layer(cells):
    span = {"end": 0.002, "step": 0.00002}
    tables = {
        "domain": {"capacity": 1},
        "boundary": {"hot": {"where": LEFT, "value": 1}},
        "time": span,
    }
    solution = nhcs.solve(nhcs.Poisson(box(2, cells), order=2, peak_accuracy=0.02, **tables))
    assert solution.finite_peak == pytest.approx(
        (np.pi * 0.002) ** -0.5, rel=2 * solution.peak_error
    )


def test_a_sweep_refines_for_each_querys_peak(tmp_path):
    parameters = {"k": {"range": [20, 40]}}
    boundary = {"a": {"where": LEFT, "value": 1}}
    tables = {"parameters": parameters, "domain": {"alpha": "k^2"}, "boundary": boundary}
    problem = nhcs.Helmholtz(box(2, 3), order=2, peak_accuracy=0.01, **tables)
    nhcs.run_sweep(problem, tmp_path / "sweep", samples=2, progress=False)
    with (tmp_path / "sweep" / "results.csv").open() as table:
        rows = list(csv.DictReader(table))
    assert [float(row["finite_peak"]) for row in rows] == pytest.approx(
        [float(row["k"]) for row in rows], rel=0.02
    )


@pytest.mark.parametrize("value", [0, 1, -0.01, 1e-5, "fine", True, float("nan")])
def test_a_bad_peak_accuracy_is_refused(value):
    with pytest.raises(nhcs.InputError, match="peak_accuracy"):
        nhcs.Poisson(box(2, 2), peak_accuracy=value)
