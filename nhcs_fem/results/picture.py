"""A picture of a solution: by PyVista, or by matplotlib where there is no OpenGL."""

import math
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from nhcs_fem.results.modes import Modes
from nhcs_fem.results.scene import Scene, build_scenes
from nhcs_fem.results.solution import Solution
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import PathLike, atomic_write, check_output_path

PICTURE_SUFFIXES = (".png",)
MAX_OUTLINED = 20_000  # triangles, beyond which their edges would hide the colours
RENDER_SECONDS = 120
COLOURS = "viridis"
ABOVE_RANGE = "magenta"


def plot(solution: Solution | Modes, path: PathLike) -> None:
    """Write a .png of u, of the von Mises stress on the deformed body, or of the first few modes that strain it.

    A picture of stress marks the finite peak and faces it. Its colour range ends at that peak.
    """
    if not isinstance(solution, Solution | Modes):
        raise InputError(f"plot takes a solution or modes, not a {type(solution).__name__}.")
    path = check_output_path(path, PICTURE_SUFFIXES)
    scenes = build_scenes(solution)
    with tempfile.TemporaryDirectory() as folder, atomic_write(path) as scratch:
        drawn = {Path(folder, f"{number}.png"): scene for number, scene in enumerate(scenes)}
        if not _by_pyvista(drawn):
            for own, scene in drawn.items():
                _by_matplotlib(scene, own)
        _tile(list(drawn), scratch)


def _tile(pictures: list[Path], path: Path) -> None:
    """Lay pictures side by side, at half their size if there are several."""
    from PIL import Image

    tiles = list[Image.Image]()
    for picture in pictures:
        with Image.open(picture) as drawn:
            tiles.append(drawn.convert("RGB").reduce(2 if len(pictures) > 1 else 1))
    (width, height), columns = tiles[0].size, math.ceil(len(tiles) ** 0.5)
    sheet = Image.new("RGB", (width * columns, height * math.ceil(len(tiles) / columns)), "white")
    for number, tile in enumerate(tiles):
        sheet.paste(tile, (number % columns * width, number // columns * height))
    sheet.save(path)


def _by_pyvista(scenes: dict[Path, Scene]) -> bool:
    """In a process of its own, because VTK without OpenGL does not raise: it crashes."""
    for path, scene in scenes.items():
        outlined = len(scene.triangles) <= MAX_OUTLINED
        np.savez(
            path.with_suffix(".npz"),
            **vars(scene),
            outlined=outlined,
            colours=COLOURS,
            above=ABOVE_RANGE,
        )
    command = [sys.executable, "-P", str(Path(__file__).with_name("render.py")), *map(str, scenes)]
    try:
        finished = subprocess.run(
            command, capture_output=True, timeout=RENDER_SECONDS * len(scenes)
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return finished.returncode == 0 and all(path.exists() for path in scenes)


def _by_matplotlib(scene: Scene, path: Path) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from matplotlib.tri import Triangulation
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    figure = Figure(figsize=(8, 7), layout="constrained")
    width = 0.25 * (len(scene.triangles) <= MAX_OUTLINED)
    colour_map = colormaps[COLOURS].with_extremes(over=ABOVE_RANGE)
    if scene.points.shape[1] == 2:
        axes: Any = figure.add_subplot(aspect="equal")
        triangulation = Triangulation(scene.points[:, 0], scene.points[:, 1], scene.triangles)
        drawn: Any = axes.tripcolor(triangulation, scene.values, shading="gouraud", cmap=colour_map)
        axes.triplot(triangulation, color="white", linewidth=width, alpha=0.5)
    else:
        axes = figure.add_subplot(projection="3d", computed_zorder=False)
        colours = scene.values[scene.triangles].mean(axis=1)
        drawn = Poly3DCollection(
            scene.points[scene.triangles],
            array=colours,
            cmap=colour_map,
            edgecolor="white",
            linewidth=width,
        )
        axes.add_collection3d(drawn)
        axes.auto_scale_xyz(*scene.points.T)
        axes.set_aspect("equal")
        x, y, z = scene.views[0]
        axes.view_init(elev=np.degrees(np.arcsin(z)), azim=np.degrees(np.arctan2(y, x)))
    drawn.set_clim(min(scene.values.min(), scene.top), scene.top)
    for point in scene.marked:
        axes.plot(*point[:, None], "o", color="red", zorder=10)
        axes.text(*point, f"  {scene.mark_label}", color="red", zorder=10)
    axes.set_axis_off()
    axes.set_title(scene.caption)
    figure.colorbar(drawn, label=scene.label, shrink=0.8)
    figure.savefig(path, dpi=130)
