"""Fitting the stress read-out, which `runtime.readout` defines and applies.

Each stress point has a ridge regression of its own. Its inputs X are the stresses of the cells in
its patch, with their products with the features. Its outputs Y are the true stress less the mean
stress of the cells that contain the point. The regression minimises

    ‖W X − Y‖² + λ s ‖W‖²,

where s is the mean square of the inputs, so a large ridge λ leaves just that mean. One λ serves all
the points, and the validation set picks it.

The *read-out* is the learned map from the cells' stresses to the stress that a model reports. A
*stress point* is a vertex, or a point on a curved facet, at which a model gives the stress. Its
*patch* is the cells around it, and the *features* are a few numbers that describe the material and
the part's shape.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.data.sampling import select_farthest_points
from nhcs_fem.learning.fit.shape_mixing import compute_shape_mixing
from nhcs_fem.learning.runtime.query import QuerySolver
from nhcs_fem.learning.runtime.readout import (
    MaterialDescriptors,
    ReadoutWeights,
    compute_cell_inputs,
    compute_material_features,
    sorted_corner_points,
)
from nhcs_fem.learning.runtime.stress_points import StressPoints
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix

# A patch with fewer cells than this takes a second ring of them. In 2D that is always so, and in 3D
# it is so on the boundary.
MIN_PATCH_CELLS = 12

# The material's linear features are at most this many principal components of its descriptors.
MAX_LINEAR_FEATURES = 2
# A component is dropped if its singular value is below this fraction of the largest.
MIN_SINGULAR_VALUE = 0.05
# An anisotropic material also has between these numbers of Gaussian features, or none.
MIN_RADIAL_FEATURES = 3
MAX_RADIAL_FEATURES = 16
# The width of a Gaussian, relative to the mean distance to its two nearest neighbours.
RADIAL_WIDTH = 1.2
# The limit on the number of weights that all the Gaussian features may add.
MAX_RADIAL_WEIGHTS = 25_000_000
# The products with a feature are scaled by this, so the ridge shrinks them more than the stress.
FEATURE_SCALE = 0.3

# The values of λ that are tried, and the number of stress points on which they are tried.
RIDGES = 10.0 ** np.arange(-9, 2)
RIDGE_TRIAL_POINTS = 200
# With samples of norm 1, a mean square this small carries no information. Cells that are fixed at
# every corner give one.
NEGLIGIBLE_MEAN_SQUARE = 1e-16
# The patches that are fitted together hold about this many numbers, which bounds the memory.
BLOCK_SIZE = 4_000_000


class _MaterialBasis(NamedTuple):
    """The arrays that define the material's features, as in `ReadoutWeights`."""

    feature_map: FloatArray
    radial_basis: FloatArray


def fit_readout(solver: QuerySolver, training: Samples, validation: Samples) -> ReadoutWeights:
    """Fit the read-out to the solutions that a model's solver gives.

    The result's `error_scale` is 1 throughout. It is calibrated later, on the test set.
    """
    geometry = solver.geometry
    discretisation = geometry.discretisation
    stress_points = StressPoints(discretisation)
    patches = _find_patches(stress_points)
    basis = _fit_material_basis(discretisation, training, patch_entry_count=patches.nnz)
    shape_mixing = None
    if geometry.shape_parameter_count and training.conditioning_inputs:
        shape_mixing = compute_shape_mixing(
            stress_points, discretisation, training.conditioning_inputs
        )

    training_data = _RegressionData(solver, stress_points, training, basis, shape_mixing)
    validation_data = _RegressionData(solver, stress_points, validation, basis, shape_mixing)
    ridge = _choose_ridge(patches, training_data, validation_data)

    strain_count = len(discretisation.law.strain_operator)
    all_points = np.arange(stress_points.count)
    matrices = np.empty((patches.nnz, strain_count, training_data.inputs_per_cell))
    for points, entries in _split_into_blocks(patches, all_points, training_data):
        inputs = training_data.patch_inputs(points, patches.indices[entries])
        coefficients = next(_solve_ridge(inputs, training_data.outputs[points], np.array([ridge])))
        matrices[entries] = training_data.to_readout_matrices(points, coefficients)

    # The regression gives only the difference from the mean over the cells.
    point_of_entry = all_points.repeat(np.diff(patches.indptr))
    mean_weights = stress_points.cell_average[point_of_entry, patches.indices]
    matrices[:, :, :strain_count] += mean_weights[:, None, None] * np.eye(strain_count)
    return _pack_weights(discretisation, stress_points, patches, matrices, basis)


