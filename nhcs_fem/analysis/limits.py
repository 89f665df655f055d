"""How large a solve may be, and how far adaptive refinement may go."""

from collections.abc import Sequence

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.discrete.constraints.periodic import share_errors_across_periodic_faces
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.bisect import Bisection
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.memory import available_memory, require_memory

MAX_UNKNOWNS = {
    2: 2_000_000,
    3: 1_000_000,
}  # By the mesh's dimension. So many take a few GB, and a minute or two.
LEAST_GROWTH = (
    1.5  # A mesh that is about as large as that to begin with may still grow by this factor.
)
MAX_REFINEMENT_ROUNDS = 60
SMALLEST = 1e-7  # A cell below this share of the mesh's extent would be lost in the rounding of its coordinates.

# The peak memory of a solve by multigrid, with its recovered fields, for each cell. The keys are the mesh's dimension,
# the order of the elements, and whether the body is a solid.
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
REFINEMENT_SHARE = 0.5  # A refined mesh's solve may take this share of the available memory. The last one is kept too.


def estimate_solve_bytes(case: Case, order: int) -> int:
    """Estimate the memory that a solve of some order takes."""
    return (
        len(case.mesh.cells)
        * BYTES_PER_CELL[case.mesh.dimension, order, case.law.dofs_per_node > 1]
    )


def require_memory_for_solve(case: Case, order: int) -> None:
    """Refuse a solve that would not fit in memory, before anything is assembled."""
    task = f"{case.message_prefix}A solve on {len(case.mesh.cells):,} cells at order {order}"
    require_memory(
        estimate_solve_bytes(case, order),
        task,
        "Use a coarser mesh, and let peak_accuracy refine it at the peak.",
    )


def refinement_dof_limit(d: Discretisation) -> int:
    """Give the number of unknowns at which the refinement of a mesh stops."""
    fitting = (
        REFINEMENT_SHARE
        * available_memory()
        * d.dof_count
        / estimate_solve_bytes(d.case, d.space.order)
    )
    allowed = max(MAX_UNKNOWNS[d.mesh.dimension], LEAST_GROWTH * d.dof_count)
    return int(float(f"{min(allowed, fitting):.2g}"))


def refinable(mesh: Mesh) -> Array:
    """Say whether each cell is large enough to be refined."""
    return np.asarray(
        mesh.volumes ** (1 / mesh.dimension) > SMALLEST * np.ptp(mesh.points, axis=0).max()
    )


def merge_rankings(case: Case, rankings: Sequence[Array]) -> Array:
    """Merge lists of cells to refine, each with its most urgent first. Add periodic twins, and drop tiny cells."""
    urgency = np.zeros(len(case.mesh.cells))
    for cells in rankings:
        urgency[cells] = np.maximum(urgency[cells], 1 / np.arange(1, len(cells) + 1))
    urgency = share_errors_across_periodic_faces(case, urgency) * refinable(case.mesh)
    return np.argsort(-urgency)[: np.count_nonzero(urgency)]


def bisect_within_limit(mesh: Mesh, marked: Array, max_growth: float) -> Bisection | None:
    """Bisect the `marked` cells, or as many of the first ones as let the mesh grow by at most the factor `growth`.

    Return None if that leaves room for so few that another solve is not worth its time.
    """
    room = (max_growth - 1) * len(mesh.cells)
    # Halving a cell's edges makes 2^dimension of it, and its neighbours about half as many again, or at times far more.
    count = min(len(marked), int(room / (1.5 * 2**mesh.dimension)))
    while count > 0 and count >= min(len(marked), 0.01 * len(mesh.cells)):
        bisection = Bisection(mesh, marked[:count])
        added = len(bisection.cells) - len(mesh.cells)
        if added <= room:
            return bisection
        count = int(0.9 * count * room / added)
    return None
