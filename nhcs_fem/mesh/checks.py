"""Orienting cells, and refusing meshes on which an answer would be wrong."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from nhcs_fem.mesh.contact import only_touch
from nhcs_fem.mesh.geometry import compute_cell_metric
from nhcs_fem.mesh.locate import build_interpolation_in_cells, locate_points
from nhcs_fem.mesh.mesh import Mesh, format_point, label_components
from nhcs_fem.mesh.simplices import local_faces, permutation_signs
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

THINNEST = 1e-10  # height over size of a cell below which its stiffness is rounding noise
COINCIDENT = 1e-9  # of the extent
ON_A_SIDE = 1e-3  # of a cell's height: forgives a hanging node that was saved with few digits
TINY_EDGE = 1e-4  # of the extent: a faulty cell with a shorter edge comes from a collapse of the mesher's sizes
MINIMUM_SIZE = 1e-2  # of the extent: the mesh size that is advised against such a collapse
_GMSH_JOINS = "Coherence or BooleanFragments"
_MEND_OVERLAP = (
    "Look for surfaces or volumes that lie on top of one another, and cut or fragment them."
)


def _induced_signs(mesh: Mesh) -> Array:
    """The orientation that each cell induces on each of its facets. Shape: (cells, corners)."""
    omitted_corner = np.arange(mesh.dimension, -1, -1)
    return permutation_signs(mesh.cells)[:, None] * (-1) ** omitted_corner


def oriented(mesh: Mesh) -> Mesh:
    """Turn cells so that volumes are positive or, on a curved surface, so that neighbours agree."""
    turn = (
        _disagreeing(mesh)
        if mesh.is_surface_in_space
        else compute_cell_metric(mesh.coordinates, mesh.cells)[0] < 0
    )
    if not turn.any():
        return mesh
    cells = mesh.cells.copy()
    cells[turn, -2:] = cells[turn, :-3:-1]
    return replace(mesh, cells=cells)


def _disagreeing(mesh: Mesh) -> Array:
    # Each cell has two sides, and sides join across facets. An orientable sheet then falls into two
    # components, of which the lower-numbered is its front; a Möbius strip stays one and is left alone.
    facets, count = mesh.facets[1].ravel(), len(mesh.cells)
    order = np.argsort(facets, kind="stable")
    pairs = order[mesh.cells_per_facet[facets[order]] == 2].reshape(-1, 2)
    signs = _induced_signs(mesh).ravel()[pairs]
    first, second = (pairs // 3).T
    second = second + count * (signs[:, 0] == signs[:, 1])
    links = np.column_stack([first, second])
    sides = label_components(np.concatenate([links, (links + count) % (2 * count)]), 2 * count)
    return sides[:count] > sides[count:]


def check_cells(mesh: Mesh) -> list[str]:
    """Refuse degenerate and overlapping cells. Return warnings about what is only suspect."""
    _refuse_degenerate(mesh)
    boundary = np.flatnonzero(mesh.cells_per_facet == 1)
    if not mesh.is_surface_in_space:  # sheets in space may branch and cross
        _refuse_folds(mesh)
    warnings = []
    rim = mesh.points[np.unique(mesh.facets[0][boundary])]
    if len(rim):
        # One search finds what lies under the centre of each boundary cell, and against each boundary facet.
        owners = mesh.cell_of_facet[boundary]
        centres = [
            mesh.coordinates[simplices].mean(axis=1)
            for simplices in (mesh.cells[owners], mesh.facets[0][boundary])
        ]
        found, depths = locate_points(mesh, np.vstack(centres), ON_A_SIDE, np.tile(owners, 2))
        (hosts, against), (under_cell, under_facet) = np.split(found, 2), np.split(depths, 2)
        covered = under_cell > -1e-12
        if not mesh.is_surface_in_space and covered.any():  # without folds, only a rim can overlap
            warnings.append(_check_covered_cells(mesh, boundary, np.where(covered, hosts, -1)))
        twins = KDTree(rim).query(rim, k=2)[0][:, 1] <= COINCIDENT * np.ptp(rim, axis=0).max()
        if twins.any():
            warnings.append(
                f"{mesh.name} has {twins.sum()} coincident nodes, the first at {format_point(rim[twins][0])}. They "
                f"are not joined, so they act as a crack; Gmsh's {_GMSH_JOINS} joins them."
            )
        warnings += _unjoined(mesh, boundary, against, under_facet, twins.any())
    if mesh.component_of_vertex.max() > 0:
        warnings.append(
            f"{mesh.name} has {mesh.component_of_vertex.max() + 1} separate components."
        )
    return warnings


def unjoined_warnings(mesh: Mesh) -> list[str]:
    """Pick out the mesh's warnings about cells that touch and are not joined."""
    return [warning for warning in mesh.warnings if _GMSH_JOINS in warning]


def _check_covered_cells(mesh: Mesh, boundary: Array, hosts: Array) -> str:
    """Refuse boundary cells whose centres lie in other cells, or return a warning if their bodies only touch.

    `hosts` has, for each boundary facet, the other cell that holds the centre of its own cell, or else -1.
    """
    covered = hosts >= 0
    owners = mesh.cell_of_facet[boundary]
    cells = owners[covered]
    host_cells = hosts[covered]
    same_body = (
        mesh.component_of_vertex[mesh.cells[cells, 0]]
        == mesh.component_of_vertex[mesh.cells[host_cells, 0]]
    )
    collapsed = same_body & (_have_tiny_edges(mesh, cells) | _have_tiny_edges(mesh, host_cells))
    touching = np.isin(cells, owners[only_touch(mesh, boundary, hosts)])
    overlapping = cells[~collapsed & ~touching]
    if len(overlapping):
        raise InputError(
            f"{mesh.name} has overlapping cells, the first at {_cell_place(mesh, overlapping[0])}. {_MEND_OVERLAP}"
        )
    if collapsed.any():
        raise _collapse_error(mesh, cells[collapsed][0])
    return (
        f"{mesh.name} has bodies that touch on a curved face without sharing their nodes, the first at "
        f"{_cell_place(mesh, cells[0])}. No force or heat passes between them. Join them before meshing: in Gmsh, "
        f"{_GMSH_JOINS} does."
    )


