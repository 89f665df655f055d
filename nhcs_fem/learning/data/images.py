"""The images that a model is trained on.

An image parameter has a list of files. This module divides them among the training, validation and
test sets, and makes more images from the same files by mirroring and shifting them.

An *image parameter* is a picture, such as a micrograph or a CT scan, that the problem's formulas
read as a function of position.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.images import Image, as_image
from nhcs_fem.case.formulas.parameter_table import Parameter
from nhcs_fem.learning.data.streams import TEST_STREAM, VALIDATION_STREAM
from nhcs_fem.learning.out_of_distribution.distribution import MIN_IMAGE_FILES
from nhcs_fem.utils.errors import InputError

# The validation set and the test set each take this fraction of the files, up to this number.
HELD_OUT_FRACTION = 0.125
MAX_HELD_OUT_FILES = 32


def varied_image_names(case: Case) -> list[str]:
    """Return the names of the image parameters on which the case's solution depends.

    Raises
    ------
    InputError
        If one of them has no files to train on.
    """
    keys = {*case.law.region_keys, *case.law.boundary_keys}
    used_parameters = case.parameters_in(keys) | case.shape_parameters
    names = sorted(case.image_parameters & used_parameters)
    for name in names:
        if not case.parameters[name].files:
            raise InputError(
                f"{case.message_prefix}training needs images for {name}. "
                'Give it files = "scans/*.png".'
            )
    return names


def few_files_warnings(case: Case) -> list[str]:
    """Return a warning for each image parameter that has too few files to hold any out."""
    return [
        f"{name} has fewer than {MIN_IMAGE_FILES} files, so none was held out: "
        "the model serves those images alone."
        for name in varied_image_names(case)
        if len(case.parameters[name].files or ()) < MIN_IMAGE_FILES
    ]


def finest_image_shape(case: Case) -> tuple[int, ...]:
    """Return the largest number of pixels along each axis, or () if the case uses no image.

    Only the first few files of each image parameter are opened.
    """
    axis_count = len(case.mesh.frame)
    shapes = []
    for name in varied_image_names(case):
        parameter = case.parameters[name]
        for path in (parameter.files or ())[:MIN_IMAGE_FILES]:
            image = as_image(path, axis_count, f"Parameter {name}", parameter.has_labels)
            shapes.append(image.shape)
    return tuple(max(pixel_counts) for pixel_counts in zip(*shapes, strict=True))


def stream_images(
    parameter: Parameter, axis_count: int, error_context: str, seed: int, stream: int
) -> Iterator[Image]:
    """Yield the images of one set, without end.

    The first pass yields the set's own files. Later passes yield them again, mirrored and shifted
    at random, so that each feature of an image falls in other cells. If there are too few files to
    hold any out, every set has all of them, and they are never altered.

    Two parameters with equally many files keep in step, so their images stay paired.

    Parameters
    ----------
    parameter
        The image parameter, which has the files.
    axis_count
        The number of axes that an image must have.
    error_context
        How a message about a bad file names the parameter.
    seed
        The seed of the training, which fixes how the files are divided.
    stream
        Says which set is meant. All but the validation and test streams have the training files.
    """
    files = parameter.files or ()
    has_many_files = len(files) >= MIN_IMAGE_FILES
    file_order = np.random.default_rng(seed).permutation(len(files)).tolist()
    if has_many_files:
        file_order = _files_of_stream(file_order, stream)
    random = np.random.default_rng([seed, stream])
    for pass_number in itertools.count():
        for index in file_order:
            image = as_image(files[index], axis_count, error_context, parameter.has_labels)
            if pass_number > 0 and has_many_files:
                image = _mirror_and_shift(image, axis_count, random)
            yield image


def _files_of_stream(shuffled_files: list[int], stream: int) -> list[int]:
    held_out_count = min(round(HELD_OUT_FRACTION * len(shuffled_files)), MAX_HELD_OUT_FILES)
    if stream == VALIDATION_STREAM:
        return shuffled_files[:held_out_count]
    if stream == TEST_STREAM:
        return shuffled_files[held_out_count : 2 * held_out_count]
    return shuffled_files[2 * held_out_count :]


def _mirror_and_shift(image: Image, axis_count: int, random: np.random.Generator) -> Image:
    """Mirror an image along some random axes, and shift it cyclically by a random offset."""
    mirrored_axes = tuple(np.flatnonzero(random.random(axis_count) < 0.5).tolist())
    mirrored = np.flip(image.levels, mirrored_axes)
    offsets = tuple((random.random(axis_count) * image.levels.shape).astype(int))
    shifted = np.roll(mirrored, offsets, range(axis_count))
    return Image(np.ascontiguousarray(shifted), image.white)
