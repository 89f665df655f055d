"""The kinds of part that are benchmarked, and how Gmsh meshes each.

A `Part` has a material, a fixed group of faces and a loaded group. A `CadPart` also has exact
geometry, which is read from a file (`StepPart`) or drawn here (`Plate`). Gmsh identifies an entity
by its dimension and its tag, which is a number. Units are mm, N, MPa and tonnes.

A *public file* is other people's geometry, which this project neither distributes nor downloads. It
is read from the folder that the environment variable NHCS_PUBLIC_PARTS names. A *case file*
describes one problem in TOML: its mesh, materials, supports and loads.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import numpy as np

FOLDER_VARIABLE = "NHCS_PUBLIC_PARTS"
# In mm. OpenCASCADE pads its bounding boxes by far less, and every wall is far thicker.
PLANE_TOLERANCE = 1e-3

# The dimensions of Gmsh's entities.
EDGE = 1
FACE = 2
VOLUME = 3

OccKernel = Any  # `gmsh.model.occ`, which is Gmsh's untyped interface to OpenCASCADE


class MissingPartError(FileNotFoundError):
    """NHCS_PUBLIC_PARTS is not set, or a public file is not in the folder that it names."""


def public_file(relative_path: str) -> Path:
    """Return the path of a file in the folder of public parts, or raise `MissingPartError`."""
    folder = os.environ.get(FOLDER_VARIABLE)
    if not folder:
        raise MissingPartError(
            f"{FOLDER_VARIABLE} is not set. Set it to the folder that holds {relative_path}."
        )
    path = Path(folder) / relative_path
    if not path.is_file():
        raise MissingPartError(
            f"{path} does not exist. Put it there, or correct {FOLDER_VARIABLE}."
        )
    return path


@dataclass(frozen=True)
class Material:
    """An isotropic, linearly elastic material."""

    young: float  # Young's modulus, in MPa
    poisson: float  # Poisson's ratio
    density: float  # in t/mm³


STEEL = Material(young=210_000, poisson=0.3, density=7.8e-9)
ALUMINIUM = Material(young=70_000, poisson=0.33, density=2.7e-9)
COPPER = Material(young=117_000, poisson=0.34, density=8.9e-9)
PLASTIC = Material(young=2300, poisson=0.37, density=1.2e-9)
TITANIUM = Material(young=113_800, poisson=0.342, density=4.47e-9)


@dataclass(frozen=True)
class CellSizes:
    """The limits on the size of a mesh's cells. Zero turns either of the last two off."""

    largest: float  # Gmsh's MeshSizeMax
    per_circle: float = 0  # the cells around a full circle: Gmsh's MeshSizeFromCurvature
    smallest: float = 0  # Gmsh's MeshSizeMin


class BoundaryFaces(NamedTuple):
    """Gmsh's tags of the faces that have a boundary condition."""

    fixed: Sequence[int]
    loaded: Sequence[int]


@dataclass(frozen=True, kw_only=True)
class Part(ABC):
    """A part is fixed on one group of faces, and has a force spread evenly over another.

    Attributes
    ----------
    fixed_group, loaded_group
        The names of the two groups in the mesh file and in the case file.
    name
        The stem of the part's files.
    force
        The total force on the loaded faces, in N.
    source
        Where the shape is from. For a public part, this is the GitHub repository, with its commit
        and licence.
    msh_version
        The version of Gmsh's format in which the mesh is written.
    """

    fixed_group: ClassVar[str] = "fix"
    loaded_group: ClassVar[str] = "load"

    name: str
    material: Material
    force: tuple[float, float, float]
    source: str = "this project"
    msh_version: float = 4.1

    def geometry_file(self) -> Path | None:
        """Return the public file with the part's shape, or None if it is drawn here.

        A public file that is not there raises `MissingPartError`.
        """
        return None

    @abstractmethod
    def generate_mesh(self, gmsh: ModuleType, size_factor: float) -> None:
        """Mesh the part in an empty Gmsh session, and name its groups.

        The `size_factor` multiplies the size of the cells.
        """

    def load_tables(self) -> str:
        """Return the sections of the case file that apply the force."""
        return f"[boundary.{self.loaded_group}]\nforce = {list(self.force)}\n"

    def name_groups(self, gmsh: ModuleType, faces: BoundaryFaces) -> None:
        """Make physical groups of the fixed faces, the loaded faces and all the volumes."""
        volumes = [tag for _, tag in gmsh.model.getEntities(VOLUME)]
        gmsh.model.addPhysicalGroup(FACE, faces.fixed, name=self.fixed_group)
        gmsh.model.addPhysicalGroup(FACE, faces.loaded, name=self.loaded_group)
        gmsh.model.addPhysicalGroup(VOLUME, volumes, name="body")


