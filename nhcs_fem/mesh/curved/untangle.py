"""Making room for a curved boundary, by moving free nodes until the Jacobians are well above zero.

A Jacobian determinant J is measured against that of the straight cell, J₀. A cell is *cramped* if
J / J₀ is small anywhere in it. Around such cells, the free nodes take the steps that minimise

    Σ over cells of mean(max(0, TARGET_JACOBIAN − J / J₀)²) + STEP_PENALTY Σ over nodes of |s|²,

The mean is over a cell's nodes and Gauss points, and s is a node's step divided by the height of
its thinnest cell.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.curved.element import (
    evaluate_shape_derivatives,
    jacobian_check_points,
    node_corner_pairs,
    node_vertex_pairs,
)
from nhcs_fem.mesh.curved.freedom import NodeFreedom
from nhcs_fem.mesh.geometry import compute_cell_metric
from nhcs_fem.mesh.simplices import EdgeValues, mask_of, number_distinct_rows
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

CRAMPED_JACOBIAN = 0.25  # A cell is cramped if J / J₀ is below this anywhere.
TARGET_JACOBIAN = 0.5  # The nodes are moved until J / J₀ reaches this, if it can.
STEP_PENALTY = 1e-3  # This keeps the steps no longer than they need to be.
MAX_ITERATIONS = 60  # of L-BFGS. A cell that needs more waits for the next refinement.


def untangle_vertices(
    coordinates: FloatArray,
    cells: IndexArray,
    valid_coordinates: FloatArray,
    freedom: NodeFreedom,
) -> FloatArray:
    """Return the shifts (vertices, axes) that leave room in all the straight-sided `cells`.

    Parameters
    ----------
    coordinates : (vertices, axes)
        The positions to start from.
    valid_coordinates : (vertices, axes)
        Positions at which all the cells are valid, and which give J₀.
    """
    shifts = np.zeros(coordinates.shape)
    volumes, _ = compute_cell_metric(coordinates, cells)
    valid_volumes, _ = compute_cell_metric(valid_coordinates, cells)
    is_cramped = volumes < CRAMPED_JACOBIAN * valid_volumes
    if not is_cramped.any():
        return shifts
    dim = coordinates.shape[1]
    corner_pairs = node_corner_pairs(dim)[: dim + 1]
    neighbourhood = _Neighbourhood.around(cells[is_cramped], cells, corner_pairs)
    vertices = neighbourhood.node_pairs[:, 0]
    projectors = freedom.compute_projectors(neighbourhood.node_pairs)
    shifts[vertices] = neighbourhood.relax(
        coordinates[vertices], valid_coordinates, projectors, _linear_shape_derivatives(dim)
    )
    return shifts


def untangle_midside_nodes(
    coordinates: FloatArray,
    cells: IndexArray,
    suspects: IndexArray,
    offsets: EdgeValues,
    freedom: NodeFreedom,
) -> EdgeValues:
    """Return the `offsets` with free mid-side nodes moved, to leave room in some curved cells.

    `suspects` has the rows of the `cells` that may be cramped. No vertex moves.
    """
    dim = coordinates.shape[1]
    shape_derivatives = evaluate_shape_derivatives(jacobian_check_points(dim))
    pairs = node_vertex_pairs(cells[suspects])
    nodes = coordinates[pairs].mean(axis=2) + offsets[pairs]
    jacobians, _ = _compute_jacobians(nodes, shape_derivatives)
    straight_jacobians = _compute_straight_jacobians(coordinates, cells[suspects])
    is_cramped = (jacobians < CRAMPED_JACOBIAN * straight_jacobians).any(axis=1)
    if not is_cramped.any():
        return offsets

    neighbourhood = _Neighbourhood.around(
        cells[suspects[is_cramped]], cells, node_corner_pairs(dim)
    )
    pairs = neighbourhood.node_pairs
    projectors = freedom.compute_projectors(pairs)
    is_vertex = pairs[:, 0] == pairs[:, 1]
    projectors[is_vertex] = 0
    nodes = coordinates[pairs].mean(axis=1) + offsets[pairs]
    steps = neighbourhood.relax(nodes, coordinates, projectors, shape_derivatives)
    has_moved = steps.any(axis=1)
    moved_offsets = EdgeValues.from_edges(pairs[has_moved], (offsets[pairs] + steps)[has_moved])
    return moved_offsets.with_fallback(offsets)


@dataclass(frozen=True, eq=False)
class _Neighbourhood:
    """The cells around some cramped ones, with their nodes numbered among themselves."""

    cells: IndexArray  # (cells, corners) the mesh's vertices
    nodes_of_cell: IndexArray  # (cells, nodes of a cell)
    node_pairs: IndexArray  # (nodes, 2) the vertices that each node lies between, in sorted order
    is_inner: BoolArray  # (nodes,) whether all the cells that have the node are certain to be here

    @classmethod
    def around(
        cls, cramped_cells: IndexArray, all_cells: IndexArray, corner_pairs: IndexArray
    ) -> "_Neighbourhood":
        """Take every cell that shares a vertex with a cramped one.

        `corner_pairs` (nodes of a cell, 2) has the corners that each of a cell's nodes lies
        between.
        """
        is_touched = mask_of(cramped_cells, all_cells.max() + 1)
        cells = all_cells[is_touched[all_cells].any(axis=1)]
        pairs = np.sort(cells[:, corner_pairs], axis=2).reshape(-1, 2)
        representatives, numbers = number_distinct_rows(pairs)
        node_pairs = pairs[representatives]
        is_inner = np.asarray(is_touched[node_pairs].any(axis=1))
        return cls(cells, numbers.reshape(len(cells), -1), node_pairs, is_inner)

    def relax(
        self,
        nodes: FloatArray,
        valid_coordinates: FloatArray,
        projectors: FloatArray,
        shape_derivatives: FloatArray,
    ) -> FloatArray:
        """Return the steps (nodes, axes) that minimise the cost that the module describes.

        Parameters
        ----------
        nodes : (nodes, axes)
            The positions to start from.
        valid_coordinates : (vertices, axes)
            Positions of the mesh's vertices, which give J₀ and the cells' heights.
        projectors : (nodes, axes, axes)
            Onto each node's free directions.
        shape_derivatives : (check points, nodes of a cell, corners)
        """
        from scipy.optimize import minimize  # This is slow to import, and seldom needed.

        axis_count = nodes.shape[1]
        point_count = len(shape_derivatives)
        straight_jacobians = _compute_straight_jacobians(valid_coordinates, self.cells)
        free_nodes = np.flatnonzero(self.is_inner & projectors.any(axis=(1, 2)))
        heights = self._find_thinnest_heights(valid_coordinates)
        unknowns_to_steps = projectors[free_nodes] * heights[free_nodes, None, None]
        entry_count = self.nodes_of_cell.size
        assembly = sparse.csr_array(
            (np.ones(entry_count), (self.nodes_of_cell.ravel(), np.arange(entry_count)))
        )[free_nodes]
        derivatives = _to_reference_derivatives(shape_derivatives).transpose(0, 2, 1)[:, None]

        def compute_steps(unknowns: FloatArray) -> FloatArray:
            steps = np.zeros(nodes.shape)
            vectors = unknowns.reshape(-1, axis_count)
            steps[free_nodes] = np.einsum("nab,nb->na", unknowns_to_steps, vectors)
            return steps

        def compute_cost_and_gradient(unknowns: FloatArray) -> tuple[float, FloatArray]:
            """Evaluate the cost, whose unknowns are the free nodes' scaled steps s."""
            cell_nodes = (nodes + compute_steps(unknowns))[self.nodes_of_cell]
            jacobians, cofactors = _compute_jacobians(cell_nodes, shape_derivatives)
            deficits = np.maximum(TARGET_JACOBIAN - jacobians / straight_jacobians, 0)
            cost = (deficits**2).sum() / point_count + STEP_PENALTY * (unknowns @ unknowns)
            # By the chain rule, these are the derivatives of the first sum.
            by_jacobian = -2 * deficits / (point_count * straight_jacobians)
            by_cell_node = ((cofactors * by_jacobian) @ derivatives).sum(axis=0)
            by_node = assembly @ by_cell_node.reshape(axis_count, -1).T
            by_unknown = np.einsum("nab,na->nb", unknowns_to_steps, by_node).ravel()
            return cost, by_unknown + 2 * STEP_PENALTY * unknowns

        unknowns = np.zeros(len(free_nodes) * axis_count)
        if len(free_nodes):
            options = {"maxiter": MAX_ITERATIONS}
            unknowns = minimize(
                compute_cost_and_gradient, unknowns, jac=True, method="L-BFGS-B", options=options
            ).x
        return compute_steps(unknowns)

    def _find_thinnest_heights(self, coordinates: FloatArray) -> FloatArray:
        """Return the smallest height of any of the cells that have each node."""
        _, gradients = compute_cell_metric(coordinates, self.cells)
        cell_heights = 1 / np.linalg.norm(gradients, axis=2).max(axis=1)
        heights = np.full(len(self.node_pairs), np.inf)
        np.minimum.at(heights, self.nodes_of_cell, cell_heights[:, None])
        return heights


