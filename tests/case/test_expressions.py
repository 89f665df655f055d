import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.fields import make_field
from tests.support import box


def value(text):
    with np.errstate(all="ignore"):
        return np.ravel(
            Expression(text, "source", ["lambda"]).bind(np.array([[2.0, 3, 4]]))(
                {"lambda": np.array([[5.0]])}
            )
        )[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + x*y^2 - z/8", 18.5),
        ("-x^2", -4),
        (np.float32(0.5), 0.5),
        (np.array(3), 3),
        ("2**3^2", 512),
        ("2^-1 * 010", 5),
        ("lambda * SIN(Pi/2)", 5),
        ("(x < y) + (y < z) - (1 < x < 2)", 2),
        ("where(x > 1 and y > 5 or not z == 0, 7, log(-1))", 7),
        ("min(x, y, 1) + max(x, z) + abs(−x)", 7),
        (
            "atan2(y, x) + tanh(x) + tan(1) * cos(1) + sqrt(exp(z))",
            math.atan2(3, 2) + math.tanh(2) + math.sin(1) + math.e**2,
        ),
        ("+".join(["1"] * 200), 200),
    ],
    ids=lambda given: str(given)[:20],
)
def test_a_formula_means_what_it_does_in_mathematics(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os')", "unknown name"),
        ("x.real", "no formula may hold"),
        ("lamda", 'Did you mean "lambda"'),
        ("2 x", "products with"),
        ("0,3", "decimals with a point"),
        ("sin(x, y)", "takes 1"),
        ("sin + 1", "without an argument"),
        ("x(2)", "not a formula"),
        ("", "not a formula"),
        ("(" * 500 + "1" + ")" * 500, "nested"),
        ("-" * 9000 + "1", "nested"),
        ("1+" * 5000 + "1", "nested"),
        ("1" * 30_000, "limit"),
        (True, "number or a formula"),
        (math.nan, "finite"),
    ],
    ids=lambda given: str(given)[:20],
)
def test_a_bad_formula_is_refused_with_its_cause(text, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        value(text)


WORDS = [
    *"()+-*/^<>,. xy19e",
    "**",
    "<=",
    "==",
    "sin",
    "where",
    "min",
    " and ",
    " not ",
    "lambda",
    "1e999",
    "pi",
]


@given(st.lists(st.sampled_from(WORDS) | st.text(max_size=2), max_size=12).map("".join))
def test_any_text_gives_a_number_or_our_error(text):
    with contextlib.suppress(nhcs.InputError):
        assert isinstance(value(text), float)


def test_a_random_field_has_unit_variance_and_a_gaussian_covariance():
    sites = get_static_solver(nhcs.Poisson(box(2, 10))).discretisation.vertex_points
    samples = np.array(
        [make_field(f"random({seed})", 0.1, sites.mesh, "g")(sites) for seed in range(300)]
    ).reshape(-1, 11, 11)
    assert abs(samples.mean()) < 0.05
    assert samples.var() == pytest.approx(1, abs=0.05)
    assert (samples[:, 1:] * samples[:, :-1]).mean() == pytest.approx(math.exp(-0.5), abs=0.05)


def test_a_field_may_be_a_formula_an_array_or_a_function():
    field = {"g": {"field": "gaussian", "length": 0.2}}
    problem = nhcs.Poisson(
        box(2, 6),
        parameters=field,
        domain={"conductivity": "1 + g", "source": "g"},
        boundary={"all": {"value": 0}},
    )
    x, y, _ = problem.mesh.points.T
    expected = nhcs.solve(problem, {"g": "x + 2*y"}).values
    for given_as in (x + 2 * y, lambda x, y: x + 2 * y, lambda p: p[0] + 2 * p[1]):
        assert nhcs.solve(problem, {"g": given_as}).values == pytest.approx(expected)
    assert nhcs.solve(problem, {"g": np.full(72, 3)}).values == pytest.approx(
        nhcs.solve(problem, {"g": 3}).values
    )
    with pytest.raises(nhcs.InputError, match="49 vertices"):
        nhcs.solve(problem, {"g": [1, 2]})
