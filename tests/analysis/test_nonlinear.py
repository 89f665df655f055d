"""Materials and fluxes that depend on u, and solids at large deflection."""

import numpy as np
import pytest
import skfem

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.analysis.stepping.incremental import build_residual_form
from nhcs_fem.analysis.stepping.newton import NewtonSolver
from nhcs_fem.case.formulas.dual import Dual
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.discrete.forms.residual_form import ImplicitStep
from tests.support import LEFT, RIGHT, TOP, box


def strip(length, depth, cells, bend=lambda x, y: (x, y)):
    mesh = skfem.MeshTri.init_tensor(
        np.linspace(0, length, cells + 1), np.linspace(-depth / 2, depth / 2, 3)
    )
    return skfem.MeshTri(np.array(bend(*mesh.p)), mesh.t)


def hot(dimension, order=2, **options):
    domain = {"conductivity": "1 + u^2", "source": "exp(-u) * x", "alpha": "u", "capacity": "2 + u"}
    sides = {
        "a": {"where": LEFT, "value": 2},
        "b": {"where": RIGHT, "transfer": "1 + u", "ambient": 0.5, "flux": "1 - u^4"},
    }
    return nhcs.Helmholtz(
        box(dimension, 8 - 2 * dimension, 0.2),
        order=order,
        domain=domain,
        boundary=sides,
        **options,
    )


def pressed(dimension, order=2, law="neo-hookean", **options):
    sides = {
        "a": {"where": LEFT, "displacement": [0] * dimension},
        "b": {"where": TOP, "pressure": "4 + x"},
    }
    domain = {"young": "100 + 50*x", "poisson": 0.35, "density": 1, "body_force": [1] * dimension}
    return nhcs.Elasticity(
        box(dimension, 8 - 2 * dimension, 0.2),
        order=order,
        law=law,
        domain=domain,
        boundary=sides,
        **options,
    )


PROBLEMS = [hot, pressed, lambda *given, **options: pressed(*given, law="stvk", **options)]


def test_a_formulas_slope_is_its_difference_quotient():
    text = (
        "sin(u)/cos(u) + tan(u)*exp(-u) - log(u)^2 + sqrt(abs(u - 2)) + tanh(u)^u + atan2(u, 1 - u)"
    )
    formula = Expression(
        f"{text} + min(u, 0.5, 2*u^2)*max(+u, 0.4) + where(0.2 < u < 0.7, u, 3)", "f", ["u"]
    ).bind(np.zeros((1, 3)))
    u = np.array([[0.11], [0.33], [0.66], [0.99]])
    assert formula({"u": Dual(u, 1.0)}).slope == pytest.approx(
        (formula({"u": u + 1e-6}) - formula({"u": u - 1e-6})) / 2e-6
    )


@pytest.mark.parametrize("build", PROBLEMS)
@pytest.mark.parametrize(("dimension", "order"), [(2, 1), (2, 2), (3, 1), (3, 2)])
def test_the_tangent_is_exact_within_a_step_in_time_too(build, dimension, order):
    body = build_residual_form(
        get_static_solver(build(dimension, order, time={"end": 1}), order).operator, None
    )
    u, known, change = np.random.default_rng(0).uniform(0, 0.01, (3, body.discretisation.dof_count))
    at = ImplicitStep(0.5, 0.8, 3.0, known, start_values=known / 2)
    above, below = (body.linearised(u + sign * 1e-4 * change, at).residual for sign in (1, -1))
    assert body.linearised(u, at).apply_tangent(change) == pytest.approx(
        (above - below) / 2e-4, abs=1e-8
    )


@pytest.mark.parametrize("build", PROBLEMS)
def test_newtons_method_converges_quadratically(build):
    body = build_residual_form(get_static_solver(build(2), 2).operator, None)
    newton = NewtonSolver(body, 1e-12)
    newton.solve(
        ImplicitStep(),
        body.initial_values + (body.discretisation.dofs_per_node == 1),
        body.dirichlet_values(0),
    )
    steps = np.array([step for step in newton.update_sizes if step > 1e-10])
    assert len(newton.update_sizes) <= 7
    assert np.log(steps[-1] / steps[-2]) / np.log(steps[-2] / steps[-3]) > 1.6


@pytest.mark.parametrize("build", PROBLEMS)
@pytest.mark.parametrize("dimension", [2, 3])
def test_steady_and_transient_answers_are_scikit_fems(build, dimension, either_solver):
    for span, within in ((None, 1e-6), ({"end": 0.03, "step": 0.005}, 3e-3)):
        problem = build(dimension, time=span, initial=2 if build is hot else None)
        ours, theirs = nhcs.solve(problem), nhcs.solve_reference(problem)
        assert ours.values == pytest.approx(theirs.values, abs=within * np.ptp(theirs.values))
        assert ours.reactions["a"] == pytest.approx(
            theirs.reactions["a"], abs=10 * within * np.abs(theirs.reactions["a"]).max()
        )


