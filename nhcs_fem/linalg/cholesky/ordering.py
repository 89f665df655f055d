"""The order in which the nodes of a symmetric matrix are eliminated, by nested dissection.

The graph of the matrix has a *node* for each block row, and an edge for each off-diagonal block.
The entries that the Cholesky factor has where the matrix has none are called *fill*. A separator is
a set of nodes that splits the graph in two. Both halves are eliminated before the separator, so no
fill can join them, and each half is then split in the same way. A *piece* is a part of the graph
that is still to be ordered. Small pieces are ordered by minimum degree.
"""

import numpy as np

from nhcs_fem.linalg.block_matrix import SparsityPattern
from nhcs_fem.linalg.cholesky.separators import SEPARATOR, Graph, find_separator
from nhcs_fem.utils.arrays import IndexArray
from nhcs_fem.utils.compiled import kernel, run_threaded

# A piece of at most this many nodes is not split. The value must be under 64, since a set of the
# piece's nodes is stored as the bits of one word.
MAX_LEAF_NODES = 60
# Finding a separator takes about as long as this many multiply-adds for each edge. The estimate
# only decides how many threads share the work.
WORK_PER_EDGE = 30


def find_elimination_order(pattern: SparsityPattern) -> IndexArray:
    """List the nodes of a symmetric pattern in an order that gives little fill.

    Let N[u] be the node u together with its neighbours. A neighbour v *dominates* u if N[u] ⊆ N[v].
    The mid-side nodes of quadratic elements are dominated by the ends of their edges. Such a node
    adds no fill if it is eliminated just before one that dominates it. So only the rest of the
    graph is dissected, which is over ten times quicker.
    """
    dominated, dominators = _find_dominated(pattern.row_starts, pattern.columns)
    is_dominated = np.zeros(pattern.row_count, dtype=bool)
    is_dominated[dominated] = True
    # The order starts with the nodes that are not dominated. `rank` is its inverse permutation.
    order = np.argsort(is_dominated, kind="stable").astype(np.int32)
    rank = np.argsort(order).astype(np.int32)

    # Each piece is a range of `order`, which the dissection rearranges in place.
    pieces = np.array([[0, pattern.row_count - is_dominated.sum()]])
    edges_per_node = len(pattern.columns) // max(pattern.row_count, 1)
    while len(pieces):
        work = WORK_PER_EDGE * edges_per_node * int(np.diff(pieces).sum())
        halves = run_threaded(
            _dissect, len(pieces), work, pieces, pattern.row_starts, pattern.columns, order, rank
        )
        pieces = np.concatenate(halves)
        has_several_nodes = pieces[:, 1] > pieces[:, 0] + 1
        pieces = pieces[has_several_nodes]

    # A dominated node goes just before the first of its dominators. It takes that dominator's rank
    # as its key, and among equal keys the dominated nodes come first.
    sort_keys = rank.copy()
    np.minimum.at(sort_keys, dominated, rank[dominators])
    return np.lexsort((~is_dominated, sort_keys)).astype(np.int32)


@kernel
def _find_dominated(row_starts: IndexArray, columns: IndexArray) -> tuple[IndexArray, IndexArray]:
    """List the pairs of a node and one that dominates it, as two arrays.

    Of two nodes with the same neighbours, the first dominates. Each row of the pattern must include
    its diagonal, so that its columns are N[u].
    """
    node_count = len(row_starts) - 1
    # The neighbours of the current node are marked with node + 1, so marks never need clearing.
    marks = np.zeros(node_count, np.int32)
    dominated = np.empty(len(columns), np.int32)
    dominators = np.empty(len(columns), np.int32)
    pair_count = 0
    for node in range(node_count):
        degree = row_starts[node + 1] - row_starts[node]
        for edge in range(row_starts[node], row_starts[node + 1]):
            marks[columns[edge]] = node + 1
        for edge in range(row_starts[node], row_starts[node + 1]):
            neighbour = columns[edge]
            neighbour_degree = row_starts[neighbour + 1] - row_starts[neighbour]
            if neighbour_degree > degree or (neighbour_degree == degree and neighbour <= node):
                continue
            next_edge = row_starts[neighbour]
            while next_edge < row_starts[neighbour + 1] and marks[columns[next_edge]] == node + 1:
                next_edge += 1
            if next_edge == row_starts[neighbour + 1]:  # All its neighbours are marked.
                dominated[pair_count] = neighbour
                dominators[pair_count] = node
                pair_count += 1
    return dominated[:pair_count], dominators[:pair_count]


