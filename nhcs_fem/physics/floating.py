"""Finding and describing the parts of a body that its constraints leave free to move.

The constraints are given as a sparse matrix R, called `constraint_rows`, with a column for each
degree of freedom at the vertices. A motion u is allowed if R u = 0. A Dirichlet condition is a row
with one entry, and a roller or a periodic tie is a row with several. A part *floats* if it has a
rigid-body motion that is allowed, and the stiffness matrix is then singular.

In this file, a *component* is a connected component of the mesh, and never an entry of a vector.
Its cells may be connected only through a vertex. A *piece* is a set of cells that are connected
through facets, so two pieces of a component are hinged to each other. A *cluster* is a set of
components that constraints tie together.
"""

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.geometry import rigid_body_modes
from nhcs_fem.mesh.mesh import Mesh, format_point
from nhcs_fem.mesh.simplices import number_distinct_rows
from nhcs_fem.mesh.topology import label_components
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix

# A motion is free if |R u|² is below this fraction of its largest value. This is round-off: it
# corresponds to a support with a lever arm of 1e-7 of the body's size.
DIRICHLET_TOLERANCE = 1e-14
# This replaces DIRICHLET_TOLERANCE where there are multi-point constraints. It is looser, because
# the normals of a roller are only fitted to the mesh.
MULTI_POINT_TOLERANCE = 1e-9
# With more pieces than this, hinges are not looked for, and the solver's residual reveals them.
MAX_HINGED_PIECES = 300
# A unit vector lies along an axis if its entry there is within this of one.
ALIGNMENT_TOLERANCE = 1e-6
# A free motion of unit norm counts as a rotation if its rotational part is above this heuristic
# value. It affects only the wording of a message.
MIN_ROTATION = 1e-4


def describe_component(mesh: Mesh, component: int) -> str:
    """Name a component of the mesh, as the subject of a message."""
    component_count = mesh.component_of_vertex.max() + 1
    if component_count == 1:
        return mesh.name
    is_inside = mesh.component_of_vertex == component
    centre = format_point(mesh.points[is_inside].mean(axis=0))
    description = f"component {component + 1} of {component_count} in {mesh.name}, around {centre}"
    for group in mesh.groups:
        if group.cell_indices is not None and is_inside[group.simplices[:, 0]].any():
            return f"{description} in region {group.label},"
    return f"{description},"


def find_floating_component(mesh: Mesh, constraint_rows: SparseMatrix) -> int | None:
    """Find a component on which a constant scalar field is allowed, or return None.

    `constraint_rows` has one column for each vertex. A row forbids a constant if its sum is not
    zero. A periodic tie's row sums to zero, so it does not.
    """
    cluster_of_component = _label_clusters(mesh, constraint_rows)
    forbids_constant = np.abs(constraint_rows.sum(axis=1)) > MULTI_POINT_TOLERANCE**0.5
    row_starts = constraint_rows.indptr[:-1]
    fixed_vertices = constraint_rows.indices[row_starts[forbids_constant]]
    fixed_clusters = cluster_of_component[mesh.component_of_vertex[fixed_vertices]]
    floating_components = np.flatnonzero(~np.isin(cluster_of_component, fixed_clusters))
    return int(floating_components[0]) if len(floating_components) else None


def describe_free_motion(mesh: Mesh, constraint_rows: SparseMatrix) -> str:
    """Describe an allowed rigid-body motion of a solid, or return "" if there is none.

    The solid is taken as a few rigid bodies, whose translations and rotations are the unknowns. If
    A gives the violation of the constraints and of the hinges, the allowed motions are the null
    space of Aᵀ A, which is found cluster by cluster.
    """
    bodies = _RigidBodies(mesh)
    violations = sparse.vstack(
        [bodies.constraint_violations(constraint_rows), bodies.hinge_violations()]
    )
    normal_matrix = (violations.T @ violations).tocsr()
    cluster_of_component = _label_clusters(mesh, constraint_rows)
    cluster_of_body = cluster_of_component[bodies.component_of_body]

    for cluster in range(cluster_of_component.max() + 1):
        unknowns = np.flatnonzero(np.repeat(cluster_of_body == cluster, bodies.motion_count))
        eigenvalues, eigenvectors = np.linalg.eigh(normal_matrix[unknowns][:, unknowns].toarray())
        largest_eigenvalue = eigenvalues[-1]
        is_free = eigenvalues <= _tolerance_for(constraint_rows) * largest_eigenvalue
        if is_free.any():
            motions = eigenvectors[:, is_free].reshape(-1, bodies.motion_count, is_free.sum())
            first_component = int(np.argmax(cluster_of_component == cluster))
            subject = describe_component(mesh, first_component)
            return f"{subject} is floating: {_describe_motions(mesh, motions)}"
    return ""


