"""The mid-side nodes of a file's second-order cells, as offsets of the edges of the simplices that fill them."""

from typing import NamedTuple

import numpy as np

from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.raw_mesh import ElementBlock
from nhcs_fem.mesh.simplices import EdgeValues
from nhcs_fem.utils.arrays import Array

# A node that is further than this share of its edge's length from the edge's middle belongs to some other edge.
LARGEST_OFFSET = 0.45


class SecondOrderCell(NamedTuple):
    """A kind of cell whose corners are followed by a node for each of its `edges`, in VTK's order."""

    node_counts: tuple[
        int, ...
    ]  # Any nodes after the mid-side ones lie in a face or inside, and are not used.
    edges: tuple[tuple[int, int], ...]


_TRIANGLE = ((0, 1), (1, 2), (2, 0))
_QUAD = ((0, 1), (1, 2), (2, 3), (3, 0))
SECOND_ORDER_CELLS = {
    "triangle": SecondOrderCell((6, 7), _TRIANGLE),
    "quad": SecondOrderCell((8, 9), _QUAD),
    "tetra": SecondOrderCell((10, 11, 14, 15), (*_TRIANGLE, (0, 3), (1, 3), (2, 3))),
    "pyramid": SecondOrderCell((13, 14, 18, 19), (*_QUAD, (0, 4), (1, 4), (2, 4), (3, 4))),
    "wedge": SecondOrderCell(
        (15, 16, 18, 20, 21), (*_TRIANGLE, (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5))
    ),
    "hexahedron": SecondOrderCell(
        (20, 24, 27), (*_QUAD, (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7))
    ),
}
_HEXAHEDRON_DIAGONALS = ((0, 6), (1, 7), (2, 4), (3, 5))


def reorder_to_vtk(shape: str, nodes: Array, midside_columns: dict[str, tuple[int, ...]]) -> Array:
    """Reorder the mid-side nodes of some cells, for a format whose columns for VTK's edges are `midside_columns`."""
    if shape not in midside_columns or nodes.shape[1] not in SECOND_ORDER_CELLS[shape].node_counts:
        return nodes
    columns = np.arange(nodes.shape[1])
    first = CELL_SHAPES[shape].corner_count
    columns[first : first + len(midside_columns[shape])] = midside_columns[shape]
    return nodes[:, columns]


def midside_offsets(
    mesh: Mesh, blocks: list[ElementBlock], points: Array, vertex_of: Array
) -> EdgeValues | None:
    """Give the offset of each edge's mid-side node from the middle of its chord.

    Parameters
    ----------
    mesh
        The simplices that the `blocks` were split into.
    points : (nodes, 3)
        All the file's nodes.
    vertex_of : (nodes,)
        The number in the mesh of each node that is a corner.

    Returns
    -------
    EdgeValues or None
        There are none unless every cell has its mid-side nodes, each near the middle of its edge.
    """
    blocks = [block for block in blocks if CELL_SHAPES[block.shape].dim == mesh.dimension]
    edges = []
    offsets = []
    for block in blocks:
        kind = SECOND_ORDER_CELLS[block.shape]
        if block.nodes.shape[1] not in kind.node_counts:
            return None
        midside_nodes = block.nodes[:, CELL_SHAPES[block.shape].corner_count :][
            :, : len(kind.edges)
        ]
        midside_nodes, first_use = np.unique(midside_nodes, return_index=True)
        ends = block.nodes[:, kind.edges].reshape(-1, 2)[first_use]
        starts, stops = points[ends.T]
        edges.append(vertex_of[ends])
        offsets.append(points[midside_nodes] - (starts + stops) / 2)
        if (
            np.linalg.norm(offsets[-1], axis=1)
            > LARGEST_OFFSET * np.linalg.norm(stops - starts, axis=1)
        ).any():
            return None
    file_offsets = EdgeValues.from_edges(np.concatenate(edges), np.concatenate(offsets))

    split_blocks = [
        block for block in blocks if CELL_SHAPES[block.shape].corner_count > mesh.dimension + 1
    ]
    if not split_blocks:
        return file_offsets
    for block in split_blocks:
        corners = vertex_of[block.nodes[:, : CELL_SHAPES[block.shape].corner_count]]
        for diagonals, diagonal_offsets in _diagonals(
            block.shape, corners, mesh.points, file_offsets
        ):
            edges.append(diagonals)
            offsets.append(diagonal_offsets)
    every_offset = EdgeValues.from_edges(np.concatenate(edges), np.concatenate(offsets))
    return EdgeValues.from_edges(mesh.edges[0], every_offset[mesh.edges[0]])


def _diagonals(
    shape: str, corners: Array, points: Array, edge_offsets: EdgeValues
) -> list[tuple[Array, Array]]:
    """List the diagonals along which some cells may be split, with the offsets that the serendipity map gives them.

    That map moves the centre of a quadrilateral by half the sum of its edges' offsets, and the centre of a hexahedron
    by a quarter of it.
    """
    diagonals = []
    faces = CELL_SHAPES[shape].faces or ((0, 1, 2, 3),)
    for face in faces:
        if len(face) == 4:
            quads = corners[:, face]
            centre_offsets = edge_offsets[quads[:, _QUAD]].sum(axis=1) / 2
            warp = _warp(points[quads]) * centre_offsets.any(axis=1, keepdims=True)
            diagonals.append((quads[:, [0, 2]], centre_offsets + warp))
            diagonals.append((quads[:, [1, 3]], centre_offsets - warp))
    if shape == "hexahedron":
        centre_offsets = edge_offsets[corners[:, SECOND_ORDER_CELLS[shape].edges]].sum(axis=1) / 4
        diagonals += [(corners[:, diagonal], centre_offsets) for diagonal in _HEXAHEDRON_DIAGONALS]
    return diagonals


def _warp(corners: Array) -> Array:
    """Give the step along each quadrilateral's normal, from the middle of its first diagonal to its bilinear surface.

    The step from the middle of the other diagonal is the opposite. The corners have the shape (quadrilaterals, 4, 3).
    """
    normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + np.finfo(float).tiny
    to_centre = corners.mean(axis=1) - corners[:, [0, 2]].mean(axis=1)
    return np.asarray((to_centre * normals).sum(axis=1, keepdims=True) * normals)
