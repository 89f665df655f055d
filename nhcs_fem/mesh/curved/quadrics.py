"""An implicit quadric for each facet: exact on circles, ellipses, cylinders, cones and spheres."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.curved.implicit import FacetSurfaces
from nhcs_fem.mesh.curved.patches import Patches
from nhcs_fem.mesh.simplices import local_faces, number_distinct_rows
from nhcs_fem.utils.arrays import Array

RINGS = {
    2: 3,
    3: 2,
}  # of facets around each, by dimension: enough to fix a quadric at a patch's end
FADING = 1e-2  # each ring's weight against the one inside it
MOST_POINTS = 40  # of a fit
# Where the points leave a choice: no more bending than they need, and a circle's or a cylinder's before another's.
BENDING, ECCENTRIC = 1e-9, 1e-7
EXACT = 3e-3  # of the bend: a misfit below this is rounding
MISFIT_WEIGHT = 30  # times its misfit: the weight against eccentricity in a fit that is not exact
KINKED = 0.35  # a patch whose quadrics leave this share of its turns as kinks is rough, and stays as it is


@dataclass(frozen=True, eq=False)
class Quadrics(FacetSurfaces):
    """f(x) = n · d + dᵀ Q d with d = x − origin. Q is zero for a plane."""

    origins: Array  # (count, axes)
    normals: Array  # (count, axes)
    forms: Array  # (count, axes, axes)

    def evaluate(self, which: Array, x: Array) -> tuple[Array, Array]:
        """f and its gradient, for one point of each."""
        d = x - self.origins[which]
        bend = np.einsum("nab,nb->na", self.forms[which], d)
        return np.einsum("na,na->n", self.normals[which] + bend, d), self.normals[which] + 2 * bend

    @property
    def is_curved(self) -> Array:
        return np.asarray(self.forms.any(axis=(1, 2)))

    def copy_rows(self, targets: Array, other: "Quadrics", sources: Array) -> None:
        """Overwrite the quadrics `targets` with the quadrics `sources` of another set, or of this one."""
        self.origins[targets] = other.origins[sources]
        self.normals[targets] = other.normals[sources]
        self.forms[targets] = other.forms[sources]

    def bends(self, facets: Array, which: Array, x: Array) -> tuple[Array, Array]:
        """The edges of curved facets, and how far each one's middle is from lying on all its facets' quadrics."""
        curved = self.is_curved[which]
        local = local_faces(facets.shape[1], 1)
        pairs = np.sort(facets[:, local], axis=2).reshape(-1, 2)
        instance, edge_of = number_distinct_rows(pairs)
        wanted = np.bincount(edge_of, curved.repeat(len(local))) > 0
        edges, used = pairs[instance[wanted]], wanted[edge_of]
        edge_of, which = (np.cumsum(wanted) - 1)[edge_of[used]], which.repeat(len(local))[used]
        return edges, self.bends_onto(
            which, edge_of, x[edges.T], np.zeros((len(edges), x.shape[1]))
        )


def fit_to_patches(patches: Patches) -> tuple[Quadrics, Array]:
    """Fit a quadric through each facet's corners, and near the vertices around it in its patch.

    Also return whether each is exact: whether those vertices do lie on it.
    """
    facets, x, curved = patches.facets, patches.x, np.flatnonzero(~patches.flat)
    quadrics = _planes(facets, x, patches.normals)
    exact = np.zeros(len(facets), dtype=bool)
    if not len(curved):
        return quadrics, exact
    corners, axes = facets[curved], x.shape[1]
    instance, number = number_distinct_rows(
        np.column_stack([corners.ravel(), patches.patch[curved].repeat(axes)])
    )
    own = sparse.csr_array((np.ones(len(number)), number, np.arange(len(curved) + 1) * axes))
    reached, rings, links = own, own.copy(), (own.T @ own).tocsr()
    for _ in range(RINGS[axes]):
        reached = reached @ links
        reached.data[:] = 1
        rings = rings + reached  # counts down from the facet's own corners
    rows = np.repeat(np.arange(len(curved)), np.diff(rings.indptr))
    order = np.lexsort((-rings.data, rows))
    slots = np.arange(len(rows)) - rings.indptr[rows]
    kept, width = slots < MOST_POINTS, min(slots.max() + 1, MOST_POINTS)
    points, weights = x[corners[:, :1]].repeat(width, axis=1), np.zeros((len(curved), width))
    points[rows[kept], slots[kept]] = x[corners.ravel()[instance[rings.indices[order][kept]]]]
    weights[rows[kept], slots[kept]] = FADING ** ((RINGS[axes] + 1 - rings.data[order][kept]) / 2)
    exact[curved] = _fit(quadrics, curved, x[corners], points, weights)
    ridges = patches.ridges
    inner = patches.smooth & ~patches.flat[ridges.facet_pairs[:, 0]]
    _spread(quadrics, exact, ridges.facet_pairs[inner], x[facets])
    pairs, place = ridges.facet_pairs[inner], x[ridges.vertices[inner]].mean(axis=1)
    patch, count = patches.patch[pairs[:, 0]], patches.patch.max() + 1
    sides = [
        np.einsum("na,na->n", quadrics.evaluate(curved, x[corner])[1], patches.normals[curved])
        for corner in corners.T
    ]
    wild = curved[
        np.ptp(np.sign(sides), axis=0) > 0
    ]  # its corners lie on both branches of a hyperbola
    quadrics.normals[wild], quadrics.forms[wild] = patches.normals[wild], 0
    cosines = np.abs(
        np.einsum("na,na->n", *(quadrics.unit_normals(side, place) for side in pairs.T))
    )
    kinks = np.bincount(patch, np.arccos(np.minimum(cosines, 1)), count)
    rough = ~(kinks <= KINKED * np.bincount(patch, ridges.angles[inner], count))[patches.patch]
    quadrics.normals[rough], quadrics.forms[rough] = patches.normals[rough], 0
    return quadrics, exact & quadrics.is_curved


def _spread(quadrics: Quadrics, exact: Array, pairs: Array, corners: Array) -> None:
    """Where two surfaces blend, a fit sees both. A neighbour's exact quadric is better, if it holds the facet too."""
    giver, taker = np.vstack([pairs, pairs[:, ::-1]]).T
    while (open_ := np.flatnonzero(exact[giver] & ~exact[taker])).size:
        source, target = giver[open_], taker[open_]
        misses = [
            np.abs(quadrics.evaluate(source, corner)[0])
            for corner in corners[target].transpose(1, 0, 2)
        ]
        fits = np.max(misses, axis=0) < EXACT * np.abs(
            quadrics.evaluate(source, corners[target].mean(axis=1))[0]
        )
        if not fits.any():
            return
        target, first = np.unique(target[fits], return_index=True)
        exact[target] = True
        quadrics.copy_rows(target, quadrics, source[fits][first])


