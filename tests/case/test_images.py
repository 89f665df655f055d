"""Images as fields: how they lie on the mesh, how they are averaged, and where their files are."""

import csv

import numpy as np
import pytest
from PIL import Image

import nhcs_fem as nhcs
from nhcs_fem.case.formulas import stored_image
from tests.case.image_wall import wall
from tests.support import LEFT, RIGHT, box

ORIENTATION_TAG = 274
GREY = np.random.default_rng(0).integers(0, 256, (6, 8), np.uint8)
# The backslash is a Windows separator, though TOML would read \t as a tab.
WALL_CASE = rf"""
mesh = "wall.vtk"
physics = "poisson"
[parameters]
scan = {{ field = "image", files = "scans\t*.png" }}
[domain]
conductivity = "1 + 9*scan"
[boundary.cold]
where = "{LEFT}"
value = 0
[boundary.hot]
where = "{RIGHT}"
value = 1
"""
# What the message must say of each file that `bad_images` writes, or leaves out.
BAD_IMAGE_CAUSES = {
    "cut.png": "not an intact",
    "text.tif": "not an intact",
    "clear.png": "transparent",
    "objects.npy": "not an intact",
    "counts.npy": "from 0 to 1",
    "holes.npy": "nan",
    "line.npy": "rows, columns",
    "gone.png": "not exist",
    "large.png": "limit of 50 pixels",
}


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("order", [1, 2])
def test_the_first_row_is_at_the_top_and_the_first_slice_at_the_bottom(dimension, order):
    image = np.zeros((2,) * dimension)
    image.flat[1] = 1  # the second column of the first row of the first slice
    same_as_formula = {"conductivity": "1 + 9*(x > 0.5)*(y > 0.5)*(z < 0.5)"}
    solution = nhcs.solve(wall(box(dimension, 4), order=order), {"scan": image})
    expected = nhcs.solve(wall(box(dimension, 4), same_as_formula, order=order))
    assert solution.values == pytest.approx(expected.values)
    assert not any("resolve" in warning for warning in solution.warnings)


def save_in_ordinary_formats(folder):
    """Save `GREY` at several depths, in grey and in colour, in pictures and in arrays."""
    grey_16_bit = GREY.astype(np.uint16) * 257
    colour = np.dstack([GREY] * 3)
    pictures = {
        "grey.png": GREY,
        "16_bit.png": grey_16_bit,
        "colour.PNG": colour,
        "opaque.png": np.dstack([colour, np.full_like(GREY, 255)]),
        "grey.tif": GREY,
        "16_bit.tiff": grey_16_bit,
        "colour.tif": colour,
        "float.tif": np.float32(GREY / 255),
        "big_endian.tif": grey_16_bit.astype(">u2"),
        "grey.bmp": GREY,
    }
    for name, array in pictures.items():
        Image.fromarray(array).save(folder / name)
    Image.fromarray(GREY).convert("P").save(folder / "palette.png")
    exif = Image.Exif()
    exif[ORIENTATION_TAG] = 6  # to be turned clockwise for display
    Image.fromarray(np.rot90(GREY)).save(folder / "turned.png", exif=exif)
    np.save(folder / "grey.npy", GREY)
    np.save(folder / "fortran_order.npy", np.asfortranarray(GREY / 255))
    np.save(folder / "big_endian.npy", grey_16_bit.astype(">u2"))


def test_every_ordinary_image_format_gives_the_same_solution(tmp_path):
    save_in_ordinary_formats(tmp_path)
    problem = wall(box(2, 5, jitter=0.2))
    expected = nhcs.solve(problem, {"scan": (GREY / 255).tolist()}).values
    for path in tmp_path.iterdir():
        solution = nhcs.solve(problem, {"scan": path})
        assert solution.values == pytest.approx(expected, abs=1e-7), path.name


@pytest.fixture
def tiff_stack(tmp_path):
    """Give the path of a TIFF with three pages, and the same volume as an array."""
    volume = np.stack([GREY, GREY[::-1], 255 - GREY])
    first_page, *later_pages = map(Image.fromarray, volume)
    path = tmp_path / "stack.tif"
    first_page.save(path, save_all=True, append_images=later_pages)
    return path, volume


def test_a_stack_of_pages_is_a_volume(tiff_stack):
    path, volume = tiff_stack
    problem = wall(box(3, 3))
    from_file = nhcs.solve(problem, {"scan": path})
    from_array = nhcs.solve(problem, {"scan": volume})
    assert (from_file.values == from_array.values).all()


def test_a_stack_of_pages_is_refused_on_a_flat_mesh(tiff_stack):
    path, _ = tiff_stack
    with pytest.raises(nhcs.InputError, match="3 pages, but the mesh is flat"):
        nhcs.solve(wall(box(2, 2)), {"scan": path})


