"""Materials and fluxes that depend on u, and solids at large deflection."""

from functools import partial

import numpy as np
import pytest
import skfem

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.analysis.stepping.incremental import build_residual_form
from nhcs_fem.analysis.stepping.newton import NewtonSolver
from nhcs_fem.case.formulas.dual import Dual
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.discrete.terms.term import ImplicitStep
from tests.support import LEFT, RIGHT, TOP, box


def strip(length, depth, cells, mapping=lambda x, y: (x, y)):
    """Mesh a strip along the x axis, two cells deep, and move its points by a mapping."""
    along = np.linspace(0, length, cells + 1)
    across = np.linspace(-depth / 2, depth / 2, 3)
    mesh = skfem.MeshTri.init_tensor(along, across)
    return skfem.MeshTri(np.array(mapping(*mesh.p)), mesh.t)


def nonlinear_heat(dimension, order=2, **options):
    """Make a scalar problem in which every kind of term depends on u."""
    return nhcs.Helmholtz(
        box(dimension, 8 - 2 * dimension, jitter=0.2),
        order=order,
        domain={
            "conductivity": "1 + u^2",
            "source": "exp(-u) * x",
            "alpha": "u",
            "capacity": "2 + u",
        },
        boundary={
            "fixed": {"where": LEFT, "value": 2},
            "cooled": {"where": RIGHT, "transfer": "1 + u", "ambient": 0.5, "flux": "1 - u^4"},
        },
        **options,
    )


def pressed_block(dimension, order=2, law="neo-hookean", **options):
    """Make a clamped hyperelastic block under a follower pressure and a body force."""
    return nhcs.Elasticity(
        box(dimension, 8 - 2 * dimension, jitter=0.2),
        order=order,
        law=law,
        domain={
            "young": "100 + 50*x",
            "poisson": 0.35,
            "density": 1,
            "body_force": [1] * dimension,
        },
        boundary={
            "fixed": {"where": LEFT, "displacement": [0] * dimension},
            "pressed": {"where": TOP, "pressure": "4 + x"},
        },
        **options,
    )


for_each_problem = pytest.mark.parametrize(
    "build_problem",
    [nonlinear_heat, pressed_block, partial(pressed_block, law="stvk")],
    ids=["heat", "neo-hookean", "stvk"],
)


def residual_form_of(problem):
    operator = get_static_solver(problem, problem.case.order).operator
    return build_residual_form(operator, None)


def load_factor_reached(raised):
    """Read the percentage of the load from the message of a `ConvergenceError`."""
    before_percent_sign = str(raised.value).partition("%")[0]
    return float(before_percent_sign.split()[-1]) / 100


def test_the_derivative_of_a_formula_matches_its_difference_quotient():
    text = (
        "sin(u)/cos(u) + tan(u)*exp(-u) - log(u)^2 + sqrt(abs(u - 2)) + tanh(u)^u + atan2(u, 1 - u)"
        " + min(u, 0.5, 2*u^2)*max(+u, 0.4) + where(0.2 < u < 0.7, u, 3)"
    )
    formula = Expression(text, "f", ["u"]).bind(np.zeros((1, 3)))
    u = np.array([[0.11], [0.33], [0.66], [0.99]])
    difference_quotient = (formula({"u": u + 1e-6}) - formula({"u": u - 1e-6})) / 2e-6
    assert formula({"u": Dual(u, 1.0)}).derivative == pytest.approx(difference_quotient)


@for_each_problem
@pytest.mark.parametrize(("dimension", "order"), [(2, 1), (2, 2), (3, 1), (3, 2)])
def test_the_tangent_of_a_time_step_matches_a_difference_quotient(build_problem, dimension, order):
    form = residual_form_of(build_problem(dimension, order, time={"end": 1}))
    random = np.random.default_rng(0)
    u, predictor, direction = random.uniform(0, 0.01, (3, form.discretisation.dof_count))
    step = ImplicitStep(
        time=0.5, load_factor=0.8, mass_factor=3.0, predictor=predictor, start_values=predictor / 2
    )
    above = form.linearise(u + 1e-4 * direction, step).residual
    below = form.linearise(u - 1e-4 * direction, step).residual
    derivative = form.linearise(u, step).apply_tangent(direction)
    assert derivative == pytest.approx((above - below) / 2e-4, abs=1e-8)


