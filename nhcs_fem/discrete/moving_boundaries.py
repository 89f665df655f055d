"""Giving a case the shape that a query asks for, when its boundaries have a `move`.

The moved boundaries take the displacements that their formulas give, and `MeshMorpher` spreads
those into the rest of the mesh. The result is a new case on the moved mesh, which remembers the
`unmoved` one. A query that inverts a cell, or makes the body overlap itself, is refused.
"""

from dataclasses import replace

import numpy as np

from nhcs_fem.case.case import Case, RefinementOrigin, make_probe
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.queries import Query, QueryBatch, complete_query
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.case.subdomains import MOVE, Subdomain
from nhcs_fem.discrete.key_reader import evaluate_formula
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
from nhcs_fem.physics.keys import KeySpec
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError

# A cell that keeps less than this fraction of its volume counts as inverted.
MIN_VOLUME_RATIO = 1e-3
# A boundary has passed into another cell once it is this deep in it, in barycentric coordinates.
MAX_PENETRATION = 1e-3


def move_problem(problem: Problem, query: Query | None) -> Problem:
    """Return the problem on the query's shape, or the problem itself if nothing moves."""
    if not problem.case.moves:
        return problem
    return problem_with_case(problem, move_case(problem.case, query))


def move_case(case: Case, query: Query | None) -> Case:
    """Return the case on the query's shape, or the case itself if nothing moves.

    A case that was moved before starts again from its unmoved shape.

    Raises
    ------
    InputError
        If the move turns a cell inside out or makes the body overlap itself.
    """
    if not case.moves:
        return case
    case = case.unmoved or case
    origin = case.origin
    if origin:
        origin = RefinementOrigin(move_case(origin.case, query), origin.ancestor_cells)
    mover = _get_mover(case)
    motion = mover.compute_motion(case, query)
    mesh = case.mesh.moved_to(case.mesh.points + motion.vertex_shifts @ case.mesh.frame)
    mover.check_mesh(case, query, mesh)
    mesh = motion.attach_curved_shape(mesh, case.curves)
    probes = {
        label: make_probe(mesh, probe.point, f"{case.message_prefix}[probes] {label}")
        for label, probe in case.probes.items()
    }
    return replace(
        case, mesh=mesh, probes=probes, origin=origin, unmoved=case, last_refinement=None
    )


def shape_key(case: Case, query: Query | None) -> list[object]:
    """Return a value that is equal for two queries only if they give the same shape.

    Numbers and texts are compared by value, and arrays by identity.
    """
    values = complete_query(case.parameters, query)
    key: list[object] = []
    for name in sorted(case.shape_parameters):
        value = values[name]
        key.append(value if isinstance(value, float | str) else id(value))
    return key


class _MovedBoundary:
    """Evaluates one table's move at its vertices and at the mid-side nodes of its edges."""

    def __init__(self, case: Case, boundary: Subdomain, skin_facets: IndexArray) -> None:
        mesh = case.mesh
        self._formulas = boundary.expressions[MOVE]
        vertices = np.unique(boundary.simplices)
        self._vertex_count = len(vertices)
        self.edges = find_group_edges(skin_facets, boundary.simplices)
        if not case.resolution.curved:
            self.edges = self.edges[:0]  # Every edge stays straight.
        self._local_edges = np.searchsorted(vertices, self.edges)

        offsets = case.curves.midside_offsets[self.edges] @ mesh.frame
        midside_points = mesh.points[self.edges].mean(axis=1) + offsets
        positions = np.vstack([mesh.points[vertices], midside_points])
        cells = mesh.cell_of_vertex[np.concatenate([vertices, self.edges[:, 0]])]
        self._points = EvaluationPoints(mesh, positions, cells)

    def evaluate(self, queries: QueryBatch) -> tuple[FloatArray, FloatArray]:
        """Return the vertices' shifts, and the changes of the edges' mid-side offsets."""
        shifts = np.empty((len(self._points.points), len(self._formulas)))
        for axis, formula in enumerate(self._formulas):
            shifts[:, axis, None] = evaluate_formula(formula, KeySpec(), self._points, queries)
        midside_shifts = shifts[self._vertex_count :] - shifts[self._local_edges].mean(axis=1)
        return shifts[: self._vertex_count], midside_shifts


