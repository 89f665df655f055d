"""Reading VTK's files, with VTK itself, and converting PyVista's data sets.

VTK has several kinds of data set, such as images, structured grids and polygonal surfaces. Each is
first cast to an *unstructured grid*. That has the points, a numbered type for each cell, and one
long *connectivity* array that lists the points of one cell after another. VTK has no groups, so
they come from an array of cell data, or from the named blocks of a composite data set.
"""

import locale
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nhcs_fem.formats.element_blocks import assign_tags, make_polygon_blocks, split_chains
from nhcs_fem.formats.regions import find_region_tags
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.raw_mesh import ElementBlock, NamedSet, RawMesh
from nhcs_fem.mesh.simplices import concatenate_ranges
from nhcs_fem.utils.arrays import IndexArray
from nhcs_fem.utils.errors import InputError

# Linear, quadratic, Lagrange and Bézier cells all list their corners first.
SHAPE_BY_VTK_TYPE = {
    1: "vertex",
    **dict.fromkeys((3, 21, 35, 68, 75), "line"),
    **dict.fromkeys((5, 22, 34, 69, 76), "triangle"),
    **dict.fromkeys((8, 9, 23, 28, 30, 70, 77), "quad"),
    **dict.fromkeys((10, 24, 71, 78), "tetra"),
    **dict.fromkeys((11, 12, 25, 29, 33, 72, 79), "hexahedron"),
    **dict.fromkeys((13, 26, 31, 32, 73, 80), "wedge"),
    **dict.fromkeys((14, 27, 37), "pyramid"),
}
_EMPTY_CELL = 0
_POLY_VERTEX = 2
_POLY_LINE = 4
_TRIANGLE_STRIP = 6
_POLYGON = 7
_PIXEL = 8
_VOXEL = 11
_WEDGE = 13
# The nodes of these types, apart from the corners, are control points, which do not lie on the
# edges.
_BEZIER_TYPES = range(75, 81)
# Pixels and voxels list their corners row by row, and a wedge is the mirror image of Gmsh's.
_CORNER_ORDERS = {
    _PIXEL: [0, 1, 3, 2],
    _VOXEL: [0, 1, 3, 2, 4, 5, 7, 6],
    _WEDGE: [0, 2, 1, 3, 5, 4],
}
# A cell of these types is a chain of simplices, one for each run of consecutive points.
_LINK_SHAPE_BY_CHAIN_TYPE = {
    _POLY_VERTEX: "vertex",
    _POLY_LINE: "line",
    _TRIANGLE_STRIP: "triangle",
}

# Cells that have one of these flags in the array "vtkGhostType" are not part of the mesh.
_DUPLICATE_CELL_FLAG = 1
_HIDDEN_CELL_FLAG = 32

# The methods that give the cell arrays of each class of data set that lists its cells.
_CELL_ARRAY_GETTERS = {
    "vtkUnstructuredGrid": ("GetCells",),
    "vtkPolyData": ("GetVerts", "GetLines", "GetPolys", "GetStrips"),
}


class _Cells(NamedTuple):
    """The cells of one type. Cell i has the points `connectivity[starts[i]:][:node_counts[i]]`."""

    vtk_type: int
    connectivity: IndexArray
    starts: IndexArray
    node_counts: IndexArray
    file_positions: IndexArray


def read_vtk(path: Path) -> RawMesh:
    """Read a file in any of VTK's formats. If it has several pieces, they are joined."""
    raw_mesh = from_pyvista(read_vtk_dataset(path), path.name, triangulate=False)
    piece_count = len(re.findall(rb"<Piece\s", path.read_bytes()))
    if piece_count > 1:
        _merge_coincident_points(raw_mesh)
    return raw_mesh


