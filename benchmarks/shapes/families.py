"""The holed parts, with holes that move, stretch and ripple."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import nhcs_fem as nhcs
from benchmarks.parts import PARTS, PULL, Part


@dataclass(frozen=True)
class Shapes:
    """Each parameter runs from minus its `reach` to that. `anew` gives a query's part, for Gmsh to mesh."""

    part: Part
    hole: tuple[float, float]  # its centre's x, and its radius
    reach: dict[str, float]
    move: list[Any]
    anew: Callable[[dict[str, float]], Part] | None = None

    def problem(self, mesh: Any) -> nhcs.Elasticity:
        (centre, radius), axes = self.hole, self.part.dimension
        boundary = {
            "clamp": {"where": "x < 1e-9", "displacement": [0] * axes},
            "tip": {"where": f"x > {self.part.length} - 1e-9", "traction": PULL[:axes]},
            "hole": {"where": f"(x - {centre})^2 + y^2 < {1.01 * radius**2}", "move": self.move},
        }
        ranges = {name: {"range": [-reach, reach]} for name, reach in self.reach.items()}
        return nhcs.Elasticity(
            mesh, parameters=ranges, domain={"young": 1000, "poisson": 0.3}, boundary=boundary
        )


def _elliptic(part: Part, centre: float, radius: float, query: dict[str, float]) -> Part:
    x, y, a, b = (
        centre + query["dx"],
        query.get("dy", 0),
        radius * (1 + query["a"]),
        radius * (1 + query["b"]),
    )

    def draw(occ: Any) -> None:
        hole = occ.addDisk(
            x, y, 0, max(a, b), min(a, b), zAxis=[0, 0, 1], xAxis=[1, 0, 0] if a > b else [0, 1, 0]
        )
        plate = occ.cut([(2, occ.addRectangle(0, -0.5, 0, part.length, 1))], [(2, hole)])[0]
        if part.dimension == 3:
            occ.extrude(plate, 0, 0, 0.3)

    return replace(
        part, draw=draw, feature=lambda p: np.hypot((p[:, 0] - x) / a, (p[:, 1] - y) / b) < 1.25
    )


_WAVES = {
    f"{wave}{k}": (f"{wave}({k}*atan2(y, x - 1.5))", 0.2 / k**1.5)
    for k in range(1, 7)
    for wave in ("cos", "sin")
}
_RIPPLE = " + ".join(f"{name}*{wave}" for name, (wave, _) in _WAVES.items())
FAMILIES = {
    "strip, 4 parameters": Shapes(
        PARTS["strip"], (1.5, 0.2), {"dx": 0.1, "dy": 0.06, "a": 0.25, "b": 0.25}, ["dx + a*(x - 1.5)", "dy + b*y"],
        partial(_elliptic, PARTS["strip"], 1.5, 0.2),
    ),
    "strip, 12 parameters": Shapes(
        PARTS["strip"], (1.5, 0.2), {name: reach for name, (_, reach) in _WAVES.items()},
        [f"({_RIPPLE})*(x - 1.5)", f"({_RIPPLE})*y"],
    ),
    "lug, 3 parameters": Shapes(
        PARTS["lug"], (1.7, 0.25), {"dx": 0.1, "a": 0.2, "b": 0.2}, ["dx + a*(x - 1.7)", "b*y", 0],
        partial(_elliptic, PARTS["lug"], 1.7, 0.25),
    ),
}  # fmt: skip
