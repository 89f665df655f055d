"""Dividing the skin of a mesh into smooth patches, and telling which of them are flat.

The *skin* is the set of facets that may be curved: on the boundary, between regions, or in a group.
A *patch* is a smooth part of it, such as one face of the CAD model. A *ridge* is where two of its
facets meet: a vertex in the plane, or an edge in space.

A Gmsh file says which *entity* of the CAD model, a curve or a surface, each vertex lies on. Where
the file does not say, only the angles between neighbouring facets tell a smooth surface from an
edge.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.curved.element import facet_normals
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import find_faces, find_rows, side_lengths
from nhcs_fem.mesh.topology import label_components
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray, SparseMatrix

# Facets whose normals differ by more than this meet at a sharp edge, if the file does not say which
# entities they are on. So a regular octagon is taken for a polygon, and not for a circle.
FEATURE_ANGLE = np.radians(40)
# Facets that share an entity may differ by up to this angle. Gmsh gives a circle at least seven
# edges.
ENTITY_ANGLE = np.radians(65)
# Two facets are coplanar if their angle is below this, plus what the file's rounding may add.
COPLANAR_ANGLE = 1e-6
# However few digits a file has, its rounding is taken to tilt a facet by no more than this angle.
MAX_ROUNDING_TILT = 2e-3
ROUNDING_SAMPLE_SIZE = 200  # The digits of about this many facets' coordinates are examined.
ENTITY_SPREADING_STEPS = 8  # A facet may take its entity from at most this many facets away.
# A curved patch has facets in at least this many planes. Unless the file says that they share an
# entity, two planes at an angle are as likely to be a roof as an arch.
MIN_PLANES_WITH_ENTITY = 2
MIN_PLANES_WITHOUT_ENTITY = 3


@dataclass(frozen=True, eq=False)
class Ridges:
    """The places where exactly two facets meet: vertices in the plane, or edges in space."""

    vertices: IndexArray  # (ridges, dimension − 1)
    facet_pairs: IndexArray  # (ridges, 2)
    angles: FloatArray  # (ridges,) radians from one facet to the other; 0 if they are coplanar

    @classmethod
    def from_facets(cls, facets: IndexArray, coordinates: FloatArray) -> "Ridges":
        """Find the ridges between some facets, whose vertices must ascend."""
        corner_count = facets.shape[1]
        sides, sides_of_facet = find_faces(facets, corner_count - 2)
        listed_sides = sides_of_facet.ravel()
        order = np.argsort(listed_sides, kind="stable")
        is_ridge = np.bincount(listed_sides) == 2
        # Each row has the two positions at which one ridge is listed.
        positions = order[is_ridge[listed_sides[order]]].reshape(-1, 2)
        vertices = sides[listed_sides[positions[:, 0]]]
        facet_pairs = positions // corner_count

        # Find the unit vector that leads from the ridge into each facet, normal to the ridge.
        far_vertices = facets[facet_pairs].sum(axis=2) - vertices.sum(axis=1, keepdims=True)
        inward = coordinates[far_vertices] - coordinates[vertices[:, :1]]
        if corner_count == 3:
            along = coordinates[vertices[:, 1:]] - coordinates[vertices[:, :1]]
            squared_lengths = (along**2).sum(axis=2, keepdims=True)
            inward -= along * (inward * along).sum(axis=2, keepdims=True) / squared_lengths
        inward /= np.linalg.norm(inward, axis=2, keepdims=True)
        # Their sum has the length 2 sin(angle / 2). Unlike a cosine, that resolves a small angle.
        half_sines = np.minimum(np.linalg.norm(inward.sum(axis=1), axis=1) / 2, 1)
        return cls(vertices, facet_pairs, 2 * np.arcsin(half_sines))


@dataclass(frozen=True, eq=False)
class Patches:
    """The facets of a mesh's skin, each in a smooth patch."""

    facets: IndexArray  # (facets, dimension) ascending vertices
    coordinates: FloatArray  # (vertices, axes) the mesh's
    ridges: Ridges
    patch_of_facet: IndexArray  # (facets,)
    is_flat: BoolArray  # (facets,)
    entity_of_facet: IndexArray  # (facets,) -1 if the file does not say

    @property
    def has_entity(self) -> BoolArray:
        """Whether the file says which entity each facet is on."""
        return np.asarray(self.entity_of_facet >= 0)

    @cached_property
    def is_smooth_ridge(self) -> BoolArray:
        """Whether each ridge lies inside a patch."""
        first, second = self.patch_of_facet[self.ridges.facet_pairs].T
        return np.asarray(first == second)

    @cached_property
    def normals(self) -> FloatArray:
        """The unit normal of each straight facet, to either side. Shape: (facets, axes)."""
        return facet_normals(self.coordinates[self.facets])


