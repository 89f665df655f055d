"""Spreading a displacement from some vertices along the edges, over the faces and into the cells.

A body is divided into *strata*: its corners, its feature edges (where faces meet), its faces and
its interior. Each vertex belongs to the lowest stratum that it lies in. The displacement is
extended to one stratum after another, by solving Laplace's equation on it with the lower strata as
Dirichlet values. A corner that is not moved itself stays where it is.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.linalg.batches import join_columns, split_into_batches
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.costs import PRECONDITIONER_WORKLOAD
from nhcs_fem.linalg.equations import StiffnessMatrix
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.mesh.curved.patches import draw_hashes
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import find_edges, measure_simplices, number_distinct_rows
from nhcs_fem.mesh.topology import label_components
from nhcs_fem.utils.arrays import TINY, BoolArray, FloatArray, IndexArray, SparseMatrix

# Each round makes a simplex stiffer in proportion to its strain, which evens the strain out.
# The count is a heuristic, and each round costs another linear solve in the set-up.
STIFFENING_ROUNDS = 3
# A field that changes by less than this across the whole mesh has no strain to even out.
NEGLIGIBLE_CHANGE = 1e-6
RESIDUAL_REDUCTION = 1e-10  # Each linear solve reduces its residual by this factor.


@dataclass(frozen=True, eq=False)
class Strata:
    """The feature edges, faces and cells of a mesh, and the stratum of each vertex."""

    simplices_by_dim: dict[int, IndexArray]  # in ascending order of dimension, from 1
    dim_of_vertex: IndexArray  # (vertices,) the dimension of its stratum, which is 0 for a corner

    @classmethod
    def from_faces(
        cls,
        mesh: Mesh,
        facets: IndexArray,
        face_of_facet: IndexArray,
        extra_edges: IndexArray,
        extra_corners: IndexArray,
    ) -> "Strata":
        """Find the feature edges and corners where the faces of the body meet.

        Parameters
        ----------
        facets : (facets, dimension)
            The vertices of the facets on the boundary, between regions, or in a group.
        face_of_facet : (facets,)
        extra_edges : (edges, 2)
            Edges of a solid that count as feature edges wherever they lie.
        extra_corners : (corners,)
            Vertices that count as corners wherever they lie.
        """
        vertex_count = len(mesh.points)
        simplices_by_dim = {mesh.dimension - 1: facets, mesh.dimension: mesh.cells}
        dim_of_vertex = np.full(vertex_count, mesh.dimension)
        dim_of_vertex[facets] = mesh.dimension - 1
        vertex_face_counts, vertex_hashes = _identify_faces(facets, face_of_facet, vertex_count)
        if mesh.dimension == 2:
            dim_of_vertex[vertex_face_counts > 1] = 0
        else:
            edges, edges_of_facet = find_edges(facets)
            face_counts, edge_hashes = _identify_faces(edges_of_facet, face_of_facet, len(edges))
            is_feature = face_counts > 1
            simplices_by_dim[1] = find_edges(np.vstack([edges[is_feature], extra_edges])).vertices
            dim_of_vertex[simplices_by_dim[1]] = 1
            # The end of a feature edge is a corner if other faces meet there than along the edge.
            meets_other_faces = vertex_hashes[edges] != edge_hashes[:, None]
            dim_of_vertex[edges[is_feature[:, None] & meets_other_faces]] = 0
        # So is a vertex at which a line ends or branches.
        edge_counts = np.bincount(simplices_by_dim[1].ravel(), minlength=vertex_count)
        dim_of_vertex[(dim_of_vertex == 1) & (edge_counts != 2)] = 0
        dim_of_vertex[extra_corners] = 0
        return cls(dict(sorted(simplices_by_dim.items())), dim_of_vertex)


def _identify_faces(
    items_of_facet: IndexArray, face_of_facet: IndexArray, item_count: int
) -> tuple[IndexArray, IndexArray]:
    """Return how many faces meet at each item, and a hash that tells which faces they are.

    The items are either the facets' vertices or their edges.
    """
    faces = face_of_facet.repeat(items_of_facet.shape[1])
    pairs = np.column_stack([items_of_facet.ravel(), faces])
    representatives, _ = number_distinct_rows(pairs)
    items, faces = pairs[representatives].T
    face_hashes = draw_hashes(face_of_facet.max() + 1)
    face_counts = np.bincount(items, minlength=item_count)
    hash_sums = np.bincount(items, weights=face_hashes[faces], minlength=item_count)
    return face_counts, hash_sums.astype(np.int64)


class HarmonicExtension:
    """The solver of ∇ · (k ∇u) = 0 on some simplices, for the values at their unknown vertices.

    The stiffness k starts as 1. On triangles and tetrahedra, it is then raised where a typical
    field is steep, so that the small cells beside a moved boundary do not take all the strain.

    Parameters
    ----------
    simplices : (simplices, corners)
    unknown_vertices : (unknowns,)
    typical_field : (vertices, 1)
        A stand-in for the displacement, whose gradient is the strain that is evened out. It is
        known at the other vertices, and is extended to the unknown ones in place.
    """

    def __init__(
        self,
        mesh: Mesh,
        simplices: IndexArray,
        unknown_vertices: IndexArray,
        typical_field: FloatArray,
    ) -> None:
        self.unknown_vertices = unknown_vertices
        dim = simplices.shape[1] - 1
        gradient_products = _compute_gradient_products(mesh.points, simplices)
        sizes = measure_simplices(mesh.points, simplices)
        rows, columns = np.broadcast_arrays(simplices[:, :, None], simplices[:, None])
        positions = (rows.ravel(), columns.ravel())
        shape = (len(mesh.points), len(mesh.points))
        _, box_sides = mesh.bounding_box
        stiffness = np.ones(len(simplices))
        # Along a line, the strain is even from the start.
        stiffening_rounds = STIFFENING_ROUNDS if dim > 1 else 0
        for _ in range(1 + stiffening_rounds):
            entries = (gradient_products * (stiffness * sizes)[:, None, None]).ravel()
            self._rows = sparse.csr_array((entries, positions), shape=shape)[unknown_vertices]
            self._solver = _build_solver(self._rows[:, unknown_vertices], dim)
            self.extend(typical_field)
            values = typical_field[simplices, 0]
            strains = np.sqrt(np.abs(np.einsum("ni,nij,nj->n", values, gradient_products, values)))
            typical_strain = strains**2 @ sizes / (strains @ sizes + TINY)
            if not typical_strain > NEGLIGIBLE_CHANGE / box_sides.max():
                break
            # A heuristic update: the root damps it, and the 0.5 keeps the stiffness above zero.
            stiffness = np.sqrt(stiffness) * (0.5 + strains / typical_strain)

    def extend(self, fields: FloatArray) -> None:
        """Overwrite the values of some fields (vertices, columns) at the unknown vertices."""
        fields[self.unknown_vertices] = 0
        solutions = []
        for columns, loads in split_into_batches(-(self._rows @ fields)):
            solution = self._solver.solve_approximately(loads, RESIDUAL_REDUCTION)
            solutions.append(solution[:, : len(columns)])  # The rest of a batch is padding.
        fields[self.unknown_vertices] = join_columns(solutions)


def _compute_gradient_products(points: FloatArray, simplices: IndexArray) -> FloatArray:
    """Return ∇λᵢ · ∇λⱼ for the barycentric coordinates λ. Shape: (simplices, corners, corners)."""
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    identity = np.eye(simplices.shape[1])
    differences = identity[1:] - identity[0]
    return np.asarray(differences.T @ np.linalg.inv(edges @ edges.swapaxes(1, 2)) @ differences)


def _build_solver(matrix: SparseMatrix, dim: int) -> LinearSolver:
    """Set up the solver of a scalar Laplacian on simplices of dimension `dim`."""
    unknown_count = matrix.shape[0]
    return LinearSolver(
        StiffnessMatrix.from_entries(BlockMatrix.from_scipy(matrix, block_size=1)),
        constraints=AffineConstraints(free_dofs=np.ones(unknown_count, bool)),
        near_null_space=np.ones((unknown_count, 1, 1)),
        dimension=max(dim, 2),
        workload=PRECONDITIONER_WORKLOAD,
    )


def plan_extensions(
    mesh: Mesh, strata: Strata, is_moved: BoolArray, is_allowed: BoolArray
) -> list[HarmonicExtension]:
    """Set up the extensions that spread a displacement from some vertices, to be applied in order.

    A connected part of a stratum is left out, and so stays still, unless it borders a vertex that
    is moved or that an earlier extension has reached.

    Parameters
    ----------
    is_moved : (vertices,)
        Whether the displacement of each vertex is given.
    is_allowed : (vertices,)
        The displacement spreads only through simplices all of whose vertices are allowed.
    """
    is_reached = is_moved.copy()
    typical_field = np.where(is_moved[:, None], 1.0, 0.0)
    extensions = []
    for dim, stratum in strata.simplices_by_dim.items():
        is_unknown = (strata.dim_of_vertex == dim) & is_allowed & ~is_moved
        simplices = stratum[is_allowed[stratum].all(axis=1)]
        simplices = simplices[is_unknown[simplices].any(axis=1)]
        # Each simplex links its unknown vertices. Its first one stands in for its known vertices.
        first_corners = is_unknown[simplices].argmax(axis=1)[:, None]
        first_unknowns = np.take_along_axis(simplices, first_corners, axis=1)
        links = np.where(is_unknown[simplices], simplices, first_unknowns)
        components = label_components(links, len(is_unknown))
        reached_components = components[first_unknowns[is_reached[simplices].any(axis=1)]]
        follows = np.isin(components, reached_components)
        if follows.any():
            simplices = simplices[follows[first_unknowns[:, 0]]]
            unknown_vertices = np.flatnonzero(follows)
            extensions.append(HarmonicExtension(mesh, simplices, unknown_vertices, typical_field))
            is_reached |= follows
    return extensions
