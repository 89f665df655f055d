"""Transient heat and motion, against closed forms and scikit-fem."""

import tracemalloc

import numpy as np
import pytest
import skfem
from scipy.special import erfc

import nhcs_fem as nhcs
from tests.support import LEFT, RIGHT, box

BAR = skfem.MeshTri.init_tensor(np.linspace(0, 1, 41), [0, 0.025])


def heat_problem(mesh, time, boundary, order=2, **domain):
    """Make a transient heat problem with a diffusivity of 1, and a probe at x = 0.1."""
    return nhcs.Poisson(
        mesh,
        order=order,
        domain={"capacity": 1} | domain,
        boundary=boundary,
        time=time,
        probes={"p": [0.1, 0, 0]},
    )


def motion_problem(mesh, time, boundary, order=2, law="linear"):
    """Make a moving solid with a wave speed of 1, and a probe at x = 1."""
    return nhcs.Elasticity(
        mesh,
        order=order,
        law=law,
        domain={"young": 1, "poisson": 0, "density": 1},
        boundary=boundary,
        time=time,
        probes={"end": [1, 0, 0]},
    )


# Each of the next three solutions is at most quadratic in space, so the mesh adds no error.


def heat_error(time):
    """Give the error for the manufactured solution u = x² cos 3t."""
    problem = heat_problem(
        box(2, 2),
        time | {"initial": "x^2"},
        boundary={"all": {"value": "x^2 * cos(3*t)"}},
        source="-3*x^2*sin(3*t) - 2*cos(3*t)",
    )
    x = problem.mesh.points[:, 0]
    return np.abs(nhcs.solve(problem).values - x**2 * np.cos(3)).max()


def nonlinear_heat_error(time):
    """Give the error for u u′ = −u³, whose solution is u = 1 / (1 + t)."""
    problem = heat_problem(box(2, 2), time | {"initial": 1}, {}, capacity="u", source="-u^3")
    return abs(nhcs.solve(problem).values[0] - 0.5)


def motion_error(time, law="linear"):
    """Give the error for a free body with u″ = cos 3t, whose solution is u = (1 − cos 3t) / 9."""
    domain = {"young": 1, "poisson": 0, "density": 2, "body_force": ["2*cos(3*t)", 0]}
    problem = nhcs.Elasticity(box(2, 2), domain=domain, time=time, law=law)
    return abs(nhcs.solve(problem).values[0, 0] - (1 - np.cos(3)) / 9)


def hyperelastic_motion_error(time):
    return motion_error(time, law="stvk")


@pytest.mark.parametrize(
    "measure_error", [heat_error, nonlinear_heat_error, motion_error, hyperelastic_motion_error]
)
def test_time_steps_are_of_second_order(measure_error):
    errors = np.array([measure_error({"end": 1, "step": 1 / count}) for count in (20, 40, 80)])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx([2, 2], abs=0.25)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("shock", "delay"), [(1, 0), ("where(t > 0.05, 1, 0)", 0.05)])
def test_a_thermal_shock_does_not_ring(order, shock, delay):
    boundary = {"hot": {"where": LEFT, "value": shock}}
    history = nhcs.solve(heat_problem(BAR, {"end": 0.2, "step": 0.01}, boundary, order)).history
    temperature = history["probe_p"]
    first_step_after_shock = round(100 * delay) + 1
    inflow = history["reaction_hot"][first_step_after_shock:]
    assert np.diff(temperature).min() > -1e-9
    assert history["max_abs"].max() < 1 + 1e-9
    assert (np.diff(inflow) < 0).all()
    assert inflow[-1] > 0
    # A semi-infinite bar has u = erfc(x / 2√t).
    assert temperature[-1] == pytest.approx(erfc(0.05 / (0.2 - delay) ** 0.5), abs=3e-3)


# This pulse puts in just enough heat to raise the whole bar by 1.
SHORT_PULSE = {"in": {"where": LEFT, "flux": "where(t > 7.03 and t < 7.08, 20, 0)"}}


def test_adaptive_steps_find_a_short_pulse():
    solution = nhcs.solve(heat_problem(BAR, {"end": 20}, SHORT_PULSE))
    assert solution.values == pytest.approx(1, rel=0.02)
    assert len(solution.times) < 600


def test_fixed_steps_that_skip_a_pulse_have_a_warning():
    solution = nhcs.solve(heat_problem(BAR, {"end": 20, "step": 1}, SHORT_PULSE))
    assert "skips a pulse" in solution.warnings[0]


@pytest.mark.parametrize(("step", "is_too_long"), [(0.5, True), (0.02, False)])
def test_fixed_steps_have_a_warning_only_if_they_are_too_long(step, is_too_long):
    shaken = {"root": {"where": LEFT, "displacement": ["sin(t)^3 / 100", 0]}}
    solution = nhcs.solve(motion_problem(BAR, {"end": 12, "step": step}, shaken))
    assert any("too long" in warning for warning in solution.warnings) == is_too_long