def find_skin_facets(mesh: Mesh) -> IndexArray:
    """Return the facets that are on the boundary, between regions, or in a group.

    The result has the shape (facets, dimension), and is sorted as the mesh's facets are.
    """
    facets, facets_of_cell = mesh.facets
    is_on_skin = mesh.cells_per_facet == 1
    cell_sets = [group.cell_indices for group in mesh.groups if group.cell_indices is not None]
    regions = [cells for cells in cell_sets if len(cells) < len(mesh.cells)]
    if regions:
        # Regions may overlap. Two cells lie in the same regions if their sums of hashes are equal.
        cell_hashes = np.zeros(len(mesh.cells), np.int64)
        for cells, region_hash in zip(regions, draw_hashes(len(regions)), strict=True):
            cell_hashes[cells] += region_hash
        is_interface = cell_hashes[mesh.cell_of_facet[facets_of_cell]] != cell_hashes[:, None]
        is_on_skin[facets_of_cell[is_interface]] = True
    facet_sets = [group.simplices for group in mesh.groups if group.dim == mesh.dimension - 1]
    if facet_sets:
        rows = find_rows(facets, np.sort(np.concatenate(facet_sets), axis=1))
        is_on_skin[rows[rows >= 0]] = True
    return np.asarray(facets[is_on_skin])


def draw_hashes(count: int) -> IndexArray:
    """Return a fixed random integer for each item, so that their sum identifies a subset."""
    return np.random.default_rng(0).integers(2**40, size=count)


def find_patches(mesh: Mesh) -> Patches:
    """Divide a mesh's skin into smooth patches, using its file's entities if it has them."""
    facets = find_skin_facets(mesh)
    ridges = Ridges.from_facets(facets, mesh.coordinates)
    pairs = ridges.facet_pairs
    entity_of_facet = _find_entities(facets, mesh.file_geometry.entities, ridges)
    has_entity = entity_of_facet >= 0
    first, second = entity_of_facet[pairs].T
    angle_limits = np.where(first >= 0, ENTITY_ANGLE, FEATURE_ANGLE)
    is_smooth = (first == second) & (ridges.angles < angle_limits)

    rounding_angles = _estimate_rounding_tilts(facets, mesh.coordinates)[pairs].sum(axis=1)
    is_coplanar = is_smooth & (ridges.angles <= COPLANAR_ANGLE + rounding_angles)
    is_bent = is_smooth & ~is_coplanar
    plane_of_facet = label_components(pairs[is_coplanar], len(facets))
    is_flat = _find_flat_faces(facets, plane_of_facet, ridges, is_bent, is_coplanar, has_entity)
    # A flat face is a patch of its own, even where a curved one joins it smoothly.
    is_smooth &= is_coplanar | ~is_flat[pairs].any(axis=1)
    patch_of_facet = label_components(pairs[is_smooth], len(facets))
    is_flat |= _have_too_few_planes(patch_of_facet, plane_of_facet, has_entity)[patch_of_facet]
    return Patches(facets, mesh.coordinates, ridges, patch_of_facet, is_flat, entity_of_facet)


def _find_entities(facets: IndexArray, entities: SparseMatrix | None, ridges: Ridges) -> IndexArray:
    """Return the entity that all of each facet's vertices lie on, or -1 if the file does not say.

    `entities` (vertices, entities) says which of them each vertex lies on.
    """
    entity_of_facet = np.full(len(facets), -1)
    if entities is None:
        return entity_of_facet
    candidates = entities[facets[:, 0]]
    for corner in facets.T[1:]:
        candidates = candidates.multiply(entities[corner])
    candidates = sparse.csr_array(candidates)
    candidate_counts = np.diff(candidates.indptr)
    is_unique = candidate_counts == 1
    entity_of_facet[is_unique] = candidates.indices[candidates.indptr[:-1][is_unique]]
    is_ambiguous = candidate_counts > 1
    if not is_ambiguous.any():
        return entity_of_facet

    # A facet whose vertices all lie on the border between two entities goes with the neighbour to
    # which it has the smallest angle.
    takers, givers = np.vstack([ridges.facet_pairs, ridges.facet_pairs[:, ::-1]]).T
    angles = np.tile(ridges.angles, 2)
    may_take = is_ambiguous[takers] & (angles < FEATURE_ANGLE)
    for _ in range(ENTITY_SPREADING_STEPS):
        has_entity = entity_of_facet >= 0
        links = np.flatnonzero(may_take & ~has_entity[takers] & has_entity[givers])
        if not len(links):
            break
        is_candidate = np.ravel(candidates[takers[links], entity_of_facet[givers[links]]]) > 0
        links = links[is_candidate]
        links = links[np.argsort(-angles[links])]  # The last assignment to a facet counts.
        entity_of_facet[takers[links]] = entity_of_facet[givers[links]]
    return entity_of_facet


