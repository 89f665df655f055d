"""Weighting a shape's parameters for the read-out at each stress point.

A shape may have dozens of parameters, but the stress at a point depends above all on the few
mixtures of them that strain or bend the cells around it. The ridge regression of `fit.readout` is
given the parameters in a basis in which those mixtures are large, so it shrinks them least.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.learning.runtime.conditioning import ConditioningInput
from nhcs_fem.learning.runtime.stress_points import StressPoints
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix

# The squared size that is given to the mixtures that deform a point's own cells, and the squared
# size that is shared among all the parameters.
LOCAL_WEIGHT = 1.0
GLOBAL_WEIGHT = 0.003
# A mixture fades out if it deforms those cells by less than this fraction of their size.
FAINT_DEFORMATION = 0.1


def compute_shape_mixing(
    stress_points: StressPoints,
    discretisation: Discretisation,
    conditioning_inputs: Sequence[ConditioningInput],
) -> FloatArray:
    """Return each stress point's scaled mixtures of the shape's parameters.

    Parameters
    ----------
    stress_points, discretisation
        Those of the model, on the unmoved shape.
    conditioning_inputs
        The shapes of the training samples.

    Returns
    -------
    mixing : (stress points, mixtures, parameters)
        There are as many mixtures as parameters.
    """
    space = QuadraticSpace(discretisation.mesh, discretisation.case.curves)
    velocities = _fit_node_velocities(space, conditioning_inputs)
    averaging = _average_over_nearby_nodes(stress_points, space)

    def mean(values: FloatArray) -> FloatArray:
        means = averaging @ values.reshape(len(values), -1)
        return np.asarray(means).reshape(-1, *values.shape[1:])

    # These are covariances over the nodes around each point: of their positions x, between x and
    # their velocities, and of the velocities. The last leaves out only a translation.
    x = space.coordinates - discretisation.mesh.bounding_box[0]
    centre = mean(x)
    translation = mean(velocities)
    spread = mean(x[:, :, None] * x[:, None]) - centre[:, :, None] * centre[:, None]
    cross = (
        mean(x[:, None, :, None] * velocities[:, :, None])
        - centre[:, None, :, None] * translation[:, :, None]
    )
    straining = (
        mean(velocities.swapaxes(1, 2) @ velocities) - translation.swapaxes(1, 2) @ translation
    )
    # Bending is what remains of the velocities after their best affine fit.
    affine_part = (cross.swapaxes(2, 3) @ np.linalg.solve(spread[:, None], cross)).sum(axis=1)
    bending = straining - affine_part

    floor = FAINT_DEFORMATION**2 * np.einsum("pii->p", spread)
    metric = _normalise(straining, floor) + _normalise(bending, floor)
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
    slope_weights = np.linalg.pinv(design_matrix, 1e-6)[1:]
    return np.asarray(np.einsum("ps,sna->nap", slope_weights, positions - space.coordinates))


def _average_over_nearby_nodes(stress_points: StressPoints, space: QuadraticSpace) -> SparseMatrix:
    """Return the mean over the nodes of the cells that contain each point: (points, nodes)."""
    cell_count, nodes_per_cell = space.cells.shape
    cell_starts = np.arange(cell_count + 1) * nodes_per_cell
    incidence = sparse.csr_array((np.ones(space.cells.size), space.cells.ravel(), cell_starts))
    is_nearby = (stress_points.cell_average @ incidence != 0).astype(float)
    return sparse.diags_array(1 / is_nearby.sum(axis=1)) @ is_nearby


def _normalise(matrices: FloatArray, floor: FloatArray) -> FloatArray:
    """Scale each matrix to a trace of about 1, unless its trace is small beside its `floor`."""
    traces = np.abs(np.einsum("pii->p", matrices))
    return np.asarray(matrices / (traces + floor)[:, None, None])
