"""Reading the mid-side nodes of a file's second-order elements.

A mesh has only corner vertices. It keeps each mid-side node as a *mid-side offset*: the vector from
the middle of a straight edge to the node. Where an element was split into simplices, the new
diagonals get the offsets that the element's own quadratic map gives them.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.raw_mesh import ElementBlock
from nhcs_fem.mesh.simplices import EdgeValues
from nhcs_fem.utils.arrays import FloatArray, IndexArray

# A node whose offset exceeds this fraction of its edge's length is taken to belong to some other
# edge, as when a file orders its nodes differently. The mesh then keeps no mid-side nodes at all.
MAX_RELATIVE_OFFSET = 0.45


class SecondOrderCell(NamedTuple):
    """A kind of element whose corners are followed by a node for each edge, in VTK's order."""

    # Any nodes after the mid-side ones lie in a face or inside the element, and are not used.
    node_counts: tuple[int, ...]
    edges: tuple[tuple[int, int], ...]


_TRIANGLE_EDGES = ((0, 1), (1, 2), (2, 0))
_QUAD_EDGES = ((0, 1), (1, 2), (2, 3), (3, 0))
_TETRA_EDGES = (*_TRIANGLE_EDGES, (0, 3), (1, 3), (2, 3))
_PYRAMID_EDGES = (*_QUAD_EDGES, (0, 4), (1, 4), (2, 4), (3, 4))
_WEDGE_EDGES = (*_TRIANGLE_EDGES, (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5))
_HEXAHEDRON_EDGES = (*_QUAD_EDGES, (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7))
_HEXAHEDRON_DIAGONALS = ((0, 6), (1, 7), (2, 4), (3, 5))
SECOND_ORDER_CELLS = {
    "triangle": SecondOrderCell(node_counts=(6, 7), edges=_TRIANGLE_EDGES),
    "quad": SecondOrderCell(node_counts=(8, 9), edges=_QUAD_EDGES),
    "tetra": SecondOrderCell(node_counts=(10, 11, 14, 15), edges=_TETRA_EDGES),
    "pyramid": SecondOrderCell(node_counts=(13, 14, 18, 19), edges=_PYRAMID_EDGES),
    "wedge": SecondOrderCell(node_counts=(15, 16, 18, 20, 21), edges=_WEDGE_EDGES),
    "hexahedron": SecondOrderCell(node_counts=(20, 24, 27), edges=_HEXAHEDRON_EDGES),
}


def reorder_to_vtk(
    shape: str, nodes: IndexArray, midside_columns: dict[str, tuple[int, ...]]
) -> IndexArray:
    """Put the mid-side nodes of some elements into VTK's order.

    Parameters
    ----------
    shape
        A key of `CELL_SHAPES`.
    nodes : (elements, nodes of an element)
        In the order of some file format. Elements of any order but the second stay as they are.
    midside_columns
        For each shape that the format orders differently, the column that holds the node of each
        of VTK's edges.
    """
    if shape not in midside_columns or nodes.shape[1] not in SECOND_ORDER_CELLS[shape].node_counts:
        return nodes
    columns = np.arange(nodes.shape[1])
    corner_count = CELL_SHAPES[shape].corner_count
    columns[corner_count : corner_count + len(midside_columns[shape])] = midside_columns[shape]
    return nodes[:, columns]