def unconstrained_rigid_modes(
    mesh: Mesh,
    component: IndexArray,
    motions: FloatArray,
    constraint_rows: SparseMatrix,
    max_count: int,
    tolerance: float = 0,
) -> FloatArray:
    """Compute the rigid-body motions of whole components that the constraints allow.

    Parameters
    ----------
    component : (nodes,)
        The component of each node. The vertices come first.
    motions : (nodes, dofs per node, fields)
        The fields that have no strain.
    max_count
        No more motions than this are returned.
    tolerance
        The relative value of |R u|² up to which a motion is allowed. Zero selects
        DIRICHLET_TOLERANCE or MULTI_POINT_TOLERANCE, as suits the constraints.

    Returns
    -------
    (count, degrees of freedom)
        The motions, as orthonormal rows.
    """
    node_count, dofs_per_node, field_count = motions.shape
    component_of_dof = component.repeat(dofs_per_node)
    fields = motions.reshape(-1, field_count)
    tolerance = tolerance or _tolerance_for(constraint_rows)
    cluster_of_component = _label_clusters(mesh, constraint_rows)

    allowed_motions = [np.empty((0, node_count * dofs_per_node))]
    for cluster in range(cluster_of_component.max() + 1):
        if sum(map(len, allowed_motions)) >= max_count:
            break
        members = np.flatnonzero(cluster_of_component == cluster)
        basis = _basis_by_component(fields, component_of_dof, members)
        vertex_basis = basis[: constraint_rows.shape[1]]
        violations = constraint_rows @ vertex_basis
        magnitudes = abs(constraint_rows) @ np.abs(vertex_basis)
        eigenvalues, eigenvectors = np.linalg.eigh(violations.T @ violations)
        is_allowed = eigenvalues <= tolerance * (magnitudes**2).sum(axis=0).max()
        allowed_motions.append((basis @ eigenvectors[:, is_allowed]).T)
    return np.vstack(allowed_motions)[:max_count]


def _basis_by_component(
    fields: FloatArray, component_of_dof: IndexArray, components: IndexArray
) -> FloatArray:
    """Orthonormalise the fields on each of some components. Shape: (dofs, components * fields)."""
    dof_count, field_count = fields.shape
    basis = np.zeros((dof_count, len(components) * field_count))
    for index, component in enumerate(components):
        dofs = np.flatnonzero(component_of_dof == component)
        columns = slice(index * field_count, (index + 1) * field_count)
        basis[dofs, columns] = np.linalg.qr(fields[dofs]).Q
    return basis


