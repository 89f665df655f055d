"""Families of shapes: the strip and the lug, with a hole that moves, stretches or ripples.

The strip is a 2D plate with a hole, and the lug is a 3D one. A *family* is a problem whose
parameters have ranges, and a *query* is one set of their values.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

import nhcs_fem as nhcs
from benchmarks.parts import PARTS, TIP_TRACTION, Part
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.utils.arrays import BoolArray, FloatArray

LUG_THICKNESS = 0.3
# A point counts as being at an elliptic hole if it is inside the ellipse enlarged by this factor.
FEATURE_SCALE = 1.25
RIPPLE_HARMONICS = range(1, 7)


class Hole(NamedTuple):
    """A circular hole whose centre is on the x axis."""

    centre_x: float
    radius: float


@dataclass(frozen=True)
class ShapeFamily:
    """A clamped and pulled part, in which some parameters change the shape of the hole.

    Attributes
    ----------
    part, hole
        The part and its hole, when all parameters are zero.
    amplitudes
        Each parameter runs from minus its amplitude to plus its amplitude.
    move
        The formulas for the displacement of the hole's boundary.
    is_elliptic
        Whether the hole stays an ellipse, so that `draw_part` can draw it for Gmsh.
    """

    part: Part
    hole: Hole
    amplitudes: dict[str, float]
    move: list[str | float]
    is_elliptic: bool

    def make_problem(self, mesh: nhcs.Mesh) -> nhcs.Elasticity:
        """Pose the family on a mesh of the unmoved part."""
        dimension = self.part.dimension
        # The factor 1.01 is a margin, so that round-off leaves out no vertex of the circle.
        on_hole = f"(x - {self.hole.centre_x})^2 + y^2 < {1.01 * self.hole.radius**2}"
        boundary: dict[str, dict[str, object]] = {
            "clamp": {"where": "x < 1e-9", "displacement": [0] * dimension},
            "tip": {
                "where": f"x > {self.part.length} - 1e-9",
                "traction": TIP_TRACTION[:dimension],
            },
            "hole": {"where": on_hole, "move": self.move},
        }
        parameters = {
            name: {"range": [-amplitude, amplitude]} for name, amplitude in self.amplitudes.items()
        }
        return nhcs.Elasticity(
            mesh, parameters=parameters, domain={"young": 1000, "poisson": 0.3}, boundary=boundary
        )

    def draw_part(self, query: Query) -> Part:
        """Return the part with a query's elliptic hole, so that Gmsh can mesh it afresh."""
        part = self.part
        centre_x = self.hole.centre_x + query["dx"]
        centre_y = query.get("dy", 0)
        radius_x = self.hole.radius * (1 + query["a"])
        radius_y = self.hole.radius * (1 + query["b"])

        def draw(occ: Any) -> None:
            # OpenCASCADE takes the major radius first, along the direction `xAxis`.
            minor, major = sorted([radius_x, radius_y])
            major_axis = [1, 0, 0] if radius_x > radius_y else [0, 1, 0]
            hole = occ.addDisk(
                centre_x, centre_y, 0, major, minor, zAxis=[0, 0, 1], xAxis=major_axis
            )
            rectangle = occ.addRectangle(0, -0.5, 0, part.length, 1)
            plate, _ = occ.cut([(2, rectangle)], [(2, hole)])
            if part.dimension == 3:
                occ.extrude(plate, 0, 0, LUG_THICKNESS)

        def is_at_hole(points: FloatArray) -> BoolArray:
            scaled_x = (points[:, 0] - centre_x) / radius_x
            scaled_y = (points[:, 1] - centre_y) / radius_y
            return np.hypot(scaled_x, scaled_y) < FEATURE_SCALE

        return replace(part, draw=draw, is_near_feature=is_at_hole)


def _make_rippled_strip() -> ShapeFamily:
    """Vary the hole's radius by a Fourier series in the angle, whose higher terms are smaller."""
    amplitudes = {}
    terms = []
    for harmonic in RIPPLE_HARMONICS:
        for wave in ("cos", "sin"):
            name = f"{wave}{harmonic}"
            amplitudes[name] = 0.2 / harmonic**1.5
            terms.append(f"{name}*{wave}({harmonic}*atan2(y, x - 1.5))")
    ripple = " + ".join(terms)
    return ShapeFamily(
        part=PARTS["strip"],
        hole=Hole(centre_x=1.5, radius=0.2),
        amplitudes=amplitudes,
        move=[f"({ripple})*(x - 1.5)", f"({ripple})*y"],
        is_elliptic=False,
    )


# `dx` and `dy` move the hole's centre, and `a` and `b` stretch it along x and along y.
FAMILIES = {
    "strip, 4 parameters": ShapeFamily(
        part=PARTS["strip"],
        hole=Hole(centre_x=1.5, radius=0.2),
        amplitudes={"dx": 0.1, "dy": 0.06, "a": 0.25, "b": 0.25},
        move=["dx + a*(x - 1.5)", "dy + b*y"],
        is_elliptic=True,
    ),
    "strip, 12 parameters": _make_rippled_strip(),
    "lug, 3 parameters": ShapeFamily(
        part=PARTS["lug"],
        hole=Hole(centre_x=1.7, radius=0.25),
        amplitudes={"dx": 0.1, "a": 0.2, "b": 0.2},
        move=["dx + a*(x - 1.7)", "b*y", 0],
        is_elliptic=True,
    ),
}
