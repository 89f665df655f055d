"""The directions that a roller holds: the real surface's normal, and two or three where its faces meet."""

from typing import NamedTuple

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.subdomains import Subdomain, curved_normals, outward_normals
from nhcs_fem.discrete.spaces import NodalSpace, facet_sites
from nhcs_fem.utils.arrays import Array

APART = np.sin(np.radians(15))  # directions that are nearer than this count as one


class Layer(NamedTuple):
    """At most one direction for each node. Along it, the displacement is a factor times `un`."""

    sites: Array
    nodes: Array
    directions: Array
    factors: Array


def held_directions(
    case: Case, space: NodalSpace, part: Subdomain
) -> tuple[EvaluationPoints, list[Layer]]:
    """The principal axes of the normals at each node, the chief one last."""
    mesh, facets = case.mesh, space.facet_nodes(part)
    nodes, number, sites = facet_sites(mesh, space, part, facets)
    each, places = facets.size // len(part.cells), space.points[facets.ravel()] @ mesh.frame.T
    corners, straight = (
        own.repeat(each, axis=0) for own in (np.sort(part.simplices), outward_normals(mesh, part))
    )
    normals = curved_normals(case.curves, corners, straight, places)
    normals = normals / np.sqrt(np.bincount(number))[number, None]
    squares, mean = (
        np.zeros((len(nodes), *[mesh.dimension] * 2)),
        np.zeros((len(nodes), mesh.dimension)),
    )
    np.add.at(squares, number, normals[:, :, None] * normals[:, None])
    np.add.at(mean, number, normals / np.sqrt(np.bincount(number))[number, None])
    values, vectors, layers = *np.linalg.eigh(squares), []
    for shares, directions in zip(values.T, vectors.transpose(2, 0, 1), strict=True):
        own = np.flatnonzero(shares > (APART / 2) ** 2)
        held = np.where(np.abs(directions[own]) > 1e-12, directions[own], 0)
        held /= (
            np.linalg.norm(held, axis=1)
            * np.sign(held[range(len(own)), np.abs(held).argmax(axis=1)])
        )[:, None]
        layers.append(Layer(own, nodes[own], held, (held * mean[own]).sum(axis=1) / shares[own]))
    return sites, layers
