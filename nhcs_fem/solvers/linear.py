"""Solving one matrix for many right-hand sides: choosing a method, and checking what it gives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhcs_fem.arrays import Array
from nhcs_fem.errors import ConvergenceError, InputError
from nhcs_fem.solvers.blocks import Blocks, dots, in_lanes, side_by_side
from nhcs_fem.solvers.cg import conjugate_gradients
from nhcs_fem.solvers.direct import Factor
from nhcs_fem.solvers.multigrid import Multigrid
from nhcs_fem.solvers.scaling import IndefiniteError

TOLERANCE = 1e-8
# Unknowns, by the mesh's dimension, up to which a factorisation is the quicker for one solve, is the
# quicker for hundreds, and is still affordable as a last resort.
DIRECT_ONCE = {2: 3_000, 3: 1_500}
DIRECT_REPEATED = {2: 100_000, 3: 12_000}
DIRECT_AT_MOST = {2: 3_000_000, 3: 150_000}
REPAID_AFTER = 40  # right-hand sides, by which multigrid has cost as much as a factorisation would
MAX_ITERATIONS = 500
MAX_RESTARTS = 6
MARGIN = 0.7  # CG watches the scaled residual, so it aims a little below what the true one needs
ROUNDING = 8 * np.finfo(float).eps  # of |A||x|: no float64 vector has a residual much below this
WORST_FLOOR = 1e-3  # a matrix whose rounding leaves more than this is singular for any practical purpose


@dataclass(frozen=True)
class Result:
    """Checked solutions, a column each."""

    values: Array
    residuals: Array  # ‖b − A x‖ / ‖b‖ over the free unknowns, recomputed from `values`
    iterations: int
    warnings: tuple[str, ...] = ()


def check_tolerance(tolerance: float) -> float:
    """Refuse a tolerance that means nothing."""
    if not isinstance(tolerance, float | np.floating) or not 0 < tolerance < 1:
        raise InputError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
    return float(tolerance)


class LinearSolver:
    """Set up once, solve often, from any thread. Unknowns that are not `free` are ignored and stay zero.

    `modes` (nodes, block, count) is the near kernel. `earlier` lends its hierarchy's patterns.
    """

    def __init__(
        self,
        matrix: Blocks,
        free: Array,
        modes: Array,
        dimension: int,
        *,
        repeated: bool = False,
        symmetric: bool = True,
        earlier: "LinearSolver | None" = None,
    ) -> None:
        self.matrix, self._free, self._dimension, self._symmetric = matrix, free, dimension, symmetric
        self._fixed, self._modes = np.flatnonzero(~free), modes
        self._multigrid: Multigrid | None = None
        self._solved = 0
        if symmetric and len(free) - len(self._fixed) > (DIRECT_REPEATED if repeated else DIRECT_ONCE)[dimension]:
            kept = earlier._multigrid if earlier and earlier.matrix.pattern.matches(matrix.pattern) else None
            self._multigrid = self._hierarchy(kept, careful=False)

    def _hierarchy(self, earlier: Multigrid | None, careful: bool) -> Multigrid | None:
        try:
            return Multigrid(self.matrix, self._free, self._modes, earlier, careful)
        except (IndefiniteError, ConvergenceError):
            return None

    @cached_property
    def _factor(self) -> Factor:
        if len(self._free) > DIRECT_AT_MOST[self._dimension]:
            raise ConvergenceError(
                f"Multigrid needs a symmetric, positive definite matrix, and {len(self._free):,} unknowns are "
                f"past the limit of {DIRECT_AT_MOST[self._dimension]:,} for a factorisation. Use a coarser mesh."
            )
        return Factor(self.matrix.to_scipy(), self._free, self._symmetric)

    def solve(
        self, b: Array, guess: Array | None = None, tolerance: float = TOLERANCE, aim: float | None = None
    ) -> Result:
        """Solve for each column of `b`, or raise with the last iterate. CG may `aim` beyond the tolerance."""
        self._solved += b.shape[1]
        if self._solved > REPAID_AFTER and len(b) <= DIRECT_REPEATED[self._dimension]:
            self._multigrid = None
        starts = in_lanes(np.zeros(b.shape) if guess is None else guess.copy())
        parts = [
            (len(chosen), self._solve(lanes, x, tolerance, aim or tolerance))
            for (chosen, lanes), (_, x) in zip(in_lanes(b), starts, strict=True)
        ]
        return Result(
            side_by_side([part.values[:, :count] for count, part in parts]),
            np.concatenate([part.residuals[:count] for count, part in parts]),
            max(part.iterations for _, part in parts),
            tuple(dict.fromkeys(warning for _, part in parts for warning in part.warnings)),
        )

    def approximate(self, b: Array, reduction: float | None = None, roughly: bool = False) -> Array:
        """An unchecked inverse for an array in lanes: exact, or CG to a `reduction`, or else one linear cycle."""
        multigrid = self._multigrid
        if multigrid is None:
            return self._factor.solve(b, roughly)
        inner = multigrid.inward(b)
        if reduction is not None:
            return multigrid.outward(
                conjugate_gradients(
                    multigrid.fine, multigrid.cycle, inner, np.full(b.shape[1], reduction), MAX_ITERATIONS
                )[0]
            )
        length = np.sqrt(dots(inner, inner)) + np.finfo(float).tiny
        return multigrid.outward(multigrid.cycle((inner / length).astype(np.float32)) * length)

    def _solve(self, b: Array, x: Array, tolerance: float, aim: float) -> Result:
        b = b.copy()
        b[self._fixed] = x[self._fixed] = 0
        x[:, ~b.any(axis=0)] = 0
        multigrid, spent = self._multigrid, 0
        while multigrid is not None:
            try:
                return self._refine(b, x, tolerance, aim, multigrid)
            except IndefiniteError:
                pass
            except ConvergenceError as error:
                if multigrid.careful and len(b) > DIRECT_AT_MOST[self._dimension]:
                    raise
                spent += error.iterations
            # Kept aggregates or a quick estimate of the spectrum may be to blame, so try once without them.
            self._multigrid = multigrid = None if multigrid.careful else self._hierarchy(None, careful=True)
            x = np.zeros_like(b)
        result = self._refine(b, x, tolerance, aim, None)
        stalled = (f"Multigrid stalled after {spent} iterations, so a factorisation gave this answer.",)
        return replace(result, warnings=result.warnings + stalled) if spent else result

    def _refine(self, b: Array, x: Array, tolerance: float, aim: float, multigrid: Multigrid | None) -> Result:
        """Iterative refinement on the true residual."""
        size_b = np.sqrt(dots(b, b)) + np.finfo(float).tiny
        iterations, before = 0, np.full(len(size_b), np.inf)
        for restart in range(MAX_RESTARTS + 1):
            r = self.matrix.apply(x, -1, b) if restart or x.any() else b
            r[self._fixed] = 0
            residuals = np.sqrt(dots(r, r)) / size_b
            unmet = ~(residuals <= tolerance)
            if not unmet.any():
                return Result(x, residuals, iterations)
            if restart == MAX_RESTARTS or iterations >= MAX_ITERATIONS or not (residuals < 0.9 * before)[unmet].any():
                break
            before = residuals
            if multigrid is None:
                x, iterations = x + self._factor.solve(r), iterations + 1
            else:
                reduction = np.where(unmet, MARGIN * aim / np.maximum(residuals, tolerance), 1)
                step, steps = conjugate_gradients(
                    multigrid.fine, multigrid.cycle, multigrid.inward(r), reduction, MAX_ITERATIONS - iterations
                )
                x, iterations = x + multigrid.outward(step), iterations + steps
        noise = Blocks(self.matrix.pattern, np.abs(self.matrix.data)).apply(np.abs(x))
        worst = float(residuals.max())
        if worst <= WORST_FLOOR and (residuals * size_b <= ROUNDING * np.sqrt(dots(noise, noise)))[unmet].all():
            limited = (
                f"The residual is {worst:.1e}, not {tolerance:g}: for this matrix, float64 rounding allows no less."
            )
            return Result(x, residuals, iterations, (limited,))
        raise ConvergenceError(
            f"The solve stopped at a residual of {worst:.1e} after {iterations} iterations, short of {tolerance:g}. "
            "Look for a part that is barely held, an alpha near a resonance, or very flat cells.",
            x[:, 0] if x.shape[1] == 1 else x,
            iterations,
            worst,
        )

    def __repr__(self) -> str:
        return f"LinearSolver({len(self._free)} unknowns, {self._multigrid or 'factorised'})"