def read_vtk_dataset(path: Path) -> Any:
    """Read a file as a PyVista data set.

    VTK reports trouble without raising an error, and may then return half a data set. So its
    reports are collected, and any of them becomes an `InputError`.
    """
    import pyvista

    original_locale = locale.setlocale(locale.LC_ALL)
    catcher = pyvista.VtkErrorCatcher(send_to_logging=False)
    try:
        with pyvista.vtk_verbosity("off"), catcher:
            reader = pyvista.get_reader(path, force_ext=path.suffix.lower())
            reader.reader.Update()
            dataset = reader.reader.GetOutputDataObject(0)
        reports = [event.alert for event in catcher.events]
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        reports = [str(error)]
        dataset = None
    finally:
        # Some releases of VTK reset the locale, after which Python would take text for ASCII.
        locale.setlocale(locale.LC_ALL, original_locale)

    if reports or dataset is None:
        report = reports[0].replace(str(path), path.name) if reports else ""
        cause = " ".join(report.split())[:200].rstrip(".") or "it holds no data set"
        raise InputError(f"{path.name} cannot be read by VTK: {cause}. Export it again.")
    if dataset.IsA("vtkCompositeDataSet"):
        return pyvista.wrap(dataset)
    return _check_and_wrap(dataset, path.name)


def from_pyvista(dataset: Any, name: str, triangulate: bool = True) -> RawMesh:
    """Convert a PyVista data set. Messages call it `name`.

    Its region array gives the groups, and so do the blocks of a `MultiBlock`. With `triangulate`,
    VTK first cuts all the faces of a `PolyData` into triangles.
    """
    import pyvista

    if isinstance(dataset, pyvista.MultiBlock):
        return _join_blocks(dataset, name)
    if triangulate and isinstance(dataset, pyvista.PolyData):
        dataset = dataset.triangulate()
    if not dataset.n_cells:
        return RawMesh(np.empty((0, 3)))
    if not isinstance(dataset, pyvista.UnstructuredGrid):
        dataset = dataset.cast_to_unstructured_grid()

    points = np.asarray(dataset.points)
    blocks = []
    for cells in _group_cells_by_type(dataset, name):
        if cells.vtk_type == _POLYGON:
            nodes = cells.connectivity[concatenate_ranges(cells.starts, cells.node_counts)]
            blocks += make_polygon_blocks(
                points, nodes, cells.node_counts, cells.file_positions, name
            )
        elif cells.vtk_type in _LINK_SHAPE_BY_CHAIN_TYPE:
            blocks.append(_split_chains(cells))
        else:
            blocks.append(_make_block(cells, name))
    assign_tags(blocks, find_region_tags(dataset.cell_data, dataset.n_cells))
    return RawMesh(points, blocks)


def _check_and_wrap(dataset: Any, name: str) -> Any:
    """Check a VTK data set's connectivity, which VTK's filters trust, and wrap it for PyVista."""
    import pyvista

    for getter in _CELL_ARRAY_GETTERS.get(dataset.GetClassName(), ()):
        cell_array = getattr(dataset, getter)()
        if cell_array and not _is_valid_cell_array(cell_array, dataset.GetNumberOfPoints()):
            raise InputError(f"{name} is corrupt: a cell refers to a node that does not exist.")
    if not dataset.IsA("vtkDataSet"):
        raise InputError(f"{name} holds no mesh.")
    if "validate" in pyvista.wrap.__code__.co_varnames:  # Only newer releases have this option.
        return pyvista.wrap(dataset, validate=False)
    return pyvista.wrap(dataset)


