"""What the rest of the package asks of a model type.

The *Hodge stars* are the learned inner products that make up the stiffness and mass matrices. A
*query* is one set of values for the problem's parameters. The *corrector* is the CNN inside the
learned operator.
"""

from collections.abc import Sequence
from typing import ClassVar, Protocol

from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.geometry.corrector_layout import CorrectorLayout
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.geometry.raster import Grid
from nhcs_fem.learning.runtime.conditioning import ConditioningInput
from nhcs_fem.learning.runtime.query import QuerySolver
from nhcs_fem.learning.weights import Weights


class ModelType(Protocol):
    """A kind of model: which Hodge stars it learns, and how it solves with them.

    It holds settings, but no mesh and no weights. So a recipe can name one before training, and a
    model file can store it.
    """

    # Whether the model stands for the curved part, and has a learned stress read-out. Otherwise it
    # stands for the straight-sided mesh, and recovers its stress as linear elements do.
    has_curved_geometry: ClassVar[bool]
    # Whether its answer solves L(u) = f. Only then can its operator serve in other analyses.
    solves_to_convergence: ClassVar[bool]

    def build_geometry(self, problem: Problem, grid: Grid | None = None) -> ModelGeometry:
        """Build the fixed matrices for a problem. `grid` is a stored model's raster."""

    def untrained_weights(self, geometry: ModelGeometry) -> Weights:
        """Return the weights with which the model is linear elements."""

    def corrector_layout(self, geometry: ModelGeometry) -> CorrectorLayout:
        """Say what a corrector reads and writes in this model."""

    def conditioning_inputs(
        self, geometry: ModelGeometry, queries: Sequence[Query | None]
    ) -> list[ConditioningInput] | None:
        """Return what each query's Hodge stars depend on, or None if all queries share them."""

    def query_solver(self, geometry: ModelGeometry, weights: Weights) -> QuerySolver:
        """Build the compiled solver for one set of weights."""
