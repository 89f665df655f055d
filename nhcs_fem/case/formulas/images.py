"""Micrographs and scans as fields: constant in each pixel, with grey levels from 0 to 1 or with labels."""

import glob
import hashlib
import math
import os
import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.image_files import (
    StoredImage,
    check_size,
    read_image_file,
    transparency_error,
)
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import kernel, pointer
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import check_readable

MAX_BYTES = 2**31
MAX_FILES = 100_000
MAX_LABEL = 2**53  # beyond which float64 cannot tell one whole number from the next
KEPT_BYTES = 4 * 2**20  # a file up to this size stays decoded for the next query
MAX_PHASES = 8
NARROW_RANGE = 1 / 8  # A file that uses no more than this share of its range probably holds labels.
LUMA = np.array([299, 587, 114], np.uint32)  # of red, green and blue, in thousandths (ITU-R BT.601)


@dataclass(frozen=True, eq=False)
class Image:
    """Laid out as its file is: slices by ascending z, rows from the top, columns from the left."""

    levels: Array  # of any type, so that a large scan stays small
    white: float
    narrow_range_note: str = (
        ""  # how little of its range its file uses, in words, if that is worth a warning
    )

    @property
    def shape(self) -> tuple[int, ...]:
        """Pixels along x, y and perhaps z."""
        return tuple(self.levels.shape[::-1])

    def grey_levels(self, pixels: Array) -> Array:
        """Of some pixels, numbered as `pixel_at` does."""
        return np.asarray(np.divide(self.levels.take(pixels), self.white, dtype=float))

    @cached_property
    def phases(self) -> tuple[Array, Array] | None:
        """Its grey levels, and which of them each pixel has; None unless they are as few as a segmented image's."""
        levels = self.levels.reshape(-1)
        index = np.empty(len(levels), np.uint8)
        found = _indexed(levels, index, np.empty(MAX_PHASES, levels.dtype))
        return (np.divide(found, self.white, dtype=float), index) if len(found) else None

    def resampled(self, shape: tuple[int, ...]) -> "Image":
        """At the centres of other pixels."""
        if shape == self.shape:
            return self
        picks = (
            (np.arange(new) * 2 + 1) * old // (2 * new)
            for new, old in zip(shape, self.shape, strict=True)
        )
        return Image(self.levels[np.ix_(*list(picks)[::-1])], self.white)

    @cached_property
    def digest(self) -> str:
        """Of what it shows, whatever its file's format."""
        if self.levels.min() < 0 or self.levels.max() > self.white:  # These are labels.
            grey = self.levels.astype("<i8")
        else:
            grey = np.round(np.divide(self.levels, self.white / 65535, dtype=np.float32)).astype(
                "<u2"
            )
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
        if not (
            matches := [str(Path(match).absolute()) for match in matches if Path(match).is_file()]
        ):
            raise InputError(f"{where}: no file matches {name}. Check the path.")
        found += matches
    if len(found) > MAX_FILES:
        raise InputError(f"{where} names {len(found):,} files; the limit is {MAX_FILES:,}.")
    return tuple(dict.fromkeys(found))


def _any_case(pattern: str) -> str:
    """So that *.png finds .PNG."""
    return re.sub(
        r"(?<=\.)[A-Za-z]+$",
        lambda end: "".join(f"[{c.lower()}{c.upper()}]" for c in end[0]),
        pattern,
    )


def is_level(text: str) -> bool:
    """Whether a query's text is one grey level, and no path."""
    return (
        re.fullmatch(r"\s*[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?\s*", text) is not None
    )


def as_image(value: Any, axes: int, where: str, labels: bool = False) -> Image:
    """Interpret what a query gives: a path, an array, or one grey level. With `labels`, its numbers are not scaled."""
    if isinstance(value, Image):
        return value
    if isinstance(value, os.PathLike) or (isinstance(value, str) and not is_level(value)):
        path = Path(os.fspath(value).strip())
        try:
            check_readable(path, MAX_BYTES)
            status = path.stat()
            read = _kept if status.st_size <= KEPT_BYTES else _read
            return read(path, axes, labels, status.st_mtime_ns, status.st_ino)
        except InputError as error:
            raise InputError(f"{where}: {error}") from error
    try:
        array = np.asarray(float(value) if isinstance(value, str | int) else value)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{where} must be an image's path, or an array of grey levels.") from error
    return _converted(
        StoredImage(array.reshape((1,) * axes) if array.ndim == 0 else array), axes, labels, where
    )


