"""Meshes from other libraries: meshio and the formats that it reads, scikit-fem and PyVista."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from nhcs_fem.arrays import Array
from nhcs_fem.errors import InputError
from nhcs_fem.mesh.build import NO_GROUP, Block, Listing
from nhcs_fem.mesh.split import SHAPES

# Integer cell arrays that number regions, by the names that exporters give them, best first.
_REGION_ARRAYS = (
    "gmsh:physical", "region", "regions", "regionid", "materialids", "material", "mat_id", "cellentityids",
    "subdomains", "cell_tags", "medit:ref", "nastran:ref", "tetgen:ref", "netgen:index", "su2:tag",
    "avsucd:material", "ugrid:ref",
)  # fmt: skip
_ZERO_IS_NONE = ("gmsh:physical", "medit:ref", "cell_tags", "su2:tag", "ugrid:ref")
_OTHER_NAMES = {"tetrahedron": "tetra", "quadrilateral": "quad"}


def meshio_file(path: Path, file_format: str | None = None) -> Any:
    """Read any format but Gmsh's. meshio prints, exits and raises at will: all become our error."""
    import meshio

    chatter = io.StringIO()
    try:
        with contextlib.redirect_stdout(chatter), contextlib.redirect_stderr(chatter):
            return meshio.read(path, file_format)
    except (Exception, SystemExit) as error:
        cause = " ".join((chatter.getvalue() if isinstance(error, SystemExit) else str(error)).split())
        kind = "an ANSYS mesh" if file_format == "ansys" else "a mesh"
        raise InputError(
            f"{path.name} cannot be read as {kind}: {cause[:300].rstrip('.') or type(error).__name__}. "
            "Export it again, or save it from Gmsh as .msh."
        ) from error


def _shape(cell_type: str, name: str) -> str:
    shape = re.sub(r"\d+$", "", cell_type.lower().removeprefix("vtk_lagrange_").replace("curve", "line"))
    shape = _OTHER_NAMES.get(shape, shape)
    if shape not in SHAPES:
        raise InputError(f"{name} has {cell_type} cells, which are not supported. Triangulate it first.")
    return shape


def _add_set(listing: Listing, label: str, blocks: list[Block]) -> None:
    """Add named elements as a group in each of their dimensions, under a tag that is still free."""
    for dim in {SHAPES[block.shape].dim for block in blocks if len(block.nodes)}:
        if any(key[0] == dim and known == label for key, known in listing.names.items()):
            continue
        taken = [int(np.max(block.tags, initial=0)) for block in listing.blocks]
        tag = 1 + max(taken + [tag for _, tag in listing.names], default=0)
        listing.names[dim, tag] = label
        listing.blocks += [Block(b.shape, b.nodes, tag) for b in blocks if SHAPES[b.shape].dim == dim]


def _region_tags(mesh: Any) -> list[Array | int]:
    arrays = {key.lower(): values for key, values in mesh.cell_data.items()}
    for key in _REGION_ARRAYS:
        values = [np.asarray(block).ravel() for block in arrays.get(key, ())]
        fits = [len(v) for v in values] == [len(block.data) for block in mesh.cells]
        if fits and all(v.dtype.kind in "iuf" and (v == np.floor(v)).all() for v in values):
            absent = 0 if key in _ZERO_IS_NONE else NO_GROUP
            return [np.where(v == absent, NO_GROUP, np.abs(v)).astype(np.int64) for v in values]
    return [NO_GROUP] * len(mesh.cells)


def from_meshio(mesh: Any, name: str) -> Listing:
    """A `meshio.Mesh`, with its region array, cell sets and point sets as groups."""
    blocks = [
        Block(_shape(block.type, name), np.asarray(block.data, dtype=np.int64), tags)
        for block, tags in zip(mesh.cells, _region_tags(mesh), strict=True)
    ]
    listing = Listing(mesh.points, list(blocks))
    if "gmsh:physical" in mesh.cell_data:
        named = {label: np.ravel(entry) for label, entry in mesh.field_data.items()}
        listing.names = {(int(e[1]), int(e[0])): label for label, e in named.items() if len(e) == 2}
    try:
        for label, members in mesh.cell_sets.items():
            if not label.startswith("gmsh:"):
                chosen = [
                    Block(block.shape, block.nodes[np.asarray(rows, dtype=np.int64)])
                    for block, rows in zip(blocks, members, strict=False)
                    if rows is not None
                ]
                _add_set(listing, label, chosen)
    except (IndexError, ValueError) as error:
        raise InputError(f"{name} is corrupt: a cell set refers to cells that do not exist.") from error
    for label, rows in mesh.point_sets.items():
        _add_set(listing, label, [Block("vertex", np.asarray(rows, dtype=np.int64).reshape(-1, 1))])
    return listing


def from_skfem(mesh: Any, name: str) -> Listing:
    """A scikit-fem mesh, with its named subdomains and boundaries as groups."""
    from skfem.io.meshio import to_meshio

    listing = from_meshio(to_meshio(mesh, encode_cell_data=False), name)
    cells = listing.blocks[0]
    for label, rows in (mesh.subdomains or {}).items():
        _add_set(listing, label, [Block(cells.shape, cells.nodes[rows])])
    for label, rows in (mesh.boundaries or {}).items():
        corners = mesh.facets.T[np.asarray(rows)].astype(np.int64)
        _add_set(listing, label, [Block({2: "line", 3: "triangle", 4: "quad"}[corners.shape[1]], corners)])
    return listing


def from_pyvista(grid: Any, name: str) -> Listing:
    """A PyVista data set, with its region array as groups."""
    import pyvista

    if isinstance(grid, pyvista.PolyData):
        grid = grid.triangulate()
    return from_meshio(pyvista.to_meshio(grid.cast_to_unstructured_grid()), name)
