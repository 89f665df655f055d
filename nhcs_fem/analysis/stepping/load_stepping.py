"""The solve of a steady, nonlinear case: Newton's method with automatic load steps.

A load step is halved if Newton's method fails in it, and doubled after an easy one.

The *load factor* s goes from 0 to 1, and the whole load is tried first. A solid that starts at rest
has its loads multiplied by s. From any other start u₀, the solve follows the homotopy

    R(u) = (1 − s) R(u₀),

where R is the residual under the whole load. In both, the Dirichlet values move from those of the
start to the prescribed ones.

A formula has a *jump in u* if it is discontinuous as a function of u, as a conductivity that
switches at a melting point is. Such a jump may be smoothed into a *ramp* of some half-width in u.

A steady case is evaluated at the time 0, and a plain `ImplicitStep()` stands for its equations
under the whole load, without any mass term.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from nhcs_fem.analysis.stepping.dirichlet_path import build_dirichlet_path
from nhcs_fem.analysis.stepping.newton import InstabilityError, NewtonSolver
from nhcs_fem.analysis.stepping.tangents import SingularTangentError
from nhcs_fem.case.formulas.expressions import UNKNOWN
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.forms.conduction import ConductionForm
from nhcs_fem.discrete.forms.nonlinear import NonlinearResidualForm
from nhcs_fem.discrete.forms.query_context import problem_data_at
from nhcs_fem.discrete.terms.hyperelastic_stress import InvertedCellError
from nhcs_fem.discrete.terms.term import ImplicitStep
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import ConvergenceError, InputError, StepError

# These constants are all heuristics.
#
# The solve gives up if a load step falls below this fraction of the load that has been reached.
# Lowering it locates a limit load more closely, and takes more steps to fail.
MIN_RELATIVE_INCREMENT = 2e-3
# The solve also gives up if a load step falls below this fraction of the whole load.
MIN_INCREMENT = 1e-9
MAX_LOAD_STEPS = 500
# After a step of at most this many iterations, the next one is twice as long.
EASY_ITERATIONS = 5
# If a step succeeds that adds at least this fraction of the load so far, then earlier failures
# were not due to a limit load. This affects only the message of a later failure.
CLEAR_OF_LIMIT_INCREMENT = 0.05
# The ramps are narrowed by this factor from one solve to the next.
RAMP_SHARPENING = 3
# A ramp's half-width is at least this fraction of the range of u.
NARROWEST_RAMP = 1e-4

# A function that is told the load factor at the end of each load step.
LoadStepCallback = Callable[[float], None]


def solve_in_load_steps(
    form: NonlinearResidualForm, tolerance: float, on_load_step: LoadStepCallback
) -> SolveResult:
    """Solve a steady, nonlinear case by continuation from an initial guess.

    If that fails, a scalar problem makes a second attempt, from a uniform u or from the case's
    `initial` if it has one. Any jumps in u are then smoothed into ramps as wide as the range of u,
    which are narrowed solve by solve.

    Parameters
    ----------
    form
        The equations.
    tolerance
        The relative error to which each load step is solved.
    on_load_step
        It is called with the load factor after each step that succeeds.

    Raises
    ------
    InputError
        If the case's formulas are not valid at the initial guess.
    ConvergenceError
        If the whole load cannot be reached. The message tells how much of it was.
    """
    guess = _initial_guess(form)
    _check_initial_guess(form, guess)
    try:
        return _continue_from(form, guess, tolerance, on_load_step)
    except ConvergenceError as first_failure:
        if not isinstance(form, ConductionForm):
            raise
        with suppress(ConvergenceError, InputError):
            return _solve_from_uniform_start(form, guess, tolerance, on_load_step)
        raise first_failure from None


def _initial_guess(form: NonlinearResidualForm) -> FloatArray:
    """Choose the start: the case's `initial` if it has one, and otherwise a solid at rest.

    A scalar problem starts at the level of its Dirichlet values. If it has none, it starts at a
    level at which its heat balances.
    """
    discretisation = form.discretisation
    if discretisation.law.is_solid or "initial" in discretisation.case.initial_conditions:
        return form.initial_values
    if discretisation.constraints.is_dirichlet.any():
        batch_of_one = form.dirichlet_values(time=0)[:, None]
        return discretisation.constraints.initial_guess(batch_of_one)[:, 0]
    level = _find_balanced_level(form)
    if level is None:
        return form.initial_values
    return np.full(discretisation.dof_count, level)


def _find_balanced_level(form: NonlinearResidualForm) -> float | None:
    """Find a uniform u at which no net heat flows out, by bracketing it between powers of ten."""

    def net_outflow(level: float) -> float:
        u = np.full(form.discretisation.dof_count, level)
        return float(form.linearise(u, ImplicitStep()).residual.sum())

    # The units of u are the user's, so the search is wide: 0, and then from 0.001 to 10⁹.
    magnitudes = np.append(0, 10.0 ** np.arange(-3, 10))
    for sign in (1, -1):
        last_level = None
        last_outflow = 0.0
        for level in sign * magnitudes:
            with suppress(StepError):  # The formulas need not be valid at every level.
                outflow = net_outflow(level)
                if last_level is not None and last_outflow * outflow <= 0:
                    return float(brentq(net_outflow, last_level, level, rtol=1e-3))
                last_level = level
                last_outflow = outflow
    return None


def _check_initial_guess(form: NonlinearResidualForm, guess: FloatArray) -> None:
    """Refuse a case whose formulas are not valid at the guess, or that lacks supports."""
    case = form.discretisation.case
    law = form.discretisation.law
    # A flux, a source or the α of the term α u can fix the level of u by itself if it depends on
    # u, as radiation does.
    may_fix_own_level = case.depends_on(UNKNOWN, {*law.boundary_keys, *law.load_keys, "alpha"})
    try:
        problem_data_at(
            form.discretisation,
            form.queries,
            time=0,
            u=guess,
            require_support=not may_fix_own_level,
        )
    except InputError as error:
        message = str(error)
        # A value outside its allowed range has no error class of its own, only this wording.
        is_out_of_range = " must be " in message
        if is_out_of_range and case.depends_on(UNKNOWN):
            message += (
                f" The solve starts from u = {guess.mean():g}: give another initial value, if that "
                "is the cause."
            )
        raise InputError(message) from error


def _solve_from_uniform_start(
    form: ConductionForm, guess: FloatArray, tolerance: float, on_load_step: LoadStepCallback
) -> SolveResult:
    """Make a scalar problem's second attempt. A case with an `initial` keeps that as its start."""
    discretisation = form.discretisation
    start = guess
    if "initial" not in discretisation.case.initial_conditions:
        is_free = discretisation.free_dofs
        free_values = guess[is_free] if is_free.any() else guess
        start = np.full(discretisation.dof_count, np.median(free_values))
    if form.has_jumps_in_u:
        return _solve_with_ramped_jumps(form, start, tolerance, on_load_step)
    if np.array_equal(start, guess):
        # This would repeat the first attempt, whose error the caller reports in place of this one.
        raise ConvergenceError("There is no other start.")
    return _continue_from(form, start, tolerance, on_load_step)


