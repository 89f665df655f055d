"""What Newton's method asks of a body."""

from abc import ABC, abstractmethod

from nhcs_fem.discrete.bodies.body import Body, Instant
from nhcs_fem.linalg.blocks import Blocks
from nhcs_fem.linalg.multigrid.hierarchy import Coarser
from nhcs_fem.support.arrays import Array, Sparse


class Linearised(ABC):
    """A step's equations at one state. The tangent is worked out when it is first asked for."""

    residual: Array  # on every unknown
    flow: float  # the norm of the internal forces
    symmetric = False  # whether `matrix` is the tangent itself
    rest: Array | None = None  # all that it depends on, if this is a solid at rest

    @abstractmethod
    def apply(self, change: Array) -> Array:
        """The exact tangent."""

    @abstractmethod
    def matrix(self) -> Blocks:
        """A symmetric matrix that is near it."""

    @abstractmethod
    def coarser(self) -> Coarser | None:
        """That matrix for linear elements, if these are quadratic."""

    @abstractmethod
    def near_kernel(self) -> Array:
        """As the discretisation's, in this state."""

    def driving(self) -> Array:
        """The residual that goes with the tangent."""
        return self.residual

    def prestressed(self, step: Array) -> "Linearised":
        """With this shape, and the stress that a step would bring: its matrix says whether that buckles it."""
        return self

    def skew(self) -> Sparse:
        """What a load that has no potential adds to `matrix`; None if there is none."""
        return None


class Nonlinear(Body):
    """A state that has no meaning, such as an inverted cell, raises `StepError`."""

    @abstractmethod
    def linearised(self, u: Array, at: Instant, last: Array | None = None) -> Linearised:
        """Given Newton's `last` iterate, the tangent may be a better one to step with, and exact only in the limit."""
