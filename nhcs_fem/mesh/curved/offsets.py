"""Operations on mid-side offsets, which turn straight-sided simplices into quadratic ones.

A *mid-side offset* is the vector from the middle of a straight edge to its quadratic node. The
offsets of a mesh are an `EdgeValues`, in the mesh's coordinates. An edge that is not stored there
is straight.
"""

import numpy as np

from nhcs_fem.mesh.curved.element import (
    compute_curved_metric,
    jacobian_check_points,
    node_vertex_pairs,
)
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import EdgeValues, edge_lengths, edge_pairs
from nhcs_fem.utils.arrays import FloatArray, IndexArray

STRAIGHT_TOLERANCE = 1e-9  # An edge is straight if its offset is below this fraction of its length.
MIN_JACOBIAN = 0.1  # The least ratio of a curved cell's Jacobian, anywhere, to the straight cell's.
# A cell is safe without a check if its offsets cannot change its Jacobian by more than this
# fraction.
SAFE_JACOBIAN_CHANGE = 0.4

# An offset or a vertex's shift that makes a cell's Jacobian too small is multiplied by this factor.
SHRINK_FACTOR = 0.75
SHRINK_STEPS = 12  # If the cell is still invalid after this many steps, the offset is set to zero.
# A shorter offset may spoil a neighbouring cell in turn, so the loop may run for this many steps.
MAX_LIMITING_STEPS = 4 * SHRINK_STEPS


def compute_node_positions(
    offsets: EdgeValues, coordinates: FloatArray, simplices: IndexArray
) -> FloatArray:
    """Return the positions of some simplices' quadratic nodes. Shape: (simplices, nodes, axes)."""
    pairs = node_vertex_pairs(simplices)
    return np.asarray(
        (coordinates[pairs[..., 0]] + coordinates[pairs[..., 1]]) / 2 + offsets[pairs]
    )


def find_simplices_with_offsets(offsets: EdgeValues, simplices: IndexArray) -> IndexArray:
    """Return the rows of the simplices that have at least one of the stored edges."""
    nearby = offsets.find_nearby_simplices(simplices)
    has_offset = offsets.find(edge_pairs(simplices[nearby])) >= 0
    return np.asarray(nearby[has_offset.any(axis=1)])


def keep_significant_offsets(
    edges: IndexArray,
    offsets: FloatArray,
    coordinates: FloatArray,
    tolerance: float = STRAIGHT_TOLERANCE,
) -> EdgeValues:
    """Store the offsets that exceed `tolerance` times their edges' lengths.

    An offset that is as long as its edge comes from a failed fit, and is dropped too.
    """
    sizes = np.linalg.norm(offsets, axis=1)
    lengths = edge_lengths(coordinates, edges)
    is_significant = (tolerance * lengths < sizes) & (sizes < lengths)
    return EdgeValues.from_edges(edges[is_significant], offsets[is_significant])


def limit_offsets(mesh: Mesh, offsets: EdgeValues) -> EdgeValues:
    """Shorten the offsets of each cell whose Jacobian would fall below the `MIN_JACOBIAN`."""
    cells = _find_cells_at_risk(mesh, offsets)
    rows_of_cell = offsets.find(edge_pairs(mesh.cells[cells]))
    check_points = jacobian_check_points(mesh.dimension)
    factors = np.ones(len(offsets.values))
    limited = offsets
    active = np.arange(len(cells))
    for step in range(MAX_LIMITING_STEPS):
        nodes = compute_node_positions(limited, mesh.coordinates, mesh.cells[cells[active]])
        volumes, _ = compute_curved_metric(nodes, check_points)
        spoiled = active[volumes.min(axis=1) < MIN_JACOBIAN * mesh.volumes[cells[active]]]
        if not len(spoiled):
            break
        shortened_rows = np.setdiff1d(rows_of_cell[spoiled], [-1])
        if step < SHRINK_STEPS:
            factors[shortened_rows] *= SHRINK_FACTOR
        else:
            factors[shortened_rows] = 0
        limited = EdgeValues(offsets.keys, offsets.values * factors[:, None])
        active = np.flatnonzero(np.isin(rows_of_cell, shortened_rows).any(axis=1))
    return limited


def _find_cells_at_risk(mesh: Mesh, offsets: EdgeValues) -> IndexArray:
    """Find the curved cells whose Jacobians must be checked. A cheap bound clears most cells."""
    cells = find_simplices_with_offsets(offsets, mesh.cells)
    cell_offsets = offsets[edge_pairs(mesh.cells[cells])]
    largest_offsets = np.linalg.norm(cell_offsets, axis=2).max(axis=1, initial=0)
    steepest_gradients = np.linalg.norm(mesh.barycentric_gradients[cells], axis=2).max(axis=1)
    # An offset d on the edge ij adds 4 d ⊗ (λᵢ ∇λⱼ + λⱼ ∇λᵢ) to the gradient of the cell's map.
    largest_changes = 8 * largest_offsets * steepest_gradients
    return cells[largest_changes > SAFE_JACOBIAN_CHANGE]


def prolong_offsets(
    coarse_offsets: EdgeValues, edges: IndexArray, parent_vertices: IndexArray
) -> FloatArray:
    """Return the offsets that some edges of a refined mesh have under the coarse quadratic maps.

    Let an edge run from the middle of the coarse edge ab to the middle of cd, and write o for the
    coarse offsets. Its own offset is (o_ac + o_ad + o_bc + o_bd − o_ab − o_cd) / 4. That holds for
    a coarse vertex too, with a = b.

    Parameters
    ----------
    edges : (edges, 2)
        Vertices of the refined mesh.
    parent_vertices : (fine vertices, 2)
        The two coarse vertices that each of those lies between.
    """
    start_parents = parent_vertices[edges[:, 0]]
    stop_parents = parent_vertices[edges[:, 1]]
    sums = np.zeros((len(edges), coarse_offsets.values.shape[1]))
    for start in start_parents.T:
        for stop in stop_parents.T:
            sums += coarse_offsets[np.column_stack([start, stop])]
    return np.asarray((sums - coarse_offsets[start_parents] - coarse_offsets[stop_parents]) / 4)
