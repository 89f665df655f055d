"""Choosing the true surface of each facet of an unrefined mesh.

A facet gets an exact *primitive*, such as a cylinder or a torus, where one is recognised. Otherwise
it gets a *blend*, a free-form surface through the nodes around it. If that fails too, it keeps the
quadric that was first fitted to it. Only the facets of the *skin* have surfaces: those on the
boundary, between regions, or in a group.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhcs_fem.mesh.curved.blends import BlendFit, Blends
from nhcs_fem.mesh.curved.implicit import FacetSurfaces, normalise, outer_squares, unsigned_cosines
from nhcs_fem.mesh.curved.patches import Patches
from nhcs_fem.mesh.curved.primitives import UNKNOWN, Primitives, find_primitives
from nhcs_fem.mesh.curved.quadrics import Quadrics
from nhcs_fem.mesh.curved.samples import SkinSamples
from nhcs_fem.mesh.simplices import mask_of
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# Fitted surfaces that meet at less than this angle are tangent, and have no reliable intersection.
TANGENT_ANGLE = np.radians(10)
# A blend is refused if its normals differ from its facet's by more than this multiple of the
# estimated error in the facet's normals.
BLEND_LEEWAY = 6
NO_BLEND = -1


@dataclass(frozen=True, eq=False)
class TrueSurfaces(FacetSurfaces):
    """A primitive or a blend for each facet of a mesh's skin, numbered as the facets are."""

    is_curved_facet: BoolArray  # (facets,)
    primitives: Primitives
    primitive_of_facet: IndexArray  # (facets,) this counts only where there is no blend
    blend_of_facet: IndexArray  # (facets,) a number in `blends`, or `NO_BLEND`
    blends: Blends | None = None

    @property
    def is_curved(self) -> BoolArray:
        """Whether each surface is anything but a plane."""
        return self.is_curved_facet

    def evaluate(self, numbers: IndexArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return f and its gradient, for the surface of the facet `numbers[i]` at `points[i]`."""
        values, gradients = self.primitives.evaluate(self.primitive_of_facet[numbers], points)
        if self.blends is not None:
            blend_numbers = self.blend_of_facet[numbers]
            is_blend = blend_numbers != NO_BLEND
            values[is_blend], gradients[is_blend] = self.blends.evaluate(
                blend_numbers[is_blend], points[is_blend]
            )
        return values, gradients

    def compute_damping(
        self, numbers: IndexArray, point_indices: IndexArray, points: FloatArray
    ) -> FloatArray:
        """Also keep a point from sliding along its surfaces if they are all tangent.

        Where such surfaces cross is a matter of chance.
        """
        normals = self.unit_normals(numbers, points[point_indices])
        point_normals = np.zeros(points.shape)  # that of any one of each point's surfaces
        point_normals[point_indices] = normals
        crosses = unsigned_cosines(normals, point_normals[point_indices]) < np.cos(TANGENT_ANGLE)
        tangential_damping = np.eye(points.shape[1]) - outer_squares(point_normals)
        tangential_damping[mask_of(point_indices[crosses], len(points))] = 0
        return super().compute_damping(numbers, point_indices, points) + tangential_damping


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    """What is known of a mesh as it was read, from which its true surfaces are fitted on demand."""

    patches: Patches
    offsets: FloatArray  # (facets, edges, axes) the mid-side offsets, before any was limited
    quadrics: Quadrics  # a first approximation for each facet
    is_exact: BoolArray  # (facets,) whether that quadric is known to be the true surface
    is_second_order: bool  # whether the offsets are the file's own

    @cached_property
    def surfaces(self) -> FacetSurfaces:
        """The true surface of each facet."""
        is_curved = self.quadrics.is_curved
        if not is_curved.any():
            return self.quadrics
        samples = SkinSamples(self.patches, self.offsets, is_curved, self.is_second_order)
        primitives, primitive_of_facet = find_primitives(samples, self.quadrics, self.is_exact)
        is_unknown = primitive_of_facet == UNKNOWN
        # A facet's own quadric is the primitive that has the facet's number.
        primitive_of_facet = np.where(is_unknown, np.arange(len(is_curved)), primitive_of_facet)
        blend_of_facet = np.full(len(is_curved), NO_BLEND)
        surfaces = TrueSurfaces(is_curved, primitives, primitive_of_facet, blend_of_facet)
        if is_unknown.any():
            surfaces = _add_blends(surfaces, samples, is_unknown)
        if not self.is_second_order:
            _remove_new_kinks(surfaces, self.quadrics, samples)
        return surfaces


def _remove_new_kinks(surfaces: TrueSurfaces, quadrics: Quadrics, samples: SkinSamples) -> None:
    """Undo, in place, the `surfaces` that make a sharp edge where the `quadrics` join smoothly.

    The facets at such an edge get their quadrics back. Where a first-order file barely resolves a
    face, its few vertices may lie on a wrong surface by chance.
    """
    pairs = samples.patches.ridges.facet_pairs
    ridges = np.flatnonzero(samples.is_curved[pairs].any(axis=1))
    pairs = pairs[ridges]
    middle_nodes = samples.ridge_nodes[ridges, 0, -1]  # among the nodes of each ridge's first facet
    midpoints = samples.nodes[pairs[:, 0], middle_nodes]
    is_smooth = quadrics.cosines_between(pairs, midpoints) > np.cos(TANGENT_ANGLE)
    pairs = pairs[is_smooth]
    midpoints = midpoints[is_smooth]

    active = np.arange(len(pairs))
    while len(active):
        cosines = surfaces.cosines_between(pairs[active], midpoints[active])
        is_tangent = cosines > np.cos(TANGENT_ANGLE)
        reverted = np.unique(pairs[active[~is_tangent]])
        surfaces.primitive_of_facet[reverted] = reverted
        surfaces.blend_of_facet[reverted] = NO_BLEND
        # That may have made a kink between a reverted facet and its other neighbours.
        active = np.flatnonzero(np.isin(pairs, reverted).sum(axis=1) == 1)


def _add_blends(
    surfaces: TrueSurfaces, samples: SkinSamples, is_blended: BoolArray
) -> TrueSurfaces:
    """Fit blends to some facets, tangent to their neighbours wherever the file's facets nearly are.

    Beside a primitive, a blend takes the primitive's normals. Two blends that meet are first fitted
    apart, and then both take the mean of their normals.
    """
    facets = np.flatnonzero(is_blended)
    if samples.is_second_order:
        source_facets = facets
    else:  # Vertices alone are so few that the fit needs those of the primitives nearby too.
        faces = samples.face_of_facet
        source_facets = np.flatnonzero(np.isin(faces, faces[facets]))
    fit = BlendFit(samples, facets, source_facets)
    blend_of_facet = np.where(is_blended, np.cumsum(is_blended) - 1, NO_BLEND)

    border_facets, neighbours, nodes = _find_tangent_nodes(samples, is_blended)
    points = samples.nodes[border_facets, nodes]
    normals = surfaces.unit_normals(neighbours, points)
    meets_blend = is_blended[neighbours]
    blends = fit.solve(border_facets[~meets_blend], nodes[~meets_blend], normals[~meets_blend])
    if meets_blend.any():
        shared_points = points[meets_blend]
        first = blends.unit_normals(blend_of_facet[border_facets[meets_blend]], shared_points)
        second = blends.unit_normals(blend_of_facet[neighbours[meets_blend]], shared_points)
        signs = np.sign((first * second).sum(axis=1, keepdims=True))
        normals[meets_blend] = normalise(first + second * signs)
        # The primitives come last, so that their normals count where a node has both kinds.
        order = np.argsort(~meets_blend, kind="stable")
        blends = fit.solve(border_facets[order], nodes[order], normals[order])

    is_sound = samples.run_along(blends, blend_of_facet[facets], facets, BLEND_LEEWAY)
    blend_of_facet[facets[~is_sound]] = NO_BLEND  # These keep their own quadrics.
    return replace(surfaces, blend_of_facet=blend_of_facet, blends=blends)


def _find_tangent_nodes(
    samples: SkinSamples, is_blended: BoolArray
) -> tuple[IndexArray, IndexArray, IndexArray]:
    """List the nodes at which a blended facet is tangent to another surface.

    Returns
    -------
    facets, neighbours, nodes : (count,)
        The blended facet, the facet of the other surface, and the position of their common node
        among the nodes of the blended facet.
    """
    pairs = samples.patches.ridges.facet_pairs
    is_in_one_face = samples.face_of_facet[pairs[:, 0]] == samples.face_of_facet[pairs[:, 1]]
    is_inside_blend = is_in_one_face & is_blended[pairs].all(axis=1)
    is_tangent = samples.is_tangent & ~is_inside_blend
    ridges, sides = np.nonzero(is_tangent[:, None] & is_blended[pairs])
    nodes = samples.ridge_nodes[ridges, sides]
    nodes_per_ridge = nodes.shape[1]
    facets = pairs[ridges, sides].repeat(nodes_per_ridge)
    neighbours = pairs[ridges, 1 - sides].repeat(nodes_per_ridge)
    return facets, neighbours, nodes.ravel()
