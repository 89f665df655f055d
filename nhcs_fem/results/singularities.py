"""The singular points of a case, at which the true stress or flux is infinite.

A computed value there grows with every refinement, so it must not be reported as the peak. The
points follow from the geometry and the boundary conditions, before any solve:

- a load or a support on a point or a line;
- a re-entrant corner;
- the end of a fixed boundary;
- the end of a joint between two solids, or a corner of any material interface.

A cell is *regular* if it is beyond the two rings of cells around every singular vertex. A *kink* is
a re-entrant corner that is too shallow to count as singular. Ridges are as in corner_angles.py.

A *case* is the checked description of a problem, and a *query* is one set of values for its
parameters.
"""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.case.case import Case, RefinementOrigin
from nhcs_fem.case.formulas.queries import QuerySampler
from nhcs_fem.case.subdomains import Subdomain, outward_normals
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import find_rows
from nhcs_fem.physics.keys import ROLLER
from nhcs_fem.physics.law import Law
from nhcs_fem.results.corner_angles import Outline, find_interface_corners, measure_outline
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError

# A corner within this margin of a harmless angle has too weak a singularity to show.
ANGLE_MARGIN = np.radians(12)
# A shallower kink than this raises a peak by under 1% with each halving of the cells.
MIN_KINK_ANGLE = np.radians(2)
# Where a solid's clamp ends, the stress is infinite if the body fills a wider angle than this.
CLAMP_CRITICAL_ANGLE = np.radians(60)
# Where any other support ends, the value is infinite if the body fills a wider angle than this.
SUPPORT_CRITICAL_ANGLE = np.pi / 2
# A material is symmetric about a plane if its mirror image differs by no more than this fraction of
# its largest entry.
MAX_ASYMMETRY = 0.1
# This many rings of cells around a singular vertex are polluted by it.
POLLUTED_RING_COUNT = 2

_RE_ENTRANT = "a re-entrant corner"


@dataclass(frozen=True)
class Singularity:
    """The singular vertices of one kind, with the words that a warning uses for them."""

    vertices: IndexArray
    description: str
    remedy: str


@dataclass(frozen=True)
class SingularityMap:
    """Where a case is singular, whatever the query.

    Attributes
    ----------
    kinds
        The kinds of singularity, with their vertices.
    kind_of : (vertices,)
        The index of each vertex's first kind, or len(kinds) if it is not singular.
    is_near_singular : (vertices,)
        Whether each vertex is within two cells of a singular one.
    is_regular_cell : (cells,)
        Whether each cell is beyond those two rings. After adaptive refinement, the rings are those
        of the initial mesh.
    through_thickness_cells
        The cells that reach from side to side: all their vertices are on the boundary.
    kink_angles : (vertices,)
        The angle of any kink at each vertex, or zero.
    """

    kinds: list[Singularity]
    kind_of: IndexArray
    is_near_singular: BoolArray
    is_regular_cell: BoolArray
    through_thickness_cells: IndexArray
    kink_angles: FloatArray

    @property
    def is_singular(self) -> BoolArray:
        """Whether each vertex is singular."""
        return self.kind_of < len(self.kinds)

    def singularity_at(self, vertex: int) -> Singularity:
        """Return the first kind that a singular vertex belongs to."""
        return self.kinds[self.kind_of[vertex]]


def singularity_map(case: Case) -> SingularityMap:
    """Return the singular points of a case. They are found once, and kept in its set-up."""
    return case.setup.get("singularity map", lambda: _build_singularity_map(case))


def kink_exponents(case: Case) -> FloatArray:
    """Return, at each vertex, the power p by which the value at a distance r goes as r^(−p).

    At a kink of a small angle θ, it is θ / π for a flux. By Williams' equation for a wedge, it is
    twice that for a stress.
    """
    factor = 2 if case.law.is_solid else 1
    return factor * singularity_map(case).kink_angles / np.pi


