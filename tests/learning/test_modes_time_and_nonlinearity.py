"""Trained models in modal, transient and nonlinear analyses.

An incremental analysis is a transient or nonlinear one. A model for any load is trained on generic
loads, in place of the problem's own.
"""

from dataclasses import replace

import numpy as np
import pytest
import skfem

import nhcs_fem as nhcs
from benchmarks.real.quadratic import with_quadratic_elements
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.problem import problem_with_case
from nhcs_fem.case.time_span import TimeSpan
from nhcs_fem.learning import incremental_metrics
from nhcs_fem.learning.data import proxy_families
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.models.full import FullModel
from nhcs_fem.learning.recipes import SampleCounts, default_recipe
from nhcs_fem.learning.runtime.mass import with_definite_mass
from nhcs_fem.learning.runtime.stars import AssembledFullStars
from nhcs_fem.learning.train import run_training
from tests.learning.helpers import save_and_load
from tests.support import LEFT, RIGHT, box, box_with_hole, relative_mse, small_plate

BEAM_MESH = skfem.MeshTri.init_tensor(np.linspace(0, 1, 15), np.linspace(0, 0.3, 5))
MASSLESS_MATERIAL = {"young": 100, "poisson": 0.3}
MATERIAL = MASSLESS_MATERIAL | {"density": 1}
CLAMP = {"clamp": {"where": LEFT, "displacement": [0, 0]}}


@pytest.fixture(autouse=True)
def few_incremental_solves(monkeypatch):
    """Use fewer transient and nonlinear solves to make the samples and to evaluate the model."""
    monkeypatch.setattr(incremental_metrics, "QUERY_COUNT_RANGE", (2, 2))
    monkeypatch.setattr(proxy_families, "TRANSIENT_RUN_COUNT", 4)
    monkeypatch.setattr(proxy_families, "STEADY_RUN_COUNT", 8)


def train_model(problem, any_load=False):
    """Train by the default recipe, with fewer samples and steps."""
    recipe = default_recipe(get_static_solver(problem), any_load=any_load)
    sample_counts = SampleCounts(min(recipe.sample_counts.training, 128), validation=16, test=16)
    recipe = replace(recipe, sample_counts=sample_counts, star_steps=80)
    return run_training(recipe, problem, truth=1).model


def cantilever(tip_force=0, **options):
    boundary = CLAMP | {"tip": {"where": RIGHT, "force": [0, tip_force]}}
    return nhcs.Elasticity(BEAM_MESH, domain=MATERIAL, boundary=boundary, **options)


@pytest.mark.parametrize(
    ("left_condition", "conductivity", "analysis"),
    [
        ({"value": "a"}, 1, "transient"),
        ({"flux": "a * sin(9*t) * cos(pi*y)"}, 1, "transient"),
        ({"flux": "5*a*y - u^4"}, "1 + u/2", "nonlinear"),
    ],
    ids=["sudden Dirichlet value", "oscillating flux", "radiation"],
)
def test_a_heat_model_is_evaluated_on_its_own_analysis_and_far_beats_linear_elements(
    left_condition, conductivity, analysis, tmp_path
):
    boundary = {"side": {"where": LEFT} | left_condition}
    time = None
    if analysis == "transient":
        time = {"end": 0.3, "step": 0.01}
    else:
        boundary["far"] = {"where": RIGHT, "value": 0}
    problem = nhcs.Poisson(
        box_with_hole(2, 10),
        parameters={"a": {"range": [1, 2]}},
        domain={"conductivity": conductivity, "capacity": 1},
        boundary=boundary,
        time=time,
    )
    path = tmp_path / "heat.safetensors"
    model = save_and_load(train_model(problem), path)
    report = model.report
    assert report.analysis == analysis
    assert report.median < report.linear_median / 30

    # A transient's values are those of its last instant alone.
    query = {"a": 1.7}
    reference_values = nhcs.solve_reference(problem, query, refine=2).values
    model_error = relative_mse(model.solve(query).values, reference_values)
    linear_error = relative_mse(nhcs.solve(problem, query).values, reference_values)
    assert model_error < linear_error / 20
    assert model_error < 3 * report.worst

    assert "outside the trained range" in model.solve({"a": 3}).warnings[0]
    if analysis == "transient":
        longer_problem = problem_with_case(problem, replace(problem.case, time=TimeSpan(1, 7, 1)))
        solution = nhcs.load_model(path, longer_problem).solve()
        assert "end = 1 lies outside" in solution.warnings[0]

    sweep = nhcs.run_sweep(problem, tmp_path / "sweep", samples=2, model=model, progress=False)
    assert sweep.failed == 0


