"""The true values, reactions and stresses of queries, read where a model has its own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np

from nhcs_fem.analysis.reduced_basis import ReducedBasis
from nhcs_fem.analysis.reference.assembly import SkfemAssembler
from nhcs_fem.analysis.reference.linear_solver import reaction_restriction
from nhcs_fem.analysis.static import StaticSolver, build_static_solver
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.discrete.discretisation import Discretisation, ProblemData
from nhcs_fem.discrete.loads import evaluate_formula
from nhcs_fem.discrete.moving_boundaries import move_case, shape_key
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.learning.data.mesh_levels import MeshLevel
from nhcs_fem.learning.data.samples import Targets, concatenate_targets
from nhcs_fem.learning.data.stress_transfer import StressTransfer
from nhcs_fem.linalg.block_matrix import SIMD_BATCH_SIZE
from nhcs_fem.physics.law import KeySpec
from nhcs_fem.results.postprocessor import PostProcessor, SolveResult
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.executors import batched

TOLERANCE = 1e-6  # its square is far below any truth's error


def is_linear_family(d: Discretisation) -> bool:
    """Whether all its answers are near mixtures of a few, so that a reduced basis serves it."""
    return (
        Operator.can_be_affine(d)
        and not d.case.moves
        and not any(parameter.is_field for parameter in d.case.parameters.values())
    )


class GroundTruthSolver:
    """Solves scikit-fem's equations on a level, or reads `formulas` there. It is built where it runs.

    The level that only measures the truth's error has our `own` matrices, which are the same to rounding, and quicker.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        level: MeshLevel,
        formulas: Sequence[Expression] = (),
        native_assembly: bool = False,
    ) -> None:
        self._d, self._level, self._formulas, self._own = (
            discretisation,
            level,
            formulas,
            native_assembly,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return GroundTruthSolver, (self._d, self._level, self._formulas, self._own)

    @cached_property
    def _fine(self) -> Discretisation:
        return Discretisation(self._level.case, self._level.case.order)

    @cached_property
    def _static(self) -> StaticSolver:
        fine = self._fine
        return (
            build_static_solver(fine)
            if self._own
            else StaticSolver(Operator(fine, SkfemAssembler(fine)))
        )

    @cached_property
    def _basis(self) -> ReducedBasis:
        return ReducedBasis(self._static, TOLERANCE)

    @cached_property
    def _gauging(self) -> StressTransfer:
        return StressTransfer(self._d, self._level, self._fine)

    @cached_property
    def _gather(self) -> Any:
        fine, hats = self._fine, self._level.prolongation
        hats = fine.space.prolongation @ hats if isinstance(fine.space, QuadraticSpace) else hats
        return reaction_restriction(self._d, fine.affine_constraints, hats.__getitem__)

    def __call__(self, queries: list[Query], with_stress: bool = True) -> Targets:
        if self._level.case.moves and self._level.case.unmoved is None:
            runs = [list(run) for _, run in groupby(queries, partial(shape_key, self._d.case))]
            return concatenate_targets([self._moved(run[0])(run, with_stress) for run in runs])
        if self._formulas and not with_stress:
            return Targets(self._closed_form(self._d, self._d.vertex_points, queries))
        return concatenate_targets(
            [self._truths(batch, with_stress) for batch in batched(queries, SIMD_BATCH_SIZE)]
        )

    def _moved(self, query: Query) -> "GroundTruthSolver":
        d, level = self._d, replace(self._level, case=move_case(self._level.case, query))
        fine = Discretisation(level.case, level.case.order)
        tied = (
            fine.affine_constraints.multi_point or self._fine.affine_constraints.multi_point
        )  # which turn with the shape
        d = Discretisation(move_case(d.case, query)) if self._formulas or tied else d
        other = GroundTruthSolver(d, level, self._formulas, self._own)
        vars(other).update(
            _fine=fine,
            _gauging=self._gauging.on(fine),
            **({} if tied else {"_gather": self._gather}),
        )
        return other

    def _truths(self, queries: list[Query], stress: bool) -> Targets:
        system = self._fine.evaluate_data(self._fine.check_queries(queries))
        if self._formulas:
            values = self._closed_form(self._fine, self._fine.node_points, queries)
            outcomes = [
                SolveResult(np.ascontiguousarray(column), np.empty(0), 0, 0.0)
                for column in values.T
            ]
        else:
            outcomes = [
                outcome for _, outcome in sorted(self._outcomes(system), key=lambda pair: pair[0])
            ]
        values = np.column_stack([outcome.values[: self._d.dof_count] for outcome in outcomes])
        forces = (
            None
            if self._formulas
            else self._gather @ np.column_stack([o.reaction_forces for o in outcomes])
        )
        if not stress:
            return Targets(values, forces)
        gauged = [
            self._gauging(PostProcessor.for_column(self._fine, system, i, own))
            for i, own in enumerate(outcomes)
        ]
        return Targets(
            values, forces, *(np.stack(part, axis=-1) for part in zip(*gauged, strict=True))
        )

    def _outcomes(self, system: ProblemData) -> Iterator[tuple[int, SolveResult]]:
        constraints = self._fine.constraints
        for columns in system.columns_by_matrix():
            part = system[columns]
            if is_linear_family(self._fine):
                yield from ((column, self._basis.solve(system[[column]])) for column in columns)
            elif len(columns) == 1:
                yield columns[0], self._static.solve(part, TOLERANCE)
            else:
                lift, guess = (
                    constraints.lift(part.dirichlet_values),
                    constraints.initial_guess(part.dirichlet_values),
                )
                found = self._static.linear_solver(part[[0]]).solve(
                    self._static.operator.load(part), lift, guess, TOLERANCE
                )
                for column, values, forces in zip(
                    columns, found.values.T, found.reactions.T, strict=True
                ):
                    yield (
                        column,
                        SolveResult(np.ascontiguousarray(values), forces, found.iterations, 0.0),
                    )

    def _closed_form(
        self, d: Discretisation, sites: EvaluationPoints, queries: list[Query]
    ) -> Array:
        batch, shape = d.check_queries(queries), (len(sites.points), len(queries))
        parts = [
            np.broadcast_to(evaluate_formula(formula, KeySpec(), sites, batch), shape)
            for formula in self._formulas
        ]
        return np.stack(parts, axis=1).reshape(-1, len(batch))
