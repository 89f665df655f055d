"""Meshes with named groups, built by pygmsh. Nothing else in the package needs Gmsh."""

import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from numbers import Real
from pathlib import Path
from typing import Any

from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import PathLike, atomic_write, check_output_path

SMALLEST_SIZE = (
    4e-4  # of a unit square's cells: any smaller, and there are more than a mesh may have
)
_NO_GMSH = 3  # the exit status of a process that cannot load it
_CHILD = "import pickle, sys; sys.path[:] = sys.argv[1:]; pickle.load(sys.stdin.buffer)()"
Point = Sequence[float]
SIDES = ("bottom", "right", "top", "left")


def generate_with_gmsh(
    path: PathLike, build: Callable[[Any], None], dimension: int = 2, cad: bool = False
) -> Path:
    """Mesh what `build` adds to a pygmsh geometry (OpenCASCADE's if `cad`), and save it as MSH 4.1.

    Gmsh runs in a process of its own: it has one session to a process, and takes over the signal handlers.
    Raises ImportError where it cannot be loaded.
    """
    import cloudpickle

    path = check_output_path(path, [".msh"])
    if find_spec("gmsh") is None:
        raise ImportError("Gmsh is not installed. Install gmsh and pygmsh.")
    with atomic_write(path) as scratch:
        job = cloudpickle.dumps(lambda: _generate(scratch, build, dimension, cad))
        child = subprocess.run(
            [sys.executable, "-P", "-c", _CHILD, *sys.path], input=job, capture_output=True
        )
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        if child.returncode == _NO_GMSH:
            raise ImportError(f"Gmsh cannot be loaded ({cause}). On Debian, install libglu1-mesa.")
        if child.returncode:
            raise InputError(f"Gmsh could not mesh {path.name}: {cause or 'it crashed'}.")
    return path


def _generate(path: Path, build: Callable[[Any], None], dimension: int, cad: bool) -> None:
    try:
        import gmsh
        import pygmsh
    except (ImportError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(_NO_GMSH)
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    geometry = (pygmsh.occ if cad else pygmsh.geo).Geometry()
    build(geometry)
    geometry.generate_mesh(dim=dimension)
    gmsh.write(str(path))


def generate_polygon(
    path: PathLike,
    corners: Mapping[str, Point],
    size: float,
    hole: Sequence[Point] = (),
    grid: int = 0,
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

    return generate_with_gmsh(path, build)


def _rectangle(centre: Point, sides: Point) -> list[Point]:
    signs = ((-1, -1), (1, -1), (1, 1), (-1, 1))
    return [(centre[0] + sx * sides[0] / 2, centre[1] + sy * sides[1] / 2) for sx, sy in signs]


_UNIT_SQUARE = dict(zip(SIDES, _rectangle((0.5, 0.5), (1, 1)), strict=True))


def _checked_size(size: Any) -> float:
    if (
        isinstance(size, bool)
        or not isinstance(size, Real)
        or not SMALLEST_SIZE <= float(size) < float("inf")
    ):
        raise InputError(f"size must be a number, {SMALLEST_SIZE:g} or more, not {size!r:.60}.")
    return float(size)


def _pair(values: Any, name: str) -> Point:
    try:
        first, second = map(float, values)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be two numbers, not {values!r:.60}.") from None
    return first, second


def unit_square(path: PathLike, size: float = 0.04, *, grid: bool = False) -> Path:
    """Write the unit square, unstructured or as a grid, with groups bottom, right, top and left."""
    size = _checked_size(size)
    return generate_polygon(
        path, _UNIT_SQUARE, size, grid=max(round(1 / size), 1) + 1 if grid else 0
    )


def plate_with_hole(
    path: PathLike, size: float = 0.035, *, centre: Point = (0.5, 0.5), sides: Point = (0.2, 0.2)
) -> Path:
    """Write the unit square with a rectangular cut-out, with groups bottom, right, top, left and hole."""
    sides = _pair(sides, "sides")
    hole = _rectangle(_pair(centre, "centre"), sides)
    if min(sides) < 1e-6 or not all(0 < value < 1 for corner in hole for value in corner):
        raise InputError(
            "The cut-out must have sides of 1e-6 or more, and lie inside the unit square."
        )
    return generate_polygon(path, _UNIT_SQUARE, _checked_size(size), hole)
