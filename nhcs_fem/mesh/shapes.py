"""Generating simple meshes with named groups, by pygmsh. Nothing else in the package needs Gmsh.

Gmsh runs in a process of its own, because it has only one session in a process, and takes over that
process's signal handlers.
"""

import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import PathLike, atomic_write, check_output_path

Point: TypeAlias = Sequence[float]
# A `pygmsh.geo.Geometry` or a `pygmsh.occ.Geometry`. Only the child process imports pygmsh.
PygmshGeometry: TypeAlias = Any

MIN_CELL_SIZE = 4e-4  # With smaller cells, a unit square has more of them than a mesh may have.
MIN_HOLE_SIDE = 1e-6
# Each side of the unit square is named by the corner from which it starts, going anticlockwise.
_UNIT_SQUARE = {"bottom": (0.0, 0.0), "right": (1.0, 0.0), "top": (1.0, 1.0), "left": (0.0, 1.0)}

# The child process takes the parent's import path, and calls the function on its standard input.
_CHILD_PROGRAM = "import pickle, sys; sys.path[:] = sys.argv[1:]; pickle.load(sys.stdin.buffer)()"
_NO_GMSH_STATUS = 3  # It exits with this status if it cannot load Gmsh.


def unit_square(path: PathLike, size: float = 0.04, *, grid: bool = False) -> Path:
    """Mesh the unit square with triangles, and write it as a Gmsh file.

    The sides are the groups `bottom`, `right`, `top` and `left`, and the cells are `domain`.

    Parameters
    ----------
    path
        The `.msh` file to write.
    size
        The length of the cells' edges, roughly. It must be at least 0.0004.
    grid
        Whether to make a regular grid of right triangles, and not an unstructured mesh.

    Returns
    -------
    Path
        The file, which `read_mesh` and the problem classes take.

    Raises
    ------
    InputError
        If the path or the size is not valid, or Gmsh fails.
    ImportError
        If Gmsh is not installed, or cannot be loaded.

    Examples
    --------
    >>> import nhcs_fem as nhcs
    >>> mesh = nhcs.read_mesh(nhcs.unit_square("square.msh", 0.25, grid=True))
    >>> len(mesh.cells), [group.name for group in mesh.groups]
    (32, ['bottom', 'right', 'top', 'left', 'domain'])
    """
    size = _check_size(size)
    if not grid:
        return generate_polygon(path, _UNIT_SQUARE, size)
    cells_per_side = max(round(1 / size), 1)
    return generate_polygon(path, _UNIT_SQUARE, size, grid=cells_per_side + 1)


def plate_with_hole(
    path: PathLike, size: float = 0.035, *, centre: Point = (0.5, 0.5), sides: Point = (0.2, 0.2)
) -> Path:
    """Mesh the unit square with a rectangular cut-out, and write it as a Gmsh file.

    The outer sides are the groups `bottom`, `right`, `top` and `left`. The cut-out's outline is
    `hole`, and the cells are `domain`.

    Parameters
    ----------
    path
        The `.msh` file to write.
    size
        The length of the cells' edges, roughly. It must be at least 0.0004.
    centre
        The x and y of the cut-out's centre.
    sides
        The cut-out's width and height.

    Returns
    -------
    Path
        The file, which `read_mesh` and the problem classes take.

    Raises
    ------
    InputError
        If an argument is not valid, the cut-out is not inside the square, or Gmsh fails.
    ImportError
        If Gmsh is not installed, or cannot be loaded.

    Examples
    --------
    >>> import nhcs_fem as nhcs
    >>> mesh = nhcs.read_mesh(nhcs.plate_with_hole("plate.msh", 0.1, sides=(0.4, 0.2)))
    >>> round(float(mesh.volumes.sum()), 6)
    0.92
    """
    sides = _check_pair(sides, "sides")
    hole = _list_rectangle_corners(_check_pair(centre, "centre"), sides)
    is_inside = all(0 < x < 1 and 0 < y < 1 for x, y in hole)
    if min(sides) < MIN_HOLE_SIDE or not is_inside:
        raise InputError(
            "The cut-out must have sides of 1e-6 or more, and lie inside the unit square."
        )
    return generate_polygon(path, _UNIT_SQUARE, _check_size(size), hole=hole)


