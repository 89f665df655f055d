"""Periodic ties. Where the nodes of two faces do not match, one takes the other's projection, as in a mortar method.

That keeps the face's mean, and so passes a uniform flux or stress exactly, which interpolation would not.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.subdomains import Subdomain, merge_subdomains, outward_normals
from nhcs_fem.discrete.spaces import LinearSpace, NodalSpace, facet_sites
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.mesh import format_point, label_components
from nhcs_fem.mesh.overlap import FacetOverlap, project_onto_facets, snap_to_sides
from nhcs_fem.mesh.simplices import find_edges, measure_simplices
from nhcs_fem.physics.law import JUMP, PERIODIC
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.errors import InputError

# For flat facets, and for curved ones: the gap between the two faces, in cells; and the share that may lack a twin.
GAP, UNCOVERED = (2e-3, 0.3), (2e-4, 0.05)
# The angle by which the two faces' mean normals may differ, by dimension. In 3D, their rims may be meshed differently.
TURN = {2: np.radians(0.1), 3: np.radians(1)}
CONTRADICTION = 0.01  # of the largest jump: what the jumps around a corner may fail to add up to, as typed numbers do
FINER = 1.2  # times as many facets
NEGLIGIBLE = 1e-9


class Tie(NamedTuple):
    """A row for each node of one face: the table's value there less its twin's, which is the jump at its site."""

    nodes: Array
    sites: EvaluationPoints
    differences: SparseMatrix  # (rows, the space's nodes)
    twins: Array  # the other face's node in the same place, or −1


def pairs_of(case: Case) -> list[tuple[Subdomain, Subdomain]]:
    """Each periodic table's own face, and the one that it repeats."""
    labels = dict.fromkeys(part.label for part in case.boundaries if JUMP in part.expressions)

    def side(label: str, key: str) -> Subdomain:
        return merge_subdomains(
            [part for part in case.boundaries if part.label == label and key in part.expressions]
        )

    return [(side(label, JUMP), side(label, PERIODIC)) for label in labels]


def share_errors_across_periodic_faces(case: Case, errors: Array) -> Array:
    """The cells' errors, each raised to that of any cell across a periodic face, so that both sides are refined."""
    raised, space = errors.copy(), LinearSpace(case.mesh)
    for own, other in pairs_of(case):
        overlap = _overlap(case, space, own, other, own.simplices, other.simplices)[0]
        cells = np.array([own.cells[overlap.first_facets], other.cells[overlap.second_facets]])
        np.maximum.at(raised, cells, errors[cells[::-1]])
    return raised


def tie_of(case: Case, space: NodalSpace, own: Subdomain, other: Subdomain, held: Array) -> Tie:
    """The finer face follows the coarser.

    The nodes of its rim, and any that are `held`, interpolate; their neighbours make up for that.
    """
    if turned := len(other.cells) > FINER * len(own.cells):
        own, other = other, own
    ours, theirs, dim = space.facet_nodes(own), space.facet_nodes(other), case.mesh.dimension
    nodes, number, sites = facet_sites(case.mesh, space, own, ours)
    number = number.reshape(ours.shape)
    overlap, shift = _overlap(case, space, own, other, ours[:, :dim], theirs[:, :dim])
    projected, weights = _projection(case, space, overlap, number, theirs)
    interpolated = _interpolation(space, overlap, number, theirs)
    unit, outer = (
        sparse.eye_array(space.node_count, format="csr")[nodes],
        _on_rim(number, dim) | held[nodes],
    )
    differences = _rows(outer) @ (unit - interpolated) + _rows(~outer) @ (unit - projected)
    givers = np.flatnonzero(outer & (abs(projected - interpolated).sum(axis=1) > NEGLIGIBLE))
    takers = np.flatnonzero(~outer & (weights > NEGLIGIBLE * weights.mean()))
    if len(givers) and len(takers):
        nearest = takers[KDTree(sites.points[takers]).query(sites.points[givers])[1]]
        gifts = sparse.csr_array(
            (weights[givers] / weights[nearest], (nearest, givers)), (len(nodes),) * 2
        )
        shares = _rows(1 / (1 + gifts.sum(axis=1)))
        differences = shares @ (differences + gifts @ (unit - projected))
        sites.points = shares @ (sites.points + gifts @ sites.points)  # the jump is mixed likewise
    differences = _pruned(differences)
    pairs, first = np.diff(differences.indptr) == 2, differences.indptr[:-1]
    twins = np.where(pairs, np.add.reduceat(differences.indices, first) - nodes, -1)
    if not turned:
        return Tie(nodes, sites, differences, twins)
    cells = np.empty(len(nodes), np.int64)
    cells[number[overlap.first_facets]] = other.cells[
        overlap.second_facets * len(other.cells) // len(theirs), None
    ]
    return Tie(
        nodes,
        EvaluationPoints(case.mesh, sites.points - shift @ case.mesh.frame, cells),
        -differences,
        twins,
    )


