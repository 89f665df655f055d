import csv

import numpy as np
import pytest
from PIL import Image

import nhcs_fem as nhcs
from nhcs_fem.case.formulas import stored_image
from tests.support import LEFT, RIGHT, box

ENDS = {"cold": {"where": LEFT, "value": 0}, "hot": {"where": RIGHT, "value": 1}}
GREY = np.random.default_rng(0).integers(0, 256, (6, 8), np.uint8)


def wall(mesh, domain=None, files=None, **options):
    scan = {"field": "image"} | ({"files": files} if files else {})
    domain = domain or {"conductivity": "1 + 9*scan"}
    return nhcs.Poisson(
        mesh, parameters={"scan": scan}, domain=domain, **{"boundary": ENDS} | options
    )


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("order", [1, 2])
def test_the_first_row_is_at_the_top_and_the_first_slice_at_the_bottom(dimension, order):
    image = np.zeros((2,) * dimension)
    image[(0,) * (dimension - 1) + (1,)] = 1
    formula = "1 + 9*(x > 0.5)*(y > 0.5)*(z < 0.5)"
    ours, theirs = (
        wall(box(dimension, 4), domain, order=order) for domain in (None, {"conductivity": formula})
    )
    solution = nhcs.solve(ours, {"scan": image})
    assert solution.values == pytest.approx(nhcs.solve(theirs).values)
    assert not any("resolve" in warning for warning in solution.warnings)


def test_every_ordinary_way_to_save_an_image_gives_one_answer(tmp_path):
    wide, colour = GREY.astype(np.uint16) * 257, np.dstack([GREY] * 3)
    pictures = {
        "a.png": GREY,
        "b.png": wide,
        "c.PNG": colour,
        "d.tif": GREY,
        "e.tiff": wide,
        "f.tif": colour,
    }
    pictures |= {
        "g.png": np.dstack([colour, np.full_like(GREY, 255)]),
        "h.bmp": GREY,
        "i.tif": np.float32(GREY / 255),
    }
    pictures |= {"j.tif": wide.astype(">u2")}
    for name, array in pictures.items():
        Image.fromarray(array).save(tmp_path / name)
    Image.fromarray(GREY).convert("P").save(tmp_path / "k.png")
    turned = Image.Exif()
    turned[274] = 6
    Image.fromarray(np.rot90(GREY)).save(tmp_path / "l.png", exif=turned)
    for name, array in {
        "m": GREY,
        "n": np.asfortranarray(GREY / 255),
        "o": wide.astype(">u2"),
    }.items():
        np.save(tmp_path / name, array)
    problem = wall(box(2, 5, 0.2))
    expected = nhcs.solve(problem, {"scan": (GREY / 255).tolist()}).values
    for path in tmp_path.iterdir():
        assert nhcs.solve(problem, {"scan": path}).values == pytest.approx(expected, abs=1e-7), (
            path.name
        )


def test_a_stack_of_pages_is_a_volume(tmp_path):
    volume, problem = np.stack([GREY, GREY[::-1], 255 - GREY]), wall(box(3, 3))
    first, *others = map(Image.fromarray, volume)
    first.save(tmp_path / "stack.tif", save_all=True, append_images=others)
    assert (
        nhcs.solve(problem, {"scan": tmp_path / "stack.tif"}).values
        == nhcs.solve(problem, {"scan": volume}).values
    ).all()
    with pytest.raises(nhcs.InputError, match="3 pages, but the mesh is flat"):
        nhcs.solve(wall(box(2, 2)), {"scan": tmp_path / "stack.tif"})


@pytest.mark.parametrize("solve", [nhcs.solve, nhcs.solve_reference])
@pytest.mark.parametrize("order", [1, 2])
def test_a_fine_checkerboard_conducts_as_its_geometric_mean_and_is_warned_of(solve, order):
    board = np.indices((64, 64)).sum(axis=0) % 2
    solution = solve(wall(box(2, 2), order=order), {"scan": board})
    assert solution.reactions["hot"] == pytest.approx(10**0.5, rel=0.04)
    assert any("cannot resolve the image scan" in warning for warning in solution.warnings)