def _solve_with_ramped_jumps(
    form: ConductionForm, start: FloatArray, tolerance: float, on_load_step: LoadStepCallback
) -> SolveResult:
    """Solve with the formulas' jumps in u spread into wide ramps, and then narrow those."""
    values = np.concatenate([start, form.dirichlet_values(time=0)])
    # `jump_smoothing` is the ramps' half-width in units of u. The form keeps its last value.
    form.jump_smoothing = _widest_half_width(values)
    result = _continue_from(form, start, tolerance, on_load_step)
    iterations = result.iterations

    # A ramp as wide as a cell's own range of u is integrated best, so the half-width ends at half
    # of the typical range. A narrower ramp falls between the Gauss points.
    cell_ranges = np.ptp(result.values[form.discretisation.space.cells], axis=1)
    whole_range = max(float(np.ptp(result.values)), form.jump_smoothing)
    narrowest = max(float(np.median(cell_ranges)) / 2, NARROWEST_RAMP * whole_range)
    while form.jump_smoothing > narrowest:
        form.jump_smoothing = max(form.jump_smoothing / RAMP_SHARPENING, narrowest)
        result = _continue_from(form, result.values, tolerance, on_load_step=lambda _: None)
        iterations += result.iterations
    return replace(result, iterations=iterations)


