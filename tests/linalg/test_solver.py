"""The linear solver on the cases that make multigrid hard, mostly through its scikit-fem plug-in.

Unless a test says otherwise, the expected values come from SciPy's SuperLU.
"""

import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.sparse.linalg import cg, splu, spsolve
from skfem.helpers import div, dot

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.linalg import direct
from nhcs_fem.linalg.multigrid import hierarchy
from nhcs_fem.utils import compiled
from tests.support import LEFT, box, skfem_stiffness


class CondensedSystem(NamedTuple):
    """A scikit-fem basis, and what `skfem.condense` makes of a system on it."""

    basis: skfem.Basis
    matrix: sparse.spmatrix
    load: np.ndarray
    dirichlet_field: np.ndarray
    free_dofs: np.ndarray

    def make_solver(self):
        return nhcs.skfem_solver(self.basis, self.free_dofs)


def make_system(mesh, elastic=False, element=None, modulus=lambda x: 1.0, poisson=0.3):
    """Assemble a body that is fixed at x = 0, with a random load and a modulus for each cell."""
    centres = mesh.p[:, mesh.t].mean(axis=1)
    basis, stiffness = skfem_stiffness(mesh, elastic, element, modulus(centres), poisson)
    load = np.random.default_rng(0).uniform(0.5, 1, basis.N)
    fixed_dofs = basis.get_dofs(lambda x: x[0] == 0)
    return CondensedSystem(basis, *skfem.condense(stiffness, load, D=fixed_dofs))


def make_graded_mesh():
    """Mesh a square with cells that grow a thousandfold along each axis."""
    ticks = np.concatenate([[0], np.cumsum(np.geomspace(1, 1000, 70))])
    return skfem.MeshTri.init_tensor(ticks, ticks)


def make_slender_mesh():
    return skfem.MeshTri.init_tensor(np.linspace(0, 100, 601), np.linspace(0, 1, 7))


def stiff_inclusion(x):
    """Return a modulus that is a million times larger in the middle of the unit square."""
    return np.where(np.abs(x - 0.5).max(axis=0) < 0.2, 1e6, 1)


# For each name, a function that assembles the system, and the most iterations that it may take.
CASES = {
    "poisson": (lambda: make_system(box(2, 70, 0.2)), 20),
    "poisson 3D": (lambda: make_system(box(3, 14, 0.2)), 20),
    "quadratic": (lambda: make_system(box(2, 35, 0.2), element=skfem.ElementTriP2()), 40),
    "quadrilaterals": (lambda: make_system(skfem.MeshQuad().refined(6)), 20),
    "plate": (lambda: make_system(box(2, 50, 0.2), elastic=True), 30),
    "quadratic plate": (
        lambda: make_system(box(2, 25), elastic=True, element=skfem.ElementTriP2()),
        60,
    ),
    "solid": (lambda: make_system(box(3, 9, 0.2), elastic=True), 40),
    "quadratic solid": (
        lambda: make_system(box(3, 4), elastic=True, element=skfem.ElementTetP2()),
        80,
    ),
    "contrast": (lambda: make_system(box(2, 70), modulus=stiff_inclusion), 60),
    "elastic contrast": (
        lambda: make_system(box(2, 50), elastic=True, modulus=stiff_inclusion),
        100,
    ),
    "nearly incompressible": (
        lambda: make_system(box(2, 50, 0.2), elastic=True, poisson=0.49),
        100,
    ),
    "graded": (lambda: make_system(make_graded_mesh()), 60),
    "slender": (lambda: make_system(make_slender_mesh(), elastic=True), 100),
    "tiny": (lambda: make_system(box(2, 70), modulus=lambda x: 1e-12), 20),
    "huge": (lambda: make_system(box(2, 50), elastic=True, modulus=lambda x: 1e12), 30),
}


@pytest.fixture(scope="module")
def plate():
    return make_system(box(2, 50, 0.2), elastic=True)


