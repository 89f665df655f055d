"""What a term of the discrete equations is.

Every step of a transient or nonlinear analysis solves, on the free degrees of freedom,

    R(u) = mass_factor M (u − predictor) + internal(u) − load_factor f(t) − extra_load = 0.

Each part of R but the last is a `Term`. At a `State`, a term gives its `Contribution`: its part of
R, and its part of the tangent ∂R/∂u. Fields are flat arrays of all the degrees of freedom.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.dual import Dual
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.gauss_quadrature import GaussQuadrature
from nhcs_fem.discrete.loads import Loads
from nhcs_fem.discrete.spaces import FunctionSpace
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix


@dataclass(frozen=True)
class ImplicitStep:
    """The constants in one step's equations R(u) = 0. The defaults give a steady problem.

    Attributes
    ----------
    load_factor
        The fraction of a solid's loads that is applied. A scalar problem always has all of them.
    mass_factor, predictor
        The time scheme replaces the highest time derivative of u by mass_factor (u − predictor).
    start_values
        For a solid whose u is the middle of a time step, its displacement at the step's start.
    extra_load
        A further load, such as what the step's samples of the load miss of its integral in time.
    """

    time: float = 0.0
    load_factor: float = 1.0
    mass_factor: float = 0.0
    predictor: FloatArray | float = 0.0
    start_values: FloatArray | None = None
    extra_load: FloatArray | float = 0.0


@dataclass(frozen=True)
class State:
    """The point at which the terms are linearised.

    Attributes
    ----------
    queries
        The query at the step's time, for evaluating formulas.
    last_iterate
        Newton's previous iterate. A term may use it to choose a better tangent to step with, which
        is then exact only in the limit.
    unknown_at
        In a scalar problem, this evaluates u at some points as a dual number. The `queries` do the
        same, so every formula gives its derivative by u together with its value.
    """

    u: FloatArray
    step: ImplicitStep
    queries: QueryBatch
    last_iterate: FloatArray | None = None
    unknown_at: Callable[[EvaluationPoints], Dual] | None = None


class Contribution:
    """One term's residual and tangent at one state.

    This base class is complete for a load that does not depend on u. A term that does subclasses
    it, sets `has_tangent`, and works its tangent out when that is first asked for.

    Attributes
    ----------
    residual : (dofs,)
    energy
        The elastic energy that the term stores.
    is_symmetric
        Whether `add_to_matrix` adds the exact tangent.
    """

    has_tangent = False
    is_symmetric = True

    def __init__(self, residual: FloatArray, energy: float = 0.0) -> None:
        self.residual = residual
        self.energy = energy

    def apply_tangent(self, change: FloatArray) -> FloatArray:
        """Multiply a change of u by the exact tangent, into a new array."""
        raise NotImplementedError

    def add_to_matrix(self, matrix: BlockMatrix) -> None:
        """Add a symmetric matrix that is near the tangent. It may couple the nodes of one cell."""
        raise NotImplementedError

    def lumped_tangent(self) -> FloatArray | float:
        """Give that matrix's row sums (nodes,), which stand for it on multigrid's coarse level."""
        return 0.0

    def unsymmetric_tangent(self) -> SparseMatrix | None:
        """Give the exact tangent of a load that may have no potential, for judging stability."""
        return None


class InternalForce(Contribution, ABC):
    """The contribution of the material itself. Its matrix is the one that the others add to.

    Attributes
    ----------
    moduli_at_rest
        For an undeformed solid, the moduli, which are then all that the tangent depends on.
    """

    has_tangent = True
    moduli_at_rest: FloatArray | None = None

    @abstractmethod
    def assemble(self) -> BlockMatrix:
        """Assemble a symmetric matrix that is near the tangent."""

    @abstractmethod
    def coarse_level(self) -> CoarseLevel | None:
        """Assemble the same for linear elements, if the space is quadratic."""

    def newton_correction(self) -> FloatArray | None:
        """Give the change of the residual that goes with a tangent that is not the exact one."""
        return None

    def prestressed(self, change: FloatArray) -> "InternalForce":
        """Return it in the same shape, but with the stress that a change of u would bring."""
        return self


class Term(Protocol):
    """A part of the residual R(u)."""

    def linearise(self, state: State) -> Contribution | None:
        """Evaluate the term at a state. Return None if it contributes nothing there.

        Raises
        ------
        StepError
            If the state has no meaning, as when a cell is inverted.
        """


class TermContext(Protocol):
    """What the terms of one query are built from. `forms/query_context.py` provides it."""

    case: Case
    space: FunctionSpace
    loads: Loads
    queries: QueryBatch
    strain_map: FloatArray | None  # as in `HodgeStars`

    @property
    def gauss_quadrature(self) -> GaussQuadrature:
        """What integrates values at the Gauss points."""

    @property
    def mass(self) -> BlockMatrix:
        """The mass matrix of one component."""

    def gauss_point_material(self) -> FloatArray:
        """Give the initial material. Shape: (cells * Gauss points, coefficients)."""

    def region_quadrature(self, region: Subdomain) -> EvaluationPoints:
        """Give the quadrature rule for a region's loads, which the terms share."""

    def integrate_body_load(self, load: FloatArray) -> FloatArray:
        """Integrate a body load (dofs,) again by the operator's mass, if that is learned."""

    def load(self, time: float) -> FloatArray:
        """Give all the loads that do not depend on u."""
