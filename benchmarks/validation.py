"""Three published benchmarks, solved through case files."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import nhcs_fem as nhcs
from benchmarks.harness import start
from nhcs_fem.mesh import shapes

REFERENCE_TOLERANCE = 6e-4  # the published values have three or four digits


@dataclass(frozen=True)
class Case:
    mesh: Callable[[Path], Any]
    tables: str
    quantity: str
    measure: Callable[[nhcs.Solution], float]
    published: float
    tolerance: float


def _elliptic_membrane(geometry: Any) -> None:
    """Graded towards (2, 0), where the stress is wanted."""
    sizes = {(2, 0): 0.002, (3.25, 0): 0.06, (0, 2.75): 0.08, (0, 1): 0.05, (0, 0): 1}
    d, c, b, a, centre = (geometry.add_point(point, size) for point, size in sizes.items())
    sides = {
        "bottom": geometry.add_line(d, c),
        "outer": geometry.add_ellipse_arc(c, centre, c, b),
        "left": geometry.add_line(b, a),
        "inner": geometry.add_ellipse_arc(a, centre, d, d),
    }
    geometry.add_physical(geometry.add_plane_surface(geometry.add_curve_loop(list(sides.values()))), "plate")
    for name, side in sides.items():
        geometry.add_physical(side, name)


CASES = {
    "NAFEMS LE1": Case(
        lambda path: shapes.generate(path, _elliptic_membrane),
        """physics = "elasticity"
        domain = { young = 210e9, poisson = 0.3 }
        boundary = { bottom.uy = 0, left.ux = 0, outer.pressure = -10e6 }""",
        "σyy(2, 0)",
        lambda s: s.field("stress")[np.linalg.norm(s.problem.mesh.points - [2, 0, 0], axis=1).argmin(), 1],
        92.7e6,
        0.008,
    ),
    "NAFEMS T4": Case(
        lambda path: shapes.polygon(path, {"hot": (0, 0), "right": (0.6, 0), "top": (0.6, 1), "left": (0, 1)}, 0.01),
        """physics = "poisson"
        domain.conductivity = 52
        boundary.hot.value = 100
        boundary.right = { transfer = 750, ambient = 0 }
        boundary.top = { transfer = 750, ambient = 0 }
        probes.e = [0.6, 0.2]""",
        "u(0.6, 0.2)",
        lambda s: float(s.probes["e"]),
        18.25,
        0.0015,
    ),
    "Cook's membrane": Case(
        lambda path: shapes.polygon(path, {"lower": (0, 0), "right": (48, 44), "upper": (48, 60), "left": (0, 44)}, 1),
        """physics = "elasticity"
        domain = { young = 1, poisson = "1/3" }
        boundary = { left.displacement = [0, 0], right.force = [0, 1] }
        probes.c = [48, 52]""",
        "uy(48, 52)",
        lambda s: s.probes["c"][1],
        23.97,
        0.008,
    ),
}


def solve_case(name: str, folder: Path) -> dict[str, float]:
    """The benchmark's quantity by linear and by quadratic elements."""
    case = CASES[name]
    case.mesh(folder / "case.msh")
    (folder / "case.toml").write_text(f'mesh = "case.msh"\n{case.tables}\n')
    problem = nhcs.load_case(folder / "case.toml")
    return {
        "vertices": len(problem.mesh.points),
        "linear": case.measure(nhcs.solve(problem)),
        "reference": case.measure(nhcs.solve_reference(problem)),
    }


def main() -> None:
    bench, rows = start("validation", __doc__), []
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            found = solve_case(name, Path(folder))
        ours = [
            f"{found[method]:.4g} ({found[method] / case.published - 1:+.2%})" for method in ("linear", "reference")
        ]
        rows.append(
            [
                name,
                case.quantity,
                f"{found['vertices']:,}",
                f"{case.published:.4g}",
                *ours,
                f"{case.tolerance:.2%}; {REFERENCE_TOLERANCE:.2%}",
            ]
        )
    bench.table(
        "validation",
        ["case", "quantity", "vertices", "published", "`nhcs solve`", "`--reference`", "tests allow"],
        rows,
    )


if __name__ == "__main__":
    main()
