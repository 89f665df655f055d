"""A heat case's answer, read wherever another case needs its temperature."""

from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.analysis.solve import solve_classical
from nhcs_fem.analysis.stepping.incremental import SolveOptions
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.locate import OUTSIDE_TOLERANCE, build_interpolation_in_cells, locate_points
from nhcs_fem.results.accuracy_warnings import LARGE_ERROR
from nhcs_fem.utils.arrays import Array, SparseMatrix

_readings: WeakKeyDictionary[EvaluationPoints, WeakKeyDictionary[Discretisation, SparseMatrix]] = (
    WeakKeyDictionary()
)


class Temperature:
    """It is solved as its own case says: at its order, and to its accuracy."""

    def __init__(self, problem: Problem, query: Query) -> None:
        self._solution = solve_classical(problem, query, SolveOptions(keep_frames=False))

    @property
    def warnings(self) -> tuple[str, ...]:
        """A singular flux does not matter here."""
        answer = self._solution.postprocessor
        coarse = answer.warnings[:1] if answer.estimate.relative_error > LARGE_ERROR else ()
        return answer.discretisation.steady_warnings + answer.result.warnings + coarse

    def __call__(self, sites: EvaluationPoints) -> Array:
        d, known = (
            self._solution.postprocessor.discretisation,
            _readings.setdefault(sites, WeakKeyDictionary()),
        )
        if d not in known:
            cells = locate_points(
                d.mesh, np.ascontiguousarray(sites.points @ d.mesh.frame.T), 4 * OUTSIDE_TOLERANCE
            )[0]
            known[d] = d.space.probe_matrix(
                build_interpolation_in_cells(d.mesh, sites.points, cells), sites.points
            ).tocsr()
        return np.asarray(known[d] @ self._solution.postprocessor.values)
