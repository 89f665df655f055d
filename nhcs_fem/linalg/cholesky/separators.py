"""Finding a small set of nodes whose removal splits a graph into two parts of similar size.

The method is Karypis and Kumar's multilevel one. The graph is contracted until it is tiny, a separator is found
there, and that separator is improved on each finer graph in turn.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import kernel

SEPARATOR = 2  # The two parts are called side 0 and side 1.
LARGEST_SIDE = 0.64  # This share of the graph may lie on one side. Some imbalance lets a separator find a neck.
COARSEST = 40  # A graph of so many nodes is not contracted further.
SEEDS = 4  # So many separators are grown on the coarsest graph, and the smallest is kept.
MOST_PASSES = 10
PATIENCE = 100  # A pass ends after at most so many moves that brought no gain.


class Graph(NamedTuple):
    """An undirected graph in compressed rows, with no edge from a node to itself. Every array is of int32."""

    starts: Array
    neighbours: Array
    edge_weights: Array
    node_weights: Array


@kernel
def find_separator(graph: Graph, seed: int) -> Array:
    """Give each node's side: 0, 1 or `SEPARATOR`. No edge joins side 0 to side 1."""
    graphs = [graph]
    contractions = [graph.starts[:0]]
    while len(graphs[-1].node_weights) > COARSEST:
        coarse, coarse_node_of = _contract(graphs[-1], seed + len(graphs))
        if len(coarse.node_weights) > 0.9 * len(coarse_node_of):
            break
        graphs.append(coarse)
        contractions.append(coarse_node_of)

    sides = _first_separator(graphs[-1], seed)
    for level in range(len(graphs) - 1, 0, -1):
        coarse_node_of = contractions[level]
        finer_sides = np.empty(len(coarse_node_of), np.int32)
        for node in range(len(coarse_node_of)):
            finer_sides[node] = sides[coarse_node_of[node]]
        sides = finer_sides
        _improve(graphs[level - 1], sides)
    return sides


@kernel
def _scramble(number: int) -> int:
    """Give a pseudo-random number that depends on the argument alone, so that orderings can be reproduced."""
    number = (number * 1103515245 + 12345) & 0x7FFFFFFF
    return ((number ^ (number >> 15)) * 1103515245 >> 8) & 0x7FFFFFFF


@kernel
def _match(graph: Graph, seed: int) -> Array:
    """Pair each node with a neighbour along a heavy edge. A node that finds none is its own partner."""
    starts, neighbours, edge_weights, node_weights = graph
    count = len(node_weights)
    partner = np.empty(count, np.int32)
    total_weight = 0
    for node in range(count):
        partner[node] = -1
        total_weight += node_weights[node]
    heaviest_pair = 1.5 * total_weight / COARSEST + 1
    for node in range(count):
        if partner[node] >= 0:
            continue
        best = node
        best_score = 0.0
        for k in range(starts[node], starts[node + 1]):
            other = neighbours[k]
            if partner[other] < 0 and node_weights[node] + node_weights[other] <= heaviest_pair:
                tie_breaker = 1 + (_scramble(seed + k) & 255) / 1024
                score = tie_breaker * edge_weights[k] / node_weights[other]
                if score > best_score:
                    best = other
                    best_score = score
        partner[node] = best
        partner[best] = node
    return partner


@kernel
def _contract(graph: Graph, seed: int) -> tuple[Graph, Array]:
    """Merge pairs of nodes. Return the coarse graph, and the coarse node that each node became."""
    starts, neighbours, edge_weights, node_weights = graph
    partner = _match(graph, seed)
    coarse_node_of = np.empty(len(partner), np.int32)
    count = 0
    for node in range(len(partner)):
        if partner[node] >= node:
            coarse_node_of[node] = count
            coarse_node_of[partner[node]] = count
            count += 1

    new_starts = np.zeros(count + 1, np.int32)
    new_neighbours = np.empty(len(neighbours), np.int32)
    new_edge_weights = np.empty(len(neighbours), np.int32)
    new_node_weights = np.zeros(count, np.int32)
    slot_after = np.zeros(
        count, np.int32
    )  # One past where each coarse node was last listed as a neighbour.
    used = 0
    for node in range(len(partner)):
        if partner[node] < node:
            continue
        merged = coarse_node_of[node]
        for member in range(node, partner[node] + 1, max(partner[node] - node, 1)):
            new_node_weights[merged] += node_weights[member]
            for k in range(starts[member], starts[member + 1]):
                other = coarse_node_of[neighbours[k]]
                if slot_after[other] > new_starts[merged]:
                    new_edge_weights[slot_after[other] - 1] += edge_weights[k]
                elif other != merged:
                    new_neighbours[used] = other
                    new_edge_weights[used] = edge_weights[k]
                    used += 1
                    slot_after[other] = used
        new_starts[merged + 1] = used
    return Graph(
        new_starts, new_neighbours[:used], new_edge_weights[:used], new_node_weights
    ), coarse_node_of


@kernel
def _first_separator(graph: Graph, seed: int) -> Array:
    """Grow separators from a few random nodes, improve each, and return the smallest."""
    best = graph.starts[:0]
    best_cost = np.inf
    for attempt in range(SEEDS):
        sides = _grow(graph, _scramble(seed + attempt) % len(graph.node_weights))
        cost = _improve(graph, sides)
        if cost < best_cost:
            best = sides
            best_cost = cost
    return best


