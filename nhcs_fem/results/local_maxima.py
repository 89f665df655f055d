"""Local maxima of values at the vertices of a graph, which is given by its links: pairs of neighbouring vertices."""

import numpy as np

from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import kernel


@kernel
def steepest_neighbours(links: Array, heights: Array) -> Array:
    """Give each vertex's highest neighbour, or the vertex itself if it is a local maximum.

    Of two equal heights, that of the later vertex counts as the higher.
    """
    uphill = np.empty(len(heights), np.int64)
    for vertex in range(len(heights)):
        uphill[vertex] = vertex
    for link in range(len(links)):
        for end in range(2):
            vertex = links[link, end]
            neighbour = links[link, 1 - end]
            best = uphill[vertex]
            if heights[neighbour] > heights[best] or (
                heights[neighbour] == heights[best] and neighbour > best
            ):
                uphill[vertex] = neighbour
    return uphill


def maxima_reached(uphill: Array) -> Array:
    """Follow `steepest_neighbours` from each vertex, and give the local maximum at which that ends."""
    further = uphill[uphill]
    while not np.array_equal(further, uphill):
        uphill = further
        further = uphill[uphill]
    return uphill


def saddle_heights(links: Array, heights: Array, reached: Array) -> Array:
    """Give, at each local maximum, the height to which one must descend in order to reach a higher one.

    It is zero for the highest maximum of each connected part of the graph. `reached` is from `maxima_reached`.
    """
    crossing = links[reached[links[:, 0]] != reached[links[:, 1]]]
    passes = heights[crossing].min(axis=1)
    descending = np.argsort(-passes)
    return np.asarray(_merge_maxima(reached[crossing[descending]], passes[descending], heights))


@kernel
def _merge_maxima(pairs: Array, passes: Array, heights: Array) -> Array:
    """Join pairs of maxima in turn. The lower of two sets that meet has found its saddle."""
    saddles = np.zeros(len(heights))
    leader = np.empty(len(heights), np.int64)
    for vertex in range(len(heights)):
        leader[vertex] = vertex
    for pair in range(len(pairs)):
        first = _leader_of(leader, pairs[pair, 0])
        second = _leader_of(leader, pairs[pair, 1])
        if first == second:
            continue
        if heights[first] > heights[second] or (
            heights[first] == heights[second] and first > second
        ):
            leader[second] = first
            saddles[second] = passes[pair]
        else:
            leader[first] = second
            saddles[first] = passes[pair]
    return saddles


@kernel
def _leader_of(leader: Array, vertex: int) -> int:
    while leader[vertex] != vertex:
        leader[vertex] = leader[leader[vertex]]
        vertex = leader[vertex]
    return vertex