def _cell_place(mesh: Mesh, cell: int) -> str:
    return format_point(mesh.points[mesh.cells[cell]].mean(axis=0))


def _have_tiny_edges(mesh: Mesh, cells: Array) -> Array:
    """Tell which of some cells have an edge that is tiny beside the part. Two nodes in one place are another fault."""
    ends = mesh.points[mesh.cells[cells][:, local_faces(mesh.dimension + 1, 1)]]
    shortest = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2).min(axis=1)
    return np.asarray((shortest > 0) & (shortest < TINY_EDGE * mesh.bounding_box[1].max()))


def _collapse_error(mesh: Mesh, cell: int) -> InputError:
    """Describe a place where the mesher's cells shrank until they became flat or tangled."""
    size = float(f"{MINIMUM_SIZE * mesh.bounding_box[1].max():.1g}")
    return InputError(
        f"{mesh.name} has degenerate cells at {_cell_place(mesh, cell)}: they are tiny, and flat or tangled. Gmsh "
        "makes such cells at the tip of a cone, such as a drill's point, and on a sliver face. Mesh again with a "
        f"minimum size: Mesh.MeshSizeMin = {size:g}, or gmsh -clmin {size:g}. If they remain, remove "
        "that tip or sliver from the CAD model."
    )


def _unjoined(mesh: Mesh, boundary: Array, other: Array, depth: Array, twins: bool) -> list[str]:
    """Warn of boundary facets that lie on another cell, with a node on that cell's side or else cut another way."""
    facets = mesh.facets[0][boundary]
    touching = depth > -ON_A_SIDE
    if not touching.any():
        return []
    nodes, cells = facets[touching].ravel(), np.repeat(other[touching], mesh.dimension)
    weights = build_interpolation_in_cells(mesh, mesh.points[nodes], cells).data.reshape(
        len(nodes), -1
    )
    hanging = np.unique(
        nodes[(weights.min(axis=1) > -ON_A_SIDE) & (weights.max(axis=1) < 1 - 10 * ON_A_SIDE)]
    )
    # The far corner of a very flat cell lies close to its neighbours too, but is joined to them.
    joined = (
        mesh.cells[mesh.cell_of_facet[boundary][touching]][:, :, None]
        == mesh.cells[other[touching]][:, None]
    ).sum((1, 2))
    hanging = np.intersect1d(hanging, facets[touching][joined < mesh.dimension])
    mend = f"Make the cells on both sides match; in Gmsh, {_GMSH_JOINS} does."
    if len(hanging):
        return [
            f"{mesh.name} has {len(hanging)} hanging nodes, the first at {format_point(mesh.points[hanging[0]])}. Each lies "
            f"on a cell's side without being its corner, so it acts as a crack. {mend}"
        ]
    if not twins and (exact := depth > -COINCIDENT).any():
        centre = mesh.points[facets[exact][0]].mean(axis=0)
        return [
            f"{mesh.name} has cells that touch without sharing a facet, the first at {format_point(centre)}. {mend}"
        ]
    return []


def _refuse_degenerate(mesh: Mesh) -> None:
    with np.errstate(all="ignore"):
        # The steepest gradient is one over the smallest height; a cell's volume is no more than that
        # height times a power of its diameter, which bounds the diameter from below.
        heights = 1 / np.sqrt(
            np.einsum("nca,nca->nc", mesh.barycentric_gradients, mesh.barycentric_gradients).max(
                axis=1
            )
        )
        sizes = (mesh.volumes / heights) ** (1 / (mesh.dimension - 1))
        flat = ~(heights > THINNEST * sizes) | (mesh.volumes == 0)
    if flat.any():
        if _have_tiny_edges(mesh, np.flatnonzero(flat)).all():
            raise _collapse_error(mesh, int(flat.argmax()))
        centre = mesh.points[mesh.cells[flat][0]].mean(axis=0)
        raise InputError(
            f"{mesh.name} has {flat.sum()} degenerate cells, with no {('area', 'volume')[mesh.dimension - 2]}; "
            f"the first is at {format_point(centre)}. Mesh the model again."
        )


def _refuse_folds(mesh: Mesh) -> None:
    facets, of_cell = mesh.facets
    # Positive cells on opposite sides of a facet induce opposite signs on it.
    balance = np.bincount(of_cell.ravel(), _induced_signs(mesh).ravel())
    folded = (mesh.cells_per_facet > 2) | (np.abs(balance) > 1)
    if folded.any():
        cells = np.flatnonzero(folded[of_cell].any(axis=1))
        beside_tiny_edge = np.zeros(len(facets), dtype=bool)
        beside_tiny_edge[of_cell[cells[_have_tiny_edges(mesh, cells)]]] = True
        if beside_tiny_edge[folded].all():
            raise _collapse_error(mesh, mesh.cell_of_facet[folded][0])
        centre = mesh.points[facets[folded][0]].mean(axis=0)
        raise InputError(
            f"{mesh.name} has overlapping cells: {folded.sum()} facets have two cells on the same side "
            f"(a fold, or a non-manifold facet), the first at {format_point(centre)}. {_MEND_OVERLAP}"
        )
