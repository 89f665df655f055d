"""What multigrid and a Cholesky factorisation would cost, so that a solver can take the cheaper.

Costs are in seconds of one core. They come from a model and not from the clock, so that the same
input always gets the same method, and only their ratios matter. The constants were fitted to solid,
thin and flat parts of 2,000 to 1,000,000 degrees of freedom.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.cholesky.symbolic import SymbolicFactor
from nhcs_fem.utils.memory import fits_in_memory

# The seconds of one iteration of CG around a multigrid cycle.
ITERATION_OVERHEAD = 3e-4
ITERATION_PER_ENTRY = 2.2e-9
ITERATION_PER_DOF = 5e-8
# Building the multigrid hierarchy costs as much as this many iterations.
SET_UP_ITERATIONS = 10

# The seconds of a factorisation. Those of the ordering depend on the dimension of the mesh.
ORDERING_PER_VERTEX_AND_LEVEL = {2: 3.5e-7, 3: 6e-7}
FACTOR_PER_MULTIPLY_ADD = 9.5e-11
FACTOR_PER_ENTRY = 1e-8
SUBSTITUTION_PER_ENTRY = 1.8e-9

# A full SIMD batch costs this many times as much as a single vector.
BATCH_ITERATION_FACTOR = 3.0
BATCH_SUBSTITUTION_FACTOR = 1.4

# A sheet has the least fill of any large part. If its matrix has n entries, the factor has about
# 4 n, and takes about 0.35 n^1.5 multiply-adds.
LEAST_FILL = 4
LEAST_WORK = 0.35

BYTES_PER_ENTRY = 8
# A factor that only saves time may take this fraction of the available memory.
MEMORY_FRACTION = 0.35


@dataclass(frozen=True)
class Workload:
    """The solves that a caller expects to need with one matrix.

    Attributes
    ----------
    solves
        The number of solves.
    iterations
        The iterations that each solve takes by multigrid, on a well-shaped solid part.
    substitutions
        The forward and back substitutions that each solve takes with a factor.
    """

    solves: float
    iterations: float
    substitutions: float


SINGLE_SOLVE_WORKLOAD = Workload(solves=1, iterations=15, substitutions=2.5)
# The workload of a preconditioner, which does many approximate solves inside another iteration.
PRECONDITIONER_WORKLOAD = Workload(solves=300, iterations=5, substitutions=1)


class CostModel:
    """The costs of both methods, for all matrices with one sparsity pattern.

    The cost of a factorisation is known from its symbolic analysis, which itself takes time. So the
    pattern is analysed only once a factorisation with the least possible fill would pay.
    """

    def __init__(self, matrix: BlockMatrix, vertex_count: int, dimension: int) -> None:
        self._pattern = matrix.pattern
        self._dofs_per_node = matrix.data.shape[1]
        self._matrix_entries = matrix.data.size
        dof_count = self._pattern.row_count * self._dofs_per_node
        self._iteration_cost = (
            ITERATION_OVERHEAD
            + ITERATION_PER_ENTRY * matrix.data.size
            + ITERATION_PER_DOF * dof_count
        )
        level_count = math.log2(vertex_count + 1)
        self._ordering_cost = ORDERING_PER_VERTEX_AND_LEVEL[dimension] * vertex_count * level_count
        self._is_analysed = False

    @cached_property
    def symbolic(self) -> SymbolicFactor:
        """The symbolic factorisation of the pattern, which is computed on first use."""
        self._is_analysed = True
        return SymbolicFactor.from_pattern(self._pattern, self._dofs_per_node)

    @property
    def factor_bytes(self) -> int:
        """The memory that the Cholesky factor needs."""
        return BYTES_PER_ENTRY * self.symbolic.entry_count

    def factor_is_cheaper(self, iterations: float, substitutions: float) -> bool:
        """Say whether factorising, with these `substitutions`, costs less than the `iterations`.

        A factor that would take too much of the memory is never cheaper.
        """
        multigrid_cost = iterations * self._iteration_cost
        if not self._is_analysed and multigrid_cost <= self._least_direct_cost(substitutions):
            return False
        symbolic = self.symbolic
        direct_cost = _direct_cost(symbolic.entry_count, symbolic.multiply_adds, substitutions)
        return direct_cost < multigrid_cost and fits_in_memory(self.factor_bytes, MEMORY_FRACTION)

    def _least_direct_cost(self, substitutions: float) -> float:
        """Return what the analysis and the direct method would cost if the part were a sheet."""
        return self._ordering_cost + _direct_cost(
            entry_count=LEAST_FILL * self._matrix_entries,
            multiply_adds=LEAST_WORK * self._matrix_entries**1.5,
            substitutions=substitutions,
        )


def _direct_cost(entry_count: float, multiply_adds: float, substitutions: float) -> float:
    """Return the cost of one numeric factorisation and of some substitutions with its factor."""
    cost_per_entry = FACTOR_PER_ENTRY + substitutions * SUBSTITUTION_PER_ENTRY
    return FACTOR_PER_MULTIPLY_ADD * multiply_adds + cost_per_entry * entry_count
