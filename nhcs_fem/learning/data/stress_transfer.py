"""From an answer on a fine level to the stress at a model's gauges, and to its peaks."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.data.mesh_levels import MeshLevel
from nhcs_fem.learning.runtime.readout import StressPoints
from nhcs_fem.results.peaks import lattice_interpolation
from nhcs_fem.results.postprocessor import PostProcessor
from nhcs_fem.results.singularities import singularity_map
from nhcs_fem.results.smoothing.boundary import FacetSides
from nhcs_fem.results.smoothing.recovery import Recovery, recovery_of
from nhcs_fem.utils.arrays import Array

# A singular vertex has no value, so it takes a mean over about a tenth of a cell: by its hat function to this power.
SHARPNESS, REACH = 24, 0.6  # below which the hat's power is nothing


class _Shares(NamedTuple):
    """What nodes of fine cells count for in gauges."""

    gauges: Array
    cells: Array
    local: Array
    weights: Array


def _at_vertices(d: Discretisation, gauges: StressPoints, level: MeshLevel) -> _Shares:
    mesh, singular = level.case.mesh, singularity_map(d.case).is_singular
    hats = sparse.coo_array(level.prolongation[mesh.cells.ravel()])
    kept = hats.data > np.where(singular[hats.col], REACH, 1 - 1e-12)
    cells, local = np.divmod(hats.row[kept], mesh.dimension + 1)
    ancestors = level.ancestors[cells]
    own = gauges.corner_points[ancestors][d.mesh.cells[ancestors] == hats.col[kept, None]]
    return _Shares(own, cells, local, mesh.volumes[cells] * hats.data[kept] ** SHARPNESS)


def _between_vertices(
    d: Discretisation, gauges: StressPoints, level: MeshLevel, fine: Discretisation
) -> _Shares:
    """At the nearest of many points on the fine facets that came from each gauge's own cell."""
    extra, dim = np.arange(gauges.vertex_point_count, gauges.count), d.mesh.dimension
    hats, vertex, own = (
        gauges.vertex_interpolation[extra],
        recovery_of(d).nodes,
        gauges.cell_average.indices[gauges.cell_average.indptr[extra]],
    )
    ends, shares = vertex[hats.indices.reshape(-1, 2)], hats.data.reshape(-1, 2)
    bends = (
        4 * shares.prod(axis=1, keepdims=True) * d.case.curves.midside_offsets[ends] @ d.mesh.frame
    )
    places, sides = hats @ d.mesh.points[vertex] + bends, FacetSides.for_case(fine.case)
    sides, shapes = (
        sides.select(np.isin(level.ancestors[sides.cells], own)),
        lattice_interpolation(dim - 1).T,
    )
    points = (
        shapes @ fine.space.points[fine.space.cells[sides.cells[:, None], sides.local_nodes]]
    ).reshape(-1, 3)
    apart = (
        4 * np.ptp(d.mesh.points, axis=0).max()
    )  # a further coordinate, which keeps the cells from one another
    tree = KDTree(
        np.column_stack([points, apart * level.ancestors[sides.cells].repeat(len(shapes))])
    )
    side, point = np.divmod(tree.query(np.column_stack([places, apart * own]))[1], len(shapes))
    each = shapes.shape[1]
    return _Shares(
        extra.repeat(each),
        sides.cells[side].repeat(each),
        sides.local_nodes[side].ravel(),
        shapes[point].ravel(),
    )


class StressTransfer:
    """A level of linear elements gives nothing between the vertices."""

    def __init__(self, d: Discretisation, level: MeshLevel, fine: Discretisation) -> None:
        self._fine, self._gauges, space = fine, StressPoints(d), fine.space
        shares, wanted = (
            [_at_vertices(d, self._gauges, level)],
            np.zeros(space.node_count, dtype=bool),
        )
        if space.order == 2 and len(self._gauges.curved_facets.cells):
            shares.append(_between_vertices(d, self._gauges, level, fine))
        if space.order == 2:  # Hot spots are looked for on the whole surface.
            sides = FacetSides.for_case(fine.case)
            wanted[space.cells[sides.cells[:, None], sides.local_nodes]] = True
        rows, cells, local, weights = map(np.concatenate, zip(*shares, strict=True))
        wanted[space.cells[cells, local]] = True
        self._wanted, self._recovery = wanted, Recovery(fine, wanted)
        entries = (
            weights / np.bincount(rows, weights)[rows],
            (rows, self._recovery.cells[cells, local]),
        )
        self._mean = sparse.csr_array(entries, (self._gauges.count, len(self._recovery.nodes)))

    def on(self, moved: Discretisation) -> "StressTransfer":
        """For a move of the fine level."""
        other = copy.copy(self)
        vars(other).update(_fine=moved, _recovery=Recovery(moved, self._wanted))
        return other

    def __call__(self, answer: PostProcessor) -> tuple[Array, Array]:
        answer = replace(answer, partial_recovery=self._recovery)
        at_gauges = self._mean @ answer.intensity
        at_vertices = at_gauges[self._gauges.peaks.regular_nodes].max()
        ordinary_peak = at_gauges[np.flatnonzero(self._gauges.peaks.is_regular)].max(initial=0)
        size = answer.intensity if self._fine.space.order == 1 else np.zeros(len(answer.intensity))
        if (
            rim := self._recovery.boundary
        ):  # Inside the body, a quadratic level is recovered only at the model's vertices.
            size[rim.nodes] = answer.intensity[rim.nodes]
        peaks = np.array(
            [at_vertices, max(ordinary_peak, self._recovery.peak_finder.finite_peak(size))]
        )
        return self._mean @ answer.recover_field(self._fine.law.stress_field), peaks
