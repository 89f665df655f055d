"""What a mesh file shows of its surfaces: the skin's quadratic facets, and which of them join smoothly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhcs_fem.mesh.curved.element import (
    evaluate_shape_functions,
    facet_normals,
    node_corner_pairs,
    reference_nodes,
    tangent_simplices,
)
from nhcs_fem.mesh.curved.implicit import ImplicitSurfaces
from nhcs_fem.mesh.curved.patches import Patches
from nhcs_fem.mesh.mesh import label_components
from nhcs_fem.mesh.simplices import number_distinct_rows
from nhcs_fem.utils.arrays import Array

# Between its nodes a quadratic facet is within this share of its size of the true surface, even on a quarter circle.
NEAR_SURFACE = 0.05
# Quadratic facets of one smooth surface meet at a kink: 11° between two quarter circles, and more if they are twisted.
UNNAMED_KINK = np.radians(20)  # the most that is taken for smooth where the file names no surfaces
NAMED_KINK = np.radians(60)  # the same, inside a surface that the file names
# A quadratic facet's normals are the worse, the larger the angle through which the facet turns.
LEAST_NORMAL_ERROR = np.radians(1)
NORMAL_ERROR_PER_TURN = 0.3
FOLDED = np.radians(
    40
)  # a facet with a larger error than this turns by over 130°, as no meshed surface does
PRIMITIVE_LEEWAY = (
    3  # times that error: a surface whose normals are further off only crosses the facet
)


@dataclass(frozen=True, eq=False)
class SkinSamples:
    """The facets of a mesh's skin as quadratic simplices, whose nodes sample the true surface."""

    patches: Patches
    offsets: Array  # (facets, edges, axes) from the middle of each edge to its node
    is_curved: Array  # (facets,)
    is_second_order: (
        bool  # whether the mid-side nodes are the file's. Otherwise they are a first guess
    )

    @cached_property
    def node_ends(self) -> Array:
        """The two vertices that each node lies between. Shape: (facets, nodes, 2)."""
        facets = self.patches.facets
        return np.asarray(facets[:, node_corner_pairs(facets.shape[1] - 1)])

    @cached_property
    def nodes(self) -> Array:
        """The positions of the nodes, corners first. Shape: (facets, nodes, axes)."""
        positions = self.patches.x[self.node_ends].mean(axis=2)
        positions[:, self.corner_count :] += self.offsets
        return np.asarray(positions)

    @cached_property
    def node_numbers(self) -> Array:
        """A number for each node, which is the same in all the facets that share it. Shape: (facets, nodes)."""
        return number_distinct_rows(self.node_ends.reshape(-1, 2))[1].reshape(
            self.node_ends.shape[:2]
        )

    @property
    def corner_count(self) -> int:
        """How many corners a facet has."""
        return int(self.patches.facets.shape[1])

    @property
    def sample_count(self) -> int:
        """How many of a facet's nodes are known to lie on the true surface. They come first."""
        if self.is_second_order:
            return int(self.nodes.shape[1])
        return self.corner_count

    @cached_property
    def normals(self) -> Array:
        """The quadratic facets' unit normals at their nodes, to either side. Shape: (facets, nodes, axes)."""
        return facet_normals(tangent_simplices(self.nodes, reference_nodes(self.corner_count - 1)))

    @cached_property
    def normal_errors(self) -> Array:
        """The angle by which each quadratic facet's normals are likely to be off, at most."""
        cosines = np.einsum("fna,fa->fn", self.normals, self.patches.normals)
        turns = 2 * np.arccos(np.clip(cosines.min(axis=1), -1, 1))
        return np.asarray(LEAST_NORMAL_ERROR + NORMAL_ERROR_PER_TURN * turns)

    @cached_property
    def centres(self) -> Array:
        """The middle of each quadratic facet. Shape: (facets, axes)."""
        centroid = np.full((1, self.corner_count), 1 / self.corner_count)
        return np.asarray(evaluate_shape_functions(centroid)[0] @ self.nodes)

    @cached_property
    def sizes(self) -> Array:
        """The length of each facet's longest edge."""
        corners = self.nodes[:, : self.corner_count]
        return np.asarray(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1))

    @cached_property
    def ridge_nodes(self) -> Array:
        """Where the nodes of each ridge stand among those of its two facets. Shape: (ridges, 2, nodes of a ridge).

        Vertices ascend in every facet, so both facets list a ridge's nodes in the same order.
        """
        ridges = self.patches.ridges
        end_is_on_ridge = (
            self.node_ends[ridges.facet_pairs][..., None] == ridges.vertices[:, None, None, None]
        )
        is_on_ridge = end_is_on_ridge.any(axis=4).all(axis=3)
        return np.nonzero(is_on_ridge)[2].reshape(
            len(ridges.facet_pairs), 2, 2 * self.corner_count - 3
        )

    @cached_property
    def kinks(self) -> Array:
        """The mean angle between the two quadratic facets at each ridge."""
        normals = self.normals[self.patches.ridges.facet_pairs[:, :, None], self.ridge_nodes]
        cosines = np.abs((normals[:, 0] * normals[:, 1]).sum(axis=2))
        return np.asarray(np.arccos(np.minimum(cosines, 1)).mean(axis=1))

    @cached_property
    def is_tangent(self) -> Array:
        """Whether the kink at each ridge is small enough to be an error of its quadratic facets."""
        errors = self.normal_errors[self.patches.ridges.facet_pairs].sum(axis=1)
        return np.asarray(self.kinks < np.minimum(errors, UNNAMED_KINK))

    @cached_property
    def region(self) -> Array:
        """A number for each facet, which is the same throughout one smooth, curved face."""
        pairs = self.patches.ridges.facet_pairs
        is_smooth = self.patches.smooth
        if self.is_second_order:
            first, second = self.patches.entity[pairs.T]
            is_smooth = (first == second) & (
                self.kinks < np.where(first >= 0, NAMED_KINK, UNNAMED_KINK)
            )
        return label_components(
            pairs[is_smooth & self.is_curved[pairs].all(axis=1)], len(self.is_curved)
        )

    def are_near(
        self, surfaces: ImplicitSurfaces, which: Array, facets: Array, leeway: float
    ) -> Array:
        """Return whether the surface `which[i]` runs along `facets[i]`, and does not merely pass through its nodes.

        Its normals may differ from the quadratic facet's by `leeway` times their uncertainty. A facet that is folded
        over says nothing against any surface.
        """
        normals = self.normals[facets]
        points = self.nodes[facets].reshape(-1, normals.shape[2])
        directions = surfaces.unit_normals(which.repeat(normals.shape[1]), points).reshape(
            normals.shape
        )
        cosines = (directions * normals).sum(axis=2)
        cosines *= np.sign(cosines[:, :1])
        is_aligned = cosines.min(axis=1) > np.cos(
            np.minimum(leeway * self.normal_errors[facets], NAMED_KINK)
        )
        distances = np.abs(surfaces.distances(which, self.centres[facets]))
        is_near = is_aligned & (distances < NEAR_SURFACE * self.sizes[facets])
        return np.asarray(is_near | (self.normal_errors[facets] > FOLDED))

    def have_nodes_on(
        self, surfaces: ImplicitSurfaces, which: Array, facets: Array, tolerance: float
    ) -> Array:
        """Return whether the nodes of `facets[i]` are on the surface `which[i]`, to `tolerance` times its size."""
        points = self.nodes[facets, : self.sample_count]
        distances = surfaces.distances(
            which.repeat(self.sample_count), points.reshape(-1, points.shape[2])
        )
        misfits = np.abs(distances).reshape(points.shape[:2]).max(axis=1)
        return np.asarray(misfits < tolerance * self.sizes[facets])

    def lie_on(
        self, surfaces: ImplicitSurfaces, which: Array, facets: Array, tolerance: float
    ) -> Array:
        """Return whether the surface `which[i]` both passes through the nodes of `facets[i]` and runs along it."""
        holds = self.have_nodes_on(surfaces, which, facets, tolerance)
        if holds.any():
            holds[holds] = self.are_near(surfaces, which[holds], facets[holds], PRIMITIVE_LEEWAY)
        return np.asarray(holds)
