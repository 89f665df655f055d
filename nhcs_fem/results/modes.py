"""The public result of a modal analysis: natural frequencies and their mode shapes."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from nhcs_fem.case.problem import Problem
from nhcs_fem.results.postprocessor import PostProcessor
from nhcs_fem.results.solution import ESTIMATED_ERROR_KEY
from nhcs_fem.results.solve_result import CONVERGED
from nhcs_fem.results.vtk_output import make_grid, region_tags, write_grid
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.files import PathLike

if TYPE_CHECKING:
    import meshio


@dataclass(frozen=True, eq=False)
class Modes:
    """The lowest natural frequencies of a problem, and their mode shapes.

    They solve K φ = (2π f)² M φ, for the stiffness matrix K and the mass matrix M. `modes` and
    `Model.modes` return this object.

    Attributes
    ----------
    problem : Problem
        The problem that was solved. After adaptive refinement or a `move`, it has the new mesh.
    parameters : dict
        The value of each parameter.
    frequencies : (modes,)
        The f, in cycles per unit of time and in ascending order. A rigid-body mode has zero.
    method : str
        "linear", "quadratic", "nhcs" for a trained model, or "reference".
    seconds : float
        The time that the solve took.
    status : str
        Always "converged", since an analysis that fails raises `ConvergenceError`.

    Examples
    --------
    A square membrane of unit wave speed has the frequencies √(m² + n²) / 2.

    >>> import nhcs_fem as nhcs
    >>> import skfem
    >>> membrane = nhcs.Poisson(
    ...     skfem.MeshTri().refined(3),
    ...     order=2,
    ...     domain={"capacity": 1},
    ...     boundary={"all": {"value": 0}},
    ... )
    >>> result = nhcs.modes(membrane, count=3)
    >>> result.frequencies.round(2).tolist()
    [0.71, 1.12, 1.12]
    >>> result.shapes.shape
    (3, 81)
    """

    problem: Problem
    parameters: dict[str, Any]
    frequencies: FloatArray
    method: str
    seconds: float
    _postprocessors: tuple[PostProcessor, ...] = field(repr=False)  # one for each mode

    status = CONVERGED

    @property
    def shapes(self) -> FloatArray:
        """The mode shapes at the vertices, each scaled so that its largest motion is 1.

        Shape: (modes, vertices) for a scalar field, or (modes, vertices, dimension) for a solid.
        """
        vertex_count = len(self.problem.mesh.points)
        return np.array([mode.values[:vertex_count] for mode in self._postprocessors])

    @property
    def iterations(self) -> int:
        """The number of iterations of the eigensolver."""
        return self._postprocessors[0].result.iterations

    @property
    def residual(self) -> float:
        """The worst mode's preconditioned residual, which estimates the error in its shape."""
        return self._postprocessors[0].result.residual

    @cached_property
    def postprocessor(self) -> PostProcessor:
        """The post-processor of the mode with the largest error estimate. It is internal.

        Rigid-body modes count only if there are no others.
        """
        elastic_modes = [self._postprocessors[index] for index in np.flatnonzero(self.frequencies)]
        candidates = elastic_modes or self._postprocessors[:1]
        return max(candidates, key=lambda mode: mode.estimate.relative_error)

    @property
    def estimated_error(self) -> float:
        """The relative error of the worst mode's stress or flux, in the energy norm.

        The relative error of its frequency is about half the square of this.
        """
        return self.postprocessor.estimate.relative_error

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings about the case, the solve, and the accuracy of the worst mode."""
        worst_mode = self.postprocessor
        return worst_mode.discretisation.warnings + worst_mode.result.warnings + worst_mode.warnings

    def summary(self) -> dict[str, float]:
        """Collect the numbers that a parameter sweep tabulates for each solve.

        Returns
        -------
        dict
            `frequency_1`, `frequency_2` and so on, and then `estimated_error`.
        """
        numbers = [*self.frequencies.tolist(), self.estimated_error]
        return dict(zip(mode_summary_names(len(self.frequencies)), numbers, strict=True))

    def to_meshio(self) -> "meshio.Mesh":
        """Convert the mode shapes to a mesh with fields.

        Returns
        -------
        meshio.Mesh
            It has the point fields `mode_1`, `mode_2` and so on. Its cell fields are `region`, and
            the worst mode's estimated `error`.
        """
        first_mode = self._postprocessors[0]
        nodes, cells = first_mode.output_mesh
        unknown_name = first_mode.discretisation.law.unknown_name
        point_data = {
            f"mode_{number}": mode.field(unknown_name)[nodes]
            for number, mode in enumerate(self._postprocessors, start=1)
        }
        cell_data = {
            "region": region_tags(self.problem.mesh),
            "error": self.postprocessor.estimate.cell_errors,
        }
        return make_grid(first_mode.output_points, cells, point_data, cell_data)

    def save(self, path: PathLike) -> None:
        """Write the fields of `to_meshio` for ParaView.

        Parameters
        ----------
        path
            A .vtu or .vtk file.

        Raises
        ------
        InputError
            If the path has another suffix, or cannot be written.
        """
        write_grid(self.to_meshio(), path)

    def __repr__(self) -> str:
        frequencies = ", ".join(f"{frequency:.6g}" for frequency in self.frequencies)
        return f"Modes({self.problem.physics} by {self.method}: {frequencies})"


def modes_with_warning(modes: Modes, warning: str) -> Modes:
    """Return the same modes with one more warning.

    This is a function so that it stays out of the public interface of `Modes`.
    """
    postprocessors = tuple(mode.with_warnings(warning) for mode in modes._postprocessors)  # noqa: SLF001
    return replace(modes, _postprocessors=postprocessors)


def mode_summary_names(count: int) -> list[str]:
    """List the keys of `Modes.summary` for a number of modes."""
    frequency_names = [f"frequency_{number}" for number in range(1, count + 1)]
    return [*frequency_names, ESTIMATED_ERROR_KEY]
