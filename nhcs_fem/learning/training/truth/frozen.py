"""Steady, linear families that teach the stars what a transient or nonlinear case needs.

At any instant a scalar problem is a steady one: its material is frozen, and what it stores is a sink. A solid's motion
and deflection strain it as generic loads do.
"""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from nhcs_fem.analysis.static import static
from nhcs_fem.analysis.stepping.run import Run, Stepped
from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.expressions import STATE, TIME, Expression
from nhcs_fem.case.formulas.fields import QuadraticField
from nhcs_fem.case.formulas.parameters import Parameter, Sampler
from nhcs_fem.case.parts import Part
from nhcs_fem.case.problem import Problem, with_case
from nhcs_fem.discrete.bodies.body import system_at
from nhcs_fem.discrete.shapes import shaped
from nhcs_fem.learning.training.truth.generic import PREFIX, GenericLoads
from nhcs_fem.mesh.simplices import measures
from nhcs_fem.physics.elasticity import Hooke
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import ConvergenceError

RUNS, STEADY_RUNS, FRAMES = 10, 32, 16
GROUNDING = 10  # beside the conductance across the body: its level then errs about as much as its shape
RATE, LEVEL = PREFIX + "rate", PREFIX + "level"


class Family(Protocol):
    """A case to train on in place of the user's, and the part of each query that is not its material."""

    case: Case

    def draw(self, random: np.random.Generator) -> dict[str, Any]: ...


def with_frames(problem: Problem, frames: int) -> Problem:
    time = problem.case.time
    return with_case(problem, replace(problem.case, time=replace(time, frames=frames))) if time else problem


def family_for(problem: Problem, any_load: bool, seed: int) -> Family | None:
    """None if the case itself will do."""
    case = problem.case
    if not (any_load or case.stepped):
        return None
    if case.law.width > 1:
        linear = Hooke(case.law.frame, case.law.plane) if case.law.large else case.law
        return GenericLoads(_frozen(replace(case, law=linear), Parameter()))
    if not any_load:
        return Snapshots(problem, seed)
    levels = _levels(_runs(problem, seed, 3)) if case.uses(STATE) else Parameter()
    return GenericLoads(_grounded(problem, _frozen(case, levels), levels.default))


def _frozen(case: Case, state: Parameter) -> Case:
    """t and u become parameters."""
    more = {TIME: Parameter(0, case.time.end, case.time.end / 2)} if case.time and case.uses(TIME) else {}
    more |= {STATE: state} if case.uses(STATE) else {}
    return replace(case, parameters={**case.parameters, **more}, time=None, start={})


def _storing(case: Case) -> Case:
    """Take what each region stores from its source."""
    regions = []
    for part in case.regions:
        own = {name: formulas[0].text for name, formulas in part.values.items()}
        text = f"({own.get('source', 0)}) - ({own[case.law.mass_key]}) * {RATE}"
        regions.append(replace(part, values={**part.values, "source": (Expression(text, "source", case.parameters),)}))
    return replace(case, regions=tuple(regions))


def _grounded(problem: Problem, case: Case, level: float, ambient: str = "") -> Case:
    """Where only its capacity or a nonlinear flux fixes the level of u, a weak transfer does so instead.

    An alpha would not do: the learned mass would turn it into a stiffness that the real case lacks.
    """
    operator = static(problem).operator
    d, mesh = operator.discretisation, case.mesh
    system = system_at(d, d.queries([None]), 0, np.full(d.unknowns, level))
    floats = d.support.floating(d.law.absorption(system.material)[d.zones, 0], system.transfer[:, 0])
    if d.drift or not (floats or (d.support.may_float and problem.case.uses(STATE))):
        return case
    chosen = np.flatnonzero(mesh.facet_valence == mesh.facet_valence.min())
    facets, conductivity = mesh.facets[0][chosen], d.law.principal(system.material).min()
    total = GROUNDING * conductivity * mesh.volumes.sum() / np.ptp(mesh.points, axis=0).max() ** 2
    texts = {"transfer": total / measures(mesh.points, facets).sum()} | ({"ambient": ambient} if ambient else {})
    values = {key: (Expression(text, key, case.parameters),) for key, text in texts.items()}
    return replace(case, boundaries=(*case.boundaries, Part(PREFIX, facets, mesh.facet_owner[chosen], values)))


def _runs(problem: Problem, seed: int, count: int) -> list[tuple[dict[str, Any], Array]]:
    """Queries, each with its frames by quadratic elements on the same mesh. Any that fails is left out."""
    problem, runs, failure = with_frames(problem, FRAMES), [], None
    for query in Sampler(problem.case.parameters, seed, 5).draw(count):
        own = shaped(problem, query)
        stepped = Stepped(own, static(own, 2).operator, query, Run(1e-6))
        try:
            outcome = stepped.solution().answer.outcome
        except ConvergenceError as error:
            failure = error
            continue
        later = [frame.answer.outcome.values for _, frame in outcome.course.frames()][1:] if outcome.course else []
        runs.append((query, np.array([stepped.body.first, *later] if later else [outcome.values])))
    if not runs:
        assert failure
        raise failure
    return runs


def _levels(runs: list[tuple[dict[str, Any], Array]]) -> Parameter:
    low, middle, high = np.percentile(np.concatenate([frames.ravel() for _, frames in runs]), [5, 50, 95]).tolist()
    return Parameter(low, high, middle)


class Snapshots:
    """Each query is an interval of one of a few runs: between two frames, or from the start to one."""

    def __init__(self, problem: Problem, seed: int) -> None:
        case, self._time = problem.case, problem.case.time
        self._runs = _runs(problem, seed, RUNS if case.time else STEADY_RUNS)
        self._cells = static(problem, 2).discretisation.space.cells
        self._variables = (case.uses(TIME), case.uses(STATE))
        level, length = _levels(self._runs).default, float(np.ptp(case.mesh.points, axis=0).max())
        state = Parameter(level, level, level, length)
        case = _frozen(case, state)
        case = replace(case, parameters={**case.parameters, RATE: Parameter(length=length), LEVEL: state})
        self.case = _grounded(problem, _storing(case) if self._time else case, level, LEVEL)

    def draw(self, random: np.random.Generator) -> dict[str, Any]:
        query, frames = self._runs[random.integers(len(self._runs))]
        state, more = frames[0], dict[str, Any]()
        if self._time:
            last = random.integers(1, FRAMES + 1)
            first, apart = (last - 1) * (random.random() < 0.7), self._time.end / FRAMES
            state = frames[max(first, 1) : last + 1].mean(axis=0)
            more[RATE] = QuadraticField(self._cells, (frames[last] - frames[first]) / ((last - first) * apart))
            more |= {TIME: (first + last) * apart / 2} if self._variables[0] else {}
        more[LEVEL] = QuadraticField(self._cells, state)
        return query | more | ({STATE: more[LEVEL]} if self._variables[1] else {})
