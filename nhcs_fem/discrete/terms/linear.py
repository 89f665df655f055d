"""Terms that are linear in u, and that tie the body to its surroundings.

Convection is one, and an elastic support would be another. Each has the form

    R(u) = Bᵀ diag(c) B u.

The *trace* B interpolates u at the term's quadrature points. The coefficients c ≥ 0, such as film
coefficients, include the quadrature weights. They depend on the *query*, which is one set of values
for the problem's parameters, but B does not. Because all such terms have one form, their sum has it
too, with their traces and coefficients stacked. That sum is the `RobinTerm`, and its coefficients
are `ProblemData.transfer`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.discrete.terms.term import Contribution, State
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.equations import StiffnessMatrix
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix, inner_product


@dataclass(frozen=True)
class RobinTerm:
    """The matrix Bᵀ diag(c) B for one query.

    Attributes
    ----------
    trace : (points, dofs)
        The matrix B.
    transfer : (points,)
        The coefficients c. For `apply` alone, they may have a column for each query of a batch.
    """

    trace: SparseMatrix
    transfer: FloatArray

    @classmethod
    def empty(cls, dof_count: int) -> "RobinTerm":
        """Make the term that has no points."""
        return cls(sparse.csr_array((0, dof_count)), np.zeros(0))

    def apply(self, u: FloatArray) -> FloatArray:
        """Multiply a field by the matrix, without assembling it."""
        return self.trace.T @ (self.transfer * (self.trace @ u))

    def energy(self, u: FloatArray) -> float:
        """Compute ½ uᵀ Bᵀ diag(c) B u."""
        if len(self.transfer) == 0:
            return 0.0
        return inner_product(self.transfer, (self.trace @ u) ** 2) / 2

    def matrix(self) -> SparseMatrix:
        return self.trace.T @ sparse.diags_array(self.transfer) @ self.trace

    def row_sums(self) -> FloatArray:
        """Sum the rows of a scalar problem's matrix. For linear elements, that is its diagonal.

        Each row of B is taken to add up to one, as it does if it interpolates u.
        """
        if len(self.transfer) == 0:
            return np.zeros(self.trace.shape[1])
        return np.asarray(self.transfer @ self.trace)

    def lump_to_nodes(self, dofs_per_node: int) -> FloatArray:
        """Approximate the matrix by one number for each node, the same for all its components."""
        return np.trace(self._block_row_sums(dofs_per_node), axis1=1, axis2=2) / dofs_per_node

    def add_to_blocks(self, matrix: BlockMatrix) -> None:
        """Add the matrix to another, in place."""
        matrix.add_in_place(BlockMatrix.from_scipy(self.matrix(), matrix.data.shape[1]))

    def add_to_stiffness(self, stiffness: StiffnessMatrix) -> StiffnessMatrix:
        """Add the matrix to a newly assembled stiffness matrix, whose blocks change in place."""
        if not self.transfer.any():
            return stiffness
        self.add_to_blocks(stiffness.blocks)
        row_sums = self._block_row_sums(stiffness.blocks.data.shape[1])
        if stiffness.row_sums:
            row_sums += stiffness.row_sums.data
        return replace(stiffness, row_sums=BlockMatrix.from_diagonal_blocks(row_sums))

    def _block_row_sums(self, dofs_per_node: int) -> FloatArray:
        """Sum the blocks of each row. Shape: (nodes, components, components)."""
        node_count = self.trace.shape[1] // dofs_per_node
        translations = np.tile(np.eye(dofs_per_node), (node_count, 1))
        forces = self.trace.T @ (self.transfer[:, None] * (self.trace @ translations))
        return forces.reshape(node_count, dofs_per_node, dofs_per_node)


class LinearTerm(ABC):
    """A term Bᵀ diag(c) B u. A subclass supplies the trace B and the `coefficients` c.

    Parameters
    ----------
    trace : (points, dofs)
        Each row reads u, or one component of it, at a point of a `FunctionSpace.trace`. A term
        that has no points in a case is left out of that case.
    vertex_dofs : (points,)
        For each row, the same component's degree of freedom at a vertex near the point. These tell
        whether the term keeps a body from floating.
    """

    def __init__(self, trace: SparseMatrix, vertex_dofs: IndexArray, dofs_per_node: int) -> None:
        self.trace = trace
        self.vertex_dofs = vertex_dofs
        self._dofs_per_node = dofs_per_node

    @abstractmethod
    def coefficients(self, queries: QueryBatch) -> FloatArray:
        """Evaluate the coefficients, times the quadrature weights. Shape: (points, batch)."""

    def restrainable_dofs(self) -> IndexArray:
        """List the vertices' degrees of freedom that the term restrains in at least some query.

        `SupportCheck` uses them to tell whether a body floats whatever the query.
        """
        return self.vertex_dofs

    def linearise(self, state: State) -> Contribution:
        """Evaluate the term as a part of a nonlinear problem."""
        robin = RobinTerm(self.trace, self.coefficients(state.queries)[:, 0])
        return _LinearContribution(robin, state.u, self._dofs_per_node)


class _LinearContribution(Contribution):
    has_tangent = True

    def __init__(self, robin: RobinTerm, u: FloatArray, dofs_per_node: int) -> None:
        super().__init__(robin.apply(u), robin.energy(u))
        self._robin = robin
        self._dofs_per_node = dofs_per_node

    def apply_tangent(self, change: FloatArray) -> FloatArray:
        return self._robin.apply(change)

    def add_to_matrix(self, matrix: BlockMatrix) -> None:
        self._robin.add_to_blocks(matrix)

    def lumped_tangent(self) -> FloatArray:
        return self._robin.lump_to_nodes(self._dofs_per_node)


def stack_traces(terms: Sequence[LinearTerm], dof_count: int) -> tuple[SparseMatrix, IndexArray]:
    """Stack the `trace` and the `vertex_dofs` of some terms."""
    if not terms:
        return sparse.csr_array((0, dof_count)), np.empty(0, np.int64)
    trace = sparse.vstack([term.trace for term in terms], format="csr")
    return trace, np.concatenate([term.vertex_dofs for term in terms], dtype=np.int64)


def stack_coefficients(terms: Sequence[LinearTerm], queries: QueryBatch) -> FloatArray:
    """Evaluate and stack the coefficients of some terms. Shape: (points, batch)."""
    if not terms:
        return np.zeros((0, len(queries)))
    return np.concatenate([term.coefficients(queries) for term in terms])