def fit_to_nodes(facets: Array, x: Array, normals: Array, offsets: Array) -> Quadrics:
    """Through each facet's own corners and middles, which lie `offsets` (facets, edges, axes) from its edges'."""
    quadrics, corners = _planes(facets, x, normals), x[facets]
    heights = np.abs(np.einsum("nea,na->ne", offsets, normals)).max(axis=1)
    curved = np.flatnonzero(heights > 1e-6 * np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1))
    points = np.concatenate(
        [corners, corners[:, local_faces(facets.shape[1], 1)].mean(axis=2) + offsets], axis=1
    )
    if len(curved):
        _fit(quadrics, curved, corners[curved], points[curved], np.ones(points[curved].shape[:2]))
    return quadrics


def _planes(facets: Array, x: Array, normals: Array) -> Quadrics:
    return Quadrics(
        x[facets[:, 0]], normals.copy(), np.zeros((len(facets), x.shape[1], x.shape[1]))
    )


def _triangle(rows: Array, prior: Array) -> Array:
    """By QR, since the normal equations would square the small weights away."""
    return np.asarray(np.linalg.qr(np.concatenate([rows, prior], axis=1), mode="r"))


def _fit(quadrics: Quadrics, which: Array, corners: Array, points: Array, weights: Array) -> Array:
    """Least squares for the height over the facet, w = g · t + dᵀ Q d with d = (t, w). Say which fits are exact."""
    normal, first, axes = quadrics.normals[which], corners[:, 1] - corners[:, 0], corners.shape[2]
    size = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)[:, None, None]
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    frame = np.stack(
        [first, normal] if axes == 2 else [first, np.cross(normal, first), normal], axis=1
    )
    d = (points - corners[:, :1]) @ frame.transpose(0, 2, 1) / size
    unit, w = np.eye(axes), axes - 1

    def dyad(a: int, b: int) -> Array:
        return np.asarray(np.outer(unit[a], unit[b]) + np.outer(unit[b], unit[a])) / 2

    round_ = [dyad(t, t) + dyad(w, w) for t in range(w)] + [2**0.5 * dyad(0, 1)] * (axes == 3)
    basis = np.array(round_ + [dyad(t, w) for t in range(axes)])
    squares = (d[..., :, None] * d[..., None, :]).reshape(*d.shape[:2], -1) @ basis.reshape(
        len(basis), -1
    ).T
    rows = np.concatenate([d[..., :w], squares, d[..., w:]], axis=2) * weights[..., None]
    prior = np.tile(
        np.diag([1e-12] * w + [BENDING] * len(round_) + [ECCENTRIC] * axes + [0]), (len(rows), 1, 1)
    )
    eccentric = np.arange(-1 - axes, -1)
    misfit = np.abs(_triangle(rows, prior)[:, -1, -1])
    exact = misfit < EXACT * np.linalg.norm(rows[..., -1] * (weights < FADING**0.75), axis=1)
    prior[:, eccentric, eccentric] += MISFIT_WEIGHT * misfit[:, None]
    r = _triangle(rows, prior)
    solved = np.linalg.solve(r[:, :-1, :-1], r[:, :-1, -1:])[..., 0]
    quadrics.normals[which] = normal - np.einsum("nt,nta->na", solved[:, :w], frame[:, :w])
    quadrics.forms[which] = (
        -frame.transpose(0, 2, 1) @ np.einsum("nk,kab->nab", solved[:, w:], basis) @ frame / size
    )
    return np.asarray(exact)
