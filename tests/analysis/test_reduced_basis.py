"""The reduced basis, against full solves of the same queries.

A query is one set of values for the problem's parameters. The basis is built from the solutions of
earlier queries, and a later query is first projected onto it.
"""

import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.analysis.reduced_basis import ReducedBasis
from nhcs_fem.analysis.static import get_static_solver
from tests.support import LEFT, RIGHT, box, box_with_hole, small_plate, two_region_box


def plate():
    return small_plate(mesh=box_with_hole(2, 45))


def convection():
    return nhcs.Poisson(
        two_region_box(2, 20),
        parameters={"k": {"range": [1, 3]}, "h": {"range": [1, 2]}},
        region={"hard": {"conductivity": "k"}},
        boundary={
            "hot": {"where": LEFT, "value": 1},
            "cold": {"where": RIGHT, "transfer": "h * (1 + y)"},
        },
    )


def graded_material():
    return nhcs.Poisson(
        box(2, 20),
        parameters={"a": {"range": [0, 1]}},
        domain={"conductivity": "1 + a*x", "source": 1},
        boundary={"all": {"value": 0}},
    )


def solve_in_turn(problem, queries):
    """Solve some queries with one reduced basis, and return the basis and the results."""
    solver = get_static_solver(problem)
    discretisation = solver.discretisation
    basis = ReducedBasis(solver)
    results = []
    for query in queries:
        data = discretisation.evaluate_data(discretisation.check_queries([query]))
        results.append(basis.solve(data))
    return basis, results


@pytest.mark.parametrize("build_problem", [plate, convection, graded_material])
def test_later_queries_need_no_iteration_and_still_meet_the_tolerance(build_problem):
    problem = build_problem()
    queries = problem.sample(60)
    _, results = solve_in_turn(problem, queries)
    assert np.mean([result.iterations == 0 for result in results[30:]]) > 0.8
    assert max(result.residual for result in results) <= 1e-8

    for query, result in zip(queries[-3:], results[-3:], strict=True):
        expected = nhcs.solve(problem, query, tolerance=1e-12).postprocessor.result
        largest_reaction = abs(result.reaction_forces).max()
        assert result.values == pytest.approx(expected.values, abs=1e-7)
        assert result.reaction_forces == pytest.approx(
            expected.reaction_forces, abs=1e-6 * largest_reaction
        )


def test_projection_is_given_up_for_a_random_field():
    problem = nhcs.Poisson(
        box(2, 20),
        parameters={"g": {"field": "gaussian", "length": 0.1}},
        domain={"conductivity": "exp(g)", "source": 1},
        boundary={"all": {"value": 0}},
    )
    basis, results = solve_in_turn(problem, problem.sample(100))
    assert basis.size < 15
    assert max(result.residual for result in results) <= 1e-8
