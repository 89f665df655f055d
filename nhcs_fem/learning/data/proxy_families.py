"""Steady, linear families of problems that a model is trained on in place of the user's case.

The Hodge stars are always fitted to steady, linear solves. A transient or nonlinear case therefore
needs a *proxy family*, whose solutions look like the case's own.

- At any instant, a scalar problem c ∂u/∂t − ∇·(k(u, t) ∇u) = f is the steady problem
  −∇·(k ∇u) = f − c ∂u/∂t, in which u and t are frozen inside the coefficients. `SnapshotFamily`
  takes those frozen states from a few runs of the case.
- A solid's vibration and its large deflection strain it much as `GenericLoads` do.

A model that must serve any load is also trained on `GenericLoads`.

A *case* is the checked description of a problem: its mesh, materials, supports and loads. A *query*
is one set of values for the problem's parameters. The *Hodge stars* are the learned inner products
that make up the stiffness and mass matrices.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.analysis.stepping.incremental import IncrementalAnalysis, SolveOptions
from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.expressions import TIME, UNKNOWN, Expression
from nhcs_fem.case.formulas.fields import QuadraticField
from nhcs_fem.case.formulas.parameter_table import Parameter
from nhcs_fem.case.formulas.queries import Query, QuerySampler
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.forms.query_context import problem_data_at
from nhcs_fem.discrete.moving_boundaries import move_problem
from nhcs_fem.learning.data.generic_loads import PREFIX, GenericLoads
from nhcs_fem.learning.data.streams import SNAPSHOT_STREAM
from nhcs_fem.mesh.simplices import measure_simplices
from nhcs_fem.physics.elasticity import LinearElastic
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import ConvergenceError

# The number of runs from which snapshots are taken. A steady run gives only one snapshot.
TRANSIENT_RUN_COUNT = 10
STEADY_RUN_COUNT = 32
# The number of runs that are made only to find the range of u.
RANGE_RUN_COUNT = 3
RUN_TOLERANCE = 1e-6
# The number of instants after time 0 at which a transient run is recorded.
FRAME_COUNT = 16
# The probability that a snapshot spans two neighbouring frames. The others start at time 0.
SHORT_INTERVAL_PROBABILITY = 0.7

# The strength of the Robin term that fixes the mean of u, relative to the conductance across the
# body. At this strength the mean of u has about as much error as its variation has.
ROBIN_STRENGTH = 10

# The field parameters that hold a snapshot's ∂u/∂t and its u.
RATE = PREFIX + "rate"
STATE = PREFIX + "level"


class ProxyFamily(Protocol):
    """A case to train on in place of the user's, with a way to draw its loads."""

    case: Case

    def draw(self, random: np.random.Generator) -> Query:
        """Draw the parameters of one query that the family sets, such as its loads."""


class _Run(NamedTuple):
    """One solution of the user's case: its query, and u with shape (frames, quadratic dofs)."""

    query: Query
    frames: FloatArray


def choose_proxy_family(problem: Problem, any_load: bool, seed: int) -> ProxyFamily | None:
    """Return the family to train on, or None if the case itself will do."""
    case = problem.case
    if not (any_load or case.is_incremental):
        return None

    if case.law.is_solid:
        law = case.law
        if case.law.is_hyperelastic:
            law = LinearElastic(case.law.frame, case.law.plane)
        return GenericLoads(_freeze_time_and_state(replace(case, law=law), Parameter()))
    if not any_load:
        return SnapshotFamily(problem, seed)

    state = Parameter()
    if case.depends_on(UNKNOWN):
        state = _range_of_states(_solve_runs(problem, seed, RANGE_RUN_COUNT))
    steady_case = _freeze_time_and_state(case, state)
    return GenericLoads(_add_robin_term_if_singular(problem, steady_case, state.default))


def with_frame_count(problem: Problem, frame_count: int) -> Problem:
    """Return the problem with this many output frames. A steady problem is returned as it is."""
    case = problem.case
    if not case.time:
        return problem
    time_span = replace(case.time, frame_count=frame_count)
    return problem_with_case(problem, replace(case, time=time_span))


class SnapshotFamily:
    """Steady problems that are snapshots of a few runs of a transient or nonlinear scalar case.

    A snapshot of a transient run stands for an interval of time: either between two neighbouring
    frames, or from the start to one frame. It has the mean u and the mean ∂u/∂t of that interval.

    Attributes
    ----------
    case
        The steady, linear case, which has t, u and ∂u/∂t among its parameters.
    """

    def __init__(self, problem: Problem, seed: int) -> None:
        case = problem.case
        self._time_span = case.time
        run_count = TRANSIENT_RUN_COUNT if case.time else STEADY_RUN_COUNT
        self._runs = _solve_runs(problem, seed, run_count)
        self._quadratic_cells = get_static_solver(problem, order=2).discretisation.space.cells
        self._depends_on_time = case.depends_on(TIME)
        self._depends_on_state = case.depends_on(UNKNOWN)

        # A correlation length marks a parameter as a field. These fields are never drawn at random.
        body_size = float(np.ptp(case.mesh.points, axis=0).max())
        typical_u = _range_of_states(self._runs).default
        state = Parameter(typical_u, typical_u, typical_u, correlation_length=body_size)
        rate = Parameter(correlation_length=body_size)

        steady_case = _freeze_time_and_state(case, state)
        parameters = {**steady_case.parameters, RATE: rate, STATE: state}
        steady_case = replace(steady_case, parameters=parameters)
        if case.time:
            steady_case = _move_storage_to_source(steady_case)
        self.case = _add_robin_term_if_singular(problem, steady_case, typical_u, ambient=STATE)

    def draw(self, random: np.random.Generator) -> Query:
        """Draw one snapshot: the parameters of its run, and its frozen t, u and ∂u/∂t."""
        run = self._runs[random.integers(len(self._runs))]
        query = dict(run.query)
        state = run.frames[0]
        if self._time_span:
            last = int(random.integers(1, FRAME_COUNT + 1))
            first = last - 1 if random.random() < SHORT_INTERVAL_PROBABILITY else 0
            frame_spacing = self._time_span.end / FRAME_COUNT
            # The initial condition is left out of the mean.
            state = run.frames[max(first, 1) : last + 1].mean(axis=0)
            rate = (run.frames[last] - run.frames[first]) / ((last - first) * frame_spacing)
            query[RATE] = QuadraticField(self._quadratic_cells, rate)
            if self._depends_on_time:
                query[TIME] = (first + last) * frame_spacing / 2
        query[STATE] = QuadraticField(self._quadratic_cells, state)
        if self._depends_on_state:
            query[UNKNOWN] = query[STATE]
        return query


