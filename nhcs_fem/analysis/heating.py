"""The solution of a heat case, evaluated wherever a solid needs it for its thermal strain.

A *heat case* is the scalar problem that a solid names as the source of its temperature. It is
solved for a *query*, which is one set of values for its parameters.
"""

from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.analysis.solve import solve_classical
from nhcs_fem.analysis.stepping.incremental import SolveOptions
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.locate import OUTSIDE_TOLERANCE, build_interpolation_in_cells, locate_points
from nhcs_fem.results.accuracy_warnings import LARGE_ERROR
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix


class Temperature:
    """The temperature field of a heat case, for one query.

    The heat case is solved with its own element order and accuracy, and not with the solid's.
    """

    def __init__(self, problem: Problem, query: Query) -> None:
        self._solution = solve_classical(problem, query, SolveOptions(keep_frames=False))

    @property
    def warnings(self) -> tuple[str, ...]:
        """The heat case's warnings about its temperature. Those about its flux are left out."""
        postprocessor = self._solution.postprocessor
        warnings = postprocessor.discretisation.steady_warnings + postprocessor.result.warnings
        if postprocessor.estimate.relative_error > LARGE_ERROR:
            # The first warning about accuracy is then the one that the mesh is too coarse.
            warnings += postprocessor.warnings[:1]
        return warnings

    def __call__(self, points: EvaluationPoints) -> FloatArray:
        """Interpolate the temperature at some points. Shape: (points,)."""
        postprocessor = self._solution.postprocessor
        interpolation = _get_interpolation(postprocessor.discretisation, points)
        return np.asarray(interpolation @ postprocessor.values)


def _get_interpolation(discretisation: Discretisation, points: EvaluationPoints) -> SparseMatrix:
    """Return the matrix from nodal values to those at some points. Shape: (points, nodes).

    It serves every query on the discretisation, and is freed when the points are.
    """
    matrices: WeakKeyDictionary[EvaluationPoints, SparseMatrix] = discretisation.setup.get(
        "temperature interpolation", WeakKeyDictionary
    )
    if points not in matrices:
        mesh = discretisation.mesh
        coordinates = np.ascontiguousarray(points.points @ mesh.frame.T)
        # A point of a curved cell may lie outside this mesh's straight cells.
        cells, _ = locate_points(mesh, coordinates, tolerance=4 * OUTSIDE_TOLERANCE)
        linear = build_interpolation_in_cells(mesh, points.points, cells)
        matrices[points] = discretisation.space.probe_matrix(linear, points.points).tocsr()
    return matrices[points]
