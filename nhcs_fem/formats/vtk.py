"""VTK's files, read by VTK itself, and PyVista's data sets."""

import locale
import re
from pathlib import Path
from typing import Any

import numpy as np

from nhcs_fem.formats.regions import region_tags
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.raw_mesh import ElementBlock, NamedSet, RawMesh
from nhcs_fem.mesh.simplices import concatenate_ranges
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

# Linear, quadratic, Lagrange and Bézier cells all list their corners first.
_TYPES = {
    "vertex": (1,), "line": (3, 21, 35, 68, 75), "triangle": (5, 22, 34, 69, 76), "quad": (8, 9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78), "hexahedron": (11, 12, 25, 29, 33, 72, 79), "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37),
}  # fmt: skip
CELL_TYPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
_EMPTY, _POINTS, _POLYLINE, _STRIP, _POLYGON = 0, 2, 4, 6, 7
# Pixels and voxels list their corners by rows; a wedge is Gmsh's, reflected.
_TURNED = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6], 13: [0, 2, 1, 3, 5, 4]}
_CHAINS = {_POINTS: "vertex", _POLYLINE: "line", _STRIP: "triangle"}
_BEZIER = range(75, 81)  # Their other nodes are control points, which do not lie on the edges.
_COPY_OR_HIDDEN = 1 | 32  # among a cell's ghost flags


def read_vtk_dataset(path: Path) -> Any:
    """The file's data set. VTK reports trouble without raising, and may then give half of one."""
    import pyvista

    users_locale = locale.setlocale(locale.LC_ALL)
    caught = pyvista.VtkErrorCatcher(send_to_logging=False)
    try:
        with pyvista.vtk_verbosity("off"), caught:
            reader = pyvista.get_reader(path, force_ext=path.suffix.lower())
            reader.reader.Update()
            grid = reader.reader.GetOutputDataObject(0)
        causes = [event.alert for event in caught.events]
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        causes, grid = [str(error)], None
    finally:  # Some releases of VTK reset it, after which Python would take text for ASCII.
        locale.setlocale(locale.LC_ALL, users_locale)
    if causes or grid is None:
        cause = " ".join(" ".join(causes[:1]).replace(str(path), path.name).split())[:200].rstrip(
            "."
        )
        raise InputError(
            f"{path.name} cannot be read by VTK: {cause or 'it holds no data set'}. Export it again."
        )
    return pyvista.wrap(grid) if grid.IsA("vtkCompositeDataSet") else _checked(grid, path.name)


def _checked(grid: Any, name: str) -> Any:
    """VTK trusts a file's numbers, so its filters must not see them before this."""
    import pyvista
    from vtkmodules.util.numpy_support import vtk_to_numpy

    parts = {
        "vtkUnstructuredGrid": ("Cells",),
        "vtkPolyData": ("Verts", "Lines", "Polys", "Strips"),
    }
    for cells in filter(
        None, (getattr(grid, f"Get{part}")() for part in parts.get(grid.GetClassName(), ()))
    ):
        offsets, nodes = (
            vtk_to_numpy(cells.GetOffsetsArray()),
            vtk_to_numpy(cells.GetConnectivityArray()),
        )
        tidy = len(offsets) == 0 or (
            offsets[0] == 0 and offsets[-1] <= len(nodes) and (np.diff(offsets) >= 0).all()
        )
        if not tidy or (
            len(nodes) and not 0 <= nodes.min() <= nodes.max() < grid.GetNumberOfPoints()
        ):
            raise InputError(f"{name} is corrupt: a cell refers to a node that does not exist.")
    if not grid.IsA("vtkDataSet"):
        raise InputError(f"{name} holds no mesh.")
    return (
        pyvista.wrap(grid, validate=False)
        if "validate" in pyvista.wrap.__code__.co_varnames
        else pyvista.wrap(grid)
    )


def read_vtk(path: Path) -> RawMesh:
    """Read any of VTK's formats. The pieces of a partitioned file are joined."""
    listing = from_pyvista(read_vtk_dataset(path), path.name, triangulate=False)
    if len(re.findall(rb"<Piece\s", path.read_bytes())) > 1:
        _, first, same = np.unique(listing.points, axis=0, return_index=True, return_inverse=True)
        for block in listing.blocks:
            block.nodes = first[same.ravel()][block.nodes]
    return listing


