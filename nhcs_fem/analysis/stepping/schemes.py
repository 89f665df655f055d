"""One step in time, for heat and for motion. Both are of second order, and have one matrix for a length of step."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from nhcs_fem.analysis.stepping.forcing import Forcing
from nhcs_fem.analysis.stepping.stages import Stage, Stages
from nhcs_fem.discrete.forms.conduction import ConductionForm
from nhcs_fem.discrete.forms.hyperelastic import HyperelasticForm
from nhcs_fem.discrete.forms.residual_form import ImplicitStep, ResidualForm, evaluate_initial_field
from nhcs_fem.utils.arrays import Array, inner_product

_DIAGONAL, _OUTER = 1 - 0.5**0.5, 0.125**0.5  # TR-BDF2's coefficients
JUMP_REACH = 1e-4  # of the range of u: how far to either side a formula's jump in u is spread


@dataclass(frozen=True)
class State:
    """At the end of a step."""

    time: float
    values: Array
    rate: Array  # ∂u/∂t
    forces: Array  # (fixed,)
    energies: tuple[float, ...] = ()  # of a solid: kinetic, and stored
    iterations: int = 0
    residual: float = 0.0
    step: float = 0.0
    pace: Array | None = None  # the mean rate over that step
    heating: Array | float = 0.0  # the rate of each node's enthalpy, if the capacity depends on u
    extra_load: Array | float = (
        0.0  # how much more than the load at this time those rates answer to
    )


class Scheme(Protocol):
    error_constant: float  # a step's error is this times h³ ∂³u/∂t³
    tolerance: float  # of that, beside the answer's size, where steps are chosen
    patience: int  # steps with a small error, before a longer one is tried
    degree: int  # of the interpolation between steps

    def start(self) -> State: ...

    def step(self, state: State, time: float, h: float, shocked: bool) -> State:
        """To `time`, which is `h` later. It is `shocked` if the data have just jumped."""


def held_start(body: ResidualForm) -> Array:
    return body.discretisation.affine_constraints.impose(
        body.initial_values.copy(), body.dirichlet_values(0)
    )


class _Known(NamedTuple):
    """What earlier stages give of a stage's end: its values, or the heat that is taken up since a state."""

    values: Array
    origin: Array
    heat: Array | float


class _Solved(NamedTuple):
    stage: Stage
    rate: Array
    heating: Array | float


def mean_load(body: ResidualForm, forcing: Forcing, u: Array, start: float, stop: float) -> Array:
    """Average the loads that vary in time over a span, whatever pulses they have in it."""
    integral = sum(
        weight * body.time_dependent_load(time, u)
        for time, weight in forcing.quadrature(start, stop)
    )
    return np.asarray(integral / (stop - start))


