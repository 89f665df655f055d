"""Solving one matrix for many right-hand sides: choosing a method by its cost, and checking what it gives."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from nhcs_fem.linalg.blocks import in_lanes, side_by_side
from nhcs_fem.linalg.cg import conjugate_gradients
from nhcs_fem.linalg.costs import ONE_SOLVE, SET_UP_ITERATIONS, Costs, Workload
from nhcs_fem.linalg.direct import Cholesky, PivotedLU
from nhcs_fem.linalg.equations import Stiffness
from nhcs_fem.linalg.iterative import MAX_ITERATIONS, FactorIsCheaperError, Forecast, Iterative, in_float32
from nhcs_fem.linalg.multigrid.hierarchy import Coarser, Multigrid
from nhcs_fem.linalg.multigrid.scaling import IndefiniteError
from nhcs_fem.linalg.restraint import Restraint
from nhcs_fem.linalg.stopping import TOLERANCE, Direct, Result, Rule, not_converged, refine, residual_scale
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import ConvergenceError
from nhcs_fem.support.memory import GIGABYTE, available_memory, fits_in_memory

# These are numbers of unknowns, by the dimension of the mesh.
ALWAYS_FACTORISED = {2: 3_000, 3: 1_500}  # So few are factorized in milliseconds, so no cost is worked out.
PIVOTED_QUICKLY = {2: 100_000, 3: 12_000}  # SuperLU takes about a second for so many.
PIVOTED_AT_MOST = {2: 3_000_000, 3: 150_000}  # It takes minutes and many GB for so many.
LAST_RESORT_SHARE = 0.9  # A factor may take this share of the available memory if nothing else can give an answer.

Value = TypeVar("Value")


class LinearSolver:
    """The inverse of a stiffness matrix under its constraints. Set it up once, and solve often, from any thread.

    It takes multigrid or a Cholesky factorization, whichever should be cheaper for the `workload`. If multigrid then
    converges slowly, or serves more solves than were expected, a factorization takes over.

    Parameters
    ----------
    modes : (nodes, dofs per node, count)
        The near kernel, such as the rigid motions. It is given on the `coarser` level if there is one.
    direct
        Factorize, whatever that costs.
    definite
        Raise `IndefiniteError` for a large matrix that is not positive definite, in place of a slow factorization.
    condensed
        The degrees of freedom that are not free are no part of the problem.
    earlier
        A solver of a similar matrix. If it has the same pattern, its ordering and its aggregates are reused.
    """

    def __init__(
        self,
        matrix: Stiffness,
        restraint: Restraint,
        modes: Array,
        dimension: int,
        *,
        workload: Workload = ONE_SOLVE,
        direct: bool = False,
        definite: bool = False,
        symmetric: bool = True,
        condensed: bool = False,
        earlier: "LinearSolver | None" = None,
        coarser: Callable[[], Coarser | None] = lambda: None,
    ) -> None:
        self.matrix = matrix
        self.restraint = restraint
        self.reduced = restraint.reduced(matrix.blocks)
        self._free = restraint.movable
        self._counted = self._free if condensed else np.ones_like(self._free)
        self._modes = modes
        self._dimension = dimension
        self._workload = workload
        self._symmetric = symmetric
        self._coarser = coarser
        self._must_be_definite = definite and len(self._free) > PIVOTED_QUICKLY[dimension]
        # What multigrid has cost so far, and what the same solves would have taken with a factor.
        self._iterations_spent = 0.0
        self._substitutions_spared = 0.0

        if earlier and not earlier.reduced.pattern.matches(self.reduced.pattern):
            earlier = None
        self.costs: Costs = earlier.costs if earlier else Costs(self.reduced, len(modes), dimension)
        self.expected_iterations: float = earlier.expected_iterations if earlier else workload.iterations
        self.multigrid: Multigrid | None = None
        if symmetric and not direct and not self._starts_with_factor():
            self.multigrid = self._hierarchy(earlier.multigrid if earlier else None, careful=False)
        if self.multigrid is None and self._must_be_definite and not self.is_definite():
            raise IndefiniteError

    def _starts_with_factor(self) -> bool:
        if len(self._free) - len(self.restraint.fixed) <= ALWAYS_FACTORISED[self._dimension]:
            return True
        solves = self._workload.solves
        iterations = SET_UP_ITERATIONS + solves * self.expected_iterations
        return self.costs.factor_is_cheaper(iterations, solves * self._workload.substitutions)

    def _hierarchy(self, earlier: Multigrid | None, careful: bool) -> Multigrid | None:
        coarser = self._coarser()
        coarser = coarser and coarser.tied(self.restraint)
        try:
            return Multigrid(self.reduced, self._free, self._modes, earlier, careful, coarser)
        except IndefiniteError:
            if self._must_be_definite:
                raise
            return None

    @property
    def can_factorise(self) -> bool:
        """Whether the Cholesky factor fits in memory."""
        return fits_in_memory(self.costs.factor_bytes, LAST_RESORT_SHARE)

    @property
    def _lack_of_memory(self) -> str:
        return (
            f"A factorization needs {self.costs.factor_bytes / GIGABYTE:.2g} GB of memory, and "
            f"{available_memory() / GIGABYTE:.2g} GB is available. Use a coarser mesh, or free some memory."
        )

    @cached_property
    def _cholesky(self) -> Cholesky | None:
        if not self._symmetric or not (self.reduced.diagonal[self._free] > 0).all():
            return None
        if not self.can_factorise:
            raise ConvergenceError(f"Multigrid cannot solve these equations. {self._lack_of_memory}")
        return Cholesky.of(self.costs.symbolic, self.reduced, self._free)

    @cached_property
    def _factor(self) -> Cholesky | PivotedLU:
        if self._cholesky:
            return self._cholesky
        if self._must_be_definite:
            raise IndefiniteError
        if len(self._free) > (limit := PIVOTED_AT_MOST[self._dimension]):
            raise ConvergenceError(
                f"The matrix is not symmetric and positive definite, and its {len(self._free):,} unknowns are past "
                f"the limit of {limit:,} for a factorization with pivoting. Use a coarser mesh."
            )
        return PivotedLU(self.reduced.to_scipy(), self._free)

    def solve(
        self,
        load: Array,
        lift: Array | None = None,
        guess: Array | None = None,
        tolerance: float = TOLERANCE,
        aim: float | None = None,
    ) -> Result:
        """Solve for each column of `load`, or raise with the last iterate. CG may `aim` beyond the tolerance.

        `lift` meets the constraints, and is zero on the free unknowns. A `guess` must meet them too.
        """
        rule = Rule(tolerance, self._modes.shape[1], self._counted)
        lift = np.zeros(load.shape) if lift is None else lift
        groups = zip(in_lanes(load), in_lanes(lift), in_lanes(lift if guess is None else guess), strict=True)
        parts = [(len(chosen), self._solve(b, held, u, rule, aim)) for (chosen, b), (_, held), (_, u) in groups]
        return Result(
            side_by_side([part.values[:, :count] for count, part in parts]),
            parts[0][1].remainder if load.shape[1] == 1 else None,
            side_by_side([part.forces[:, :count] for count, part in parts]),
            np.concatenate([part.residuals[:count] for count, part in parts]),
            max(part.iterations for _, part in parts),
            tuple(dict.fromkeys(warning for _, part in parts for warning in part.warnings)),
        )

    def _solve(self, load: Array, lift: Array, guess: Array, rule: Rule, aim: float | None) -> Result:
        equations = self.matrix.equations(load, self.restraint)
        rounding = self.matrix.doubt.apply if self.matrix.doubt else None
        unmoved = equations.balance(lift)
        guess = guess if unmoved.imbalance.all() else np.where(unmoved.imbalance > 0, guess, lift)
        start = residual_scale(unmoved)
        forecast = Forecast(self.costs, self._workload, batched=load.shape[1] > 1)

        def iterate(multigrid: Multigrid) -> Result:
            inverse = Iterative(multigrid, self.restraint, forecast)
            return refine(equations, inverse, rule, guess, start, aim=aim, doubt=rounding)

        try:
            result = self._by_multigrid(iterate, forecast)
        except ConvergenceError as stall:
            raise not_converged(
                stall.iterate, forecast.iterations, stall.residual, rule, self._lack_of_memory
            ) from None
        if result is not None:
            return replace(result, iterations=forecast.iterations)
        result = refine(equations, Direct(self._factored), rule, guess, start, aim=aim, doubt=rounding)
        return replace(result, iterations=forecast.iterations + result.iterations)

    def _by_multigrid(self, iterate: Callable[[Multigrid], Value], forecast: Forecast) -> Value | None:
        """Run an iteration, with a more careful hierarchy if it fails. Return None if a factor is to take over."""
        if self.multigrid and self.costs.factor_is_cheaper(self._iterations_spent, self._substitutions_spared):
            self.multigrid = None
        while multigrid := self.multigrid:
            try:
                value = iterate(multigrid)
            except FactorIsCheaperError:
                self.expected_iterations = forecast.expected_iterations
                retry = False
            except IndefiniteError:  # A quick estimate of the spectrum may be to blame.
                retry = not multigrid.careful
                if self._must_be_definite and not retry:
                    raise
            except ConvergenceError:  # Here it may be aggregates that were made for another material.
                retry = multigrid.borrowed or not (multigrid.careful or self.can_factorise)
                if not (retry or self.can_factorise):
                    raise
            else:
                self._iterations_spent += forecast.weighted_iterations
                self._substitutions_spared += forecast.substitutions
                return value
            self.multigrid = self._hierarchy(None, careful=True) if retry else None
        return None

    def approximate(self, b: Array, reduction: float | None = None, roughly: bool = False) -> Array:
        """Apply an unchecked inverse to an array in lanes: the factor, or CG to a `reduction`, or else one cycle."""
        b = self.restraint.inward(b)
        x = None
        if multigrid := self.multigrid:
            x = in_float32(multigrid.cycle, multigrid, b) if reduction is None else self._reduce(b, reduction)
        if x is None:
            x = self._factor.solve(b, roughly)
        return self.restraint.outward(x)

    def _reduce(self, b: Array, reduction: float) -> Array | None:
        forecast = Forecast(self.costs, self._workload, batched=b.shape[1] > 1)
        reductions = np.full(b.shape[1], reduction)

        def iterate(multigrid: Multigrid) -> Array:
            x, _ = conjugate_gradients(
                multigrid.fine, multigrid.cycle, multigrid.inward(b), reductions, MAX_ITERATIONS, watch=forecast.watch
            )
            return multigrid.outward(x)

        return self._by_multigrid(iterate, forecast)

    def estimate(self, b: Array) -> Array:
        """Apply the cheapest inverse that still tells an error's size."""
        b = self.restraint.inward(b)
        if multigrid := self.multigrid:
            return self.restraint.outward(in_float32(multigrid.sketch, multigrid, b))
        return self._factored(b)

    def _factored(self, residual: Array) -> Array:
        return self.restraint.outward(self._factor.solve(residual))

    def is_definite(self) -> bool:
        """CG cannot solve for a random load without meeting every direction of negative curvature."""
        if self.multigrid is not None:
            load = np.random.default_rng(0).standard_normal((len(self._free), 1))
            try:
                self.solve(load, tolerance=min(0.03 / len(load) ** 0.5, 5e-4))
            except (IndefiniteError, ConvergenceError):
                return False
        return self.multigrid is not None or self._cholesky is not None

    def __repr__(self) -> str:
        return f"LinearSolver({len(self._free)} unknowns, {self.multigrid or 'factorised'})"
