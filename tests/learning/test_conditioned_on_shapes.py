"""Models whose Hodge stars are conditioned on the shape, for cases whose boundary moves.

The Hodge stars are the learned weights from which a model builds its stiffness and mass matrices.
Here they are computed anew for each shape. `finite_peak` is the highest von Mises stress or flux
that is not due to a singular point.
"""

import numpy as np
import pytest

import nhcs_fem as nhcs
from tests.discrete.thick_tube import INNER, OUTER, lame_peak, sector, tube
from tests.learning.helpers import save_and_load, train_briefly
from tests.support import relative_mse


@pytest.fixture(scope="module")
def tube_model(tmp_path_factory):
    """A model of the thick tube for every radius of its bore, as it comes back from its file."""
    model = train_briefly(tube(), truth=1, epochs=4)
    return save_and_load(model, tmp_path_factory.mktemp("tube") / "tube.safetensors")


def test_one_model_gives_lames_peak_stress_for_every_bore(tube_model):
    queries = [{"grow": -0.17}, {"grow": 0.27}]
    for query, solution in zip(queries, tube_model.solve_many(queries), strict=True):
        bore_radius = 1 + query["grow"]
        x, y, _ = solution.to_meshio().points.T
        assert np.hypot(x, y).min() == pytest.approx(bore_radius)

        exact_peak = lame_peak(bore_radius)
        assert solution.finite_peak == pytest.approx(exact_peak, rel=0.01)
        linear_peak = nhcs.solve(tube_model.problem, query).finite_peak
        assert abs(linear_peak / exact_peak - 1) > 0.025


def test_a_shape_outside_the_trained_range_gets_a_warning(tube_model):
    assert "outside the trained range" in tube_model.solve({"grow": 0.4}).warnings[0]


def test_a_shape_that_turns_cells_inside_out_is_refused(tube_model):
    with pytest.raises(nhcs.InputError, match="inside out"):
        tube_model.solve({"grow": 1.5})


@pytest.mark.parametrize(
    "options", [{"corrector": True}, {"recipe": "paper"}, {"data": [({}, np.ones((45, 2)))]}]
)
def test_options_that_need_a_fixed_shape_are_refused(options):
    with pytest.raises(nhcs.InputError, match="move"):
        nhcs.train(tube(), **options)


def heated_tube(**options):
    """Make a transient heat problem on a quarter of a tube, whose bore has the radius 1 + grow."""
    return nhcs.Poisson(
        sector(),
        parameters={"grow": {"range": [0, 0.3]}},
        domain={"capacity": 1},
        boundary={
            "bore": {"where": INNER, "value": 0, "move": ["grow*x", "grow*y"]},
            "rim": {"where": OUTER, "flux": "10*t*x"},
        },
        time={"end": 0.1, "step": 0.01},
        **options,
    )


def test_a_model_of_many_shapes_serves_transients_and_modes():
    problem = heated_tube()
    model = train_briefly(problem, truth=0, any_load=True)
    assert model.report.analysis == "transient"

    query = {"grow": 0.25}
    fine_problem = heated_tube(order=2, refine=1)
    accurate_values = nhcs.solve(fine_problem, query).values[: len(problem.mesh.points)]
    model_error = relative_mse(model.solve(query).values, accurate_values)
    linear_error = relative_mse(nhcs.solve(problem, query).values, accurate_values)
    assert model_error < linear_error / 2

    # The frequencies of linear elements are off by 2.4%.
    accurate_frequencies = nhcs.modes(fine_problem, query, count=3).frequencies
    assert model.modes(query, count=3).frequencies == pytest.approx(accurate_frequencies, rel=0.012)