def _widest_half_width(values: FloatArray) -> float:
    """Return half the range of some values of u. If they are all equal, use their size, or 1."""
    half_range = float(np.ptp(values) / 2)
    if half_range:
        return half_range
    return float(np.abs(values).max()) or 1.0


def _continue_from(
    form: NonlinearResidualForm, u: FloatArray, tolerance: float, on_load_step: LoadStepCallback
) -> SolveResult:
    """Take load steps from a state until the load factor is 1."""
    discretisation = form.discretisation
    is_solid = discretisation.law.is_solid
    newton = NewtonSolver(form, tolerance)
    scales_load = is_solid and not u.any()
    initial_residual = 0.0 if scales_load else _residual_at_start(form, u)
    path = build_dirichlet_path(
        discretisation,
        discretisation.constraints,
        discretisation.space.points,
        start=discretisation.affine_constraints.constrained_values(u),
        end=form.dirichlet_values(time=0),
    )

    reached_factor = 0.0
    increment = 1.0
    iterations = 0
    is_near_limit = False  # Whether the latest failures point to buckling or a snap-through.
    for _ in range(MAX_LOAD_STEPS):
        load_factor = min(reached_factor + increment, 1)
        newton.target_residual = (1 - load_factor) * initial_residual
        step = ImplicitStep(load_factor=load_factor if scales_load else 1)
        try:
            result = newton.solve(step, u, path.values_at(load_factor))
        except StepError as error:
            iterations += len(newton.update_sizes)
            increment = (load_factor - reached_factor) / 2
            # A loaded solid's tangent is all but singular just short of buckling.
            has_weakened = (
                isinstance(error, SingularTangentError) and is_solid and reached_factor > 0
            )
            if isinstance(error, InstabilityError) or has_weakened:
                is_near_limit = True
            elif isinstance(error, InvertedCellError):
                is_near_limit = False  # A crushed cell is then the better explanation.
            if increment < max(MIN_RELATIVE_INCREMENT * reached_factor, MIN_INCREMENT):
                cause = _explain_failure(str(error), reached_factor, is_solid, is_near_limit)
                raise _make_error(discretisation, cause, u, iterations) from error
            continue

        if load_factor - reached_factor >= CLEAR_OF_LIMIT_INCREMENT * load_factor:
            is_near_limit = False
        u = result.values
        reached_factor = load_factor
        iterations += result.iterations
        on_load_step(load_factor)
        if load_factor == 1:
            return replace(result, iterations=iterations)
        if result.iterations <= EASY_ITERATIONS:
            increment *= 2

    reason = f"{MAX_LOAD_STEPS} load steps are not enough"
    cause = _explain_failure(reason, reached_factor, is_solid, is_near_limit=False)
    raise _make_error(discretisation, cause, u, iterations)


def _residual_at_start(form: NonlinearResidualForm, u: FloatArray) -> FloatArray:
    try:
        return form.linearise(u, ImplicitStep()).residual
    except StepError as error:
        prefix = form.discretisation.case.message_prefix
        raise InputError(
            f"{prefix}the solve cannot start from its initial state: {error}. Give another "
            "initial value."
        ) from error


def _explain_failure(reason: str, load_factor: float, is_solid: bool, is_near_limit: bool) -> str:
    """Say why the load steps stopped at some load factor, and what the user can do."""
    percentage = f"{100 * load_factor:.3g}%"
    if is_near_limit:
        return (
            f"the body buckles or snaps through at {percentage} of the load: it has no stable "
            "state just beyond that. Lower the load; or add a small side load, so that the body "
            "bends gradually; or add [time], to solve for its motion."
        )
    if is_solid:
        return (
            f"{reason}, beyond {percentage} of the load. Lower the load, spread it, or put a "
            "fillet on any sharp corner that bears it."
        )
    return (
        f"{reason}, at {percentage} of the way from its start. There may be no steady state, as "
        "when a source runs away or nothing fixes the level of u. If there is one, give an initial "
        "value near it."
    )


def _make_error(
    discretisation: Discretisation, cause: str, u: FloatArray, iterations: int
) -> ConvergenceError:
    prefix = discretisation.case.message_prefix
    if prefix:
        message = prefix + cause
    else:
        message = cause[0].upper() + cause[1:]
    return ConvergenceError(message, discretisation.reshape_by_node(u), iterations)
