"""What a term of the discrete equations is.

Every step of a transient or nonlinear analysis solves, on the free degrees of freedom,

    R(u) = mass_factor M (u − predictor) + internal(u) − load_factor f(t) − extra_load = 0.

Each part of R but the last is a `Term`. At a `State`, a term gives its `Contribution`: its part of
R, and its part of the tangent ∂R/∂u. Fields are flat arrays of all the degrees of freedom.

A *case* is the checked description of a problem, and a *query* is one set of values for its
parameters. A *solid* is an elastic body, and a *scalar problem* is one like heat conduction.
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
        The fraction of a solid's loads that is applied. A scalar problem ignores it, and always
        applies its loads in full.
    mass_factor, predictor
        The time scheme replaces the highest time derivative of u by mass_factor (u − predictor).
    start_values
        The displacement at the start of the step, if a solid is stepped by the midpoint rule. The
        unknown u is then the displacement at the step's middle.
    extra_load
        A further load. The time schemes use it for a load that changes quickly within a step. It is
        then the load's true mean over the step, minus the mean of the scheme's few samples.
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
        A batch of exactly one query, at the step's time, for evaluating formulas.
    last_iterate
        Newton's previous iterate. With it, a term may modify its tangent so that Newton's method
        needs fewer iterations. The modification vanishes as the iterates converge.
    unknown_at
        In a scalar problem, a function that evaluates u at some points as a dual number: a value
        with its derivative. `queries` passes that dual number to any formula that names u, so the
        formula gives its derivative with respect to u too.
    """

    u: FloatArray
    step: ImplicitStep
    queries: QueryBatch
    last_iterate: FloatArray | None = None
    unknown_at: Callable[[EvaluationPoints], Dual] | None = None


class Contribution:
    """One term's residual and tangent at one state.

    This base class is complete for a load that does not depend on u. A contribution that depends on
    u is a subclass, which sets `has_tangent` and computes its tangent when that is first asked for.

    Attributes
    ----------
    residual : (dofs,)
    energy
        The elastic energy that the term stores.
    is_symmetric
        Whether the tangent is known to equal the symmetric matrix that `add_to_matrix` adds. If
        not, that matrix only approximates it.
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
        """Add a symmetric approximation of the tangent, for the solver's preconditioner.

        It must fit the sparsity pattern of `matrix`, and so couple only nodes that share a cell.
        """
        raise NotImplementedError

    def lumped_tangent(self) -> FloatArray | float:
        """Give the row sums of what `add_to_matrix` adds, for multigrid's coarse level.

        The shape is (nodes,). The default, 0.0, leaves the term out of that level.
        """
        return 0.0

    def unsymmetric_tangent(self) -> SparseMatrix | None:
        """Give the exact tangent of a follower load, for judging stability. Others give None."""
        return None


class InternalForce(Contribution, ABC):
    """The contribution of the material itself. Its matrix is the one that the others add to.

    Attributes
    ----------
    moduli_at_rest : (cells * Gauss points, coefficients) or None
        The material's coefficients if the solid is undeformed, and otherwise None. They then
        determine the tangent, so the solver of an earlier query with equal ones can be reused.
    """

    has_tangent = True
    moduli_at_rest: FloatArray | None = None

    @abstractmethod
    def assemble(self) -> BlockMatrix:
        """Assemble the tangent, or a symmetric approximation of it."""

    @abstractmethod
    def coarse_level(self) -> CoarseLevel | None:
        """Assemble the matrix of `assemble` on linear elements, as multigrid's coarse level.

        Return None if the elements are linear already.
        """

    def newton_correction(self) -> FloatArray | None:
        """Give a correction c to the residual, for a term that has modified its tangent K.

        Newton's step then solves K Δu = −(R + c), and convergence is still judged by R. The result
        is None if the tangent is unmodified. See `State.last_iterate`.
        """
        return None

    def prestressed(self, change: FloatArray) -> "InternalForce":
        """Give a copy whose geometric stiffness includes the stress that a change of u would add.

        The deformed configuration stays as it is. This serves to test for buckling, so a term that
        has no geometric stiffness, such as conduction, returns itself.
        """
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
    # A surrogate's learned matrix for each cell's strain: (cells, strains, strains), or None.
    strain_map: FloatArray | None

    @property
    def gauss_quadrature(self) -> GaussQuadrature:
        """The integrator of stresses and tangents that are given at the Gauss points."""

    @property
    def mass(self) -> BlockMatrix:
        """The mass matrix of one component."""

    def gauss_point_material(self) -> FloatArray:
        """Give the material at time zero. Shape: (cells * Gauss points, coefficients)."""

    def region_quadrature(self, region: Subdomain) -> EvaluationPoints:
        """Give the quadrature rule for a region's loads, which the terms share."""

    def integrate_body_load(self, load: FloatArray) -> FloatArray:
        """Correct an integrated body load (dofs,) for a surrogate's learned mass matrix M.

        The load, density × vertex volume, becomes M × density. Without a learned mass matrix, it is
        returned unchanged.
        """

    def load(self, time: float) -> FloatArray:
        """Give all the loads that do not depend on u."""
