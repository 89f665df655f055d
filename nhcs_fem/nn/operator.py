"""The learned operator L and the load f, for one batch of queries (sets of parameter values).

    L(u) = Δu + CNN(Δu) + α ★₀ u + h u

Δ is the learned Hodge Laplacian, which is the stiffness matrix. The corrector CNN is optional. The
last two terms are the absorption of Helmholtz's equation, and convection on a Robin boundary. All
are in weak form, so L(u) and f are nodal forces, or nodal flows of heat.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nhcs_fem.learning.geometry.corrector_layout import CorrectorLayout
from nhcs_fem.nn.corrector import Rasterisation
from nhcs_fem.nn.linear_maps import numpy_map
from nhcs_fem.nn.mesh_maps import DataTensors
from nhcs_fem.nn.stars import HodgeStars


class Corrector(NamedTuple):
    """A module that works on images, with the maps between the mesh and its image."""

    network: torch.nn.Module
    rasterisation: Rasterisation

    @property
    def layout(self) -> CorrectorLayout:
        """What the network reads and writes."""
        return self.rasterisation.layout

    def __call__(self, values: Tensor) -> Tensor:
        """Return the network's output on the mesh. Both shapes are (points, channels, batch)."""
        return self.rasterisation(self.network, values)


class HodgeOperator:
    """The operator L of a batch of queries. Every field has the shape (degrees of freedom, batch).

    Parameters
    ----------
    stars
        The learned Hodge stars.
    data
        The queries' materials and loads.
    corrector
        The CNN, if the model has one.

    Attributes
    ----------
    load
        The load f.
    stress
        The map from the cells' strains to their stresses, in the queries' materials.
    """

    def __init__(
        self, stars: HodgeStars, data: DataTensors, corrector: Corrector | None = None
    ) -> None:
        self.stars = stars
        self.data = data
        self.geometry = stars.maps.geometry
        self._corrector = corrector
        self._material = data.material
        if stars.stiffening is not None:
            self._material = data.material * stars.stiffening[..., None]
        self.stress = stars.constitutive_map(self._material)
        self.load = self._integrate_load()
        if corrector and not corrector.layout.corrects_stress:
            self._to_pointwise = self.pointwise_factors(corrector.layout)

    def __call__(self, u: Tensor) -> Tensor:
        """Return L(u)."""
        forces = self._corrected_laplacian(u)
        if self.data.has_absorption:
            absorbed = self.stars.mass(self._by_vertex(u), density=self._material[:, -1])
            forces = forces + absorbed.flatten(0, 1)
        if self.data.convection is not None:
            forces = forces + self.data.convection * u
        return forces

    def residual(self, u: Tensor) -> Tensor:
        """Return L(u) − f. At a fixed degree of freedom, that is the reaction."""
        return self(u) - self.load

    def dirichlet_field(self) -> Tensor:
        """Return the field that has the prescribed values, and is zero elsewhere."""
        constraints = self.geometry.discretisation.constraints
        return self.stars.maps.tensor(constraints.lift(self.data.arrays.dirichlet_values))

    def _integrate_load(self) -> Tensor:
        """Return f. It depends on the weights, since the learned stars integrate it."""
        load = self.data.boundary_load
        if self.data.body_load is not None:
            load = load + self.stars.mass(self.data.body_load).flatten(0, 1)
        if self.data.thermal_strain is not None:
            thermal_stress = self.stress(self.stars.thermal_strain(self.data.thermal_strain))
            load = load + self.stars.divergence(thermal_stress)
        null_space = self.geometry.discretisation.null_space
        if null_space:
            # The load on a free body is balanced by the body's own inertia.
            load = numpy_map(null_space.balance_load, transpose=null_space.remove_rigid_motion)(
                load
            )
        return load

    def _corrected_laplacian(self, u: Tensor) -> Tensor:
        """Return Δu + CNN(Δu) or, in elasticity, the divergence of σ + CNN(σ)."""
        stress = self.stress(self.stars.strain(u))
        corrector = self._corrector
        if corrector is None:
            return self.stars.divergence(stress)

        if corrector.layout.corrects_stress:
            # The stars' stresses carry the root of the cell's volume, which the CNN must not see.
            root_volumes = self.stars.maps.root_volumes
            change = corrector(stress / root_volumes)
            return self.stars.divergence(stress + root_volumes * change)

        # The CNN works on pointwise values, and only where the field is free.
        laplacian = self.stars.divergence(stress)
        is_free = self.stars.maps.is_free
        change = corrector(self._by_vertex(is_free * laplacian * self._to_pointwise))
        return laplacian + is_free * change.flatten(0, 1) / self._to_pointwise

    def _by_vertex(self, field: Tensor) -> Tensor:
        """Reshape a field to (vertices, components, batch)."""
        return field.unflatten(0, (-1, self.geometry.law.dofs_per_node))

    def pointwise_factors(self, layout: CorrectorLayout) -> Tensor:
        """Return the factors that turn nodal forces into the layout's scaled, pointwise values."""
        masses = self.stars.lumped_masses.repeat_interleave(self.geometry.law.dofs_per_node)
        scale = self.stars.maps.tensor(layout.laplacian_scale(self.data.arrays.material))
        return scale / masses[:, None]
