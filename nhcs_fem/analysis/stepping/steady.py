"""A steady nonlinear case: Newton's method, in load steps that halve when it fails."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import brentq

from nhcs_fem.analysis.stepping.stages import Newton, SoftError, Stage
from nhcs_fem.analysis.stepping.support_path import SupportPath
from nhcs_fem.analysis.stepping.tangents import SingularError
from nhcs_fem.case.formulas.expressions import UNKNOWN
from nhcs_fem.discrete.constraints.constraints import Constraints
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.forms.conduction import ConductionForm
from nhcs_fem.discrete.forms.hyperelastic import InvertedCellError
from nhcs_fem.discrete.forms.nonlinear import NonlinearResidualForm
from nhcs_fem.discrete.forms.residual_form import ImplicitStep, problem_data_at
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import ConvergenceError, InputError, StepError

SHORTEST, LEAST = 2e-3, 1e-9  # load step, of the load that is reached, and of the whole
EASY = 5  # iterations, after which the next step is twice as long
MAX_STEPS = 500
SHARPENING = 3  # by which each stage narrows the ramps that stand for a formula's jumps in u
NARROWEST_RAMP = 1e-4  # of the range of u


def first_guess(body: NonlinearResidualForm) -> Array:
    """`initial`; else a solid at rest, or the level of the held values, or with none a level at which heat balances."""
    d = body.discretisation
    if d.dofs_per_node > 1 or "initial" in d.case.initial_conditions:
        return body.initial_values
    if d.constraints.is_dirichlet.any():
        return d.constraints.initial_guess(body.dirichlet_values(0)[:, None])[:, 0]

    def outflow(level: float) -> float:
        return float(body.linearise(np.full(d.dof_count, level), ImplicitStep()).residual.sum())

    for sign in (1, -1):
        known: tuple[float, float] | None = None
        for level in sign * np.append(0, 10.0 ** np.arange(-3, 10)):
            with suppress(StepError):
                if known and known[1] * outflow(level) <= 0:
                    return np.full(d.dof_count, brentq(outflow, known[0], level, rtol=1e-3))
                known = level, outflow(level)
    return body.initial_values


def steady(body: NonlinearResidualForm, tolerance: float, watch: Callable[[float], None]) -> Stage:
    """Solve by continuation from a first guess. `watch` is told each share of the load that is reached.

    If that fails, a scalar problem starts again from a uniform u, from which its Dirichlet values are ramped. Any
    jumps in u are then spread over half of its range at first, and sharpened step by step.
    """
    d, u = body.discretisation, first_guess(body)
    case, law = d.case, d.law
    grounds = case.depends_on(UNKNOWN, {*law.boundary_keys, *law.load_keys, "alpha"})
    try:
        problem_data_at(d, body.queries, 0, u, require_support=not grounds)
    except InputError as error:
        hint = f" The solve starts from u = {u.mean():g}: give another initial value, if that is the cause."
        raise InputError(
            f"{error}{hint * (case.depends_on(UNKNOWN) and ' must be ' in str(error))}"
        ) from error
    try:
        return _continued(body, u, tolerance, watch)
    except ConvergenceError as failure:
        if not isinstance(body, ConductionForm):
            raise
        with suppress(ConvergenceError, InputError):
            return _from_uniform_start(body, u, tolerance, watch)
        raise failure from None


def _from_uniform_start(
    body: ConductionForm, guess: Array, tolerance: float, watch: Callable[[float], None]
) -> Stage:
    d = body.discretisation
    start = guess
    if "initial" not in d.case.initial_conditions:
        free_values = guess[d.free_dofs] if d.free_dofs.any() else guess
        start = np.full(d.dof_count, np.median(free_values))
    if not body.has_jumps_in_u:
        if np.array_equal(start, guess):
            raise ConvergenceError("There is no other start.")
        return _continued(body, start, tolerance, watch)

    reached = np.concatenate([start, body.dirichlet_values(0)])
    body.jump_smoothing = np.ptp(reached) / 2 or np.abs(reached).max() or 1.0
    stage = _continued(body, start, tolerance, watch)
    iterations = stage.iterations
    # A ramp as wide as a cell's own range of u is integrated best. A narrower one falls between the Gauss points.
    cell_ranges = np.ptp(stage.values[d.space.cells], axis=1)
    narrowest = max(
        np.median(cell_ranges) / 2, NARROWEST_RAMP * max(np.ptp(stage.values), body.jump_smoothing)
    )
    while body.jump_smoothing > narrowest:
        body.jump_smoothing = max(body.jump_smoothing / SHARPENING, narrowest)
        stage = _continued(body, stage.values, tolerance, lambda _: None)
        iterations += stage.iterations
    return stage._replace(iterations=iterations)


def support_path(
    d: Discretisation, constraints: Constraints, points: Array, start: Array, end: Array
) -> SupportPath:
    """Make the path of the Dirichlet values, for a space whose nodes are at some `points` (nodes, 3)."""
    can_turn = d.law.is_hyperelastic and not d.law.coordinate_system.is_axisymmetric
    return SupportPath(constraints, points @ d.mesh.frame.T if can_turn else None, start, end)


def _continued(
    body: NonlinearResidualForm, u: Array, tolerance: float, watch: Callable[[float], None]
) -> Stage:
    """Take load steps from a state.

    A solid that starts at rest has its loads and held values shared out. Any other start has its residual wound down.
    """
    d = body.discretisation
    case = d.case
    newton = Newton(body, tolerance)
    loaded = d.dofs_per_node > 1 and not u.any()
    try:
        start, residual = (
            d.affine_constraints.constrained_values(u),
            0.0 if loaded else body.linearise(u, ImplicitStep()).residual,
        )
    except StepError as error:
        raise InputError(
            f"{case.message_prefix}initial is no state to start from: {error}."
        ) from error
    path = support_path(d, d.constraints, d.space.points, start, body.dirichlet_values(0))
    reached, step, iterations, soft = 0.0, 1.0, 0, False
    for _ in range(MAX_STEPS):
        share = min(reached + step, 1)
        newton.offset = (1 - share) * residual
        try:
            stage = newton.solve(
                ImplicitStep(load_factor=share if loaded else 1), u, path.at(share)
            )
        except StepError as error:
            iterations, step = iterations + len(newton.steps), (share - reached) / 2
            weakened = (
                isinstance(error, SingularError) and d.dofs_per_node > 1 and reached > 0
            )  # as just short of buckling
            soft = (
                isinstance(error, SoftError)
                or weakened
                or (soft and not isinstance(error, InvertedCellError))
            )
            if step < max(SHORTEST * reached, LEAST):
                raise _failure(body, error, soft, reached, u, iterations) from error
            continue
        soft &= share - reached < 0.05 * share  # else it was not near a limit
        u, reached, iterations = stage.values, share, iterations + stage.iterations
        watch(share)
        if share == 1:
            return stage._replace(iterations=iterations)
        step *= 2 if stage.iterations <= EASY else 1
    raise _failure(
        body, StepError(f"{MAX_STEPS} load steps are not enough"), False, reached, u, iterations
    )


def _failure(
    body: NonlinearResidualForm, error: StepError, soft: bool, reached: float, u: Array, count: int
) -> ConvergenceError:
    d, share = body.discretisation, f"{100 * reached:.3g}%"
    if soft:
        cause = (
            f"the body buckles or snaps through at {share} of the load: it has no stable state just beyond that. Lower "
            "the load; or add a small side load, to follow it into the buckle; or let it move, with [time]."
        )
    elif d.dofs_per_node > 1:
        cause = f"{error}, beyond {share} of the load. Lower the load, spread it, or round the corner there."
    else:
        cause = (
            f"{error}, at {share} of the way from its start. There may be no steady state, as when a source runs "
            "away or nothing fixes the level of u. If there is one, give an initial value near it."
        )
    return ConvergenceError(
        f"{d.case.message_prefix}{cause}"
        if d.case.message_prefix
        else cause[0].upper() + cause[1:],
        d.reshape_by_node(u),
        count,
    )
