"""Finding the edges, facets and cells that a set of nodes stands for.

A boundary condition or a move may be given on a node set. Quadratic elements and refinement add
nodes between the set's own, and must know which of those belong to it.

A simplex is *covered* if all its vertices are in the set. The user does not mean every covered
simplex. One may only cut across the body. Another may be an *ear*. For example, let the set be the
nodes on the top and the front of a box. On an end of the box, the triangle in the corner between
those two faces has all its vertices in the set, although that end is not meant. That triangle is an
ear.
"""

from collections.abc import Sequence

import numpy as np

from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import EdgeValues, edge_pairs, find_edges, mask_of
from nhcs_fem.mesh.topology import label_components
from nhcs_fem.utils.arrays import BoolArray, IndexArray

# Two facets are on different faces if their normals differ by more than this angle. The value is a
# heuristic: with a larger one, fewer edges count as sharp.
SHARP_ANGLE = np.radians(30)


def find_spanned_simplices(mesh: Mesh, nodes: IndexArray) -> tuple[IndexArray, ...]:
    """Find the simplices that some vertices stand for.

    A covered simplex does not count if it only cuts across the body, or across the corner of
    another face. In a solid, neither does an edge of a facet that is listed already.

    Returns
    -------
    tuple of (simplices, corners)
        An array for each dimension that has any simplices, the highest first.
    """
    is_in_set = mask_of(nodes, len(mesh.points))
    if is_in_set.sum() < 2:
        return ()
    all_facets = mesh.facets.vertices
    is_covered = is_in_set[all_facets].all(axis=1)
    inner_facets = all_facets[is_covered & (mesh.cells_per_facet > 1)]
    by_dimension = [_find_spanned_cells(mesh, is_in_set)]
    if mesh.dimension == 2:
        outer_facets = all_facets[is_covered & (mesh.cells_per_facet == 1)]
        inner_facets = inner_facets[_have_inner_vertex(mesh, inner_facets)]
        by_dimension.append(np.vstack([outer_facets, inner_facets]))
    else:
        by_dimension += _find_spanned_facets_and_edges(mesh, is_in_set, inner_facets)
    return tuple(simplices for simplices in by_dimension if len(simplices))


def find_ear_facets(mesh: Mesh, boundary_facets: IndexArray, is_selected: BoolArray) -> BoolArray:
    """Return whether each boundary facet of a solid is selected only as an ear.

    Such a facet lies across the corner of a face, and all its vertices belong to selected facets
    that are not ears.

    Parameters
    ----------
    boundary_facets : (boundary facets, 3)
    is_selected : (boundary facets,)
    """
    is_in_set = mask_of(boundary_facets[is_selected], len(mesh.points))
    edges_of_facet = find_edges(boundary_facets).of_simplex
    is_ear, _ = _find_ears(mesh, boundary_facets, edges_of_facet, is_in_set)
    is_ear &= is_selected
    other_facets = boundary_facets[is_selected & ~is_ear]
    return np.asarray(is_ear & np.isin(boundary_facets, other_facets).all(axis=1))


def with_spanned_nodes(nodes: IndexArray, spanned_simplices: Sequence[IndexArray]) -> IndexArray:
    """Add the vertices of some simplices to a set of nodes. Shape: (nodes, 1)."""
    return np.unique(np.concatenate([nodes, *spanned_simplices], axis=None))[:, None]


def _find_spanned_cells(mesh: Mesh, is_in_set: BoolArray) -> IndexArray:
    """Find the covered cells that are in a connected cluster with at least one inner vertex."""
    covered = np.flatnonzero(is_in_set[mesh.cells].all(axis=1))
    if not len(covered):
        return mesh.cells[:0]
    facets_of_cell = np.ascontiguousarray(mesh.facets.of_simplex[covered], np.int64)
    cluster_of_facet = label_components(facets_of_cell, len(mesh.facets.vertices))
    clusters = cluster_of_facet[facets_of_cell[:, 0]]
    has_inner_vertex = _have_inner_vertex(mesh, mesh.cells[covered])
    return np.asarray(mesh.cells[covered[np.isin(clusters, clusters[has_inner_vertex])]])


