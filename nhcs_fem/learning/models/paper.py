"""The paper's own model type, and the settings that the paper gives for each equation.

`nhcs_fem/nn/paper.py` states its algorithms.

"The paper" is Puthli, Goswami and Chakraborty, *Neural Hodge Corrective Solvers*. The *corrector*
is the CNN inside the learned operator.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from nhcs_fem.analysis.static import StaticSolver
from nhcs_fem.learning.geometry.corrector_layout import CorrectorLayout
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.models.diagonal import DiagonalModel, find_feature_beyond_paper
from nhcs_fem.learning.runtime.fixed_steps import FixedSteps, FixedStepSolver
from nhcs_fem.learning.runtime.query import QuerySolver
from nhcs_fem.learning.runtime.stars import AssembledPaperStars
from nhcs_fem.learning.weights import Weights
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.utils.arrays import TINY
from nhcs_fem.utils.errors import InputError

# The paper states no scaling of its operator. For Helmholtz's equation its ε does best with a
# reference length of this many cells, which is near the limit of stability.
HELMHOLTZ_LENGTH_IN_CELLS = 3.8
# Richardson's iteration diverges once ε times the largest eigenvalue reaches 2.
MAX_STABLE_STEP = 1.9


class Plateau(NamedTuple):
    """When to lower the learning rate, as torch's `ReduceLROnPlateau` takes it.

    The rate is multiplied by `factor` after `patience` epochs that did not beat the best loss by
    the fraction `threshold`. It never falls below `min_rate`.
    """

    threshold: float
    min_rate: float
    factor: float = 0.8
    patience: int = 2


class PaperSettings(NamedTuple):
    """One row of the paper's table of settings. Each pair is for phase 1 and phase 2."""

    jacobi_sweeps: int
    steps: int
    step_size: float
    epochs: tuple[int, int]
    learning_rate: float
    plateaus: tuple[Plateau | None, Plateau | None]
    # Whether phase 1 minimises the root of each sample's squared error, or that error itself.
    takes_root_of_loss: bool = False


_SCALAR_PLATEAUS = (Plateau(threshold=0.1, min_rate=5e-6), Plateau(threshold=0.02, min_rate=1e-5))
PAPER_SETTINGS = {
    "poisson": PaperSettings(
        jacobi_sweeps=30,
        steps=20,
        step_size=2.5e-5,
        epochs=(120, 60),
        learning_rate=1e-2,
        plateaus=_SCALAR_PLATEAUS,
    ),
    "helmholtz": PaperSettings(
        jacobi_sweeps=30,
        steps=20,
        step_size=1.5e-2,
        epochs=(120, 30),
        learning_rate=1e-2,
        plateaus=_SCALAR_PLATEAUS,
    ),
    "elasticity": PaperSettings(
        jacobi_sweeps=0,
        steps=7,
        step_size=0.1,
        epochs=(500, 1000),
        learning_rate=1e-4,
        plateaus=(None, None),
        takes_root_of_loss=True,
    ),
}


@dataclass(frozen=True)
class PaperModel(DiagonalModel):
    """The paper's model: the diagonals B₀, B₁, D₀ and D₁, a plain CNN(Δu), and fixed steps."""

    fixed_steps: FixedSteps

    solves_to_convergence: ClassVar[bool] = False

    @classmethod
    def for_problem(cls, linear_elements: StaticSolver) -> "PaperModel":
        """Take the paper's settings for a problem. Its ε is lowered only where it would diverge."""
        discretisation = linear_elements.discretisation
        prefix = discretisation.case.message_prefix
        feature = find_feature_beyond_paper(discretisation)
        if feature:
            raise InputError(
                f"{prefix}the paper's recipe cannot be combined with {feature}. "
                "Take the default recipe."
            )
        if discretisation.case.moves:
            raise InputError(
                f"{prefix}the paper's recipe serves one shape. "
                "Remove move, or take the default recipe."
            )

        settings = PAPER_SETTINGS[discretisation.law.name]
        length = _reference_length(discretisation.law.name, discretisation.mesh)
        stable_step_size = MAX_STABLE_STEP / (_bound_eigenvalues(linear_elements) * length**2)
        step_size = min(settings.step_size, stable_step_size)
        return cls(FixedSteps(settings.jacobi_sweeps, settings.steps, step_size, length))

    def corrector_layout(self, geometry: ModelGeometry) -> CorrectorLayout:
        """Lay out the paper's corrector, which reads the dimensionless Δu."""
        return CorrectorLayout(
            geometry,
            channels=geometry.law.dofs_per_node,
            corrects_stress=False,
            reference_length=self.fixed_steps.reference_length,
        )

    def query_solver(self, geometry: ModelGeometry, weights: Weights) -> QuerySolver:
        """Build the paper's Algorithm 2."""
        stars = AssembledPaperStars(geometry, weights)
        return FixedStepSolver(stars, self.corrector_layout(geometry), self.fixed_steps)


def _reference_length(physics: str, mesh: Mesh) -> float:
    """Choose the length that scales the operator so that the paper's ε suits it."""
    if physics == "poisson":
        return float(np.ptp(mesh.coordinates, axis=0).max())
    cell_size = float(np.median(mesh.vertex_volumes) ** (1 / mesh.dimension))
    if physics == "helmholtz":
        return HELMHOLTZ_LENGTH_IN_CELLS * cell_size
    return cell_size


def _bound_eigenvalues(linear_elements: StaticSolver) -> float:
    """Bound the pointwise operator's eigenvalues for a unit modulus, by Gershgorin's theorem."""
    discretisation = linear_elements.discretisation
    dofs_per_node = discretisation.dofs_per_node
    # The second coefficient is twice the shear modulus of a solid, or else the absorption.
    coefficients = [1.0, 1.0] if discretisation.law.is_solid else [1.0, 0.0]
    largest_modulus = 2 - 1 / dofs_per_node
    material = np.tile(coefficients, (discretisation.material_count, 1))
    no_convection = np.zeros(len(discretisation.robin_vertex_dofs))

    stiffness = linear_elements.operator.tangent(material, no_convection).blocks.to_csr()
    masses = linear_elements.operator.unit_mass.diagonal.repeat(dofs_per_node)
    radii = abs(stiffness).sum(axis=1) / masses
    return float(radii[discretisation.free_dofs].max(initial=TINY) / largest_modulus)
