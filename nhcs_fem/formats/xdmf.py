"""Reading XDMF files, as FEniCS, FEniCSx, meshio and ParaView write them.

An XDMF file is XML that describes *grids*. Their arrays are usually in an HDF5 file beside it:

    <Xdmf><Domain>
      <Grid Name="mesh">
        <Topology TopologyType="Triangle"> the cells' nodes, counted from 0 </Topology>
        <Geometry GeometryType="XY"> the nodes' coordinates </Geometry>
        <Attribute Name="region" Center="Cell"> a value for each cell </Attribute>
        <Set Name="inlet" SetType="Node"> the indices of some nodes </Set>
      </Grid>
    </Domain></Xdmf>

A grid can also be a collection of grids, or a time series of them. The first grid is the mesh. A
later grid on the same points marks some of its cells or facets with tags, which is how FEniCS
stores subdomains and boundaries. `xdmf_arrays.py` reads the arrays.

A *tag* is a number on a cell, and the cells that share one become a group of the mesh. Each `Set`
becomes a group too. A *cell* here is an entry of one grid, and an *element* is an entry of the
`RawMesh`, which has the cells of all the grids, sorted into blocks by shape.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from nhcs_fem.formats.element_blocks import gather_file_positions, split_chains
from nhcs_fem.formats.regions import find_region_tags
from nhcs_fem.formats.xdmf_arrays import ArrayReader
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.raw_mesh import NO_GROUP, ElementBlock, NamedSet, RawMesh
from nhcs_fem.utils.arrays import Array, FloatArray, IndexArray
from nhcs_fem.utils.compiled import kernel
from nhcs_fem.utils.errors import InputError

# How deeply collections of grids may be nested. This keeps a damaged file from exhausting the
# stack.
MAX_GRID_DEPTH = 32
# An integer array with more distinct values than this is taken to hold cell numbers, and not region
# numbers, so it gives no groups. The value is a heuristic.
MAX_DISTINCT_TAGS = 1000

# The name of a topology may end in its number of nodes, as in "Triangle_6".
_SHAPE_BY_TOPOLOGY = {
    "polyvertex": "vertex",
    **dict.fromkeys(("polyline", "edge"), "line"),
    **dict.fromkeys(("triangle", "tri"), "triangle"),
    **dict.fromkeys(("quadrilateral", "quad"), "quad"),
    **dict.fromkeys(("tetrahedron", "tet"), "tetra"),
    "pyramid": "pyramid",
    "wedge": "wedge",
    **dict.fromkeys(("hexahedron", "hex"), "hexahedron"),
}
# This stands for the number of nodes of a cell type that can have any number of them.
_VARIABLE_COUNT = 0
# In a "Mixed" topology, each cell is a code followed by its nodes. This gives the shape and the
# number of nodes for each code. A cell with a variable number states it between its code and nodes.
_MIXED_CELL_TYPES = {
    1: ("vertex", _VARIABLE_COUNT),
    2: ("line", _VARIABLE_COUNT),
    4: ("triangle", 3),
    5: ("quad", 4),
    6: ("tetra", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
    34: ("line", 3),
    35: ("quad", 9),
    36: ("triangle", 6),
    37: ("quad", 8),
    38: ("tetra", 10),
    39: ("pyramid", 13),
    40: ("wedge", 15),
    41: ("wedge", 18),
    48: ("hexahedron", 20),
    49: ("hexahedron", 24),
    50: ("hexahedron", 27),
}
# The end of an XPath that points to the geometry of a named grid, as FEniCS writes it:
#     <xi:include xpointer="xpointer(/Xdmf/Domain/Grid[@Name='mesh']/Geometry)"/>
_GEOMETRY_REFERENCE = re.compile(r"""@Name=["']([^"']*)["']\]/Geometry""")
# Reading a damaged file can raise any of these.
_DAMAGE_ERRORS = (OSError, KeyError, IndexError, AttributeError, TypeError, ValueError, SyntaxError)


def read_xdmf(path: Path) -> RawMesh:
    """Read the mesh of an XDMF file, with its tags and sets."""
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(
            f"{path.name} is cut off, or is not an XDMF file. The XML parser says: {error}."
        ) from error
    try:
        return _GridReader(path, root).read_mesh()
    except InputError:
        raise
    except _DAMAGE_ERRORS as error:
        raise InputError(
            f"{path.name} is damaged: an array of its mesh is missing, or does not have the size "
            "that it states. Export it again."
        ) from error


class _GridReader:
    """Reads the grids of one XDMF file into one mesh."""

    def __init__(self, path: Path, root: Element) -> None:
        self._file_name = path.name
        self._root = root
        self._arrays = ArrayReader(path, root)

    def read_mesh(self) -> RawMesh:
        """Read the first grid, and add the later ones that lie on the same points."""
        grids: list[Element] = []
        for domain in self._root.findall("Domain"):
            grids += self._find_leaf_grids(domain, depth=0)
        if not grids or not _has_own(grids[0], "Geometry") or not _has_own(grids[0], "Topology"):
            raise InputError(
                f"{self._file_name} holds no unstructured mesh: a Grid with a Topology and a "
                "Geometry."
            )
        raw_mesh = RawMesh(self._read_points(grids[0]))
        blocks: list[ElementBlock] = []  # A grid without a topology uses the previous grid's.
        for grid in grids:
            if grid is not grids[0] and not self._lies_on(grid, raw_mesh.points):
                raw_mesh.warnings.append(
                    f'{self._file_name}: the grid "{grid.get("Name", ""):.60}" has other points '
                    "than the first, and is left out. Export the whole mesh as one grid."
                )
                continue
            if _has_own(grid, "Topology"):
                blocks = self._read_blocks(grid)
            elif grid.find("Set") is None and not self._read_attributes(grid, centre="cell"):
                # It has no cells, cell arrays or sets, so it is a result at the nodes.
                continue
            self._add_grid(raw_mesh, grid, blocks)
        return raw_mesh

    def _find_leaf_grids(self, parent: Element, depth: int) -> Iterator[Element]:
        """Yield the grids that are not collections. Of a time series, only the first counts."""
        if depth > MAX_GRID_DEPTH:
            raise InputError(
                f"{self._file_name} has grids that are nested deeper than the limit of "
                f"{MAX_GRID_DEPTH}."
            )
        grids = parent.findall("Grid")
        if parent.get("CollectionType", "").lower() == "temporal":
            grids = grids[:1]
        for grid in grids:
            if grid.find("Grid") is None:
                yield grid
            else:
                yield from self._find_leaf_grids(grid, depth + 1)

    def _lies_on(self, grid: Element, points: FloatArray) -> bool:
        """Tell whether a grid has the given points. A grid that names no geometry shares them."""
        owner = self._find_geometry_owner(grid)
        return owner is None or np.array_equal(self._read_points(owner), points)

    def _find_geometry_owner(self, grid: Element) -> Element | None:
        """Return the grid itself if it has a geometry, or else the grid that it names."""
        if _has_own(grid, "Geometry"):
            return grid
        # The reference is in a child's `xpointer` or its text. An Attribute holds only values.
        children = [child for child in grid if child.tag != "Attribute"]
        xpaths = [child.get("xpointer", "") + (child.text or "") for child in children]
        reference = _GEOMETRY_REFERENCE.search(" ".join(xpaths))
        if reference:
            for candidate in self._root.iter("Grid"):
                if candidate.get("Name") == reference[1] and _has_own(candidate, "Geometry"):
                    return candidate
        return None

    def _read_points(self, grid: Element) -> FloatArray:
        """Read the coordinates, which are in one array, or in one for each axis."""
        geometry = grid.findall("Geometry")[0]
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self._arrays.read(item) for item in geometry.findall("DataItem")]
        if layout in ("XY", "XYZ"):
            return arrays[0].reshape(-1, len(layout))
        if layout in ("X_Y", "X_Y_Z"):
            return np.column_stack([array.ravel() for array in arrays])
        raise InputError(
            f"{self._file_name} holds a structured grid. "
            "Export it as an unstructured mesh, or as a .vtu."
        )

    def _read_blocks(self, grid: Element) -> list[ElementBlock]:
        """Read a grid's cells. Their `file_positions` are the cells' numbers within the grid."""
        topology = grid.findall("Topology")[0]
        topology_type = topology.get("TopologyType", topology.get("Type", "")).lower()
        numbers = self._arrays.read_first(topology).astype(np.int64)
        if topology_type == "mixed":
            return self._split_mixed_topology(numbers.ravel())

        shape_name, _, stated_node_count = topology_type.partition("_")
        if shape_name not in _SHAPE_BY_TOPOLOGY:
            raise InputError(
                f'{self._file_name} has cells of type "{topology_type:.30}", which are not '
                "supported. Export the mesh with triangles or tetrahedra."
            )
        shape = _SHAPE_BY_TOPOLOGY[shape_name]
        nodes_per_cell = int(stated_node_count or CELL_SHAPES[shape].corner_count)
        if numbers.ndim == 2 and numbers.shape[1] >= nodes_per_cell:
            # The array's width counts, since the type's name may leave out the number of nodes.
            nodes_per_cell = numbers.shape[1]
        nodes = numbers.reshape(-1, nodes_per_cell) - int(topology.get("BaseOffset", 0))
        positions = np.arange(len(nodes))
        if shape_name in ("polyvertex", "polyline"):
            node_counts = np.full(len(nodes), nodes_per_cell)
            starts = nodes_per_cell * positions
            return [split_chains(shape, nodes.ravel(), starts, node_counts, positions)]
        return [ElementBlock(shape, nodes, file_positions=positions)]

    def _split_mixed_topology(self, numbers: IndexArray) -> list[ElementBlock]:
        """Sort the cells of a mixed topology into a block for each code."""
        node_counts = np.full(max(_MIXED_CELL_TYPES) + 1, -1)
        node_counts[list(_MIXED_CELL_TYPES)] = [count for _, count in _MIXED_CELL_TYPES.values()]
        starts, end = _walk_mixed_cells(numbers, node_counts)
        if end != len(numbers):
            raise InputError(
                f"{self._file_name} has a Mixed topology that is cut off, or holds polygons or "
                "polyhedra."
            )
        codes = numbers[starts]
        blocks = []
        for code in np.unique(codes).tolist():
            shape, node_count = _MIXED_CELL_TYPES[code]
            positions = np.flatnonzero(codes == code)
            node_starts = starts[positions] + 1
            if node_count == _VARIABLE_COUNT:
                # A polyline or a polyvertex states its number of nodes before them.
                counts = numbers[node_starts]
                blocks.append(split_chains(shape, numbers, node_starts + 1, counts, positions))
            else:
                nodes = numbers[node_starts[:, None] + np.arange(node_count)]
                blocks.append(ElementBlock(shape, nodes, file_positions=positions))
        return blocks

    def _add_grid(self, raw_mesh: RawMesh, grid: Element, blocks: list[ElementBlock]) -> None:
        """Add a grid's cells with their tags, and its sets.

        A cell that several grids list is added for each. The copies are merged later, when the
        `RawMesh` is turned into a `Mesh`.
        """
        cell_of_element = gather_file_positions(blocks)
        cell_arrays = self._read_attributes(grid, centre="cell")
        tags = _choose_tags(cell_arrays, cell_count=cell_of_element.max(initial=-1) + 1)
        first_element = raw_mesh.element_count
        for block in blocks:
            assert block.file_positions is not None
            tagged_block = ElementBlock(
                block.shape,
                block.nodes,
                tags[block.file_positions],
                file_positions=first_element + block.file_positions,
            )
            raw_mesh.add_blocks(tagged_block)

        for xml_set in grid.findall("Set"):
            members = self._arrays.read_first(xml_set).astype(np.int64).ravel()
            set_type = xml_set.get("SetType", xml_set.get("Type", "")).lower()
            if set_type == "node":
                elements = raw_mesh.add_point_elements(members)
                raw_mesh.sets.append(NamedSet(xml_set.get("Name"), elements))
            elif set_type == "cell":
                elements = first_element + np.flatnonzero(np.isin(cell_of_element, members))
                raw_mesh.sets.append(NamedSet(xml_set.get("Name"), elements))
        # A mesh that meshio converted from Medit's format has a group number for each node.
        node_arrays = self._read_attributes(grid, centre="node", only_name="medit:ref")
        if "medit:ref" in node_arrays:
            raw_mesh.add_marked_nodes(node_arrays["medit:ref"])
        if "gmsh:physical" in cell_arrays:
            raw_mesh.group_names |= _read_gmsh_names(grid)

    def _read_attributes(
        self, grid: Element, centre: str, only_name: str | None = None
    ) -> dict[str, Array]:
        """Read a grid's arrays on each "cell" or "node", or only the one of a given name."""
        arrays = {}
        for attribute in grid.findall("Attribute"):
            name = attribute.get("Name", "")
            has_centre = attribute.get("Center", "Node").lower() == centre
            if has_centre and (only_name is None or name == only_name):
                arrays[name] = self._arrays.read_first(attribute).ravel()
        return arrays


