"""MED files, as Salome, Code_Aster and Gmsh write them.

Each node and each element belongs to one family, and a family lists the groups that its members are in.
"""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nhcs_fem.formats.hdf5 import read_dataset
from nhcs_fem.formats.regions import is_region_array, region_tags
from nhcs_fem.formats.vtk import polygon_blocks
from nhcs_fem.mesh.raw_mesh import ElementBlock, NamedSet, RawMesh
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError, join_names
from nhcs_fem.utils.files import decode_text

# MED lists the mid-side nodes of all these in VTK's order.
_TYPES = {
    "vertex": ("PO1",),
    "line": ("SE2", "SE3", "SE4"),
    "triangle": ("TR3", "TR6", "TR7"),
    "quad": ("QU4", "QU8", "QU9"),
    "tetra": ("TE4", "T10"),
    "pyramid": ("PY5", "P13"),
    "wedge": ("PE6", "P15", "P18"),
    "hexahedron": ("HE8", "H20", "H27"),
}
_SHAPES = {med_type: shape for shape, med_types in _TYPES.items() for med_type in med_types}
_POLYGON = "POG"
_NAME_BYTES = 80  # of each group's name, which is padded with zeros or blanks


def read_med(path: Path) -> RawMesh:
    """Read the mesh and its groups."""
    if not h5py.is_hdf5(path):
        raise InputError(
            f"{path.name} is not a MED file, which is stored as HDF5. Export it again."
        )
    try:
        with h5py.File(path, "r") as file:
            return _read_mesh(file, path.name)
    except InputError:
        raise
    except (
        OSError,
        RuntimeError,
        KeyError,
        IndexError,
        AttributeError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(
            f"{path.name} is cut off or damaged: its nodes and elements are not where a MED file has them. "
            "Export it again."
        ) from error


def _read_mesh(file: h5py.File, name: str) -> RawMesh:
    mesh_names = list(file.get("ENS_MAA", ()))
    if len(mesh_names) != 1:
        raise InputError(
            f"{name} must hold one mesh, and holds these: {join_names(mesh_names)}. Export one alone."
        )
    mesh = file["ENS_MAA"][mesh_names[0]]
    if mesh.attrs.get("TYP", 0) != 0:
        raise InputError(f"{name} holds a structured grid. Export it as an unstructured mesh.")
    axes = int(mesh.attrs.get("ESP", mesh.attrs.get("DIM")))
    if (
        "NOE" not in mesh
    ):  # Since version 3, a mesh has time steps. The first has all its nodes and elements.
        mesh = next(iter(mesh.values()))
    points = read_dataset(mesh["NOE/COO"], name).reshape(axes, -1).T

    cell_groups = mesh.get("MAI", {})
    blocks, cell_families = _read_cells(cell_groups, points, name)
    result = RawMesh(points, blocks)
    places = np.concatenate(
        [
            cell_families[:0],
            *(block.file_positions for block in blocks if block.file_positions is not None),
        ]
    )

    families = mesh.get("FAS") or file.get("FAS", {}).get(mesh_names[0], {})
    families_by_group = _families_by_group(families.get("ELEME", {}), name)
    for label, numbers in families_by_group.items():
        result.sets.append(NamedSet(label, np.flatnonzero(np.isin(cell_families[places], numbers))))
    cell_arrays = _read_region_fields(file.get("CHA", {}), list(cell_groups), name)
    if (
        not families_by_group
    ):  # The families' numbers are then all that tells one face or body from another.
        cell_arrays["cell_tags"] = cell_families
    tags = region_tags(cell_arrays, len(cell_families))
    for block in blocks:
        block.tags = tags[block.file_positions]

    node_families = _families_of(mesh["NOE"], len(points), name)
    for label, numbers in _families_by_group(families.get("NOEUD", {}), name).items():
        result.sets.append(
            NamedSet(label, result.add_nodes(np.flatnonzero(np.isin(node_families, numbers))))
        )
    return result


def _read_cells(cell_groups: Any, points: Array, name: str) -> tuple[list[ElementBlock], Array]:
    """Read the elements of each type, and the family of every element."""
    blocks = []
    families = np.empty(0, np.int64)
    for med_type, group in cell_groups.items():
        if med_type not in (*_SHAPES, _POLYGON) or "NOD" not in group:
            raise InputError(
                f"{name} has elements of MED's type {med_type:.8}, which are not supported. Mesh the part with "
                "triangles, quadrangles, tetrahedra, hexahedra, prisms or pyramids."
            )
        nodes = read_dataset(group["NOD"], name).astype(np.int64) - 1
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(points):
            raise InputError(f"{name} is corrupt: a cell refers to a node that does not exist.")
        if med_type == _POLYGON:
            corner_counts = np.diff(read_dataset(group["INN"], name).astype(np.int64))
            places = len(families) + np.arange(len(corner_counts))
            blocks += polygon_blocks(points, nodes, corner_counts, places, name)
        else:
            nodes_per_cell = int("".join(filter(str.isdigit, med_type)))
            nodes = nodes.reshape(nodes_per_cell, -1).T
            places = len(families) + np.arange(len(nodes))
            blocks.append(ElementBlock(_SHAPES[med_type], nodes, file_positions=places))
        families = np.concatenate([families, _families_of(group, len(places), name)])
    return blocks, families


def _families_of(group: h5py.Group, count: int, name: str) -> Array:
    """Read the family of each node or element. It is zero if the file gives none."""
    if "FAM" not in group:
        return np.zeros(count, np.int64)
    return read_dataset(group["FAM"], name).astype(np.int64).reshape(count)


def _families_by_group(families: Any, name: str) -> dict[str, list[int]]:
    """List the numbers of the families in each group. A family may be in no group at all."""
    numbers: dict[str, list[int]] = {}
    for family in families.values():
        padded_names = (
            read_dataset(family["GRO/NOM"], name).tobytes() if "GRO/NOM" in family else b""
        )
        for start in range(0, len(padded_names), _NAME_BYTES):
            label = decode_text(
                padded_names[start : start + _NAME_BYTES].partition(b"\0")[0]
            ).strip()
            numbers.setdefault(label, []).append(int(family.attrs["NUM"]))
    return numbers


def _read_region_fields(fields: Any, med_types: list[str], name: str) -> dict[str, Array]:
    """Read the fields that have a name such as "region", and a value for every element."""
    arrays = {}
    for field_name in filter(is_region_array, fields):
        for step in list(fields[field_name].values())[:1]:
            paths = [f"MAI.{med_type}/MED_NO_PROFILE_INTERNAL/CO" for med_type in med_types]
            if paths and all(path in step for path in paths):
                arrays[field_name] = np.concatenate(
                    [read_dataset(step[path], name) for path in paths]
                )
    return arrays