def _find_spanned_facets_and_edges(
    mesh: Mesh, is_in_set: BoolArray, covered_inner_facets: IndexArray
) -> tuple[IndexArray, IndexArray]:
    """Find the triangles that a set spans in a solid, and the other edges that it spans."""
    boundary_facets = mesh.facets.vertices[mesh.cells_per_facet == 1]
    boundary_edges, edges_of_facet = find_edges(boundary_facets)
    is_ear, ear_chords = _find_ears(mesh, boundary_facets, edges_of_facet, is_in_set)
    outer_facets = boundary_facets[is_in_set[boundary_facets].all(axis=1) & ~is_ear]
    inner_facets = _choose_inner_facets(mesh, covered_inner_facets, boundary_edges)
    facets = np.vstack([outer_facets, inner_facets])

    nearby_cells = mesh.cells[is_in_set[mesh.cells].sum(axis=1) > 1]
    nearby_edges = find_edges(nearby_cells).vertices
    inner_edges = nearby_edges[_have_inner_vertex(mesh, nearby_edges)]
    edges = np.vstack([np.delete(boundary_edges, ear_chords, axis=0), inner_edges])
    edges = edges[is_in_set[edges].all(axis=1)]
    is_on_facet = np.isin(EdgeValues.keys_of(edges), EdgeValues.keys_of(edge_pairs(facets)))
    return facets, edges[~is_on_facet]


def _find_ears(
    mesh: Mesh, boundary_facets: IndexArray, edges_of_facet: IndexArray, is_in_set: BoolArray
) -> tuple[BoolArray, IndexArray]:
    """Find the covered facets that lie in a corner of a face whose next facet is not covered.

    An ear has two sharp edges, along which the set runs. Its third edge is its *chord*. Return
    whether each boundary facet is an ear, and the numbers of the chords.
    """
    corners = mesh.points[boundary_facets]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    neighbours = _find_neighbours(edges_of_facet)

    cosines = np.abs((normals[neighbours] * normals[:, None]).sum(axis=2))
    is_sharp = cosines < np.cos(SHARP_ANGLE)
    is_covered = np.asarray(is_in_set[boundary_facets].all(axis=1))
    is_chord = ~is_sharp & ~is_covered[neighbours]
    is_ear = is_covered & (is_sharp.sum(axis=1) == 2) & is_chord.any(axis=1)
    if is_in_set.sum() == 3:  # The set is that very facet.
        is_ear[:] = False
    return is_ear, edges_of_facet[is_chord & is_ear[:, None]]


def _find_neighbours(edges_of_facet: IndexArray) -> IndexArray:
    """Return the facet across each edge of each facet.

    At an edge that does not have exactly two facets, the result is the facet itself.
    """
    facets = np.broadcast_to(np.arange(len(edges_of_facet))[:, None], edges_of_facet.shape)
    # Where two facets share an edge, the sum of their numbers minus one of them gives the other.
    sums = np.bincount(edges_of_facet.ravel(), weights=facets.ravel())
    has_two_facets = np.bincount(edges_of_facet.ravel())[edges_of_facet] == 2
    return np.where(has_two_facets, sums[edges_of_facet] - facets, facets).astype(np.int64)


def _choose_inner_facets(
    mesh: Mesh, covered_facets: IndexArray, boundary_edges: IndexArray
) -> IndexArray:
    """Choose the triangles with an inner vertex, and their neighbours across inner edges."""
    has_inner_vertex = _have_inner_vertex(mesh, covered_facets)
    edge_keys = EdgeValues.keys_of(edge_pairs(covered_facets))
    inner_keys = np.setdiff1d(edge_keys[has_inner_vertex], EdgeValues.keys_of(boundary_edges))
    shares_inner_edge = np.isin(edge_keys, inner_keys).any(axis=1)
    return np.asarray(covered_facets[has_inner_vertex | shares_inner_edge])


def _have_inner_vertex(mesh: Mesh, simplices: IndexArray) -> BoolArray:
    return np.asarray(~mesh.is_boundary_vertex[simplices].all(axis=1))
