"""What a decoder of image files returns, and the checks that all the decoders make."""

from pathlib import Path
from typing import NamedTuple

from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

MAX_PIXELS = 512**3  # A larger image is refused, which bounds the memory.


class StoredImage(NamedTuple):
    """An image's own numbers, turned upright, and what they mean.

    Attributes
    ----------
    values : (rows, columns) or (slices, rows, columns)
        The numbers. Colour adds a last axis of length 3, or of 4 with the opacity.
    bits
        The bit depth, if the file states one. For an array it is None, and the dtype decides.
    white_is_zero
        Whether larger numbers are darker.
    palette : (entries, 3 or 4)
        The colours, if the values are indices into them.
    is_lossy
        Whether compression has changed the numbers.
    """

    values: Array
    bits: int | None = None
    white_is_zero: bool = False
    palette: Array | None = None
    is_lossy: bool = False


def check_pixel_count(pixel_count: int, name: str) -> None:
    """Refuse an image with more than `MAX_PIXELS` pixels."""
    if pixel_count > MAX_PIXELS:
        raise oversize_error(name)


def check_page_count(page_count: int, axis_count: int, path: Path) -> None:
    """Refuse a stack of pages for a flat mesh, and a single page for a solid."""
    if page_count > 1 and axis_count == 2:
        raise InputError(f"{path} has {page_count} pages, but the mesh is flat.")
    if page_count == 1 and axis_count == 3:
        raise InputError(
            f"{path} has 1 page, but a solid needs a TIFF with a page for each slice, or a .npy."
        )


def oversize_error(name: str) -> InputError:
    """Make the error for an image that is too large."""
    return InputError(
        f"{name} is larger than the limit of {MAX_PIXELS:,} pixels. Crop it, or scale it down."
    )


def transparency_error(name: str | Path) -> InputError:
    """Make the error for an image that is not opaque."""
    return InputError(
        f"{name} has transparent pixels, which have no grey level. Give it a background."
    )
