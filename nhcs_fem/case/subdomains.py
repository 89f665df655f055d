"""Subdomains: the parts of a mesh that [region] and [boundary] tables apply to.

A *table* is one section of a case file, and the *label* of [boundary.left] is "left". A label
usually names a *group* of the mesh, such as a physical group of Gmsh or a set of Abaqus. A
subdomain may be of any dimension: cells, facets, edges or points.

This module also finds the groups that a label names, the vertex nearest to a point, and the cells
and normals that belong to a subdomain's simplices.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.pixels import Footprint
from nhcs_fem.case.tables import KeyExpressions
from nhcs_fem.mesh.curved.curved_shape import CurvedShape, find_facet_surfaces
from nhcs_fem.mesh.locate import OUTSIDE_TOLERANCE, locate_points
from nhcs_fem.mesh.mesh import Group, Mesh, format_point
from nhcs_fem.mesh.node_sets import find_spanned_simplices
from nhcs_fem.mesh.simplices import find_rows
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError, did_you_mean, join_names

# The labels of the tables [domain] and [boundary.all].
WHOLE_DOMAIN = "domain"
WHOLE_BOUNDARY = "all"
# The label of the support that is added automatically to keep the axis of an axisymmetric solid
# from moving radially. It bears no force.
AXIS_LABEL = "(the axis)"
# The key of a [boundary] table that displaces its vertices before the solve, to reshape the body.
MOVE = "move"
# What the measure of a simplex is called, by its dimension.
MEASURE_NAMES = {1: "length", 2: "area", 3: "volume"}


@dataclass(frozen=True, eq=False)
class Subdomain:
    """Simplices of one dimension, on all of which the same formulas apply.

    Attributes
    ----------
    label
        The label of its table, such as "left" for [boundary.left].
    simplices : (simplices, dim + 1)
        The vertices of each simplex.
    cells : (simplices,)
        A cell for each simplex: the simplex itself if it is a cell, or else a cell that it touches.
    expressions
        The formulas of each key: one for a scalar, or one for each entry of a vector or a matrix.
    is_group
        Whether its label names a group. A table may instead select by a formula (the key `where`)
        or by a point (the key `at`), or be [boundary.all].
    is_implied
        Whether it is made of the simplices between the nodes of a fixed node set. It has that set's
        Dirichlet conditions, so that mid-side nodes and those from refinement are fixed too. It has
        none of the set's loads.
    """

    label: str
    simplices: IndexArray
    cells: IndexArray
    expressions: KeyExpressions
    is_group: bool = True
    is_implied: bool = False

    @property
    def dim(self) -> int:
        """The dimension of its simplices."""
        return int(self.simplices.shape[1]) - 1

    def expression_texts(self, keys: Iterable[str]) -> tuple[tuple[str, str], ...]:
        """Pair each of some keys with its value as text, and skip those that it does not have."""
        return tuple(
            (key, join_texts(self.expressions[key])) for key in keys if key in self.expressions
        )


def join_texts(expressions: Iterable[Expression]) -> str:
    """Write the entries of a key's value as one text."""
    return ", ".join(expression.text for expression in expressions)


def region_table_name(region: Subdomain) -> str:
    """Name a region's table as a case file writes it.

    If several tables cover the region, this is the last in the file, which overrides the others.
    """
    return "[domain]" if region.label == WHOLE_DOMAIN else f"[region.{region.label}]"


def merge_subdomains(subdomains: Sequence[Subdomain]) -> Subdomain:
    """Join subdomains of one table and one dimension. The result has the first one's values."""
    simplices = np.vstack([subdomain.simplices for subdomain in subdomains])
    cells = np.concatenate([subdomain.cells for subdomain in subdomains])
    return replace(subdomains[0], simplices=simplices, cells=cells)


def footprint_of(mesh: Mesh, subdomain: Subdomain) -> Footprint | None:
    """Give the simplices over which a formula that uses an image parameter is averaged.

    A set of points covers no pixels, so it gives None.
    """
    if subdomain.dim == 0:
        return None
    return Footprint(mesh.points, subdomain.simplices)


