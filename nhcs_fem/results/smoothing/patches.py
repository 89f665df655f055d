"""Superconvergent patch recovery, after Zienkiewicz and Zhu, for quadratic elements.

The *patch* of a vertex is the cells around it. A quadratic polynomial p is fitted to the values v
at the patch's Gauss points x, by least squares:

    minimise Σ (p(x) − v)².

A node's recovered value is a weighted mean of the polynomials of the patches that contain it.
"Boundary" here includes the interfaces between materials. A boundary vertex has too few cells on
one side, so its nodes take their values from the patches of interior vertices wherever they can.
"""

import numpy as np
from scipy import sparse

from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray
from nhcs_fem.utils.compiled import (
    StaticSize,
    inline_kernel,
    kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)

# An interior vertex's polynomial has the weight 1 at the nodes that are adjacent to it: the vertex
# itself and the middles of its edges. It has this weight at the other nodes of its patch.
OUTER_NODE_WEIGHT = 1e-3
# A boundary vertex's polynomial is fitted to two rings of cells. It has this weight at the adjacent
# nodes, and none elsewhere.
BOUNDARY_PATCH_WEIGHT = 1e-6
# This Tikhonov term, for each cell, settles the coefficients that too few points leave open.
REGULARISATION = 1e-9
# The covariance of a patch's points is shifted by this fraction of its trace, against round-off.
COVARIANCE_SHIFT = 1e-12
# On a surface in space the shift is far larger. It scales all directions alike, so that the small
# height above the tangent plane is not stretched into a coordinate to fit by.
SURFACE_COVARIANCE_SHIFT = 1e3


class PatchRecovery:
    """Fits a polynomial in each patch of a mesh, and evaluates those at the nodes.

    Parameters
    ----------
    cells : (cells, nodes per cell)
        The nodes of each quadratic cell, with the corners first.
    coordinates : (nodes, axes)
    shape_functions : (Gauss points, nodes per cell)
        Their values at the Gauss points. A cell has as many of those as it has corners.
    is_on_boundary : (nodes,)
    is_wanted : (nodes,)
        Only the wanted vertices get a patch. A node that is in no patch is left at zero.
    """

    def __init__(
        self,
        cells: IndexArray,
        coordinates: FloatArray,
        shape_functions: FloatArray,
        is_on_boundary: BoolArray,
        is_wanted: BoolArray,
    ) -> None:
        self._cells = cells
        self._coordinates = coordinates
        self._gauss_coordinates = np.ascontiguousarray(shape_functions @ coordinates[cells])
        self._is_on_boundary = is_on_boundary

        corner_count = len(shape_functions)
        corners = cells[:, :corner_count]
        row_starts = np.arange(len(cells) + 1) * corner_count
        cell_to_vertices = sparse.csr_array(
            (np.ones(corners.size, bool), corners.ravel(), row_starts),
            shape=(len(cells), len(coordinates)),
        )
        first_rings = cell_to_vertices.T.tocsr()
        is_vertex = np.diff(first_rings.indptr) > 0

        # A boundary vertex needs a patch only if one of its cells has no interior vertex.
        needs_wide_patch = np.zeros(len(coordinates), dtype=bool)
        needs_wide_patch[corners[is_on_boundary[corners].all(axis=1)]] = True
        self._centres = np.flatnonzero(is_vertex & (needs_wide_patch | ~is_on_boundary) & is_wanted)
        select_wide = sparse.diags_array(needs_wide_patch, dtype=bool)
        second_rings = select_wide @ first_rings @ cell_to_vertices @ first_rings
        patches = (first_rings + second_rings).tocsr()
        self._patch_starts = patches.indptr.astype(np.int64)
        self._patch_cells = patches.indices.astype(np.int64)

    def fit(self, values: FloatArray, node_corners: IndexArray) -> FloatArray:
        """Smooth values from (cells, Gauss points, components) to (nodes, components).

        `node_corners` (nodes per cell, 2) are the corners that each node of a cell lies between.
        """
        axis_count = self._coordinates.shape[1]
        monomial_count = (axis_count + 1) * (axis_count + 2) // 2
        first_sums, *other_sums = run_threaded(
            _fit_patches,
            len(self._centres),
            40 * values.size,
            self._centres,
            self._patch_starts,
            self._patch_cells,
            self._is_on_boundary,
            self._cells,
            node_corners,
            self._coordinates,
            self._gauss_coordinates,
            np.ascontiguousarray(values),
            static_size(axis_count),
            static_size(monomial_count),
            static_size(values.shape[2]),
        )
        sums = sum(other_sums, start=first_sums)
        # A node's row has its weighted sum of each component, and last the sum of the weights.
        weighted_values = sums[:, :-1]
        weights = sums[:, -1:]
        return weighted_values / np.maximum(weights, BOUNDARY_PATCH_WEIGHT)


@inline_kernel
def _evaluate_monomials(
    monomials: FloatArray,
    points: FloatArray,
    point: int,
    nodes: FloatArray,
    centre: int,
    whitening: FloatArray,
    axes: StaticSize,
) -> None:
    """Fill in 1, the ξ_i and the ξ_i ξ_j for one of `points`, relative to one of `nodes`.

    ξ = L⁻¹ (point − centre) are coordinates in which the patch is round, which keeps the fit well
    conditioned. `whitening` is the factor L of the patch's covariance, as `_cholesky` leaves it.
    """
    n = len(axes)
    monomials[0] = 1
    for i in range(n):
        coordinate = points[point * n + i] - nodes[centre * n + i]
        for j in range(i):
            coordinate -= whitening[i * n + j] * monomials[1 + j]
        monomials[1 + i] = coordinate * whitening[i * n + i]
    index = n + 1
    for i in range(n):
        for j in range(i + 1):
            monomials[index] = monomials[1 + i] * monomials[1 + j]
            index += 1


