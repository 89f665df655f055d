"""What a mesh file shows of its surfaces: the skin's quadratic facets, and which join smoothly.

The nodes of those facets sample the true surface. Their normals approximate its normals, with an
error that is estimated here. A fitted surface is accepted for a facet only if it agrees with both.

The *skin* is the set of facets that may be curved: on the boundary, between regions, or in a group.
A *ridge* is where two of them meet. An *entity* is a face of the CAD model, if the file records it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhcs_fem.mesh.curved.element import (
    evaluate_shape_functions,
    facet_normals,
    node_vertex_pairs,
    reference_nodes,
    tangent_simplices,
)
from nhcs_fem.mesh.curved.implicit import ImplicitSurfaces, unsigned_cosines
from nhcs_fem.mesh.curved.patches import Patches
from nhcs_fem.mesh.simplices import number_distinct_rows, side_lengths
from nhcs_fem.mesh.topology import label_components
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# Between its nodes, a quadratic facet is within this fraction of its size of the true surface, even
# if it spans a quarter circle.
MAX_FACET_DEVIATION = 0.05
# Quadratic facets of one smooth surface still meet at an angle, their *kink*. It is 11° between two
# quarter circles, and more if they are twisted. Where the file gives no entities, a kink below this
# counts as smooth.
MAX_KINK_WITHOUT_ENTITY = np.radians(20)
MAX_KINK_WITH_ENTITY = np.radians(60)  # Inside one entity, a kink below this counts as smooth.
# The error in a quadratic facet's normals is estimated as this minimum, plus the fraction below of
# the angle through which the facet turns.
MIN_NORMAL_ERROR = np.radians(1)
NORMAL_ERROR_PER_TURN = 0.3
# A facet with an error above this turns by over 130°, as no meshed surface does. It is folded over.
FOLDED_NORMAL_ERROR = np.radians(40)
# An exact surface, such as a torus, is refused for a facet if their normals differ by more than
# this multiple of the facet's error. It then only crosses the facet.
PRIMITIVE_LEEWAY = 3


@dataclass(frozen=True, eq=False)
class SkinSamples:
    """The facets of a mesh's skin as quadratic simplices, whose nodes sample the true surface.

    The methods that test surfaces take `numbers` and `facets` of one length, and pair the surface
    `numbers[i]` with the facet `facets[i]`.
    """

    patches: Patches
    offsets: FloatArray  # (facets, edges, axes) the mid-side offsets
    is_curved: BoolArray  # (facets,)
    is_second_order: bool  # whether the mid-side nodes are the file's, and not just a first guess

    @property
    def corner_count(self) -> int:
        """The number of corners of a facet, which is also the number of axes."""
        return int(self.patches.facets.shape[1])

    @property
    def sample_count(self) -> int:
        """The number of a facet's nodes that are known to lie on the surface. They come first."""
        if self.is_second_order:
            return int(self.nodes.shape[1])
        return self.corner_count

    @cached_property
    def node_pairs(self) -> IndexArray:
        """The two vertices that each node lies between. Shape: (facets, nodes, 2)."""
        return node_vertex_pairs(self.patches.facets)

    @cached_property
    def nodes(self) -> FloatArray:
        """The positions of the nodes, corners first. Shape: (facets, nodes, axes)."""
        positions = self.patches.coordinates[self.node_pairs].mean(axis=2)
        positions[:, self.corner_count :] += self.offsets
        return np.asarray(positions)

    @cached_property
    def node_numbers(self) -> IndexArray:
        """A number for each node, the same in every facet that has it. Shape: (facets, nodes)."""
        _, numbers = number_distinct_rows(self.node_pairs.reshape(-1, 2))
        return numbers.reshape(self.node_pairs.shape[:2])

    @cached_property
    def normals(self) -> FloatArray:
        """The facets' unit normals at their nodes, to either side. Shape: (facets, nodes, axes)."""
        return facet_normals(tangent_simplices(self.nodes, reference_nodes(self.corner_count - 1)))

    @cached_property
    def normal_errors(self) -> FloatArray:
        """The angle by which each facet's normals are likely to be off, at most."""
        cosines = np.einsum("fna,fa->fn", self.normals, self.patches.normals)
        turning_angles = 2 * np.arccos(np.clip(cosines.min(axis=1), -1, 1))
        return np.asarray(MIN_NORMAL_ERROR + NORMAL_ERROR_PER_TURN * turning_angles)

    @cached_property
    def centres(self) -> FloatArray:
        """The middle of each quadratic facet. Shape: (facets, axes)."""
        centroid = np.full((1, self.corner_count), 1 / self.corner_count)
        return np.asarray(evaluate_shape_functions(centroid)[0] @ self.nodes)

    @cached_property
    def sizes(self) -> FloatArray:
        """The length of each facet's longest edge."""
        return np.asarray(side_lengths(self.nodes[:, : self.corner_count]).max(axis=1))

    @cached_property
    def ridge_nodes(self) -> IndexArray:
        """The positions of each ridge's nodes among the nodes of its two facets.

        The shape is (ridges, 2, nodes of a ridge). Vertices ascend in every facet, so both facets
        list a ridge's nodes in the same order, with its middle last.
        """
        ridges = self.patches.ridges
        node_pairs = self.node_pairs[ridges.facet_pairs]  # (ridges, 2, nodes, 2)
        is_ridge_vertex = node_pairs[..., None] == ridges.vertices[:, None, None, None]
        is_on_ridge = is_ridge_vertex.any(axis=4).all(axis=3)
        nodes_per_ridge = 1 if self.corner_count == 2 else 3
        return np.nonzero(is_on_ridge)[2].reshape(len(node_pairs), 2, nodes_per_ridge)

    @cached_property
    def kinks(self) -> FloatArray:
        """The mean angle between the two quadratic facets at each ridge."""
        normals = self.normals[self.patches.ridges.facet_pairs[:, :, None], self.ridge_nodes]
        cosines = unsigned_cosines(normals[:, 0], normals[:, 1])
        return np.asarray(np.arccos(np.minimum(cosines, 1)).mean(axis=1))

    @cached_property
    def is_tangent(self) -> BoolArray:
        """Whether the kink at each ridge is small enough to be an error of its two facets."""
        errors = self.normal_errors[self.patches.ridges.facet_pairs].sum(axis=1)
        return np.asarray(self.kinks < np.minimum(errors, MAX_KINK_WITHOUT_ENTITY))

    @cached_property
    def face_of_facet(self) -> IndexArray:
        """A number for each facet, which is the same throughout one smooth, curved face."""
        pairs = self.patches.ridges.facet_pairs
        if self.is_second_order:
            first, second = self.patches.entity_of_facet[pairs.T]
            max_kinks = np.where(first >= 0, MAX_KINK_WITH_ENTITY, MAX_KINK_WITHOUT_ENTITY)
            is_smooth = (first == second) & (self.kinks < max_kinks)
        else:
            is_smooth = self.patches.is_smooth_ridge
        are_both_curved = self.is_curved[pairs].all(axis=1)
        return label_components(pairs[is_smooth & are_both_curved], len(self.is_curved))

    def run_along(
        self, surfaces: ImplicitSurfaces, numbers: IndexArray, facets: IndexArray, leeway: float
    ) -> BoolArray:
        """Return whether each facet runs along its surface, and does not merely cross it.

        Their normals may differ by `leeway` times the facet's `normal_errors`. A facet that is
        folded over is no evidence against any surface.
        """
        normals = self.normals[facets]
        _, node_count, axis_count = normals.shape
        points = self.nodes[facets].reshape(-1, axis_count)
        surface_normals = surfaces.unit_normals(numbers.repeat(node_count), points)
        cosines = (surface_normals.reshape(normals.shape) * normals).sum(axis=2)
        cosines *= np.sign(cosines[:, :1])
        allowed_angles = np.minimum(leeway * self.normal_errors[facets], MAX_KINK_WITH_ENTITY)
        is_aligned = cosines.min(axis=1) > np.cos(allowed_angles)
        distances = np.abs(surfaces.distances(numbers, self.centres[facets]))
        is_close = distances < MAX_FACET_DEVIATION * self.sizes[facets]
        is_folded = self.normal_errors[facets] > FOLDED_NORMAL_ERROR
        return np.asarray((is_aligned & is_close) | is_folded)

    def have_nodes_on(
        self, surfaces: ImplicitSurfaces, numbers: IndexArray, facets: IndexArray, tolerance: float
    ) -> BoolArray:
        """Return whether each facet's nodes are on its surface, to `tolerance` times its size."""
        points = self.nodes[facets, : self.sample_count]
        distances = surfaces.distances(
            numbers.repeat(self.sample_count), points.reshape(-1, points.shape[2])
        )
        misfits = np.abs(distances).reshape(points.shape[:2]).max(axis=1)
        return np.asarray(misfits < tolerance * self.sizes[facets])

    def lie_on(
        self, surfaces: ImplicitSurfaces, numbers: IndexArray, facets: IndexArray, tolerance: float
    ) -> BoolArray:
        """Return whether each facet both has its nodes on its surface and runs along it."""
        holds = self.have_nodes_on(surfaces, numbers, facets, tolerance)
        if holds.any():
            holds[holds] = self.run_along(surfaces, numbers[holds], facets[holds], PRIMITIVE_LEEWAY)
        return holds