def find_region_groups(mesh: Mesh, label: str, error_context: str) -> list[Group]:
    """Find the groups of cells that the label of a [region] table names."""
    candidates = [group for group in mesh.groups if group.dim == mesh.dimension]
    groups = _match_label(mesh, candidates, label, error_context)
    if not groups:
        labels = [group.label for group in candidates]
        raise InputError(
            f"{error_context} names no region in {mesh.name}.{did_you_mean(label, labels)}\n"
            f"Its region groups are: {join_names(labels)}."
        )
    return groups


def find_boundary_groups(mesh: Mesh, label: str, error_context: str) -> list[Group]:
    """Find the groups that the label of a [boundary] table names, the highest dimension first.

    It names a group of cells only if no group of a lower dimension matches.
    """
    candidates = [group for group in mesh.groups if group.dim != mesh.dimension]
    groups = _match_label(mesh, candidates, label, error_context)
    if not groups:
        groups = _match_label(mesh, mesh.groups, label, error_context)
    if not groups:
        labels = [group.label for group in candidates]
        advice = "" if labels else ' Without a group, select facets with where = "x < 1e-9".'
        raise InputError(
            f"{error_context} names no group in {mesh.name}.{did_you_mean(label, labels)}\n"
            f"Its boundary groups are: {join_names(labels)}.{advice}"
        )
    return groups


def _match_label(
    mesh: Mesh, candidates: Sequence[Group], label: str, error_context: str
) -> list[Group]:
    """List the candidates whose name is `label`, or else whose number or `Group.alias` is.

    The candidates come in the mesh's order, by ascending dimension. In the result, the highest
    dimension comes first. A label that matches only empty groups is refused.
    """
    matches = [group for group in candidates if group.name == label]
    # Numbers are reused from one dimension to the next, so a number means just the last match,
    # which has the highest dimension.
    if not matches:
        matches = [group for group in candidates if str(group.tag) == label][-1:]
    if not matches:
        aliased = [group for group in candidates if group.alias is not None]
        matches = [group for group in aliased if str(group.alias) == label][-1:]

    nonempty_groups = [group for group in reversed(matches) if len(group.simplices)]
    if matches and not nonempty_groups:
        raise InputError(
            f"{error_context} names a group that is empty in {mesh.name}. {matches[-1].why_empty}"
        )
    return sorted(nonempty_groups, key=lambda group: -group.dim)


def gather_group_simplices(mesh: Mesh, label: str, error_context: str) -> list[IndexArray]:
    """Gather the groups of a boundary label into an array for each dimension, the highest first."""
    simplices_by_dim: dict[int, list[IndexArray]] = {}
    for group in find_boundary_groups(mesh, label, error_context):
        simplices_by_dim.setdefault(group.dim, []).append(group.simplices)
    return [np.concatenate(arrays) for arrays in simplices_by_dim.values()]


def find_node_set_spans(mesh: Mesh, label: str, error_context: str) -> list[IndexArray]:
    """List the edges, facets and cells that a label's node sets *span*, or that lie between them.

    On a refined mesh, new nodes separate the nodes of a set, so the group itself records what it
    spanned. On a mesh as it was read, these simplices are searched for.
    """
    groups = find_boundary_groups(mesh, label, error_context)
    node_sets = [group for group in groups if group.dim == 0]
    if any(node_set.spanned_simplices is not None for node_set in node_sets):
        spans: list[IndexArray] = []
        for node_set in node_sets:
            if node_set.spanned_simplices is not None:
                spans.extend(node_set.spanned_simplices)
        return spans
    no_nodes = np.empty((0, 1), np.int64)
    nodes = np.concatenate([no_nodes, *(node_set.simplices for node_set in node_sets)])
    return list(find_spanned_simplices(mesh, nodes))


def require_boundary_facets(mesh: Mesh, error_context: str) -> IndexArray:
    """Return the facets of the whole boundary, and refuse a mesh that has none."""
    facets: IndexArray = mesh.facets.vertices[mesh.cells_per_facet == 1]
    if len(facets) == 0:
        raise InputError(
            f"{error_context} selects nothing: {mesh.name} is a closed surface, with no boundary."
        )
    return facets


