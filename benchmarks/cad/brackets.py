"""Fill a jet engine bracket of SimJEB with tetrahedra, and find its bolt holes and its pin's bore.

SimJEB is a public set of designs for one bracket. All of them have the same four bolt holes, which
are fixed, and the same bore for a pin, which is loaded. A design is a surface of triangles with no
named faces, so the holes and the bore are recognised by their positions. Units are mm and N.
"""

from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import ClassVar

import numpy as np

from benchmarks.cad.meshing import (
    FACE,
    TITANIUM,
    VOLUME,
    BoundaryFaces,
    Material,
    Part,
    public_file,
)
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# The axes of a bracket's four bolt holes are parallel to z, and that of its pin is parallel to y.
BOLT_AXES_XY = ((0, 0), (52.047, 1.58), (0, -148.125), (38.083, -146.969))
PIN_AXIS_XZ = (-21.04, 44.8)
BOLT_REACH = 5.4  # a little more than the radius of the widest bolt hole
PIN_RADIUS = 9.5
PIN_RADIUS_TOLERANCE = 0.7  # the designs' bores differ a little in size and position
# The largest component of a bore's unit normal along its axis. This leaves out the chamfers.
BORE_TILT = 0.1
VERTICAL_FORCE = 35585.77  # SimJEB's load case `ver`, which is 8,000 lbf


@dataclass(frozen=True, kw_only=True)
class Bracket(Part):
    """A bracket is a closed surface of triangles, which Gmsh fills with four-node tetrahedra.

    The force on its pin has the parameters fx, fy and fz, whose defaults are `force`. Their ranges
    cover SimJEB's three forces.
    """

    fixed_group: ClassVar[str] = "bolts"
    loaded_group: ClassVar[str] = "pin"

    number: int  # the design's number in SimJEB
    material: Material = TITANIUM
    force: tuple[float, float, float] = (0, 0, VERTICAL_FORCE)
    source: str = "simjeb/simjeb.github.io, 56793e6f, MIT"
    # Version 2.2 has no table of entities, in which the three faces that are made here would pass
    # for the faces of a CAD model.
    msh_version: float = 2.2

    def geometry_file(self) -> Path:
        return public_file(f"brackets/{self.number}.obj")

    def generate_mesh(self, gmsh: ModuleType, size_factor: float) -> None:
        """Split the surface into the bolt holes, the pin's bore and the rest, and fill it."""
        if size_factor != 1:
            raise ValueError(
                f"The triangles of {self.name} set its cell size. Leave the size factor at 1."
            )
        points, triangles = _read_surface(self.geometry_file())
        is_on_bolts = _lie_in_bolt_holes(points[triangles])
        is_on_pin = _lie_in_pin_bore(points[triangles])

        free_face = gmsh.model.addDiscreteEntity(FACE)
        bolt_face = gmsh.model.addDiscreteEntity(FACE)
        pin_face = gmsh.model.addDiscreteEntity(FACE)
        node_tags = 1 + np.arange(len(points))
        gmsh.model.mesh.addNodes(FACE, free_face, node_tags, points.ravel())
        triangle_type = gmsh.model.mesh.getElementType("Triangle", 1)
        face_masks = {
            free_face: ~(is_on_bolts | is_on_pin),
            bolt_face: is_on_bolts,
            pin_face: is_on_pin,
        }
        for face, mask in face_masks.items():
            face_nodes = node_tags[triangles[mask]]
            gmsh.model.mesh.addElementsByType(face, triangle_type, [], face_nodes.ravel())

        shell = gmsh.model.geo.addSurfaceLoop(list(face_masks))
        gmsh.model.geo.addVolume([shell])
        gmsh.model.geo.synchronize()
        self.name_groups(gmsh, BoundaryFaces(fixed=[bolt_face], loaded=[pin_face]))
        gmsh.model.mesh.generate(VOLUME)

    def load_tables(self) -> str:
        """Return the case file's sections that apply the force, whose components are parameters."""
        fx, fy, fz = self.force
        return (
            f"[boundary.{self.loaded_group}]\n"
            'force = ["fx", "fy", "fz"]\n\n'
            "[parameters]\n"
            f"fx = {{ range = [-38000, 0], default = {fx} }}\n"
            f"fy = {{ range = [-3000, 3000], default = {fy} }}\n"
            f"fz = {{ range = [0, 36000], default = {fz} }}\n"
        )


def _read_surface(path: Path) -> tuple[FloatArray, IndexArray]:
    """Read an OBJ file's points (points, 3), and its triangles (triangles, 3) as indices from zero.

    A point is a line `v x y z`. A triangle is a line `f a b c`, in which each point's number counts
    from one, and may be followed by a slash and further numbers.
    """
    points = []
    triangles = []
    for line in path.read_text().splitlines():
        keyword, _, fields = line.partition(" ")
        if keyword == "v":
            points.append([float(field) for field in fields.split()[:3]])
        elif keyword == "f":
            triangles.append([int(field.partition("/")[0]) - 1 for field in fields.split()])
    return np.array(points), np.array(triangles)


def _are_parallel_to(corners: FloatArray, axis: int) -> BoolArray:
    """Tell which triangles, given by their corners (triangles, 3, 3), are parallel to an axis."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    return np.abs(normals[:, axis]) < BORE_TILT * np.linalg.norm(normals, axis=1)


def _lie_in_bolt_holes(corners: FloatArray) -> BoolArray:
    """Tell which triangles, given by their corners, are on the wall of a bolt hole."""
    is_near_bolt = np.zeros(len(corners), dtype=bool)
    for bolt_axis in BOLT_AXES_XY:
        radii = np.linalg.norm(corners[..., [0, 1]] - bolt_axis, axis=-1)
        is_near_bolt |= radii.max(axis=1) < BOLT_REACH
    return is_near_bolt & _are_parallel_to(corners, axis=2)


def _lie_in_pin_bore(corners: FloatArray) -> BoolArray:
    """Tell which triangles, given by their corners, are on the wall of the pin's bore."""
    radii = np.linalg.norm(corners[..., [0, 2]] - PIN_AXIS_XZ, axis=-1)
    is_on_bore = np.abs(radii - PIN_RADIUS).max(axis=1) < PIN_RADIUS_TOLERANCE
    return is_on_bore & _are_parallel_to(corners, axis=1)
