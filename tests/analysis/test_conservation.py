"""The energy, force or momentum that a load puts in is all there, whatever the cells and the steps.

Each load is written so that its exact integral is known.
"""

import numpy as np
import pytest
import skfem
from hypothesis import example, given, settings
from hypothesis import strategies as st

import nhcs_fem as nhcs
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.intervals import Interval
from tests.support import LEFT, RIGHT, box


def between(low, high):
    return st.floats(low, high).map(lambda value: round(value, 4))


def powers_of_ten(low, high):
    return between(low, high).map(lambda power: 10**power)


def stored_heat(solution):
    """Integrate u over the body with scikit-fem, from the values at its own nodes."""
    mesh = solution.problem.mesh
    element = skfem.ElementTriP2() if solution.problem.case.order == 2 else skfem.ElementTriP1()
    basis = skfem.Basis(skfem.MeshTri(mesh.coordinates.T.copy(), mesh.cells.T.copy()), element)
    our_points = solution.postprocessor.discretisation.space.points[:, :2]
    our_nodes = np.linalg.norm(basis.doflocs.T[:, None] - our_points, axis=2).argmin(axis=1)
    nodal_areas = skfem.LinearForm(lambda v, _: v).assemble(basis)
    return nodal_areas @ solution.postprocessor.values[our_nodes]


def pulse(variable, is_sharp, centre, width):
    """Write the formula of a pulse whose integral is 1: a rectangle, or else a Gaussian."""
    if is_sharp:
        return f"(abs({variable} - {centre}) < {width / 2})/{width}"
    return f"exp(-(({variable} - {centre})/{width / 8})^2)/({width / 8}*sqrt(pi))"


def solve_with_source(source, mesh):
    """Solve a steady problem in which all of a source's heat leaves through the boundary."""
    problem = nhcs.Poisson(mesh, order=2, domain={"source": source}, boundary={"all": {"value": 0}})
    return nhcs.solve(problem)


# A pulse in time is given by whether it is rectangular, by its centre and by its width.
PULSE_SHAPES = st.tuples(st.booleans(), between(0.1, 0.9), powers_of_ten(-7, -1))


@settings(max_examples=14)
@given(
    source_shape=PULSE_SHAPES,
    flux_shape=PULSE_SHAPES,
    source_energy=powers_of_ten(-3, 3),
    energy_ratio=powers_of_ten(-1, 1),
    order=st.sampled_from([1, 2]),
    step=st.sampled_from([{}, {"step": 0.1}]),
)
def test_pulses_of_any_time_length_and_height_leave_their_energy(
    source_shape, flux_shape, source_energy, energy_ratio, order, step
):
    flux_energy = source_energy * energy_ratio
    problem = nhcs.Poisson(
        box(2, 2),
        order=order,
        domain={"capacity": 1, "source": f"{source_energy}*2*x*{pulse('t', *source_shape)}"},
        boundary={"heated": {"where": LEFT, "flux": f"{flux_energy}*{pulse('t', *flux_shape)}"}},
        time={"end": 1} | step,
    )
    assert stored_heat(nhcs.solve(problem)) == pytest.approx(source_energy + flux_energy, rel=1e-3)


@settings(max_examples=12)
@given(
    is_sharp=st.booleans(),
    centre=st.tuples(between(0.2, 0.8), between(0.2, 0.8)),
    width=powers_of_ten(-4, -0.5),
    energy=powers_of_ten(-3, 6),
    start=between(0.1, 0.8),
)
def test_a_heater_of_any_place_and_width_leaves_its_energy(is_sharp, centre, width, energy, start):
    squared_radius = f"((x - {centre[0]})^2 + (y - {centre[1]})^2)"
    if is_sharp:
        spot = f"({squared_radius} < {width / 2}^2)/(pi*{width / 2}^2)"
    else:
        spot = f"exp(-{squared_radius}/{width / 8}^2)/(pi*{width / 8}^2)"
    source = f"where(t > {start} and t < {start} + 0.01, {100 * energy}*{spot}, 0)"
    problem = nhcs.Poisson(
        box(2, 3, jitter=0.2),
        order=2,
        domain={"capacity": 1, "source": source},
        time={"end": 1, "step": 0.1},
    )
    assert stored_heat(nhcs.solve(problem)) == pytest.approx(energy, rel=2e-3)


@settings(max_examples=8)
@given(
    is_sharp=st.booleans(),
    melting_point=between(1, 9),
    width=powers_of_ten(-2, 0),
    step=st.sampled_from([{}, {"step": 5}]),
)
def test_no_step_skips_a_latent_heat(is_sharp, melting_point, width, step):
    """Of the 30 units of heat that go in, 20 are latent, and the other 10 raise u."""
    domain = {"capacity": f"1 + 20*{pulse('u', is_sharp, melting_point, width)}", "source": 1}
    solution = nhcs.solve(nhcs.Poisson(box(2, 1), domain=domain, time={"end": 30} | step))
    assert solution.values == pytest.approx(10, rel=1e-4)


def test_a_melting_front_moves_as_in_neumanns_solution():
    """With a Stefan number of 1, the front is at 2 λ √t, where λ = 0.6201."""
    bar = skfem.MeshTri.init_tensor(np.linspace(0, 1, 41), [0, 0.025])
    latent_heat = pulse("u", is_sharp=True, centre=0.01, width=0.02)
    problem = nhcs.Poisson(
        bar,
        domain={"capacity": f"1 + {latent_heat}"},
        boundary={"hot": {"where": LEFT, "value": 1}},
        time={"end": 0.25, "step": 0.005},
    )
    is_molten = nhcs.solve(problem).values > 0.01
    assert bar.p[0, is_molten].max() == pytest.approx(0.6201, abs=0.03)


