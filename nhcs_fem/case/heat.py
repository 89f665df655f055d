"""A temperature that is the solution of another case, for thermal stress.

A region asks for it with ``temperature = { case = "heat.toml", reference = 20 }``. The coupling is
one-way. The *heat case*, which describes a heat conduction problem on the same mesh, is solved
first. Its temperature minus the stress-free temperature `reference` is the rise that gives the
thermal strain. One query, or set of values for the parameters, serves both cases.

Nothing in this layer solves, so the heat case is known here only by the protocol `HeatCase`.
`nhcs_fem.problems.heat_case` implements it.
"""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.fingerprint import case_fingerprint, without_positions
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.parameter_table import Parameter
from nhcs_fem.case.formulas.queries import Query, QueryBatch
from nhcs_fem.case.subdomains import MOVE, Subdomain
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import InputError

# Two meshes are the same if their vertices agree to this fraction of their extent.
SAME_MESH_TOLERANCE = 1e-6
# The cached heat solutions hold about this many values together.
MAX_CACHED_VALUES = 5_000_000
# One solution is taken to hold this many values for each cell of its mesh.
_VALUES_PER_CELL = 8


class HeatSolution(Protocol):
    """The solution of a heat case for one query."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the heat solve's warnings that bear on the temperature."""

    def __call__(self, points: EvaluationPoints, /) -> FloatArray:
        """Evaluate the temperature. Shape: (points,)."""


class HeatCase(Protocol):
    """A heat case that can solve itself. It must pickle, for worker processes."""

    @property
    def name(self) -> str:
        """What messages call it."""

    @property
    def case(self) -> Case:
        """Its checked description: mesh, materials, boundary conditions and loads."""

    def solve(self, query: Query) -> HeatSolution:
        """Solve it for a query that has a value for each of its parameters."""


# Opens the value of the key `case`. The second argument is the error context.
HeatCaseOpener = Callable[[object, str], HeatCase]


class CoupledTemperature(Expression):
    """The temperature of a heat case minus the stress-free temperature, in place of a formula.

    It has an expression's `names`, `text` and `error_context`, but no syntax tree: `rise`
    evaluates it. One query sets the parameters of both cases.

    Parameters
    ----------
    heat_case
        The case that gives the temperature.
    reference
        The temperature at which there is no thermal strain, as a number or a formula.
    parameters
        The parameters of both cases, which `reference` may use.
    error_context
        Where the key `temperature` stands.
    """

    def __init__(
        self,
        heat_case: HeatCase,
        reference: object,
        parameters: Mapping[str, Parameter],
        error_context: str,
    ) -> None:
        self.heat_case = heat_case
        self.error_context = error_context
        self._reference = Expression(reference, f"{error_context} reference", parameters)
        # The name x marks it as varying in space.
        self.names = {"x", *heat_case.case.parameters, *self._reference.names}
        # The text goes into the fingerprint, so a model notices when the heat case changes.
        self.text = f"the heat case {_hash_case(heat_case.case)} - {self._reference.text}"
        # The solutions by their parameters' values, with the most recently used one last.
        self._solutions: dict[tuple[float | str, ...], HeatSolution] = {}

    @property
    def name(self) -> str:
        """What messages call the heat case."""
        return self.heat_case.name

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached solutions behind when this is pickled."""
        return vars(self) | {"_solutions": {}}

    def solved(self, query: Query) -> HeatSolution:
        """Return the heat case's solution for a query of the case that names it.

        The latest solutions are cached, unless a parameter is an array, a function or an image.
        """
        case = self.heat_case.case
        heat_query = {name: query[name] for name in case.parameters}
        has_plain_values = all(isinstance(value, float | str) for value in heat_query.values())
        if not has_plain_values or case.image_parameters:
            return self.heat_case.solve(heat_query)

        key = tuple(heat_query.values())
        solution = self._solutions.pop(key, None)
        if solution is None:
            solution = self.heat_case.solve(heat_query)
        self._solutions[key] = solution
        capacity = max(MAX_CACHED_VALUES // (_VALUES_PER_CELL * len(case.mesh.cells)), 1)
        if len(self._solutions) > capacity:
            oldest_key = next(iter(self._solutions))
            self._solutions.pop(oldest_key)
        return solution

    def rise(self, points: EvaluationPoints, queries: QueryBatch) -> FloatArray:
        """Evaluate the temperature minus the stress-free temperature. Shape: (points, batch)."""
        temperatures = np.column_stack([self.solved(query)(points) for query in queries.rows])
        return np.asarray(temperatures - queries.evaluate(self._reference, points))


def _hash_case(case: Case) -> str:
    """Hash all that a heat case's solutions depend on, apart from the positions of the nodes."""
    fingerprint = without_positions(case_fingerprint(case)) | case.resolution.fingerprint
    return hashlib.sha256(repr(sorted(fingerprint.items())).encode()).hexdigest()[:12]


def coupled_temperatures(regions: Iterable[Subdomain]) -> list[CoupledTemperature]:
    """List the distinct temperatures that some regions take from heat cases."""
    temperatures = []
    for region in regions:
        for expression in region.expressions.get("temperature", ()):
            if isinstance(expression, CoupledTemperature) and expression not in temperatures:
                temperatures.append(expression)
    return temperatures


def check_same_mesh(heat_case: HeatCase, mesh: Mesh, error_context: str) -> None:
    """Refuse a heat case whose mesh, before any refinement, is not the given one."""
    heat_mesh = heat_case.case.unrefined_mesh or heat_case.case.mesh
    if not _is_same_mesh(heat_mesh, mesh):
        raise InputError(
            f"{error_context}: {heat_case.name} is on another mesh, {heat_mesh.name} of "
            f"{len(heat_mesh.points):,} vertices. It needs the same mesh, "
            f"{mesh.name} of {len(mesh.points):,}."
        )


def _is_same_mesh(heat_mesh: Mesh, mesh: Mesh) -> bool:
    if heat_mesh.points.shape != mesh.points.shape or len(heat_mesh.cells) != len(mesh.cells):
        return False
    _, box_sides = mesh.bounding_box
    largest_gap = np.abs(heat_mesh.points - mesh.points).max()
    return bool(largest_gap <= SAME_MESH_TOLERANCE * box_sides.max())


def check_heat_cases(case: Case) -> None:
    """Refuse a heat case that is of another body, or is transient as well as this case."""
    for temperature in coupled_temperatures(case.regions):
        heat_case = temperature.heat_case.case
        subject = f"{temperature.error_context}: {temperature.name}"
        difference = _find_body_difference(case, heat_case)
        if difference:
            raise InputError(
                f"{subject} must be of the same body, but the two differ in {difference}."
            )
        if case.time and heat_case.time:
            raise InputError(
                f"{subject} has [time], which cannot be combined with [time] here. "
                "A steady case takes its last instant."
            )


def _find_body_difference(first: Case, second: Case) -> str | None:
    """Name the setting by which two cases make different bodies of one mesh, if there is one."""
    if first.law.coordinate_system.is_axisymmetric != second.law.coordinate_system.is_axisymmetric:
        return 'plane = "axisymmetric"'
    first_moves = [subdomain.expression_texts([MOVE]) for subdomain in first.moves]
    second_moves = [subdomain.expression_texts([MOVE]) for subdomain in second.moves]
    if first_moves != second_moves:
        return "moves"
    return None
