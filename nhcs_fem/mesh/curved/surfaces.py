"""The true surface of each facet of an unrefined mesh: an exact primitive where there is one, or else a blend."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhcs_fem.mesh.curved.blends import BlendFit, Blends
from nhcs_fem.mesh.curved.implicit import FacetSurfaces, normalised
from nhcs_fem.mesh.curved.patches import Patches
from nhcs_fem.mesh.curved.primitives import UNKNOWN, Primitives, find_primitives
from nhcs_fem.mesh.curved.quadrics import Quadrics
from nhcs_fem.mesh.curved.samples import SkinSamples
from nhcs_fem.utils.arrays import Array

TANGENT = np.radians(
    10
)  # fitted surfaces that meet at less than this have no reliable line of intersection
BLEND_LEEWAY = (
    6  # times the error of a quadratic facet's normals: a blend that is further off has gone astray
)


@dataclass(frozen=True, eq=False)
class TrueSurfaces(FacetSurfaces):
    """A primitive or a blend for each facet."""

    curved_facets: Array  # (facets,) Boolean
    primitives: Primitives
    primitive_of: Array  # (facets,) which counts only where there is no blend
    blend_of: Array  # (facets,) or −1
    blends: Blends | None = None

    @property
    def is_curved(self) -> Array:
        return self.curved_facets

    def evaluate(self, which: Array, x: Array) -> tuple[Array, Array]:
        values, gradients = self.primitives.evaluate(self.primitive_of[which], x)
        if self.blends is not None:
            blend_of = self.blend_of[which]
            is_blend = blend_of >= 0
            values[is_blend], gradients[is_blend] = self.blends.evaluate(
                blend_of[is_blend], x[is_blend]
            )
        return values, gradients

    def restraints(self, which: Array, owner: Array, points: Array) -> Array:
        """Keep a point from sliding along surfaces that are all tangent: where they cross is a matter of chance."""
        normals = self.unit_normals(which, points[owner])
        first_normals = np.zeros(points.shape)
        first_normals[owner] = normals
        is_across = np.abs((normals * first_normals[owner]).sum(axis=1)) < np.cos(TANGENT)
        is_tangent = np.bincount(owner[is_across], minlength=len(points)) == 0
        tangent_planes = (
            np.eye(points.shape[1]) - first_normals[:, :, None] * first_normals[:, None]
        )
        return np.asarray(
            super().restraints(which, owner, points) + tangent_planes * is_tangent[:, None, None]
        )


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    """What was found when a mesh was read, from which its true surfaces are fitted when they are first needed."""

    patches: Patches
    offsets: Array  # (facets, edges, axes) from the middle of each edge to its node, before any was limited
    quadrics: Quadrics  # a first approximation for each facet
    is_exact: Array  # (facets,) whether that quadric is known to be the true surface
    is_second_order: bool  # whether the offsets are the file's own

    @cached_property
    def surfaces(self) -> FacetSurfaces:
        is_curved = self.quadrics.is_curved
        if not is_curved.any():
            return self.quadrics
        samples = SkinSamples(self.patches, self.offsets, is_curved, self.is_second_order)
        primitives, primitive_of = find_primitives(samples, self.quadrics, self.is_exact)
        is_unknown = primitive_of == UNKNOWN
        primitive_of = np.where(is_unknown, np.arange(len(is_curved)), primitive_of)
        surfaces = TrueSurfaces(
            is_curved, primitives, primitive_of, blend_of=np.full(len(is_curved), -1)
        )
        if is_unknown.any():
            surfaces = _with_blends(surfaces, samples, is_unknown)
        if self.is_second_order:
            return surfaces
        return _without_new_kinks(surfaces, self.quadrics, samples)


def _without_new_kinks(
    surfaces: TrueSurfaces, quadrics: Quadrics, samples: SkinSamples
) -> TrueSurfaces:
    """Give facets their own quadrics back at ridges where those are tangent and their `surfaces` are not.

    Where a first-order file barely resolves a face, its few vertices may lie on a wrong surface by chance.
    """
    pairs = samples.patches.ridges.facet_pairs
    ridges = np.flatnonzero(samples.is_curved[pairs].any(axis=1))
    pairs = pairs[ridges]
    middles = samples.nodes[pairs[:, 0], samples.ridge_nodes[ridges, 0, -1]]

    def are_tangent(candidates: FacetSurfaces, rows: Array) -> Array:
        first, second = (candidates.unit_normals(side, middles[rows]) for side in pairs[rows].T)
        return np.asarray(np.abs((first * second).sum(axis=1)) > np.cos(TANGENT))

    smooth_rows = np.flatnonzero(are_tangent(quadrics, np.arange(len(pairs))))
    rows = smooth_rows
    while len(rows):
        reverted = np.unique(pairs[rows[~are_tangent(surfaces, rows)]])
        surfaces.primitive_of[reverted] = reverted
        surfaces.blend_of[reverted] = -1
        rows = smooth_rows[np.isin(pairs[smooth_rows], reverted).sum(axis=1) == 1]
    return surfaces


def _with_blends(surfaces: TrueSurfaces, samples: SkinSamples, is_blended: Array) -> TrueSurfaces:
    """Fit blends that are tangent to their neighbours wherever the file's facets nearly are.

    Beside a primitive, a blend takes that one's normals. Two blends are first fitted apart, and then take the mean.
    """
    facets = np.flatnonzero(is_blended)
    sources = facets
    if (
        not samples.is_second_order
    ):  # vertices alone are too few to do without those of the primitives nearby
        sources = np.flatnonzero(np.isin(samples.region, samples.region[facets]))
    fit = BlendFit(samples, facets, sources)
    blend_of = np.where(is_blended, np.cumsum(is_blended) - 1, -1)

    border, neighbours, nodes = _tangent_nodes(samples, is_blended)
    points = samples.nodes[border, nodes]
    normals = surfaces.unit_normals(neighbours, points)
    is_shared = is_blended[neighbours]
    blends = fit.solve(border[~is_shared], nodes[~is_shared], normals[~is_shared])
    if is_shared.any():
        first = blends.unit_normals(blend_of[border[is_shared]], points[is_shared])
        second = blends.unit_normals(blend_of[neighbours[is_shared]], points[is_shared])
        normals[is_shared] = normalised(
            first + second * np.sign((first * second).sum(axis=1, keepdims=True))
        )
        primitives_last = np.argsort(
            ~is_shared, kind="stable"
        )  # so that theirs count where a node has both
        blends = fit.solve(
            border[primitives_last], nodes[primitives_last], normals[primitives_last]
        )

    is_sound = samples.are_near(blends, blend_of[facets], facets, BLEND_LEEWAY)
    blend_of[facets[~is_sound]] = -1  # these keep their own quadrics
    return replace(surfaces, blend_of=blend_of, blends=blends)


def _tangent_nodes(samples: SkinSamples, is_blended: Array) -> tuple[Array, Array, Array]:
    """Return each blended facet that is tangent to another surface, that neighbour, and a node that they share.

    The three arrays have an entry for each such node. It is numbered among the nodes of the blended facet.
    """
    pairs = samples.patches.ridges.facet_pairs
    is_one_region = samples.region[pairs[:, 0]] == samples.region[pairs[:, 1]]
    is_inside_blend = is_one_region & is_blended[pairs].all(axis=1)
    is_tangent = samples.is_tangent & ~is_inside_blend
    ridges, sides = np.nonzero(is_tangent[:, None] & is_blended[pairs])
    nodes = samples.ridge_nodes[ridges, sides]
    count = nodes.shape[1]
    return pairs[ridges, sides].repeat(count), pairs[ridges, 1 - sides].repeat(count), nodes.ravel()
