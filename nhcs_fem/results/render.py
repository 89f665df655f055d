"""Draw scenes with PyVista. `picture.py` runs this as a script: `render.py A.png B.png` draws A.npz and B.npz."""

import sys
from pathlib import Path

import numpy as np


def render(picture: Path) -> None:
    import pyvista

    scene = np.load(picture.with_suffix(".npz"))
    flat = scene["points"].shape[1] == 2
    surface = pyvista.PolyData.from_regular_faces(np.pad(scene["points"], ((0, 0), (0, int(flat)))), scene["triangles"])
    plotter = pyvista.Plotter(off_screen=True, window_size=[1100, 900])
    plotter.set_background("white")
    bar = {
        "title": f"{scene['label']}\n", "vertical": True, "position_x": 0.85, "position_y": 0.14, "height": 0.72,
        "width": 0.06, "fmt": "%.3g", "color": "black", "title_font_size": 22, "label_font_size": 20,
    }  # fmt: skip
    edges = {"show_edges": bool(scene["outlined"]), "edge_color": "white", "edge_opacity": 0.25}
    colours = {
        "scalars": scene["values"],
        "cmap": str(scene["colours"]),
        "lighting": not flat,
        "ambient": 0.2 * (not flat),
    }
    plotter.add_mesh(surface, scalar_bar_args=bar, **colours, **edges)
    plotter.add_text(str(scene["caption"]), position="lower_right", font_size=10, color="gray")
    if flat:
        plotter.view_xy()
        plotter.enable_parallel_projection()
        width, height, _ = np.ptp(surface.points, axis=0)
        plotter.camera.parallel_scale = 0.54 * max(height, 1.1 * width)
    else:
        plotter.view_isometric()
        plotter.camera.zoom(0.85)
    plotter.camera.SetWindowCenter(0.22, 0)  # leaves room for the colour bar
    plotter.screenshot(picture)
    plotter.close()


if __name__ == "__main__":
    for name in sys.argv[1:]:
        render(Path(name))
