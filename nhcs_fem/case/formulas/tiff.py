"""Decoding a TIFF file with tifffile.

A TIFF file has *pages*, each of them one picture, and tifffile groups them into *series* of one
shape. A series names its axes by letters: Y for rows, X for columns, S for the *samples* of a pixel
(such as red, green and blue), C for channels, and others for the axes along which pages are
stacked. A page's *photometric interpretation* says what its samples mean.
"""

import logging
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nhcs_fem.case.formulas.stored_image import (
    StoredImage,
    check_page_count,
    check_pixel_count,
    transparency_error,
)
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

# The first bytes of TIFF and of BigTIFF, each in both byte orders.
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

# tifffile's classes. It is imported late, and has few annotations.
_TiffFile = Any
_Series = Any
_Page = Any

# The axes of an array of shape (slices, rows, columns, samples).
_ROWS = 1
_COLUMNS = 2


class _Orientation(NamedTuple):
    """How to turn a stack of slices upright: swap rows with columns, and then reverse some axes."""

    is_transposed: bool
    reversed_axes: tuple[int, ...]


# By the value of the tag Orientation.
_ORIENTATIONS = {
    1: _Orientation(is_transposed=False, reversed_axes=()),
    2: _Orientation(is_transposed=False, reversed_axes=(_COLUMNS,)),
    3: _Orientation(is_transposed=False, reversed_axes=(_ROWS, _COLUMNS)),
    4: _Orientation(is_transposed=False, reversed_axes=(_ROWS,)),
    5: _Orientation(is_transposed=True, reversed_axes=()),
    6: _Orientation(is_transposed=True, reversed_axes=(_COLUMNS,)),
    7: _Orientation(is_transposed=True, reversed_axes=(_ROWS, _COLUMNS)),
    8: _Orientation(is_transposed=True, reversed_axes=(_ROWS,)),
}


class _ErrorCounter(logging.Handler):
    """Counts logged errors. tifffile only logs that a file is damaged, and returns what it has."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += 1


def read_tiff(path: Path, axis_count: int) -> StoredImage:
    """Read the one page of a file for a flat mesh, or its stack of pages for a solid."""
    import tifffile

    errors = _ErrorCounter()
    tifffile.logger().addHandler(errors)
    try:
        with tifffile.TiffFile(path) as file:
            stored = _read_stack(file, axis_count, path)
    finally:
        tifffile.logger().removeHandler(errors)
    if errors.count:
        raise InputError(
            f"{path} is not an intact TIFF file: some of its pages are missing or damaged. "
            "Save it again."
        )
    if axis_count == 3:
        return stored
    return stored._replace(values=stored.values[0])


def _read_stack(file: _TiffFile, axis_count: int, path: Path) -> StoredImage:
    """Check the file's size, and then read all its slices."""
    all_series = _full_size_series(file, path)
    page = all_series[0].keyframe
    slice_count = sum(_count_slices(series, path) for series in all_series)
    check_pixel_count(slice_count * page.imagelength * page.imagewidth, str(path))
    check_page_count(slice_count, axis_count, path)
    samples = np.concatenate([_read_slices(series) for series in all_series])
    return _interpret_samples(_turn_upright(samples, page), page, path)


def _full_size_series(file: _TiffFile, path: Path) -> list[_Series]:
    """List the series that are not thumbnails, and check that their pages are alike."""
    all_series = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    page_formats = {(series.keyframe.shape, series.dtype) for series in all_series}
    if len(page_formats) > 1:
        raise InputError(
            f"{path} has pages of different sizes or depths. "
            "Save one image, or one stack, to a file."
        )
    return all_series


def _count_slices(series: _Series, path: Path) -> int:
    """Count the slices of a series, and refuse one that also has channels or instants."""
    long_axes = [
        (axis, length) for axis, length in zip(series.axes, series.shape, strict=True) if length > 1
    ]
    page = series.keyframe
    channel_count = dict(long_axes).get("C", 1)
    is_grey = page.photometric.name.startswith("MINIS")
    if is_grey and not _has_opacity(page):
        channel_count *= page.samplesperpixel
    if channel_count > 1:
        raise InputError(
            f"{path} has {channel_count} channels, and a field takes one. Split the channels, and "
            "save the one that matters. If they are really slices, save them as slices."
        )
    stacking_lengths = [length for axis, length in long_axes if axis not in "YXS"]
    if len(stacking_lengths) > 1:
        raise InputError(
            f"{path} has the axes {series.axes}, so it holds several stacks. "
            "Save one of them alone."
        )
    return math.prod(stacking_lengths)


def _has_opacity(page: _Page) -> bool:
    """Tell whether a page's last sample is an alpha value."""
    return len(page.extrasamples) == 1 and page.extrasamples[0] != 0


def _read_slices(series: _Series) -> Array:
    """Read a series. Shape: (slices, rows, columns, samples)."""
    samples = series.asarray().reshape(series.shape)
    if "S" in series.axes:
        samples = np.moveaxis(samples, series.axes.index("S"), -1)
    page = series.keyframe
    return np.asarray(samples.reshape(-1, page.imagelength, page.imagewidth, page.samplesperpixel))


def _turn_upright(samples: Array, page: _Page) -> Array:
    orientation = _ORIENTATIONS.get(page.tags.valueof("Orientation", 1), _ORIENTATIONS[1])
    if orientation.is_transposed:
        samples = samples.swapaxes(_ROWS, _COLUMNS)
    return np.flip(samples, orientation.reversed_axes)


def _interpret_samples(samples: Array, page: _Page, path: Path) -> StoredImage:
    """Apply a page's photometric interpretation to samples (slices, rows, columns, samples)."""
    colour_model = page.photometric.name
    # Only whole numbers of up to 16 bits are taken to fill their type's range.
    has_range = samples.dtype.kind not in "bf" and samples.itemsize <= 2
    bits = page.bitspersample if has_range else None
    white = 1 if bits is None else 2**bits - 1
    is_lossy = page.compression.name in ("JPEG", "OJPEG")
    if _has_opacity(page) and samples[..., -1].min() < white:
        raise transparency_error(path)

    if colour_model == "PALETTE":
        return StoredImage(samples[..., 0].astype(np.uint16), bits, palette=_read_palette(page))
    if colour_model == "RGB" or (colour_model == "YCBCR" and is_lossy):  # JPEG decodes to RGB.
        return StoredImage(samples[..., :3], bits, is_lossy=is_lossy)
    if colour_model == "SEPARATED" and samples.shape[-1] >= 4 and bits:
        # The samples are amounts of cyan, magenta, yellow and black ink.
        colours = (white - samples[..., :3]) * (1 - samples[..., 3:4] / white)
        return StoredImage(np.round(colours).astype(samples.dtype), bits, is_lossy=is_lossy)
    if colour_model in ("MINISBLACK", "MINISWHITE", "YCBCR"):
        white_is_zero = colour_model == "MINISWHITE"
        return StoredImage(samples[..., 0], bits, white_is_zero=white_is_zero, is_lossy=is_lossy)
    raise InputError(
        f"{path} has the colour model {colour_model}, which is not supported. "
        "Save it as grey levels or as RGB."
    )


def _read_palette(page: _Page) -> Array:
    """Read a page's colour map, at 8 bits. Shape: (entries, 3)."""
    colours = page.colormap.T
    if colours.max() < 256:  # Some programs write a colour map of 8 bits, though TIFF's has 16.
        colours = colours * 257
    return np.asarray((colours >> 8).astype(np.uint8))
