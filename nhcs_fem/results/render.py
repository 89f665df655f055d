"""Draw scenes with PyVista. `picture.py` runs this as a script: `render.py A.png B.png` draws A.npz and B.npz."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

CLEARANCE = 2e-3  # A line of sight starts this share of the body's size away from the marked point.
LEADER = 0.08  # The leader line's length, as a share of the body's size.


def _clear_view(surface: Any, views: Any, marked: Any) -> Any:
    """Take the first direction from which nothing hides the marked point or, failing that, the first."""
    for view in views if len(marked) else ():
        start = marked[0] + CLEARANCE * surface.length * view
        hits, _ = surface.ray_trace(start, start + surface.length * view, first_point=True)
        if not len(hits):
            return view
    return views[0]


def _mark(plotter: Any, point: Any, label: str, leader_length: float) -> None:
    """Draw a leader line to a point. It comes from the upper right, so that the label does not hide the peak."""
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


def render(picture: Path) -> None:
    import pyvista

    scene = np.load(picture.with_suffix(".npz"))
    flat = scene["points"].shape[1] == 2
    surface = pyvista.PolyData.from_regular_faces(
        np.pad(scene["points"], ((0, 0), (0, int(flat)))), scene["triangles"]
    )
    plotter = pyvista.Plotter(off_screen=True, window_size=[1100, 900])
    plotter.set_background("white")
    bar = {
        "title": f"{scene['label']}\n", "vertical": True, "position_x": 0.85, "position_y": 0.14, "height": 0.72,
        "width": 0.06, "fmt": "%.3g", "color": "black", "title_font_size": 22, "label_font_size": 20,
        "above_label": "",
    }  # fmt: skip
    edges = {"show_edges": bool(scene["outlined"]), "edge_color": "white", "edge_opacity": 0.25}
    colours = {
        "scalars": scene["values"],
        "cmap": str(scene["colours"]),
        "clim": (min(scene["values"].min(), float(scene["top"])), float(scene["top"])),
        "above_color": str(scene["above"]) if scene["values"].max() > scene["top"] else None,
        "lighting": not flat,
        "ambient": 0.2 * (not flat),
    }
    plotter.add_mesh(surface, scalar_bar_args=bar, **colours, **edges)
    plotter.add_text(str(scene["caption"]), position="lower_right", font_size=10, color="gray")
    marked = np.pad(scene["marked"], ((0, 0), (0, 3 - scene["marked"].shape[1])))
    if flat:
        plotter.view_xy()
        plotter.enable_parallel_projection()
        width, height, _ = np.ptp(surface.points, axis=0)
        plotter.camera.parallel_scale = 0.54 * max(height, 1.1 * width)
    else:
        plotter.view_vector(_clear_view(surface, scene["views"], marked), viewup=(0, 0, 1))
        plotter.camera.zoom(0.85)
    for point in marked:
        _mark(plotter, point, str(scene["mark_label"]), LEADER * surface.length)
    plotter.camera.SetWindowCenter(0.22, 0)  # leaves room for the colour bar
    plotter.screenshot(picture)
    plotter.close()


if __name__ == "__main__":
    for name in sys.argv[1:]:
        render(Path(name))
