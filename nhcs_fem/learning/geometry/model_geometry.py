"""The fixed matrices of a model: those that the mesh and the equation give, with no weights.

The *Hodge stars* are the learned inner products that make up the stiffness and mass matrices. The
*corrector* is the CNN inside the learned operator. A *raster* is a regular grid of pixels over the
mesh.
"""

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from nhcs_fem.analysis.static import StaticSolver
from nhcs_fem.dec.energy import EnergyForm
from nhcs_fem.dec.stars import ascending_gradients
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.geometry.conditioning import Conditioning
from nhcs_fem.learning.geometry.raster import Grid, choose_grid
from nhcs_fem.learning.geometry.raster_features import RasterFeatures
from nhcs_fem.learning.geometry.topology import Topology
from nhcs_fem.learning.weights import Weights
from nhcs_fem.linalg.banded import BandedCholesky
from nhcs_fem.linalg.batches import join_columns, split_into_batches
from nhcs_fem.linalg.costs import Workload
from nhcs_fem.linalg.equations import LinearMap, StiffnessMatrix
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.mesh.simplices import local_faces
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix

# A banded factorisation is the quickest way to solve once, up to this many multiply-adds.
MAX_BANDED_WORK = 5e8
# Multigrid reduces the residual by this factor when it stands in for a factorisation.
MULTIGRID_REDUCTION = 1e-6
# Training solves with each matrix twice, forward and adjoint, and each time for several loads.
SOLVE_AND_ADJOINT = Workload(solves=4, iterations=15, substitutions=1)