@settings(max_examples=5)
@given(
    velocity=st.tuples(between(-1e3, 1e3), between(-1e3, 1e3)),
    law=st.sampled_from(["linear", "stvk"]),
)
def test_a_uniform_velocity_changes_no_stress(velocity, law):
    def final_stress(initial_velocity):
        problem = nhcs.Elasticity(
            box(2, 2),
            law=law,
            domain={"young": 1, "poisson": 0.3, "density": 1},
            time={"end": 1, "initial": ["1e-3*cos(pi*x)", 0], "velocity": list(initial_velocity)},
        )
        return nhcs.solve(problem).field("stress")

    at_rest = final_stress((0, 0))
    assert final_stress(velocity) == pytest.approx(at_rest, abs=5e-3 * np.abs(at_rest).max())


@pytest.mark.parametrize("step", [{}, {"step": 0.25}], ids=["adaptive", "fixed"])
def test_a_brief_blow_gives_its_momentum(step):
    blow = pulse("t", is_sharp=True, centre=0.4, width=1e-5)
    domain = {"young": 1, "poisson": 0, "density": 1, "body_force": [f"3*{blow}", 0]}
    solution = nhcs.solve(nhcs.Elasticity(box(2, 1), domain=domain, time={"end": 1} | step))
    assert solution.field("velocity")[:, 0] == pytest.approx(3, rel=1e-6)


@pytest.mark.parametrize("solve", [nhcs.solve, nhcs.solve_reference])
def test_a_pressure_on_a_spot_of_a_solid_keeps_its_total(solve):
    pressure = "where((y - 0.3)^2 + (z - 0.6)^2 < 0.01^2, 1/(pi*0.01^2), 0)"
    problem = nhcs.Elasticity(
        box(3, 2),
        order=2,
        domain={"young": 1, "poisson": 0.3},
        boundary={
            "fixed": {"where": LEFT, "displacement": [0, 0, 0]},
            "pressed": {"where": RIGHT, "pressure": pressure},
        },
    )
    assert solve(problem).reactions["fixed"] == pytest.approx([1, 0, 0], abs=1e-3)


@pytest.mark.parametrize(
    "source",
    [
        "where(0.33 < x < 0.331 and 0.6 < y < 0.601, 1e6, 0)",
        "where(x < 0.33 or x > 0.331 or y < 0.6 or y > 0.601, 0, 1e6)",
        "(x > 0.33)*(x < 0.331)*1e6*(y > 0.6)*(y < 0.601)",
        "where(abs(x - 0.33) < 0.0005, where(abs(y - 0.6) < 0.0005, 1e6, 0), 0)",
        "exp(-(x - 0.33)^2/1e-6)*exp(-(y - 0.6)^2/1e-6)*1e6/pi",
    ],
)
def test_a_source_in_a_small_patch_keeps_its_total_however_it_is_written(source):
    assert solve_with_source(source, box(2, 4)).reactions["all"] == pytest.approx(-1, rel=2e-3)


def test_a_source_on_a_line_that_is_too_thin_to_integrate_has_a_warning():
    solution = solve_with_source("(abs(x - 0.33) < 1e-7)/2e-7", box(2, 4))
    assert any("too thin to integrate near (0.33" in warning for warning in solution.warnings)


def test_a_source_in_a_small_ball_keeps_its_total():
    source = "where((x - 0.3)^2 + (y - 0.6)^2 + (z - 0.45)^2 < 0.02^2, 3/(4*pi*0.02^3), 0)"
    assert solve_with_source(source, box(3, 2)).reactions["all"] == pytest.approx(-1, rel=5e-3)


FORMULAS = [
    "sin(3*x)*cos(y)",
    "tan(x) - y^3",
    "exp(-(x - y)^2)",
    "1/(x - y)",
    "abs(x)^y",
    "x^-2 + y^-3",
    "atan2(y, x)",
    "where(x < y and not y >= 1, x, -y)",
    "min(x, y, 1)*max(x, 0)",
    "sqrt(abs(x)) + log(abs(y))",
    "tanh(x)*(x != y or x == 1)",
]
RANGES = st.tuples(between(-4, 4), between(-4, 4)).map(np.sort)


@given(formula=st.sampled_from(FORMULAS), x_range=RANGES, y_range=RANGES)
@example(formula="atan2(y, x)", x_range=np.array([-1.0, 0.0]), y_range=np.array([-0.0, 1.0]))
def test_interval_bounds_enclose_every_value_of_a_formula(formula, x_range, y_range):
    """The search for pulses and narrow loads relies on these bounds."""
    expression = Expression(formula, "test")
    intervals = {"x": Interval(*x_range), "y": Interval(*y_range)}
    x, y = np.meshgrid(np.linspace(*x_range, 9), np.linspace(*y_range, 9))
    with np.errstate(all="ignore"):
        bounds = expression.evaluate_node(expression.tree, intervals)
        # Adding zero turns −0.0 into 0.0.
        values = expression.evaluate_node(expression.tree, {"x": x + 0.0, "y": y + 0.0})
    values = values[np.isfinite(values)]
    slack = 1e-9 * (1 + np.abs(values))
    assert (bounds.low <= values + slack).all()
    assert (values - slack <= bounds.high).all()
