"""A case's supports as linear constraints C u = g.

A *case* is the checked description of a problem, and a *query* is one set of values for its
parameters. A *table* is one `[boundary.NAME]` section of the case file. It appears here as a list
of the subdomains that have its label.

A Dirichlet condition or a roller constrains one node along one direction. A periodic tie couples
nodes of two faces. Redundant constraints are dropped: a later table overrides an earlier one, and
any other constraint overrides a periodic tie. Each remaining row of C is solved for one degree of
freedom, its pivot, which is then called fixed. The rows are ordered by their pivots.

C depends on no query. To find g, a query's formulas are evaluated at all the constrained points,
which gives one long list of prescribed values. Each entry of g is a multiple of one of those.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import COORDINATES
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.case.subdomains import AXIS_LABEL, Subdomain, merge_subdomains
from nhcs_fem.discrete.constraints.periodic import make_periodic_tie
from nhcs_fem.discrete.constraints.periodic_faces import find_periodic_pairs
from nhcs_fem.discrete.constraints.periodic_graph import TieLoops, find_independent_rows
from nhcs_fem.discrete.constraints.rollers import DISTINCT_DIRECTIONS, find_roller_axes
from nhcs_fem.discrete.key_reader import KeyReader
from nhcs_fem.discrete.spaces import NodalSpace
from nhcs_fem.linalg.affine_constraints import AffineConstraints, MultiPointConstraints
from nhcs_fem.physics.keys import JUMP, ROLLER, DirichletKey
from nhcs_fem.physics.law import Law
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.errors import InputError


class _NodalRows(NamedTuple):
    """Constraints of one table, each at its own node: direction · u = factor × prescribed value."""

    label: str
    nodes: IndexArray  # (rows,)
    directions: FloatArray  # (rows, components)
    value_indices: IndexArray  # (rows,) into the list of prescribed values
    factors: FloatArray  # (rows,)


class _Rows(NamedTuple):
    """Independent constraints of one table, each with its pivot. See also `_NodalRows`."""

    label: str
    pivots: IndexArray  # (rows,)
    directions: FloatArray
    value_indices: IndexArray
    factors: FloatArray
    periodic_matrix: SparseMatrix | None = None  # (rows, dofs) their part of C, if they are ties


class _PrescribedValues:
    """The list of all the values that a case's supports prescribe."""

    def __init__(self, law: Law) -> None:
        self._law = law
        self._sources: list[tuple[Subdomain, EvaluationPoints, DirichletKey, slice]] = []
        self.count = 0

    def add(self, boundary: Subdomain, points: EvaluationPoints, key: DirichletKey) -> IndexArray:
        """Append a key's values at some points, and return their indices in the list."""
        first = self.count
        self.count += len(points.points)
        self._sources.append((boundary, points, key, slice(first, self.count)))
        return np.arange(first, self.count)

    def evaluate(self, queries: QueryBatch) -> FloatArray:
        """Evaluate the whole list. Shape: (values, batch)."""
        values = np.empty((self.count, len(queries)))
        for boundary, points, key, indices in self._sources:
            values[indices] = KeyReader(self._law, boundary, points, queries)(key.key, key.axis)
        return values

    def are_constant(self) -> bool:
        """Tell whether the values depend only on the position, and so on no query or time."""
        return all(
            boundary.expressions[key.key][key.axis].names <= {*COORDINATES}
            for boundary, _, key, _ in self._sources
        )


