"""Orienting the cells of a new mesh, and checking it for faults.

A mesh is refused if an answer on it would be wrong: if it has degenerate cells, folds, or cells
that overlap. It gets a warning for what may be intended, but acts as a crack: coincident nodes,
hanging nodes, bodies that touch without being joined, and separate components.

The *depth* of a point in a cell is its smallest barycentric coordinate, which is negative outside.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from nhcs_fem.mesh.geometry import compute_cell_metric
from nhcs_fem.mesh.locate import build_interpolation_in_cells, locate_points
from nhcs_fem.mesh.mesh import Mesh, format_point
from nhcs_fem.mesh.simplices import edge_pairs, mask_of, permutation_signs
from nhcs_fem.mesh.topology import label_components
from nhcs_fem.mesh.touching_bodies import find_touching_facets
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError

# The stiffness of a cell whose height is below this fraction of its size is only round-off.
MIN_RELATIVE_HEIGHT = 1e-10
# Two nodes coincide if they are nearer than this fraction of the mesh's extent. A facet lies
# exactly on a cell if it is nearer than this fraction of the cell's height.
COINCIDENCE_TOLERANCE = 1e-9
# A node is on a cell's side if it is nearer than this fraction of the cell's height. That is loose
# enough to find a hanging node whose coordinates were saved with few digits.
ON_SIDE_TOLERANCE = 1e-3
# A point is inside a cell if no barycentric coordinate is more negative than this round-off.
INSIDE_TOLERANCE = 1e-12
# A faulty cell with an edge below this fraction of the mesh's extent is put down to a *collapse*:
# the mesher's cell size has shrunk towards zero, as at the tip of a cone.
TINY_EDGE = 1e-4
# The message about a collapse advises this fraction of the extent as the minimum cell size.
ADVISED_MINIMUM_SIZE = 1e-2

# Every warning about cells that are not joined names these commands.
_GMSH_JOIN_COMMANDS = "Coherence or BooleanFragments"
_OVERLAP_ADVICE = (
    "Look for surfaces or volumes that lie on top of one another, and cut or fragment them."
)
_MATCHING_ADVICE = f"Make the cells on both sides match; in Gmsh, {_GMSH_JOIN_COMMANDS} does."


def orient_cells(mesh: Mesh) -> Mesh:
    """Flip cells so that their volumes are positive or, in a surface in space, neighbours agree."""
    if mesh.is_surface_in_space:
        must_flip = _find_backward_triangles(mesh)
    else:
        signed_volumes, _ = compute_cell_metric(mesh.coordinates, mesh.cells)
        must_flip = signed_volumes < 0
    if not must_flip.any():
        return mesh
    cells = mesh.cells.copy()
    cells[must_flip, -2:] = cells[must_flip, -2:][:, ::-1]  # Swap the last two corners.
    return replace(mesh, geometry=mesh.geometry.with_cells(mesh.points, cells))


def _compute_induced_signs(mesh: Mesh) -> IndexArray:
    """Return the orientation, ±1, that each cell induces on its facets. Shape: (cells, facets)."""
    omitted_corners = np.arange(mesh.dimension, -1, -1)
    return permutation_signs(mesh.cells)[:, None] * (-1) ** omitted_corners


def _find_backward_triangles(mesh: Mesh) -> BoolArray:
    """Return whether each triangle of a surface in space faces away from the front of its sheet.

    Each triangle has two sides, as a sheet of paper does. Those of triangle i are numbered i and
    i + count, and are linked to the neighbours' sides across the edges. An orientable
    sheet then falls into two components, of which the lower-numbered is its front. A Möbius strip
    stays one component, and is left alone.
    """
    count = len(mesh.cells)
    edges = mesh.facets.of_simplex.ravel()
    order = np.argsort(edges, kind="stable")
    # Each row has the two positions in `edges` of an edge that just two triangles share.
    positions = order[mesh.cells_per_facet[edges[order]] == 2].reshape(-1, 2)
    signs = _compute_induced_signs(mesh).ravel()[positions]
    first, second = (positions // 3).T
    disagree = signs[:, 0] == signs[:, 1]
    links = np.column_stack([first, np.where(disagree, second + count, second)])
    opposite_links = (links + count) % (2 * count)
    component_of_side = label_components(np.concatenate([links, opposite_links]), 2 * count)
    return np.asarray(component_of_side[:count] > component_of_side[count:])


def check_cells(mesh: Mesh) -> list[str]:
    """Refuse degenerate and overlapping cells, and return warnings about what is only suspect.

    The cells must have been oriented.
    """
    _refuse_degenerate_cells(mesh)
    if not mesh.is_surface_in_space:  # Sheets in space may branch and cross.
        _refuse_folds(mesh)
    warnings = _check_boundary(mesh)
    component_count = mesh.component_of_vertex.max() + 1
    if component_count > 1:
        warnings.append(f"{mesh.name} has {component_count} separate components.")
    return warnings


def unjoined_warnings(mesh: Mesh) -> list[str]:
    """Return those of a mesh's warnings that are about cells which touch and are not joined."""
    return [warning for warning in mesh.warnings if _GMSH_JOIN_COMMANDS in warning]