@inline_kernel
def _cholesky(matrix: FloatArray, rows: StaticSize, shift: float) -> None:
    """Overwrite the lower triangle of A with the factor L of A + shift I, its diagonal inverted."""
    n = len(rows)
    for i in range(n):
        for j in range(i + 1):
            entry = matrix[i * n + j]
            if i == j:
                entry += shift
            for k in range(j):
                entry -= matrix[i * n + k] * matrix[j * n + k]
            if i == j:
                matrix[i * n + j] = 1 / np.sqrt(max(entry, shift))
            else:
                matrix[i * n + j] = entry * matrix[j * n + j]


@inline_kernel
def _solve_cholesky(
    factor: FloatArray, solution: FloatArray, rows: StaticSize, columns: StaticSize
) -> None:
    """Overwrite B with the X of L Lᵀ X = B, for a factor from `_cholesky`."""
    n = len(rows)
    m = len(columns)
    for i in range(n):
        for j in range(m):
            for k in range(i):
                solution[i * m + j] -= factor[i * n + k] * solution[k * m + j]
            solution[i * m + j] *= factor[i * n + i]
    for i in range(n - 1, -1, -1):
        for j in range(m):
            for k in range(i + 1, n):
                solution[i * m + j] -= factor[k * n + i] * solution[k * m + j]
            solution[i * m + j] *= factor[i * n + i]


@kernel
def _fit_patches(
    start: int,
    stop: int,
    centres: IndexArray,
    patch_starts: IndexArray,
    patch_cells: IndexArray,
    is_on_boundary: BoolArray,
    cells: IndexArray,
    node_corners: IndexArray,
    coordinates: FloatArray,
    gauss_coordinates: FloatArray,
    gauss_values: FloatArray,
    axes: StaticSize,
    terms: StaticSize,
    components: StaticSize,
) -> FloatArray:
    """Fit the patches of a range of `centres`, and sum their weighted values at the nodes.

    Below, n counts the axes, t the polynomial's terms, and c the components of the values.

    Returns
    -------
    (nodes, c + 1)
        The last column is the sum of the weights.
    """
    n = len(axes)
    t = len(terms)
    c = len(components)
    points_per_cell = gauss_coordinates.shape[1]
    is_surface_in_space = points_per_cell <= n
    relative_shift = SURFACE_COVARIANCE_SHIFT if is_surface_in_space else COVARIANCE_SHIFT

    sums = np.zeros((len(coordinates), c + 1))
    last_centre_of_node = np.full(len(coordinates), -1)
    nodes = pointer(coordinates)
    points = pointer(gauss_coordinates)
    values = pointer(gauss_values)
    out = pointer(sums)
    whitening = stack_array(gauss_values, axes, axes)
    monomials = stack_array(gauss_values, terms)
    normal_matrix = stack_array(gauss_values, terms, terms)
    coefficients = stack_array(gauss_values, terms, components)

    for centre in centres[start:stop]:
        patch = patch_cells[patch_starts[centre] : patch_starts[centre + 1]]

        # Factorise the covariance of the Gauss points about the centre.
        for i in range(n * n):
            whitening[i] = 0
        for cell in patch:
            for point in range(cell * points_per_cell, (cell + 1) * points_per_cell):
                for i in range(n):
                    offset_i = points[point * n + i] - nodes[centre * n + i]
                    for j in range(i + 1):
                        offset_j = points[point * n + j] - nodes[centre * n + j]
                        whitening[i * n + j] += offset_i * offset_j
        for i in range(n * n):
            whitening[i] /= points_per_cell * len(patch)
        trace = 0.0
        for i in range(n):
            trace += whitening[i * n + i]
        _cholesky(whitening, axes, trace * relative_shift)

        # Solve the normal equations. The fit is to the differences from the patch's first value, so
        # that the regularisation leaves a constant exact.
        first_value = patch[0] * points_per_cell * c
        for i in range(t * t):
            normal_matrix[i] = 0
        for i in range(t * c):
            coefficients[i] = 0
        for cell in patch:
            for point in range(cell * points_per_cell, (cell + 1) * points_per_cell):
                _evaluate_monomials(monomials, points, point, nodes, centre, whitening, axes)
                for i in range(t):
                    for j in range(i + 1):
                        normal_matrix[i * t + j] += monomials[i] * monomials[j]
                    for j in range(c):
                        difference = values[point * c + j] - values[first_value + j]
                        coefficients[i * c + j] += monomials[i] * difference
        _cholesky(normal_matrix, terms, REGULARISATION * len(patch))
        _solve_cholesky(normal_matrix, coefficients, terms, components)

        # Evaluate the polynomial once at each node of the patch.
        for cell in patch:
            for local_node in range(len(node_corners)):
                node = cells[cell, local_node]
                first_corner = cells[cell, node_corners[local_node, 0]]
                second_corner = cells[cell, node_corners[local_node, 1]]
                is_adjacent = centre in (first_corner, second_corner)
                if last_centre_of_node[node] == centre:
                    continue
                if is_on_boundary[centre]:
                    if not is_adjacent:
                        continue
                    weight = BOUNDARY_PATCH_WEIGHT
                else:
                    weight = 1.0 if is_adjacent else OUTER_NODE_WEIGHT
                last_centre_of_node[node] = centre
                _evaluate_monomials(monomials, nodes, node, nodes, centre, whitening, axes)
                out[node * (c + 1) + c] += weight
                for j in range(c):
                    value = values[first_value + j]
                    for i in range(t):
                        value += monomials[i] * coefficients[i * c + j]
                    out[node * (c + 1) + j] += weight * value
    return sums
