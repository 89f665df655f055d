"""The levels of smoothed-aggregation multigrid, and the cycle that runs through them.

Each level has a matrix A that is scaled to a unit block diagonal, and a prolongation P from the
next coarser level, whose matrix is the Galerkin product Pᵀ A P. A cycle smooths the error, corrects
it on the coarser level, and smooths it again. The coarsest level is factorised.

The hierarchy is built in float64, and the cycle runs in float32.
"""

from dataclasses import dataclass, replace

import numpy as np

from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.linalg.batches import column_norms
from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.linalg.cholesky.symbolic import SymbolicFactor
from nhcs_fem.linalg.direct import Cholesky
from nhcs_fem.linalg.equations import LinearMap
from nhcs_fem.linalg.multigrid.aggregation import Aggregates
from nhcs_fem.linalg.multigrid.renumbering import Renumbering
from nhcs_fem.linalg.multigrid.scaling import IndefiniteMatrixError, ScaledMatrix, scale_matrix
from nhcs_fem.linalg.multigrid.smoother import choose_chebyshev_steps, estimate_largest_eigenvalue
from nhcs_fem.linalg.multigrid.transfers import scale_transfers, scale_vectors, smooth_prolongation
from nhcs_fem.linalg.products import Transposer, multiply, product_pattern
from nhcs_fem.utils.arrays import BoolArray, FloatArray, SparseMatrix

# With at most this many degrees of freedom, a factorisation is cheaper than another level.
MAX_COARSEST_DOFS = 600
# The steps that estimate each level's largest eigenvalue. A careful hierarchy takes enough to find
# an eigenvalue that a few bad cells set apart from the rest.
LANCZOS_STEPS = 6
CAREFUL_LANCZOS_STEPS = 40


@dataclass(frozen=True, eq=False)
class CoarseLevel:
    """A first coarse level that the caller supplies, such as linear elements under quadratic ones.

    Its nodes must be the first nodes of the fine level.

    Attributes
    ----------
    matrix
        The stiffness matrix of the coarse level.
    pattern
        The sparsity pattern of the prolongation, with a row for each fine node.
    weights : (blocks,) or (blocks, dofs per node, dofs per node)
        The entries of the prolongation: one number for all the components, or a block.
    """

    matrix: BlockMatrix
    pattern: SparsityPattern
    weights: FloatArray

    @classmethod
    def from_prolongation(cls, matrix: BlockMatrix, prolongation: SparseMatrix) -> "CoarseLevel":
        """Make a level from its matrix and a CSR prolongation of shape (fine nodes, its nodes)."""
        pattern = BlockMatrix.from_scipy(prolongation, block_size=1).pattern
        return cls(matrix, pattern, prolongation.data)

    def with_constraints(self, constraints: AffineConstraints) -> "CoarseLevel":
        """Return the level that lies under the fine matrix of `constraints.reduce_matrix`."""
        if not constraints.multi_point:
            return self
        size = self.matrix.data.shape[1]
        block_shape = (size, size)
        prolongation = BlockMatrix(
            self.pattern, self.weights[:, None, None] * np.eye(size)
        ).to_csr()
        prolongation.eliminate_zeros()
        transformation = constraints.coarse_transformation(prolongation)
        reduced_matrix = (
            transformation.T.tobsr(block_shape)
            @ self.matrix.as_bsr()
            @ transformation.tobsr(block_shape)
        )
        reduced_prolongation = BlockMatrix.from_scipy(prolongation @ transformation, size)
        return CoarseLevel(
            matrix=BlockMatrix.from_scipy(reduced_matrix, size),
            pattern=reduced_prolongation.pattern,
            weights=reduced_prolongation.data,
        )

    def with_lumped_mass(self, fine_row_sums: FloatArray) -> "CoarseLevel":
        """Return the level for a fine matrix that has gained a mass matrix with these row sums.

        The mass is restricted to the coarse nodes, and lumped on the diagonal.
        """
        contributions = self.weights * fine_row_sums.repeat(self.pattern.row_lengths)
        masses = np.asarray(np.bincount(self.pattern.columns, weights=contributions), dtype=float)
        lumped_mass = BlockMatrix.from_diagonal_blocks(masses[:, None, None])
        return replace(self, matrix=self.matrix.plus(lumped_mass))


