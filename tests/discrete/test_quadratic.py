"""Curved quadratic elements, against closed forms and against scikit-fem's.

The reference solver is scikit-fem's independent solve of the same problem.
"""

import csv
from functools import partial

import meshio
import numpy as np
import pytest
import pyvista

import nhcs_fem as nhcs
from benchmarks.parts import occ_mesh
from nhcs_fem.analysis.static import get_static_solver
from tests.exact import EXACT_PROBLEMS, ball, disc, quarter_annulus
from tests.support import LEFT, RIGHT, box, sphere, two_region_box

FIXED_ALL_OVER = {"all": {"value": 0}}


@pytest.mark.parametrize(
    ("name", "make_mesh", "levels"),
    [("disc", disc, (2, 3, 4)), ("ball", ball, (2, 3))],
    ids=["disc", "ball"],
)
def test_convergence_is_of_third_order_on_a_curved_body_with_a_straight_mesh(
    name, make_mesh, levels
):
    """Theory gives h³ for u and h² for its gradient, but only if the boundary is curved."""
    exact = EXACT_PROBLEMS[name]
    errors = [exact.errors(exact.solve(make_mesh(level), order=2)) for level in levels]
    rates = -np.diff(np.log2(errors), axis=0)
    assert (np.abs(rates - [3, 2]) < 0.3).all(), rates
    straight_errors = exact.errors(exact.solve(make_mesh(levels[-1]), order=2, curved=False))
    assert straight_errors[0] > 5 * errors[-1][0]


def helmholtz_on_ring(cells, domain):
    boundary = {
        "hot": {"where": LEFT, "value": "y"},
        "cold": {"where": "y < 1e-9", "transfer": "1 + x", "ambient": 2, "flux": "x"},
    }
    return nhcs.Helmholtz(quarter_annulus(cells), domain=domain, boundary=boundary, order=2)


def helmholtz_on_sphere():
    return nhcs.Helmholtz(sphere(3), domain={"alpha": 1, "source": "x*y + z"}, order=2)


def plate_with_loaded_bore():
    domain = {"young": 9, "poisson": 0.3, "thickness": "y + 1", "body_force": [1, 0]}
    boundary = {
        "wall": {"where": LEFT, "displacement": [0, "y/100"]},
        "bore": {"where": "x^2 + y^2 < 1.01", "pressure": "1 + x", "force": [1, 2]},
    }
    return nhcs.Elasticity(quarter_annulus(25), domain=domain, boundary=boundary, order=2)


def ball_under_pressure():
    domain = {"young": 9, "poisson": 0.3, "body_force": [0, "x", 1]}
    boundary = {"foot": {"where": "x < -0.5", "displacement": [0, 0, 0]}, "all": {"pressure": "y"}}
    return nhcs.Elasticity(ball(2), domain=domain, boundary=boundary, order=2)


VARYING_MATERIAL = {"conductivity": "1 + x", "alpha": "y", "source": "x"}
INDEFINITE_MATERIAL = {"alpha": -5, "source": 1}


@pytest.mark.parametrize(
    ("make_problem", "tolerance"),
    [
        pytest.param(partial(helmholtz_on_ring, 30, VARYING_MATERIAL), 2e-5, id="varying"),
        pytest.param(partial(helmholtz_on_ring, 24, INDEFINITE_MATERIAL), 2e-5, id="waves"),
        pytest.param(helmholtz_on_sphere, 2e-5, id="surface"),
        pytest.param(plate_with_loaded_bore, 2e-5, id="plate"),
        pytest.param(ball_under_pressure, 2e-3, id="solid"),
    ],
)
def test_solution_and_reactions_agree_with_scikit_fem(make_problem, tolerance):
    """The two differ only by the reference solver's coarser quadrature rule in curved cells."""
    problem = make_problem()
    solution = nhcs.solve(problem)
    reference = nhcs.solve_reference(problem)
    assert solution.method == "quadratic"
    assert len(solution.values) == len(problem.mesh.points)
    assert solution.iterations <= 32
    largest_value = abs(reference.values).max()
    assert solution.values == pytest.approx(reference.values, abs=tolerance * largest_value)
    for label, reaction in reference.reactions.items():
        assert solution.reactions[label] == pytest.approx(reaction, rel=1e-4, abs=1e-6)


def test_mass_matrix_sums_to_the_area_of_the_curved_disc():
    operator = get_static_solver(nhcs.Poisson(disc(3)), 2).operator
    assert operator.unit_mass.to_csr().sum() == pytest.approx(np.pi, rel=1e-5)