def make_mean_readout(solver: QuerySolver) -> ReadoutWeights:
    """Return the read-out that has learned nothing: each point takes the mean of its cells."""
    discretisation = solver.geometry.discretisation
    stress_points = StressPoints(discretisation)
    cell_average = stress_points.cell_average.sorted_indices()
    strain_count = len(discretisation.law.strain_operator)
    inputs_per_cell = strain_count * (1 + solver.geometry.shape_parameter_count)
    matrices = cell_average.data[:, None, None] * np.eye(strain_count, inputs_per_cell)
    no_features = _MaterialBasis(
        feature_map=np.empty((MaterialDescriptors(discretisation).count, 0)),
        radial_basis=np.empty((0, 1)),
    )
    return _pack_weights(discretisation, stress_points, cell_average, matrices, no_features)


def _pack_weights(
    discretisation: Discretisation,
    stress_points: StressPoints,
    patches: SparseMatrix,
    matrices: FloatArray,
    basis: _MaterialBasis,
) -> ReadoutWeights:
    """Collect the weights, in the types in which a model file stores them."""
    return ReadoutWeights(
        corner_points=sorted_corner_points(discretisation).astype(np.int64),
        curved_facet_cells=stress_points.curved_facets.cells.astype(np.int64),
        curved_facet_points=stress_points.curved_facets.nodes.astype(np.int64),
        patch_starts=patches.indptr.astype(np.int64),
        patch_cells=patches.indices.astype(np.int32),
        matrices=matrices.astype(np.float32),
        feature_map=basis.feature_map,
        error_scale=np.ones(len(discretisation.material_index)),
        radial_basis=basis.radial_basis,
    )


def _find_patches(stress_points: StressPoints) -> SparseMatrix:
    """Return a matrix (points, cells) whose pattern is the patch of each stress point.

    A patch has the cells of the point's own material around its vertex, or around the two vertices
    between which it lies.
    """
    vertex_rings = stress_points.cell_average[: stress_points.vertex_point_count]
    vertex_rings = (vertex_rings != 0).astype(float)
    first_ring = stress_points.vertex_interpolation @ vertex_rings
    is_small = np.diff(first_ring.indptr) < MIN_PATCH_CELLS
    small_patches = sparse.diags_array(is_small.astype(float)) @ first_ring
    second_ring = small_patches @ vertex_rings.T @ vertex_rings
    return (first_ring + second_ring).tocsr().sorted_indices()


