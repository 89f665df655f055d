"""A trained model in the analyses beyond one linear solve: modes, time, and nonlinearity.

These are the untrained analyses, run with the learned operator and the learned stress read-out.

A *query* is one set of values for the problem's parameters. The *read-out* is the learned map from
the cells' stresses to the stress that a model reports. An *incremental* analysis is a transient or
nonlinear one.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from nhcs_fem.analysis.modes import find_modes_with, lobpcg_eigensolver
from nhcs_fem.analysis.stepping.incremental import IncrementalAnalysis, SolveOptions
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.models.conditioned import problem_on_shape
from nhcs_fem.learning.out_of_distribution.local_loads import LocalLoadCheck
from nhcs_fem.learning.runtime.conditioning import ConditionedWeights
from nhcs_fem.learning.runtime.mass import with_definite_mass
from nhcs_fem.learning.runtime.query import QueryOperator, QuerySolver
from nhcs_fem.learning.runtime.readout import StressReadout
from nhcs_fem.learning.trained_state import TrainedState
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.solution import Solution
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.utils.errors import InputError

METHOD = "nhcs"
# The tolerance of Newton's method is far below a model's own error. That of one step in time is
# tighter, since the errors of many steps add up.
NEWTON_TOLERANCE = 1e-5
TIME_STEP_TOLERANCE = 1e-7

PHASE_DRIFT_WARNING = (
    "In a motion, a small error in each frequency grows with every swing, which estimated_error "
    "does not see. Trust the sizes of the peaks more than the state at one late instant."
)
UNUSED_SHIFTS_WARNING = (
    "The CNN's correction of each vertex serves steady linear solves alone, so the held-out error "
    "does not cover this answer. Train a model on this case itself."
)
UNTESTED_MODES_WARNING = (
    "This model's held-out error is that of its case's own loads, not of modes. "
    "Train it for any load."
)


class LearnedAnalyses:
    """Runs the analyses with a model's operator, and completes each of the model's results."""

    def __init__(self, problem: Problem, state: TrainedState, geometry: ModelGeometry) -> None:
        self._problem = problem
        self._state = state
        self._geometry = geometry
        self.readout = None
        if state.readout:
            self.readout = StressReadout(geometry.discretisation, state.weights, state.readout)
        self._local_load_check = None
        if state.report.any_load:
            self._local_load_check = LocalLoadCheck(geometry.discretisation)

    def solve_incrementally(self, query: Query | None, options: SolveOptions) -> Solution:
        """Solve a transient or nonlinear case."""
        case = self._problem.case
        learned = self._solver.operator_for(query)
        warnings = self._check_query(learned, query)
        shifts = learned.conditioned.vertex_shifts if learned.conditioned else None
        if shifts is not None and shifts.any():
            warnings.append(UNUSED_SHIFTS_WARNING)
        is_motion = bool(case.time) and case.law.time_order == 2

        def complete(result: SolveResult, data: ProblemData) -> SolveResult:
            if is_motion and self._state.report.any_load:
                result = replace(result, warnings=(PHASE_DRIFT_WARNING, *result.warnings))
            load_warnings = self.check_loads(data, column=0)
            return self.complete(result, data, 0, warnings + load_warnings, learned.conditioned)

        tolerance = TIME_STEP_TOLERANCE if case.time else NEWTON_TOLERANCE
        analysis = IncrementalAnalysis(
            problem_on_shape(self._problem, learned.geometry),
            learned.operator,
            query,
            replace(options, tolerance=tolerance),
            METHOD,
            complete,
        )
        return analysis.solve()

    def modes(self, query: Query | None, count: int) -> Modes:
        """Find the lowest natural frequencies and their mode shapes."""
        learned = self._solver.operator_for(query)
        warnings = self._check_query(learned, query)
        if not self._state.report.any_load:
            warnings.append(UNTESTED_MODES_WARNING)

        def complete(result: SolveResult, data: ProblemData) -> SolveResult:
            return self.complete(result, data, 0, warnings, learned.conditioned)

        return find_modes_with(
            partial(lobpcg_eigensolver, progress=False),
            problem_on_shape(self._problem, learned.geometry),
            learned.operator,
            query,
            count,
            METHOD,
            complete,
        )

    def check_loads(self, data: ProblemData, column: int) -> list[str]:
        """Warn of a load that is more concentrated than the generic loads of training were."""
        if self._local_load_check is None:
            return []
        return self._local_load_check.check(data, column)

    def complete(
        self,
        result: SolveResult,
        data: ProblemData,
        column: int,
        query_warnings: list[str],
        conditioned: ConditionedWeights | None,
    ) -> SolveResult:
        """Give one query's result the stress read-out, and all that the model must warn of.

        `query_warnings` say how the query is unlike those of training. Its error estimate is
        calibrated only if there are none.
        """
        state = self._state
        read_stress = None
        if self.readout:
            is_in_distribution = not query_warnings
            read_stress = partial(
                self.readout.evaluate, data, column, is_in_distribution, conditioned
            )
        # Only a fit to data changes the material itself. Other stars correct the mesh's error.
        material_factors = state.weights.stiffening if state.report.recipe == "data" else None
        return replace(
            result,
            warnings=(*query_warnings, *state.standing_warnings, *result.warnings),
            read_stress=read_stress,
            material_factors=material_factors,
        )

    @cached_property
    def _solver(self) -> QuerySolver:
        """The model with a mass matrix that is safe to use in a motion."""
        model_type = self._state.model_type
        weights = self._state.weights
        if weights.corrector_layers or not model_type.solves_to_convergence:
            raise InputError(
                "A model with the corrector, or by the paper's recipe, serves steady linear cases "
                "alone. For modes, time and nonlinearity, train one without the corrector; best, "
                "for any load."
            )
        return model_type.query_solver(self._geometry, with_definite_mass(self._geometry, weights))

    def _check_query(self, learned: QueryOperator, query: Query | None) -> list[str]:
        """Say how a query is unlike those of training."""
        queries = learned.geometry.discretisation.check_queries([query])
        no_correction = np.zeros(1)
        (warnings,) = self._state.training_distribution.check(
            learned.geometry, queries, no_correction
        )
        return list(warnings)
