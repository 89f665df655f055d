"""The true values, reactions and stresses of queries, read where a model has its own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np

from nhcs_fem.analysis.reduced import ReducedBasis
from nhcs_fem.analysis.scikit.assembly import ScikitAssembler
from nhcs_fem.analysis.scikit.reference import gathering
from nhcs_fem.analysis.static import Static, static_on
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.formulas.sites import Sites
from nhcs_fem.discrete.discretisation import Discretisation, System
from nhcs_fem.discrete.loads import evaluate
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.quadratic import Quadratic
from nhcs_fem.discrete.shapes import moved_case, shape_of
from nhcs_fem.learning.training.samples import Truths, joined
from nhcs_fem.learning.training.truth.gauging import Gauging
from nhcs_fem.learning.training.truth.levels import Level
from nhcs_fem.linalg.blocks import LANES
from nhcs_fem.physics.law import Key
from nhcs_fem.results.answer import Answer, Outcome
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.executors import batched

TOLERANCE = 1e-6  # its square is far below any truth's error


def is_linear_family(d: Discretisation) -> bool:
    """Whether all its answers are near mixtures of a few, so that a reduced basis serves it."""
    return (
        Operator.is_affine(d)
        and not d.case.moves
        and not any(parameter.field for parameter in d.case.parameters.values())
    )


class Oracle:
    """Solves scikit-fem's equations on a level, or reads `formulas` there. It is built where it runs.

    The level that only measures the truth's error has our `own` matrices, which are the same to rounding, and quicker.
    """

    def __init__(self, d: Discretisation, level: Level, formulas: Sequence[Expression] = (), own: bool = False) -> None:
        self._d, self._level, self._formulas, self._own = d, level, formulas, own

    def __reduce__(self) -> tuple[Any, ...]:
        return Oracle, (self._d, self._level, self._formulas, self._own)

    @cached_property
    def _fine(self) -> Discretisation:
        return Discretisation(self._level.case, self._level.case.order)

    @cached_property
    def _static(self) -> Static:
        fine = self._fine
        return static_on(fine) if self._own else Static(Operator(fine, ScikitAssembler(fine)))

    @cached_property
    def _basis(self) -> ReducedBasis:
        return ReducedBasis(self._static, TOLERANCE)

    @cached_property
    def _gauging(self) -> Gauging:
        return Gauging(self._d, self._level, self._fine)

    @cached_property
    def _gather(self) -> Any:
        fine, hats = self._fine, self._level.hats
        hats = fine.space.hats @ hats if isinstance(fine.space, Quadratic) else hats
        return gathering(self._d, fine.restraint, hats.__getitem__)

    def __call__(self, queries: list[Query], stress: bool = True) -> Truths:
        if self._level.case.moves and self._level.case.rest is None:
            runs = [list(run) for _, run in groupby(queries, partial(shape_of, self._d.case))]
            return joined([self._moved(run[0])(run, stress) for run in runs])
        if self._formulas and not stress:
            return Truths(self._closed_form(self._d, self._d.vertices, queries))
        return joined([self._truths(batch, stress) for batch in batched(queries, LANES)])

    def _moved(self, query: Query) -> "Oracle":
        d, level = self._d, replace(self._level, case=moved_case(self._level.case, query))
        fine = Discretisation(level.case, level.case.order)
        tied = fine.restraint.ties or self._fine.restraint.ties  # which turn with the shape
        d = Discretisation(moved_case(d.case, query)) if self._formulas or tied else d
        other = Oracle(d, level, self._formulas, self._own)
        vars(other).update(_fine=fine, _gauging=self._gauging.on(fine), **({} if tied else {"_gather": self._gather}))
        return other

    def _truths(self, queries: list[Query], stress: bool) -> Truths:
        system = self._fine.system(self._fine.queries(queries))
        if self._formulas:
            values = self._closed_form(self._fine, self._fine.nodes, queries)
            outcomes = [Outcome(np.ascontiguousarray(column), np.empty(0), 0, 0.0) for column in values.T]
        else:
            outcomes = [outcome for _, outcome in sorted(self._outcomes(system), key=lambda pair: pair[0])]
        values = np.column_stack([outcome.values[: self._d.unknowns] for outcome in outcomes])
        forces = None if self._formulas else self._gather @ np.column_stack([o.forces for o in outcomes])
        if not stress:
            return Truths(values, forces)
        gauged = [self._gauging(Answer.of(self._fine, system, i, own)) for i, own in enumerate(outcomes)]
        return Truths(values, forces, *(np.stack(part, axis=-1) for part in zip(*gauged, strict=True)))

    def _outcomes(self, system: System) -> Iterator[tuple[int, Outcome]]:
        constraints = self._fine.constraints
        for columns in system.groups():
            part = system[columns]
            if is_linear_family(self._fine):
                yield from ((column, self._basis.outcome(system[[column]])) for column in columns)
            elif len(columns) == 1:
                yield columns[0], self._static.outcome(part, TOLERANCE)
            else:
                lift, guess = constraints.lift(part.held), constraints.level_start(part.held)
                found = self._static.solver(part[[0]]).solve(self._static.operator.load(part), lift, guess, TOLERANCE)
                for column, values, forces in zip(columns, found.values.T, found.forces.T, strict=True):
                    yield column, Outcome(np.ascontiguousarray(values), forces, found.iterations, 0.0)

    def _closed_form(self, d: Discretisation, sites: Sites, queries: list[Query]) -> Array:
        batch, shape = d.queries(queries), (len(sites.points), len(queries))
        parts = [np.broadcast_to(evaluate(formula, Key(), sites, batch), shape) for formula in self._formulas]
        return np.stack(parts, axis=1).reshape(-1, len(batch))
