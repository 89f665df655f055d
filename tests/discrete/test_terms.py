"""A new term, defined here, reaches every analysis, and the tangents of the terms are exact.

A term is one contribution to the residual, such as the stiffness or a Robin condition.

The new term is a bed of springs under the right end of a unit square. With Poisson's ratio zero
and the left end fixed, the square is a bar of unit length and section, which has closed forms.
"""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import brentq

import nhcs_fem as nhcs
from nhcs_fem.discrete.assembly import LinearAssembler
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.forms.conduction import ConductionForm
from nhcs_fem.discrete.forms.hyperelastic import HyperelasticForm
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.terms import build
from nhcs_fem.discrete.terms.linear import LinearTerm
from nhcs_fem.discrete.terms.term import ImplicitStep
from tests.support import BOTTOM, LEFT, RIGHT, TOP, box

YOUNG = 4.0
SPRING = 6.0
TRACTION = 1.0
BAR = {"young": YOUNG, "poisson": 0, "density": 1}


class GroundSpring(LinearTerm):
    """Springs along x on the boundary "right", with the stiffness `k` for a unit of area."""

    def __init__(self, case, space, loads):
        (points,) = [
            points for boundary, points in loads.loaded_boundaries if boundary.label == "right"
        ]
        trace = space.trace(points)
        dofs_per_node = case.law.dofs_per_node
        first_component = np.eye(1, dofs_per_node)
        matrix = sparse.kron(trace.matrix, first_component, "csr")
        super().__init__(matrix, trace.vertices * dofs_per_node, dofs_per_node)
        self._weights = trace.weights

    def coefficients(self, queries):
        return self._weights[:, None] * np.broadcast_to(queries.numbers["k"], (1, len(queries)))


@pytest.fixture
def with_spring(monkeypatch):
    """Register the spring, as a developer would by adding it to `LINEAR_TERMS` in `build.py`."""
    monkeypatch.setattr(build, "LINEAR_TERMS", [*build.LINEAR_TERMS, GroundSpring])


def sprung_bar(is_left_fixed=True, cells=4, **options):
    """Make the bar, whose sprung end is pulled. No node can move along y."""
    boundary = {
        "bottom": {"where": BOTTOM, "uy": 0},
        "top": {"where": TOP, "uy": 0},
        "right": {"where": RIGHT, "traction": [TRACTION, 0]},
    }
    if is_left_fixed:
        boundary["left"] = {"where": LEFT, "ux": 0}
    parameters = {"k": {"default": SPRING, "range": [1, 10]}}
    mesh = box(2, cells, jitter=0.2)
    return nhcs.Elasticity(mesh, parameters=parameters, domain=BAR, boundary=boundary, **options)


def lowest_wave_number(modulus):
    """Find the least β for which u = sin βx meets the spring's condition E u′ + k u = 0."""
    return brentq(lambda beta: modulus * beta * np.cos(beta) + SPRING * np.sin(beta), 1.6, 3.1)


def static_strain(law):
    """Solve for u′ in the sprung bar. St Venant–Kirchhoff's nominal stress is E λ (λ² − 1) / 2."""
    if law == "linear":
        return TRACTION / (YOUNG + SPRING)

    def residual(strain):
        stretch = 1 + strain
        return YOUNG * stretch * (stretch**2 - 1) / 2 + SPRING * strain - TRACTION

    return brentq(residual, 0, 1)


def linear_operator(discretisation):
    mesh = discretisation.mesh
    stars = LinearAssembler(mesh, discretisation.law, discretisation.material_index)
    return Operator(discretisation, stars)


