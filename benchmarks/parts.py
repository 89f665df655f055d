"""Curved parts, which Gmsh draws and meshes, and the problems that are posed on them.

The three elastic `PARTS` lie along the x axis. Each is clamped at x = 0, and is pulled and bent at
its other end, the *tip*. Each has one *feature*, a hole or a fillet, where the stress has a finite
peak. The `INCLUSION` is a part for heat conduction.

Gmsh runs in a child process, so only the functions that run there import it. It names an entity by
a pair (dimension, tag).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

import nhcs_fem as nhcs
from nhcs_fem.case.problem import Problem
from nhcs_fem.mesh import shapes
from nhcs_fem.utils.arrays import BoolArray, FloatArray

# Gmsh's OpenCASCADE kernel, `gmsh.model.occ`, which has no type annotations.
OccKernel: TypeAlias = Any
# A function that adds a shape to that kernel.
Drawing: TypeAlias = Callable[[OccKernel], object]

TIP_TRACTION = (1, 0.1, 0.02)  # along x, y and z; a 2D part takes the first two


def occ_mesh(path: Path, draw: Drawing, dimension: int, size: float, **options: float) -> Path:
    """Mesh what `draw` adds to the OpenCASCADE kernel with cells of one size, and write the mesh.

    The `options` are any of Gmsh's `Mesh.` options, without that prefix.
    """

    def build(_geometry: shapes.PygmshGeometry) -> None:
        import gmsh

        draw(gmsh.model.occ)
        for name, value in {"MeshSizeMax": size, "MeshSizeMin": size, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)

    return shapes.generate_with_gmsh(path, build, dimension, cad=True)


def parameter_ranges(**limits: list[float]) -> dict[str, dict[str, list[float]]]:
    """Make a problem's `parameters` argument from the lower and upper limit of each."""
    return {name: {"range": pair} for name, pair in limits.items()}


@dataclass(frozen=True)
class Part:
    """A shape with a hole or a fillet, and the elastic problems on it.

    The methods that pose a problem take any `mesh` that `nhcs.read_mesh` does, and pass their
    `options` on to the problem's class.

    Attributes
    ----------
    draw
        Adds the shape to Gmsh's OpenCASCADE kernel.
    dimension
        2 or 3.
    size
        The size of the cells in the part's usual, coarse mesh.
    length
        The x of the tip.
    is_near_feature
        Tells which of some points (points, 3) are near the hole or the fillet.
    """

    draw: Drawing
    dimension: int
    size: float
    length: float
    is_near_feature: Callable[[FloatArray], BoolArray]

    def mesh(self, path: Path, size: float | None = None, **options: float) -> Path:
        """Write a uniform mesh, by default of the part's own `size`. See `occ_mesh`."""
        return occ_mesh(path, self.draw, self.dimension, size or self.size, **options)

    def graded_mesh(self, path: Path, size_factor: float) -> Path:
        """Write a second-order mesh whose cells are `size_factor` times as large at the feature.

        Gmsh puts the mid-side nodes on the true shape. So a reference solution on this mesh does
        not depend on the curved shape that nhcs-fem fits.
        """

        def size_at(_dim: int, _tag: int, x: float, y: float, z: float, *_default: float) -> float:
            is_near_feature = self.is_near_feature(np.array([[x, y, z]]))[0]
            return self.size * size_factor if is_near_feature else self.size

        def draw_graded(occ: OccKernel) -> None:
            import gmsh

            self.draw(occ)
            gmsh.model.mesh.setSizeCallback(size_at)

        return occ_mesh(path, draw_graded, self.dimension, self.size, MeshSizeMin=0, ElementOrder=2)

    def write_brep(self, path: Path) -> Path:
        """Write the shape as a .brep file, for another program to mesh."""

        def draw_and_write(occ: OccKernel) -> None:
            import gmsh

            self.draw(occ)
            occ.synchronize()
            gmsh.write(str(path))

        # The child process always meshes something, and the curves are the cheapest.
        occ_mesh(path.with_suffix(".msh"), draw_and_write, dimension=1, size=self.size)
        return path

    def problem(self, mesh: object, **options: Any) -> nhcs.Elasticity:
        """Pose the problem with the traction `TIP_TRACTION` on the tip."""
        tip = {"where": self._tip_condition, "traction": TIP_TRACTION[: self.dimension]}
        return self.clamped_problem(mesh, domain={}, load=tip, **options)

    def family(self, mesh: object, **options: Any) -> Problem:
        """Pose the problem in which Poisson's ratio and each component of the traction vary."""
        traction_limits = {"pull": [0.2, 1], "bend": [-0.1, 0.1]}
        if self.dimension == 3:
            traction_limits["lift"] = [-0.02, 0.02]
        return self.clamped_problem(
            mesh,
            domain={"poisson": "nu"},
            load={"where": self._tip_condition, "traction": list(traction_limits)},
            parameters=parameter_ranges(nu=[0.2, 0.35], **traction_limits),
            **options,
        )

    def clamped_problem(
        self,
        mesh: object,
        domain: Mapping[str, object],
        load: Mapping[str, object] | None,
        **options: Any,
    ) -> nhcs.Elasticity:
        """Pose a problem on the clamped part with any load.

        Parameters
        ----------
        domain
            Entries of the problem's `domain` argument. By default, E = 1000 and ν = 0.3.
        load
            The settings of the one boundary besides the clamp, which is named "tip", or None.
        """
        boundary: dict[str, Mapping[str, object]] = {
            "clamp": {"where": "x < 1e-9", "displacement": [0] * self.dimension}
        }
        if load:
            boundary["tip"] = load
        return nhcs.Elasticity(
            mesh, domain={"young": 1000, "poisson": 0.3, **domain}, boundary=boundary, **options
        )

    def peak_stress(self, solution: nhcs.Solution) -> float:
        """Return the highest von Mises stress near the feature, as ParaView would show it."""
        grid = solution.to_meshio()
        return float(grid.point_data["von_mises"][self.is_near_feature(grid.points)].max())

    @property
    def _tip_condition(self) -> str:
        return f"x > {self.length} - 1e-9"