@pytest.mark.parametrize("order", [1, 2])
def test_a_source_keeps_its_total_however_coarse_the_mesh(order):
    solution = nhcs.solve(wall(box(2, 2), {"source": "scan"}, order=order), {"scan": GREY[:4, :4]})
    assert sum(solution.reactions.values()) == pytest.approx(-GREY[:4, :4].mean() / 255)


def test_an_image_may_meet_the_unknown_in_a_formula():
    stripes = np.array([[0, 1.0]])  # Kirchhoff's transform: (u + u²/2) flows through 1 and then 10
    solution = nhcs.solve(
        wall(box(2, 8), {"conductivity": "(1 + 9*scan)*(1 + u)"}, order=2), {"scan": stripes}
    )
    assert solution.reactions["hot"] == pytest.approx(1.5 / 0.55, rel=1e-4)


def test_a_bad_image_is_refused_by_name(tmp_path, monkeypatch):
    Image.fromarray(GREY).save(tmp_path / "whole.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "whole.png").read_bytes()[:60])
    (tmp_path / "text.tif").write_text("no picture")
    Image.fromarray(np.dstack([GREY] * 4)).save(tmp_path / "clear.png")
    for name, array in {
        "objects": np.array([[{}]]),
        "counts": GREY.astype(int),
        "holes": GREY * np.nan,
        "line": GREY[0],
    }.items():
        np.save(tmp_path / name, array)
    causes = {
        "cut.png": "no whole",
        "text.tif": "no whole",
        "clear.png": "transparent",
        "objects.npy": "no whole",
    }
    causes |= {
        "counts.npy": "from 0 to 1",
        "holes.npy": "nan",
        "line.npy": "rows, columns",
        "gone.png": "not exist",
    }
    monkeypatch.setattr(stored_image, "MAX_PIXELS", 50)
    Image.new("L", (8, 8)).save(tmp_path / "large.png")
    for name, cause in (causes | {"large.png": "limit of 50 pixels"}).items():
        with pytest.raises(nhcs.InputError, match=f"scan: .*{name}.*{cause}"):
            nhcs.solve(wall(box(2, 2)), {"scan": str(tmp_path / name)})
    with pytest.raises(nhcs.InputError, match="no file matches"):
        wall(box(2, 2), files=str(tmp_path / "*.jpg"))
    with pytest.raises(nhcs.InputError, match="must be positive"):
        nhcs.solve(wall(box(2, 2), {"conductivity": "scan"}), {"scan": [[0, 1], [1, 1]]})


def test_files_are_relative_to_their_case_or_table_and_a_sweep_notices_a_changed_one(run, tmp_path):
    home = tmp_path / "my [work]"
    (home / "scans").mkdir(parents=True)
    for level in range(3):
        Image.new("L", (4, 4), 85 * level).save(home / "scans" / f"t{level}.png")
    box(2, 2).save(home / "wall.vtk")
    lines = [
        'mesh = "wall.vtk"',
        'physics = "poisson"',
        "[parameters]",
        r'scan = { field = "image", files = "scans\t*.png" }',
    ]
    lines += [
        "[domain]",
        'conductivity = "1 + 9*scan"',
        "[boundary.cold]",
        f'where = "{LEFT}"',
        "value = 0",
    ]
    (home / "wall.toml").write_text(
        "\n".join([*lines, "[boundary.hot]", f'where = "{RIGHT}"', "value = 1"])
    )
    (home / "rows.csv").write_text("scan\nscans/t2.png\nscans\\t0.png\n")
    for options, flows in ((["--samples", 3], [1, 4, 7]), (["--table", home / "rows.csv"], [7, 1])):
        assert run("sweep", home / "wall.toml", "-o", len(flows), *options)[0] == 0
        rows = csv.DictReader((tmp_path / str(len(flows)) / "results.csv").read_text().splitlines())
        assert [float(row["reaction_hot"]) for row in rows] == pytest.approx(flows)
    Image.new("L", (4, 4), 9).save(home / "scans" / "t2.png")
    assert "another sweep" in run("sweep", home / "wall.toml", "-o", 3, "--samples", 3)[2]
