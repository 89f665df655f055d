"""Micrographs and scans as fields: constant in each pixel, with grey levels from 0 to 1."""

import glob
import hashlib
import math
import os
import re
import warnings
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from nhcs_fem.support.arrays import Array
from nhcs_fem.support.compiled import kernel, pointer
from nhcs_fem.support.errors import InputError
from nhcs_fem.support.files import check_readable

MAX_PIXELS, MAX_BYTES, MAX_FILES = 512**3, 2**31, 100_000
KEPT_BYTES = 4 * 2**20  # a file up to this size stays decoded for the next query
MOST_PHASES = 8
FORMATS = ("PNG", "TIFF", "JPEG", "BMP")
LUMA = np.array([299, 587, 114], np.uint32)  # of red, green and blue, in thousandths (ITU-R BT.601)


@dataclass(frozen=True, eq=False)
class Image:
    """Laid out as its file is: slices by ascending z, rows from the top, columns from the left."""

    levels: Array  # of any type, so that a large scan stays small
    white: float

    @property
    def shape(self) -> tuple[int, ...]:
        """Pixels along x, y and perhaps z."""
        return tuple(self.levels.shape[::-1])

    def grey(self, pixels: Array) -> Array:
        """Of some pixels, numbered as `pixel_at` does."""
        return np.asarray(np.divide(self.levels.take(pixels), self.white, dtype=float))

    @cached_property
    def palette(self) -> tuple[Array, Array] | None:
        """Its grey levels, and which of them each pixel has; None unless they are as few as a segmented image's."""
        levels = self.levels.reshape(-1)
        index = np.empty(len(levels), np.uint8)
        found = _indexed(levels, index, np.empty(MOST_PHASES, levels.dtype))
        return (np.divide(found, self.white, dtype=float), index) if len(found) else None

    def resampled(self, shape: tuple[int, ...]) -> "Image":
        """At the centres of other pixels."""
        if shape == self.shape:
            return self
        picks = ((np.arange(new) * 2 + 1) * old // (2 * new) for new, old in zip(shape, self.shape, strict=True))
        return Image(self.levels[np.ix_(*list(picks)[::-1])], self.white)

    @cached_property
    def digest(self) -> str:
        """Of what it shows, whatever its file's format."""
        grey = np.round(np.divide(self.levels, self.white / 65535, dtype=np.float32)).astype("<u2")
        return hashlib.sha256(repr(self.shape).encode() + grey.tobytes()).hexdigest()[:16]


def pixel_at(shares: Array, shape: tuple[int, ...]) -> Array:
    """The pixel of each place (..., axes), given as shares of the box. Beyond the box it is the nearest."""
    index = np.clip(np.floor(shares * shape), 0, np.array(shape) - 1).astype(np.int64)
    index[..., 1] = shape[1] - 1 - index[..., 1]
    return np.asarray(index @ np.cumprod([1, *shape[:-1]]))


def image_files(given: Any, where: str) -> tuple[str, ...]:
    """The files that a name, a pattern with * or a list of those stands for."""
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError(f'{where} must be a name such as "scans/*.png", or a list of names.')
    found: list[str] = []
    for name in map(os.fspath, names):
        matches = [name] if os.path.isfile(name) else sorted(glob.glob(name, recursive=True))  # noqa: PTH113, PTH207
        matches = matches or sorted(glob.glob(_any_case(name), recursive=True))  # noqa: PTH207
        if not (matches := [str(Path(match).absolute()) for match in matches if Path(match).is_file()]):
            raise InputError(f"{where}: no file matches {name}. Check the path.")
        found += matches
    if len(found) > MAX_FILES:
        raise InputError(f"{where} names {len(found):,} files; the limit is {MAX_FILES:,}.")
    return tuple(dict.fromkeys(found))


def _any_case(pattern: str) -> str:
    """So that *.png finds .PNG."""
    return re.sub(r"(?<=\.)[A-Za-z]+$", lambda end: "".join(f"[{c.lower()}{c.upper()}]" for c in end[0]), pattern)


def is_level(text: str) -> bool:
    """Whether a query's text is one grey level, and no path."""
    return re.fullmatch(r"\s*[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?\s*", text) is not None


def image_of(value: Any, axes: int, where: str) -> Image:
    """Interpret what a query gives: a path, an array, or one grey level."""
    if isinstance(value, Image):
        return value
    if isinstance(value, os.PathLike) or (isinstance(value, str) and not is_level(value)):
        path = Path(os.fspath(value).strip())
        try:
            check_readable(path, MAX_BYTES)
            status = path.stat()
            return (_kept if status.st_size <= KEPT_BYTES else _read)(path, axes, status.st_mtime_ns, status.st_ino)
        except InputError as error:
            raise InputError(f"{where}: {error}") from error
    try:
        array = np.asarray(float(value) if isinstance(value, str | int) else value)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{where} must be an image's path, or an array of grey levels.") from error
    return _from_array(array.reshape((1,) * axes) if array.ndim == 0 else array, axes, where, True)


def _read(path: Path, axes: int, *_version: int) -> Image:
    with path.open("rb") as file:
        numpy = file.read(6) == b"\x93NUMPY"
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False) if numpy else _decoded(path, axes)
    except InputError:
        raise
    except Exception as error:  # a decoder raises almost anything for a damaged file
        raise InputError(f"{path} is no whole PNG, TIFF, JPEG, BMP or .npy file of numbers. Save it again.") from error
    return _from_array(array, axes, str(path), numpy)


