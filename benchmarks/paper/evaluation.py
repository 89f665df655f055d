"""Evaluating every method on the same held-out queries.

The methods are timed one after another in one process, so that their times can be compared. Each
also gets one out-of-distribution query, which is unlike any that it was trained on.

A *family* is a problem whose parameters have ranges, and a *query* is one set of their values. A
*recipe* is the settings of a training run. The method "classical" is linear elements. `training.py`
lists the trained methods.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, NotRequired, TypeAlias, TypedDict

import numpy as np

import nhcs_fem as nhcs
from benchmarks.families import EXACT_SOLUTION, MODES, ground_truth_samples, paper_problem
from benchmarks.harness import BenchmarkRun, time_calls
from benchmarks.paper.training import TrainingJob, condense_system, make_hints
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.utils.arrays import BoolArray, FloatArray
from reference_solvers.hints import Hints

METHOD_TITLES = {
    "paper": "paper recipe",
    "default": "default recipe",
    "hints-200": "HINTS, period 200",
    "hints-20": "HINTS, period 20",
    "jacobi": "50 Jacobi steps",
    "classical": "classical, solved exactly",
}
HELD_OUT_SEED = 2026

# HINTS applies its network once in this many steps. The paper uses 200, and the authors of HINTS
# use from 10 to 25.
PAPER_HINTS_PERIOD = 200
HINTS_PERIODS = {"hints-200": PAPER_HINTS_PERIOD, "hints-20": 20}
HINTS_MAX_ITERATIONS = 3000
HINTS_TOLERANCE = 1e-5

JACOBI_STEPS = 50
# Undamped Jacobi iteration diverges on the plate, so its diagonal is multiplied by this.
PLATE_DIAGONAL_FACTOR = 1.5


class MethodOutput(NamedTuple):
    """A method's solution of one query. Only HINTS and Jacobi list their relative residuals."""

    values: FloatArray
    iterations: int
    residuals: list[float]


class MethodResult(TypedDict):
    """What is saved of one method on one grid. Errors are relative mean squared errors.

    Attributes
    ----------
    error, seconds, iterations
        The medians over the held-out queries.
    outside
        The error on the out-of-distribution query.
    field, residuals
        The solution of the first held-out query, and its relative residual at each iteration.
    warned
        Whether a trained model warned about the out-of-distribution query.
    """

    error: float
    seconds: float
    iterations: int
    outside: float
    field: list[float]
    residuals: list[float]
    warned: NotRequired[bool]


class Evaluation(TypedDict):
    """Every method's result on one grid, and the ground truth of the first held-out query."""

    methods: dict[str, MethodResult]
    truth: list[float]


Method: TypeAlias = Callable[[Query], MethodOutput]
# The keys are the family's name, and then the grid's size.
Evaluations: TypeAlias = dict[str, dict[int, Evaluation]]


def get_coarsest(by_size: dict[int, Evaluation]) -> tuple[int, Evaluation]:
    """Return the size of a family's coarsest grid, and the evaluation on it."""
    size = min(by_size)
    return size, by_size[size]


def evaluate_methods(bench: BenchmarkRun, family: str, size: int) -> Evaluation:
    """Measure every method on one grid of one family. Their weights must have been saved."""
    problem = paper_problem(family, size)
    queries = problem.sample(2 if bench.is_quick else 16, seed=HELD_OUT_SEED)
    refinements = 2 if family == "plate" else 1
    if bench.is_quick:
        refinements = 0
    # The parameter `stray` adds a load that is absent in training.
    outside_query = {"stray": 1}
    if family == "plate":
        truth = ground_truth_samples(problem, queries, refinements)
    else:
        truth = ground_truth_samples(problem, queries, EXACT_SOLUTION)
        outside_query |= {f"a{mode}": 0 for mode in MODES}
    outside_truth = ground_truth_samples(problem, [outside_query], refinements)

    results = {}
    for name, method in _make_methods(bench, family, size, problem).items():
        # This first call also compiles and factorises, which is not part of a query's cost.
        outside_values = method(outside_query).values
        outside_error = float(outside_truth.relative_errors(outside_values[:, None])[0])
        results[name] = _measure_method(method, queries, truth, outside_error)

    for recipe in ("paper", "default"):
        model = nhcs.load_model(TrainingJob(recipe, family, size).weights_path(bench), problem)
        step_count = 20 if recipe == "paper" and family != "plate" else 7
        results[recipe]["residuals"] = _trace_residuals(model, truth, step_count)
        warnings = model.solve(outside_query).warnings
        results[recipe]["warned"] = any("far larger" in warning for warning in warnings)
    return Evaluation(methods=results, truth=truth.values[:, 0].tolist())


