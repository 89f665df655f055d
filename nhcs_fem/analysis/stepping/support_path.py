"""The path along which load steps take the supports of a solid to their prescribed displacements."""

import numpy as np
from scipy.spatial.transform import Rotation

from nhcs_fem.discrete.constraints.constraints import Constraints
from nhcs_fem.utils.arrays import Array

LEAST_TURN = np.radians(10)  # A smaller turn is as well followed along its chords.
MOSTLY_RIGID = (
    0.5  # of a support's motion about its centre: what may be left once its rotation is taken out
)


class SupportPath:
    """Moves each Dirichlet value in a straight line, unless its support turns as a whole. That follows its arcs.

    Along its chords, a support that turns by a right angle would shrink by 30% on the way, and crush the body.

    Parameters
    ----------
    points : (nodes, axes)
        The positions of the nodes. A scalar problem or a ring gives None, since nothing turns there.
    start, end : (fixed,)
        The constraints' values.
    """

    def __init__(
        self, constraints: Constraints, points: Array | None, start: Array, end: Array
    ) -> None:
        self._start = start
        self._end = end
        self._turns: list[tuple[Array, Array, Array, Array]] = []
        if points is None or start.any():
            return
        for rows in constraints.fully_fixed_rows():
            positions = points[constraints.fixed_dofs[rows[:, 0]] // points.shape[1]]
            self._add_turn(rows, positions)

    def _add_turn(self, rows: Array, positions: Array) -> None:
        axes = positions.shape[1]
        moved = positions + self._end[rows]
        arms = np.pad(positions - positions.mean(axis=0), ((0, 0), (0, 3 - axes)))
        moved_arms = np.pad(moved - moved.mean(axis=0), ((0, 0), (0, 3 - axes)))
        turn = _best_turn(arms, moved_arms, axes)
        strain = Rotation.from_rotvec(-turn).apply(moved_arms) - arms
        if np.linalg.norm(turn) > LEAST_TURN and np.linalg.norm(
            strain
        ) < MOSTLY_RIGID * np.linalg.norm(moved_arms - arms):
            self._turns.append((rows, turn, arms, strain))

    def at(self, share: float) -> Array:
        """Give the constraints' values when a share of the way is done."""
        if share == 1:
            return self._end
        values = self._start + share * (self._end - self._start)
        for rows, turn, arms, strain in self._turns:
            turned = Rotation.from_rotvec(share * turn).apply(arms + share * strain) - arms
            values[rows] = share * self._end[rows].mean(axis=0) + turned[:, : rows.shape[1]]
        return values


def _best_turn(arms: Array, moved_arms: Array, axes: int) -> Array:
    """Fit a rotation vector to some vectors before and after. It is zero if they are too few to fix it."""
    if axes == 2:
        angle = np.arctan2(np.cross(arms, moved_arms)[:, 2].sum(), (arms * moved_arms).sum())
        return np.array([0, 0, angle])
    left, sizes, right = np.linalg.svd(moved_arms.T @ arms)
    if sizes[1] <= 1e-9 * sizes[0]:
        return np.zeros(3)
    left[:, 2] *= np.linalg.det(left @ right)
    return np.asarray(Rotation.from_matrix(left @ right).as_rotvec())