@for_each_problem
def test_newtons_method_converges_quadratically(build_problem):
    form = residual_form_of(build_problem(2))
    guess = form.initial_values + (1 if build_problem is nonlinear_heat else 0)
    newton = NewtonSolver(form, tolerance=1e-12)
    newton.solve(ImplicitStep(), guess, form.dirichlet_values(0))
    assert len(newton.update_sizes) <= 7
    sizes = [size for size in newton.update_sizes if size > 1e-10]  # The rest are round-off.
    convergence_order = np.log(sizes[-1] / sizes[-2]) / np.log(sizes[-2] / sizes[-3])
    assert convergence_order > 1.6


@for_each_problem
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("time", "tolerance"),
    [(None, 1e-6), ({"end": 0.03, "step": 0.005}, 3e-3)],
    ids=["steady", "transient"],
)
def test_a_nonlinear_solution_matches_scikit_fem(
    build_problem, dimension, time, tolerance, either_solver
):
    initial = 2 if build_problem is nonlinear_heat else None
    problem = build_problem(dimension, time=time, initial=initial)
    solution = nhcs.solve(problem)
    reference = nhcs.solve_reference(problem)
    value_range = np.ptp(reference.values)
    assert solution.values == pytest.approx(reference.values, abs=tolerance * value_range)
    reaction = reference.reactions["fixed"]
    reaction_tolerance = 10 * tolerance * np.abs(reaction).max()
    assert solution.reactions["fixed"] == pytest.approx(reaction, abs=reaction_tolerance)


@pytest.mark.parametrize(("order", "tolerance"), [(1, 1e-3), (2, 3e-6)])
def test_a_conductivity_in_u_gives_kirchhoffs_profile_and_a_uniform_flux(order, tolerance):
    """With k = u / 100, Kirchhoff's transform u² / 200 is linear in x, and its slope is 3600."""
    problem = nhcs.Poisson(
        box(2, 24),
        order=order,
        domain={"conductivity": "u/100"},
        boundary={"cold": {"where": LEFT, "value": 300}, "hot": {"where": RIGHT, "value": 900}},
    )
    solution = nhcs.solve(problem)
    x = solution.problem.mesh.points[:, 0]
    assert solution.values == pytest.approx(300 * np.sqrt(1 + 8 * x), rel=20 * tolerance)
    assert solution.reactions["hot"] == pytest.approx(3600, rel=tolerance)
    assert np.median(solution.field("flux")[:, 0]) == pytest.approx(-3600, rel=1e-3)


def test_radiation_alone_fixes_the_temperature():
    """The square is nearly isothermal, and each of its sides radiates 1000 by Stefan's law."""
    problem = nhcs.Poisson(
        box(2, 4),
        domain={"conductivity": 1e6, "source": 4000},
        boundary={"all": {"flux": "5.67e-8 * (3^4 - u^4)"}},
    )
    assert nhcs.solve(problem).values == pytest.approx((1000 / 5.67e-8) ** 0.25, rel=1e-5)


def bratu_problem(strength, **options):
    """Make −u″ = strength exp(u), with two solutions below a strength of 3.51 and none above."""
    return nhcs.Poisson(
        strip(1, 0.05, 20),
        order=2,
        domain={"source": f"{strength} * exp(u)"},
        boundary={"left": {"where": LEFT, "value": 0}, "right": {"where": RIGHT, "value": 0}},
        **options,
    )


@pytest.mark.parametrize(("initial", "peak"), [(None, 0.140539), ("16*x*(1 - x)", 4.09147)])
def test_the_initial_guess_picks_one_of_bratus_two_solutions(initial, peak):
    """Each peak is 2 ln cosh(θ / 4), for a root of θ = √2 cosh(θ / 4)."""
    solution = nhcs.solve(bratu_problem(1, initial=initial))
    assert solution.values.max() == pytest.approx(peak, rel=1e-3)


def test_bratus_problem_has_no_steady_state_past_its_limit_point():
    with pytest.raises(nhcs.ConvergenceError, match="no steady state"):
        nhcs.solve(bratu_problem(3.6))


