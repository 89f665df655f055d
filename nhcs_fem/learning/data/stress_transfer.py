"""Carrying the stress of a solution on a fine level to a model's stress points.

The stress is first recovered at nodes of the fine level. Each stress point then takes a weighted
mean over some of those nodes:

- A point at a regular vertex takes the value at that vertex, in its own material.
- A point at a singular vertex has no finite value, so it takes a mean over about a tenth of a cell.
- A point between vertices is interpolated on the nearest fine facet. A level of linear elements
  gives nothing there, and leaves such points at zero.

A *level* is a refinement of the model's mesh, with an order of elements. A *stress point* is a
vertex, or a point on a curved facet, at which a model gives the stress.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.data.mesh_levels import MeshLevel
from nhcs_fem.learning.runtime.stress_points import StressPoints
from nhcs_fem.results.facets import FacetSides, lattice_interpolation
from nhcs_fem.results.postprocessor import PostProcessor
from nhcs_fem.results.singularities import singularity_map
from nhcs_fem.results.smoothing.recovery import Recovery, recovery_of
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray, SparseMatrix

# The mean around a singular vertex is weighted by its linear shape function to this power.
SINGULAR_WEIGHT_POWER = 24
# Where the shape function is below this value, that power of it is negligible.
SINGULAR_CUTOFF = 0.6


class _Contributions(NamedTuple):
    """The terms of the weighted means. Each array has one entry for each term."""

    points: IndexArray  # the stress point that the term belongs to
    cells: IndexArray  # a cell of the fine level
    local_nodes: IndexArray  # a node of that cell
    weights: FloatArray  # not yet normalised


@dataclass(frozen=True, eq=False)
class StressTransfer:
    """Maps solutions on a fine level to the stress and the peaks that a model should predict.

    Attributes
    ----------
    fine
        The discretisation of the fine level.
    stress_points
        The model's stress points.
    is_needed_node : (fine nodes,)
        The nodes at which the stress must be recovered.
    recovery
        Recovers the stress at those nodes.
    averaging : (stress points, recovery's nodes)
        The weighted means.
    """

    fine: Discretisation
    stress_points: StressPoints
    is_needed_node: BoolArray
    recovery: Recovery
    averaging: SparseMatrix

    @classmethod
    def build(
        cls, discretisation: Discretisation, level: MeshLevel, fine: Discretisation
    ) -> "StressTransfer":
        """Set up the transfer to the model's `discretisation` from `fine`, which is on `level`."""
        stress_points = StressPoints(discretisation)
        space = fine.space
        contributions = [_contributions_at_vertices(discretisation, stress_points, level)]
        is_needed_node = np.zeros(space.node_count, dtype=bool)
        if space.order == 2:
            if len(stress_points.curved_facets.cells) > 0:
                contributions.append(
                    _contributions_between_vertices(discretisation, stress_points, level, fine)
                )
            # The peak is looked for on the whole boundary, and on all interfaces of materials.
            sides = FacetSides.for_case(fine.case)
            is_needed_node[space.cells[sides.cells[:, None], sides.local_nodes]] = True

        points, cells, local_nodes, weights = map(np.concatenate, zip(*contributions, strict=True))
        is_needed_node[space.cells[cells, local_nodes]] = True
        recovery = Recovery(fine, is_needed_node)
        normalised_weights = weights / np.bincount(points, weights)[points]
        averaging = sparse.csr_array(
            (normalised_weights, (points, recovery.cells[cells, local_nodes])),
            shape=(stress_points.count, len(recovery.nodes)),
        )
        return cls(fine, stress_points, is_needed_node, recovery, averaging)

    def for_moved_level(self, moved: Discretisation) -> "StressTransfer":
        """Return the transfer for the same level on another shape. The weights are reused."""
        recovery = Recovery(moved, self.is_needed_node)
        return StressTransfer(
            moved, self.stress_points, self.is_needed_node, recovery, self.averaging
        )

    def transfer(self, solutions: Iterable[PostProcessor]) -> tuple[FloatArray, FloatArray]:
        """Return the stress and the peaks of solutions on the fine level, as in `Targets`.

        Returns
        -------
        stress : (stress points, strain components, solutions)
        peaks : (2, solutions)
        """
        stresses = []
        peaks = []
        for solution in solutions:
            postprocessor = replace(solution, partial_recovery=self.recovery)
            peaks.append(self._find_peaks(postprocessor.intensity))
            stress_field = self.fine.law.stress_field
            stresses.append(self.averaging @ postprocessor.recover_field(stress_field))
        return np.stack(stresses, axis=-1), np.stack(peaks, axis=-1)

    def _find_peaks(self, intensity: FloatArray) -> FloatArray:
        """Return the finite peak at the model's vertices, and the one that includes the boundary.

        `intensity` is the von Mises stress, or the size of the flux, at the recovery's nodes.
        """
        at_points = self.averaging @ intensity
        model_peak_finder = self.stress_points.peak_finder
        peak_at_vertices = at_points[model_peak_finder.regular_nodes].max()
        peak_at_points = at_points[np.flatnonzero(model_peak_finder.is_regular)].max(initial=0)

        # Inside the body, a quadratic level is recovered only at the model's vertices. So only its
        # boundary can be searched for a peak between them.
        searched = intensity if self.fine.space.order == 1 else np.zeros(len(intensity))
        boundary = self.recovery.boundary
        if boundary:
            searched[boundary.nodes] = intensity[boundary.nodes]
        peak_on_fine_level = self.recovery.peak_finder.finite_peak(searched)
        return np.array([peak_at_vertices, max(peak_at_points, peak_on_fine_level)])


def _contributions_at_vertices(
    discretisation: Discretisation, stress_points: StressPoints, level: MeshLevel
) -> _Contributions:
    """Find the corners of fine cells that lie at each model vertex, or near a singular one."""
    fine_mesh = level.case.mesh
    is_singular = singularity_map(discretisation.case).is_singular

    # The rows are the corners of the fine cells, and the columns are the model's vertices.
    shape_values = sparse.coo_array(level.prolongation[fine_mesh.cells.ravel()])
    is_near = shape_values.data > np.where(
        is_singular[shape_values.col], SINGULAR_CUTOFF, 1 - 1e-12
    )
    cells, local_nodes = np.divmod(shape_values.row[is_near], fine_mesh.dimension + 1)

    # A vertex has a stress point for each material, and the cell's ancestor says which is meant.
    ancestors = level.ancestors[cells]
    is_the_vertex = discretisation.mesh.cells[ancestors] == shape_values.col[is_near, None]
    points = stress_points.corner_points[ancestors][is_the_vertex]
    weights = fine_mesh.volumes[cells] * shape_values.data[is_near] ** SINGULAR_WEIGHT_POWER
    return _Contributions(points, cells, local_nodes, weights)


def _contributions_between_vertices(
    discretisation: Discretisation,
    stress_points: StressPoints,
    level: MeshLevel,
    fine: Discretisation,
) -> _Contributions:
    """Interpolate at each stress point that lies between two vertices on a curved facet.

    A lattice is laid on the fine facets that came from the stress point's own cell. The point takes
    the value at the nearest lattice point.
    """
    mesh = discretisation.mesh
    points = np.arange(stress_points.vertex_point_count, stress_points.count)
    positions = _positions_on_curved_edges(discretisation, stress_points, points)
    cell_average = stress_points.cell_average
    model_cells = cell_average.indices[cell_average.indptr[points]]

    sides = FacetSides.for_case(fine.case)
    sides = sides.select(np.isin(level.ancestors[sides.cells], model_cells))
    shape_values = lattice_interpolation(mesh.dimension - 1).T
    lattice_size, nodes_per_facet = shape_values.shape
    facet_nodes = fine.space.cells[sides.cells[:, None], sides.local_nodes]
    lattice_positions = (shape_values @ fine.space.points[facet_nodes]).reshape(-1, 3)
    lattice_cells = level.ancestors[sides.cells].repeat(lattice_size)

    # A fourth coordinate sets the model's cells far apart, so that no search leaves its own cell.
    cell_spacing = 4 * np.ptp(mesh.points, axis=0).max()
    tree = KDTree(np.column_stack([lattice_positions, cell_spacing * lattice_cells]))
    _, nearest = tree.query(np.column_stack([positions, cell_spacing * model_cells]))
    nearest_side, nearest_lattice_point = np.divmod(nearest, lattice_size)
    return _Contributions(
        points=points.repeat(nodes_per_facet),
        cells=sides.cells[nearest_side].repeat(nodes_per_facet),
        local_nodes=sides.local_nodes[nearest_side].ravel(),
        weights=shape_values[nearest_lattice_point].ravel(),
    )


def _positions_on_curved_edges(
    discretisation: Discretisation, stress_points: StressPoints, points: IndexArray
) -> FloatArray:
    """Return the positions (points, 3) of stress points that lie between two vertices.

    A point at the fraction s of an edge is 4 s (1 − s) times the mid-side offset off the chord.
    """
    mesh = discretisation.mesh
    interpolation = stress_points.vertex_interpolation[points]
    vertex_of_point = recovery_of(discretisation).nodes
    edges = vertex_of_point[interpolation.indices.reshape(-1, 2)]
    bulge = 4 * interpolation.data.reshape(-1, 2).prod(axis=1, keepdims=True)
    offsets = bulge * discretisation.case.curves.midside_offsets[edges] @ mesh.frame
    return np.asarray(interpolation @ mesh.points[vertex_of_point] + offsets)
