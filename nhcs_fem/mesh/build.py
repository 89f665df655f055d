"""Turning the elements that a file lists into a checked `Mesh`.

The elements of the highest dimension become the cells. Those of lower dimensions only define
groups. The vertices are the nodes that are corners of cells. Both vertices and cells keep the
file's order, because a saved surrogate model relies on that numbering.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nhcs_fem.mesh.cell_shapes import CELL_SHAPES, split_into_simplices
from nhcs_fem.mesh.checks import check_cells, orient_cells
from nhcs_fem.mesh.geometry import Geometry
from nhcs_fem.mesh.mesh import MAX_CELLS, FileGeometry, Group, Mesh
from nhcs_fem.mesh.midside import read_midside_offsets
from nhcs_fem.mesh.raw_mesh import NO_GROUP, ElementBlock, RawMesh
from nhcs_fem.mesh.simplices import (
    concatenate_ranges,
    find_faces,
    find_rows,
    mask_of,
    number_distinct_rows,
)
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError

MAX_GROUPS = 100_000  # Each group is built in Python, so this bounds the time that a file can take.
MAX_COORDINATE = 1e30  # Volumes and their squares must stay far from overflow.
HIGHER_ORDER_WARNING = (
    " has higher-order cells. At order 1 their corners are used, so their sides are straight."
)
# These say why a group is empty.
_ONLY_MIDSIDE_NODES = (
    "It has only mid-side nodes, and a condition applies to corner nodes and to the edges between "
    "them. Add the corner nodes to it."
)
_UNATTACHED_NODES = "None of its nodes belongs to a cell. Embed them in the surface or volume."
_NO_ELEMENTS = (
    "Gmsh drops the elements' groups when it writes version 2.2 with Mesh.SaveAll: save without "
    "that, or as version 4.1."
)


@dataclass(frozen=True)
class _SplitElements:
    """The simplices that fill a file's elements of one dimension."""

    simplices: IndexArray  # (simplices, dim + 1) the file's nodes
    elements: IndexArray  # (simplices,) the element that each came from, in ascending order
    tags: IndexArray  # (simplices,) that element's tag

    def rows_of(self, elements: IndexArray) -> IndexArray:
        """Return the rows of the simplices that came from some elements."""
        starts = np.searchsorted(self.elements, elements)
        stops = np.searchsorted(self.elements, elements, side="right")
        return concatenate_ranges(starts, stops - starts)


class _Numbering(NamedTuple):
    """What the file's nodes and cells have become in the mesh."""

    vertex_of_node: IndexArray  # (nodes,) -1 for a node that is not a corner of a cell
    is_higher_order_node: BoolArray  # (nodes,) whether an element lists the node after its corners
    cell_of_row: IndexArray  # for each row of the `_SplitElements` that have the mesh's dimension


class _RawGroup(NamedTuple):
    """A group whose members are still rows of the `_SplitElements` of its dimension."""

    dim: int
    tag: int
    name: str | None
    rows: IndexArray
    alias: int | None = None


