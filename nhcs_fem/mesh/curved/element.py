"""The quadratic simplex: its nodes, shape functions, quadrature rules and Jacobians.

Its nodes are its corners, and then the middles of its edges in the order of `local_faces`. A point
of the reference simplex is given by its barycentric coordinates λ, one for each corner. The shape
function of the corner i is λᵢ (2 λᵢ − 1), and that of the edge ij is 4 λᵢ λⱼ.
"""

from functools import cache
from itertools import permutations

import numpy as np

from nhcs_fem.mesh.geometry import compute_cell_metric
from nhcs_fem.mesh.simplices import local_faces
from nhcs_fem.utils.arrays import FloatArray, IndexArray

# The quadrature rules are symmetric. An orbit is all the permutations of one barycentric point, and
# is listed as that point and the weight of each permutation.
_TRIANGLE_A = 0.445948490915965
_TRIANGLE_B = 0.091576213509771
_TETRA_A = 0.3108859192633006
_TETRA_B = 0.0927352503108912
_TETRA_C = 0.0455037041256496
_ORBITS: dict[int, list[tuple[tuple[float, ...], float]]] = {
    0: [((1.0,), 1.0)],
    1: [((0.5, 0.5), 4 / 9), ((0.5 - 0.15**0.5, 0.5 + 0.15**0.5), 5 / 18)],
    2: [
        ((_TRIANGLE_A, _TRIANGLE_A, 1 - 2 * _TRIANGLE_A), 0.223381589678011),
        ((_TRIANGLE_B, _TRIANGLE_B, 1 - 2 * _TRIANGLE_B), 0.109951743655322),
    ],
    3: [
        ((_TETRA_A, _TETRA_A, _TETRA_A, 1 - 3 * _TETRA_A), 0.1126879257180159),
        ((_TETRA_B, _TETRA_B, _TETRA_B, 1 - 3 * _TETRA_B), 0.0734930431163619),
        ((_TETRA_C, _TETRA_C, 0.5 - _TETRA_C, 0.5 - _TETRA_C), 0.0425460207770815),
    ],
}


@cache
def quadrature_rule(dim: int) -> tuple[FloatArray, FloatArray]:
    """Return a Gauss rule that is exact to degree 5, or to degree 4 on the triangle.

    Returns
    -------
    points : (points, corners)
        Barycentric coordinates.
    weights : (points,)
        These add up to one.
    """
    points = []
    weights = []
    for representative, weight in _ORBITS[dim]:
        orbit = sorted(set(permutations(representative)))
        points += orbit
        weights += [weight] * len(orbit)
    return np.array(points), np.array(weights) / np.sum(weights)


def degree_two_gauss_points(dim: int) -> FloatArray:
    """Return the points (corners, corners) of the Gauss rule of degree two, one near each corner.

    The gradient of a quadratic finite element solution is most accurate there.
    """
    far_coordinate = (1 - (dim + 2) ** -0.5) / (dim + 1)
    return np.asarray(far_coordinate + (1 - (dim + 1) * far_coordinate) * np.eye(dim + 1))


def node_corner_pairs(dim: int) -> IndexArray:
    """Return the two corners that each node lies between. For the corner i, they are (i, i).

    The result has the shape (nodes, 2).
    """
    corners = np.arange(dim + 1).repeat(2).reshape(-1, 2)
    edges = local_faces(dim + 1, 1)
    return np.vstack([corners, edges]).astype(int)


def node_vertex_pairs(simplices: IndexArray) -> IndexArray:
    """Return the two vertices that each node of some simplices lies between.

    The result has the shape (simplices, nodes, 2).
    """
    return simplices[:, node_corner_pairs(simplices.shape[1] - 1)]


def reference_nodes(dim: int) -> FloatArray:
    """Return the barycentric coordinates of the nodes. Shape: (nodes, corners)."""
    return np.asarray(np.eye(dim + 1)[node_corner_pairs(dim)].mean(axis=1))