def _build_singularity_map(case: Case) -> SingularityMap:
    mesh = case.mesh
    outline = measure_outline(case)
    kinds = _find_singularities(case, outline)
    kind_of = np.full(len(mesh.points), len(kinds))
    for index in reversed(range(len(kinds))):
        kind_of[kinds[index].vertices] = index
    is_singular = kind_of < len(kinds)
    is_near_singular, is_polluted_cell = _grow_rings(mesh, is_singular)

    if case.origin is None:
        is_regular_cell = ~is_polluted_cell
    else:
        initial_map = singularity_map(case.origin.case)
        is_regular_cell = initial_map.is_regular_cell[case.origin.ancestor_cells]
        has_new_singularity = is_regular_cell & is_singular[mesh.cells].any(axis=1)
        is_creased = _find_creased_cells(case.origin, has_new_singularity)
        is_regular_cell &= ~is_creased
        creased_vertices = np.unique(mesh.cells[is_creased])
        if len(creased_vertices):
            re_entrant = [kind.description for kind in kinds].index(_RE_ENTRANT)
            kind_of[creased_vertices] = np.minimum(kind_of[creased_vertices], re_entrant)

    return SingularityMap(
        kinds=kinds,
        kind_of=kind_of,
        is_near_singular=is_near_singular,
        is_regular_cell=is_regular_cell,
        through_thickness_cells=np.flatnonzero(mesh.is_boundary_vertex[mesh.cells].all(axis=1)),
        kink_angles=_kink_angles(mesh, outline),
    )


def _grow_rings(mesh: Mesh, is_singular: BoolArray) -> tuple[BoolArray, BoolArray]:
    """Tell which vertices, and which cells, are in the polluted rings around singular vertices."""
    is_polluted_vertex = is_singular.copy()
    for _ in range(POLLUTED_RING_COUNT):
        is_polluted_cell = np.asarray(is_polluted_vertex[mesh.cells].any(axis=1))
        is_polluted_vertex[mesh.cells[is_polluted_cell]] = True
    return is_polluted_vertex, is_polluted_cell


def _find_creased_cells(origin: RefinementOrigin, has_new_singularity: BoolArray) -> BoolArray:
    """Tell which cells descend from one in which refinement has revealed a re-entrant crease.

    The surfaces that are fitted to two slivers of a first-order file may be tangent at the middle
    of their common edge, and far from it at one end. The stress there grows without limit, as at
    any other sharp edge.
    """
    ancestors = origin.ancestor_cells
    if origin.case.mesh.is_second_order:
        return np.zeros(len(ancestors), dtype=bool)
    return np.isin(ancestors, ancestors[has_new_singularity])


def _kink_angles(mesh: Mesh, outline: Outline | None) -> FloatArray:
    """Return the largest angle of a kink at each vertex, or zero."""
    angles = np.zeros(len(mesh.points))
    if outline:
        turns = outline.angles - np.pi
        is_kink = (turns > MIN_KINK_ANGLE) & (turns <= ANGLE_MARGIN)
        np.maximum.at(angles, outline.ridges.vertices[is_kink], turns[is_kink, None])
    return angles


def _find_singularities(case: Case, outline: Outline | None) -> list[Singularity]:
    """List the singular vertices by kind. A vertex of several kinds is reported as the first."""
    point_conditions = Singularity(
        case.singular_vertices, "a load or support on a point or line", "Spread it over an area"
    )
    if outline is None:
        return [point_conditions]

    is_fixed, is_supported = _find_facet_supports(case, outline.boundary)
    ridge_vertices = outline.ridges.vertices
    re_entrant_corners = np.unique(ridge_vertices[outline.angles > np.pi + ANGLE_MARGIN])
    support_ends = np.unique(ridge_vertices[_is_singular_support_end(case, outline, is_fixed)])
    joint_ends = np.unique(ridge_vertices[_is_free_joint_end(case, outline, is_supported)])
    interface_corners = find_interface_corners(case, min_turn=2 * ANGLE_MARGIN)
    return [
        point_conditions,
        Singularity(re_entrant_corners, _RE_ENTRANT, "Give it its real radius"),
        Singularity(support_ends, "the end of a fixed boundary", "Model the real support"),
        Singularity(joint_ends, "the end of a joint between two materials", "Model the real joint"),
        Singularity(
            interface_corners, "a corner of a material interface", "Give it its real radius"
        ),
    ]


def _find_facet_supports(case: Case, boundary: Subdomain) -> tuple[BoolArray, BoolArray]:
    """Find how each facet of the boundary is constrained.

    Returns
    -------
    is_fixed : (facets, dofs per node + 1)
        Whether each component has a Dirichlet condition. The last column is for a roller.
    is_supported : (facets,)
        Whether the facet has any constraint, which may also be a periodic tie.
    """
    law = case.law
    facets = boundary.simplices
    is_fixed = np.zeros((len(facets), law.dofs_per_node + 1), dtype=bool)
    is_supported = np.zeros(len(facets), dtype=bool)
    for subdomain in case.boundaries:
        if not law.constraint_keys(subdomain.expressions):
            continue
        if subdomain.dim == case.mesh.dimension - 1:
            rows = find_rows(facets, np.sort(subdomain.simplices, axis=1))
            rows = rows[rows >= 0]
        elif subdomain.dim == 0:
            continue  # The facets that a fixed node set stands for are a subdomain of their own.
        else:
            rows = np.flatnonzero(np.isin(facets, subdomain.simplices).all(axis=1))
        for component in law.dirichlet_components(subdomain.expressions):
            is_fixed[rows, component] = True
        if ROLLER in subdomain.expressions:
            is_fixed[rows, -1] = True
        is_supported[rows] = True
    return is_fixed, is_supported