def _freeze_time_and_state(case: Case, state: Parameter) -> Case:
    """Return a steady case in which t and u are parameters. `state` is the parameter for u."""
    parameters = dict(case.parameters)
    if case.time and case.depends_on(TIME):
        parameters[TIME] = Parameter(low=0, high=case.time.end, default=case.time.end / 2)
    if case.depends_on(UNKNOWN):
        parameters[UNKNOWN] = state
    return replace(case, parameters=parameters, time=None, initial_conditions={})


def _move_storage_to_source(case: Case) -> Case:
    """Subtract the storage term, capacity times ∂u/∂t, from the source of each region."""
    regions = []
    for region in case.regions:
        texts = {key: formulas[0].text for key, formulas in region.expressions.items()}
        text = f"({texts.get('source', 0)}) - ({texts[case.law.mass_key]}) * {RATE}"
        source = Expression(text, "source", case.parameters)
        regions.append(replace(region, expressions={**region.expressions, "source": (source,)}))
    return replace(case, regions=tuple(regions))


def _add_robin_term_if_singular(
    problem: Problem, steady_case: Case, typical_u: float, ambient: str = ""
) -> Case:
    """Add a weak Robin condition on the whole boundary if the steady case has no unique solution.

    That happens where only the capacity or a nonlinear flux fixes the mean of u in the user's
    problem. A term alpha * u would not do: the learned mass matrix would turn it into a stiffness
    that the real case lacks.

    Parameters
    ----------
    problem
        The user's transient or nonlinear problem.
    steady_case
        The steady case that stands in for it.
    typical_u
        The value of u at which the coefficients are evaluated.
    ambient
        The formula for the Robin condition's ambient value, if that is not zero.
    """
    discretisation = get_static_solver(problem).operator.discretisation
    law = discretisation.law
    u = np.full(discretisation.dof_count, typical_u)
    data = problem_data_at(discretisation, discretisation.check_queries([None]), 0, u)

    support_check = discretisation.support_check
    absorption = law.absorption(data.material)[discretisation.material_index, 0]
    floats_at_typical_u = support_check.describe_floating(absorption, data.transfer[:, 0])
    may_float_at_other_u = support_check.may_float and problem.case.depends_on(UNKNOWN)
    if discretisation.null_space or not (floats_at_typical_u or may_float_at_other_u):
        return steady_case

    # These are the boundary facets or, on a closed surface, all the facets.
    mesh = steady_case.mesh
    facets = np.flatnonzero(mesh.cells_per_facet == mesh.cells_per_facet.min())
    facet_vertices = mesh.facets.vertices[facets]
    conductivity = law.diagonal_coefficients(data.material).min()
    body_size = np.ptp(mesh.points, axis=0).max()
    conductance = ROBIN_STRENGTH * conductivity * mesh.volumes.sum() / body_size**2
    transfer = conductance / measure_simplices(mesh.points, facet_vertices).sum()

    expressions: dict[str, tuple[Expression, ...]] = {}
    expressions["transfer"] = (Expression(transfer, "transfer", steady_case.parameters),)
    if ambient:
        expressions["ambient"] = (Expression(ambient, "ambient", steady_case.parameters),)
    robin_boundary = Subdomain(PREFIX, facet_vertices, mesh.cell_of_facet[facets], expressions)
    return replace(steady_case, boundaries=(*steady_case.boundaries, robin_boundary))


def _solve_runs(problem: Problem, seed: int, count: int) -> list[_Run]:
    """Solve `count` queries of the user's case, by quadratic elements on its own mesh.

    A query that does not converge is left out. If none converges, the last error is raised.
    """
    problem = with_frame_count(problem, FRAME_COUNT)
    runs = []
    last_error = None
    for query in QuerySampler(problem.case.parameters, seed, SNAPSHOT_STREAM).draw(count):
        moved_problem = move_problem(problem, query)
        operator = get_static_solver(moved_problem, order=2).operator
        options = SolveOptions(tolerance=RUN_TOLERANCE)
        analysis = IncrementalAnalysis(moved_problem, operator, query, options)
        try:
            result = analysis.solve().postprocessor.result
        except ConvergenceError as error:
            last_error = error
            continue
        frames = []
        if result.history:
            frames = [frame.postprocessor.result.values for _, frame in result.history.frames()]
        if len(frames) > 1:
            frames[0] = analysis.form.initial_values
        else:
            frames = [result.values]
        runs.append(_Run(query, np.array(frames)))
    if not runs:
        assert last_error
        raise last_error
    return runs


def _range_of_states(runs: list[_Run]) -> Parameter:
    """Return a parameter that spans the middle 90% of the runs' u, and defaults to the median."""
    all_values = np.concatenate([run.frames.ravel() for run in runs])
    low, median, high = np.percentile(all_values, [5, 50, 95]).tolist()
    return Parameter(low=low, high=high, default=median)
