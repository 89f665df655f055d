"""From the elements that a file lists to a checked `Mesh`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nhcs_fem.mesh.cell_shapes import CELL_SHAPES, split
from nhcs_fem.mesh.checks import check_cells, oriented
from nhcs_fem.mesh.mesh import MAX_CELLS, FileGeometry, Group, Mesh
from nhcs_fem.mesh.midside import midside_offsets
from nhcs_fem.mesh.raw_mesh import NO_GROUP, ElementBlock, RawMesh
from nhcs_fem.mesh.simplices import concatenate_ranges, find_faces, find_rows, number_distinct_rows
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

MAX_GROUPS = 100_000
MAX_COORDINATE = 1e30  # volumes and their squares must stay far from overflow
HIGHER_ORDER_WARNING = (
    " has higher-order cells. At order 1 their corners are used, so their sides are straight."
)
_ONLY_MIDSIDE = (
    "It has only mid-side nodes, and a condition applies to corner nodes and to the edges between them. Add the "
    "corner nodes to it."
)
_UNATTACHED = "None of its nodes belongs to a cell. Embed them in the surface or volume."
_WITHOUT_ELEMENTS = (
    "Gmsh drops the elements' groups when it writes version 2.2 with Mesh.SaveAll: save without that, or as "
    "version 4.1."
)


@dataclass(frozen=True)
class _Pieces:
    """The simplices that fill a listing's elements of one dimension."""

    simplices: Array
    elements: Array  # that each came from, ascending
    tags: Array

    def of(self, elements: Array) -> Array:
        """The rows that came from some elements."""
        first = np.searchsorted(self.elements, elements)
        return concatenate_ranges(first, np.searchsorted(self.elements, elements, "right") - first)


class _Membership(NamedTuple):
    """A group, with its `members` as rows among the pieces of its dimension."""

    dim: int
    tag: int
    name: str | None
    members: Array
    alias: int | None = None


def build_mesh(raw_mesh: RawMesh, name: str) -> Mesh:
    """Split the cells, merge repeated ones, drop unused nodes, orient and check."""
    blocks = [block for block in raw_mesh.blocks if len(block.nodes)]
    dimension = max((CELL_SHAPES[block.shape].dim for block in blocks), default=0)
    if dimension < 2:
        raise InputError(
            f"{name} holds no surface or volume cells, {'only lines or points' if blocks else 'nor any other'}. "
            + (" ".join(raw_mesh.warnings[:3]) or raw_mesh.advice_without_cells)
        )
    points = _checked_points(raw_mesh, blocks, name)
    pieces = [_pieces(blocks, dim, points, dimension) for dim in range(dimension + 1)]
    listed = pieces[dimension].simplices
    if not 0 < len(listed) <= MAX_CELLS:
        raise InputError(
            f"{name} has {len(listed):,} proper cells; from 1 to {MAX_CELLS:,} are supported."
        )
    kept, position = _in_file_order(*_without_repeats(listed), pieces[dimension], blocks)
    used = np.zeros(len(points), dtype=bool)
    used[listed] = True
    renumber = np.where(used, np.cumsum(used) - 1, -1)
    mesh = oriented(Mesh(np.ascontiguousarray(points[used]), renumber[listed[kept]], name=name))

    warnings = [*raw_mesh.warnings, *check_cells(mesh), *_left_out(mesh, blocks, points, renumber)]
    between_corners = np.zeros(len(points), dtype=bool)
    for block in blocks:
        between_corners[block.nodes[:, CELL_SHAPES[block.shape].corner_count :]] = True
    if between_corners.any():
        warnings.append(name + HIGHER_ORDER_WARNING)
    groups = []
    for dim, tag, label, members, alias in _memberships(raw_mesh, pieces, name):
        if dim == dimension:
            cells = np.sort(position[members])
            cells = cells[
                np.diff(cells, prepend=-1) > 0
            ]  # np.unique hashes, which is ten times slower here
            groups.append(Group(dim, tag, label, mesh.cells[cells], cells, alias=alias))
            continue
        nodes = pieces[dim].simplices[members]
        attached = used[nodes].all(axis=1)
        simplices = renumber[nodes[attached]]
        why_empty = _ONLY_MIDSIDE if between_corners[nodes].all() else _UNATTACHED
        simplices = simplices[_without_repeats(simplices)[0]]
        groups.append(Group(dim, tag, label, simplices, alias=alias, why_empty=why_empty))
        if stray := (~attached & ~between_corners[nodes].all(axis=1)).sum():
            warnings.append(
                f"{name}: {stray} elements of group {groups[-1].label} are not attached to any "
                "cell and are left out. Embed them in the surface or volume to use them."
            )
    filled = {(group.dim, group.tag) for group in groups}
    groups += [
        Group(dim, tag, label, np.empty((0, dim + 1), dtype=np.int64), why_empty=_WITHOUT_ELEMENTS)
        for (dim, tag), label in raw_mesh.group_names.items()
        if (dim, tag) not in filled and 0 <= dim <= dimension
    ]
    groups.sort(key=lambda group: (group.dim, group.tag))
    entities = raw_mesh.entities.get(dimension - 1)
    hints = FileGeometry(
        None if entities is None else entities[used],
        midside_offsets(mesh, blocks, points, renumber),
    )
    finished = replace(mesh, groups=tuple(groups), warnings=tuple(warnings), true_shape=hints)
    # The checks have paid for the facets and the metric: hand their cached values on.
    vars(finished).update(vars(mesh) | vars(finished))
    return finished


