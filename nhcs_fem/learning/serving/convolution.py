"""The corrector without torch: compiled convolutions over the pixels that the mesh covers."""

from itertools import product

import numpy as np

from nhcs_fem.learning.serving.structure import CHANNELS, Structure, Weights
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.compiled import Size, add_scaled, kernel, pointer, scratch, size, threaded

_TOGETHER = 8  # pixels that share each load of a kernel's row, and hide each other's latency


class CompiledCorrector:
    """Agrees with `network.Corrector` to float32 rounding."""

    def __init__(self, structure: Structure, weights: Weights) -> None:
        raster, self._plain = structure.raster, structure.fixed_steps is not None
        active, shape = np.flatnonzero(raster.mask), np.array(raster.grid.shape)
        self._to_image, self._from_image = raster.to_image[active], raster.from_image[:, active]
        padded = tuple(shape + 2)
        self._plane = int(np.prod(padded))
        self._pixels = np.ravel_multi_index(tuple(i + 1 for i in np.unravel_index(active, tuple(shape))), padded)
        taps = np.ravel_multi_index(tuple(np.array(list(product(range(3), repeat=len(shape)))).T), padded)
        self._taps = taps - taps[len(taps) // 2]
        self._layers = []
        for kernels, bias in weights.layers:
            rows = kernels.reshape(*kernels.shape[:2], -1).transpose(2, 1, 0)  # (taps, in, out)
            spare = CHANNELS - len(bias)
            self._layers.append(
                (np.ascontiguousarray(np.pad(rows, ((0, 0), (0, 0), (0, spare)))), np.pad(bias, (0, spare)))
            )

    def __call__(self, x: Array) -> Array:
        """Shapes: (sites, channels, batch)."""
        sites, channels, batch = x.shape
        image = (self._to_image @ x.reshape(sites, -1)).reshape(-1, channels, batch)
        if self._plain:
            image = self._convolve(image)
        else:
            scale = np.sqrt(np.einsum("pcb,pcb->b", image, image) / (len(image) * channels) + 1e-300)
            both = self._convolve(np.concatenate([image / scale, -image / scale], axis=2))
            image = (both[..., :batch] - both[..., batch:]) * (scale / 2)
        return np.asarray(self._from_image @ image.reshape(len(image), -1)).reshape(x.shape)

    def _convolve(self, image: Array) -> Array:
        _, channels, batch = image.shape
        source, target = np.zeros((2, batch * self._plane, CHANNELS), np.float32)
        pixels = (self._pixels + self._plane * np.arange(batch)[:, None]).ravel()
        source[pixels, :channels] = image.transpose(2, 0, 1).reshape(-1, channels)
        groups = np.resize(pixels, (-(-len(pixels) // _TOGETHER), _TOGETHER))
        sizes = (size(_TOGETHER), size(CHANNELS))
        for depth, (rows, bias) in enumerate(self._layers, start=1):
            floor = np.float32(0 if depth < len(self._layers) else -np.inf)
            threaded(
                _layer,
                len(groups),
                len(pixels) * rows.size // CHANNELS,
                groups,
                self._taps,
                rows,
                bias,
                floor,
                source,
                target,
                *sizes,
            )
            source, target = target, source
        return source[pixels, :channels].reshape(batch, -1, channels).transpose(1, 2, 0).astype(np.float64)


@kernel
def _layer(
    start: int,
    stop: int,
    groups: Array,
    taps: Array,
    rows: Array,
    bias: Array,
    floor: float,
    source: Array,
    target: Array,
    together: Size,
    lanes: Size,
) -> None:
    n, pixel, row, given, out = len(lanes), pointer(groups), pointer(rows), pointer(source), pointer(target)
    total, inputs = scratch(rows, together, lanes), rows.shape[1]
    for group in range(start, stop):
        first = group * len(together)
        for p in range(len(together)):
            for lane in range(n):
                total[p * n + lane] = bias[lane]
        for tap in range(len(taps)):
            for channel in range(inputs):
                shift, at = taps[tap] * n + channel, (tap * inputs + channel) * n
                for p in range(len(together)):
                    add_scaled(total, p * n, given[pixel[first + p] * n + shift], row, at, lanes)
        for p in range(len(together)):
            for lane in range(n):
                out[pixel[first + p] * n + lane] = max(total[p * n + lane], floor)
