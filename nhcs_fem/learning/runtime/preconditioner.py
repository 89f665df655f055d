"""The preconditioner P of the Richardson iteration u ← u − ε P (L(u) − f), and its step size ε.

P is the inverse of the learned stiffness matrix K at a material near the query's. If the query's
coefficients are between `low` and `high` times those of P, then so are the eigenvalues of P K. The
step size ε = 2 / (low + high) then shrinks the error by (high − low) / (high + low) in each step.

L is the learned operator. A *query* is one set of values for the problem's parameters.
"""

import threading
from typing import NamedTuple

import numpy as np

from nhcs_fem.case.formulas.queries import QuerySampler
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.geometry.model_geometry import solve_columns
from nhcs_fem.linalg.costs import PRECONDITIONER_WORKLOAD, Workload
from nhcs_fem.linalg.equations import LinearMap
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import InputError

# A query shares a P while high / low is at most this. Each step then leaves a fifth of the error.
MAX_SPREAD = 1.5
# Where P is multigrid, one application reduces the residual by this factor.
MULTIGRID_REDUCTION = 1e-2
# This is all that is asked of a P that no other query shares.
ONE_QUERY = Workload(solves=3, iterations=5, substitutions=1)
# The cached factorisations have at most this many degrees of freedom together.
MAX_CACHED_DOFS = 1_500_000
DEFAULT_CAPACITY = 64

# A preconditioner is named by the bytes of its coefficients. The central one has an empty name.
PreconditionerKey = bytes
CENTRAL: PreconditionerKey = b""


class PreconditionerPlan(NamedTuple):
    """Which preconditioner each query of a batch uses, and with which step size."""

    columns_by_key: dict[PreconditionerKey, list[int]]
    step_sizes: FloatArray  # (batch,)


def central_coefficients(discretisation: Discretisation) -> FloatArray:
    """Return the matrix's coefficients at the middle of the ranges. Shape: (coefficients, 1).

    If the middle is no valid problem, those of a sampled query are returned instead.
    """
    return discretisation.setup.get("central coefficients", lambda: _find_centre(discretisation))


def _find_centre(discretisation: Discretisation) -> FloatArray:
    parameters = discretisation.case.parameters
    middle = {
        name: parameter.low / 2 + parameter.high / 2 for name, parameter in parameters.items()
    }
    try:
        queries = discretisation.check_queries([middle])
        return discretisation.evaluate_data(queries, require_support=False).coefficients
    except InputError:
        queries = discretisation.check_queries(QuerySampler(parameters, seed=0).draw(1))
        return discretisation.evaluate_data(queries, require_support=False).coefficients


class Preconditioner:
    """Chooses P for each query, and caches the latest ones.

    The choice depends on that query alone, so answers do not depend on the order of the queries.

    Parameters
    ----------
    operator
        The learned operator, without its corrector.
    centre : (coefficients, 1)
        The coefficients of the central P, which serves all the queries near it.
    capacity
        The largest number of factorisations to cache, if memory allows.
    """

    def __init__(
        self, operator: Operator, centre: FloatArray, capacity: int = DEFAULT_CAPACITY
    ) -> None:
        self._operator = operator
        self._discretisation = operator.discretisation
        self._centre = centre
        law = self._discretisation.law
        central_material, _ = self._split(centre[:, 0])
        self._is_definite = bool(law.absorption(central_material).min() >= 0)
        # With a few isotropic materials, a lattice of coefficients covers every query.
        self._has_lattice = operator.is_affine and law.is_diagonal
        self._capacity = max(min(capacity, MAX_CACHED_DOFS // self._discretisation.dof_count), 2)
        self._solvers: dict[PreconditionerKey, LinearSolver] = {}
        self._lock = threading.Lock()

    def plan(self, data: ProblemData) -> PreconditionerPlan:
        """Choose the preconditioner and the step size of each query in a batch."""
        coefficients = data.coefficients
        low, high = self._discretisation.spectral_bounds(coefficients, self._centre)
        is_bounded = (low > 0) & self._is_definite
        is_near_centre = is_bounded & (high <= MAX_SPREAD * low)

        columns_by_key: dict[PreconditionerKey, list[int]] = {}
        for column, is_near in enumerate(is_near_centre.tolist()):
            if is_near:
                key = CENTRAL
            elif is_bounded[column] and self._has_lattice:
                key, low[column], high[column] = self._snap_to_lattice(coefficients[:, column])
            else:
                # This query gets the exact inverse of its own matrix.
                key = coefficients[:, column].tobytes()
                low[column] = high[column] = 1
            columns_by_key.setdefault(key, []).append(column)
        return PreconditionerPlan(columns_by_key, step_sizes=2 / (low + high))

    def _snap_to_lattice(self, coefficients: FloatArray) -> tuple[PreconditionerKey, float, float]:
        """Find the nearest point on a geometric lattice around the centre, which queries share.

        Return its key, and the lowest and highest ratio of the coefficients to that point's.
        """
        point = self._centre[:, 0].copy()
        is_positive = point > 0
        ratios = coefficients[is_positive] / point[is_positive]
        lattice_steps = np.round(np.log(ratios / ratios[0]) / np.log(MAX_SPREAD))
        snapped_ratios = MAX_SPREAD**lattice_steps
        point[is_positive] *= snapped_ratios
        remaining_ratios = ratios / snapped_ratios
        return point.tobytes(), remaining_ratios.min(), remaining_ratios.max()

    def solver(self, key: PreconditionerKey) -> LinearSolver:
        """Return the P that `plan` named. The one that was used longest ago makes room for it."""
        with self._lock:
            solver = self._solvers.pop(key, None) or self._build_solver(key)
            self._solvers[key] = solver
            if len(self._solvers) > self._capacity:
                del self._solvers[next(iter(self._solvers))]
            return solver

    def _build_solver(self, key: PreconditionerKey) -> LinearSolver:
        if key == CENTRAL:
            material, transfer = self._split(self._centre[:, 0])
        else:
            material, transfer = self._split(np.frombuffer(key).copy())
        is_shared = self._has_lattice or key == CENTRAL
        return self._operator.make_solver(
            material,
            transfer,
            workload=PRECONDITIONER_WORKLOAD if is_shared else ONE_QUERY,
            earlier=next(reversed(self._solvers.values()), None),
        )

    def _split(self, coefficients: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Separate the material (materials, coefficients) from the film coefficients."""
        material_count = self._discretisation.material_count
        material_size = material_count * self._discretisation.law.coefficient_count
        material, transfer = np.split(coefficients, [material_size])
        return material.reshape(material_count, -1), transfer

    def for_batch(self, data: ProblemData) -> LinearMap:
        """Return the map from residuals r to steps ε P r, for a batch of any size."""
        plan = self.plan(data)
        solvers = [(self.solver(key), columns) for key, columns in plan.columns_by_key.items()]

        def precondition(residuals: FloatArray) -> FloatArray:
            steps = np.empty(residuals.shape)
            for solver, columns in solvers:
                steps[:, columns] = solve_columns(
                    solver, residuals[:, columns], MULTIGRID_REDUCTION
                )
            return steps * plan.step_sizes

        return precondition
