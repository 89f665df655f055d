"""Mesh morphing for shape parameters. Nothing here moves in time.

A *case* is the checked description of a problem: its mesh, materials, supports and loads. A
`Problem` is the user's object that holds one. A *query* is one set of values for the problem's
parameters. A boundary with the key `move` is displaced by formulas of those parameters, and
`case.moves` lists such boundaries.

`MeshMorpher` spreads their displacements into the rest of the mesh. The result is a new case on the
moved mesh. A query that inverts a cell, or makes the body overlap itself, is refused.

A case may refer to three earlier cases:

- `unmoved` is the case before it was moved.
- `origin` has the case before any refinement, on whose mesh a query gives its fields.
- `last_refinement` has the case before the last refinement, whose motion the finer mesh follows.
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

# A cell that keeps less than this fraction of its volume is nearly flat, and is refused as if it
# were inside out. The value is a heuristic, and raising it refuses more shapes.
MIN_VOLUME_RATIO = 1e-3
# A facet has passed into another cell if all its centre's barycentric coordinates in that cell
# exceed this. The value is a heuristic, and raising it lets deeper overlaps pass.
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
    # The shifts are along the mesh's own axes, and `frame` converts them to x, y and z.
    mesh = case.mesh.moved_to(case.mesh.points + motion.vertex_shifts @ case.mesh.frame)
    mover.check_mesh(case, query, mesh)
    mesh = motion.attach_curved_shape(mesh, case.curves)
    probes = {
        label: make_probe(mesh, probe.point, f"{case.message_prefix}[probes] {label}")
        for label, probe in case.probes.items()
    }
    # A later move starts again from `unmoved`, so the moved case needs no `last_refinement`.
    return replace(
        case, mesh=mesh, probes=probes, origin=origin, unmoved=case, last_refinement=None
    )


def shape_key(case: Case, query: Query | None) -> list[object]:
    """List a query's shape parameters, for testing whether two queries give the same shape.

    Numbers and texts are listed by value, and arrays by their `id`. So equal lists mean equal
    shapes only while both queries' arrays are alive and unchanged.
    """
    values = complete_query(case.parameters, query)
    key: list[object] = []
    for name in sorted(case.shape_parameters):
        value = values[name]
        key.append(value if isinstance(value, float | str) else id(value))
    return key


class _MovedBoundary:
    """Evaluates one boundary's `move` at its vertices and at the mid-side nodes of its edges.

    `skin_facets` are the facets that may be curved: those on the outer boundary, between regions,
    or in a named group.
    """

    def __init__(self, case: Case, boundary: Subdomain, skin_facets: IndexArray) -> None:
        mesh = case.mesh
        self._formulas = boundary.expressions[MOVE]
        vertices = np.unique(boundary.simplices)
        self._vertex_count = len(vertices)
        self.edges = find_group_edges(skin_facets, boundary.simplices)
        if not case.resolution.curved:
            self.edges = self.edges[:0]  # The case has curved = false, so no edge may bend.
        self._local_edges = np.searchsorted(vertices, self.edges)

        offsets = case.curves.midside_offsets[self.edges] @ mesh.frame
        midside_points = mesh.points[self.edges].mean(axis=1) + offsets
        positions = np.vstack([mesh.points[vertices], midside_points])
        cells = mesh.cell_of_vertex[np.concatenate([vertices, self.edges[:, 0]])]
        self._points = EvaluationPoints(mesh, positions, cells)

    def evaluate(self, queries: QueryBatch) -> tuple[FloatArray, FloatArray]:
        """Return the vertices' shifts, and the changes of the edges' mid-side offsets.

        An offset is the vector from the middle of the straight edge to its mid-side node.
        """
        no_bounds = KeySpec()
        shifts = np.empty((len(self._points.points), len(self._formulas)))
        for axis, formula in enumerate(self._formulas):
            column = evaluate_formula(formula, no_bounds, self._points, queries)  # (points or 1, 1)
            shifts[:, axis, None] = column
        offset_changes = shifts[self._vertex_count :] - shifts[self._local_edges].mean(axis=1)
        return shifts[: self._vertex_count], offset_changes


class _MeshMover:
    """The set-up for moving one case's mesh.

    The case caches this object. To avoid a reference cycle, the object does not store the case, and
    its methods take the case as an argument.

    A refined case takes its vertices' motion from the case that it was refined from, so that the
    two agree on the vertices that they share. It uses the formulas only to bend its own edges.
    """

    def __init__(self, case: Case) -> None:
        mesh = case.mesh
        skin_facets = find_skin_facets(mesh)
        self._boundaries = [_MovedBoundary(case, boundary, skin_facets) for boundary in case.moves]
        self._orientations = np.sign(_signed_volumes(mesh))
        if case.last_refinement is None:
            moved_groups = [boundary.simplices for boundary in case.moves]
            # A face beside a moved boundary stretches only as far as the next named boundary.
            named_groups = [boundary.simplices for boundary in case.named_boundaries]
            self._morpher = MeshMorpher(mesh, case.curves, moved_groups, named_groups)
            self._watched_facets = _find_facets_to_watch(mesh, moved_groups)

    def compute_motion(self, case: Case, query: Query | None) -> MeshMotion:
        """Compute how a query moves the vertices and the mid-side nodes."""
        unrefined_case, ancestor_cells = case.origin or (case, None)
        queries = QueryBatch(case.parameters, unrefined_case.mesh, [query], ancestor_cells)
        shifts_by_boundary = [boundary.evaluate(queries) for boundary in self._boundaries]
        vertex_shifts, offset_changes = zip(*shifts_by_boundary, strict=True)
        refinement = case.last_refinement
        if refinement is None:
            motion = self._morpher.compute_motion(vertex_shifts)
        else:
            coarse_motion = _get_mover(refinement.case).compute_motion(refinement.case, query)
            motion = coarse_motion.prolong(refinement.splitting)
        edges = [boundary.edges for boundary in self._boundaries]
        return motion.with_midside_shifts(edges, offset_changes)

    def check_mesh(self, case: Case, query: Query | None, moved_mesh: Mesh) -> None:
        """Refuse a moved mesh that has an inverted cell or that overlaps itself.

        Overlap is looked for only on an unrefined mesh. For a refined case, `move_case` has already
        moved and checked the mesh that it was refined from.
        """
        mesh = case.mesh
        volume_ratios = self._orientations * _signed_volumes(moved_mesh) / mesh.volumes
        if not volume_ratios.min() > MIN_VOLUME_RATIO:  # This refuses NaN too.
            centre = mesh.points[mesh.cells[volume_ratios.argmin()]].mean(axis=0)
            raise _move_error(case, query, f"turns the cell at {format_point(centre)} inside out")
        if case.last_refinement is not None:
            return
        penetrating = self._watched_facets[_is_inside_body(moved_mesh, self._watched_facets)]
        if len(penetrating):
            corners = moved_mesh.facets.vertices[penetrating[0]]
            centre = moved_mesh.points[corners].mean(axis=0)
            cause = f"makes the body overlap itself at {format_point(centre)}"
            raise _move_error(case, query, cause)


def _get_mover(case: Case) -> _MeshMover:
    """Return the case's mover, which is built on first use and then cached."""
    return case.setup.get("mesh mover", lambda: _MeshMover(case))


