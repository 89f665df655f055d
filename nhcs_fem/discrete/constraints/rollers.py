"""The directions in which a roller constrains its nodes.

A *roller* prescribes the displacement along a boundary's normal, by the key `un`. On a smooth
surface, the direction is the normal of the curved surface. Where faces meet at an angle, there are
two or three directions. They are the principal axes of the mean of n nᵀ over the facets at the
node, so that facets whose normals nearly agree count as one.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.subdomains import Subdomain, curved_normals, outward_normals
from nhcs_fem.discrete.spaces import NodalSpace, find_boundary_nodes
from nhcs_fem.utils.arrays import FloatArray, IndexArray

# Two directions count as one if the sine of their angle is below this. The 15° is a heuristic:
# raising it makes a sharper edge count as smooth.
DISTINCT_DIRECTIONS = np.sin(np.radians(15))
# This is about the second eigenvalue of the mean n nᵀ, for two normals that are 15° apart.
_SMALLEST_EIGENVALUE = (DISTINCT_DIRECTIONS / 2) ** 2
# An entry of a direction below this is a rounding error. Removing it makes a roller along an axis a
# plain Dirichlet condition.
_ROUNDING = 1e-12


class RollerAxis(NamedTuple):
    """One principal axis, at those nodes where it is constrained.

    The displacement along the direction is the factor times the key `un`.
    """

    point_indices: IndexArray  # (rows,) among the roller's evaluation points
    nodes: IndexArray  # (rows,)
    directions: FloatArray  # (rows, axes) unit vectors
    factors: FloatArray  # (rows,)


def find_roller_axes(
    case: Case, space: NodalSpace, roller: Subdomain
) -> tuple[EvaluationPoints, list[RollerAxis]]:
    """Return a roller's nodes as evaluation points, and its axes by rising eigenvalue."""
    dimension = case.mesh.dimension
    facets = space.facet_nodes(roller)
    nodes, local_facets, points = find_boundary_nodes(case.mesh, space, roller, facets)
    local_nodes = local_facets.ravel()
    root_of_facet_count = np.sqrt(np.bincount(local_nodes))[local_nodes, None]
    scaled_normals = _facet_normals_at_nodes(case, space, roller, facets) / root_of_facet_count
    second_moments = np.zeros((len(nodes), dimension, dimension))
    np.add.at(second_moments, local_nodes, scaled_normals[:, :, None] * scaled_normals[:, None])
    mean_normals = np.zeros((len(nodes), dimension))
    np.add.at(mean_normals, local_nodes, scaled_normals / root_of_facet_count)

    eigenvalues, eigenvectors = np.linalg.eigh(second_moments)
    axes = []
    for axis in range(dimension):
        rows = np.flatnonzero(eigenvalues[:, axis] > _SMALLEST_EIGENVALUE)
        directions = _normalise_directions(eigenvectors[rows, :, axis])
        # This is the least-squares solution of n · u = un over the node's facets.
        factors = (directions * mean_normals[rows]).sum(axis=1) / eigenvalues[rows, axis]
        axes.append(RollerAxis(rows, nodes[rows], directions, factors))
    return points, axes


def _facet_normals_at_nodes(
    case: Case, space: NodalSpace, roller: Subdomain, facets: IndexArray
) -> FloatArray:
    """Compute the curved surface's normal at each node of each facet. Shape: (entries, axes)."""
    entries_per_simplex = facets.size // len(roller.cells)
    corners = np.sort(roller.simplices).repeat(entries_per_simplex, axis=0)
    straight_normals = outward_normals(case.mesh, roller).repeat(entries_per_simplex, axis=0)
    coordinates = space.points[facets.ravel()] @ case.mesh.frame.T
    return curved_normals(case.curves, corners, straight_normals, coordinates)


def _normalise_directions(directions: FloatArray) -> FloatArray:
    """Clear the rounding from some unit vectors, and make each one's largest entry positive."""
    directions = np.where(np.abs(directions) > _ROUNDING, directions, 0)
    largest_entries = directions[np.arange(len(directions)), np.abs(directions).argmax(axis=1)]
    return directions / (np.linalg.norm(directions, axis=1) * np.sign(largest_entries))[:, None]
