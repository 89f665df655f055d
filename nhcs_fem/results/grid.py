"""A mesh with fields on it, as meshio holds it and as VTK files store it."""

import contextlib
import io
from typing import Any

import numpy as np

from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.files import PathLike, atomic, check_output

VTK_SUFFIXES = (".vtu", ".vtk")


def region_tags(mesh: Mesh) -> Array:
    """Each cell's group tag: the smallest group's if it is in several, 0 if in none."""
    tags = np.zeros(len(mesh.cells), dtype=np.int32)
    for group in sorted(mesh.groups, key=lambda group: -len(group.simplices)):
        if group.cells is not None:
            tags[group.cells] = group.tag
    return tags


def make_grid(points: Array, cells: Array, point_data: dict[str, Array], cell_data: dict[str, Array]) -> Any:
    """A `meshio.Mesh` of triangles or tetrahedra."""
    import meshio

    blocks = [("triangle" if cells.shape[1] == 3 else "tetra", cells)]
    return meshio.Mesh(points, blocks, point_data, {name: [values] for name, values in cell_data.items()})


def write_grid(grid: Any, path: PathLike) -> None:
    """Write a `meshio.Mesh` as .vtu or legacy .vtk."""
    path = check_output(path, VTK_SUFFIXES)
    with atomic(path) as scratch, contextlib.redirect_stderr(io.StringIO()):
        # Legacy files are written in version 4.2, which every ParaView opens.
        grid.write(scratch, file_format="vtu" if scratch.suffix == ".vtu" else "vtk42")
