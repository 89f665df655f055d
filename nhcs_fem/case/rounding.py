"""Telling which boundary vertices lie on a surface, although their coordinates are rounded.

A surface is the zero set of a level-set function f(x, y, z). A vertex lies on it if moving each of
its coordinates by that coordinate's possible rounding error would put it there::

    |f| ≤ Σ |∂f/∂xᵢ| errorᵢ

The test does not depend on how f is scaled or written.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.case.formulas.dual import Dual
from nhcs_fem.case.formulas.expressions import COORDINATES
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import find_edges
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# As a fraction of the mesh's extent. A CAD surface is often good to only 1e-6 of it.
CAD_ERROR = 2e-6
# The fraction of a coordinate that is lost when it is cut to six significant digits.
DIGITS_ERROR = 1e-5
# The most decimals that an 8-character field of a file holds, as in 0.012345.
FIELD_DECIMALS = 6
# The error of such a field, in the file's units. A minus sign displaces the last decimal.
FIELD_ERROR = 1e-5
# A smaller number may be written with an exponent, and so have more decimals.
SMALLEST_DECIMAL = 1e-3
# The tolerance is at most this fraction of the height of the file's cells, so that it never comes
# near the next layer of vertices.
MAX_CELL_FRACTION = 0.02
# After uniform refinement, it is also at most this fraction of the height of the refined cells.
MAX_REFINED_CELL_FRACTION = 0.1
# Where a surface turns by more than 75 degrees along an edge, the edge is not a chord of it.
CHORD_COSINE = 0.25


class _Halving(NamedTuple):
    """The vertices that one uniform refinement added."""

    midpoints: IndexArray  # (new vertices,)
    edge_ends: IndexArray  # (new vertices, 2) the ends of the edge that each one halves


class BoundaryVertices:
    """The vertices of the boundary, each with the distance by which rounding may have displaced it.

    Parameters
    ----------
    mesh
        The mesh after any uniform refinement.
    unrefined_mesh
        The mesh as it was read. Its vertices are the first ones of `mesh`.
    facets : (facets, corners)
        The facets of the boundary of `mesh`.

    Attributes
    ----------
    facets : (facets, corners)
        The same facets, with their corners numbered among these vertices alone.
    is_original : (vertices,)
        Whether each vertex is the file's, and was not added by refinement.
    extent
        The longest side of the mesh's bounding box.
    coordinates
        x, y and z as dual numbers, whose derivatives are gradients. The values have the shape
        (vertices, 2, 1): each vertex, and a second point within its tolerance.
    """

    def __init__(self, mesh: Mesh, unrefined_mesh: Mesh, facets: IndexArray) -> None:
        vertices, corners = np.unique(facets, return_inverse=True)
        points = mesh.points[vertices]
        _, box_sides = mesh.bounding_box
        self.facets = corners.reshape(facets.shape)
        self.is_original = vertices < len(unrefined_mesh.points)
        self.extent = float(box_sides.max())

        self._errors = CAD_ERROR * self.extent + DIGITS_ERROR * np.abs(points)
        if _has_few_decimals(unrefined_mesh.points):
            self._errors += FIELD_ERROR
        self._max_distances = MAX_CELL_FRACTION * _cell_heights(mesh, unrefined_mesh)[vertices]
        self._halvings = _recover_halvings(self.facets, original_count=int(self.is_original.sum()))

        nearby_points = points + np.minimum(self._errors, self._max_distances[:, None])
        point_pairs = np.stack([points, nearby_points], axis=1)
        self.coordinates = {
            name: Dual(point_pairs[:, :, axis, None], derivative=np.eye(3)[axis])
            for axis, name in enumerate(COORDINATES)
        }

    def __len__(self) -> int:
        return len(self.is_original)

    def is_on_surface(self, level_set: Dual) -> BoolArray:
        """Tell which vertices lie on the surface f = 0, for a function f of `coordinates`."""
        # The axis of length 2 has each vertex, and then its second point.
        residuals = np.abs(np.broadcast_to(level_set.value, (len(self), 2, 1))[:, 0, 0])
        gradients = np.broadcast_to(level_set.derivative, (len(self), 2, 3))
        gradient_norms = np.linalg.norm(gradients, axis=2)
        rounding_errors = (np.abs(gradients) * self._errors[:, None]).sum(axis=2)
        tolerances = np.minimum(rounding_errors, gradient_norms * self._max_distances[:, None])
        # The second point keeps an unbounded gradient, such as that of sqrt(x) at 0, from forgiving
        # everything.
        is_on_surface = residuals <= tolerances.min(axis=1)

        # Refinement puts a new vertex on a chord, or on a fitted curve. It is on the surface if the
        # chord's ends are.
        normals = gradients[:, 0] / gradient_norms[:, :1]
        for midpoints, edge_ends in self._halvings:
            cosines = (normals[edge_ends[:, 0]] * normals[edge_ends[:, 1]]).sum(axis=1)
            is_chord = is_on_surface[edge_ends].all(axis=1) & (cosines > CHORD_COSINE)
            is_on_surface[midpoints] |= is_chord
        return np.asarray(is_on_surface)


def _has_few_decimals(points: FloatArray) -> bool:
    """Tell whether the coordinates may come from a file's 8-character fields.

    Such fields have few decimals, which rounds a small part coarsely if its unit is the metre.
    """
    scaled = points[np.abs(points) >= SMALLEST_DECIMAL] * 10**FIELD_DECIMALS
    return scaled.size > 0 and np.allclose(scaled, np.round(scaled), rtol=1e-14, atol=0)


def _cell_heights(mesh: Mesh, unrefined_mesh: Mesh) -> FloatArray:
    """Give each boundary vertex the height of its thickest cell, so that no sliver decides it.

    Refinement does not lessen the file's rounding, so the heights are scaled back towards those of
    the file's cells.
    """
    cells = np.flatnonzero(mesh.is_boundary_vertex[mesh.cells].any(axis=1))
    heights = 1 / np.linalg.norm(mesh.barycentric_gradients[cells], axis=2).max(axis=1)
    thickest = np.zeros(len(mesh.points))
    np.maximum.at(thickest, mesh.cells[cells].ravel(), heights.repeat(mesh.dimension + 1))
    subdivisions = (len(mesh.cells) / len(unrefined_mesh.cells)) ** (1 / mesh.dimension)
    return np.asarray(thickest * min(subdivisions, MAX_REFINED_CELL_FRACTION / MAX_CELL_FRACTION))


def _recover_halvings(facets: IndexArray, original_count: int) -> list[_Halving]:
    """Recover the uniform refinements from the numbering of the vertices, the first one first.

    A refinement numbers its new vertices after the old ones, and joins each to just two old ones:
    the ends of its edge.
    """
    if facets.max() < original_count:
        return []
    # Each row has an edge's lower vertex number, and then its higher one.
    edges = np.sort(find_edges(facets).vertices, axis=1)
    halvings = []
    while edges.max() >= original_count:
        # No edge joins two old vertices, so the higher end of every edge is new.
        first_new_vertex = edges[:, 1].min()
        half_edges = edges[edges[:, 0] < first_new_vertex]
        half_edges = half_edges[np.argsort(half_edges[:, 1])]
        edges = np.sort(half_edges[:, 0].reshape(-1, 2), axis=1)
        halvings.append(_Halving(midpoints=half_edges[::2, 1], edge_ends=edges))
    return halvings[::-1]
