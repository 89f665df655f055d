"""What the torch network and the query path share: a model's fixed matrices, and its learned numbers."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.analysis.static import Static
from nhcs_fem.dec.complex import Complex
from nhcs_fem.dec.energy import EnergyForm
from nhcs_fem.dec.stars import ascending_gradients
from nhcs_fem.learning.serving.raster import Grid, Raster, choose_grid
from nhcs_fem.linalg.blocks import Pattern
from nhcs_fem.mesh.simplices import local_faces
from nhcs_fem.support.arrays import Array, Sparse

CHANNELS = 8  # of the CNN's hidden layers: one SIMD register of float32
LAYERS = 4


@dataclass(frozen=True)
class FixedSteps:
    """The paper's iteration. Its operator is pointwise, times length² over the largest modulus."""

    jacobi: int  # sweeps before the learned steps; with none, the start is the uniaxial field
    steps: int
    step_size: float
    length: float


@dataclass(frozen=True, eq=False)
class Weights:
    """The learned operator. With ones, zeros for `edge_mass` and no layers, it is that of linear elements."""

    vertex_scale: Array  # (vertices,) 1 / B₀
    edge_scale: Array  # (edges,) √(B₁ D₁)
    stiffening: Array  # (cells, coefficients) factors on the material
    vertex_mass: Array  # (vertices,) factors on ★₀
    edge_mass: Array  # (edges,) 0 for the lumped mass, 1 for Whitney's
    layers: tuple[tuple[Array, Array], ...]  # kernels and biases as torch holds them; none without a corrector
    stars: Array | None = None  # (cells, strains, strains) G, which takes the place of the two scales

    def arrays(self) -> dict[str, Array]:
        """Each array, by its name in a model file."""
        named = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        for depth, (kernels, bias) in enumerate(self.layers):
            named |= {f"kernels_{depth}": kernels, f"bias_{depth}": bias}
        return named


class Slots(NamedTuple):
    """Where things go among the blocks of a matrix on the vertices."""

    pattern: Pattern
    cells: Array  # (cells, corners, corners), ascending
    edges: Array  # (2, edges) above and below the diagonal
    diagonal: Array


class Structure:
    """The parts of a model that the mesh and the equation fix.

    On a `real` discretisation its stars are `full` matrices on each cell's strain. Else they are the paper's diagonals.
    """

    def __init__(self, classical: Static, fixed_steps: FixedSteps | None = None, grid: Grid | None = None) -> None:
        self.classical, self.discretisation, self.fixed_steps = classical, classical.discretisation, fixed_steps
        self.law, self.mesh, self.full = self.discretisation.law, self.discretisation.mesh, self.discretisation.real
        self.complex, self.corners = Complex(self.mesh), np.sort(self.mesh.cells, axis=1)
        self.coboundary = self.complex.d(0)
        self.modes = self.law.modes if self.full else self.form.modes  # the term that weighs each of a cell's rows
        self.grid = None if self.mesh.curved else grid or choose_grid(self.mesh)
        # Without body forces Δu is zero at the solution, so an elastic corrector looks at the stress.
        self.corrects_stress = self.discretisation.width > 1 and fixed_steps is None
        channels = len(self.modes) if self.corrects_stress else self.discretisation.width
        self.layer_widths = [channels, *[CHANNELS] * (LAYERS - 1), channels]
        corners = self.mesh.dimension + 1
        # The Whitney 0-form mass is diag(to_vertices @ α) − δ₀ᵀ diag(to_edges @ α) δ₀.
        self.to_vertices = self._shares(self.mesh.cells, 1 / corners)
        self.to_edges = self._shares(self.complex.cell_faces(1), 1 / (corners * (corners + 1)))

    def _shares(self, faces: Array, share: float) -> Sparse:
        (cells, each), volumes = faces.shape, self.discretisation.space.volumes
        return sparse.csc_array((np.repeat(share * volumes, each), faces.ravel(), np.arange(cells + 1) * each)).tocsr()

    @cached_property
    def form(self) -> EnergyForm:
        return self.law.form(self.complex)

    @cached_property
    def strain_rows(self) -> Array:
        """B: each cell's strain, times the root of its volume. Shape: (cells, strains, unknowns of its `corners`)."""
        slopes = ascending_gradients(self.mesh) * np.sqrt(self.mesh.volumes)[:, None, None]
        return np.einsum("sia,cna->csni", self.law.strain, slopes).reshape(len(slopes), len(self.law.strain), -1)

    def spread(self, rows: Array) -> Sparse:
        """Rows like those of B, as one matrix on the unknowns."""
        (cells, count, each), width = rows.shape, self.law.width
        columns = (self.corners[:, :, None] * width + np.arange(width)).reshape(cells, each).repeat(count, axis=0)
        entries = rows.ravel(), columns.ravel(), np.arange(cells * count + 1) * each
        return sparse.csr_array(entries, (cells * count, self.discretisation.unknowns))

    @cached_property
    def slots(self) -> Slots:
        count, corners, ends = len(self.mesh.points), self.corners, self.complex.simplices(1).T.astype(np.int64)
        keys, cells = np.unique(corners[:, :, None].astype(np.int64) * count + corners[:, None], return_inverse=True)
        pattern = Pattern(np.searchsorted(keys, np.arange(count + 1) * count), (keys % count).astype(np.int32), count)
        edges, diagonal = ends * count + ends[::-1], np.arange(count) * (count + 1)
        return Slots(pattern, cells, np.searchsorted(keys, edges), np.searchsorted(keys, diagonal))

    @cached_property
    def edge_traits(self) -> Array:
        """1, and the cosine of the angles that face the edge: enough to tell a grid's diagonals from its sides."""
        directions, ends = ascending_gradients(self.mesh), local_faces(self.mesh.dimension + 1, 1).T
        directions /= np.linalg.norm(directions, axis=2, keepdims=True)
        cosines = -(directions[:, ends[0]] * directions[:, ends[1]]).sum(axis=2)
        edges = self.complex.cell_faces(1).ravel()
        mean = np.bincount(edges, cosines.ravel()) / np.bincount(edges)
        return np.column_stack([np.ones_like(mean), mean - mean.mean()])

    def untrained(self) -> Weights:
        vertices, edges, cells = len(self.mesh.points), self.coboundary.shape[0], len(self.mesh.cells)
        stars = np.tile(np.eye(len(self.modes)), (cells, 1, 1)) if self.full else None
        stiffening = np.ones((cells, self.law.coefficient_count))
        return Weights(np.ones(vertices), np.ones(edges), stiffening, np.ones(vertices), np.zeros(edges), (), stars)

    @cached_property
    def raster(self) -> Raster:
        assert self.grid is not None
        return Raster(self.mesh, self.grid, self.corrects_stress)

    def unit(self, material: Array) -> Array:
        """What makes the paper's pointwise operator dimensionless; 1 where nothing depends on it."""
        return (
            np.ones(material.shape[-1])
            if self.fixed_steps is None
            else self.fixed_steps.length**2 / self.law.modulus(material)
        )
