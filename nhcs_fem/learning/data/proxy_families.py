"""Steady, linear families that teach the stars what a transient or nonlinear case needs.

At any instant a scalar problem is a steady one: its material is frozen, and what it stores is a sink. A solid's motion
and deflection strain it as generic loads do.
"""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.analysis.stepping.incremental import IncrementalAnalysis, SolveOptions
from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.expressions import TIME, UNKNOWN, Expression
from nhcs_fem.case.formulas.fields import QuadraticField
from nhcs_fem.case.formulas.parameters import Parameter, QuerySampler
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.forms.residual_form import problem_data_at
from nhcs_fem.discrete.moving_boundaries import move_problem
from nhcs_fem.learning.data.generic_loads import PREFIX, GenericLoads
from nhcs_fem.mesh.simplices import measure_simplices
from nhcs_fem.physics.elasticity import LinearElastic
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import ConvergenceError

TRANSIENT_RUN_COUNT, STEADY_RUN_COUNT, FRAMES = 10, 32, 16
GROUNDING = (
    10  # beside the conductance across the body: its level then errs about as much as its shape
)
RATE, LEVEL = PREFIX + "rate", PREFIX + "level"


class ProxyFamily(Protocol):
    """A case to train on in place of the user's, and the part of each query that is not its material."""

    case: Case

    def draw(self, random: np.random.Generator) -> dict[str, Any]: ...


def with_frame_count(problem: Problem, frame_count: int) -> Problem:
    time = problem.case.time
    return (
        problem_with_case(
            problem, replace(problem.case, time=replace(time, frame_count=frame_count))
        )
        if time
        else problem
    )


def choose_proxy_family(problem: Problem, any_load: bool, seed: int) -> ProxyFamily | None:
    """None if the case itself will do."""
    case = problem.case
    if not (any_load or case.is_incremental):
        return None
    if case.law.dofs_per_node > 1:
        linear = (
            LinearElastic(case.law.frame, case.law.plane) if case.law.is_hyperelastic else case.law
        )
        return GenericLoads(_frozen(replace(case, law=linear), Parameter()))
    if not any_load:
        return SnapshotFamily(problem, seed)
    levels = _levels(_runs(problem, seed, 3)) if case.depends_on(UNKNOWN) else Parameter()
    return GenericLoads(_grounded(problem, _frozen(case, levels), levels.default))


def _frozen(case: Case, state: Parameter) -> Case:
    """t and u become parameters."""
    more = (
        {TIME: Parameter(0, case.time.end, case.time.end / 2)}
        if case.time and case.depends_on(TIME)
        else {}
    )
    more |= {UNKNOWN: state} if case.depends_on(UNKNOWN) else {}
    return replace(case, parameters={**case.parameters, **more}, time=None, initial_conditions={})


def _storing(case: Case) -> Case:
    """Take what each region stores from its source."""
    regions = []
    for part in case.regions:
        own = {name: formulas[0].text for name, formulas in part.expressions.items()}
        text = f"({own.get('source', 0)}) - ({own[case.law.mass_key]}) * {RATE}"
        regions.append(
            replace(
                part,
                expressions={
                    **part.expressions,
                    "source": (Expression(text, "source", case.parameters),),
                },
            )
        )
    return replace(case, regions=tuple(regions))


def _grounded(problem: Problem, case: Case, level: float, ambient: str = "") -> Case:
    """Where only its capacity or a nonlinear flux fixes the level of u, a weak transfer does so instead.

    An alpha would not do: the learned mass would turn it into a stiffness that the real case lacks.
    """
    operator = get_static_solver(problem).operator
    d, mesh = operator.discretisation, case.mesh
    system = problem_data_at(d, d.check_queries([None]), 0, np.full(d.dof_count, level))
    floats = d.support_check.describe_floating(
        d.law.absorption(system.material)[d.material_index, 0], system.transfer[:, 0]
    )
    if d.null_space or not (
        floats or (d.support_check.may_float and problem.case.depends_on(UNKNOWN))
    ):
        return case
    chosen = np.flatnonzero(mesh.cells_per_facet == mesh.cells_per_facet.min())
    facets, conductivity = (
        mesh.facets[0][chosen],
        d.law.diagonal_coefficients(system.material).min(),
    )
    total = GROUNDING * conductivity * mesh.volumes.sum() / np.ptp(mesh.points, axis=0).max() ** 2
    texts = {"transfer": total / measure_simplices(mesh.points, facets).sum()} | (
        {"ambient": ambient} if ambient else {}
    )
    values = {key: (Expression(text, key, case.parameters),) for key, text in texts.items()}
    return replace(
        case,
        boundaries=(
            *case.boundaries,
            Subdomain(PREFIX, facets, mesh.cell_of_facet[chosen], values),
        ),
    )


def _runs(problem: Problem, seed: int, count: int) -> list[tuple[dict[str, Any], Array]]:
    """Queries, each with its frames by quadratic elements on the same mesh. Any that fails is left out."""
    problem, runs, failure = with_frame_count(problem, FRAMES), [], None
    for query in QuerySampler(problem.case.parameters, seed, 5).draw(count):
        own = move_problem(problem, query)
        stepped = IncrementalAnalysis(
            own, get_static_solver(own, 2).operator, query, SolveOptions(1e-6)
        )
        try:
            outcome = stepped.solve().postprocessor.result
        except ConvergenceError as error:
            failure = error
            continue
        later = (
            [frame.postprocessor.result.values for _, frame in outcome.history.frames()][1:]
            if outcome.history
            else []
        )
        runs.append(
            (query, np.array([stepped.form.initial_values, *later] if later else [outcome.values]))
        )
    if not runs:
        assert failure
        raise failure
    return runs


def _levels(runs: list[tuple[dict[str, Any], Array]]) -> Parameter:
    low, middle, high = np.percentile(
        np.concatenate([frames.ravel() for _, frames in runs]), [5, 50, 95]
    ).tolist()
    return Parameter(low, high, middle)


class SnapshotFamily:
    """Each query is an interval of one of a few runs: between two frames, or from the start to one."""

    def __init__(self, problem: Problem, seed: int) -> None:
        case, self._time = problem.case, problem.case.time
        self._runs = _runs(problem, seed, TRANSIENT_RUN_COUNT if case.time else STEADY_RUN_COUNT)
        self._cells = get_static_solver(problem, 2).discretisation.space.cells
        self._variables = (case.depends_on(TIME), case.depends_on(UNKNOWN))
        level, length = _levels(self._runs).default, float(np.ptp(case.mesh.points, axis=0).max())
        state = Parameter(level, level, level, length)
        case = _frozen(case, state)
        case = replace(
            case,
            parameters={
                **case.parameters,
                RATE: Parameter(correlation_length=length),
                LEVEL: state,
            },
        )
        self.case = _grounded(problem, _storing(case) if self._time else case, level, LEVEL)

    def draw(self, random: np.random.Generator) -> dict[str, Any]:
        query, frames = self._runs[random.integers(len(self._runs))]
        state, more = frames[0], dict[str, Any]()
        if self._time:
            last = random.integers(1, FRAMES + 1)
            first, apart = (last - 1) * (random.random() < 0.7), self._time.end / FRAMES
            state = frames[max(first, 1) : last + 1].mean(axis=0)
            more[RATE] = QuadraticField(
                self._cells, (frames[last] - frames[first]) / ((last - first) * apart)
            )
            more |= {TIME: (first + last) * apart / 2} if self._variables[0] else {}
        more[LEVEL] = QuadraticField(self._cells, state)
        return query | more | ({UNKNOWN: more[LEVEL]} if self._variables[1] else {})
