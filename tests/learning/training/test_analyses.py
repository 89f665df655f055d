"""Models in modes, time and nonlinearity."""

from dataclasses import replace

import numpy as np
import pytest
import skfem

import nhcs_fem as nhcs
from benchmarks.real.judging import resolved
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.problem import problem_with_case
from nhcs_fem.case.time_span import TimeSpan
from nhcs_fem.learning import incremental_metrics as rehearsal
from nhcs_fem.learning.data import proxy_families as frozen
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.models.full import FullModel
from nhcs_fem.learning.recipes import SampleCounts, default_recipe
from nhcs_fem.learning.runtime.mass import with_definite_mass
from nhcs_fem.learning.runtime.stars import AssembledFullStars
from nhcs_fem.learning.train import run_training
from tests.support import LEFT, RIGHT, box, holed, relative_mse, small_plate

BEAM = skfem.MeshTri.init_tensor(np.linspace(0, 1, 15), np.linspace(0, 0.3, 5))
MATERIAL = {"young": 100, "poisson": 0.3, "density": 1}
CLAMP = {"clamp": {"where": LEFT, "displacement": [0, 0]}}


@pytest.fixture(autouse=True)
def few_runs(monkeypatch):
    monkeypatch.setattr(rehearsal, "QUERY_COUNT_RANGE", (2, 2))
    monkeypatch.setattr(frozen, "TRANSIENT_RUN_COUNT", 4)
    monkeypatch.setattr(frozen, "STEADY_RUN_COUNT", 8)


def trained(problem, any_load=False):
    recipe = default_recipe(get_static_solver(problem), None, any_load)
    return run_training(
        replace(
            recipe,
            sample_counts=SampleCounts(min(recipe.sample_counts[0], 128), 16, 16),
            star_steps=80,
        ),
        problem,
        truth=1,
    ).model


@pytest.mark.parametrize(
    ("boundary", "conductivity", "span"),
    [
        ({"value": "a"}, 1, {"end": 0.3, "step": 0.01}),
        ({"flux": "a * sin(9*t) * cos(pi*y)"}, 1, {"end": 0.3, "step": 0.01}),
        ({"flux": "5*a*y - u^4"}, "1 + u/2", None),
    ],
)
def test_a_scalar_case_is_judged_on_its_own_analysis_and_far_beats_linear_elements(
    boundary, conductivity, span, tmp_path
):
    problem = nhcs.Poisson(
        holed(2, 10), parameters={"a": {"range": [1, 2]}}, domain={"conductivity": conductivity, "capacity": 1},
        boundary={"side": {"where": LEFT} | boundary} | ({} if span else {"far": {"where": RIGHT, "value": 0}}),
        time=span,
    )  # fmt: skip
    trained(problem).save(tmp_path / "m")
    model, query = nhcs.load_model(tmp_path / "m", problem), {"a": 1.7}
    truth, report = nhcs.solve_reference(problem, query, refine=2).values, model.report
    ours, linear = (
        relative_mse(solution.values, truth)
        for solution in (model.solve(query), nhcs.solve(problem, query))
    )
    assert report.analysis == ("transient" if span else "nonlinear")
    assert ours < min(linear / 20, 3 * report.worst)  # at the last instant alone
    assert report.median < report.linear_median / 30
    assert "outside the trained range" in model.solve({"a": 3}).warnings[0]
    if span:
        longer = problem_with_case(problem, replace(problem.case, time=TimeSpan(1, 7, 1)))
        assert "end = 1 lies outside" in nhcs.load_model(tmp_path / "m", longer).solve().warnings[0]
    assert (
        nhcs.run_sweep(problem, tmp_path / "out", samples=2, model=model, progress=False).failed
        == 0
    )


def test_one_model_for_any_load_serves_modes_motion_and_large_deflection(tmp_path):
    def beam(force=0, **options):
        return nhcs.Elasticity(
            BEAM,
            domain=MATERIAL,
            boundary=CLAMP | {"tip": {"where": RIGHT, "force": [0, force]}},
            **options,
        )

    trained(
        nhcs.Elasticity(BEAM, domain={"young": 100, "poisson": 0.3}, boundary=CLAMP), True
    ).save(tmp_path / "m")
    for problem, read in (
        (beam(), lambda modes, _: modes(count=3).frequencies),
        (
            beam(0.01, time={"end": 1, "step": 0.01}),
            lambda _, solve: solve().history["max_abs"].max(),
        ),
        (beam(0.25, law="neo-hookean"), lambda _, solve: solve().values[:, 1].max()),
    ):
        model, fine = nhcs.load_model(tmp_path / "m", problem), resolved(problem, 0.01)
        truth, linear = (
            read(lambda count, p=p: nhcs.modes(p, count=count), lambda p=p: nhcs.solve(p))
            for p in (fine, problem)
        )
        assert read(model.modes, model.solve) == pytest.approx(truth, rel=0.01)
        assert linear != pytest.approx(truth, rel=0.04)


def test_a_free_solid_is_trained_for_its_modes():
    problem = nhcs.Elasticity(BEAM, domain=MATERIAL)
    truth, model = nhcs.modes(resolved(problem, 0.01), count=5).frequencies, trained(problem, True)
    assert model.modes(count=5).frequencies == pytest.approx(truth, rel=0.01)
    assert nhcs.modes(problem, count=5).frequencies != pytest.approx(truth, rel=0.03)


def test_a_solids_report_is_of_its_large_deflection():
    tip = {"tip": {"where": RIGHT, "force": [0, "f"]}}
    report = trained(
        nhcs.Elasticity(
            BEAM,
            parameters={"f": {"range": [0.2, 0.6]}},
            law="stvk",
            domain=MATERIAL,
            boundary=CLAMP | tip,
        )
    ).report
    assert "held-out nonlinear solves" in str(report)
    assert report.median < report.linear_median / 100


def test_a_model_of_one_cases_loads_says_so_of_its_modes(plate_model, tmp_path):
    plate_model.save(tmp_path / "m")
    heavy = small_plate(domain={"young": "E", "poisson": "nu", "density": 1})
    assert "not of modes" in nhcs.load_model(tmp_path / "m", heavy).modes().warnings[0]
    with pytest.raises(nhcs.InputError, match="law was not given and is now stvk"):
        nhcs.load_model(tmp_path / "m", small_plate(law="stvk"))


@pytest.mark.parametrize(
    "options", [{"corrector": True}, {"recipe": "paper"}, {"data": []}, {"truth": ["x", "y"]}]
)
def test_options_that_serve_linear_cases_alone_are_refused(options):
    with pytest.raises(nhcs.InputError, match="transient or nonlinear"):
        nhcs.train(small_plate(law="stvk"), **options)


def test_an_indefinite_learned_mass_is_mended_where_it_is_to_blame():
    structure = ModelGeometry(get_static_solver(nhcs.Poisson(box(2, 8)), curved_geometry=True))
    weights = FullModel().untrained_weights(structure)
    weights.edge_mass[:6] = 5
    mended = with_definite_mass(structure, weights)
    least = [
        np.linalg.eigvalsh(
            AssembledFullStars(structure, w).mass(np.ones((1, 1))).to_csr().toarray()
        )[0]
        for w in (weights, mended)
    ]
    assert least[0] < 0 < least[1]
    assert not mended.edge_mass[60:].any()
