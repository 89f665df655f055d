"""Dirichlet degrees of freedom and load vectors, as scikit-fem finds and integrates them."""

from typing import Any

import numpy as np
import skfem
from numpy.typing import NDArray
from skfem.mapping import MappingIsoparametric

Array = NDArray[Any]

SMOOTH_COSINE = np.cos(np.radians(30))  # Two facets that meet at a smaller angle are on one face.
MAPPING_TOLERANCE = (
    1e-7  # The default cannot be met far from the origin. Newton's last step squares this one.
)


def facet_numbers(mesh: Any, facets: Array) -> Array:
    """Find some facets, given by their vertices, among a scikit-fem mesh's."""
    nearby = np.flatnonzero(np.isin(mesh.facets, facets).all(axis=0))
    rows = np.sort(np.vstack([mesh.facets.T[nearby], facets]), axis=1)
    kinds = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    numbers = np.full(kinds.max() + 1, -1)
    numbers[kinds[: len(nearby)]] = nearby
    numbers = numbers[kinds[len(nearby) :]]
    if (numbers < 0).any():
        raise ValueError("A facet is no side of a cell.")
    return numbers


def facets_of_node_set(points: Array, cells: Array, nodes: Array) -> Array:
    """List the boundary facets that a set of nodes fixes, by their vertices.

    They are those with all their vertices in the set. But where the set runs along two edges of a face, it has the
    vertices of that face's corner triangle without meaning it.
    """
    mesh = (skfem.MeshTri if cells.shape[1] == 3 else skfem.MeshTet)(
        points.T.copy(), cells.T.copy()
    )
    boundary = mesh.boundary_facets()
    facets = mesh.facets.T[boundary]
    is_fixed = np.asarray(np.isin(facets, nodes).all(axis=1))
    if cells.shape[1] == 3 or len(np.unique(nodes)) == 3:
        return np.asarray(facets[is_fixed])

    normals = np.cross(*(points[facets[:, corner]] - points[facets[:, 0]] for corner in (1, 2)))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    edges = np.sort(facets[:, [[0, 1], [1, 2], [0, 2]]], axis=2).reshape(-1, 2)
    order = np.lexsort(edges.T)
    is_shared = (edges[order[1:]] == edges[order[:-1]]).all(axis=1)
    pairs = np.column_stack([order[:-1], order[1:]])[is_shared] // 3
    pairs = np.vstack([pairs, pairs[:, ::-1]])
    is_smooth = np.abs((normals[pairs[:, 0]] * normals[pairs[:, 1]]).sum(axis=1)) >= SMOOTH_COSINE
    smooth_neighbours = np.bincount(pairs[is_smooth, 0], minlength=len(facets))
    fixed_neighbours = np.bincount(pairs[is_smooth, 0], is_fixed[pairs[is_smooth, 1]], len(facets))
    return np.asarray(facets[is_fixed & ~((smooth_neighbours == 1) & (fixed_neighbours == 0))])


class _CurvedMapping(MappingIsoparametric):
    def invF(self, x: Array, tind: Any = None) -> Any:
        return super().invF(x, tind, newton_tol=MAPPING_TOLERANCE)


class LoadBasis:
    """A scikit-fem basis on some cells or facets, on which loads are integrated.

    Attributes
    ----------
    points : (points, axes)
        The quadrature points, simplex by simplex.
    normals : (points, axes) or None
        On facets, they point out of the body.
    measure
        The total length, area or volume. In a ring, each counts 2π x times.
    """

    def __init__(
        self, mesh: Any, dofs: Any, order: int, ring: bool, *, cells: Any = None, facets: Any = None
    ) -> None:
        options = {"intorder": order, "dofs": dofs, "disable_doflocs": True}
        self.normals = None
        if facets is None:
            self._basis = skfem.CellBasis(mesh, dofs.element, elements=cells, **options)
        else:
            mapping = None if mesh.affine else _CurvedMapping(mesh, mesh.elem(), mesh.bndelem)
            numbers = facet_numbers(mesh, facets)
            self._basis = skfem.FacetBasis(mesh, dofs.element, mapping, facets=numbers, **options)
            self.normals = np.asarray(self._basis.normals).reshape(mesh.dim(), -1).T
        coordinates = np.asarray(self._basis.global_coordinates())
        self.points = coordinates.reshape(mesh.dim(), -1).T
        self._girths = 2 * np.pi * np.abs(coordinates[0]) if ring else np.ones(self._basis.dx.shape)
        self.measure = float((self._girths * self._basis.dx).sum())

    def integrate(self, density: Array) -> Array:
        """Give ∫ f v for each node's v, from f at the `points`, or from one value."""
        values = (
            np.broadcast_to(np.ravel(density), self._girths.size).reshape(self._girths.shape)
            * self._girths
        )
        return np.asarray(skfem.LinearForm(lambda v, _: values * v).assemble(self._basis))
