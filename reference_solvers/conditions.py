"""Boundary conditions and loads on a scikit-fem mesh.

`facets_of_node_set` finds the facets on which a Dirichlet condition holds, if it is given on a set
of vertices. `LoadBasis` integrates a load over cells or facets.
"""

import numpy as np
import skfem
from skfem.assembly import Dofs
from skfem.mapping import MappingIsoparametric

from reference_solvers.arrays import BoolArray, FloatArray, IndexArray

# Two facets whose normals differ by less than 30° are on one smooth face.
SMOOTH_COSINE = np.cos(np.radians(30))
# The tolerance of the Newton iteration that inverts a curved cell's mapping. scikit-fem's default
# cannot be met far from the origin, and this one is enough, since the convergence is quadratic: the
# error after a step of this size is about its square.
MAPPING_TOLERANCE = 1e-7


def find_facet_numbers(mesh: skfem.Mesh, facets: IndexArray) -> IndexArray:
    """Return scikit-fem's index of each of the `facets`, which are rows of vertices.

    Raises
    ------
    ValueError
        If the mesh does not have one of them.
    """
    candidates = np.flatnonzero(np.isin(mesh.facets, facets).all(axis=0))
    vertex_rows = np.sort(np.vstack([mesh.facets.T[candidates], facets]), axis=1)
    # Equal rows get the same label, whether they are the mesh's or the caller's.
    labels = np.unique(vertex_rows, axis=0, return_inverse=True)[1].ravel()
    number_of_label = np.full(labels.max() + 1, -1)
    number_of_label[labels[: len(candidates)]] = candidates
    numbers = number_of_label[labels[len(candidates) :]]
    if (numbers < 0).any():
        raise ValueError("A facet is not a side of any cell.")
    return numbers


def facets_of_node_set(points: FloatArray, cells: IndexArray, nodes: IndexArray) -> IndexArray:
    """List the boundary facets that a set of vertices fixes, each as a row of its vertices.

    They are those with all their vertices in the set. But suppose that two sides of a box are
    fixed, and its top is free. The triangle in the corner of the top, between those sides, may then
    have all three vertices in the set by accident. Such triangles are left out, unless the set has
    only three vertices.
    """
    is_planar = cells.shape[1] == 3
    mesh_type = skfem.MeshTri if is_planar else skfem.MeshTet
    mesh = mesh_type(points.T.copy(), cells.T.copy())
    facets = mesh.facets.T[mesh.boundary_facets()]
    is_fixed = np.asarray(np.isin(facets, nodes).all(axis=1))
    if is_planar or len(np.unique(nodes)) == 3:
        return np.asarray(facets[is_fixed])
    return np.asarray(facets[is_fixed & ~_is_corner_of_free_face(points, facets, is_fixed)])


def _is_corner_of_free_face(
    points: FloatArray, triangles: IndexArray, is_fixed: BoolArray
) -> BoolArray:
    """Mark the triangles with exactly one neighbour on their smooth face, if that one is free."""
    origins = points[triangles[:, 0]]
    normals = np.cross(points[triangles[:, 1]] - origins, points[triangles[:, 2]] - origins)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    triangle, neighbour = _find_neighbour_pairs(triangles).T
    # The triangles are not oriented alike, so the sign of a cosine means nothing.
    cosines = np.abs((normals[triangle] * normals[neighbour]).sum(axis=1))
    is_smooth = cosines >= SMOOTH_COSINE
    has_fixed_neighbour = is_smooth & is_fixed[neighbour]
    neighbour_counts = np.bincount(triangle[is_smooth], minlength=len(triangles))
    fixed_counts = np.bincount(triangle[has_fixed_neighbour], minlength=len(triangles))
    return np.asarray((neighbour_counts == 1) & (fixed_counts == 0))


def _find_neighbour_pairs(triangles: IndexArray) -> IndexArray:
    """List the pairs of triangles that share an edge, in both orders, with the shape (pairs, 2)."""
    edges = np.sort(triangles[:, [[0, 1], [1, 2], [0, 2]]], axis=2).reshape(-1, 2)
    order = np.lexsort(edges.T)
    is_shared = (edges[order[1:]] == edges[order[:-1]]).all(axis=1)
    # Each triangle has three consecutive rows of `edges`.
    pairs = np.column_stack([order[:-1], order[1:]])[is_shared] // 3
    return np.vstack([pairs, pairs[:, ::-1]])


class _CurvedMapping(MappingIsoparametric):
    """scikit-fem's isoparametric mapping, with a looser tolerance for its inverse."""

    def invF(self, x: FloatArray, tind: IndexArray | None = None) -> FloatArray:
        """Map points to the reference coordinates of the cells `tind`."""
        return super().invF(x, tind, newton_tol=MAPPING_TOLERANCE)


class LoadBasis:
    """A scikit-fem basis on some cells or on some facets, over which loads are integrated.

    Parameters
    ----------
    mesh, dofs
        The mesh, and the numbering of a scalar element's nodes on it.
    quadrature_order
        The degree of the polynomials that the rule integrates exactly.
    is_axisymmetric
        Whether integrals have the weight 2π r, where the radius r is the first coordinate.
    cells
        The indices of the cells. They are used if no facets are given.
    facets : (facets, vertices per facet)
        The vertices of each facet to integrate over.

    Attributes
    ----------
    points : (points, axes)
        The quadrature points, simplex by simplex.
    normals : (points, axes) or None
        On facets, the unit normals that point out of the body.
    measure
        The total length, area or volume.
    """

    def __init__(
        self,
        mesh: skfem.Mesh,
        dofs: Dofs,
        quadrature_order: int,
        is_axisymmetric: bool,
        *,
        cells: IndexArray | None = None,
        facets: IndexArray | None = None,
    ) -> None:
        options = {"intorder": quadrature_order, "dofs": dofs, "disable_doflocs": True}
        self.normals: FloatArray | None = None
        if facets is None:
            self._basis = skfem.CellBasis(mesh, dofs.element, elements=cells, **options)
        else:
            mapping = None if mesh.affine else _CurvedMapping(mesh, mesh.elem(), mesh.bndelem)
            numbers = find_facet_numbers(mesh, facets)
            self._basis = skfem.FacetBasis(mesh, dofs.element, mapping, facets=numbers, **options)
            self.normals = np.asarray(self._basis.normals).reshape(mesh.dim(), -1).T
        coordinates = np.asarray(self._basis.global_coordinates())
        self.points = coordinates.reshape(mesh.dim(), -1).T
        if is_axisymmetric:
            radii = np.abs(coordinates[0])
            self._radial_weights = 2 * np.pi * radii
        else:
            self._radial_weights = np.ones(self._basis.dx.shape)
        self.measure = float((self._radial_weights * self._basis.dx).sum())

    def integrate(self, density: FloatArray) -> FloatArray:
        """Return ∫ f v for each node's shape function v.

        `density` is f, the load per unit length, area or volume. It has a value at each of the
        `points`, or one value for all.
        """
        radial_weights = self._radial_weights
        values = np.broadcast_to(np.ravel(density), radial_weights.size)
        weighted_values = values.reshape(radial_weights.shape) * radial_weights
        form = skfem.LinearForm(lambda v, _: weighted_values * v)
        return np.asarray(form.assemble(self._basis))
