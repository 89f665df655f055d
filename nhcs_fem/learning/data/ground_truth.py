"""Solving queries on a fine level, to give the targets that a model is trained on.

The solution is restricted to the places where the model gives its own answers: the values to the
model's vertices, the reactions to its fixed degrees of freedom, and the stress to its
stress points.

The *ground truth* is the accurate solution that a model is trained on. A *query* is one set of
values for the problem's parameters. A *level* is a refinement of the model's mesh, with an order of
elements. A *stress point* is a vertex, or a point on a curved facet, at which a model gives the
stress.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby

import numpy as np

from nhcs_fem.analysis.reduced_basis import ReducedBasis
from nhcs_fem.analysis.reference.assembly import SkfemAssembler
from nhcs_fem.analysis.reference.linear_solver import build_reaction_restriction
from nhcs_fem.analysis.static import StaticSolver, build_static_solver
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.key_reader import evaluate_formula
from nhcs_fem.discrete.moving_boundaries import move_case, shape_key
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.learning.data.mesh_levels import MeshLevel
from nhcs_fem.learning.data.samples import Targets, concatenate_targets
from nhcs_fem.learning.data.stress_transfer import StressTransfer
from nhcs_fem.linalg.batches import SIMD_BATCH_SIZE
from nhcs_fem.physics.keys import KeySpec
from nhcs_fem.results.postprocessor import PostProcessor
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix
from nhcs_fem.utils.executors import batched

# The square of this tolerance is far below the relative MSE of any ground truth.
TOLERANCE = 1e-6


def is_linear_family(discretisation: Discretisation) -> bool:
    """Return whether all solutions are near combinations of a few, so a reduced basis serves."""
    case = discretisation.case
    has_fields = any(parameter.is_field for parameter in case.parameters.values())
    return Operator.can_be_affine(discretisation) and not case.moves and not has_fields


class GroundTruthSolver:
    """A function from a list of queries to their `Targets`.

    Nothing is assembled before the first call, and no matrix is pickled. So the solver is cheap to
    send to a worker process, which builds its own matrices.

    Parameters
    ----------
    discretisation
        The model's discretisation, to which the solutions are restricted.
    level
        The mesh and the order of elements to solve with.
    formulas
        A closed form of the solution, with one formula for each component. If it is given, it is
        evaluated on the level in place of a solve, and there are no reactions.
    native_assembly
        Whether to use this package's matrices in place of scikit-fem's. They are the same to
        round-off, and quicker to assemble. The coarse level uses them, since it only measures the
        error of the ground truth.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        level: MeshLevel,
        formulas: Sequence[Expression] = (),
        native_assembly: bool = False,
    ) -> None:
        self._solver = _ShapeSolver(discretisation, level, formulas, native_assembly)

    def __reduce__(self) -> tuple[object, ...]:
        solver = self._solver
        arguments = (solver.discretisation, solver.level, solver.formulas, solver.native_assembly)
        return GroundTruthSolver, arguments

    def __call__(self, queries: list[Query], with_stress: bool = True) -> Targets:
        """Solve the queries. The stress and the peaks are None unless `with_stress` is true."""
        case = self._solver.level.case
        if not case.moves or case.unmoved is not None:
            return self._solver.solve(queries, with_stress)

        # Consecutive queries with the same shape share a moved mesh and its matrices.
        targets = []
        for _, group in groupby(queries, key=partial(shape_key, self._solver.discretisation.case)):
            same_shape = list(group)
            solver = _MovedShapeSolver(self._solver, same_shape[0])
            targets.append(solver.solve(same_shape, with_stress))
        return concatenate_targets(targets)


