"""Operations on `ElementBlock`s that several readers share.

A block holds elements of one shape, whereas a file may mix shapes in any order. A block's
`file_positions` give each element's place in the file's order, such as the number of its cell. That
links it to the file's cell data.
"""

from collections.abc import Iterable

import numpy as np

from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.raw_mesh import ElementBlock
from nhcs_fem.mesh.simplices import concatenate_ranges
from nhcs_fem.utils.arrays import Array, FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError


def concatenate_indices(arrays: Iterable[Array]) -> IndexArray:
    """Concatenate integer vectors. Unlike `np.concatenate`, it accepts an empty list."""
    return np.concatenate([np.empty(0, np.int64), *arrays])


def gather_file_positions(blocks: Iterable[ElementBlock]) -> IndexArray:
    """Return the position in the file of each element, counted through all the blocks."""
    return concatenate_indices(
        block.file_positions for block in blocks if block.file_positions is not None
    )


def assign_tags(blocks: Iterable[ElementBlock], tags_in_file_order: IndexArray) -> None:
    """Give the elements of each block their tags, by their positions in the file."""
    for block in blocks:
        block.tags = tags_in_file_order[block.file_positions]


def make_polygon_blocks(
    points: FloatArray,
    nodes: IndexArray,
    corner_counts: IndexArray,
    file_positions: IndexArray,
    file_name: str,
) -> list[ElementBlock]:
    """Sort polygons into blocks of triangles and quadrilaterals, and triangulate the larger ones.

    Parameters
    ----------
    points : (nodes, 2 or 3)
        The coordinates of all the mesh's nodes.
    nodes : (sum of corner_counts,)
        The corners of one polygon after another.
    corner_counts, file_positions : (polygons,)
        Each polygon's number of corners, and its position in the file, which its triangles inherit.
    """
    starts = np.cumsum(corner_counts) - corner_counts
    blocks = []
    for shape, corner_count in (("triangle", 3), ("quad", 4)):
        has_shape = corner_counts == corner_count
        corners = nodes[starts[has_shape, None] + np.arange(corner_count)]
        blocks.append(ElementBlock(shape, corners, file_positions=file_positions[has_shape]))

    is_large = corner_counts > 4
    if is_large.any():
        large_counts = corner_counts[is_large]
        large_nodes = nodes[concatenate_ranges(starts[is_large], large_counts)]
        blocks.append(
            _triangulate(points, large_nodes, large_counts, file_positions[is_large], file_name)
        )
    return blocks


def _triangulate(
    points: FloatArray,
    nodes: IndexArray,
    corner_counts: IndexArray,
    file_positions: IndexArray,
    file_name: str,
) -> ElementBlock:
    """Have VTK cut polygons, which need not be convex, into triangles."""
    import pyvista

    if not np.isfinite(points).all():
        raise InputError(f"{file_name} has a coordinate that is not finite.")
    # VTK takes each polygon as its number of corners, followed by the corners.
    faces = np.insert(nodes, np.cumsum(corner_counts) - corner_counts, corner_counts)
    points_in_space = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).astype(float)
    polygons = pyvista.PolyData(points_in_space, faces)
    polygons.cell_data["position"] = file_positions
    triangles = polygons.triangulate()

    # VTK silently drops a polygon that it cannot cut.
    positions = np.array(triangles.cell_data["position"] if triangles.n_cells else [])
    if len(np.unique(positions)) < len(corner_counts):
        raise InputError(
            f"{file_name} has a polygon that cannot be cut into triangles. Triangulate it first."
        )
    corners = np.array(triangles.regular_faces, np.int64)
    return ElementBlock("triangle", corners, file_positions=positions)


def split_chains(
    shape: str,
    connectivity: IndexArray,
    starts: IndexArray,
    node_counts: IndexArray,
    file_positions: IndexArray,
) -> ElementBlock:
    """Split poly-vertices, polylines or triangle strips into their links, which are simplices.

    Chain i has `node_counts[i]` nodes, from `starts[i]` in the flat `connectivity`. Each of its
    links has the given `shape`, and the chain's position in the file.
    """
    corner_count = CELL_SHAPES[shape].corner_count
    link_counts = np.maximum(node_counts - corner_count + 1, 0)
    link_starts = concatenate_ranges(starts, link_counts)
    links = connectivity[link_starts[:, None] + np.arange(corner_count)]
    positions = np.repeat(file_positions, link_counts)
    # A strip turns by repeating a point, which makes triangles without area.
    has_distinct_corners = (np.diff(np.sort(links, axis=1), axis=1) > 0).all(axis=1)
    return ElementBlock(
        shape, links[has_distinct_corners], file_positions=positions[has_distinct_corners]
    )
