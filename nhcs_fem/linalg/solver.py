"""Solving one matrix for many right-hand sides: choosing a method, and checking what it gives."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from nhcs_fem.linalg.blocks import in_lanes, norms, side_by_side
from nhcs_fem.linalg.cg import conjugate_gradients
from nhcs_fem.linalg.direct import Factor
from nhcs_fem.linalg.equations import Map, Stiffness
from nhcs_fem.linalg.multigrid.hierarchy import Coarser, Multigrid
from nhcs_fem.linalg.multigrid.scaling import IndefiniteError
from nhcs_fem.linalg.restraint import Restraint
from nhcs_fem.linalg.stopping import TOLERANCE, Direct, Result, Rule, refine
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import ConvergenceError

# Unknowns, by the mesh's dimension, up to which a factorisation is the quicker for one solve, is the
# quicker for hundreds, and is still affordable as a last resort.
DIRECT_ONCE = {2: 3_000, 3: 1_500}
DIRECT_REPEATED = {2: 100_000, 3: 12_000}
DIRECT_AT_MOST = {2: 3_000_000, 3: 150_000}
REPAID_AFTER = 40  # right-hand sides, by which multigrid has cost as much as a factorisation would
MAX_ITERATIONS = 500
FEWEST_ITERATIONS = 100  # that multigrid is given, however cheap a factorisation would be
MARGIN = 0.7  # CG watches the scaled residual, so it aims a little below what the true one needs


def _in_float32(function: Map, multigrid: Multigrid, residual: Array) -> Array:
    inner = multigrid.inward(residual)
    length = norms(inner) + np.finfo(float).tiny
    single = np.divide(inner, length, out=np.empty(inner.shape, np.float32))
    return multigrid.outward(np.multiply(function(single), length, out=inner))


class _Iterative:
    """CG around a multigrid cycle, with a budget of iterations for all its corrections together."""

    def __init__(self, multigrid: Multigrid, restraint: Restraint, budget: int) -> None:
        self._multigrid, self._outward, self._budget = multigrid, restraint.outward, budget

    def estimate(self, residual: Array) -> Array:
        return self._outward(_in_float32(self._multigrid.sketch, self._multigrid, residual))

    def correct(self, residual: Array, reduction: Array, error: Array | None) -> tuple[Array, int]:
        multigrid = self._multigrid
        step, steps = conjugate_gradients(
            multigrid.fine,
            multigrid.cycle,
            multigrid.inward(residual),
            np.where(reduction < 1, MARGIN * reduction, 1),
            self._budget,
            None if error is None else lambda z: norms(multigrid.outward(z)) <= error,
        )
        self._budget -= steps
        step = self._outward(multigrid.outward(step))
        if self._budget == 0:
            raise ConvergenceError("Multigrid stalled.", step, steps)
        return step, steps


class LinearSolver:
    """Set up once, solve often, from any thread. The `restraint` keeps the values that it is given.

    `modes` (nodes, block, count) is the near kernel, on the `coarser` level if there is one. `earlier` lends its
    hierarchy's patterns. With `condensed`, the unknowns that are not free are no part of the problem. A large
    matrix that should be `definite` and is not raises `IndefiniteError`, in place of a slow factorisation.
    """

    def __init__(
        self,
        matrix: Stiffness,
        restraint: Restraint,
        modes: Array,
        dimension: int,
        *,
        repeated: bool = False,
        direct: bool = False,
        definite: bool = False,
        symmetric: bool = True,
        condensed: bool = False,
        earlier: "LinearSolver | None" = None,
        coarser: Callable[[], Coarser | None] = lambda: None,
    ) -> None:
        self._free = free = restraint.movable
        self.matrix, self._dimension, self._symmetric = matrix, dimension, symmetric
        self.restraint, self._modes, self._coarser = restraint, modes, coarser
        self.reduced = restraint.reduced(matrix.blocks)
        self._counted = free if condensed else np.ones_like(free)
        self.multigrid: Multigrid | None = None
        self._solved, self._insists = 0, definite and len(free) > DIRECT_REPEATED[dimension]
        if (
            symmetric
            and not direct
            and len(free) - len(restraint.fixed) > (DIRECT_REPEATED if repeated else DIRECT_ONCE)[dimension]
        ):
            alike = earlier and earlier.reduced.pattern.matches(self.reduced.pattern)
            self.multigrid = self._hierarchy(earlier.multigrid if earlier and alike else None, careful=False)

    def _hierarchy(self, earlier: Multigrid | None, careful: bool) -> Multigrid | None:
        coarser = self._coarser()
        coarser = coarser and coarser.tied(self.restraint)
        try:
            return Multigrid(self.reduced, self._free, self._modes, earlier, careful, coarser)
        except (IndefiniteError, ConvergenceError):
            if self._insists:
                raise IndefiniteError from None
            return None

    @property
    def _affordable(self) -> bool:
        return len(self._free) <= DIRECT_AT_MOST[self._dimension]

    @cached_property
    def _factor(self) -> Factor:
        if not self._affordable:
            raise ConvergenceError(
                f"Multigrid needs a symmetric, positive definite matrix, and {len(self._free):,} unknowns are "
                f"past the limit of {DIRECT_AT_MOST[self._dimension]:,} for a factorisation. Use a coarser mesh."
            )
        return Factor(self.reduced.to_scipy(), self._free, self._symmetric)

    @property
    def _budget(self) -> int:
        """The iterations that cost about as much as a factorisation, whose work is n^1.5 in 2D and n² in 3D."""
        worth = len(self._free) ** 0.5 if self._dimension == 2 else len(self._free) / 30
        return min(max(int(worth), FEWEST_ITERATIONS), MAX_ITERATIONS)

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
        self._solved += load.shape[1]
        if self._solved > REPAID_AFTER and len(load) <= DIRECT_REPEATED[self._dimension]:
            self.multigrid = None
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

    def approximate(self, b: Array, reduction: float | None = None, roughly: bool = False) -> Array:
        """An unchecked inverse for an array in lanes: exact, or CG to a `reduction`, or else one linear cycle."""
        return self.restraint.outward(self._approximate(self.restraint.inward(b), reduction, roughly))

    def _approximate(self, b: Array, reduction: float | None, roughly: bool) -> Array:
        multigrid = self.multigrid
        if multigrid is None:
            return self._factor.solve(b, roughly)
        if reduction is None:
            return _in_float32(multigrid.cycle, multigrid, b)
        reductions = np.full(b.shape[1], reduction)
        inner = conjugate_gradients(multigrid.fine, multigrid.cycle, multigrid.inward(b), reductions, MAX_ITERATIONS)
        return multigrid.outward(inner[0])

    def estimate(self, b: Array) -> Array:
        """The cheapest inverse that still tells an error's size."""
        multigrid = self.multigrid
        inverse = self._factored if multigrid is None else _Iterative(multigrid, self.restraint, 0).estimate
        return inverse(self.restraint.inward(b))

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
        return self.multigrid is not None or self._factor.definite

    def _solve(self, load: Array, lift: Array, guess: Array, rule: Rule, aim: float | None) -> Result:
        equations, doubt = self.matrix.equations(load, self.restraint), self.matrix.doubt
        start = equations.balance(lift).imbalance
        guess = guess if start.all() else np.where(start > 0, guess, lift)

        def refined(inverse: Direct | _Iterative) -> Result:
            return refine(equations, inverse, rule, guess, start, aim=aim, doubt=doubt.apply if doubt else None)

        multigrid, spent = self.multigrid, 0
        while multigrid is not None:
            try:
                return refined(_Iterative(multigrid, self.restraint, self._budget))
            except IndefiniteError:  # a quick estimate of the spectrum may be to blame
                retry = not multigrid.careful
                if self._insists and not retry:
                    raise
            except ConvergenceError as error:  # and here, aggregates that were made for another material
                retry = multigrid.borrowed or not (multigrid.careful or self._affordable)
                if not (retry or self._affordable):
                    raise
                spent += error.iterations
            self.multigrid = multigrid = self._hierarchy(None, careful=True) if retry else None
        result = refined(Direct(self._factored))
        stalled = (f"Multigrid stalled after {spent} iterations, so a factorisation gave this answer.",)
        return replace(result, warnings=result.warnings + stalled) if spent else result

    def __repr__(self) -> str:
        return f"LinearSolver({len(self._free)} unknowns, {self.multigrid or 'factorised'})"