@pytest.mark.parametrize("solve", [nhcs.solve, nhcs.solve_reference])
@pytest.mark.parametrize("order", [1, 2])
def test_a_fine_checkerboard_conducts_as_its_geometric_mean_with_a_warning(solve, order):
    """By Keller's and Dykhne's duality, a checkerboard of 1 and 10 has the conductivity √10."""
    checkerboard = np.indices((64, 64)).sum(axis=0) % 2
    solution = solve(wall(box(2, 2), order=order), {"scan": checkerboard})
    assert solution.reactions["hot"] == pytest.approx(10**0.5, rel=0.04)
    assert any("cannot resolve the image scan" in warning for warning in solution.warnings)


@pytest.mark.parametrize("order", [1, 2])
def test_an_image_source_keeps_its_total_however_coarse_the_mesh(order):
    image = GREY[:4, :4]
    solution = nhcs.solve(wall(box(2, 2), {"source": "scan"}, order=order), {"scan": image})
    total_source = image.mean() / 255
    assert sum(solution.reactions.values()) == pytest.approx(-total_source)


def test_a_nonlinear_conductivity_may_use_an_image():
    """By Kirchhoff's transform, u + u²/2 drops by 1.5 across the resistances 0.5/1 and 0.5/10."""
    stripes = np.array([[0, 1.0]])
    problem = wall(box(2, 8), {"conductivity": "(1 + 9*scan)*(1 + u)"}, order=2)
    solution = nhcs.solve(problem, {"scan": stripes})
    assert solution.reactions["hot"] == pytest.approx(1.5 / 0.55, rel=1e-4)


@pytest.fixture
def bad_images(tmp_path, monkeypatch):
    """Give a folder of faulty image files, with the limit on their size lowered to 50 pixels."""
    Image.fromarray(GREY).save(tmp_path / "whole.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "whole.png").read_bytes()[:60])
    (tmp_path / "text.tif").write_text("no picture")
    Image.fromarray(np.dstack([GREY] * 4)).save(tmp_path / "clear.png")
    np.save(tmp_path / "objects.npy", np.array([[{}]]))
    np.save(tmp_path / "counts.npy", GREY.astype(int))
    np.save(tmp_path / "holes.npy", GREY * np.nan)
    np.save(tmp_path / "line.npy", GREY[0])
    Image.new("L", (8, 8)).save(tmp_path / "large.png")
    monkeypatch.setattr(stored_image, "MAX_PIXELS", 50)
    return tmp_path


@pytest.mark.parametrize("name", BAD_IMAGE_CAUSES)
def test_a_bad_image_is_refused_by_name(bad_images, name):
    with pytest.raises(nhcs.InputError, match=f"scan: .*{name}.*{BAD_IMAGE_CAUSES[name]}"):
        nhcs.solve(wall(box(2, 2)), {"scan": str(bad_images / name)})


def test_a_pattern_that_matches_no_image_is_refused(bad_images):
    with pytest.raises(nhcs.InputError, match="no file matches"):
        wall(box(2, 2), files=str(bad_images / "*.jpg"))


def test_one_pixel_of_zero_conductivity_is_refused():
    problem = wall(box(2, 2), {"conductivity": "scan"})
    with pytest.raises(nhcs.InputError, match="must be positive"):
        nhcs.solve(problem, {"scan": [[0, 1], [1, 1]]})


@pytest.fixture
def case_folder(tmp_path):
    """Give a folder with `WALL_CASE` and three uniform images, of the conductivities 1, 4 and 7.

    Its name has brackets, which a glob pattern must not take for its own.
    """
    folder = tmp_path / "my [work]"
    (folder / "scans").mkdir(parents=True)
    for thirds in range(3):
        Image.new("L", (4, 4), 85 * thirds).save(folder / "scans" / f"t{thirds}.png")
    box(2, 2).save(folder / "wall.vtk")
    (folder / "wall.toml").write_text(WALL_CASE)
    return folder


def read_heat_flows(sweep_folder):
    rows = csv.DictReader((sweep_folder / "results.csv").read_text().splitlines())
    return [float(row["reaction_hot"]) for row in rows]


def test_a_sweep_finds_images_beside_the_case_and_notices_a_changed_one(run, case_folder, tmp_path):
    command = ("sweep", case_folder / "wall.toml", "-o", "out", "--samples", 3)
    status, _, _ = run(*command)
    assert status == 0
    assert read_heat_flows(tmp_path / "out") == pytest.approx([1, 4, 7])

    Image.new("L", (4, 4), 9).save(case_folder / "scans" / "t2.png")
    _, _, stderr = run(*command)
    assert "another sweep" in stderr


def test_image_paths_in_a_table_of_queries_are_relative_to_it(run, case_folder, tmp_path):
    table = case_folder / "rows.csv"
    table.write_text("scan\nscans/t2.png\nscans\\t0.png\n")
    status, _, _ = run("sweep", case_folder / "wall.toml", "-o", "out", "--table", table)
    assert status == 0
    assert read_heat_flows(tmp_path / "out") == pytest.approx([7, 1])