def _fit_material_basis(
    discretisation: Discretisation, training: Samples, patch_entry_count: int
) -> _MaterialBasis:
    """Choose the features that describe how the training samples' materials differ."""
    case = discretisation.case
    law = discretisation.law
    describe = MaterialDescriptors(discretisation)
    descriptors = np.array([describe(training.data, column) for column in range(len(training))])
    if any(case.parameters[name].is_field for name in case.material_parameters):
        # The mean of a random material says nothing of the stress at a point.
        feature_map: FloatArray = np.empty((describe.count, 0))
    else:
        feature_map = _fit_feature_map(descriptors)

    max_radial_count = 0
    if not law.is_diagonal:
        weights_per_feature = patch_entry_count * len(law.strain_operator) ** 2
        max_radial_count = min(MAX_RADIAL_FEATURES, MAX_RADIAL_WEIGHTS // weights_per_feature)
    radial_basis = _place_radial_basis(descriptors @ feature_map, max_radial_count)
    return _MaterialBasis(feature_map, radial_basis)


def _fit_feature_map(descriptors: FloatArray) -> FloatArray:
    """Return the affine map to the descriptors' principal components, each from −1 to 1.

    `descriptors` has shape (samples, descriptors), and its first column is the constant 1.
    """
    centre = (descriptors.max(axis=0) + descriptors.min(axis=0)) / 2
    extent = np.ptp(descriptors, axis=0)
    varies = extent > 1e-9 * (1e-3 + np.abs(centre))
    scales = 1 / np.where(varies, extent, np.inf)
    standardised = (descriptors - descriptors.mean(axis=0)) * scales
    _, singular_values, directions = np.linalg.svd(standardised, full_matrices=False)
    is_significant = singular_values > MIN_SINGULAR_VALUE * singular_values[0]
    feature_map = scales[:, None] * directions[is_significant][:MAX_LINEAR_FEATURES].T
    feature_map[0] -= centre @ feature_map
    return np.asarray(feature_map / np.abs(descriptors @ feature_map).max(axis=0))


def _place_radial_basis(features: FloatArray, max_count: int) -> FloatArray:
    """Centre Gaussians on some samples' features, far apart. Each row is a centre and a width."""
    no_basis = np.empty((0, features.shape[1] + 1))
    if features.size == 0 or max_count < MIN_RADIAL_FEATURES:
        return no_basis
    distinct_count = len(np.unique(features.round(9), axis=0))
    centres = features[select_farthest_points(features, min(max_count, distinct_count))]
    if len(centres) < MIN_RADIAL_FEATURES:
        return no_basis
    # Each centre's smallest distance, in column 0, is to itself.
    two_nearest = np.sort(cdist(centres, centres), axis=1)[:, 1:3]
    return np.column_stack([centres, RADIAL_WIDTH * two_nearest.mean(axis=1)])


class _RegressionData:
    """The inputs and outputs of the regressions for one set of samples.

    Each sample is divided by the norm of its true stress. Samples that have no stress, or on which
    the model's iteration failed, are left out.

    Attributes
    ----------
    cell_inputs : (cells, inputs per cell, samples)
        The cells' stresses, and their products with the features.
    inputs_per_cell
        The length of that array's second axis.
    outputs : (stress points, strain components, samples)
        What the regression should add to the mean over each point's cells.
    """

    def __init__(
        self,
        solver: QuerySolver,
        stress_points: StressPoints,
        samples: Samples,
        basis: _MaterialBasis,
        shape_mixing: FloatArray | None,
    ) -> None:
        assert samples.stress is not None
        discretisation = solver.geometry.discretisation
        law = discretisation.law
        data = samples.data
        cell_count = len(discretisation.material_index)
        strain_count = len(law.strain_operator)
        material_feature_count = basis.feature_map.shape[1] + len(basis.radial_basis)
        feature_count = material_feature_count + solver.geometry.shape_parameter_count
        self.inputs_per_cell = strain_count * (1 + feature_count)

        describe = MaterialDescriptors(discretisation)
        solved = solver.solve(data, conditioning_inputs=samples.conditioning_inputs)
        norms = np.linalg.norm(samples.stress, axis=(0, 1))
        columns = np.flatnonzero((solved.steps > 0) & (norms > 0))
        self.cell_inputs = np.empty((cell_count, self.inputs_per_cell, len(columns)))
        for index, column in enumerate(columns.tolist()):
            gradient = discretisation.space.gradient(solved.values[column])
            elastic_gradient = law.elastic_gradient(gradient, data.thermal_strain_of(column))
            inputs = compute_cell_inputs(
                discretisation,
                solver.weights,
                conditioned=solved.conditioned.get(column),
                material=data.material_of(column),
                gradient=elastic_gradient[:, 0],
                material_features=compute_material_features(describe(data, column), *basis),
            )
            self.cell_inputs[:, :, index] = inputs / norms[column]

        cell_stresses = self.cell_inputs[:, :strain_count].reshape(cell_count, -1)
        mean_stress = stress_points.cell_average @ cell_stresses
        mean_stress = mean_stress.reshape(stress_points.count, strain_count, len(columns))
        self.outputs = samples.stress[..., columns] / norms[columns] - mean_stress

        # The regression at each point sees [1, features] through this matrix. What is scaled down
        # needs larger weights, so the ridge shrinks it more.
        scales = np.diag([1] + [FEATURE_SCALE] * feature_count)
        self._mixing = np.tile(scales, (stress_points.count, 1, 1))
        if shape_mixing is not None:
            parameter_count = shape_mixing.shape[1]
            self._mixing[:, -parameter_count:, -parameter_count:] = shape_mixing

    def patch_inputs(self, points: IndexArray, cells: IndexArray) -> FloatArray:
        """Return the inputs (points, inputs, samples) of some points' regressions.

        `cells` has shape (points, patch size), and lists the patch of each point.
        """
        point_count, patch_size = cells.shape
        sample_count = self.cell_inputs.shape[2]
        factor_count = self._mixing.shape[1]
        strain_count = self.inputs_per_cell // factor_count
        inputs = self.cell_inputs[cells].reshape(
            point_count, patch_size, factor_count, strain_count * sample_count
        )
        mixed = np.asarray(self._mixing[points, None] @ inputs)
        return mixed.reshape(point_count, patch_size * self.inputs_per_cell, sample_count)

    def to_readout_matrices(self, points: IndexArray, coefficients: FloatArray) -> FloatArray:
        """Convert coefficients on the `patch_inputs` to matrices on the unmixed `cell_inputs`.

        The result has shape (points, patch size, strain components, inputs per cell).
        """
        point_count, strain_count, _ = coefficients.shape
        factor_count = self._mixing.shape[1]
        by_factor = coefficients.reshape(point_count, strain_count, -1, factor_count, strain_count)
        unmixed = self._mixing[points, None, None].swapaxes(3, 4) @ by_factor
        by_cell = unmixed.reshape(point_count, strain_count, -1, self.inputs_per_cell)
        return np.asarray(by_cell.swapaxes(1, 2))


def _choose_ridge(
    patches: SparseMatrix, training: _RegressionData, validation: _RegressionData
) -> float:
    """Return the ridge that gives the least validation error on a spread of the stress points."""
    point_count = patches.shape[0]
    trial_points = np.unique(np.linspace(0, point_count - 1, RIDGE_TRIAL_POINTS).astype(int))
    squared_errors = np.zeros(len(RIDGES))
    for points, entries in _split_into_blocks(patches, trial_points, training):
        cells = patches.indices[entries]
        fits = _solve_ridge(training.patch_inputs(points, cells), training.outputs[points], RIDGES)
        validation_inputs = validation.patch_inputs(points, cells)
        for index, coefficients in enumerate(fits):
            residuals = coefficients @ validation_inputs - validation.outputs[points]
            squared_errors[index] += np.sum(residuals**2)
    return float(RIDGES[squared_errors.argmin()])


def _split_into_blocks(
    patches: SparseMatrix, points: IndexArray, data: _RegressionData
) -> Iterator[tuple[IndexArray, IndexArray]]:
    """Split stress points into blocks whose patches have one size, and can be fitted together.

    Yield each block's points, and their entries (points, patch size) in the pattern of `patches`.
    """
    patch_sizes = np.diff(patches.indptr)[points]
    numbers_per_cell = data.cell_inputs[0].size
    for patch_size in np.unique(patch_sizes):
        group = points[patch_sizes == patch_size]
        block_count = min(len(group), 1 + len(group) * patch_size * numbers_per_cell // BLOCK_SIZE)
        for block in np.array_split(group, block_count):
            yield block, patches.indptr[block, None] + np.arange(patch_size)


def _solve_ridge(
    inputs: FloatArray, outputs: FloatArray, ridges: FloatArray
) -> Iterator[FloatArray]:
    """Yield the coefficients W of a block of regressions, for each ridge in turn.

    W = Y Xᵀ (X Xᵀ + λ s I)⁻¹ = Y (Xᵀ X + λ s I)⁻¹ Xᵀ. The smaller Gram matrix is used.

    Parameters
    ----------
    inputs : (points, inputs, samples)
        X.
    outputs : (points, strain components, samples)
        Y.
    ridges
        The values of λ.
    """
    _, input_count, sample_count = inputs.shape
    transposed = inputs.transpose(0, 2, 1)
    uses_dual_form = sample_count < input_count
    if uses_dual_form:
        gram = transposed @ inputs
        right_side = outputs
    else:
        gram = inputs @ transposed
        right_side = outputs @ transposed
    mean_square = np.einsum("pii->p", gram) / input_count + NEGLIGIBLE_MEAN_SQUARE
    penalty = mean_square[:, None, None] * np.eye(gram.shape[1])
    for ridge in ridges:
        solution = np.linalg.solve(gram + ridge * penalty, right_side.transpose(0, 2, 1))
        coefficients = solution.transpose(0, 2, 1)
        yield coefficients @ transposed if uses_dual_form else coefficients
