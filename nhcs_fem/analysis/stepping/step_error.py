"""The local error of a step in time, relative to how far the answer has moved."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nhcs_fem.analysis.stepping.schemes import State
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.utils.arrays import Array, norm

ROUNDING = 1e-7  # of the answer's norm: a change below this is not resolved
# A deformation below this share of the whole change is lost in the linear solver's tolerance.
SMALLEST_DEFORMATION = 1e-3


class StepErrors:
    """Measures each step by the third divided difference of u. Unlike a rate's, that of a stiff mode stays bounded.

    A solid's error is the larger of two: that of its deformation alone, and that of its motion without the rigid
    velocity that it started with. So a fast flight neither hides a vibration nor changes the steps.
    """

    def __init__(self, discretisation: Discretisation, first: State, error_constant: float) -> None:
        self._first = first
        self._error_constant = error_constant
        self._rigid = _RigidMotions(discretisation) if discretisation.dofs_per_node > 1 else None
        self._drift = self._rigid.part_of(first.rate) if self._rigid else 0.0
        self._largest_change = 0.0
        self._largest_deformation = 0.0

    def note(self, state: State) -> None:
        """Keep track of how far the answer has moved."""
        change = state.values - self._first.values - state.time * self._drift
        self._largest_change = max(self._largest_change, norm(change))
        if self._rigid:
            self._largest_deformation = max(
                self._largest_deformation, norm(change - self._rigid.part_of(change))
            )

    def of_last_step(self, states: Sequence[State]) -> float:
        """Estimate the relative error of the step that ends the last four states."""
        times = np.array([state.time for state in states])
        last = states[-1].values
        weights = 1 / ((times[:, None] - times) / (times[-1] - times[-2]) + np.eye(4)).prod(axis=1)
        third = sum(
            weight * (state.values - last)
            for weight, state in zip(weights[:3], states, strict=False)
        )
        error = np.asarray(6 * self._error_constant * third)
        noise = ROUNDING * norm(last) + 1e-300
        relative = norm(error) / (self._largest_change + noise)
        if self._rigid is None:
            return relative
        deformation = (
            self._largest_deformation + SMALLEST_DEFORMATION * self._largest_change + noise
        )
        return max(relative, norm(error - self._rigid.part_of(error)) / deformation)


class _RigidMotions:
    """Projects a field on the rigid motions of each connected body."""

    def __init__(self, discretisation: Discretisation) -> None:
        mesh = discretisation.mesh
        space = discretisation.space
        motions = discretisation.law.near_null_space(
            space.points @ mesh.frame.T
        )  # (nodes, components, motions)
        count = motions.shape[2]
        body_of_node = mesh.component_of_vertex[mesh.cells[space.cell_of_node, 0]]
        columns = np.broadcast_to(
            body_of_node[:, None, None] * count + np.arange(count), motions.shape
        )
        self._basis = sparse.csr_array(
            (motions.ravel(), columns.ravel(), np.arange(discretisation.dof_count + 1) * count)
        )
        self._gram = splu((self._basis.T @ self._basis).tocsc())

    def part_of(self, field: Array) -> Array:
        return np.asarray(self._basis @ self._gram.solve(self._basis.T @ field))
