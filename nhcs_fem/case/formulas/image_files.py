"""Finding an image parameter's files, and decoding each into the numbers that it stores.

NumPy reads .npy files, `tiff.py` reads TIFF, and Pillow reads PNG, JPEG and BMP.
"""

import glob
import math
import os
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nhcs_fem.case.formulas.stored_image import (
    StoredImage,
    check_page_count,
    check_pixel_count,
    oversize_error,
    transparency_error,
)
from nhcs_fem.case.formulas.tiff import TIFF_SIGNATURES, read_tiff
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

if TYPE_CHECKING:
    from PIL.Image import Image as PillowImage

MAX_FILES = 100_000
PILLOW_FORMATS = ("PNG", "JPEG", "BMP")
_NPY_SIGNATURE = b"\x93NUMPY"
_HEADER_LENGTH = 32
_PNG_BIT_DEPTH_OFFSET = 24  # in the header


def find_image_files(files: object, error_context: str) -> tuple[str, ...]:
    """List the absolute paths that a name, a pattern with *, or a list of those stands for."""
    patterns: list[Any] = list(files) if isinstance(files, list | tuple) else [files]
    if not patterns or not all(isinstance(pattern, str | os.PathLike) for pattern in patterns):
        raise InputError(
            f'{error_context} must be a name such as "scans/*.png", or a list of names.'
        )
    paths: list[str] = []
    for pattern in map(os.fspath, patterns):
        matches = _match_files(pattern)
        if not matches:
            raise InputError(f"{error_context}: no file matches {pattern}. Check the path.")
        paths += matches
    if len(paths) > MAX_FILES:
        raise InputError(f"{error_context} names {len(paths):,} files; the limit is {MAX_FILES:,}.")
    return tuple(dict.fromkeys(paths))


def _match_files(pattern: str) -> list[str]:
    """Take a pattern as a file's name, or else as a glob, whose suffix may be in either case."""
    if os.path.isfile(pattern):  # noqa: PTH113
        names = [pattern]
    else:
        names = _glob(pattern) or _glob(_with_caseless_suffix(pattern))
    return [str(Path(name).absolute()) for name in names if Path(name).is_file()]


def _glob(pattern: str) -> list[str]:
    return sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207


def _with_caseless_suffix(pattern: str) -> str:
    """Turn *.png into *.[pP][nN][gG]."""

    def either_case(suffix: re.Match[str]) -> str:
        return "".join(f"[{letter.lower()}{letter.upper()}]" for letter in suffix[0])

    return re.sub(r"(?<=\.)[A-Za-z]+$", either_case, pattern)


def read_image_file(path: Path, axis_count: int) -> StoredImage:
    """Read a file for a mesh with two or three axes. Its content tells its format."""
    with path.open("rb") as file:
        header = file.read(_HEADER_LENGTH)
    try:
        if header.startswith(_NPY_SIGNATURE):
            return StoredImage(np.load(path, mmap_mode="r", allow_pickle=False))
        with warnings.catch_warnings(action="ignore"):
            if header.startswith(TIFF_SIGNATURES):
                return read_tiff(path, axis_count)
            return _read_with_pillow(path, axis_count, header)
    except InputError:
        raise
    except Exception as error:  # A decoder may raise almost anything for a damaged file.
        raise InputError(
            f"{path} is not an intact PNG, TIFF, JPEG, BMP or .npy file of numbers. Save it again."
        ) from error


def _read_with_pillow(path: Path, axis_count: int, header: bytes) -> StoredImage:
    from PIL import Image, ImageOps

    try:
        file = Image.open(path, formats=PILLOW_FORMATS)
    except Image.DecompressionBombError as error:
        raise oversize_error(str(path)) from error
    with file:
        check_pixel_count(file.width * file.height, str(path))
        check_page_count(1, axis_count, path)
        picture = ImageOps.exif_transpose(file)
        is_lossy = file.format not in ("PNG", "BMP")
        file_bits = header[_PNG_BIT_DEPTH_OFFSET] if file.format == "PNG" else 8
    return _extract_numbers(picture, file_bits, is_lossy, path)


def _extract_numbers(
    picture: "PillowImage", file_bits: int, is_lossy: bool, path: Path
) -> StoredImage:
    """Recover the numbers that the file stores.

    Pillow's mode is "P" for a palette, "1" for black and white, "L" for grey levels of up to 8
    bits, and "I" or "I;16" for those of 16.
    """
    if picture.mode == "P":
        picture.apply_transparency()
        palette = np.array(picture.getpalette("RGBA"), np.uint8).reshape(-1, 4)
        return StoredImage(np.asarray(picture), bits=8, palette=palette)
    is_16_bit = picture.mode.startswith("I")
    if picture.mode not in ("1", "L", "RGB", "RGBA") and not is_16_bit:
        picture = picture.convert("RGBA")
    values = np.asarray(picture)
    bits = 16 if is_16_bit else 8
    if picture.mode == "L" and file_bits < 8:  # Pillow has stretched these to 8 bits.
        values = values // (255 // (2**file_bits - 1))
        bits = file_bits
    _check_transparent_value(picture, values, path)
    if picture.mode == "1":
        return StoredImage(values)
    return StoredImage(values.astype(f"u{math.ceil(bits / 8)}"), bits, is_lossy=is_lossy)


def _check_transparent_value(picture: "PillowImage", values: Array, path: Path) -> None:
    """Refuse a PNG that names one grey level or colour as transparent, and has a pixel of it."""
    transparent_value = picture.info.get("transparency")
    if transparent_value is None:
        return
    if picture.mode == "1":
        transparent_value = bool(transparent_value)
    if (np.atleast_3d(values) == transparent_value).all(axis=2).any():
        raise transparency_error(path)
