"""Periodic ties: u on one face equals u on the opposite face, plus a jump.

A *table* is one `[boundary.NAME]` section of a case file. A periodic table selects its *own* face,
and names the *opposite* one.

The nodes of one face, the follower, are tied to the field on the other, the leader. Where the
faces' nodes match, each follows its *twin*, the node at the same place on the other face. Where
they do not, the follower takes the projection of the leader's field, as in a mortar method. That
keeps the face's mean, and so passes a uniform flux or stress exactly, which interpolation would
not.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.constraints.periodic_faces import overlap_faces
from nhcs_fem.discrete.spaces import NodalSpace, find_boundary_nodes
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.mortar import FacetOverlap, project_onto_facets, snap_to_sides
from nhcs_fem.mesh.simplices import find_edges
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray, SparseMatrix

# The finer face is the follower. The table's own face is taken to be the finer, unless the opposite
# one has more than this many times as many facets. The value is a heuristic.
FINER_FACE_RATIO = 1.2
# A weight in a tie that is smaller than this is a rounding error.
NEGLIGIBLE = 1e-9
# A corner's quadratic shape function may integrate to zero over a triangle. In a mean over facets
# it then has this fraction of the facet's size as its weight.
_LEAST_FACET_WEIGHT = NEGLIGIBLE**1.5


class PeriodicTie(NamedTuple):
    """The equations `differences @ u = jump`, one for each node of the following face.

    Each row of `differences` gives u on the table's own face minus u on the opposite face.
    """

    nodes: IndexArray  # (rows,) the following face's nodes
    points: EvaluationPoints  # (rows,) where the jump is evaluated, on the table's own face
    differences: SparseMatrix  # (rows, nodes of the space)
    twins: IndexArray  # (rows,) the leading face's node in the same place, or −1


def make_periodic_tie(
    case: Case, space: NodalSpace, face: Subdomain, opposite: Subdomain, is_constrained: BoolArray
) -> PeriodicTie:
    """Tie a periodic table's own `face` to the `opposite` one.

    Parameters
    ----------
    is_constrained : (nodes,)
        Whether a Dirichlet condition or a roller acts on each node.
    """
    mesh = case.mesh
    is_reversed = len(opposite.cells) > FINER_FACE_RATIO * len(face.cells)
    follower = face
    leader = opposite
    if is_reversed:
        follower, leader = leader, follower
    follower_facets = space.facet_nodes(follower)
    leader_facets = space.facet_nodes(leader)
    nodes, local_facets, points = find_boundary_nodes(mesh, space, follower, follower_facets)
    corner_count = mesh.dimension
    overlap, shift = overlap_faces(
        case,
        space.points,
        follower,
        leader,
        follower_facets[:, :corner_count],
        leader_facets[:, :corner_count],
    )

    projection, node_weights = _projection_matrix(case, space, overlap, local_facets, leader_facets)
    differences, positions = _combine_rows(
        selection=sparse.eye_array(space.node_count, format="csr")[nodes],
        projection=projection,
        interpolation=_interpolation_matrix(space, overlap, local_facets, leader_facets),
        must_interpolate=_is_on_face_edge(local_facets, corner_count) | is_constrained[nodes],
        node_weights=node_weights,
        positions=points.points,
    )
    differences = _remove_rounding(differences)
    twins = _find_twins(differences, nodes)
    if not is_reversed:
        points = EvaluationPoints(mesh, positions, points.cells)
        return PeriodicTie(nodes, points, differences, twins)

    # The jump is written for the table's own face, so it is evaluated there, and not at the
    # followers.
    leader_simplices = overlap.second_facets * len(leader.cells) // len(leader_facets)
    cells = np.empty(len(nodes), np.int64)
    cells[local_facets[overlap.first_facets]] = leader.cells[leader_simplices, None]
    points = EvaluationPoints(mesh, positions - shift @ mesh.frame, cells)
    return PeriodicTie(nodes, points, -differences, twins)


def _combine_rows(
    selection: SparseMatrix,
    projection: SparseMatrix,
    interpolation: SparseMatrix,
    must_interpolate: BoolArray,
    node_weights: FloatArray,
    positions: FloatArray,
) -> tuple[SparseMatrix, FloatArray]:
    """Choose each following node's equation, and the position at which its jump is evaluated.

    A node on the face's edge, or with another constraint, must interpolate. That would change the
    face's mean, so the nearest node that projects makes up for it: its equation becomes a weighted
    mean of its own projection and that node's.

    Parameters
    ----------
    selection, projection, interpolation : (following nodes, nodes of the space)
        For each following node, they give its own value, the projection of the leader's field, and
        the interpolation of the leader's field.
    node_weights : (following nodes,)
        The integrals of the nodes' shape functions over the face.
    """
    projection_rows = selection - projection
    differences = (
        _diagonal(must_interpolate) @ (selection - interpolation)
        + _diagonal(~must_interpolate) @ projection_rows
    )
    versions_differ = abs(projection - interpolation).sum(axis=1) > NEGLIGIBLE
    has_weight = node_weights > NEGLIGIBLE * node_weights.mean()
    deviating = np.flatnonzero(must_interpolate & versions_differ)
    candidates = np.flatnonzero(~must_interpolate & has_weight)
    if len(deviating) == 0 or len(candidates) == 0:
        return differences, positions

    _, nearest = KDTree(positions[candidates]).query(positions[deviating])
    compensating = candidates[nearest]
    weight_ratios = node_weights[deviating] / node_weights[compensating]
    shape = (len(positions), len(positions))
    compensation = sparse.csr_array((weight_ratios, (compensating, deviating)), shape)
    normalisation = _diagonal(1 / (1 + compensation.sum(axis=1)))
    # The positions are mixed as the equations are, which mixes a linear jump likewise.
    return (
        normalisation @ (differences + compensation @ projection_rows),
        normalisation @ (positions + compensation @ positions),
    )


def _diagonal(entries: BoolArray | FloatArray) -> SparseMatrix:
    return sparse.diags_array(entries.astype(float))


def _remove_rounding(matrix: SparseMatrix) -> SparseMatrix:
    """Make the entries that are nearly 0, 1 or −1 exactly so."""
    matrix = matrix.tocsr()
    matrix.data[np.abs(matrix.data) < NEGLIGIBLE] = 0
    is_unit = np.abs(np.abs(matrix.data) - 1) < NEGLIGIBLE
    matrix.data = np.where(is_unit, np.sign(matrix.data), matrix.data)
    matrix.eliminate_zeros()
    return matrix


def _find_twins(differences: SparseMatrix, nodes: IndexArray) -> IndexArray:
    """Find the other node of each row that has only two entries, and give −1 for the rest."""
    has_twin = np.diff(differences.indptr) == 2
    column_sums = np.add.reduceat(differences.indices, differences.indptr[:-1])
    return np.where(has_twin, column_sums - nodes, -1)


def _facet_shape_functions(reference_points: FloatArray, nodes_per_facet: int) -> FloatArray:
    """Evaluate a linear or quadratic facet's shape functions at points (..., corners)."""
    corner_count = reference_points.shape[-1]
    if nodes_per_facet == corner_count:
        return reference_points
    values = element.evaluate_shape_functions(reference_points.reshape(-1, corner_count))
    return values.reshape(*reference_points.shape[:-1], nodes_per_facet)


