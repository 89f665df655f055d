"""One convolution layer without torch, evaluated only at the pixels that are needed.

An image is a flat array of shape (pixels, channels). A convolution's *taps* are the offsets, in
that flat numbering, from the first pixel of a window to each pixel of the window.
"""

import math

import numpy as np

from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.compiled import (
    StaticSize,
    add_scaled,
    kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)

# Several pixels are computed together. They share each load of the weights, and hide each other's
# latency. The registers hold about this many of their running sums.
SUMS_IN_REGISTERS = 96
MIN_PIXELS_TOGETHER = 2
MAX_PIXELS_TOGETHER = 8
# SIMD does about this many multiply-adds in the time of one, which matters when choosing threads.
SIMD_SPEED_UP = 16


def flat_indices(
    image_shape: tuple[int, ...], counts: tuple[int, ...], stride: int = 1
) -> IndexArray:
    """Return the flat indices of a box of pixels that starts in an image's first corner.

    The box has `counts` pixels along each axis, and they lie `stride` apart.
    """
    positions = np.indices(counts).reshape(len(image_shape), -1) * stride
    return np.asarray(np.ravel_multi_index(tuple(positions), image_shape))


class Convolution:
    """A convolution with a bias, followed by a ReLU unless `relu` is False.

    Parameters
    ----------
    window_starts : (outputs,)
        The first input pixel of the window that each output pixel reads.
    taps : (taps,)
        The offset of each pixel of a window.
    output_pixels : (outputs,)
        Where each result is written.
    weights : (taps, input channels, output channels)
        The convolution's weights, in float32.
    bias : (output channels,)
        Its bias, in float32.
    """

    def __init__(
        self,
        window_starts: IndexArray,
        taps: IndexArray,
        output_pixels: IndexArray,
        weights: FloatArray,
        bias: FloatArray,
        relu: bool = True,
    ) -> None:
        self.channels = len(bias)
        self._taps = taps
        self._weights = np.ascontiguousarray(weights)
        self._bias = bias
        self._floor = np.float32(0 if relu else -np.inf)
        self._work = len(window_starts) * weights.size // SIMD_SPEED_UP

        # The last group is filled up with the first pixels, which are then computed twice.
        group_size = max(SUMS_IN_REGISTERS // self.channels, MIN_PIXELS_TOGETHER)
        group_size = min(group_size, MAX_PIXELS_TOGETHER)
        group_count = math.ceil(len(window_starts) / group_size)
        self._window_starts = np.resize(window_starts, (group_count, group_size))
        self._output_pixels = np.resize(output_pixels, (group_count, group_size))
        self._static_sizes = static_size(group_size), static_size(self.channels)

    def __call__(self, image: FloatArray, output: FloatArray) -> FloatArray:
        """Convolve `image` into `output`, and return that. Both are float32 (pixels, channels)."""
        run_threaded(
            _convolve_groups,
            len(self._window_starts),
            self._work,
            self._window_starts,
            self._output_pixels,
            self._taps,
            self._weights,
            self._bias,
            self._floor,
            image,
            output,
            *self._static_sizes,
        )
        return output


@kernel
def _convolve_groups(
    start: int,
    stop: int,
    window_starts: IndexArray,
    output_pixels: IndexArray,
    taps: IndexArray,
    weights: FloatArray,
    bias: FloatArray,
    floor: float,
    image: FloatArray,
    output: FloatArray,
    group_pixels: StaticSize,
    output_channels: StaticSize,
) -> None:
    """Compute the groups of output pixels from `start` to `stop`, with the channels in SIMD."""
    group_size = len(group_pixels)
    channel_count = len(output_channels)
    input_channel_count = weights.shape[1]
    pixel_stride = image.shape[1]
    windows = pointer(window_starts)
    flat_weights = pointer(weights)
    inputs = pointer(image)
    outputs = pointer(output)
    sums = stack_array(weights, group_pixels, output_channels)

    for group in range(start, stop):
        first = group * group_size
        for pixel in range(group_size):
            for channel in range(channel_count):
                sums[pixel * channel_count + channel] = bias[channel]
        for tap in range(len(taps)):
            for channel in range(input_channel_count):
                input_offset = taps[tap] * pixel_stride + channel
                weights_start = (tap * input_channel_count + channel) * channel_count
                for pixel in range(group_size):
                    value = inputs[windows[first + pixel] * pixel_stride + input_offset]
                    sums_start = pixel * channel_count
                    add_scaled(
                        sums, sums_start, value, flat_weights, weights_start, output_channels
                    )
        for pixel in range(group_size):
            output_start = output_pixels[group, pixel] * channel_count
            for channel in range(channel_count):
                outputs[output_start + channel] = max(sums[pixel * channel_count + channel], floor)
