"""Rebuild the meshes in this folder, which the examples and the tests read. It needs Gmsh.

python meshes/build.py
"""

from pathlib import Path

from nhcs_fem.mesh import shapes
from nhcs_fem.mesh.shapes import PygmshGeometry

FOLDER = Path(__file__).parent


def draw_two_materials(geometry: PygmshGeometry) -> None:
    """Draw a 2 x 1 wall of insulation, with a steel rib that reaches in from the hot side."""
    cell_size = 0.06
    # The outline runs anticlockwise, and the rib's foot is its side from x = 0.9 to x = 1.1.
    outline_corners = [(0, 0), (0.9, 0), (1.1, 0), (2, 0), (2, 1), (0, 1)]
    outline = [geometry.add_point(corner, cell_size) for corner in outline_corners]
    rib_top_left = geometry.add_point((0.9, 0.7), cell_size)
    rib_top_right = geometry.add_point((1.1, 0.7), cell_size)

    hot_left = geometry.add_line(outline[0], outline[1])
    rib_foot = geometry.add_line(outline[1], outline[2])
    hot_right = geometry.add_line(outline[2], outline[3])
    right = geometry.add_line(outline[3], outline[4])
    cold = geometry.add_line(outline[4], outline[5])
    left = geometry.add_line(outline[5], outline[0])
    rib_left = geometry.add_line(outline[1], rib_top_left)
    rib_top = geometry.add_line(rib_top_left, rib_top_right)
    rib_right = geometry.add_line(rib_top_right, outline[2])

    # A minus sign reverses a line.
    loops = {
        "insulation": [hot_left, rib_left, rib_top, rib_right, hot_right, right, cold, left],
        "rib": [rib_foot, -rib_right, -rib_top, -rib_left],
    }
    for name, loop in loops.items():
        surface = geometry.add_plane_surface(geometry.add_curve_loop(loop))
        geometry.add_physical(surface, name)
    geometry.add_physical([hot_left, rib_foot, hot_right], "hot")
    geometry.add_physical(cold, "cold")


def draw_bracket(geometry: PygmshGeometry) -> None:
    """Draw an angle bracket, in millimetres.

    The upright leg is mounted by its back, the group "wall" at x = 0. The other leg has a slot, and
    ends in the group "tip" at x = 80.
    """
    cell_size = 4.5
    width = 30
    slot_corners = [(52, 4), (68, 4), (68, 8), (52, 8)]
    slot = geometry.add_polygon(slot_corners, cell_size, make_surface=False)
    outline = [(0, 0), (80, 0), (80, 12), (22, 12), (12, 22), (12, 60), (0, 60)]
    profile = geometry.add_polygon(outline, cell_size, holes=[slot])

    # Side i is swept by the edge that starts at corner i of the outline.
    _, body, sides = geometry.extrude(profile, [0, 0, width])
    geometry.add_physical(body, "steel")
    geometry.add_physical(sides[outline.index((0, 60))], "wall")
    geometry.add_physical(sides[outline.index((80, 0))], "tip")


if __name__ == "__main__":
    shapes.plate_with_hole(FOLDER / "plate_with_hole.msh")
    shapes.unit_square(FOLDER / "unit_square.msh")
    # This is a structured grid of 30 x 30 vertices, which has 29 intervals along each side.
    shapes.unit_square(FOLDER / "unit_square_grid.msh", size=1 / 29, grid=True)
    shapes.generate_with_gmsh(FOLDER / "two_materials.msh", draw_two_materials)
    shapes.generate_with_gmsh(FOLDER / "bracket.msh", draw_bracket, dimension=3)
