"""A model's stars in the analyses beyond one linear solve: modes, time and nonlinearity."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from nhcs_fem.analysis.modes import iterated, modes_by
from nhcs_fem.analysis.static import Dress
from nhcs_fem.analysis.stepping.run import Run, Stepped
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.discretisation import System
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.learning.serving.learned import Learned
from nhcs_fem.learning.serving.locality import Locality
from nhcs_fem.learning.serving.readout import ReadOut
from nhcs_fem.learning.serving.stars import LearnedStars
from nhcs_fem.learning.serving.structure import Structure, Weights
from nhcs_fem.results.answer import Outcome
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.solution import Solution
from nhcs_fem.support.errors import ConvergenceError, InputError

METHOD = "nhcs"
TOLERANCE, STEP_TOLERANCE = 1e-5, 1e-7  # far below a model's own error; in time, that of each of many steps
PHASE = (
    "In a motion, a small error in each frequency grows with every swing, which estimated_error does not see. Trust "
    "the sizes of the peaks more than the state at one late instant."
)
LIGHTEST = 0.02  # of the lumped mass, that the learned one keeps in every direction; Whitney's keeps a fifth


class Analyses:
    """They are the untrained ones, with the learned operator and read-out."""

    def __init__(
        self,
        problem: Problem,
        learned: Learned,
        structure: Structure,
        readout: ReadOut | None,
        locality: Locality | None,
    ) -> None:
        self._problem, self._learned, self._structure = problem, learned, structure
        self._readout, self._locality, self._d = readout, locality, structure.discretisation

    @cached_property
    def _operator(self) -> Operator:
        if self._learned.weights.layers or self._learned.fixed_steps:
            raise InputError(
                "A model with the CNN, or by the paper's recipe, serves steady linear cases alone. For modes, time and "
                "nonlinearity, train one without the corrector; best, for any load."
            )
        return Operator(
            self._d, LearnedStars(self._structure, with_definite_mass(self._structure, self._learned.weights))
        )

    def _dress(self, query: Query | None, loaded: bool, *more: str) -> Dress:
        learned, case = self._learned, self._d.case
        drifts = loaded and case.time and case.law.time_order == 2 and learned.report.any_load
        caveats = [*learned.caveats, *[PHASE] * bool(drifts)]
        unlike = [*learned.guards.check(self._structure, self._d.queries([query]), np.zeros(1))[0], *more]

        def dress(outcome: Outcome, system: System) -> Outcome:
            warnings = unlike + (self._locality.check(system, 0) if self._locality and loaded else [])
            read = partial(self._readout.read, system, 0, not warnings) if self._readout else None
            stiffening = learned.weights.stiffening if learned.report.recipe == "data" else None
            return replace(outcome, warnings=(*warnings, *caveats, *outcome.warnings), read=read, stiffening=stiffening)

        return dress

    def stepped(self, query: Query | None, run: Run) -> Solution:
        run = replace(run, tolerance=STEP_TOLERANCE if self._d.case.time else TOLERANCE)
        return Stepped(self._problem, self._operator, query, run, METHOD, self._dress(query, True)).solution()

    def modes(self, query: Query | None, count: int) -> Modes:
        narrow = "This model's held-out error is that of its case's own loads, not of modes. Train it for any load."
        dress = self._dress(query, False, *[narrow] * (not self._learned.report.any_load))
        return modes_by(partial(iterated, progress=False), self._problem, self._operator, query, count, METHOD, dress)


def with_definite_mass(structure: Structure, weights: Weights) -> Weights:
    """Fitting loads does not keep the mass positive, and a motion would then grow without end.

    So the weights at the vertices that are to blame are drawn towards Whitney's, until it is.
    """
    ends, scale = structure.complex.simplices(1), sparse.diags_array(structure.discretisation.vertex_volumes**-0.5)
    for _ in range(200):
        mass = scale @ LearnedStars(structure, weights).mass(np.ones((1, 1))).to_scipy() @ scale
        start = np.cos(np.arange(mass.shape[0]))
        if not weights.edge_mass.any() and weights.vertex_mass.min() > LIGHTEST:
            return weights
        values, vectors = eigsh(mass, min(16, len(start) - 1), which="SA", v0=start, tol=1e-3)
        if not (light := np.abs(vectors[:, values < LIGHTEST])).size:
            return weights
        blamed = (light > 0.5 * light.max(axis=0)).any(axis=1)
        vertex_mass = weights.vertex_mass + blamed * (1 - weights.vertex_mass) / 4
        edge_mass = weights.edge_mass + blamed[ends].any(axis=1) * (1 - weights.edge_mass) / 4
        weights = replace(weights, vertex_mass=vertex_mass, edge_mass=edge_mass)
    raise ConvergenceError("The model's mass is not positive. Train it again, with another seed.")
