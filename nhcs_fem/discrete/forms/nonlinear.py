"""What Newton's method asks of a body."""

from abc import ABC, abstractmethod

from nhcs_fem.discrete.forms.residual_form import ImplicitStep, ResidualForm
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel
from nhcs_fem.utils.arrays import Array, SparseMatrix


class Linearisation(ABC):
    """A step's equations at one state. The tangent is worked out when it is first asked for."""

    residual: Array  # on every unknown
    internal_force_norm: float  # the norm of the internal forces
    is_symmetric = False  # whether `matrix` is the tangent itself
    moduli_at_rest: Array | None = None  # all that it depends on, if this is a solid at rest

    @abstractmethod
    def apply_tangent(self, change: Array) -> Array:
        """The exact tangent."""

    @abstractmethod
    def symmetric_matrix(self) -> BlockMatrix:
        """A symmetric matrix that is near it."""

    @abstractmethod
    def coarse_level(self) -> CoarseLevel | None:
        """That matrix for linear elements, if these are quadratic."""

    @abstractmethod
    def near_null_space(self) -> Array:
        """As the discretisation's, in this state."""

    def newton_residual(self) -> Array:
        """The residual that goes with the tangent."""
        return self.residual

    def prestressed(self, step: Array) -> "Linearisation":
        """With this shape, and the stress that a step would bring: its matrix says whether that buckles it."""
        return self

    def skew_matrix(self) -> SparseMatrix:
        """What a load that has no potential adds to `matrix`; None if there is none."""
        return None


class NonlinearResidualForm(ResidualForm):
    """A state that has no meaning, such as an inverted cell, raises `StepError`."""

    @abstractmethod
    def linearise(self, u: Array, at: ImplicitStep, last: Array | None = None) -> Linearisation:
        """Given Newton's `last` iterate, the tangent may be a better one to step with, and exact only in the limit."""
