"""What the torch network and the query path share: a model's fixed matrices, and its learned numbers."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.analysis.static import StaticSolver
from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.energy import EnergyForm
from nhcs_fem.dec.stars import ascending_gradients
from nhcs_fem.discrete.discretisation import ProblemData
from nhcs_fem.learning.geometry.raster import Grid, Raster, choose_grid
from nhcs_fem.learning.geometry.raster_features import RasterFeatures, RasterSpec
from nhcs_fem.linalg.banded import BandedCholesky
from nhcs_fem.linalg.block_matrix import SparsityPattern, join_columns, split_into_batches
from nhcs_fem.linalg.costs import Workload
from nhcs_fem.linalg.equations import LinearMap, StiffnessMatrix
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.mesh.simplices import local_faces
from nhcs_fem.utils.arrays import Array, SparseMatrix

CHANNELS = 8  # of the CNN's hidden layers: one SIMD register of float32
LAYERS = 4
SCANNER = "scanner_"
BANDED_UP_TO = 5e8  # multiply-adds of one factorisation, beyond which multigrid is quicker
REDUCTION = 1e-6  # asked of multigrid in place of a factorisation
SOLVE_AND_ADJOINT = Workload(
    solves=4, iterations=15, substitutions=1
)  # Each of the two is for several loads.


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
    layers: tuple[
        tuple[Array, Array], ...
    ]  # kernels and biases as torch holds them; none without a corrector
    stars: Array | None = (
        None  # (cells, strains, strains) G, which takes the place of the two scales
    )
    slopes: Array | None = (
        None  # (traits, cells, strains, strains) G's, by each parameter of the shape
    )
    scanner: Mapping[str, Array] = field(
        default_factory=dict
    )  # the material's CNN, if there is one

    @property
    def convolves(self) -> bool:
        """Whether it has either CNN."""
        return bool(self.layers or self.scanner)

    def at(self, traits: Array) -> "Weights":
        """For one shape."""
        if self.slopes is None:
            return self
        return replace(self, stars=self.stars + np.tensordot(traits, self.slopes, 1), slopes=None)

    def arrays(self) -> dict[str, Array]:
        """Each array, by its name in a model file."""
        named = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        for depth, (kernels, bias) in enumerate(self.layers):
            named |= {f"kernels_{depth}": kernels, f"bias_{depth}": bias}
        return named | {SCANNER + name: array for name, array in sorted(self.scanner.items())}


@dataclass(frozen=True)
class Conditioning:
    """How the stars depend on the query."""

    traits: tuple[
        tuple[str, float, float], ...
    ] = ()  # the shape's parameters, each with its trained range
    lens: RasterSpec | None = None


class Slots(NamedTuple):
    """Where things go among the blocks of a matrix on the vertices."""

    pattern: SparsityPattern
    cells: Array  # (cells, corners, corners), ascending
    edges: Array  # (2, edges) above and below the diagonal
    diagonal: Array


class ModelGeometry:
    """The parts of a model that the mesh and the equation fix.

    On a `real` discretisation its stars are `full` matrices on each cell's strain. Else they are the paper's diagonals.
    """

    def __init__(
        self,
        classical: StaticSolver,
        fixed_steps: FixedSteps | None = None,
        grid: Grid | None = None,
        conditioning: Conditioning | None = None,
    ) -> None:
        self.conditioning, self.shape_parameter_count = (
            conditioning,
            len(conditioning.traits) if conditioning else 0,
        )
        self.linear_elements, self.discretisation, self.fixed_steps = (
            classical,
            classical.discretisation,
            fixed_steps,
        )
        self.law, self.mesh, self.full = (
            self.discretisation.law,
            self.discretisation.mesh,
            self.discretisation.curved_geometry,
        )
        self.complex, self.corners = SimplicialComplex(self.mesh), np.sort(self.mesh.cells, axis=1)
        self.coboundary = self.complex.d(0)
        self.modes = (
            self.law.diagonal_term_index if self.full else self.form.term_index
        )  # the term that weighs each of a cell's rows
        on_rows = np.eye(len(self.law.material_basis))[:, self.modes, None] * np.eye(
            len(self.modes)
        )
        self.terms = self.law.material_basis if self.full else np.ascontiguousarray(on_rows)
        self.grid = None if self.mesh.is_surface_in_space else grid or choose_grid(self.mesh)
        # Without body forces Δu is zero at the solution, so an elastic corrector looks at the stress.
        self.corrects_stress = self.discretisation.dofs_per_node > 1 and fixed_steps is None
        channels = len(self.modes) if self.corrects_stress else self.discretisation.dofs_per_node
        self.layer_widths = [channels, *[CHANNELS] * (LAYERS - 1), channels]
        self._last_solver: LinearSolver | None = (
            None  # It lends its symbolic factorization to the next.
        )

    def moved(self, classical: StaticSolver) -> "ModelGeometry":
        """On a move of its mesh."""
        other, metric = copy.copy(self), ("to_vertices", "to_edges", "strain_rows")
        other.linear_elements = classical
        other.discretisation = classical.discretisation
        other.mesh = classical.discretisation.mesh
        vars(other).update(slots=self.slots, band=self.band)
        if (
            self.discretisation.null_space
            or self.discretisation.affine_constraints.multi_point
            or other.discretisation.affine_constraints.multi_point
        ):
            del vars(other)["band"]
        for name in metric:
            vars(other).pop(name, None)
        return other

    @cached_property
    def to_vertices(self) -> SparseMatrix:
        """The Whitney 0-form mass is diag(to_vertices @ α) − δ₀ᵀ diag(to_edges @ α) δ₀."""
        return self._shares(self.mesh.cells, 1 / (self.mesh.dimension + 1))

    @cached_property
    def to_edges(self) -> SparseMatrix:
        corners = self.mesh.dimension + 1
        return self._shares(self.complex.cell_faces(1), 1 / (corners * (corners + 1)))

    @cached_property
    def band(self) -> BandedCholesky | None:
        """If that is the quickest way to solve with a matrix once."""
        band = BandedCholesky(self.slots.pattern, self.discretisation.pinned_constraints)
        return band if band.multiply_adds <= BANDED_UP_TO else None

    def inverse(self, matrix: StiffnessMatrix) -> LinearMap:
        """Unchecked, on the free unknowns, for any number of columns."""
        d = self.discretisation
        if not (inverse := self.band and self.band.factorise(matrix.blocks)):
            solver = LinearSolver(
                matrix,
                d.pinned_constraints,
                d.near_null_space,
                d.mesh.dimension,
                workload=SOLVE_AND_ADJOINT,
                earlier=self._last_solver,
            )
            self._last_solver = solver

            def inverse(b: Array) -> Array:
                return join_columns(
                    [
                        solver.solve_approximately(x, REDUCTION)[:, : len(chosen)]
                        for chosen, x in split_into_batches(b)
                    ]
                )

        drift = d.null_space
        return (
            (lambda b: drift.remove_rigid_motion(inverse(drift.balance_load(b))))
            if drift
            else inverse
        )

    @cached_property
    def raster_features(self) -> RasterFeatures:
        assert self.conditioning and self.conditioning.lens
        return RasterFeatures(self.discretisation, self.conditioning.lens)

    def _shares(self, faces: Array, share: float) -> SparseMatrix:
        (cells, each), volumes = faces.shape, self.discretisation.space.volumes
        return sparse.csc_array(
            (np.repeat(share * volumes, each), faces.ravel(), np.arange(cells + 1) * each)
        ).tocsr()

    @cached_property
    def form(self) -> EnergyForm:
        return self.law.energy_form(self.complex)

    @property
    def roots(self) -> Array:
        """Of the straight cells' volumes."""
        return np.asarray(np.sqrt(self.law.coordinate_system.cell_volumes(self.mesh)))

    def swelling(self, system: ProblemData) -> Array:
        """A system's thermal strain, as B would give it. Shape: (cells, strains, batch)."""
        return np.asarray(system.thermal_strain[:, 0, :-1] * self.roots[:, None, None])

    @cached_property
    def strain_rows(self) -> Array:
        """B: each cell's strain, times the root of its volume. Shape: (cells, strains, unknowns of its `corners`)."""
        slopes = (
            self.law.coordinate_system.append_hoop_term_at_centroids(
                self.mesh, ascending_gradients(self.mesh)
            )
            * self.roots[:, None, None]
        )
        (cells, corners, axes), strain = slopes.shape, self.law.strain_operator
        rows = (slopes.reshape(-1, axes) @ strain.reshape(-1, axes).T).reshape(
            cells, corners, len(strain), -1
        )
        return rows.swapaxes(1, 2).reshape(cells, len(strain), -1).copy()

    def spread(self, rows: Array) -> SparseMatrix:
        """Rows like those of B, as one matrix on the unknowns."""
        (cells, count, each), width = rows.shape, self.law.dofs_per_node
        columns = (
            (self.corners[:, :, None] * width + np.arange(width))
            .reshape(cells, each)
            .repeat(count, axis=0)
        )
        entries = rows.ravel(), columns.ravel(), np.arange(cells * count + 1) * each
        return sparse.csr_array(entries, (cells * count, self.discretisation.dof_count))

    @cached_property
    def slots(self) -> Slots:
        count, corners, ends = (
            len(self.mesh.points),
            self.corners,
            self.complex.simplices(1).T.astype(np.int64),
        )
        keys, cells = np.unique(
            corners[:, :, None].astype(np.int64) * count + corners[:, None], return_inverse=True
        )
        pattern = SparsityPattern(
            np.searchsorted(keys, np.arange(count + 1) * count),
            (keys % count).astype(np.int32),
            count,
        )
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
        vertices, edges, cells = (
            len(self.mesh.points),
            self.coboundary.shape[0],
            len(self.mesh.cells),
        )
        stars = np.tile(np.eye(len(self.modes)), (cells, 1, 1)) if self.full else None
        stiffening = np.ones((cells, self.law.coefficient_count))
        slopes = (
            np.zeros((self.shape_parameter_count, cells, len(self.modes), len(self.modes)))
            if self.shape_parameter_count
            else None
        )
        return Weights(
            np.ones(vertices),
            np.ones(edges),
            stiffening,
            np.ones(vertices),
            np.zeros(edges),
            (),
            stars,
            slopes,
        )

    @cached_property
    def raster(self) -> Raster:
        assert self.grid is not None
        return Raster(self.mesh, self.grid, self.corrects_stress)

    def unit(self, material: Array) -> Array:
        """What makes the paper's pointwise operator dimensionless; 1 where nothing depends on it."""
        return (
            np.ones(material.shape[-1])
            if self.fixed_steps is None
            else self.fixed_steps.length**2 / self.law.largest_modulus(material)
        )
