"""Curved parts as Gmsh meshes them, each clamped at x = 0 and pulled and bent at its other end."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import nhcs_fem as nhcs
from nhcs_fem.mesh import shapes

PULL = (1, 0.1, 0.02)  # the traction on the tip


def occ_mesh(path: Path, draw: Callable[[Any], Any], dimension: int, size: float, **options: float) -> Path:
    """Mesh what `draw` adds to Gmsh's OpenCASCADE kernel, with any of Gmsh's `Mesh.` options."""

    def build(_: Any) -> None:
        import gmsh

        draw(gmsh.model.occ)
        for name, value in {"MeshSizeMax": size, "MeshSizeMin": size, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)

    return shapes.generate(path, build, dimension, cad=True)


def _holed(occ: Any, length: float, centre: float, radius: float) -> Any:
    return occ.cut([(2, occ.addRectangle(0, -0.5, 0, length, 1))], [(2, occ.addDisk(centre, 0, 0, radius, radius))])[0]


def _stepped(occ: Any) -> None:
    r, upper = 0.12, [(0, 0.5), (1.5, 0.5), (1.5, 0.37), (1.62, 0.25), (3, 0.25)]
    points = [occ.addPoint(x, y, 0) for x, y in [*upper, *((x, -y) for x, y in reversed(upper))]]
    centres = {2: occ.addPoint(1.5 + r, 0.25 + r, 0), 6: occ.addPoint(1.5 + r, -0.25 - r, 0)}
    sides = [
        occ.addCircleArc(a, centres[i], b) if i in centres else occ.addLine(a, b)
        for i, (a, b) in enumerate(zip(points, [*points[1:], points[0]], strict=True))
    ]
    occ.addPlaneSurface([occ.addCurveLoop(sides)])


@dataclass(frozen=True)
class Part:
    """`feature` tells which points (n, 3) are near the hole or fillet, whose peak is finite."""

    draw: Callable[[Any], Any]
    dimension: int
    size: float
    length: float
    feature: Callable[[Any], Any]

    def mesh(self, path: Path, size: float | None = None, **options: float) -> Path:
        return occ_mesh(path, self.draw, self.dimension, size or self.size, **options)

    def graded_mesh(self, path: Path, share: float) -> Path:
        """For an independent truth: Gmsh's own second-order nodes, and cells `share` times as large at the feature."""

        def draw(occ: Any) -> None:
            import gmsh

            self.draw(occ)
            gmsh.model.mesh.setSizeCallback(
                lambda _d, _t, *at: self.size * (share if self.feature(np.array([at[:3]]))[0] else 1)
            )

        return occ_mesh(path, draw, self.dimension, self.size, MeshSizeMin=0, ElementOrder=2)

    def geometry(self, path: Path) -> Path:
        """As a .brep file."""

        def draw(occ: Any) -> None:
            import gmsh

            self.draw(occ)
            occ.synchronize()
            gmsh.write(str(path))

        occ_mesh(path.with_suffix(".msh"), draw, 1, self.size)
        return path

    def problem(self, mesh: Any, **options: Any) -> nhcs.Elasticity:
        ends = {
            "clamp": {"where": "x < 1e-9", "displacement": [0] * self.dimension},
            "tip": {"where": f"x > {self.length} - 1e-9", "traction": PULL[: self.dimension]},
        }
        return nhcs.Elasticity(mesh, domain={"young": 1000, "poisson": 0.3}, boundary=ends, **options)

    def peak(self, solution: nhcs.Solution) -> float:
        """The highest von Mises stress at the feature, as ParaView would show it."""
        grid = solution.to_meshio()
        return float(grid.point_data["von_mises"][self.feature(grid.points)].max())


PARTS = {
    "strip": Part(lambda occ: _holed(occ, 3, 1.5, 0.2), 2, 0.07, 3, lambda p: np.hypot(p[:, 0] - 1.5, p[:, 1]) < 0.25),
    "stepped bar": Part(_stepped, 2, 0.055, 3, lambda p: (abs(p[:, 0] - 1.6) < 0.15) & (abs(p[:, 1]) < 0.4)),
    "lug": Part(
        lambda occ: occ.extrude(_holed(occ, 2.6, 1.7, 0.25), 0, 0, 0.3),
        3,
        0.11,
        2.6,
        lambda p: np.hypot(p[:, 0] - 1.7, p[:, 1]) < 0.3,
    ),
}
