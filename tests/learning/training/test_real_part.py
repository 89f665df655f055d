"""Default training on curved parts, against closed forms and finer solves."""

from types import SimpleNamespace

import meshio
import numpy as np
import pytest

import nhcs_fem as nhcs
from benchmarks.parts import INCLUSION, PARTS, occ_mesh
from benchmarks.real.judging import adapted, errors, readings, resolved
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.data import datasets as sets
from nhcs_fem.learning.data.sampling import TrainingQuerySampler
from nhcs_fem.learning.recipes import default_recipe
from nhcs_fem.learning.train import run_training
from nhcs_fem.results.singularities import singularity_map
from tests.support import (
    LEFT,
    RIGHT,
    box,
    brief_recipe,
    holed,
    relative_mse,
    small_plate,
    sphere,
    without,
)

pytestmark = pytest.mark.usefixtures("gmsh")


@pytest.mark.parametrize("part", [PARTS["strip"], INCLUSION], ids=["strip", "inclusion"])
def test_a_model_has_the_real_stress_and_its_report_covers_the_real_error(part, tmp_path):
    problem = part.family(part.mesh(tmp_path / "part.msh"))
    model, queries = nhcs.train(problem, progress=False), problem.sample(4, seed=9)
    fine, quadratic, report = adapted(problem, 3e-4), resolved(problem, None), model.report
    truths, same, ours = (
        [readings(part, problem, solve(query)) for query in queries]
        for solve in (
            lambda q: nhcs.solve(fine, q),
            lambda q: nhcs.solve(quadratic, q),
            model.solve,
        )
    )
    real = errors(ours, truths)
    assert max(real["peak"], real["vertex peak"]) < min(0.005, 3 * report.peak_worst)
    assert real["values"] < 3 * report.worst < 1e-7
    assert real["stress"] < errors(same, truths)["stress"] / 4
    assert 0 < report.truth_error < report.median <= report.worst
    # A uniform shear has no finite stress at the corners of the strip's tip.
    inner = problem.mesh.points[~singularity_map(problem.case).is_singular, 0] < 2.8
    for query, found, truth in zip(queries, ours, truths, strict=True):
        miss = relative_mse(found["stress"][inner], truth["stress"][inner]) ** 0.5
        assert 1 / 3 < model.solve(query).estimated_error / miss < 10


def test_each_side_of_an_interface_has_its_own_flux_and_a_heated_disc_its_real_area(tmp_path):
    problem = INCLUSION.family(INCLUSION.mesh(tmp_path / "wall.msh", 0.12))
    query = {"k": 12, "inflow": 1, "heat": 8}
    solution = run_training(brief_recipe(get_static_solver(problem)), problem, truth=1).model.solve(
        query
    )
    assert solution.reactions["cold"] == pytest.approx(
        -1 - 8 * np.pi / 16, rel=2e-4
    )  # the polygon's is 2% less
    grid, count = solution.to_meshio(), len(problem.mesh.points)
    twins = np.argmin(
        np.linalg.norm(grid.points[:count, None] - grid.points[count:], axis=2), axis=0
    )
    normals = (grid.points[count:] - [0.9, 0.1, 0]) / 0.25
    outside, inside = grid.point_data["flux"][twins], grid.point_data["flux"][count:]
    across, along = (
        [np.sum(flux * axis, axis=1) for flux in (outside, inside)]
        for axis in (normals, np.cross(normals, [0, 0, 1]))
    )
    assert relative_mse(*across) < 1e-3
    assert relative_mse(12 * along[0], along[1]) < 1e-2


def test_a_solid_pipe_under_pressure_has_lames_stress(tmp_path):
    def quarter(occ):
        occ.cut(*([(3, occ.addCylinder(0, 0, 0, 0, 0, 0.5, r, angle=np.pi / 2))] for r in (2, 1)))

    sides = {axis: {"where": f"{axis} < 1e-9", f"u{axis}": 0} for axis in "xyz"}
    problem = nhcs.Elasticity(
        occ_mesh(tmp_path / "pipe.msh", quarter, 3, 0.3),
        parameters={"nu": {"range": [0.2, 0.35]}, "p": {"range": [1, 2]}},
        domain={"young": 1, "poisson": "nu"},
        boundary=sides | {"bore": {"where": "x^2 + y^2 < 1.001", "pressure": "p"}},
    )
    solution = run_training(brief_recipe(get_static_solver(problem)), problem, truth=1).model.solve(
        {"nu": 0.31, "p": 1.5}
    )
    exact = 0.5 * np.sqrt(1 + 48 / np.hypot(*problem.mesh.points.T[:2]) ** 4)
    assert solution.field("von_mises") == pytest.approx(exact, rel=0.02)
    assert solution.finite_peak == pytest.approx(3.5, rel=0.015)
    assert nhcs.solve(problem, {"nu": 0.31, "p": 1.5}).field("von_mises") != pytest.approx(
        exact, rel=0.1
    )


