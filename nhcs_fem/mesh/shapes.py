"""Meshes with named groups, built by pygmsh. Nothing else in the package needs Gmsh."""

import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from nhcs_fem.errors import InputError
from nhcs_fem.files import PathLike, atomic, check_output

Point = Sequence[float]
SIDES = ("bottom", "right", "top", "left")


def generate(path: PathLike, build: Callable[[Any], None], dimension: int = 2, cad: bool = False) -> Path:
    """Mesh what `build` adds to a pygmsh geometry (OpenCASCADE's if `cad`), and save it as MSH 4.1.

    Raises ImportError where Gmsh cannot be loaded.
    """
    path = check_output(path, [".msh"])
    if threading.current_thread() is not threading.main_thread():
        raise InputError("Gmsh can only run on the main thread. Build the mesh there.")
    try:
        import gmsh
        import pygmsh
    except (ImportError, OSError) as error:
        raise ImportError(f"Gmsh cannot be loaded ({error}). On Debian, install libglu1-mesa.") from error
    with (pygmsh.occ if cad else pygmsh.geo).Geometry() as geometry, atomic(path) as scratch:
        gmsh.option.setNumber("General.Terminal", 0)
        build(geometry)
        geometry.generate_mesh(dim=dimension)
        gmsh.write(str(scratch))
    return path


def polygon(
    path: PathLike, corners: Mapping[str, Point], size: float, hole: Sequence[Point] = (), grid: int = 0
) -> Path:
    """A polygon whose sides are named by the corners that they start from, with groups `hole` and `domain`.

    A quadrilateral with `grid` gets so many vertices along each side, in place of the cell `size`.
    """

    def build(geometry: Any) -> None:
        holes = [geometry.add_polygon(list(hole), size, make_surface=False)] if hole else []
        outline = geometry.add_polygon(list(corners.values()), size, holes=holes)
        for name, curve in zip(corners, outline.curves, strict=True):
            geometry.add_physical(curve, name)
            if grid:
                geometry.set_transfinite_curve(curve, grid, "Progression", 1.0)
        if grid:
            geometry.set_transfinite_surface(outline.surface, "Right", [])
        for cutout in holes:
            geometry.add_physical(cutout.curves, "hole")
        geometry.add_physical(outline.surface, "domain")

    return generate(path, build)


def _rectangle(centre: Point, sides: Point) -> list[Point]:
    signs = ((-1, -1), (1, -1), (1, 1), (-1, 1))
    return [(centre[0] + sx * sides[0] / 2, centre[1] + sy * sides[1] / 2) for sx, sy in signs]


_UNIT_SQUARE = dict(zip(SIDES, _rectangle((0.5, 0.5), (1, 1)), strict=True))


def unit_square(path: PathLike, size: float = 0.04, *, grid: bool = False) -> Path:
    """Write the unit square, unstructured or as a grid, with groups bottom, right, top and left."""
    return polygon(path, _UNIT_SQUARE, size, grid=round(1 / size) + 1 if grid else 0)


def plate_with_hole(
    path: PathLike, size: float = 0.035, *, centre: Point = (0.5, 0.5), sides: Point = (0.2, 0.2)
) -> Path:
    """Write the unit square with a rectangular cut-out, with groups bottom, right, top, left and hole."""
    hole = _rectangle(centre, sides)
    if min(sides) <= 0 or not all(0 < value < 1 for corner in hole for value in corner):
        raise InputError("The cut-out must have positive sides and lie inside the unit square.")
    return polygon(path, _UNIT_SQUARE, size, hole)