@kernel
def _grow(graph: Graph, root: int) -> Array:
    """Grow side 0 breadth first from the root, until it outweighs what it has not reached. Its front separates."""
    starts, neighbours, _, node_weights = graph
    count = len(node_weights)
    sides = np.empty(count, np.int32)
    lead = 0  # The weight of side 1 less that of side 0.
    for node in range(count):
        sides[node] = 1
        lead += node_weights[node]
    queue = np.empty(count, np.int32)
    tail = 0
    for head in range(count):
        if lead <= 0:
            break
        if head == tail:  # A component has been used up, so go on in another.
            while sides[root] != 1:
                root = (root + 1) % count
            queue[tail] = root
            tail += 1
            lead -= node_weights[root]
        node = queue[head]
        sides[node] = 0
        lead -= node_weights[node]
        for k in range(starts[node], starts[node + 1]):
            if sides[neighbours[k]] == 1:
                sides[neighbours[k]] = SEPARATOR
                lead -= node_weights[neighbours[k]]
                queue[tail] = neighbours[k]
                tail += 1
    return sides


@kernel
def _cost(weights: Array) -> float:
    """Judge a separator by its weight, and a little by the imbalance of the sides."""
    imbalance = (weights[0] - weights[1]) / (weights[0] + weights[1] + 1)
    return float((weights[SEPARATOR] + 0.01) / (1 - imbalance**2))


@kernel
def _improve(graph: Graph, sides: Array) -> float:
    """Push the separator towards each side in turn, in place, while that makes it smaller. Return its cost."""
    weights = np.zeros(3, np.int32)
    for node in range(len(sides)):
        weights[sides[node]] += graph.node_weights[node]
    growing = int(weights[1] < weights[0])
    failures = 0
    for _ in range(MOST_PASSES):
        before = _cost(weights)
        _push(graph, sides, weights, growing)
        failures = 0 if _cost(weights) < before else failures + 1
        if failures == 2:
            break
        growing = 1 - growing
    return float(_cost(weights))


@kernel
def _push(graph: Graph, sides: Array, weights: Array, growing: int) -> None:
    """Make one pass of Fiduccia and Mattheyses's method.

    A node of the separator joins the `growing` side, and pulls its neighbours on the other side into the separator.
    The move with the least loss is always taken, even if it is a loss, and the best state on the way is kept.
    """
    starts, neighbours, _, node_weights = graph
    shrinking = 1 - growing
    heap = np.empty(len(sides), np.int32)  # The separator's nodes, as a binary heap by their loss.
    position = np.empty(len(sides), np.int32)
    loss = np.empty(len(sides), np.int32)
    size = 0
    for node in range(len(sides)):
        if sides[node] == SEPARATOR:
            loss[node] = _loss(graph, sides, node, shrinking)
            _sift_up(heap, position, loss, node, size)
            size += 1

    history = np.empty(2 * len(sides), np.int32)
    changes = 0
    best_changes = 0
    best_cost = _cost(weights)
    patience = min(2 * size, PATIENCE)
    idle_moves = 0
    limit = LARGEST_SIDE * (weights[0] + weights[1] + weights[SEPARATOR])
    while size > 0 and idle_moves < patience and weights[growing] + node_weights[heap[0]] <= limit:
        node = heap[0]
        size -= 1
        _sift_down(heap, position, loss, heap[size], size)
        _move(sides, weights, node_weights, node, growing)
        history[changes] = node
        changes += 1
        for k in range(starts[node], starts[node + 1]):
            pulled = neighbours[k]
            if sides[pulled] != shrinking:
                continue
            for j in range(starts[pulled], starts[pulled + 1]):
                other = neighbours[j]
                if sides[other] == SEPARATOR:
                    loss[other] -= node_weights[pulled]
                    _sift_up(heap, position, loss, other, position[other])
            _move(sides, weights, node_weights, pulled, SEPARATOR)
            history[changes] = pulled
            changes += 1
            loss[pulled] = _loss(graph, sides, pulled, shrinking)
            _sift_up(heap, position, loss, pulled, size)
            size += 1
        idle_moves += 1
        if _cost(weights) < best_cost:
            best_cost = _cost(weights)
            best_changes = changes
            idle_moves = 0

    for change in range(changes - 1, best_changes - 1, -1):
        node = history[change]
        earlier_side = SEPARATOR if sides[node] == growing else shrinking
        _move(sides, weights, node_weights, node, earlier_side)


@kernel
def _loss(graph: Graph, sides: Array, node: int, shrinking: int) -> int:
    """Give the weight that the separator would gain if this node left it."""
    loss = -graph.node_weights[node]
    for k in range(graph.starts[node], graph.starts[node + 1]):
        if sides[graph.neighbours[k]] == shrinking:
            loss += graph.node_weights[graph.neighbours[k]]
    return int(loss)


@kernel
def _move(sides: Array, weights: Array, node_weights: Array, node: int, side: int) -> None:
    weights[sides[node]] -= node_weights[node]
    weights[side] += node_weights[node]
    sides[node] = side


@kernel
def _sift_up(heap: Array, position: Array, loss: Array, node: int, slot: int) -> None:
    """Put a node into the heap at this slot or above it."""
    while slot > 0 and loss[heap[(slot - 1) // 2]] >= loss[node]:
        heap[slot] = heap[(slot - 1) // 2]
        position[heap[slot]] = slot
        slot = (slot - 1) // 2
    heap[slot] = node
    position[node] = slot


@kernel
def _sift_down(heap: Array, position: Array, loss: Array, node: int, size: int) -> None:
    """Put a node into the heap in place of its top."""
    slot = 0
    while 2 * slot + 1 < size:
        child = 2 * slot + 1
        if child + 1 < size and loss[heap[child + 1]] < loss[heap[child]]:
            child += 1
        if loss[heap[child]] >= loss[node]:
            break
        heap[slot] = heap[child]
        position[heap[slot]] = slot
        slot = child
    heap[slot] = node
    position[node] = slot
