"""Mesh a real part and write its case file. Units are mm, N, MPa and tonnes.

The STEP files and the brackets are other people's work, and are not distributed with this project. They are read from
the folder that NHCS_PUBLIC_PARTS names, as step/NAME.step and brackets/NUMBER.obj.
"""

import argparse
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from benchmarks.harness import alone
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.files import atomic

FOLDER_VARIABLE = "NHCS_PUBLIC_PARTS"
PLANE_TOLERANCE = 1e-3  # mm; OpenCASCADE pads its bounding boxes by far less, and no wall is as thin

# The axes of a bracket's four bolt holes are parallel to z, and that of its pin is parallel to y.
BOLT_AXES_XY = ((0, 0), (52.047, 1.58), (0, -148.125), (38.083, -146.969))
PIN_AXIS_XZ = (-21.04, 44.8)
BOLT_REACH = 5.4  # a little more than the radius of the widest bolt hole
PIN_RADIUS = 9.5
PIN_RADIUS_TOLERANCE = 0.7  # the designs' bores differ a little in size and position
BORE_TILT = 0.1  # the largest component of a bore's unit normal along its axis, which leaves out chamfers
VERTICAL_FORCE = 35585.77  # SimJEB's load case `ver`, which is 8,000 lbf


class MissingPartError(FileNotFoundError):
    """A public file is not in the folder that NHCS_PUBLIC_PARTS names, or the variable is not set."""


def public_file(relative_path: str) -> Path:
    """Return the path of a file in the folder of public parts, or raise `MissingPartError`."""
    folder = os.environ.get(FOLDER_VARIABLE)
    if not folder:
        raise MissingPartError(f"{FOLDER_VARIABLE} is not set. Set it to the folder that holds {relative_path}.")
    path = Path(folder) / relative_path
    if not path.is_file():
        raise MissingPartError(f"{path} does not exist. Put it there, or correct {FOLDER_VARIABLE}.")
    return path


@dataclass(frozen=True)
class Material:
    """An isotropic material has Young's modulus in MPa, Poisson's ratio, and a density in t/mm³."""

    young: float
    poisson: float
    density: float


STEEL = Material(young=210_000, poisson=0.3, density=7.8e-9)
ALUMINIUM = Material(young=70_000, poisson=0.33, density=2.7e-9)
COPPER = Material(young=117_000, poisson=0.34, density=8.9e-9)
PLASTIC = Material(young=2300, poisson=0.37, density=1.2e-9)
TITANIUM = Material(young=113_800, poisson=0.342, density=4.47e-9)


@dataclass(frozen=True)
class CellSizes:
    """These are Gmsh's MeshSizeMax, MeshSizeFromCurvature and MeshSizeMin. Zero turns either of the last two off."""

    largest: float
    per_circle: float = 0
    smallest: float = 0


@dataclass(frozen=True, kw_only=True)
class Part(ABC):
    """A part is fixed on one group of faces, and has a force spread evenly over another."""

    fixed_group: ClassVar[str] = "fix"
    loaded_group: ClassVar[str] = "load"

    name: str
    material: Material
    force: tuple[float, float, float]
    source: str = "this project"  # or the GitHub repository, with its commit and licence
    msh_version: float = 4.1

    def geometry_file(self) -> Path | None:
        """Return the public file with the part's shape, or None if it is drawn here. May raise `MissingPartError`."""
        return None

    @abstractmethod
    def generate_mesh(self, gmsh: Any, size_factor: float) -> None:
        """Mesh the part in an empty Gmsh session, and name its groups."""

    def load_tables(self) -> str:
        """Return the tables of the case file that apply the force."""
        return f"[boundary.{self.loaded_group}]\nforce = {list(self.force)}\n"

    def name_groups(self, gmsh: Any, fixed_faces: Sequence[int], loaded_faces: Sequence[int]) -> None:
        """Make physical groups of the fixed faces, the loaded faces and all the volumes."""
        volumes = [tag for _, tag in gmsh.model.getEntities(3)]
        gmsh.model.addPhysicalGroup(2, fixed_faces, name=self.fixed_group)
        gmsh.model.addPhysicalGroup(2, loaded_faces, name=self.loaded_group)
        gmsh.model.addPhysicalGroup(3, volumes, name="body")