def read_midside_offsets(
    mesh: Mesh, blocks: list[ElementBlock], points: FloatArray, vertex_of_node: IndexArray
) -> EdgeValues | None:
    """Return the mid-side offset of each of a mesh's edges, in space.

    Parameters
    ----------
    mesh
        The simplices that the elements were split into.
    blocks
        The file's elements.
    points : (nodes, 3)
        All the file's nodes.
    vertex_of_node : (nodes,)
        The number in the mesh of each node that is a corner.

    Returns
    -------
    EdgeValues or None
        It is None unless every cell has its mid-side nodes, each near the middle of its edge.
    """
    blocks = [block for block in blocks if CELL_SHAPES[block.shape].dim == mesh.dimension]
    edges = []
    offsets = []
    for block in blocks:
        edges_and_offsets = _read_block_offsets(block, points)
        if edges_and_offsets is None:
            return None
        block_edges, block_offsets = edges_and_offsets
        edges.append(vertex_of_node[block_edges])
        offsets.append(block_offsets)
    file_offsets = EdgeValues.from_edges(np.concatenate(edges), np.concatenate(offsets))

    split_blocks = [
        block for block in blocks if CELL_SHAPES[block.shape].corner_count > mesh.dimension + 1
    ]
    if not split_blocks:
        return file_offsets
    for block in split_blocks:
        corners = vertex_of_node[block.nodes[:, : CELL_SHAPES[block.shape].corner_count]]
        candidates = _list_diagonals(block.shape, corners, mesh.points, file_offsets)
        for diagonals, diagonal_offsets in candidates:
            edges.append(diagonals)
            offsets.append(diagonal_offsets)
    all_offsets = EdgeValues.from_edges(np.concatenate(edges), np.concatenate(offsets))
    return EdgeValues.from_edges(mesh.edges.vertices, all_offsets[mesh.edges.vertices])


def _read_block_offsets(
    block: ElementBlock, points: FloatArray
) -> tuple[IndexArray, FloatArray] | None:
    """Return a block's edges as pairs of nodes, and their offsets, or None if it has none."""
    cell = SECOND_ORDER_CELLS[block.shape]
    if block.nodes.shape[1] not in cell.node_counts:
        return None
    corner_count = CELL_SHAPES[block.shape].corner_count
    midside_nodes = block.nodes[:, corner_count : corner_count + len(cell.edges)]
    midside_nodes, first_uses = np.unique(midside_nodes, return_index=True)
    edges = block.nodes[:, cell.edges].reshape(-1, 2)[first_uses]
    starts, stops = points[edges.T]
    offsets = points[midside_nodes] - (starts + stops) / 2
    lengths = np.linalg.norm(stops - starts, axis=1)
    if (np.linalg.norm(offsets, axis=1) > MAX_RELATIVE_OFFSET * lengths).any():
        return None
    return edges, offsets


def _list_diagonals(
    shape: str, corners: IndexArray, points: FloatArray, edge_offsets: EdgeValues
) -> list[tuple[IndexArray, FloatArray]]:
    """List the diagonals along which some elements may be split, with their mid-side offsets.

    The offsets are those of the serendipity map. It moves the centre of a quadrilateral by half the
    sum of its edges' offsets, and the centre of a hexahedron by a quarter of that sum.
    """
    diagonals = []
    faces = CELL_SHAPES[shape].faces or ((0, 1, 2, 3),)  # A quadrilateral is its own face.
    for face in faces:
        if len(face) == 4:
            quads = corners[:, face]
            centre_offsets = edge_offsets[quads[:, _QUAD_EDGES]].sum(axis=1) / 2
            is_curved = centre_offsets.any(axis=1, keepdims=True)
            warps = np.where(is_curved, _compute_warps(points[quads]), 0)
            diagonals.append((quads[:, [0, 2]], centre_offsets + warps))
            diagonals.append((quads[:, [1, 3]], centre_offsets - warps))
    if shape == "hexahedron":
        centre_offsets = edge_offsets[corners[:, _HEXAHEDRON_EDGES]].sum(axis=1) / 4
        diagonals += [(corners[:, diagonal], centre_offsets) for diagonal in _HEXAHEDRON_DIAGONALS]
    return diagonals


def _compute_warps(corners: FloatArray) -> FloatArray:
    """Return the step from the middle of each quadrilateral's first diagonal to its surface.

    The surface is the bilinear one, and the step is along its normal. The step from the middle of
    the other diagonal is the opposite. `corners` has the shape (quadrilaterals, 4, 3).
    """
    normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + np.finfo(float).tiny
    to_centre = corners.mean(axis=1) - corners[:, [0, 2]].mean(axis=1)
    return np.asarray((to_centre * normals).sum(axis=1, keepdims=True) * normals)
