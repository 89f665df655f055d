"""Meshes from meshio, with the formats that we leave to it, and from scikit-fem."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from nhcs_fem.formats.regions import region_tags
from nhcs_fem.formats.vtk import polygon_blocks
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.raw_mesh import ElementBlock, NamedSet, RawMesh
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

_OTHER_NAMES = {"tetrahedron": "tetra", "quadrilateral": "quad"}


class _Ending:
    """Some of meshio's readers ask a cut-off file for its next line for ever."""

    _ends = 0

    def readline(self, *arguments: Any) -> Any:
        line = super().readline(*arguments)  # type: ignore[misc]
        self._ends += not line
        if self._ends > 100:
            raise EOFError("it is cut off")
        return line


class _Bytes(_Ending, io.BufferedReader): ...


class _Text(_Ending, io.TextIOWrapper): ...


_ENDLESS = {".ply": "ply", ".mdpa": "mdpa", ".off": "off", ".dat": "tecplot", ".tec": "tecplot"}


def read_meshio_file(path: Path) -> Any:
    """meshio prints, exits and raises at will: all become our error. What it prints is kept as `remarks`."""
    import meshio
    from meshio._mesh import topological_dimension

    topological_dimension.update(
        wedge15=3, pyramid13=3
    )  # meshio reads these cells, and then does not know them
    chatter = io.StringIO()
    try:
        with contextlib.redirect_stdout(chatter), contextlib.redirect_stderr(chatter):
            if kind := _ENDLESS.get(path.suffix.lower()):
                with _Bytes(io.FileIO(path)) as file:
                    mesh = meshio.read(
                        file if kind in ("ply", "mdpa") else _Text(file, errors="replace"), kind
                    )
            else:
                mesh = meshio.read(path)
    except (Exception, SystemExit) as error:
        cause = " ".join(
            (chatter.getvalue() if isinstance(error, SystemExit) else str(error)).split()
        )
        detail = f" meshio says: {cause[:300].rstrip('.')}." if cause else ""
        raise InputError(
            f"{path.name} cannot be read as a mesh: it is cut off, or is in no known format that goes by its suffix. "
            f"Export it again, or save it from Gmsh as .msh.{detail}"
        ) from error
    mesh.remarks = [
        " ".join(remark.split())[:200] for remark in chatter.getvalue().split("Warning:")[1:]
    ]
    return mesh


def read_by_meshio(path: Path) -> RawMesh:
    """Read any other format."""
    return from_meshio(read_meshio_file(path), path.name)


def _blocks(mesh: Any, name: str) -> list[ElementBlock]:
    """Each with its elements' places among all the cells."""
    blocks, first = [], 0
    for cells in mesh.cells:
        shape = re.sub(
            r"\d+$", "", cells.type.lower().removeprefix("vtk_lagrange_").replace("curve", "line")
        )
        shape, places = _OTHER_NAMES.get(shape, shape), first + np.arange(len(cells.data))
        if shape != "polygon" and shape not in CELL_SHAPES:
            raise InputError(
                f"{name} has {cells.type} cells, which are not supported. Triangulate it first."
            )
        nodes = np.asarray(cells.data, dtype=np.int64)
        if nodes.size and (
            nodes.ndim != 2
            or (shape in CELL_SHAPES and nodes.shape[1] < CELL_SHAPES[shape].corner_count)
        ):
            raise InputError(f"{name} is corrupt: a {shape} has too few points.")
        if shape in CELL_SHAPES:
            blocks.append(ElementBlock(shape, nodes, file_positions=places))
        elif nodes.size:
            if not 0 <= nodes.min() <= nodes.max() < len(mesh.points):
                raise InputError(f"{name} is corrupt: a cell refers to a node that does not exist.")
            blocks += polygon_blocks(
                mesh.points, nodes.ravel(), np.full(len(nodes), nodes.shape[1]), places, name
            )
        first += len(places)
    return blocks


