"""XDMF files, as FEniCS, FEniCSx, meshio and ParaView write them.

The first grid is the mesh. A later grid on the same points marks some of its cells or facets with tags.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from nhcs_fem.formats.hdf5 import read_dataset
from nhcs_fem.formats.regions import region_tags
from nhcs_fem.formats.text import MAX_FILE_BYTES
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.raw_mesh import NO_GROUP, ElementBlock, NamedSet, RawMesh
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import kernel
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import check_readable, resolve_named_file

MAX_NESTING = 32  # of collections of grids, and of references to data
MOST_TAGS = 1000  # An array of whole numbers with more values than this numbers its cells, and marks no regions.
_SHAPES = {
    "polyvertex": "vertex", "polyline": "line", "edge": "line", "triangle": "triangle", "tri": "triangle",
    "quadrilateral": "quad", "quad": "quad", "tetrahedron": "tetra", "tet": "tetra", "pyramid": "pyramid",
    "wedge": "wedge", "hexahedron": "hexahedron", "hex": "hexahedron",
}  # fmt: skip
# In a mixed topology, each cell starts with its code. One with no fixed number of nodes then gives that number.
_MIXED_CELLS = {
    1: ("vertex", 0), 2: ("line", 0), 4: ("triangle", 3), 5: ("quad", 4), 6: ("tetra", 4), 7: ("pyramid", 5),
    8: ("wedge", 6), 9: ("hexahedron", 8), 34: ("line", 3), 35: ("quad", 9), 36: ("triangle", 6), 37: ("quad", 8),
    38: ("tetra", 10), 39: ("pyramid", 13), 40: ("wedge", 15), 41: ("wedge", 18), 48: ("hexahedron", 20),
    49: ("hexahedron", 24), 50: ("hexahedron", 27),
}  # fmt: skip
_NUMBER_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def read_xdmf(path: Path) -> RawMesh:
    """Read the mesh and its tags."""
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(
            f"{path.name} is cut off, or is no XDMF file: its XML ends or breaks at {error}."
        ) from error
    try:
        return _Document(path, root).listing()
    except InputError:
        raise
    except (
        OSError,
        KeyError,
        IndexError,
        AttributeError,
        TypeError,
        ValueError,
        SyntaxError,
    ) as error:
        raise InputError(
            f"{path.name} is damaged: an array of its mesh is missing, or has not the size that it states. "
            "Export it again."
        ) from error


class _Document:
    """An XDMF file, whose arrays may be in other files beside it."""

    def __init__(self, path: Path, root: Element) -> None:
        self._path = path
        self._name = path.name
        self._root = root

    def listing(self) -> RawMesh:
        grids = [
            grid
            for domain in self._root.findall("Domain")
            for grid in self._uniform_grids(domain, depth=0)
        ]
        if (
            not grids
            or not self._has_data(grids[0], "Geometry")
            or not self._has_data(grids[0], "Topology")
        ):
            raise InputError(
                f"{self._name} holds no unstructured mesh: a Grid with a Topology and a Geometry."
            )
        result = RawMesh(self._points(grids[0]))
        blocks: list[ElementBlock] = []
        for grid in grids:
            if grid is not grids[0] and not self._has_points(grid, result.points):
                result.warnings.append(
                    f'{self._name}: the grid "{grid.get("Name", ""):.60}" has other points than the first, and is '
                    "left out. Export the whole mesh as one grid."
                )
                continue
            if self._has_data(grid, "Topology"):
                blocks = self._blocks(grid)
            elif not self._attributes(grid, "cell"):  # It only holds a result at the nodes.
                continue
            self._add_grid(result, grid, blocks)
        return result

    def _uniform_grids(self, parent: Element, depth: int) -> Iterator[Element]:
        """Walk through the collections. Of a series in time, only the first instant counts."""
        if depth > MAX_NESTING:
            raise InputError(
                f"{self._name} has grids that are nested deeper than the limit of {MAX_NESTING}."
            )
        is_series = parent.get("CollectionType", "").lower() == "temporal"
        for grid in parent.findall("Grid")[: 1 if is_series else None]:
            if grid.find("Grid") is None:
                yield grid
            else:
                yield from self._uniform_grids(grid, depth + 1)

    def _has_data(self, grid: Element, tag: str) -> bool:
        """Tell whether a grid has a Topology or a Geometry of its own, rather than a reference to another's."""
        return grid.find(f"{tag}/DataItem") is not None

    def _has_points(self, grid: Element, points: Array) -> bool:
        """Tell whether a later grid lies on the first one's points."""
        if self._has_data(grid, "Geometry"):
            return np.array_equal(self._points(grid), points)
        references = [
            child.get("xpointer", "") + (child.text or "")
            for child in grid
            if child.tag != "Attribute"
        ]
        named = re.search(r"""@Name=["']([^"']*)["']\]/Geometry""", " ".join(references))
        for other in self._root.iter("Grid") if named else ():
            if named and other.get("Name") == named[1] and self._has_data(other, "Geometry"):
                return np.array_equal(self._points(other), points)
        return True

    def _points(self, grid: Element) -> Array:
        geometry = grid.findall("Geometry")[0]
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self._array(item) for item in geometry.findall("DataItem")]
        if layout in ("XY", "XYZ"):
            return arrays[0].reshape(-1, len(layout))
        if layout in ("X_Y", "X_Y_Z"):
            return np.column_stack([array.ravel() for array in arrays])
        raise InputError(
            f"{self._name} holds a structured grid. Export it as an unstructured mesh, or as a .vtu."
        )

    def _blocks(self, grid: Element) -> list[ElementBlock]:
        """Read a grid's cells, each with its place among them."""
        topology = grid.findall("Topology")[0]
        kind = topology.get("TopologyType", topology.get("Type", "")).lower()
        numbers = self._array(topology.findall("DataItem")[0]).astype(np.int64)
        if kind == "mixed":
            return self._mixed_blocks(numbers.ravel())
        family, _, stated_nodes = kind.partition("_")
        if family not in _SHAPES:
            raise InputError(
                f'{self._name} has cells of type "{kind:.30}", which are not supported. Triangulate it.'
            )
        shape = _SHAPES[family]
        nodes_per_cell = int(stated_nodes or CELL_SHAPES[shape].corner_count)
        if numbers.ndim == 2 and numbers.shape[1] >= nodes_per_cell:
            nodes_per_cell = numbers.shape[1]
        nodes = numbers.reshape(-1, nodes_per_cell) - int(topology.get("BaseOffset", 0))
        return [ElementBlock(shape, nodes, file_positions=np.arange(len(nodes)))]

    def _mixed_blocks(self, numbers: Array) -> list[ElementBlock]:
        node_counts = np.full(max(_MIXED_CELLS) + 1, -1)
        node_counts[list(_MIXED_CELLS)] = [count for _, count in _MIXED_CELLS.values()]
        starts, end = _cell_starts(numbers, node_counts)
        if end != len(numbers):
            raise InputError(
                f"{self._name} has a Mixed topology that is cut off, or holds polygons or polyhedra."
            )
        blocks = []
        for code in np.unique(numbers[starts]).tolist():
            shape, count = _MIXED_CELLS[code]
            places = np.flatnonzero(numbers[starts] == code)
            first_nodes = starts[places] + (1 if count else 2)
            nodes = numbers[
                first_nodes[:, None] + np.arange(count or CELL_SHAPES[shape].corner_count)
            ]
            blocks.append(ElementBlock(shape, nodes, file_positions=places))
        return blocks

    def _add_grid(self, result: RawMesh, grid: Element, blocks: list[ElementBlock]) -> None:
        """Add a grid's cells with their tags, and its sets. Cells that are listed again are merged later."""
        places = np.concatenate(
            [
                np.empty(0, np.int64),
                *(block.file_positions for block in blocks if block.file_positions is not None),
            ]
        )
        cell_arrays = self._attributes(grid, "cell")
        tags = _tags(cell_arrays, len(places))
        first = result.element_count
        for block in blocks:
            assert block.file_positions is not None
            result.add_blocks(
                ElementBlock(
                    block.shape,
                    block.nodes,
                    tags[block.file_positions],
                    file_positions=first + block.file_positions,
                )
            )
        for members in grid.findall("Set"):
            rows = self._array(members.findall("DataItem")[0]).astype(np.int64).ravel()
            set_type = members.get("SetType", members.get("Type", "")).lower()
            if set_type == "node":
                result.sets.append(NamedSet(members.get("Name"), result.add_nodes(rows)))
            elif set_type == "cell":
                result.sets.append(
                    NamedSet(members.get("Name"), first + np.flatnonzero(np.isin(places, rows)))
                )
        for marks in self._attributes(grid, "node", only="medit:ref").values():
            result.add_marked_nodes(marks)
        if "gmsh:physical" in cell_arrays:
            result.group_names |= _group_names(grid)

    def _attributes(self, grid: Element, centre: str, only: str | None = None) -> dict[str, Array]:
        """Read the arrays on a grid's cells or nodes, or `only` the one of some name."""
        return {
            attribute.get("Name", ""): self._array(attribute.findall("DataItem")[0]).ravel()
            for attribute in grid.findall("Attribute")
            if attribute.get("Center", "Node").lower() == centre
            and only in (None, attribute.get("Name"))
        }

    def _array(self, item: Element) -> Array:
        """Read a DataItem, from the XML itself, from an HDF5 file or from a binary one."""
        item = self._referent(item)
        text = (item.text or "").strip()
        shape = [int(length) for length in item.get("Dimensions", "-1").split()]
        kind = _NUMBER_KINDS[item.get("NumberType", item.get("DataType", "Float")).lower()]
        storage = item.get("Format", "XML").upper()
        if storage == "XML":
            precise_type = np.dtype(f"f{item.get('Precision', '8')}" if kind == "f" else np.int64)
            return np.array(text.split(), dtype=precise_type).reshape(shape)
        file_name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
        path = resolve_named_file(file_name, self._path)
        if not path.is_file():
            raise InputError(
                f"{self._name} keeps its arrays in {path.name}, which is missing. Keep the two together."
            )
        if storage == "HDF":
            with h5py.File(path, "r") as file:
                return read_dataset(file[dataset], path.name)
        check_readable(path, MAX_FILE_BYTES)
        byte_order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
        dtype = np.dtype(f"{byte_order}{kind}{item.get('Precision', '4')}")
        return np.fromfile(path, dtype, offset=int(item.get("Seek", 0)))[: np.prod(shape)].reshape(
            shape
        )

    def _referent(self, item: Element) -> Element:
        """Follow a DataItem that only gives the XPath of another."""
        for _ in range(MAX_NESTING):
            reference = item.get("Reference")
            if reference is None:
                return item
            xpath = (item.text or "") if reference == "XML" else reference
            item = self._root.findall("." + xpath.strip().removeprefix("/Xdmf"))[0]
        raise InputError(
            f"{self._name} has references that loop, or go deeper than the limit of {MAX_NESTING}."
        )