def generate_polygon(
    path: PathLike,
    corners: Mapping[str, Point],
    size: float,
    hole: Sequence[Point] = (),
    grid: int = 0,
) -> Path:
    """Mesh a polygon with a group for each side and the group `domain`, and write it to `path`.

    Parameters
    ----------
    corners
        Maps the name of each side, in order, to the corner from which that side starts.
    size
        The length of the cells' edges, roughly.
    hole
        The corners of a cut-out, whose outline becomes the group `hole`.
    grid
        If this is not zero, a quadrilateral gets a regular grid with this many vertices along each
        side, whatever the `size`.
    """

    def build(geometry: PygmshGeometry) -> None:
        """Add the polygon and its groups."""
        cutouts = []
        if hole:
            cutouts.append(geometry.add_polygon(list(hole), size, make_surface=False))
        outline = geometry.add_polygon(list(corners.values()), size, holes=cutouts)
        for name, curve in zip(corners, outline.curves, strict=True):
            geometry.add_physical(curve, name)
            if grid:
                geometry.set_transfinite_curve(curve, grid, "Progression", 1.0)
        if grid:
            geometry.set_transfinite_surface(outline.surface, "Right", [])
        for cutout in cutouts:
            geometry.add_physical(cutout.curves, "hole")
        geometry.add_physical(outline.surface, "domain")

    return generate_with_gmsh(path, build)


def generate_with_gmsh(
    path: PathLike, build: Callable[[PygmshGeometry], None], dimension: int = 2, cad: bool = False
) -> Path:
    """Mesh a geometry in a child process, and write it to `path` as MSH 4.1.

    Parameters
    ----------
    build
        Adds shapes and physical groups to the pygmsh geometry that it is given.
    dimension
        2 for triangles, or 3 for tetrahedra.
    cad
        Whether the geometry uses OpenCASCADE, and not Gmsh's built-in kernel.

    Raises
    ------
    ImportError
        If Gmsh is not installed, or cannot be loaded.
    InputError
        If Gmsh fails.
    """
    import cloudpickle

    path = check_output_path(path, [".msh"])
    if find_spec("gmsh") is None:
        raise ImportError("Gmsh is not installed. Install gmsh and pygmsh.")
    with atomic_write(path) as temporary_path:
        job = cloudpickle.dumps(lambda: _run_gmsh(temporary_path, build, dimension, cad))
        command = [sys.executable, "-P", "-c", _CHILD_PROGRAM, *sys.path]
        child = subprocess.run(command, input=job, capture_output=True)
        _, _, last_error_line = child.stderr.decode(errors="replace").strip().rpartition("\n")
        if child.returncode == _NO_GMSH_STATUS:
            raise ImportError(
                f"Gmsh cannot be loaded ({last_error_line}). On Debian, install libglu1-mesa."
            )
        if child.returncode != 0:
            raise InputError(f"Gmsh could not mesh {path.name}: {last_error_line or 'it crashed'}.")
    return path


def _run_gmsh(
    path: Path, build: Callable[[PygmshGeometry], None], dimension: int, cad: bool
) -> None:
    """Do the work of `generate_with_gmsh`. This runs in the child process."""
    try:
        import gmsh
        import pygmsh
    except (ImportError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(_NO_GMSH_STATUS)
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    geometry = pygmsh.occ.Geometry() if cad else pygmsh.geo.Geometry()
    build(geometry)
    geometry.generate_mesh(dim=dimension)
    gmsh.write(str(path))


def _list_rectangle_corners(centre: Point, sides: Point) -> list[Point]:
    """List a rectangle's corners anticlockwise, from the lower left."""
    left = centre[0] - sides[0] / 2
    right = centre[0] + sides[0] / 2
    bottom = centre[1] - sides[1] / 2
    top = centre[1] + sides[1] / 2
    return [(left, bottom), (right, bottom), (right, top), (left, top)]


def _check_size(size: object) -> float:
    """Return a cell size as a float, if it is a finite number that is large enough."""
    if isinstance(size, Real) and not isinstance(size, bool):
        value = float(size)
        if MIN_CELL_SIZE <= value < float("inf"):
            return value
    raise InputError(f"size must be a number, {MIN_CELL_SIZE:g} or more, not {size!r:.60}.")


def _check_pair(values: Point, name: str) -> Point:
    """Return the argument called `name` as two floats, if it is two numbers."""
    try:
        first, second = map(float, values)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be two numbers, not {values!r:.60}.") from None
    return first, second
