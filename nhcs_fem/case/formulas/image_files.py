"""Decoding an image file into the numbers that it stores. tifffile reads TIFF, and Pillow the other pictures."""

import logging
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

MAX_PIXELS = 512**3
PICTURE_FORMATS = ("PNG", "JPEG", "BMP")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_DEPTH_BYTE = 24
# For each value of TIFF's orientation tag: whether rows and columns are swapped, and the axes that are then reversed.
_ORIENTATIONS = {
    2: (False, (2,)), 3: (False, (1, 2)), 4: (False, (1,)),
    5: (True, ()), 6: (True, (2,)), 7: (True, (1, 2)), 8: (True, (1,)),
}  # fmt: skip


class StoredImage(NamedTuple):
    """An image's own numbers, upright, and what they mean."""

    values: Array  # (rows, columns) or (slices, rows, columns); colour has a last axis of 3, or of 4 with its opacity
    bits: int | None = (
        None  # of each whole number, if the file gives it a range; an array has that of its type
    )
    white_is_zero: bool = False
    palette: Array | None = None  # (entries, 3 or 4), if the values are indices into it
    is_lossy: bool = False


def check_size(pixels: int, name: str) -> None:
    if pixels > MAX_PIXELS:
        raise InputError(
            f"{name} is larger than the limit of {MAX_PIXELS:,} pixels. Crop it, or scale it down."
        )


def read_image_file(path: Path, axes: int) -> StoredImage:
    """Read a file for a mesh with two or three `axes`. Its format is told by its content."""
    with path.open("rb") as file:
        head = file.read(32)
    try:
        if head.startswith(b"\x93NUMPY"):
            return StoredImage(np.load(path, mmap_mode="r", allow_pickle=False))
        with warnings.catch_warnings(action="ignore"):
            return (
                _read_tiff(path, axes)
                if head.startswith(_TIFF_MARKS)
                else _read_picture(path, axes, head)
            )
    except InputError:
        raise
    except Exception as error:  # A decoder raises almost anything for a damaged file.
        raise InputError(
            f"{path} is no whole PNG, TIFF, JPEG, BMP or .npy file of numbers. Save it again."
        ) from error


def _check_pages(count: int, axes: int, path: Path) -> None:
    if count > 1 and axes == 2:
        raise InputError(f"{path} has {count} pages, but the mesh is flat.")
    if count == 1 and axes == 3:
        raise InputError(
            f"{path} has 1 page, but a solid needs a TIFF with a page for each slice, or a .npy."
        )


def transparency_error(name: object) -> InputError:
    return InputError(
        f"{name} has transparent pixels, which have no grey level. Give it a background."
    )


def _read_picture(path: Path, axes: int, head: bytes) -> StoredImage:
    from PIL import Image, ImageOps

    try:
        file = Image.open(path, formats=PICTURE_FORMATS)
    except Image.DecompressionBombError:
        check_size(MAX_PIXELS + 1, str(path))
    with file:
        check_size(file.width * file.height, str(path))
        _check_pages(1, axes, path)
        picture = ImageOps.exif_transpose(file)
        is_lossy = file.format != "PNG" and file.format != "BMP"
        depth = head[_PNG_DEPTH_BYTE] if file.format == "PNG" else 8
    if picture.mode == "P":
        picture.apply_transparency()
        palette = np.array(picture.getpalette("RGBA"), np.uint8).reshape(-1, 4)
        return StoredImage(np.asarray(picture), 8, palette=palette)
    if picture.mode not in ("1", "L", "RGB", "RGBA") and not picture.mode.startswith("I"):
        picture = picture.convert("RGBA")
    values = np.asarray(picture)
    bits = 16 if picture.mode.startswith("I") else 8
    if picture.mode == "L" and depth < 8:  # Pillow has stretched these to 8 bits.
        values = values // (255 // (2**depth - 1))
        bits = depth
    clear_value = picture.info.get(
        "transparency"
    )  # PNG may name one grey level or colour as transparent.
    if clear_value is not None:
        clear_value = bool(clear_value) if picture.mode == "1" else clear_value
        if (np.atleast_3d(values) == clear_value).all(axis=2).any():
            raise transparency_error(path)
    if picture.mode == "1":
        return StoredImage(values)
    return StoredImage(values.astype(f"u{math.ceil(bits / 8)}"), bits, is_lossy=is_lossy)


