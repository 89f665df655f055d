"""Convolutions without torch, and the corrector that is made of them, over the pixels that the mesh covers."""

import numpy as np

from nhcs_fem.learning.geometry.model_geometry import CHANNELS, ModelGeometry, Weights
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import (
    StaticSize,
    add_scaled,
    kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)

SUMS = 96  # in flight: pixels share each load of a kernel's row, and hide each other's latency, as registers allow


def places_in(shape: tuple[int, ...], counts: tuple[int, ...], stride: int) -> Array:
    """The numbers, in an array of some shape, of so many places along each axis."""
    return np.asarray(
        np.ravel_multi_index(tuple(np.indices(counts).reshape(len(shape), -1) * stride), shape)
    )


class Layer:
    """Each of the `targets` takes the `taps` that follow its one of the `sources`. `rows` is (taps, in, out)."""

    def __init__(
        self,
        sources: Array,
        taps: Array,
        targets: Array,
        rows: Array,
        bias: Array,
        relu: bool = True,
    ) -> None:
        self.width, self._rows, self._bias = len(bias), np.ascontiguousarray(rows), bias
        together = min(8, max(SUMS // self.width, 2))
        self._places = tuple(
            np.resize(own, (-(-len(own) // together), together)) for own in (sources, targets)
        )
        self._rest = taps, self._rows, bias, np.float32(0 if relu else -np.inf)
        self._sizes, self._work = (
            (static_size(together), static_size(self.width)),
            len(sources) * rows.size // 16,
        )

    def __call__(self, source: Array, target: Array) -> Array:
        """Both are (places, channels), in float32."""
        run_threaded(
            _layer,
            len(self._places[0]),
            self._work,
            *self._places,
            *self._rest,
            source,
            target,
            *self._sizes,
        )
        return target


class CompiledCorrector:
    """Agrees with `network.Corrector` to float32 rounding."""

    def __init__(self, structure: ModelGeometry, weights: Weights) -> None:
        raster, self._plain = structure.raster, structure.fixed_steps is not None
        active, shape = np.flatnonzero(raster.mask), raster.grid.shape
        self._to_image, self._from_image = raster.to_image[active], raster.from_image[:, active]
        padded = tuple(count + 2 for count in shape)
        corners, taps = places_in(padded, shape, 1)[active], places_in(padded, (3,) * len(shape), 1)
        self._plane, self._pixels, self._layers = (
            int(np.prod(padded)),
            corners + taps[len(taps) // 2],
            [],
        )
        for depth, (kernels, bias) in enumerate(weights.layers, start=1):
            rows, spare = (
                kernels.reshape(*kernels.shape[:2], -1).transpose(2, 1, 0),
                (0, CHANNELS - len(bias)),
            )
            padding = np.pad(rows, ((0, 0), (0, 0), spare)), np.pad(bias, spare)
            self._layers.append(
                Layer(corners, taps, self._pixels, *padding, relu=depth < len(weights.layers))
            )

    def __call__(self, x: Array) -> Array:
        """Shapes: (sites, channels, batch)."""
        sites, channels, batch = x.shape
        image = (self._to_image @ x.reshape(sites, -1)).reshape(-1, channels, batch)
        if self._plain:
            image = self._convolve(image)
        else:
            scale = np.sqrt(
                np.einsum("pcb,pcb->b", image, image) / (len(image) * channels) + 1e-300
            )
            both = self._convolve(np.concatenate([image / scale, -image / scale], axis=2))
            image = (both[..., :batch] - both[..., batch:]) * (scale / 2)
        return np.asarray(self._from_image @ image.reshape(len(image), -1)).reshape(x.shape)

    def _convolve(self, image: Array) -> Array:
        _, channels, batch = image.shape
        sources, targets = np.zeros((2, batch, self._plane, CHANNELS), np.float32)
        sources[:, self._pixels, :channels] = image.transpose(2, 0, 1)
        for layer in self._layers:
            for source, target in zip(sources, targets, strict=True):
                layer(source, target)
            sources, targets = targets, sources
        return sources[:, self._pixels, :channels].transpose(1, 2, 0).astype(np.float64)


@kernel
def _layer(
    start: int,
    stop: int,
    sources: Array,
    targets: Array,
    taps: Array,
    rows: Array,
    bias: Array,
    floor: float,
    source: Array,
    target: Array,
    together: StaticSize,
    lanes: StaticSize,
) -> None:
    n, pixel, row, given, out = (
        len(lanes),
        pointer(sources),
        pointer(rows),
        pointer(source),
        pointer(target),
    )
    total, inputs, stride = stack_array(rows, together, lanes), rows.shape[1], source.shape[1]
    for group in range(start, stop):
        first = group * len(together)
        for p in range(len(together)):
            for lane in range(n):
                total[p * n + lane] = bias[lane]
        for tap in range(len(taps)):
            for channel in range(inputs):
                shift, at = taps[tap] * stride + channel, (tap * inputs + channel) * n
                for p in range(len(together)):
                    add_scaled(
                        total, p * n, given[pixel[first + p] * stride + shift], row, at, lanes
                    )
        for p in range(len(together)):
            at = targets[group, p] * n
            for lane in range(n):
                out[at + lane] = max(total[p * n + lane], floor)