class _MeshMover:
    """The set-up for moving one case's mesh. The case owns it, so its methods are given the case.

    A refined case follows the case that it was refined from, so that the two agree on the vertices
    that they share. It evaluates the move on its own boundary edges.
    """

    def __init__(self, case: Case) -> None:
        mesh = case.mesh
        skin_facets = find_skin_facets(mesh)
        self._boundaries = [_MovedBoundary(case, boundary, skin_facets) for boundary in case.moves]
        self._orientations = np.sign(_signed_volumes(mesh))
        if case.last_refinement is None:
            moved = [boundary.simplices for boundary in case.moves]
            named = [boundary.simplices for boundary in case.named_boundaries]
            self._morpher = MeshMorpher(mesh, case.curves, moved, named)
            self._watched_facets = _find_facets_to_watch(mesh, moved)

    def compute_motion(self, case: Case, query: Query | None) -> MeshMotion:
        """Compute how a query moves the vertices and the mid-side nodes."""
        first_case, ancestor_cells = case.origin or (case, None)
        queries = QueryBatch(case.parameters, first_case.mesh, [query], ancestor_cells)
        moves = [boundary.evaluate(queries) for boundary in self._boundaries]
        vertex_shifts, midside_shifts = zip(*moves, strict=True)
        refinement = case.last_refinement
        if refinement is None:
            motion = self._morpher.compute_motion(vertex_shifts)
        else:
            coarse_motion = _get_mover(refinement.case).compute_motion(refinement.case, query)
            motion = coarse_motion.prolong(refinement.splitting)
        edges = [boundary.edges for boundary in self._boundaries]
        return motion.with_midside_shifts(edges, midside_shifts)

    def check_mesh(self, case: Case, query: Query | None, moved_mesh: Mesh) -> None:
        """Refuse a moved mesh that has an inverted cell or that overlaps itself."""
        mesh = case.mesh
        volume_ratios = self._orientations * _signed_volumes(moved_mesh) / mesh.volumes
        if not volume_ratios.min() > MIN_VOLUME_RATIO:
            centre = mesh.points[mesh.cells[volume_ratios.argmin()]].mean(axis=0)
            raise _move_error(case, query, f"turns the cell at {format_point(centre)} inside out")
        if case.last_refinement is not None:
            return
        penetrating = self._watched_facets[_is_inside_body(moved_mesh, self._watched_facets)]
        if len(penetrating):
            centre = moved_mesh.points[moved_mesh.facets[0][penetrating[0]]].mean(axis=0)
            cause = f"makes the body overlap itself at {format_point(centre)}"
            raise _move_error(case, query, cause)


def _get_mover(case: Case) -> _MeshMover:
    return case.setup.get("mesh mover", lambda: _MeshMover(case))


def _signed_volumes(mesh: Mesh) -> FloatArray:
    return compute_cell_metric(mesh.coordinates, mesh.cells)[0]


def _find_facets_to_watch(mesh: Mesh, moved_groups: list[IndexArray]) -> IndexArray:
    """List the outer facets that move, but for those that overlap the body even before the move."""
    outer = np.flatnonzero(mesh.cells_per_facet == 1)
    outer_vertices = mesh.facets[0][outer]
    is_in_group = [are_facets_in_group(outer_vertices, group) for group in moved_groups]
    moved = outer[np.any(is_in_group, axis=0)]
    return moved[~_is_inside_body(mesh, moved)]


def _is_inside_body(mesh: Mesh, facets: IndexArray) -> BoolArray:
    """Tell whether the centre of each of some outer facets is inside a cell other than its own."""
    if len(facets) == 0:
        return np.zeros(0, dtype=bool)
    centres = mesh.coordinates[mesh.facets[0][facets]].mean(axis=1)
    depths = locate_points(mesh, centres, skipped_cells=mesh.cell_of_facet[facets])[1]
    return depths > MAX_PENETRATION


def _move_error(case: Case, query: Query | None, cause: str) -> InputError:
    """Make the error for a refused move. It names the query's shape parameters."""
    first_case = case.origin.case if case.origin else case
    numbers = QueryBatch(case.parameters, first_case.mesh, [query]).numbers
    settings = [
        f"{name} = {numbers[name][0, 0]:g}" for name in numbers if name in case.shape_parameters
    ]
    if settings:
        cause += f" for {', '.join(settings)}"
    article = "the" if case.message_prefix else "The"
    return InputError(
        f"{case.message_prefix}{article} move {cause}. "
        "Move less, or mesh a shape that is nearer to this one."
    )
