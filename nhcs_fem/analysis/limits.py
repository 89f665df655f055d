"""How large a solve may be, and how far adaptive refinement may go."""

from collections.abc import Sequence

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.discrete.constraints.periodic_faces import share_errors_across_periodic_faces
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.bisect import Bisection
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.utils.arrays import BoolArray, IndexArray
from nhcs_fem.utils.memory import available_memory, require_memory

# Refinement stops at this many degrees of freedom. The key is the mesh's dimension. A solve of
# that size takes a few GB, and a minute or two.
MAX_REFINED_DOFS = {2: 2_000_000, 3: 1_000_000}
# A mesh that is about that large to begin with may still grow by this factor.
MIN_ALLOWED_GROWTH = 1.5
# This only guards against endless refinement.
MAX_REFINEMENT_ROUNDS = 60
# A cell below this fraction of the mesh's extent would be lost in the round-off of its coordinates.
MIN_RELATIVE_CELL_SIZE = 1e-7
# Refinement stops if the limit on size leaves room to refine less than this fraction of the cells.
MIN_MARKED_FRACTION = 0.01
# A refined mesh's solve may take this fraction of the available memory. The previous solve is
# still in memory too.
REFINEMENT_MEMORY_FRACTION = 0.5

# The peak memory of a solve by multigrid, with its recovered fields, for each cell. The keys are
# the dimension of the mesh, the order of the elements, and whether the body is a solid.
BYTES_PER_CELL = {
    (2, 1, False): 350,
    (2, 1, True): 750,
    (2, 2, False): 1_800,
    (2, 2, True): 4_000,
    (3, 1, False): 350,
    (3, 1, True): 1_200,
    (3, 2, False): 2_600,
    (3, 2, True): 10_500,
}


def estimate_solve_bytes(case: Case, order: int) -> int:
    """Estimate the memory that a solve with elements of some order takes."""
    is_solid = case.law.is_solid
    return len(case.mesh.cells) * BYTES_PER_CELL[case.mesh.dimension, order, is_solid]


def require_memory_for_solve(case: Case, order: int) -> None:
    """Refuse a solve that would not fit in memory, before anything is assembled."""
    task = f"{case.message_prefix}A solve on {len(case.mesh.cells):,} cells at order {order}"
    advice = "Use a coarser mesh, and let peak_accuracy refine it at the peak."
    require_memory(estimate_solve_bytes(case, order), task, advice)


def refinement_dof_limit(discretisation: Discretisation) -> int:
    """Return the number of degrees of freedom at which refinement stops.

    It is rounded to two significant digits, since a warning may quote it.
    """
    dof_count = discretisation.dof_count
    solve_bytes = estimate_solve_bytes(discretisation.case, discretisation.space.order)
    memory_limit = REFINEMENT_MEMORY_FRACTION * available_memory() * dof_count / solve_bytes
    size_limit = max(
        MAX_REFINED_DOFS[discretisation.mesh.dimension], MIN_ALLOWED_GROWTH * dof_count
    )
    return int(float(f"{min(size_limit, memory_limit):.2g}"))


def is_refinable(mesh: Mesh) -> BoolArray:
    """Say whether each cell is large enough to be refined. Shape: (cells,)."""
    cell_sizes = mesh.volumes ** (1 / mesh.dimension)
    extent = np.ptp(mesh.points, axis=0).max()
    return np.asarray(cell_sizes > MIN_RELATIVE_CELL_SIZE * extent)


def merge_rankings(case: Case, rankings: Sequence[IndexArray]) -> IndexArray:
    """Merge lists of cells to refine into one. Each list has its most urgent cell first.

    A cell takes its best rank in any list. Cells across a periodic boundary from the listed ones
    are added, and those that are too small to refine are dropped.
    """
    urgency = np.zeros(len(case.mesh.cells))
    for cells in rankings:
        ranks = np.arange(1, len(cells) + 1)
        urgency[cells] = np.maximum(urgency[cells], 1 / ranks)
    urgency = share_errors_across_periodic_faces(case, urgency) * is_refinable(case.mesh)
    return np.argsort(-urgency)[: np.count_nonzero(urgency)]


def bisect_within_limit(mesh: Mesh, marked: IndexArray, max_growth: float) -> Bisection | None:
    """Bisect the `marked` cells, or as many of the first ones as the limit on growth allows.

    The number of cells grows by at most the factor `max_growth`. Return None if that leaves room
    for so few that another solve is not worth its time.
    """
    max_added = (max_growth - 1) * len(mesh.cells)
    # Halving a cell's edges makes 2 ** dimension cells of it. Its neighbours add about half as
    # many again, though at times far more.
    added_per_marked_cell = 1.5 * 2**mesh.dimension
    count = min(len(marked), int(max_added / added_per_marked_cell))
    min_count = min(len(marked), MIN_MARKED_FRACTION * len(mesh.cells))
    while count > 0 and count >= min_count:
        bisection = Bisection(mesh, marked[:count])
        added = len(bisection.cells) - len(mesh.cells)
        if added <= max_added:
            return bisection
        count = int(0.9 * count * max_added / added)  # Aim a tenth below the limit.
    return None
