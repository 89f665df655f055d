"""A mesh with fields on it, as meshio holds it and as VTK files store it."""

import contextlib
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.refine import CHILD_SIMPLICES
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.files import PathLike, atomic_write, check_output_path

VTK_SUFFIXES = (".vtu", ".vtk")
# By their nodes: VTK's name, and its order of them.
_CELLS = {
    3: ("triangle", [0, 1, 2]),
    4: ("tetra", [0, 1, 2, 3]),
    6: ("triangle6", [0, 1, 2, 3, 5, 4]),
    10: ("tetra10", [0, 1, 2, 3, 4, 7, 5, 6, 8, 9]),
}


def region_tags(mesh: Mesh) -> Array:
    """Each cell's group tag: the smallest group's if it is in several, 0 if in none."""
    tags = np.zeros(len(mesh.cells), dtype=np.int32)
    for group in sorted(mesh.groups, key=lambda group: -len(group.simplices)):
        if group.cell_indices is not None:
            tags[group.cell_indices] = group.tag
    return tags


def make_grid(
    points: Array, cells: Array, point_data: dict[str, Array], cell_data: dict[str, Array]
) -> Any:
    """A `meshio.Mesh` of linear or quadratic triangles or tetrahedra."""
    import meshio

    name, order = _CELLS[cells.shape[1]]
    blocks = [(name, cells[:, order])]
    return meshio.Mesh(
        points, blocks, point_data, {name: [values] for name, values in cell_data.items()}
    )


def linear_pieces(cells: Array) -> Array:
    """The small linear cells between the nodes of a grid's quadratic ones."""
    dim = 2 if cells.shape[1] == 6 else 3
    return cells[:, np.argsort(_CELLS[cells.shape[1]][1])][:, CHILD_SIMPLICES[dim]].reshape(
        -1, dim + 1
    )


def write_grid(grid: Any, path: PathLike) -> None:
    """Write a `meshio.Mesh` as .vtu or legacy .vtk."""
    path = check_output_path(path, VTK_SUFFIXES)
    with atomic_write(path) as scratch, contextlib.redirect_stderr(io.StringIO()):
        # Legacy files are written in version 4.2, which every ParaView opens.
        grid.write(scratch, file_format="vtu" if scratch.suffix == ".vtu" else "vtk42")


def write_collection(path: Path, files: Iterable[tuple[float, str]]) -> None:
    """A .pvd file, which lists others by their times."""
    with (
        atomic_write(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="replace") as file,
    ):
        file.write(
            '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n  <Collection>\n'
        )
        file.writelines(
            f'    <DataSet timestep="{time}" part="0" file={quoteattr(name)}/>\n'
            for time, name in files
        )
        file.write("  </Collection>\n</VTKFile>\n")
