"""The shape that a query gives to a case whose boundaries move."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.case.case import Case, Origin, make_probe
from nhcs_fem.case.formulas.parameters import Queries, Query, complete
from nhcs_fem.case.formulas.sites import Sites
from nhcs_fem.case.parts import MOVE, Part
from nhcs_fem.case.problem import Problem, with_case
from nhcs_fem.discrete.loads import evaluate
from nhcs_fem.mesh.curved.patches import skin
from nhcs_fem.mesh.geometry import cell_metric
from nhcs_fem.mesh.locate import deepest_cells
from nhcs_fem.mesh.mesh import Mesh, place
from nhcs_fem.mesh.moving.morph import Morph, Motion, edges_in, facets_in
from nhcs_fem.physics.law import Key
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError

FLAT = 1e-3  # of a cell's volume at rest: with less it counts as inside out
INSIDE = 1e-3  # a barycentric depth, beyond which a boundary has passed into another part of the body


class _Group:
    """Where one table's move is read: at its vertices, and then at the real middles of its edges."""

    def __init__(self, case: Case, part: Part, facets: Array) -> None:
        mesh, self._formulas, vertices = case.mesh, part.values[MOVE], np.unique(part.simplices)
        self.edges = edges_in(facets, part.simplices)[: None if case.resolution.curved else 0]
        middles = mesh.points[self.edges].mean(axis=1) + case.curves.bends[self.edges] @ mesh.frame
        cells = mesh.cell_beside[np.concatenate([vertices, self.edges[:, 0]])]
        self._sites, self._count = Sites(mesh, np.vstack([mesh.points[vertices], middles]), cells), len(vertices)
        self._ends = np.searchsorted(vertices, self.edges)

    def read(self, queries: Queries) -> tuple[Array, Array]:
        """The vertices' shifts, and the edges' bends."""
        moves = np.empty((len(self._sites.points), len(self._formulas)))
        for axis, formula in enumerate(self._formulas):
            moves[:, axis, None] = evaluate(formula, Key(), self._sites, queries)
        return moves[: self._count], moves[self._count :] - moves[self._ends].mean(axis=1)


class _Mover:
    """A refinement follows the case that it came from, so they share their vertices. Its moved edges are its own."""

    def __init__(self, case: Case) -> None:
        mesh, facets = case.mesh, skin(case.mesh)
        self._groups = [_Group(case, part, facets) for part in case.moves]
        self.signs = np.sign(cell_metric(mesh.coordinates, mesh.cells)[0])
        if case.step is None:
            moved, others = ([part.simplices for part in parts] for parts in (case.moves, case.named_boundaries))
            self._morph, outer = Morph(mesh, case.curves, moved, others), np.flatnonzero(mesh.facet_valence == 1)
            self.watched = outer[np.any([facets_in(mesh.facets[0][outer], group) for group in moved], axis=0)]
            self.watched = self.watched[~_passed(mesh, self.watched)]

    def motion(self, case: Case, query: Query | None) -> Motion:
        first, ancestors = case.origin or (case, None)
        queries = Queries(case.parameters, first.mesh, [query], ancestors)
        shifts, bends = zip(*(group.read(queries) for group in self._groups), strict=True)
        if case.step is None:
            motion = self._morph.motion(shifts)
        else:
            motion = _mover(case.step.case).motion(case.step.case, query).refined(case.step.splitting)
        return motion.bent([group.edges for group in self._groups], bends)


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
    return np.asarray(deepest_cells(mesh, centres, skipped=mesh.facet_owner[facets])[1] > INSIDE)


def moved_case(case: Case, query: Query | None) -> Case:
    """The case itself if nothing moves. A query that turns a cell inside out is refused."""
    if not case.moves:
        return case
    case = case.rest or case
    origin = case.origin and Origin(moved_case(case.origin.case, query), case.origin.cells)
    rest, mover = case.mesh, _mover(case)
    motion = mover.motion(case, query)
    mesh = rest.at(rest.points + motion.shifts @ rest.frame)
    shares = mover.signs * cell_metric(mesh.coordinates, mesh.cells)[0] / rest.volumes
    if not shares.min() > FLAT:
        raise _refusal(
            case, query, f"turns the cell at {place(rest.points[rest.cells[shares.argmin()]].mean(axis=0))} inside out"
        )
    if case.step is None and (passed := mover.watched[_passed(mesh, mover.watched)]).size:
        raise _refusal(
            case,
            query,
            f"makes the body overlap itself at {place(mesh.points[mesh.facets[0][passed[0]]].mean(axis=0))}",
        )
    mesh = motion.curving(mesh, case.curves)
    probes = {label: make_probe(mesh, p.point, f"{case.at}[probes] {label}") for label, p in case.probes.items()}
    return replace(case, mesh=mesh, probes=probes, origin=origin, rest=case, step=None)


def _refusal(case: Case, query: Query | None, cause: str) -> InputError:
    numbers = Queries(case.parameters, (case.origin.case if case.origin else case).mesh, [query]).numbers
    given = ", ".join(f"{name} = {numbers[name][0, 0]:g}" for name in numbers if name in case.shape_names)
    return InputError(
        f"{case.at}{'the' if case.at else 'The'} move {cause}{f' for {given}' if given else ''}. "
        "Move less, or mesh a shape that is nearer to this one."
    )


def shape_of(case: Case, query: Query | None) -> list[object]:
    """What is equal for two queries if they have one shape."""
    values = complete(case.parameters, query)
    return [
        values[name] if isinstance(values[name], float | str) else id(values[name]) for name in sorted(case.shape_names)
    ]


def shaped(problem: Problem, query: Query | None) -> Problem:
    """The problem on the query's own shape."""
    return with_case(problem, moved_case(problem.case, query)) if problem.case.moves else problem
