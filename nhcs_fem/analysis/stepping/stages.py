"""Solving one step's equations: at once if they are linear, and else by Newton's method."""

from typing import NamedTuple, Protocol

import numpy as np

from nhcs_fem.analysis.stepping.tangents import Tangents
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.forms.nonlinear import Linearisation, NonlinearResidualForm
from nhcs_fem.discrete.forms.residual_form import ImplicitStep, LinearResidualForm
from nhcs_fem.linalg.costs import Workload
from nhcs_fem.linalg.equations import EPSILON
from nhcs_fem.linalg.recycling import RecyclingSolver
from nhcs_fem.linalg.stopping import (
    FORCE_TOLERANCE_FACTOR,
    ROUND_OFF_WARNING_FACTOR,
    variation_and_magnitude,
)
from nhcs_fem.utils.arrays import Array, norm
from nhcs_fem.utils.compiled import static_size
from nhcs_fem.utils.errors import StepError

KEPT_SOLVERS, KEPT_UNKNOWNS = 3, 300_000  # for the latest lengths of step, unless they are large
# What one matrix is asked. In heat conduction, projection on the earlier steps spares multigrid most of its solves.
HEAT_STEPS = Workload(solves=40, iterations=10, substitutions=4)
SOLID_STEPS = Workload(solves=150, iterations=10, substitutions=1)
NEWTON_STEP = Workload(solves=1, iterations=8, substitutions=2)
NEWTON_STEPS_IN_TIME = Workload(solves=30, iterations=8, substitutions=3)
CHECKED_EVERY = 32  # linear solves, of which one has its residual recomputed for the record
MAX_ITERATIONS, MAX_HALVINGS = 30, 12
LOOSEST, TIGHTEST = 5e-4, 1e-6  # asked of an iterative solve with the tangent
ROUNDING = 1e-4  # of the variation: an error that stops falling below this is taken for rounding
# Of a load step's first stiffness: what its secant may fall to; and may dip to before it rises, lest it leap a
# snap-through; and the most that the dip is looked for beside.
SOFTEST, DIP, STIFFEST = 0.5, 0.92, 30


class Stage(NamedTuple):
    values: Array
    forces: Array  # (fixed,)
    iterations: int
    residual: float = 0.0  # beside the forces that flow
    blur: float = 0.0  # what rounding left of the error, beside the variation, if that is much


class Stages(Protocol):
    def solve(self, at: ImplicitStep, guess: Array, held: Array) -> Stage:
        """Raises `StepError` if a shorter step might do."""


def _spread(d: Discretisation, u: Array, every: Array) -> tuple[float, float]:
    variation, magnitude = variation_and_magnitude(
        u[:, None], every, static_size(d.dofs_per_node), static_size(1)
    )
    return float(variation[0]), float(magnitude[0])