@pytest.mark.filterwarnings("ignore:.*rounding allows no less")
@pytest.mark.parametrize("case", CASES)
def test_multigrid_reaches_the_direct_answer(case, multigrid_only):
    assemble, max_iterations = CASES[case]
    basis, matrix, load, dirichlet_field, free_dofs = assemble()
    solver = nhcs.skfem_solver(basis, free_dofs)
    u = skfem.solve(matrix, load, dirichlet_field, free_dofs, solver=solver)
    expected = skfem.solve(matrix, load, dirichlet_field.copy(), free_dofs)
    residual = np.linalg.norm(matrix @ u[free_dofs] - load) / np.linalg.norm(load)
    assert "Multigrid" in repr(solver)
    assert solver.iterations <= max_iterations
    assert np.linalg.norm(u - expected) < 1e-6 * np.linalg.norm(expected)
    assert solver.residual == pytest.approx(residual, rel=0.5)


@pytest.mark.parametrize("column_count", [1, 2, 11, 50])
def test_right_hand_sides_of_any_size_each_get_a_small_residual(plate, column_count, either_solver):
    loads = np.random.default_rng(1).standard_normal((len(plate.load), column_count))
    loads *= np.logspace(-30, 30, column_count)
    loads[:, 1:2] = 0
    solutions = plate.make_solver()(plate.matrix, loads)
    residual_norms = np.linalg.norm(plate.matrix @ solutions - loads, axis=0)
    assert (residual_norms <= 1e-8 * np.linalg.norm(loads, axis=0)).all()


def test_a_converged_guess_takes_no_iterations_and_the_load_is_left_alone(plate, either_solver):
    solver = plate.make_solver()
    load = plate.load.copy()
    solution = solver(plate.matrix, load)
    assert np.array_equal(solver(plate.matrix, load, x0=solution), solution)
    assert solver.iterations == 0
    assert np.array_equal(load, plate.load)


def test_a_solver_follows_a_change_of_its_matrix(plate, either_solver):
    solver = plate.make_solver()
    matrix = plate.matrix.copy()
    solution = solver(matrix, plate.load)
    matrix.data *= 2  # A solver that kept only a reference would miss a change in place.
    assert solver(matrix, plate.load) == pytest.approx(solution / 2, rel=1e-5)

    graded = make_system(box(2, 50, 0.2), elastic=True, modulus=lambda x: np.exp(3 * x[1]))
    expected = spsolve(graded.matrix, plate.load)
    assert solver(graded.matrix, plate.load) == pytest.approx(expected, rel=1e-5)


def test_rollers_are_solved_with_the_free_dofs_in_any_order(either_solver):
    basis, stiffness = skfem_stiffness(box(2, 50), elastic=True)
    left_rollers = basis.get_dofs(lambda x: x[0] == 0).all("u^1")
    bottom_rollers = basis.get_dofs(lambda x: x[1] == 0).all("u^2")
    free_dofs = basis.complement_dofs(np.concatenate([left_rollers, bottom_rollers]))
    free_dofs = np.random.default_rng(0).permutation(free_dofs)
    condensed = skfem.condense(stiffness, np.ones(basis.N), I=free_dofs)
    u = skfem.solve(*condensed, solver=nhcs.skfem_solver(basis, free_dofs))
    assert u == pytest.approx(skfem.solve(*condensed), rel=1e-6)


def test_the_multigrid_preconditioner_serves_scipys_cg(plate, multigrid_only):
    preconditioner = plate.make_solver().preconditioner(plate.matrix)
    solution, status = cg(plate.matrix, plate.load, rtol=1e-8, maxiter=30, M=preconditioner)
    assert status == 0
    assert solution == pytest.approx(spsolve(plate.matrix, plate.load), rel=1e-5)


def test_an_unsymmetric_matrix_is_factorised_with_a_warning(plate, either_solver):
    unsymmetric = (plate.matrix + 1e-3 * sparse.triu(plate.matrix, 1)).tocsr()
    with pytest.warns(RuntimeWarning, match="not symmetric"):
        solution = plate.make_solver()(unsymmetric, plate.load)
    assert solution == pytest.approx(spsolve(unsymmetric, plate.load))


def test_indefinite_and_negative_definite_matrices_are_factorised(plate, either_solver):
    indefinite = plate.matrix - 0.02 * sparse.identity(len(plate.load))
    for matrix in (indefinite, -plate.matrix):
        solution = plate.make_solver()(matrix, plate.load)
        assert solution == pytest.approx(spsolve(matrix, plate.load))