def _read(path: Path, axes: int, labels: bool, *_version: int) -> Image:
    return _converted(read_image_file(path, axes), axes, labels, str(path))


_kept = lru_cache(4)(_read)


def _converted(stored: StoredImage, axes: int, labels: bool, name: str) -> Image:
    """Check an image's shape, and turn its numbers into labels or grey levels."""
    values = stored.values
    is_colour = values.ndim == axes + 1 and values.shape[-1] in (3, 4)
    if values.dtype.kind not in "buif" or values.ndim != axes + is_colour or not values.size:
        layout = "(rows, columns)" if axes == 2 else "(slices, rows, columns)"
        raise InputError(
            f"{name} must be numbers of shape {layout} on this mesh, not {values.dtype} {values.shape}."
        )
    check_size(math.prod(values.shape[:axes]), name)
    plain_type = {"?": np.uint8, "e": np.float32, "g": float}.get(
        values.dtype.char, values.dtype.newbyteorder("=")
    )
    stored = stored._replace(values=np.array(values, plain_type, order="C"))
    if labels:
        return _label_image(stored, is_colour, name)
    if stored.palette is not None:
        return _grey_image(
            StoredImage(stored.palette.take(stored.values, axis=0, mode="clip"), 8), True, name
        )
    return _grey_image(stored, is_colour, name)


def _label_image(stored: StoredImage, is_colour: bool, name: str) -> Image:
    values = stored.values
    if stored.is_lossy:
        raise InputError(
            f"{name} is compressed as JPEG, which changes its numbers. Save labels as PNG or TIFF."
        )
    if is_colour:
        if (values[..., 1:3] != values[..., :1]).any():
            raise InputError(
                f"{name} is in colour, so it stores no labels. Save it as grey levels, or with a palette."
            )
        if values.shape[-1] == 4 and values[..., 3].min() < max(values[..., 3].max(), 1):
            raise transparency_error(name)
        values = np.ascontiguousarray(values[..., 0])
    is_whole = values.dtype.kind != "f" or (values == np.floor(values)).all()
    if not is_whole or max(-float(values.min()), float(values.max())) > MAX_LABEL:
        raise InputError(
            f"{name} has values from {values.min():g} to {values.max():g}, but labels are whole numbers of at most "
            f"{MAX_LABEL:,}. For grey levels, remove labels = true."
        )
    return Image(values, 1.0)


def _grey_image(stored: StoredImage, is_colour: bool, name: str) -> Image:
    """Scale whole numbers by their range. An array that has only 0 and 1 is a mask, and so is a signed file."""
    values = stored.values
    least = float(values.min())
    most = float(values.max())
    bits = stored.bits
    is_signed = values.dtype.kind == "i"
    if bits is None and values.dtype.kind == "u" and values.itemsize <= 2 and most > 1:
        bits = 8 * values.itemsize
    if is_signed and least >= 0 and most <= 1:
        bits = None
    white = 1.0 if bits is None else 2.0**bits - 1
    lowest = -(white + 1) / 2 if is_signed and bits else 0.0
    if not (least >= lowest and most <= lowest + white):
        raise InputError(
            f"{name} has {values.dtype} values from {least:g} to {most:g}. Grey levels run from 0 to 1, unless they "
            "are unsigned, of 8 or 16 bits. To use whole numbers as they are, give the parameter labels = true."
        )
    if is_colour and values.shape[-1] == 4:
        if values[..., 3].min() < white:
            raise transparency_error(name)
        most = float(values[..., :3].max())

    narrow_range = ""
    if bits and most > least and most - (least if is_signed else 0) <= NARROW_RANGE * white:
        narrow_range = (
            f"stores only the numbers {least:g} to {most:g} of {lowest:g} to {lowest + white:g}, so its grey levels "
            f"differ by just {(most - least) / white:.2g}"
        )
    if lowest:
        values = (values.astype(np.int32) - int(lowest)).astype(f"u{values.itemsize}")
    if stored.white_is_zero:
        values = values.dtype.type(white) - values
    if is_colour:
        return Image(values[..., :3] @ LUMA, 1000 * white, narrow_range)
    return Image(values, white, narrow_range)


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