class ModelGeometry:
    """The parts of a model that the mesh and the equation fix.

    Parameters
    ----------
    linear_elements
        The untrained solver with linear elements, whose discretisation the model shares.
    grid
        The pixels of the corrector's raster. By default they are chosen to suit the mesh.
    conditioning
        What the Hodge stars read from each query, if anything.
    unmoved
        The geometry whose vertices were moved to give this one. It lends its connectivity.
    """

    def __init__(
        self,
        linear_elements: StaticSolver,
        *,
        grid: Grid | None = None,
        conditioning: Conditioning | None = None,
        unmoved: "ModelGeometry | None" = None,
    ) -> None:
        self.linear_elements = linear_elements
        self.discretisation = linear_elements.discretisation
        self.law = self.discretisation.law
        self.mesh = self.discretisation.mesh
        self.conditioning = conditioning or Conditioning()
        self.topology: Topology = unmoved.topology if unmoved else Topology(self.mesh)
        self._stored_grid = grid
        self._unmoved = unmoved
        # The latest sparse solver lends its symbolic factorisation to the next.
        self._latest_solver: LinearSolver | None = None

    @property
    def shape_parameter_count(self) -> int:
        """The number of parameters that change the shape, and with it the Hodge stars."""
        return len(self.conditioning.shape_ranges)

    @property
    def strain_count(self) -> int:
        """The number of components of the strain or, in a scalar problem, of the gradient."""
        return len(self.law.strain_operator)

    @cached_property
    def grid(self) -> Grid | None:
        """The pixels of the corrector's raster. A curved surface has none."""
        if self.mesh.is_surface_in_space:
            return None
        return self._stored_grid or choose_grid(self.mesh)

    @cached_property
    def raster_features(self) -> RasterFeatures:
        """The input of the CNN that reads the material, for a model that has one."""
        assert self.conditioning.raster_spec is not None
        return RasterFeatures(self.discretisation, self.conditioning.raster_spec)

    def neutral_weights(self) -> Weights:
        """Return the factors that leave linear elements as they are, with no matrices G."""
        edge_count, vertex_count = self.topology.coboundary.shape
        return Weights(
            vertex_scale=np.ones(vertex_count),
            edge_scale=np.ones(edge_count),
            stiffening=np.ones((len(self.mesh.cells), self.law.coefficient_count)),
            vertex_mass=np.ones(vertex_count),
            edge_mass=np.zeros(edge_count),
        )

    # The mass matrix of linear elements, for a density ρ in each cell, is
    #     diag(mass_to_vertices @ ρ) − δ₀ᵀ diag(mass_to_edges @ ρ) δ₀.
    # Its first term alone is the lumped mass.

    @cached_property
    def mass_to_vertices(self) -> SparseMatrix:
        """The map from the cells' densities to the vertices' lumped masses."""
        corner_count = self.mesh.dimension + 1
        return self._share_volumes(self.mesh.cells, fraction=1 / corner_count)

    @cached_property
    def mass_to_edges(self) -> SparseMatrix:
        """The map from the cells' densities to the consistent mass's off-diagonal entries."""
        corner_count = self.mesh.dimension + 1
        cell_edges = self.topology.complex.cell_faces(1)
        return self._share_volumes(cell_edges, fraction=1 / (corner_count * (corner_count + 1)))

    def _share_volumes(self, cell_faces: IndexArray, fraction: float) -> SparseMatrix:
        """Build the matrix that gives a fraction of each cell's volume to each of its faces."""
        cell_count, faces_per_cell = cell_faces.shape
        entries = np.repeat(fraction * self.discretisation.space.volumes, faces_per_cell)
        column_starts = np.arange(cell_count + 1) * faces_per_cell
        return sparse.csc_array((entries, cell_faces.ravel(), column_starts)).tocsr()

    @cached_property
    def edge_features(self) -> FloatArray:
        """Two numbers for each edge, through which edges of one kind learn their mass together.

        The first is 1. The second is the mean cosine of the angles that face the edge, less its
        mean over the mesh. That is enough to tell a grid's diagonals from its sides.
        """
        normals = ascending_gradients(self.mesh)
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        tails, heads = local_faces(self.mesh.dimension + 1, 1).T
        cosines = -(normals[:, tails] * normals[:, heads]).sum(axis=2)
        edges = self.topology.complex.cell_faces(1).ravel()
        mean_cosines = np.bincount(edges, cosines.ravel()) / np.bincount(edges)
        return np.column_stack([np.ones_like(mean_cosines), mean_cosines - mean_cosines.mean()])

    @cached_property
    def energy_form(self) -> EnergyForm:
        """The stiffness matrix as a product of δ₀ and a Hodge star on the edges."""
        return self.law.energy_form(self.topology.complex)

    @property
    def root_volumes(self) -> FloatArray:
        """The square root of each straight cell's volume."""
        return np.sqrt(self.law.coordinate_system.cell_volumes(self.mesh))

    @cached_property
    def strain_rows(self) -> FloatArray:
        """The strain-displacement matrix B of each cell, times the root of the cell's volume.

        With that factor the cell's stiffness matrix is Bᵀ C B. The shape is (cells, strains,
        degrees of freedom of a cell), with the cell's corners in ascending order.
        """
        gradients = self.law.coordinate_system.append_hoop_term_at_centroids(
            self.mesh, ascending_gradients(self.mesh)
        )
        gradients = gradients * self.root_volumes[:, None, None]
        cell_count, corner_count, axis_count = gradients.shape
        strain_operator = self.law.strain_operator.reshape(-1, axis_count)
        rows = gradients.reshape(-1, axis_count) @ strain_operator.T
        rows = rows.reshape(cell_count, corner_count, self.strain_count, -1)
        return rows.swapaxes(1, 2).reshape(cell_count, self.strain_count, -1).copy()

    def assemble_rows(self, cell_rows: FloatArray) -> SparseMatrix:
        """Stack rows that are laid out like `strain_rows` into one matrix on the whole mesh."""
        cell_count, rows_per_cell, dofs_per_cell = cell_rows.shape
        dofs_per_node = self.law.dofs_per_node
        cell_dofs = self.topology.sorted_cells[:, :, None] * dofs_per_node
        cell_dofs = (cell_dofs + np.arange(dofs_per_node)).reshape(cell_count, dofs_per_cell)
        columns = cell_dofs.repeat(rows_per_cell, axis=0)
        row_count = cell_count * rows_per_cell
        row_starts = np.arange(row_count + 1) * dofs_per_cell
        return sparse.csr_array(
            (cell_rows.ravel(), columns.ravel(), row_starts),
            shape=(row_count, self.discretisation.dof_count),
        )

    def scaled_thermal_strain(self, data: ProblemData) -> FloatArray:
        """Return the thermal strain, scaled as `strain_rows` is. Shape: (cells, strains, batch)."""
        # A linear cell has one Gauss point. The last entry, the out-of-plane part, is left out.
        return data.thermal_strain[:, 0, :-1] * self.root_volumes[:, None, None]

    @cached_property
    def banded_cholesky(self) -> BandedCholesky | None:
        """The set-up of a banded factorisation, if that is the quickest way to solve once."""
        if self._unmoved and self._has_constraints_of(self._unmoved):
            return self._unmoved.banded_cholesky
        banded = BandedCholesky(self.topology.slots.pattern, self.discretisation.pinned_constraints)
        if banded.multiply_adds > MAX_BANDED_WORK:
            return None
        return banded

    def _has_constraints_of(self, unmoved: "ModelGeometry") -> bool:
        """Say whether moving the mesh left the constraints alone, as with Dirichlet ones only."""
        return not (
            unmoved.discretisation.null_space
            or unmoved.discretisation.affine_constraints.multi_point
            or self.discretisation.affine_constraints.multi_point
        )

    def invert(self, stiffness: StiffnessMatrix) -> LinearMap:
        """Return the map from loads to their displacements, which are zero on the supports.

        It takes any number of columns. It is meant for training, and does not check its answers.
        A free body's loads are balanced first, and its rigid motion is removed afterwards.
        """
        solve = None
        if self.banded_cholesky:
            solve = self.banded_cholesky.factorise(stiffness.blocks)
        if solve is None:
            self._latest_solver = LinearSolver(
                stiffness,
                self.discretisation.pinned_constraints,
                self.discretisation.near_null_space,
                self.mesh.dimension,
                workload=SOLVE_AND_ADJOINT,
                earlier=self._latest_solver,
            )
            solve = partial(solve_columns, self._latest_solver, reduction=MULTIGRID_REDUCTION)

        null_space = self.discretisation.null_space
        if not null_space:
            return solve
        return lambda loads: null_space.remove_rigid_motion(solve(null_space.balance_load(loads)))


def solve_columns(solver: LinearSolver, loads: FloatArray, reduction: float) -> FloatArray:
    """Solve approximately for any number of loads, one SIMD batch at a time."""
    solutions = []
    for columns, batch in split_into_batches(loads):
        padded_solution = solver.solve_approximately(batch, reduction)
        solutions.append(padded_solution[:, : len(columns)])
    return join_columns(solutions)
