"""Three small parts whose peak stress is at a hole or a fillet that a coarse mesh barely resolves.

They are drawn here with Gmsh, so they need no CAD file. Gmsh's `addBox` takes a corner and three
extents. Its `addCylinder` takes the centre of the base, the axis as a vector, and the radius. Units
are mm and N.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType

from benchmarks.cad.meshing import (
    EDGE,
    STEEL,
    VOLUME,
    BoundaryFaces,
    CadPart,
    CellSizes,
    OccKernel,
    end_faces,
)


@dataclass(frozen=True, kw_only=True)
class EndLoadedPart(CadPart):
    """A part that is fixed at x = 0 and loaded at x = `length`."""

    length: float

    def select_faces(self, gmsh: ModuleType) -> BoundaryFaces:
        return end_faces(gmsh, self.length)


class Channel(EndLoadedPart):
    """A channel 40 wide and 14 high, with walls 4 thick and a hole of diameter 16 in its web.

    Its inner edges are sharp.
    """

    def draw(self, occ: OccKernel) -> None:
        """Cut the groove and the hole out of a bar."""
        bar = occ.addBox(0, -20, 0, self.length, 40, 14)
        groove = occ.addBox(0, -16, 4, self.length, 32, 10)
        hole = occ.addCylinder(self.length / 2, 0, 0, 0, 0, 4, 8)
        occ.cut([(VOLUME, bar)], [(VOLUME, groove), (VOLUME, hole)])


class SteppedShaft(EndLoadedPart):
    """A shaft whose diameter steps from 40 to 20 at x = 30, with a fillet of radius 2."""

    def draw(self, occ: OccKernel) -> None:
        """Join the two cylinders, and round the edge at which the thin one starts."""
        thick_end = occ.addCylinder(0, 0, 0, 30, 0, 0, 20)
        thin_end = occ.addCylinder(30, 0, 0, self.length - 30, 0, 0, 10)
        # These bounds enclose the circle of radius 10 at x = 30, with a margin of 1.
        shoulder_bounds = (29, -11, -11, 31, 11, 11)
        _join_with_fillets(occ, thick_end, thin_end, bounds=[shoulder_bounds], radius=2)


class Tooth(EndLoadedPart):
    """A rectangular tooth 7 wide and 5 thick on a block, with root fillets of radius 1.5."""

    def draw(self, occ: OccKernel) -> None:
        """Join the tooth to the block, and round both of its roots."""
        block = occ.addBox(0, -20, 0, 20, 40, 5)
        tooth = occ.addBox(20, -3.5, 0, self.length - 20, 7, 5)
        # These bounds enclose the two edges along z at x = 20, with a margin of 1.
        root_bounds = [(19, y - 1, -1, 21, y + 1, 6) for y in (-3.5, 3.5)]
        _join_with_fillets(occ, block, tooth, bounds=root_bounds, radius=1.5)


def _join_with_fillets(
    occ: OccKernel, first: int, second: int, bounds: Sequence[Sequence[float]], radius: float
) -> None:
    """Fuse two volumes, and round the edges that lie within one of the `bounds`.

    Each of the `bounds` is (x_min, y_min, z_min, x_max, y_max, z_max).
    """
    bodies, _ = occ.fuse([(VOLUME, first)], [(VOLUME, second)])
    _, fused_volume = bodies[0]
    edges = []
    for corners in bounds:
        edges += [tag for _, tag in occ.getEntitiesInBoundingBox(*corners, dim=EDGE)]
    occ.fillet([fused_volume], edges, [radius])


# The tables call the channel "rib". The known peaks in `peaks_table` are for these forces.
RIB = Channel(
    name="rib", length=100, sizes=CellSizes(largest=6), material=STEEL, force=(10_000, 0, 0)
)
SHAFT = SteppedShaft(
    name="shaft",
    length=70,
    sizes=CellSizes(largest=4),
    material=STEEL,
    force=(100 * math.pi * 10**2, 0, 0),  # a tension of 100 MPa in the thin end
)
TOOTH = Tooth(
    name="tooth", length=30, sizes=CellSizes(largest=3), material=STEEL, force=(0, 300, 0)
)
