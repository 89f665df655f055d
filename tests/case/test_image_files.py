"""Decoding the many forms of TIFF, and images of labels."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import nhcs_fem as nhcs
from nhcs_fem.case.formulas.images import as_image
from tests.support import LEFT, RIGHT, box

ORIENTATION_TAG = 274
GREY = np.random.default_rng(0).integers(0, 256, (6, 8), np.uint8)
LABELS = GREY % 3
COLOUR = np.dstack([GREY] * 3)
# Multiplying by 257 takes the range of 8 bits to that of 16.
REVERSED_COLOUR_MAP = np.tile(np.arange(255, -1, -1, dtype=np.uint16) * 257, (3, 1))
# The samples and the options of tifffile that store `GREY` in each form.
TIFF_FORMS = {
    "LZW": (GREY, {"compression": "lzw", "predictor": True}),
    "tiled BigTIFF": (GREY, {"tile": (16, 16), "bigtiff": True, "compression": "zstd"}),
    "planes": (np.stack([GREY] * 3), {"photometric": "rgb", "planarconfig": "separate"}),
    "16-bit colour": (COLOUR.astype(np.uint16) * 257, {"photometric": "rgb", "byteorder": ">"}),
    "opaque grey": (
        np.dstack([GREY, np.full_like(GREY, 255)]),
        {"photometric": "minisblack", "extrasamples": [2]},
    ),
    "palette": (255 - GREY, {"colormap": REVERSED_COLOUR_MAP}),
    "signed": ((GREY.astype(np.int32) * 257 - 2**15).astype(np.int16), {}),
    "inks": (np.dstack([0 * COLOUR, 255 - GREY]), {"photometric": "separated"}),
}


def read_levels(path, axis_count=2, has_labels=False):
    """Read a file's grey levels or labels, as a formula sees them."""
    image = as_image(path, axis_count, "scan", has_labels)
    return image.levels / image.white


@pytest.mark.parametrize("form", TIFF_FORMS)
def test_each_form_of_tiff_gives_the_same_grey_levels(tmp_path, form):
    samples, options = TIFF_FORMS[form]
    tifffile.imwrite(tmp_path / "a.tif", samples, **options)
    assert read_levels(tmp_path / "a.tif") == pytest.approx(GREY / 255)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_orientation_tag_turns_a_tiff_as_pillow_turns_a_png(tmp_path, orientation):
    tiff_tag = (ORIENTATION_TAG, "H", 1, orientation, True)
    tifffile.imwrite(tmp_path / "a.tif", GREY, extratags=[tiff_tag])
    exif = Image.Exif()
    exif[ORIENTATION_TAG] = orientation
    Image.fromarray(GREY).save(tmp_path / "a.png", exif=exif)
    assert np.array_equal(read_levels(tmp_path / "a.tif"), read_levels(tmp_path / "a.png"))


def test_tiff_pages_that_were_appended_one_by_one_are_slices(tmp_path):
    pages = [GREY, 255 - GREY]
    for page in pages:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    assert read_levels(tmp_path / "a.tif", axis_count=3) == pytest.approx(np.stack(pages) / 255)


def test_a_truncated_tiff_stack_is_refused(tmp_path):
    path = tmp_path / "a.tif"
    page = Image.fromarray(GREY)
    page.save(path, save_all=True, append_images=[page] * 5)
    content = path.read_bytes()
    path.write_bytes(content[: 2 * len(content) // 3])
    with pytest.raises(nhcs.InputError, match="not an intact"):
        read_levels(path, axis_count=3)


def test_labels_are_the_stored_numbers_in_every_format(tmp_path):
    with_palette = Image.fromarray(LABELS)
    with_palette.putpalette([0, 0, 0, 255, 0, 0, 0, 0, 255])
    with_palette.save(tmp_path / "palette.png")
    with_palette.save(tmp_path / "palette.tif")
    Image.fromarray(LABELS.astype(np.uint16)).save(tmp_path / "wide.png")
    Image.fromarray(np.dstack([LABELS] * 3)).save(tmp_path / "colour.png")
    tifffile.imwrite(tmp_path / "signed.tif", LABELS.astype(np.int32))
    tifffile.imwrite(tmp_path / "floats.tif", LABELS.astype(np.float32))
    np.save(tmp_path / "array.npy", LABELS.astype(np.int64))
    for path in tmp_path.iterdir():
        assert np.array_equal(read_levels(path, has_labels=True), LABELS), path.name


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("a.jpg", LABELS, "JPEG"),
        ("a.png", np.dstack([GREY, GREY, LABELS]), "in colour"),
        ("a.tif", np.float32(GREY / 255), "whole numbers"),
    ],
)
def test_a_file_that_cannot_hold_labels_is_refused(tmp_path, name, values, cause):
    Image.fromarray(values).save(tmp_path / name)
    with pytest.raises(nhcs.InputError, match=cause):
        read_levels(tmp_path / name, has_labels=True)


def layered_wall(image_path, has_labels):
    """Make a wall with a unit drop in temperature, which conducts best where the label is 200."""
    return nhcs.Poisson(
        box(2, 4),
        parameters={"scan": {"field": "image", "files": image_path, "labels": has_labels}},
        domain={"conductivity": "where(scan == 200, 10, 1)"},
        boundary={"cold": {"where": LEFT, "value": 0}, "hot": {"where": RIGHT, "value": 1}},
    )


@pytest.mark.usefixtures("brief_training")
def test_a_model_reads_labels_and_refuses_a_case_without_them(tmp_path):
    image_path = tmp_path / "a.png"
    model_path = tmp_path / "a.safetensors"
    row_labels = np.uint8([200, 3, 3, 3])
    Image.fromarray(np.repeat(row_labels, 4).reshape(4, 4)).save(image_path)
    model = nhcs.train(layered_wall(image_path, has_labels=True), progress=False)
    # The four layers conduct in parallel: (10 + 1 + 1 + 1) / 4.
    assert model.solve().reactions["hot"] == pytest.approx(3.25, rel=1e-2)

    model.save(model_path)
    with pytest.raises(nhcs.InputError, match="an image of labels"):
        nhcs.load_model(model_path, layered_wall(image_path, has_labels=False))