def _has_own(grid: Element, child_tag: str) -> bool:
    """Tell whether a grid has a Topology or a Geometry with data, and not a reference to one."""
    return grid.find(f"{child_tag}/DataItem") is not None


def _choose_tags(cell_arrays: dict[str, Array], cell_count: int) -> IndexArray:
    """Take the cells' tags from a region array or, failing that, from the only integer array."""
    tags = find_region_tags(cell_arrays, cell_count)
    integer_arrays = [
        array
        for array in cell_arrays.values()
        if array.dtype.kind in "iu" and len(array) == cell_count
    ]
    if (tags != NO_GROUP).any() or len(integer_arrays) != 1:
        return tags
    (values,) = integer_arrays
    if len(np.unique(values)) > MAX_DISTINCT_TAGS:
        return tags
    # A value that is negative or does not fit in 32 bits is not a tag. FEniCS, for one, leaves the
    # largest unsigned number on whatever is not marked.
    is_marked = (values >= 0) & (values < 2**31)
    return np.where(is_marked, values.astype(np.int64), NO_GROUP)


def _read_gmsh_names(grid: Element) -> dict[tuple[int, int], str]:
    """Read the names of Gmsh's physical groups, by their dimension and tag.

    meshio keeps them as the text of an `Information` element, which is itself XML of the form
    `<main><map key="name" dim="2">tag</map>...</main>`.
    """
    names = {}
    for information in grid.findall("Information"):
        text = information.text or ""
        if text.lstrip().startswith("<main"):
            for entry in ElementTree.fromstring(text):
                dim = int(entry.attrib["dim"])
                tag = int(entry.text or "")
                names[dim, tag] = entry.attrib["key"]
    return names


@kernel
def _walk_mixed_cells(numbers: IndexArray, node_counts: IndexArray) -> tuple[IndexArray, int]:
    """Return where each cell of a mixed topology starts, and where the last understood one ends.

    `node_counts` is indexed by a cell's code, and is negative for a code that is not supported.
    """
    starts = np.empty(len(numbers), np.int64)
    cell_count = 0
    position = 0
    while position + 1 < len(numbers):
        code = numbers[position]
        # The next number is a node or a count, and a negative count would make the walk go back.
        if not 0 <= code < len(node_counts) or node_counts[code] < 0 or numbers[position + 1] < 0:
            break
        starts[cell_count] = position
        cell_count += 1
        if node_counts[code] == _VARIABLE_COUNT:
            # The count is capped, so that a damaged one cannot overflow the position.
            position += 2 + min(numbers[position + 1], len(numbers))
        else:
            position += 1 + node_counts[code]
    return starts[:cell_count], position
