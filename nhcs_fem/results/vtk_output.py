"""Writing a mesh with fields on it, through meshio, as the VTK files that ParaView reads.

A *grid* is a `meshio.Mesh`. That library is imported only when one is built, since it loads slowly.
"""

import contextlib
import io
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.refine import CHILD_SIMPLICES
from nhcs_fem.utils.arrays import Array, FloatArray, IndexArray
from nhcs_fem.utils.files import PathLike, atomic_write, check_output_path

if TYPE_CHECKING:
    import meshio

VTK_SUFFIXES = (".vtu", ".vtk")


class _CellType(NamedTuple):
    """A VTK cell: its name in meshio, its dimension, and which of our nodes each of its own is."""

    name: str
    dimension: int
    node_order: list[int]


_CELL_TYPE_BY_NODE_COUNT = {
    3: _CellType("triangle", 2, [0, 1, 2]),
    4: _CellType("tetra", 3, [0, 1, 2, 3]),
    6: _CellType("triangle6", 2, [0, 1, 2, 3, 5, 4]),
    10: _CellType("tetra10", 3, [0, 1, 2, 3, 4, 7, 5, 6, 8, 9]),
}


def region_tags(mesh: Mesh) -> IndexArray:
    """Return the tag of the smallest group that contains each cell, or 0 if none does."""
    tags = np.zeros(len(mesh.cells), dtype=np.int32)
    for group in sorted(mesh.groups, key=lambda group: -len(group.simplices)):
        if group.cell_indices is not None:
            tags[group.cell_indices] = group.tag
    return tags


def make_grid(
    points: FloatArray, cells: IndexArray, point_data: dict[str, Array], cell_data: dict[str, Array]
) -> "meshio.Mesh":
    """Build a grid of linear or quadratic triangles or tetrahedra, with nodes in VTK's order."""
    import meshio

    cell_type = _CELL_TYPE_BY_NODE_COUNT[cells.shape[1]]
    return meshio.Mesh(
        points,
        [(cell_type.name, cells[:, cell_type.node_order])],
        point_data=point_data,
        cell_data={name: [values] for name, values in cell_data.items()},
    )


def split_quadratic_cells(vtk_cells: IndexArray) -> IndexArray:
    """Split a grid's quadratic cells into the small linear cells between their nodes."""
    cell_type = _CELL_TYPE_BY_NODE_COUNT[vtk_cells.shape[1]]
    cells = vtk_cells[:, np.argsort(cell_type.node_order)]
    children = cells[:, CHILD_SIMPLICES[cell_type.dimension]]
    return children.reshape(-1, cell_type.dimension + 1)


def write_grid(grid: "meshio.Mesh", path: PathLike) -> None:
    """Write a grid as a .vtu file or as a legacy .vtk file. A failed write changes no file."""
    path = check_output_path(path, VTK_SUFFIXES)
    with atomic_write(path) as temporary_path, contextlib.redirect_stderr(io.StringIO()):
        # Legacy files are written in version 4.2, which every ParaView opens.
        file_format = "vtu" if temporary_path.suffix == ".vtu" else "vtk42"
        grid.write(temporary_path, file_format=file_format)


def write_collection(path: Path, files: Iterable[tuple[float, str]]) -> None:
    """Write a .pvd file, which lists other files for ParaView as pairs (time, relative path)."""
    with (
        atomic_write(path) as temporary_path,
        temporary_path.open("w", encoding="utf-8", errors="replace") as file,
    ):
        file.write('<?xml version="1.0"?>\n')
        file.write('<VTKFile type="Collection" version="0.1">\n')
        file.write("  <Collection>\n")
        for time, name in files:
            file.write(f'    <DataSet timestep="{time}" part="0" file={quoteattr(name)}/>\n')
        file.write("  </Collection>\n")
        file.write("</VTKFile>\n")
