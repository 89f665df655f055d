"""Curved quadratic elements, against closed forms and against scikit-fem's."""

import csv

import meshio
import numpy as np
import pytest
import pyvista

import nhcs_fem as nhcs
from benchmarks.parts import occ_mesh
from nhcs_fem.analysis.static import get_static_solver
from tests.exact import PROBLEMS, ball, disc, ring
from tests.support import LEFT, RIGHT, box, halves, sphere


@pytest.mark.parametrize(
    ("name", "mesh", "levels"),
    [("disc", disc, (2, 3, 4)), ("ball", ball, (2, 3))],
    ids=["disc", "ball"],
)
def test_errors_fall_as_the_cube_and_the_square_on_a_body_that_was_given_straight(
    name, mesh, levels
):
    exact = PROBLEMS[name]
    slopes = -np.diff(
        np.log2([exact.errors(exact.solve(mesh(n), order=2)) for n in levels]), axis=0
    )
    assert (np.abs(slopes - [3, 2]) < 0.3).all(), slopes
    straight = exact.errors(exact.solve(mesh(levels[-1]), order=2, curved=False))
    assert straight[0] > 5 * exact.errors(exact.solve(mesh(levels[-1]), order=2))[0]


ENDS = {
    "hot": {"where": LEFT, "value": "y"},
    "cold": {"where": "y < 1e-9", "transfer": "1 + x", "ambient": 2, "flux": "x"},
}
BORE = {
    "wall": {"where": LEFT, "displacement": [0, "y/100"]},
    "bore": {"where": "x^2 + y^2 < 1.01", "pressure": "1 + x", "force": [1, 2]},
}
PAIRED = {
    "varying": lambda **o: nhcs.Helmholtz(
        ring(30), domain={"conductivity": "1 + x", "alpha": "y", "source": "x"}, boundary=ENDS, **o
    ),
    "waves": lambda **o: nhcs.Helmholtz(
        ring(24), domain={"alpha": -5, "source": 1}, boundary=ENDS, **o
    ),
    "surface": lambda **o: nhcs.Helmholtz(sphere(3), domain={"alpha": 1, "source": "x*y + z"}, **o),
    "plate": lambda **o: nhcs.Elasticity(
        ring(25),
        domain={"young": 9, "poisson": 0.3, "thickness": "y + 1", "body_force": [1, 0]},
        boundary=BORE,
        **o,
    ),
    "solid": lambda **o: nhcs.Elasticity(
        ball(2),
        domain={"young": 9, "poisson": 0.3, "body_force": [0, "x", 1]},
        boundary={
            "foot": {"where": "x < -0.5", "displacement": [0, 0, 0]},
            "all": {"pressure": "y"},
        },
        **o,
    ),
}


@pytest.mark.parametrize("name", PAIRED)
def test_our_answer_is_scikit_fems(name):
    problem = PAIRED[name](order=2)
    ours, theirs = nhcs.solve(problem), nhcs.solve_reference(problem)
    assert (ours.method, ours.values.shape[0]) == ("quadratic", len(problem.mesh.points))
    assert ours.iterations <= 32
    # They differ by the reference's coarser rule in curved cells.
    assert ours.values == pytest.approx(
        theirs.values, abs=(2e-3 if name == "solid" else 2e-5) * abs(theirs.values).max()
    )
    for label, reaction in theirs.reactions.items():
        assert ours.reactions[label] == pytest.approx(reaction, rel=1e-4, abs=1e-6)


def test_the_mass_is_the_curved_bodys():
    mass = get_static_solver(nhcs.Poisson(disc(3)), 2).operator.unit_mass.to_csr()
    assert mass.sum() == pytest.approx(np.pi, rel=1e-5)


