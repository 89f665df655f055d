"""The shape that a query gives to a case whose boundaries move."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.case.case import Case, RefinementOrigin, make_probe
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.parameters import Query, QueryBatch, complete_query
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.case.subdomains import MOVE, Subdomain
from nhcs_fem.discrete.loads import evaluate_formula
from nhcs_fem.mesh.curved.patches import find_skin_facets
from nhcs_fem.mesh.geometry import compute_cell_metric
from nhcs_fem.mesh.locate import locate_points
from nhcs_fem.mesh.mesh import Mesh, format_point
from nhcs_fem.mesh.moving.morph import (
    MeshMorpher,
    MeshMotion,
    are_facets_in_group,
    find_group_edges,
)
from nhcs_fem.physics.law import KeySpec
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

FLAT = 1e-3  # of a cell's volume at rest: with less it counts as inside out
INSIDE = (
    1e-3  # a barycentric depth, beyond which a boundary has passed into another part of the body
)


class _Group:
    """Where one table's move is read: at its vertices, and then at the real middles of its edges."""

    def __init__(self, case: Case, part: Subdomain, facets: Array) -> None:
        mesh, self._formulas, vertices = (
            case.mesh,
            part.expressions[MOVE],
            np.unique(part.simplices),
        )
        self.edges = find_group_edges(facets, part.simplices)[
            : None if case.resolution.curved else 0
        ]
        middles = (
            mesh.points[self.edges].mean(axis=1)
            + case.curves.midside_offsets[self.edges] @ mesh.frame
        )
        cells = mesh.cell_of_vertex[np.concatenate([vertices, self.edges[:, 0]])]
        self._sites, self._count = (
            EvaluationPoints(mesh, np.vstack([mesh.points[vertices], middles]), cells),
            len(vertices),
        )
        self._ends = np.searchsorted(vertices, self.edges)

    def read(self, queries: QueryBatch) -> tuple[Array, Array]:
        """The vertices' shifts, and the edges' bends."""
        moves = np.empty((len(self._sites.points), len(self._formulas)))
        for axis, formula in enumerate(self._formulas):
            moves[:, axis, None] = evaluate_formula(formula, KeySpec(), self._sites, queries)
        return moves[: self._count], moves[self._count :] - moves[self._ends].mean(axis=1)


class _Mover:
    """A refinement follows the case that it came from, so they share their vertices. Its moved edges are its own."""

    def __init__(self, case: Case) -> None:
        mesh, facets = case.mesh, find_skin_facets(case.mesh)
        self._groups = [_Group(case, part, facets) for part in case.moves]
        self.signs = np.sign(compute_cell_metric(mesh.coordinates, mesh.cells)[0])
        if case.last_refinement is None:
            moved, others = (
                [part.simplices for part in parts] for parts in (case.moves, case.named_boundaries)
            )
            self._morph, outer = (
                MeshMorpher(mesh, case.curves, moved, others),
                np.flatnonzero(mesh.cells_per_facet == 1),
            )
            self.watched = outer[
                np.any(
                    [are_facets_in_group(mesh.facets[0][outer], group) for group in moved], axis=0
                )
            ]
            self.watched = self.watched[~_passed(mesh, self.watched)]

    def motion(self, case: Case, query: Query | None) -> MeshMotion:
        first, ancestors = case.origin or (case, None)
        queries = QueryBatch(case.parameters, first.mesh, [query], ancestors)
        shifts, bends = zip(*(group.read(queries) for group in self._groups), strict=True)
        if case.last_refinement is None:
            motion = self._morph.compute_motion(shifts)
        else:
            motion = (
                _mover(case.last_refinement.case)
                .motion(case.last_refinement.case, query)
                .prolong(case.last_refinement.splitting)
            )
        return motion.with_midside_shifts([group.edges for group in self._groups], bends)


_kept: WeakKeyDictionary[Case, _Mover] = WeakKeyDictionary()


def _mover(case: Case) -> _Mover:
    if case not in _kept:
        _kept[case] = _Mover(case)
    return _kept[case]


def _passed(mesh: Mesh, facets: Array) -> Array:
    """Whether the centre of each of some outer facets is inside another cell."""
    if not len(facets):
        return np.zeros(0, dtype=bool)
    centres = mesh.coordinates[mesh.facets[0][facets]].mean(axis=1)
    return np.asarray(
        locate_points(mesh, centres, skipped_cells=mesh.cell_of_facet[facets])[1] > INSIDE
    )


def move_case(case: Case, query: Query | None) -> Case:
    """The case itself if nothing moves. A query that turns a cell inside out is refused."""
    if not case.moves:
        return case
    case = case.unmoved or case
    origin = case.origin and RefinementOrigin(
        move_case(case.origin.case, query), case.origin.ancestor_cells
    )
    rest, mover = case.mesh, _mover(case)
    motion = mover.motion(case, query)
    mesh = rest.moved_to(rest.points + motion.vertex_shifts @ rest.frame)
    shares = mover.signs * compute_cell_metric(mesh.coordinates, mesh.cells)[0] / rest.volumes
    if not shares.min() > FLAT:
        raise _refusal(
            case,
            query,
            f"turns the cell at {format_point(rest.points[rest.cells[shares.argmin()]].mean(axis=0))} inside out",
        )
    if (
        case.last_refinement is None
        and (passed := mover.watched[_passed(mesh, mover.watched)]).size
    ):
        raise _refusal(
            case,
            query,
            f"makes the body overlap itself at {format_point(mesh.points[mesh.facets[0][passed[0]]].mean(axis=0))}",
        )
    mesh = motion.attach_curved_shape(mesh, case.curves)
    probes = {
        label: make_probe(mesh, p.point, f"{case.message_prefix}[probes] {label}")
        for label, p in case.probes.items()
    }
    return replace(
        case, mesh=mesh, probes=probes, origin=origin, unmoved=case, last_refinement=None
    )


def _refusal(case: Case, query: Query | None, cause: str) -> InputError:
    numbers = QueryBatch(
        case.parameters, (case.origin.case if case.origin else case).mesh, [query]
    ).numbers
    given = ", ".join(
        f"{name} = {numbers[name][0, 0]:g}" for name in numbers if name in case.shape_parameters
    )
    return InputError(
        f"{case.message_prefix}{'the' if case.message_prefix else 'The'} move {cause}{f' for {given}' if given else ''}. "
        "Move less, or mesh a shape that is nearer to this one."
    )


def shape_key(case: Case, query: Query | None) -> list[object]:
    """What is equal for two queries if they have one shape."""
    values = complete_query(case.parameters, query)
    return [
        values[name] if isinstance(values[name], float | str) else id(values[name])
        for name in sorted(case.shape_parameters)
    ]


def move_problem(problem: Problem, query: Query | None) -> Problem:
    """The problem on the query's own shape."""
    return (
        problem_with_case(problem, move_case(problem.case, query))
        if problem.case.moves
        else problem
    )