@pytest.mark.parametrize(
    ("dimension", "make_mesh", "vtk_cell_type", "measure_name", "measure"),
    [(2, disc, 22, "Area", np.pi), (3, ball, 24, "Volume", 4.189)],
    ids=["disc", "ball"],
)
def test_output_has_quadratic_cells_whose_points_start_with_the_vertices(
    tmp_path, dimension, make_mesh, vtk_cell_type, measure_name, measure
):
    """The exact solution is u = 1 − r², whose flux is 2 x."""
    probe = [0.99, 0.1, 0.05][:dimension]  # inside the curved body, but outside the straight cells
    problem = nhcs.Poisson(
        make_mesh(2),
        domain={"source": 2 * dimension},
        boundary=FIXED_ALL_OVER,
        order=2,
        probes={"p": probe},
    )
    solution = nhcs.solve(problem)
    solution.save(tmp_path / "a.vtu")
    grid = pyvista.read(tmp_path / "a.vtu")
    assert set(grid.celltypes) == {vtk_cell_type}
    assert np.array_equal(grid.points[: len(problem.mesh.points)], problem.mesh.points)
    assert grid.compute_cell_sizes()[measure_name].sum() == pytest.approx(measure, rel=0.04)
    assert np.linalg.norm(grid.cell_data["error"]) == pytest.approx(solution.estimated_error)
    assert grid["flux"] == pytest.approx(2 * grid.points, abs=0.12)
    assert solution.probes["p"] == pytest.approx(1 - np.sum(np.square(probe)), abs=1e-3)
    nhcs.plot(solution, tmp_path / "a.png")


@pytest.mark.parametrize("make_mesh", [disc, ball], ids=["disc", "ball"])
def test_reference_output_at_order_1_has_only_the_vertices(make_mesh):
    mesh = make_mesh(2)
    reference = nhcs.solve_reference(nhcs.Poisson(mesh, boundary=FIXED_ALL_OVER))
    assert len(reference.to_meshio().points) == mesh.nvertices


def test_dirichlet_condition_on_a_node_set_fixes_the_midside_nodes_too():
    """Quadratic elements then reproduce the exact solution, u = 2 x − x²."""
    square = box(2, 4, jitter=0.2)
    west = np.flatnonzero(square.p[0] == 0)
    mesh = meshio.Mesh(square.p.T, [("triangle", square.t.T)], point_sets={"west": west})
    problem = nhcs.Poisson(mesh, domain={"source": 2}, boundary={"west": {"value": 0}}, order=2)
    x = problem.mesh.points[:, 0]
    for solution in (nhcs.solve(problem), nhcs.solve_reference(problem, refine=1)):
        assert solution.values == pytest.approx(2 * x - x**2)
        assert solution.warnings == ()


def test_midside_nodes_of_a_mesh_file_are_used_and_refinement_follows_them(gmsh, tmp_path):
    """The reaction to a unit source is the volume of the unit ball."""
    path = occ_mesh(
        tmp_path / "a.msh", lambda occ: occ.addSphere(0, 0, 0, 1), 3, 0.6, ElementOrder=2
    )
    for refine, tolerance in ((0, 5e-3), (1, 6e-4)):
        problem = nhcs.Poisson(
            path, domain={"source": 1}, boundary=FIXED_ALL_OVER, order=2, refine=refine
        )
        solution = nhcs.solve(problem)
        assert solution.reactions["all"] == pytest.approx(-4 / 3 * np.pi, rel=tolerance)
        assert not any("higher-order" in warning for warning in solution.warnings)


def test_sweep_at_order_2_builds_a_reduced_basis_and_cannot_be_resumed_at_order_1(tmp_path):
    tables = {
        "parameters": {"k": {"range": [1, 3]}, "h": {"range": [1, 2]}},
        "region": {"hard": {"conductivity": "k"}},
        "boundary": {
            "hot": {"where": LEFT, "value": 1},
            "cold": {"where": RIGHT, "transfer": "h * (1 + y)"},
        },
    }
    problem = nhcs.Poisson(two_region_box(2, 10), order=2, **tables)
    results = nhcs.run_sweep(problem, tmp_path, samples=60, progress=False).results
    *_, last_row = csv.DictReader(results.read_text().splitlines())
    summary = nhcs.solve(problem, problem.sample(60)[-1]).summary()
    assert {name: float(last_row[name]) for name in summary} == pytest.approx(summary, rel=1e-5)
    assert last_row["iterations"] == "0"  # The projection on the basis was accurate enough.
    with pytest.raises(nhcs.InputError, match="order was 2"):
        nhcs.run_sweep(nhcs.Poisson(two_region_box(2, 10), **tables), tmp_path, samples=60)