def build_mesh(raw_mesh: RawMesh, name: str) -> Mesh:
    """Split a file's elements, merge repeated cells, drop unused nodes, orient and check.

    Parameters
    ----------
    raw_mesh
        What a reader has parsed.
    name
        What messages call the mesh.

    Raises
    ------
    InputError
        If the file has no cells or too many, is corrupt, or has degenerate or overlapping cells.
    """
    blocks = [block for block in raw_mesh.blocks if len(block.nodes)]
    dimension = _check_dimension(raw_mesh, blocks, name)
    points = _check_points(raw_mesh, blocks, name)
    elements_by_dim = [
        _split_blocks(blocks, dim, points, dimension) for dim in range(dimension + 1)
    ]
    listed_cells = elements_by_dim[dimension].simplices
    if not 0 < len(listed_cells) <= MAX_CELLS:
        raise InputError(
            f"{name} has {len(listed_cells):,} proper cells; from 1 to {MAX_CELLS:,} are supported."
        )

    cell_rows, cell_of_row = _number_cells(elements_by_dim[dimension], blocks)
    is_vertex = mask_of(listed_cells, len(points))
    vertex_of_node = np.where(is_vertex, np.cumsum(is_vertex) - 1, -1)
    geometry = Geometry.from_cells(
        np.ascontiguousarray(points[is_vertex]), vertex_of_node[listed_cells[cell_rows]]
    )
    mesh = orient_cells(Mesh(geometry, name=name))

    warnings = [*raw_mesh.warnings, *check_cells(mesh)]
    warnings += _warn_of_bars_and_shells(mesh, blocks, points, vertex_of_node)
    is_higher_order_node = _find_higher_order_nodes(blocks, len(points))
    if is_higher_order_node.any():
        warnings.append(name + HIGHER_ORDER_WARNING)
    numbering = _Numbering(vertex_of_node, is_higher_order_node, cell_of_row)
    groups, group_warnings = _build_groups(raw_mesh, mesh, elements_by_dim, numbering)

    entities = raw_mesh.entities.get(dimension - 1)
    if entities is not None:
        entities = entities[is_vertex]
    midside_offsets = read_midside_offsets(mesh, blocks, points, vertex_of_node)
    # The checks have computed the facets and the metric, and the geometry keeps them.
    return Mesh(
        mesh.geometry,
        groups,
        name,
        warnings=(*warnings, *group_warnings),
        true_shape=FileGeometry(entities, midside_offsets),
    )


def _check_dimension(raw_mesh: RawMesh, blocks: list[ElementBlock], name: str) -> int:
    """Return the highest dimension of any element, which must be 2 or 3."""
    dimension = max((CELL_SHAPES[block.shape].dim for block in blocks), default=0)
    if dimension < 2:
        contents = "only lines or points" if blocks else "nor any other"
        advice = " ".join(raw_mesh.warnings[:3]) or raw_mesh.advice_without_cells
        raise InputError(f"{name} holds no surface or volume cells, {contents}. {advice}")
    return dimension


def _check_points(raw_mesh: RawMesh, blocks: list[ElementBlock], name: str) -> FloatArray:
    """Return the nodes' positions (nodes, 3), if they are finite and all that elements need."""
    points = np.asarray(raw_mesh.points, dtype=np.float64)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"{name}: points must have two or three coordinates each.")
    if not (np.abs(points) < MAX_COORDINATE).all():
        raise InputError(
            f"{name} has a coordinate that is not finite, or beyond {MAX_COORDINATE:g}."
        )
    for block in blocks:
        if block.nodes.min() < 0 or block.nodes.max() >= len(points):
            raise InputError(f"{name} is corrupt: a cell refers to a node that does not exist.")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _split_blocks(
    blocks: list[ElementBlock], dim: int, points: FloatArray, mesh_dimension: int
) -> _SplitElements:
    """Split the elements of dimension `dim` into simplices."""
    simplices: list[IndexArray] = [np.empty((0, dim + 1), dtype=np.int64)]
    elements: list[IndexArray] = [np.empty(0, dtype=np.int64)]
    tags = [np.empty(0, dtype=np.int64)]
    first_element = 0
    for block in blocks:
        shape = CELL_SHAPES[block.shape]
        if shape.dim == dim:
            corners = block.nodes[:, : shape.corner_count]
            block_simplices, parents = split_into_simplices(shape, corners, points, mesh_dimension)
            simplices.append(block_simplices)
            elements.append(first_element + parents)
            tags.append(np.broadcast_to(block.tags, len(block.nodes))[parents])
        first_element += len(block.nodes)
    return _SplitElements(np.concatenate(simplices), np.concatenate(elements), np.concatenate(tags))


def _number_cells(
    listed: _SplitElements, blocks: list[ElementBlock]
) -> tuple[IndexArray, IndexArray]:
    """Number the distinct cells in file order. Return each cell's row, and each row's cell."""
    cell_rows, cell_of_row = _merge_repeats(listed.simplices)
    if all(block.file_positions is None for block in blocks):
        return cell_rows, cell_of_row
    file_positions = np.concatenate([_get_file_positions(block) for block in blocks])
    order = np.argsort(file_positions[listed.elements[cell_rows]], kind="stable")
    new_numbers = np.empty_like(order)
    new_numbers[order] = np.arange(len(order))
    return cell_rows[order], new_numbers[cell_of_row]