def test_the_peak_between_the_vertices_is_given_and_written(tmp_path):
    part = PARTS["stepped bar"]
    problem = part.family(part.mesh(tmp_path / "bar.msh", 0.1))
    solution = run_training(
        brief_recipe(get_static_solver(problem)), problem, truth=2
    ).model.solve()
    truth = nhcs.solve(resolved(problem, 5e-4))
    assert solution.field("von_mises").max() < 0.97 * truth.finite_peak
    assert solution.finite_peak == pytest.approx(truth.finite_peak, rel=0.01)
    solution.save(tmp_path / "bar.vtu")
    assert (
        meshio.read(tmp_path / "bar.vtu").cell_data["peak"][0].max()
        == solution.summary()["finite_peak"]
    )


def test_a_coarse_truth_is_owned_up_to():
    problem = small_plate()
    model = run_training(brief_recipe(get_static_solver(problem)), problem, truth=0).model
    truth = nhcs.solve(small_plate(order=2, accuracy=1e-3))
    real = relative_mse(model.solve().values, truth.values[: len(problem.mesh.points)])
    assert real / 3 < model.report.worst < 10 * real
    assert model.report.truth_error > model.report.median / 2


def test_outside_its_ranges_a_model_falls_back_on_the_plain_estimate():
    # The hole is square. A jittered one has its finite peak on a kink, which rightly raises the estimate.
    problem = small_plate(mesh=without(box(2, 10), lambda x: abs(x[:2] - 0.5).max(axis=0) < 0.1))
    model = run_training(brief_recipe(get_static_solver(problem), epochs=7), problem).model
    inside, outside = (model.solve({"nu": nu}).estimated_error for nu in (0.3, 0.45))
    assert inside < 0.01 < 0.05 < outside


def test_the_corrector_is_tried_on_a_grid_alone_unless_the_user_decides():
    grid = small_plate(mesh=box(2, 6))
    other = nhcs.Poisson(
        box(2, 6, 0.2),
        parameters={"a": {"range": [1, 2]}},
        boundary={"l": {"where": LEFT, "value": "a*y^2"}},
    )
    chosen = [
        bool(default_recipe(get_static_solver(p), c).stages)
        for p in (grid, other)
        for c in (None, True, False)
    ]
    assert chosen == [True, True, False, False, True, False]
    model = run_training(brief_recipe(get_static_solver(other), True), other, truth=1).model
    assert model.report.corrector
    assert model.report.median < model.report.linear_median / 30


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"corrector": "on"}, "True, False or None"),
        ({"any_load": "yes"}, "True or False"),
        ({"any_load": True, "recipe": "paper"}, "any load"),
        ({"any_load": True, "truth": "x"}, "any load"),
        ({"any_load": True, "data": []}, "any load"),
        ({"corrector": True, "data": []}, "corrector"),
    ],
)
def test_options_that_do_not_combine_are_refused(options, cause):
    problem = nhcs.Poisson(
        holed(2, 5),
        parameters={"a": {"range": [1, 2]}},
        boundary={"r": {"where": RIGHT, "value": "a"}},
    )
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.train(problem, progress=False, **options)


def test_a_curved_surface_has_no_corrector_to_insist_on():
    problem = nhcs.Helmholtz(
        sphere(1), parameters={"a": {"range": [1, 2]}}, domain={"alpha": "a", "source": "x"}
    )
    with pytest.raises(nhcs.InputError, match="no raster"):
        nhcs.train(problem, corrector=True)


def test_a_smooth_family_on_a_grid_has_a_finer_grid_as_its_truth():
    def truth(mesh):
        wavy = nhcs.Poisson(
            mesh,
            parameters={"a": {"range": [1, 2]}},
            domain={"source": "a*sin(9*x)"},
            boundary={"all": {"value": 0}},
        )
        return run_training(
            brief_recipe(get_static_solver(wavy), epochs=1), wavy
        ).model.report.truth

    assert "mesh refined 3 times" in truth(box(2, 10))
    assert "where the stress needs it" in truth(box(2, 10, 0.2))


@pytest.mark.parametrize(
    "deadline", [np.inf, 1e18], ids=["no limit", "a limit that is not reached"]
)
def test_a_smooth_problem_on_a_grid_has_its_ground_truth_refined_twice(deadline):
    source = {"source": "a*sin(pi*x)*sin(pi*y)"}
    problem = nhcs.Poisson(
        box(2, 39),
        parameters={"a": {"range": [1, 2]}},
        domain=source,
        boundary={"all": {"value": 0}},
    )
    structure = SimpleNamespace(discretisation=get_static_solver(problem).discretisation)
    draws = TrainingQuerySampler(structure.discretisation, 0, 0, None)
    assert (
        "refined twice"
        in sets.choose_levels(structure, None, draws, False, True, deadline).description
    )