@pytest.mark.parametrize(
    ("order", "law", "tolerance"),
    [(1, "linear", 1e-11), (2, "linear", 1e-11), (1, "stvk", 1e-5), (1, "neo-hookean", 1e-3)],
)
def test_undamped_motion_conserves_its_energy_over_a_thousand_steps(order, law, tolerance):
    spinning = {"end": 100, "step": 0.1, "velocity": ["(0.5 - y)/10 + x/50", "(x - 0.5)/10"]}
    problem = motion_problem(box(2, 3, jitter=0.2), spinning, boundary={}, order=order, law=law)
    history = nhcs.solve(problem).history
    energy = history["kinetic_energy"] + history["strain_energy"]
    assert np.ptp(energy) < tolerance * energy[0]
    assert history["strain_energy"].max() > 0.01 * energy[0]
    # A hyperelastic body turns, and so stays near its place. A linear one only spreads.
    stays_near = history["max_abs"].max() < 3.5
    assert stays_near == (law != "linear")


@pytest.mark.parametrize("time", [{"end": 4, "step": 0.005}, {"end": 4}], ids=["fixed", "adaptive"])
def test_a_suddenly_pulled_rod_reaches_twice_its_static_stretch_when_the_wave_is_back(time):
    boundary = {
        "root": {"where": LEFT, "displacement": [0, 0]},
        "tip": {"where": RIGHT, "traction": [1, 0]},
    }
    solution = nhcs.solve(motion_problem(BAR, time, boundary))
    times = solution.times
    assert solution.history["probe_end_x"] == pytest.approx(2 - np.abs(times - 2), abs=0.02)
    # From t = 1 to t = 3, the root bears twice the force of 0.025.
    reactions = solution.history["reaction_root_x"][abs(times - 2) < 0.8]
    assert np.median(reactions) == pytest.approx(-0.05, rel=0.02)


def test_a_support_that_accelerates_a_stiff_body_bears_its_inertia():
    problem = nhcs.Elasticity(
        box(2, 3),
        order=2,
        domain={"young": 1e5, "poisson": 0.3, "density": 3},
        boundary={"root": {"where": LEFT, "displacement": ["sin(t)^4", 0]}},
        time={"end": 2, "step": 0.002},
    )
    solution = nhcs.solve(problem)
    sine = np.sin(solution.times)
    acceleration = 12 * sine**2 - 16 * sine**4
    final_velocity = 4 * np.sin(2) ** 3 * np.cos(2)
    assert solution.history["reaction_root_x"] == pytest.approx(3 * acceleration, abs=0.03)
    assert solution.field("velocity")[:, 0] == pytest.approx(final_velocity, rel=1e-3)


def assert_history_matches_scikit_fem(problem):
    history = nhcs.solve(problem).history
    for name, expected in nhcs.solve_reference(problem).history.items():
        assert history[name] == pytest.approx(expected, rel=1e-5, abs=1e-5), name


@pytest.mark.parametrize("dimension", [2, 3])
def test_transient_heat_matches_scikit_fem(dimension, either_solver):
    problem = heat_problem(
        box(dimension, 9 - 2 * dimension, jitter=0.2),
        time={"end": 1, "step": 1 / 70, "initial": "x"},
        boundary={
            "fixed": {"where": LEFT, "value": "2 + sin(9*t*y)"},
            "cooled": {"where": RIGHT, "transfer": 3, "ambient": "t"},
        },
        capacity=2,
    )
    assert_history_matches_scikit_fem(problem)


@pytest.mark.parametrize("dimension", [2, 3])
def test_motion_matches_scikit_fem(dimension, either_solver):
    problem = motion_problem(
        box(dimension, 9 - 2 * dimension, jitter=0.2),
        time={"end": 1, "step": 1 / 70},
        boundary={
            "fixed": {"where": LEFT, "displacement": [0] * dimension},
            "pressed": {"where": RIGHT, "pressure": "t*y"},
        },
    )
    assert_history_matches_scikit_fem(problem)


def test_memory_does_not_grow_with_the_number_of_steps():
    def peak_memory(step_count):
        boundary = {"hot": {"where": LEFT, "value": "t"}}
        problem = heat_problem(box(2, 30), {"end": 1, "step": 1 / step_count}, boundary)
        tracemalloc.start()
        nhcs.solve(problem)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak

    peak_memory(20)  # The first solve also loads the kernels.
    assert peak_memory(400) < 1.05 * peak_memory(40)


def test_parameters_called_t_and_u_keep_their_meaning():
    problem = nhcs.Poisson(
        box(2, 2),
        parameters={"t": 3, "u": 2},
        domain={"capacity": "u", "source": "t"},
        time={"end": 4},
    )
    assert nhcs.solve(problem).values == pytest.approx(4 * 3 / 2)


@pytest.mark.parametrize(
    ("time", "domain", "message"),
    [
        ({"end": 1}, {}, "capacity is missing"),
        ({"end": 1, "step": 1e-9}, {"capacity": 1}, "from 1 to 2,000,000"),
        ({"end": 1, "step": 2}, {"capacity": 1}, "0.5 steps"),
        ({"end": 1, "frames": 10**7}, {"capacity": 1}, "frames must be"),
        ({"end": -1}, {"capacity": 1}, "end must be positive"),
        ({}, {"capacity": 1}, "needs an end"),
        ({"end": 1, "velocity": 1}, {"capacity": 1}, 'unknown key "velocity"'),
        ({"end": 1}, {"capacity": "1 + t"}, "Only loads and Dirichlet values"),
        (None, {"source": "t"}, r"only in a case with a \[time\]"),
    ],
)
def test_an_invalid_transient_case_is_refused_when_it_is_built(time, domain, message):
    with pytest.raises(nhcs.InputError, match=message):
        nhcs.Poisson(box(2, 2), domain=domain, time=time)
