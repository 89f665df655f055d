"""Parsing and evaluating formulas."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nhcs_fem as nhcs
from nhcs_fem.case.formulas.expressions import Expression

# The pieces from which random texts are made, so that many of them are nearly formulas.
TOKENS = [
    *"()+-*/^<>,. xy19e",
    *["**", "<=", "==", "sin", "where", "min", " and ", " not ", "lambda", "1e999", "pi"],
]


def evaluate(formula):
    """Evaluate a formula at (x, y, z) = (2, 3, 4), with the parameter lambda = 5."""
    expression = Expression(formula, "source", parameters=["lambda"])
    with np.errstate(all="ignore"):
        bound_formula = expression.bind(np.array([[2.0, 3, 4]]))
        values = bound_formula({"lambda": np.array([[5.0]])})
    return np.ravel(values)[0]


def short_id(value):
    return str(value)[:20]


@pytest.mark.parametrize(
    ("formula", "expected"),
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
    ids=short_id,
)
def test_a_formula_means_what_it_does_in_mathematics(formula, expected):
    assert evaluate(formula) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "cause"),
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
    ids=short_id,
)
def test_a_bad_formula_is_refused_with_its_cause(formula, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        evaluate(formula)


@given(pieces=st.lists(st.sampled_from(TOKENS) | st.text(max_size=2), max_size=12))
def test_any_text_gives_a_number_or_an_input_error(pieces):
    with contextlib.suppress(nhcs.InputError):
        assert isinstance(evaluate("".join(pieces)), float)