@pytest.mark.parametrize("law", ["stvk", "neo-hookean"])
@pytest.mark.parametrize(("dimension", "order"), [(2, 2), (3, 1)])
def test_a_stretched_and_rotated_block_has_the_cauchy_stress_of_its_law(law, dimension, order):
    stretch = 1.3
    cos = 0.6
    sin = 0.8
    displacement = [f"{stretch * cos - 1}*x - {sin}*y", f"{stretch * sin}*x + {cos - 1}*y", 0]
    displacement = displacement[:dimension]
    problem = nhcs.Elasticity(
        box(dimension, 3, jitter=0.2),
        order=order,
        law=law,
        plane="strain" if dimension == 2 else None,
        domain={"young": 2.6, "poisson": 0.3},
        boundary={"all": {"displacement": displacement}},
        initial=[f"0.9*({component})" for component in displacement],
    )
    solution = nhcs.solve(problem)

    # The principal stresses along and across the stretch follow from each law's energy.
    shear_modulus = 1
    lame = 1.5
    green_strain = (stretch**2 - 1) / 2
    if law == "stvk":
        across = lame * green_strain / stretch
        along = stretch * (lame + 2 * shear_modulus) * green_strain
    else:
        across = lame * np.log(stretch) / stretch
        along = across + 2 * shear_modulus * green_strain / stretch
    difference = along - across
    normal_stresses = [across + difference * cos**2, across + difference * sin**2, across]
    shear_stresses = [difference * cos * sin, 0, 0]
    assert np.allclose(solution.field("stress"), normal_stresses + shear_stresses, atol=1e-6)
    assert np.allclose(solution.field("von_mises"), difference)
    assert np.allclose(solution.field("strain"), [green_strain, 0, 0, 0, 0, 0], atol=1e-6)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_follower_pressure_acts_on_the_deformed_area(dimension):
    rollers = {axis: {"where": f"{axis} < 1e-9", f"u{axis}": 0} for axis in "xyz"[:dimension]}
    problem = nhcs.Elasticity(
        box(dimension, 2),
        order=2,
        law="neo-hookean",
        plane="strain" if dimension == 2 else None,
        domain={"young": 1, "poisson": 0.45},
        boundary=rollers | {"end": {"where": RIGHT, "pressure": -1}},
    )
    solution = nhcs.solve(problem)
    deformed_area = np.prod(1 + solution.values[:, 1:].min(axis=0))
    assert solution.field("stress")[:, 0] == pytest.approx(1)
    assert solution.reactions["x"][0] == pytest.approx(-deformed_area)
    assert solution.values[:, 0].max() > 0.5


def test_a_tiny_load_gives_the_linear_stress():
    def stress(law):
        problem = nhcs.Elasticity(
            box(2, 4),
            order=2,
            law=law,
            domain={"young": 2e11, "poisson": 0.3},
            boundary={
                "fixed": {"where": LEFT, "displacement": [0, 0]},
                "pressed": {"where": TOP, "pressure": 1},
            },
        )
        return nhcs.solve(problem).field("stress")

    assert stress("neo-hookean") == pytest.approx(stress("linear"), abs=1e-7)


# With a depth of 0.02, this material gives a bending stiffness E I of 1.
UNIT_BENDING_STIFFNESS = {"young": 12 / 0.02**3, "poisson": 0}


def column(load, side_force=0):
    """Make a cantilever column under `load` times Euler's buckling load, which is π² / 4."""
    return nhcs.Elasticity(
        strip(1, 0.02, 50),
        order=2,
        law="stvk",
        domain=UNIT_BENDING_STIFFNESS,
        boundary={
            "foot": {"where": LEFT, "displacement": [0, 0]},
            "head": {"where": RIGHT, "force": [-load * np.pi**2 / 4, side_force]},
        },
    )


def test_a_column_stays_straight_below_eulers_load(either_solver):
    assert np.abs(nhcs.solve(column(0.95)).values).max() < 1e-3


@pytest.mark.parametrize("solve", [nhcs.solve, nhcs.solve_reference])
@pytest.mark.parametrize("load", [1.05, 30])
def test_a_column_is_reported_to_buckle_at_eulers_load(load, solve, either_solver):
    with pytest.raises(nhcs.ConvergenceError, match="buckles") as raised:
        solve(column(load))
    assert load_factor_reached(raised) * load == pytest.approx(1, rel=0.01)


def test_a_side_load_leads_a_column_into_its_buckle():
    """The load and the deflection are those of the elastica whose tip has turned by 100°."""
    solution = nhcs.solve(column(1.518, side_force=1e-3))
    assert solution.values[:, 1].max() == pytest.approx(0.792, abs=0.015)


