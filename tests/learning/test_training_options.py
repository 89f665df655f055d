"""The options of `nhcs.train`: when it tries the corrector, and what it refuses.

The corrector is the CNN inside the learned operator. A recipe is the set of settings for a
training. A model for any load is trained on generic loads, in place of the problem's own.
"""

import pytest

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.recipes import default_recipe
from tests.learning.helpers import train_briefly
from tests.support import LEFT, RIGHT, box, box_with_hole, small_plate, sphere

PARAMETER_A = {"a": {"range": [1, 2]}}


def problem_on_grid():
    return small_plate(mesh=box(2, 6))


def problem_on_unstructured_mesh():
    return nhcs.Poisson(
        box(2, 6, jitter=0.2),
        parameters=PARAMETER_A,
        boundary={"left": {"where": LEFT, "value": "a*y^2"}},
    )


@pytest.mark.parametrize(
    ("make_problem", "corrector", "is_tried"),
    [
        (problem_on_grid, None, True),
        (problem_on_grid, True, True),
        (problem_on_grid, False, False),
        (problem_on_unstructured_mesh, None, False),
        (problem_on_unstructured_mesh, True, True),
        (problem_on_unstructured_mesh, False, False),
    ],
)
def test_the_corrector_is_tried_only_on_a_grid_unless_the_user_decides(
    make_problem, corrector, is_tried
):
    recipe = default_recipe(get_static_solver(make_problem()), corrector)
    assert bool(recipe.stages) == is_tried  # The default recipe has stages only for the corrector.


def test_a_corrector_that_the_user_insists_on_is_kept_on_an_unstructured_mesh():
    report = train_briefly(problem_on_unstructured_mesh(), truth=1, corrector=True).report
    assert report.corrector
    assert report.median < report.linear_median / 30


def test_a_corrector_on_a_curved_surface_is_refused():
    problem = nhcs.Helmholtz(
        sphere(1), parameters=PARAMETER_A, domain={"alpha": "a", "source": "x"}
    )
    with pytest.raises(nhcs.InputError, match="no raster"):
        nhcs.train(problem, corrector=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "abacus"}, "device"),
        ({"minutes": 0}, "positive"),
        ({"seed": -1}, "seed"),
        ({"recipe": "papr"}, "paper"),
        ({"truth": 30}, "limit"),
        ({"truth": "x"}, "2 formulas"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(nhcs.InputError, match=message):
        nhcs.train(small_plate(), progress=False, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"corrector": "on"}, "True, False or None"),
        ({"any_load": "yes"}, "True or False"),
        ({"any_load": True, "recipe": "paper"}, "any load"),
        ({"any_load": True, "truth": "x"}, "any load"),
        ({"any_load": True, "data": []}, "any load"),
        ({"corrector": True, "data": []}, "corrector"),
    ],
)
def test_misuses_of_corrector_and_any_load_are_refused(options, message):
    problem = nhcs.Poisson(
        box_with_hole(2, 5),
        parameters=PARAMETER_A,
        boundary={"right": {"where": RIGHT, "value": "a"}},
    )
    with pytest.raises(nhcs.InputError, match=message):
        nhcs.train(problem, progress=False, **options)


@pytest.mark.parametrize(
    "options", [{"corrector": True}, {"recipe": "paper"}, {"data": []}, {"truth": ["x", "y"]}]
)
def test_options_for_linear_cases_are_refused_for_a_nonlinear_one(options):
    with pytest.raises(nhcs.InputError, match="transient or nonlinear"):
        nhcs.train(small_plate(law="stvk"), **options)


def test_a_case_with_no_varying_parameter_is_refused():
    problem = nhcs.Poisson(box(2, 3), boundary={"all": {"value": "x"}})
    with pytest.raises(nhcs.InputError, match="no family"):
        nhcs.train(problem, progress=False)
