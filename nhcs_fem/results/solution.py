"""An answer, the truth about it, and the fields that follow from it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.discretisation import Discretisation, System
from nhcs_fem.results.answer import Answer, Outcome
from nhcs_fem.results.grid import make_grid, region_tags, write_grid
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError
from nhcs_fem.support.files import PathLike

PEAK, ESTIMATE = "finite_peak", "estimated_error"


@dataclass(frozen=True, eq=False)
class Solution:
    """The answer to one query."""

    problem: Problem
    parameters: dict[str, Any]
    values: Array  # (vertices,) or (vertices, dimension), float64
    method: str  # "linear", "quadratic", "nhcs" or "reference"
    status: str
    iterations: int
    residual: float
    seconds: float
    _answer: Answer = field(repr=False)

    if TYPE_CHECKING:

        @property
        def answer(self) -> Answer: ...

    def __post_init__(self) -> None:
        vars(self)["answer"] = self._answer  # for the package's other modules, and no part of the public class

    @property
    def warnings(self) -> tuple[str, ...]:
        """About the case, the solve and the answer's accuracy. The last are worked out when first asked for."""
        return self._answer.discretisation.warnings + self._answer.outcome.warnings + self._answer.cautions

    @property
    def estimated_error(self) -> float:
        """The relative error of the stress or flux, in the energy norm."""
        return self._answer.estimate.total

    @property
    def finite_peak(self) -> float:
        """The highest von Mises stress or flux away from singular points, between the nodes too."""
        return self._answer.finite_peak

    @cached_property
    def reactions(self) -> dict[str, Array]:
        """For each held group, the total force on the body or the total inflow. Shaped as one row of `values`."""
        constraints, shape = self._answer.discretisation.constraints, self.values.shape[1:]
        totals = (constraints.totals @ self._answer.outcome.forces).reshape(len(constraints.labels), *shape)
        return dict(zip(constraints.labels, totals, strict=True))

    @cached_property
    def probes(self) -> dict[str, Array]:
        """The value at each of the problem's probes."""
        answer = self._answer
        return {label: row.data @ answer.values[row.col] for label, row in answer.discretisation.probes.items()}

    def field(self, name: str) -> Array:
        """A point field of the VTK file, at the vertices. On an interface it is the first material's."""
        return self._answer.field(name)[: len(self.values)]

    def summary(self) -> dict[str, float]:
        """The numbers that a sweep tabulates: the largest values, the probes, the reactions, the peak, the estimate."""
        answer, (shown, _) = self._answer, self._written
        values = answer.values[answer.recovery.nodes[shown]] if answer.discretisation.space.order == 2 else self.values
        numbers = [max(values.max(), -values.min())]
        if values.ndim == 2:
            numbers += [np.sqrt(np.max(sum(part**2 for part in values.T))), answer.intensity[shown].max()]
        totals = [
            *map(np.ravel, (*self.probes.values(), *self.reactions.values())),
            [self.finite_peak, self.estimated_error],
        ]
        return dict(zip(summary_names(answer.discretisation), np.concatenate([numbers, *totals]).tolist(), strict=True))

    @cached_property
    def _written(self) -> tuple[Array | slice, Array]:
        """The recovery's nodes that are written, and the cells among them. Order 1 has linear cells, whoever solved."""
        cells = self._answer.recovery.cells
        if self._answer.discretisation.space.order <= self.problem.case.order:
            return slice(None), cells
        shown, corners = np.unique(cells[:, : self.problem.mesh.dimension + 1], return_inverse=True)
        return shown, corners

    def to_meshio(self) -> Any:
        """A `meshio.Mesh` with every field. The vertices come first, and an interface's nodes again at the end."""
        answer, (shown, cells) = self._answer, self._written
        law, points = answer.discretisation.law, answer.discretisation.space.points[answer.recovery.nodes[shown]]
        fields = {name: answer.field(name)[shown] for name in (law.unknown, *law.derived)}
        in_cells = {
            "region": region_tags(self.problem.mesh),
            "error": answer.estimate.errors,
            "peak": answer.cell_peaks,
        }
        return make_grid(points, cells, fields, in_cells)

    def to_pyvista(self) -> Any:
        """A `pyvista.UnstructuredGrid` with every field."""
        import pyvista

        return pyvista.from_meshio(self.to_meshio())

    def to_skfem(self) -> tuple[Any, Array]:
        """A scikit-fem basis of linear elements, and the solution as its vector."""
        import skfem

        mesh = self.problem.mesh
        if mesh.curved:
            raise InputError(f"scikit-fem has no curved surfaces, and {mesh.name} is one. Use to_meshio().")
        kind = skfem.MeshTri if mesh.dimension == 2 else skfem.MeshTet
        other = kind(mesh.coordinates.T.copy(), mesh.cells.T.copy())
        element = other.elem() if self.values.ndim == 1 else skfem.ElementVector(other.elem())
        return skfem.Basis(other, element), self.values.flatten()

    def save(self, path: PathLike) -> None:
        """Write a .vtu or .vtk file for ParaView."""
        write_grid(self.to_meshio(), path)

    def __repr__(self) -> str:
        return (
            f"Solution({self.problem.physics} by {self.method}: {self.status}, {self.values.size} unknowns, "
            f"{self.iterations} iterations, residual {self.residual:.1e}, {len(self.warnings)} warnings)"
        )


def summary_names(d: Discretisation) -> list[str]:
    """The keys of a solution's summary."""
    suffixes = [f"_{name[1:]}" for name in d.law.components] if d.width > 1 else [""]
    named = [f"probe_{label}" for label in d.case.probes] + [f"reaction_{label}" for label in d.constraints.labels]
    largest = ["max_abs", "max_displacement", "max_von_mises"] if d.width > 1 else ["max_abs"]
    return [*largest, *(name + suffix for name in named for suffix in suffixes), PEAK, ESTIMATE]


def make_solution(
    problem: Problem,
    discretisation: Discretisation,
    parameters: dict[str, Any],
    system: System,
    column: int,
    outcome: Outcome,
    method: str,
    seconds: float,
) -> Solution:
    """Wrap the outcome for one column of a system."""
    answer = Answer(discretisation, system.material_of(column), outcome, learned=method == "nhcs")
    values = answer.values[: len(discretisation.mesh.points)]
    return Solution(
        problem, parameters, values, method, outcome.status, outcome.iterations, outcome.residual, seconds, answer
    )