def _checked_points(listing: RawMesh, blocks: list[ElementBlock], name: str) -> Array:
    given = np.asarray(listing.points, dtype=np.float64)
    if given.ndim != 2 or given.shape[1] not in (2, 3):
        raise InputError(f"{name}: points must have two or three coordinates each.")
    if not (np.abs(given) < MAX_COORDINATE).all():
        raise InputError(
            f"{name} has a coordinate that is not finite, or beyond {MAX_COORDINATE:g}."
        )
    for block in blocks:
        if block.nodes.min() < 0 or block.nodes.max() >= len(given):
            raise InputError(f"{name} is corrupt: a cell refers to a node that does not exist.")
    return np.pad(given, ((0, 0), (0, 3 - given.shape[1])))


def _pieces(blocks: list[ElementBlock], dim: int, points: Array, mesh_dimension: int) -> _Pieces:
    none = np.empty(0, dtype=np.int64)
    parts, first = [(none.reshape(0, dim + 1), none, none)], 0
    for block in blocks:
        shape = CELL_SHAPES[block.shape]
        if shape.dim == dim:
            simplices, parents = split(
                shape, block.nodes[:, : shape.corner_count], points, mesh_dimension
            )
            parts.append(
                (simplices, first + parents, np.broadcast_to(block.tags, len(block.nodes))[parents])
            )
        first += len(block.nodes)
    return _Pieces(*map(np.concatenate, zip(*parts, strict=True)))


def _in_file_order(
    kept: Array, position: Array, cells: _Pieces, blocks: list[ElementBlock]
) -> tuple[Array, Array]:
    if all(block.file_positions is None for block in blocks):
        return kept, position
    places = np.concatenate(
        [
            np.zeros(len(b.nodes), np.int64) if b.file_positions is None else b.file_positions
            for b in blocks
        ]
    )
    order = np.argsort(places[cells.elements[kept]], kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return kept[order], rank[position]


def _without_repeats(simplices: Array) -> tuple[Array, Array]:
    """The rows that first list each simplex, and each row's position among those."""
    instance, number = number_distinct_rows(np.sort(simplices, axis=1))
    rows = np.arange(len(simplices))
    if len(instance) == len(simplices):
        return rows, rows
    np.minimum.at(instance, number, rows)
    kept = np.sort(instance)
    return kept, np.searchsorted(kept, instance[number])


def _memberships(listing: RawMesh, pieces: list[_Pieces], name: str) -> Iterator[_Membership]:
    """List the groups that the blocks' tags give, and then those of the sets."""
    taken = set(listing.group_names)
    for dim in (len(pieces) - 1, *range(len(pieces) - 1)):
        order = np.argsort(pieces[dim].tags, kind="stable")
        tags, starts = np.unique(pieces[dim].tags[order], return_index=True)
        if len(tags) + len(listing.sets) > MAX_GROUPS:
            raise InputError(
                f"{name} has {len(tags) + len(listing.sets):,} groups; the limit is {MAX_GROUPS:,}."
            )
        for tag, members in zip(tags.tolist(), np.split(order, starts[1:]), strict=False):
            if tag != NO_GROUP:
                taken.add((dim, tag))
                yield _Membership(dim, tag, listing.group_names.get((dim, tag)), members)
    named = {(dim, label) for (dim, _), label in listing.group_names.items()}
    last = max([0, *(tag for _, tag in taken), *(entry.tag or 0 for entry in listing.sets)])
    for entry in listing.sets:
        for dim, own in enumerate(pieces):
            members = own.of(entry.elements)
            if len(members) and (dim, entry.name) not in named:
                tag = entry.tag
                if tag is None or (dim, tag) in taken:
                    tag = last = last + 1
                taken.add((dim, tag))
                yield _Membership(dim, tag, entry.name, members, entry.alias)


def _left_out(mesh: Mesh, blocks: list[ElementBlock], points: Array, renumber: Array) -> list[str]:
    """Warn of bars and shells that do more than mark the sides of cells."""
    warnings = []
    for dim in range(1, mesh.dimension):
        suspects = [
            block for block in blocks if block.description and CELL_SHAPES[block.shape].dim == dim
        ]
        if not suspects:
            continue
        pieces = _pieces(suspects, dim, points, mesh.dimension)
        simplices = np.sort(renumber[pieces.simplices], axis=1)
        touched = np.zeros(len(mesh.points) + 1, dtype=bool)
        touched[simplices] = True
        near = mesh.cells[touched[mesh.cells].sum(axis=1) > dim]
        sides = find_faces(np.vstack([mesh.cells[:1], near]), dim)[0]
        stray = (simplices[:, 0] < 0) | (find_rows(sides, np.maximum(simplices, 0)) < 0)
        ends = np.cumsum([len(block.nodes) for block in suspects])
        loose = set(np.unique(np.searchsorted(ends, pieces.elements[stray], "right")).tolist())
        warnings += [
            f"{block.description} are no part of the body, which is made of {('surface', 'volume')[mesh.dimension - 2]} "
            "cells alone. Their stiffness is left out."
            for i, block in enumerate(suspects)
            if block.is_structural or i in loose
        ]
    return warnings
