"""A mesh's curved edges: from its file's own nodes or from a fit, and through refinement."""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.mesh.curved.element import curved_metric, ends, facet_normals, node_places, rule
from nhcs_fem.mesh.curved.patches import find_patches
from nhcs_fem.mesh.curved.quadrics import Quadrics, fit_to_nodes, fit_to_patches
from nhcs_fem.mesh.mesh import Hints, Mesh, place
from nhcs_fem.mesh.simplices import EdgeValues, find_rows, local_faces
from nhcs_fem.support.arrays import Array

STRAIGHT = 1e-9  # of an edge's length: a middle that is nearer than this to its chord's lies on it
STRAIGHT_IN_FILES = 1e-4  # the same for a file's own nodes, which may have few digits
ON_SURFACE = 1e-4  # of a bend
LEAST_JACOBIAN = 0.1  # of the straight cell's, anywhere in a curved one
EASINGS = 12


@dataclass(frozen=True, eq=False)
class Curves:
    """All in the mesh's coordinates."""

    bends: EdgeValues  # from the middle of each curved edge's chord to its real middle
    facets: Array  # of the boundary and the interfaces
    quadrics: Quadrics | None  # None if the polygon is the body
    quadric_of: Array  # (facets,)
    basis: str  # how this was decided
    eased: tuple[Array, ...] = ()  # places where an edge bends less than the surface does
    moved: Array | None = None  # the vertices of a moved mesh, whose quadrics are fitted to its nodes when needed

    @cached_property
    def surfaces(self) -> Quadrics | None:
        return self.quadrics if self.moved is None else _through_nodes(self.facets, self.moved, self.bends)

    def nodes(self, x: Array, simplices: Array) -> Array:
        """The positions of some simplices' quadratic nodes. Shape: (simplices, nodes, axes)."""
        pairs = simplices[:, ends(simplices.shape[1] - 1)]
        return np.asarray((x[pairs[..., 0]] + x[pairs[..., 1]]) / 2 + self.bends[pairs])

    def curved(self, simplices: Array) -> Array:
        """The rows of those that have a curved edge."""
        near = self.bends.near(simplices)
        pairs = simplices[near][:, local_faces(simplices.shape[1], 1)]
        return np.asarray(near[(self.bends.find(pairs) >= 0).any(axis=1)])

    def warnings(self, name: str) -> tuple[str, ...]:
        if not self.eased:
            return ()
        return (
            f"{name}: {len(self.eased)} edges bend less than the boundary does, since their cells would turn inside "
            f"out; the first is at {place(self.eased[0])}. Mesh more finely there.",
        )


_found: WeakKeyDictionary[Mesh, Curves] = WeakKeyDictionary()


def polygon(mesh: Mesh, basis: str = "the polygon is the body") -> Curves:
    """No curves at all."""
    none = np.empty((0, mesh.dimension), np.int64)
    return Curves(EdgeValues.of(none[:, :2], np.empty((0, len(mesh.frame)))), none, None, none[:, 0], basis)


def curves_of(mesh: Mesh) -> Curves:
    """Worked out once for each mesh."""
    if isinstance(mesh.real, Curves):
        return mesh.real
    if mesh not in _found:
        hints = mesh.real if isinstance(mesh.real, Hints) else Hints()
        if mesh.curved:
            _found[mesh] = polygon(mesh, "a surface in space keeps its flat triangles")
        else:
            _found[mesh] = eased(mesh, _from_nodes(mesh, hints) if hints.bends else _fitted(mesh, hints))
    return _found[mesh]


def _from_nodes(mesh: Mesh, hints: Hints) -> Curves:
    """One facet's nodes do not fix a cylinder's quadric. So its patch's is taken, wherever that passes through them."""
    assert hints.bends
    patches, x = find_patches(mesh, hints.entities), mesh.coordinates
    bends = significant(hints.bends.edges, hints.bends.values @ mesh.frame.T, x, STRAIGHT_IN_FILES)
    facets, each = patches.facets, np.arange(len(patches.facets))
    own, wider = _through_nodes(facets, x, bends), fit_to_patches(patches)
    pairs = facets[:, local_faces(facets.shape[1], 1)]
    levels = wider.at(each.repeat(pairs.shape[1]), (x[pairs].mean(axis=2) + bends[pairs]).reshape(-1, x.shape[1]))[0]
    passes = np.abs(levels).reshape(len(each), -1).max(axis=1) < ON_SURFACE * np.abs(bends[pairs]).max(axis=(1, 2))
    for ours, theirs in zip(vars(own).values(), vars(wider).values(), strict=True):
        ours[passes] = theirs[passes]
    return Curves(bends, facets, own, each, "from the file's second-order nodes")


