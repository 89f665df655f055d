"""Where on a body's boundary generic loads may act.

A *face* is a smooth piece of the boundary, bounded by sharp edges. A *support* is a part of the
boundary that has a constraint.

*Generic loads* are the random loads on which a model is trained to serve any load.
"""

from collections.abc import Collection, Sequence

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.subdomains import AXIS_LABEL, Subdomain
from nhcs_fem.mesh.curved.patches import FEATURE_ANGLE, Ridges
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import find_rows, measure_simplices
from nhcs_fem.mesh.topology import label_components
from nhcs_fem.physics.keys import JUMP, PERIODIC
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# At most this many faces are loaded one at a time. The last takes in all the smaller ones.
MAX_FACES = 24
# At most about this many points stand for the curves on which the supports end.
MAX_SUPPORT_ENDS = 200


def find_load_faces(
    case: Case, supports: Sequence[Subdomain], surface_load_keys: Collection[str]
) -> list[IndexArray]:
    """Return the sets of facets that a generic surface load may act on.

    The smooth faces come first, largest first, without the facets that are fixed in every
    direction. The parts of the boundary that the case itself loads follow. Each set holds indices
    into the mesh's facets.
    """
    mesh = case.mesh
    boundary_facets = np.flatnonzero(mesh.cells_per_facet == 1)
    if len(boundary_facets) == 0:
        return []
    facet_vertices = mesh.facets.vertices[boundary_facets]
    is_constrained = _constrained_components(case, supports)
    can_move = ~np.asarray(is_constrained[facet_vertices].all(axis=(1, 2)))

    face_index = _number_smooth_faces(mesh, facet_vertices, can_move)
    faces = []
    for number in np.unique(face_index[can_move]):
        faces.append(boundary_facets[can_move & (face_index == number)])

    load_keys = {*surface_load_keys, "force", "ambient"}
    for boundary in case.boundaries:
        if boundary.dim == mesh.dimension - 1 and boundary.expressions.keys() & load_keys:
            rows = find_rows(facet_vertices, np.sort(boundary.simplices, axis=1))
            is_on_outer_boundary = (rows >= 0).all()
            if is_on_outer_boundary and can_move[rows].any():
                faces.append(boundary_facets[rows])
    return faces


def _constrained_components(case: Case, supports: Sequence[Subdomain]) -> BoolArray:
    """Mark the components that no load should act on, with shape (vertices, dofs per node).

    On a periodic face or on the axis of revolution, that is all of them.
    """
    dofs_per_node = case.law.dofs_per_node
    is_constrained = np.zeros((len(case.mesh.points), dofs_per_node), dtype=bool)
    for support in supports:
        if support.label == AXIS_LABEL or support.expressions.keys() & {JUMP, PERIODIC}:
            components = list(range(dofs_per_node))
        else:
            components = list(case.law.dirichlet_components(support.expressions))
        is_constrained[support.simplices.reshape(-1, 1), np.array(components, int)] = True
    return is_constrained


def _number_smooth_faces(mesh: Mesh, facet_vertices: IndexArray, can_move: BoolArray) -> IndexArray:
    """Return each facet's face. Faces are numbered by descending area of their movable facets."""
    ridges = Ridges.from_facets(facet_vertices, mesh.coordinates)
    smoothly_joined = ridges.facet_pairs[ridges.angles < FEATURE_ANGLE]
    face_index = label_components(smoothly_joined, len(facet_vertices))
    movable_areas = np.where(can_move, measure_simplices(mesh.points, facet_vertices), 0.0)
    face_areas = np.bincount(face_index, movable_areas)
    rank_of_face = np.argsort(np.argsort(-face_areas, kind="stable"))
    return np.minimum(rank_of_face[face_index], MAX_FACES - 1)


def find_support_ends(mesh: Mesh, supports: Sequence[Subdomain]) -> FloatArray:
    """Return points at which the supports meet the free boundary, with shape (ends, 3)."""
    is_supported = np.zeros(len(mesh.points), dtype=bool)
    for support in supports:
        is_supported[support.simplices] = True
    facet_vertices = mesh.facets.vertices[mesh.cells_per_facet == 1]
    is_free_facet = ~is_supported[facet_vertices].all(axis=1)
    vertices_of_free_facets = np.unique(facet_vertices[is_free_facet])
    end_vertices = vertices_of_free_facets[is_supported[vertices_of_free_facets]]
    stride = 1 + len(end_vertices) // MAX_SUPPORT_ENDS
    return mesh.points[end_vertices[::stride]]