@dataclass(frozen=True, kw_only=True)
class CadPart(Part):
    """A CAD part has exact geometry, which Gmsh meshes with ten-node tetrahedra."""

    sizes: CellSizes
    straight_sided: bool = False  # for a part whose cells would turn inside out if they were curved

    @abstractmethod
    def draw(self, occ: Any) -> None:
        """Add the part's volumes to Gmsh's OpenCASCADE kernel."""

    @abstractmethod
    def select_faces(self, gmsh: Any) -> tuple[Sequence[int], Sequence[int]]:
        """Return Gmsh's tags of the fixed faces and of the loaded faces."""

    def generate_mesh(self, gmsh: Any, size_factor: float) -> None:
        self.draw(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        fixed_faces, loaded_faces = self.select_faces(gmsh)
        self.name_groups(gmsh, fixed_faces, loaded_faces)
        gmsh.option.setNumber("Mesh.MeshSizeMax", self.sizes.largest * size_factor)
        gmsh.option.setNumber("Mesh.MeshSizeMin", self.sizes.smallest * size_factor)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", self.sizes.per_circle / size_factor)
        gmsh.model.mesh.generate(3)
        if self.straight_sided:
            gmsh.option.setNumber("Mesh.SecondOrderLinear", 1)
        gmsh.model.mesh.setOrder(2)


@dataclass(frozen=True, kw_only=True)
class StepPart(CadPart):
    """A STEP part is read from a public file. Its faces are given by the tags that Gmsh assigns on import."""

    fixed_faces: tuple[int, ...]
    loaded_faces: tuple[int, ...]

    def geometry_file(self) -> Path:
        return public_file(f"step/{self.name}.step")

    def draw(self, occ: Any) -> None:
        bodies = occ.importShapes(str(self.geometry_file()))
        if len(bodies) > 1:  # fragmenting bonds the bodies where they touch
            occ.fragment(bodies[:1], bodies[1:])

    def select_faces(self, gmsh: Any) -> tuple[Sequence[int], Sequence[int]]:
        return self.fixed_faces, self.loaded_faces


@dataclass(frozen=True, kw_only=True)
class Plate(CadPart):
    """A rectangular plate is fixed at x = 0 and loaded at its other end. It may have a folded lip there, or a hole."""

    length: float
    width: float
    thickness: float
    lip_height: float = 0
    hole_radius: float = 0

    def draw(self, occ: Any) -> None:
        plate = [(3, occ.addBox(0, 0, 0, self.length, self.width, self.thickness))]
        if self.hole_radius:
            hole = occ.addCylinder(self.length / 2, self.width / 2, 0, 0, 0, self.thickness, self.hole_radius)
            plate, _ = occ.cut(plate, [(3, hole)])
        if self.lip_height:
            lip = occ.addBox(self.length - self.thickness, 0, 0, self.thickness, self.width, self.lip_height)
            occ.fuse(plate, [(3, lip)])

    def select_faces(self, gmsh: Any) -> tuple[Sequence[int], Sequence[int]]:
        return faces_in_plane(gmsh, x=0), faces_in_plane(gmsh, x=self.length)


def faces_in_plane(gmsh: Any, x: float) -> list[int]:
    """Return Gmsh's tags of the faces that lie in the plane at some x."""
    lower_corner = (x - PLANE_TOLERANCE, -np.inf, -np.inf)
    upper_corner = (x + PLANE_TOLERANCE, np.inf, np.inf)
    return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*lower_corner, *upper_corner, dim=2)]


