"""The kinds of part that are benchmarked, and how Gmsh meshes each. Units are mm, N, MPa and tonnes."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

FOLDER_VARIABLE = "NHCS_PUBLIC_PARTS"
PLANE_TOLERANCE = (
    1e-3  # mm; OpenCASCADE pads its bounding boxes by far less, and no wall is as thin
)


class MissingPartError(FileNotFoundError):
    """A public file is not in the folder that NHCS_PUBLIC_PARTS names, or the variable is not set."""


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

    def name_groups(
        self, gmsh: Any, fixed_faces: Sequence[int], loaded_faces: Sequence[int]
    ) -> None:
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
            hole = occ.addCylinder(
                self.length / 2, self.width / 2, 0, 0, 0, self.thickness, self.hole_radius
            )
            plate, _ = occ.cut(plate, [(3, hole)])
        if self.lip_height:
            lip = occ.addBox(
                self.length - self.thickness, 0, 0, self.thickness, self.width, self.lip_height
            )
            occ.fuse(plate, [(3, lip)])

    def select_faces(self, gmsh: Any) -> tuple[Sequence[int], Sequence[int]]:
        return faces_in_plane(gmsh, x=0), faces_in_plane(gmsh, x=self.length)


def faces_in_plane(gmsh: Any, x: float) -> list[int]:
    """Return Gmsh's tags of the faces that lie in the plane at some x."""
    lower_corner = (x - PLANE_TOLERANCE, -np.inf, -np.inf)
    upper_corner = (x + PLANE_TOLERANCE, np.inf, np.inf)
    return [
        tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*lower_corner, *upper_corner, dim=2)
    ]
