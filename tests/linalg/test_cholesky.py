"""The sparse Cholesky factorisation. The expected values come from SciPy's SuperLU."""

import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve

from nhcs_fem.linalg.batches import SIMD_BATCH_SIZE
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.cholesky import substitution, symbolic
from nhcs_fem.linalg.cholesky.symbolic import SymbolicFactor
from nhcs_fem.linalg.direct import Cholesky
from nhcs_fem.utils import compiled
from tests.support import box, skfem_stiffness


def stiffness(mesh, elastic=False, element=None):
    _, matrix = skfem_stiffness(mesh, elastic, element)
    return matrix


# For each name, a function that assembles a matrix, and its degrees of freedom at a node.
MATRICES = {
    "2D scalar": (lambda: stiffness(box(2, 40, 0.2)), 1),
    "2D quadratic solid": (
        lambda: stiffness(box(2, 14, 0.2), elastic=True, element=skfem.ElementTriP2()),
        2,
    ),
    "3D solid": (lambda: stiffness(box(3, 9, 0.2), elastic=True), 3),
    "unconnected pieces": (
        lambda: sparse.block_diag([stiffness(box(2, cells)) for cells in (1, 20, 5)]),
        1,
    ),
    "one unknown": (lambda: sparse.eye_array(1), 1),
}


def make_definite_matrix(name):
    """Return one of the matrices with a small shift, and its degrees of freedom at a node."""
    assemble, dofs_per_node = MATRICES[name]
    matrix = assemble()
    return sparse.csr_array(matrix + 1e-3 * sparse.eye_array(matrix.shape[0])), dofs_per_node


def factorise(matrix, dofs_per_node, free_dofs=None):
    """Analyse and factorise a SciPy matrix. By default, every degree of freedom is free."""
    if free_dofs is None:
        free_dofs = np.ones(matrix.shape[0], dtype=bool)
    blocks = BlockMatrix.from_scipy(matrix, dofs_per_node)
    symbolic_factor = SymbolicFactor.from_pattern(blocks.pattern, dofs_per_node)
    return Cholesky.from_matrix(symbolic_factor, blocks, free_dofs)


def draw_loads(matrix, column_count):
    return np.random.default_rng(0).standard_normal((matrix.shape[0], column_count))


@pytest.mark.parametrize("column_count", [1, SIMD_BATCH_SIZE])
@pytest.mark.parametrize("name", MATRICES)
def test_cholesky_solves_as_superlu_does(name, column_count):
    matrix, dofs_per_node = make_definite_matrix(name)
    loads = draw_loads(matrix, column_count)
    solutions = factorise(matrix, dofs_per_node).solve(loads)
    expected = splu(matrix.tocsc()).solve(loads)
    assert solutions == pytest.approx(expected, abs=1e-9 * np.abs(expected).max())


def test_cholesky_leaves_dirichlet_degrees_of_freedom_at_zero():
    matrix, dofs_per_node = make_definite_matrix("3D solid")
    free_dofs = np.random.default_rng(1).random(matrix.shape[0]) > 0.2
    loads = draw_loads(matrix, column_count=1)
    solution = factorise(matrix, dofs_per_node, free_dofs).solve(loads)[:, 0]
    expected = spsolve(matrix[free_dofs][:, free_dofs].tocsc(), loads[free_dofs, 0])
    assert not solution[~free_dofs].any()
    assert solution[free_dofs] == pytest.approx(expected)


def test_cholesky_in_float32_takes_loads_beyond_the_range_of_float32():
    matrix, dofs_per_node = make_definite_matrix("2D scalar")
    loads = 1e60 * draw_loads(matrix, column_count=1)
    factor = factorise(matrix, dofs_per_node)
    in_float64 = factor.solve(loads)
    in_float32 = factor.solve(loads, single_precision=True)
    assert in_float32 == pytest.approx(in_float64, abs=1e-3 * np.abs(in_float64).max())


def test_cholesky_refuses_an_indefinite_matrix_with_a_positive_diagonal():
    matrix, dofs_per_node = make_definite_matrix("2D scalar")
    indefinite = sparse.csr_array(matrix - 0.05 * sparse.eye_array(matrix.shape[0]))
    assert indefinite.diagonal().min() > 0
    assert factorise(indefinite, dofs_per_node) is None


def test_cholesky_in_threads_solves_as_superlu_does(monkeypatch):
    monkeypatch.setattr(compiled, "thread_count", lambda: 3)
    monkeypatch.setattr(symbolic, "thread_count", lambda: 3)
    monkeypatch.setattr(symbolic, "MIN_THREADED_WORK", 1e4)
    monkeypatch.setattr(substitution, "MIN_THREADED_ENTRIES", 0)
    matrix, dofs_per_node = make_definite_matrix("3D solid")
    loads = draw_loads(matrix, SIMD_BATCH_SIZE)
    factor = factorise(matrix, dofs_per_node)
    expected = splu(matrix.tocsc()).solve(loads)
    assert len(factor.symbolic.schedule.top) > 0  # So the tree was really divided.
    assert factor.solve(loads) == pytest.approx(expected, rel=1e-6, abs=1e-7)


def test_cholesky_has_about_as_little_fill_as_superlu_with_minimum_degree():
    matrix = sparse.csr_array(stiffness(box(3, 20)) + sparse.eye_array(21**3))
    superlu = splu(
        matrix.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    assert factorise(matrix, dofs_per_node=1).symbolic.entry_count < 1.3 * superlu.L.nnz
