"""Axisymmetric problems, compared with closed forms and with three-dimensional solids.

The radius r is x, and the axis is y. A stress has the components radial, axial, hoop and shears.

The reference solver is scikit-fem's independent solve of the same problem.
"""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros

import nhcs_fem as nhcs
from nhcs_fem.analysis.reference.solve import reference_modes
from tests.discrete.thick_tube import INNER, sector
from tests.modelling.problems import ISOTROPIC
from tests.support import BOTTOM, LEFT, RIGHT, TOP, box, relative_mse

AXISYMMETRIC = {"plane": "axisymmetric"}
AXISYMMETRIC_SOLID = AXISYMMETRIC | {"domain": ISOTROPIC}
BESSEL_ZEROS = jn_zeros(0, 2)  # The first two zeros of J0.

for_both_orders = pytest.mark.parametrize(("order", "tolerance"), [(1, 0.03), (2, 1e-4)])


def test_a_heated_rod_with_a_robin_condition_has_a_parabolic_temperature(method):
    """The exact temperature is 3 - r^2. The axis has no area, so a flux on it does nothing."""
    boundary = {
        "outside": {"where": RIGHT, "transfer": 2, "ambient": 1},
        "axis": {"where": LEFT, "flux": "y"},
    }
    mesh = box(2, 16, jitter=0.1)
    rod = method.solve(nhcs.Poisson, mesh, **AXISYMMETRIC, domain={"source": 4}, boundary=boundary)
    radius = rod.problem.mesh.points[:, 0]
    tolerance = method.by_order(linear=0.015, quadratic=1e-4)
    assert rod.values == pytest.approx(3 - radius**2, abs=tolerance)


def test_a_dirichlet_condition_on_all_faces_leaves_the_axis_free(method):
    """The hottest point is on the axis, and the reaction is the source times the volume pi."""
    cylinder = method.solve(
        nhcs.Poisson,
        box(2, 4, jitter=0.1),
        **AXISYMMETRIC,
        domain={"source": 1},
        boundary={"all": {"value": 0}},
    )
    assert cylinder.reactions["all"] == pytest.approx(-np.pi)
    assert cylinder.problem.mesh.points[cylinder.values.argmax(), 0] == 0


def test_a_uniform_stress_in_a_rod_is_exact_even_on_the_axis(method):
    boundary = {
        "bottom": {"where": BOTTOM, "uy": 0},
        "top": {"where": TOP, "force": [0, np.pi]},
        "outside": {"where": RIGHT, "pressure": 2},
    }
    mesh = box(2, 4, jitter=0.2)
    rod = method.solve(nhcs.Elasticity, mesh, **AXISYMMETRIC_SOLID, boundary=boundary)
    assert rod.field("stress") == pytest.approx(np.tile([-2, 1, -2, 0, 0, 0], (25, 1)), abs=1e-7)
    # By Hooke's law, the hoop strain is (-2 - 0.3 (-2 + 1)) / 100.
    assert rod.field("strain")[:, 2] == pytest.approx(-0.017)
    assert rod.reactions == {"bottom": pytest.approx([0, -np.pi])}
    assert rod.estimated_error < 1e-4


@pytest.mark.usefixtures("either_solver")
def test_a_thick_sphere_under_pressure_has_lames_solution(method):
    boundary = {"equator": {"where": BOTTOM, "uy": 0}, "bore": {"where": INNER, "pressure": 7}}
    rings, spokes = method.by_order(linear=(33, 49), quadratic=(9, 13))
    mesh = sector(rings, spokes)
    sphere = method.solve(nhcs.Elasticity, mesh, **AXISYMMETRIC_SOLID, boundary=boundary)

    # With radii 1 and 2 and this pressure, u = R ((1 - 2 nu) + (1 + nu) 4 / R^3) / E at a distance
    # R from the centre, and the hoop stress is 1 + 4 / R^3.
    points = sphere.problem.mesh.points[:, :2]
    distance = np.linalg.norm(points, axis=1)
    displacement = points * (0.4 + 1.3 * 4 / distance[:, None] ** 3) / 100
    displacement_tolerance = method.by_order(linear=0.02, quadratic=0.001)
    stress_tolerance = method.by_order(linear=0.15, quadratic=0.03)
    assert relative_mse(sphere.values, displacement) < displacement_tolerance**2
    assert sphere.field("stress")[:, 2] == pytest.approx(1 + 4 / distance**3, rel=stress_tolerance)
    assert sphere.reactions["equator"][1] == pytest.approx(-7 * np.pi)


def solve_loaded_ring(method, bottom):
    """Solve a ring of square section that has an axial force of 3 on its upper, outer edge."""
    boundary = {"edge": {"at": [2, 1], "force": [0, 3]}, "bottom": {"where": BOTTOM} | bottom}
    mesh = box(2, 4).translated([1, 0])
    return method.solve(nhcs.Elasticity, mesh, **AXISYMMETRIC_SOLID, boundary=boundary)


def test_a_free_ring_has_a_warning_that_it_can_slide_along_its_axis(method):
    ring = solve_loaded_ring(method, bottom={"force": [0, -3]})
    assert "slide along its axis" in ring.warnings[0]


def test_a_point_force_is_the_total_round_its_circle(method):
    ring = solve_loaded_ring(method, bottom={"uy": 0})
    assert ring.reactions["bottom"][1] == pytest.approx(-3)


def disc_mesh():
    """Mesh the section of a disc with radius 1 and thickness 0.1."""
    return box(2, 12).scaled([1, 0.1])


def scalar_disc(order, **options):
    """Make a scalar problem on the disc, with u = 0 on its outer edge."""
    return nhcs.Poisson(
        disc_mesh(),
        **AXISYMMETRIC,
        order=order,
        domain={"capacity": 1},
        boundary={"outside": {"where": RIGHT, "value": 0}},
        **options,
    )