def _refuse_degenerate_cells(mesh: Mesh) -> None:
    """Refuse cells whose height is negligible compared with their size."""
    with np.errstate(all="ignore"):
        # The steepest gradient is one over the smallest height. A cell's volume is at most that
        # height times a power of its diameter, which bounds the diameter from below.
        gradients = mesh.barycentric_gradients
        heights = 1 / np.sqrt(np.einsum("nca,nca->nc", gradients, gradients).max(axis=1))
        sizes = (mesh.volumes / heights) ** (1 / (mesh.dimension - 1))
        is_degenerate = ~(heights > MIN_RELATIVE_HEIGHT * sizes) | (mesh.volumes == 0)
    degenerate_cells = np.flatnonzero(is_degenerate)
    if not len(degenerate_cells):
        return
    if _have_tiny_edges(mesh, degenerate_cells).all():
        raise _collapse_error(mesh, degenerate_cells[0])
    measure = "area" if mesh.dimension == 2 else "volume"
    position = _format_centre(mesh, mesh.cells[degenerate_cells[0]])
    raise InputError(
        f"{mesh.name} has {len(degenerate_cells)} degenerate cells, with no {measure}; the first "
        f"is at {position}. Mesh the model again."
    )


def _refuse_folds(mesh: Mesh) -> None:
    """Refuse facets that have two cells on the same side."""
    facets, facets_of_cell = mesh.facets
    # Positive cells on opposite sides of a facet induce opposite signs on it.
    sign_sums = np.bincount(facets_of_cell.ravel(), _compute_induced_signs(mesh).ravel())
    is_folded = (mesh.cells_per_facet > 2) | (np.abs(sign_sums) > 1)
    if not is_folded.any():
        return
    folded_cells = np.flatnonzero(is_folded[facets_of_cell].any(axis=1))
    collapsed_cells = folded_cells[_have_tiny_edges(mesh, folded_cells)]
    is_on_collapsed_cell = mask_of(facets_of_cell[collapsed_cells], len(facets))
    if is_on_collapsed_cell[is_folded].all():
        raise _collapse_error(mesh, mesh.cell_of_facet[is_folded][0])
    position = _format_centre(mesh, facets[is_folded][0])
    raise InputError(
        f"{mesh.name} has overlapping cells: {is_folded.sum()} facets have two cells on the same "
        f"side (a fold, or a non-manifold facet), the first at {position}. {_OVERLAP_ADVICE}"
    )