def jacobian_check_points(dim: int) -> FloatArray:
    """Return the points where a curved cell's Jacobian is checked: its nodes and Gauss points."""
    gauss_points, _ = quadrature_rule(dim)
    return np.vstack([reference_nodes(dim), gauss_points])


def evaluate_shape_functions(barycentric: FloatArray) -> FloatArray:
    """Evaluate the shape functions at points (points, corners). Shape: (points, nodes)."""
    i, j = node_corner_pairs(barycentric.shape[1] - 1).T
    corner_functions = barycentric[:, i] * (2 * barycentric[:, i] - 1)
    edge_functions = 4 * barycentric[:, i] * barycentric[:, j]
    return np.where(i == j, corner_functions, edge_functions)


def evaluate_shape_derivatives(barycentric: FloatArray) -> FloatArray:
    """Evaluate the shape functions' derivatives with respect to each barycentric coordinate.

    The points have the shape (points, corners), and the result (points, nodes, corners).
    """
    i, j = node_corner_pairs(barycentric.shape[1] - 1).T
    identity = np.eye(barycentric.shape[1])
    of_corner = (4 * barycentric[:, i, None] - 1) * identity[i]
    of_edge = 4 * (barycentric[:, i, None] * identity[j] + barycentric[:, j, None] * identity[i])
    return np.ascontiguousarray(np.where((i == j)[:, None], of_corner, of_edge))


def tangent_simplices(nodes: FloatArray, barycentric: FloatArray) -> FloatArray:
    """Return the straight simplices that have the Jacobians of some curved ones, at some points.

    Any formula for a straight simplex's measure, normal or gradients then gives the curved one's at
    that point. Only their shapes have a meaning: they do not lie where the curved simplices do.

    Parameters
    ----------
    nodes : (simplices, nodes, axes)
    barycentric : (points, corners)

    Returns
    -------
    corners : (simplices, points, corners, axes)
    """
    derivatives = evaluate_shape_derivatives(barycentric).transpose(0, 2, 1)
    point_count, corner_count, node_count = derivatives.shape
    corners = derivatives.reshape(-1, node_count) @ (nodes - nodes[:, :1])
    return np.asarray(corners.reshape(len(nodes), point_count, corner_count, nodes.shape[2]))


def compute_curved_metric(
    nodes: FloatArray, barycentric: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Compute the volume scale and the barycentric gradients of curved cells, at some points.

    `nodes` has the shape (cells, nodes, axes), and `barycentric` (points, corners). The results are
    those of `compute_tangent_metric`.
    """
    return compute_tangent_metric(tangent_simplices(nodes, barycentric))


def compute_tangent_metric(corners: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Compute the volumes and gradients of tangent simplices (cells, points, corners, axes).

    Returns
    -------
    volumes : (cells, points)
        The Jacobian determinant times the volume of the reference simplex.
    gradients : (cells, points, corners, axes)
        The gradients of the barycentric coordinates.
    """
    coordinates = corners.reshape(-1, corners.shape[3])
    simplices = np.arange(len(coordinates)).reshape(-1, corners.shape[2])
    volumes, gradients = compute_cell_metric(coordinates, simplices)
    return volumes.reshape(corners.shape[:2]), gradients.reshape(corners.shape)


def facet_normals(corners: FloatArray) -> FloatArray:
    """Return the unit normals of segments in the plane, or of triangles in space.

    `corners` has the shape (..., corners, axes). A segment's normal points to its right, and a
    triangle's follows the right-hand rule.
    """
    first_edges = corners[..., 1, :] - corners[..., 0, :]
    if corners.shape[-1] == 2:
        normals = first_edges[..., ::-1] * [1, -1]
    else:
        normals = np.cross(first_edges, corners[..., 2, :] - corners[..., 0, :])
    return np.asarray(normals / np.linalg.norm(normals, axis=-1, keepdims=True))
