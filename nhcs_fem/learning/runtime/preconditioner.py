"""P: the inverse of the learned Hodge operator at a nearby material, and the step size that suits it."""

import threading
from collections.abc import Callable

import numpy as np

from nhcs_fem.case.formulas.parameters import QuerySampler
from nhcs_fem.discrete.discretisation import Discretisation, ProblemData
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.linalg.block_matrix import split_into_batches
from nhcs_fem.linalg.costs import PRECONDITIONER_WORKLOAD, Workload
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

# If a query's coefficients are between lo and hi times P's, so are the eigenvalues of P K, and a step
# of 2 / (lo + hi) shrinks the error by (hi − lo) / (hi + lo): to a fifth or less within this spread.
SPREAD = 1.5
REDUCTION = 1e-2  # asked of multigrid in one application
ONE_QUERY = Workload(
    solves=3, iterations=5, substitutions=1
)  # This is what a P that no query shares is asked.
KEPT_UNKNOWNS = 1_500_000  # in all the kept factorisations together


def central_coefficients(d: Discretisation) -> Array:
    """The coefficients at the middle of the ranges or, if that is no valid problem, of a sample."""
    middle = {name: p.low / 2 + p.high / 2 for name, p in d.case.parameters.items()}
    try:
        return d.evaluate_data(d.check_queries([middle]), require_support=False).coefficients
    except InputError:
        return d.evaluate_data(
            d.check_queries(QuerySampler(d.case.parameters, 0).draw(1)), require_support=False
        ).coefficients


class Preconditioner:
    """Which P a query gets depends on that query alone, so answers do not depend on their order."""

    def __init__(self, operator: Operator, centre: Array, capacity: int) -> None:
        self._operator, self._centre = operator, centre
        self._active = np.flatnonzero(centre[:, 0] > 0)
        d = operator.discretisation
        material = centre[: d.law.coefficient_count * d.material_count].reshape(
            d.material_count, -1
        )
        self._definite = bool(d.law.absorption(material).min() >= 0)
        self._capacity = max(min(capacity, KEPT_UNKNOWNS // operator.discretisation.dof_count), 2)
        self._kept: dict[bytes, LinearSolver] = {}
        self._lock = threading.Lock()

    def plan(self, system: ProblemData) -> tuple[dict[bytes, list[int]], Array]:
        """The queries that share each P, and each query's step size. The empty key is the central P."""
        given, d = system.coefficients, self._operator.discretisation
        low, high = d.spectral_bounds(given, self._centre)
        tame = (low > 0) & self._definite
        groups: dict[bytes, list[int]] = {}
        for column, near in enumerate((tame & (high <= SPREAD * low)).tolist()):
            key = b""
            if not near:
                own, low[column], high[column] = given[:, column], 1, 1
                if (
                    tame[column] and self._operator.is_affine and d.law.is_diagonal
                ):  # on a lattice, queries share factors
                    ratios = own[self._active] / self._centre[self._active, 0]
                    snapped = SPREAD ** np.round(np.log(ratios / ratios[0]) / np.log(SPREAD))
                    own = self._centre[:, 0].copy()
                    own[self._active] *= snapped
                    rest = ratios / snapped
                    low[column], high[column] = rest.min(), rest.max()
                key = own.tobytes()
            groups.setdefault(key, []).append(column)
        return groups, 2 / (low + high)

    def solver(self, key: bytes) -> LinearSolver:
        """The P that `plan` named."""
        with self._lock:
            solver = self._kept.pop(key, None)
            if solver is None:
                values = np.frombuffer(key).copy() if key else self._centre[:, 0]
                d = self._operator.discretisation
                material, transfer = np.split(values, [d.law.coefficient_count * d.material_count])
                earlier = next(reversed(self._kept.values()), None)
                repeated = (self._operator.is_affine and d.law.is_diagonal) or not key
                workload = PRECONDITIONER_WORKLOAD if repeated else ONE_QUERY
                solver = self._operator.make_solver(
                    material.reshape(d.material_count, -1),
                    transfer,
                    workload=workload,
                    earlier=earlier,
                )
            self._kept[key] = solver
            if len(self._kept) > self._capacity:
                del self._kept[next(iter(self._kept))]
            return solver

    def bound(self, system: ProblemData) -> Callable[[Array], Array]:
        """r ↦ ε P r for a batch of any size."""
        groups, step_sizes = self.plan(system)
        solvers = [(self.solver(key), np.array(columns)) for key, columns in groups.items()]

        def precondition(r: Array) -> Array:
            steps = np.empty(r.shape)
            for solver, columns in solvers:
                for chosen, lanes in split_into_batches(r[:, columns]):
                    steps[:, columns[chosen]] = solver.solve_approximately(lanes, REDUCTION)[
                        :, : len(chosen)
                    ]
            return steps * step_sizes

        return precondition