def _measure_method(
    method: Method, queries: list[Query], truth: Samples, outside_error: float
) -> MethodResult:
    """Time a method on each held-out query, and compare its solutions with the ground truth."""
    times = []
    outputs = []
    for query in queries:
        seconds, output = time_calls(partial(method, query))
        times.append(seconds)
        outputs.append(output)
    errors = truth.relative_errors(np.column_stack([output.values for output in outputs]))
    return MethodResult(
        error=float(np.median(errors)),
        seconds=float(np.median(times)),
        iterations=int(np.median([output.iterations for output in outputs])),
        outside=outside_error,
        field=outputs[0].values.tolist(),
        residuals=outputs[0].residuals,
    )


def _trace_residuals(model: nhcs.Model, truth: Samples, step_count: int) -> list[float]:
    """Return a model's relative residual on the first query, after 0, 1, 2, ... iterations."""
    residuals = [1.0]
    for steps in range(1, step_count + 1):
        result = model.solver.solve(truth.data[[0]], steps)
        residuals.append(float(result.residuals[0]))
    return residuals


def _make_methods(
    bench: BenchmarkRun, family: str, size: int, problem: Problem
) -> dict[str, Method]:
    """Load the trained methods, and return every method as a function of the query."""
    free_dofs = get_static_solver(problem).discretisation.free_dofs
    hints = make_hints(problem, TrainingJob("hints", family, size).weights_path(bench))

    methods: dict[str, Method] = {}
    for recipe in ("paper", "default", "typed"):
        path = TrainingJob(recipe, family, size).weights_path(bench)
        if recipe != "typed" or path.exists():  # The typed case is trained on one grid only.
            methods[recipe] = partial(_solve_with_model, nhcs.load_model(path, problem))
    for name, period in HINTS_PERIODS.items():
        methods[name] = partial(_solve_with_hints, problem, free_dofs, hints, period)
    diagonal_factor = PLATE_DIAGONAL_FACTOR if family == "plate" else 1
    methods["jacobi"] = partial(_solve_with_jacobi, problem, free_dofs, diagonal_factor)
    methods["classical"] = partial(_solve_with_linear_elements, problem)
    return methods


def _solve_with_model(model: nhcs.Model, query: Query) -> MethodOutput:
    solution = model.solve(query)
    return MethodOutput(solution.values.ravel(), solution.iterations, residuals=[])


def _solve_with_linear_elements(problem: Problem, query: Query) -> MethodOutput:
    return MethodOutput(nhcs.solve(problem, query).values.ravel(), iterations=1, residuals=[])


def _solve_with_hints(
    problem: Problem, free_dofs: BoolArray, hints: Hints, period: int, query: Query
) -> MethodOutput:
    system = condense_system(problem, query)
    result = hints.solve(
        system.matrix,
        system.load,
        system.features,
        period,
        HINTS_MAX_ITERATIONS,
        HINTS_TOLERANCE,
        start_with_network=period == PAPER_HINTS_PERIOD,
    )
    values = system.lift
    values[free_dofs] = result.values
    return MethodOutput(values, iterations=len(result.residuals) - 1, residuals=result.residuals)


def _solve_with_jacobi(
    problem: Problem, free_dofs: BoolArray, diagonal_factor: float, query: Query
) -> MethodOutput:
    system = condense_system(problem, query)
    diagonal = system.matrix.diagonal() * diagonal_factor
    iterate = np.zeros_like(system.load)
    relative_residuals = []
    for _ in range(JACOBI_STEPS):
        residual = system.matrix @ iterate - system.load
        relative_residuals.append(float(np.linalg.norm(residual) / np.linalg.norm(system.load)))
        iterate = iterate - residual / diagonal
    values = system.lift
    values[free_dofs] = iterate
    return MethodOutput(values, JACOBI_STEPS, relative_residuals)
