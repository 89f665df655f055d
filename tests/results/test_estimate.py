"""The error estimate, and the warnings about the errors that it cannot see."""

import numpy as np
import pytest
import skfem

import nhcs_fem as nhcs
from tests.exact import EXACT_PROBLEMS, quarter_annulus
from tests.support import LEFT, RIGHT


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", EXACT_PROBLEMS)
def test_the_estimate_is_near_the_true_error_and_a_large_one_has_a_warning(name, order):
    solution = EXACT_PROBLEMS[name].solve(order=order)
    _, true_energy_error = EXACT_PROBLEMS[name].errors(solution)
    effectivity = solution.estimated_error / true_energy_error
    allowed_factor = 1.5 if name == "L-shape" else 1.2
    assert 1 / allowed_factor < effectivity < allowed_factor

    has_warning = any("estimated error of" in warning for warning in solution.warnings)
    assert has_warning == (solution.estimated_error > 0.1)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "displacement",
    [[0, 0], [5, 7], ["-y", "x"], ["x", "x + y"]],
    ids=["rest", "translation", "rotation", "stretch"],
)
def test_a_uniform_strain_has_no_estimated_error_even_if_it_is_zero(order, displacement):
    problem = nhcs.Elasticity(
        quarter_annulus(30),
        order=order,
        domain={"young": 1, "poisson": 0.49},
        boundary={"all": {"displacement": displacement}},
    )
    solution = nhcs.solve(problem)
    assert solution.estimated_error < 0.02
    assert solution.warnings == ()


def test_the_estimate_is_computed_only_when_it_is_asked_for():
    solution = EXACT_PROBLEMS["disc"].solve(order=2)
    assert solution.reactions
    assert "estimate" not in vars(solution.postprocessor)


def thin_cantilever(order):
    """A plate that is one cell thick. Beam theory gives its tip F L³ / (3 E I) = −9.52e-3."""
    mesh = skfem.MeshTet.init_tensor(np.linspace(0, 1, 21), np.linspace(0, 0.2, 5), [0, 0.01])
    return nhcs.Elasticity(
        mesh,
        order=order,
        domain={"young": 2.1e11, "poisson": 0},
        boundary={
            "left": {"where": LEFT, "displacement": [0, 0, 0]},
            "right": {"where": RIGHT, "force": [0, 0, -100]},
        },
        probes={"p": [1, 0.1, 0.005]},
    )


def rubber_tube(order):
    """A nearly incompressible tube under pressure. By Lamé's solution its bore widens by 0.02."""
    tables = EXACT_PROBLEMS["tube"].tables | {"domain": {"young": 100, "poisson": 0.4999}}
    return nhcs.Elasticity(quarter_annulus(12), order=order, probes={"p": [0, 1]}, **tables)


def acoustic_duct(order):
    """A duct with u = sin(k x) / sin(k) and k = 8.5 π, which is 0.989 at the probe."""
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 22), np.linspace(0, 0.1, 3))
    return nhcs.Helmholtz(
        mesh,
        order=order,
        domain={"alpha": "-(8.5 * pi)^2"},
        boundary={"left": {"where": LEFT, "value": 0}, "right": {"where": RIGHT, "value": 1}},
        probes={"p": [11 / 21, 0.05]},
    )


@pytest.mark.parametrize(
    ("build", "phrase", "exact_value"),
    [
        pytest.param(thin_cantilever, "one cell thick near", -9.52e-3, id="bending locking"),
        pytest.param(rubber_tube, "ratio is 0.4999 near", 0.02, id="volumetric locking"),
        pytest.param(acoustic_duct, "4.8 cells to a wavelength", 0.989, id="dispersion"),
    ],
)
def test_a_warning_about_linear_elements_advises_order_2_which_mends_it(build, phrase, exact_value):
    linear = nhcs.solve(build(order=1))
    assert any(phrase in warning and "order = 2" in warning for warning in linear.warnings)

    quadratic = nhcs.solve(build(order=2))
    last_component = np.ravel(quadratic.probes["p"])[-1]
    assert last_component == pytest.approx(exact_value, rel=0.02)
    assert not any("lock" in warning or "waves" in warning for warning in quadratic.warnings)
