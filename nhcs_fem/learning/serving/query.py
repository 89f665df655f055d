"""The tuned query path: the learned operator as assembled matrices, on compiled kernels, in SIMD lanes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nhcs_fem.discrete.discretisation import System
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.learning.serving.convolution import CompiledCorrector
from nhcs_fem.learning.serving.iteration import correct, richardson, start
from nhcs_fem.learning.serving.preconditioner import REDUCTION, Preconditioner
from nhcs_fem.learning.serving.stars import LearnedStars
from nhcs_fem.learning.serving.structure import Structure, Weights
from nhcs_fem.learning.serving.tailored.fitting import Fitting, Tailor, Tailored
from nhcs_fem.linalg.blocks import lane_groups, norms, row_dots, scale_lanes
from nhcs_fem.linalg.equations import Map
from nhcs_fem.linalg.stopping import CONSTANT, Direct, Result, Rule, refine, spread
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.compiled import Size, kernel, size
from nhcs_fem.support.errors import ConvergenceError

STEP_TOLERANCE = 1e-4  # of the answer's variation; the error that is left is about a tenth of the last step
# A settled answer is out of balance by less than this share of its flow, unless a part is very stiff or the
# offset very large. Any other is refined as an untrained one would be, to the tolerance below.
SETTLED_IMBALANCE, REFINED_TOLERANCE = 2e-3, 1e-7
QUIET = 3e-7  # of the answer: the least variation that a correction is measured against
MAX_STEPS = 60


@dataclass(frozen=True)
class Answers:
    """The learned iteration's results for a batch."""

    values: Array  # (batch, unknowns)
    forces: Array  # (batch, fixed)
    steps: Array  # (batch,) 0 where the iteration failed
    residuals: Array  # ‖L(u) − f‖ over the free unknowns, relative to its value at the start
    corrections: Array  # how far the answer is from satisfying the classical equations, free of units
    refined: dict[int, Result] = field(default_factory=dict)  # by query, for those that needed it
    tailored: dict[int, Tailored] = field(default_factory=dict)  # by query, if each has stars of its own
    warnings: dict[int, tuple[str, ...]] = field(default_factory=dict)