def test_a_ring_buckles_at_the_critical_follower_pressure():
    """The critical pressure is 3 E I / R³. A load of fixed direction would give 4 E I / R³."""

    def to_arc(angle, offset):
        return (1 + offset) * np.cos(angle), (1 + offset) * np.sin(angle)

    pressure = 5
    quarter_ring = nhcs.Elasticity(
        strip(np.pi / 2, 0.02, 60, to_arc),
        order=2,
        law="stvk",
        domain=UNIT_BENDING_STIFFNESS,
        boundary={
            "x": {"where": "x < 1e-9", "ux": 0},
            "y": {"where": "y < 1e-9", "uy": 0},
            "outside": {"where": "x^2 + y^2 > 1.02", "pressure": pressure},
        },
    )
    with pytest.raises(nhcs.ConvergenceError, match="buckles") as raised:
        nhcs.solve(quarter_ring)
    assert pressure * load_factor_reached(raised) == pytest.approx(3, rel=0.03)


def half_arch(height, law, load):
    """Make half of a clamped arch with a load on its crown. `height` is a function of x."""
    return nhcs.Elasticity(
        strip(1, 0.01, 50, lambda x, y: (x, y + height(x))),
        order=2,
        law=law,
        domain={"young": 1.2e7, "poisson": 0},
        boundary={
            "foot": {"where": LEFT, "displacement": [0, 0]},
            "crown": {"where": RIGHT, "ux": 0, "force": [0, -load]},
        },
    )


@pytest.mark.parametrize(
    ("law", "rise"), [("stvk", 0.05), ("neo-hookean", 0.03), ("neo-hookean", 0.25)]
)
def test_an_arch_snaps_through_at_the_same_load_however_far_it_is_overloaded(law, rise):
    def limit_load(load):
        arch = half_arch(lambda x: rise * np.sin(np.pi * x / 2) ** 2, law, load)
        with pytest.raises(nhcs.ConvergenceError, match="snaps through") as raised:
            nhcs.solve(arch)
        return load * load_factor_reached(raised)

    expected = limit_load(100 * rise)
    assert limit_load(400 * rise) == pytest.approx(expected, rel=0.02)
    assert limit_load(2e4 * rise) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("load", [6, 60, 240, 1800])
def test_the_snap_through_of_a_deep_arch_is_found_though_no_straight_step_shows_it(load):
    arch = half_arch(lambda x: 0.1 * np.sin(np.pi * x / 2), "neo-hookean", load)
    with pytest.raises(nhcs.ConvergenceError, match="snaps through"):
        nhcs.solve(arch)


def test_an_inverted_cell_is_reported_with_its_position_and_the_load():
    """The unit square is shortened by 2, so it is flat at half of the load."""
    problem = nhcs.Elasticity(
        box(2, 1),
        law="neo-hookean",
        domain={"young": 1, "poisson": 0.3},
        boundary={
            "left": {"where": LEFT, "ux": 0},
            "right": {"where": RIGHT, "ux": -2},
            "all": {"uy": 0},
        },
    )
    with pytest.raises(nhcs.ConvergenceError, match=r"cell at \(.*inside out") as raised:
        nhcs.solve(problem)
    assert load_factor_reached(raised) == pytest.approx(0.5, abs=0.01)


def test_a_dirichlet_value_in_u_is_refused():
    with pytest.raises(nhcs.InputError, match="Only the materials, sources"):
        nhcs.Poisson(box(2, 2), boundary={"all": {"value": "u"}})


def test_a_solid_whose_material_depends_on_u_is_refused():
    with pytest.raises(nhcs.InputError, match="of a scalar problem"):
        nhcs.Elasticity(box(2, 2), domain={"young": "1 + u", "poisson": 0})


def test_a_misspelt_law_gets_a_suggestion():
    with pytest.raises(nhcs.InputError, match='Did you mean "neo-hookean"'):
        pressed_block(2, law="neohookean")


def test_a_floating_hyperelastic_body_is_refused():
    with pytest.raises(nhcs.InputError, match="floating"):
        nhcs.solve(nhcs.Elasticity(box(2, 2), law="stvk", domain={"young": 1, "poisson": 0}))


def test_a_nonlinear_case_cannot_be_differentiated():
    with pytest.raises(nhcs.InputError, match="steady, linear"):
        nhcs.DifferentiableSolver(nonlinear_heat(2))


def test_a_steady_case_cannot_write_a_series(tmp_path):
    with pytest.raises(nhcs.InputError, match=r"needs a \[time\]"):
        nhcs.solve(nonlinear_heat(2), series=tmp_path / "a.pvd")