class CoarseningPlan:
    """The aggregates and sparsity patterns of one level, which outlast a change of numbers."""

    def __init__(self, scaled: ScaledMatrix) -> None:
        fine_pattern = scaled.matrix.pattern
        self.aggregates = Aggregates(scaled.float32_matrix)
        self.prolongation_pattern = product_pattern(fine_pattern, self.aggregates.pattern)
        self.transposer = Transposer(self.prolongation_pattern)
        # These are the patterns of A P and of Pᵀ A P.
        self.right_product_pattern = product_pattern(fine_pattern, self.prolongation_pattern)
        self.coarse_pattern = product_pattern(self.transposer.pattern, self.right_product_pattern)


@dataclass(frozen=True, eq=False)
class Level:
    """All that the cycle needs on one level above the coarsest.

    Attributes
    ----------
    matrix, prolongation, restriction
        This level's scaled matrix, and the transfers from and to the next level, all in float32.
    coarse_matrix
        The next level's scaled matrix, in float64.
    smoothing_steps
        The two Richardson steps of the Chebyshev smoother.
    """

    matrix: BlockMatrix
    prolongation: BlockMatrix
    restriction: BlockMatrix
    coarse_matrix: BlockMatrix
    smoothing_steps: tuple[float, float]

    def presmooth(self, b: FloatArray) -> FloatArray:
        """Take both smoothing steps from x = 0 in one pass: x = (ω₁ + ω₂) b − ω₁ ω₂ A b."""
        first, second = self.smoothing_steps
        return self.matrix.apply(b, factor=-first * second, addend=b, addend_factor=first + second)

    def postsmooth(self, x: FloatArray, b: FloatArray, work_array: FloatArray) -> FloatArray:
        """Take both smoothing steps from x, in place and in the reverse order."""
        first, second = self.smoothing_steps
        self._take_richardson_step(x, b, second, out=work_array)
        return self._take_richardson_step(work_array, b, first, out=x)

    def _take_richardson_step(
        self, x: FloatArray, b: FloatArray, step: float, out: FloatArray
    ) -> FloatArray:
        return self.matrix.apply(
            x, factor=-step, addend=x, second_addend=b, second_addend_factor=step, out=out
        )


