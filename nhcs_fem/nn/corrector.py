"""The corrector: values on the mesh are rasterised, pass through a CNN, and are read back."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from nhcs_fem.learning.geometry.corrector_layout import CorrectorLayout
from nhcs_fem.learning.weights import ConvolutionWeights
from nhcs_fem.nn.linear_maps import SparseMap, to_numpy
from nhcs_fem.utils.arrays import TINY
from nhcs_fem.utils.errors import InputError


class CNN(torch.nn.Module):
    """The paper's corrector: four 3 × 3 convolutions, or 3 × 3 × 3, with a ReLU between them.

    It maps (batch, channels, *pixels) to that shape, in float32. Its last layer starts at zero, so
    an untrained model is linear elements. Pixels that the mesh does not reach are kept at zero.

    Parameters
    ----------
    layout
        The raster and the number of channels.
    trained_layers
        The weights to start from, if they are not to be random.
    """

    def __init__(
        self, layout: CorrectorLayout, trained_layers: Sequence[ConvolutionWeights] = ()
    ) -> None:
        super().__init__()
        raster = layout.raster
        convolution = torch.nn.Conv2d if len(raster.grid.shape) == 2 else torch.nn.Conv3d
        self.layers = torch.nn.ModuleList(
            convolution(inputs, outputs, kernel_size=3, padding=1, dtype=torch.float32)
            for inputs, outputs in pairwise(layout.layer_channels)
        )
        for parameter in self.layers[-1].parameters():
            torch.nn.init.zeros_(parameter)
        for layer, (kernels, bias) in zip(self.layers, trained_layers, strict=False):
            layer.load_state_dict({"weight": torch.tensor(kernels), "bias": torch.tensor(bias)})
        mask = torch.tensor(raster.mask.reshape(raster.grid.shape), dtype=torch.float32)
        self.mask = torch.nn.Buffer(mask)
        self._has_masked_pixels = not raster.mask.all()

    def forward(self, image: Tensor) -> Tensor:
        """Apply the layers."""
        *hidden_layers, output_layer = self.layers
        for layer in hidden_layers:
            image = layer(image).relu_()
            if self._has_masked_pixels:
                image = image * self.mask
        output: Tensor = output_layer(image)
        return output

    def parameter_groups(self) -> dict[str, list[torch.nn.Parameter]]:
        """Name the hidden layers and the output layer, which train at different rates."""
        return {
            "corrector": list(self.layers[:-1].parameters()),
            "output": list(self.layers[-1].parameters()),
        }

    def to_weights(self) -> tuple[ConvolutionWeights, ...]:
        """Return a copy of the layers, for the compiled query path or a model file."""
        return tuple(
            ConvolutionWeights(*(to_numpy(parameter).copy() for parameter in layer.parameters()))
            for layer in self.layers
        )


class Rasterisation:
    """Applies a module that works on images to values at the mesh's vertices or in its cells."""

    def __init__(self, layout: CorrectorLayout) -> None:
        self.layout = layout
        self._to_image = SparseMap(layout.raster.to_image)
        self._from_image = SparseMap(layout.raster.from_image)
        self._covered_pixel_count = int(layout.raster.mask.sum())

    def __call__(self, corrector: torch.nn.Module, values: Tensor) -> Tensor:
        """Return the corrector's output on the mesh. Both shapes are (points, channels, batch)."""
        pixels = self._to_image(values)
        if not self.layout.is_scale_free:
            return self._from_image(self._run(corrector, pixels))

        # The output is s (CNN(x / s) − CNN(−x / s)) / 2, where s is the root mean square of x.
        # Whatever the CNN is, the solution is then proportional to the load, in any units.
        value_count = self._covered_pixel_count * self.layout.channels
        scale = (pixels.square().sum(dim=(0, 1)) / value_count + TINY).sqrt()
        both_signs = torch.cat([pixels / scale, -pixels / scale], dim=2)
        positive, negative = self._run(corrector, both_signs).chunk(2, dim=2)
        return self._from_image((positive - negative) * (scale / 2))

    def _run(self, corrector: torch.nn.Module, pixels: Tensor) -> Tensor:
        """Call the corrector in its own layout and precision, on (pixels, channels, batch)."""
        first_parameter = next(corrector.parameters(), None)
        dtype = torch.float32 if first_parameter is None else first_parameter.dtype
        # The channels are stored last, which is twice as quick for so few of them.
        image = pixels.to(dtype).permute(2, 0, 1).contiguous()
        image = image.unflatten(1, self.layout.raster.grid.shape).movedim(-1, 1)
        output = corrector(image)
        if not isinstance(output, Tensor) or output.shape != image.shape:
            returned = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise InputError(
                f"The corrector was given an image of shape {tuple(image.shape)}, and returned "
                f"{returned}. It must return a tensor of the same shape: pad its convolutions, and "
                f"give its last layer {self.layout.channels} channels."
            )
        return output.flatten(2).permute(2, 1, 0).to(pixels.dtype)
