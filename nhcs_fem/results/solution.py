"""An answer, the truth about it, and the fields that follow from it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.discretisation import Discretisation, ProblemData
from nhcs_fem.results.hot_spots import HotSpot, find_hot_spots
from nhcs_fem.results.postprocessor import PostProcessor, SolveResult
from nhcs_fem.results.time_history import LARGEST, TIME_COLUMN, reading_names
from nhcs_fem.results.vtk_output import make_grid, region_tags, write_grid
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import PathLike

FINITE_PEAK_KEY, ESTIMATE, EVER = "finite_peak", "estimated_error", "max_abs_ever"


@dataclass(frozen=True, eq=False)
class Solution:
    """The answer to one query. A transient one describes the last instant, and has a `history`."""

    problem: Problem
    parameters: dict[str, Any]
    values: Array  # (vertices,) or (vertices, dimension), float64
    method: str  # "linear", "quadratic", "nhcs" or "reference"
    status: str
    iterations: int
    residual: float
    seconds: float
    _answer: PostProcessor = field(repr=False)

    if TYPE_CHECKING:

        @property
        def postprocessor(self) -> PostProcessor: ...

    def __post_init__(self) -> None:
        vars(self)["postprocessor"] = (
            self._answer
        )  # for the package's other modules, and no part of the public class

    @property
    def warnings(self) -> tuple[str, ...]:
        """About the case, the solve and the answer's accuracy. The last are worked out when first asked for."""
        return (
            self._answer.discretisation.steady_warnings
            + self._answer.result.warnings
            + self._answer.warnings
        )

    @property
    def estimated_error(self) -> float:
        """The relative error of the stress or flux, in the energy norm."""
        return self._answer.estimate.relative_error

    @property
    def finite_peak(self) -> float:
        """The highest von Mises stress or flux that is away from singular points or at a hot spot that is not one."""
        return self._answer.finite_peak

    @property
    def hot_spots(self) -> list[HotSpot]:
        """Up to ten local maxima of that, highest first. Each is a dict of `value`, `position` and `singular`."""
        if not self._answer.is_strained:  # Its maxima are only noise.
            return []
        return find_hot_spots(self._answer.peak_survey)

    @property
    def peak_error(self) -> float | None:
        """The estimated relative error of the peak that refinement for `peak_accuracy` left; otherwise None."""
        return self._answer.result.peak_error

    @cached_property
    def reactions(self) -> dict[str, Array]:
        """For each held group, the total force on the body or the total inflow. Shaped as one row of `values`."""
        constraints, shape = self._answer.discretisation.constraints, self.values.shape[1:]
        totals = (constraints.reaction_matrix @ self._answer.result.reaction_forces).reshape(
            len(constraints.labels), *shape
        )
        return dict(zip(constraints.labels, totals, strict=True))

    @cached_property
    def probes(self) -> dict[str, Array]:
        """The value at each of the problem's probes."""
        answer = self._answer
        return {
            label: row.data @ answer.values[row.col]
            for label, row in answer.discretisation.probe_matrices.items()
        }

    @property
    def times(self) -> Array:
        """0 and the end of each step; empty if the case is steady."""
        return self._columns.get(TIME_COLUMN, np.empty(0))

    @property
    def history(self) -> dict[str, Array]:
        """The probes, reactions and largest value at those times, named as in `summary`; and a solid's energies."""
        return {name: column for name, column in self._columns.items() if name != TIME_COLUMN}

    @cached_property
    def _columns(self) -> dict[str, Array]:
        return self._answer.result.history.columns if self._answer.result.history else {}

    def field(self, name: str) -> Array:
        """A point field of the VTK file, at the vertices. On an interface it is the first material's."""
        return self._answer.field(name)[: len(self.values)]

    def summary(self) -> dict[str, float]:
        """The numbers that a sweep tabulates: the largest values, the probes, the reactions, the peak, the estimate."""
        answer, (shown, _) = self._answer, self._answer.output_mesh
        values = (
            answer.values[answer.recovery.nodes[shown]]
            if answer.discretisation.space.order == 2
            else self.values
        )
        numbers = [max(values.max(), -values.min())]
        if values.ndim == 2:
            numbers += [
                np.sqrt(np.max(sum(part**2 for part in values.T))),
                answer.intensity[shown].max(),
            ]
        totals = [
            *map(np.ravel, (*self.probes.values(), *self.reactions.values())),
            [self.finite_peak, self.estimated_error],
            [self.history[LARGEST].max()] if self.problem.case.time else [],
        ]
        return dict(
            zip(
                summary_names(answer.discretisation),
                np.concatenate([numbers, *totals]).tolist(),
                strict=True,
            )
        )

    def to_meshio(self) -> Any:
        """A `meshio.Mesh` with every field. The vertices come first, and an interface's nodes again at the end."""
        answer, (shown, cells) = self._answer, self._answer.output_mesh
        points = answer.discretisation.space.points[answer.recovery.nodes[shown]]
        fields = {name: answer.field(name)[shown] for name in answer.field_names}
        in_cells = {
            "region": region_tags(self.problem.mesh),
            "error": answer.estimate.cell_errors,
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
        if mesh.is_surface_in_space:
            raise InputError(
                f"scikit-fem has no curved surfaces, and {mesh.name} is one. Use to_meshio()."
            )
        kind = skfem.MeshTri if mesh.dimension == 2 else skfem.MeshTet
        other = kind(mesh.coordinates.T.copy(), mesh.cells.T.copy())
        element = other.elem() if self.values.ndim == 1 else skfem.ElementVector(other.elem())
        return skfem.Basis(other, element), self.values.flatten()

    def save(self, path: PathLike) -> None:
        """Write a .vtu or .vtk file for ParaView; or a transient solution's .pvd series, and its history as .csv."""
        if (course := self._answer.result.history) and Path(path).suffix.lower() == ".pvd":
            course.save(Path(path))
        else:
            write_grid(self.to_meshio(), path)

    def __repr__(self) -> str:
        return (
            f"Solution({self.problem.physics} by {self.method}: {self.status}, {self.values.size} unknowns, "
            f"{self.iterations} iterations, residual {self.residual:.1e}, {len(self.warnings)} warnings)"
        )


def summary_names(d: Discretisation) -> list[str]:
    """The keys of a solution's summary."""
    largest = (
        ["max_abs", "max_displacement", "max_von_mises"] if d.dofs_per_node > 1 else ["max_abs"]
    )
    return [*largest, *reading_names(d), FINITE_PEAK_KEY, ESTIMATE, *[EVER] * bool(d.case.time)]


def make_solution(
    problem: Problem,
    discretisation: Discretisation,
    parameters: dict[str, Any],
    data: ProblemData,
    column: int,
    result: SolveResult,
    method: str,
    seconds: float,
) -> Solution:
    """Wrap the outcome for one column of a system."""
    if drift := discretisation.null_space:
        result = replace(result, values=drift.remove_rigid_motion(result.values))
    answer = PostProcessor.for_column(
        discretisation, data, column, result, is_learned=method == "nhcs", query=parameters
    )
    values = answer.values[: len(discretisation.mesh.points)]
    return Solution(
        problem,
        parameters,
        values,
        method,
        result.status,
        result.iterations,
        result.residual,
        seconds,
        answer,
    )
