"""The default model type: a full matrix G on the strain of each cell.

These matrices are the model's *Hodge stars*: the learned inner products that make up its stiffness
matrix. The *corrector* is the CNN inside the learned operator.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.geometry.corrector_layout import CorrectorLayout
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.geometry.raster import Grid
from nhcs_fem.learning.runtime.conditioning import ConditioningInput
from nhcs_fem.learning.runtime.preconditioned import PreconditionedSolver
from nhcs_fem.learning.runtime.query import QuerySolver
from nhcs_fem.learning.runtime.stars import AssembledFullStars
from nhcs_fem.learning.weights import Weights


@dataclass(frozen=True)
class FullModel:
    """A model whose stiffness matrix is K = Σ Bᵀ Gᵀ C G B, summed over the cells.

    B gives a cell's strain, C is its material, and G is learned. Whatever G is, K is positive
    semi-definite, and constant fields and rigid motions have no energy.
    """

    has_curved_geometry: ClassVar[bool] = True
    solves_to_convergence: ClassVar[bool] = True

    def build_geometry(self, problem: Problem, grid: Grid | None = None) -> ModelGeometry:
        """Build the fixed matrices, with the loads measured on the curved part."""
        return ModelGeometry(get_static_solver(problem, curved_geometry=True), grid=grid)

    def untrained_weights(self, geometry: ModelGeometry) -> Weights:
        """Return weights in which every G is the identity."""
        identities = np.tile(np.eye(geometry.strain_count), (len(geometry.mesh.cells), 1, 1))
        return replace(geometry.neutral_weights(), stars=identities)

    def corrector_layout(self, geometry: ModelGeometry) -> CorrectorLayout:
        """Lay out a scale-free corrector."""
        return CorrectorLayout.scale_free(geometry, rows_per_cell=geometry.strain_count)

    def conditioning_inputs(
        self, geometry: ModelGeometry, queries: Sequence[Query | None]
    ) -> list[ConditioningInput] | None:
        """Return None, since all queries share the stars."""
        return None

    def query_solver(self, geometry: ModelGeometry, weights: Weights) -> QuerySolver:
        """Build the preconditioned Richardson iteration."""
        stars = AssembledFullStars(geometry, weights)
        return PreconditionedSolver(stars, self.corrector_layout(geometry))
