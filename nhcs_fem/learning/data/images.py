"""The images of a training: which files each set has, and more images from the same files."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.images import Image, as_image
from nhcs_fem.case.formulas.parameters import Parameter
from nhcs_fem.learning.out_of_distribution.distribution import FEWEST_FILES
from nhcs_fem.utils.errors import InputError

HELD_OUT, MOST_HELD_OUT = 0.125, 32  # of the files, for each of two sets
VALIDATION_STREAM, TEST_STREAM = 2, 3  # the streams of those


def varied_image_names(case: Case) -> list[str]:
    """The images on which its answers depend. Each must have files."""
    names = sorted(
        case.image_parameters
        & (
            case.parameters_in({*case.law.region_keys, *case.law.boundary_keys})
            | case.shape_parameters
        )
    )
    if missing := [name for name in names if not case.parameters[name].files]:
        raise InputError(
            f'{case.message_prefix}training needs images for {missing[0]}. Give it files = "scans/*.png".'
        )
    return names


def few_files_warnings(case: Case) -> list[str]:
    """What a report must say of them."""
    return [
        f"{name} has fewer than {FEWEST_FILES} files, so none was held out: the model serves those images alone."
        for name in varied_image_names(case)
        if len(case.parameters[name].files or ()) < FEWEST_FILES
    ]


def finest_image_shape(case: Case) -> tuple[int, ...]:
    """The most pixels along each axis, among the first few files of its images; nothing if it has none."""
    shapes = []
    for name in varied_image_names(case):
        parameter = case.parameters[name]
        for path in (parameter.files or ())[:FEWEST_FILES]:
            shapes.append(
                as_image(
                    path, len(case.mesh.frame), f"Parameter {name}", parameter.has_labels
                ).shape
            )
    return tuple(map(max, zip(*shapes, strict=True)))


def stream_images(
    parameter: Parameter, axis_count: int, error_context: str, seed: int, stream: int
) -> Iterator[Image]:
    """A set's own files in turn; then the same again, mirrored and rolled round, so that other cells meet them.

    Two parameters with equally many files keep in step.
    """
    files = parameter.files or ()
    order, held = (
        np.random.default_rng(seed).permutation(len(files)),
        min(round(HELD_OUT * len(files)), MOST_HELD_OUT),
    )
    if many := len(files) >= FEWEST_FILES:
        order = {VALIDATION_STREAM: order[:held], TEST_STREAM: order[held : 2 * held]}.get(
            stream, order[2 * held :]
        )
    random = np.random.default_rng([seed, stream])
    for turn in count():
        for index in order.tolist():
            image = as_image(files[index], axis_count, error_context, parameter.has_labels)
            if turn and many:
                mirrored = np.flip(
                    image.levels, tuple(np.flatnonzero(random.random(axis_count) < 0.5))
                )
                steps = tuple((random.random(axis_count) * image.levels.shape).astype(int))
                image = Image(
                    np.ascontiguousarray(np.roll(mirrored, steps, range(axis_count))), image.white
                )
            yield image
