"""Weighting the parameters of a part's shape, for the regression that learns the stress.

`fit.readout` fits a ridge regression at each *stress point*: a vertex, or a point on a curved
facet, at which a model gives the stress. Among its inputs are the parameters that move the
boundary. There may be dozens, but the stress at a point depends above all on the few linear
combinations of them that deform the cells around it. This module finds a basis in which those
combinations are large. They then need small weights, so the ridge penalty shrinks them least.

A node's *design velocity* is the derivative of its position with respect to a parameter. Let A be
the covariance (parameters, parameters) of the velocities over the nodes around a point, and let N
be the same after the best affine fit to them is subtracted. The basis is the eigenvectors of

    A / (tr A + a) + N / (tr N + a),

each scaled by √(LOCAL_WEIGHT · eigenvalue + GLOBAL_WEIGHT / parameters). The offset a is
FAINT_DEFORMATION² times the variance of the nodes' positions.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.learning.runtime.conditioning import ConditioningInput
from nhcs_fem.learning.runtime.stress_points import StressPoints
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix

# The next three values are heuristics. Raising this one lets the regression rely more on the
# combinations that deform a point's own cells.
LOCAL_WEIGHT = 1.0
# Raising this lets it rely more on all the others, which act on the point from afar.
GLOBAL_WEIGHT = 0.003
# A combination gets little weight if a unit change of it, which is half a parameter's range,
# deforms those cells by less than this fraction of their size.
FAINT_DEFORMATION = 0.1
# The fit of the velocities ignores singular values below this fraction of the largest. They belong
# to combinations that the training shapes hardly vary.
SINGULAR_VALUE_CUTOFF = 1e-6


def compute_shape_mixing(
    stress_points: StressPoints,
    discretisation: Discretisation,
    conditioning_inputs: Sequence[ConditioningInput],
) -> FloatArray:
    """Return each stress point's scaled linear combinations of the shape's parameters.

    Parameters
    ----------
    stress_points, discretisation
        Those of the model, on the unmoved shape.
    conditioning_inputs
        For each training sample, its moved mesh and the values of its shape parameters.

    Returns
    -------
    mixing : (stress points, combinations, parameters)
        There are as many combinations as parameters.
    """
    space = QuadraticSpace(discretisation.mesh, discretisation.case.curves)
    velocities = _fit_node_velocities(space, conditioning_inputs)
    averaging = _average_over_nearby_nodes(stress_points, space)

    def mean(values: FloatArray) -> FloatArray:
        means = averaging @ values.reshape(len(values), -1)
        return np.asarray(means).reshape(-1, *values.shape[1:])

    # Measuring from the mesh's corner limits the cancellation in the covariances below.
    lowest_corner, _ = discretisation.mesh.bounding_box
    x = space.coordinates - lowest_corner
    centre = mean(x)  # (points, axes)
    translation = mean(velocities)  # (points, axes, parameters)

    # (points, axes, axes)
    position_covariance = mean(x[:, :, None] * x[:, None]) - centre[:, :, None] * centre[:, None]
    # (points, axes of the velocity, axes of the position, parameters)
    cross_covariance = (
        mean(x[:, None, :, None] * velocities[:, :, None])
        - centre[:, None, :, None] * translation[:, :, None]
    )
    # (points, parameters, parameters): A, which has all the motion except the mean translation.
    velocity_covariance = (
        mean(velocities.swapaxes(1, 2) @ velocities) - translation.swapaxes(1, 2) @ translation
    )
    velocity_gradients = np.linalg.solve(position_covariance[:, None], cross_covariance)
    affine_covariance = (cross_covariance.swapaxes(2, 3) @ velocity_gradients).sum(axis=1)
    non_affine_covariance = velocity_covariance - affine_covariance  # N

    offsets = FAINT_DEFORMATION**2 * np.einsum("pii->p", position_covariance)
    metric = _normalise(velocity_covariance, offsets) + _normalise(non_affine_covariance, offsets)
    eigenvalues, eigenvectors = np.linalg.eigh(metric)
    parameter_count = eigenvalues.shape[1]
    scales = np.sqrt(LOCAL_WEIGHT * np.abs(eigenvalues) + GLOBAL_WEIGHT / parameter_count)
    return np.asarray(eigenvectors * scales[:, None]).swapaxes(1, 2)


def _fit_node_velocities(
    space: QuadraticSpace, conditioning_inputs: Sequence[ConditioningInput]
) -> FloatArray:
    """Fit the derivative of each node's position by each parameter: (nodes, axes, parameters)."""
    design_matrix = np.array([[1, *sample.shape_parameters] for sample in conditioning_inputs])
    shapes = [sample.geometry.discretisation for sample in conditioning_inputs]
    positions = np.array(
        [QuadraticSpace(shape.mesh, shape.case.curves).coordinates for shape in shapes]
    )
    pseudo_inverse = np.linalg.pinv(design_matrix, rcond=SINGULAR_VALUE_CUTOFF)
    slope_weights = pseudo_inverse[1:]  # The first row gives the intercept.
    return np.asarray(np.einsum("ps,sna->nap", slope_weights, positions - space.coordinates))


def _average_over_nearby_nodes(stress_points: StressPoints, space: QuadraticSpace) -> SparseMatrix:
    """Return the mean over the nodes of the cells that contain each point: (points, nodes)."""
    cell_count, nodes_per_cell = space.cells.shape
    cell_starts = np.arange(cell_count + 1) * nodes_per_cell
    incidence = sparse.csr_array((np.ones(space.cells.size), space.cells.ravel(), cell_starts))
    # Only the pattern of `cell_average` matters here: it marks the cells that contain each point.
    node_weights = stress_points.cell_average @ incidence
    is_nearby = (node_weights != 0).astype(float)
    return sparse.diags_array(1 / is_nearby.sum(axis=1)) @ is_nearby


def _normalise(matrices: FloatArray, offsets: FloatArray) -> FloatArray:
    """Divide each matrix by its trace plus an offset, so that a tiny matrix stays small."""
    traces = np.abs(np.einsum("pii->p", matrices))
    return np.asarray(matrices / (traces + offsets)[:, None, None])