@pytest.mark.parametrize(("order", "within"), [(1, 1e-3), (2, 3e-6)])
def test_a_conductivity_in_u_gives_kirchhoffs_profile_and_a_uniform_flux(order, within):
    ends = {"cold": {"where": LEFT, "value": 300}, "hot": {"where": RIGHT, "value": 900}}
    solution = nhcs.solve(
        nhcs.Poisson(box(2, 24), order=order, domain={"conductivity": "u/100"}, boundary=ends)
    )
    assert solution.values == pytest.approx(
        300 * np.sqrt(1 + 8 * solution.problem.mesh.points[:, 0]), rel=20 * within
    )
    assert solution.reactions["hot"] == pytest.approx(3600, rel=within)
    assert np.median(solution.field("flux")[:, 0]) == pytest.approx(-3600, rel=1e-3)


def test_radiation_alone_fixes_the_level():
    sky = {"all": {"flux": "5.67e-8 * (3^4 - u^4)"}}
    solution = nhcs.solve(
        nhcs.Poisson(box(2, 4), domain={"conductivity": 1e6, "source": 4000}, boundary=sky)
    )
    assert solution.values == pytest.approx((1000 / 5.67e-8) ** 0.25, rel=1e-5)


def test_initial_picks_one_of_bratus_two_answers_and_past_their_fold_there_is_none():
    def middle(strength, **options):
        ends = {"a": {"where": LEFT, "value": 0}, "b": {"where": RIGHT, "value": 0}}
        problem = nhcs.Poisson(
            strip(1, 0.05, 20),
            order=2,
            domain={"source": f"{strength} * exp(u)"},
            boundary=ends,
            **options,
        )
        return nhcs.solve(problem).values.max()

    assert [middle(1), middle(1, initial="16*x*(1 - x)")] == pytest.approx(
        [0.140539, 4.09147], rel=1e-3
    )
    with pytest.raises(nhcs.ConvergenceError, match="no steady state"):
        middle(3.6)


@pytest.mark.parametrize("law", ["stvk", "neo-hookean"])
@pytest.mark.parametrize(("dimension", "order"), [(2, 2), (3, 1)])
def test_a_turned_and_stretched_block_has_cauchys_stress(law, dimension, order):
    cos, sin, stretch, shear, lame = 0.6, 0.8, 1.3, 1, 1.5
    held = [f"{stretch * cos - 1}*x - {sin}*y", f"{stretch * sin}*x + {cos - 1}*y", 0][:dimension]
    problem = nhcs.Elasticity(
        box(dimension, 3, 0.2), order=order, law=law, plane="strain" if dimension == 2 else None,
        domain={"young": 2.6, "poisson": 0.3}, boundary={"all": {"displacement": held}},
        initial=[f"0.9*({h})" for h in held],
    )  # fmt: skip
    strain, solution = (stretch**2 - 1) / 2, nhcs.solve(problem)
    across = lame * (strain if law == "stvk" else np.log(stretch)) / stretch
    along = (
        stretch * (lame + 2 * shear) * strain
        if law == "stvk"
        else across + 2 * shear * strain / stretch
    )
    more = along - across
    expected = [across + more * cos**2, across + more * sin**2, across, more * cos * sin, 0, 0]
    assert np.allclose(solution.field("stress"), expected, atol=1e-6)
    assert np.allclose(solution.field("von_mises"), more)
    assert np.allclose(solution.field("strain"), [strain, 0, 0, 0, 0, 0], atol=1e-6)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_pressure_acts_on_the_deformed_area(dimension):
    rollers = {axis: {"where": f"{axis} < 1e-9", f"u{axis}": 0} for axis in "xyz"[:dimension]}
    problem = nhcs.Elasticity(
        box(dimension, 2), order=2, law="neo-hookean", plane="strain" if dimension == 2 else None,
        domain={"young": 1, "poisson": 0.45}, boundary=rollers | {"end": {"where": RIGHT, "pressure": -1}},
    )  # fmt: skip
    solution = nhcs.solve(problem)
    assert solution.field("stress")[:, 0] == pytest.approx(1)
    assert solution.reactions["x"][0] == pytest.approx(
        -np.prod(1 + solution.values[:, 1:].min(axis=0))
    )
    assert solution.values[:, 0].max() > 0.5


def test_a_tiny_load_gives_the_linear_answer():
    def solved(law):
        sides = {"a": {"where": LEFT, "displacement": [0, 0]}, "b": {"where": TOP, "pressure": 1}}
        return nhcs.solve(
            nhcs.Elasticity(
                box(2, 4), order=2, law=law, domain={"young": 2e11, "poisson": 0.3}, boundary=sides
            )
        )

    assert solved("neo-hookean").field("stress") == pytest.approx(
        solved("linear").field("stress"), abs=1e-7
    )


def column(load, side=0):
    ends = {
        "foot": {"where": LEFT, "displacement": [0, 0]},
        "head": {"where": RIGHT, "force": [-load * np.pi**2 / 4, side]},
    }
    return nhcs.Elasticity(
        strip(1, 0.02, 50),
        order=2,
        law="stvk",
        domain={"young": 12 / 0.02**3, "poisson": 0},
        boundary=ends,
    )


