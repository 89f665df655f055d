"""Rebuild the meshes in this folder: python meshes/build.py"""

from pathlib import Path
from typing import Any

from nhcs_fem.mesh import shapes

HERE = Path(__file__).parent


def two_materials(geometry: Any) -> None:
    """A 2 x 1 wall of insulation with a steel rib that reaches in from its hot side."""
    size = 0.06
    outline = [(0, 0), (0.9, 0), (1.1, 0), (2, 0), (2, 1), (0, 1), (0.9, 0.7), (1.1, 0.7)]
    p = [geometry.add_point(corner, size) for corner in outline]
    hot_left, foot, hot_right, right, cold, left = (
        geometry.add_line(p[i], p[(i + 1) % 6]) for i in range(6)
    )
    rib = [geometry.add_line(p[a], p[b]) for a, b in ((1, 6), (6, 7), (7, 2))]
    loops = {
        "insulation": [hot_left, *rib, hot_right, right, cold, left],
        "rib": [foot, *(-line for line in rib[::-1])],
    }
    for name, loop in loops.items():
        geometry.add_physical(geometry.add_plane_surface(geometry.add_curve_loop(loop)), name)
    geometry.add_physical([hot_left, foot, hot_right], "hot")
    geometry.add_physical(cold, "cold")


def bracket(geometry: Any) -> None:
    """An angle bracket in millimetres: one leg is fixed to a wall, and the other's end takes a load."""
    outline = [(0, 0), (80, 0), (80, 12), (22, 12), (12, 22), (12, 60), (0, 60)]
    hole = [(60 + x, 6 + y) for x, y in ((-8, -2), (8, -2), (8, 2), (-8, 2))]
    slot = geometry.add_polygon(hole, 4.5, make_surface=False)
    _, body, sides = geometry.extrude(geometry.add_polygon(outline, 4.5, holes=[slot]), [0, 0, 30])
    geometry.add_physical(body, "steel")
    geometry.add_physical(sides[6], "wall")
    geometry.add_physical(sides[1], "tip")


if __name__ == "__main__":
    shapes.plate_with_hole(HERE / "plate_with_hole.msh")
    shapes.unit_square(HERE / "unit_square.msh")
    shapes.unit_square(HERE / "unit_square_grid.msh", 1 / 29, grid=True)
    shapes.generate_with_gmsh(HERE / "two_materials.msh", two_materials)
    shapes.generate_with_gmsh(HERE / "bracket.msh", bracket, dimension=3)
