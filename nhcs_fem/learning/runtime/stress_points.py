"""The points at which a model gives the stress, or the flux of a scalar problem.

There is a *stress point* at each vertex, once for each material that meets there, since the stress
jumps between materials. These *vertex points* come first, and are numbered as the nodes of the
stress recovery are. Further points follow, between the vertices of curved facets, where the peak
of the stress usually lies.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.refine import CHILD_SIMPLICES
from nhcs_fem.mesh.simplices import local_faces
from nhcs_fem.results.facets import CurvedFacets, curved_sides
from nhcs_fem.results.peaks import PeakFinder
from nhcs_fem.results.smoothing.recovery import recovery_of
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix


class StressPoints:
    """The numbering of a model's stress points, and the matrices that interpolate to them.

    Parameters
    ----------
    discretisation
        The model's discretisation, of linear elements.
    curved_facets
        The points on the curved facets, if they come from a stored model. By default they are made.

    Attributes
    ----------
    count
        The number of stress points.
    vertex_point_count
        The number of those that lie at vertices.
    corner_points : (cells, corners)
        The stress point at each corner of each cell.
    curved_facets
        The pieces of the curved facets, on each of which the stress is taken to be quadratic.
    peak_finder
        Finds the peaks of a field from its values at the stress points.
    """

    def __init__(
        self, discretisation: Discretisation, curved_facets: CurvedFacets | None = None
    ) -> None:
        recovery = recovery_of(discretisation)
        self._discretisation = discretisation
        self.corner_points = recovery.cells
        self.vertex_point_count = len(recovery.nodes)
        if curved_facets is None:
            curved_facets = _number_curved_facets(
                discretisation, self.corner_points, self.vertex_point_count
            )
        self.curved_facets = curved_facets
        self.count = max(self.vertex_point_count, int(curved_facets.nodes.max(initial=0)) + 1)
        self.peak_finder = PeakFinder(
            discretisation.case,
            self.corner_points,
            curved_facets,
            pieces_per_facet=_pieces_per_facet(discretisation),
        )

    @cached_property
    def vertex_interpolation(self) -> SparseMatrix:
        """The matrix (points, vertex points) that interpolates linearly to all the points."""
        # Each point lies at some fraction of the way between two vertex points. A vertex point lies
        # halfway between itself and itself.
        ends = np.arange(self.count).repeat(2).reshape(-1, 2)
        fractions = np.full(self.count, 0.5)
        facet_points = self.curved_facets.nodes
        if self._discretisation.mesh.dimension == 3:
            # A triangle lists its three corners, and then the middles of its edges.
            ends[facet_points[:, 3:]] = facet_points[:, local_faces(3, 1)]
        else:
            # An edge is a chain of pieces, each of which lists its start, its end and its middle.
            piece_count = _pieces_per_facet(self._discretisation)
            edges = facet_points.reshape(-1, piece_count, 3)
            middles_and_ends = edges[:, :, [2, 1]].reshape(len(edges), 2 * piece_count)
            inner_points = middles_and_ends[:, :-1]
            ends[inner_points] = np.column_stack([edges[:, 0, 0], edges[:, -1, 1]])[:, None]
            fractions[inner_points] = np.arange(1, 2 * piece_count) / (2 * piece_count)
        rows = np.arange(self.count).repeat(2)
        weights = np.column_stack([1 - fractions, fractions]).ravel()
        return sparse.csr_array(
            (weights, (rows, ends.ravel())), shape=(self.count, self.vertex_point_count)
        )

    @cached_property
    def cell_average(self) -> SparseMatrix:
        """The mean, weighted by volume, over the cells that contain each point: (points, cells)."""
        cell_count, corner_count = self.corner_points.shape
        cell_starts = np.arange(cell_count + 1) * corner_count
        incidence = sparse.csc_array(
            (np.ones(self.corner_points.size), self.corner_points.ravel(), cell_starts)
        )
        # The interpolation weights sum to 1 only in a cell that has both ends of the point's edge.
        contains_point = self.vertex_interpolation @ incidence > 0.99
        volumes = contains_point.multiply(self._discretisation.mesh.volumes)
        return (sparse.diags_array(1 / volumes.sum(axis=1)) @ volumes).tocsr()

    @cached_property
    def material_average(self) -> SparseMatrix:
        """The map from the materials' coefficients to those at the points: (points, materials)."""
        identity = sparse.eye_array(self._discretisation.material_count, format="csr")
        return self.cell_average @ identity[self._discretisation.material_index]

    def interpolate_from_corners(self, corner_values: FloatArray) -> FloatArray:
        """Interpolate values of shape (cells, corners, n) to the points, with shape (points, n)."""
        vertex_values = np.empty((self.vertex_point_count, corner_values.shape[2]))
        vertex_values[self.corner_points] = corner_values
        return np.asarray(self.vertex_interpolation @ vertex_values)


def _pieces_per_facet(discretisation: Discretisation) -> int:
    """Return the number of quadratic pieces into which a curved facet is cut.

    Only an edge in the plane is cut, since stress points are cheap there. One parabola misses the
    peak on a fillet, and two miss it if the material is anisotropic.
    """
    if discretisation.mesh.dimension == 3:
        return 1
    return 2 if discretisation.law.is_diagonal else 4


def _number_curved_facets(
    discretisation: Discretisation, corner_points: IndexArray, vertex_point_count: int
) -> CurvedFacets:
    """Cut the curved facets into pieces, and number their new points after the vertex points."""
    sides = curved_sides(discretisation.case)
    local_corners = sides.local_nodes[:, : discretisation.mesh.dimension]
    facet_corners = corner_points[sides.cells[:, None], local_corners]
    points = _append_midside_points(facet_corners, first_number=vertex_point_count)
    cells = sides.cells
    halving_count = _pieces_per_facet(discretisation) // 2  # 0, 1 or 2, for 1, 2 or 4 pieces
    for _ in range(halving_count):
        halves = points[:, CHILD_SIMPLICES[1]].reshape(-1, 2)
        points = _append_midside_points(halves, first_number=points.max(initial=0) + 1)
        cells = cells.repeat(2)
    return CurvedFacets(cells, points)


def _append_midside_points(facets: IndexArray, first_number: int) -> IndexArray:
    """Append to each facet's corners a new point for the middle of each of its edges.

    The new points are numbered from `first_number`. Facets that share an edge share its point.
    """
    edges = np.sort(facets[:, local_faces(facets.shape[1], 1)], axis=2)
    edge_codes = edges @ [first_number, 1]
    _, edge_numbers = np.unique(edge_codes, return_inverse=True)
    return np.hstack([facets, first_number + edge_numbers])
