"""A steady nonlinear case: Newton's method, in load steps that halve when it fails."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import brentq

from nhcs_fem.analysis.stepping.stages import Newton, SoftError, Stage
from nhcs_fem.analysis.stepping.support_path import SupportPath
from nhcs_fem.analysis.stepping.tangents import SingularError
from nhcs_fem.case.formulas.expressions import STATE
from nhcs_fem.discrete.bodies.body import Instant, system_at
from nhcs_fem.discrete.bodies.nonlinear import Nonlinear
from nhcs_fem.discrete.bodies.scalar import Conducting
from nhcs_fem.discrete.bodies.solid import InvertedError
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.supports.constraints import Constraints
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import ConvergenceError, InputError, StepError

SHORTEST, LEAST = 2e-3, 1e-9  # load step, of the load that is reached, and of the whole
EASY = 5  # iterations, after which the next step is twice as long
MAX_STEPS = 500
SHARPENING = 3  # by which each stage narrows the ramps that stand for a formula's jumps in u
NARROWEST_RAMP = 1e-4  # of the range of u


def first_guess(body: Nonlinear) -> Array:
    """`initial`; else a solid at rest, or the level of the held values, or with none a level at which heat balances."""
    d = body.discretisation
    if d.width > 1 or "initial" in d.case.start:
        return body.first
    if d.constraints.plain.any():
        return d.constraints.level_start(body.held(0)[:, None])[:, 0]

    def outflow(level: float) -> float:
        return float(body.linearised(np.full(d.unknowns, level), Instant()).residual.sum())

    for sign in (1, -1):
        known: tuple[float, float] | None = None
        for level in sign * np.append(0, 10.0 ** np.arange(-3, 10)):
            with suppress(StepError):
                if known and known[1] * outflow(level) <= 0:
                    return np.full(d.unknowns, brentq(outflow, known[0], level, rtol=1e-3))
                known = level, outflow(level)
    return body.first


def steady(body: Nonlinear, tolerance: float, watch: Callable[[float], None]) -> Stage:
    """Solve by continuation from a first guess. `watch` is told each share of the load that is reached.

    If that fails, a scalar problem starts again from a uniform u, from which its Dirichlet values are ramped. Any
    jumps in u are then spread over half of its range at first, and sharpened step by step.
    """
    d, u = body.discretisation, first_guess(body)
    case, law = d.case, d.law
    grounds = case.uses(STATE, {*law.boundary_keys, *law.load_keys, "alpha"})
    try:
        system_at(d, body.queries, 0, u, anchored=not grounds)
    except InputError as error:
        hint = f" The solve starts from u = {u.mean():g}: give another initial value, if that is the cause."
        raise InputError(f"{error}{hint * (case.uses(STATE) and ' must be ' in str(error))}") from error
    try:
        return _continued(body, u, tolerance, watch)
    except ConvergenceError as failure:
        if not isinstance(body, Conducting):
            raise
        with suppress(ConvergenceError, InputError):
            return _from_uniform_start(body, u, tolerance, watch)
        raise failure from None


def _from_uniform_start(body: Conducting, guess: Array, tolerance: float, watch: Callable[[float], None]) -> Stage:
    d = body.discretisation
    start = guess
    if "initial" not in d.case.start:
        free_values = guess[d.free] if d.free.any() else guess
        start = np.full(d.unknowns, np.median(free_values))
    if not body.jumps_in_u:
        if np.array_equal(start, guess):
            raise ConvergenceError("There is no other start.")
        return _continued(body, start, tolerance, watch)

    reached = np.concatenate([start, body.held(0)])
    body.smoothing = np.ptp(reached) / 2 or np.abs(reached).max() or 1.0
    stage = _continued(body, start, tolerance, watch)
    iterations = stage.iterations
    # A ramp as wide as a cell's own range of u is integrated best. A narrower one falls between the Gauss points.
    cell_ranges = np.ptp(stage.values[d.space.cells], axis=1)
    narrowest = max(np.median(cell_ranges) / 2, NARROWEST_RAMP * max(np.ptp(stage.values), body.smoothing))
    while body.smoothing > narrowest:
        body.smoothing = max(body.smoothing / SHARPENING, narrowest)
        stage = _continued(body, stage.values, tolerance, lambda _: None)
        iterations += stage.iterations
    return stage._replace(iterations=iterations)


def support_path(d: Discretisation, constraints: Constraints, points: Array, start: Array, end: Array) -> SupportPath:
    """Make the path of the Dirichlet values, for a space whose nodes are at some `points` (nodes, 3)."""
    can_turn = d.law.large and not d.law.revolution.ring
    return SupportPath(constraints, points @ d.mesh.frame.T if can_turn else None, start, end)


def _continued(body: Nonlinear, u: Array, tolerance: float, watch: Callable[[float], None]) -> Stage:
    """Take load steps from a state.

    A solid that starts at rest has its loads and held values shared out. Any other start has its residual wound down.
    """
    d = body.discretisation
    case = d.case
    newton = Newton(body, tolerance)
    loaded = d.width > 1 and not u.any()
    try:
        start, residual = d.restraint.read(u), 0.0 if loaded else body.linearised(u, Instant()).residual
    except StepError as error:
        raise InputError(f"{case.at}initial is no state to start from: {error}.") from error
    path = support_path(d, d.constraints, d.space.points, start, body.held(0))
    reached, step, iterations, soft = 0.0, 1.0, 0, False
    for _ in range(MAX_STEPS):
        share = min(reached + step, 1)
        newton.offset = (1 - share) * residual
        try:
            stage = newton.solve(Instant(share=share if loaded else 1), u, path.at(share))
        except StepError as error:
            iterations, step = iterations + len(newton.steps), (share - reached) / 2
            weakened = isinstance(error, SingularError) and d.width > 1 and reached > 0  # as just short of buckling
            soft = isinstance(error, SoftError) or weakened or (soft and not isinstance(error, InvertedError))
            if step < max(SHORTEST * reached, LEAST):
                raise _failure(body, error, soft, reached, u, iterations) from error
            continue
        soft &= share - reached < 0.05 * share  # else it was not near a limit
        u, reached, iterations = stage.values, share, iterations + stage.iterations
        watch(share)
        if share == 1:
            return stage._replace(iterations=iterations)
        step *= 2 if stage.iterations <= EASY else 1
    raise _failure(body, StepError(f"{MAX_STEPS} load steps are not enough"), False, reached, u, iterations)


def _failure(body: Nonlinear, error: StepError, soft: bool, reached: float, u: Array, count: int) -> ConvergenceError:
    d, share = body.discretisation, f"{100 * reached:.3g}%"
    if soft:
        cause = (
            f"the body buckles or snaps through at {share} of the load: it has no stable state just beyond that. Lower "
            "the load; or add a small side load, to follow it into the buckle; or let it move, with [time]."
        )
    elif d.width > 1:
        cause = f"{error}, beyond {share} of the load. Lower the load, spread it, or round the corner there."
    else:
        cause = (
            f"{error}, at {share} of the way from its start. There may be no steady state, as when a source runs "
            "away or nothing fixes the level of u. If there is one, give an initial value near it."
        )
    return ConvergenceError(f"{d.case.at}{cause}" if d.case.at else cause[0].upper() + cause[1:], d.shaped(u), count)
