"""Every material, load and boundary condition, untrained and in the reference, against a closed form."""

from dataclasses import replace

import meshio
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import nhcs_fem as nhcs
from nhcs_fem.case.case import Resolution
from nhcs_fem.case.problem import problem_with_case
from tests.support import BOTTOM, LEFT, RIGHT, TOP, box, halves, sphere


def quadratic(problem):
    return nhcs.solve(
        problem_with_case(problem, replace(problem.case, resolution=Resolution(order=2)))
    )


METHODS = {"linear": nhcs.solve, "quadratic": quadratic, "reference": nhcs.solve_reference}
each_method = pytest.mark.parametrize("solve", METHODS.values(), ids=METHODS)
STEEL = {"young": 200, "poisson": 0.25}


def rollers(dimension):
    return {f"no_{axis}": {"where": f"{axis} < 1e-9", f"u{axis}": 0} for axis in "xyz"[:dimension]}


def poisson(cells):
    exact = "sin(pi*x) * exp(y)"
    domain = {"conductivity": "1 + y", "source": f"((1 + y) * (pi^2 - 1) - 1) * {exact}"}
    return nhcs.Poisson(
        box(2, cells), domain=domain, boundary={"all": {"value": exact}}
    ), lambda x, y, z: np.sin(np.pi * x) * np.exp(y)


def indefinite(cells):
    domain = {"alpha": -35, "source": "(2*pi^2 - 35) * sin(pi*x) * sin(pi*y)"}
    return nhcs.Helmholtz(
        box(2, 2 * cells), domain=domain, boundary={"all": {"value": 0}}
    ), lambda x, y, z: np.sin(np.pi * x) * np.sin(np.pi * y)


def surface(cells):
    return nhcs.Helmholtz(
        sphere(int(np.log2(cells))), domain={"alpha": 1, "source": "7*x*y"}
    ), lambda x, y, z: x * y