class Constraints:
    """The constraints C u = g of a case on a space.

    Attributes
    ----------
    affine_constraints
        The object that applies them to fields and matrices.
    fixed_dofs : (fixed dofs,)
        The pivots, in ascending order.
    free_dofs : (dofs,)
        A Boolean mask, which is true for all the other degrees of freedom.
    labels
        The labels of the tables that have a reaction. The axis of revolution has none.
    """

    def __init__(self, case: Case, space: NodalSpace) -> None:
        self._case = case
        self._space = space
        self._dofs_per_node = case.law.dofs_per_node
        self._values = _PrescribedValues(case.law)
        self._loops: TieLoops | None = None
        # For each component of u, where the periodic jumps are in the list of prescribed values.
        self._jump_indices: list[IndexArray] = []
        self._constant_values: FloatArray | None = None

        tables = [
            list(table) for _, table in groupby(case.boundaries, lambda boundary: boundary.label)
        ]
        self.labels = [table[0].label for table in tables if _has_reaction(case.law, table)]
        nodal_rows = []
        for table in tables:
            nodal_rows += self._roller_rows(table) + self._dirichlet_rows(table)
        groups = _drop_redundant_rows(nodal_rows, self._dofs_per_node)
        groups += self._periodic_rows(is_fixed=~self._find_free_dofs(groups))
        self.free_dofs = self._find_free_dofs(groups)
        self.affine_constraints = self._join_rows(groups)
        self.fixed_dofs = self.affine_constraints.fixed_dofs

    # Using the constraints

    def dirichlet_values(self, queries: QueryBatch) -> FloatArray:
        """Evaluate g. Shape: (fixed dofs, batch)."""
        if self._constant_values is not None:
            return self._constant_values.repeat(len(queries), axis=1)
        values = self._values.evaluate(queries)
        if self._loops:
            largest_jumps = np.abs(values[np.concatenate(self._jump_indices)]).max(axis=0)
            for indices in self._jump_indices:
                self._loops.check(values[indices[self._loops.rows]], largest_jumps)
        dirichlet_values = self._value_matrix @ values
        if self._has_constant_values:
            self._constant_values = dirichlet_values[:, :1].copy()
        return dirichlet_values

    @cached_property
    def _has_constant_values(self) -> bool:
        return self._values.are_constant()

    def lift(self, dirichlet_values: FloatArray) -> FloatArray:
        """Make the field (dofs, batch) that meets the constraints and is zero where it is free."""
        u = np.zeros((len(self.free_dofs), dirichlet_values.shape[1]))
        return self.affine_constraints.impose(u, dirichlet_values)

    def initial_guess(self, dirichlet_values: FloatArray) -> FloatArray:
        """Make a field (dofs, batch) that meets the constraints, for a solver to start from.

        At the free degrees of freedom, each component is in the middle of the range of its
        Dirichlet values, so the guess has about the solution's constant offset.
        """
        u = np.zeros((len(self.free_dofs), dirichlet_values.shape[1]))
        for component, rows in enumerate(self._dirichlet_rows_by_component):
            values = dirichlet_values.take(rows, axis=0)
            if values.any():
                middle = values.min(axis=0) / 2 + values.max(axis=0) / 2
                u[component :: self._dofs_per_node] = middle
        return self.affine_constraints.impose(u, dirichlet_values)

    @cached_property
    def is_dirichlet(self) -> BoolArray:
        """Whether each constraint simply prescribes its pivot's value."""
        matrix = self.affine_constraints.matrix
        has_one_entry = np.diff(matrix.indptr) == 1
        first_entries = matrix.data[matrix.indptr[:-1]]
        return has_one_entry & (first_entries == 1)

    @cached_property
    def _dirichlet_rows_by_component(self) -> list[IndexArray]:
        is_dirichlet = self.is_dirichlet if self.affine_constraints.multi_point else True
        component_of_row = self.fixed_dofs % self._dofs_per_node
        return [
            np.flatnonzero((component_of_row == component) & is_dirichlet)
            for component in range(self._dofs_per_node)
        ]

    def fully_fixed_rows(self) -> list[IndexArray]:
        """List the constraints of the nodes that one table fixes in every direction.

        There is an array (nodes, components) for each table that has such nodes.
        """
        dofs_per_node = self._dofs_per_node
        rows_by_table = []
        for table in range(len(self.labels)):
            rows = np.flatnonzero((self._table_of_row == table) & self.is_dirichlet)
            nodes = self.fixed_dofs[rows] // dofs_per_node
            rows = rows[np.bincount(nodes)[nodes] == dofs_per_node]
            if len(rows):
                rows_by_table.append(rows.reshape(-1, dofs_per_node))
        return rows_by_table

    @cached_property
    def reaction_matrix(self) -> SparseMatrix:
        """The matrix that sums the constraints' forces into each table's reaction.

        Its shape is (labels * components, fixed dofs).
        """
        has_label = self._table_of_row >= 0
        rows, axes = np.nonzero((self._directions != 0) & has_label[:, None])
        reactions = self._table_of_row[rows] * self._dofs_per_node + axes
        shape = (len(self.labels) * self._dofs_per_node, len(self.fixed_dofs))
        return sparse.csr_array((self._directions[rows, axes], (reactions, rows)), shape)

    # Building the constraints

    def _roller_rows(self, table: list[Subdomain]) -> list[_NodalRows]:
        boundaries = [boundary for boundary in table if ROLLER in boundary.expressions]
        if not boundaries:
            return []
        roller = merge_subdomains(boundaries)
        points, axes = find_roller_axes(self._case, self._space, roller)
        indices = self._values.add(roller, points, DirichletKey(ROLLER))
        return [
            _NodalRows(
                roller.label, axis.nodes, axis.directions, indices[axis.point_indices], axis.factors
            )
            for axis in axes
        ]

    def _dirichlet_rows(self, table: list[Subdomain]) -> list[_NodalRows]:
        groups = []
        for boundary in table:
            keys = self._case.law.dirichlet_components(boundary.expressions)
            if not keys:
                continue
            nodes, points = self._space.dirichlet_nodes(boundary)
            for component, key in keys.items():
                directions = self._unit_directions(component, len(nodes))
                indices = self._values.add(boundary, points, key)
                factors = np.ones(len(nodes))
                groups.append(_NodalRows(boundary.label, nodes, directions, indices, factors))
        return groups

    def _periodic_rows(self, is_fixed: BoolArray) -> list[_Rows]:
        """Make the independent ties, given the degrees of freedom that the other supports fix."""
        case = self._case
        pairs = find_periodic_pairs(case)
        if not pairs:
            return []
        is_fixed = is_fixed.reshape(-1, self._dofs_per_node)
        is_constrained = np.asarray(is_fixed.any(axis=1))
        faces = [face for face, _ in pairs]
        ties = [make_periodic_tie(case, self._space, *pair, is_constrained) for pair in pairs]
        self._loops = TieLoops(case, ties)

        groups = []
        for component in range(self._dofs_per_node):
            first_jump = self._values.count
            on_component = sparse.csr_array(self._unit_directions(component, 1))
            independent = find_independent_rows(ties, is_fixed[:, component])
            for face, tie, (rows, nodes) in zip(faces, ties, independent, strict=True):
                indices = self._values.add(face, tie.points, DirichletKey(JUMP, component))
                group = _Rows(
                    label=face.label,
                    pivots=nodes * self._dofs_per_node + component,
                    directions=self._unit_directions(component, len(rows)),
                    value_indices=indices[rows],
                    factors=np.ones(len(rows)),
                    periodic_matrix=sparse.kron(tie.differences[rows], on_component, "csr"),
                )
                groups.append(group)
            self._jump_indices.append(np.arange(first_jump, self._values.count))

        effective_labels = {group.label for group in groups if len(group.pivots)}
        for face in faces:
            if face.label not in effective_labels:
                raise InputError(
                    f"{case.message_prefix}[boundary.{face.label}] is fixed all over, so periodic "
                    "does nothing. Keep one."
                )
        return groups

    def _unit_directions(self, component: int, count: int) -> FloatArray:
        return np.tile(np.eye(self._dofs_per_node)[component], (count, 1))

    def _find_free_dofs(self, groups: Sequence[_Rows]) -> BoolArray:
        is_free = np.ones(self._space.node_count * self._dofs_per_node, dtype=bool)
        for group in groups:
            is_free[group.pivots] = False
        return is_free

    def _join_rows(self, groups: list[_Rows]) -> AffineConstraints:
        """Sort all the rows by their pivots, and store what g and the reactions need of them."""
        if not groups:
            no_indices = np.empty(0, np.int64)
            groups = [_Rows("", no_indices, self._unit_directions(0, 0), no_indices, np.empty(0))]
        pivots = np.concatenate([group.pivots for group in groups])
        order = np.argsort(pivots)
        self._directions = np.concatenate([group.directions for group in groups])[order]
        table_of_label = {label: self.labels.index(label) for label in self.labels}
        tables = [table_of_label.get(group.label, -1) for group in groups]
        self._table_of_row = np.repeat(tables, [len(group.pivots) for group in groups])[order]

        factors = np.concatenate([group.factors for group in groups])[order]
        value_indices = np.concatenate([group.value_indices for group in groups])[order]
        self._value_matrix = sparse.csr_array(
            (factors, value_indices, np.arange(len(pivots) + 1)), (len(pivots), self._values.count)
        )

        is_periodic = any(group.periodic_matrix is not None for group in groups)
        is_oblique = np.count_nonzero(self._directions) > len(pivots)
        if not (is_periodic or is_oblique or (self._directions < 0).any()):
            return AffineConstraints(self.free_dofs, None)
        matrix = sparse.vstack([self._matrix_of(group) for group in groups], "csr")
        multi_point = self._solve_for_pivots(matrix[order], pivots[order])
        return AffineConstraints(self.free_dofs, multi_point)

    def _matrix_of(self, group: _Rows) -> SparseMatrix:
        """Give a group's rows of C."""
        if group.periodic_matrix is not None:
            return group.periodic_matrix
        dofs_per_node = self._dofs_per_node
        nodes = group.pivots // dofs_per_node
        columns = (nodes[:, None] * dofs_per_node + np.arange(dofs_per_node)).ravel()
        row_starts = np.arange(len(nodes) + 1) * dofs_per_node
        shape = (len(nodes), len(self.free_dofs))
        return sparse.csr_array((group.directions.ravel(), columns, row_starts), shape)

    def _solve_for_pivots(self, matrix: SparseMatrix, pivots: IndexArray) -> MultiPointConstraints:
        matrix.eliminate_zeros()
        try:
            return MultiPointConstraints.from_matrix(matrix, pivots, self._dofs_per_node)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            raise InputError(
                f"{self._case.message_prefix}the periodic faces and the supports depend on one "
                "another in a circle where they meet. Give the faces matching nodes."
            ) from error


