"""The learned operator in torch: L(u) = Δ_θ u + CNN(Δ_θ u), in integrated form."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from nhcs_fem.discrete.discretisation import ProblemData
from nhcs_fem.learning.geometry.model_geometry import LAYERS, ModelGeometry, Weights
from nhcs_fem.learning.network.operators import LearnedComplex, SparseMap, bounded, rowwise
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

DIAGONAL_BOUND = 1.5  # of log B and log D
STIFFENING_BOUND = 6.0  # of its logarithm: a hundredfold lies well short of saturation
BLEND_BOUND = 1.5


class Corrector(nn.Module):
    """Cochain → raster → four ReLU convolutions → cochain. Shapes: (sites, channels, batch)."""

    def __init__(self, structure: ModelGeometry) -> None:
        super().__init__()
        raster, self._plain = structure.raster, structure.fixed_steps is not None
        self._shape = raster.grid.shape
        self._to_image = SparseMap(raster.to_image)
        self._from_image = SparseMap(raster.from_image)
        widths = structure.layer_widths
        convolution = nn.Conv2d if len(self._shape) == 2 else nn.Conv3d
        layers = [
            convolution(widths[i], widths[i + 1], 3, padding=1, dtype=torch.float32)
            for i in range(LAYERS)
        ]
        for parameter in layers[-1].parameters():
            nn.init.zeros_(parameter)
        self.layers = nn.ModuleList(layers)
        self.mask = nn.Buffer(torch.tensor(raster.mask.reshape(self._shape), dtype=torch.float32))

    def forward(self, x: Tensor) -> Tensor:
        image = self._to_image(x)
        if self._plain:
            return self._from_image(self._convolve(image))
        # Scale-free and odd, so that the answer is proportional to the load in any units.
        size = (image.square().sum((0, 1)) / (self.mask.sum() * x.shape[1]) + 1e-300).sqrt()
        plus, minus = self._convolve(torch.cat([image / size, -image / size], dim=2)).chunk(
            2, dim=2
        )
        return self._from_image((plus - minus) * (size / 2))

    def _convolve(self, image: Tensor) -> Tensor:
        # Stored channels last, which is twice as quick for so few channels.
        x = image.float().permute(2, 0, 1).contiguous().unflatten(1, self._shape).movedim(-1, 1)
        for layer in self.layers[:-1]:
            x = torch.relu_(layer(x)) if self.mask.all() else torch.relu_(layer(x)) * self.mask
        return self.layers[-1](x).flatten(2).permute(2, 1, 0).double()


class Network(nn.Module):
    """Learned stars and a corrector, starting from given full stars and mass. Vectors are (unknowns, batch)."""

    def __init__(self, structure: ModelGeometry, start: Weights) -> None:
        super().__init__()
        self._structure, self._stars, mesh, form = (
            structure,
            start.stars,
            structure.mesh,
            structure.form,
        )
        self.start_mass, self.start_blend = (
            nn.Buffer(torch.tensor(a)) for a in (start.vertex_mass, start.edge_mass)
        )
        root = (
            form.star_root
            if start.stars is None
            else structure.spread(start.stars @ structure.strain_rows)
        )
        self._plain = structure.fixed_steps is not None
        self.complex = LearnedComplex(structure.complex, None if self._plain else DIAGONAL_BOUND)
        # What many entries share is learned as one number too, so that they can move together.
        modes = structure.law.coefficient_count
        self.mode_stiffening, self.cell_stiffening = _zeros(modes), _zeros(len(mesh.cells), 1)
        self.own_stiffening = _zeros(len(mesh.cells), modes)
        self.shared_blend, self.own_blend = _zeros(2), _zeros(len(form.tangents))
        self.edge_traits = nn.Buffer(torch.tensor(structure.edge_traits))
        self.corrector = None if structure.grid is None else Corrector(structure)
        self.corrects = False
        self._root, self._to_vertices, self._to_edges = map(
            SparseMap, (root, structure.to_vertices, structure.to_edges)
        )
        self.tangents = nn.Buffer(torch.tensor(form.tangents[..., None]))
        self.volumes = nn.Buffer(torch.tensor(mesh.volumes))
        self.lumped = nn.Buffer(torch.tensor(structure.discretisation.vertex_volumes))
        self.free = nn.Buffer(
            torch.tensor(structure.discretisation.free_dofs).view(len(mesh.points), -1, 1)
        )

    def group(self, name: str) -> list[nn.Parameter]:
        """The parameters that a stage of training may move: material, shared, stars, corrector or its output."""
        material = [self.mode_stiffening, self.cell_stiffening]
        if name == "material":
            return material
        if name == "shared":
            return [self.mode_stiffening, self.shared_blend]
        if name in ("corrector", "output"):
            layers = list(self.corrector.parameters()) if self.corrector and self.corrects else []
            return layers[:-2] if name == "corrector" else layers[-2:]
        b, d = self.complex.B, self.complex.D
        if self._plain:
            return [p for diagonal in (b[0], b[1], d[0], d[1]) for p in diagonal.parameters()]
        # B₀ stays one, so that constants and rigid motions cost no energy. D₁ would only repeat B₁.
        return [
            *material,
            self.own_stiffening,
            self.shared_blend,
            self.own_blend,
            *(b[1].parameters() if self._stars is None else ()),
            *d[0].parameters(),
        ]

    def tensor(self, array: Array) -> Tensor:
        """A copy on the network's device."""
        return torch.tensor(np.ascontiguousarray(array), device=self.lumped.device)

    def stiffening(self) -> Tensor:
        """Factors on each cell's material. Shape: (cells, modes)."""
        return bounded(
            self.mode_stiffening + self.cell_stiffening + self.own_stiffening, STIFFENING_BOUND
        ).exp()

    def mass(self) -> Tensor:
        """The diagonal of W₀. Outside the paper's recipe it keeps the domain's measure, and so uniform loads."""
        mass = self.complex.scale(0) ** 2 * self.start_mass * self.lumped
        return mass if self._plain else mass * (self.lumped.sum() / mass.sum())

    def _blend(self) -> Tensor:
        return self.start_blend + bounded(
            self.edge_traits @ self.shared_blend + self.own_blend, BLEND_BOUND
        )

    def _weighted(self, density: Tensor, x: Tensor, mass: Tensor) -> Tensor:
        """The learned mass matrix for a density (cells, 1 or batch), times x (vertices, components, batch)."""
        lumped = rowwise(mass / self.lumped, self._to_vertices(density))[:, None] * x
        if self._plain:
            return lumped
        delta = self.complex.coboundary(0)
        return lumped - delta.transposed(
            rowwise(self._blend(), self._to_edges(density))[:, None] * delta(x)
        )

    def residual(self, system: ProblemData) -> Callable[[Tensor], Tensor]:
        """u ↦ L(u) − f. On the fixed unknowns this is the reaction."""
        structure, d, shape = (
            self._structure,
            self._structure.discretisation,
            (len(self.lumped), -1, len(system)),
        )
        material = self.tensor(
            system.material if d.material_count == 1 else system.material[d.material_index]
        )
        material = material * self.stiffening()[..., None]
        moduli = material[:, structure.modes] if structure.modes.any() else material[:, :1]
        mass, scale, unit = (
            self.mass(),
            self.complex.scale(1),
            self.tensor(structure.unit(system.material)),
        )
        load = self.tensor(system.boundary_load).view(shape)
        if system.body_load.any():
            density = rowwise(1 / self.lumped, self.tensor(system.body_load).view(shape))
            load = load + self._weighted(torch.ones_like(self.volumes)[:, None], density, mass)
        reacts = d.law.absorption(system.material).any()
        transfer = np.zeros((len(self.lumped), 1, len(system)))
        np.add.at(transfer[:, 0], d.robin_vertices, system.transfer)
        robin, directions = self.tensor(transfer), rowwise(scale, self.tangents)

        def residual(unknowns: Tensor) -> Tensor:
            u = unknowns.view(shape)
            strain = self._root(
                unknowns if structure.full else (directions * self.complex.grad(u)).sum(1)
            )
            stress = moduli * strain.view(len(moduli), -1, len(system))
            if self.corrector and self.corrects and structure.corrects_stress:
                root = self.volumes.sqrt()
                stress = stress + rowwise(root, self.corrector(rowwise(1 / root, stress)))
            force = self._root.transposed(stress.flatten(0, 1))
            force = (
                force.view(shape)
                if structure.full
                else self.complex.d_transposed(0, directions * force[:, None])
            )
            if self.corrector and self.corrects and not structure.corrects_stress:
                pointwise = rowwise(1 / mass, self.free) * unit
                force = force + self.corrector(force * pointwise) * (
                    rowwise(mass, self.free) / unit
                )
            if reacts:
                force = force + self._weighted(material[:, -1], u, mass)
            return ((force + robin * u if len(d.robin_vertices) else force) - load).flatten(0, 1)

        return residual

    @torch.no_grad()
    def weights(self) -> Weights:
        """A snapshot in NumPy."""

        def copied(tensor: Tensor) -> Array:
            return tensor.detach().cpu().numpy().copy()

        b, layers = (
            self.complex.B,
            list(map(copied, self.group("corrector") + self.group("output"))),
        )
        return Weights(
            vertex_scale=copied(1 / b[0]()),
            edge_scale=copied(b[1]() * self.complex.scale(1)),
            stiffening=copied(self.stiffening()),
            vertex_mass=copied(self.mass() / self.lumped),
            edge_mass=copied(self._blend()),
            layers=tuple(zip(layers[::2], layers[1::2], strict=True)),
            stars=self._stars,
        )


def check_device(device: str) -> None:
    try:
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(
            f'torch cannot compute in float64 on the device "{device}" here: {str(error).splitlines()[0][:200]}'
        ) from error


def seeded_network(structure: ModelGeometry, start: Weights, seed: int, device: str) -> Network:
    """A new network on a device. torch's global random state is left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)
        return Network(structure, start).to(device)


def _zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, dtype=torch.float64))
