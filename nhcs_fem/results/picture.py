"""A picture of a solution: by PyVista, or by matplotlib where there is no OpenGL."""

import math
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import faces
from nhcs_fem.results.grid import linear_pieces
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.solution import Solution
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError
from nhcs_fem.support.files import PathLike, atomic, check_output

SUFFIXES = (".png",)
VISIBLE_WARP = 0.08  # of the extent: smaller displacements are magnified up to about this
MAX_OUTLINED = 20_000  # triangles, beyond which their edges would hide the colours
MOST_MODES = 6
RENDER_SECONDS = 120
COLOURS = "viridis"


@dataclass(frozen=True)
class Scene:
    """The visible triangles, coloured by one value a point."""

    points: Array  # (n, 2) for a flat mesh, else (n, 3)
    triangles: Array
    values: Array
    label: str
    caption: str


def plot(solution: Solution | Modes, path: PathLike) -> None:
    """Write a .png of u, of the von Mises stress on the deformed body, or of the first few modes that strain it."""
    if not isinstance(solution, Solution | Modes):
        raise InputError(f"plot takes a solution or modes, not a {type(solution).__name__}.")
    path, grid, mesh = check_output(path, SUFFIXES), solution.to_meshio(), solution.problem.mesh
    fields = grid.point_data
    if isinstance(solution, Modes):
        scenes = _mode_scenes(solution, grid)
    elif "displacement" in fields:
        scene = _scene(grid, mesh, fields["von_mises"], "von Mises stress", fields["displacement"])
        scenes = [replace(scene, caption=f"finite peak {solution.finite_peak:.4g}\n{scene.caption}")]
    else:
        scenes = [_scene(grid, mesh, fields["u"], "u")]
    with tempfile.TemporaryDirectory() as folder, atomic(path) as scratch:
        drawn = {Path(folder, f"{number}.png"): scene for number, scene in enumerate(scenes)}
        if not _by_pyvista(drawn):
            for own, scene in drawn.items():
                _by_matplotlib(scene, own)
        _tile(list(drawn), scratch)


def _mode_scenes(modes: Modes, grid: Any) -> list[Scene]:
    scenes, strained = [], np.flatnonzero(modes.frequencies)
    for index in (strained if len(strained) else np.arange(len(modes.frequencies)))[:MOST_MODES]:
        shape, name = grid.point_data[f"mode_{index + 1}"], f"mode {index + 1}"
        colours, moved = (np.linalg.norm(shape, axis=1), shape) if shape.ndim == 2 else (shape, None)
        scene = _scene(grid, modes.problem.mesh, colours, name, moved)
        scenes.append(replace(scene, caption=f"frequency {modes.frequencies[index]:.5g}"))
    return scenes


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


def _scene(grid: Any, mesh: Mesh, values: Array, label: str, displacement: Array | None = None) -> Scene:
    points, cells, caption = grid.points @ mesh.frame.T, grid.cells[0].data, ""
    if displacement is not None:
        room = VISIBLE_WARP * np.ptp(points, axis=0).max() / (np.abs(displacement).max() + 1e-300)
        factor = 1.0 if 0.25 < room < 2 or room > 1e100 else float(f"{room:.1g}")
        points = points + factor * displacement @ mesh.frame.T
        caption = "deformed, to scale" if factor == 1 else f"displacement x {factor:g}"
    if cells.shape[1] > 4:
        cells = linear_pieces(cells)
    if mesh.dimension == 3:  # the faces that only one cell has
        facets, of_cell = faces(cells, 2)
        cells = facets[np.bincount(of_cell.ravel()) == 1]
    return Scene(points, cells, values, label, caption)


def _by_pyvista(scenes: dict[Path, Scene]) -> bool:
    """In a process of its own, because VTK without OpenGL does not raise: it crashes."""
    for path, scene in scenes.items():
        outlined = len(scene.triangles) <= MAX_OUTLINED
        np.savez(path.with_suffix(".npz"), **vars(scene), outlined=outlined, colours=COLOURS)
    command = [sys.executable, "-P", str(Path(__file__).with_name("render.py")), *map(str, scenes)]
    try:
        finished = subprocess.run(command, capture_output=True, timeout=RENDER_SECONDS * len(scenes))
    except (OSError, subprocess.TimeoutExpired):
        return False
    return finished.returncode == 0 and all(path.exists() for path in scenes)


def _by_matplotlib(scene: Scene, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.tri import Triangulation
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    figure = Figure(figsize=(8, 7), layout="constrained")
    width = 0.25 * (len(scene.triangles) <= MAX_OUTLINED)
    if scene.points.shape[1] == 2:
        axes = figure.add_subplot(aspect="equal")
        triangulation = Triangulation(scene.points[:, 0], scene.points[:, 1], scene.triangles)
        drawn: Any = axes.tripcolor(triangulation, scene.values, shading="gouraud", cmap=COLOURS)
        axes.triplot(triangulation, color="white", linewidth=width, alpha=0.5)
    else:
        axes = figure.add_subplot(projection="3d")
        colours = scene.values[scene.triangles].mean(axis=1)
        drawn = Poly3DCollection(
            scene.points[scene.triangles], array=colours, cmap=COLOURS, edgecolor="white", linewidth=width
        )
        axes.add_collection3d(drawn)
        axes.auto_scale_xyz(*scene.points.T)
        axes.set_aspect("equal")
    axes.set_axis_off()
    axes.set_title(scene.caption)
    figure.colorbar(drawn, label=scene.label, shrink=0.8)
    figure.savefig(path, dpi=130)
