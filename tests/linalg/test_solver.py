"""Multigrid against SuperLU, on the cases that make multigrid hard."""

import copy
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.sparse.linalg import cg, splu, spsolve
from skfem.helpers import div, dot

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.utils import compiled
from tests.support import LEFT, box, skfem_stiffness


def system(mesh, elastic=False, element=None, weight=lambda x: 1.0, nu=0.3):
    basis, matrix = skfem_stiffness(
        mesh, elastic, element, weight(mesh.p[:, mesh.t].mean(axis=1)), nu
    )
    load = np.random.default_rng(0).uniform(0.5, 1, basis.N)
    return basis, skfem.condense(matrix, load, D=basis.get_dofs(lambda x: x[0] == 0))


def graded():
    ticks = np.concatenate([[0], np.cumsum(np.geomspace(1, 1000, 70))])
    return skfem.MeshTri.init_tensor(ticks, ticks)


def inclusion(x):
    return np.where(np.abs(x - 0.5).max(axis=0) < 0.2, 1e6, 1)


CASES = {
    "poisson": (lambda: system(box(2, 70, 0.2)), 20),
    "poisson 3D": (lambda: system(box(3, 14, 0.2)), 20),
    "quadratic": (lambda: system(box(2, 35, 0.2), element=skfem.ElementTriP2()), 40),
    "quadrilaterals": (lambda: system(skfem.MeshQuad().refined(6)), 20),
    "plate": (lambda: system(box(2, 50, 0.2), True), 30),
    "quadratic plate": (lambda: system(box(2, 25), True, skfem.ElementTriP2()), 60),
    "solid": (lambda: system(box(3, 9, 0.2), True), 40),
    "quadratic solid": (lambda: system(box(3, 4), True, skfem.ElementTetP2()), 80),
    "contrast": (lambda: system(box(2, 70), weight=inclusion), 60),
    "elastic contrast": (lambda: system(box(2, 50), True, weight=inclusion), 100),
    "nearly incompressible": (lambda: system(box(2, 50, 0.2), True, nu=0.49), 100),
    "graded": (lambda: system(graded()), 60),
    "slender": (
        lambda: system(
            skfem.MeshTri.init_tensor(np.linspace(0, 100, 601), np.linspace(0, 1, 7)), True
        ),
        100,
    ),
    "tiny": (lambda: system(box(2, 70), weight=lambda x: 1e-12), 20),
    "huge": (lambda: system(box(2, 50), True, weight=lambda x: 1e12), 30),
}


@pytest.mark.filterwarnings("ignore:.*rounding allows no less")
@pytest.mark.parametrize("case", CASES)
def test_multigrid_reaches_the_direct_answer(case, multigrid_only):
    build, most_iterations = CASES[case]
    basis, (A, b, x, I) = build()
    solver = nhcs.skfem_solver(basis, I)
    u, expected = skfem.solve(A, b, x, I, solver=solver), skfem.solve(A, b, x.copy(), I)
    assert "Multigrid" in repr(solver)
    assert solver.iterations <= most_iterations
    assert np.linalg.norm(u - expected) < 1e-6 * np.linalg.norm(expected)
    assert solver.residual == pytest.approx(
        np.linalg.norm(A @ u[I] - b) / np.linalg.norm(b), rel=0.5
    )


@pytest.fixture(scope="module")
def plate():
    return system(box(2, 50, 0.2), True)


@pytest.mark.parametrize("columns", [1, 2, 11, 50])
def test_many_right_hand_sides_of_any_size(plate, columns, either_solver):
    basis, (A, _, _, I) = plate
    b = np.random.default_rng(1).standard_normal((len(I), columns)) * np.logspace(-30, 30, columns)
    b[:, 1:2] = 0
    solver = nhcs.skfem_solver(basis, I)
    x = solver(A, b)
    assert (np.linalg.norm(A @ x - b, axis=0) <= 1e-8 * np.linalg.norm(b, axis=0)).all()


def test_a_warm_start_a_changed_matrix_and_the_callers_arrays(plate, either_solver):
    basis, (A, b, _, I) = plate
    solver, A, given = nhcs.skfem_solver(basis, I), A.copy(), b.copy()
    x = solver(A, given)
    assert np.array_equal(solver(A, given, x0=x), x)
    assert solver.iterations == 0
    assert np.array_equal(given, b)
    A.data *= 2  # in place, which a solver that kept only a reference would miss
    assert solver(A, b) == pytest.approx(x / 2, rel=1e-5)
    other = system(box(2, 50, 0.2), True, weight=lambda x: np.exp(3 * x[1]))[1][0]
    assert solver(other, b) == pytest.approx(spsolve(other, b), rel=1e-5)


def test_rollers_and_a_shuffled_order_of_unknowns(either_solver):
    basis, K = skfem_stiffness(box(2, 50), True)
    held = np.concatenate(
        [basis.get_dofs(lambda x, i=i: x[i] == 0).all(f"u^{i + 1}") for i in (0, 1)]
    )
    I = np.random.default_rng(0).permutation(basis.complement_dofs(held))
    condensed = skfem.condense(K, np.ones(basis.N), I=I)
    assert skfem.solve(*condensed, solver=nhcs.skfem_solver(basis, I)) == pytest.approx(
        skfem.solve(*condensed), rel=1e-6
    )


