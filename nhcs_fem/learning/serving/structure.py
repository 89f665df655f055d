"""What the torch network and the query path share: a model's fixed matrices, and its learned numbers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.analysis.static import Static
from nhcs_fem.dec.complex import Complex
from nhcs_fem.learning.serving.raster import Grid, Raster, choose_grid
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
    """All that was learned. With ones, zeros for `edge_mass` and no layers, the model is linear elements."""

    vertex_scale: Array  # (vertices,) 1 / B₀
    edge_scale: Array  # (edges,) √(B₁ D₁)
    stiffening: Array  # (cells, coefficients) factors on the material
    vertex_mass: Array  # (vertices,) factors on ★₀
    edge_mass: Array  # (edges,) 0 for the lumped mass, 1 for Whitney's
    layers: tuple[tuple[Array, Array], ...]  # kernels and biases as torch holds them; none without a corrector

    def arrays(self) -> dict[str, Array]:
        """Each array, by its name in a model file."""
        named = {name: value for name, value in vars(self).items() if name != "layers"}
        for depth, (kernels, bias) in enumerate(self.layers):
            named |= {f"kernels_{depth}": kernels, f"bias_{depth}": bias}
        return named


class Structure:
    """The parts of a model that the mesh and the equation fix."""

    def __init__(self, classical: Static, fixed_steps: FixedSteps | None = None, grid: Grid | None = None) -> None:
        self.classical, self.discretisation, self.fixed_steps = classical, classical.discretisation, fixed_steps
        self.law, self.mesh = self.discretisation.law, self.discretisation.mesh
        self.complex = Complex(self.mesh)
        self.form, self.coboundary = self.law.form(self.complex), self.complex.d(0)
        self.grid = None if self.mesh.curved else grid or choose_grid(self.mesh)
        # Without body forces Δu is zero at the solution, so an elastic corrector looks at the stress.
        self.corrects_stress = self.discretisation.width > 1 and fixed_steps is None
        channels = len(self.form.modes) if self.corrects_stress else self.discretisation.width
        self.layer_widths = [channels, *[CHANNELS] * (LAYERS - 1), channels]
        corners = self.mesh.dimension + 1
        # The Whitney 0-form mass is diag(to_vertices @ α) − δ₀ᵀ diag(to_edges @ α) δ₀.
        self.to_vertices = self._shares(self.mesh.cells, 1 / corners)
        self.to_edges = self._shares(self.complex.cell_faces(1), 1 / (corners * (corners + 1)))

    def _shares(self, faces: Array, share: float) -> Sparse:
        cells, each = faces.shape
        return sparse.csc_array(
            (np.repeat(share * self.mesh.volumes, each), faces.ravel(), np.arange(cells + 1) * each)
        ).tocsr()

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