@kernel
def _dissect(
    start: int,
    stop: int,
    pieces: IndexArray,
    row_starts: IndexArray,
    columns: IndexArray,
    order: IndexArray,
    rank: IndexArray,
) -> IndexArray:
    """Rearrange each of `pieces[start:stop]` in `order`, as two halves and then a separator.

    `rank`, the inverse of `order`, is kept up to date. Return the ranges of each piece's halves.
    They are empty for a piece that is finished, or that could not be split.
    """
    halves = np.zeros((2 * (stop - start), 2), np.int64)
    for piece in range(start, stop):
        piece_start = pieces[piece, 0]
        piece_stop = pieces[piece, 1]
        nodes = order[piece_start:piece_stop].copy()
        graph = _extract_subgraph(row_starts, columns, nodes, rank, piece_start)
        if len(nodes) <= MAX_LEAF_NODES:
            for position, local_node in enumerate(_order_by_minimum_degree(graph)):
                order[piece_start + position] = nodes[local_node]
                rank[nodes[local_node]] = piece_start + position
            continue
        seed = piece_start
        sides = find_separator(graph, seed)
        next_rank = piece_start
        for side in range(SEPARATOR + 1):  # Side 0, side 1, and then the separator.
            side_start = next_rank
            for local_node in range(len(nodes)):
                if sides[local_node] == side:
                    order[next_rank] = nodes[local_node]
                    rank[nodes[local_node]] = next_rank
                    next_rank += 1
            # A side that has every node means that the piece could not be split.
            if side != SEPARATOR and next_rank - side_start < len(nodes):
                halves[2 * (piece - start) + side, 0] = side_start
                halves[2 * (piece - start) + side, 1] = next_rank
    return halves


@kernel
def _extract_subgraph(
    row_starts: IndexArray,
    columns: IndexArray,
    nodes: IndexArray,
    rank: IndexArray,
    first_rank: int,
) -> Graph:
    """Return the unweighted graph among nodes whose ranks are `first_rank`, the next, and so on."""
    max_edge_count = 0
    for node in nodes:
        max_edge_count += row_starts[node + 1] - row_starts[node]
    edge_starts = np.zeros(len(nodes) + 1, np.int32)
    neighbours = np.empty(max_edge_count, np.int32)
    edge_count = 0
    for local_node, node in enumerate(nodes):
        for edge in range(row_starts[node], row_starts[node + 1]):
            neighbour = rank[columns[edge]] - first_rank
            if 0 <= neighbour < len(nodes) and neighbour != local_node:
                neighbours[edge_count] = neighbour
                edge_count += 1
        edge_starts[local_node + 1] = edge_count
    edge_weights = np.ones(edge_count, np.int32)
    node_weights = np.ones(len(nodes), np.int32)
    return Graph(edge_starts, neighbours[:edge_count], edge_weights, node_weights)


@kernel
def _order_by_minimum_degree(graph: Graph) -> IndexArray:
    """Order a graph of under 64 nodes by always eliminating a node with the fewest neighbours.

    Each set of nodes is stored as the bits of one word.
    """
    node_count = len(graph.node_weights)
    neighbour_sets = np.zeros(node_count, np.int64)
    for node in range(node_count):
        for edge in range(graph.edge_starts[node], graph.edge_starts[node + 1]):
            neighbour_sets[node] |= 1 << graph.neighbours[edge]
    order = np.empty(node_count, np.int32)
    remaining_set = (1 << node_count) - 1
    for position in range(node_count):
        best_node = 0
        least_degree = node_count + 1
        for node in range(node_count):
            if (remaining_set >> node) & 1:
                degree = _count_bits(neighbour_sets[node] & remaining_set & ~(1 << node))
                if degree < least_degree:
                    best_node = node
                    least_degree = degree
        order[position] = best_node
        remaining_set &= ~(1 << best_node)
        # Eliminating a node joins all its neighbours to one another.
        for node in range(node_count):
            if (neighbour_sets[best_node] >> node) & 1:
                neighbour_sets[node] |= neighbour_sets[best_node]
    return order


@kernel
def _count_bits(word: int) -> int:
    count = 0
    while word:
        word &= word - 1
        count += 1
    return count