def _signed_volumes(mesh: Mesh) -> FloatArray:
    volumes, _ = compute_cell_metric(mesh.coordinates, mesh.cells)
    return volumes


def _find_facets_to_watch(mesh: Mesh, moved_groups: list[IndexArray]) -> IndexArray:
    """List the outer facets that move, except any that overlap the body before the move."""
    outer_facets = np.flatnonzero(mesh.cells_per_facet == 1)
    outer_vertices = mesh.facets.vertices[outer_facets]
    is_in_group = [are_facets_in_group(outer_vertices, group) for group in moved_groups]
    moved_facets = outer_facets[np.any(is_in_group, axis=0)]
    return moved_facets[~_is_inside_body(mesh, moved_facets)]


def _is_inside_body(mesh: Mesh, facets: IndexArray) -> BoolArray:
    """Tell for each given outer facet whether its centre is inside a cell other than its own."""
    if len(facets) == 0:
        return np.zeros(0, dtype=bool)
    centres = mesh.coordinates[mesh.facets.vertices[facets]].mean(axis=1)
    _, depths = locate_points(mesh, centres, skipped_cells=mesh.cell_of_facet[facets])
    return depths > MAX_PENETRATION


def _move_error(case: Case, query: Query | None, cause: str) -> InputError:
    """Make the error for a refused move. It names the query's shape parameters."""
    unrefined_case = case.origin.case if case.origin else case
    numbers = QueryBatch(case.parameters, unrefined_case.mesh, [query]).numbers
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