@pytest.mark.parametrize("dimension", [2, 3])
def test_vtk_reads_quadratic_cells_that_start_with_the_vertices(tmp_path, dimension):
    mesh = (disc, ball)[dimension - 2](2)
    probe = [0.99, 0.1, 0.05][:dimension]  # outside the straight cells
    problem = nhcs.Poisson(
        mesh,
        domain={"source": 2 * dimension},
        boundary={"all": {"value": 0}},
        order=2,
        probes={"p": probe},
    )
    solution = nhcs.solve(problem)
    solution.save(tmp_path / "a.vtu")
    grid = pyvista.read(tmp_path / "a.vtu")
    assert set(grid.celltypes) == {(22, 24)[dimension - 2]}
    assert np.array_equal(grid.points[: len(problem.mesh.points)], problem.mesh.points)
    assert grid.compute_cell_sizes()[("Area", "Volume")[dimension - 2]].sum() == pytest.approx(
        (np.pi, 4.189)[dimension - 2], rel=0.04
    )
    assert np.linalg.norm(grid.cell_data["error"]) == pytest.approx(solution.estimated_error)
    assert grid["flux"] == pytest.approx(2 * grid.points, abs=0.12)
    assert solution.probes["p"] == pytest.approx(1 - np.sum(np.square(probe)), abs=1e-3)
    nhcs.plot(solution, tmp_path / "a.png")
    assert (
        len(
            nhcs.solve_reference(nhcs.Poisson(mesh, boundary={"all": {"value": 0}}))
            .to_meshio()
            .points
        )
        == mesh.nvertices
    )


def test_a_set_of_nodes_holds_the_edges_between_them():
    square = box(2, 4, 0.2)
    mesh = meshio.Mesh(
        square.p.T,
        [("triangle", square.t.T)],
        point_sets={"west": np.flatnonzero(square.p[0] == 0)},
    )
    problem = nhcs.Poisson(mesh, domain={"source": 2}, boundary={"west": {"value": 0}}, order=2)
    x = problem.mesh.points[:, 0]
    for solution in (nhcs.solve(problem), nhcs.solve_reference(problem, refine=1)):
        assert (solution.values, solution.warnings) == (pytest.approx(2 * x - x**2), ())


def test_a_files_own_middles_are_used_and_refinement_follows_them(gmsh, tmp_path):
    path = occ_mesh(
        tmp_path / "a.msh", lambda occ: occ.addSphere(0, 0, 0, 1), 3, 0.6, ElementOrder=2
    )
    for refine, tolerance in ((0, 5e-3), (1, 6e-4)):
        solution = nhcs.solve(
            nhcs.Poisson(
                path, domain={"source": 1}, boundary={"all": {"value": 0}}, order=2, refine=refine
            )
        )
        assert solution.reactions["all"] == pytest.approx(-4 / 3 * np.pi, rel=tolerance)
        assert not any("higher-order" in warning for warning in solution.warnings)


def test_a_sweep_at_order_2_learns_its_basis_and_is_another_sweep_than_at_order_1(tmp_path):
    walls = {
        "hot": {"where": LEFT, "value": 1},
        "cold": {"where": RIGHT, "transfer": "h * (1 + y)"},
    }
    tables = {
        "parameters": {"k": {"range": [1, 3]}, "h": {"range": [1, 2]}},
        "region": {"hard": {"conductivity": "k"}},
    }
    problem = nhcs.Poisson(halves(2, 10), boundary=walls, order=2, **tables)
    results = nhcs.run_sweep(problem, tmp_path, samples=60, progress=False).results
    *_, last = csv.DictReader(results.read_text().splitlines())
    summary = nhcs.solve(problem, problem.sample(60)[-1]).summary()
    assert {name: float(last[name]) for name in summary} == pytest.approx(summary, rel=1e-5)
    assert last["iterations"] == "0"
    with pytest.raises(nhcs.InputError, match="order was 2"):
        nhcs.run_sweep(nhcs.Poisson(halves(2, 10), boundary=walls, **tables), tmp_path, samples=60)
