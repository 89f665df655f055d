"""A model's stars in the analyses beyond one linear solve: modes, time and nonlinearity."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from nhcs_fem.analysis.modes import find_modes_with, lobpcg_eigensolver
from nhcs_fem.analysis.static import ResultHook
from nhcs_fem.analysis.stepping.incremental import IncrementalAnalysis, SolveOptions
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.discrete.discretisation import ProblemData
from nhcs_fem.discrete.forms.residual_form import LinearResidualForm
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry, Weights
from nhcs_fem.learning.out_of_distribution.local_loads import LocalLoadCheck
from nhcs_fem.learning.runtime.conditioning import (
    ConditionedStars,
    ConditionedWeights,
    prepare_conditioning_inputs,
)
from nhcs_fem.learning.runtime.readout import StressReadout
from nhcs_fem.learning.runtime.stars import LearnedStars
from nhcs_fem.learning.trained_state import TrainedState
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.postprocessor import SolveResult
from nhcs_fem.results.solution import Solution
from nhcs_fem.utils.errors import ConvergenceError, InputError

METHOD = "nhcs"
TOLERANCE, STEP_TOLERANCE = (
    1e-5,
    1e-7,
)  # far below a model's own error; in time, that of each of many steps
PHASE = (
    "In a motion, a small error in each frequency grows with every swing, which estimated_error does not see. Trust "
    "the sizes of the peaks more than the state at one late instant."
)
UNSHIFTED = (
    "The CNN's correction of each vertex serves steady linear solves alone, so the held-out error does not cover this "
    "answer. Train a model on this case itself."
)
LIGHTEST = 0.02  # of the lumped mass, that the learned one keeps in every direction; Whitney's keeps a fifth


class LearnedAnalyses:
    """They are the untrained ones, with the learned operator and read-out."""

    def __init__(self, problem: Problem, learned: TrainedState, structure: ModelGeometry) -> None:
        self._problem, self._learned, self._structure, self._d = (
            problem,
            learned,
            structure,
            structure.discretisation,
        )
        self.readout = (
            StressReadout(self._d, learned.weights, learned.readout) if learned.readout else None
        )
        self._locality = LocalLoadCheck(self._d) if learned.report.any_load else None

    def dressed(
        self,
        outcome: SolveResult,
        system: ProblemData,
        column: int,
        unlike: list[str],
        own: ConditionedWeights | None,
        loaded: bool = True,
    ) -> SolveResult:
        """With the read-out, and all that the model must say. `unlike` tells how the query differs from training's."""
        learned = self._learned
        warnings = unlike + (
            self._locality.check(system, column) if self._locality and loaded else []
        )
        read = (
            partial(self.readout.evaluate, system, column, not warnings, own)
            if self.readout
            else None
        )
        # Only a fit to data changes the material itself; elsewhere the stars correct the mesh's error.
        stiffening = learned.weights.stiffening if learned.report.recipe == "data" else None
        return replace(
            outcome,
            warnings=(*warnings, *learned.caveats, *outcome.warnings),
            read_stress=read,
            material_factors=stiffening,
        )

    @cached_property
    def _weights(self) -> Weights:
        if self._learned.weights.layers or self._learned.fixed_steps:
            raise InputError(
                "A model with the corrector, or by the paper's recipe, serves steady linear cases alone. For modes, "
                "time and nonlinearity, train one without the corrector; best, for any load."
            )
        return with_definite_mass(self._structure, self._learned.weights)

    @cached_property
    def _operator(self) -> Operator:
        return Operator(self._d, LearnedStars(self._structure, self._weights))

    @cached_property
    def _tailor(self) -> ConditionedStars:
        return ConditionedStars(self._structure, self._weights)

    def tailored(self, query: Query | None) -> ConditionedWeights:
        """A query's own stars, for a model that has such."""
        fitting = prepare_conditioning_inputs(self._structure, [query])[0]
        body = LinearResidualForm(fitting.geometry.linear_elements.operator, fitting.queries)
        own = self._tailor.stars(fitting, body.initial_data.material)
        return (
            own._replace(weights=with_definite_mass(fitting.geometry, own.weights))
            if self._d.case.moves
            else own
        )

    def _setting(
        self, query: Query | None, loaded: bool, *more: str
    ) -> tuple[Problem, Operator, ResultHook]:
        learned, case, own = (
            self._learned,
            self._d.case,
            self.tailored(query) if self._structure.conditioning else None,
        )
        structure = own.conditioning_input.geometry if own else self._structure
        drifts = loaded and case.time and case.law.time_order == 2 and learned.report.any_load
        unlike = [
            *learned.training_distribution.check(
                structure, structure.discretisation.check_queries([query]), np.zeros(1)
            )[0],
            *more,
        ]
        unlike += [UNSHIFTED] * bool(own and own.shifts is not None and own.shifts.any() and loaded)

        def dress(outcome: SolveResult, system: ProblemData) -> SolveResult:
            outcome = replace(outcome, warnings=(*[PHASE] * bool(drifts), *outcome.warnings))
            return self.dressed(outcome, system, 0, unlike, own, loaded)

        return problem_of(self._problem, structure), own.operator if own else self._operator, dress

    def solve_incrementally(self, query: Query | None, run: SolveOptions) -> Solution:
        run = replace(run, tolerance=STEP_TOLERANCE if self._d.case.time else TOLERANCE)
        problem, operator, dress = self._setting(query, True)
        return IncrementalAnalysis(problem, operator, query, run, METHOD, dress).solve()

    def modes(self, query: Query | None, count: int) -> Modes:
        narrow = "This model's held-out error is that of its case's own loads, not of modes. Train it for any load."
        problem, operator, dress = self._setting(
            query, False, *[narrow] * (not self._learned.report.any_load)
        )
        return find_modes_with(
            partial(lobpcg_eigensolver, progress=False),
            problem,
            operator,
            query,
            count,
            METHOD,
            dress,
        )


def problem_of(problem: Problem, structure: ModelGeometry) -> Problem:
    """On a structure's own shape."""
    return (
        problem_with_case(problem, structure.discretisation.case) if problem.case.moves else problem
    )


def with_definite_mass(structure: ModelGeometry, weights: Weights) -> Weights:
    """Fitting loads does not keep the mass positive, and a motion would then grow without end.

    So the weights at the vertices that are to blame are drawn towards Whitney's, until it is.
    """
    ends, scale = (
        structure.complex.simplices(1),
        sparse.diags_array(structure.discretisation.vertex_volumes**-0.5),
    )
    for _ in range(200):
        if not weights.edge_mass.any() and weights.vertex_mass.min() > LIGHTEST:
            return weights
        mass = scale @ LearnedStars(structure, weights).mass(np.ones((1, 1))).to_csr() @ scale
        start = np.cos(np.arange(mass.shape[0]))
        values, vectors = eigsh(mass, min(16, len(start) - 1), which="SA", v0=start, tol=1e-3)
        if not (light := np.abs(vectors[:, values < LIGHTEST])).size:
            return weights
        blamed = (light > 0.5 * light.max(axis=0)).any(axis=1)
        vertex_mass = weights.vertex_mass + blamed * (1 - weights.vertex_mass) / 4
        edge_mass = weights.edge_mass + blamed[ends].any(axis=1) * (1 - weights.edge_mass) / 4
        weights = replace(weights, vertex_mass=vertex_mass, edge_mass=edge_mass)
    raise ConvergenceError("The model's mass is not positive. Train it again, with another seed.")
