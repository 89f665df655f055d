"""Training recovers from a failed step, and keeps its best model if it must stop early.

The read-out is a model's learned map to the stress.
"""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

import nhcs_fem as nhcs
from nhcs_fem.learning import finishing
from nhcs_fem.learning.fit.checkpoint import BestCheckpoint
from nhcs_fem.learning.fit.lbfgs import BackingOff
from nhcs_fem.learning.fit.misfit import Misfit
from nhcs_fem.linalg.multigrid.scaling import IndefiniteMatrixError
from tests.learning.helpers import save_and_load
from tests.support import small_plate


def make_loss_fail(monkeypatch, error, is_failing_call):
    """Make the loss raise `error` on the calls, counted from 1, that `is_failing_call` picks."""
    call_numbers = itertools.count(1)
    original_loss = Misfit.__call__

    def failing_loss(*arguments):
        if is_failing_call(next(call_numbers)):
            raise error
        return original_loss(*arguments)

    monkeypatch.setattr(Misfit, "__call__", failing_loss)


def test_a_line_search_backs_off_from_where_the_loss_fails():
    def loss_and_gradient(x):
        if x[0] > 0.3:
            raise IndefiniteMatrixError
        return (x[0] - 0.2) ** 2, 2 * (x - 0.2)

    result = minimize(BackingOff(loss_and_gradient), np.zeros(1), jac=True, method="L-BFGS-B")
    assert result.x == pytest.approx(0.2, abs=1e-4)


def test_failed_steps_do_not_stop_training(brief_training, monkeypatch):
    undisturbed_report = nhcs.train(small_plate(), progress=False).report
    make_loss_fail(monkeypatch, IndefiniteMatrixError, lambda call: call in (3, 9, 30))
    report = nhcs.train(small_plate(), progress=False).report
    assert report.median < 1.2 * undisturbed_report.median
    assert not report.warnings


@pytest.mark.parametrize(
    ("error", "message"),
    [(MemoryError, "lack of memory"), (RuntimeError("odd"), "RuntimeError: odd")],
)
def test_a_late_error_keeps_the_best_model_and_is_reported(
    brief_training, monkeypatch, error, message
):
    make_loss_fail(monkeypatch, error, lambda call: call > 45)
    report = nhcs.train(small_plate(), progress=False).report
    assert report.beats_linear
    assert message in report.warnings[0]


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_a_model_whose_stress_readout_failed_can_be_saved_and_loaded(
    brief_training, monkeypatch, tmp_path, error
):
    def fail(*_):
        raise error

    monkeypatch.setattr(finishing, "fit_readout", fail)
    model = nhcs.train(small_plate(), progress=False)
    loaded = save_and_load(model, tmp_path / "plate.safetensors")
    assert "Finishing the model stopped" in loaded.report.warnings[0]
    assert loaded.report.beats_linear
    assert loaded.solve().finite_peak == pytest.approx(model.solve().finite_peak)


def test_a_time_limit_stops_training_and_is_reported():
    model = nhcs.train(small_plate(), minutes=1e-4, truth=0, progress=False)
    assert "time limit" in model.report.warnings[0]


def test_an_interrupt_keeps_the_best_model_so_far(monkeypatch):
    original_validate = BestCheckpoint.validate

    def validate_until_interrupted(checkpoint, weights):
        if len(checkpoint.history) == 3:
            raise KeyboardInterrupt
        return original_validate(checkpoint, weights)

    monkeypatch.setattr(BestCheckpoint, "validate", validate_until_interrupted)
    report = nhcs.train(small_plate(), truth=0, progress=False).report
    assert "interrupted" in report.warnings[0]
    assert report.median < report.linear_median / 3