@pytest.mark.usefixtures("with_spring")
class TestSpring:
    @pytest.mark.parametrize("order", [1, 2])
    def test_it_shares_a_static_load_with_the_bar_in_each_query(self, order):
        problem = sprung_bar(order=order)
        x = problem.mesh.points[:, 0]
        for stiffness in (SPRING, 1.0):
            solution = nhcs.solve(problem, {"k": stiffness})
            strain = TRACTION / (YOUNG + stiffness)
            assert solution.values[:, 0] == pytest.approx(strain * x, abs=1e-9)
            assert solution.reactions["left"][0] == pytest.approx(-YOUNG * strain)

    def test_it_is_solved_by_multigrid(self, multigrid_only):
        problem = sprung_bar(order=2, cells=12)
        solution = nhcs.solve(problem)
        expected = TRACTION / (YOUNG + SPRING) * problem.mesh.points[:, 0]
        assert solution.values[:, 0] == pytest.approx(expected, abs=1e-7)
        assert 1 < solution.iterations < 40

    def test_it_supports_a_body_that_would_float(self):
        solution = nhcs.solve(sprung_bar(is_left_fixed=False))
        assert solution.values[:, 0] == pytest.approx(TRACTION / SPRING)
        assert not any("free body" in warning for warning in solution.warnings)

    def test_it_is_in_the_affine_equations(self):
        discretisation = Discretisation(sprung_bar().case)
        operator = linear_operator(discretisation)
        data = discretisation.evaluate_data(discretisation.check_queries([None]))
        exact = discretisation.mesh.coordinates * [TRACTION / (YOUNG + SPRING), 0]
        assert operator.is_affine
        assert operator.residual_norm(data, exact.reshape(-1, 1)) == pytest.approx(0, abs=1e-12)

    def test_it_raises_the_natural_frequency(self):
        expected = lowest_wave_number(YOUNG) * np.sqrt(YOUNG) / (2 * np.pi)
        modes = nhcs.modes(sprung_bar(order=2, cells=6), count=1)
        assert modes.frequencies[0] == pytest.approx(expected, rel=1e-4)

    @pytest.mark.parametrize("law", ["linear", "stvk"])
    def test_it_sets_the_period_of_a_vibration_in_time(self, law):
        """A small first mode, about the static deflection, is inverted after half a period."""
        strain = static_strain(law)
        modulus = YOUNG
        if law == "stvk":
            modulus = YOUNG * (3 * (1 + strain) ** 2 - 1) / 2  # the slope of the nominal stress
        wave_number = lowest_wave_number(modulus)
        half_period = np.pi / (wave_number * np.sqrt(modulus))
        amplitude = 1e-3
        problem = sprung_bar(
            order=2,
            law=law,
            initial=[f"{strain}*x + {amplitude}*sin({wave_number}*x)", 0],
            time={"end": half_period, "step": half_period / 30},
        )
        x = problem.mesh.points[:, 0]
        expected = strain * x - amplitude * np.sin(wave_number * x)
        assert nhcs.solve(problem).values[:, 0] == pytest.approx(expected, abs=0.01 * amplitude)

    def test_it_shares_the_load_at_large_deflection(self):
        problem = sprung_bar(law="stvk")
        expected = static_strain("stvk") * problem.mesh.points[:, 0]
        assert nhcs.solve(problem).values[:, 0] == pytest.approx(expected, abs=1e-8)

    @pytest.mark.parametrize("source", [0, "0*u"], ids=["linear", "nonlinear"])
    def test_it_adds_to_convection_in_a_scalar_problem(self, source):
        """With u = a x, the right end's balance is a + (transfer + k) a = flux."""
        boundary = {
            "left": {"where": LEFT, "value": 0},
            "right": {"where": RIGHT, "flux": 5, "transfer": 3, "ambient": 0},
        }
        problem = nhcs.Poisson(
            box(2, 4, jitter=0.2),
            parameters={"k": SPRING},
            domain={"source": source},
            boundary=boundary,
        )
        expected = 5 / (1 + 3 + SPRING) * problem.mesh.points[:, 0]
        assert nhcs.solve(problem).values == pytest.approx(expected, abs=1e-8)


def assert_tangent_is_exact(form_type, problem):
    """Compare the sum of the terms' tangents with central differences of their residuals."""
    discretisation = Discretisation(problem.case)
    form = form_type(linear_operator(discretisation), discretisation.check_queries([None]))
    u, change, start = 0.02 * np.random.default_rng(0).normal(size=(3, discretisation.dof_count))
    step = ImplicitStep(time=0.5, mass_factor=7.0, predictor=start, start_values=start)
    forward = form.linearise(u + 1e-4 * change, step).residual
    backward = form.linearise(u - 1e-4 * change, step).residual
    expected = (forward - backward) / 2e-4
    assert form.linearise(u, step).apply_tangent(change) == pytest.approx(expected, abs=1e-8)


def test_the_tangent_of_the_scalar_terms_is_the_derivative_of_their_residual():
    problem = nhcs.Helmholtz(
        box(2, 3, jitter=0.2),
        domain={"conductivity": "2 + u", "alpha": 1, "source": "sin(u)", "capacity": "1 + u^2"},
        boundary={"right": {"where": RIGHT, "transfer": "1 + u", "ambient": 2, "flux": "u^2"}},
        time={"end": 1},
    )
    assert_tangent_is_exact(ConductionForm, problem)


def test_the_tangent_of_the_solid_terms_is_the_derivative_of_their_residual(with_spring):
    problem = nhcs.Elasticity(
        box(2, 3, jitter=0.2),
        law="neo-hookean",
        parameters={"k": SPRING},
        domain=BAR | {"poisson": 0.3},
        boundary={"right": {"where": RIGHT, "pressure": "1 + t"}},
        time={"end": 1},
    )
    assert_tangent_is_exact(HyperelasticForm, problem)
