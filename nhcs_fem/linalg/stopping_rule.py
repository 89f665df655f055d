"""The rule that says when an iterate u of A u = b is accurate enough. Every solver uses it.

The relative residual ‖b − A u‖ / ‖b‖ says nothing when a few rows dwarf the others, as those of a
stiff part or of a penalty do. So besides a small relative residual, an answer must have

- a small error beside its own variation, where the preconditioned residual estimates the error, and
- a small residual beside the internal forces, on which reactions and stresses depend.

The *variation* of a field is its norm about the mean of each component, so a constant offset does
not change it. Its *magnitude* is its plain Euclidean norm.
"""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.linalg.equations import EPSILON, ForceBalance
from nhcs_fem.utils.arrays import BoolArray, FloatArray
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, stack_array, static_size
from nhcs_fem.utils.errors import InputError

DEFAULT_TOLERANCE = 1e-8
# The residual, relative to the internal forces, may be this many times the tolerance.
FORCE_TOLERANCE_FACTOR = 100
# A matrix whose round-off leaves a larger relative error is singular for any practical purpose.
SINGULAR_ERROR = 1e-3
# A variation below this fraction of the magnitude is only the round-off of the data.
CONSTANT_FIELD_THRESHOLD = 32 * EPSILON
# The round-off of the internal forces would spoil a right-hand side below this fraction of them.
MIN_LOAD_FRACTION = 100 * EPSILON / SINGULAR_ERROR


def check_tolerance(tolerance: float) -> float:
    """Return a user's tolerance as a float, or raise `InputError` unless it is between 0 and 1."""
    if not isinstance(tolerance, float | np.floating) or not 0 < tolerance < 1:
        raise InputError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
    return float(tolerance)


@dataclass(frozen=True)
class StoppingThresholds:
    """The limits that an iterate must meet. Each array has an entry for each column of a batch.

    Attributes
    ----------
    variation, magnitude
        The two norms of the iterate, which the module's docstring defines.
    max_error
        The largest acceptable norm of the error.
    max_residual_norm
        The largest acceptable norm of the residual.
    is_resolved
        Whether float64 can hold the variation to the tolerance, beside the field's offset.
    """

    variation: FloatArray
    magnitude: FloatArray
    max_error: FloatArray
    max_residual_norm: FloatArray
    is_resolved: BoolArray


class StoppingRule:
    """The stopping rule at one tolerance, for the fields of one problem.

    Parameters
    ----------
    tolerance
        The relative accuracy. It is capped at `SINGULAR_ERROR`, since an iterate that met a looser
        one could not be told from that of a singular matrix.
    dofs_per_node
        The number of components of a field.
    counted_dofs : (dofs,) bool
        The degrees of freedom that have values, and so count in the norms of a field.
    """

    def __init__(self, tolerance: float, dofs_per_node: int, counted_dofs: BoolArray) -> None:
        self.tolerance = min(tolerance, SINGULAR_ERROR)
        self.dofs_per_node = dofs_per_node
        self.counted_dofs = counted_dofs

    def thresholds(
        self, u: FloatArray, balance: ForceBalance, load_norm: FloatArray
    ) -> StoppingThresholds:
        """Work out the limits for a batch of iterates, given their balance of forces.

        `load_norm` is ‖b‖, the norm of the residual with only the Dirichlet values in place.
        """
        variation, magnitude = variation_and_magnitude(
            u, self.counted_dofs, static_size(self.dofs_per_node), static_size(u.shape[1])
        )
        # A constant field has no internal forces to compare the residual with.
        is_varying = variation > CONSTANT_FIELD_THRESHOLD * magnitude
        force_scale = np.where(
            is_varying, FORCE_TOLERANCE_FACTOR * balance.internal_force_norm, np.inf
        )
        max_error = np.maximum(self.tolerance * variation, EPSILON * magnitude)
        return StoppingThresholds(
            variation=variation,
            magnitude=magnitude,
            max_error=max_error,
            max_residual_norm=self.tolerance * np.minimum(load_norm, force_scale),
            is_resolved=max_error <= self.tolerance * variation,
        )


def measure_load_norm(lift_balance: ForceBalance) -> FloatArray:
    """Return the ‖b‖ that residuals are measured against.

    It comes from the balance of the field that has only the Dirichlet values in place. By symmetry,
    the forces of those values may cancel at every free node. b is then mere round-off, which no
    solve could reduce any further, and a small fraction of the forces themselves is the scale.
    """
    residual_norm = lift_balance.residual_norm
    least_norm = MIN_LOAD_FRACTION * lift_balance.internal_force_norm
    return np.where(residual_norm > 0, np.maximum(residual_norm, least_norm), 0)


@kernel
def variation_and_magnitude(
    u: FloatArray, counted_dofs: BoolArray, dofs_per_node: StaticSize, lanes: StaticSize
) -> tuple[FloatArray, FloatArray]:
    """Return the variation and the magnitude of each column of a batch, over the counted rows."""
    component_count = len(dofs_per_node)
    lane_count = len(lanes)
    node_count = len(u) // component_count
    u_data = pointer(u)
    # Each of these has a slot for each component and lane. The sums are taken about an origin,
    # which is the first counted value, or else an offset in the field would cancel their digits.
    origins = stack_array(u, dofs_per_node, lanes)
    sums = stack_array(u, dofs_per_node, lanes)
    square_sums = stack_array(u, dofs_per_node, lanes)
    value_counts = np.zeros(component_count)
    for component in range(component_count):
        first_dof = component
        while first_dof + component_count < len(u) and not counted_dofs[first_dof]:
            first_dof += component_count
        for lane in range(lane_count):
            slot = component * lane_count + lane
            origins[slot] = u_data[first_dof * lane_count + lane]
            sums[slot] = 0
            square_sums[slot] = 0

    for node in range(node_count):
        for component in range(component_count):
            if counted_dofs[node * component_count + component]:
                value_counts[component] += 1
                for slot in range(component * lane_count, component * lane_count + lane_count):
                    value = u_data[node * component_count * lane_count + slot] - origins[slot]
                    sums[slot] += value
                    square_sums[slot] += value * value

    squared_variation = np.zeros(lane_count)
    squared_magnitude = np.zeros(lane_count)
    for slot in range(component_count * lane_count):
        count = value_counts[slot // lane_count]
        if count > 0:
            squares_about_mean = max(square_sums[slot] - sums[slot] ** 2 / count, 0.0)
            squared_variation[slot % lane_count] += squares_about_mean
            mean = origins[slot] + sums[slot] / count
            squared_magnitude[slot % lane_count] += squares_about_mean + count * mean**2
    return np.sqrt(squared_variation), np.sqrt(squared_magnitude)
