import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.analysis.reduced_basis import ReducedBasis
from nhcs_fem.analysis.static import get_static_solver
from tests.support import LEFT, RIGHT, box, halves, holed, small_plate


def convection():
    ranges = {"k": {"range": [1, 3]}, "h": {"range": [1, 2]}}
    walls = {
        "hot": {"where": LEFT, "value": 1},
        "cold": {"where": RIGHT, "transfer": "h * (1 + y)"},
    }
    return nhcs.Poisson(
        halves(2, 20), parameters=ranges, region={"hard": {"conductivity": "k"}}, boundary=walls
    )


def graded_material():
    return nhcs.Poisson(
        box(2, 20),
        parameters={"a": {"range": [0, 1]}},
        domain={"conductivity": "1 + a*x", "source": 1},
        boundary={"all": {"value": 0}},
    )


def outcomes(problem, count):
    d, basis = get_static_solver(problem).discretisation, ReducedBasis(get_static_solver(problem))
    queries = problem.sample(count)
    return (
        basis,
        queries,
        [basis.solve(d.evaluate_data(d.check_queries([query]))) for query in queries],
    )


@pytest.mark.parametrize(
    "build",
    [lambda: small_plate(mesh=holed(2, 45)), convection, graded_material],
    ids=["plate", "convection", "graded"],
)
def test_later_queries_need_no_iteration_and_still_meet_the_tolerance(build):
    problem = build()
    _, queries, found = outcomes(problem, 60)
    assert np.mean([outcome.iterations == 0 for outcome in found[30:]]) > 0.8
    assert max(outcome.residual for outcome in found) <= 1e-8
    for query, outcome in list(zip(queries, found, strict=True))[-3:]:
        expected = nhcs.solve(problem, query, tolerance=1e-12)
        assert outcome.values == pytest.approx(expected.values.ravel(), abs=1e-7)
        assert outcome.reaction_forces == pytest.approx(
            expected.postprocessor.result.reaction_forces,
            abs=1e-6 * abs(outcome.reaction_forces).max(),
        )


def test_projection_is_given_up_where_it_does_not_help():
    field = {"g": {"field": "gaussian", "length": 0.1}}
    problem = nhcs.Poisson(
        box(2, 20),
        parameters=field,
        domain={"conductivity": "exp(g)", "source": 1},
        boundary={"all": {"value": 0}},
    )
    basis, _, found = outcomes(problem, 100)
    assert basis.size < 15
    assert max(outcome.residual for outcome in found) <= 1e-8