@for_both_orders
def test_the_modes_of_a_circular_membrane_are_at_the_bessel_zeros(order, tolerance):
    modes = nhcs.modes(scalar_disc(order), count=2)
    assert modes.frequencies == pytest.approx(BESSEL_ZEROS / 2 / np.pi, rel=tolerance)


@for_both_orders
@pytest.mark.parametrize("solve", [nhcs.solve, nhcs.solve_reference])
def test_the_centre_of_a_cooling_disc_follows_the_bessel_series(solve, order, tolerance):
    disc = solve(scalar_disc(order, time={"end": 0.3, "initial": 1}))
    amplitudes = 2 / (BESSEL_ZEROS * j1(BESSEL_ZEROS))
    centre_temperature = amplitudes @ np.exp(-0.3 * BESSEL_ZEROS**2)
    assert disc.values[0] == pytest.approx(centre_temperature, rel=max(tolerance, 2e-3))


@for_both_orders
def test_an_elastic_disc_has_the_frequency_of_its_radial_mode(order, tolerance):
    boundary = {"bottom": {"where": BOTTOM, "uy": 0}, "top": {"where": "y > 0.0999", "uy": 0}}
    domain = ISOTROPIC | {"poisson": 0}
    disc = nhcs.Elasticity(
        disc_mesh(), **AXISYMMETRIC, order=order, domain=domain, boundary=boundary
    )
    # The mode is u = J1(k r), and the edge is free of stress where J1'(k) = 0.
    wave_number = brentq(lambda k: k * j0(k) - j1(k), 1, 3)
    wave_speed = 10  # sqrt(E / density)
    frequency = wave_number * wave_speed / 2 / np.pi
    for modes in (nhcs.modes(disc, count=1), reference_modes(disc, query=None, count=1)):
        assert modes.frequencies[0] == pytest.approx(frequency, rel=tolerance)


@pytest.mark.parametrize("law", ["stvk", "neo-hookean"])
def test_a_hyperelastic_rod_under_a_follower_pressure_has_the_stress_of_a_cube(law, method):
    """Both are stretched along y and pressed from all sides, so both have one uniform stress."""
    rod_boundary = {
        "bottom": {"where": BOTTOM, "uy": 0},
        "top": {"where": TOP, "uy": 0.4},
        "outside": {"where": RIGHT, "pressure": 5},
    }
    cube_boundary = rod_boundary | {
        "left": {"where": LEFT, "ux": 0},
        "back": {"where": "z < 1e-9", "uz": 0},
        "front": {"where": "z > 0.99", "pressure": 5},
    }
    rod = method.solve(
        nhcs.Elasticity, box(2, 2), **AXISYMMETRIC_SOLID, law=law, boundary=rod_boundary
    )
    cube = nhcs.solve(nhcs.Elasticity(box(3, 1), law=law, domain=ISOTROPIC, boundary=cube_boundary))
    assert rod.field("stress") == pytest.approx(np.tile(cube.field("stress")[0], (9, 1)), abs=1e-4)
    assert rod.field("stress")[:, [0, 2]] == pytest.approx(-5)
    assert rod.reactions["top"][1] == pytest.approx(np.pi * cube.reactions["top"][1])
    assert rod.iterations < 12


def test_an_inflated_sphere_with_a_moved_bore_agrees_with_the_reference_solver():
    boundary = {
        "equator": {"where": BOTTOM, "uy": 0},
        "bore": {"where": INNER, "pressure": 25, "move": ["0.1*x", "0.1*y"]},
    }
    problem = nhcs.Elasticity(
        sector(), **AXISYMMETRIC_SOLID, order=2, law="neo-hookean", boundary=boundary
    )
    solution = nhcs.solve(problem)
    assert solution.values == pytest.approx(nhcs.solve_reference(problem).values, abs=1e-5)
    assert np.abs(solution.values).max() > 0.25  # The deformation is large.


def test_the_gradient_of_an_axisymmetric_solve_agrees_with_finite_differences():
    import torch

    boundary = {"bottom": {"where": BOTTOM, "uy": 0}, "top": {"where": TOP, "traction": [1, 1]}}
    problem = nhcs.Elasticity(box(2, 2), **AXISYMMETRIC_SOLID, boundary=boundary)
    solver = nhcs.DifferentiableSolver(problem)
    inputs = [tensor.clone().requires_grad_() for tensor in (solver.material, solver.load)]
    assert torch.autograd.gradcheck(solver, inputs)


@pytest.mark.parametrize(
    ("mesh", "tables", "message"),
    [
        (box(2, 2).translated([-0.1, 0]), {}, "crosses the axis"),
        (box(3, 1), {}, "is a solid"),
        (box(2, 2), {"domain": ISOTROPIC | {"thickness": 2}}, "thickness"),
        (box(2, 2), {"boundary": {"a": {"where": LEFT, "force": [0, 1]}}}, "lies on the axis"),
        (
            box(2, 2),
            {"boundary": {"a": {"where": LEFT, "move": [-0.1, 0], "uy": 0}}},
            "crosses the axis",
        ),
        (
            box(2, 2),
            {"boundary": {"a": {"where": LEFT}, "b": {"where": RIGHT, "periodic": "a"}}},
            "along its axis",
        ),
        (box(2, 2), {"domain": ISOTROPIC | {"body_force": [0, 1]}}, "do not balance"),
    ],
)
def test_an_invalid_axisymmetric_problem_is_refused(mesh, tables, message):
    with pytest.raises(nhcs.InputError, match=message):
        nhcs.solve(nhcs.Elasticity(mesh, **(AXISYMMETRIC_SOLID | tables)))