def _compute_jacobians(
    nodes: FloatArray, shape_derivatives: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Compute the Jacobian determinants of some cells, and their derivatives.

    Parameters
    ----------
    nodes : (cells, nodes, axes)
    shape_derivatives : (points, nodes, corners)

    Returns
    -------
    determinants : (cells, points)
    cofactors : (dim, axes, cells, points)
        The derivatives of the determinants with respect to the entries of the Jacobian matrices.
    """
    tangents = nodes.transpose(2, 0, 1) @ _to_reference_derivatives(shape_derivatives)[:, None]
    if len(tangents) == 2:
        first, second = tangents
        cofactors = np.array([[second[1], -second[0]], [-first[1], first[0]]])
    else:
        cofactors = np.array([_cross(tangents[k - 2], tangents[k - 1]) for k in range(3)])
    return (tangents[0] * cofactors[0]).sum(axis=0), cofactors


def _compute_straight_jacobians(coordinates: FloatArray, cells: IndexArray) -> FloatArray:
    """Return the Jacobian determinants of straight-sided cells. Shape: (cells, 1)."""
    shape_derivatives = _linear_shape_derivatives(coordinates.shape[1])
    determinants, _ = _compute_jacobians(coordinates[cells], shape_derivatives)
    return determinants


def _linear_shape_derivatives(dim: int) -> FloatArray:
    """Return the linear shape functions' derivatives at one point. Shape: (1, nodes, corners)."""
    return np.eye(dim + 1)[None]


def _to_reference_derivatives(shape_derivatives: FloatArray) -> FloatArray:
    """Turn barycentric derivatives into those along the edges from the first corner.

    The shapes are (points, nodes, corners) and (dim, nodes, points).
    """
    along_edges = shape_derivatives[..., 1:] - shape_derivatives[..., :1]
    return np.ascontiguousarray(along_edges.transpose(2, 1, 0))


def _cross(first: FloatArray, second: FloatArray) -> list[FloatArray]:
    """Return the cross products of vectors whose components are along the first axis."""
    return [first[k - 2] * second[k - 1] - first[k - 1] * second[k - 2] for k in range(3)]
