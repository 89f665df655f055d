"""The edges, facets and cells that a set of nodes stands for, when a support or a move is given on it."""

import numpy as np

from nhcs_fem.mesh.mesh import Mesh, label_components
from nhcs_fem.mesh.simplices import EdgeValues, find_edges, local_faces
from nhcs_fem.utils.arrays import Array

SHARP_ANGLE = np.radians(
    30
)  # Two facets whose normals differ by more than this are on different faces.


def find_spanned_simplices(mesh: Mesh, nodes: Array) -> tuple[Array, ...]:
    """Find the simplices between some nodes, in an array for each dimension that has any, the highest first.

    A simplex is *covered* if all its vertices are in the set. One that only cuts across the body, or across the
    corner of another face, does not count. Neither does an edge of a facet that is listed already.
    """
    in_set = np.zeros(len(mesh.points), dtype=bool)
    in_set[nodes] = True
    if in_set.sum() < 2:
        return ()
    all_facets = mesh.facets[0]
    is_covered = in_set[all_facets].all(axis=1)
    inner = all_facets[is_covered & (mesh.cells_per_facet > 1)]
    if mesh.dimension == 2:
        outer = all_facets[is_covered & (mesh.cells_per_facet == 1)]
        spans = [
            _filled_cells(mesh, in_set),
            np.vstack([outer, inner[~mesh.is_boundary_vertex[inner].all(axis=1)]]),
        ]
        return tuple(simplices for simplices in spans if len(simplices))

    skin = all_facets[mesh.cells_per_facet == 1]
    skin_edges, edges_of_facet = find_edges(skin)
    is_ear, chords = _ears(mesh, skin, edges_of_facet, in_set)
    outer = skin[in_set[skin].all(axis=1) & ~is_ear]
    facets = np.vstack([outer, _inner_facets(mesh, inner, skin_edges)])

    nearby_edges = find_edges(mesh.cells[in_set[mesh.cells].sum(axis=1) > 1])[0]
    edges = np.vstack(
        [
            np.delete(skin_edges, chords, axis=0),
            nearby_edges[~mesh.is_boundary_vertex[nearby_edges].all(axis=1)],
        ]
    )
    edges = edges[in_set[edges].all(axis=1)]
    edges = edges[~np.isin(EdgeValues.keys_of(edges), _edge_keys(facets))]
    return tuple(
        simplices for simplices in (_filled_cells(mesh, in_set), facets, edges) if len(simplices)
    )


def find_ear_facets(mesh: Mesh, boundary_facets: Array, is_selected: Array) -> Array:
    """Tell which selected facets of a solid's `skin` lie across the corner of a face, between two selected faces."""
    in_set = np.zeros(len(mesh.points), dtype=bool)
    in_set[boundary_facets[is_selected]] = True
    is_ear = is_selected & _ears(mesh, boundary_facets, find_edges(boundary_facets)[1], in_set)[0]
    return np.asarray(
        is_ear & np.isin(boundary_facets, boundary_facets[is_selected & ~is_ear]).all(axis=1)
    )


def with_spanned_nodes(nodes: Array, spanned_simplices: tuple[Array, ...] | list[Array]) -> Array:
    """Add the vertices of some simplices to a set of nodes. Shape: (nodes, 1)."""
    return np.unique(np.concatenate([nodes, *spanned_simplices], axis=None))[:, None]


def _edge_keys(triangles: Array) -> Array:
    return EdgeValues.keys_of(triangles[:, local_faces(3, 1)])


def _ears(mesh: Mesh, skin: Array, edges_of_facet: Array, in_set: Array) -> tuple[Array, Array]:
    """Find the covered facets that lie in a corner of a face whose other facets are not covered.

    Such an *ear* has two sharp edges, and the set runs along those. Return which of the skin's facets are ears, and
    the numbers of their third edges.
    """
    corners = mesh.points[skin]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    facet_numbers = np.arange(len(skin))[:, None]
    sums = np.bincount(
        edges_of_facet.ravel(), np.broadcast_to(facet_numbers, edges_of_facet.shape).ravel()
    )
    has_two_facets = np.bincount(edges_of_facet.ravel())[edges_of_facet] == 2
    neighbours = np.where(
        has_two_facets, sums[edges_of_facet] - facet_numbers, facet_numbers
    ).astype(np.int64)

    is_sharp = np.abs((normals[neighbours] * normals[:, None]).sum(axis=2)) < np.cos(SHARP_ANGLE)
    is_covered = np.asarray(in_set[skin].all(axis=1))
    is_chord = ~is_sharp & ~is_covered[neighbours]
    is_ear = is_covered & (is_sharp.sum(axis=1) == 2) & is_chord.any(axis=1)
    if in_set.sum() == 3:  # The set is that very facet.
        is_ear[:] = False
    return is_ear, edges_of_facet[is_chord & is_ear[:, None]]


def _inner_facets(mesh: Mesh, covered: Array, skin_edges: Array) -> Array:
    """Choose the covered triangles inside a solid that have an inner vertex, or share an inner edge with such a one."""
    has_inner_vertex = ~mesh.is_boundary_vertex[covered].all(axis=1)
    keys = _edge_keys(covered)
    inner_keys = np.setdiff1d(keys[has_inner_vertex], EdgeValues.keys_of(skin_edges))
    return np.asarray(covered[has_inner_vertex | np.isin(keys, inner_keys).any(axis=1)])


def _filled_cells(mesh: Mesh, in_set: Array) -> Array:
    """Choose the covered cells that are joined, through the facets of others, to one with an inner vertex."""
    covered = np.flatnonzero(in_set[mesh.cells].all(axis=1))
    if not len(covered):
        return mesh.cells[:0]
    facets_of_cell = np.ascontiguousarray(mesh.facets[1][covered], np.int64)
    clusters = label_components(facets_of_cell, len(mesh.facets[0]))[facets_of_cell[:, 0]]
    has_inner_vertex = ~mesh.is_boundary_vertex[mesh.cells[covered]].all(axis=1)
    return np.asarray(mesh.cells[covered[np.isin(clusters, clusters[has_inner_vertex])]])
