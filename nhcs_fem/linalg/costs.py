"""What multigrid and a Cholesky factorization would cost, so that a solver can take the cheaper.

Costs are in seconds of one core, by a model and not by the clock, so that the same input gets the same method.
Only their ratios matter. The constants were fitted to solid, thin and flat parts of 2,000 to 1,000,000 unknowns.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.cholesky.symbolic import SymbolicFactor
from nhcs_fem.utils.memory import fits_in_memory

# One iteration of CG around a multigrid cycle.
ITERATION_OVERHEAD = 3e-4
ITERATION_PER_ENTRY = 2.2e-9
ITERATION_PER_DOF = 5e-8
SET_UP_ITERATIONS = 10  # Building the hierarchy costs as much as so many iterations.
BATCH_ITERATION = (
    3.0  # An iteration on a full SIMD batch costs this many times one on a single vector.
)

# A factorization.
ORDERING_PER_VERTEX_AND_LEVEL = {2: 3.5e-7, 3: 6e-7}  # By the dimension of the mesh.
FACTOR_PER_MULTIPLY_ADD = 9.5e-11
FACTOR_PER_ENTRY = 1e-8
SUBSTITUTION_PER_ENTRY = 1.8e-9
BATCH_SUBSTITUTION = 1.4
BYTES_PER_ENTRY = 8
# A sheet has the least fill of any large part. For a matrix with n entries, its factor has about 4 n, and takes about
# 0.35 n^1.5 multiply-adds. If even that would not pay, the pattern is not worth analysing.
LEAST_FILL = 4
LEAST_WORK = 0.35
MEMORY_SHARE = 0.35  # A factor that only saves time may take this share of the available memory.


@dataclass(frozen=True)
class Workload:
    """What a caller expects to ask of one matrix."""

    solves: float
    iterations: float  # What each solve takes by multigrid, on a well-shaped solid part.
    substitutions: float  # What each takes with a factor.


SINGLE_SOLVE_WORKLOAD = Workload(solves=1, iterations=15, substitutions=2.5)
PRECONDITIONER_WORKLOAD = Workload(
    solves=300, iterations=5, substitutions=1
)  # Many rough solves inside another iteration.


class CostModel:
    """The costs of both methods for one pattern of a matrix. The pattern is analysed only once that could pay."""

    def __init__(self, matrix: BlockMatrix, vertices: int, dimension: int) -> None:
        self.pattern = matrix.pattern
        self._dofs_per_node = matrix.data.shape[1]
        self._matrix_entries = matrix.data.size
        dofs = self.pattern.row_count * self._dofs_per_node
        self._iteration = (
            ITERATION_OVERHEAD + ITERATION_PER_ENTRY * matrix.data.size + ITERATION_PER_DOF * dofs
        )
        self._ordering = (
            ORDERING_PER_VERTEX_AND_LEVEL[dimension] * vertices * math.log2(vertices + 1)
        )
        self._analysed = False

    @cached_property
    def symbolic(self) -> SymbolicFactor:
        self._analysed = True
        return SymbolicFactor.of(self.pattern, self._dofs_per_node)

    @property
    def factor_bytes(self) -> int:
        return BYTES_PER_ENTRY * self.symbolic.entries

    def factor_is_cheaper(self, iterations: float, substitutions: float) -> bool:
        """Say whether a factorization and so many substitutions beat so many iterations, and fit in memory."""
        iterating = iterations * self._iteration
        if not self._analysed:
            entries = self._matrix_entries
            least = self._ordering + _factorising(
                LEAST_FILL * entries, LEAST_WORK * entries**1.5, substitutions
            )
            if iterating <= least:
                return False
        factorising = _factorising(
            self.symbolic.entries, self.symbolic.multiply_adds, substitutions
        )
        return factorising < iterating and fits_in_memory(self.factor_bytes, MEMORY_SHARE)


def _factorising(entries: float, multiply_adds: float, substitutions: float) -> float:
    per_entry = FACTOR_PER_ENTRY + substitutions * SUBSTITUTION_PER_ENTRY
    return FACTOR_PER_MULTIPLY_ADD * multiply_adds + per_entry * entries