def test_a_saddle_point_goes_straight_to_a_pivoted_factorisation(monkeypatch):
    @skfem.BilinearForm
    def mixed_poisson(flux, u, test_flux, v, _):
        return dot(flux, test_flux) + u * div(test_flux) + v * div(flux)

    options_of_each_call = []

    def recording_splu(*arguments, **options):
        options_of_each_call.append(options)
        return splu(*arguments, **options)

    monkeypatch.setattr(direct, "splu", recording_splu)
    basis = skfem.Basis(box(2, 12), skfem.ElementTriRT1() * skfem.ElementTriP0())
    matrix = mixed_poisson.assemble(basis)
    load = np.ones(basis.N)
    assert nhcs.skfem_solver(basis)(matrix, load) == pytest.approx(spsolve(matrix, load))
    assert options_of_each_call == [{}]  # One call, with SuperLU's default pivoting.


def test_a_composite_basis_is_accepted():
    @skfem.BilinearForm
    def coupled_diffusion(u1, u2, v1, v2, _):
        return dot(u1.grad, v1.grad) + dot(u2.grad, v2.grad) + (u1 - u2) * (v1 - v2) + u1 * v1

    quadratic_basis = skfem.Basis(box(2, 30), skfem.ElementTriP2())
    basis = quadratic_basis * quadratic_basis.with_element(skfem.ElementTriP1())
    matrix = coupled_diffusion.assemble(basis)
    load = np.ones(basis.N)
    assert nhcs.skfem_solver(basis)(matrix, load) == pytest.approx(spsolve(matrix, load))


def test_a_poor_lanczos_estimate_is_mended_without_a_factorisation(
    plate, monkeypatch, multigrid_only
):
    monkeypatch.setattr(hierarchy, "LANCZOS_STEPS", 1)
    solver = plate.make_solver()
    solution = solver(plate.matrix, plate.load)
    assert solution == pytest.approx(spsolve(plate.matrix, plate.load), rel=1e-5)
    assert "Multigrid" in repr(solver)


@pytest.mark.parametrize("cells", [5, 70])
def test_a_laplacian_without_dirichlet_conditions_raises(cells, either_solver):
    basis, singular_matrix = skfem_stiffness(box(2, cells, 0.2), elastic=False)
    with pytest.raises(nhcs.ConvergenceError):
        nhcs.skfem_solver(basis)(singular_matrix, np.ones(basis.N))


def test_a_system_with_no_free_dofs_has_an_empty_solution(plate):
    solver = nhcs.skfem_solver(plate.basis, plate.free_dofs[:0])
    assert solver(plate.matrix[:0, :0], plate.load[:0]).shape == (0,)


def test_bad_arguments_are_refused_with_their_cause(plate):
    cases = [
        (plate.matrix, plate.load[1:], "shape"),
        (plate.matrix, plate.matrix, "eigenproblem"),
        (plate.matrix, plate.load * np.nan, "finite"),
        (plate.matrix * 1j, plate.load, "real"),
        (plate.matrix[1:], plate.load, "shape"),
    ]
    for matrix, load, cause in cases:
        with pytest.raises(nhcs.InputError, match=cause):
            plate.make_solver()(matrix, load)


def test_threaded_kernels_and_calls_from_several_threads_give_the_serial_answers(
    monkeypatch, either_solver
):
    def make_problem():
        return nhcs.Elasticity(
            box(2, 50),
            parameters={"a": 0},
            domain={"young": "1 + a*x", "poisson": 0.3, "body_force": [0, -1]},
            boundary={"wall": {"where": LEFT, "displacement": [0, 0]}},
        )

    def solve_stress(problem, a):
        return nhcs.solve(problem, {"a": a}, tolerance=1e-10).field("von_mises")

    serial_problem = make_problem()
    serial = [solve_stress(serial_problem, a) for a in range(8)]

    monkeypatch.setattr(compiled, "_allowed_threads", lambda: 3)
    monkeypatch.setattr(compiled, "WORK_PER_THREAD", 1000)
    shared_problem = make_problem()  # It has no set-up yet, so the threads race to make that too.
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(lambda a: solve_stress(shared_problem, a), range(8)))
    assert np.array(threaded) == pytest.approx(np.array(serial), rel=1e-5)


def test_a_dropped_problem_frees_its_solver_at_once():
    solution = nhcs.solve(nhcs.Poisson(box(2, 4), boundary={"all": {"value": "x"}}))
    solver_reference = weakref.ref(get_static_solver(solution.problem))
    del solution
    assert solver_reference() is None
