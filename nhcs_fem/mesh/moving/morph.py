"""From the moves of some groups to the motion of every vertex and mid-side node of a mesh.

The moved groups go where they are told. The faces beside them stretch along themselves, and the
interior follows smoothly. The cells keep their vertices, so that all the shapes of one part share a
numbering. Everything here is in the mesh's coordinates.

The *skin* is the set of facets on the boundary, between regions, or in a group. A *patch* is a
smooth part of it. A *mid-side offset* is the vector from the middle of an edge to its node.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nhcs_fem.mesh.curved.curved_shape import CurvedShape
from nhcs_fem.mesh.curved.element import facet_normals
from nhcs_fem.mesh.curved.implicit import outer_squares
from nhcs_fem.mesh.curved.offsets import keep_significant_offsets, limit_offsets, prolong_offsets
from nhcs_fem.mesh.curved.patches import Patches, find_patches
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.moving.sliding import SlidingFacets
from nhcs_fem.mesh.moving.spreading import Strata, plan_extensions
from nhcs_fem.mesh.refine import EdgeSplitting
from nhcs_fem.mesh.simplices import EdgeValues, find_edges, find_rows, mask_of, number_distinct_rows
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# This is the relative cut-off of a pseudo-inverse. With it, two moved faces that meet at less than
# about 25° count as one.
PARALLEL_CUTOFF = 0.05


@dataclass(frozen=True, eq=False)
class MeshMotion:
    """A quadratic displacement field, which moves a mesh to another shape."""

    vertex_shifts: FloatArray  # (vertices, axes)
    midside_shifts: EdgeValues  # how much further an edge's node moves than the mean of its ends

    def with_midside_shifts(
        self, edges: Sequence[IndexArray], midside_shifts: Sequence[FloatArray]
    ) -> "MeshMotion":
        """Return this motion with other mid-side shifts on some sets of edges."""
        all_edges = np.vstack([*edges, self.midside_shifts.edges])
        all_shifts = np.vstack([*midside_shifts, self.midside_shifts.values])
        return MeshMotion(self.vertex_shifts, EdgeValues.from_edges(all_edges, all_shifts))

    def prolong(self, splitting: EdgeSplitting) -> "MeshMotion":
        """Return the same field on a refinement of the mesh."""
        parents = splitting.parent_vertices
        vertex_shifts = self.vertex_shifts[parents].mean(axis=1) + self.midside_shifts[parents]
        coarse_cells = self.midside_shifts.find_nearby_simplices(splitting.coarse.cells)
        edges = find_edges(splitting.cells[splitting.child_cells(coarse_cells)]).vertices
        shifts = prolong_offsets(self.midside_shifts, edges, parents)
        is_shifted = shifts.any(axis=1)
        return MeshMotion(
            vertex_shifts, EdgeValues.from_edges(edges[is_shifted], shifts[is_shifted])
        )

    def attach_curved_shape(self, moved: Mesh, unmoved_shape: CurvedShape) -> Mesh:
        """Give a moved mesh the curved shape that this motion makes of its unmoved shape.

        The vertices of `moved` must be shifted already, and none of its cells be inside out.
        """
        true_geometry = unmoved_shape.true_geometry
        if true_geometry is None:
            return moved.with_curved_shape(unmoved_shape)
        shifts = self.midside_shifts
        unmoved_offsets = unmoved_shape.midside_offsets
        edges = np.vstack([shifts.edges, unmoved_offsets.edges])
        offsets = keep_significant_offsets(
            edges, shifts[edges] + unmoved_offsets[edges], moved.coordinates
        )

        skin_edges = find_edges(unmoved_shape.skin_facets).vertices
        was_curved = true_geometry.midside_offsets.find(skin_edges) >= 0
        curved_edges = skin_edges[was_curved | (shifts.find(skin_edges) >= 0)]
        unmoved_true_offsets = true_geometry.midside_offsets.with_fallback(unmoved_offsets)
        true_offsets = EdgeValues.from_edges(
            curved_edges, unmoved_true_offsets[curved_edges] + shifts[curved_edges]
        )
        moved_shape = CurvedShape(
            midside_offsets=limit_offsets(moved, offsets),
            skin_facets=unmoved_shape.skin_facets,
            surface_of_facet=np.arange(len(unmoved_shape.skin_facets)),
            provenance=unmoved_shape.provenance,
            points=moved.points,
            true_geometry=replace(true_geometry, midside_offsets=true_offsets),
            moved_coordinates=moved.coordinates,
        )
        return moved.with_curved_shape(moved_shape)


class MeshMorpher:
    """Turns any moves of some groups into a `MeshMotion`. It is set up once for a mesh.

    Parameters
    ----------
    mesh, curved_shape
        The unmoved mesh and its shape.
    moved_groups
        The simplices of each group that is moved.
    other_groups
        The simplices of other groups. The faces beside a moved group stretch only as far as the
        borders of these.
    """

    def __init__(
        self,
        mesh: Mesh,
        curved_shape: CurvedShape,
        moved_groups: Sequence[IndexArray],
        other_groups: Sequence[IndexArray],
    ) -> None:
        vertex_count = len(mesh.points)
        patches = find_patches(mesh)
        facets = patches.facets
        groups = [*moved_groups, *other_groups]
        is_in_group = np.column_stack([are_facets_in_group(facets, group) for group in groups])
        strata = _build_strata(mesh, patches, groups, is_in_group)

        self._coordinates = mesh.coordinates
        self._group_vertices = [np.unique(group) for group in moved_groups]
        # This is the number of moved groups that each vertex belongs to.
        self._group_counts = np.bincount(
            np.concatenate(self._group_vertices), minlength=vertex_count
        )
        is_moved = self._group_counts > 0
        is_shared = self._group_counts > 1
        self._shared_vertices = np.flatnonzero(is_shared)
        self._normal_projectors = []
        self._extensions_in_groups = []
        for index, vertices in enumerate(self._group_vertices):
            group_facets = facets[is_in_group[:, index]]
            self._normal_projectors.append(self._build_normal_projectors(group_facets, vertices))
            is_member = mask_of(vertices, vertex_count)
            self._extensions_in_groups.append(
                plan_extensions(mesh, strata, is_moved=is_member & is_shared, is_allowed=is_member)
            )
        self._inverse_projector_sums = np.linalg.pinv(sum(self._normal_projectors), PARALLEL_CUTOFF)
        everywhere = np.ones(vertex_count, bool)
        self._extensions = plan_extensions(mesh, strata, is_moved=is_moved, is_allowed=everywhere)

        is_shifted = is_moved.copy()
        for extension in self._extensions:
            is_shifted[extension.unknown_vertices] = True
        unmoved_facets = facets[~is_in_group[:, : len(moved_groups)].any(axis=1)]
        stretched_facets = unmoved_facets[is_shifted[unmoved_facets].any(axis=1)]
        self._sliding = SlidingFacets.from_facets(mesh, curved_shape, stretched_facets)

    def compute_motion(self, moves: Sequence[FloatArray]) -> MeshMotion:
        """Compute the motion of the whole mesh.

        Parameters
        ----------
        moves : (vertices of the group, axes) for each moved group
            The displacements of the group's vertices, by ascending vertex number. The mid-side
            shifts of the moved groups' own edges are left to the caller.
        """
        shifts = self._combine_moves(moves)
        if self._sliding is not None:
            shifts = self._spread_along_curved_faces(shifts, self._sliding)
            return MeshMotion(shifts, self._sliding.compute_midside_shifts(shifts))
        for extension in self._extensions:
            extension.extend(shifts)
        return MeshMotion(shifts, EdgeValues.from_edges(np.empty((0, 2), np.int64), shifts[:0]))

    def _build_normal_projectors(self, facets: IndexArray, vertices: IndexArray) -> FloatArray:
        """Return the matrices that pick out what one group's move decides at the shared vertices.

        That is the component along the group's normal: each matrix is the mean of n nᵀ over the
        group's `facets` there. Where the group has a vertex but no facet, it decides all the
        components alike. The result has the shape (shared vertices, axes, axes).
        """
        vertex_count, axis_count = self._coordinates.shape
        normals = facet_normals(self._coordinates[facets])
        sums = np.zeros((vertex_count, axis_count, axis_count))
        np.add.at(sums, facets, outer_squares(normals)[:, None])
        sums[np.setdiff1d(vertices, facets)] = np.eye(axis_count)
        sums = sums[self._shared_vertices]
        traces = np.einsum("nii->n", sums)
        return np.asarray(sums / np.maximum(traces, 1)[:, None, None])

    def _combine_moves(self, moves: Sequence[FloatArray]) -> FloatArray:
        """Return the shifts (vertices, axes) of the moved groups' vertices, and zero elsewhere.

        Where two groups meet, each moves the vertex along its own normal, in the least-squares
        sense. Each group then stretches within itself, to follow what the other has added.
        """
        group_shifts = np.zeros((len(moves), *self._coordinates.shape))
        for index, (vertices, move) in enumerate(zip(self._group_vertices, moves, strict=True)):
            group_shifts[index, vertices] = move
        shifts = group_shifts.sum(axis=0) / np.maximum(self._group_counts, 1)[:, None]
        shared = self._shared_vertices
        if not len(shared):
            return np.asarray(shifts)

        normal_gaps = np.zeros((len(shared), shifts.shape[1], 1))
        for projectors, wanted in zip(self._normal_projectors, group_shifts, strict=True):
            normal_gaps += projectors @ (wanted[shared] - shifts[shared])[..., None]
        shifts[shared] += (self._inverse_projector_sums @ normal_gaps)[..., 0]
        for wanted, extensions in zip(group_shifts, self._extensions_in_groups, strict=True):
            stretch = np.zeros(wanted.shape)
            stretch[shared] = shifts[shared] - wanted[shared]
            for extension in extensions:
                extension.extend(stretch)
                shifts[extension.unknown_vertices] += stretch[extension.unknown_vertices]
        return np.asarray(shifts)

    def _spread_along_curved_faces(self, shifts: FloatArray, sliding: SlidingFacets) -> FloatArray:
        """Extend the moved groups' `shifts` to all the vertices, where curved faces stretch.

        The shifts are split in two. The part that leads along a curved face is kept on it. The part
        that leads off the face fades towards the face's far end.
        """
        moved_vertices = np.flatnonzero(self._group_counts)
        departures = np.zeros(shifts.shape)
        departures[moved_vertices] = -sliding.compute_corrections(shifts, moved_vertices)
        # Both parts are extended in one solve, and these are views of them.
        both_parts = np.hstack([shifts - departures, departures])
        along_faces, off_faces = np.hsplit(both_parts, 2)
        for extension in self._extensions:
            extension.extend(both_parts)
            vertices = extension.unknown_vertices
            along_faces[vertices] += sliding.compute_corrections(along_faces, vertices)
        return np.asarray(along_faces + off_faces)


def _build_strata(
    mesh: Mesh, patches: Patches, groups: Sequence[IndexArray], is_in_group: BoolArray
) -> Strata:
    """Divide the skin into faces, each of which lies in one patch and in the same `groups`.

    `is_in_group` has the shape (skin facets, groups). A group of lines in a solid adds feature
    edges. A group of points adds corners, except on the facets that it covers.
    """
    _, face_of_facet = number_distinct_rows(np.column_stack([patches.patch_of_facet, is_in_group]))
    extra_edges: list[IndexArray] = [np.empty((0, 2), np.int64)]
    extra_corners = [np.empty(0, np.int64)]
    for group, is_group_facet in zip(groups, is_in_group.T, strict=True):
        dim = group.shape[1] - 1
        if dim == 0:
            extra_corners.append(np.setdiff1d(group, patches.facets[is_group_facet]))
        elif dim == 1 and mesh.dimension == 3:
            extra_edges.append(group)
    return Strata.from_faces(
        mesh, patches.facets, face_of_facet, np.vstack(extra_edges), np.concatenate(extra_corners)
    )


def are_facets_in_group(facets: IndexArray, simplices: IndexArray) -> BoolArray:
    """Return whether each of some sorted `facets` belongs to a group with the given `simplices`.

    If the group has another dimension, a facet belongs to it when all the facet's vertices do.
    """
    if simplices.shape[1] != facets.shape[1]:
        return np.asarray(np.isin(facets, simplices).all(axis=1))
    return np.isin(np.arange(len(facets)), find_rows(facets, np.sort(simplices, axis=1)))


def find_group_edges(facets: IndexArray, simplices: IndexArray) -> IndexArray:
    """Return those edges of a group that may be curved, given the sorted `facets` of the skin."""
    if simplices.shape[1] == 2:
        return find_edges(simplices).vertices
    return find_edges(facets[are_facets_in_group(facets, simplices)]).vertices