def _rows(factors: Array) -> SparseMatrix:
    return sparse.diags_array(factors.astype(float))


def _pruned(matrix: SparseMatrix) -> SparseMatrix:
    matrix = matrix.tocsr()
    matrix.data[np.abs(matrix.data) < NEGLIGIBLE] = 0
    matrix.data = np.where(
        np.abs(np.abs(matrix.data) - 1) < NEGLIGIBLE, np.sign(matrix.data), matrix.data
    )
    matrix.eliminate_zeros()
    return matrix


def _overlap(
    case: Case, space: NodalSpace, own: Subdomain, other: Subdomain, ours: Array, theirs: Array
) -> tuple[FacetOverlap, Array]:
    """Of the two faces, once their centres are brought together; and the shift from the other's."""
    x, sizes = (
        space.points @ case.mesh.frame.T,
        [measure_simplices(space.points, facets) for facets in (ours, theirs)],
    )
    first, second = (
        s @ x[facets].mean(axis=1) / s.sum()
        for s, facets in zip(sizes, (ours, theirs), strict=True)
    )
    _check_parallel(case, own, other)
    curved = any(len(case.curves.find_curved_simplices(part.simplices)) for part in (own, other))
    overlap = FacetOverlap.from_corners(x[ours], x[theirs] + (first - second), GAP[curved])
    covered = np.bincount(
        overlap.first_facets[overlap.pair_of_piece], overlap.piece_sizes, len(ours)
    )
    missed = np.abs(covered @ sizes[0] / [sizes[0].sum(), sizes[1].sum()] - 1).max()
    if missed > UNCOVERED[curved] or covered.min() < 0.1:
        cause = f"moved by {format_point(first - second)}, {missed:.2%} of them does not meet"
        raise InputError(
            f"{case.message_prefix}[boundary.{own.label}] and its periodic face are no translates of each other: {cause}, as near "
            f"{format_point(space.points[ours[covered.argmin()]].mean(axis=0))}. Only a shift is periodic here, not a turn."
        )
    if case.law.coordinate_system.is_axisymmetric and abs(first[0] - second[0]) > 0.01 * abs(
        first[1] - second[1]
    ):
        raise InputError(
            f"{case.message_prefix}[boundary.{own.label}] periodic: an axisymmetric body repeats only along its axis."
        )
    return overlap._replace(
        piece_sizes=overlap.piece_sizes * sizes[0][overlap.first_facets[overlap.pair_of_piece]]
    ), first - second


def _check_parallel(case: Case, face: Subdomain, other: Subdomain) -> None:
    """Refuse the two cuts of a sector. If it is narrow and they are curved, they may overlap well enough."""
    mesh = case.mesh
    normal, other_normal = (
        measure_simplices(mesh.points, part.simplices) @ outward_normals(mesh, part)
        for part in (face, other)
    )
    cosine = (
        -normal
        @ other_normal
        / (np.linalg.norm(normal) * np.linalg.norm(other_normal) + np.finfo(float).tiny)
    )
    angle = np.arccos(np.clip(cosine, -1, 1))
    if angle > TURN[mesh.dimension]:
        raise InputError(
            f"{case.message_prefix}[boundary.{face.label}] and its periodic face are no translates of each other: one is turned by "
            f"{np.degrees(angle):.2g}° against the other. Only a shift is periodic here, not a turn."
        )