def reached(error):
    return float(str(error.value).partition("%")[0].split()[-1]) / 100


@pytest.mark.parametrize("load", [1.05, 30])
def test_a_column_buckles_at_eulers_load_and_is_never_an_answer(load, either_solver):
    assert np.abs(nhcs.solve(column(0.95)).values).max() < 1e-3
    for method in (nhcs.solve, nhcs.solve_reference):
        with pytest.raises(nhcs.ConvergenceError, match="buckles") as error:
            method(column(load))
        assert reached(error) * load == pytest.approx(1, rel=0.01)


def test_a_side_load_leads_a_column_into_its_buckle():
    assert nhcs.solve(column(1.518, 1e-3)).values[:, 1].max() == pytest.approx(
        0.792, abs=0.015
    )  # the elastica at 100°


def test_a_ring_under_a_following_pressure_buckles_at_three_not_four():
    quarter = strip(np.pi / 2, 0.02, 60, lambda s, n: ((1 + n) * np.cos(s), (1 + n) * np.sin(s)))
    sides = {"x": {"where": "x < 1e-9", "ux": 0}, "y": {"where": "y < 1e-9", "uy": 0}}
    sides["outside"] = {"where": "x^2 + y^2 > 1.02", "pressure": 5}
    with pytest.raises(nhcs.ConvergenceError, match="buckles") as error:
        nhcs.solve(
            nhcs.Elasticity(
                quarter,
                order=2,
                law="stvk",
                domain={"young": 12 / 0.02**3, "poisson": 0},
                boundary=sides,
            )
        )
    assert 5 * reached(error) == pytest.approx(3, rel=0.03)


@pytest.mark.parametrize(
    ("law", "rise"), [("stvk", 0.05), ("neo-hookean", 0.03), ("neo-hookean", 0.25)]
)
def test_an_arch_is_never_returned_snapped_through(law, rise):
    def limit(load):
        arch = strip(1, 0.01, 50, lambda x, y: (x, y + rise * np.sin(np.pi * x / 2) ** 2))
        ends = {
            "foot": {"where": LEFT, "displacement": [0, 0]},
            "crown": {"where": RIGHT, "ux": 0, "force": [0, -load]},
        }
        with pytest.raises(nhcs.ConvergenceError, match="snaps through") as error:
            nhcs.solve(
                nhcs.Elasticity(
                    arch, order=2, law=law, domain={"young": 1.2e7, "poisson": 0}, boundary=ends
                )
            )
        return load * reached(error)

    assert [limit(400 * rise), limit(2e4 * rise)] == pytest.approx(
        [limit(100 * rise)] * 2, rel=0.02
    )


@pytest.mark.parametrize("load", [6, 60, 240, 1800])
def test_nor_is_a_deep_arch_whose_snap_no_straight_step_shows(load):
    arch = strip(1, 0.01, 50, lambda x, y: (x, y + 0.1 * np.sin(np.pi * x / 2)))
    ends = {
        "foot": {"where": LEFT, "displacement": [0, 0]},
        "crown": {"where": RIGHT, "ux": 0, "force": [0, -load]},
    }
    with pytest.raises(nhcs.ConvergenceError, match="snaps through"):
        nhcs.solve(
            nhcs.Elasticity(
                arch,
                order=2,
                law="neo-hookean",
                domain={"young": 1.2e7, "poisson": 0},
                boundary=ends,
            )
        )


def test_a_crushed_cell_is_named_with_its_place_and_the_load():
    sides = {"a": {"where": LEFT, "ux": 0}, "b": {"where": RIGHT, "ux": -2}, "all": {"uy": 0}}
    with pytest.raises(nhcs.ConvergenceError, match=r"cell at \(.*inside out") as error:
        nhcs.solve(
            nhcs.Elasticity(
                box(2, 1), law="neo-hookean", domain={"young": 1, "poisson": 0.3}, boundary=sides
            )
        )
    assert reached(error) == pytest.approx(0.5, abs=0.01)


def test_what_has_no_meaning_is_refused(tmp_path):
    with pytest.raises(nhcs.InputError, match="Only the materials, sources"):
        nhcs.Poisson(box(2, 2), boundary={"all": {"value": "u"}})
    with pytest.raises(nhcs.InputError, match="of a scalar problem"):
        nhcs.Elasticity(box(2, 2), domain={"young": "1 + u", "poisson": 0})
    with pytest.raises(nhcs.InputError, match='Did you mean "neo-hookean"'):
        pressed(2, law="neohookean")
    with pytest.raises(nhcs.InputError, match="floating"):
        nhcs.solve(nhcs.Elasticity(box(2, 2), law="stvk", domain={"young": 1, "poisson": 0}))
    with pytest.raises(nhcs.InputError, match="steady, linear"):
        nhcs.DifferentiableSolver(hot(2))
    with pytest.raises(nhcs.InputError, match=r"needs a \[time\]"):
        nhcs.solve(hot(2), series=tmp_path / "a.pvd")