class QueryPath:
    """Solves with one set of weights."""

    def __init__(self, structure: Structure, weights: Weights, centre: Array, capacity: int = 64) -> None:
        self.structure, self.weights, self._d = structure, weights, structure.discretisation
        self._stars, self.tailor = LearnedStars(structure, weights), Tailor(structure, weights)
        self._operator = Operator(self._d, self._stars)
        self.preconditioner = Preconditioner(self._operator, centre, capacity)
        self._rule = Rule(REFINED_TOLERANCE, self._d.width, np.ones(self._d.unknowns, dtype=bool))
        self._mass = np.repeat(weights.vertex_mass * self._d.vertex_volumes, self._d.width)[:, None]

    @cached_property
    def _corrector(self) -> CompiledCorrector:
        return CompiledCorrector(self.structure, self.weights)

    def _correction(self, system: System) -> Map | None:
        """The CNN's part of L(u)."""
        if not self.weights.layers:
            return None
        structure, d = self.structure, self._d
        moduli = (system.material[d.zones] * self.weights.stiffening[..., None])[:, structure.modes]
        root = np.sqrt(structure.mesh.volumes)[:, None, None]
        unit = structure.unit(system.material)
        pointwise, integrated = d.free[:, None] * unit / self._mass, d.free[:, None] * self._mass / unit

        def correction(u: Array) -> Array:
            stress = moduli * (self._stars.strain @ u).reshape(moduli.shape)
            if structure.corrects_stress:
                return np.asarray(
                    self._stars.divergence @ (root * self._corrector(stress / root)).reshape(-1, len(system))
                )
            density = (self._stars.divergence @ stress.reshape(-1, len(system))) * pointwise
            return np.asarray(self._corrector(density.reshape(-1, d.width, len(system))).reshape(u.shape) * integrated)

        return correction

    def solve(self, system: System, steps: int | None = None, fittings: Sequence[Fitting] | None = None) -> Answers:
        """Iterate until the step is small, or for so many `steps`. With `fittings`, each query is solved alone."""
        d, count, plan = self._d, len(system), self.structure.fixed_steps
        answers = Answers(
            np.empty((count, d.unknowns)), np.empty((count, len(d.fixed))), np.zeros(count, int), *np.ones((2, count))
        )
        if fittings:
            return self._solve_each(system, fittings, answers)
        if plan is None:
            groups, step_sizes = self.preconditioner.plan(system)
        else:
            groups = {b"": list(range(count))}
            step_sizes = plan.step_size * self.structure.unit(system.material)
        for key, members in groups.items():
            for chosen, carried in lane_groups(len(members), self._operator.affine):
                columns = np.array(members)[carried]
                try:
                    with np.errstate(all="ignore"):
                        self._solve_lanes(
                            system[columns], key, step_sizes[columns], steps, answers, columns[: len(chosen)]
                        )
                except ConvergenceError:  # no P for this material, or refinement failed: the steps stay 0
                    continue
        return answers

    def _solve_each(self, system: System, fittings: Sequence[Fitting], answers: Answers) -> Answers:
        answers.corrections[:] = 0
        for i, fitting in enumerate(fittings):
            with suppress(ConvergenceError):  # the steps stay 0
                outcome, answers.tailored[i] = self.tailor.solve(fitting, system[[i]] if len(system) > 1 else system)
                answers.values[i], answers.forces[i], answers.residuals[i] = (
                    outcome.values,
                    outcome.forces,
                    outcome.residual,
                )
                answers.steps[i], answers.warnings[i] = max(outcome.iterations, 1), outcome.warnings
        return answers

    def _solve_lanes(
        self, system: System, key: bytes, step_sizes: Array, steps: int | None, answers: Answers, rows: Array
    ) -> None:
        """Fill some `rows` of the answers, from as many of the first lanes."""
        structure, d, plan = self.structure, self._d, self.structure.fixed_steps
        equations, correction, u = self._operator.residual(system), self._correction(system), start(structure, system)
        residual = (lambda v: equations.excess(v) + correction(v)) if correction else equations.excess
        solver, moving = None if plan else self.preconditioner.solver(key), step_sizes.copy()
        sizes = self._rule.counted, size(d.width), size(len(system))
        first: list[Array] = []

        def precondition(r: Array) -> Array:
            if not first:
                first.append(norms(d.restraint.release(r)))
            step = solver.approximate(r, REDUCTION, roughly=True) if solver else r * (d.free[:, None] / self._mass)
            scale_lanes(step, moving)
            return step

        if steps := steps or (plan.steps if plan else None):
            u, taken = correct(residual, precondition, u, steps), np.full(len(system), steps)
        else:
            u, taken = _until_settled(richardson(residual, precondition, u), moving, sizes)
        settled = equations.loaded(-correction(u)) if correction else equations
        balance, (variation, magnitude) = settled.balance(u), spread(u, *sizes)
        forces, left = balance.forces, balance.imbalance / (first[0] + 1e-300)
        doubtful = (balance.imbalance > SETTLED_IMBALANCE * balance.flow) & (variation > CONSTANT * magnitude)
        if solver and not steps and (doubtful & (taken > 0)).any():
            inverse = Direct(lambda r: solver.approximate(r, REDUCTION) * step_sizes)
            result = refine(settled, inverse, self._rule, u, first[0], passes=MAX_STEPS)
            # The other lanes keep their answers, which must not depend on their company.
            u, forces, left = (
                np.where(doubtful, new, old)
                for new, old in ((result.values, u), (result.forces, forces), (result.residuals, left))
            )
            answers.refined.update(
                {int(rows[lane]): result.lane(int(lane)) for lane in np.flatnonzero(doubtful[: len(rows)])}
            )
        scale = np.maximum(variation, QUIET * magnitude) * d.law.modulus(system.material)
        answers.values[rows], answers.forces[rows] = u.T[: len(rows)], forces.T[: len(rows)]
        answers.steps[rows], answers.residuals[rows] = (taken * np.isfinite(left))[: len(rows)], left[: len(rows)]
        answers.corrections[rows] = (structure.classical.operator.imbalance(system, u) / (scale + 1e-300))[: len(rows)]


def _until_settled(
    iterates: Iterator[tuple[Array, Array]], step_sizes: Array, sizes: tuple[Array, Size, Size]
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
    width: Size,
    lanes: Size,
) -> bool:
    """Freeze each lane that has converged or is diverging, by zeroing its step size. Say if all are frozen."""
    length, magnitude = np.sqrt(row_dots(0, len(u), step, step, lanes)), np.sqrt(row_dots(0, len(u), u, u, lanes))
    near = ((length <= STEP_TOLERANCE * magnitude) & (step_sizes != 0)).any()
    variation = spread(u, counted, width, lanes)[0] if near else magnitude  # which is never less
    for lane in range(len(lanes)):
        if step_sizes[lane] != 0:
            rate = length[lane] / before[lane]
            slack = min(1.0, (1 - rate) / max(rate, 1e-3))  # the steps to come add up to rate / (1 − rate) of this one
            if length[lane] <= max(STEP_TOLERANCE * slack * variation[lane], CONSTANT * magnitude[lane]):
                taken[lane], step_sizes[lane] = count, 0
            elif not rate < 10:
                step_sizes[lane] = 0
            before[lane] = length[lane]
    return not step_sizes.any()