class Multigrid:
    """A multigrid hierarchy for a symmetric, positive definite matrix.

    Parameters
    ----------
    matrix
        The matrix to precondition.
    free_dofs : (dofs,) bool
        Whether each degree of freedom is free. The others are kept at zero.
    near_null_space : (nodes, dofs per node, vectors)
        The fields that cost almost no energy. With a `coarse_level`, they are given at its nodes.
    earlier
        A hierarchy for a matrix with the same pattern, whose numberings and aggregates are reused.
    is_careful
        Spend more on each level's largest eigenvalue. An estimate that is too low makes the cycle
        indefinite.
    coarse_level
        A first coarse level. Aggregation goes on from there.

    Attributes
    ----------
    fine_matrix
        The renumbered and scaled matrix, in float64, of which `cycle` is an approximate inverse.
    levels
        The levels from the finest down, without the coarsest.
    is_reused
        Whether the aggregates come from an earlier hierarchy.

    Raises
    ------
    IndefiniteMatrixError
        If the set-up finds that the matrix is not positive definite.
    """

    def __init__(
        self,
        matrix: BlockMatrix,
        free_dofs: BoolArray,
        near_null_space: FloatArray,
        earlier: "Multigrid | None" = None,
        is_careful: bool = False,
        coarse_level: CoarseLevel | None = None,
    ) -> None:
        self.is_careful = is_careful
        self.is_reused = earlier is not None
        self.levels: list[Level] = []
        self.renumberings: list[Renumbering]  # For the fine level, and for a supplied coarse one.
        self.plans: list[CoarseningPlan]
        if earlier:
            self.renumberings = earlier.renumberings
            self.plans = list(earlier.plans)
        else:
            self.renumberings = [Renumbering.breadth_first(matrix.pattern)]
            if coarse_level:
                self.renumberings.append(Renumbering.breadth_first(coarse_level.matrix.pattern))
            self.plans = []

        scaled = self._add_supplied_levels(matrix, free_dofs, near_null_space, coarse_level)
        self._first_aggregated_depth = len(self.levels)
        while scaled.dof_count > MAX_COARSEST_DOFS:
            plan_index = len(self.levels) - self._first_aggregated_depth
            if plan_index == len(self.plans):
                self.plans.append(CoarseningPlan(scaled))
            if self.plans[plan_index].aggregates.count == 0:
                break
            scaled = self._add_aggregated_level(scaled, self.plans[plan_index])
        self.coarsest_factor: Cholesky = _factorise_coarsest(scaled.matrix, earlier)

    def __repr__(self) -> str:
        node_counts = [self.fine_matrix.pattern.row_count]
        node_counts += [level.coarse_matrix.pattern.row_count for level in self.levels]
        return f"Multigrid(nodes by level {node_counts})"

    def cycle(self, b: FloatArray, depth: int = 0) -> FloatArray:
        """Apply one cycle to a float32 batch, from the level at this depth down.

        At depth 0 this is a symmetric, positive definite approximate inverse of `fine_matrix`.
        """
        if depth == len(self.levels):
            return self.coarsest_factor.solve(b)
        level = self.levels[depth]
        x = level.presmooth(b)
        residual = level.matrix.apply(x, factor=-1, addend=b)
        coarse_b = level.restriction.apply(residual)
        correction = self.cycle(coarse_b, depth + 1)
        if self._first_aggregated_depth < depth < len(self.levels) - 1:
            # Deep levels are cheap, and a second visit (a W-cycle) stops their errors adding up.
            # Its residual needs float64, or the round-off of a large smooth correction would be
            # amplified a second time.
            coarse_residual = level.coarse_matrix.apply(
                correction.astype(np.float64), factor=-1, addend=coarse_b.astype(np.float64)
            )
            correction += self.cycle(coarse_residual.astype(np.float32), depth + 1)
        level.prolongation.apply(correction, addend=x, out=x)
        return level.postsmooth(x, b, work_array=residual)

    def precondition(self, residual: FloatArray) -> FloatArray:
        """Apply one cycle to a float64 batch of residuals of the given matrix."""
        return self._apply_in_float32(self.cycle, residual)

    def estimate_error(self, residual: FloatArray) -> FloatArray:
        """Do as `precondition` does at half the cost, which is enough for the size of an error."""
        return self._apply_in_float32(self._cheap_cycle, residual)

    def scale_residual(self, residual: FloatArray) -> FloatArray:
        """Turn a batch of residuals of the given matrix into residuals of `fine_matrix`."""
        order = self.renumberings[0].order
        return scale_vectors(residual, order, self._fine_scaling_blocks, is_residual=True)

    def unscale_solution(self, x: FloatArray) -> FloatArray:
        """Turn a batch of solutions for `fine_matrix` into solutions for the given matrix."""
        order = self.renumberings[0].order
        return scale_vectors(x, order, self._fine_scaling_blocks, is_residual=False)

    def _cheap_cycle(self, b: FloatArray) -> FloatArray:
        """Apply a cycle that adds a Jacobi step in place of the smoothing on the finest level."""
        if not self.levels:
            return self.cycle(b)
        level = self.levels[0]
        correction = self.cycle(level.restriction.apply(b), depth=1)
        return level.prolongation.apply(correction, addend=b)

    def _apply_in_float32(self, cycle: LinearMap, residual: FloatArray) -> FloatArray:
        """Apply a cycle to residuals of any size, by normalising them to fit float32."""
        scaled = self.scale_residual(residual)
        norms = column_norms(scaled) + np.finfo(float).tiny
        normalised = np.divide(scaled, norms, out=np.empty(scaled.shape, np.float32))
        return self.unscale_solution(np.multiply(cycle(normalised), norms, out=scaled))

    def _add_supplied_levels(
        self,
        matrix: BlockMatrix,
        free_dofs: BoolArray,
        near_null_space: FloatArray,
        coarse_level: CoarseLevel | None,
    ) -> ScaledMatrix:
        """Scale the fine matrix and any supplied coarse one, and return the coarser of them."""
        dofs_per_node = near_null_space.shape[1]
        free_dofs = free_dofs.reshape(-1, dofs_per_node)
        if coarse_level:
            # With the identity in place of a near null space, scaling gives back the blocks Lᵀ.
            fine = scale_matrix(
                matrix,
                self.renumberings[0],
                free_dofs,
                near_null_space=np.tile(np.eye(dofs_per_node), (len(free_dofs), 1, 1)),
            )
        else:
            fine = scale_matrix(matrix, self.renumberings[0], free_dofs, near_null_space)
        self.fine_matrix: BlockMatrix = fine.matrix
        self._fine_scaling_blocks = fine.scaling_blocks
        if not coarse_level:
            return fine

        coarse_free_dofs = free_dofs[: len(near_null_space)]
        coarse = scale_matrix(
            coarse_level.matrix, self.renumberings[1], coarse_free_dofs, near_null_space
        )
        prolongation = _renumber_and_scale_prolongation(
            coarse_level,
            fine=self.renumberings[0],
            coarse=self.renumberings[1],
            upper_factors=fine.near_null_space,
        )
        transposer = Transposer(prolongation.pattern)
        restriction = transposer.transpose(prolongation)
        largest_eigenvalue = self._estimate_largest_eigenvalue(fine)
        self._add_level(fine, coarse, prolongation, restriction, transposer, largest_eigenvalue)
        return coarse

    def _add_aggregated_level(self, fine: ScaledMatrix, plan: CoarseningPlan) -> ScaledMatrix:
        """Coarsen a level by smoothed aggregation, and return the scaled coarse matrix."""
        largest_eigenvalue = self._estimate_largest_eigenvalue(fine)
        tentative, coarse_null_space = plan.aggregates.make_tentative_prolongation(
            fine.near_null_space
        )
        prolongation = smooth_prolongation(
            fine.matrix, tentative, plan.prolongation_pattern, largest_eigenvalue
        )
        restriction = plan.transposer.transpose(prolongation)
        galerkin_product = multiply(
            restriction,
            multiply(fine.matrix, prolongation, plan.right_product_pattern),
            plan.coarse_pattern,
        )
        coarse = scale_matrix(
            galerkin_product,
            Renumbering.identity(plan.coarse_pattern),
            free_dofs=np.ones(coarse_null_space.shape[:2], bool),
            near_null_space=coarse_null_space,
        )
        self._add_level(
            fine, coarse, prolongation, restriction, plan.transposer, largest_eigenvalue
        )
        return coarse

    def _add_level(
        self,
        fine: ScaledMatrix,
        coarse: ScaledMatrix,
        prolongation: BlockMatrix,
        restriction: BlockMatrix,
        transposer: Transposer,
        largest_eigenvalue: float,
    ) -> None:
        """Append a level, whose transfers take up the scaling of the coarse matrix."""
        prolongation, restriction = scale_transfers(
            prolongation, restriction, transposer, coarse.scaling_blocks
        )
        level = Level(
            matrix=fine.float32_matrix,
            prolongation=prolongation,
            restriction=restriction,
            coarse_matrix=coarse.matrix,
            smoothing_steps=choose_chebyshev_steps(largest_eigenvalue),
        )
        self.levels.append(level)

    def _estimate_largest_eigenvalue(self, scaled: ScaledMatrix) -> float:
        step_count = CAREFUL_LANCZOS_STEPS if self.is_careful else LANCZOS_STEPS
        return estimate_largest_eigenvalue(scaled.float32_matrix, step_count)