def _projection_matrix(
    case: Case,
    space: NodalSpace,
    overlap: FacetOverlap,
    local_facets: IndexArray,
    leader_facets: IndexArray,
) -> tuple[SparseMatrix, FloatArray]:
    """Project the leader's field onto the following nodes.

    Each following facet fits the field by least squares, on its own. A node takes the mean of its
    facets' fits, weighted by the integrals of its shape function over them.

    Returns
    -------
    projection : (following nodes, nodes of the space)
    node_weights : (following nodes,)
        The integrals of the nodes' shape functions over the whole face.
    """
    rule_points, rule_weights = element.quadrature_rule(case.mesh.dimension - 1)
    facet_count, nodes_per_facet = local_facets.shape
    facet_of_piece = overlap.first_facets[overlap.pair_of_piece]
    leader_nodes = leader_facets[overlap.second_facets[overlap.pair_of_piece]]
    functions = _facet_shape_functions(rule_points @ overlap.pieces_in_first, nodes_per_facet)
    leader_functions = _facet_shape_functions(
        rule_points @ overlap.pieces_in_second, nodes_per_facet
    )
    radii = np.einsum("nqa,na->nq", leader_functions, space.points[leader_nodes, 0])
    measures = overlap.piece_sizes[:, None] * rule_weights
    weights = case.law.coordinate_system.weighted_measures(measures, radii)
    test_functions = (functions * weights[..., None]).swapaxes(1, 2)

    mass_matrices = np.zeros((facet_count, nodes_per_facet, nodes_per_facet))
    np.add.at(mass_matrices, facet_of_piece, test_functions @ functions)
    integrals = mass_matrices.sum(axis=2)
    least_weights = _LEAST_FACET_WEIGHT * integrals.sum(axis=1, keepdims=True)
    facet_weights = np.maximum(integrals, least_weights)
    node_weights = np.asarray(np.bincount(local_facets.ravel(), facet_weights.ravel()), float)

    fits = np.linalg.solve(mass_matrices[facet_of_piece], test_functions @ leader_functions)
    fits = fits * (facet_weights / node_weights[local_facets])[facet_of_piece, :, None]
    rows, columns = np.broadcast_arrays(
        local_facets[facet_of_piece, :, None], leader_nodes[:, None]
    )
    shape = (len(node_weights), space.node_count)
    return sparse.csr_array((fits.ravel(), (rows.ravel(), columns.ravel())), shape), node_weights


