"""Every material, load and boundary condition against a closed form.

Most tests run with linear elements, with quadratic elements, and with the reference solver.

The reference solver is scikit-fem's independent solve of the same problem.
"""

from dataclasses import replace

import meshio
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import nhcs_fem as nhcs
from nhcs_fem.case.case import Resolution
from nhcs_fem.case.problem import problem_with_case
from tests.support import BOTTOM, LEFT, RIGHT, TOP, box, sphere, two_region_box

YOUNG = 200
POISSON = 0.25
STEEL = {"young": YOUNG, "poisson": POISSON}
# Which of a tensor's six components is at each entry of its matrix.
COMPONENT_OF_ENTRY = [[0, 3, 5], [3, 1, 4], [5, 4, 2]]


def solve_at_order_2(problem):
    case = replace(problem.case, resolution=Resolution(order=2))
    return nhcs.solve(problem_with_case(problem, case))


METHODS = {"linear": nhcs.solve, "quadratic": solve_at_order_2, "reference": nhcs.solve_reference}
each_method = pytest.mark.parametrize("solve", METHODS.values(), ids=METHODS)


def symmetry_planes(dimension):
    """Fix the normal displacement on x = 0, y = 0 and z = 0, in the groups no_x, no_y and no_z."""
    return {f"no_{axis}": {"where": f"{axis} < 1e-9", f"u{axis}": 0} for axis in "xyz"[:dimension]}


# Manufactured solutions. Each gives a problem, and the exact values at its vertices.


def graded_conductor(cells):
    formula = "sin(pi*x) * exp(y)"
    domain = {"conductivity": "1 + y", "source": f"((1 + y) * (pi^2 - 1) - 1) * {formula}"}
    problem = nhcs.Poisson(box(2, cells), domain=domain, boundary={"all": {"value": formula}})
    x, y, _ = problem.mesh.points.T
    return problem, np.sin(np.pi * x) * np.exp(y)


def indefinite_helmholtz(cells):
    domain = {"alpha": -35, "source": "(2*pi^2 - 35) * sin(pi*x) * sin(pi*y)"}
    problem = nhcs.Helmholtz(box(2, 2 * cells), domain=domain, boundary={"all": {"value": 0}})
    x, y, _ = problem.mesh.points.T
    return problem, np.sin(np.pi * x) * np.sin(np.pi * y)


def spherical_surface(cells):
    """The spherical harmonic x y has the eigenvalue 6."""
    problem = nhcs.Helmholtz(sphere(int(np.log2(cells))), domain={"alpha": 1, "source": "7*x*y"})
    x, y, _ = problem.mesh.points.T
    return problem, x * y


