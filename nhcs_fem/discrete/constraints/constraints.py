"""A case's supports as constraints C u = g, each solved for one `fixed` unknown."""

from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import COORDINATES
from nhcs_fem.case.formulas.parameters import QueryBatch
from nhcs_fem.case.subdomains import AXIS_LABEL, Subdomain, merge_subdomains
from nhcs_fem.discrete.constraints.periodic import Loops, Tie, independent_ties, pairs_of, tie_of
from nhcs_fem.discrete.constraints.rollers import APART, held_directions
from nhcs_fem.discrete.loads import KeyReader
from nhcs_fem.discrete.spaces import NodalSpace
from nhcs_fem.linalg.affine_constraints import AffineConstraints, MultiPointConstraints
from nhcs_fem.physics.law import JUMP, ROLLER, DirichletKey
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.errors import InputError


class _Rows(NamedTuple):
    """Constraints of one table, each along a direction at a node. Their g are `factors` times its `values`."""

    label: str
    nodes: Array
    directions: Array  # (rows, components)
    values: Array  # among those of all the sources
    factors: Array
    pivots: Array | None = None  # the unknown that each is solved for

    def only(self, rows: Array, pivots: Array) -> "_Rows":
        return _Rows(
            self.label,
            self.nodes[rows],
            self.directions[rows],
            self.values[rows],
            self.factors[rows],
            pivots,
        )


