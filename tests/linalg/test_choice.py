"""The choice between multigrid and a factorisation, and the limits that memory sets."""

import numpy as np
import pytest
import skfem
from scipy.sparse.linalg import spsolve

import nhcs_fem as nhcs
from nhcs_fem.analysis import limits
from nhcs_fem.analysis.static import get_solver_at_case_order
from nhcs_fem.linalg import iterative
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.utils import memory
from tests.support import LEFT, RIGHT, box, skfem_stiffness

YOUNG = 1e9
SHEET_THICKNESS = 0.002


def make_cantilever(mesh, **options):
    """Clamp a solid at x = 0, and put a unit force across it at x = 1."""
    boundary = {
        "root": {"where": LEFT, "displacement": [0, 0, 0]},
        "tip": {"where": RIGHT, "force": [0, 0, -1]},
    }
    domain = {"young": YOUNG, "poisson": 0}
    return nhcs.Elasticity(mesh, order=2, domain=domain, boundary=boundary, **options)


def make_sheet():
    """Mesh a unit square of sheet metal, one cell thick."""
    ticks = np.linspace(0, 1, 25)
    return skfem.MeshTet.init_tensor(ticks, ticks, [0, SHEET_THICKNESS])


def ended_with_multigrid(problem):
    """Say whether the problem's last solve left multigrid in use, and not a factorisation."""
    _, linear_solver = get_solver_at_case_order(problem)._last
    return linear_solver.multigrid is not None


def limit_memory(monkeypatch, available_bytes):
    """Pretend that only so much memory is available."""
    monkeypatch.setattr(memory, "NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr(memory, "available_memory", lambda: available_bytes)
    monkeypatch.setattr(limits, "available_memory", lambda: available_bytes)


@pytest.fixture
def plate():
    """Return a scikit-fem plug-in solver for a clamped plate, with its matrix and its load."""
    basis, stiffness = skfem_stiffness(box(2, 60, 0.2), elastic=True)
    fixed_dofs = basis.get_dofs(lambda x: x[0] == 0)
    matrix, load, _, free_dofs = skfem.condense(stiffness, np.ones(basis.N), D=fixed_dofs)
    return nhcs.skfem_solver(basis, free_dofs), matrix, load


def test_a_thin_sheet_is_factorised_and_bends_as_a_beam():
    problem = make_cantilever(make_sheet())
    solution = nhcs.solve(problem)
    assert not ended_with_multigrid(problem)
    assert solution.iterations < 30
    # Beam theory gives F L³ / (3 E I), with I = thickness³ / 12.
    tip_deflection = 4 / (YOUNG * SHEET_THICKNESS**3)
    assert -solution.values[:, 2].min() == pytest.approx(tip_deflection, rel=0.005)


def test_a_solid_block_stays_with_multigrid():
    problem = make_cantilever(box(3, 11))
    nhcs.solve(problem)
    assert ended_with_multigrid(problem)


def test_many_right_hand_sides_bring_in_a_factorisation(plate):
    solver, matrix, load = plate
    loads = load[:, None] * np.random.default_rng(0).random((len(load), 200))
    solutions = solver(matrix, loads)
    assert "factorised" in repr(solver)
    assert solutions[:, -1] == pytest.approx(spsolve(matrix, loads[:, -1]), rel=1e-5)


def test_the_iterations_before_a_factorisation_are_reported(monkeypatch, multigrid_only):
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", 40)
    problem = make_cantilever(make_sheet())
    solution = nhcs.solve(problem)
    assert not ended_with_multigrid(problem)
    assert 40 < solution.iterations < 50


def test_a_stall_raises_with_its_iterate_if_no_factor_fits(plate, monkeypatch, multigrid_only):
    solver, matrix, load = plate
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", 3)
    monkeypatch.setattr(LinearSolver, "can_factorise", False)
    message = r"A factorization needs .* GB of memory"
    with pytest.raises(nhcs.ConvergenceError, match=message) as failure:
        solver(matrix, load)
    residual = np.linalg.norm(matrix @ failure.value.iterate - load) / np.linalg.norm(load)
    assert failure.value.residual == pytest.approx(residual)


def test_a_solve_that_would_not_fit_in_memory_is_refused_before_assembly(monkeypatch):
    limit_memory(monkeypatch, available_bytes=1e6)
    monkeypatch.setattr("nhcs_fem.analysis.static.build_static_solver", None)
    message = r"384 cells at order 2 needs about .* GB of memory, and 0.001 GB is"
    with pytest.raises(nhcs.InputError, match=message):
        nhcs.solve(make_cantilever(box(3, 4)))


def test_modes_that_would_not_fit_in_memory_are_refused(monkeypatch):
    problem = nhcs.Poisson(box(2, 40), domain={"capacity": 1}, boundary={"all": {"value": 0}})
    limit_memory(monkeypatch, available_bytes=10e6)
    nhcs.solve(problem)  # A static solve still fits.
    with pytest.raises(nhcs.InputError, match=r"Finding 100 modes .* needs about"):
        nhcs.modes(problem, count=100)


def test_adaptive_refinement_stops_where_memory_would_run_out(monkeypatch):
    limit_memory(monkeypatch, available_bytes=30e6)
    solution = nhcs.solve(make_cantilever(box(3, 3), accuracy=1e-4))
    assert limits.estimate_solve_bytes(solution.problem.case, order=2) < 30e6
    assert any("refinement stopped at its limit" in warning for warning in solution.warnings)


def test_available_memory_respects_a_containers_limit(monkeypatch, tmp_path):
    (tmp_path / "limit").write_text("5000\n")
    (tmp_path / "usage").write_text("3000\n")
    (tmp_path / "memory.stat").write_text("anon 2500\ninactive_file 500\n")
    monkeypatch.setattr(memory, "_CGROUP_FILES", [(tmp_path, "limit", "usage", "inactive_file")])
    monkeypatch.setattr(memory.sys, "platform", "linux")
    # The limit less the usage, of which the inactive file cache can be dropped.
    assert memory.available_memory() == 5000 - 3000 + 500
