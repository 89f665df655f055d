"""Reading MED files, as Salome, Code_Aster and Gmsh write them.

A MED file is an HDF5 file whose groups have abbreviated French names:

    ENS_MAA/<mesh>          a mesh. Its attribute TYP is 0 if it is unstructured. ESP is the
                            dimension of its space, and DIM that of its cells
    ENS_MAA/<mesh>/<time step>/
        NOE/COO             the nodes' coordinates: all the x, then all the y, and so on
        NOE/FAM             the family of each node
        MAI/<type>/NOD      the cells' nodes, counted from 1: the first node of every cell, then
                            the second node of every cell, and so on
        MAI/<type>/FAM      the family of each cell
    FAS/<mesh>/             the families. Some files keep FAS beside NOE and MAI instead
        ELEME/<family>      a family of cells, with its number NUM and its groups in GRO/NOM
        NOEUD/<family>      a family of nodes, in the same form
    CHA/<field>             a field of values. It is ignored unless it holds region numbers

Each node and each cell belongs to one *family*, which lists the groups that its members are in.

A *cell* here is an entry of the file, and an *element* is an entry of the `RawMesh`. They are
numbered differently, since polygons are sorted by shape and may be cut into several elements.
"""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nhcs_fem.formats.element_blocks import assign_tags, gather_file_positions, make_polygon_blocks
from nhcs_fem.formats.hdf5 import read_dataset
from nhcs_fem.formats.regions import find_region_tags, is_region_array
from nhcs_fem.mesh.raw_mesh import ElementBlock, NamedSet, RawMesh
from nhcs_fem.utils.arrays import Array, FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError, join_names
from nhcs_fem.utils.files import decode_text

# The digits in a type's name are its number of nodes. A `RawMesh` needs the mid-side nodes in VTK's
# order of edges, which MED shares. The sense in which the corners run does not matter, since
# `build_mesh` orients the cells.
_SHAPE_BY_MED_TYPE = {
    "PO1": "vertex",
    **dict.fromkeys(("SE2", "SE3", "SE4"), "line"),
    **dict.fromkeys(("TR3", "TR6", "TR7"), "triangle"),
    **dict.fromkeys(("QU4", "QU8", "QU9"), "quad"),
    **dict.fromkeys(("TE4", "T10"), "tetra"),
    **dict.fromkeys(("PY5", "P13"), "pyramid"),
    **dict.fromkeys(("PE6", "P15", "P18"), "wedge"),
    **dict.fromkeys(("HE8", "H20", "H27"), "hexahedron"),
}
# Polygons list their nodes one polygon after another, and INN has the start of each.
_POLYGON_TYPE = "POG"
# A group's name is padded to this length with zeros or blanks.
_GROUP_NAME_BYTES = 80
# A field's values are at this path if it covers all the cells of a type. A field on only some of
# them has a *profile*, MED's word for a subset.
_VALUES_WITHOUT_PROFILE = "MED_NO_PROFILE_INTERNAL/CO"
# Reading a damaged file can raise any of these.
_DAMAGE_ERRORS = (
    OSError,
    RuntimeError,
    KeyError,
    IndexError,
    AttributeError,
    TypeError,
    ValueError,
)


def read_med(path: Path) -> RawMesh:
    """Read the mesh and the groups of a MED file, which must hold exactly one mesh."""
    if not h5py.is_hdf5(path):
        raise InputError(
            f"{path.name} is not a MED file, which is stored as HDF5. Export it again."
        )
    try:
        with h5py.File(path, "r") as file:
            return _read_mesh(file, path.name)
    except InputError:
        raise
    except _DAMAGE_ERRORS as error:
        raise InputError(
            f"{path.name} is cut off or damaged: its nodes and elements are not where a MED file "
            "has them. Export it again."
        ) from error


def _read_mesh(file: h5py.File, file_name: str) -> RawMesh:
    mesh_name = _find_mesh_name(file, file_name)
    mesh = file["ENS_MAA"][mesh_name]
    if mesh.attrs.get("TYP", 0) != 0:
        raise InputError(f"{file_name} holds a structured grid. Export it as an unstructured mesh.")
    # A file without ESP has as many coordinates as its cells have dimensions.
    axis_count = int(mesh.attrs.get("ESP", mesh.attrs.get("DIM")))
    if "NOE" not in mesh:
        # Since version 3, a mesh has time steps. The first has all its nodes and elements.
        mesh = next(iter(mesh.values()))
    points = read_dataset(mesh["NOE/COO"], file_name).reshape(axis_count, -1).T
    cells_by_type = mesh.get("MAI", {})
    blocks, family_of_cell = _read_cells(cells_by_type, points, file_name)
    raw_mesh = RawMesh(points, blocks)

    families = mesh.get("FAS")
    if not families:
        families = file.get("FAS", {}).get(mesh_name, {})
    cell_groups = _read_groups(families.get("ELEME", {}), file_name)
    cell_of_element = gather_file_positions(blocks)
    family_of_element = family_of_cell[cell_of_element]
    for label, family_numbers in cell_groups.items():
        elements = np.flatnonzero(np.isin(family_of_element, family_numbers))
        raw_mesh.sets.append(NamedSet(label, elements))

    cell_arrays = _read_region_fields(file.get("CHA", {}), list(cells_by_type), file_name)
    if not cell_groups:  # The families are then all that tells one face or body from another.
        cell_arrays["cell_tags"] = family_of_cell  # `find_region_tags` knows this name.
    assign_tags(blocks, find_region_tags(cell_arrays, len(family_of_cell)))

    family_of_node = _read_families(mesh["NOE"], len(points), file_name)
    for label, family_numbers in _read_groups(families.get("NOEUD", {}), file_name).items():
        nodes = np.flatnonzero(np.isin(family_of_node, family_numbers))
        raw_mesh.sets.append(NamedSet(label, raw_mesh.add_point_elements(nodes)))
    return raw_mesh


