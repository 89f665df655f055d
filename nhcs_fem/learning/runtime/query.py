"""The tuned query path: the learned operator as assembled matrices, on compiled kernels, in SIMD lanes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nhcs_fem.discrete.discretisation import ProblemData
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry, Weights
from nhcs_fem.learning.runtime.conditioning import (
    ConditionedStars,
    ConditionedWeights,
    ConditioningInput,
)
from nhcs_fem.learning.runtime.convolution import CompiledCorrector
from nhcs_fem.learning.runtime.iteration import correct, richardson, start
from nhcs_fem.learning.runtime.preconditioner import REDUCTION, Preconditioner
from nhcs_fem.learning.runtime.stars import LearnedStars
from nhcs_fem.linalg.block_matrix import (
    column_dots_over_rows,
    column_norms,
    plan_batches,
    scale_columns,
)
from nhcs_fem.linalg.equations import LinearMap
from nhcs_fem.linalg.stopping import (
    CONSTANT_FIELD_THRESHOLD,
    DirectInverse,
    LinearSolveResult,
    StoppingRule,
    refine_until_converged,
    variation_and_magnitude,
)
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import StaticSize, kernel, static_size
from nhcs_fem.utils.errors import ConvergenceError

STEP_TOLERANCE = (
    1e-4  # of the answer's variation; the error that is left is about a tenth of the last step
)
# A settled answer is out of balance by less than this share of its flow, unless a part is very stiff or the
# offset very large. Any other is refined as an untrained one would be, to the tolerance below.
SETTLED_IMBALANCE, REFINED_TOLERANCE = 2e-3, 1e-7
QUIET = 3e-7  # of the answer: the least variation that a correction is measured against
MAX_STEPS = 60


@dataclass(frozen=True)
class BatchResult:
    """The learned iteration's results for a batch."""

    values: Array  # (batch, unknowns)
    reactions: Array  # (batch, fixed)
    steps: Array  # (batch,) 0 where the iteration failed
    residuals: Array  # ‖L(u) − f‖ over the free unknowns, relative to its value at the start
    correction_sizes: (
        Array  # how far the answer is from satisfying the classical equations, free of units
    )
    refined: dict[int, LinearSolveResult] = field(
        default_factory=dict
    )  # by query, for those that needed it
    conditioned: dict[int, ConditionedWeights] = field(
        default_factory=dict
    )  # by query, if each has stars of its own
    warnings: dict[int, tuple[str, ...]] = field(default_factory=dict)


