"""Models of curved parts have the stress of the part itself, and not that of its faceted mesh.

Expected values come from closed forms, and from quadratic elements on adaptively refined meshes.

`finite_peak` is the highest von Mises stress or flux that is not due to a singular point. The
ground truth is the accurate solution that a model is trained on.
"""

import meshio
import numpy as np
import pytest

import nhcs_fem as nhcs
from benchmarks.parts import INCLUSION, PARTS, occ_mesh
from benchmarks.real.metrics import extract_quantities, measure_worst_errors
from benchmarks.real.quadratic import on_adapted_mesh, with_quadratic_elements
from nhcs_fem.results.singularities import singularity_map
from tests.learning.helpers import train_briefly
from tests.support import relative_mse

pytestmark = pytest.mark.usefixtures("gmsh")

# The disc that `INCLUSION` has in its wall.
DISC_CENTRE = [0.9, 0.1, 0]
DISC_RADIUS = 0.25


@pytest.mark.parametrize("part", [PARTS["strip"], INCLUSION], ids=["strip", "inclusion"])
def test_a_default_model_has_the_true_stress_and_its_report_covers_the_true_error(part, tmp_path):
    problem = part.family(part.mesh(tmp_path / "part.msh"))
    model = nhcs.train(problem, progress=False)
    report = model.report
    queries = problem.sample(4, seed=9)

    def solve_and_read(other_problem):
        return [
            extract_quantities(part, problem, nhcs.solve(other_problem, query)) for query in queries
        ]

    accurate_readings = solve_and_read(on_adapted_mesh(problem, 3e-4))
    quadratic_readings = solve_and_read(
        with_quadratic_elements(problem, None)
    )  # on the model's own mesh
    solutions = [model.solve(query) for query in queries]
    model_readings = [extract_quantities(part, problem, solution) for solution in solutions]

    model_errors = measure_worst_errors(model_readings, accurate_readings)
    quadratic_errors = measure_worst_errors(quadratic_readings, accurate_readings)
    peak_error = max(model_errors["peak"], model_errors["vertex peak"])
    assert peak_error < 0.005
    assert peak_error < 3 * report.peak_worst
    assert model_errors["values"] < 3 * report.worst < 1e-7
    assert model_errors["stress"] < quadratic_errors["stress"] / 4
    assert 0 < report.truth_error < report.median <= report.worst

    # Each solution's own error estimate is checked away from the strip's tip, at whose corners a
    # uniform shear has no finite stress.
    is_regular = ~singularity_map(problem.case).is_singular
    is_away_from_tip = problem.mesh.points[is_regular, 0] < 2.8
    for solution, reading, accurate in zip(
        solutions, model_readings, accurate_readings, strict=True
    ):
        stress = reading["stress"][is_away_from_tip]
        accurate_stress = accurate["stress"][is_away_from_tip]
        true_error = np.sqrt(relative_mse(stress, accurate_stress))
        assert 1 / 3 < solution.estimated_error / true_error < 10


def test_a_heated_inclusion_has_its_true_area_and_its_own_flux_at_the_interface(tmp_path):
    problem = INCLUSION.family(INCLUSION.mesh(tmp_path / "wall.msh", size=0.12))
    conductivity_ratio = 12
    solution = train_briefly(problem, truth=1).solve(
        {"k": conductivity_ratio, "inflow": 1, "heat": 8}
    )

    # The inflow and the disc's heat leave at the cold side. The mesh's polygon has 2% less area.
    total_heat = 1 + 8 * np.pi * DISC_RADIUS**2
    assert solution.reactions["cold"] == pytest.approx(-total_heat, rel=2e-4)

    # After the mesh's vertices, the grid has a copy of each one on the interface, for the disc.
    grid = solution.to_meshio()
    vertex_count = len(problem.mesh.points)
    copies = grid.points[vertex_count:]
    distances = np.linalg.norm(grid.points[:vertex_count, None] - copies, axis=2)
    originals = np.argmin(distances, axis=0)
    outside_flux = grid.point_data["flux"][originals]
    inside_flux = grid.point_data["flux"][vertex_count:]

    def component(flux, directions):
        return np.sum(flux * directions, axis=1)

    # The normal flux is continuous. The tangential flux jumps by the ratio of the conductivities.
    normals = (copies - DISC_CENTRE) / DISC_RADIUS
    assert relative_mse(component(outside_flux, normals), component(inside_flux, normals)) < 1e-3
    tangents = np.cross(normals, [0, 0, 1])
    scaled_outside_flux = conductivity_ratio * component(outside_flux, tangents)
    assert relative_mse(scaled_outside_flux, component(inside_flux, tangents)) < 1e-2


def draw_quarter_pipe(occ):
    """Draw a quarter of a pipe with radii 1 and 2, and a length of 0.5 along z."""
    outer = occ.addCylinder(0, 0, 0, 0, 0, 0.5, 2, angle=np.pi / 2)
    bore = occ.addCylinder(0, 0, 0, 0, 0, 0.5, 1, angle=np.pi / 2)
    occ.cut([(3, outer)], [(3, bore)])


def test_a_solid_pipe_under_pressure_has_lames_stress(tmp_path):
    symmetry_planes = {axis: {"where": f"{axis} < 1e-9", f"u{axis}": 0} for axis in "xyz"}
    problem = nhcs.Elasticity(
        occ_mesh(tmp_path / "pipe.msh", draw_quarter_pipe, dimension=3, size=0.3),
        parameters={"nu": {"range": [0.2, 0.35]}, "p": {"range": [1, 2]}},
        domain={"young": 1, "poisson": "nu"},
        boundary=symmetry_planes | {"bore": {"where": "x^2 + y^2 < 1.001", "pressure": "p"}},
    )
    query = {"nu": 0.31, "p": 1.5}
    solution = train_briefly(problem, truth=1).solve(query)

    # With an open end, Lamé's hoop and radial stresses are (p / 3) (1 ± 4 / r²).
    x, y, _ = problem.mesh.points.T
    exact_von_mises = 0.5 * np.sqrt(1 + 48 / np.hypot(x, y) ** 4)
    assert solution.field("von_mises") == pytest.approx(exact_von_mises, rel=0.02)
    assert solution.finite_peak == pytest.approx(3.5, rel=0.015)
    linear_solution = nhcs.solve(problem, query)
    assert linear_solution.field("von_mises") != pytest.approx(exact_von_mises, rel=0.1)


def test_a_peak_between_the_vertices_is_reported_and_saved(tmp_path):
    bar = PARTS["stepped bar"]
    problem = bar.family(bar.mesh(tmp_path / "bar.msh", size=0.1))
    solution = train_briefly(problem, truth=2).solve()
    accurate_peak = nhcs.solve(with_quadratic_elements(problem, 5e-4)).finite_peak
    assert solution.field("von_mises").max() < 0.97 * accurate_peak
    assert solution.finite_peak == pytest.approx(accurate_peak, rel=0.01)

    solution.save(tmp_path / "bar.vtu")
    saved_peaks = meshio.read(tmp_path / "bar.vtu").cell_data["peak"][0]
    assert saved_peaks.max() == solution.summary()["finite_peak"]
