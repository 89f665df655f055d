"""Measuring a model on its case's own transient or nonlinear analysis.

Such a model is trained on steady, linear samples, whose errors say little about a whole run. So a
few held-out queries are run in full, by the model and by linear elements. Both are compared with
scikit-fem's quadratic elements on a finer mesh. All the frames of one run count as one sample.

A *query* is one set of values for the problem's parameters. The *ground truth* is the accurate
solution that a model is trained on. A *level* is a refinement of the model's mesh, with an order of
elements.
"""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from rich.progress import Progress

from nhcs_fem.analysis.reference.solve import solve_incremental_reference
from nhcs_fem.analysis.static import get_solver_at_case_order, get_static_solver
from nhcs_fem.analysis.stepping.incremental import IncrementalAnalysis, SolveOptions
from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.moving_boundaries import move_problem
from nhcs_fem.learning import metrics
from nhcs_fem.learning.data.mesh_levels import LevelPair, MeshLevel
from nhcs_fem.learning.data.proxy_families import with_frame_count
from nhcs_fem.learning.data.samples import Targets, concatenate_targets
from nhcs_fem.learning.data.sampling import TrainingQuerySampler
from nhcs_fem.learning.data.streams import TEST_STREAM
from nhcs_fem.learning.data.stress_transfer import StressTransfer
from nhcs_fem.learning.finishing import describe_failure
from nhcs_fem.learning.model import Model
from nhcs_fem.learning.trained_state import TrainedState
from nhcs_fem.results.postprocessor import PostProcessor
from nhcs_fem.results.solution import Solution
from nhcs_fem.utils.errors import ConvergenceError

# The number of instants at which a transient run is compared.
FRAME_COUNT = 8
# The ground truth has at most this many cells, by dimension, or this factor on the model's cells if
# that is more. Each of its queries takes hundreds of solves.
CELL_BUDGET = {2: 5_000, 3: 4_000}
CELL_BUDGET_FACTOR = 2.2

# The least and the greatest number of queries. Between them, the number is set by a budget of
# degrees of freedom times linear solves, for all the queries together.
QUERY_COUNT_RANGE = (2, 8)
WORK_BUDGET = 3e7
# A steady nonlinear run is counted as this many steps, and a nonlinear step as this many solves.
STEADY_STEP_COUNT = 30
SOLVES_PER_NONLINEAR_STEP = 10


class _Comparison(NamedTuple):
    """One held-out query, run by each method. Each `Targets` has one sample."""

    final_state: PostProcessor  # the model's solution at the last instant
    model: Targets
    linear: Targets
    ground_truth: Targets
    coarse: Targets  # from the coarse level, which measures the error of the ground truth


def evaluate_incremental_analysis(
    problem: Problem,
    state: TrainedState,
    levels: LevelPair,
    seed: int,
    progress: Progress,
    deadline: float,
) -> TrainedState:
    """Return the trained state with a report on the problem's transient or nonlinear analysis.

    The error estimate is calibrated on the same runs, unless the model is for any load. If no run
    could be measured, the report on the steady samples stays, with a warning that says so.

    Parameters
    ----------
    problem
        The user's problem.
    state
        The trained model, which must have a read-out.
    levels
        The meshes that the steady samples were solved on.
    seed
        The seed of the training.
    progress
        The display to which a progress bar is added.
    deadline
        The time of `time.perf_counter` after which no further query is started.
    """
    readout = state.readout
    assert readout
    problem = with_frame_count(problem, FRAME_COUNT)
    discretisation = get_static_solver(problem, curved_geometry=True).discretisation
    uncalibrated_readout = replace(readout, error_scale=np.ones(len(readout.error_scale)))
    model = Model(problem, replace(state, readout=uncalibrated_readout))
    mesh = discretisation.mesh
    max_cells = max(CELL_BUDGET[mesh.dimension], CELL_BUDGET_FACTOR * len(mesh.cells))
    levels = levels.limit_cells(max_cells)

    comparisons, warnings = _run_held_out_queries(model, levels, seed, progress, deadline)
    report = replace(state.report, warnings=(*state.report.warnings, *warnings))
    if not comparisons or not all(run.ground_truth.values.any() for run in comparisons):
        not_measured = (
            "This report is of steady, linear samples: the case's own analysis was not measured."
        )
        return replace(state, report=replace(report, warnings=(*report.warnings, not_measured)))

    ground_truth = concatenate_targets([run.ground_truth for run in comparisons])

    def errors_of(runs: list[Targets]) -> metrics.SampleErrors:
        return metrics.compute_errors(concatenate_targets(runs), ground_truth, discretisation)

    level_differences = errors_of([run.coarse for run in comparisons])
    model_errors = errors_of([run.model for run in comparisons])
    linear_errors = errors_of([run.linear for run in comparisons])
    truth_errors = metrics.estimate_ground_truth_errors(level_differences, levels.error_ratio)

    final_states = [run.final_state for run in comparisons]
    if not report.any_load:
        assert ground_truth.stress is not None
        final_stress = ground_truth.stress[:, :, -1]
        error_scale = metrics.calibrate_error_estimate(
            final_states, final_stress, model_errors, truth_errors
        )
        readout = replace(readout, error_scale=error_scale)
    report = replace(report, truth=levels.description, analysis=_name_analysis(problem.case))
    report = metrics.add_errors_to_report(report, model_errors, linear_errors, truth_errors)
    report = metrics.allow_for_chamfers(report, final_states)
    return replace(state, report=report, readout=readout)


def _name_analysis(case: Case) -> str:
    words = []
    if case.is_nonlinear:
        words.append("nonlinear")
    if case.time:
        words.append("transient")
    return " ".join(words)