_kept = lru_cache(4)(_read)


def _decoded(path: Path, axes: int) -> Array:
    from PIL import Image as Pillow
    from PIL import ImageOps, ImageSequence

    try:
        with warnings.catch_warnings(action="ignore"), Pillow.open(path, formats=FORMATS) as file:
            count = getattr(file, "n_frames", 1) if file.format == "TIFF" else 1
            _check_size(count * file.width * file.height, str(path))
            if (count > 1) != (axes == 3):
                needs = (
                    "a solid needs a TIFF with a page for each slice, or a .npy" if axes == 3 else "the mesh is flat"
                )
                raise InputError(f"{path} has {count} page{'s' * (count > 1)}, but {needs}.")
            pages = []
            for page in ImageSequence.Iterator(file) if count > 1 else [file]:
                page = ImageOps.exif_transpose(page)
                plain = page.mode in ("1", "L", "RGB", "RGBA", "F") or page.mode.startswith("I")
                pages.append(np.asarray(page if plain else page.convert("RGBA")))
    except Pillow.DecompressionBombError:
        _check_size(MAX_PIXELS + 1, str(path))
    return np.stack(pages) if axes == 3 else pages[0]


def _check_size(pixels: int, name: str) -> None:
    if pixels > MAX_PIXELS:
        raise InputError(f"{name} is larger than the limit of {MAX_PIXELS:,} pixels. Crop it, or scale it down.")


def _from_array(array: Array, axes: int, name: str, masks: bool) -> Image:
    """With `masks`, whole numbers that are all 0 or 1 are black and white."""
    coloured = array.ndim == axes + 1 and array.shape[-1] in (3, 4)
    if array.dtype.kind not in "buif" or array.ndim != axes + coloured or not array.size:
        layout = "(rows, columns)" if axes == 2 else "(slices, rows, columns)"
        raise InputError(f"{name} must be numbers of shape {layout} on this mesh, not {array.dtype} {array.shape}.")
    _check_size(math.prod(array.shape[:axes]), name)
    plain = {"?": np.uint8, "e": np.float32, "g": float}.get(array.dtype.char, array.dtype.newbyteorder("="))
    array, kind = np.array(array, plain, order="C"), array.dtype.kind
    least, most = array.min(), array.max()
    scaled = kind == "u" and array.itemsize <= 2 and not (masks and most <= 1)
    white = 256.0**array.itemsize - 1 if scaled else 1.0
    if not (least >= 0 and most <= white):
        raise InputError(
            f"{name} has {array.dtype} values from {least:g} to {most:g}. Grey levels run from 0 to 1, unless they "
            "are unsigned, of 8 or 16 bits."
        )
    if not coloured:
        return Image(array, white)
    if array.shape[-1] == 4 and array[..., 3].min() < white:
        raise InputError(f"{name} has transparent pixels, which have no grey level. Give it a background.")
    return Image(array[..., :3] @ LUMA, 1000 * white)


@kernel
def _indexed(levels: Array, index: Array, found: Array) -> Array:
    """A pass for each level, since such passes vectorise."""
    grey, out, pixel = pointer(levels), pointer(index), 0
    index[:] = len(found)
    for phase in range(len(found)):
        level, left = grey[pixel], 0
        found[phase] = level
        for i in range(len(levels)):
            out[i] = phase if grey[i] == level else out[i]
            left += out[i] == len(found)
        if left == 0:
            return found[: phase + 1]
        if phase and left > len(levels) - len(levels) // 8:
            break
        while out[pixel] < len(found):
            pixel += 1
    return found[:0]
