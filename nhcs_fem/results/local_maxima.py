"""Local maxima of values at the vertices of a graph, and the saddles between them.

The graph is given by its *links*, which are pairs of neighbouring vertices. The values are called
*heights*. Of two equal heights, that of the later vertex counts as the higher.
"""

import numpy as np

from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.compiled import inline_kernel, kernel


@inline_kernel
def _is_higher(heights: FloatArray, first: int, second: int) -> bool:
    if heights[first] == heights[second]:
        return first > second
    return heights[first] > heights[second]


@kernel
def steepest_neighbours(links: IndexArray, heights: FloatArray) -> IndexArray:
    """Find each vertex's highest neighbour, or the vertex itself if it is a local maximum."""
    uphill = np.empty(len(heights), np.int64)
    for vertex in range(len(heights)):
        uphill[vertex] = vertex
    for link in range(len(links)):
        for end in range(2):
            vertex = links[link, end]
            neighbour = links[link, 1 - end]
            if _is_higher(heights, neighbour, uphill[vertex]):
                uphill[vertex] = neighbour
    return uphill


def maxima_reached(uphill: IndexArray) -> IndexArray:
    """Follow `steepest_neighbours` from each vertex, and return the local maximum at the end."""
    further = uphill[uphill]
    while not np.array_equal(further, uphill):
        uphill = further
        further = uphill[uphill]
    return uphill


def saddle_heights(links: IndexArray, heights: FloatArray, maximum_of: IndexArray) -> FloatArray:
    """Find the height to which one must descend from each local maximum to reach a higher one.

    It is zero for the highest maximum of each connected part of the graph, and for the vertices
    that are not maxima. `maximum_of` is the result of `maxima_reached`.
    """
    # A link whose ends lead up to different maxima is a pass between those two.
    passes = links[maximum_of[links[:, 0]] != maximum_of[links[:, 1]]]
    pass_heights = heights[passes].min(axis=1)
    descending = np.argsort(-pass_heights)
    return _merge_maxima(maximum_of[passes[descending]], pass_heights[descending], heights)


@kernel
def _merge_maxima(pairs: IndexArray, pass_heights: FloatArray, heights: FloatArray) -> FloatArray:
    """Join pairs of maxima by union-find, from the highest pass down, and return their saddles.

    The root of each set is its highest maximum. Where two sets meet, the lower root has its saddle.
    """
    saddles = np.zeros(len(heights))
    parents = np.empty(len(heights), np.int64)
    for vertex in range(len(heights)):
        parents[vertex] = vertex
    for pair in range(len(pairs)):
        first = _find_root(parents, pairs[pair, 0])
        second = _find_root(parents, pairs[pair, 1])
        if first == second:
            continue
        if _is_higher(heights, first, second):
            parents[second] = first
            saddles[second] = pass_heights[pair]
        else:
            parents[first] = second
            saddles[first] = pass_heights[pair]
    return saddles


@kernel
def _find_root(parents: IndexArray, vertex: int) -> int:
    """Find the root of a vertex's set, and halve the path to it."""
    while parents[vertex] != vertex:
        parents[vertex] = parents[parents[vertex]]
        vertex = parents[vertex]
    return vertex
