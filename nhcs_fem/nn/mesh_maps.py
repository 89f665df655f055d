"""A model's fixed matrices, and a batch's materials and loads, as torch takes them.

A batch holds several *queries*, each of which is one set of values for the problem's parameters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.nn.linear_maps import SparseMap
from nhcs_fem.utils.arrays import Array


class MeshMaps:
    """The matrices of a `ModelGeometry` as differentiable maps. Each is built when first used.

    Parameters
    ----------
    geometry
        The model's fixed matrices.
    device
        Where the tensors are kept. All of them are in float64.
    """

    def __init__(self, geometry: ModelGeometry, device: torch.device | str = "cpu") -> None:
        self.geometry = geometry
        self.device = torch.device(device)

    def tensor(self, array: Array) -> Tensor:
        """Copy an array to the device, in float64."""
        return torch.tensor(np.ascontiguousarray(array), dtype=torch.float64, device=self.device)

    @cached_property
    def coboundary(self) -> SparseMap:
        """The matrix δ₀, which takes the difference of a field along each edge."""
        return SparseMap(self.geometry.topology.coboundary)

    @cached_property
    def strain(self) -> SparseMap:
        """The matrix B, from the degrees of freedom to each cell's strain times its root volume."""
        return SparseMap(self.geometry.assemble_rows(self.geometry.strain_rows))

    @cached_property
    def edge_star_root(self) -> SparseMap:
        """The matrix R for which Rᵀ R is the geometric Hodge star on the edges."""
        return SparseMap(self.geometry.energy_form.star_root)

    @cached_property
    def edge_tangents(self) -> Tensor:
        """The vectors that give each edge's elongation. Shape: (edges, components, 1)."""
        return self.tensor(self.geometry.energy_form.tangents[..., None])

    @cached_property
    def mass_to_vertices(self) -> SparseMap:
        """The map from the cells' densities to the vertices' lumped masses."""
        return SparseMap(self.geometry.mass_to_vertices)

    @cached_property
    def mass_to_edges(self) -> SparseMap:
        """The map from the cells' densities to the consistent mass's off-diagonal entries."""
        return SparseMap(self.geometry.mass_to_edges)

    @cached_property
    def strain_to_vertices(self) -> SparseMap:
        """The map from B u to the mean strain around each vertex, times the size of a cell."""
        features = self.geometry.raster_features
        return SparseMap(
            features.vertex_average * (features.cell_size / self.geometry.root_volumes)
        )

    @cached_property
    def vertex_volumes(self) -> Tensor:
        """The lumped volume of each vertex."""
        return self.tensor(self.geometry.discretisation.vertex_volumes)

    @cached_property
    def root_volumes(self) -> Tensor:
        """The square root of each cell's volume. Shape: (cells, 1, 1)."""
        return self.tensor(self.geometry.root_volumes[:, None, None])

    @cached_property
    def is_free(self) -> Tensor:
        """One at the free degrees of freedom and zero at the fixed ones, as a column."""
        return self.tensor(self.geometry.discretisation.free_dofs[:, None])

    @cached_property
    def constraint_map(self) -> SparseMap:
        """The matrix T, which makes a field satisfy the constraints with zero prescribed values.

        Its transpose removes from a residual the forces that the constraints bear.
        """
        constraints = self.geometry.discretisation.affine_constraints
        free_columns = sparse.diags_array(constraints.free_dofs.astype(float))
        return SparseMap(constraints.transformation @ free_columns)

    @cached_property
    def reaction_totals(self) -> SparseMap:
        """The map from the reactions at the fixed degrees of freedom to each support's total."""
        return SparseMap(self.geometry.discretisation.constraints.reaction_matrix)


@dataclass(frozen=True, eq=False)
class DataTensors:
    """The materials and loads of a batch of queries. A term that is zero throughout is None.

    Attributes
    ----------
    arrays
        The same data as NumPy arrays, for the compiled kernels.
    material : (cells or 1, coefficients, batch)
        The coefficients of each cell's material.
    boundary_load : (degrees of freedom, batch)
        The nodal forces or inflows from the boundary.
    body_load : (vertices, components, batch)
        The body force or source for a unit volume, which the learned mass then integrates.
    thermal_strain : (cells, strains, batch)
        The thermal strain, times the root of the cell's volume.
    convection : (vertices, batch)
        The diagonal of the Robin boundary's matrix.
    has_absorption
        Whether the last coefficient is a nonzero α, of the term α u.
    """

    arrays: ProblemData
    material: Tensor
    boundary_load: Tensor
    body_load: Tensor | None
    thermal_strain: Tensor | None
    convection: Tensor | None
    has_absorption: bool

    @property
    def query_count(self) -> int:
        """The size of the batch."""
        return len(self.arrays)

    @classmethod
    def from_arrays(cls, maps: MeshMaps, data: ProblemData) -> "DataTensors":
        """Convert a batch's data."""
        discretisation = maps.geometry.discretisation
        material = data.material
        if discretisation.material_count > 1:
            material = material[discretisation.material_index]

        body_load = None
        if data.body_load.any():
            volumes = discretisation.vertex_volumes
            nodal_forces = data.body_load.reshape(len(volumes), -1, len(data))
            body_load = maps.tensor(nodal_forces / volumes[:, None, None])
        thermal_strain = None
        if len(data.thermal_strain):
            thermal_strain = maps.tensor(maps.geometry.scaled_thermal_strain(data))
        convection = None
        if len(data.transfer):
            convection = maps.tensor(discretisation.robin_trace.T @ data.transfer)

        return cls(
            arrays=data,
            material=maps.tensor(material),
            boundary_load=maps.tensor(data.boundary_load),
            body_load=body_load,
            thermal_strain=thermal_strain,
            convection=convection,
            has_absorption=bool(discretisation.law.absorption(data.material).any()),
        )
