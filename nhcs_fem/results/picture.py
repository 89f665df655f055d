"""Drawing a solution as a .png file: by PyVista, or by matplotlib where there is no OpenGL."""

import math
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nhcs_fem.results.modes import Modes
from nhcs_fem.results.scene import Scene, build_scenes
from nhcs_fem.results.solution import Solution
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import PathLike, atomic_write, check_output_path

if TYPE_CHECKING:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Colormap

PICTURE_SUFFIXES = (".png",)
# The edges of more triangles than this would hide the colours, and are not drawn.
MAX_OUTLINED_TRIANGLES = 20_000
# PyVista gets this long for each scene, and is then abandoned.
RENDER_TIMEOUT_SECONDS = 120
COLOUR_MAP = "viridis"
ABOVE_RANGE_COLOUR = "magenta"


def plot(solution: Solution | Modes, path: PathLike) -> None:
    """Draw a solution, or some mode shapes, as a picture.

    A scalar problem shows u. A solid shows the von Mises stress on the deformed body. That picture
    marks the finite peak and faces it, and its colour range ends at that peak. Modes show the first
    six shapes that strain the body, side by side.

    Parameters
    ----------
    solution
        What `solve`, `solve_reference`, `modes` or a trained model returned.
    path
        The .png file to write.

    Raises
    ------
    InputError
        If `solution` is neither a solution nor modes, or if the path has another suffix or cannot
        be written.

    Examples
    --------
    >>> import nhcs_fem as nhcs
    >>> import skfem
    >>> problem = nhcs.Poisson(
    ...     skfem.MeshTri().refined(3), domain={"source": 1}, boundary={"all": {"value": 0}}
    ... )
    >>> nhcs.plot(nhcs.solve(problem), "temperature.png")
    """
    if not isinstance(solution, Solution | Modes):
        raise InputError(f"plot takes a solution or modes, not a {type(solution).__name__}.")
    path = check_output_path(path, PICTURE_SUFFIXES)
    scenes = build_scenes(solution)
    with tempfile.TemporaryDirectory() as folder, atomic_write(path) as temporary_path:
        scene_by_path = {Path(folder, f"{index}.png"): scene for index, scene in enumerate(scenes)}
        if not _draw_with_pyvista(scene_by_path):
            for scene_path, scene in scene_by_path.items():
                _draw_with_matplotlib(scene, scene_path)
        _tile_pictures(list(scene_by_path), temporary_path)


def _tile_pictures(pictures: list[Path], path: Path) -> None:
    """Lay pictures out in a grid, at half their size if there are several."""
    from PIL import Image

    reduction = 2 if len(pictures) > 1 else 1
    tiles = []
    for picture in pictures:
        with Image.open(picture) as image:
            tiles.append(image.convert("RGB").reduce(reduction))
    width, height = tiles[0].size
    column_count = math.ceil(len(tiles) ** 0.5)
    row_count = math.ceil(len(tiles) / column_count)
    sheet = Image.new("RGB", (width * column_count, height * row_count), "white")
    for index, tile in enumerate(tiles):
        row, column = divmod(index, column_count)
        sheet.paste(tile, (column * width, row * height))
    sheet.save(path)


def _shows_edges(scene: Scene) -> bool:
    return len(scene.triangles) <= MAX_OUTLINED_TRIANGLES


def _draw_with_pyvista(scene_by_path: dict[Path, Scene]) -> bool:
    """Draw each scene to its path with PyVista, and tell whether that worked.

    It runs in a process of its own, because VTK without OpenGL does not raise an error: it crashes.
    """
    for path, scene in scene_by_path.items():
        np.savez(
            path.with_suffix(".npz"),
            **asdict(scene),
            shows_edges=_shows_edges(scene),
            colour_map=COLOUR_MAP,
            above_range_colour=ABOVE_RANGE_COLOUR,
        )
    script = Path(__file__).with_name("render.py")
    # -P keeps the script's folder off the import path, where its files could hide other modules.
    command = [sys.executable, "-P", str(script), *map(str, scene_by_path)]
    timeout = RENDER_TIMEOUT_SECONDS * len(scene_by_path)
    try:
        process = subprocess.run(command, capture_output=True, timeout=timeout)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return process.returncode == 0 and all(path.exists() for path in scene_by_path)


def _draw_with_matplotlib(scene: Scene, path: Path) -> None:
    """Draw one scene, with its mark, its caption and a colour bar."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 7), layout="constrained")
    edge_width = 0.25 if _shows_edges(scene) else 0.0
    colour_map = colormaps[COLOUR_MAP].with_extremes(over=ABOVE_RANGE_COLOUR)
    axes: Any  # two- and three-dimensional axes have different methods
    if scene.points.shape[1] == 2:
        axes = figure.add_subplot(aspect="equal")
        surface = _draw_flat_surface(axes, scene, colour_map, edge_width)
    else:
        axes = figure.add_subplot(projection="3d", computed_zorder=False)
        surface = _draw_surface_in_space(axes, scene, colour_map, edge_width)
    surface.set_clim(min(scene.values.min(), scene.colour_limit), scene.colour_limit)
    for point in scene.marked_points:
        axes.plot(*point[:, None], "o", color="red", zorder=10)
        axes.text(*point, f"  {scene.mark_label}", color="red", zorder=10)
    axes.set_axis_off()
    axes.set_title(scene.caption)
    figure.colorbar(surface, label=scene.label, shrink=0.8)
    figure.savefig(path, dpi=130)


def _draw_flat_surface(
    axes: Any, scene: Scene, colour_map: "Colormap", edge_width: float
) -> "ScalarMappable":
    """Draw the triangles of a flat mesh, with colours that are interpolated between the points."""
    from matplotlib.tri import Triangulation

    triangulation = Triangulation(scene.points[:, 0], scene.points[:, 1], scene.triangles)
    surface = axes.tripcolor(triangulation, scene.values, shading="gouraud", cmap=colour_map)
    axes.triplot(triangulation, color="white", linewidth=edge_width, alpha=0.5)
    return surface


def _draw_surface_in_space(
    axes: Any, scene: Scene, colour_map: "Colormap", edge_width: float
) -> "ScalarMappable":
    """Draw triangles in space, each in one colour, from the scene's best view."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    surface = Poly3DCollection(
        scene.points[scene.triangles],
        array=scene.values[scene.triangles].mean(axis=1),
        cmap=colour_map,
        edgecolor="white",
        linewidth=edge_width,
    )
    axes.add_collection3d(surface)
    axes.auto_scale_xyz(*scene.points.T)
    axes.set_aspect("equal")
    x, y, z = scene.views[0]
    axes.view_init(elev=np.degrees(np.arcsin(z)), azim=np.degrees(np.arctan2(y, x)))
    return surface
