"""A temperature that another case gives."""

import hashlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.parameters import Parameter, Query, QueryBatch
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.case.tables import Table, keyed
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

if TYPE_CHECKING:
    from nhcs_fem.case.problem import Problem

SAME_PLACE = 1e-6  # of the mesh's extent
KEPT_VALUES = 5_000_000  # in the latest answers together


class HeatSolution(Protocol):
    """A heat case's answer to one query."""

    @property
    def warnings(self) -> tuple[str, ...]: ...

    def __call__(self, sites: EvaluationPoints) -> Array: ...


class CoupledTemperature(Expression):
    """Its answer less a `reference`. A query sets the parameters of both cases.

    Nothing in this layer solves, so the analyses lend it their `solver`.
    """

    solver: ClassVar[Callable[["Problem", Query], HeatSolution]]

    def __init__(
        self, table: Table, mesh: Mesh, parameters: dict[str, Parameter], where: str
    ) -> None:
        """Add its own `parameters` to those given."""
        from nhcs_fem.case.fingerprint import case_fingerprint, without_positions

        given = keyed(table, ("case", "reference"), where)
        self.problem, self.error_context = _problem(given.get("case"), where), where
        case = self.problem.case
        _check_mesh(case.unrefined_mesh or case.mesh, mesh, f"{where}: {self.name}")
        parameters.update(
            {name: p for name, p in case.parameters.items() if name not in parameters}
        )
        self._reference = Expression(given.get("reference", 0), f"{where} reference", parameters)
        self.names = {"x", *case.parameters, *self._reference.names}
        facts = without_positions(case_fingerprint(case)) | case.resolution.fingerprint
        digest = hashlib.sha256(repr(sorted(facts.items())).encode()).hexdigest()[:12]
        self.text = f"the heat case {digest} - {self._reference.text}"
        self._kept: dict[tuple[Any, ...], HeatSolution] = {}

    @property
    def name(self) -> str:
        return self.problem.name or "the heat case"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def solved(self, query: Query) -> HeatSolution:
        """The latest are kept, unless a parameter is an array or a function."""
        own = {name: query[name] for name in self.problem.case.parameters}
        if (
            not all(isinstance(value, float | str) for value in own.values())
            or self.problem.case.image_parameters
        ):
            return CoupledTemperature.solver(self.problem, own)
        found = self._kept.pop(key := tuple(own.values()), None) or CoupledTemperature.solver(
            self.problem, own
        )
        self._kept[key] = found
        if len(self._kept) > max(KEPT_VALUES // (8 * len(self.problem.mesh.cells)), 1):
            self._kept.pop(next(iter(self._kept)))
        return found

    def rise(self, sites: EvaluationPoints, queries: QueryBatch) -> Array:
        """Shape: (points, batch)."""
        found = np.column_stack([self.solved(row)(sites) for row in queries.rows])
        return np.asarray(found - queries.evaluate(self._reference, sites))


def coupled_temperatures(regions: Iterable[Subdomain]) -> list[CoupledTemperature]:
    given = (formula for part in regions for formula in part.expressions.get("temperature", ()))
    return list(
        dict.fromkeys(formula for formula in given if isinstance(formula, CoupledTemperature))
    )


def _problem(given: Any, where: str) -> "Problem":
    from nhcs_fem.case.file import CaseFile
    from nhcs_fem.case.problem import Poisson

    if isinstance(given, str | os.PathLike):
        try:
            file = CaseFile.read(Path(given))
            given = file.problem() if issubclass(file.kind, Poisson) else None
        except InputError as error:
            raise InputError(f"{where}: {error}") from error
        if given is None:
            raise InputError(
                f"{where}: {file.name} is no heat case. Its physics must be poisson or helmholtz."
            )
    if not isinstance(given, Poisson):
        raise InputError(
            f'{where} must name a heat case, as in {{ case = "heat.toml", reference = 20 }}.'
        )
    return given


def _check_mesh(theirs: Mesh, ours: Mesh, what: str) -> None:
    same = theirs.points.shape == ours.points.shape and len(theirs.cells) == len(ours.cells)
    if not (
        same
        and np.abs(theirs.points - ours.points).max() <= SAME_PLACE * ours.bounding_box[1].max()
    ):
        raise InputError(
            f"{what} is on another mesh, {theirs.name} of {len(theirs.points):,} vertices. It needs the same mesh, "
            f"{ours.name} of {len(ours.points):,}."
        )
