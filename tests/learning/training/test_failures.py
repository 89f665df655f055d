"""Training backs off a failed step, keeps its best model whatever goes wrong late, and refines any mesh's truth."""

import numpy as np
import pytest
from scipy.optimize import minimize

import nhcs_fem as nhcs
from benchmarks.parts import PARTS
from nhcs_fem.learning import finishing
from nhcs_fem.learning.data import datasets as sets
from nhcs_fem.learning.fit.lbfgs import BackingOff
from nhcs_fem.learning.fit.misfit import Misfit
from nhcs_fem.linalg.multigrid.scaling import IndefiniteMatrixError
from tests.support import box, small_plate

pytestmark = pytest.mark.usefixtures("brief_training")


def fail_misfit(monkeypatch, error, is_failing):
    """Make the loss raise on the calls whose numbers pass a test."""
    calls = []
    loss = Misfit.__call__

    def failing(*arguments):
        calls.append(None)
        if is_failing(len(calls)):
            raise error
        return loss(*arguments)

    monkeypatch.setattr(Misfit, "__call__", failing)


def test_a_line_search_backs_off_from_where_the_loss_fails():
    def loss(x):
        if x[0] > 0.3:
            raise IndefiniteMatrixError
        return (x[0] - 0.2) ** 2, 2 * (x - 0.2)

    assert minimize(BackingOff(loss), np.zeros(1), jac=True, method="L-BFGS-B").x == pytest.approx(
        0.2, abs=1e-4
    )


def test_failed_steps_do_not_stop_training(monkeypatch):
    undisturbed = nhcs.train(small_plate(), progress=False).report
    fail_misfit(monkeypatch, IndefiniteMatrixError, lambda call: call in (3, 9, 30))
    report = nhcs.train(small_plate(), progress=False).report
    assert report.median < 1.2 * undisturbed.median
    assert not report.warnings


@pytest.mark.parametrize(
    ("error", "cause"),
    [(MemoryError, "lack of memory"), (RuntimeError("odd"), "RuntimeError: odd")],
)
def test_a_late_error_keeps_the_best_model_and_is_named(monkeypatch, error, cause):
    fail_misfit(monkeypatch, error, lambda call: call > 45)
    report = nhcs.train(small_plate(), progress=False).report
    assert report.beats_linear
    assert cause in report.warnings[0]


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_a_model_whose_read_out_failed_is_saved_and_opens(monkeypatch, tmp_path, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(finishing, "fit_readout", fail)
    problem = small_plate()
    model = nhcs.train(problem, progress=False)
    model.save(tmp_path / "plate.safetensors")
    opened = nhcs.load_model(tmp_path / "plate.safetensors", problem)
    assert "Finishing the model stopped" in opened.report.warnings[0]
    assert opened.report.beats_linear
    assert opened.solve().finite_peak == pytest.approx(model.solve().finite_peak)


def test_a_mesh_past_the_truths_budget_is_still_refined_at_its_hot_spots(
    gmsh, tmp_path, monkeypatch
):
    monkeypatch.setattr(sets, "MAX_GROUND_TRUTH_CELLS", {2: 1, 3: 1})
    part = PARTS["stepped bar"]
    problem = part.family(part.mesh(tmp_path / "bar.msh", 0.1))
    model = nhcs.train(problem, progress=False)
    peak = nhcs.solve_reference(
        part.family(part.mesh(tmp_path / "fine.msh", 0.02)), refine=1
    ).finite_peak
    assert model.report.truth.endswith("refined at the hot spots")
    assert abs(model.solve().finite_peak / peak - 1) < model.report.peak_worst < 0.03


def test_a_truth_that_was_not_refined_is_reported_as_such():
    boundary = {"all": {"value": "a * x^2"}}
    problem = nhcs.Poisson(
        box(2, 6, 0.2),
        parameters={"a": {"range": [1, 2]}},
        domain={"source": "-2 * a"},
        boundary=boundary,
    )
    assert nhcs.train(problem, progress=False).report.truth.endswith("cells, not refined")