def _estimate_rounding_tilts(facets: IndexArray, coordinates: FloatArray) -> FloatArray:
    """Return the angle by which the rounding of its coordinates may have tilted each facet."""
    stride = len(facets) // ROUNDING_SAMPLE_SIZE + 1
    rounding = _estimate_rounding(coordinates[facets[::stride]].ravel())
    shortest_sides = side_lengths(coordinates[facets]).min(axis=1)
    return np.asarray(np.minimum(2 * rounding / shortest_sides, MAX_ROUNDING_TILT))


def _estimate_rounding(values: FloatArray) -> float:
    """Tell from their digits how coarsely some numbers were rounded when they were saved."""
    largest = float(np.abs(values).max())
    if (values == values.astype(np.float32)).all():
        return largest * 1e-7  # They were saved in single precision.
    # Look for a last decimal place, between the fifth and the tenth digit of the largest number.
    for unit in 10.0 ** (np.floor(np.log10(largest)) - np.arange(4, 10)):
        if np.allclose(values / unit, np.round(values / unit), rtol=0, atol=1e-3):
            return min(float(unit), largest * 1e-5)
    return largest * 1e-15  # They have all the digits of double precision.


def _find_flat_faces(
    facets: IndexArray,
    plane_of_facet: IndexArray,
    ridges: Ridges,
    is_bent: BoolArray,
    is_coplanar: BoolArray,
    has_entity: BoolArray,
) -> BoolArray:
    """Return whether each facet lies in a flat face.

    A *plane* is a connected set of coplanar facets. It is a flat face if no smooth but bent ridge
    borders it. A plane without an entity is also a flat face if it is more than one facet wide. The
    coplanar strips of a meshed cylinder are only one facet wide, and so belong to a curved patch.

    Parameters
    ----------
    is_bent, is_coplanar : (ridges,)
        Whether each ridge is smooth and has an angle, or is smooth and has none.
    """
    vertex_count = facets.max() + 1
    plane_count = plane_of_facet.max() + 1

    # A key names a vertex together with one of the planes that it lies in.
    def list_ridge_keys(is_chosen: BoolArray) -> IndexArray:
        planes = plane_of_facet[ridges.facet_pairs[is_chosen]]
        return np.ravel(planes[:, :, None] * vertex_count + ridges.vertices[is_chosen][:, None])

    corner_keys = plane_of_facet[:, None] * vertex_count + facets
    is_clear_of_bends = ~np.isin(corner_keys, list_ridge_keys(is_bent)).any(axis=1)

    # A vertex is inside a plane if all the sides that the plane's facets have there are coplanar.
    keys, key_of_corner = np.unique(corner_keys, return_inverse=True)
    side_counts = np.bincount(key_of_corner.ravel()) * (facets.shape[1] - 1)
    coplanar_keys = np.searchsorted(keys, list_ridge_keys(is_coplanar))
    is_inner_vertex = np.bincount(coplanar_keys, minlength=len(keys)) == side_counts
    has_inner_vertex = is_inner_vertex[key_of_corner].reshape(corner_keys.shape).any(axis=1)

    planes = np.arange(plane_count)
    is_wide = np.isin(planes, plane_of_facet[is_clear_of_bends | has_inner_vertex])
    is_unbent = ~np.isin(planes, plane_of_facet[ridges.facet_pairs[is_bent]])
    return np.asarray(is_unbent[plane_of_facet] | (~has_entity & is_wide[plane_of_facet]))


def _have_too_few_planes(
    patch_of_facet: IndexArray, plane_of_facet: IndexArray, has_entity: BoolArray
) -> BoolArray:
    """Return whether each patch consists of too few planes to be taken for a curved surface."""
    _, facet_of_plane = np.unique(plane_of_facet, return_index=True)
    plane_counts = np.bincount(patch_of_facet[facet_of_plane])
    patch_has_entity = np.isin(np.arange(len(plane_counts)), patch_of_facet[has_entity])
    minimum_counts = np.where(patch_has_entity, MIN_PLANES_WITH_ENTITY, MIN_PLANES_WITHOUT_ENTITY)
    return np.asarray(plane_counts < minimum_counts)
