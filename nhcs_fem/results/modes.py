"""Natural frequencies, their shapes, and the truth about them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from nhcs_fem.case.problem import Problem
from nhcs_fem.results.postprocessor import CONVERGED, PostProcessor
from nhcs_fem.results.solution import ESTIMATE
from nhcs_fem.results.vtk_output import make_grid, region_tags, write_grid
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.files import PathLike


@dataclass(frozen=True, eq=False)
class Modes:
    """Frequencies are in cycles for a unit of time, ascending. Each shape's largest motion is 1."""

    problem: Problem
    parameters: dict[str, Any]
    frequencies: Array
    method: str
    seconds: float
    _answers: tuple[PostProcessor, ...] = field(repr=False)

    status = CONVERGED

    @property
    def shapes(self) -> Array:
        """Shape: (modes, vertices) or (modes, vertices, dimension)."""
        return np.array(
            [answer.values[: len(self.problem.mesh.points)] for answer in self._answers]
        )

    @property
    def iterations(self) -> int:
        return self._answers[0].result.iterations

    @property
    def residual(self) -> float:
        """The worst mode's preconditioned residual, which estimates the iteration's error in its shape."""
        return self._answers[0].result.residual

    @cached_property
    def postprocessor(self) -> PostProcessor:
        """For the package's other modules: that of the mode which the mesh serves worst."""
        strained = [
            answer
            for answer, frequency in zip(self._answers, self.frequencies, strict=True)
            if frequency
        ]
        return max(strained or self._answers[:1], key=lambda answer: answer.estimate.relative_error)

    @property
    def estimated_error(self) -> float:
        """Of the worst mode's stress or flux. Its frequency's is about half the square of this."""
        return self.postprocessor.estimate.relative_error

    @property
    def warnings(self) -> tuple[str, ...]:
        return (
            self.postprocessor.discretisation.warnings
            + self.postprocessor.result.warnings
            + self.postprocessor.warnings
        )

    def summary(self) -> dict[str, float]:
        """The numbers that a sweep tabulates."""
        numbers = [*self.frequencies.tolist(), self.estimated_error]
        return dict(zip(mode_summary_names(len(self.frequencies)), numbers, strict=True))

    def to_meshio(self) -> Any:
        """A `meshio.Mesh` with the point fields mode_1, mode_2 and so on."""
        first = self._answers[0]
        (shown, cells), name = first.output_mesh, first.discretisation.law.unknown_name
        fields = {
            f"mode_{number}": answer.field(name)[shown]
            for number, answer in enumerate(self._answers, 1)
        }
        in_cells = {
            "region": region_tags(self.problem.mesh),
            "error": self.postprocessor.estimate.cell_errors,
        }
        return make_grid(
            first.discretisation.space.points[first.recovery.nodes[shown]], cells, fields, in_cells
        )

    def save(self, path: PathLike) -> None:
        """Write a .vtu or .vtk file for ParaView."""
        write_grid(self.to_meshio(), path)

    def __repr__(self) -> str:
        frequencies = ", ".join(f"{f:.6g}" for f in self.frequencies)
        return f"Modes({self.problem.physics} by {self.method}: {frequencies})"


def modes_with_warning(modes: Modes, warning: str) -> Modes:
    return replace(
        modes, _answers=tuple(answer.with_warnings(warning) for answer in vars(modes)["_answers"])
    )


def mode_summary_names(count: int) -> list[str]:
    """The keys of a summary."""
    return [*(f"frequency_{number}" for number in range(1, count + 1)), ESTIMATE]
