"""The elimination tree of a symmetric matrix, and the column counts of its Cholesky factor L.

The *parent* of column j is the first row below the diagonal in which column j of L has an entry. A
column depends only on its descendants, so separate subtrees can be factorised at the same time.

Here each row or column stands for a whole node. The matrix is given by its `row_starts` and
`columns`. `order` lists the nodes in their order of elimination, and `rank` is its inverse. Trees
and counts are in that new numbering, and a root has the parent -1.
"""

import numpy as np

from nhcs_fem.utils.arrays import IndexArray
from nhcs_fem.utils.compiled import kernel


@kernel
def find_parents(
    row_starts: IndexArray, columns: IndexArray, order: IndexArray, rank: IndexArray
) -> IndexArray:
    """Return the parent of each column, by Liu's method."""
    parents = np.empty(len(order), np.int32)
    highest_known_ancestor = np.empty(len(order), np.int32)
    for row in range(len(order)):
        parents[row] = -1
        highest_known_ancestor[row] = -1
        for block in range(row_starts[order[row]], row_starts[order[row] + 1]):
            column = rank[columns[block]]
            while 0 <= column < row:
                ancestor = highest_known_ancestor[column]
                highest_known_ancestor[column] = row
                if ancestor < 0:
                    parents[column] = row
                column = ancestor
    return parents


@kernel
def number_in_postorder(parents: IndexArray) -> IndexArray:
    """Give each node of a forest a new number, such that its descendants come just before it."""
    node_count = len(parents)
    subtree_sizes = np.ones(node_count, np.int32)
    for node in range(node_count):
        if parents[node] >= 0:
            subtree_sizes[parents[node]] += subtree_sizes[node]
    numbers = np.empty(node_count, np.int32)
    # The number for the next child of each node. The last entry, at index -1, is for the roots.
    next_child_number = np.empty(node_count + 1, np.int32)
    next_child_number[node_count] = node_count - 1
    for node in range(node_count - 1, -1, -1):
        numbers[node] = next_child_number[parents[node]]
        next_child_number[parents[node]] -= subtree_sizes[node]
        next_child_number[node] = numbers[node] - 1
    return numbers


@kernel
def find_first_descendants(parents: IndexArray) -> IndexArray:
    """Return the lowest number in each node's subtree. In postorder, the subtree begins there."""
    first_descendants = np.empty(len(parents), np.int64)
    for node in range(len(parents)):
        first_descendants[node] = node
    for node in range(len(parents)):
        parent = parents[node]
        if parent >= 0:
            first_descendants[parent] = min(first_descendants[parent], first_descendants[node])
    return first_descendants


@kernel
def count_column_entries(
    row_starts: IndexArray,
    columns: IndexArray,
    order: IndexArray,
    rank: IndexArray,
    parents: IndexArray,
) -> IndexArray:
    """Count the entries in each column of L, with its diagonal. The tree must be in postorder.

    The method is Gilbert, Ng and Peyton's. Row i of L covers the paths in the tree from the columns
    of row i of the matrix up to i. Mark +1 at each such column, -1 where its path meets that of the
    previous one, and -1 above i. A column's count is then the sum of the marks in its subtree.
    """
    column_count = len(order)
    marks = np.zeros(column_count, np.int64)
    previous_column_of_row = np.empty(column_count, np.int32)
    # A finished column points up the tree, and any other points at itself.
    ancestor = np.empty(column_count, np.int32)
    for column in range(column_count):
        previous_column_of_row[column] = -1
        ancestor[column] = column
    for column in range(column_count):
        for block in range(row_starts[order[column]], row_starts[order[column] + 1]):
            row = rank[columns[block]]
            if row <= column:
                continue
            marks[column] += 1
            meeting_point = previous_column_of_row[row]
            previous_column_of_row[row] = column
            if meeting_point >= 0:
                while ancestor[meeting_point] != meeting_point:
                    ancestor[meeting_point] = ancestor[ancestor[meeting_point]]
                    meeting_point = ancestor[meeting_point]
                marks[meeting_point] -= 1
        if previous_column_of_row[column] < 0:  # No path reaches this diagonal entry.
            marks[column] += 1
        if parents[column] >= 0:
            marks[parents[column]] += marks[column] - 1
            ancestor[column] = parents[column]
    return marks
