"""From the elements that a file lists to a checked `Mesh`."""

from dataclasses import dataclass, field, replace

import numpy as np

from nhcs_fem.arrays import Array
from nhcs_fem.errors import InputError
from nhcs_fem.mesh.checks import check_cells, oriented
from nhcs_fem.mesh.mesh import MAX_CELLS, Group, Mesh
from nhcs_fem.mesh.simplices import distinct
from nhcs_fem.mesh.split import SHAPES, split

NO_GROUP = -1
MAX_GROUPS = 100_000
MAX_COORDINATE = 1e30  # volumes and their squares must stay far from overflow


@dataclass
class Block:
    """Elements of one shape. An element that is in several groups is listed once for each."""

    shape: str
    nodes: Array  # (elements, nodes): rows of the points, corners first
    tags: Array | int = NO_GROUP


@dataclass
class Listing:
    """A mesh as a file holds it."""

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by (dim, tag)


def build_mesh(listing: Listing, name: str) -> Mesh:
    """Split the cells, merge repeated ones, drop unused nodes, orient and check."""
    blocks = [block for block in listing.blocks if len(block.nodes)]
    dimension = max((SHAPES[block.shape].dim for block in blocks), default=0)
    if dimension < 2:
        raise InputError(
            f"{name} holds no surface or volume cells, {'only lines or points' if blocks else 'nor any other'}. "
            "Once a model has physical groups Gmsh saves only their elements: put the surface or volume "
            "in a physical group, mesh it in 2D or 3D, and save again."
        )
    points = _checked_points(listing, blocks, name)
    listed, tags = _simplices(blocks, dimension, points, dimension)
    if not 0 < len(listed) <= MAX_CELLS:
        raise InputError(f"{name} has {len(listed):,} proper cells; from 1 to {MAX_CELLS:,} are supported.")
    kept, position = _without_repeats(listed)
    used = np.zeros(len(points), dtype=bool)
    used[listed] = True
    renumber = np.where(used, np.cumsum(used) - 1, -1)
    mesh = oriented(Mesh(np.ascontiguousarray(points[used]), renumber[listed[kept]], name=name))

    warnings = check_cells(mesh)
    if any(block.nodes.shape[1] > SHAPES[block.shape].corners for block in blocks):
        warnings.append(f"{name} has higher-order cells: their corners are used, so their sides are straight.")
    groups = []
    for tag, members in _by_tag(tags, name):
        cells = np.sort(position[members])
        cells = cells[np.diff(cells, prepend=-1) > 0]  # np.unique hashes, which is ten times slower here
        groups.append(Group(dimension, tag, listing.names.get((dimension, tag)), mesh.cells[cells], cells))
    for dim in range(dimension):
        listed, tags = _simplices(blocks, dim, points, dimension)
        for tag, members in _by_tag(tags, name):
            simplices = renumber[listed[members]]
            attached = (simplices >= 0).all(axis=1)
            simplices = simplices[attached]
            group = Group(dim, tag, listing.names.get((dim, tag)), simplices[_without_repeats(simplices)[0]])
            groups.append(group)
            if not attached.all():
                warnings.append(
                    f"{name}: {(~attached).sum()} elements of group {group.label} are not attached to any "
                    "cell and are left out. Embed them in the surface or volume to use them."
                )
    filled = {(group.dim, group.tag) for group in groups}
    groups += [
        Group(dim, tag, label, np.empty((0, dim + 1), dtype=np.int64))
        for (dim, tag), label in listing.names.items()
        if (dim, tag) not in filled and 0 <= dim <= dimension
    ]
    groups.sort(key=lambda group: (group.dim, group.tag))
    finished = replace(mesh, groups=tuple(groups), warnings=tuple(warnings))
    # The checks have paid for the facets and the metric: hand their cached values on.
    vars(finished).update(vars(mesh) | vars(finished))
    return finished


def _checked_points(listing: Listing, blocks: list[Block], name: str) -> Array:
    given = np.asarray(listing.points, dtype=np.float64)
    if given.ndim != 2 or given.shape[1] not in (2, 3):
        raise InputError(f"{name}: points must have two or three coordinates each.")
    if not (np.abs(given) < MAX_COORDINATE).all():
        raise InputError(f"{name} has a coordinate that is not finite, or beyond {MAX_COORDINATE:g}.")
    for block in blocks:
        if block.nodes.min() < 0 or block.nodes.max() >= len(given):
            raise InputError(f"{name} is corrupt: a cell refers to a node that does not exist.")
    return np.pad(given, ((0, 0), (0, 3 - given.shape[1])))


def _simplices(blocks: list[Block], dim: int, points: Array, mesh_dimension: int) -> tuple[Array, Array]:
    """All simplices of one dimension, with the group tag of each."""
    simplices, tags = [np.empty((0, dim + 1), dtype=np.int64)], [np.empty(0, dtype=np.int64)]
    for block in blocks:
        shape = SHAPES[block.shape]
        if shape.dim == dim:
            pieces, parents = split(shape, block.nodes[:, : shape.corners], points, mesh_dimension)
            simplices.append(pieces)
            tags.append(np.broadcast_to(block.tags, len(block.nodes))[parents])
    return np.concatenate(simplices), np.concatenate(tags)


def _without_repeats(simplices: Array) -> tuple[Array, Array]:
    """The rows that first list each simplex, and each row's position among those."""
    instance, number = distinct(np.sort(simplices, axis=1))
    rows = np.arange(len(simplices))
    if len(instance) == len(simplices):
        return rows, rows
    np.minimum.at(instance, number, rows)
    kept = np.sort(instance)
    return kept, np.searchsorted(kept, instance[number])


def _by_tag(tags: Array, name: str) -> list[tuple[int, Array]]:
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    if len(values) > MAX_GROUPS:
        raise InputError(f"{name} has {len(values):,} groups; the limit is {MAX_GROUPS:,}.")
    members = np.split(order, starts[1:])
    return [(int(tag), rows) for tag, rows in zip(values, members, strict=False) if tag != NO_GROUP]
