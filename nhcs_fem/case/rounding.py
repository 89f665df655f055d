"""Telling which boundary vertices lie on a surface, although their coordinates are rounded."""

import numpy as np

from nhcs_fem.case.formulas.dual import Dual
from nhcs_fem.case.formulas.expressions import COORDINATES
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import find_edges
from nhcs_fem.utils.arrays import Array

CAD_ERROR = 2e-6  # of the part's extent: a CAD surface is often good to only 1e-6 of it
DIGITS_ERROR = 1e-5  # of a coordinate: what is lost when it is cut to six significant digits
FIELD_DECIMALS = 6  # the most that an 8-character field holds, as in 0.012345
FIELD_ERROR = (
    1e-5  # in the file's units: a minus sign takes the place of the last of those decimals
)
SMALLEST_DECIMAL = (
    1e-3  # a smaller number may be written with an exponent, and so have more decimals
)
MAX_CELL_FRACTION = (
    0.02  # of a cell's height: the tolerance never comes near the next layer of vertices
)
CHORD_COSINE = (
    0.25  # where a surface turns by more than 75 degrees along an edge, the edge is no chord of it
)


class BoundaryVertices:
    """The vertices of some boundary facets, each with the distance by which rounding may have displaced it.

    Parameters
    ----------
    mesh
        The mesh after any uniform refinement.
    unrefined
        The mesh as it was read. Its vertices are the first ones of `mesh`.
    facets : (facets, corners)
        The facets of the boundary of `mesh`.

    Attributes
    ----------
    facets : (facets, corners)
        The same facets, with their corners numbered among these vertices alone.
    is_original : (vertices,)
        Whether each vertex is the file's, and was not added by refinement.
    coordinates
        x, y and z as dual numbers, whose slopes are gradients. The values have the shape (vertices, 2, 1): each
        vertex, and a second point within its tolerance.
    """

    def __init__(self, mesh: Mesh, unrefined: Mesh, facets: Array) -> None:
        vertices, corners = np.unique(facets, return_inverse=True)
        points = mesh.points[vertices]
        self.facets = corners.reshape(facets.shape)
        self.is_original = vertices < len(unrefined.points)
        self.extent = float(mesh.bounding_box[1].max())

        errors = CAD_ERROR * self.extent + DIGITS_ERROR * np.abs(points)
        if _has_few_decimals(unrefined.points):
            errors += FIELD_ERROR
        self._errors = errors
        self._max_distances = MAX_CELL_FRACTION * _cell_heights(mesh, unrefined)[vertices]
        self._halvings = _halvings(self.facets, original_count=int(self.is_original.sum()))

        nearby_points = points + np.minimum(errors, self._max_distances[:, None])
        pairs = np.stack([points, nearby_points], axis=1)
        self.coordinates = {
            name: Dual(pairs[:, :, axis, None], np.eye(3)[axis])
            for axis, name in enumerate(COORDINATES)
        }

    def on_surface(self, level: Dual) -> Array:
        """Tell which vertices lie on the surface f = 0, for a function f of `coordinates`.

        The distance to the surface is |f| / |grad f|, so it does not depend on how f is scaled or written.
        """
        count = len(self.is_original)
        residuals = np.abs(np.broadcast_to(level.value, (count, 2, 1))[:, 0, 0])
        gradients = np.broadcast_to(level.derivative, (count, 2, 3))
        steepness = np.linalg.norm(gradients, axis=2)
        rounding = (np.abs(gradients) * self._errors[:, None]).sum(axis=2)
        tolerances = np.minimum(rounding, steepness * self._max_distances[:, None])
        # The second point keeps an unbounded gradient, such as that of sqrt(x) at 0, from forgiving everything.
        on_surface = residuals <= tolerances.min(axis=1)

        # Refinement puts a new vertex on a chord, or on a fitted curve. It is on the surface if the chord's ends are.
        normals = gradients[:, 0] / steepness[:, :1]
        for midpoints, ends in self._halvings:
            cosines = (normals[ends[:, 0]] * normals[ends[:, 1]]).sum(axis=1)
            on_surface[midpoints] |= on_surface[ends].all(axis=1) & (cosines > CHORD_COSINE)
        return np.asarray(on_surface)


def _has_few_decimals(points: Array) -> bool:
    """Tell whether the coordinates may have been saved in narrow fields, which are coarse for a part in metres."""
    scaled = points[np.abs(points) >= SMALLEST_DECIMAL] * 10**FIELD_DECIMALS
    return scaled.size > 0 and np.allclose(scaled, np.round(scaled), rtol=1e-14, atol=0)


def _cell_heights(mesh: Mesh, unrefined: Mesh) -> Array:
    """Give each boundary vertex the height of its thickest cell, so that one sliver does not decide its tolerance.

    Refinement does not lessen the file's rounding, so the heights are scaled back to those of the file's cells.
    """
    cells = np.flatnonzero(mesh.is_boundary_vertex[mesh.cells].any(axis=1))
    heights = 1 / np.linalg.norm(mesh.barycentric_gradients[cells], axis=2).max(axis=1)
    thickest = np.zeros(len(mesh.points))
    np.maximum.at(thickest, mesh.cells[cells].ravel(), heights.repeat(mesh.dimension + 1))
    subdivisions = (len(mesh.cells) / len(unrefined.cells)) ** (1 / mesh.dimension)
    # Beyond a few halvings the scaled tolerance would reach the next vertex.
    return np.asarray(thickest * min(subdivisions, 0.1 / MAX_CELL_FRACTION))


def _halvings(facets: Array, original_count: int) -> list[tuple[Array, Array]]:
    """Recover each uniform refinement, the first one first: its new vertices, and the ends of the edges they halve.

    Refinement numbers new vertices after the old ones, and joins each to just two old ones: the ends of its edge.
    """
    if facets.max() < original_count:
        return []
    edges = np.sort(find_edges(facets)[0], axis=1)
    halvings = []
    while edges.max() >= original_count:
        first_new_vertex = edges[:, 1].min()
        halves = edges[edges[:, 0] < first_new_vertex]
        halves = halves[np.argsort(halves[:, 1])]
        edges = np.sort(halves[:, 0].reshape(-1, 2), axis=1)
        halvings.append((halves[::2, 1], edges))
    return halvings[::-1]
