"""One step in time, for heat and for motion. Both are of second order, and have one matrix for a length of step."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from nhcs_fem.analysis.stepping.stages import Stage, Stages
from nhcs_fem.discrete.bodies.body import Body, Instant, start_of
from nhcs_fem.support.arrays import Array, inner

_DIAGONAL, _OUTER = 1 - 0.5**0.5, 0.125**0.5  # TR-BDF2's coefficients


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


class Scheme(Protocol):
    error_constant: float  # a step's error is this times h³ ∂³u/∂t³
    tolerance: float  # of that, beside the answer's size, where steps are chosen
    patience: int  # steps with a small error, before a longer one is tried
    degree: int  # of the interpolation between steps

    def start(self) -> State: ...

    def step(self, state: State, time: float, h: float, shocked: bool) -> State:
        """To `time`, which is `h` later. It is `shocked` if the data have just jumped."""


def held_start(body: Body) -> Array:
    return body.discretisation.restraint.impose(body.first.copy(), body.held(0))


class Heat:
    """TR-BDF2, which is L-stable. That alone lets a shock undershoot by a fifth, so the step of one is monotone."""

    error_constant, tolerance, patience, degree = 0.04, 2e-5, 2, 1

    def __init__(self, body: Body, stages: Stages) -> None:
        self._body, self._stages, self._restraint = body, stages, body.discretisation.restraint

    def start(self) -> State:
        u = held_start(self._body)
        return State(0, u, np.zeros(len(u)), self._restraint.borne(self._body.settled(u, 0)[0]))

    def _implicit(self, time: float, tau: float, known: Array, guess: Array) -> tuple[Stage, Array]:
        """Solve u = known + τ ∂u/∂t, and give that rate too."""
        guess = self._restraint.impose(guess.copy(), held := self._body.held(time))
        stage = self._stages.solve(Instant(time, 1, 1 / tau, known), guess, held)
        return stage, (stage.values - known) / tau

    def step(self, state: State, time: float, h: float, shocked: bool) -> State:
        if shocked:
            return self._monotone(state, time, h)
        u, tau = state.values, _DIAGONAL * h
        first, rate = self._implicit(state.time + 2 * tau, tau, u + tau * state.rate, u + 2 * tau * state.rate)
        known = u + _OUTER * h * (state.rate + rate)
        last, rate = self._implicit(time, tau, known, known + tau * rate)
        return State(
            time,
            last.values,
            rate,
            last.forces,
            (),
            first.iterations + last.iterations,
            max(first.residual, last.residual),
        )

    def _monotone(self, state: State, time: float, h: float) -> State:
        """Four backward Euler steps with the same matrix. The step ends between the last two."""
        body, tau, found = self._body, _DIAGONAL * h, []
        # A learned mass is made for the real field, whose held values have not yet spread over a cell.
        u = body.first if state.time == 0 and not body.operator.stars.lumps else state.values
        assert body.discretisation.case.time
        for count in range(1, 5):
            found.append(self._implicit(min(state.time + count * tau, body.discretisation.case.time.end), tau, u, u))
            u = found[-1][0].values
        ends = [(stage.values, rate, stage.forces) for stage, rate in found[2:]]
        u, rate, forces = (a + (1 / _DIAGONAL - 3) * (b - a) for a, b in zip(*ends, strict=True))
        self._restraint.impose(u, body.held(time))
        return State(
            time,
            u,
            rate,
            forces,
            (),
            sum(stage.iterations for stage, _ in found),
            max(stage.residual for stage, _ in found),
        )


class Motion:
    """The midpoint rule, which for a linear solid is Newmark's average acceleration. It conserves energy."""

    error_constant, tolerance, patience, degree = 1 / 12, 1e-4, 12, 2

    def __init__(self, body: Body, stages: Stages) -> None:
        self._body, self._stages, self._restraint = body, stages, body.discretisation.restraint

    def start(self) -> State:
        body, d = self._body, self._body.discretisation
        assert d.case.time
        v, moment = start_of(d.case, d.nodes, body.queries, "velocity"), 1e-7 * d.case.time.end
        self._restraint.impose(v, (body.held(moment) - body.held(0)) / moment)
        return self._settled(State(0, held_start(body), v, np.empty(0), pace=v), None)

    def step(self, state: State, time: float, h: float, shocked: bool) -> State:
        u, held = state.values, self._body.held(time)
        at = Instant(time - h / 2, 1, 4 / h**2, u + h / 2 * state.rate, before=u)
        middle = self._stages.solve(at, u, (self._restraint.read(u) + held) / 2)
        pace = (middle.values - u) * (2 / h)
        u = self._restraint.impose(u + h * pace, held)
        after = State(time, u, 2 * pace - state.rate, np.empty(0), (), middle.iterations, middle.residual, h, pace)
        assert state.pace is not None
        return self._settled(after, (pace - state.pace) * (2 / (h + state.step)))

    def _settled(self, state: State, acceleration: Array | None) -> State:
        """With its reactions and energies. The acceleration is from differences of u, which cannot ring as v does."""
        mass, (forces, stored) = self._body.mass, self._body.settled(state.values, state.time)
        forces = forces if acceleration is None else forces + mass.on_components(acceleration)
        kinetic = inner(state.rate, mass.on_components(state.rate)) / 2
        return replace(state, forces=self._restraint.borne(forces), energies=(kinetic, stored))
