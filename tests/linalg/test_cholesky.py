"""The sparse Cholesky factorization, against SciPy's SuperLU."""

import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve

from nhcs_fem.linalg.block_matrix import SIMD_BATCH_SIZE, BlockMatrix
from nhcs_fem.linalg.cholesky import substitution, symbolic
from nhcs_fem.linalg.cholesky.symbolic import SymbolicFactor
from nhcs_fem.linalg.direct import Cholesky
from nhcs_fem.utils import compiled
from tests.support import box, skfem_stiffness

MATRICES = {
    "2D scalar": lambda: (skfem_stiffness(box(2, 40, 0.2), False)[1], 1),
    "2D quadratic solid": lambda: (
        skfem_stiffness(box(2, 14, 0.2), True, skfem.ElementTriP2())[1],
        2,
    ),
    "3D solid": lambda: (skfem_stiffness(box(3, 9, 0.2), True)[1], 3),
    "unconnected pieces": lambda: (
        sparse.block_diag([skfem_stiffness(box(2, n), False)[1] for n in (1, 20, 5)]),
        1,
    ),
    "one unknown": lambda: (sparse.eye_array(1), 1),
}


def definite(name):
    """Return one of the matrices with a small shift, and its degrees of freedom at a node."""
    matrix, dofs_per_node = MATRICES[name]()
    return sparse.csr_array(matrix + 1e-3 * sparse.eye_array(matrix.shape[0])), dofs_per_node


def factor_of(matrix, dofs_per_node, free=None):
    blocks = BlockMatrix.from_scipy(matrix, dofs_per_node)
    free = np.ones(matrix.shape[0], dtype=bool) if free is None else free
    return Cholesky.of(SymbolicFactor.of(blocks.pattern, dofs_per_node), blocks, free)


def random_loads(matrix, columns):
    return np.random.default_rng(0).standard_normal((matrix.shape[0], columns))


@pytest.mark.parametrize("columns", [1, SIMD_BATCH_SIZE])
@pytest.mark.parametrize("name", MATRICES)
def test_cholesky_solves_as_superlu_does(name, columns):
    matrix, dofs_per_node = definite(name)
    loads = random_loads(matrix, columns)
    expected = splu(matrix.tocsc()).solve(loads)
    assert factor_of(matrix, dofs_per_node).solve(loads) == pytest.approx(
        expected, abs=1e-9 * np.abs(expected).max()
    )


def test_cholesky_leaves_fixed_degrees_of_freedom_at_zero():
    matrix, dofs_per_node = definite("3D solid")
    free = np.random.default_rng(1).random(matrix.shape[0]) > 0.2
    loads = random_loads(matrix, 1)
    solution = factor_of(matrix, dofs_per_node, free).solve(loads)[:, 0]
    assert not solution[~free].any()
    assert solution[free] == pytest.approx(spsolve(matrix[free][:, free].tocsc(), loads[free, 0]))


def test_cholesky_in_float32_takes_loads_beyond_the_range_of_float32():
    matrix, dofs_per_node = definite("2D scalar")
    loads = 1e60 * random_loads(matrix, 1)
    factor = factor_of(matrix, dofs_per_node)
    exact = factor.solve(loads)
    assert factor.solve(loads, single_precision=True) == pytest.approx(
        exact, abs=1e-3 * np.abs(exact).max()
    )


def test_cholesky_refuses_an_indefinite_matrix_with_a_positive_diagonal():
    matrix, dofs_per_node = definite("2D scalar")
    indefinite = sparse.csr_array(matrix - 0.05 * sparse.eye_array(matrix.shape[0]))
    assert indefinite.diagonal().min() > 0
    assert factor_of(indefinite, dofs_per_node) is None


def test_cholesky_in_threads_solves_as_superlu_does(monkeypatch):
    monkeypatch.setattr(compiled, "thread_count", lambda: 3)
    monkeypatch.setattr(symbolic, "thread_count", lambda: 3)
    monkeypatch.setattr(symbolic, "THREADED_FROM", 1e4)
    monkeypatch.setattr(substitution, "THREADED_FROM", 0)
    matrix, dofs_per_node = definite("3D solid")
    loads = random_loads(matrix, SIMD_BATCH_SIZE)
    factor = factor_of(matrix, dofs_per_node)
    assert len(factor.symbolic.schedule.top) > 0
    assert factor.solve(loads) == pytest.approx(
        splu(matrix.tocsc()).solve(loads), rel=1e-6, abs=1e-7
    )


def test_cholesky_stores_about_as_little_as_superlu_with_minimum_degree():
    matrix = sparse.csr_array(skfem_stiffness(box(3, 20), False)[1] + sparse.eye_array(21**3))
    superlu = splu(
        matrix.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    assert factor_of(matrix, 1).symbolic.entries < 1.3 * superlu.L.nnz
