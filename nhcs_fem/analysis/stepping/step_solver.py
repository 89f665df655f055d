"""The interface for solving the equations of one implicit step, and its linear implementation.

The *variation* of a field is its norm about the mean of each component. Errors are measured against
it, so that a large offset, such as a temperature in kelvin, does not hide them.
"""

from typing import Protocol

import numpy as np

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.forms.residual_form import LinearResidualForm
from nhcs_fem.discrete.terms.term import ImplicitStep
from nhcs_fem.linalg.costs import Workload
from nhcs_fem.linalg.recycling import RecyclingSolver
from nhcs_fem.linalg.stopping_rule import variation_and_magnitude
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.utils.arrays import TINY, FloatArray, norm
from nhcs_fem.utils.compiled import static_size
from nhcs_fem.utils.errors import StepError

# These constants are heuristics for speed and memory.
#
# Each step length has a linear solver of its own. This many of the latest are kept.
MAX_CACHED_SOLVERS = 3
# From this many degrees of freedom on, only one solver is kept, to save memory.
LARGE_DOF_COUNT = 300_000
# The work that is expected of one matrix, which decides between multigrid and a factorisation. In
# heat conduction, projection on the earlier steps spares multigrid most of its solves.
HEAT_WORKLOAD = Workload(solves=40, iterations=10, substitutions=4)
SOLID_WORKLOAD = Workload(solves=150, iterations=10, substitutions=1)
# One linear solve in this many has its residual recomputed, for `Solution.residual`.
RESIDUAL_CHECK_INTERVAL = 32


class StepSolver(Protocol):
    """Solves the equations of one implicit step."""

    def solve(
        self, step: ImplicitStep, guess: FloatArray, dirichlet_values: FloatArray
    ) -> SolveResult:
        """Solve a step's equations under some Dirichlet values.

        The result's residual is relative to the forces in the body. `StepError` is raised for a
        failure that a shorter step might avoid.
        """


class FieldNorms:
    """Measures fields on all the degrees of freedom of a discretisation."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._all_dofs = np.ones(discretisation.dof_count, dtype=bool)
        self._dofs_per_node = static_size(discretisation.dofs_per_node)

    def variation_and_magnitude(self, u: FloatArray) -> tuple[float, float]:
        """Return a field's variation, and its plain norm."""
        variation, magnitude = variation_and_magnitude(
            u[:, None], self._all_dofs, self._dofs_per_node, static_size(1)
        )
        return float(variation[0]), float(magnitude[0])

    def variation(self, u: FloatArray) -> float:
        """Return a field's norm about the mean of each component."""
        variation, _ = self.variation_and_magnitude(u)
        return variation


class LinearStepSolver:
    """Solves a linear step at once, with the matrix K + mass_factor M.

    The factorisation or the multigrid hierarchy serves for as long as the step keeps its length.
    """

    def __init__(self, form: LinearResidualForm, tolerance: float) -> None:
        discretisation = form.discretisation
        self._form = form
        self._discretisation = discretisation
        self._tolerance = tolerance
        self._norms = FieldNorms(discretisation)
        self._solvers: dict[float, RecyclingSolver] = {}  # By their mass factor, oldest first.
        self._solve_count = 0
        # The rows of K and M at the fixed degrees of freedom, which give the reactions.
        fixed_nodes = discretisation.fixed_dofs // discretisation.dofs_per_node
        self._fixed_stiffness_rows = form.stiffness.blocks.extract_rows(discretisation.fixed_dofs)
        self._fixed_mass_rows = form.mass.extract_rows(fixed_nodes)

    def solve(
        self, step: ImplicitStep, guess: FloatArray, dirichlet_values: FloatArray
    ) -> SolveResult:
        """Solve for the correction to the step's predictor. The guess is not needed."""
        form = self._form
        constraints = self._discretisation.affine_constraints
        u = constraints.impose(np.array(step.predictor), dirichlet_values)
        internal_force = form.internal_force(u)
        b = form.load(step.time) + step.extra_load - internal_force
        support_motion = u - step.predictor
        if support_motion.any():
            b -= step.mass_factor * form.mass.apply_to_components(support_motion)

        recycler = self._get_solver(step.mass_factor)
        error_scale = self._norms.variation(u) if recycler.solver.multigrid else 0
        correction, iterations = recycler.solve(b, self._tolerance, error_scale)
        if not np.isfinite(norm(correction)):
            raise StepError("the answer overflows")

        self._solve_count += 1
        residual = 0.0
        if self._solve_count % RESIDUAL_CHECK_INTERVAL == 1:
            equations = recycler.solver.matrix.equations(b[:, None], constraints)
            residual_norm = equations.force_balance(correction[:, None]).residual_norm[0]
            residual = float(residual_norm / (norm(b) + norm(internal_force) + TINY))
        reactions = self._reactions(correction, b, step.mass_factor)
        return SolveResult(u + correction, reactions, iterations, residual)

    def _get_solver(self, mass_factor: float) -> RecyclingSolver:
        """Return the solver of K + mass_factor M. A new one displaces the oldest."""
        solvers = self._solvers
        if mass_factor not in solvers:
            earlier = list(solvers.values())[-1].solver if solvers else None
            is_large = self._discretisation.dof_count >= LARGE_DOF_COUNT
            capacity = 1 if is_large else MAX_CACHED_SOLVERS
            while len(solvers) >= capacity:
                del solvers[next(iter(solvers))]
            is_solid = self._discretisation.law.is_solid
            workload = SOLID_WORKLOAD if is_solid else HEAT_WORKLOAD
            solver = self._form.make_solver(mass_factor, workload=workload, earlier=earlier)
            solvers[mass_factor] = RecyclingSolver(solver)
        return solvers[mass_factor]

    def _reactions(self, correction: FloatArray, b: FloatArray, mass_factor: float) -> FloatArray:
        """Compute the reactions, from the residual at the fixed degrees of freedom."""
        fixed_dofs = self._discretisation.fixed_dofs
        dofs_per_node = self._discretisation.dofs_per_node
        # M is the matrix of one component, so each row gives all the components of its node.
        nodal_inertia = self._fixed_mass_rows @ correction.reshape(-1, dofs_per_node)
        inertia = nodal_inertia[np.arange(len(fixed_dofs)), fixed_dofs % dofs_per_node]
        residual = self._fixed_stiffness_rows @ correction + mass_factor * inertia - b[fixed_dofs]
        return self._discretisation.affine_constraints.reactions(residual)