def solid(cells):
    # With λ = μ = 1 and u = (0, 0, sin x sin y), the body force is 2 μ u.
    exact = [0, 0, "sin(2*x) * sin(2*y)"]
    domain = {"young": 2.5, "poisson": 0.25, "body_force": [0, 0, f"8 * {exact[2]}"]}
    problem = nhcs.Elasticity(
        box(3, cells // 2), domain=domain, boundary={"all": {"displacement": exact}}
    )
    return problem, lambda x, y, z: np.outer(np.sin(2 * x) * np.sin(2 * y), [0, 0, 1])


@pytest.mark.parametrize("case", [poisson, indefinite, surface, solid])
def test_the_error_falls_with_the_square_of_the_cell_size(case):
    errors = []
    for cells in (8, 16, 32):
        problem, exact = case(cells)
        squares = ((nhcs.solve(problem).values - exact(*problem.mesh.points.T)) ** 2).reshape(
            len(problem.mesh.points), -1
        )
        errors.append(np.sqrt(problem.mesh.vertex_volumes @ squares.sum(axis=1)))
    slopes = -np.diff(np.log2(errors))
    assert ((slopes > 1.8) & (slopes < 2.2)).all()


@pytest.mark.parametrize("case", [poisson, indefinite, solid])
def test_the_reference_gains_at_least_three_orders_with_each_refinement(case):
    problem, exact = case(6)
    coarse, fine = (
        np.linalg.norm(
            nhcs.solve_reference(problem, refine=n).values - exact(*problem.mesh.points.T)
        )
        for n in (0, 1)
    )
    assert fine < coarse / 7


def test_the_reference_on_a_surface_is_the_limit_of_linear_elements():
    refined = nhcs.solve(
        nhcs.Helmholtz(sphere(1), domain={"alpha": 1, "source": "x*y + z"}, refine=5)
    ).values[:18]
    reference = nhcs.solve_reference(
        nhcs.Helmholtz(sphere(1), domain={"alpha": 1, "source": "x*y + z"}), refine=3
    ).values
    assert reference == pytest.approx(refined, abs=3e-4)


@each_method
@pytest.mark.parametrize("dimension", [2, 3])
def test_two_layers_with_convection_carry_one_flux(solve, dimension):
    walls = {
        "hot": {"where": LEFT, "value": 100},
        "cold": {"where": RIGHT, "transfer": 4, "ambient": 20},
    }
    problem = nhcs.Poisson(
        halves(dimension, 4),
        region={"hard": {"conductivity": 10}},
        boundary=walls,
        probes={"middle": [0.5, 0.3, 0]},
    )
    solution, flux = solve(problem), 80 / (0.5 + 0.05 + 0.25)
    assert solution.probes["middle"] == pytest.approx(100 - flux / 2)
    assert solution.reactions["hot"] == pytest.approx(flux)
    assert abs(solution.to_meshio().point_data["flux"] - [flux, 0, 0]).max() < 1e-6


@each_method
def test_flux_is_positive_inward_and_a_source_leaves_through_what_is_held(solve):
    walls = {"left": {"where": LEFT, "value": 0}, "right": {"where": RIGHT, "flux": 6}}
    solution = solve(nhcs.Poisson(box(2, 3), domain={"conductivity": 2}, boundary=walls))
    assert solution.values == pytest.approx(3 * solution.problem.mesh.points[:, 0])
    heated = solve(nhcs.Poisson(halves(2, 4), region={"soft": {"source": 8}}, boundary=walls))
    assert heated.reactions["left"] == pytest.approx(-6 - 4)


@each_method
@pytest.mark.parametrize(
    "load", [{"traction": [10, 0]}, {"pressure": -10}, {"force": [5, 0]}, {"ux": None}], ids=str
)
@pytest.mark.parametrize("plane", ["stress", "strain"])
def test_a_pulled_plate_is_in_uniaxial_stress(solve, load, plane):
    strain = (
        np.array([1, -0.25, -0.25] if plane == "stress" else [1 - 0.25**2, -0.25 * 1.25, 0])
        * 10
        / 200
    )
    pulled = {"end": {"where": RIGHT} | ({"ux": strain[0]} if "ux" in load else load)}
    solution = solve(
        nhcs.Elasticity(
            box(2, 3, 0.2),
            plane=plane,
            domain=STEEL | {"thickness": 0.5},
            boundary=rollers(2) | pulled,
        )
    )
    across = 2.5 * (plane == "strain")
    assert solution.values == pytest.approx(
        solution.problem.mesh.points[:, :2] * strain[:2], abs=1e-9
    )
    assert abs(solution.field("stress") - [10, 0, across, 0, 0, 0]).max() < 1e-7
    assert abs(solution.field("strain") - [*strain, 0, 0, 0]).max() < 1e-9
    assert solution.field("von_mises") == pytest.approx(np.sqrt(100 + across**2 - 10 * across))
    assert solution.reactions["no_x"] == pytest.approx([-5, 0], abs=1e-7)


@each_method
def test_shear_components_come_in_vtks_order(solve):
    held = {"all": {"displacement": ["1*y", "2*z", "3*x"]}}
    solution = solve(nhcs.Elasticity(box(3, 2, 0.2), domain=STEEL, boundary=held))
    assert abs(solution.field("strain") - [0, 0, 0, 0.5, 1, 1.5]).max() < 1e-9
    assert solution.field("von_mises") == pytest.approx(160 * np.sqrt(3 * (0.25 + 1 + 2.25)))


@each_method
def test_pressure_all_round_a_solid_and_its_weight_reach_the_supports(solve):
    squeezed = solve(
        nhcs.Elasticity(box(3, 2), domain=STEEL, boundary=rollers(3) | {"all": {"pressure": 4}})
    )
    assert squeezed.values == pytest.approx(-4 * 0.5 / 200 * squeezed.problem.mesh.points, abs=1e-9)
    heavy = solve(
        nhcs.Elasticity(
            box(3, 2), domain=STEEL | {"body_force": [0, 0, "-6*x"]}, boundary=rollers(3)
        )
    )
    assert heavy.reactions["no_z"] == pytest.approx([0, 0, 3], abs=1e-7)


@each_method
def test_stress_is_not_smeared_across_an_interface(solve):
    stretch = rollers(2) | {"top": {"where": TOP, "uy": 1}}
    grid = solve(
        nhcs.Elasticity(
            halves(2, 4), domain=STEEL, region={"hard": {"young": 900}}, boundary=stretch
        )
    ).to_meshio()
    cells = grid.cells[0].data
    expected = np.where(grid.points[cells, 0].mean(axis=1) < 0.5, 200, 900)
    assert abs(grid.point_data["stress"][cells, 1] - expected[:, None]).max() < 1e-6


@each_method
def test_a_tilted_plate_gives_the_turned_answer(solve):
    square, turn = box(2, 3), Rotation.from_euler("x", 30, degrees=True).as_matrix()
    tilted = meshio.Mesh(square.p.T @ turn.T[:2] + [0, 0, 5], [("triangle", square.t.T)])
    sides = {
        "bottom": {"where": BOTTOM, "displacement": [0, 0]},
        "left": {"where": LEFT, "pressure": 3},
    }
    flat, turned = (
        solve(nhcs.Elasticity(mesh, domain=STEEL, boundary=sides)) for mesh in (square, tilted)
    )
    assert turned.field("displacement") == pytest.approx(
        flat.field("displacement") @ turn.T, abs=1e-9
    )
    tensors = [s.field("stress")[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2]]] for s in (flat, turned)]
    assert tensors[1] == pytest.approx(turn @ tensors[0] @ turn.T, abs=1e-7)


@each_method
def test_points_of_a_solid_can_be_held_and_loaded(solve):
    cube = box(3, 2)
    corner = {
        name: np.flatnonzero((at == cube.p.T).all(axis=1))
        for name, at in {"o": [0, 0, 0], "a": [1, 0, 0], "b": [0, 1, 0], "top": [1, 1, 1]}.items()
    }
    mesh = meshio.Mesh(cube.p.T, [("tetra", cube.t.T)], point_sets=corner)
    supports = {
        "o": {"displacement": [0, 0, 0]},
        "a": {"uy": 0, "uz": 0},
        "b": {"uz": 0},
        "top": {"force": [0, 0, -1]},
    }
    reactions = solve(nhcs.Elasticity(mesh, domain=STEEL, boundary=supports)).reactions
    assert [reactions[name][2] for name in "oab"] == pytest.approx([-1, 1, 1])  # by statics alone
