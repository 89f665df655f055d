"""Field parameters: random samples, and the other forms in which a query gives a field."""

import math

import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.fields import make_field
from tests.support import box


@pytest.fixture(scope="module")
def problem():
    """A problem on 49 vertices and 72 cells, whose material and load both use the field g."""
    return nhcs.Poisson(
        box(2, 6),
        parameters={"g": {"field": "gaussian", "length": 0.2}},
        domain={"conductivity": "1 + g", "source": "g"},
        boundary={"all": {"value": 0}},
    )


def test_a_random_field_has_unit_variance_and_a_gaussian_covariance():
    """Neighbouring vertices are a correlation length apart, so their covariance is exp(−1/2)."""
    mesh = nhcs.read_mesh(box(2, 10))
    vertices = EvaluationPoints(mesh, mesh.points, vertices=np.arange(len(mesh.points)))
    fields = [make_field(f"random({seed})", 0.1, mesh, "g") for seed in range(300)]
    samples = np.array([field(vertices) for field in fields]).reshape(-1, 11, 11)
    neighbour_covariance = (samples[:, 1:] * samples[:, :-1]).mean()
    assert abs(samples.mean()) < 0.05
    assert samples.var() == pytest.approx(1, abs=0.05)
    assert neighbour_covariance == pytest.approx(math.exp(-0.5), abs=0.05)


def test_vertex_values_and_functions_give_the_same_field_as_a_formula(problem):
    x, y, _ = problem.mesh.points.T
    expected = nhcs.solve(problem, {"g": "x + 2*y"}).values
    for field in (x + 2 * y, lambda x, y: x + 2 * y, lambda points: points[0] + 2 * points[1]):
        assert nhcs.solve(problem, {"g": field}).values == pytest.approx(expected)


def test_equal_cell_values_give_the_same_field_as_a_number(problem):
    expected = nhcs.solve(problem, {"g": 3}).values
    assert nhcs.solve(problem, {"g": np.full(72, 3)}).values == pytest.approx(expected)


def test_a_field_array_of_the_wrong_length_is_refused(problem):
    with pytest.raises(nhcs.InputError, match="49 vertices"):
        nhcs.solve(problem, {"g": [1, 2]})
