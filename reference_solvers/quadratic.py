"""scikit-fem's quadratic elements on a simplicial mesh: flat, curved or solid."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import skfem
from numpy.typing import NDArray
from scipy import sparse
from skfem.quadrature import get_quadrature

from reference_solvers.conditions import LoadBasis, facet_numbers

_ELEMENTS = {1: skfem.ElementLineP2, 2: skfem.ElementTriP2, 3: skfem.ElementTetP2}
STIFFNESS_ORDER = 2  # exact for a constant material, and enough for full order with a smooth one
LOAD_ORDER = 4  # exact for the mass matrix


@dataclass(frozen=True)
class SimplexQuadrature:
    """A quadrature rule on some simplices, with their points listed simplex by simplex."""

    points: NDArray[Any]  # (points, axes)
    weights: NDArray[Any]  # (points,)
    shape_values: Any  # (points, nodes), sparse: the shape functions
    normals: Any = None  # (points, axes) on facets, of either sign
    shape_derivatives: Any = ()  # on facets, like `values`: the derivatives along each axis of the reference element

    @property
    def measure(self) -> float:
        return float(self.weights.sum())

    def integrate(self, density: NDArray[Any]) -> NDArray[Any]:
        """∫ f v."""
        return np.asarray(self.shape_values.T @ (self.weights * np.ravel(density)))

    def mass(self, coefficient: Any = 1.0) -> Any:
        """∫ c u v."""
        return (
            self.shape_values.T @ sparse.diags_array(self.weights * coefficient) @ self.shape_values
        ).tocsr()


class ScikitQuadraticSpace:
    """The scalar P2 space. Its first nodes are the mesh's vertices. Some `edges` are bent by `offsets`.

    On a `ring`'s section, every length and area counts 2π x times.
    """

    def __init__(
        self,
        points: NDArray[Any],
        cells: NDArray[Any],
        edges: NDArray[Any],
        offsets: NDArray[Any],
        is_axisymmetric: bool = False,
    ) -> None:
        self._ring = is_axisymmetric
        self.points, self.cells, self.dimension = points, cells, cells.shape[1] - 1
        if points.shape[1] > self.dimension:
            self._mesh = skfem.MeshTri1DG(
                _flattened(points[cells]).reshape(-1, 2).T.copy(), cells.T.copy()
            )
        else:
            kind = skfem.MeshTri if self.dimension == 2 else skfem.MeshTet
            self._mesh = kind(points.T.copy(), cells.T.copy(), sort_t=False)
        self._dofs = skfem.assembly.Dofs(self._mesh, _ELEMENTS[self.dimension]())
        self.node_count, self.cell_nodes = int(self._dofs.N), self._dofs.element_dofs.T
        self.parents = np.empty(
            (self.node_count, 2), dtype=np.int64
        )  # the two vertices that a node lies between
        self.parents[self._dofs.element_dofs.T] = np.sort(
            cells[:, _local_parents(self.dimension)], axis=2
        )
        keys = self.parents @ [len(points), 1]
        self._by_key = np.argsort(keys)
        self._keys = keys[self._by_key]
        self.node_positions = points[self.parents].mean(axis=1)
        if len(edges):
            self.node_positions[self.nodes_between(*edges.T)] += offsets
            curved = skfem.MeshTri2 if self.dimension == 2 else skfem.MeshTet2
            self._mesh = replace(curved.from_mesh(self._mesh), doflocs=self.node_positions.T.copy())

    def nodes_between(self, first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
        """The node midway between two vertices, or the vertex itself if they are one."""
        keys = np.minimum(first, second) * len(self.points) + np.maximum(first, second)
        found = np.minimum(np.searchsorted(self._keys, keys), self.node_count - 1)
        if (self._keys[found] != keys).any():
            raise ValueError("A simplex has a side that is no edge of the mesh.")
        return np.asarray(self._by_key[found])

    def nodes_of(self, simplices: NDArray[Any]) -> NDArray[Any]:
        """The nodes of simplices of any dimension. Shape: (simplices, nodes of one)."""
        dim = simplices.shape[1] - 1
        return (
            self.nodes_between(*(simplices[:, ends] for ends in _local_parents(dim).T))
            if dim
            else simplices
        )

    def fixed_nodes(self, simplices: NDArray[Any]) -> NDArray[Any]:
        """List the nodes that a Dirichlet condition on some simplices fixes. On facets, scikit-fem finds them."""
        if simplices.shape[1] != self.dimension:
            return np.unique(self.nodes_of(simplices))
        return np.unique(
            self._dofs.get_facet_dofs(facet_numbers(self._mesh, simplices)).flatten()
        ).astype(np.int64)

    def load_basis(
        self, simplices: NDArray[Any], cells: Any = None
    ) -> LoadBasis | SimplexQuadrature:
        """Make a basis for loads on some simplices. If they are cells, `cells` are their numbers.

        scikit-fem has none for points, for a solid's edges or for a surface in space. Those get a `patch`.
        """
        if self.points.shape[1] > self.dimension or simplices.shape[1] < self.dimension:
            return self.quadrature(simplices)
        facets = simplices if cells is None else None
        return LoadBasis(self._mesh, self._dofs, LOAD_ORDER, self._ring, cells=cells, facets=facets)

    def linear_interpolation(self) -> Any:
        """From values at the vertices to values at the nodes."""
        rows = np.repeat(np.arange(self.node_count), 2)
        return sparse.csr_array((np.full(len(rows), 0.5), (rows, self.parents.ravel())))

    def quadrature(self, simplices: NDArray[Any]) -> SimplexQuadrature:
        """A rule for loads on points, curves, surfaces or volumes."""
        count, dim, nodes = len(simplices), simplices.shape[1] - 1, self.nodes_of(simplices)
        weights, shapes, slopes = np.ones(1), np.ones((1, 1)), np.zeros((1, 0, 1))
        if dim:
            places, weights = get_quadrature(_ELEMENTS[dim]().refdom, LOAD_ORDER)
            shapes, slopes = _shapes(dim, places)
        spans = (
            slopes @ (self.node_positions[nodes] - self.node_positions[nodes[:, :1]])[:, None]
        )  # (simplices, points, dim, axes)
        jacobians, normals = np.sqrt(np.abs(np.linalg.det(spans @ spans.swapaxes(2, 3)))), None
        if dim == self.points.shape[1] - 1:
            normals = (
                spans[:, :, 0, ::-1] * [1, -1]
                if dim == 1
                else np.cross(spans[:, :, 0], spans[:, :, 1])
            )
            normals = (normals / jacobians[..., None]).reshape(-1, dim + 1)
        starts = np.arange(count * len(weights) + 1) * nodes.shape[1]
        columns = np.repeat(nodes, len(weights), axis=0).ravel()
        tables = [shapes, *([] if normals is None else slopes.swapaxes(0, 1))]
        values, *along = (
            sparse.csr_array(
                (np.tile(table.ravel(), count), columns, starts), (len(starts) - 1, self.node_count)
            )
            for table in tables
        )
        points, weights = self._positions(nodes, shapes), (jacobians * weights).ravel()
        girths = 2 * np.pi * np.abs(points[:, 0]) if self._ring and dim else 1
        return SimplexQuadrature(points, weights * girths, values, normals, along)

    def cell_basis(
        self, cells: NDArray[Any], rule: Any = None, discontinuous: bool = False
    ) -> tuple[Any, NDArray[Any]]:
        """A scikit-fem basis on some cells, and its quadrature points, cell by cell.

        It suits stiffness, unless a `rule` gives barycentric places and their shares. If they are `apart`, each cell
        has nodes of its own, one after another as in `cell_nodes`.
        """
        element = _ELEMENTS[self.dimension]()
        element = skfem.ElementDG(element) if discontinuous else element
        quadrature = rule and (rule[0][:, 1:].T, rule[1] / math.factorial(self.dimension))
        basis = skfem.CellBasis(
            self._mesh, element, intorder=STIFFNESS_ORDER, elements=cells, quadrature=quadrature,
            dofs=None if discontinuous else self._dofs, disable_doflocs=True,
        )  # fmt: skip
        points = self._positions(
            self._dofs.element_dofs.T[cells], _shapes(self.dimension, basis.X)[0]
        )
        if self._ring:
            basis.dx = basis.dx * 2 * np.pi * points[:, 0].reshape(basis.dx.shape)
        return basis, points

    def _positions(self, nodes: NDArray[Any], shapes: NDArray[Any]) -> NDArray[Any]:
        return np.asarray((shapes @ self.node_positions[nodes]).reshape(-1, self.points.shape[1]))


def _shapes(dim: int, places: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The shape functions (points, nodes) and their slopes (points, dim, nodes) on the reference element."""
    element = _ELEMENTS[dim]()
    values, slopes = zip(
        *(element.lbasis(places, i) for i in range(len(element.doflocs))), strict=True
    )
    return np.array(values).T, np.array(slopes).T


def _local_parents(dim: int) -> NDArray[Any]:
    """For each node of the reference element, the two corners that it lies between."""
    places = _ELEMENTS[dim]().doflocs
    barycentric = np.column_stack([1 - places.sum(axis=1), places])
    return np.array([np.flatnonzero(row)[[0, -1]] for row in barycentric])


def _flattened(corners: NDArray[Any]) -> NDArray[Any]:
    """Lay each triangle in space into the plane by itself, keeping its lengths."""
    first, second = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    base, flat = np.linalg.norm(first, axis=1), np.zeros((len(corners), 3, 2))
    flat[:, 1, 0] = base
    flat[:, 2, 0] = np.einsum("ij,ij->i", first, second) / base
    flat[:, 2, 1] = np.linalg.norm(np.cross(first, second), axis=1) / base
    return flat
