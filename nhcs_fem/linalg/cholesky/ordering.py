"""The order in which a symmetric matrix's nodes are eliminated, by nested dissection.

A separator splits the graph in two. Both halves are eliminated before it, so no fill can join them, and each half is
then split in the same way. Small pieces are ordered by minimum degree.
"""

import numpy as np

from nhcs_fem.linalg.block_matrix import SparsityPattern
from nhcs_fem.linalg.cholesky.separators import SEPARATOR, Graph, find_separator
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import kernel, run_threaded

LEAF = 60  # A piece of so many nodes is not split.
WORK_PER_EDGE = (
    30  # Finding a separator takes about as long as so many multiply-adds for each edge.
)


def elimination_order(pattern: SparsityPattern) -> Array:
    """List the nodes of a symmetric pattern in an order that gives little fill.

    A node is *dominated* if one of its neighbours has all the other neighbours that it has. The mid-side nodes of
    quadratic elements are dominated by the ends of their edges. Such a node adds no fill if it is eliminated just
    before one that dominates it, so only the rest of the graph is dissected, which is over ten times quicker.
    """
    dominated, dominators = _find_dominated(pattern.row_starts, pattern.columns)
    is_dominated = np.zeros(pattern.row_count, dtype=bool)
    is_dominated[dominated] = True
    order = np.argsort(is_dominated, kind="stable").astype(np.int32)
    position = np.argsort(order).astype(np.int32)

    pieces = np.array([[0, pattern.row_count - is_dominated.sum()]])
    edges_per_node = len(pattern.columns) // max(pattern.row_count, 1)
    while len(pieces):
        work = WORK_PER_EDGE * edges_per_node * int(np.diff(pieces).sum())
        halves = run_threaded(
            _dissect,
            len(pieces),
            work,
            pieces,
            pattern.row_starts,
            pattern.columns,
            order,
            position,
        )
        pieces = np.concatenate(halves)
        pieces = pieces[pieces[:, 1] > pieces[:, 0] + 1]

    turn = position.copy()
    np.minimum.at(turn, dominated, position[dominators])
    return np.lexsort((~is_dominated, turn)).astype(np.int32)


@kernel
def _find_dominated(starts: Array, columns: Array) -> tuple[Array, Array]:
    """List pairs of a node and one that dominates it. Of two nodes with the same neighbours, the first dominates."""
    count = len(starts) - 1
    beside = np.zeros(
        count, np.int32
    )  # One more than the last node that had each as its neighbour.
    dominated = np.empty(len(columns), np.int32)
    dominators = np.empty(len(columns), np.int32)
    pairs = 0
    for node in range(count):
        degree = starts[node + 1] - starts[node]
        for k in range(starts[node], starts[node + 1]):
            beside[columns[k]] = node + 1
        for k in range(starts[node], starts[node + 1]):
            other = columns[k]
            other_degree = starts[other + 1] - starts[other]
            if other_degree > degree or (other_degree == degree and other <= node):
                continue
            j = starts[other]
            while j < starts[other + 1] and beside[columns[j]] == node + 1:
                j += 1
            if j == starts[other + 1]:
                dominated[pairs] = other
                dominators[pairs] = node
                pairs += 1
    return dominated[:pairs], dominators[:pairs]


@kernel
def _dissect(
    start: int,
    stop: int,
    pieces: Array,
    starts: Array,
    columns: Array,
    order: Array,
    position: Array,
) -> Array:
    """Rearrange some pieces, each a range of `order`, as two halves and then a separator. Return the halves."""
    halves = np.zeros((2 * (stop - start), 2), np.int64)
    for piece in range(start, stop):
        first = pieces[piece, 0]
        last = pieces[piece, 1]
        nodes = order[first:last].copy()
        graph = _subgraph(starts, columns, nodes, position, first)
        if len(nodes) <= LEAF:
            for turn, local in enumerate(_minimum_degree(graph)):
                order[first + turn] = nodes[local]
                position[nodes[local]] = first + turn
            continue
        sides = find_separator(graph, first)
        filled = first
        for side in range(SEPARATOR + 1):
            side_start = filled
            for local in range(len(nodes)):
                if sides[local] == side:
                    order[filled] = nodes[local]
                    position[nodes[local]] = filled
                    filled += 1
            if side != SEPARATOR and filled - side_start < len(nodes):
                halves[2 * (piece - start) + side, 0] = side_start
                halves[2 * (piece - start) + side, 1] = filled
    return halves


@kernel
def _subgraph(starts: Array, columns: Array, nodes: Array, position: Array, first: int) -> Graph:
    """Take out the graph among some nodes, whose positions run on from `first`."""
    most_edges = 0
    for node in nodes:
        most_edges += starts[node + 1] - starts[node]
    new_starts = np.zeros(len(nodes) + 1, np.int32)
    neighbours = np.empty(most_edges, np.int32)
    used = 0
    for local, node in enumerate(nodes):
        for k in range(starts[node], starts[node + 1]):
            other = position[columns[k]] - first
            if 0 <= other < len(nodes) and other != local:
                neighbours[used] = other
                used += 1
        new_starts[local + 1] = used
    return Graph(
        new_starts, neighbours[:used], np.ones(used, np.int32), np.ones(len(nodes), np.int32)
    )


@kernel
def _minimum_degree(graph: Graph) -> Array:
    """Order a graph of under 64 nodes by always eliminating one with the fewest neighbours, kept as bits of a word."""
    count = len(graph.node_weights)
    adjacent = np.zeros(count, np.int64)
    for node in range(count):
        for k in range(graph.starts[node], graph.starts[node + 1]):
            adjacent[node] |= 1 << graph.neighbours[k]
    order = np.empty(count, np.int32)
    remaining = (1 << count) - 1
    for turn in range(count):
        best = 0
        least_degree = count + 1
        for node in range(count):
            if remaining >> node & 1:
                degree = _count_bits(adjacent[node] & remaining & ~(1 << node))
                if degree < least_degree:
                    best = node
                    least_degree = degree
        order[turn] = best
        remaining &= ~(1 << best)
        for node in range(count):
            if adjacent[best] >> node & 1:
                adjacent[node] |= adjacent[best]
    return order


@kernel
def _count_bits(word: int) -> int:
    count = 0
    while word:
        word &= word - 1
        count += 1
    return count