class _ShapeSolver:
    """Solves queries that all have the level's own shape. See `GroundTruthSolver`."""

    def __init__(
        self,
        discretisation: Discretisation,
        level: MeshLevel,
        formulas: Sequence[Expression],
        native_assembly: bool,
    ) -> None:
        self.discretisation = discretisation
        self.level = level
        self.formulas = formulas
        self.native_assembly = native_assembly

    @cached_property
    def fine(self) -> Discretisation:
        """The discretisation of the level."""
        return Discretisation(self.level.case, self.level.case.order)

    @cached_property
    def stress_transfer(self) -> StressTransfer:
        """The map from the level's stress to the model's stress points."""
        return StressTransfer.build(self.discretisation, self.level, self.fine)

    @cached_property
    def reaction_matrix(self) -> SparseMatrix:
        """The map from the level's reaction forces to those at the model's fixed dofs."""
        return self._build_reaction_matrix()

    def _build_reaction_matrix(self) -> SparseMatrix:
        space = self.fine.space
        prolongation = self.level.prolongation
        if isinstance(space, QuadraticSpace):
            prolongation = space.prolongation @ prolongation
        return build_reaction_restriction(
            self._model_on_this_shape(), self.fine.affine_constraints, prolongation.__getitem__
        )

    def _model_on_this_shape(self) -> Discretisation:
        """Return the discretisation of the model's mesh, on the shape that is being solved."""
        return self.discretisation

    @cached_property
    def _static_solver(self) -> StaticSolver:
        if self.native_assembly:
            return build_static_solver(self.fine)
        return StaticSolver(Operator(self.fine, SkfemAssembler(self.fine)))

    @cached_property
    def _reduced_basis(self) -> ReducedBasis:
        return ReducedBasis(self._static_solver, TOLERANCE)

    def solve(self, queries: list[Query], with_stress: bool) -> Targets:
        """Return the targets of the queries."""
        if self.formulas and not with_stress:
            # The level is needed only to differentiate a closed form.
            model = self._model_on_this_shape()
            return Targets(self._evaluate_closed_form(model, model.vertex_points, queries))
        batches = batched(queries, SIMD_BATCH_SIZE)
        return concatenate_targets([self._solve_batch(batch, with_stress) for batch in batches])

    def _solve_batch(self, queries: list[Query], with_stress: bool) -> Targets:
        fine = self.fine
        data = fine.evaluate_data(fine.check_queries(queries))
        if self.formulas:
            nodal_values = self._evaluate_closed_form(fine, fine.node_points, queries)
            results = [_make_result(values, np.empty(0)) for values in nodal_values.T]
            reactions = None
        else:
            result_of_column = dict(self._solve_columns(data))
            results = [result_of_column[column] for column in range(len(queries))]
            fine_reactions = np.column_stack([result.reaction_forces for result in results])
            reactions = self.reaction_matrix @ fine_reactions

        # The model's degrees of freedom are the first of the level's.
        dof_count = self.discretisation.dof_count
        values = np.column_stack([result.values[:dof_count] for result in results])
        if not with_stress:
            return Targets(values, reactions)
        stress, peaks = self.stress_transfer.transfer(
            PostProcessor.for_column(fine, data, column, result)
            for column, result in enumerate(results)
        )
        return Targets(values, reactions, stress, peaks)

    def _solve_columns(self, data: ProblemData) -> Iterator[tuple[int, SolveResult]]:
        """Yield each column's index and its solution, in groups that share a stiffness matrix."""
        for columns in data.columns_by_matrix():
            if is_linear_family(self.fine):
                for column in columns:
                    yield column, self._reduced_basis.solve(data[[column]])
            elif len(columns) == 1:
                yield columns[0], self._static_solver.solve(data[columns], TOLERANCE)
            else:
                yield from zip(columns, self._solve_with_one_matrix(data[columns]), strict=True)

    def _solve_with_one_matrix(self, data: ProblemData) -> list[SolveResult]:
        """Solve several right-hand sides together."""
        constraints = self.fine.constraints
        lift = constraints.lift(data.dirichlet_values)
        guess = constraints.initial_guess(data.dirichlet_values)
        linear_solver = self._static_solver.linear_solver(data[[0]])
        load = self._static_solver.operator.load(data)
        solution = linear_solver.solve(load, lift, guess, TOLERANCE)
        return [
            _make_result(values, reactions, solution.iterations)
            for values, reactions in zip(solution.values.T, solution.reactions.T, strict=True)
        ]

    def _evaluate_closed_form(
        self, discretisation: Discretisation, nodes: EvaluationPoints, queries: list[Query]
    ) -> FloatArray:
        """Evaluate the formulas at a discretisation's `nodes`, with shape (dofs, queries)."""
        batch = discretisation.check_queries(queries)
        shape = (len(nodes.points), len(queries))
        components = [
            np.broadcast_to(evaluate_formula(formula, KeySpec(), nodes, batch), shape)
            for formula in self.formulas
        ]
        return np.stack(components, axis=1).reshape(-1, len(batch))


class _MovedShapeSolver(_ShapeSolver):
    """Solves queries on the shape of one query, and reuses the maps of the unmoved shape."""

    def __init__(self, unmoved: _ShapeSolver, query: Query) -> None:
        level = replace(unmoved.level, case=move_case(unmoved.level.case, query))
        super().__init__(unmoved.discretisation, level, unmoved.formulas, unmoved.native_assembly)
        self._unmoved = unmoved
        self._query = query

    @cached_property
    def stress_transfer(self) -> StressTransfer:
        """The unmoved shape's weights, with a recovery on this shape."""
        return self._unmoved.stress_transfer.for_moved_level(self.fine)

    @cached_property
    def reaction_matrix(self) -> SparseMatrix:
        """The unmoved shape's matrix, unless multi-point constraints turn with the shape."""
        if (
            self.fine.affine_constraints.multi_point
            or self._unmoved.fine.affine_constraints.multi_point
        ):
            return self._build_reaction_matrix()
        return self._unmoved.reaction_matrix

    def _model_on_this_shape(self) -> Discretisation:
        return Discretisation(move_case(self.discretisation.case, self._query))


def _make_result(values: FloatArray, reactions: FloatArray, iterations: int = 0) -> SolveResult:
    return SolveResult(np.ascontiguousarray(values), reactions, iterations, residual=0.0)