def _label_clusters(mesh: Mesh, constraint_rows: SparseMatrix) -> IndexArray:
    """Return the number of the cluster of each component."""
    dofs_per_node = constraint_rows.shape[1] // len(mesh.points)
    component_of_entry = mesh.component_of_vertex[constraint_rows.indices // dofs_per_node]
    first_entry_of_row = np.repeat(constraint_rows.indptr[:-1], np.diff(constraint_rows.indptr))
    ties = np.column_stack([component_of_entry[first_entry_of_row], component_of_entry])
    return np.asarray(label_components(ties, mesh.component_of_vertex.max() + 1))


def _tolerance_for(constraint_rows: SparseMatrix) -> float:
    has_only_dirichlet_rows = constraint_rows.nnz == constraint_rows.shape[0]
    return DIRICHLET_TOLERANCE if has_only_dirichlet_rows else MULTI_POINT_TOLERANCE


class _RigidBodies:
    """A mesh as a few rigid bodies: its pieces, or its components if it has too many pieces.

    Each body has `motion_count` unknowns: its translations, and then its rotations about its
    centre. The rotations are scaled by the body's radius, so that all are of a similar size.

    A *membership* is a pair of a vertex and a body that contains it. They are sorted by vertex, so
    a hinge is a vertex that occurs in consecutive memberships.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self.motion_count = 3 if mesh.dimension == 2 else 6
        self._vertices, self._bodies = _list_memberships(mesh).T

        vertex_counts = np.bincount(self._bodies)
        centre_coordinates = []
        sum_of_squares = np.zeros(len(vertex_counts))
        for coordinate in mesh.coordinates.T:
            positions = coordinate[self._vertices]
            centres = np.bincount(self._bodies, weights=positions) / vertex_counts
            centre_coordinates.append(centres)
            offsets = positions - centres[self._bodies]
            sum_of_squares += np.bincount(self._bodies, weights=offsets**2)
        self._centres = np.column_stack(centre_coordinates)
        self._radii = np.sqrt(sum_of_squares / vertex_counts)

        self.component_of_body = np.empty(len(vertex_counts), dtype=np.int64)
        self.component_of_body[self._bodies] = mesh.component_of_vertex[self._vertices]

    def constraint_violations(self, constraint_rows: SparseMatrix) -> SparseMatrix:
        """Return the matrix that maps the bodies' motions to R u."""
        dimension = self._mesh.dimension
        dofs = np.unique(constraint_rows.indices)
        memberships = np.searchsorted(self._vertices, dofs // dimension)
        return constraint_rows[:, dofs] @ self._displacements(memberships, dofs % dimension)

    def hinge_violations(self) -> SparseMatrix:
        """Return the matrix that maps the bodies' motions to the gaps that open at the hinges."""
        dimension = self._mesh.dimension
        hinges = np.repeat(np.flatnonzero(np.diff(self._vertices) == 0), dimension)
        axes = np.arange(len(hinges)) % dimension
        return self._displacements(hinges, axes) - self._displacements(hinges + 1, axes)

    def _displacements(self, memberships: IndexArray, axes: IndexArray) -> SparseMatrix:
        """Map the bodies' motions to the displacement of some vertices, each along one axis."""
        row_count = len(memberships)
        bodies = self._bodies[memberships]
        positions = self._mesh.coordinates[self._vertices[memberships]]
        lever_arms = (positions - self._centres[bodies]) / self._radii[bodies, None]
        entries = rigid_body_modes(lever_arms)[np.arange(row_count), axes]
        columns = bodies[:, None] * self.motion_count + np.arange(self.motion_count)
        row_starts = np.arange(row_count + 1) * self.motion_count
        shape = (row_count, len(self._radii) * self.motion_count)
        return sparse.csr_array((entries.ravel(), columns.ravel(), row_starts), shape=shape)


def _list_memberships(mesh: Mesh) -> IndexArray:
    """List the distinct pairs (vertex, rigid body), sorted by vertex."""
    component_count = mesh.component_of_vertex.max() + 1
    piece_count = mesh.piece_of_cell.max() + 1
    if not component_count < piece_count <= MAX_HINGED_PIECES:
        return np.column_stack([np.arange(len(mesh.points)), mesh.component_of_vertex])
    pairs = np.column_stack([mesh.cells.ravel(), np.repeat(mesh.piece_of_cell, mesh.dimension + 1)])
    distinct_rows, _ = number_distinct_rows(pairs)
    return pairs[distinct_rows]


def _describe_motions(mesh: Mesh, motions: FloatArray) -> str:
    """Put an orthonormal basis of free motions into words. Shape: (bodies, unknowns, count)."""
    dimension = mesh.dimension
    body_count, _, free_count = motions.shape
    rotations = np.linalg.svd(motions[:, dimension:].reshape(-1, free_count))
    rotation_count = int(np.count_nonzero(rotations.S > MIN_ROTATION))
    translation_count = free_count - rotation_count

    directions = _free_axes(mesh, motions)
    if body_count == 1 and translation_count > len(directions):
        # The body slides in a direction that is not one of the mesh's axes.
        translations = motions[0, :dimension] @ rotations.Vh[rotation_count:].T
        directions = list(np.linalg.svd(translations).U.T[:translation_count] @ mesh.frame)

    phrases = []
    if directions:
        phrases.append(f"translate along {_name_directions(directions)}")
    if body_count > 1 and free_count > len(directions):
        phrases.append("rotate, or fold where its pieces touch only at a point or along an edge")
    elif rotation_count:
        if dimension == 2:
            rotation_axes = [np.cross(*mesh.frame)]
        elif rotation_count == 3:
            rotation_axes = list(np.eye(3))
        else:
            rotation_axes = list(rotations.U.T[:rotation_count])
        phrases.append(f"rotate about {_name_directions(rotation_axes)}")
    return "it is free to " + " and to ".join(phrases)


def _free_axes(mesh: Mesh, motions: FloatArray) -> list[FloatArray]:
    """List the mesh's axes along which all the bodies are free to translate together."""
    body_count = len(motions)
    free_axes = []
    for axis in range(mesh.dimension):
        # That translation has the squared norm `body_count`. It is free if its projection onto the
        # free motions has that squared norm too.
        projection = motions[:, axis].sum(axis=0)
        if (projection**2).sum() > body_count * (1 - ALIGNMENT_TOLERANCE):
            free_axes.append(mesh.frame[axis])
    return free_axes


def _name_directions(directions: list[FloatArray]) -> str:
    """Name each unit vector as x, y or z, or else by its entries."""
    names = []
    for direction in directions:
        if np.abs(direction).max() > 1 - ALIGNMENT_TOLERANCE:
            names.append("xyz"[np.abs(direction).argmax()])
        else:
            names.append(format_point(np.round(direction, 3)))
    return ", ".join(names)