def _is_singular_support_end(case: Case, outline: Outline, is_fixed: BoolArray) -> BoolArray:
    """Tell at which ridges the Dirichlet conditions change, with an angle that makes it singular.

    A *clamp* prevents the body from contracting sideways, and is singular at narrower angles.
    """
    law = case.law
    facet_pairs = outline.ridges.facet_pairs
    first_facets, second_facets = facet_pairs.T
    conditions_change = (is_fixed[first_facets] != is_fixed[second_facets]).any(axis=1)

    fixed_counts = np.count_nonzero(is_fixed[facet_pairs], axis=2)
    is_clamp_end = np.zeros(len(facet_pairs), dtype=bool)
    if _has_poisson_effect(case):
        has_clamped_facet = fixed_counts.max(axis=1) >= law.dofs_per_node
        has_free_facet = fixed_counts.min(axis=1) == 0
        is_clamp_end = has_clamped_facet & has_free_facet
    if not law.is_diagonal:
        is_asymmetric = _is_material_asymmetric(case, outline.boundary)
        is_clamp_end |= (is_asymmetric[facet_pairs] & (fixed_counts > 0)).any(axis=1)
    critical_angles = np.where(is_clamp_end, CLAMP_CRITICAL_ANGLE, SUPPORT_CRITICAL_ANGLE)
    return conditions_change & (outline.angles > critical_angles + ANGLE_MARGIN)


def _has_poisson_effect(case: Case) -> bool:
    """Tell whether any region has a Poisson's ratio that is not plainly zero."""
    return any(
        region.expressions["poisson"][0].text != "0.0"
        for region in case.regions
        if "poisson" in region.expressions
    )


def _is_free_joint_end(case: Case, outline: Outline, is_supported: BoolArray) -> BoolArray:
    """Tell at which ridges the joint between two solids meets a boundary without supports."""
    facet_pairs = outline.ridges.facet_pairs
    if not case.law.is_solid:
        return np.zeros(len(facet_pairs), dtype=bool)
    first_materials, second_materials = case.material_index[outline.boundary.cells[facet_pairs.T]]
    return (first_materials != second_materials) & ~is_supported[facet_pairs].any(axis=1)


def _is_material_asymmetric(case: Case, boundary: Subdomain) -> BoolArray:
    """Tell which facets do not lie in a plane of symmetry of their material.

    Any support on such a facet ends as a clamp does. The material is that of the default query and
    of one sampled query. If those cannot be evaluated, every facet counts as asymmetric.
    """
    discretisation = Discretisation(case)
    normals = outward_normals(case.mesh, boundary)
    queries = discretisation.check_queries([None, *QuerySampler(case.parameters, 0).draw(1)])
    queries = queries.at_time(0, lambda _: np.ones((1, 1)))
    try:
        material, _ = discretisation.evaluate_material(queries)
    except InputError:
        return np.ones(len(normals), dtype=bool)
    facet_material = material[discretisation.material_index[boundary.cells]]

    # The shape of these matrices is (facets, queries, strains, strains).
    stiffness = case.law.constitutive_matrix(facet_material.swapaxes(1, 2))
    reflection = _strain_reflections(case.law, normals)[:, None]
    mirrored = reflection @ stiffness @ reflection.swapaxes(2, 3)
    asymmetry = np.abs(mirrored - stiffness).max(axis=(2, 3)) / stiffness.max(axis=(2, 3))
    return asymmetry.max(axis=1) > MAX_ASYMMETRY


def _strain_reflections(law: Law, normals: FloatArray) -> FloatArray:
    """Return the matrices that mirror a strain in some planes: (planes, strains, strains)."""
    axis_count = law.strain_operator.shape[2]
    normals = np.pad(normals, ((0, 0), (0, axis_count - normals.shape[1])))
    mirrors = np.eye(axis_count) - 2 * normals[:, :, None] * normals[:, None]
    if law.is_solid:
        component_mirrors = mirrors[:, : law.dofs_per_node, : law.dofs_per_node]
    else:
        component_mirrors = np.ones((1, 1, 1))
    unit_gradients = law.gradient_from_strain(np.eye(len(law.strain_operator)))
    return law.strain_from_gradient(component_mirrors[:, None] @ unit_gradients @ mirrors[:, None])