class _Complaints(logging.Handler):
    """tifffile logs that a file is damaged, and then returns what it has of it."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += 1


def _read_tiff(path: Path, axes: int) -> StoredImage:
    import tifffile

    complaints = _Complaints()
    tifffile.logger().addHandler(complaints)
    try:
        with tifffile.TiffFile(path) as file:
            series = _full_size_series(file, path)
            page = series[0].keyframe
            slices = sum(_slice_count(stack, path) for stack in series)
            check_size(slices * page.imagelength * page.imagewidth, str(path))
            _check_pages(slices, axes, path)
            values = np.concatenate([_as_slices(stack) for stack in series])
            stored = _interpreted(_upright(values, page.tags.valueof("Orientation", 1)), page, path)
    finally:
        tifffile.logger().removeHandler(complaints)
    if complaints.count:
        raise InputError(
            f"{path} is no whole TIFF file: some of its pages are missing or damaged. Save it again."
        )
    return stored if axes == 3 else stored._replace(values=stored.values[0])


def _full_size_series(file: Any, path: Path) -> list[Any]:
    """List the stacks of pages that are no thumbnails."""
    series = [stack for stack in file.series if not stack.keyframe.is_reduced] or file.series
    if len({(stack.keyframe.shape, stack.dtype) for stack in series}) > 1:
        raise InputError(
            f"{path} has pages of different sizes or depths. Save one image, or one stack, to a file."
        )
    return series


def _slice_count(stack: Any, path: Path) -> int:
    """Count a stack's slices, and refuse one that also has channels or instants."""
    lengths = {
        axis: length for axis, length in zip(stack.axes, stack.shape, strict=True) if length > 1
    }
    page = stack.keyframe
    channels = lengths.get("C", 1)
    if page.photometric.name.startswith("MINIS") and not _has_opacity(page):
        channels *= page.samplesperpixel
    if channels > 1:
        raise InputError(
            f"{path} has {channels} channels, and a field takes one. Split the channels, and save the one that "
            "matters. If they are really slices, save them as slices."
        )
    stacked = [
        length
        for axis, length in zip(stack.axes, stack.shape, strict=True)
        if axis not in "YXS" and length > 1
    ]
    if len(stacked) > 1:
        raise InputError(
            f"{path} has the axes {stack.axes}, so it holds several stacks. Save one of them alone."
        )
    return math.prod(stacked)


def _has_opacity(page: Any) -> bool:
    """Tell whether a page's last sample is an alpha value."""
    return len(page.extrasamples) == 1 and page.extrasamples[0] != 0


def _as_slices(stack: Any) -> Array:
    """Read a stack. Shape: (slices, rows, columns, samples)."""
    values = stack.asarray().reshape(stack.shape)
    if "S" in stack.axes:
        values = np.moveaxis(values, stack.axes.index("S"), -1)
    page = stack.keyframe
    return np.asarray(values.reshape(-1, page.imagelength, page.imagewidth, page.samplesperpixel))


def _upright(values: Array, orientation: int) -> Array:
    is_swapped, reversed_axes = _ORIENTATIONS.get(orientation, (False, ()))
    return np.flip(values.swapaxes(1, 2) if is_swapped else values, reversed_axes)


def _interpreted(values: Array, page: Any, path: Path) -> StoredImage:
    """Apply a page's photometric interpretation to its samples, which have the shape (slices, rows, columns, n)."""
    model = page.photometric.name
    bits = None if values.dtype.kind in "bf" or values.itemsize > 2 else page.bitspersample
    is_lossy = page.compression.name in ("JPEG", "OJPEG")
    white = 1 if bits is None else 2**bits - 1
    if _has_opacity(page) and values[..., -1].min() < white:
        raise transparency_error(path)
    if model == "PALETTE":
        colours = page.colormap.T
        if (
            colours.max() < 256
        ):  # Some programs write a colour map of 8 bits, though the format has 16.
            colours = colours * 257
        return StoredImage(
            values[..., 0].astype(np.uint16), bits, palette=(colours >> 8).astype(np.uint8)
        )
    if model == "RGB" or (model == "YCBCR" and is_lossy):  # The JPEG decoder gives RGB.
        return StoredImage(values[..., :3], bits, is_lossy=is_lossy)
    if model == "SEPARATED" and values.shape[-1] >= 4 and bits:
        colours = (white - values[..., :3]) * (1 - values[..., 3:4] / white)
        return StoredImage(np.round(colours).astype(values.dtype), bits, is_lossy=is_lossy)
    if model in ("MINISBLACK", "MINISWHITE", "YCBCR"):
        return StoredImage(
            values[..., 0], bits, white_is_zero=model == "MINISWHITE", is_lossy=is_lossy
        )
    raise InputError(
        f"{path} has the colour model {model}, which is not supported. Save it as grey levels or as RGB."
    )