def _renumber_and_scale_prolongation(
    coarse_level: CoarseLevel, fine: Renumbering, coarse: Renumbering, upper_factors: FloatArray
) -> BlockMatrix:
    """Return Lᵀ P for a supplied prolongation P, in the new numberings of both levels.

    That leads to the scaled fine matrix. `upper_factors` has the blocks Lᵀ of the fine level.
    """
    old_pattern = coarse_level.pattern
    row_starts, source_blocks = old_pattern.select_rows(fine.order)
    coarse_rank = np.empty_like(coarse.order)
    coarse_rank[coarse.order] = np.arange(len(coarse_rank))
    columns = coarse_rank[old_pattern.columns[source_blocks]]
    pattern = SparsityPattern(row_starts, columns, old_pattern.column_count)

    factors = upper_factors.repeat(pattern.row_lengths, axis=0)
    weights = coarse_level.weights[source_blocks]
    if weights.ndim == 1:
        return BlockMatrix(pattern, weights[:, None, None] * factors)
    return BlockMatrix(pattern, factors @ weights)


def _factorise_coarsest(matrix: BlockMatrix, earlier: Multigrid | None) -> Cholesky:
    """Factorise the coarsest matrix, with the symbolic analysis of an earlier hierarchy if any."""
    if earlier:
        symbolic = earlier.coarsest_factor.symbolic
    else:
        symbolic = SymbolicFactor.from_pattern(matrix.pattern, matrix.data.shape[1])
    factor = Cholesky.from_matrix(symbolic, matrix, free_dofs=matrix.diagonal != 0)
    if factor is None:
        raise IndefiniteMatrixError
    return factor