def with_three_coordinates(mesh: Mesh, point: FloatArray) -> FloatArray:
    """Complete a point [x, y] with the z of the mesh's first vertex. [x, y, z] stays as it is."""
    return np.append(point, mesh.points[0, 2])[:3]


def find_nearest_vertex(mesh: Mesh, point: FloatArray, error_context: str) -> int:
    """Find the vertex nearest to a point [x, y, z], and refuse one over a cell's length away."""
    distances = np.linalg.norm(mesh.points - point, axis=1)
    vertex = int(distances.argmin())
    point_in_mesh_axes = mesh.frame @ point
    # The depth is the point's smallest barycentric coordinate, which is negative outside the cell.
    containing_cell, depth = locate_points(mesh, point_in_mesh_axes[None], OUTSIDE_TOLERANCE)
    is_outside = depth[0] < -OUTSIDE_TOLERANCE
    if is_outside:
        nearby_cells = mesh.cells[(mesh.cells == vertex).any(axis=1)]
    else:
        nearby_cells = mesh.cells[containing_cell]
    cell_length = np.linalg.norm(np.ptp(mesh.points[nearby_cells], axis=1), axis=1).max()
    if distances[vertex] > cell_length:
        raise InputError(
            f"{error_context} = {format_point(point)} is far from {mesh.name}: the nearest vertex "
            f"is at {format_point(mesh.points[vertex])}. Check its units."
        )
    return vertex


def adjacent_cells(mesh: Mesh, simplices: IndexArray) -> tuple[IndexArray, bool]:
    """Find a cell beside each simplex, and tell whether all are facets on the outer boundary.

    Returns
    -------
    cells : (simplices,)
        If all the simplices are facets of the mesh, a cell that has each as a facet. Otherwise, a
        cell at each simplex's first vertex, which need not contain the whole simplex.
    is_outer
        Whether all the simplices are facets on the outer boundary.
    """
    has_facet_size = simplices.shape[1] == mesh.dimension
    if has_facet_size:
        facet_indices = find_rows(mesh.facets.vertices, np.sort(simplices, axis=1))
        if (facet_indices >= 0).all():
            is_outer = bool((mesh.cells_per_facet[facet_indices] == 1).all())
            return mesh.cell_of_facet[facet_indices], is_outer
    return mesh.cell_of_vertex[simplices[:, 0]], False


def outward_normals(mesh: Mesh, subdomain: Subdomain) -> FloatArray:
    """Compute the unit normals of facets, pointing away from their cells.

    Shape: (facets, axes). A flat mesh has two axes, and a solid or a curved surface has three.
    """
    cell_corners = mesh.cells[subdomain.cells]
    is_on_facet = (cell_corners[:, :, None] == subdomain.simplices[:, None, :]).any(axis=2)
    # The barycentric coordinate of the corner opposite a facet grows straight into the cell.
    opposite_corner = is_on_facet.argmin(axis=1)
    inward: FloatArray = mesh.barycentric_gradients[subdomain.cells, opposite_corner]
    return -inward / np.linalg.norm(inward, axis=1, keepdims=True)


def curved_normals(
    curves: CurvedShape, facets: IndexArray, normals: FloatArray, points: FloatArray
) -> FloatArray:
    """Replace the normals of flat facets by those of the curved surfaces that they approximate.

    Each new normal points to the same side as the flat one. A facet on no known surface keeps its
    flat normal.

    Parameters
    ----------
    curves
        The body's curved shape, which holds the surfaces.
    facets : (facets, corners)
        The vertices of each facet, in ascending order.
    normals : (facets, axes)
        The normal of each flat facet.
    points
        One point for each facet, at which the surface's normal is taken.
    """
    if curves.surfaces is None:
        return normals
    surface_index = find_facet_surfaces(curves, facets)
    surface_normals = curves.surfaces.unit_normals(surface_index, points)
    orientation = np.sign((surface_normals * normals).sum(axis=1, keepdims=True))
    return np.where(surface_index[:, None] >= 0, surface_normals * orientation, normals)
