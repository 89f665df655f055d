"""The places where a case's true stress or flux is infinite, whatever the mesh."""

from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.parameters import QuerySampler
from nhcs_fem.case.subdomains import Subdomain, curved_normals, outward_normals
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.curved.patches import Ridges
from nhcs_fem.mesh.simplices import find_rows
from nhcs_fem.physics.law import ROLLER
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

MARGIN = np.radians(12)  # a corner that is within this of harmless has too weak a peak to show
LEAST_KINK = np.radians(
    2
)  # A shallower one raises a peak by under 1% with each halving of the cells.
SKEWED = 0.1  # of a material's largest entry: what its mirror image may differ by
CLAMP_ANGLE = np.radians(60)  # a solid's clamp ends in an infinite stress at any wider angle
_RE_ENTRANT = "a re-entrant corner"


@dataclass(frozen=True)
class Singularity:
    """Vertices of one kind."""

    vertices: Array
    description: str
    remedy: str


@dataclass(frozen=True)
class SingularityMap:
    """What a case's geometry says, whatever the query."""

    kinds: list[Singularity]
    kind_of: Array  # each vertex's first kind, or one past the last
    is_near_singular: Array  # whether each vertex is within two cells of a singular one
    is_regular_cell: (
        Array  # whether each cell is beyond those two rings, as the first mesh had them
    )
    through_thickness_cells: Array  # the cells that reach from side to side
    kink_angles: Array  # at each vertex, the angle of a re-entrant edge that is too shallow to count as singular; or zero

    @property
    def is_singular(self) -> Array:
        return np.asarray(self.kind_of < len(self.kinds))


_kept: WeakKeyDictionary[Case, SingularityMap] = WeakKeyDictionary()


def singularity_map(case: Case) -> SingularityMap:
    """Worked out once for each case."""
    if case not in _kept:
        mesh = case.mesh
        outline = _outline(case)
        kinds = singularities(case, outline)
        kind_of = np.full(len(mesh.points), len(kinds))
        for index, kind in reversed(list(enumerate(kinds))):
            kind_of[kind.vertices] = index
        near = kind_of < len(kinds)
        for _ in range(2):
            ringed = np.asarray(near[mesh.cells].any(axis=1))
            near[mesh.cells[ringed]] = True
        ordinary = ~ringed
        if case.origin:
            ordinary = singularity_map(case.origin.case).is_regular_cell[case.origin.ancestor_cells]
            is_creased = _creased_cells(
                case, ordinary & (kind_of[mesh.cells] < len(kinds)).any(axis=1)
            )
            ordinary &= ~is_creased
            creased = np.unique(mesh.cells[is_creased])
            if len(creased):
                kind_of[creased] = np.minimum(
                    kind_of[creased], [kind.description for kind in kinds].index(_RE_ENTRANT)
                )
        spanning = np.flatnonzero(mesh.is_boundary_vertex[mesh.cells].all(axis=1))
        _kept[case] = SingularityMap(
            kinds, kind_of, near, ordinary, spanning, _kinks(case, outline)
        )
    return _kept[case]


def _creased_cells(case: Case, at_new_crease: Array) -> Array:
    """Tell which cells come from a cell of the first mesh in which refinement has found a re-entrant crease.

    The surfaces that are fitted to two slivers of a first-order file may be tangent at the middle of their common edge,
    and far from it at one end. The stress there grows without limit, as at any other sharp edge.
    """
    assert case.origin
    first, ancestors = case.origin
    if first.mesh.is_second_order:
        return np.zeros(len(ancestors), dtype=bool)
    return np.isin(ancestors, ancestors[at_new_crease])


class _Outline(NamedTuple):
    """The facets of the boundary, the ridges between them, and the angle that the body fills at each ridge."""

    boundary: Subdomain
    ridges: Ridges
    angles: Array


def _outline(case: Case) -> _Outline | None:
    """Measure the boundary's angles. A surface in space has none that count."""
    mesh = case.mesh
    outer = np.flatnonzero(mesh.cells_per_facet == 1)
    if mesh.is_surface_in_space or not len(outer):
        return None
    boundary = Subdomain("", mesh.facets[0][outer], mesh.cell_of_facet[outer], {})
    ridges = Ridges.from_facets(boundary.simplices, mesh.coordinates)
    return _Outline(boundary, ridges, _inner_angles(case, boundary, ridges))


def kink_exponents(case: Case) -> Array:
    """Give, at each vertex on a kink of angle θ, the power p by which the value at a distance r goes as r^(-p).

    For a small angle, it is θ / π for a flux. By Williams' equation for a wedge, it is twice that for a stress.
    """
    factor = 2 if case.law.dofs_per_node > 1 else 1
    return np.asarray(factor * singularity_map(case).kink_angles / np.pi)


def _kinks(case: Case, outline: _Outline | None) -> Array:
    kinks = np.zeros(len(case.mesh.points))
    if outline:
        excess = outline.angles - np.pi
        is_kink = (excess > LEAST_KINK) & (excess <= MARGIN)
        np.maximum.at(kinks, outline.ridges.vertices[is_kink], excess[is_kink, None])
    return kinks


