"""TR-BDF2, the scheme in time for heat conduction and other scalar problems.

With u′ for ∂u/∂t, a step of length h from u₀ has two implicit stages:

    u₁ = u₀ + d h (u₀′ + u₁′)               at t + 2 d h, by the trapezoidal rule,
    u₂ = u₀ + w h (u₀′ + u₁′) + d h u₂′     at t + h, by the backward difference formula,

where d = 1 − √½ and w = √⅛. Each has the form u = predictor + τ u′ with τ = d h, so they share a
matrix. The scheme is L-stable, but u can still undershoot by a fifth after a sudden change. So a
*shock*, which is the first step or one just after a jump in the loads or the Dirichlet values, is
made of backward Euler steps, which are monotone.

Each step conserves energy. Wherever the stages' own samples of the load would miss a part of its
integral, that part is added as an *extra load*. A capacity that depends on u is integrated as an
enthalpy, to which the same formulas apply, so that no step can skip a latent heat.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nhcs_fem.analysis.stepping.load_history import LoadHistory
from nhcs_fem.analysis.stepping.step_solver import StepSolver
from nhcs_fem.analysis.stepping.time_scheme import TimeState, constrained_initial_values
from nhcs_fem.discrete.forms.conduction import ConductionForm
from nhcs_fem.discrete.forms.residual_form import ResidualForm
from nhcs_fem.discrete.terms.term import ImplicitStep
from nhcs_fem.utils.arrays import FloatArray

# The coefficients d and w.
DIAGONAL_WEIGHT = 1 - 0.5**0.5
OUTER_WEIGHT = 0.125**0.5
# A formula that is discontinuous as a function of u has each jump smoothed into a ramp. The ramp's
# half-width is this fraction of the range of u.
JUMP_RAMP_FRACTION = 1e-4
# For that purpose, the range of a nearly uniform u is taken to be this fraction of its size.
MIN_RANGE_FRACTION = 1e-3


class _Predictor(NamedTuple):
    """What the earlier stages contribute to a stage."""

    values: FloatArray  # their contribution to u
    origin: FloatArray  # the state from which the enthalpy is measured
    enthalpy: FloatArray | float  # their contribution to the enthalpy


class TrBdf2Scheme:
    """Takes the steps of a scalar problem. This is a `TimeScheme`."""

    # `TimeScheme` defines these. The tolerance and the wait before doubling are heuristics.
    error_constant = 0.04
    tolerance = 2e-5
    steps_before_doubling = 2
    interpolation_degree = 1

    def __init__(self, form: ResidualForm, solver: StepSolver, load_history: LoadHistory) -> None:
        assert form.discretisation.case.time
        self._form = form
        self._solver = solver
        self._load_history = load_history
        self._constraints = form.discretisation.affine_constraints
        self._final_time = form.discretisation.case.time.end
        # The same form, if its capacity depends on u.
        self._enthalpy_form: ConductionForm | None = None
        if isinstance(form, ConductionForm) and form.has_enthalpy:
            self._enthalpy_form = form

    def initial_state(self) -> TimeState:
        """Return the state at time 0. Its rate is left at zero, since the first step is a shock."""
        u = constrained_initial_values(self._form)
        residual, _ = self._form.static_residual_and_energy(u, time=0)
        reactions = self._constraints.least_squares_reactions(residual)
        return TimeState(time=0, values=u, rate=np.zeros(len(u)), reactions=reactions)

    def step(self, state: TimeState, end_time: float, h: float, is_shock: bool) -> TimeState:
        """Advance a state by the step length `h`, to `end_time`."""
        self._widen_jump_ramps(state, end_time)
        if is_shock:
            return self._monotone_step(state, end_time, h)
        u = state.values
        tau = DIAGONAL_WEIGHT * h

        predictor = _Predictor(u + tau * state.rate, origin=u, enthalpy=tau * state.enthalpy_rate)
        middle = self._solve_stage(
            state.time + 2 * tau,
            tau,
            predictor,
            guess=u + 2 * tau * state.rate,
            extra_load=self._missed_load(state, end_time, h) / OUTER_WEIGHT,
        )

        predictor = _Predictor(
            u + OUTER_WEIGHT * h * (state.rate + middle.rate),
            origin=u,
            enthalpy=OUTER_WEIGHT * h * (state.enthalpy_rate + middle.enthalpy_rate),
        )
        guess = predictor.values + tau * middle.rate
        last = self._solve_stage(end_time, tau, predictor, guess, extra_load=0.0)
        return _with_totals(last, stages=[middle, last])

    def _widen_jump_ramps(self, state: TimeState, end_time: float) -> None:
        """Keep the ramps that stand for jumps in u in proportion to the range that u reaches."""
        form = self._form
        if isinstance(form, ConductionForm) and form.has_jumps_in_u:
            values = np.concatenate(
                [state.values, form.initial_values, form.dirichlet_values(end_time)]
            )
            value_range = max(np.ptp(values), MIN_RANGE_FRACTION * np.abs(values).max())
            form.jump_smoothing = max(form.jump_smoothing, JUMP_RAMP_FRACTION * value_range)

    def _solve_stage(
        self,
        time: float,
        tau: float,
        predictor: _Predictor,
        guess: FloatArray,
        extra_load: FloatArray | float,
    ) -> TimeState:
        """Solve u = predictor + τ ∂u/∂t at some time, or the same equation for the enthalpy."""
        dirichlet_values = self._form.dirichlet_values(time)
        guess = self._constraints.impose(guess.copy(), dirichlet_values)
        origin = predictor.values
        if self._enthalpy_form is not None:
            origin = predictor.origin
            extra_load = extra_load + predictor.enthalpy / tau
        step = ImplicitStep(time, mass_factor=1 / tau, predictor=origin, extra_load=extra_load)
        result = self._solver.solve(step, guess, dirichlet_values)

        enthalpy_rate: FloatArray | float = 0.0
        if self._enthalpy_form is not None:
            enthalpy = self._enthalpy_form.heat_taken_up(origin, result.values)
            enthalpy_rate = (enthalpy - predictor.enthalpy) / tau
        return TimeState(
            time=time,
            values=result.values,
            rate=(result.values - predictor.values) / tau,
            reactions=result.reaction_forces,
            iterations=result.iterations,
            residual=result.residual,
            enthalpy_rate=enthalpy_rate,
        )

    def _missed_load(self, state: TimeState, end_time: float, h: float) -> FloatArray | float:
        """Return the mean load over a step, less the mean that the scheme's samples make of it."""
        # The rate at the start of the step brings its own extra load into the step.
        carried_load = OUTER_WEIGHT * state.extra_load
        if not self._load_history.needs_integration(state.time, end_time):
            return -carried_load
        samples = [
            (state.time, OUTER_WEIGHT),
            (state.time + 2 * DIAGONAL_WEIGHT * h, OUTER_WEIGHT),
            (end_time, DIAGONAL_WEIGHT),
        ]
        sampled_load = sum(
            weight * self._form.time_dependent_load(time, state.values) for time, weight in samples
        )
        mean_load = self._load_history.mean_load(state.values, state.time, end_time)
        return mean_load - sampled_load - carried_load

    def _monotone_step(self, state: TimeState, end_time: float, h: float) -> TimeState:
        """Take four backward Euler steps of length τ, and end between the last two.

        They have the same matrix as an ordinary step. An enthalpy is not linear in u and cannot be
        interpolated, so its fourth step is cut short instead.
        """
        form = self._form
        tau = DIAGONAL_WEIGHT * h
        integrates_load = self._load_history.needs_integration(state.time, state.time + 4 * tau)
        u = state.values
        if state.time == 0 and not form.operator.stars.is_geometric:
            # A learned mass matrix is trained on the exact field, in which the Dirichlet values
            # have not yet spread over a cell. So they are not imposed on the start.
            u = form.initial_values

        stages = []
        mean_loads = []
        for index in range(4):
            start = state.time + index * tau
            length = min(tau, end_time - start) if self._enthalpy_form else tau
            time = min(start + length, self._final_time)
            extra_load: FloatArray | float = 0.0
            if integrates_load:
                stop = min(start + tau, end_time)
                mean_loads.append(self._load_history.mean_load(state.values, start, stop))
                extra_load = mean_loads[-1] - form.time_dependent_load(time, state.values)
            predictor = _Predictor(u, origin=u, enthalpy=0.0)
            stages.append(self._solve_stage(time, length, predictor, u, extra_load))
            u = stages[-1].values

        # This much of the fourth step lies before the end.
        fraction = 1.0 if self._enthalpy_form else 1 / DIAGONAL_WEIGHT - 3

        def at_end(after_third: FloatArray, after_fourth: FloatArray) -> FloatArray:
            return after_third + fraction * (after_fourth - after_third)

        third, fourth = stages[2:]
        values = at_end(third.values, fourth.values)
        extra_load = 0.0
        if integrates_load:
            extra_load = at_end(*mean_loads[2:]) - form.time_dependent_load(end_time, state.values)
        end_state = TimeState(
            time=end_time,
            values=self._constraints.impose(values, form.dirichlet_values(end_time)),
            rate=at_end(third.rate, fourth.rate),
            reactions=at_end(third.reactions, fourth.reactions),
            enthalpy_rate=fourth.enthalpy_rate,
            extra_load=extra_load,
        )
        return _with_totals(end_state, stages)


def _with_totals(state: TimeState, stages: list[TimeState]) -> TimeState:
    """Give the state at the end of a step the iterations and the residual of all its stages."""
    iterations = sum(stage.iterations for stage in stages)
    residual = max(stage.residual for stage in stages)
    return replace(state, iterations=iterations, residual=residual)