def _check_boundary(mesh: Mesh) -> list[str]:
    """Look for boundary cells and facets that lie in or on other cells, and return warnings.

    In a mesh without folds, any overlap includes a boundary cell, so no other cells are searched.
    """
    facet_numbers = np.flatnonzero(mesh.cells_per_facet == 1)
    if not len(facet_numbers):
        return []
    facets = mesh.facets.vertices[facet_numbers]
    boundary_cells = mesh.cell_of_facet[facet_numbers]

    # One search finds the *host* of the centre of each boundary cell and each boundary facet: the
    # cell that it lies deepest in, apart from its own.
    cell_centres = mesh.coordinates[mesh.cells[boundary_cells]].mean(axis=1)
    facet_centres = mesh.coordinates[facets].mean(axis=1)
    hosts, depths = locate_points(
        mesh,
        np.vstack([cell_centres, facet_centres]),
        tolerance=ON_SIDE_TOLERANCE,
        skipped_cells=np.tile(boundary_cells, 2),
    )
    cell_hosts, facet_hosts = np.split(hosts, 2)
    cell_depths, facet_depths = np.split(depths, 2)

    warnings = []
    is_covered = cell_depths > -INSIDE_TOLERANCE
    if not mesh.is_surface_in_space and is_covered.any():
        covering_cells = np.where(is_covered, cell_hosts, -1)
        warnings.append(_check_covered_cells(mesh, facet_numbers, covering_cells))
    coincidence_warnings = _warn_of_coincident_nodes(mesh, facets)
    hanging_warnings = _warn_of_hanging_nodes(mesh, facet_numbers, facet_hosts, facet_depths)
    warnings += coincidence_warnings + hanging_warnings
    if not coincidence_warnings and not hanging_warnings:
        warnings += _warn_of_mismatched_facets(mesh, facets, facet_depths)
    return warnings


def _check_covered_cells(mesh: Mesh, facet_numbers: IndexArray, hosts: IndexArray) -> str:
    """Refuse boundary cells whose centres lie in other cells, unless their bodies only touch.

    Parameters
    ----------
    facet_numbers : (boundary facets,)
        The numbers of all the boundary facets.
    hosts : (boundary facets,)
        The other cell that holds the centre of each facet's own cell, or -1.

    Returns
    -------
    str
        The warning about the bodies that touch.
    """
    is_covered = hosts >= 0
    boundary_cells = mesh.cell_of_facet[facet_numbers]
    cells = boundary_cells[is_covered]
    host_cells = hosts[is_covered]
    components = mesh.component_of_vertex
    is_same_body = components[mesh.cells[cells, 0]] == components[mesh.cells[host_cells, 0]]
    has_tiny_edge = _have_tiny_edges(mesh, cells) | _have_tiny_edges(mesh, host_cells)
    is_collapsed = is_same_body & has_tiny_edge
    is_touching = np.isin(cells, boundary_cells[find_touching_facets(mesh, facet_numbers, hosts)])
    overlapping_cells = cells[~is_collapsed & ~is_touching]
    if len(overlapping_cells):
        position = _format_centre(mesh, mesh.cells[overlapping_cells[0]])
        raise InputError(
            f"{mesh.name} has overlapping cells, the first at {position}. {_OVERLAP_ADVICE}"
        )
    if is_collapsed.any():
        raise _collapse_error(mesh, cells[is_collapsed][0])
    position = _format_centre(mesh, mesh.cells[cells[0]])
    return (
        f"{mesh.name} has bodies that touch on a curved face without sharing their nodes, the "
        f"first at {position}. No force or heat passes between them. Join them before meshing: in "
        f"Gmsh, {_GMSH_JOIN_COMMANDS} does."
    )


def _warn_of_coincident_nodes(mesh: Mesh, boundary_facets: IndexArray) -> list[str]:
    """Warn of boundary vertices that lie on top of one another."""
    points = mesh.points[np.unique(boundary_facets)]
    distances, _ = KDTree(points).query(points, k=2)  # The nearest point is the point itself.
    is_coincident = distances[:, 1] <= COINCIDENCE_TOLERANCE * np.ptp(points, axis=0).max()
    if not is_coincident.any():
        return []
    position = format_point(points[is_coincident][0])
    return [
        f"{mesh.name} has {is_coincident.sum()} coincident nodes, the first at {position}. They "
        f"are not joined, so they act as a crack; Gmsh's {_GMSH_JOIN_COMMANDS} joins them."
    ]