def from_pyvista(grid: Any, name: str, triangulate: bool = True) -> RawMesh:
    """A PyVista data set, with its region array as groups. The blocks of a composite one are groups too."""
    import pyvista

    if isinstance(grid, pyvista.MultiBlock):
        return _composite(grid, name)
    if triangulate and isinstance(grid, pyvista.PolyData):
        grid = grid.triangulate()
    if not grid.n_cells:
        return RawMesh(np.empty((0, 3)))
    grid = grid if isinstance(grid, pyvista.UnstructuredGrid) else grid.cast_to_unstructured_grid()
    points = np.asarray(grid.points)
    types = np.array(grid.celltypes)
    nodes = np.asarray(grid.cell_connectivity, np.int64)
    offsets = np.asarray(pyvista.convert_array(grid.GetCells().GetOffsetsArray()), np.int64)
    if len(types) != len(offsets) - 1:
        raise InputError(f"{name} is corrupt: it does not give a type for each cell.")
    starts, counts, blocks = offsets[:-1], np.diff(offsets), []
    if len(ghosts := np.ravel(grid.cell_data.get("vtkGhostType", []))) == len(types):
        types[ghosts.astype(np.uint8) & _COPY_OR_HIDDEN > 0] = _EMPTY
    for kind in np.unique(types[types != _EMPTY]).tolist():
        own = np.flatnonzero(types == kind)
        if kind == _POLYGON:
            blocks += polygon_blocks(
                points, nodes[concatenate_ranges(starts[own], counts[own])], counts[own], own, name
            )
        elif kind in _CHAINS:
            corners = CELL_SHAPES[_CHAINS[kind]].corner_count
            links = np.maximum(counts[own] - corners + 1, 0)
            chain = nodes[concatenate_ranges(starts[own], links)[:, None] + np.arange(corners)]
            proper = (np.diff(np.sort(chain, axis=1), axis=1) > 0).all(
                axis=1
            )  # a strip turns by repeating a point
            blocks.append(
                ElementBlock(
                    _CHAINS[kind], chain[proper], file_positions=np.repeat(own, links)[proper]
                )
            )
        elif kind not in CELL_TYPES:
            raise InputError(
                f"{name} has cells of VTK's type {kind}, which are not supported. Triangulate it first."
            )
        elif counts[own].min() < CELL_SHAPES[CELL_TYPES[kind]].corner_count:
            raise InputError(f"{name} is corrupt: a {CELL_TYPES[kind]} has too few points.")
        else:
            node_count = (
                CELL_SHAPES[CELL_TYPES[kind]].corner_count if kind in _BEZIER else counts[own].min()
            )
            columns = _TURNED.get(kind, np.arange(node_count))
            blocks.append(
                ElementBlock(
                    CELL_TYPES[kind], nodes[starts[own, None] + columns], file_positions=own
                )
            )
    tags = region_tags(grid.cell_data, len(types))
    for block in blocks:
        block.tags = tags[block.file_positions]
    return RawMesh(points, blocks)


def _composite(grid: Any, name: str) -> RawMesh:
    whole, points = RawMesh(np.empty((0, 3))), [np.empty((0, 3))]
    for label, part in grid.recursive_iterator("items", skip_none=True):
        own = from_pyvista(_checked(part, name), name, triangulate=False)
        for block in own.blocks:
            assert block.file_positions is not None
            block.nodes, block.file_positions = (
                block.nodes + sum(map(len, points)),
                block.file_positions + whole.element_count,
            )
        whole.sets.append(NamedSet(label, whole.add_blocks(*own.blocks)))
        points.append(own.points)
    whole.points = np.concatenate(points)
    return whole


def polygon_blocks(
    points: Array, nodes: Array, counts: Array, places: Array, name: str
) -> list[ElementBlock]:
    """Polygons with so many of `nodes` each, at their `places` in the file. VTK cuts up those of over four."""
    starts, blocks = np.cumsum(counts) - counts, []
    for shape, corners in (("triangle", 3), ("quad", 4)):
        own = counts == corners
        blocks.append(
            ElementBlock(
                shape, nodes[starts[own, None] + np.arange(corners)], file_positions=places[own]
            )
        )
    if (own := counts > 4).any():
        import pyvista

        if not np.isfinite(points).all():
            raise InputError(f"{name} has a coordinate that is not finite.")
        listed = np.insert(
            nodes[concatenate_ranges(starts[own], counts[own])],
            np.cumsum(counts[own]) - counts[own],
            counts[own],
        )
        surface = pyvista.PolyData(
            np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).astype(float), listed
        )
        surface.cell_data["place"] = places[own]
        cut = surface.triangulate()
        if len(np.unique(cut.cell_data["place"] if cut.n_cells else [])) < own.sum():
            raise InputError(
                f"{name} has a polygon that cannot be cut into triangles. Triangulate it first."
            )
        blocks.append(
            ElementBlock(
                "triangle",
                np.array(cut.regular_faces, np.int64),
                file_positions=np.array(cut.cell_data["place"]),
            )
        )
    return blocks