def _get_file_positions(block: ElementBlock) -> IndexArray:
    if block.file_positions is None:
        return np.zeros(len(block.nodes), np.int64)
    return block.file_positions


def _merge_repeats(simplices: IndexArray) -> tuple[IndexArray, IndexArray]:
    """Return the rows that first list each simplex, and each row's position among those."""
    representatives, numbers = number_distinct_rows(np.sort(simplices, axis=1))
    rows = np.arange(len(simplices))
    if len(representatives) == len(simplices):
        return rows, rows
    np.minimum.at(representatives, numbers, rows)
    first_rows = np.sort(representatives)
    return first_rows, np.searchsorted(first_rows, representatives[numbers])


def _find_higher_order_nodes(blocks: list[ElementBlock], node_count: int) -> BoolArray:
    """Return whether each node is listed by some element after that element's corners."""
    is_higher_order_node = np.zeros(node_count, dtype=bool)
    for block in blocks:
        is_higher_order_node[block.nodes[:, CELL_SHAPES[block.shape].corner_count :]] = True
    return is_higher_order_node


def _build_groups(
    raw_mesh: RawMesh, mesh: Mesh, elements_by_dim: list[_SplitElements], numbering: _Numbering
) -> tuple[tuple[Group, ...], list[str]]:
    """Return the groups in the order of their dimensions and tags, and warnings about them."""
    groups = []
    warnings = []
    for raw_group in _list_raw_groups(raw_mesh, elements_by_dim, mesh.name):
        if raw_group.dim == mesh.dimension:
            groups.append(_build_cell_group(raw_group, mesh, numbering))
            continue
        nodes = elements_by_dim[raw_group.dim].simplices[raw_group.rows]
        group, unattached_count = _build_lower_group(raw_group, nodes, numbering)
        groups.append(group)
        if unattached_count:
            warnings.append(
                f"{mesh.name}: {unattached_count} elements of group {group.label} are not attached "
                "to any cell and are left out. Embed them in the surface or volume to use them."
            )

    # A group that is named and has no elements is kept, so that a user who puts a load or a support
    # on it can be told why it is empty.
    with_elements = {(group.dim, group.tag) for group in groups}
    for (dim, tag), name in raw_mesh.group_names.items():
        if (dim, tag) not in with_elements and 0 <= dim <= mesh.dimension:
            no_simplices = np.empty((0, dim + 1), dtype=np.int64)
            groups.append(Group(dim, tag, name, no_simplices, why_empty=_NO_ELEMENTS))
    groups.sort(key=lambda group: (group.dim, group.tag))
    return tuple(groups), warnings


def _build_cell_group(raw_group: _RawGroup, mesh: Mesh, numbering: _Numbering) -> Group:
    """Build a group that has the mesh's dimension."""
    # This is np.unique, whose hashing would be ten times slower here.
    cells = np.sort(numbering.cell_of_row[raw_group.rows])
    cells = cells[np.diff(cells, prepend=-1) > 0]
    dim, tag, name, _, alias = raw_group
    return Group(dim, tag, name, mesh.cells[cells], cell_indices=cells, alias=alias)


def _build_lower_group(
    raw_group: _RawGroup, nodes: IndexArray, numbering: _Numbering
) -> tuple[Group, int]:
    """Build a group of a lower dimension than the mesh's, from the `nodes` of its simplices.

    A simplex is left out unless all its nodes are vertices. Also return how many were left out, not
    counting those that consist of higher-order nodes.
    """
    vertices = numbering.vertex_of_node[nodes]
    is_attached = (vertices >= 0).all(axis=1)
    simplices = vertices[is_attached]
    first_rows, _ = _merge_repeats(simplices)
    is_higher_order = numbering.is_higher_order_node[nodes].all(axis=1)
    why_empty = _ONLY_MIDSIDE_NODES if is_higher_order.all() else _UNATTACHED_NODES
    dim, tag, name, _, alias = raw_group
    group = Group(dim, tag, name, simplices[first_rows], alias=alias, why_empty=why_empty)
    return group, int(np.count_nonzero(~is_attached & ~is_higher_order))


