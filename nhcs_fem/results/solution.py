"""An answer, the truth about it, and the fields that follow from it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.discretisation import Discretisation, System
from nhcs_fem.discrete.spaces import cell_gradient
from nhcs_fem.physics.law import Moduli
from nhcs_fem.results.grid import make_grid, region_tags, write_grid
from nhcs_fem.results.recovery import Recovery
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError, listing
from nhcs_fem.support.files import PathLike

CONVERGED = "converged"

_recoveries: WeakKeyDictionary[Case, Recovery] = WeakKeyDictionary()


@dataclass(frozen=True)
class Outcome:
    """What a method hands over to become a solution."""

    values: Array  # (unknowns,)
    forces: Array  # (fixed,) what holds each fixed unknown
    iterations: int
    residual: float
    status: str = CONVERGED
    warnings: tuple[str, ...] = ()
    stiffening: Array | None = None  # (cells, coefficients) learned factors on the material
    gradient: Array | None = None  # (cells, corners, components, axes), if the method knows better than linear
    remainder: Array | None = None  # (unknowns,) what float64 rounded off the values: a stiff part's strain needs it


@dataclass(frozen=True, eq=False)
class Solution:
    """The answer to one query."""

    problem: Problem
    parameters: dict[str, Any]
    values: Array  # (vertices,) or (vertices, dimension), float64
    method: str  # "linear", "nhcs" or "reference"
    status: str
    iterations: int
    residual: float
    seconds: float
    warnings: tuple[str, ...]
    _discretisation: Discretisation = field(repr=False)
    _moduli: Array = field(repr=False)  # (zones, coefficients)
    _outcome: Outcome = field(repr=False)

    @cached_property
    def reactions(self) -> dict[str, Array]:
        """For each held group, the total force on the body or the total inflow. Shaped as one row of `values`."""
        labels = self._discretisation.constraints.labels
        totals = (self._discretisation.constraints.totals @ self._outcome.forces).reshape(
            len(labels), *self.values.shape[1:]
        )
        return dict(zip(labels, totals, strict=True))

    @cached_property
    def probes(self) -> dict[str, Array]:
        """The value at each of the problem's probes."""
        return {label: row.data @ self.values[row.col] for label, row in self.problem.case.probes.items()}

    def field(self, name: str) -> Array:
        """A point field of the VTK file, at the vertices. On an interface it is the first material's."""
        return self._nodal(name)[: len(self.values)]

    def summary(self) -> dict[str, float]:
        """The numbers that a sweep tabulates: the largest values, the probes and the reactions."""
        numbers = [max(self.values.max(), -self.values.min())]
        if self.values.ndim == 2:
            numbers += [np.sqrt(np.max(sum(part**2 for part in self.values.T))), self._nodal("von_mises").max()]
        every = np.concatenate([numbers, *map(np.ravel, (*self.probes.values(), *self.reactions.values()))])
        return dict(zip(summary_names(self._discretisation), every.tolist(), strict=True))

    def to_meshio(self) -> Any:
        """A `meshio.Mesh` with every field. Vertices on a material interface are repeated at the end."""
        law, mesh, recovery = self._discretisation.law, self.problem.mesh, self._recovery
        fields = {name: self._nodal(name) for name in (law.unknown, *law.derived)}
        return make_grid(mesh.points[recovery.vertices], recovery.cells, fields, {"region": region_tags(mesh)})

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

    @property
    def _recovery(self) -> Recovery:
        case = self.problem.case
        if case not in _recoveries:
            _recoveries[case] = Recovery(case.mesh, case.material_of)
        return _recoveries[case]

    def _nodal(self, name: str) -> Array:
        law, mesh, outcome = self._discretisation.law, self.problem.mesh, self._outcome
        if name == law.unknown:
            in_space = self.values if self.values.ndim == 1 else self.values @ mesh.frame
            return in_space[self._recovery.vertices]
        if name not in law.derived:
            raise InputError(f'There is no field "{name}". The fields are: {listing([law.unknown, *law.derived])}.')
        gradient = cell_gradient(mesh, self.values)[:, None] if outcome.gradient is None else outcome.gradient
        if outcome.remainder is not None:
            gradient = gradient + cell_gradient(mesh, outcome.remainder)[:, None]
        moduli = Moduli(self._moduli, self._discretisation.zones)
        if outcome.stiffening is not None:
            moduli = Moduli(moduli.values[moduli.zones] * outcome.stiffening, np.arange(len(mesh.cells)))
        return law.field(name, gradient, moduli, self._recovery.average)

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
    return largest + [name + suffix for name in named for suffix in suffixes]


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
    return Solution(
        problem,
        parameters,
        discretisation.shaped(outcome.values),
        method,
        outcome.status,
        outcome.iterations,
        outcome.residual,
        seconds,
        discretisation.warnings + outcome.warnings,
        discretisation,
        system.material[..., column] / system.thickness[:, column, None],
        outcome,
    )