class Inclusion(Part):
    """A wall with a round insert of another material, through which heat flows."""

    def family(self, mesh: object, **options: Any) -> Problem:
        """Pose the problem in which the inflow and the insert's conductivity and source vary."""
        return nhcs.Poisson(
            mesh,
            parameters=parameter_ranges(k=[2, 20], inflow=[0.5, 2], heat=[0, 10]),
            region={"disc": {"conductivity": "k", "source": "heat"}},
            boundary={
                "cold": {"where": "x < 1e-9", "value": 0},
                "hot": {"where": "x > 2 - 1e-9", "flux": "inflow"},
            },
            **options,
        )


def _draw_strip_with_hole(
    occ: OccKernel, length: float, centre: float, radius: float
) -> list[tuple[int, int]]:
    """Draw a strip of width 1 along the x axis, with a hole at x = `centre`. Return its surface."""
    strip = (2, occ.addRectangle(0, -0.5, 0, length, 1))
    hole = (2, occ.addDisk(centre, 0, 0, radius, radius))
    surfaces, _ = occ.cut([strip], [hole])
    return list(surfaces)


def _draw_strip(occ: OccKernel) -> None:
    _draw_strip_with_hole(occ, length=3, centre=1.5, radius=0.2)


def _draw_lug(occ: OccKernel) -> None:
    """Draw a plate with a hole, which is 0.3 thick."""
    face = _draw_strip_with_hole(occ, length=2.6, centre=1.7, radius=0.25)
    occ.extrude(face, 0, 0, 0.3)


def _draw_stepped_bar(occ: OccKernel) -> None:
    """Draw a bar whose width halves at x = 1.5, with a fillet on each side of the step."""
    fillet_radius = 0.12
    upper_outline = [(0, 0.5), (1.5, 0.5), (1.5, 0.37), (1.62, 0.25), (3, 0.25)]
    lower_outline = [(x, -y) for x, y in reversed(upper_outline)]
    corners = [occ.addPoint(x, y, 0) for x, y in upper_outline + lower_outline]
    arc_centre_of_side = {
        2: occ.addPoint(1.5 + fillet_radius, 0.25 + fillet_radius, 0),
        6: occ.addPoint(1.5 + fillet_radius, -0.25 - fillet_radius, 0),
    }
    sides = []
    for side, start in enumerate(corners):
        end = corners[(side + 1) % len(corners)]
        if side in arc_centre_of_side:
            sides.append(occ.addCircleArc(start, arc_centre_of_side[side], end))
        else:
            sides.append(occ.addLine(start, end))
    occ.addPlaneSurface([occ.addCurveLoop(sides)])


def _draw_wall_with_insert(occ: OccKernel) -> None:
    """Draw a rectangle with a disc in it, as the groups `disc` and `wall`."""
    import gmsh

    rectangle = (2, occ.addRectangle(0, -0.5, 0, 2, 1))
    disc = (2, occ.addDisk(0.9, 0.1, 0, 0.25, 0.25))
    # The second result lists the pieces into which each of the two inputs was cut.
    _, (_, pieces_of_disc) = occ.fragment([rectangle], [disc])
    _, disc_tag = pieces_of_disc[0]
    occ.synchronize()
    wall_tags = [tag for _, tag in occ.getEntities(2) if tag != disc_tag]
    gmsh.model.addPhysicalGroup(2, [disc_tag], name="disc")
    gmsh.model.addPhysicalGroup(2, wall_tags, name="wall")


def _within_circle(x: float, y: float, radius: float) -> Callable[[FloatArray], BoolArray]:
    """Return a function that tells which points lie within `radius` of (x, y), whatever their z."""
    return lambda points: np.hypot(points[:, 0] - x, points[:, 1] - y) < radius


def _is_near_fillet(points: FloatArray) -> BoolArray:
    return (abs(points[:, 0] - 1.6) < 0.15) & (abs(points[:, 1]) < 0.4)


PARTS = {
    "strip": Part(
        _draw_strip,
        dimension=2,
        size=0.07,
        length=3,
        is_near_feature=_within_circle(1.5, 0, radius=0.25),
    ),
    "stepped bar": Part(
        _draw_stepped_bar, dimension=2, size=0.055, length=3, is_near_feature=_is_near_fillet
    ),
    "lug": Part(
        _draw_lug,
        dimension=3,
        size=0.11,
        length=2.6,
        is_near_feature=_within_circle(1.7, 0, radius=0.3),
    ),
}
INCLUSION = Inclusion(
    _draw_wall_with_insert,
    dimension=2,
    size=0.07,
    length=2,
    is_near_feature=_within_circle(0.9, 0.1, radius=0.3),
)
