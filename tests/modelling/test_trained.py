"""Models of such parts, against far finer solves."""

from functools import partial

import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.data.ground_truth import GroundTruthSolver
from nhcs_fem.learning.data.mesh_levels import MeshLevel
from nhcs_fem.learning.data.samples import make_samples
from nhcs_fem.learning.fit.misfit import Misfit
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.train import run_training
from tests.discrete.test_shapes import INNER, OUTER, sector
from tests.modelling.test_materials import SHEET, pipe
from tests.modelling.test_periodic import cell, faces
from tests.support import BOTTOM, LEFT, brief_recipe, relative_mse

PRESSED = {"bore": {"where": INNER, "pressure": "1 + p*x"}, "cut": {"where": BOTTOM, "uy": 0}}
RANGES = {"p": {"range": [0, 1]}, "k": {"range": [0.2, 0.35]}}
SOLID = {"young": 100, "poisson": "k", "density": 1}
SLANTED = {"side": {"where": "abs(atan2(y, x) - 1.2) < 1e-9", "un": 0}}
WAVY = {"conductivity": "2 + 3*k*sin(2*pi*x)*cos(2*pi*y)"}
PARTS = {
    "axisymmetric": partial(
        nhcs.Elasticity, sector(), plane="axisymmetric", domain=SOLID, boundary=PRESSED
    ),
    "orthotropic": partial(
        nhcs.Elasticity,
        sector(),
        domain=SHEET | {"angle": "100*k"},
        boundary=PRESSED | {"x": {"where": LEFT, "ux": 0}},
    ),
    "heated": lambda parameters, **options: pipe(
        **{"order": 1} | options, mesh=sector(), plane="strain"
    ),
    "rollers": partial(nhcs.Elasticity, sector(turn=1.2), domain=SOLID, boundary=PRESSED | SLANTED),
    "periodic": partial(nhcs.Poisson, cell(2, 8, False), domain=WAVY, boundary=faces(1, "p")),
    "free": partial(
        nhcs.Elasticity, sector(), domain=SOLID | {"expansion": 1, "temperature": "x^2 + p*y^3"}
    ),
}


@pytest.mark.parametrize("name", PARTS)
def test_the_stars_gradient_is_the_difference_quotient(name):
    problem = PARTS[name](parameters=RANGES)
    structure, queries = (
        ModelGeometry(get_static_solver(problem, curved_geometry=True)),
        problem.sample(3),
    )
    d = structure.discretisation
    loss = Misfit(
        structure,
        make_samples(d, queries, GroundTruthSolver(d, MeshLevel.unrefined(problem.case))(queries)),
    )
    x, step = 1e-3 * np.random.default_rng(0).standard_normal((2, loss.variables.count))
    quotient = (loss(x + 1e-3 * step, 2)[0] - loss(x - 1e-3 * step, 2)[0]) / 2e-3
    assert loss(x, 2)[1] @ step == pytest.approx(quotient, rel=1e-4)


@pytest.mark.parametrize("name", PARTS)
def test_a_model_has_the_real_peak(name, tmp_path):
    problem, fine = (
        PARTS[name](parameters=RANGES),
        PARTS[name](parameters=RANGES, order=2, accuracy=5e-4),
    )
    run_training(brief_recipe(get_static_solver(problem), epochs=3), problem, truth=2).model.save(
        tmp_path / "part.safetensors"
    )
    model = nhcs.load_model(tmp_path / "part.safetensors", problem)
    for query in problem.sample(2, seed=7):
        ours, truth, linear = (
            model.solve(query),
            nhcs.solve(fine, query),
            nhcs.solve(problem, query),
        )
        true = truth.values[: len(ours.values)]
        assert ours.method == "nhcs"
        assert ours.finite_peak == pytest.approx(truth.finite_peak, rel=0.01)
        assert relative_mse(ours.values, true) < relative_mse(linear.values, true) / 5


@pytest.mark.parametrize("name", PARTS)
def test_a_model_for_any_load_serves_the_cases_own(name):
    problem, fine = (
        PARTS[name](parameters=RANGES),
        PARTS[name](parameters=RANGES, order=2, refine=1),
    )
    model = run_training(
        brief_recipe(get_static_solver(problem), any_load=True), problem, truth=0
    ).model
    true = nhcs.solve(fine).values[: len(problem.mesh.points)]
    assert relative_mse(model.solve().values, true) < relative_mse(nhcs.solve(problem).values, true)


@pytest.mark.parametrize(
    "options", [{"corrector": True}, {"recipe": "paper"}, {"data": [({}, np.ones((45, 2)))]}]
)
def test_the_papers_parts_refuse_them_by_name(options):
    with pytest.raises(nhcs.InputError, match="cannot be combined with axisymmetry"):
        nhcs.train(PARTS["axisymmetric"](parameters=RANGES), **options)


def test_the_cnn_reads_a_periodic_random_material():
    tables = {"domain": {"conductivity": "exp(g)"}, "boundary": faces(1, 0)}
    problem = nhcs.Poisson(
        cell(2, 6, True), parameters={"g": {"field": "gaussian", "length": 0.1}}, **tables
    )
    report = run_training(
        brief_recipe(get_static_solver(problem), True, epochs=2, batches=200), problem, truth=1
    ).model.report
    assert report.corrector
    assert report.median < report.linear_median / 1.2


def test_a_model_of_many_shapes_keeps_a_roller_on_its_moving_rim():
    ends = PRESSED | {
        "x": {"where": LEFT, "ux": 0},
        "rim": {"where": OUTER, "un": 0, "move": ["p*x/8", 0]},
    }
    problem, fine = (
        nhcs.Elasticity(
            sector(), parameters=RANGES, domain=SOLID, boundary=ends, order=o, refine=o - 1
        )
        for o in (1, 2)
    )
    model, query = (
        run_training(brief_recipe(get_static_solver(problem), epochs=3), problem, truth=1).model,
        {"p": 0.9},
    )
    assert model.solve(query).finite_peak == pytest.approx(
        nhcs.solve(fine, query).finite_peak, rel=0.01
    )