def _find_mesh_name(file: h5py.File, file_name: str) -> str:
    mesh_names = list(file.get("ENS_MAA", ()))
    if not mesh_names:
        raise InputError(
            f"{file_name} must hold one mesh, and holds none. Export it again, with its mesh."
        )
    if len(mesh_names) > 1:
        raise InputError(
            f"{file_name} must hold one mesh, and holds these: {join_names(mesh_names)}. "
            "Export one alone."
        )
    return mesh_names[0]


def _read_cells(
    cells_by_type: Any, points: FloatArray, file_name: str
) -> tuple[list[ElementBlock], IndexArray]:
    """Read the cells of each type. Return their blocks, and the family of each cell in the file."""
    blocks = []
    family_of_cell: IndexArray = np.empty(0, np.int64)
    for med_type, cells in cells_by_type.items():
        # Cells without NOD are refused too, since only their nodal connectivity can be read. The
        # type's name comes from the file, so the message cuts it short.
        if med_type not in (*_SHAPE_BY_MED_TYPE, _POLYGON_TYPE) or "NOD" not in cells:
            raise InputError(
                f"{file_name} has elements of MED's type {med_type:.8}, which are not supported. "
                "Mesh the part with triangles, quadrangles, tetrahedra, hexahedra, prisms or "
                "pyramids."
            )
        nodes = read_dataset(cells["NOD"], file_name).astype(np.int64) - 1
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(points):
            raise InputError(
                f"{file_name} is corrupt: a cell refers to a node that does not exist."
            )
        if med_type == _POLYGON_TYPE:
            polygon_starts = read_dataset(cells["INN"], file_name).astype(np.int64)
            corner_counts: IndexArray = polygon_starts[1:] - polygon_starts[:-1]
            positions = len(family_of_cell) + np.arange(len(corner_counts))
            blocks += make_polygon_blocks(points, nodes, corner_counts, positions, file_name)
        else:
            nodes_per_cell = int("".join(filter(str.isdigit, med_type)))
            nodes = nodes.reshape(nodes_per_cell, -1).T
            positions = len(family_of_cell) + np.arange(len(nodes))
            shape = _SHAPE_BY_MED_TYPE[med_type]
            blocks.append(ElementBlock(shape, nodes, file_positions=positions))
        families = _read_families(cells, len(positions), file_name)
        family_of_cell = np.concatenate([family_of_cell, families])
    return blocks, family_of_cell


def _read_families(members: h5py.Group, count: int, file_name: str) -> IndexArray:
    """Read the family of each node or cell. It is zero if the file gives none."""
    if "FAM" not in members:
        return np.zeros(count, np.int64)
    return read_dataset(members["FAM"], file_name).astype(np.int64).reshape(count)


def _read_groups(families: Any, file_name: str) -> dict[str, list[int]]:
    """Return the numbers of the families in each group. A family may be in no group at all."""
    numbers_by_group: dict[str, list[int]] = {}
    for family in families.values():
        if "GRO/NOM" not in family:
            continue
        padded_names = read_dataset(family["GRO/NOM"], file_name).tobytes()
        for start in range(0, len(padded_names), _GROUP_NAME_BYTES):
            padded_name = padded_names[start : start + _GROUP_NAME_BYTES]
            label = decode_text(padded_name.partition(b"\0")[0]).strip()
            numbers_by_group.setdefault(label, []).append(int(family.attrs["NUM"]))
    return numbers_by_group


def _read_region_fields(fields: Any, med_types: list[str], file_name: str) -> dict[str, Array]:
    """Read the fields that may hold region numbers, at their first time step.

    Such a field has a name like "region", and a value for every cell.
    """
    value_paths = [f"MAI.{med_type}/{_VALUES_WITHOUT_PROFILE}" for med_type in med_types]
    arrays = {}
    for field_name in filter(is_region_array, fields):
        steps = list(fields[field_name].values())
        if steps and value_paths and all(path in steps[0] for path in value_paths):
            values = [read_dataset(steps[0][path], file_name) for path in value_paths]
            arrays[field_name] = np.concatenate(values)
    return arrays
