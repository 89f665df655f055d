"""The forms of TIFF, and images of labels."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import nhcs_fem as nhcs
from nhcs_fem.case.formulas.images import as_image
from tests.support import LEFT, RIGHT, box

GREY = np.random.default_rng(0).integers(0, 256, (6, 8), np.uint8)
LABELS = GREY % 3
COLOUR = np.dstack([GREY] * 3)
TIFFS = {
    "LZW": (GREY, {"compression": "lzw", "predictor": True}),
    "tiled BigTIFF": (GREY, {"tile": (16, 16), "bigtiff": True, "compression": "zstd"}),
    "planes": (np.stack([GREY] * 3), {"photometric": "rgb", "planarconfig": "separate"}),
    "16-bit colour": (COLOUR.astype(np.uint16) * 257, {"photometric": "rgb", "byteorder": ">"}),
    "opaque grey": (
        np.dstack([GREY, np.full_like(GREY, 255)]),
        {"photometric": "minisblack", "extrasamples": [2]},
    ),
    "palette": (
        255 - GREY,
        {"colormap": np.tile(np.arange(255, -1, -1, dtype=np.uint16) * 257, (3, 1))},
    ),
    "signed": ((GREY.astype(np.int32) * 257 - 2**15).astype(np.int16), {}),
    "inks": (np.dstack([0 * COLOUR, 255 - GREY]), {"photometric": "separated"}),
}


def levels_of(path, axes=2, labels=False):
    image = as_image(path, axes, "scan", labels)
    return image.levels / image.white


@pytest.mark.parametrize("form", TIFFS)
def test_each_form_of_tiff_gives_the_same_grey_levels(tmp_path, form):
    values, options = TIFFS[form]
    tifffile.imwrite(tmp_path / "a.tif", values, **options)
    assert levels_of(tmp_path / "a.tif") == pytest.approx(GREY / 255)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiffs_orientation_turns_it_as_pillow_turns_a_png(tmp_path, orientation):
    tifffile.imwrite(tmp_path / "a.tif", GREY, extratags=[(274, "H", 1, orientation, True)])
    tags = Image.Exif()
    tags[274] = orientation
    Image.fromarray(GREY).save(tmp_path / "a.png", exif=tags)
    assert np.array_equal(levels_of(tmp_path / "a.tif"), levels_of(tmp_path / "a.png"))


def test_pages_that_were_appended_one_by_one_are_slices(tmp_path):
    for page in (GREY, 255 - GREY):
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    assert levels_of(tmp_path / "a.tif", axes=3) == pytest.approx(
        np.stack([GREY, 255 - GREY]) / 255
    )


def test_a_stack_that_is_cut_off_is_refused(tmp_path):
    first, *others = [Image.fromarray(GREY)] * 6
    first.save(tmp_path / "a.tif", save_all=True, append_images=others)
    data = (tmp_path / "a.tif").read_bytes()
    (tmp_path / "a.tif").write_bytes(data[: 2 * len(data) // 3])
    with pytest.raises(nhcs.InputError, match="no whole"):
        levels_of(tmp_path / "a.tif", axes=3)


def test_labels_are_the_stored_numbers_in_every_form(tmp_path):
    paletted = Image.fromarray(LABELS)
    paletted.putpalette([0, 0, 0, 255, 0, 0, 0, 0, 255])
    paletted.save(tmp_path / "palette.png")
    paletted.save(tmp_path / "palette.tif")
    Image.fromarray(LABELS.astype(np.uint16)).save(tmp_path / "wide.png")
    Image.fromarray(np.dstack([LABELS] * 3)).save(tmp_path / "colour.png")
    tifffile.imwrite(tmp_path / "signed.tif", LABELS.astype(np.int32))
    tifffile.imwrite(tmp_path / "floats.tif", LABELS.astype(np.float32))
    np.save(tmp_path / "array.npy", LABELS.astype(np.int64))
    for path in tmp_path.iterdir():
        assert np.array_equal(levels_of(path, labels=True), LABELS), path.name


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
        levels_of(tmp_path / name, labels=True)


@pytest.mark.usefixtures("brief_training")
def test_a_model_reads_labels_and_refuses_a_case_without_them(tmp_path):
    def wall(labels):
        scan = {"field": "image", "files": tmp_path / "a.png", "labels": labels}
        boundary = {"cold": {"where": LEFT, "value": 0}, "hot": {"where": RIGHT, "value": 1}}
        domain = {"conductivity": "where(scan == 200, 10, 1)"}
        return nhcs.Poisson(box(2, 4), parameters={"scan": scan}, domain=domain, boundary=boundary)

    Image.fromarray(np.repeat(np.uint8([200, 3, 3, 3]), 4).reshape(4, 4)).save(tmp_path / "a.png")
    model = nhcs.train(wall(labels=True), progress=False)
    assert model.solve().reactions["hot"] == pytest.approx(3.25, rel=1e-2)
    model.save(tmp_path / "a.safetensors")
    with pytest.raises(nhcs.InputError, match="an image of labels"):
        nhcs.load_model(tmp_path / "a.safetensors", wall(labels=False))
