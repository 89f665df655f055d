"""Making room for a curved boundary, by moving free nodes until the cells' Jacobians are well above zero."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.curved.element import (
    evaluate_shape_derivatives,
    jacobian_check_points,
    node_corner_pairs,
)
from nhcs_fem.mesh.curved.freedom import Freedom
from nhcs_fem.mesh.geometry import compute_cell_metric
from nhcs_fem.mesh.simplices import EdgeValues, number_distinct_rows
from nhcs_fem.utils.arrays import Array

# Jacobians are measured against the straight cell's.
CRAMPED = 0.25  # below this, the nodes around a cell are moved
ROOMY = 0.5  # they are moved until every cell has this much, if they can be
RELUCTANCE = 1e-3  # the cost of moving a node by its thinnest cell's height, against a Jacobian that is short by one
MOST_ITERATIONS = 60  # of L-BFGS. A cell that needs more waits for the next refinement


def shifts_for_room(x: Array, cells: Array, straight_x: Array, freedom: Freedom) -> Array:
    """Return the shifts of the vertices `x` that leave room in all the straight-sided `cells`.

    In `straight_x` the cells are valid. Shapes: (vertices, axes).
    """
    shifts = np.zeros(x.shape)
    is_cramped = (
        compute_cell_metric(x, cells)[0] < CRAMPED * compute_cell_metric(straight_x, cells)[0]
    )
    if not is_cramped.any():
        return shifts
    dim = x.shape[1]
    corners = node_corner_pairs(dim)[: dim + 1]
    patch = _Patch.around(cells[is_cramped], cells, corners, np.eye(dim + 1)[None])
    vertices = patch.node_ends[:, 0]
    shifts[vertices] = patch.relax(x[vertices], straight_x, freedom.projectors(patch.node_ends))
    return shifts


def bends_for_room(
    x: Array, cells: Array, suspects: Array, bends: EdgeValues, freedom: Freedom
) -> EdgeValues:
    """Return `bends` with the free mid-side nodes moved, to leave room in the `suspects` among the `cells`."""
    dim = x.shape[1]
    shape_slopes = evaluate_shape_derivatives(jacobian_check_points(dim))
    pairs = cells[suspects][:, node_corner_pairs(dim)]
    jacobians = _jacobians(x[pairs].mean(axis=2) + bends[pairs], shape_slopes)[0]
    straight_jacobians = _jacobians(x[cells[suspects]], np.eye(dim + 1)[None])[0]
    is_cramped = (jacobians < CRAMPED * straight_jacobians).any(axis=1)
    if not is_cramped.any():
        return bends
    patch = _Patch.around(cells[suspects[is_cramped]], cells, node_corner_pairs(dim), shape_slopes)
    edges = patch.node_ends
    projectors = freedom.projectors(edges)
    projectors[edges[:, 0] == edges[:, 1]] = 0
    steps = patch.relax(x[edges].mean(axis=1) + bends[edges], x, projectors)
    has_moved = steps.any(axis=1)
    moved_bends = (bends[edges] + steps)[has_moved]
    return EdgeValues.from_edges(
        np.vstack([edges[has_moved], bends.edges]), np.vstack([moved_bends, bends.values])
    )


def _jacobians(nodes: Array, shape_slopes: Array) -> tuple[Array, Array]:
    """Return the Jacobian determinants (cells, points), and their cofactors (dim, axes, cells, points).

    `nodes` is (cells, nodes, axes), and `shape_slopes` is (points, nodes, corners).
    """
    tangents = nodes.transpose(2, 0, 1) @ _reference_slopes(shape_slopes)[:, None]
    if len(tangents) == 2:
        first, second = tangents
        cofactors = np.array([[second[1], -second[0]], [-first[1], first[0]]])
    else:
        cofactors = np.array([_cross(tangents[k - 2], tangents[k - 1]) for k in range(3)])
    return (tangents[0] * cofactors[0]).sum(axis=0), cofactors


def _cross(first: Array, second: Array) -> list[Array]:
    """Return the cross products of vectors whose components come first."""
    return [first[k - 2] * second[k - 1] - first[k - 1] * second[k - 2] for k in range(3)]


def _reference_slopes(shape_slopes: Array) -> Array:
    """Return the shape functions' derivatives along the edges from the first corner. Shape: (dim, nodes, points)."""
    return np.ascontiguousarray((shape_slopes[..., 1:] - shape_slopes[..., :1]).transpose(2, 1, 0))