def _has_reaction(law: Law, table: list[Subdomain]) -> bool:
    if table[0].label == AXIS_LABEL:
        return False
    return any(law.constraint_keys(boundary.expressions) for boundary in table)


def _drop_redundant_rows(groups: list[_NodalRows], dofs_per_node: int) -> list[_Rows]:
    """Choose independent constraints and their pivots, by Gaussian elimination at each node.

    It goes from the last group to the first, so that a later constraint wins.
    """
    if not groups:
        return []
    constrained_nodes = np.unique(np.concatenate([group.nodes for group in groups]))
    # The columns of a node's matrix span the motions that the node still has.
    motions = np.tile(np.eye(dofs_per_node), (len(constrained_nodes), 1, 1))
    independent = []
    for group in reversed(groups):
        local_nodes = np.searchsorted(constrained_nodes, group.nodes)
        reduced = np.einsum("ni,nij->nj", group.directions, motions[local_nodes])
        rows = np.flatnonzero(np.abs(reduced).max(axis=1) > DISTINCT_DIRECTIONS)
        local_nodes = local_nodes[rows]
        reduced = reduced[rows]
        pivot_axes = np.abs(reduced).argmax(axis=1)
        multipliers = reduced / reduced[np.arange(len(rows)), pivot_axes, None]
        pivot_motions = motions[local_nodes, :, pivot_axes]
        motions[local_nodes] -= pivot_motions[..., None] * multipliers[:, None]
        independent.append(
            _Rows(
                label=group.label,
                pivots=group.nodes[rows] * dofs_per_node + pivot_axes,
                directions=group.directions[rows],
                value_indices=group.value_indices[rows],
                factors=group.factors[rows],
            )
        )
    return independent