@dataclass(frozen=True, kw_only=True)
class Bracket(Part):
    """A jet engine bracket of SimJEB is a closed surface of triangles, which Gmsh fills with four-node tetrahedra.

    The force on its pin has the parameters fx, fy and fz. Their ranges cover SimJEB's three forces.
    """

    fixed_group: ClassVar[str] = "bolts"
    loaded_group: ClassVar[str] = "pin"

    number: int  # SimJEB's own
    material: Material = TITANIUM
    force: tuple[float, float, float] = (0, 0, VERTICAL_FORCE)
    source: str = "simjeb/simjeb.github.io, 56793e6f, MIT"
    msh_version: float = 2.2  # it has no table of entities, in which the three faces would pass for the CAD model's

    def geometry_file(self) -> Path:
        return public_file(f"brackets/{self.number}.obj")

    def generate_mesh(self, gmsh: Any, size_factor: float) -> None:
        if size_factor != 1:
            raise ValueError(f"The triangles of {self.name} set its cell size. Leave the size factor at 1.")
        points, triangles = _read_surface(self.geometry_file())
        on_bolts = _lie_in_bolt_holes(points[triangles])
        on_pin = _lie_in_pin_bore(points[triangles])

        free_face = gmsh.model.addDiscreteEntity(2)
        bolt_face = gmsh.model.addDiscreteEntity(2)
        pin_face = gmsh.model.addDiscreteEntity(2)
        node_tags = 1 + np.arange(len(points))
        gmsh.model.mesh.addNodes(2, free_face, node_tags, points.ravel())
        triangle_type = gmsh.model.mesh.getElementType("Triangle", 1)
        face_masks = {free_face: ~(on_bolts | on_pin), bolt_face: on_bolts, pin_face: on_pin}
        for face, mask in face_masks.items():
            gmsh.model.mesh.addElementsByType(face, triangle_type, [], node_tags[triangles[mask]].ravel())

        shell = gmsh.model.geo.addSurfaceLoop(list(face_masks))
        gmsh.model.geo.addVolume([shell])
        gmsh.model.geo.synchronize()
        self.name_groups(gmsh, [bolt_face], [pin_face])
        gmsh.model.mesh.generate(3)

    def load_tables(self) -> str:
        fx, fy, fz = self.force
        return (
            f"[boundary.{self.loaded_group}]\n"
            'force = ["fx", "fy", "fz"]\n\n'
            "[parameters]\n"
            f"fx = {{ range = [-38000, 0], default = {fx} }}\n"
            f"fy = {{ range = [-3000, 3000], default = {fy} }}\n"
            f"fz = {{ range = [0, 36000], default = {fz} }}\n"
        )


def _read_surface(path: Path) -> tuple[Array, Array]:
    """Read the points (points, 3) of an OBJ file, and its triangles (triangles, 3) as indices from zero."""
    points = []
    triangles = []
    for line in path.read_text().splitlines():
        keyword, _, fields = line.partition(" ")
        if keyword == "v":
            points.append([float(field) for field in fields.split()[:3]])
        elif keyword == "f":
            triangles.append([int(field.partition("/")[0]) - 1 for field in fields.split()])
    return np.array(points), np.array(triangles)