class LinearStages:
    """Keeps a factor or a hierarchy for as long as the step stays."""

    def __init__(self, body: LinearResidualForm, tolerance: float) -> None:
        self._body, self._d, self._tolerance = body, body.discretisation, tolerance
        self._every, self._kept = (
            np.ones(self._d.dof_count, dtype=bool),
            dict[float, RecyclingSolver](),
        )
        self._solved = 0
        # The rows at the supports, which give the reactions.
        self._stiff_rows = body.stiffness.blocks.extract_rows(self._d.fixed_dofs)
        self._heavy_rows = body.mass.extract_rows(self._d.fixed_dofs // self._d.dofs_per_node)

    def _inverse(self, weight: float) -> RecyclingSolver:
        d, kept = self._d, self._kept
        if weight not in kept:
            earlier = next((own.solver for own in reversed(kept.values())), None)
            while len(kept) >= (KEPT_SOLVERS if d.dof_count < KEPT_UNKNOWNS else 1):
                del kept[next(iter(kept))]
            workload = SOLID_STEPS if d.dofs_per_node > 1 else HEAT_STEPS
            kept[weight] = RecyclingSolver(
                self._body.make_solver(weight, workload=workload, earlier=earlier)
            )
        return kept[weight]

    def solve(self, at: ImplicitStep, guess: Array, held: Array) -> Stage:
        body, d, u = self._body, self._d, np.array(at.predictor)
        d.affine_constraints.impose(u, held)
        b = body.load(at.time) + at.extra_load - (internal := body.internal_force(u))
        if (moved := u - at.predictor).any():
            b -= at.mass_factor * body.mass.apply_to_components(moved)
        inverse = self._inverse(at.mass_factor)
        scale = _spread(d, u, self._every)[0] if inverse.solver.multigrid else 0
        step, iterations = inverse.solve(b, self._tolerance, scale)
        if not np.isfinite(norm(step)):
            raise StepError("the answer overflows")
        residual, self._solved = 0.0, self._solved + 1
        if self._solved % CHECKED_EVERY == 1:
            left = (
                inverse.solver.matrix.equations(b[:, None], d.affine_constraints)
                .force_balance(step[:, None])
                .residual_norm[0]
            )
            residual = float(left / (norm(b) + norm(internal) + 1e-300))
        inertia = (self._heavy_rows @ step.reshape(-1, d.dofs_per_node))[
            np.arange(len(d.fixed_dofs)), d.fixed_dofs % d.dofs_per_node
        ]
        forces = d.affine_constraints.reactions(
            self._stiff_rows @ step + at.mass_factor * inertia - b[d.fixed_dofs]
        )
        return Stage(u + step, forces, iterations, residual)


class SoftError(StepError):
    """A solid loses its stiffness within a step."""


class Newton:
    """With a line search. A steady body has a new tangent in each iteration, and a transient one as it needs."""

    def __init__(self, body: NonlinearResidualForm, tolerance: float) -> None:
        self._body, self._d, self._tolerance = body, body.discretisation, tolerance
        self._every, self._steady = (
            np.ones(self._d.dof_count, dtype=bool),
            self._d.case.time is None,
        )
        self.tangents = Tangents(
            body.operator, NEWTON_STEP if self._steady else NEWTON_STEPS_IN_TIME
        )
        self._weight = np.nan
        self._least = np.full(2, np.inf)  # the smallest error and residual of this solve so far
        self.offset: Array | float = 0.0  # a residual that is to be left, for a homotopy
        self.steps: list[
            float
        ] = []  # the lengths of the last solve's, beside the answer's variation

    def solve(self, at: ImplicitStep, guess: Array, held: Array) -> Stage:
        """The first iteration moves the supports, and the body with them."""
        d, tangents, u = self._d, self.tangents, guess
        state, gap, self.steps = (
            self._body.linearise(u, at),
            d.affine_constraints.impose(u.copy(), held) - u,
            [],
        )
        tangents.stale |= at.mass_factor != self._weight
        self._weight, self._least = at.mass_factor, np.full(2, np.inf)
        predicted, moved = gap, 0.0
        for iteration in range(MAX_ITERATIONS):
            b = self._unbalanced(state)
            if not (gap.any() or b.any()):
                return self._stage(state, u, at, iteration)
            if (
                iteration
                and not gap.any()
                and (blur := self._settled(state, u, b, moved)) is not None
            ):
                return self._stage(state, u, at, iteration, blur)
            if self._steady or tangents.stale:
                tangents.refresh(state)
            b = d.affine_constraints.remove_reactions(
                self.offset
                - state.newton_residual()
                - (state.apply_tangent(gap) if gap.any() else 0)
            )
            asked = float(np.clip(self.steps[-1] if self.steps else 1, TIGHTEST, LOOSEST))
            step = tangents.solve(state, b, asked) + gap
            share, state = self._search(
                state, u, step, at, first=not iteration, forced=bool(gap.any())
            )
            u, gap = u + share * step, gap * (1 - share)
            d.affine_constraints.impose(u, held - d.affine_constraints.constrained_values(gap))
            predicted = predicted if iteration else step
            if (
                self._steady
                and d.dofs_per_node > 1
                and norm(u - guess - predicted) > norm(predicted) + ROUNDING * norm(u)
            ):
                raise SoftError  # it has strayed from the path
            moved = max(moved, norm(u - guess)) * (not self._steady)
            self.steps.append(norm(step) / (max(_spread(d, u, self._every)[0], moved) + 1e-300))
            if d.dofs_per_node > 1 and np.count_nonzero(np.diff(self.steps) > 0) > 3:
                break
        raise StepError("Newton's method does not converge")

    def _settled(self, state: Linearisation, u: Array, b: Array, moved: float) -> float | None:
        """None while iterating still helps. Then 0, or the error that rounding leaves, beside the variation."""
        variation, magnitude = _spread(self._d, u, self._every)
        scale, error, residual = max(variation, moved), norm(self.tangents.estimate(b)), norm(b)
        error_stalls, residual_stalls = np.array([error, residual]) > self._least / 2
        self._least = np.minimum(self._least, [error, residual])
        balanced = (
            residual_stalls
            or residual <= FORCE_TOLERANCE_FACTOR * self._tolerance * state.internal_force_norm
        )
        if balanced and error <= max(self._tolerance * scale, 4 * EPSILON * magnitude):
            return 0.0
        rounded = max(error, self.steps[-1] * scale) <= ROUNDING * scale + 1e-13 * magnitude
        return (
            error / max(scale, 1e-9 * magnitude)
            if error_stalls and residual_stalls and rounded
            else None
        )

    def _unbalanced(self, state: Linearisation) -> Array:
        return self._d.affine_constraints.remove_reactions(self.offset - state.residual)

    def _stage(
        self, state: Linearisation, u: Array, at: ImplicitStep, iterations: int, blur: float = 0.0
    ) -> Stage:
        if self._steady and self._d.dofs_per_node > 1 and self.steps:
            if self.steps[-1] > 1e-3:  # the last tangent was another state's
                self.tangents.refresh(self._body.linearise(u, at))
            if not self.tangents.is_stable():
                raise SoftError
        residual = (
            norm(self._unbalanced(state)) / (state.internal_force_norm + 1e-300)
            if state.internal_force_norm
            else 0.0
        )
        stage = Stage(
            u,
            self._d.affine_constraints.reactions(state.residual[self._d.fixed_dofs]),
            iterations,
            residual,
        )
        return (
            stage._replace(blur=blur)
            if blur > ROUND_OFF_WARNING_FACTOR * self._tolerance
            else stage
        )

    def _search(
        self,
        state: Linearisation,
        u: Array,
        step: Array,
        at: ImplicitStep,
        first: bool,
        forced: bool,
    ) -> tuple[float, Linearisation]:
        """Halve the step until its state has a meaning and, for a scalar problem, a smaller residual.

        A slender solid's residual soars in the very steps that serve it best, since they stretch it a little.
        """
        solid, start, failure = self._d.dofs_per_node > 1, norm(self._unbalanced(state)), None
        small = norm(step) <= ROUNDING * _spread(self._d, u, self._every)[0] + 1e-10 * norm(u)
        for share in 0.5 ** np.arange(1 if solid and first else 3 if solid else MAX_HALVINGS):
            try:
                trial = self._body.linearise(u + share * step, at, u if self._steady else None)
            except StepError as error:
                failure = error
                continue
            if solid and first and self._steady and not small:
                self._check_softening(state, trial, u, step, at)
            if (
                solid
                or forced
                or small
                or norm(self._unbalanced(trial)) <= (1 - share / 10) * start
            ):
                return float(share), trial
        raise failure or StepError("Newton's method finds no way down")

    def _check_softening(
        self, state: Linearisation, trial: Linearisation, u: Array, step: Array, at: ImplicitStep
    ) -> None:
        """Refuse a load step that may leap a snap-through.

        Along it the force is nearly a s + b s² + c s³, which shows a shallow arch's. A deep one's is a linear buckling.
        """

        def secant(share: float) -> float:
            there = trial if share == 1 else self._body.linearise(u + share * step, at)
            return float(step @ (there.residual - state.residual)) / share

        a, reach = float(step @ state.apply_tangent(step)), 1.0
        if not a > 0:
            return
        while (whole := secant(reach)) > STIFFEST * a:  # a dip would lie far nearer the start
            reach *= 2 * (a / whole) ** 0.5
        half = secant(reach / 2)
        b, c = 4 * half - 3 * a - whole, 2 * (a + whole - 2 * half)
        if whole < SOFTEST * a or (0 < -b < 3 * c and secant(-b / (3 * c) * reach) < DIP * a):
            raise SoftError
        if reach < 1 or abs(whole - a) > (1 - DIP) * a:
            self.tangents.refresh(state.prestressed(step))
            if not self.tangents.is_stable():
                raise SoftError