class _RefinedProblem:
    """The user's own problem, on the mesh of one level of the ground truth."""

    def __init__(self, problem: Problem, discretisation: Discretisation, level: MeshLevel) -> None:
        # The level was made for the proxy family, so its refinements are repeated on this case.
        refined = MeshLevel.unrefined(problem.case, level.case.order)
        for splitting in level.splittings:
            refined = refined.refine(splitting)
        self.problem = problem_with_case(problem, refined.case)
        self.discretisation = get_solver_at_case_order(self.problem).discretisation
        self._model_dof_count = discretisation.dof_count
        self._stress_transfer = StressTransfer.build(discretisation, refined, self.discretisation)

    def restrict(self, solution: Solution) -> Targets:
        """Restrict a run on this level to the model's vertices and stress points, as one sample."""
        frames = _frames_of(solution)
        stress_transfer = self._stress_transfer
        if self.problem.case.moves:
            stress_transfer = stress_transfer.for_moved_level(frames[0].discretisation)
        values = np.column_stack([frame.result.values[: self._model_dof_count] for frame in frames])
        stress, peaks = stress_transfer.transfer(frames)
        return _merge_frames(Targets(values, stress=stress, peaks=peaks))


def _run_held_out_queries(
    model: Model, levels: LevelPair, seed: int, progress: Progress, deadline: float
) -> tuple[list[_Comparison], list[str]]:
    """Run as many queries as the budget allows. Return them, and warnings about any that failed."""
    problem = model.problem
    case = problem.case
    discretisation = get_static_solver(problem, curved_geometry=True).discretisation
    fine = _RefinedProblem(problem, discretisation, levels.fine)
    coarse = _RefinedProblem(problem, discretisation, levels.coarse)
    min_count, max_count = QUERY_COUNT_RANGE
    has_many_queries = any(parameter.varies for parameter in case.parameters.values())
    query_count = max_count if has_many_queries else 1
    task = progress.add_task("Its own analysis", total=query_count, note="")

    comparisons: list[_Comparison] = []
    warnings = []
    try:
        sampler = TrainingQuerySampler(discretisation, seed, TEST_STREAM, proxy_family=None)
        for index, query in enumerate(sampler.draw_independent(query_count)):
            if index >= query_count or time.perf_counter() > deadline:
                break
            try:
                solution = model.analyses.solve_incrementally(query, SolveOptions())
                if not comparisons:
                    work = fine.discretisation.dof_count * _count_linear_solves(case, solution)
                    query_count = min(query_count, max(min_count, int(WORK_BUDGET / work)))
                comparisons.append(_compare(problem, query, solution, fine, coarse))
            except ConvergenceError as error:
                warnings = [f"A held-out query failed, and is left out: {error}"]
            progress.update(task, total=query_count, advance=1)
    except KeyboardInterrupt:
        warnings.append("Measuring the model was interrupted.")
    except Exception as error:  # The model is complete by this point, and must not be lost.
        warnings.append(f"Measuring the model stopped at {describe_failure(error)}.")
    return comparisons, warnings


def _count_linear_solves(case: Case, solution: Solution) -> int:
    """Estimate how many linear solves it takes to repeat the run that gave a solution."""
    step_count = len(solution.times) or STEADY_STEP_COUNT
    if case.is_nonlinear:
        return step_count * SOLVES_PER_NONLINEAR_STEP
    return step_count


def _compare(
    problem: Problem,
    query: Query,
    model_solution: Solution,
    fine: _RefinedProblem,
    coarse: _RefinedProblem,
) -> _Comparison:
    """Run a query that the model has solved by each of the other methods."""
    # The reference solver, scikit-fem, takes the model's time steps, so only the error in space is
    # measured.
    reference = solve_incremental_reference(
        move_problem(fine.problem, query),
        query,
        SolveOptions(),
        times=model_solution.times if problem.case.time else None,
        start_from_solution=True,
    )
    coarse_targets = coarse.restrict(
        _solve_classically(coarse.problem, query, order=coarse.problem.case.order)
    )
    linear_solution = _solve_classically(problem, query, order=1)
    return _Comparison(
        final_state=model_solution.postprocessor,
        model=_as_one_sample(model_solution),
        linear=_as_one_sample(linear_solution),
        ground_truth=fine.restrict(reference),
        coarse=coarse_targets,
    )


def _solve_classically(problem: Problem, query: Query, order: int) -> Solution:
    moved_problem = move_problem(problem, query)
    operator = get_static_solver(moved_problem, order).operator
    return IncrementalAnalysis(moved_problem, operator, query, SolveOptions()).solve()


def _frames_of(solution: Solution) -> list[PostProcessor]:
    """Return the frames of a transient run after its initial state, or a steady run's solution."""
    history = solution.postprocessor.result.history
    if not history:
        return [solution.postprocessor]
    frames = [frame.postprocessor for _, frame in history.frames()]
    return frames[1:]


def _as_one_sample(solution: Solution) -> Targets:
    """Return a run on the model's own mesh as one sample."""
    return _merge_frames(metrics.stack_results(_frames_of(solution), with_stress=True))


def _merge_frames(frames: Targets) -> Targets:
    """Merge the frames of one run into one sample, which has the highest of their peaks.

    Its stress has shape (stress points, strain components, frames, 1).
    """
    assert frames.stress is not None and frames.peaks is not None
    return Targets(
        values=frames.values.reshape(-1, 1),
        stress=frames.stress[..., None],
        peaks=frames.peaks.max(axis=1, keepdims=True),
    )
