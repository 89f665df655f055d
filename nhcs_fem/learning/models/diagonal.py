"""The model type with diagonal Hodge stars, which is fitted to measurements.

The *Hodge stars* are the learned inner products that make up the stiffness and mass matrices. The
*corrector* is the CNN inside the learned operator. "The paper" is Puthli, Goswami and Chakraborty,
*Neural Hodge Corrective Solvers*.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.geometry.corrector_layout import CorrectorLayout
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.geometry.raster import Grid
from nhcs_fem.learning.runtime.preconditioned import PreconditionedSolver
from nhcs_fem.learning.runtime.query import QuerySolver
from nhcs_fem.learning.runtime.stars import AssembledDiagonalStars
from nhcs_fem.learning.weights import Weights


@dataclass(frozen=True)
class DiagonalModel:
    """A model that learns a factor on each edge, and on each cell's material.

    It has few enough weights to be fitted to sparse measurements. The default recipe's models in
    version 1 of the model file are also of this type.
    """

    has_curved_geometry: ClassVar[bool] = False
    solves_to_convergence: ClassVar[bool] = True

    def build_geometry(self, problem: Problem, grid: Grid | None = None) -> ModelGeometry:
        """Build the fixed matrices of the straight-sided mesh."""
        return ModelGeometry(get_static_solver(problem), grid=grid)

    def untrained_weights(self, geometry: ModelGeometry) -> Weights:
        """Return weights in which every factor is one."""
        return geometry.neutral_weights()

    def corrector_layout(self, geometry: ModelGeometry) -> CorrectorLayout:
        """Lay out a scale-free corrector."""
        rows_per_cell = len(geometry.energy_form.term_index)
        return CorrectorLayout.scale_free(geometry, rows_per_cell)

    def conditioning_inputs(self, geometry: ModelGeometry, queries: Sequence[Query | None]) -> None:
        """Return None, since all queries share the stars."""
        return None

    def query_solver(self, geometry: ModelGeometry, weights: Weights) -> QuerySolver:
        """Build the preconditioned Richardson iteration."""
        stars = AssembledDiagonalStars(geometry, weights)
        return PreconditionedSolver(stars, self.corrector_layout(geometry))


def find_feature_beyond_paper(discretisation: Discretisation) -> str | None:
    """Name a feature of the problem that the paper's method does not cover, if it has one.

    The diagonal stars and the corrector both come from the paper, so neither serves such a problem.
    """
    if discretisation.law.coordinate_system.is_axisymmetric:
        return "axisymmetry"
    if not discretisation.law.is_diagonal:
        return "an anisotropic material"
    if discretisation.case.has_thermal_strain:
        return "thermal strain"
    if discretisation.affine_constraints.multi_point:
        return "periodic faces or slanted rollers"
    if discretisation.null_space:
        return "a free body"
    return None