def _is_valid_cell_array(cell_array: Any, point_count: int) -> bool:
    """Tell whether the offsets lie within the connectivity, and all its points exist."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    offsets = vtk_to_numpy(cell_array.GetOffsetsArray())
    nodes = vtk_to_numpy(cell_array.GetConnectivityArray())
    if len(offsets):
        is_ascending = (np.diff(offsets) >= 0).all()
        if offsets[0] != 0 or offsets[-1] > len(nodes) or not is_ascending:
            return False
    return len(nodes) == 0 or bool(0 <= nodes.min() <= nodes.max() < point_count)


def _group_cells_by_type(grid: Any, name: str) -> list[_Cells]:
    """Sort the cells of an unstructured grid by type, and leave out empty and ghost cells."""
    import pyvista

    vtk_types = np.array(grid.celltypes)
    connectivity = np.asarray(grid.cell_connectivity, np.int64)
    offsets = np.asarray(pyvista.convert_array(grid.GetCells().GetOffsetsArray()), np.int64)
    if len(vtk_types) != len(offsets) - 1:
        raise InputError(f"{name} is corrupt: it does not give a type for each cell.")
    ghost_flags = np.ravel(grid.cell_data.get("vtkGhostType", []))
    if len(ghost_flags) == len(vtk_types):
        is_ghost = (ghost_flags.astype(np.uint8) & (_DUPLICATE_CELL_FLAG | _HIDDEN_CELL_FLAG)) > 0
        vtk_types[is_ghost] = _EMPTY_CELL

    node_counts = np.diff(offsets)
    groups = []
    for vtk_type in np.unique(vtk_types[vtk_types != _EMPTY_CELL]).tolist():
        positions = np.flatnonzero(vtk_types == vtk_type)
        groups.append(
            _Cells(vtk_type, connectivity, offsets[positions], node_counts[positions], positions)
        )
    return groups


def _make_block(cells: _Cells, name: str) -> ElementBlock:
    """Convert cells of a fixed shape. Each keeps only as many nodes as the shortest has."""
    if cells.vtk_type not in SHAPE_BY_VTK_TYPE:
        raise InputError(
            f"{name} has cells of VTK's type {cells.vtk_type}, which are not supported. "
            "Triangulate it first."
        )
    shape = SHAPE_BY_VTK_TYPE[cells.vtk_type]
    corner_count = CELL_SHAPES[shape].corner_count
    node_count = cells.node_counts.min()
    if node_count < corner_count:
        raise InputError(f"{name} is corrupt: a {shape} has too few points.")
    if cells.vtk_type in _BEZIER_TYPES:
        node_count = corner_count
    columns = _CORNER_ORDERS.get(cells.vtk_type, np.arange(node_count))
    nodes = cells.connectivity[cells.starts[:, None] + columns]
    return ElementBlock(shape, nodes, file_positions=cells.file_positions)


def _split_chains(cells: _Cells) -> ElementBlock:
    """Split poly-vertices, polylines or triangle strips into their simplices."""
    shape = _LINK_SHAPE_BY_CHAIN_TYPE[cells.vtk_type]
    return split_chains(
        shape, cells.connectivity, cells.starts, cells.node_counts, cells.file_positions
    )


def _join_blocks(composite: Any, name: str) -> RawMesh:
    """Join the data sets of a `MultiBlock` into one mesh, with a set for each."""
    joined = RawMesh(np.empty((0, 3)))
    point_arrays = [joined.points]
    point_count = 0
    for label, dataset in composite.recursive_iterator("items", skip_none=True):
        piece = from_pyvista(_check_and_wrap(dataset, name), name, triangulate=False)
        for block in piece.blocks:
            assert block.file_positions is not None
            block.nodes = block.nodes + point_count
            block.file_positions = block.file_positions + joined.element_count
        joined.sets.append(NamedSet(label, joined.add_blocks(*piece.blocks)))
        point_arrays.append(piece.points)
        point_count += len(piece.points)
    joined.points = np.concatenate(point_arrays)
    return joined


def _merge_coincident_points(raw_mesh: RawMesh) -> None:
    """Make the elements refer only to the first of any points with exactly the same coordinates."""
    _, first_copies, distinct_index = np.unique(
        raw_mesh.points, axis=0, return_index=True, return_inverse=True
    )
    first_copy_of_point = first_copies[distinct_index.ravel()]
    for block in raw_mesh.blocks:
        block.nodes = first_copy_of_point[block.nodes]