def singularities(case: Case, outline: _Outline | None) -> list[Singularity]:
    """List those that the geometry and the tables show."""
    mesh, law = case.mesh, case.law
    found = [
        Singularity(
            case.singular_vertices, "a load or support on a point or line", "Spread it over an area"
        )
    ]
    if outline is None:
        return found
    boundary, ridges, angles = outline
    facets = boundary.simplices
    cells = boundary.cells
    held, supported = (
        np.zeros((len(facets), law.dofs_per_node + 1), dtype=bool),
        np.zeros(len(facets), dtype=bool),
    )
    for part in case.boundaries:
        if law.constraint_keys(part.expressions):
            components = np.array(
                [
                    *law.dirichlet_components(part.expressions),
                    *[law.dofs_per_node] * (ROLLER in part.expressions),
                ],
                np.int64,
            )
            if part.dim == mesh.dimension - 1:
                rows = find_rows(facets, np.sort(part.simplices, axis=1))
            elif part.dim == 0:  # The facets of a fixed node set are a part of their own.
                continue
            else:
                rows = np.flatnonzero(np.isin(facets, part.simplices).all(axis=1))
            held[rows[rows >= 0, None], components] = supported[rows[rows >= 0]] = True
    counts = held[ridges.facet_pairs].sum(axis=2)
    changes = np.not_equal(*held[ridges.facet_pairs.T]).any(axis=1)
    contracts = any(
        region.expressions["poisson"][0].text != "0.0"
        for region in case.regions
        if "poisson" in region.expressions
    )
    clamped = contracts & (counts.max(axis=1) >= law.dofs_per_node) & (counts.min(axis=1) == 0)
    if not law.is_diagonal:
        clamped |= (_skewed(case, boundary)[ridges.facet_pairs] & (counts > 0)).any(axis=1)
    clamp_ends = changes & (angles > np.where(clamped, CLAMP_ANGLE, np.pi / 2) + MARGIN)
    materials = (
        np.not_equal(*case.material_index[cells[ridges.facet_pairs.T]])
        & (law.dofs_per_node > 1)
        & ~supported[ridges.facet_pairs].any(axis=1)
    )
    kinds = (
        (angles > np.pi + MARGIN, _RE_ENTRANT, "Give it its real radius"),
        (clamp_ends, "the end of a held boundary", "Model the real support"),
        (materials, "the end of a joint between two materials", "Model the real joint"),
    )
    found += [
        Singularity(np.unique(ridges.vertices[chosen]), what, mend) for chosen, what, mend in kinds
    ]
    return [
        *found,
        Singularity(
            _interface_corners(case), "a corner of a material interface", "Give it its real radius"
        ),
    ]


def _skewed(case: Case, boundary: Subdomain) -> Array:
    """Whether each facet is no plane of its material's symmetry. A support there ends as a clamp does."""
    d, law, normals = Discretisation(case), case.law, outward_normals(case.mesh, boundary)
    queries = d.check_queries([None, *QuerySampler(case.parameters, 0).draw(1)]).at_time(
        0, lambda _: np.ones((1, 1))
    )
    try:
        material = d.evaluate_material(queries)[0][d.material_index[boundary.cells]]
    except InputError:
        return np.ones(len(normals), dtype=bool)
    normals = np.pad(normals, ((0, 0), (0, law.strain_operator.shape[2] - normals.shape[1])))
    mirror = np.eye(normals.shape[1]) - 2 * normals[:, :, None] * normals[:, None]
    own = (
        mirror[:, : law.dofs_per_node, : law.dofs_per_node]
        if law.dofs_per_node > 1
        else np.ones((1, 1, 1))
    )
    units = law.gradient_from_strain(np.eye(len(law.strain_operator)))
    turn = law.strain_from_gradient(own[:, None] @ units @ mirror[:, None])[:, None]
    matrix = law.constitutive_matrix(material.swapaxes(1, 2))
    change = np.abs(turn @ matrix @ turn.swapaxes(2, 3) - matrix).max(axis=(2, 3)) / matrix.max(
        axis=(2, 3)
    )
    return np.asarray(change.max(axis=1) > SKEWED)


def _inner_angles(case: Case, boundary: Subdomain, ridges: Ridges) -> Array:
    """The angle that the body fills at each ridge of its boundary."""
    x, facets, straight = (
        case.mesh.coordinates,
        boundary.simplices,
        outward_normals(case.mesh, boundary),
    )
    places, curves = x[ridges.vertices].mean(axis=1), case.curves
    middles = curves.true_midpoints(x, ridges.vertices)
    first, second = (
        curved_normals(curves, facets[side], straight[side], middles)
        for side in ridges.facet_pairs.T
    )
    turns = np.arccos(np.clip((first * second).sum(axis=1), -1, 1))
    rises = (
        (x[facets[ridges.facet_pairs[:, 1]]].mean(axis=1) - places)
        * straight[ridges.facet_pairs[:, 0]]
    ).sum(axis=1)
    crack = (
        (turns > 3)
        & (np.equal(*boundary.cells[ridges.facet_pairs.T]) == 0)
        & (np.abs(rises) < 1e-9 * np.ptp(x))
    )
    return np.asarray(np.pi + np.where((rises > 0) | crack, turns, -turns))


def _interface_corners(case: Case) -> Array:
    mesh, material = case.mesh, case.material_index
    if not material.any():
        return np.empty(0, np.int64)
    between = np.unique(
        mesh.facets[1][material[mesh.cell_of_facet[mesh.facets[1]]] != material[:, None]]
    )
    if not len(between):
        return between
    facets = mesh.facets[0][between]
    ridges = Ridges.from_facets(facets, mesh.coordinates)
    straight = outward_normals(mesh, Subdomain("", facets, mesh.cell_of_facet[between], {}))
    places = case.curves.true_midpoints(mesh.coordinates, ridges.vertices)
    first, second = (
        curved_normals(case.curves, facets[side], straight[side], places)
        for side in ridges.facet_pairs.T
    )
    return np.unique(ridges.vertices[np.abs((first * second).sum(axis=1)) < np.cos(2 * MARGIN)])
