"""The interface through which the reference solver's analyses see a problem."""

from typing import Protocol

from reference_solvers.arrays import BoolArray, FloatArray, SparseMatrix
from reference_solvers.linear_solvers import CoarseSpace


class SemiDiscreteModel(Protocol):
    """A problem that is discrete in space and continuous in time.

    Its equations are M(u) u′ + R(u, t) = 0 for heat, or M u″ + R(u, t) = 0 for motion. They hold on
    the free degrees of freedom, and the others have Dirichlet values.

    Attributes
    ----------
    free_dofs : (dofs,) bool
        Whether each degree of freedom is free.
    is_linear
        Whether one step of Newton's method is exact.
    has_enthalpy
        Whether M depends on u.
    coarse_space
        The coarse level of a preconditioner, or None if the matrices are small enough to factorise.
    """

    free_dofs: BoolArray
    is_linear: bool
    has_enthalpy: bool
    coarse_space: CoarseSpace | None

    def dirichlet_values(self, time: float) -> FloatArray:
        """Return the values of the fixed degrees of freedom."""

    def residual(self, u: FloatArray, time: float, load_factor: float = 1) -> FloatArray:
        """Return R, which is the internal forces less the loads, at every degree of freedom."""

    def tangent(self, u: FloatArray, time: float, load_factor: float = 1) -> SparseMatrix:
        """Return the Jacobian of R with respect to u."""

    def mass(self, u: FloatArray) -> SparseMatrix:
        """Return the mass or capacity matrix M."""

    def enthalpy_change(self, before: FloatArray, after: FloatArray) -> FloatArray:
        """Return the heat that each node takes up between two states, which is ∫ M(u) du."""
