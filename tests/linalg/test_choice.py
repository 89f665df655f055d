"""Choosing between multigrid and a factorization, counting iterations, and refusing what would not fit in memory."""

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


def cantilever(mesh, **keys):
    boundary = {
        "root": {"where": LEFT, "displacement": [0, 0, 0]},
        "tip": {"where": RIGHT, "force": [0, 0, -1]},
    }
    return nhcs.Elasticity(
        mesh, order=2, domain={"young": 1e9, "poisson": 0}, boundary=boundary, **keys
    )


def sheet(thickness):
    """Mesh a unit square of sheet metal, one cell thick."""
    return skfem.MeshTet.init_tensor(np.linspace(0, 1, 25), np.linspace(0, 1, 25), [0, thickness])


def last_solver(problem):
    return get_solver_at_case_order(problem)._last[1]


@pytest.fixture
def plate():
    basis, matrix = skfem_stiffness(box(2, 60, 0.2), True)
    matrix, load, _, free = skfem.condense(
        matrix, np.ones(basis.N), D=basis.get_dofs(lambda x: x[0] == 0)
    )
    return nhcs.skfem_solver(basis, free), matrix, load


def leave_memory(monkeypatch, available):
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "available_memory", lambda: available)
    monkeypatch.setattr(limits, "available_memory", lambda: available)


def test_a_thin_sheet_is_factorized_and_bends_as_a_beam():
    problem = cantilever(sheet(0.002))
    solution = nhcs.solve(problem)
    assert last_solver(problem).multigrid is None
    assert solution.iterations < 30
    assert -solution.values[:, 2].min() == pytest.approx(4 / (1e9 * 0.002**3), rel=0.005)


def test_a_solid_block_stays_with_multigrid():
    problem = cantilever(box(3, 11))
    nhcs.solve(problem)
    assert last_solver(problem).multigrid is not None


def test_many_right_hand_sides_bring_in_a_factorization(plate):
    solver, matrix, load = plate
    loads = load[:, None] * np.random.default_rng(0).random((len(load), 200))
    solutions = solver(matrix, loads)
    assert "factorised" in repr(solver)
    assert solutions[:, -1] == pytest.approx(spsolve(matrix, loads[:, -1]), rel=1e-5)


def test_the_iterations_before_a_factorization_are_reported(monkeypatch, multigrid_only):
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", 40)
    problem = cantilever(sheet(0.002))
    solution = nhcs.solve(problem)
    assert last_solver(problem).multigrid is None
    assert 40 < solution.iterations < 50


def test_a_stall_raises_with_its_iterate_if_no_factor_fits(plate, monkeypatch, multigrid_only):
    solver, matrix, load = plate
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", 3)
    monkeypatch.setattr(LinearSolver, "can_factorise", False)
    with pytest.raises(
        nhcs.ConvergenceError, match=r"A factorization needs .* GB of memory"
    ) as failure:
        solver(matrix, load)
    residual = np.linalg.norm(matrix @ failure.value.iterate - load) / np.linalg.norm(load)
    assert failure.value.residual == pytest.approx(residual)


def test_a_solve_that_would_not_fit_in_memory_is_refused_before_assembly(monkeypatch):
    leave_memory(monkeypatch, 1e6)
    monkeypatch.setattr("nhcs_fem.analysis.static.build_static_solver", None)
    with pytest.raises(
        nhcs.InputError, match=r"384 cells at order 2 needs about .* GB of memory, and 0.001 GB is"
    ):
        nhcs.solve(cantilever(box(3, 4)))


def test_modes_that_would_not_fit_in_memory_are_refused(monkeypatch):
    problem = nhcs.Poisson(box(2, 40), domain={"capacity": 1}, boundary={"all": {"value": 0}})
    leave_memory(monkeypatch, 10e6)
    nhcs.solve(problem)
    with pytest.raises(nhcs.InputError, match=r"Finding 100 modes .* needs about"):
        nhcs.modes(problem, count=100)


def test_refinement_stops_where_memory_would_run_out(monkeypatch):
    leave_memory(monkeypatch, 30e6)
    solution = nhcs.solve(cantilever(box(3, 3), accuracy=1e-4))
    assert limits.estimate_solve_bytes(solution.problem.case, order=2) < 30e6
    assert any("refinement stopped at its limit" in warning for warning in solution.warnings)


def test_available_memory_respects_a_containers_limit(monkeypatch, tmp_path):
    (tmp_path / "limit").write_text("5000\n")
    (tmp_path / "usage").write_text("3000\n")
    (tmp_path / "memory.stat").write_text("anon 2500\ninactive_file 500\n")
    monkeypatch.setattr(memory, "_CGROUP_FILES", [(tmp_path, "limit", "usage", "inactive_file")])
    monkeypatch.setattr(memory.sys, "platform", "linux")
    assert memory.available_memory() == 2500