class Heat:
    """TR-BDF2, which is L-stable. That alone lets a shock undershoot by a fifth, so the step of one is monotone.

    Each step conserves energy. Its stages take up the load's exact integral wherever their own samples would miss a
    part of it. A capacity that depends on u is integrated as an enthalpy, so that no step can skip a latent heat.
    """

    error_constant, tolerance, patience, degree = 0.04, 2e-5, 2, 1

    def __init__(self, body: ResidualForm, stages: Stages, forcing: Forcing) -> None:
        assert body.discretisation.case.time
        self._body = body
        self._stages = stages
        self._forcing = forcing
        self._restraint = body.discretisation.affine_constraints
        self._end = body.discretisation.case.time.end
        self._with_enthalpy = (
            body if isinstance(body, ConductionForm) and body.has_enthalpy else None
        )

    def start(self) -> State:
        u = held_start(self._body)
        return State(
            0,
            u,
            np.zeros(len(u)),
            self._restraint.least_squares_reactions(self._body.static_residual_and_energy(u, 0)[0]),
        )

    def _implicit(
        self, time: float, tau: float, known: _Known, guess: Array, extra_load: Array | float
    ) -> _Solved:
        """Solve u = known + τ ∂u/∂t, or the same for the enthalpy."""
        dirichlet_values = self._body.dirichlet_values(time)
        guess = self._restraint.impose(guess.copy(), dirichlet_values)
        if self._with_enthalpy is None:
            stage = self._stages.solve(
                ImplicitStep(time, 1, 1 / tau, known.values, extra_load=extra_load),
                guess,
                dirichlet_values,
            )
            return _Solved(stage, (stage.values - known.values) / tau, 0.0)
        instant = ImplicitStep(
            time, 1, 1 / tau, known.origin, extra_load=extra_load + known.heat / tau
        )
        stage = self._stages.solve(instant, guess, dirichlet_values)
        heat = self._with_enthalpy.heat_taken_up(known.origin, stage.values)
        return _Solved(stage, (stage.values - known.values) / tau, (heat - known.heat) / tau)

    def step(self, state: State, time: float, h: float, shocked: bool) -> State:
        body = self._body
        if isinstance(body, ConductionForm) and body.has_jumps_in_u:
            reached = np.concatenate(
                [state.values, body.initial_values, body.dirichlet_values(time)]
            )
            body.jump_smoothing = max(
                body.jump_smoothing, JUMP_REACH * max(np.ptp(reached), 1e-3 * np.abs(reached).max())
            )
        if shocked:
            return self._monotone(state, time, h)
        u = state.values
        tau = _DIAGONAL * h
        known = _Known(u + tau * state.rate, u, tau * state.heating)
        extra_load = self._missed_load(state, time, h) / _OUTER
        middle = self._implicit(
            state.time + 2 * tau, tau, known, u + 2 * tau * state.rate, extra_load
        )
        known = _Known(
            u + _OUTER * h * (state.rate + middle.rate),
            u,
            _OUTER * h * (state.heating + middle.heating),
        )
        last = self._implicit(time, tau, known, known.values + tau * middle.rate, extra_load=0.0)
        return _ended(time, last, [middle, last])

    def _missed_load(self, state: State, time: float, h: float) -> Array | float:
        """Give the mean load over a step, less the mean that the three stages make of it."""
        if not self._forcing.misses_load(state.time, time):
            return -_OUTER * state.extra_load
        body = self._body
        stages = ((state.time, _OUTER), (state.time + 2 * _DIAGONAL * h, _OUTER), (time, _DIAGONAL))
        sampled = sum(
            weight * body.time_dependent_load(instant, state.values) for instant, weight in stages
        )
        return (
            mean_load(body, self._forcing, state.values, state.time, time)
            - sampled
            - _OUTER * state.extra_load
        )

    def _monotone(self, state: State, time: float, h: float) -> State:
        """Take four backward Euler steps with the same matrix, and end between the last two.

        An enthalpy is not linear in u, so its last step is cut short instead.
        """
        body = self._body
        tau = _DIAGONAL * h
        # A learned mass is made for the real field, whose Dirichlet values have not yet spread over a cell.
        u = (
            body.initial_values
            if state.time == 0 and not body.operator.stars.is_geometric
            else state.values
        )
        integrates_load = self._forcing.misses_load(state.time, state.time + 4 * tau)
        substeps = []
        applied_loads = []
        for count in range(4):
            start = state.time + count * tau
            length = min(tau, time - start) if self._with_enthalpy else tau
            instant = min(start + length, self._end)
            extra_load: Array | float = 0.0
            if integrates_load:
                applied_loads.append(
                    mean_load(body, self._forcing, state.values, start, min(start + tau, time))
                )
                extra_load = applied_loads[-1] - body.time_dependent_load(instant, state.values)
            substeps.append(self._implicit(instant, length, _Known(u, u, 0.0), u, extra_load))
            u = substeps[-1].stage.values

        last_share = 1.0 if self._with_enthalpy else 1 / _DIAGONAL - 3

        def at_end(third: Any, fourth: Any) -> Any:
            return third + last_share * (fourth - third)

        third, fourth = substeps[2:]
        values = self._restraint.impose(
            at_end(third.stage.values, fourth.stage.values), body.dirichlet_values(time)
        )
        stage = fourth.stage._replace(
            values=values, forces=at_end(third.stage.forces, fourth.stage.forces)
        )
        after = _ended(
            time, _Solved(stage, at_end(third.rate, fourth.rate), fourth.heating), substeps
        )
        if not integrates_load:
            return after
        return replace(
            after,
            extra_load=at_end(*applied_loads[2:]) - body.time_dependent_load(time, state.values),
        )