def test_the_preconditioner_serves_scipys_cg(plate, multigrid_only):
    basis, (A, b, _, I) = plate
    x, failed = cg(A, b, rtol=1e-8, maxiter=30, M=nhcs.skfem_solver(basis, I).preconditioner(A))
    assert not failed
    assert x == pytest.approx(spsolve(A, b), rel=1e-5)


def test_unsymmetric_and_indefinite_matrices_are_factorised(plate, either_solver):
    basis, (A, b, _, I) = plate
    skewed = (A + 1e-3 * sparse.triu(A, 1)).tocsr()
    with pytest.warns(RuntimeWarning, match="not symmetric"):
        assert nhcs.skfem_solver(basis, I)(skewed, b) == pytest.approx(spsolve(skewed, b))
    for shifted in (A - 0.02 * sparse.identity(len(I)), -A):
        assert nhcs.skfem_solver(basis, I)(shifted, b) == pytest.approx(spsolve(shifted, b))


def test_a_saddle_point_goes_straight_to_a_pivoted_factorisation(monkeypatch):
    basis = skfem.Basis(box(2, 12), skfem.ElementTriRT1() * skfem.ElementTriP0())
    A = skfem.BilinearForm(lambda s, u, t, v, _: dot(s, t) + u * div(t) + v * div(s)).assemble(
        basis
    )
    calls, b = [], np.ones(basis.N)
    monkeypatch.setattr(
        "nhcs_fem.linalg.direct.splu",
        lambda *given, **more: calls.append(more) or splu(*given, **more),
    )
    assert nhcs.skfem_solver(basis)(A, b) == pytest.approx(spsolve(A, b))
    assert calls == [{}]


def test_a_composite_basis_is_taken():
    first = skfem.Basis(box(2, 30), skfem.ElementTriP2())
    basis = first * first.with_element(skfem.ElementTriP1())
    form = skfem.BilinearForm(
        lambda u, s, v, t, _: dot(u.grad, v.grad) + dot(s.grad, t.grad) + (u - s) * (v - t) + u * v
    )
    A, b = form.assemble(basis), np.ones(basis.N)
    assert nhcs.skfem_solver(basis)(A, b) == pytest.approx(spsolve(A, b))


def test_a_poor_estimate_of_the_spectrum_is_mended_without_a_factorisation(
    plate, monkeypatch, multigrid_only
):
    basis, (A, b, _, I) = plate
    monkeypatch.setattr("nhcs_fem.linalg.multigrid.hierarchy.LANCZOS_STEPS", 1)
    solver = nhcs.skfem_solver(basis, I)
    assert solver(A, b) == pytest.approx(spsolve(A, b), rel=1e-5)
    assert "Multigrid" in repr(solver)


@pytest.mark.parametrize("cells", [5, 70])
def test_a_singular_system_raises(cells, either_solver):
    basis, K = skfem_stiffness(box(2, cells, 0.2), False)
    with pytest.raises(nhcs.ConvergenceError):
        nhcs.skfem_solver(basis)(K, np.ones(basis.N))


def test_an_empty_system_and_bad_arguments(plate):
    basis, (A, b, _, I) = plate
    assert nhcs.skfem_solver(basis, I[:0])(A[:0, :0], b[:0]).shape == (0,)
    for matrix, load, cause in (
        (A, b[1:], "shape"),
        (A, A, "eigenproblem"),
        (A, b * np.nan, "finite"),
        (A * 1j, b, "real"),
        (A[1:], b, "shape"),
    ):
        with pytest.raises(nhcs.InputError, match=cause):
            nhcs.skfem_solver(basis, I)(matrix, load)


def test_threaded_kernels_and_calls_from_several_threads_give_the_serial_answers(
    monkeypatch, either_solver
):
    domain = {"young": "1 + a*x", "poisson": 0.3, "body_force": [0, -1]}
    problem = nhcs.Elasticity(
        box(2, 50),
        parameters={"a": 0},
        domain=domain,
        boundary={"wall": {"where": LEFT, "displacement": [0, 0]}},
    )

    def stress(a):
        return nhcs.solve(problem, {"a": a}, tolerance=1e-10).field("von_mises")

    serial = [stress(a) for a in range(8)]
    monkeypatch.setattr(compiled, "_allowed_threads", lambda: 3)
    monkeypatch.setattr(compiled, "WORK_PER_THREAD", 1000)
    problem = copy.copy(problem)  # which has no set-up yet
    with ThreadPoolExecutor(4) as pool:
        assert np.array(list(pool.map(stress, range(8)))) == pytest.approx(
            np.array(serial), rel=1e-5
        )


def test_a_dropped_problem_frees_its_solver_at_once():
    solution = nhcs.solve(nhcs.Poisson(box(2, 4), boundary={"all": {"value": "x"}}))
    solver = weakref.ref(get_static_solver(solution.problem))
    del solution
    assert solver() is None