@dataclass(frozen=True, kw_only=True)
class CadPart(Part):
    """A CAD part has exact geometry, which Gmsh meshes with ten-node tetrahedra."""

    sizes: CellSizes
    straight_sided: bool = False  # for a part whose cells would turn inside out if they were curved

    @abstractmethod
    def draw(self, occ: OccKernel) -> None:
        """Add the part's volumes to Gmsh's OpenCASCADE kernel."""

    @abstractmethod
    def select_faces(self, gmsh: ModuleType) -> BoundaryFaces:
        """Return Gmsh's tags of the fixed faces and of the loaded faces."""

    def generate_mesh(self, gmsh: ModuleType, size_factor: float) -> None:
        """Draw the part, name its groups, and mesh it at second order."""
        self.draw(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        self.name_groups(gmsh, self.select_faces(gmsh))
        gmsh.option.setNumber("Mesh.MeshSizeMax", self.sizes.largest * size_factor)
        gmsh.option.setNumber("Mesh.MeshSizeMin", self.sizes.smallest * size_factor)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", self.sizes.per_circle / size_factor)
        gmsh.model.mesh.generate(VOLUME)
        if self.straight_sided:
            gmsh.option.setNumber("Mesh.SecondOrderLinear", 1)
        gmsh.model.mesh.setOrder(2)


@dataclass(frozen=True, kw_only=True)
class StepPart(CadPart):
    """A STEP part is read from a public file. Its faces have the tags that Gmsh gives on import."""

    fixed_faces: tuple[int, ...]
    loaded_faces: tuple[int, ...]

    def geometry_file(self) -> Path:
        return public_file(f"step/{self.name}.step")

    def draw(self, occ: OccKernel) -> None:
        bodies = occ.importShapes(str(self.geometry_file()))
        if len(bodies) > 1:  # fragmenting bonds the bodies where they touch
            occ.fragment(bodies[:1], bodies[1:])

    def select_faces(self, gmsh: ModuleType) -> BoundaryFaces:
        return BoundaryFaces(fixed=self.fixed_faces, loaded=self.loaded_faces)


@dataclass(frozen=True, kw_only=True)
class Plate(CadPart):
    """A rectangular plate is fixed at x = 0 and loaded at its other end.

    Its length is along x, its width along y and its thickness along z. It may have a lip that is
    folded up at the loaded end, and a hole through its centre.
    """

    length: float
    width: float
    thickness: float
    lip_height: float = 0
    hole_radius: float = 0

    def draw(self, occ: OccKernel) -> None:
        """Draw the plate, cut its hole, and fuse its lip to it."""
        plate = [(VOLUME, occ.addBox(0, 0, 0, self.length, self.width, self.thickness))]
        if self.hole_radius:
            base_centre = (self.length / 2, self.width / 2, 0)
            axis = (0, 0, self.thickness)
            hole = occ.addCylinder(*base_centre, *axis, self.hole_radius)
            plate, _ = occ.cut(plate, [(VOLUME, hole)])
        if self.lip_height:
            lip_corner = (self.length - self.thickness, 0, 0)
            lip = occ.addBox(*lip_corner, self.thickness, self.width, self.lip_height)
            occ.fuse(plate, [(VOLUME, lip)])

    def select_faces(self, gmsh: ModuleType) -> BoundaryFaces:
        return end_faces(gmsh, self.length)


def end_faces(gmsh: ModuleType, length: float) -> BoundaryFaces:
    """Select the faces at x = 0 to be fixed, and those at x = `length` to be loaded."""
    return BoundaryFaces(fixed=_faces_in_plane(gmsh, x=0), loaded=_faces_in_plane(gmsh, x=length))


def _faces_in_plane(gmsh: ModuleType, x: float) -> list[int]:
    """Return Gmsh's tags of the faces that lie in the plane at some x."""
    lower_corner = (x - PLANE_TOLERANCE, -np.inf, -np.inf)
    upper_corner = (x + PLANE_TOLERANCE, np.inf, np.inf)
    faces = gmsh.model.getEntitiesInBoundingBox(*lower_corner, *upper_corner, dim=FACE)
    return [tag for _, tag in faces]