class Loops:
    """The ties that form closed loops, as those at the corners of a periodic cell do. Their jumps must add up to zero.

    One tie of each loop says nothing new, and is left out of the constraints. So nothing else would notice.
    """

    def __init__(self, case: Case, ties: Sequence[Tie]) -> None:
        self._at = case.message_prefix
        nodes = np.concatenate([tie.nodes for tie in ties])
        twins = np.concatenate([tie.twins for tie in ties])
        differences = sparse.vstack([tie.differences for tie in ties], format="csr")
        rows = np.flatnonzero(twins >= 0)
        family = label_components(np.column_stack([nodes, twins])[rows], differences.shape[1])
        tie_counts = np.bincount(family[nodes[rows]], minlength=family.max() + 1)
        has_loop = tie_counts >= np.bincount(family)
        self.rows = rows[has_loop[family[nodes[rows]]]]  # among those of all the ties
        self._points = np.vstack([tie.sites.points for tie in ties])[self.rows]
        in_loops = np.flatnonzero(has_loop[family])
        first_of_family = np.unique(family[in_loops], return_index=True)[1]
        self._differences = differences[self.rows][:, np.delete(in_loops, first_of_family)]

    @cached_property
    def _least_squares(self) -> Any:
        return splu((self._differences.T @ self._differences).tocsc())

    def check(self, jumps: Array, largest_jumps: Array) -> None:
        """Refuse jumps (rows, batch) that no field has."""
        if not len(self.rows) or not jumps.any():
            return
        misfits = np.abs(
            jumps - self._differences @ self._least_squares.solve(self._differences.T @ jumps)
        )
        if (misfits > CONTRADICTION * largest_jumps).any():
            corner = self._points[misfits.max(axis=1).argmax()]
            raise InputError(
                f"{self._at}the jumps of the periodic faces contradict one another: no field has them all at the "
                f"corner {format_point(corner)}. Going round the cell from copy to copy of a corner, they must add up to "
                "zero. For a mean gradient, make each jump that gradient times the face's shift."
            )


def _shapes(places: Array, nodes: int) -> Array:
    """Of a facet with so many nodes."""
    flat = places.reshape(-1, places.shape[-1])
    return (flat if nodes == flat.shape[1] else element.evaluate_shape_functions(flat)).reshape(
        *places.shape[:-1], nodes
    )


def _projection(
    case: Case, space: NodalSpace, overlap: FacetOverlap, number: Array, theirs: Array
) -> tuple[SparseMatrix, Array]:
    """The mean of each facet's own least-squares fit to the other face; and the integral of each node's function."""
    (places, rule), (count, each) = element.quadrature_rule(case.mesh.dimension - 1), number.shape
    facets, others = (
        overlap.first_facets[overlap.pair_of_piece],
        overlap.second_facets[overlap.pair_of_piece],
    )
    ours, other = (
        _shapes(places @ corners, each)
        for corners in (overlap.pieces_in_first, overlap.pieces_in_second)
    )
    radii = np.einsum("nqa,na->nq", other, space.points[theirs[others], 0])
    weighed = (
        ours
        * case.law.coordinate_system.weighted_measures(overlap.piece_sizes[:, None] * rule, radii)[
            ..., None
        ]
    ).swapaxes(1, 2)
    grams = np.zeros((count, each, each))
    np.add.at(grams, facets, weighed @ ours)
    integrals = grams.sum(axis=2)
    votes = np.maximum(
        integrals, NEGLIGIBLE**1.5 * integrals.sum(axis=1, keepdims=True)
    )  # a corner's may be zero
    totals = np.bincount(number.ravel(), votes.ravel())
    fits = (
        np.linalg.solve(grams[facets], weighed @ other) * (votes / totals[number])[facets, :, None]
    )
    rows, columns = np.broadcast_arrays(number[facets, :, None], theirs[others, None])
    return sparse.csr_array(
        (fits.ravel(), (rows.ravel(), columns.ravel())), (len(totals), space.node_count)
    ), totals