def _tags(cell_arrays: dict[str, Array], cells: int) -> Array:
    """Take the tags from an array with a region's usual name or, failing that, from the only one of whole numbers."""
    tags = region_tags(cell_arrays, cells)
    whole = [
        array for array in cell_arrays.values() if array.dtype.kind in "iu" and len(array) == cells
    ]
    if (tags == NO_GROUP).all() and len(whole) == 1 and len(np.unique(whole[0])) <= MOST_TAGS:
        # FEniCS leaves the largest unsigned number on whatever is not marked.
        is_marked = (whole[0] >= 0) & (whole[0] < 2**31)
        return np.where(is_marked, whole[0].astype(np.int64), NO_GROUP)
    return tags


def _group_names(grid: Element) -> dict[tuple[int, int], str]:
    """Read the names of Gmsh's physical groups, which meshio keeps as XML within an Information element."""
    names = {}
    for information in grid.findall("Information"):
        if (information.text or "").lstrip().startswith("<main"):
            for entry in ElementTree.fromstring(information.text or ""):
                names[int(entry.attrib["dim"]), int(entry.text or "")] = entry.attrib["key"]
    return names


@kernel
def _cell_starts(numbers: Array, node_counts: Array) -> tuple[Array, int]:
    """Find where each cell of a mixed topology starts, and where the last one that is understood ends."""
    starts = np.empty(len(numbers), np.int64)
    cells = 0
    position = 0
    while position + 1 < len(numbers):
        code = numbers[position]
        if not 0 <= code < len(node_counts) or node_counts[code] < 0 or numbers[position + 1] < 0:
            break
        starts[cells] = position
        cells += 1
        if node_counts[code] == 0:
            position += 2 + min(numbers[position + 1], len(numbers))
        else:
            position += 1 + node_counts[code]
    return starts[:cells], position