@dataclass(frozen=True, eq=False)
class _Patch:
    """The cells around some cramped ones, with their nodes numbered among themselves."""

    cells: Array  # (cells, corners) the mesh's vertices
    nodes_of: Array  # (cells, nodes)
    node_ends: Array  # (nodes, 2) the vertices that each lies between, in ascending order
    is_inner: Array  # (nodes,) whether all the cells that have the node are here
    shape_slopes: Array  # (points, nodes, corners)

    @classmethod
    def around(
        cls, cramped: Array, cells: Array, local_ends: Array, shape_slopes: Array
    ) -> "_Patch":
        """Take every cell that shares a vertex with a `cramped` one. A cell's nodes lie between its `local_ends`."""
        is_touched = np.zeros(cells.max() + 1, dtype=bool)
        is_touched[cramped] = True
        cells = cells[is_touched[cells].any(axis=1)]
        pairs = np.sort(cells[:, local_ends], axis=2).reshape(-1, 2)
        instances, numbers = number_distinct_rows(pairs)
        node_ends = pairs[instances]
        return cls(
            cells,
            numbers.reshape(len(cells), -1),
            node_ends,
            is_touched[node_ends].any(axis=1),
            shape_slopes,
        )

    def relax(self, nodes: Array, straight_x: Array, projectors: Array) -> Array:
        """Return the steps of the `nodes` that minimize Σ max(0, ROOMY − J / J₀)², and are no longer than need be."""
        from scipy.optimize import minimize  # slow to import, and seldom needed

        axes = nodes.shape[1]
        straight_jacobians = _jacobians(straight_x[self.cells], np.eye(axes + 1)[None])[0]
        steepness = np.linalg.norm(compute_cell_metric(straight_x, self.cells)[1], axis=2).max(
            axis=1
        )
        heights = np.full(len(nodes), np.inf)
        np.minimum.at(heights, self.nodes_of, 1 / steepness[:, None])
        free = np.flatnonzero(self.is_inner & projectors.any(axis=(1, 2)))
        step_of_unknowns = projectors[free] * heights[free, None, None]
        count = self.nodes_of.size
        gather = sparse.csr_array((np.ones(count), (self.nodes_of.ravel(), np.arange(count))))[free]
        transposed_slopes = _reference_slopes(self.shape_slopes).transpose(0, 2, 1)[:, None]
        point_count = len(self.shape_slopes)

        def steps_of(unknowns: Array) -> Array:
            steps = np.zeros(nodes.shape)
            steps[free] = np.einsum("nab,nb->na", step_of_unknowns, unknowns.reshape(-1, axes))
            return steps

        def cost_and_gradient(unknowns: Array) -> tuple[float, Array]:
            jacobians, cofactors = _jacobians(
                (nodes + steps_of(unknowns))[self.nodes_of], self.shape_slopes
            )
            deficits = np.maximum(ROOMY - jacobians / straight_jacobians, 0)
            cost = (deficits**2).sum() / point_count + RELUCTANCE * (unknowns @ unknowns)
            by_jacobian = -2 * deficits / (point_count * straight_jacobians)
            by_cell_node = ((cofactors * by_jacobian) @ transposed_slopes).sum(axis=0)
            by_node = gather @ by_cell_node.reshape(axes, -1).T
            return cost, np.einsum(
                "nab,na->nb", step_of_unknowns, by_node
            ).ravel() + 2 * RELUCTANCE * unknowns

        unknowns = np.zeros(len(free) * axes)
        if len(free):
            options = {"maxiter": MOST_ITERATIONS}
            unknowns = minimize(
                cost_and_gradient, unknowns, jac=True, method="L-BFGS-B", options=options
            ).x
        return steps_of(unknowns)
