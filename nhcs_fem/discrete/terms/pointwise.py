"""The contribution of a scalar term that depends on the value of u, and not on its gradient.

    Rᵢ = ∫ q(u) Nᵢ,      ∂Rᵢ/∂uⱼ = ∫ q′(u) Nᵢ Nⱼ

The loss q is what leaves the body, or is stored in it, per unit volume or area.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.dual import Dual, derivative_of, value_of
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.discrete.terms.term import Contribution
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.utils.arrays import FloatArray

# A formula's result. It is a dual number if it depends on u.
Loss = Dual | FloatArray | float


class _Slope(NamedTuple):
    points: EvaluationPoints
    values: FloatArray  # (points,) q′(u)


class PointwiseContribution(Contribution):
    """Integrates the losses of some subdomains.

    Parameters
    ----------
    losses
        The quadrature rule of each subdomain, with the loss at its points.
    integrate_body_load
        For losses in regions, `TermContext.integrate_body_load`, which corrects them for a learned
        mass matrix. The symmetric matrix leaves that correction out, and so is exact only if the
        mass is not learned.
    """

    def __init__(
        self,
        losses: Iterable[tuple[EvaluationPoints, Loss]],
        dof_count: int,
        integrate_body_load: Callable[[FloatArray], FloatArray] | None = None,
    ) -> None:
        self._integrate_body_load = integrate_body_load
        self.is_symmetric = integrate_body_load is None
        self._slopes: list[_Slope] = []
        residual = np.zeros(dof_count)
        for points, loss in losses:
            residual += points.integration_matrix @ broadcast_to_points(value_of(loss), points)
            slope = derivative_of(loss)
            if np.any(slope):
                self._slopes.append(_Slope(points, broadcast_to_points(slope, points)))
        self.has_tangent = bool(self._slopes)
        super().__init__(self._weigh(residual))

    def apply_tangent(self, change: FloatArray) -> FloatArray:
        total = np.zeros(len(change))
        for points, slope in self._slopes:
            total += points.integration_matrix @ (slope * (points.shape_matrix @ change))
        return self._weigh(total)

    def add_to_matrix(self, matrix: BlockMatrix) -> None:
        for points, slope in self._slopes:
            weighted = points.integration_matrix.tocsr() @ sparse.diags_array(slope)
            matrix.add_in_place(BlockMatrix.from_scipy(weighted @ points.shape_matrix, 1))

    def lumped_tangent(self) -> FloatArray | float:
        return sum(points.integration_matrix @ slope for points, slope in self._slopes)

    def _weigh(self, load: FloatArray) -> FloatArray:
        if self._integrate_body_load is None:
            return load
        return self._integrate_body_load(load)


def broadcast_to_points(values: FloatArray | float, points: EvaluationPoints) -> FloatArray:
    """Give one query's values, which broadcast to (points, 1), the shape (points,)."""
    return np.broadcast_to(values, (len(points.points), 1))[:, 0]