def _are_parallel_to(corners: Array, axis: int) -> Array:
    """Tell which triangles, given by their corners (triangles, 3, 3), are parallel to a coordinate axis."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    return np.abs(normals[:, axis]) < BORE_TILT * np.linalg.norm(normals, axis=1)


def _lie_in_bolt_holes(corners: Array) -> Array:
    near_a_bolt = np.zeros(len(corners), dtype=bool)
    for bolt_axis in BOLT_AXES_XY:
        radii = np.linalg.norm(corners[..., [0, 1]] - bolt_axis, axis=-1)
        near_a_bolt |= radii.max(axis=1) < BOLT_REACH
    return near_a_bolt & _are_parallel_to(corners, axis=2)


def _lie_in_pin_bore(corners: Array) -> Array:
    radii = np.linalg.norm(corners[..., [0, 2]] - PIN_AXIS_XZ, axis=-1)
    on_the_bore = np.abs(radii - PIN_RADIUS).max(axis=1) < PIN_RADIUS_TOLERANCE
    return on_the_bore & _are_parallel_to(corners, axis=1)


STEPCODE = "stepcode/stepcode, c0d3fac5, BSD-3-Clause"
ANTMICRO = "antmicro/jetson-agx-thor-baseboard-enclosure, 59cafe7e, Apache-2.0"
STEP_PARTS = (
    StepPart(
        name="ribbed_bracket",
        source="calculix/CalculiX-Examples, a7be2ecb, MIT",
        sizes=CellSizes(largest=6),
        material=STEEL,
        fixed_faces=(5,),
        loaded_faces=(17,),
        force=(0, 0, -5000),
    ),
    StepPart(
        name="fork",
        source="open-dynamic-robot-initiative/open_robot_actuator_hardware, 66af1522, BSD-3-Clause",
        sizes=CellSizes(largest=2, per_circle=10, smallest=0.5),
        material=PLASTIC,
        fixed_faces=(115, 117, 118),
        loaded_faces=(12, 58),
        force=(0, 0, 50),
    ),
    StepPart(
        name="flange",
        source=STEPCODE,
        sizes=CellSizes(largest=5, per_circle=10, smallest=1.5),
        material=ALUMINIUM,
        fixed_faces=(11, 12, 13, 14, 15, 16, 22, 23, 24, 25, 26, 28),
        loaded_faces=(3, 18),
        force=(5000, 2000, 0),
    ),
    StepPart(
        name="assembly",
        source=STEPCODE,
        sizes=CellSizes(largest=10, per_circle=10),
        material=STEEL,
        fixed_faces=(128,),
        loaded_faces=(21, 28),
        force=(0, 0, -1000),
    ),
    StepPart(
        name="shroud",
        source=ANTMICRO,
        sizes=CellSizes(largest=2.5, per_circle=12),
        material=PLASTIC,
        fixed_faces=(11, 12),
        loaded_faces=(33,),
        force=(-2, 0, 0),
    ),
    StepPart(
        name="heat_sink",
        source=ANTMICRO,
        sizes=CellSizes(largest=5),
        straight_sided=True,
        material=COPPER,
        fixed_faces=(132,),
        loaded_faces=(122,),
        force=(0, 100, 0),
    ),
)
SHEET = Plate(
    name="sheet",
    length=300,
    width=200,
    thickness=0.8,
    lip_height=100,
    sizes=CellSizes(largest=4.5),
    material=STEEL,
    force=(0, 0, -1),
)
BRACKETS = tuple(Bracket(name=f"bracket{number}", number=number) for number in (631, 30, 576, 448, 440, 114))
PARTS: dict[str, Part] = {part.name: part for part in (*STEP_PARTS, SHEET, *BRACKETS)}


def is_available(part: Part) -> bool:
    """Tell whether a part can be meshed here. If it cannot, print why it is skipped."""
    try:
        part.geometry_file()
    except MissingPartError as error:
        print(f"Skipping {part.name}: {error}", flush=True)
        return False
    return True


def write_case(part: Part, folder: Path, size_factor: float = 1) -> Path:
    """Write a part's mesh as NAME.msh and its case as NAME.toml, and return the path of the case file.

    Parameters
    ----------
    part
        One of `PARTS`, or any other part.
    folder
        It is made if it does not exist.
    size_factor
        Multiplies the size of the cells, so 2 gives a coarser mesh. A bracket allows only 1.

    Raises
    ------
    MissingPartError
        If the part's public file is not there.
    """
    if not size_factor > 0:
        raise ValueError(f"The size factor must be positive, not {size_factor}.")
    part.geometry_file()  # a missing file is reported before anything is written
    folder.mkdir(parents=True, exist_ok=True)
    mesh_path = folder / f"{part.name}.msh"
    with atomic(mesh_path) as scratch:
        alone(_write_mesh, part, scratch, size_factor)  # Gmsh takes over its process's signal handlers
    case_path = mesh_path.with_suffix(".toml")
    case_path.write_text(_case_text(part), encoding="utf-8")
    return case_path


def _write_mesh(part: Part, path: Path, size_factor: float) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    part.generate_mesh(gmsh, size_factor)
    gmsh.option.setNumber("Mesh.MshFileVersion", part.msh_version)
    gmsh.write(str(path))
    gmsh.finalize()


def _case_text(part: Part) -> str:
    return (
        f"# The shape is from {part.source}. Units are mm, N, MPa and tonnes.\n"
        f'mesh = "{part.name}.msh"\n'
        'physics = "elasticity"\n'
        "order = 2\n\n"
        "[domain]\n"
        f"young = {part.material.young}\n"
        f"poisson = {part.material.poisson}\n"
        f"density = {part.material.density}\n\n"
        f"[boundary.{part.fixed_group}]\n"
        "displacement = [0, 0, 0]\n\n"
        f"{part.load_tables()}"
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.cad.parts", description=__doc__)
    parser.add_argument("name", choices=PARTS, metavar="NAME", help=f"one of {', '.join(PARTS)}")
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="where NAME.msh and NAME.toml are written")
    parser.add_argument("--size-factor", type=float, default=1, help="multiplies the size of the cells")
    arguments = parser.parse_args()
    try:
        print(write_case(PARTS[arguments.name], arguments.folder, arguments.size_factor))
    except (MissingPartError, ValueError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