class Constraints:
    """Where two say the same, the later table's is kept. A periodic tie gives way to any other."""

    def __init__(self, case: Case, space: NodalSpace) -> None:
        self._case, self._space, self._law, width = case, space, case.law, case.law.dofs_per_node
        self._sources, self._count = list[tuple[Subdomain, EvaluationPoints, DirichletKey]](), 0
        tables = [list(parts) for _, parts in groupby(case.boundaries, lambda part: part.label)]
        local = _independent([rows for parts in tables for rows in self._local(parts)], width)
        free = np.ones(space.node_count * width, dtype=bool)
        for rows in local:
            free[rows.pivots] = False
        self._loops: Loops | None = None
        self._jump_values: list[
            Array
        ] = []  # for each component, the numbers of the values of all the ties' rows
        periodic = self._periodic(pairs_of(case), free)
        every = [
            _Rows("", *(np.empty(shape, np.int64) for shape in (0, (0, width), 0, 0, 0))),
            *local,
        ]
        every += [rows for rows, _ in periodic]
        _, *columns = zip(*every, strict=True)
        nodes, directions, values, factors, pivots = map(np.concatenate, columns)
        free[pivots], order = False, np.argsort(pivots)
        self.labels = [
            parts[0].label
            for parts in tables
            if any(self._law.constraint_keys(p.expressions) for p in parts)
        ]
        self.labels = [label for label in self.labels if label != AXIS_LABEL]
        holders = [
            np.full(len(r.nodes), self.labels.index(r.label) if r.label in self.labels else -1)
            for r in every
        ]
        self._holder, self._directions = np.concatenate(holders)[order], directions[order]
        self._mix = sparse.csr_array(
            (factors, values, np.arange(len(values) + 1)), (len(values), self._count)
        )[order]
        ties = None
        if periodic or np.count_nonzero(directions) > len(directions) or (directions < 0).any():
            own = len(nodes) - sum(len(rows.nodes) for rows, _ in periodic)
            matrix = sparse.vstack(
                [_along(nodes[:own], directions[:own], len(free)), *(m for _, m in periodic)], "csr"
            )
            ties = self._solved(matrix[order], pivots[order])
        self.affine_constraints = AffineConstraints(free, ties)
        self._constant: Array | None = None
        self.fixed_dofs, self.free_dofs = self.affine_constraints.fixed_dofs, free

    def _source(self, part: Subdomain, sites: EvaluationPoints, held: DirichletKey) -> Array:
        """The numbers of its values."""
        self._sources.append((part, sites, held))
        self._count += len(sites.points)
        return np.arange(self._count - len(sites.points), self._count)

    def _local(self, parts: list[Subdomain]) -> list[_Rows]:
        found, unit = [], np.eye(self._law.dofs_per_node)
        if rolling := [part for part in parts if ROLLER in part.expressions]:
            sites, layers = held_directions(
                self._case, self._space, part := merge_subdomains(rolling)
            )
            values = self._source(part, sites, DirichletKey(ROLLER))
            found += [
                _Rows(part.label, nodes, normals, values[own], factors)
                for own, nodes, normals, factors in layers
            ]
        for part in parts:
            if holds := self._law.dirichlet_components(part.expressions):
                nodes, sites = self._space.dirichlet_nodes(part)
                for axis, held in holds.items():
                    values, directions = (
                        self._source(part, sites, held),
                        np.tile(unit[axis], (len(nodes), 1)),
                    )
                    found.append(_Rows(part.label, nodes, directions, values, np.ones(len(nodes))))
        return found

    def _periodic(
        self, sides: list[tuple[Subdomain, Subdomain]], free: Array
    ) -> list[tuple[_Rows, SparseMatrix]]:
        """Each with its rows of C."""
        if not sides:
            return []
        width, unit, found = self._law.dofs_per_node, np.eye(self._law.dofs_per_node), []
        taken = ~free.reshape(-1, width)
        ties: list[Tie] = [
            tie_of(self._case, self._space, own, other, np.asarray(taken.any(axis=1)))
            for own, other in sides
        ]
        self._loops = Loops(self._case, ties)
        for axis in range(width):
            first_value = self._count
            for (part, _), tie, (rows, nodes) in zip(
                sides, ties, independent_ties(ties, taken[:, axis]), strict=True
            ):
                values = self._source(part, tie.sites, DirichletKey(JUMP, axis))
                directions = np.tile(unit[axis], (len(rows), 1))
                own = _Rows(
                    part.label,
                    nodes,
                    directions,
                    values[rows],
                    np.ones(len(rows)),
                    nodes * width + axis,
                )
                found.append(
                    (own, sparse.kron(tie.differences[rows], sparse.csr_array(unit[[axis]]), "csr"))
                )
            self._jump_values.append(np.arange(first_value, self._count))
        for label in {part.label for part, _ in sides} - {
            rows.label for rows, _ in found if len(rows.nodes)
        }:
            raise InputError(
                f"{self._case.message_prefix}[boundary.{label}] is held all over, so periodic does nothing. Keep one."
            )
        return found

    def _solved(self, rows: SparseMatrix, fixed: Array) -> MultiPointConstraints:
        rows.eliminate_zeros()
        try:
            return MultiPointConstraints.from_matrix(rows, fixed, self._law.dofs_per_node)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            raise InputError(
                f"{self._case.message_prefix}the periodic faces and the supports depend on one another in a circle where they "
                "meet. Give the faces matching nodes."
            ) from error

    def dirichlet_values(self, queries: QueryBatch) -> Array:
        """g. Shape: (fixed, batch)."""
        if self._constant is not None:
            return self._constant.repeat(len(queries), axis=1)
        values, first = np.empty((self._count, len(queries))), 0
        for part, sites, held in self._sources:
            values[first : first + len(sites.points)] = KeyReader(self._law, part, sites, queries)(
                held.key, held.axis
            )
            first += len(sites.points)
        if self._loops:
            largest_jumps = np.abs(values[np.concatenate(self._jump_values)]).max(axis=0)
            for numbers in self._jump_values:
                self._loops.check(values[numbers[self._loops.rows]], largest_jumps)
        found: Array = self._mix @ values
        if self._is_constant:
            self._constant = found[:, :1].copy()
        return found

    @cached_property
    def _is_constant(self) -> bool:
        return all(
            part.expressions[held.key][held.axis].names <= {*COORDINATES}
            for part, _, held in self._sources
        )

    def lift(self, held: Array) -> Array:
        """What meets the constraints, and is zero on the free unknowns. Shape: (unknowns, batch)."""
        return self.affine_constraints.impose(np.zeros((len(self.free_dofs), held.shape[1])), held)

    @cached_property
    def is_dirichlet(self) -> Array:
        """Whether each constraint simply holds its unknown."""
        rows = self.affine_constraints.matrix
        return np.asarray((np.diff(rows.indptr) == 1) & (rows.data[rows.indptr[:-1]] == 1))

    @cached_property
    def _plain_rows(self) -> list[Array]:
        width, plain = (
            self._law.dofs_per_node,
            self.is_dirichlet if self.affine_constraints.multi_point else True,
        )
        return [
            np.flatnonzero((self.fixed_dofs % width == component) & plain)
            for component in range(width)
        ]

    def fully_fixed_rows(self) -> list[Array]:
        """For each table, list the constraints of the nodes that it fixes in every direction, a row for each node."""
        width = self._law.dofs_per_node
        tables = []
        for table in range(len(self.labels)):
            rows = np.flatnonzero((self._holder == table) & self.is_dirichlet)
            nodes = self.fixed_dofs[rows] // width
            rows = rows[np.bincount(nodes)[nodes] == width]
            if len(rows):
                tables.append(rows.reshape(-1, width))
        return tables

    def initial_guess(self, held: Array) -> Array:
        """The held values, and elsewhere the middle of their range: a start that has the answer's offset."""
        u, width = np.zeros((len(self.free_dofs), held.shape[1])), self._law.dofs_per_node
        for component, rows in enumerate(self._plain_rows):
            if (own := held.take(rows, axis=0)).any():
                u[component::width] = own.min(axis=0) / 2 + own.max(axis=0) / 2
        return self.affine_constraints.impose(u, held)

    @cached_property
    def reaction_matrix(self) -> SparseMatrix:
        """Sums what the constraints bear over each table. Shape: (tables * components, fixed)."""
        width, (rows, axes) = (
            self._law.dofs_per_node,
            np.nonzero(self._directions * (self._holder >= 0)[:, None]),
        )
        entries = self._directions[rows, axes], (self._holder[rows] * width + axes, rows)
        return sparse.csr_array(entries, (len(self.labels) * width, len(self.fixed_dofs)))


def _along(nodes: Array, directions: Array, unknowns: int) -> SparseMatrix:
    width = directions.shape[1]
    columns, starts = (
        (nodes[:, None] * width + np.arange(width)).ravel(),
        np.arange(len(nodes) + 1) * width,
    )
    return sparse.csr_array((directions.ravel(), columns, starts), (len(nodes), unknowns))


def _independent(layers: list[_Rows], width: int) -> list[_Rows]:
    """From the last to the first, by Gauss's elimination at each node."""
    involved, kept = np.unique(np.concatenate([[], *(rows.nodes for rows in layers)])), []
    left = np.tile(np.eye(width), (len(involved), 1, 1))  # the motions that each node still has
    for rows in reversed(layers):
        at = np.searchsorted(involved, rows.nodes)
        reduced = np.einsum("ni,nij->nj", rows.directions, left[at])
        new = np.flatnonzero(np.abs(reduced).max(axis=1) > APART)
        at, reduced, axes = at[new], reduced[new], np.abs(reduced[new]).argmax(axis=1)
        left[at] -= (
            left[at, :, axes][..., None] * (reduced / reduced[range(len(new)), axes, None])[:, None]
        )
        kept.append(rows.only(new, rows.nodes[new] * width + axes))
    return kept
