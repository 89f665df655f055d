"""Curved parts as Gmsh meshes them, each clamped at x = 0 and pulled and bent at its other end."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import nhcs_fem as nhcs
from nhcs_fem.mesh import shapes

PULL = (1, 0.1, 0.02)  # the traction on the tip


def occ_mesh(
    path: Path, draw: Callable[[Any], Any], dimension: int, size: float, **options: float
) -> Path:
    """Mesh what `draw` adds to Gmsh's OpenCASCADE kernel, with any of Gmsh's `Mesh.` options."""

    def build(_: Any) -> None:
        import gmsh

        draw(gmsh.model.occ)
        for name, value in {"MeshSizeMax": size, "MeshSizeMin": size, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)

    return shapes.generate_with_gmsh(path, build, dimension, cad=True)


def _holed(occ: Any, length: float, centre: float, radius: float) -> Any:
    return occ.cut(
        [(2, occ.addRectangle(0, -0.5, 0, length, 1))],
        [(2, occ.addDisk(centre, 0, 0, radius, radius))],
    )[0]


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
                lambda _d, _t, *at: (
                    self.size * (share if self.feature(np.array([at[:3]]))[0] else 1)
                )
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
        tip = {"where": f"x > {self.length} - 1e-9", "traction": PULL[: self.dimension]}
        return self.loaded(mesh, {}, tip, **options)

    def family(self, mesh: Any, **options: Any) -> Any:
        """With ν from 0.2 to 0.35, and a tip load that varies in every direction."""
        spans = {"nu": [0.2, 0.35], "pull": [0.2, 1], "bend": [-0.1, 0.1], "lift": [-0.02, 0.02]}
        names = list(spans)[: 1 + self.dimension]
        tip = {"where": f"x > {self.length} - 1e-9", "traction": names[1:]}
        return self.loaded(
            mesh,
            {"poisson": "nu"},
            tip,
            parameters={n: {"range": spans[n]} for n in names},
            **options,
        )

    def loaded(
        self, mesh: Any, domain: dict[str, Any], load: dict[str, Any] | None, **options: Any
    ) -> nhcs.Elasticity:
        """Clamped, with one other boundary or none."""
        ends = {"clamp": {"where": "x < 1e-9", "displacement": [0] * self.dimension}} | (
            {"tip": load} if load else {}
        )
        return nhcs.Elasticity(
            mesh, domain={"young": 1000, "poisson": 0.3} | domain, boundary=ends, **options
        )

    def peak(self, solution: nhcs.Solution) -> float:
        """The highest von Mises stress at the feature, as ParaView would show it."""
        grid = solution.to_meshio()
        return float(grid.point_data["von_mises"][self.feature(grid.points)].max())


PARTS = {
    "strip": Part(
        lambda occ: _holed(occ, 3, 1.5, 0.2),
        2,
        0.07,
        3,
        lambda p: np.hypot(p[:, 0] - 1.5, p[:, 1]) < 0.25,
    ),
    "stepped bar": Part(
        _stepped, 2, 0.055, 3, lambda p: (abs(p[:, 0] - 1.6) < 0.15) & (abs(p[:, 1]) < 0.4)
    ),
    "lug": Part(
        lambda occ: occ.extrude(_holed(occ, 2.6, 1.7, 0.25), 0, 0, 0.3),
        3,
        0.11,
        2.6,
        lambda p: np.hypot(p[:, 0] - 1.7, p[:, 1]) < 0.3,
    ),
}


def _with_disc(occ: Any) -> None:
    import gmsh

    disc = occ.fragment(
        [(2, occ.addRectangle(0, -0.5, 0, 2, 1))], [(2, occ.addDisk(0.9, 0.1, 0, 0.25, 0.25))]
    )[1][1][0]
    occ.synchronize()
    for name, own in (("disc", True), ("wall", False)):
        gmsh.model.addPhysicalGroup(
            2, [tag for _, tag in occ.getEntities(2) if (tag == disc[1]) == own], name=name
        )


class Inclusion(Part):
    """Heat flows through a wall with a round insert, which may be heated."""

    def family(self, mesh: Any, **options: Any) -> Any:
        spans = {"k": [2, 20], "inflow": [0.5, 2], "heat": [0, 10]}
        sides = {
            "cold": {"where": "x < 1e-9", "value": 0},
            "hot": {"where": "x > 2 - 1e-9", "flux": "inflow"},
        }
        disc = {"disc": {"conductivity": "k", "source": "heat"}}
        ranges = {name: {"range": span} for name, span in spans.items()}
        return nhcs.Poisson(mesh, parameters=ranges, region=disc, boundary=sides, **options)


INCLUSION = Inclusion(
    _with_disc, 2, 0.07, 2, lambda p: np.hypot(p[:, 0] - 0.9, p[:, 1] - 0.1) < 0.3
)
