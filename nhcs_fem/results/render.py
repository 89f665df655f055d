"""The script that draws scenes with PyVista, which `picture.py` runs in a process of its own.

`render.py A.png B.png` draws A.npz and B.npz. Each holds the fields of a `Scene`, along with
`shows_edges`, `colour_map` and `above_range_colour`. The script imports nothing from the package.
"""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pyvista

WINDOW_SIZE = [1100, 900]
# A line of sight starts this fraction of the body's size away from the marked point.
SIGHT_CLEARANCE = 2e-3
# The length of the leader line to the marked point, as a fraction of the body's size.
LEADER_LENGTH = 0.08
# The body is shifted to the left by this fraction of half the window, to clear the colour bar.
WINDOW_SHIFT = 0.22
COLOUR_BAR_STYLE = {
    "vertical": True,
    "position_x": 0.85,
    "position_y": 0.14,
    "height": 0.72,
    "width": 0.06,
    "fmt": "%.3g",
    "color": "black",
    "title_font_size": 22,
    "label_font_size": 20,
    "above_label": "",
}


def render(picture: Path) -> None:
    """Draw the scene in the .npz file that has a picture's name."""
    import pyvista

    scene = np.load(picture.with_suffix(".npz"))
    is_flat = scene["points"].shape[1] == 2
    surface = pyvista.PolyData.from_regular_faces(_in_space(scene["points"]), scene["triangles"])
    marked_points = _in_space(scene["marked_points"])

    plotter = pyvista.Plotter(off_screen=True, window_size=WINDOW_SIZE)
    plotter.set_background("white")
    _add_surface(plotter, surface, scene, is_flat=is_flat)
    plotter.add_text(str(scene["caption"]), position="lower_right", font_size=10, color="gray")
    if is_flat:
        plotter.view_xy()
        plotter.enable_parallel_projection()
        width, height, _ = np.ptp(surface.points, axis=0)
        # This is half the window's height, with a margin, and with room for the colour bar.
        plotter.camera.parallel_scale = 0.54 * max(height, 1.1 * width)
    else:
        plotter.view_vector(_choose_view(surface, scene["views"], marked_points), viewup=(0, 0, 1))
        plotter.camera.zoom(0.85)
    for point in marked_points:
        _add_mark(plotter, point, str(scene["mark_label"]), LEADER_LENGTH * surface.length)
    plotter.camera.SetWindowCenter(WINDOW_SHIFT, 0)
    plotter.screenshot(picture)
    plotter.close()


def _in_space(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Give points in a plane the coordinate z = 0."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _add_surface(
    plotter: "pyvista.Plotter",
    surface: "pyvista.PolyData",
    scene: Mapping[str, NDArray[Any]],
    *,
    is_flat: bool,
) -> None:
    """Add the coloured surface and its colour bar. A flat one has no lighting."""
    values = scene["values"]
    colour_limit = float(scene["colour_limit"])
    above_colour = str(scene["above_range_colour"]) if values.max() > colour_limit else None
    plotter.add_mesh(
        surface,
        scalars=values,
        cmap=str(scene["colour_map"]),
        clim=(min(values.min(), colour_limit), colour_limit),
        above_color=above_colour,
        lighting=not is_flat,
        ambient=0.0 if is_flat else 0.2,
        show_edges=bool(scene["shows_edges"]),
        edge_color="white",
        edge_opacity=0.25,
        scalar_bar_args={"title": f"{scene['label']}\n", **COLOUR_BAR_STYLE},
    )


def _choose_view(
    surface: "pyvista.PolyData", views: NDArray[np.float64], marked_points: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Take the first direction from which nothing hides the marked point, or else the first."""
    if not len(marked_points):
        return views[0]
    for view in views:
        start = marked_points[0] + SIGHT_CLEARANCE * surface.length * view
        hits, _ = surface.ray_trace(start, start + surface.length * view, first_point=True)
        if not len(hits):
            return view
    return views[0]


def _add_mark(
    plotter: "pyvista.Plotter", point: NDArray[np.float64], label: str, leader_length: float
) -> None:
    """Draw a leader line to a point, from the upper right so that its label hides no peak."""
    towards_camera = -np.array(plotter.camera.direction)
    right = np.cross(plotter.camera.up, towards_camera)
    right /= np.linalg.norm(right)
    up = np.cross(towards_camera, right)
    end = point + leader_length * (0.6 * right + 0.8 * up + towards_camera)
    plotter.add_lines(np.array([point, end]), color="red", width=3)
    plotter.add_point_labels(
        end[None],
        [f" {label} "],
        always_visible=True,
        show_points=False,
        font_size=22,
        text_color="red",
        shape_color="white",
        reset_camera=False,
    )
    plotter.reset_camera_clipping_range()


if __name__ == "__main__":
    for name in sys.argv[1:]:
        render(Path(name))