def _interpolation_matrix(
    space: NodalSpace, overlap: FacetOverlap, local_facets: IndexArray, leader_facets: IndexArray
) -> SparseMatrix:
    """Interpolate at each following node, in the leading facet that the node lies deepest in."""
    nodes_per_facet = local_facets.shape[1]
    corner_count = overlap.pieces_in_first.shape[1]
    reference_nodes = element.reference_nodes(corner_count - 1)[:nodes_per_facet]
    # A candidate is a node of the following facet of an overlapping pair, located in the other.
    positions = reference_nodes @ overlap.first_corners
    in_leader, _ = project_onto_facets(positions, overlap.second_corners)
    in_leader = in_leader.reshape(-1, corner_count)  # barycentric coordinates
    candidate_nodes = local_facets[overlap.first_facets].ravel()
    by_node_and_depth = np.lexsort((-in_leader.min(axis=1), candidate_nodes))
    is_first_of_node = np.diff(candidate_nodes[by_node_and_depth], prepend=-1) > 0
    deepest = by_node_and_depth[is_first_of_node]

    reference_points = snap_to_sides(np.maximum(in_leader[deepest], 0))
    weights = _facet_shape_functions(reference_points, nodes_per_facet).ravel()
    columns = leader_facets[overlap.second_facets[deepest // nodes_per_facet]].ravel()
    row_starts = np.arange(len(deepest) + 1) * nodes_per_facet
    return sparse.csr_array((weights, columns, row_starts), (len(deepest), space.node_count))


def _is_on_face_edge(local_facets: IndexArray, corner_count: int) -> BoolArray:
    """Tell whether each node of a face lies on the face's own boundary."""
    is_on_edge = np.zeros(local_facets.max() + 1, dtype=bool)
    corners = local_facets[:, :corner_count]
    if corner_count == 2:
        is_on_edge[corners] = np.bincount(corners.ravel())[corners] == 1
        return is_on_edge
    edges, edges_of_facet = find_edges(corners)
    has_one_facet = np.bincount(edges_of_facet.ravel()) == 1
    is_on_edge[edges[has_one_facet]] = True
    midside_nodes = local_facets[:, corner_count:]
    if midside_nodes.size:
        is_on_edge[midside_nodes[has_one_facet[edges_of_facet]]] = True
    return is_on_edge
