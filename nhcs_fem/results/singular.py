"""The places where a case's true stress or flux is infinite, whatever the mesh."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.parts import Part, outward_normals
from nhcs_fem.mesh.curved.curves import Curves, quadric_rows
from nhcs_fem.mesh.curved.patches import Ridges
from nhcs_fem.mesh.simplices import find_rows
from nhcs_fem.support.arrays import Array

MARGIN = np.radians(12)  # a corner that is within this of harmless has too weak a peak to show
CLAMP_ANGLE = np.radians(60)  # a solid's clamp ends in an infinite stress at any wider angle


@dataclass(frozen=True)
class Singularity:
    """Vertices of one kind."""

    vertices: Array
    what: str
    mend: str


@dataclass(frozen=True)
class Places:
    """What a case's geometry says, whatever the query."""

    kinds: list[Singularity]
    kind_of: Array  # each vertex's first kind, or one past the last
    near: Array  # whether each vertex is within two cells of a singular one
    ordinary: Array  # whether each cell is beyond those two rings, as the first mesh had them
    spanning: Array  # the cells that reach from side to side

    @property
    def singular(self) -> Array:
        return np.asarray(self.kind_of < len(self.kinds))


_kept: WeakKeyDictionary[Case, Places] = WeakKeyDictionary()


def places_of(case: Case) -> Places:
    """Worked out once for each case."""
    if case not in _kept:
        kinds, mesh = singularities(case), case.mesh
        kind_of = np.full(len(mesh.points), len(kinds))
        for index, kind in reversed(list(enumerate(kinds))):
            kind_of[kind.vertices] = index
        near = kind_of < len(kinds)
        for _ in range(2):
            ringed = np.asarray(near[mesh.cells].any(axis=1))
            near[mesh.cells[ringed]] = True
        # A mesh that is all singular rings has no other peak to give.
        ordinary = places_of(case.origin.case).ordinary[case.origin.cells] if case.origin else ~ringed | ringed.all()
        _kept[case] = Places(kinds, kind_of, near, ordinary, np.flatnonzero(mesh.on_boundary[mesh.cells].all(axis=1)))
    return _kept[case]


def singularities(case: Case) -> list[Singularity]:
    """Those that the geometry and the tables show."""
    mesh, law = case.mesh, case.law
    outer = np.flatnonzero(mesh.facet_valence == 1)
    found = [Singularity(case.point_vertices, "a load or support on a point or line", "Spread it over an area")]
    if mesh.curved or not len(outer):
        return found
    facets, cells = mesh.facets[0][outer], mesh.facet_owner[outer]
    ridges = Ridges.of(facets, mesh.coordinates)
    angles = _inner_angles(case, Part("", facets, cells, {}), ridges)
    held = np.zeros((len(facets), law.width), dtype=bool)
    for part in case.boundaries:
        if components := list(law.holds(part.values)):
            if part.dim == mesh.dimension - 1:
                rows = find_rows(facets, np.sort(part.simplices, axis=1))
            else:
                rows = np.flatnonzero(np.isin(facets, part.simplices).all(axis=1))
            held[rows[rows >= 0, None], components] = True
    counts = held[ridges.pairs].sum(axis=2)
    changes = np.not_equal(*held[ridges.pairs.T]).any(axis=1)
    contracts = any(region.values["poisson"][0].text != "0.0" for region in case.regions if "poisson" in region.values)
    clamped = contracts & (counts.max(axis=1) == law.width) & (counts.min(axis=1) == 0)
    clamp_ends = changes & (angles > np.where(clamped, CLAMP_ANGLE, np.pi / 2) + MARGIN)
    materials = np.not_equal(*case.material_of[cells[ridges.pairs.T]]) & (law.width > 1) & ~counts.any(axis=1)
    kinds = (
        (angles > np.pi + MARGIN, "a re-entrant corner", "Give it its real radius"),
        (clamp_ends, "the end of a held boundary", "Model the real support"),
        (materials, "the end of a joint between two materials", "Model the real joint"),
    )
    found += [Singularity(np.unique(ridges.vertices[chosen]), what, mend) for chosen, what, mend in kinds]
    return [
        *found,
        Singularity(_interface_corners(case), "a corner of a material interface", "Give it its real radius"),
    ]


def _real_normals(curves: Curves, facets: Array, normals: Array, places: Array) -> Array:
    """Turn some facets' normals into the real surface's, at one place on each."""
    if curves.surfaces is None:
        return normals
    rows = quadric_rows(curves, facets)
    real = curves.surfaces.directions(rows, places)
    return np.where(rows[:, None] >= 0, real * np.sign((real * normals).sum(axis=1, keepdims=True)), normals)


def _inner_angles(case: Case, boundary: Part, ridges: Ridges) -> Array:
    """The angle that the body fills at each ridge of its boundary."""
    x, facets, straight = case.mesh.coordinates, boundary.simplices, outward_normals(case.mesh, boundary)
    places, curves = x[ridges.vertices].mean(axis=1), case.curves
    first, second = (_real_normals(curves, facets[side], straight[side], places) for side in ridges.pairs.T)
    turns = np.arccos(np.clip((first * second).sum(axis=1), -1, 1))
    rises = ((x[facets[ridges.pairs[:, 1]]].mean(axis=1) - places) * straight[ridges.pairs[:, 0]]).sum(axis=1)
    crack = (turns > 3) & (np.equal(*boundary.cells[ridges.pairs.T]) == 0) & (np.abs(rises) < 1e-9 * np.ptp(x))
    return np.asarray(np.pi + np.where((rises > 0) | crack, turns, -turns))


def _interface_corners(case: Case) -> Array:
    mesh, material = case.mesh, case.material_of
    if not material.any():
        return np.empty(0, np.int64)
    between = np.unique(mesh.facets[1][material[mesh.facet_owner[mesh.facets[1]]] != material[:, None]])
    if not len(between):
        return between
    facets = mesh.facets[0][between]
    ridges, straight = (
        Ridges.of(facets, mesh.coordinates),
        outward_normals(mesh, Part("", facets, mesh.facet_owner[between], {})),
    )
    places = mesh.coordinates[ridges.vertices].mean(axis=1)
    first, second = (_real_normals(case.curves, facets[side], straight[side], places) for side in ridges.pairs.T)
    return np.unique(ridges.vertices[np.abs((first * second).sum(axis=1)) < np.cos(2 * MARGIN)])
