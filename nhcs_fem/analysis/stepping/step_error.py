"""The local error of a step in time, relative to how far the solution has moved.

A step of length h has the error C h³ ∂³u/∂t³, where C is the scheme's error constant. The third
derivative is taken from the divided differences of u itself. Unlike the differences of a rate,
those stay bounded in a stiff mode.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nhcs_fem.analysis.stepping.time_scheme import TimeState
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.utils.arrays import TINY, FloatArray, norm

# A change below this fraction of the solution's norm counts as noise, and shortens no step.
NOISE_FRACTION = 1e-7
# A deformation below this fraction of the whole change is lost in the linear solver's tolerance.
MIN_DEFORMATION_FRACTION = 1e-3


class StepErrorEstimator:
    """Estimates the relative error of each step of one transient solve.

    A solid's error is the larger of two: that of its deformation alone, and that of its motion
    without the rigid velocity that it started with. So a fast rigid motion neither hides a
    vibration nor changes the steps.
    """

    def __init__(
        self, discretisation: Discretisation, initial_state: TimeState, error_constant: float
    ) -> None:
        self._initial_values = initial_state.values
        self._error_constant = error_constant
        self._rigid_motions: _RigidMotions | None = None
        self._initial_rigid_velocity: FloatArray | float = 0.0
        if discretisation.law.is_solid:
            self._rigid_motions = _RigidMotions(discretisation)
            self._initial_rigid_velocity = self._rigid_motions.project(initial_state.rate)
        self._largest_change = 0.0
        self._largest_deformation = 0.0

    def record_state(self, state: TimeState) -> None:
        """Keep track of how far the solution has moved."""
        change = state.values - self._initial_values - state.time * self._initial_rigid_velocity
        self._largest_change = max(self._largest_change, norm(change))
        if self._rigid_motions:
            deformation = norm(change - self._rigid_motions.project(change))
            self._largest_deformation = max(self._largest_deformation, deformation)

    def estimate(self, states: Sequence[TimeState]) -> float:
        """Estimate the relative error of the step that ends the last of four states."""
        # The third derivative is 6 times the third divided difference.
        error = 6 * self._error_constant * _scaled_third_difference(states)
        noise = NOISE_FRACTION * norm(states[-1].values) + TINY
        relative_error = norm(error) / (self._largest_change + noise)
        if self._rigid_motions is None:
            return relative_error
        deformation_error = norm(error - self._rigid_motions.project(error))
        deformation_scale = (
            self._largest_deformation + MIN_DEFORMATION_FRACTION * self._largest_change + noise
        )
        return max(relative_error, deformation_error / deformation_scale)


def _scaled_third_difference(states: Sequence[TimeState]) -> FloatArray:
    """Compute the third divided difference of four states' values, times h³ of the last step."""
    times = np.array([state.time for state in states])
    gaps = (times[:, None] - times) / (times[-1] - times[-2])
    weights = 1 / (gaps + np.eye(4)).prod(axis=1)
    # The weights add up to zero, so the last state can be subtracted, and an offset cancels.
    last_values = states[-1].values
    terms = zip(weights[:3], states[:3], strict=True)
    return np.asarray(sum(weight * (state.values - last_values) for weight, state in terms))


class _RigidMotions:
    """The rigid motions of each connected body of a mesh."""

    def __init__(self, discretisation: Discretisation) -> None:
        mesh = discretisation.mesh
        space = discretisation.space
        # Shape: (nodes, components, motions).
        motions = discretisation.law.near_null_space(space.points @ mesh.frame.T)
        motion_count = motions.shape[2]
        body_of_node = mesh.component_of_vertex[mesh.cells[space.cell_of_node, 0]]
        # The basis has a row for each degree of freedom, and a column for each motion of each body.
        columns = body_of_node[:, None, None] * motion_count + np.arange(motion_count)
        columns = np.broadcast_to(columns, motions.shape)
        row_starts = np.arange(discretisation.dof_count + 1) * motion_count
        self._basis = sparse.csr_array((motions.ravel(), columns.ravel(), row_starts))
        self._gram_factor = splu((self._basis.T @ self._basis).tocsc())

    def project(self, field: FloatArray) -> FloatArray:
        """Return the rigid motion that is nearest to a field, by least squares."""
        return np.asarray(self._basis @ self._gram_factor.solve(self._basis.T @ field))