def _list_raw_groups(
    raw_mesh: RawMesh, elements_by_dim: list[_SplitElements], name: str
) -> Iterator[_RawGroup]:
    """List the groups that the blocks' tags give, cells first, and then those of the sets."""
    taken_tags = set(raw_mesh.group_names)
    dimension = len(elements_by_dim) - 1
    for dim in (dimension, *range(dimension)):
        order = np.argsort(elements_by_dim[dim].tags, kind="stable")
        tags, starts = np.unique(elements_by_dim[dim].tags[order], return_index=True)
        group_count = len(tags) + len(raw_mesh.sets)
        if group_count > MAX_GROUPS:
            raise InputError(f"{name} has {group_count:,} groups; the limit is {MAX_GROUPS:,}.")
        for tag, rows in zip(tags.tolist(), np.split(order, starts[1:]), strict=False):
            if tag != NO_GROUP:
                taken_tags.add((dim, tag))
                yield _RawGroup(dim, tag, raw_mesh.group_names.get((dim, tag)), rows)
    yield from _list_set_groups(raw_mesh, elements_by_dim, taken_tags)


def _list_set_groups(
    raw_mesh: RawMesh, elements_by_dim: list[_SplitElements], taken_tags: set[tuple[int, int]]
) -> Iterator[_RawGroup]:
    """List the groups that the sets give, and add their (dim, tag) to the `taken_tags`.

    A set gives no group in a dimension in which a tagged group has its name already.
    """
    taken_names = {(dim, name) for (dim, _), name in raw_mesh.group_names.items()}
    set_tags = [named_set.tag or 0 for named_set in raw_mesh.sets]
    highest_tag = max([0, *(tag for _, tag in taken_tags), *set_tags])
    for named_set in raw_mesh.sets:
        for dim, elements in enumerate(elements_by_dim):
            rows = elements.rows_of(named_set.elements)
            if not len(rows) or (dim, named_set.name) in taken_names:
                continue
            tag = named_set.tag
            if tag is None or (dim, tag) in taken_tags:
                highest_tag += 1
                tag = highest_tag
            taken_tags.add((dim, tag))
            yield _RawGroup(dim, tag, named_set.name, rows, named_set.alias)


def _warn_of_bars_and_shells(
    mesh: Mesh, blocks: list[ElementBlock], points: FloatArray, vertex_of_node: IndexArray
) -> list[str]:
    """Warn of elements of a lower dimension that do more than mark the sides of cells."""
    cell_kind = "surface" if mesh.dimension == 2 else "volume"
    warnings = []
    for dim in range(1, mesh.dimension):
        suspects = [
            block for block in blocks if block.description and CELL_SHAPES[block.shape].dim == dim
        ]
        if not suspects:
            continue
        elements = _split_blocks(suspects, dim, points, mesh.dimension)
        is_side = _are_sides_of_cells(mesh, vertex_of_node[elements.simplices])
        block_ends = np.cumsum([len(block.nodes) for block in suspects])
        loose_blocks = np.searchsorted(block_ends, elements.elements[~is_side], side="right")
        has_loose_elements = mask_of(loose_blocks, len(suspects))
        for block, is_loose in zip(suspects, has_loose_elements, strict=True):
            if block.is_structural or is_loose:
                warnings.append(
                    f"{block.description} are not part of the body, which is made of "
                    f"{cell_kind} cells alone. Their stiffness is left out."
                )
    return warnings


def _are_sides_of_cells(mesh: Mesh, simplices: IndexArray) -> BoolArray:
    """Return whether each simplex is a face of a cell. A corner of -1 is not a mesh vertex."""
    dim = simplices.shape[1] - 1
    simplices = np.sort(simplices, axis=1)
    is_touched = mask_of(simplices, len(mesh.points) + 1)  # The extra entry takes the -1.
    nearby_cells = mesh.cells[is_touched[mesh.cells].sum(axis=1) > dim]
    # The first cell is added so that the array is never empty.
    sides = find_faces(np.vstack([mesh.cells[:1], nearby_cells]), dim).vertices
    return np.asarray((simplices[:, 0] >= 0) & (find_rows(sides, np.maximum(simplices, 0)) >= 0))
