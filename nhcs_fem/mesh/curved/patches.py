"""Splitting the boundary and the interfaces into smooth patches, and telling which are flat."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.curved.element import facet_normals
from nhcs_fem.mesh.mesh import Mesh, label_components
from nhcs_fem.mesh.simplices import find_faces, find_rows
from nhcs_fem.utils.arrays import Array, SparseMatrix

# The turn from one facet to the next beyond which they meet in a corner: where the file does not say which surface
# each is on, and where it says that they share one. An octagon is a polygon; Gmsh gives a circle at least seven edges.
FEATURE_ANGLE, ENTITY_ANGLE = np.radians(40), np.radians(65)
COPLANAR = 1e-6  # a turn below this is none, if the coordinates have all their digits


def find_skin_facets(mesh: Mesh) -> Array:
    """The facets on the boundary, between regions, or in a group."""
    chosen, of_cell = mesh.cells_per_facet == 1, mesh.facets[1]
    regions = [
        group.cell_indices
        for group in mesh.groups
        if group.cell_indices is not None and len(group.cell_indices) < len(mesh.cells)
    ]
    if regions:
        marks = np.zeros(len(mesh.cells), np.int64)
        for cells, mark in zip(
            regions, np.random.default_rng(0).integers(2**40, size=len(regions)), strict=True
        ):
            marks[cells] += mark
        chosen[of_cell[marks[mesh.cell_of_facet[of_cell]] != marks[:, None]]] = True
    if marked := [group.simplices for group in mesh.groups if group.dim == mesh.dimension - 1]:
        found = find_rows(mesh.facets[0], np.sort(np.concatenate(marked), axis=1))
        chosen[found[found >= 0]] = True
    return np.asarray(mesh.facets[0][chosen])


@dataclass(frozen=True, eq=False)
class Ridges:
    """Where just two facets meet: at a vertex in the plane, or along an edge in space."""

    vertices: Array  # (ridges, dimension − 1)
    facet_pairs: Array  # (ridges, 2) facets
    angles: Array  # (ridges,) radians from one facet to the other; 0 if they are coplanar

    @classmethod
    def from_facets(cls, facets: Array, x: Array) -> "Ridges":
        """`facets` have ascending vertices."""
        every, of_facet = find_faces(facets, facets.shape[1] - 2)
        order = np.argsort(of_facet.ravel(), kind="stable")
        places = order[np.bincount(of_facet.ravel())[of_facet.ravel()[order]] == 2].reshape(-1, 2)
        vertices, pairs = every[of_facet.ravel()[places[:, 0]]], places // facets.shape[1]
        far = facets[pairs].sum(axis=2) - vertices.sum(
            axis=1, keepdims=True
        )  # each facet's other vertex
        arms = x[far] - x[vertices[:, :1]]
        if vertices.shape[1] == 2:
            along = x[vertices[:, 1:]] - x[vertices[:, :1]]
            arms -= (
                along
                * (arms * along).sum(axis=2, keepdims=True)
                / (along**2).sum(axis=2, keepdims=True)
            )
        arms /= np.linalg.norm(arms, axis=2, keepdims=True)
        return cls(
            vertices,
            pairs,
            2 * np.arcsin(np.minimum(np.linalg.norm(arms.sum(axis=1), axis=1) / 2, 1)),
        )


@dataclass(frozen=True, eq=False)
class Patches:
    """The skin's facets, each in a patch."""

    facets: Array
    x: Array  # the mesh's coordinates
    ridges: Ridges
    patch: Array  # (facets,)
    flat: Array  # (facets,)
    entity: Array  # (facets,) the surface that the file says it is on, or −1

    @property
    def named(self) -> Array:
        """Whether the file says which surface each facet is on."""
        return np.asarray(self.entity >= 0)

    @cached_property
    def smooth(self) -> Array:
        """Which ridges lie inside a patch."""
        return np.asarray(np.equal(*self.patch[self.ridges.facet_pairs].T))

    @cached_property
    def normals(self) -> Array:
        return facet_normals(self.x[self.facets])