def _through_nodes(facets: Array, x: Array, bends: EdgeValues) -> Quadrics:
    return fit_to_nodes(facets, x, facet_normals(x[facets]), bends[facets[:, local_faces(facets.shape[1], 1)]])


def quadric_rows(curves: Curves, facets: Array) -> Array:
    """The quadric of each of some facets, whose vertices ascend; −1 for one that is not on the skin."""
    own = np.sort(curves.facets, axis=1)
    order = np.lexsort(own.T[::-1])
    rows = find_rows(own[order], facets)
    return np.where(rows >= 0, curves.quadric_of[order[rows]], -1)


def _fitted(mesh: Mesh, hints: Hints) -> Curves:
    patches = find_patches(mesh, hints.entities)
    quadrics, each = fit_to_patches(patches), np.arange(len(patches.facets))
    bends = significant(*quadrics.bends(patches.facets, each, patches.x), patches.x)
    told = "the file's geometric entities" if patches.named.all() else "the angles between facets"
    told = f"the file's geometric entities and {told}" if 0 < patches.named.sum() < len(each) else told
    return Curves(bends, patches.facets, quadrics, each, f"fitted to the vertices of smooth patches, told by {told}")


def significant(edges: Array, offsets: Array, x: Array, share: float = STRAIGHT) -> EdgeValues:
    sizes, lengths = np.linalg.norm(offsets, axis=1), np.linalg.norm(x[edges[:, 1]] - x[edges[:, 0]], axis=1)
    kept = (share * lengths < sizes) & (sizes < lengths)
    return EdgeValues.of(edges[kept], offsets[kept])


def eased(mesh: Mesh, curves: Curves) -> Curves:
    """Bend less wherever a cell would come near to turning inside out."""
    cells, dim = curves.curved(mesh.cells), mesh.dimension
    places, bends = np.vstack([node_places(dim), rule(dim)[0]]), curves.bends
    pairs = mesh.cells[cells][:, local_faces(dim + 1, 1)]
    # A bend can change the Jacobian by at most this share, which clears most cells at once.
    steepness = np.linalg.norm(mesh.gradients[cells], axis=2).max(axis=1)
    risky = 8 * np.linalg.norm(bends[pairs], axis=2).max(axis=1, initial=0) * steepness > 0.4
    cells, rows, shares = cells[risky], bends.find(pairs[risky]), np.ones(len(bends.values))
    trial, active = curves, np.arange(len(cells))
    for turn in range(EASINGS + 2):
        volumes = curved_metric(trial.nodes(mesh.coordinates, mesh.cells[cells[active]]), places)[0]
        bad = active[volumes.min(axis=1) < LEAST_JACOBIAN * mesh.volumes[cells[active]]]
        if not len(bad):
            break
        changed = np.setdiff1d(rows[bad], [-1])
        shares[changed] *= 0.75 if turn < EASINGS else 0
        trial = replace(curves, bends=replace(bends, values=bends.values * shares[:, None]))
        active = np.flatnonzero(np.isin(rows, changed).any(axis=1))
    on_skin = np.zeros(len(mesh.points), dtype=bool)
    on_skin[curves.facets] = True
    places_eased = mesh.points[bends.edges[(shares < 1) & on_skin[bends.edges].all(axis=1)]].mean(axis=1)
    return replace(trial, eased=(*curves.eased, *places_eased))


def inherited(curves: Curves, fine: Mesh, between: Array, cells: Array, facets: Array, parents: Array) -> Curves:
    """For a mesh each of whose vertices lies `between` two of the coarse one's.

    `cells` are the children of curved cells. `facets` are those of the skin's, each with its parent.
    """
    if curves.surfaces is None:
        return curves
    x, quadric_of = fine.coordinates, curves.quadric_of[parents]
    # Inside, the children keep their parent's quadratic map, so that they stay as valid as it was.
    edges, offsets = carried(curves.bends, fine.cells[cells], between)
    on_surface, exact = curves.surfaces.bends(facets, quadric_of, x)
    bends = significant(np.vstack([on_surface, edges]), np.vstack([exact, offsets]), x)
    return eased(fine, Curves(bends, facets, curves.surfaces, quadric_of, curves.basis, curves.eased))


def carried(old: EdgeValues, cells: Array, between: Array) -> tuple[Array, Array]:
    """The edges of some fine cells, and their bends under their parents' quadratic maps."""
    keys = EdgeValues.keys_of(cells[:, local_faces(cells.shape[1], 1)])
    edges = np.column_stack(np.divmod(np.unique(keys), EdgeValues.BASE))
    (a, b), (c, d) = between[edges[:, 0]].T, between[edges[:, 1]].T
    across = sum(old[np.column_stack(pair)] for pair in ((a, c), (a, d), (b, c), (b, d)))
    return edges, (across - old[between[edges[:, 0]]] - old[between[edges[:, 1]]]) / 4