def _interpolation(
    space: NodalSpace, overlap: FacetOverlap, number: Array, theirs: Array
) -> SparseMatrix:
    """At each node, from the other face's facet that it lies deepest in."""
    own, each = (
        element.reference_nodes(overlap.pieces_in_first.shape[1] - 1)[: number.shape[1]],
        number.shape[1],
    )
    places = project_onto_facets(own @ overlap.first_corners, overlap.second_corners)[0].reshape(
        -1, own.shape[1]
    )
    nodes = number[overlap.first_facets].ravel()
    order = np.lexsort((-places.min(axis=1), nodes))
    best = order[np.diff(nodes[order], prepend=-1) > 0]
    entries = (
        _shapes(snap_to_sides(np.maximum(places[best], 0)), each).ravel(),
        theirs[overlap.second_facets[best // each]].ravel(),
    )
    return sparse.csr_array(
        (*entries, np.arange(len(best) + 1) * each), (len(best), space.node_count)
    )


def _on_rim(number: Array, corners: int) -> Array:
    """Whether each node of a face is, from those of its facets."""
    rim = np.zeros(number.max() + 1, dtype=bool)
    if corners == 2:
        rim[number[:, :2]] = np.bincount(number[:, :2].ravel())[number[:, :2]] == 1
        return rim
    edges, of_facet = find_edges(number[:, :3])
    single = np.bincount(of_facet.ravel()) == 1
    rim[edges[single]] = True
    if number.shape[1] > 3:
        rim[number[:, 3:][single[of_facet]]] = True
    return rim


def independent_ties(ties: Sequence[Tie], held: Array) -> list[tuple[Array, Array]]:
    """For one component: the rows of each tie that say something new, and the node that each is solved for.

    Twins form a tree, from those of them that are `held`. So a point held on either face holds the other too.
    """
    nodes, twins = (
        np.concatenate(arrays)
        for arrays in zip(*((tie.nodes, tie.twins) for tie in ties), strict=True)
    )
    count, exact = len(held), np.flatnonzero(twins >= 0)
    pairs, first = np.unique(
        np.sort(np.column_stack([nodes, twins])[exact], axis=1), axis=0, return_index=True
    )
    family, involved = label_components(pairs, count), np.unique(pairs)
    # A family that nothing holds hangs from a node that follows no twin.
    ranked = involved[
        np.lexsort((np.isin(involved, nodes[exact]), ~held[involved], family[involved]))
    ]
    roots = np.union1d(ranked[np.diff(family[ranked], prepend=-1) > 0], involved[held[involved]])
    ends = np.vstack(
        [pairs, pairs[:, ::-1], np.column_stack([np.full(len(roots), count), roots])]
    ).astype(np.int32)
    graph = sparse.csr_array(
        (np.concatenate([exact[first], exact[first], 0 * roots]) + 1, ends.T), (count + 1,) * 2
    )
    parents, followers = breadth_first_order(graph, count)[1], np.setdiff1d(involved, roots)
    solved_for = np.full(len(nodes), -1)
    if len(followers):
        solved_for[graph[parents[followers], followers] - 1] = followers
    others = np.flatnonzero((twins < 0) & ~held[nodes] & ~np.isin(nodes, followers))
    others = others[np.unique(nodes[others], return_index=True)[1]]
    solved_for[others] = nodes[others]
    split = np.split(solved_for, np.cumsum([len(tie.nodes) for tie in ties])[:-1])
    return [(np.flatnonzero(own >= 0), own[own >= 0]) for own in split]
