"""Finding a *separator*: a small set of nodes whose removal splits a graph into two similar parts.

The method is Karypis and Kumar's multilevel one, as in METIS. The graph is coarsened, by merging
pairs of nodes, until it is tiny. A separator is found there, and is improved on each finer graph in
turn. A node or an edge of a coarse graph has a *weight*, which counts the original ones that it
stands for.

The limits below are heuristics. They affect the size of the separator and the time to find it, but
never whether it separates the graph.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.utils.arrays import IndexArray
from nhcs_fem.utils.compiled import kernel

# Each node is on side 0, on side 1, or in the separator, which counts as this third side.
SEPARATOR = 2
# At most this fraction of the graph's weight may lie on one side. Some imbalance lets the separator
# move to a narrow part of the mesh.
MAX_SIDE_FRACTION = 0.64
# A graph of at most this many nodes is not coarsened further.
COARSEST_NODES = 40
# Coarsening also stops if a step would keep more than this fraction of the nodes.
MAX_COARSENING_RATIO = 0.9
# A merged node may weigh at most this many times the mean node weight of the coarsest graph. With
# heavier nodes, that graph could not be split evenly.
MAX_RELATIVE_NODE_WEIGHT = 1.5
# This many separators are grown on the coarsest graph, and the one of the lowest cost is kept.
INITIAL_ATTEMPTS = 4
# A separator gets at most this many passes of improvement.
MAX_PASSES = 10
# A pass ends after at most this many moves in a row that did not improve on its lowest cost.
MAX_IDLE_MOVES = 100


class Graph(NamedTuple):
    """An undirected graph with no edge from a node to itself. Every array is of int32.

    The edges of node i are those from `edge_starts[i]` up to `edge_starts[i + 1]`.
    """

    edge_starts: IndexArray
    neighbours: IndexArray
    edge_weights: IndexArray
    node_weights: IndexArray


@kernel
def find_separator(graph: Graph, seed: int) -> IndexArray:
    """Return the side of each node: 0, 1 or `SEPARATOR`. No edge joins side 0 to side 1.

    The `seed` decides the pseudo-random choices, so the same seed gives the same separator.
    """
    graphs = [graph]
    # Entry k maps each node of graph k − 1 to its node in graph k. Entry 0 is an empty placeholder,
    # which tells numba the type of the list.
    coarse_node_maps = [graph.edge_starts[:0]]
    while len(graphs[-1].node_weights) > COARSEST_NODES:
        coarse_graph, coarse_node_of = _coarsen(graphs[-1], seed + len(graphs))
        if len(coarse_graph.node_weights) > MAX_COARSENING_RATIO * len(coarse_node_of):
            break
        graphs.append(coarse_graph)
        coarse_node_maps.append(coarse_node_of)

    sides = _find_initial_separator(graphs[-1], seed)
    for level in range(len(graphs) - 1, 0, -1):
        coarse_node_of = coarse_node_maps[level]
        finer_sides = np.empty(len(coarse_node_of), np.int32)
        for node in range(len(coarse_node_of)):
            finer_sides[node] = sides[coarse_node_of[node]]
        sides = finer_sides
        _improve_separator(graphs[level - 1], sides)
    return sides


@kernel
def _scramble(number: int) -> int:
    """Return a pseudo-random number that depends on the argument alone, so that runs agree.

    It is a step of a linear congruential generator, whose high bits are then mixed into the low.
    """
    number = (number * 1103515245 + 12345) & 0x7FFFFFFF
    return ((number ^ (number >> 15)) * 1103515245 >> 8) & 0x7FFFFFFF


@kernel
def _match_heavy_edges(graph: Graph, seed: int) -> IndexArray:
    """Pair each node with a neighbour along a heavy edge, and return each node's partner.

    An edge's score is its weight over the neighbour's weight, which favours light neighbours. A
    node that finds no neighbour to pair with is its own partner.
    """
    edge_starts, neighbours, edge_weights, node_weights = graph
    node_count = len(node_weights)
    partners = np.empty(node_count, np.int32)
    total_weight = 0
    for node in range(node_count):
        partners[node] = -1
        total_weight += node_weights[node]
    max_pair_weight = MAX_RELATIVE_NODE_WEIGHT * total_weight / COARSEST_NODES + 1
    for node in range(node_count):
        if partners[node] >= 0:
            continue
        best_partner = node
        best_score = 0.0
        for edge in range(edge_starts[node], edge_starts[node + 1]):
            neighbour = neighbours[edge]
            is_unmatched = partners[neighbour] < 0
            if is_unmatched and node_weights[node] + node_weights[neighbour] <= max_pair_weight:
                # This pseudo-random factor is between 1 and 1.25.
                jitter = 1 + (_scramble(seed + edge) & 255) / 1024
                score = jitter * edge_weights[edge] / node_weights[neighbour]
                if score > best_score:
                    best_partner = neighbour
                    best_score = score
        partners[node] = best_partner
        partners[best_partner] = node
    return partners


@kernel
def _coarsen(graph: Graph, seed: int) -> tuple[Graph, IndexArray]:
    """Merge pairs of nodes. Return the coarse graph, and the coarse node that each node became."""
    edge_starts, neighbours, edge_weights, node_weights = graph
    partners = _match_heavy_edges(graph, seed)
    coarse_node_of = np.empty(len(partners), np.int32)
    coarse_count = 0
    for node in range(len(partners)):
        if partners[node] >= node:
            coarse_node_of[node] = coarse_count
            coarse_node_of[partners[node]] = coarse_count
            coarse_count += 1

    coarse_starts = np.zeros(coarse_count + 1, np.int32)
    coarse_neighbours = np.empty(len(neighbours), np.int32)
    coarse_edge_weights = np.empty(len(neighbours), np.int32)
    coarse_node_weights = np.zeros(coarse_count, np.int32)
    # Parallel edges are merged. To find them, this has for each coarse node the index, plus 1, of
    # the latest coarse edge that leads to it.
    latest_edge_to = np.zeros(coarse_count, np.int32)
    edge_count = 0
    for node in range(len(partners)):
        partner = partners[node]
        if partner < node:
            continue
        coarse_node = coarse_node_of[node]
        # This visits the node, and then its partner if that is another node.
        for member in range(node, partner + 1, max(partner - node, 1)):
            coarse_node_weights[coarse_node] += node_weights[member]
            for edge in range(edge_starts[member], edge_starts[member + 1]):
                neighbour = coarse_node_of[neighbours[edge]]
                is_listed = latest_edge_to[neighbour] > coarse_starts[coarse_node]
                if is_listed:
                    coarse_edge_weights[latest_edge_to[neighbour] - 1] += edge_weights[edge]
                elif neighbour != coarse_node:
                    coarse_neighbours[edge_count] = neighbour
                    coarse_edge_weights[edge_count] = edge_weights[edge]
                    edge_count += 1
                    latest_edge_to[neighbour] = edge_count
        coarse_starts[coarse_node + 1] = edge_count
    coarse_graph = Graph(
        coarse_starts,
        coarse_neighbours[:edge_count],
        coarse_edge_weights[:edge_count],
        coarse_node_weights,
    )
    return coarse_graph, coarse_node_of


@kernel
def _find_initial_separator(graph: Graph, seed: int) -> IndexArray:
    """Grow separators from a few random nodes, improve each, and return the sides of the best."""
    best_sides = graph.edge_starts[:0]  # An empty placeholder of the right type.
    best_cost = np.inf
    for attempt in range(INITIAL_ATTEMPTS):
        root = _scramble(seed + attempt) % len(graph.node_weights)
        sides = _grow_side(graph, root)
        cost = _improve_separator(graph, sides)
        if cost < best_cost:
            best_sides = sides
            best_cost = cost
    return best_sides


@kernel
def _grow_side(graph: Graph, root: int) -> IndexArray:
    """Grow side 0 breadth first from the root, until it outweighs what it has not reached.

    Its front is the separator. Return the side of each node.
    """
    edge_starts, neighbours, _, node_weights = graph
    node_count = len(node_weights)
    sides = np.empty(node_count, np.int32)
    # The weight of side 1 less that of side 0. A node lowers it twice: when it leaves side 1 for
    # the separator, and when it joins side 0.
    weight_difference = 0
    for node in range(node_count):
        sides[node] = 1
        weight_difference += node_weights[node]
    queue = np.empty(node_count, np.int32)
    tail = 0
    for head in range(node_count):
        if weight_difference <= 0:
            break
        if head == tail:  # The queue is empty, so start on another connected component.
            while sides[root] != 1:
                root = (root + 1) % node_count
            queue[tail] = root
            tail += 1
            weight_difference -= node_weights[root]
        node = queue[head]
        sides[node] = 0
        weight_difference -= node_weights[node]
        for edge in range(edge_starts[node], edge_starts[node + 1]):
            neighbour = neighbours[edge]
            if sides[neighbour] == 1:
                sides[neighbour] = SEPARATOR
                weight_difference -= node_weights[neighbour]
                queue[tail] = neighbour
                tail += 1
    return sides


@kernel
def _separator_cost(side_weights: IndexArray) -> float:
    """Return a separator's cost: its weight, divided by 1 − b² for the imbalance b of the sides.

    The small addition to its weight lets the imbalance decide between empty separators. The 1 in
    the denominator of b keeps |b| below 1, so the cost is finite even if a side is empty.
    """
    imbalance = (side_weights[0] - side_weights[1]) / (side_weights[0] + side_weights[1] + 1)
    return float((side_weights[SEPARATOR] + 0.01) / (1 - imbalance**2))


@kernel
def _improve_separator(graph: Graph, sides: IndexArray) -> float:
    """Let each side grow in turn, until neither lowers the separator's cost. Return that cost.

    `sides` is changed in place.
    """
    side_weights = np.zeros(3, np.int32)
    for node in range(len(sides)):
        side_weights[sides[node]] += graph.node_weights[node]
    growing_side = 1 if side_weights[1] < side_weights[0] else 0
    failed_passes = 0
    for _ in range(MAX_PASSES):
        cost_before = _separator_cost(side_weights)
        _push_separator(graph, sides, side_weights, growing_side)
        if _separator_cost(side_weights) < cost_before:
            failed_passes = 0
        else:
            failed_passes += 1
        if failed_passes == 2:
            break
        growing_side = 1 - growing_side
    return float(_separator_cost(side_weights))


@kernel
def _push_separator(
    graph: Graph, sides: IndexArray, side_weights: IndexArray, growing_side: int
) -> None:
    """Make one pass of Fiduccia and Mattheyses's method, in place.

    In each *move*, a node of the separator joins the growing side, and pulls its neighbours on the
    other side into the separator. Its *loss* is the increase in the separator's weight, which is
    the negative of what Fiduccia and Mattheyses call its gain. The move with the least loss is
    always taken, even if that is positive, and the best state on the way is kept.
    """
    edge_starts, neighbours, _, node_weights = graph
    shrinking_side = 1 - growing_side
    heap = np.empty(len(sides), np.int32)  # The separator's nodes, as a binary heap by their loss.
    heap_slots = np.empty(len(sides), np.int32)  # Where each of them is in the heap.
    losses = np.empty(len(sides), np.int32)
    heap_size = 0
    for node in range(len(sides)):
        if sides[node] == SEPARATOR:
            losses[node] = _compute_loss(graph, sides, node, shrinking_side)
            _sift_up(heap, heap_slots, losses, node, heap_size)
            heap_size += 1

    # A node changes sides at most twice: into the separator, and from there to the growing side.
    changed_nodes = np.empty(2 * len(sides), np.int32)
    change_count = 0
    best_change_count = 0
    best_cost = _separator_cost(side_weights)
    max_idle_moves = min(2 * heap_size, MAX_IDLE_MOVES)
    idle_moves = 0
    total_weight = side_weights[0] + side_weights[1] + side_weights[SEPARATOR]
    max_side_weight = MAX_SIDE_FRACTION * total_weight
    while heap_size > 0 and idle_moves < max_idle_moves:
        node = heap[0]
        if side_weights[growing_side] + node_weights[node] > max_side_weight:
            break
        heap_size -= 1
        _sift_down(heap, heap_slots, losses, heap[heap_size], heap_size)
        _change_side(sides, side_weights, node_weights, node, growing_side)
        changed_nodes[change_count] = node
        change_count += 1
        for edge in range(edge_starts[node], edge_starts[node + 1]):
            pulled = neighbours[edge]
            if sides[pulled] != shrinking_side:
                continue
            # No other move needs to pull this node any more.
            for pulled_edge in range(edge_starts[pulled], edge_starts[pulled + 1]):
                neighbour = neighbours[pulled_edge]
                if sides[neighbour] == SEPARATOR:
                    losses[neighbour] -= node_weights[pulled]
                    _sift_up(heap, heap_slots, losses, neighbour, heap_slots[neighbour])
            _change_side(sides, side_weights, node_weights, pulled, SEPARATOR)
            changed_nodes[change_count] = pulled
            change_count += 1
            losses[pulled] = _compute_loss(graph, sides, pulled, shrinking_side)
            _sift_up(heap, heap_slots, losses, pulled, heap_size)
            heap_size += 1
        idle_moves += 1
        if _separator_cost(side_weights) < best_cost:
            best_cost = _separator_cost(side_weights)
            best_change_count = change_count
            idle_moves = 0

    # Undo the changes that came after the best state. Nodes only move from the shrinking side to
    # the separator to the growing side, so a node's present side tells its earlier one.
    for change in range(change_count - 1, best_change_count - 1, -1):
        node = changed_nodes[change]
        earlier_side = SEPARATOR if sides[node] == growing_side else shrinking_side
        _change_side(sides, side_weights, node_weights, node, earlier_side)


@kernel
def _compute_loss(graph: Graph, sides: IndexArray, node: int, shrinking_side: int) -> int:
    """Return how much heavier the separator would be if this node moved to the growing side."""
    loss = -graph.node_weights[node]
    for edge in range(graph.edge_starts[node], graph.edge_starts[node + 1]):
        neighbour = graph.neighbours[edge]
        if sides[neighbour] == shrinking_side:
            loss += graph.node_weights[neighbour]
    return int(loss)


@kernel
def _change_side(
    sides: IndexArray, side_weights: IndexArray, node_weights: IndexArray, node: int, side: int
) -> None:
    side_weights[sides[node]] -= node_weights[node]
    side_weights[side] += node_weights[node]
    sides[node] = side


@kernel
def _sift_up(
    heap: IndexArray, heap_slots: IndexArray, losses: IndexArray, node: int, slot: int
) -> None:
    """Put a node into the heap, at this slot or above it."""
    while slot > 0 and losses[heap[(slot - 1) // 2]] >= losses[node]:
        parent_slot = (slot - 1) // 2
        heap[slot] = heap[parent_slot]
        heap_slots[heap[slot]] = slot
        slot = parent_slot
    heap[slot] = node
    heap_slots[node] = slot


@kernel
def _sift_down(
    heap: IndexArray, heap_slots: IndexArray, losses: IndexArray, node: int, heap_size: int
) -> None:
    """Put a node into the heap, in place of its top."""
    slot = 0
    while 2 * slot + 1 < heap_size:
        child = 2 * slot + 1
        if child + 1 < heap_size and losses[heap[child + 1]] < losses[heap[child]]:
            child += 1
        if losses[heap[child]] >= losses[node]:
            break
        heap[slot] = heap[child]
        heap_slots[heap[slot]] = slot
        slot = child
    heap[slot] = node
    heap_slots[node] = slot