def _warn_of_hanging_nodes(
    mesh: Mesh, facet_numbers: IndexArray, hosts: IndexArray, depths: FloatArray
) -> list[str]:
    """Warn of boundary vertices that lie on the side of another cell without being its corner.

    `facet_numbers` lists the boundary facets. For the centre of each, `hosts` has the other cell in
    which it lies deepest, and `depths` has that depth.
    """
    is_touching = depths > -ON_SIDE_TOLERANCE
    if not is_touching.any():
        return []
    touching_facets = facet_numbers[is_touching]
    facets = mesh.facets.vertices[touching_facets]
    hosts = hosts[is_touching]
    vertices = facets.ravel()
    interpolation = build_interpolation_in_cells(
        mesh, mesh.points[vertices], np.repeat(hosts, mesh.dimension)
    )
    barycentric = interpolation.data.reshape(len(vertices), -1)
    is_on_host = barycentric.min(axis=1) > -ON_SIDE_TOLERANCE
    is_between_corners = barycentric.max(axis=1) < 1 - 10 * ON_SIDE_TOLERANCE
    hanging = np.unique(vertices[is_on_host & is_between_corners])

    # The far corner of a very flat cell lies close to its neighbours too, but is joined to them.
    corners = mesh.cells[mesh.cell_of_facet[touching_facets]]
    shared_corner_counts = (corners[:, :, None] == mesh.cells[hosts][:, None]).sum(axis=(1, 2))
    hanging = np.intersect1d(hanging, facets[shared_corner_counts < mesh.dimension])
    if not len(hanging):
        return []
    position = format_point(mesh.points[hanging[0]])
    return [
        f"{mesh.name} has {len(hanging)} hanging nodes, the first at {position}. Each lies on a "
        f"cell's side without being its corner, so it acts as a crack. {_MATCHING_ADVICE}"
    ]


def _warn_of_mismatched_facets(
    mesh: Mesh, boundary_facets: IndexArray, depths: FloatArray
) -> list[str]:
    """Warn of facets that lie exactly on another cell, as where a face is cut in two ways."""
    is_on_other_cell = depths > -COINCIDENCE_TOLERANCE
    if not is_on_other_cell.any():
        return []
    position = _format_centre(mesh, boundary_facets[is_on_other_cell][0])
    return [
        f"{mesh.name} has cells that touch without sharing a facet, the first at {position}. "
        f"{_MATCHING_ADVICE}"
    ]


def _have_tiny_edges(mesh: Mesh, cells: IndexArray) -> BoolArray:
    """Return whether each of some cells has an edge that is tiny compared with the whole mesh.

    An edge of no length does not count, since two nodes in one place are another fault.
    """
    ends = mesh.points[edge_pairs(mesh.cells[cells])]
    shortest = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2).min(axis=1)
    return np.asarray((shortest > 0) & (shortest < TINY_EDGE * _get_extent(mesh)))


def _collapse_error(mesh: Mesh, cell: int) -> InputError:
    """Describe a place where the mesher's cells shrank until they became flat or tangled."""
    size = float(f"{ADVISED_MINIMUM_SIZE * _get_extent(mesh):.1g}")
    position = _format_centre(mesh, mesh.cells[cell])
    return InputError(
        f"{mesh.name} has degenerate cells at {position}: they are tiny, and flat or tangled. Gmsh "
        "makes such cells at the tip of a cone, such as a drill's point, and on a sliver face. "
        f"Mesh again with a minimum size: Mesh.MeshSizeMin = {size:g}, or gmsh -clmin {size:g}. "
        "If they remain, remove that tip or sliver from the CAD model."
    )


def _get_extent(mesh: Mesh) -> float:
    _, box_sides = mesh.bounding_box
    return float(box_sides.max())


def _format_centre(mesh: Mesh, vertices: IndexArray) -> str:
    return format_point(mesh.points[vertices].mean(axis=0))