class QuerySolver:
    """Solves with one set of weights."""

    def __init__(
        self, structure: ModelGeometry, weights: Weights, centre: Array, capacity: int = 64
    ) -> None:
        self.geometry, self.weights, self._d = structure, weights, structure.discretisation
        self._stars, self.tailor = (
            LearnedStars(structure, weights),
            ConditionedStars(structure, weights),
        )
        self._operator = Operator(self._d, self._stars)
        self.preconditioner = Preconditioner(self._operator, centre, capacity)
        self._rule = StoppingRule(
            REFINED_TOLERANCE, self._d.dofs_per_node, np.ones(self._d.dof_count, dtype=bool)
        )
        self._mass = np.repeat(weights.vertex_mass * self._d.vertex_volumes, self._d.dofs_per_node)[
            :, None
        ]

    @cached_property
    def _corrector(self) -> CompiledCorrector:
        return CompiledCorrector(self.geometry, self.weights)

    def _correction(self, system: ProblemData) -> LinearMap | None:
        """The CNN's part of L(u)."""
        if not self.weights.layers:
            return None
        structure, d = self.geometry, self._d
        moduli = (system.material[d.material_index] * self.weights.stiffening[..., None])[
            :, structure.modes
        ]
        root = np.sqrt(structure.mesh.volumes)[:, None, None]
        unit = structure.unit(system.material)
        pointwise, integrated = (
            d.free_dofs[:, None] * unit / self._mass,
            d.free_dofs[:, None] * self._mass / unit,
        )

        def correction(u: Array) -> Array:
            stress = moduli * (self._stars.strain @ u).reshape(moduli.shape)
            if structure.corrects_stress:
                return np.asarray(
                    self._stars.divergence
                    @ (root * self._corrector(stress / root)).reshape(-1, len(system))
                )
            density = (self._stars.divergence @ stress.reshape(-1, len(system))) * pointwise
            return np.asarray(
                self._corrector(density.reshape(-1, d.dofs_per_node, len(system))).reshape(u.shape)
                * integrated
            )

        return correction

    def solve(
        self,
        data: ProblemData,
        steps: int | None = None,
        conditioning_inputs: Sequence[ConditioningInput] | None = None,
    ) -> BatchResult:
        """Iterate until the step is small, or for so many `steps`. With `fittings`, each query is solved alone."""
        d, count, plan = self._d, len(data), self.geometry.fixed_steps
        answers = BatchResult(
            np.empty((count, d.dof_count)),
            np.empty((count, len(d.fixed_dofs))),
            np.zeros(count, int),
            *np.ones((2, count)),
        )
        if conditioning_inputs:
            return self._solve_each(data, conditioning_inputs, answers)
        if plan is None:
            groups, step_sizes = self.preconditioner.plan(data)
        else:
            groups = {b"": list(range(count))}
            step_sizes = plan.step_size * self.geometry.unit(data.material)
        for key, members in groups.items():
            for chosen, carried in plan_batches(len(members), self._operator.is_affine):
                columns = np.array(members)[carried]
                try:
                    with np.errstate(all="ignore"):
                        self._solve_lanes(
                            data[columns],
                            key,
                            step_sizes[columns],
                            steps,
                            answers,
                            columns[: len(chosen)],
                        )
                except (
                    ConvergenceError
                ):  # no P for this material, or refinement failed: the steps stay 0
                    continue
        return answers

    def _solve_each(
        self, system: ProblemData, fittings: Sequence[ConditioningInput], answers: BatchResult
    ) -> BatchResult:
        answers.correction_sizes[:] = 0
        for i, fitting in enumerate(fittings):
            with suppress(ConvergenceError):  # the steps stay 0
                outcome, answers.conditioned[i] = self.tailor.solve(
                    fitting, system[[i]] if len(system) > 1 else system
                )
                answers.values[i], answers.reactions[i], answers.residuals[i] = (
                    outcome.values,
                    outcome.reaction_forces,
                    outcome.residual,
                )
                answers.steps[i], answers.warnings[i] = max(outcome.iterations, 1), outcome.warnings
        return answers

    def _solve_lanes(
        self,
        system: ProblemData,
        key: bytes,
        step_sizes: Array,
        steps: int | None,
        answers: BatchResult,
        rows: Array,
    ) -> None:
        """Fill some `rows` of the answers, from as many of the first lanes."""
        structure, d, plan = self.geometry, self._d, self.geometry.fixed_steps
        equations, correction, u = (
            self._operator.equations(system),
            self._correction(system),
            start(structure, system),
        )
        residual = (
            (lambda v: equations.residual(v) + correction(v)) if correction else equations.residual
        )
        solver, moving = None if plan else self.preconditioner.solver(key), step_sizes.copy()
        sizes = self._rule.counted_dofs, static_size(d.dofs_per_node), static_size(len(system))
        first: list[Array] = []

        def precondition(r: Array) -> Array:
            if not first:
                first.append(column_norms(d.affine_constraints.remove_reactions(r)))
            step = (
                solver.solve_approximately(r, REDUCTION, single_precision=True)
                if solver
                else r * (d.free_dofs[:, None] / self._mass)
            )
            scale_columns(step, moving)
            return step

        if steps := steps or (plan.steps if plan else None):
            u, taken = correct(residual, precondition, u, steps), np.full(len(system), steps)
        else:
            u, taken = _until_settled(richardson(residual, precondition, u), moving, sizes)
        settled = equations.with_extra_load(-correction(u)) if correction else equations
        balance, (variation, magnitude) = (
            settled.force_balance(u),
            variation_and_magnitude(u, *sizes),
        )
        forces, left = balance.reactions, balance.residual_norm / (first[0] + 1e-300)
        doubtful = (balance.residual_norm > SETTLED_IMBALANCE * balance.internal_force_norm) & (
            variation > CONSTANT_FIELD_THRESHOLD * magnitude
        )
        if solver and not steps and (doubtful & (taken > 0)).any():
            inverse = DirectInverse(lambda r: solver.solve_approximately(r, REDUCTION) * step_sizes)
            result = refine_until_converged(
                settled, inverse, self._rule, u, first[0], max_corrections=MAX_STEPS
            )
            # The other lanes keep their answers, which must not depend on their company.
            u, forces, left = (
                np.where(doubtful, new, old)
                for new, old in (
                    (result.values, u),
                    (result.reactions, forces),
                    (result.relative_residuals, left),
                )
            )
            answers.refined.update(
                {
                    int(rows[lane]): result.column(int(lane))
                    for lane in np.flatnonzero(doubtful[: len(rows)])
                }
            )
        scale = np.maximum(variation, QUIET * magnitude) * d.law.largest_modulus(system.material)
        answers.values[rows], answers.reactions[rows] = u.T[: len(rows)], forces.T[: len(rows)]
        answers.steps[rows], answers.residuals[rows] = (
            (taken * np.isfinite(left))[: len(rows)],
            left[: len(rows)],
        )
        answers.correction_sizes[rows] = (
            structure.linear_elements.operator.residual_norm(system, u) / (scale + 1e-300)
        )[: len(rows)]


def _until_settled(
    iterates: Iterator[tuple[Array, Array]],
    step_sizes: Array,
    sizes: tuple[Array, StaticSize, StaticSize],
) -> tuple[Array, Array]:
    """The last iterate, and the steps that each lane took to converge: 0 if it did not."""
    before, taken = np.full(len(step_sizes), np.inf), np.zeros(len(step_sizes), int)
    for count in range(1, MAX_STEPS + 1):
        u, step = next(iterates)
        if _settle(u, step, count, before, taken, step_sizes, *sizes):
            break
    return u, taken


@kernel
def _settle(
    u: Array,
    step: Array,
    count: int,
    before: Array,
    taken: Array,
    step_sizes: Array,
    counted: Array,
    width: StaticSize,
    lanes: StaticSize,
) -> bool:
    """Freeze each lane that has converged or is diverging, by zeroing its step size. Say if all are frozen."""
    length, magnitude = (
        np.sqrt(column_dots_over_rows(0, len(u), step, step, lanes)),
        np.sqrt(column_dots_over_rows(0, len(u), u, u, lanes)),
    )
    near = ((length <= STEP_TOLERANCE * magnitude) & (step_sizes != 0)).any()
    variation = (
        variation_and_magnitude(u, counted, width, lanes)[0] if near else magnitude
    )  # which is never less
    for lane in range(len(lanes)):
        if step_sizes[lane] != 0:
            rate = length[lane] / before[lane]
            slack = min(
                1.0, (1 - rate) / max(rate, 1e-3)
            )  # the steps to come add up to rate / (1 − rate) of this one
            if length[lane] <= max(
                STEP_TOLERANCE * slack * variation[lane], CONSTANT_FIELD_THRESHOLD * magnitude[lane]
            ):
                taken[lane], step_sizes[lane] = count, 0
            elif not rate < 10:
                step_sizes[lane] = 0
            before[lane] = length[lane]
    return not step_sizes.any()
