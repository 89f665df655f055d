"""The parts of a mesh that [region] and [boundary] tables name."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nhcs_fem.case.formulas.pixels import Extent
from nhcs_fem.case.tables import Values
from nhcs_fem.mesh.curved.curves import Curves, quadric_rows
from nhcs_fem.mesh.locate import REACH, deepest_cells
from nhcs_fem.mesh.mesh import Group, Mesh, place
from nhcs_fem.mesh.node_sets import spanned_simplices
from nhcs_fem.mesh.simplices import find_rows
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError, listing, suggestion

WHOLE_BOUNDARY, MOVE = "all", "move"
AXIS = "(the axis)"  # the label of what holds a ring's points there, which bears no force


@dataclass(frozen=True, eq=False)
class Part:
    """Simplices of one dimension on which one set of values holds."""

    label: str
    simplices: Array  # (n, dim + 1)
    cells: Array  # (n,) each simplex itself if it is a cell, else a cell that it touches
    values: Values
    is_group: bool = True  # false if its table selects by `where` or `at`, or is `all`
    is_implied: bool = False  # true if it lies between the nodes of a fixed node set, and has only that set's support

    @property
    def dim(self) -> int:
        return int(self.simplices.shape[1]) - 1

    def texts(self, keys: Iterable[str]) -> tuple[tuple[str, str], ...]:
        """Those of some keys that it has, each as it is written."""
        return tuple((key, ", ".join(f.text for f in self.values[key])) for key in keys if key in self.values)


def merged(parts: Sequence[Part]) -> Part:
    """Those of one table and one dimension, whatever their regions."""
    simplices, cells = np.vstack([part.simplices for part in parts]), np.concatenate([part.cells for part in parts])
    return replace(parts[0], simplices=simplices, cells=cells)


def extent_of(mesh: Mesh, part: Part) -> Extent | None:
    return Extent(mesh.points, part.simplices) if part.dim else None


def named_groups(mesh: Mesh, label: str, region: bool, where: str) -> list[Group]:
    """The groups that a label names, highest dimension first. A boundary is a region only as a last resort."""
    fitting = [g for g in mesh.groups if (g.dim == mesh.dimension) == region]
    kind = "region" if region else "boundary"
    for candidates in [fitting] if region else [fitting, list(mesh.groups)]:
        found = [g for g in candidates if g.name == label]
        # Numbers are reused from one dimension to the next, so a number means just the highest group.
        found = found or [g for g in candidates if str(g.tag) == label][-1:]
        found = found or [g for g in candidates if g.alias is not None and str(g.alias) == label][-1:]
        if filled := [g for g in reversed(found) if len(g.simplices)]:
            return sorted(filled, key=lambda g: -g.dim)
        if found:
            raise InputError(f"{where} names a group that is empty in {mesh.name}. {found[-1].why_empty}")
    labels = [g.label for g in fitting]
    mend = "" if region else ' Without a group, select facets with where = "x < 1e-9".'
    raise InputError(
        f"{where} names no {'region' if region else 'group'} in {mesh.name}.{suggestion(label, labels)}\n"
        f"Its {kind} groups are: {listing(labels)}.{'' if labels else mend}"
    )


def group_simplices(mesh: Mesh, label: str, where: str) -> list[Array]:
    """Gather the groups that a [boundary] table names into an array for each dimension, the highest first."""
    groups = named_groups(mesh, label, False, where)
    dims = dict.fromkeys(g.dim for g in groups)
    return [np.concatenate([g.simplices for g in groups if g.dim == dim]) for dim in dims]


def boundary_facets(mesh: Mesh, where: str) -> Array:
    """Return the facets of the whole boundary, and refuse a mesh that has none."""
    facets: Array = mesh.facets[0][mesh.facet_valence == 1]
    if len(facets) == 0:
        raise InputError(f"{where} selects nothing: {mesh.name} is a closed surface, with no boundary.")
    return facets


def nearest_vertex(mesh: Mesh, point: Array, where: str) -> int:
    """To a point (3,) that is on the mesh, or within a cell's length of it."""
    distances = np.linalg.norm(mesh.points - point, axis=1)
    vertex = int(distances.argmin())
    cell, depth = deepest_cells(mesh, (mesh.frame @ point)[None], REACH)
    around = mesh.cells[(mesh.cells == vertex).any(axis=1)] if depth[0] < -REACH else mesh.cells[cell]
    if distances[vertex] > np.linalg.norm(np.ptp(mesh.points[around], axis=1), axis=1).max():
        raise InputError(
            f"{where} = {place(point)} is far from {mesh.name}: the nearest vertex is at {place(mesh.points[vertex])}. "
            "Check its units."
        )
    return vertex


def touching_cells(mesh: Mesh, simplices: Array) -> tuple[Array, bool]:
    """A cell beside each simplex, and whether all of them are facets on the boundary."""
    if simplices.shape[1] == mesh.dimension:
        facets = find_rows(mesh.facets[0], np.sort(simplices, axis=1))
        if (facets >= 0).all():
            return mesh.facet_owner[facets], bool((mesh.facet_valence[facets] == 1).all())
    return mesh.cell_beside[simplices[:, 0]], False


def group_spans(mesh: Mesh, label: str, where: str) -> list[Array]:
    """List the edges, facets and cells that the node sets of some name stand for."""
    node_sets = [group for group in named_groups(mesh, label, False, where) if group.dim == 0]
    if any(group.spans is not None for group in node_sets):
        return [simplices for group in node_sets for simplices in group.spans or ()]
    return list(
        spanned_simplices(mesh, np.concatenate([np.empty((0, 1), np.int64), *(g.simplices for g in node_sets)]))
    )


def outward_normals(mesh: Mesh, part: Part) -> Array:
    """Unit normals of facets, away from their cells. Shape: (facets, axes)."""
    on_facet = (mesh.cells[part.cells][:, :, None] == part.simplices[:, None, :]).any(axis=2)
    inward: Array = mesh.gradients[part.cells, on_facet.argmin(axis=1)]
    return -inward / np.linalg.norm(inward, axis=1, keepdims=True)


def real_normals(curves: Curves, facets: Array, normals: Array, places: Array) -> Array:
    """Turn some facets' normals into the real surface's, at one place on each. Their vertices ascend."""
    if curves.surfaces is None:
        return normals
    rows = quadric_rows(curves, facets)
    real = curves.surfaces.directions(rows, places)
    return np.where(rows[:, None] >= 0, real * np.sign((real * normals).sum(axis=1, keepdims=True)), normals)
