"""The paper's solver on compiled kernels: a fixed number of plain Richardson steps.

`nhcs_fem/nn/paper.py` states the same algorithm in torch, in the paper's symbols.

"The paper" is Puthli, Goswami and Chakraborty, *Neural Hodge Corrective Solvers*.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.geometry.corrector_layout import CorrectorLayout
from nhcs_fem.learning.runtime.conditioning import ConditioningInput
from nhcs_fem.learning.runtime.initial_guess import JacobiStencil, uniaxial_field
from nhcs_fem.learning.runtime.query import BatchResult
from nhcs_fem.learning.runtime.richardson import RichardsonSolver, SimdAnswers
from nhcs_fem.learning.runtime.stars import AssembledStars
from nhcs_fem.utils.arrays import TINY, FloatArray

FIXED_STEPS = "fixed steps"


@dataclass(frozen=True)
class FixedSteps:
    """The settings of the paper's Algorithm 2.

    Attributes
    ----------
    jacobi_sweeps
        The paper's N. If it is 0, the iteration starts from a uniaxial stress instead.
    steps
        The paper's M, the number of learned Richardson steps.
    step_size
        The paper's ε.
    reference_length
        The paper states no scaling of its operator. Here the operator is pointwise, and is made
        dimensionless by the square of this length over the largest modulus.
    """

    jacobi_sweeps: int
    steps: int
    step_size: float
    reference_length: float


class FixedStepSolver(RichardsonSolver):
    """Takes Jacobi sweeps and then learned steps with no preconditioner, converged or not."""

    def __init__(
        self, stars: AssembledStars, corrector_layout: CorrectorLayout, settings: FixedSteps
    ) -> None:
        super().__init__(stars, corrector_layout)
        self._settings = settings
        discretisation = self._discretisation
        vertex_masses = self.weights.vertex_mass * discretisation.vertex_volumes
        masses = np.repeat(vertex_masses, discretisation.dofs_per_node)
        # Dividing a nodal force by the mass makes it pointwise.
        self._to_pointwise = (discretisation.free_dofs / masses)[:, None]

    def solve(
        self,
        data: ProblemData,
        steps: int | None = None,
        conditioning_inputs: Sequence[ConditioningInput] | None = None,
    ) -> BatchResult:
        """Take the given number of `steps`, or by default the number in the settings."""
        steps = steps or self._settings.steps
        result = BatchResult.unsolved(self._discretisation, len(data), status=FIXED_STEPS)
        for batch in self._simd_batches(data, np.arange(len(data))):
            with np.errstate(all="ignore"):
                self._record(result, batch, self._iterate(batch.data, steps))
        for index, residual in enumerate(result.residuals.tolist()):
            result.warnings[index] = (
                f"The paper's recipe stops after {steps} steps, converged or not: "
                f"the residual is {residual:.1e}.",
            )
        return result

    def _iterate(self, data: ProblemData, steps: int) -> SimdAnswers:
        iteration = self._start(data, self._initial_guess(data))
        scale = self._corrector_layout.laplacian_scale(data.material)
        step_factors = self._settings.step_size * scale * self._to_pointwise
        for _ in range(steps):
            iteration.step(lambda residual: step_factors * residual)

        balance = iteration.frozen_equations().force_balance(iteration.u)
        variation, magnitude = self._variation_and_magnitude(iteration.u)
        return SimdAnswers(
            values=iteration.u,
            reactions=balance.reactions,
            steps=np.full(len(data), steps),
            residuals=balance.residual_norm / (iteration.initial_residual_norms + TINY),
            variation=variation,
            magnitude=magnitude,
        )

    def _initial_guess(self, data: ProblemData) -> FloatArray:
        if self._settings.jacobi_sweeps == 0:
            return uniaxial_field(self._discretisation, data)
        stencil = JacobiStencil(self.geometry.linear_elements.operator, data)
        u = self._discretisation.constraints.lift(data.dirichlet_values)
        for _ in range(self._settings.jacobi_sweeps):
            u = u + stencil.inverse_diagonal * stencil.defect(u)
        return u
