"""The CNN that reads a material's raster, and writes each cell's star and each vertex's shift."""

import numpy as np
import torch
from torch import Tensor, nn

from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.network.operators import SparseMap
from nhcs_fem.learning.runtime.encoder import HEADS, scanner_shapes
from nhcs_fem.utils.arrays import Array


class Scanner(nn.Module):
    """`contrast` is the size of the rasters' steps from pixel to pixel, and `gain` that of what it writes."""

    def __init__(self, structure: ModelGeometry, contrast: float, gain: float) -> None:
        super().__init__()
        sight, self._law, self._contrast, self._gain = (
            structure.raster_features,
            structure.law,
            contrast,
            gain,
        )
        self._lens, self._axes = sight.spec, structure.mesh.dimension
        self._reads = [
            {k: SparseMap(m) for k, m in maps.items()}
            for maps in (sight.cell_interpolation, sight.vertex_interpolation)
        ]
        self._contrasts, self._outlines = (
            [SparseMap(matrix) for matrix in sight.contrast_operators],
            sight.shape_descriptors,
        )
        self.parts = nn.ParameterDict()
        for name, shape in scanner_shapes(structure).items():
            fans = np.prod(shape[:-1]) * (2 if "head" in name or "outline" in name else 1)
            spread = 0 if name.endswith("bias") or "out_" in name else (2 / fans) ** 0.5
            self.parts[name] = nn.Parameter(spread * torch.randn(shape, dtype=torch.float32))

    def _layers(self) -> dict[str, Tensor]:
        """The first sees no level of the stiffness, so that nothing depends on units, or on what lies far away."""
        layers, first = dict(self.parts.items()), self.parts["conv_0"]
        level = (first[:, :1] - first[:, :1].mean(0)) / self._contrast
        layers["conv_0"] = torch.cat([level, first[:, 1:]], dim=1)
        for name in layers:
            layers[name] = layers[name] * self._gain if "out_" in name else layers[name]
        return layers

    def _features(
        self, layers: dict[str, Tensor], rasters: Tensor, mirrored: list[int]
    ) -> dict[int, Tensor]:
        """By level. Shapes: (places, batch, channels)."""
        axes, depth, found = self._axes, self._lens.depth, {}
        convolve = nn.functional.conv2d if axes == 2 else nn.functional.conv3d
        x = (
            rasters.unflatten(1, self._lens.shape_at_level(0))
            .flip([1 + axis for axis in mirrored])
            .movedim(-1, 1)
        )
        for index in range(depth + 1):
            kernel = (
                layers[f"conv_{index}"].permute(2, 1, 0).unflatten(2, [3 if index else 4] * axes)
            )
            x = torch.relu_(
                convolve(
                    x, kernel, layers[f"conv_{index}_bias"], 2 - (index == depth), min(index, 1)
                )
            )
            if index != depth - 1:
                own = x.movedim(1, -1).flip([1 + axis for axis in mirrored])
                found[min(index + 1, depth)] = own.flatten(1, -2).transpose(0, 1)
        return found

    def forward(
        self, rasters: Tensor, levels: Tensor, mirrored: list[int]
    ) -> tuple[Tensor, Tensor]:
        """From (batch, pixels, terms) and each cell's log stiffness (cells, batch).

        To the stars' changes (batch, cells, strains, strains) and the shifts (vertices, batch, components, strains).
        It sees the whole problem `mirrored` along some axes, which is another sample at no cost.
        """
        layers, law, outputs = self._layers(), self._law, []
        features = self._features(layers, rasters, mirrored)
        signs = np.where(np.isin(range(self._axes), mirrored), -1, 1)

        def tensor(array: Array) -> Tensor:
            return torch.tensor(array, dtype=torch.float32, device=rasters.device)

        for head, reads, contrasts, (outline, powers) in zip(
            HEADS, self._reads, self._contrasts, self._outlines, strict=True
        ):
            own = contrasts(levels).unflatten(0, (len(outline), -1)).transpose(1, 2)
            own = own * tensor(np.append(1, signs)[-own.shape[2] :])
            given = torch.cat(
                [*(read(features[level]) for level, read in reads.items()), own], dim=2
            )
            bias = (
                tensor(outline * np.prod(signs**powers, axis=1)) @ layers[f"{head}_outline"]
                + layers[f"{head}_bias"]
            )
            hidden = torch.relu_(given @ layers[f"{head}_head"] + bias[:, None])
            outputs.append(hidden @ layers[f"out_{head}"] + layers[f"out_{head}_bias"])
        components = signs if law.dofs_per_node > 1 else np.ones(1)
        strains = tensor(
            np.sign(
                np.einsum(
                    "sia,i,a->s", law.strain_operator[..., : self._axes] ** 2, components, signs
                )
            )
        )
        stars = outputs[0].transpose(0, 1).unflatten(2, (len(strains), -1)) * torch.outer(
            strains, strains
        )
        return stars, outputs[1].unflatten(2, (law.dofs_per_node, -1)) * torch.outer(
            tensor(components), strains
        )

    @torch.no_grad()
    def arrays(self) -> dict[str, Array]:
        """A snapshot in NumPy."""
        return {name: layer.detach().cpu().numpy().copy() for name, layer in self._layers().items()}