def from_meshio(mesh: Any, name: str) -> RawMesh:
    """A `meshio.Mesh`, with its region array, sets, families and marked points as groups."""
    listing, counts = (
        RawMesh(mesh.points, _blocks(mesh, name)),
        [len(cells.data) for cells in mesh.cells],
    )
    listing.warnings += [
        f"{name}: meshio says: {remark}" for remark in dict.fromkeys(getattr(mesh, "remarks", ()))
    ]
    place_of = np.concatenate(
        [
            np.empty(0, np.int64),
            *(b.file_positions for b in listing.blocks if b.file_positions is not None),
        ]
    )
    arrays = {
        key: np.concatenate([np.ravel(part) for part in parts])
        for key, parts in mesh.cell_data.items()
        if len(parts)
    }
    if families := getattr(mesh, "cell_tags", None):  # MED
        for label, chosen in _families(
            families, arrays.pop("cell_tags", np.zeros(sum(counts)))[place_of]
        ).items():
            listing.sets.append(NamedSet(label, chosen))
    tags = region_tags(arrays, sum(counts))
    for block in listing.blocks:
        block.tags = tags[block.file_positions]
    if {"gmsh:physical", "netgen:index"} & arrays.keys():
        named = {label: np.ravel(entry) for label, entry in mesh.field_data.items()}
        listing.group_names = {
            (int(e[1]), int(e[0])): label for label, e in named.items() if len(e) == 2
        }
    for label, members in mesh.cell_sets.items():
        if not label.startswith("gmsh:"):
            listing.sets.append(
                NamedSet(label, np.flatnonzero(_chosen(members, counts, name)[place_of]))
            )
    points = _families(
        getattr(mesh, "point_tags", None) or {}, mesh.point_data.get("point_tags", np.zeros(0))
    )
    for label, rows in (points | mesh.point_sets).items():
        listing.sets.append(NamedSet(label, listing.add_nodes(rows)))
    if "medit:ref" in mesh.point_data:
        listing.add_marked_nodes(np.ravel(mesh.point_data["medit:ref"]))
    return listing


def _families(families: dict[int, list[str]], family_of: Array) -> dict[str, Array]:
    """The members of each group, where a family lists the groups that its members are in."""
    labels = dict.fromkeys(label for groups in families.values() for label in groups)
    return {
        label: np.flatnonzero(
            np.isin(family_of, [key for key, groups in families.items() if label in groups])
        )
        for label in labels
    }


def _chosen(members: list[Any], counts: list[int], name: str) -> Array:
    parts = [np.zeros(count, dtype=bool) for count in counts]
    try:
        for part, rows in zip(parts, members, strict=False):
            part[np.asarray([] if rows is None else rows, dtype=np.int64)] = True
    except (IndexError, ValueError) as error:
        raise InputError(
            f"{name} is corrupt: a cell set refers to cells that do not exist."
        ) from error
    return np.concatenate([np.zeros(0, dtype=bool), *parts])


def from_skfem(mesh: Any, name: str) -> RawMesh:
    """A scikit-fem mesh, with its named subdomains and boundaries as groups."""
    from skfem.io.meshio import to_meshio

    try:
        listing = from_meshio(to_meshio(mesh, encode_cell_data=False), name)
    except KeyError:
        raise InputError(
            f"{name} is a {type(mesh).__name__}. Periodic and discontinuous meshes are not supported: give the mesh "
            "that it was made from."
        ) from None
    listing.sets += [
        NamedSet(label, np.arange(mesh.nelements)[rows])
        for label, rows in (mesh.subdomains or {}).items()
    ]
    for label, rows in (mesh.boundaries or {}).items():
        corners = mesh.facets.T[np.asarray(rows)].astype(np.int64)
        shape = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}[corners.shape[1]]
        listing.sets.append(NamedSet(label, listing.add_blocks(ElementBlock(shape, corners))))
    return listing