def _ended(time: float, last: _Solved, stages: list[_Solved]) -> State:
    return State(
        time,
        last.stage.values,
        last.rate,
        last.stage.forces,
        iterations=sum(solved.stage.iterations for solved in stages),
        residual=max(solved.stage.residual for solved in stages),
        heating=last.heating,
    )


class Motion:
    """The midpoint rule, which for a linear solid is Newmark's average acceleration. It conserves energy."""

    error_constant, tolerance, patience, degree = 1 / 12, 1e-4, 12, 2

    def __init__(self, body: ResidualForm, stages: Stages, forcing: Forcing) -> None:
        self._body = body
        self._stages = stages
        self._forcing = forcing
        self._restraint = body.discretisation.affine_constraints

    def start(self) -> State:
        body, d = self._body, self._body.discretisation
        v = evaluate_initial_field(d.case, d.node_points, body.queries, "velocity")
        self._restraint.impose(v, body.dirichlet_rate(0, side=1))
        return self._settled(State(0, held_start(body), v, np.empty(0), pace=v), None)

    def step(self, state: State, time: float, h: float, shocked: bool) -> State:
        body = self._body
        restraint = self._restraint
        u = state.values
        dirichlet_values = body.dirichlet_values(time)
        dirichlet_at_middle = (restraint.constrained_values(u) + dirichlet_values) / 2
        known = u + h / 2 * state.rate
        if body.dirichlet_varies_in_time:
            # A support has its own velocity. The midpoint rule's would flip its sign for ever after a sudden stop.
            support_velocity = body.dirichlet_rate(time, side=-1)
            restraint.impose(
                known,
                dirichlet_at_middle
                - h / 4 * (support_velocity - restraint.constrained_values(state.rate)),
            )
        instant = ImplicitStep(
            time - h / 2,
            1,
            4 / h**2,
            known,
            start_values=u,
            extra_load=self._missed_load(state, time, h),
        )
        middle = self._stages.solve(instant, u, dirichlet_at_middle)
        pace = (middle.values - u) * (2 / h)
        u = restraint.impose(u + h * pace, dirichlet_values)
        rate = 2 * pace - state.rate
        if body.dirichlet_varies_in_time:
            restraint.impose(rate, support_velocity)
        after = State(time, u, rate, np.empty(0), (), middle.iterations, middle.residual, h, pace)
        assert state.pace is not None
        return self._settled(after, (pace - state.pace) * (2 / (h + state.step)))

    def _missed_load(self, state: State, time: float, h: float) -> Array | float:
        """Give the mean load over a step, less that at its middle. A pressure that follows the surface has none."""
        body = self._body
        if (
            isinstance(body, HyperelasticForm) and body.follower_pressures
        ) or not self._forcing.misses_load(state.time, time):
            return 0.0
        mean = mean_load(body, self._forcing, state.values, state.time, time)
        return mean - body.time_dependent_load(time - h / 2, state.values)

    def _settled(self, state: State, acceleration: Array | None) -> State:
        """With its reactions and energies. The acceleration is from differences of u, which cannot ring as v does."""
        mass, (forces, stored) = (
            self._body.mass,
            self._body.static_residual_and_energy(state.values, state.time),
        )
        forces = forces if acceleration is None else forces + mass.apply_to_components(acceleration)
        kinetic = inner_product(state.rate, mass.apply_to_components(state.rate)) / 2
        return replace(
            state,
            forces=self._restraint.least_squares_reactions(forces),
            energies=(kinetic, stored),
        )