def sheared_solid(cells):
    """With λ = μ = 1 and u = (0, 0, sin 2x sin 2y), the body force is 8 u."""
    formula = "sin(2*x) * sin(2*y)"
    problem = nhcs.Elasticity(
        box(3, cells // 2),
        domain={"young": 2.5, "poisson": 0.25, "body_force": [0, 0, f"8 * {formula}"]},
        boundary={"all": {"displacement": [0, 0, formula]}},
    )
    x, y, _ = problem.mesh.points.T
    return problem, np.outer(np.sin(2 * x) * np.sin(2 * y), [0, 0, 1])


@pytest.mark.parametrize(
    "build", [graded_conductor, indefinite_helmholtz, spherical_surface, sheared_solid]
)
def test_the_error_of_linear_elements_falls_with_the_square_of_the_cell_size(build):
    l2_errors = []
    for cells in (8, 16, 32):
        problem, exact = build(cells)
        errors = (nhcs.solve(problem).values - exact).reshape(len(exact), -1)
        l2_errors.append(np.sqrt(problem.mesh.vertex_volumes @ (errors**2).sum(axis=1)))
    rates = -np.diff(np.log2(l2_errors))
    assert ((rates > 1.8) & (rates < 2.2)).all()


@pytest.mark.parametrize("build", [graded_conductor, indefinite_helmholtz, sheared_solid])
def test_the_reference_solver_converges_at_third_order_or_better(build):
    problem, exact = build(6)
    coarse_error = np.linalg.norm(nhcs.solve_reference(problem, refine=0).values - exact)
    fine_error = np.linalg.norm(nhcs.solve_reference(problem, refine=1).values - exact)
    assert fine_error < coarse_error / 7


def test_the_reference_on_a_surface_is_the_limit_of_linear_elements():
    domain = {"alpha": 1, "source": "x*y + z"}
    reference = nhcs.solve_reference(nhcs.Helmholtz(sphere(1), domain=domain), refine=3)
    refined = nhcs.solve(nhcs.Helmholtz(sphere(1), domain=domain, refine=5))
    coarse_vertex_count = 18
    assert reference.values == pytest.approx(refined.values[:coarse_vertex_count], abs=3e-4)


@each_method
@pytest.mark.parametrize("dimension", [2, 3])
def test_two_layers_and_a_convective_wall_carry_one_flux(solve, dimension):
    """The layers and the wall are thermal resistances in series."""
    problem = nhcs.Poisson(
        two_region_box(dimension, 4),
        region={"hard": {"conductivity": 10}},
        boundary={
            "hot": {"where": LEFT, "value": 100},
            "cold": {"where": RIGHT, "transfer": 4, "ambient": 20},
        },
        probes={"middle": [0.5, 0.3, 0]},
    )
    flux = (100 - 20) / (0.5 / 1 + 0.5 / 10 + 1 / 4)
    solution = solve(problem)
    assert solution.probes["middle"] == pytest.approx(100 - flux / 2)
    assert solution.reactions["hot"] == pytest.approx(flux)
    assert abs(solution.to_meshio().point_data["flux"] - [flux, 0, 0]).max() < 1e-6


COLD_WALL_AND_INFLOW = {"left": {"where": LEFT, "value": 0}, "right": {"where": RIGHT, "flux": 6}}


@each_method
def test_a_neumann_flux_is_positive_inward(solve):
    problem = nhcs.Poisson(box(2, 3), domain={"conductivity": 2}, boundary=COLD_WALL_AND_INFLOW)
    solution = solve(problem)
    assert solution.values == pytest.approx(6 / 2 * solution.problem.mesh.points[:, 0])


@each_method
def test_a_source_and_an_inflow_leave_through_the_dirichlet_boundary(solve):
    heated_half = {"soft": {"source": 8}}
    solution = solve(
        nhcs.Poisson(two_region_box(2, 4), region=heated_half, boundary=COLD_WALL_AND_INFLOW)
    )
    assert solution.reactions["left"] == pytest.approx(-6 - 8 / 2)


@each_method
@pytest.mark.parametrize("load_key", ["traction", "pressure", "force", "ux"])
@pytest.mark.parametrize("plane", ["stress", "strain"])
def test_a_pulled_plate_has_hookes_uniform_stress(solve, load_key, plane):
    """Each way to load the plate, which is 0.5 thick, gives a stress of 10 along x."""
    if plane == "stress":
        strain = np.array([1, -POISSON, -POISSON]) * 10 / YOUNG
        stress_zz = 0
    else:
        strain = np.array([1 - POISSON**2, -POISSON * (1 + POISSON), 0]) * 10 / YOUNG
        stress_zz = POISSON * 10
    loads = {"traction": [10, 0], "pressure": -10, "force": [5, 0], "ux": strain[0]}
    problem = nhcs.Elasticity(
        box(2, 3, jitter=0.2),
        plane=plane,
        domain=STEEL | {"thickness": 0.5},
        boundary=symmetry_planes(2) | {"end": {"where": RIGHT, load_key: loads[load_key]}},
    )
    solution = solve(problem)

    displacement = solution.problem.mesh.points[:, :2] * strain[:2]
    assert solution.values == pytest.approx(displacement, abs=1e-9)
    assert abs(solution.field("stress") - [10, 0, stress_zz, 0, 0, 0]).max() < 1e-7
    assert abs(solution.field("strain") - [*strain, 0, 0, 0]).max() < 1e-9
    von_mises = np.sqrt(10**2 + stress_zz**2 - 10 * stress_zz)
    assert solution.field("von_mises") == pytest.approx(von_mises)
    assert solution.reactions["no_x"] == pytest.approx([-5, 0], abs=1e-7)


@each_method
def test_shear_components_come_in_vtks_order(solve):
    boundary = {"all": {"displacement": ["1*y", "2*z", "3*x"]}}
    solution = solve(nhcs.Elasticity(box(3, 2, jitter=0.2), domain=STEEL, boundary=boundary))
    shear_strains = np.array([0.5, 1, 1.5])  # XY, YZ and XZ
    assert abs(solution.field("strain") - [0, 0, 0, *shear_strains]).max() < 1e-9
    shear_stresses = YOUNG / (1 + POISSON) * shear_strains
    assert solution.field("von_mises") == pytest.approx(np.sqrt(3 * np.sum(shear_stresses**2)))


@each_method
def test_a_pressure_all_round_compresses_a_solid_uniformly(solve):
    boundary = symmetry_planes(3) | {"all": {"pressure": 4}}
    solution = solve(nhcs.Elasticity(box(3, 2), domain=STEEL, boundary=boundary))
    strain = -4 * (1 - 2 * POISSON) / YOUNG
    assert solution.values == pytest.approx(strain * solution.problem.mesh.points, abs=1e-9)


@each_method
def test_a_body_force_reaches_the_supports(solve):
    """The integral of 6 x over the unit cube is 3."""
    domain = STEEL | {"body_force": [0, 0, "-6*x"]}
    solution = solve(nhcs.Elasticity(box(3, 2), domain=domain, boundary=symmetry_planes(3)))
    assert solution.reactions["no_z"] == pytest.approx([0, 0, 3], abs=1e-7)


@each_method
def test_stress_recovery_does_not_smear_across_an_interface(solve):
    """Both halves have a unit strain along y, so the stress in each is its Young's modulus."""
    problem = nhcs.Elasticity(
        two_region_box(2, 4),
        domain=STEEL,
        region={"hard": {"young": 900}},
        boundary=symmetry_planes(2) | {"top": {"where": TOP, "uy": 1}},
    )
    grid = solve(problem).to_meshio()
    cells = grid.cells[0].data
    is_soft = grid.points[cells, 0].mean(axis=1) < 0.5
    expected = np.where(is_soft, YOUNG, 900)
    assert abs(grid.point_data["stress"][cells, 1] - expected[:, None]).max() < 1e-6


@each_method
def test_a_tilted_plate_gives_the_rotated_solution(solve):
    square = box(2, 3)
    rotation = Rotation.from_euler("x", 30, degrees=True).as_matrix()
    tilted_square = meshio.Mesh(square.p.T @ rotation.T[:2] + [0, 0, 5], [("triangle", square.t.T)])
    boundary = {
        "bottom": {"where": BOTTOM, "displacement": [0, 0]},
        "left": {"where": LEFT, "pressure": 3},
    }
    flat = solve(nhcs.Elasticity(square, domain=STEEL, boundary=boundary))
    tilted = solve(nhcs.Elasticity(tilted_square, domain=STEEL, boundary=boundary))

    rotated_displacement = flat.field("displacement") @ rotation.T
    assert tilted.field("displacement") == pytest.approx(rotated_displacement, abs=1e-9)
    rotated_stress = rotation @ flat.field("stress")[:, COMPONENT_OF_ENTRY] @ rotation.T
    assert tilted.field("stress")[:, COMPONENT_OF_ENTRY] == pytest.approx(rotated_stress, abs=1e-7)


@each_method
def test_point_supports_of_a_solid_balance_a_point_load(solve):
    """The supports are statically determinate, so the reactions follow from equilibrium alone."""
    cube = box(3, 2)
    positions = {"o": [0, 0, 0], "a": [1, 0, 0], "b": [0, 1, 0], "top": [1, 1, 1]}
    point_sets = {
        name: np.flatnonzero((position == cube.p.T).all(axis=1))
        for name, position in positions.items()
    }
    mesh = meshio.Mesh(cube.p.T, [("tetra", cube.t.T)], point_sets=point_sets)
    boundary = {
        "o": {"displacement": [0, 0, 0]},
        "a": {"uy": 0, "uz": 0},
        "b": {"uz": 0},
        "top": {"force": [0, 0, -1]},
    }
    reactions = solve(nhcs.Elasticity(mesh, domain=STEEL, boundary=boundary)).reactions
    vertical_reactions = [reactions[name][2] for name in ("o", "a", "b")]
    assert vertical_reactions == pytest.approx([-1, 1, 1])