def test_one_model_for_any_load_serves_modes_motion_and_large_deflection(tmp_path):
    """In each analysis, the expected value comes from quadratic elements on an adapted mesh."""
    path = tmp_path / "beam.safetensors"
    unloaded_beam = nhcs.Elasticity(BEAM_MESH, domain=MASSLESS_MATERIAL, boundary=CLAMP)
    train_model(unloaded_beam, any_load=True).save(path)

    vibrating = cantilever()
    expected = nhcs.modes(with_quadratic_elements(vibrating, 0.01), count=3).frequencies
    model = nhcs.load_model(path, vibrating)
    assert model.modes(count=3).frequencies == pytest.approx(expected, rel=0.01)
    assert nhcs.modes(vibrating, count=3).frequencies != pytest.approx(expected, rel=0.04)

    def largest_swing(solution):
        return solution.history["max_abs"].max()

    def largest_deflection(solution):
        return solution.values[:, 1].max()

    suddenly_loaded = cantilever(tip_force=0.01, time={"end": 1, "step": 0.01})
    bent_far = cantilever(tip_force=0.25, law="neo-hookean")
    for problem, measure in [(suddenly_loaded, largest_swing), (bent_far, largest_deflection)]:
        expected = measure(nhcs.solve(with_quadratic_elements(problem, 0.01)))
        model = nhcs.load_model(path, problem)
        assert measure(model.solve()) == pytest.approx(expected, rel=0.01)
        assert measure(nhcs.solve(problem)) != pytest.approx(expected, rel=0.04)


def test_an_unsupported_solid_can_be_trained_for_its_modes():
    problem = nhcs.Elasticity(BEAM_MESH, domain=MATERIAL)
    expected = nhcs.modes(with_quadratic_elements(problem, 0.01), count=5).frequencies
    model = train_model(problem, any_load=True)
    assert model.modes(count=5).frequencies == pytest.approx(expected, rel=0.01)
    assert nhcs.modes(problem, count=5).frequencies != pytest.approx(expected, rel=0.03)


def test_a_hyperelastic_model_is_evaluated_on_nonlinear_solves():
    problem = cantilever(tip_force="f", parameters={"f": {"range": [0.2, 0.6]}}, law="stvk")
    report = train_model(problem).report
    assert "held-out nonlinear solves" in str(report)
    assert report.median < report.linear_median / 100


def test_a_model_trained_on_the_loads_of_one_case_warns_about_its_modes(plate_model, tmp_path):
    path = tmp_path / "plate.safetensors"
    plate_model.save(path)
    plate_with_mass = small_plate(domain={"young": "E", "poisson": "nu", "density": 1})
    modes = nhcs.load_model(path, plate_with_mass).modes()
    assert "not of modes" in modes.warnings[0]


def test_an_indefinite_learned_mass_matrix_is_repaired_only_where_it_is_wrong():
    geometry = ModelGeometry(get_static_solver(nhcs.Poisson(box(2, 8)), curved_geometry=True))

    def lowest_eigenvalue(weights):
        mass_matrix = AssembledFullStars(geometry, weights).mass(np.ones((1, 1)))
        return np.linalg.eigvalsh(mass_matrix.to_csr().toarray())[0]

    spoiled_weights = FullModel().untrained_weights(geometry)
    spoiled_weights.edge_mass[:6] = 5
    repaired_weights = with_definite_mass(geometry, spoiled_weights)
    assert lowest_eigenvalue(spoiled_weights) < 0 < lowest_eigenvalue(repaired_weights)
    assert not repaired_weights.edge_mass[60:].any()  # These edges are far from the first six.
