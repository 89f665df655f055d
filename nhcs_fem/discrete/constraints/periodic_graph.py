"""Redundant periodic ties, such as those at the corners of a periodic cell.

A *tie* sets the difference of u between a node and the opposite face to a prescribed *jump*. Two
nodes at the same place on opposite faces are *twins*.

Take the nodes as the vertices of a graph, and each tie between twins as an edge. A connected
component of that graph is a family: the copies of one point. A spanning tree of each family gives
the independent ties. Every other tie closes a loop, around which the jumps must add up to zero.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import SuperLU, splu

from nhcs_fem.case.case import Case
from nhcs_fem.discrete.constraints.periodic import PeriodicTie
from nhcs_fem.mesh.mesh import format_point
from nhcs_fem.mesh.topology import label_components
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError

# The jumps around a loop may miss zero by this fraction of the largest jump. This allows for jumps
# that were typed to a few digits.
LOOP_TOLERANCE = 0.01


class IndependentRows(NamedTuple):
    """The rows of one tie that the other constraints do not imply."""

    rows: IndexArray
    solved_for: IndexArray  # the node that each of them determines


def find_independent_rows(
    ties: Sequence[PeriodicTie], is_fixed: BoolArray
) -> list[IndependentRows]:
    """Choose the independent rows of each tie, for one component of u.

    The spanning trees grow from the nodes that are fixed already, which `is_fixed` (nodes,) marks.
    So a point that is fixed on either face fixes its twin too.
    """
    nodes = np.concatenate([tie.nodes for tie in ties])
    twins = np.concatenate([tie.twins for tie in ties])
    solved_for = np.full(len(nodes), -1)
    tree_rows, tree_nodes = _span_families(nodes, twins, is_fixed)
    solved_for[tree_rows] = tree_nodes

    # A node without a twin follows the first of its rows, unless it is determined already.
    twinless_rows = np.flatnonzero((twins < 0) & ~is_fixed[nodes] & ~np.isin(nodes, tree_nodes))
    _, first_of_node = np.unique(nodes[twinless_rows], return_index=True)
    twinless_rows = twinless_rows[first_of_node]
    solved_for[twinless_rows] = nodes[twinless_rows]

    tie_ends = np.cumsum([len(tie.nodes) for tie in ties])
    independent = []
    for solved_in_tie in np.split(solved_for, tie_ends[:-1]):
        rows = np.flatnonzero(solved_in_tie >= 0)
        independent.append(IndependentRows(rows, solved_in_tie[rows]))
    return independent


def _span_families(
    nodes: IndexArray, twins: IndexArray, is_fixed: BoolArray
) -> tuple[IndexArray, IndexArray]:
    """Find spanning trees. Return the rows in them, and the node that each such row leads to."""
    node_count = len(is_fixed)
    twin_rows = np.flatnonzero(twins >= 0)
    sorted_pairs = np.sort(np.column_stack([nodes, twins])[twin_rows], axis=1)
    pairs, first_of_pair = np.unique(sorted_pairs, axis=0, return_index=True)
    row_of_pair = twin_rows[first_of_pair]
    family = label_components(pairs, node_count)
    members = np.unique(pairs)

    # Every fixed node is a root. A family with no fixed node gets one root, preferably a node that
    # follows no twin.
    is_follower = np.isin(members, nodes[twin_rows])
    ranked = members[np.lexsort((is_follower, ~is_fixed[members], family[members]))]
    first_of_family = ranked[np.diff(family[ranked], prepend=-1) > 0]
    roots = np.union1d(first_of_family, members[is_fixed[members]])
    children = np.setdiff1d(members, roots)
    if len(children) == 0:
        return children, children

    # One search covers all the trees, from an extra vertex that is joined to every root. An edge's
    # entry is its row plus one, because an entry of zero would be no edge.
    source = node_count
    source_edges = np.column_stack([np.full(len(roots), source), roots])
    edges = np.vstack([pairs, pairs[:, ::-1], source_edges]).astype(np.int32)
    entries = np.concatenate([row_of_pair, row_of_pair, np.zeros_like(roots)]) + 1
    graph = sparse.csr_array((entries, edges.T), (node_count + 1, node_count + 1))
    _, parents = breadth_first_order(graph, source)
    return graph[parents[children], children] - 1, children


class TieLoops:
    """Checks that the jumps around each loop of ties add up to zero.

    One tie of each loop is left out of the constraints, so nothing else would notice a
    contradiction.

    Attributes
    ----------
    rows
        The rows of the families that have a loop, among the rows of all the ties.
    """

    def __init__(self, case: Case, ties: Sequence[PeriodicTie]) -> None:
        self._message_prefix = case.message_prefix
        nodes = np.concatenate([tie.nodes for tie in ties])
        twins = np.concatenate([tie.twins for tie in ties])
        differences = sparse.vstack([tie.differences for tie in ties], format="csr")
        twin_rows = np.flatnonzero(twins >= 0)
        pairs = np.column_stack([nodes, twins])[twin_rows]
        family = label_components(pairs, differences.shape[1])
        family_of_row = family[nodes[twin_rows]]
        # A tree has one edge fewer than it has vertices.
        tie_counts = np.bincount(family_of_row, minlength=family.max() + 1)
        has_loop = tie_counts >= np.bincount(family)
        self.rows = twin_rows[has_loop[family_of_row]]
        self._positions = np.vstack([tie.points.points for tie in ties])[self.rows]

        # Jumps determine a family's values up to a constant, so its first node is set to zero.
        members = np.flatnonzero(has_loop[family])
        _, first_of_family = np.unique(family[members], return_index=True)
        self._differences = differences[self.rows][:, np.delete(members, first_of_family)]

    @cached_property
    def _normal_equations(self) -> SuperLU:
        return splu((self._differences.T @ self._differences).tocsc())

    def check(self, jumps: FloatArray, largest_jumps: FloatArray) -> None:
        """Refuse `jumps` (rows, batch) that contradict each other.

        Their misfit is judged relative to `largest_jumps` (batch,).
        """
        if len(self.rows) == 0 or not jumps.any():
            return
        best_fit = self._normal_equations.solve(self._differences.T @ jumps)
        misfits = np.abs(jumps - self._differences @ best_fit)
        if (misfits > LOOP_TOLERANCE * largest_jumps).any():
            corner = self._positions[misfits.max(axis=1).argmax()]
            raise InputError(
                f"{self._message_prefix}the jumps of the periodic faces contradict one another: no "
                f"field has them all at the corner {format_point(corner)}. Going round the cell "
                "from copy to copy of a corner, they must add up to zero. For a mean gradient, "
                "make each jump that gradient times the face's shift."
            )
