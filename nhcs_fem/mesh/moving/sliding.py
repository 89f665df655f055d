"""Keeping the faces that stretch beside a moved boundary on their own surfaces.

A harmonic extension shifts vertices along straight lines, which would take them off a curved face.
They are projected back onto the quadric surfaces f(x) = 0 that were fitted to that face's facets,
and so are its mid-side nodes.
"""

import numpy as np

from nhcs_fem.mesh.curved.curved_shape import CurvedShape, find_facet_surfaces
from nhcs_fem.mesh.curved.quadrics import Quadrics
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import EdgeValues
from nhcs_fem.utils.arrays import FloatArray, IndexArray


class SlidingFacets:
    """Facets whose vertices slide along their surfaces, at least one of which is curved.

    Parameters
    ----------
    coordinates : (vertices, axes)
        Those of the unmoved mesh.
    facets : (facets, dimension)
    quadric_of_facet : (facets,)
        The number of each facet's surface among the `quadrics`.
    """

    def __init__(
        self,
        coordinates: FloatArray,
        quadrics: Quadrics,
        facets: IndexArray,
        quadric_of_facet: IndexArray,
    ) -> None:
        self._coordinates = coordinates
        self._quadrics = quadrics
        self._facets = facets
        self._quadric_of_facet = quadric_of_facet
        self._edges, self._unmoved_offsets = quadrics.compute_offsets(
            facets, quadric_of_facet, coordinates
        )

    @classmethod
    def from_facets(
        cls, mesh: Mesh, curved_shape: CurvedShape, facets: IndexArray
    ) -> "SlidingFacets | None":
        """Take those of some facets that have a fitted surface. Return None if none is curved."""
        quadrics = curved_shape.quadrics
        if quadrics is None or not len(facets):
            return None
        quadric_of_facet = find_facet_surfaces(curved_shape, facets)
        is_on_skin = quadric_of_facet >= 0
        quadric_of_facet = quadric_of_facet[is_on_skin]
        if not quadrics.is_curved[quadric_of_facet].any():
            return None
        return cls(mesh.coordinates, quadrics, facets[is_on_skin], quadric_of_facet)

    def compute_corrections(self, shifts: FloatArray, vertices: IndexArray) -> FloatArray:
        """Return the steps that bring some shifted vertices back onto their curved faces.

        The steps are parallel to any flat face that a vertex lies on.

        Parameters
        ----------
        shifts : (all vertices, axes)
        vertices : (vertices,)
            In ascending order. The result has a row for each.
        """
        is_chosen = np.isin(self._facets, vertices)
        corners = self._facets[is_chosen]
        facet_of_corner, _ = np.nonzero(is_chosen)
        numbers = self._quadric_of_facet[facet_of_corner]
        # On a curved face, a vertex must return to the value of f that it had before it was
        # shifted. On a plane, it keeps the value that it has after the shift.
        is_curved = self._quadrics.is_curved[numbers]
        targets = self._coordinates[corners] + np.where(is_curved[:, None], 0, shifts[corners])
        levels, _ = self._quadrics.evaluate(numbers, targets)
        sliding_vertices, point_indices = np.unique(corners, return_inverse=True)
        points = self._coordinates[sliding_vertices] + shifts[sliding_vertices]
        steps = np.zeros((len(vertices), shifts.shape[1]))
        rows = np.searchsorted(vertices, sliding_vertices)
        steps[rows] = self._quadrics.project(numbers, point_indices, levels, points)
        return steps

    def compute_midside_shifts(self, shifts: FloatArray) -> EdgeValues:
        """Return the changes of the mid-side offsets that keep the nodes on the curved faces."""
        _, offsets = self._quadrics.compute_offsets(
            self._facets, self._quadric_of_facet, self._coordinates + shifts
        )
        changes = offsets - self._unmoved_offsets
        is_moving = shifts[self._edges].any(axis=(1, 2))
        return EdgeValues.from_edges(self._edges[is_moving], changes[is_moving])
