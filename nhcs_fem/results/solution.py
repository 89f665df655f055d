"""The public result of a solve: its values, its derived fields, and how far to trust them.

A problem's *case* is its checked description: the mesh, the materials, the supports and the loads.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.results.hot_spots import HotSpot, find_hot_spots
from nhcs_fem.results.postprocessor import PostProcessor
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.results.time_history import MAX_ABS_COLUMN, TIME_COLUMN, probe_and_reaction_names
from nhcs_fem.results.vtk_output import make_grid, region_tags, write_grid
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import PathLike

if TYPE_CHECKING:
    import meshio
    import pyvista
    import skfem

# Those keys of a solution's summary that have a name in the code. `summary_names` lists all keys.
FINITE_PEAK_KEY = "finite_peak"
ESTIMATED_ERROR_KEY = "estimated_error"
MAX_ABS_EVER_KEY = "max_abs_ever"


@dataclass(frozen=True, eq=False)
class Solution:
    """The solution of a problem for one set of parameter values.

    `solve`, `solve_reference` and `Model.solve` return this object. The stress or flux, its peaks,
    the error estimate and the warnings are computed when they are first asked for. A transient
    solution describes the last instant, and has a `history` of the others.

    Attributes
    ----------
    problem : Problem
        The problem that was solved. It has the new mesh if the mesh was refined adaptively, or was
        deformed by the problem's `move` setting.
    parameters : dict
        The value of each parameter.
    values : (vertices,) or (vertices, dimension)
        The temperature or the displacement at the mesh's vertices, in float64. The mid-side nodes
        of quadratic elements are left out.
    method : str
        "linear" or "quadratic" for finite elements of that order, "nhcs" for a trained model, or
        "reference" for scikit-fem's independent solve.
    status : str
        "converged", or "fixed steps" for a model that takes a set number of iterations and does not
        test for convergence. That is the recipe of the NHCS paper, which docs/method.md describes.
    iterations : int
        The number of iterations of the solver.
    residual : float
        The relative residual after the last of them.
    seconds : float
        The time that the solve took.

    Examples
    --------
    A unit square is pulled along x by a traction of 10.

    >>> import nhcs_fem as nhcs
    >>> import skfem
    >>> plate = nhcs.Elasticity(
    ...     skfem.MeshTri().refined(2),
    ...     domain={"young": 200, "poisson": 0.25},
    ...     boundary={
    ...         "left": {"where": "x < 1e-9", "ux": 0},
    ...         "bottom": {"where": "y < 1e-9", "uy": 0},
    ...         "right": {"where": "x > 1 - 1e-9", "traction": [10, 0]},
    ...     },
    ...     probes={"corner": [1, 1]},
    ... )
    >>> solution = nhcs.solve(plate)
    >>> solution.probes["corner"].round(4).tolist()
    [0.05, -0.0125]
    >>> round(float(solution.reactions["left"][0]), 3)
    -10.0
    >>> round(solution.finite_peak, 3)
    10.0
    >>> solution.field("stress").shape
    (25, 6)
    >>> solution.save("plate.vtu")
    """

    problem: Problem
    parameters: dict[str, Any]
    values: FloatArray
    method: str
    status: str
    iterations: int
    residual: float
    seconds: float
    _postprocessor: PostProcessor = field(repr=False)

    @property
    def postprocessor(self) -> PostProcessor:
        """The object that computes the derived results. It is internal, and may change."""
        return self._postprocessor

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings about the case, about the solve, and about the solution's accuracy."""
        postprocessor = self.postprocessor
        return (
            postprocessor.discretisation.steady_warnings
            + postprocessor.result.warnings
            + postprocessor.warnings
        )

    @property
    def estimated_error(self) -> float:
        """The estimated relative error of the stress or the flux, in the energy norm."""
        return self.postprocessor.estimate.relative_error

    @property
    def finite_peak(self) -> float:
        """The highest von Mises stress or flux that is not due to a singular point.

        At a singular point, such as a sharp inner corner, the true value is infinite. This is the
        highest value that is either beyond the two rings of cells around each such point, or at a
        local maximum that is not singular itself (see `hot_spots`).
        """
        return self.postprocessor.finite_peak

    @property
    def hot_spots(self) -> list[HotSpot]:
        """Up to ten local maxima of the von Mises stress or the flux, highest first.

        Each is a dict of its `value`, its `position` as [x, y, z], and whether it is `singular`. A
        body without strain has none, since its maxima are only noise.
        """
        if not self.postprocessor.is_strained:
            return []
        return find_hot_spots(self.postprocessor.peak_survey)

    @property
    def peak_error(self) -> float | None:
        """The peak's estimated relative error if the mesh was refined for it, or else None.

        The setting `peak_accuracy` asks for that refinement.
        """
        return self.postprocessor.result.peak_error

    @cached_property
    def reactions(self) -> dict[str, FloatArray]:
        """The total force on the body, or the total inflow, at each group that is a support.

        In a scalar problem, a support is a group with a prescribed value, such as a temperature.
        Each total is shaped as one row of `values`.
        """
        constraints = self.postprocessor.discretisation.constraints
        totals = constraints.reaction_matrix @ self.postprocessor.result.reaction_forces
        totals = totals.reshape(len(constraints.labels), *self.values.shape[1:])
        return dict(zip(constraints.labels, totals, strict=True))

    @cached_property
    def probes(self) -> dict[str, FloatArray]:
        """The solution at each of the problem's probes, shaped as one row of `values`."""
        nodal_values = self.postprocessor.values
        probe_matrices = self.postprocessor.discretisation.probe_matrices
        # Each matrix is one sparse row, which interpolates the nodal values at its probe.
        return {label: row.data @ nodal_values[row.col] for label, row in probe_matrices.items()}

    @property
    def times(self) -> FloatArray:
        """The time 0 and the end of each time step. It is empty for a steady case."""
        return self._history_columns.get(TIME_COLUMN, np.empty(0))

    @property
    def history(self) -> dict[str, FloatArray]:
        """The probes, the reactions and the largest absolute value at each of the `times`.

        They are named as in `summary`. A solid also has its `kinetic_energy` and `strain_energy`.
        The dict is empty for a steady case.
        """
        columns = self._history_columns
        return {name: column for name, column in columns.items() if name != TIME_COLUMN}

    @cached_property
    def _history_columns(self) -> dict[str, FloatArray]:
        history = self.postprocessor.result.history
        return history.columns if history else {}

    def field(self, name: str) -> FloatArray:
        """Return one of the point fields of the VTK file, at the vertices.

        Parameters
        ----------
        name
            "u" or "flux" for a scalar problem. For a solid, "displacement", "stress", "strain" or
            "von_mises", and "velocity" if it is transient.

        Returns
        -------
        (vertices,), (vertices, 3) or (vertices, 6)
            A vector is along x, y and z, and a tensor has the order XX YY ZZ XY YZ XZ. On an
            interface between materials, the value is that of the first material.

        Raises
        ------
        InputError
            If the solution has no field of that name.
        """
        return self.postprocessor.field(name)[: len(self.values)]

    def summary(self) -> dict[str, float]:
        """Collect the numbers that a parameter sweep tabulates for each solve.

        Returns
        -------
        dict
            First comes `max_abs`, the largest absolute entry of the values, and for a solid
            `max_displacement` and `max_von_mises`. Each component of each probe and reaction
            follows, as in `probe_tip_x`, and then `finite_peak` and `estimated_error`. A transient
            solution ends with `max_abs_ever`, over all its steps.
        """
        numbers = self._largest_values()
        for reading in (*self.probes.values(), *self.reactions.values()):
            numbers += np.ravel(reading).tolist()
        numbers += [self.finite_peak, self.estimated_error]
        if self.problem.case.time:
            numbers.append(self.history[MAX_ABS_COLUMN].max())
        names = summary_names(self.postprocessor.discretisation)
        return dict(zip(names, map(float, numbers), strict=True))

    def _largest_values(self) -> list[float]:
        """Compute the first numbers of `summary`, over the nodes that the VTK file has."""
        postprocessor = self.postprocessor
        nodes = postprocessor.output_mesh.nodes
        if postprocessor.discretisation.space.order == 2:
            # `nodes` selects among the recovery's nodes, which has one copy of a finite element
            # node for each material around it. `recovery.nodes` maps those copies back.
            values = postprocessor.values[postprocessor.recovery.nodes[nodes]]
        else:
            values = self.values
        max_abs = max(values.max(), -values.min())
        if not postprocessor.discretisation.law.is_solid:
            return [max_abs]
        squared_lengths = sum(component**2 for component in values.T)
        max_von_mises = postprocessor.intensity[nodes].max()
        return [max_abs, np.sqrt(np.max(squared_lengths)), max_von_mises]

    def to_meshio(self) -> "meshio.Mesh":
        """Convert the solution to a mesh with all its fields.

        Returns
        -------
        meshio.Mesh
            Its points begin with the vertices. The nodes of an interface between materials come
            again at the end, so that the stress can jump there. The point fields are those of
            `field`. The cell fields are the `region` tag, the estimated `error`, and the `peak` of
            the von Mises stress or the flux.
        """
        postprocessor = self.postprocessor
        nodes, cells = postprocessor.output_mesh
        point_data = {name: postprocessor.field(name)[nodes] for name in postprocessor.field_names}
        cell_data = {
            "region": region_tags(self.problem.mesh),
            "error": postprocessor.estimate.cell_errors,
            "peak": postprocessor.cell_peaks,
        }
        return make_grid(postprocessor.output_points, cells, point_data, cell_data)

    def to_pyvista(self) -> "pyvista.UnstructuredGrid":
        """Convert the solution to a PyVista grid.

        Returns
        -------
        pyvista.UnstructuredGrid
            It has the points, cells and fields of `to_meshio`.
        """
        import pyvista

        return pyvista.from_meshio(self.to_meshio())

    def to_skfem(self) -> tuple["skfem.Basis", FloatArray]:
        """Convert the values at the vertices to scikit-fem.

        Returns
        -------
        basis : skfem.Basis
            A basis of linear elements on the problem's mesh.
        vector : (basis.N,)
            The solution in that basis.

        Raises
        ------
        InputError
            If the mesh is a curved surface in space, which scikit-fem does not support.
        """
        import skfem

        mesh = self.problem.mesh
        if mesh.is_surface_in_space:
            raise InputError(
                f"scikit-fem has no curved surfaces, and {mesh.name} is one. Use to_meshio()."
            )
        mesh_class = skfem.MeshTri if mesh.dimension == 2 else skfem.MeshTet
        skfem_mesh = mesh_class(mesh.coordinates.T.copy(), mesh.cells.T.copy())
        element = skfem_mesh.elem()
        if self.values.ndim > 1:
            element = skfem.ElementVector(element)
        return skfem.Basis(skfem_mesh, element), self.values.flatten()

    def save(self, path: PathLike) -> None:
        """Write the solution for ParaView.

        Parameters
        ----------
        path
            A .vtu or .vtk file, which gets the fields of `to_meshio`. A transient solution also
            takes a .pvd file. For "run.pvd", the solution at each output time goes to the folder
            "run_frames", and the history to "run.csv".

        Raises
        ------
        InputError
            If the path has another suffix, or a file cannot be written.
        """
        history = self.postprocessor.result.history
        if history and Path(path).suffix.lower() == ".pvd":
            history.save(Path(path))
        else:
            write_grid(self.to_meshio(), path)

    def __repr__(self) -> str:
        return (
            f"Solution({self.problem.physics} by {self.method}: {self.status}, "
            f"{self.values.size} unknowns, {self.iterations} iterations, "
            f"residual {self.residual:.1e}, {len(self.warnings)} warnings)"
        )


def summary_names(discretisation: Discretisation) -> list[str]:
    """List the keys of `Solution.summary`."""
    names = [MAX_ABS_COLUMN]
    if discretisation.law.is_solid:
        names += ["max_displacement", "max_von_mises"]
    names += probe_and_reaction_names(discretisation)
    names += [FINITE_PEAK_KEY, ESTIMATED_ERROR_KEY]
    if discretisation.case.time:
        names.append(MAX_ABS_EVER_KEY)
    return names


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
    """Build the public solution from a solver's result.

    `data` has the evaluated materials and loads of several sets of parameter values, one to a
    column. `column` says which of them is the set `parameters`.

    If the constraints leave a rigid-body motion free, that motion is removed from the values.
    """
    null_space = discretisation.null_space
    if null_space:
        result = replace(result, values=null_space.remove_rigid_motion(result.values))
    postprocessor = PostProcessor.for_column(
        discretisation, data, column, result, is_learned=method == "nhcs", query=parameters
    )
    return Solution(
        problem=problem,
        parameters=parameters,
        values=postprocessor.values[: len(discretisation.mesh.points)],
        method=method,
        status=result.status,
        iterations=result.iterations,
        residual=result.residual,
        seconds=seconds,
        _postprocessor=postprocessor,
    )