def find_patches(mesh: Mesh, entities: SparseMatrix | None) -> Patches:
    """`entities` (vertices, entities) says which of the geometry's curves or surfaces each vertex lies on."""
    facets, x = find_skin_facets(mesh), mesh.coordinates
    ridges, count = Ridges.from_facets(facets, x), len(facets)
    entity = np.full(count, -1) if entities is None else _entity_of(facets, entities, ridges)
    first, second = entity[ridges.facet_pairs].T
    joined = (first == second) & (ridges.angles < np.where(first >= 0, ENTITY_ANGLE, FEATURE_ANGLE))
    level = joined & (
        ridges.angles <= COPLANAR + _rounding(facets, x)[ridges.facet_pairs].sum(axis=1)
    )
    plane = label_components(ridges.facet_pairs[level], count)
    flat = _whole_faces(facets, plane, ridges, joined & ~level, level, named=entity >= 0)
    joined &= level | ~flat[ridges.facet_pairs].any(axis=1)
    patch = label_components(ridges.facet_pairs[joined], count)
    # Without the file's word, two facets at an angle are as likely a roof as an arch.
    few = np.bincount(patch[np.unique(plane, return_index=True)[1]]) < np.where(
        np.bincount(patch, entity >= 0) > 0, 2, 3
    )
    return Patches(facets, x, ridges, patch, flat | few[patch], entity)


def _rounding(facets: Array, x: Array) -> Array:
    """How far each facet may be turned by the rounding of its coordinates, which is read from their digits."""
    used = x[facets[:: len(facets) // 200 + 1]].ravel()
    size = np.abs(used).max()
    steps = [
        step
        for step in 10.0 ** (np.floor(np.log10(size)) - np.arange(4, 10))
        if np.allclose(used / step, np.round(used / step), 0, 1e-3)
    ]
    noise = (
        size * 1e-7
        if (used == used.astype(np.float32)).all()
        else min(steps[0], size * 1e-5)
        if steps
        else size * 1e-15
    )
    shortest = np.linalg.norm(x[facets] - x[np.roll(facets, 1, axis=1)], axis=2).min(axis=1)
    return np.asarray(np.minimum(2 * noise / shortest, 2e-3))


def _entity_of(facets: Array, entities: SparseMatrix, ridges: Ridges) -> Array:
    """The entity that all of a facet's vertices lie on; −1 if the file does not say."""
    common = entities[facets[:, 0]]
    for corner in facets.T[1:]:
        common = common.multiply(entities[corner])
    common = sparse.csr_array(common)
    counts, entity = np.diff(common.indptr), np.full(len(facets), -1)
    entity[counts == 1] = common.indices[common.indptr[:-1][counts == 1]]
    # A facet with all its vertices on one rim goes with the neighbour that it turns least from.
    for _ in range(8 if (counts > 1).any() else 0):
        own, other = np.vstack([ridges.facet_pairs, ridges.facet_pairs[:, ::-1]]).T
        turns = np.tile(ridges.angles, 2)
        open_ = np.flatnonzero(
            (entity[own] < 0) & (counts[own] > 1) & (entity[other] >= 0) & (turns < FEATURE_ANGLE)
        )
        if len(open_):
            open_ = open_[np.ravel(common[own[open_], entity[other[open_]]]) > 0]
            open_ = open_[np.argsort(-turns[open_])]
            entity[own[open_]] = entity[other[open_]]
    return entity


def _whole_faces(
    facets: Array, plane: Array, ridges: Ridges, bent: Array, level: Array, named: Array
) -> Array:
    """Which facets lie in a flat face. The coplanar strips of a meshed cylinder are none: they are one facet wide."""
    vertices, planes = facets.max() + 1, plane.max() + 1

    def corners_at(chosen: Array) -> Array:
        return np.ravel(
            plane[ridges.facet_pairs[chosen]][:, :, None] * vertices
            + ridges.vertices[chosen][:, None]
        )

    keys = plane[:, None] * vertices + facets
    wide = ~np.isin(keys, corners_at(bent)).any(axis=1)
    # A vertex is inside a face if all its ridges there are level.
    known, number = np.unique(keys, return_inverse=True)
    levels = np.bincount(np.searchsorted(known, corners_at(level)), minlength=len(known))
    inside = (
        (levels == np.bincount(number.ravel()) * (facets.shape[1] - 1))[number]
        .reshape(keys.shape)
        .any(axis=1)
    )
    unbent = ~np.isin(np.arange(planes), plane[ridges.facet_pairs[bent]])
    return np.asarray(
        unbent[plane] | (~named & (np.bincount(plane, wide | inside, planes) > 0)[plane])
    )
