"""The path along which load steps take the Dirichlet values to their prescribed ones.

Each value moves in a straight line, unless it belongs to a support that turns as a whole. The
nodes of such a support follow circular arcs. If they moved in straight lines, a support that turns
by a right angle would shrink by 30% on the way, and crush the body.

An *arm* is the vector from the centre of a support to one of its nodes.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from nhcs_fem.discrete.constraints.constraints import Constraints
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.utils.arrays import FloatArray, IndexArray

# A smaller rotation than this is followed well enough along straight lines.
MIN_ROTATION = np.radians(10)
# A support turns as a whole if less than this fraction of its motion about its centre is left once
# the rotation is taken out. The value is a heuristic.
MAX_DEFORMATION_FRACTION = 0.5


class _TurningSupport(NamedTuple):
    """A support whose arms end up at R (arms + deformation), for a rotation R."""

    rows: IndexArray  # (nodes, axes): its entries among the Dirichlet values
    rotation_vector: FloatArray  # (3,)
    arms: FloatArray  # (nodes, 3)
    deformation: FloatArray  # (nodes, 3)


class DirichletPath:
    """The Dirichlet values as a function of the load factor.

    Parameters
    ----------
    points : (nodes, axes)
        The positions of the nodes, or None if no support can turn.
    start, end : (fixed dofs,)
        The Dirichlet values at load factors of 0 and 1. Supports turn only if `start` is zero.
    """

    def __init__(
        self,
        constraints: Constraints,
        points: FloatArray | None,
        start: FloatArray,
        end: FloatArray,
    ) -> None:
        self._start = start
        self._end = end
        self._turning_supports: list[_TurningSupport] = []
        if points is None or start.any():
            return
        for rows in constraints.fully_fixed_rows():
            nodes = constraints.fixed_dofs[rows[:, 0]] // points.shape[1]
            support = _fit_turning_support(rows, points[nodes], displacements=end[rows])
            if support is not None:
                self._turning_supports.append(support)

    def values_at(self, load_factor: float) -> FloatArray:
        """Return the Dirichlet values at a load factor from 0 to 1. Shape: (fixed dofs,)."""
        if load_factor == 1:
            return self._end
        values = self._start + load_factor * (self._end - self._start)
        for support in self._turning_supports:
            rotation = Rotation.from_rotvec(load_factor * support.rotation_vector)
            arms = rotation.apply(support.arms + load_factor * support.deformation)
            axis_count = support.rows.shape[1]
            translation = load_factor * self._end[support.rows].mean(axis=0)
            values[support.rows] = translation + (arms - support.arms)[:, :axis_count]
        return values


def build_dirichlet_path(
    discretisation: Discretisation,
    constraints: Constraints,
    points: FloatArray,
    start: FloatArray,
    end: FloatArray,
) -> DirichletPath:
    """Build the path for the constraints of a space whose nodes are at `points`, (nodes, 3).

    Only the supports of a hyperelastic solid can turn, and not those of an axisymmetric one.
    """
    law = discretisation.law
    if law.is_hyperelastic and not law.coordinate_system.is_axisymmetric:
        return DirichletPath(constraints, points @ discretisation.mesh.frame.T, start, end)
    return DirichletPath(constraints, None, start, end)


def _fit_turning_support(
    rows: IndexArray, positions: FloatArray, displacements: FloatArray
) -> _TurningSupport | None:
    """Split a support's motion into a rotation and the rest. Return None if it hardly turns."""
    arms = _arms_in_3d(positions)
    moved_arms = _arms_in_3d(positions + displacements)
    rotation_vector = _fit_rotation(arms, moved_arms, axis_count=positions.shape[1])
    deformation = Rotation.from_rotvec(-rotation_vector).apply(moved_arms) - arms
    motion = np.linalg.norm(moved_arms - arms)
    is_mostly_rigid = np.linalg.norm(deformation) < MAX_DEFORMATION_FRACTION * motion
    if np.linalg.norm(rotation_vector) > MIN_ROTATION and is_mostly_rigid:
        return _TurningSupport(rows, rotation_vector, arms, deformation)
    return None


def _arms_in_3d(positions: FloatArray) -> FloatArray:
    missing_axes = 3 - positions.shape[1]
    return np.pad(positions - positions.mean(axis=0), ((0, 0), (0, missing_axes)))


def _fit_rotation(arms: FloatArray, moved_arms: FloatArray, axis_count: int) -> FloatArray:
    """Fit a rotation vector by least squares. It is zero if the arms all lie on one line in 3D."""
    if axis_count == 2:
        angle = np.arctan2(np.cross(arms, moved_arms)[:, 2].sum(), (arms * moved_arms).sum())
        return np.array([0, 0, angle])
    # This is Kabsch's algorithm.
    left, singular_values, right = np.linalg.svd(moved_arms.T @ arms)
    is_collinear = singular_values[1] <= 1e-9 * singular_values[0]
    if is_collinear:
        return np.zeros(3)
    left[:, 2] *= np.linalg.det(left @ right)  # This turns a reflection into a rotation.
    return np.asarray(Rotation.from_matrix(left @ right).as_rotvec())
