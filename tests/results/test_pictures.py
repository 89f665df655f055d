"""Pictures of a solution, drawn by PyVista and by matplotlib."""

import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest
from PIL import Image

import nhcs_fem as nhcs
from benchmarks.cad.notched_parts import RIB
from benchmarks.cad.parts import write_case
from nhcs_fem.results import picture
from nhcs_fem.results.scene import build_scenes
from tests.support import LEFT, box


def vtk_can_render():
    """Try it in another process, since VTK crashes where it has no OpenGL."""
    script = "import pyvista; pyvista.Plotter(off_screen=True).screenshot()"
    return subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


@pytest.mark.parametrize(("dimension", "has_opengl"), [(2, False), (3, False), (3, True)])
def test_a_picture_is_drawn_with_or_without_opengl(tmp_path, monkeypatch, dimension, has_opengl):
    if not has_opengl:
        monkeypatch.setattr(sys, "executable", str(tmp_path / "no python"))
    elif vtk_can_render():
        monkeypatch.delattr(picture, "_draw_with_matplotlib")
    else:
        pytest.skip("VTK has no OpenGL here")
    problem = nhcs.Elasticity(
        box(dimension, 4),
        domain={"young": 1, "poisson": 0.3, "body_force": [1] * dimension},
        boundary={"wall": {"where": LEFT, "displacement": [0] * dimension}},
    )
    nhcs.plot(nhcs.solve(problem), tmp_path / "a.png")
    pixels = matplotlib.image.imread(tmp_path / "a.png")[..., :3]
    is_coloured = np.ptp(pixels, axis=2) > 0.1
    assert is_coloured.mean() > 0.1


def test_a_pictures_colours_end_at_the_finite_peak(holed_plate):
    solution = nhcs.solve(holed_plate(notch=15, per_circle=30))
    (scene,) = build_scenes(solution)
    assert scene.colour_limit == solution.finite_peak
    assert scene.colour_limit < scene.values.max()


def test_a_picture_faces_a_peak_on_the_underside():
    problem = nhcs.Elasticity(
        box(3, 4),
        order=2,
        peak_in="bottom",
        domain={"young": 1e9, "poisson": 0},
        boundary={
            "top": {"where": "z > 1 - 1e-9", "displacement": [0, 0, 0]},
            "bottom": {"where": "z < 1e-9", "pressure": "exp(-30 * ((x - 0.5)^2 + (y - 0.5)^2))"},
        },
    )
    (scene,) = build_scenes(nhcs.solve(problem))
    assert scene.marked_points[0, :2] == pytest.approx([0.5, 0.5], abs=0.15)
    _, _, camera_z = scene.views[0]
    assert camera_z < -0.5


@pytest.mark.parametrize("has_opengl", [True, False])
def test_a_picture_marks_the_peak_in_red(gmsh, tmp_path, monkeypatch, has_opengl):
    if not has_opengl:
        monkeypatch.setattr(picture, "_draw_with_pyvista", lambda _: False)
    solution = nhcs.solve(nhcs.load_case(write_case(RIB, tmp_path, size_factor=2)))
    nhcs.plot(solution, tmp_path / "rib.png")
    red, green, blue = np.moveaxis(np.asarray(Image.open(tmp_path / "rib.png")), 2, 0)
    assert np.count_nonzero((red > 200) & (green < 60) & (blue < 60)) > 30
