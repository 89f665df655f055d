"""A heat case's answer, read wherever another case needs its temperature."""

from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.analysis.adaptive import untrained
from nhcs_fem.analysis.stepping.run import Run
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.formulas.sites import Sites
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.locate import REACH, cell_interpolation, deepest_cells
from nhcs_fem.results.cautions import LARGE_ERROR
from nhcs_fem.support.arrays import Array, Sparse

_readings: WeakKeyDictionary[Sites, WeakKeyDictionary[Discretisation, Sparse]] = WeakKeyDictionary()


class Temperature:
    """It is solved as its own case says: at its order, and to its accuracy."""

    def __init__(self, problem: Problem, query: Query) -> None:
        self._solution = untrained(problem, query, Run(frames=False))

    @property
    def warnings(self) -> tuple[str, ...]:
        """A singular flux does not matter here."""
        answer = self._solution.answer
        coarse = answer.cautions[:1] if answer.estimate.total > LARGE_ERROR else ()
        return answer.discretisation.steady_warnings + answer.outcome.warnings + coarse

    def __call__(self, sites: Sites) -> Array:
        d, known = self._solution.answer.discretisation, _readings.setdefault(sites, WeakKeyDictionary())
        if d not in known:
            cells = deepest_cells(d.mesh, np.ascontiguousarray(sites.points @ d.mesh.frame.T), 4 * REACH)[0]
            known[d] = d.space.probe(cell_interpolation(d.mesh, sites.points, cells), sites.points).tocsr()
        return np.asarray(known[d] @ self._solution.answer.values)
