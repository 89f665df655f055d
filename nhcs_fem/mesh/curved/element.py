"""The quadratic simplex. Its nodes are its corners, then the middles of its edges in `local_faces` order."""

from functools import cache
from itertools import permutations

import numpy as np

from nhcs_fem.mesh.geometry import compute_cell_metric
from nhcs_fem.mesh.simplices import local_faces
from nhcs_fem.utils.arrays import Array

# Orbits of barycentric points, each with the weight of one point. Exact to degree 5, or 4 on the triangle.
_A, _B = 0.445948490915965, 0.091576213509771
_C, _D, _E = 0.3108859192633006, 0.0927352503108912, 0.0455037041256496
_ORBITS: dict[int, list[tuple[tuple[float, ...], float]]] = {
    0: [((1.0,), 1.0)],
    1: [((0.5, 0.5), 4 / 9), ((0.5 - 0.15**0.5, 0.5 + 0.15**0.5), 5 / 18)],
    2: [((_A, _A, 1 - 2 * _A), 0.223381589678011), ((_B, _B, 1 - 2 * _B), 0.109951743655322)],
    3: [
        ((_C, _C, _C, 1 - 3 * _C), 0.1126879257180159),
        ((_D, _D, _D, 1 - 3 * _D), 0.0734930431163619),
        ((_E, _E, 0.5 - _E, 0.5 - _E), 0.0425460207770815),
    ],
}


@cache
def quadrature_rule(dim: int) -> tuple[Array, Array]:
    """Barycentric points (points, corners), and weights that add up to one."""
    pairs = [
        (point, weight)
        for orbit, weight in _ORBITS[dim]
        for point in sorted(set(permutations(orbit)))
    ]
    weights = np.array([weight for _, weight in pairs])
    return np.array([point for point, _ in pairs]), weights / weights.sum()


def degree_two_gauss_points(dim: int) -> Array:
    """The points of the rule of degree two, where a quadratic field's gradient is at its best."""
    low = (1 - (dim + 2) ** -0.5) / (dim + 1)
    return low + (1 - (dim + 1) * low) * np.eye(dim + 1)


def node_corner_pairs(dim: int) -> Array:
    """The two corners that each node lies between. Shape: (nodes, 2)."""
    return np.vstack(
        [np.arange(dim + 1).repeat(2).reshape(-1, 2), local_faces(dim + 1, 1).reshape(-1, 2)]
    ).astype(int)


def reference_nodes(dim: int) -> Array:
    """The nodes' barycentric coordinates."""
    return np.asarray(np.eye(dim + 1)[node_corner_pairs(dim)].mean(axis=1))


def jacobian_check_points(dim: int) -> Array:
    """Return the barycentric points at which a curved cell's Jacobian is checked: its nodes and its Gauss points."""
    return np.vstack([reference_nodes(dim), quadrature_rule(dim)[0]])


def evaluate_shape_functions(places: Array) -> Array:
    """The shape functions at barycentric points. Shape: (points, nodes)."""
    i, j = node_corner_pairs(places.shape[1] - 1).T
    return np.where(i == j, places[:, i] * (2 * places[:, i] - 1), 4 * places[:, i] * places[:, j])


def evaluate_shape_derivatives(places: Array) -> Array:
    """Their derivatives by each barycentric coordinate. Shape: (points, nodes, corners)."""
    (i, j), unit = node_corner_pairs(places.shape[1] - 1).T, np.eye(places.shape[1])
    of_edge = 4 * (places[:, i, None] * unit[j] + places[:, j, None] * unit[i])
    return np.ascontiguousarray(
        np.where((i == j)[:, None], (4 * places[:, i, None] - 1) * unit[i], of_edge)
    )


def tangent_simplices(nodes: Array, places: Array) -> Array:
    """At each place, the straight simplex with the curved one's Jacobian. Shape: (simplices, places, corners, axes).

    `nodes` is (simplices, nodes, axes). The results are not where the simplices are.
    """
    weights = evaluate_shape_derivatives(places).transpose(0, 2, 1)
    flat = weights.reshape(-1, weights.shape[2]) @ (nodes - nodes[:, :1])
    return np.asarray(flat.reshape(len(nodes), *weights.shape[:2], nodes.shape[2]))


def compute_curved_metric(nodes: Array, places: Array) -> tuple[Array, Array]:
    """`cell_metric` at each place of each cell. Shapes: (cells, places) and (cells, places, corners, axes)."""
    return compute_tangent_metric(tangent_simplices(nodes, places))


def compute_tangent_metric(corners: Array) -> tuple[Array, Array]:
    """The same, from the tangent simplices."""
    points = corners.reshape(-1, corners.shape[3])
    volumes, gradients = compute_cell_metric(
        points, np.arange(len(points)).reshape(-1, corners.shape[2])
    )
    return volumes.reshape(corners.shape[:2]), gradients.reshape(corners.shape)


def facet_normals(corners: Array) -> Array:
    """Unit normals of segments in the plane or triangles in space, (..., corners, axes), by their orientation."""
    first = corners[..., 1, :] - corners[..., 0, :]
    normals = (
        first[..., ::-1] * [1, -1]
        if corners.shape[-1] == 2
        else np.cross(first, corners[..., 2, :] - corners[..., 0, :])
    )
    return np.asarray(normals / np.linalg.norm(normals, axis=-1, keepdims=True))
