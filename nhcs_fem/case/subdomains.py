"""The parts of a mesh that [region] and [boundary] tables name."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nhcs_fem.case.formulas.pixels import Footprint
from nhcs_fem.case.tables import KeyExpressions
from nhcs_fem.mesh.curved.curved_shape import CurvedShape, find_facet_surfaces
from nhcs_fem.mesh.locate import OUTSIDE_TOLERANCE, locate_points
from nhcs_fem.mesh.mesh import Group, Mesh, format_point
from nhcs_fem.mesh.node_sets import find_spanned_simplices
from nhcs_fem.mesh.simplices import find_rows
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError, did_you_mean, join_names

WHOLE_BOUNDARY, MOVE = "all", "move"
AXIS_LABEL = "(the axis)"  # the label of what holds a ring's points there, which bears no force


@dataclass(frozen=True, eq=False)
class Subdomain:
    """Simplices of one dimension on which one set of values holds."""

    label: str
    simplices: Array  # (n, dim + 1)
    cells: Array  # (n,) each simplex itself if it is a cell, else a cell that it touches
    expressions: KeyExpressions
    is_group: bool = True  # false if its table selects by `where` or `at`, or is `all`
    is_implied: bool = False  # true if it lies between the nodes of a fixed node set, and has only that set's support

    @property
    def dim(self) -> int:
        return int(self.simplices.shape[1]) - 1

    def expression_texts(self, keys: Iterable[str]) -> tuple[tuple[str, str], ...]:
        """Those of some keys that it has, each as it is written."""
        return tuple(
            (key, ", ".join(f.text for f in self.expressions[key]))
            for key in keys
            if key in self.expressions
        )


def merge_subdomains(parts: Sequence[Subdomain]) -> Subdomain:
    """Those of one table and one dimension, whatever their regions."""
    simplices, cells = (
        np.vstack([part.simplices for part in parts]),
        np.concatenate([part.cells for part in parts]),
    )
    return replace(parts[0], simplices=simplices, cells=cells)


def footprint_of(mesh: Mesh, part: Subdomain) -> Footprint | None:
    return Footprint(mesh.points, part.simplices) if part.dim else None


def named_groups(mesh: Mesh, label: str, region: bool, where: str) -> list[Group]:
    """The groups that a label names, highest dimension first. A boundary is a region only as a last resort."""
    fitting = [g for g in mesh.groups if (g.dim == mesh.dimension) == region]
    kind = "region" if region else "boundary"
    for candidates in [fitting] if region else [fitting, list(mesh.groups)]:
        found = [g for g in candidates if g.name == label]
        # Numbers are reused from one dimension to the next, so a number means just the highest group.
        found = found or [g for g in candidates if str(g.tag) == label][-1:]
        found = (
            found or [g for g in candidates if g.alias is not None and str(g.alias) == label][-1:]
        )
        if filled := [g for g in reversed(found) if len(g.simplices)]:
            return sorted(filled, key=lambda g: -g.dim)
        if found:
            raise InputError(
                f"{where} names a group that is empty in {mesh.name}. {found[-1].why_empty}"
            )
    labels = [g.label for g in fitting]
    mend = "" if region else ' Without a group, select facets with where = "x < 1e-9".'
    raise InputError(
        f"{where} names no {'region' if region else 'group'} in {mesh.name}.{did_you_mean(label, labels)}\n"
        f"Its {kind} groups are: {join_names(labels)}.{'' if labels else mend}"
    )


def group_simplices(mesh: Mesh, label: str, where: str) -> list[Array]:
    """Gather the groups that a [boundary] table names into an array for each dimension, the highest first."""
    groups = named_groups(mesh, label, False, where)
    dims = dict.fromkeys(g.dim for g in groups)
    return [np.concatenate([g.simplices for g in groups if g.dim == dim]) for dim in dims]


def boundary_facets(mesh: Mesh, where: str) -> Array:
    """Return the facets of the whole boundary, and refuse a mesh that has none."""
    facets: Array = mesh.facets[0][mesh.cells_per_facet == 1]
    if len(facets) == 0:
        raise InputError(
            f"{where} selects nothing: {mesh.name} is a closed surface, with no boundary."
        )
    return facets


def nearest_vertex(mesh: Mesh, point: Array, where: str) -> int:
    """To a point (3,) that is on the mesh, or within a cell's length of it."""
    distances = np.linalg.norm(mesh.points - point, axis=1)
    vertex = int(distances.argmin())
    cell, depth = locate_points(mesh, (mesh.frame @ point)[None], OUTSIDE_TOLERANCE)
    around = (
        mesh.cells[(mesh.cells == vertex).any(axis=1)]
        if depth[0] < -OUTSIDE_TOLERANCE
        else mesh.cells[cell]
    )
    if distances[vertex] > np.linalg.norm(np.ptp(mesh.points[around], axis=1), axis=1).max():
        raise InputError(
            f"{where} = {format_point(point)} is far from {mesh.name}: the nearest vertex is at {format_point(mesh.points[vertex])}. "
            "Check its units."
        )
    return vertex


def adjacent_cells(mesh: Mesh, simplices: Array) -> tuple[Array, bool]:
    """A cell beside each simplex, and whether all of them are facets on the boundary."""
    if simplices.shape[1] == mesh.dimension:
        facets = find_rows(mesh.facets[0], np.sort(simplices, axis=1))
        if (facets >= 0).all():
            return mesh.cell_of_facet[facets], bool((mesh.cells_per_facet[facets] == 1).all())
    return mesh.cell_of_vertex[simplices[:, 0]], False


def group_spans(mesh: Mesh, label: str, where: str) -> list[Array]:
    """List the edges, facets and cells that the node sets of some name stand for."""
    node_sets = [group for group in named_groups(mesh, label, False, where) if group.dim == 0]
    if any(group.spanned_simplices is not None for group in node_sets):
        return [simplices for group in node_sets for simplices in group.spanned_simplices or ()]
    return list(
        find_spanned_simplices(
            mesh, np.concatenate([np.empty((0, 1), np.int64), *(g.simplices for g in node_sets)])
        )
    )


def outward_normals(mesh: Mesh, part: Subdomain) -> Array:
    """Unit normals of facets, away from their cells. Shape: (facets, axes)."""
    on_facet = (mesh.cells[part.cells][:, :, None] == part.simplices[:, None, :]).any(axis=2)
    inward: Array = mesh.barycentric_gradients[part.cells, on_facet.argmin(axis=1)]
    return -inward / np.linalg.norm(inward, axis=1, keepdims=True)


def curved_normals(curves: CurvedShape, facets: Array, normals: Array, places: Array) -> Array:
    """Turn some facets' normals into the real surface's, at one place on each. Their vertices ascend."""
    if curves.surfaces is None:
        return normals
    rows = find_facet_surfaces(curves, facets)
    real = curves.surfaces.unit_normals(rows, places)
    return np.where(
        rows[:, None] >= 0, real * np.sign((real * normals).sum(axis=1, keepdims=True)), normals
    )
